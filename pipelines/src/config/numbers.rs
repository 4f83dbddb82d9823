//! Parses numbers in the locale-specific formats that spreadsheets export.

use std::borrow::Cow;

use fairswitch_units::Rate;

const GIGABIT: u64 = 1_000_000_000;

/// The cell value that leaves a maximum rate unset.
pub(super) const UNLIMITED: &str = "unlimited";

/// Returns the highest subscriber rate that is plausible on a port with `port_rate`. A higher number is more likely to
/// be in kbit/s. Rates somewhat above `port_rate` are common, and are capped later. The result is four times
/// `port_rate`, clamped to 1 to 10 Gbit/s, and at least `port_rate`; for `None` it is 10 Gbit/s.
pub(super) fn compute_plausible_rate(port_rate: Option<Rate>) -> Rate {
    let Some(Rate(port_rate)) = port_rate else { return Rate(10 * GIGABIT) };
    Rate(port_rate.saturating_mul(4).clamp(GIGABIT, 10 * GIGABIT).max(port_rate))
}

/// Returns `cell` without spaces as thousands separators, and with a point in place of a comma that can only be a
/// decimal separator.
pub(super) fn normalize_number(cell: &str) -> Cow<'_, str> {
    let digits = |text: &str| text.bytes().take_while(u8::is_ascii_digit).count();
    if let Some((high, low)) = cell.split_once(['\u{a0}', '\u{202f}', ' '])
        && (1..=15).contains(&high.len())
        && (digits(high), digits(low)) == (high.len(), 3)
    {
        return normalize_number(&format!("{high}{low}")).into_owned().into();
    }
    let is_decimal = cell.split_once(',').is_some_and(|(_, decimals)| {
        (1..=2).contains(&decimals.bytes().take_while(u8::is_ascii_digit).count())
    });
    if is_decimal { cell.replacen(',', ".", 1).into() } else { cell.into() }
}

/// Returns the number in `cell`, without its unit, if its point could be a thousands separator, as in `1.000`. Locales
/// that separate cells with semicolons usually write a thousand that way.
pub(super) fn find_ambiguous_number(cell: &str) -> Option<&str> {
    let number = cell.trim_end_matches(|c: char| c.is_ascii_alphabetic() || c == '/').trim_end();
    let (high, low) = number.split_once('.')?;
    let is_high = high.parse::<u16>().is_ok_and(|high| (1..1000).contains(&high));
    (is_high && low.len() == 3 && low.parse::<u16>().is_ok()).then_some(number)
}

/// Returns the error message for a `number` that [`find_ambiguous_number`] returned.
pub(super) fn describe_ambiguous_number(number: &str) -> String {
    let whole = number.replace('.', "");
    let decimal = number.trim_end_matches('0').trim_end_matches('.');
    format!(
        "{number} could be {whole} or {decimal}: save it without a point between thousands or trailing zeros"
    )
}

/// Finds points that may separate thousands, from the other numbers of a file. Beside a number without a point, 2.500
/// is ambiguous, since two and a half would have been written 2.5. Beside a decimal comma, so is 1.024.
#[derive(Default)]
pub(super) struct SeparatorDetector {
    has_whole_number: bool,
    has_decimal_comma: bool,
    /// The line number and text of each number whose point may be a thousands separator.
    candidates: Vec<(u32, String)>,
}

impl SeparatorDetector {
    /// Records a numeric `cell` in `line`.
    pub(super) fn add_cell(&mut self, cell: &str, line: u32) {
        self.has_whole_number |= cell.starts_with(|c: char| matches!(c, '1'..='9')) && !cell.contains('.');
        self.has_decimal_comma |= cell.contains(',');
        if let Some(number) = find_ambiguous_number(cell) {
            self.candidates.push((line, number.into()));
        }
    }

    /// Returns each ambiguous number with its line.
    pub(super) fn into_ambiguous_numbers(self) -> impl Iterator<Item = (u32, String)> {
        self.candidates.into_iter().filter(move |(_, number)| {
            self.has_decimal_comma || self.has_whole_number && number.ends_with('0')
        })
    }
}
