//! Rates in lists, and the units in their columns' titles.

use fairswitch_units::Rate;

use crate::config::{
    csv::{Column, CsvHeader},
    numbers,
};

/// The endings of a folded title, each with the unit that it states.
const UNIT_SUFFIXES: [(&str, &str); 10] = [
    ("mbps", "Mbit"),
    ("mbits", "Mbit"),
    ("mbit", "Mbit"),
    ("mbs", "Mbit"),
    ("kbps", "kbit"),
    ("kbits", "kbit"),
    ("kbit", "kbit"),
    ("gbps", "Gbit"),
    ("gbits", "Gbit"),
    ("gbit", "Gbit"),
];

/// Parses `cell` as a number of Mbit/s, or a number with a unit. An empty cell has no rate.
pub(crate) fn parse_rate_cell(cell: &str) -> Result<Option<Rate>, String> {
    RateColumn::default().parse_rate(cell)
}

/// Returns the letters and digits of `title`, in lower case.
pub(super) fn fold_key(title: &str) -> String {
    title.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// Returns the letters and digits of `title` in lower case, without a final unit.
pub(super) fn fold_title(title: &str) -> String {
    let mut name = fold_key(title);
    let unit_length =
        UNIT_SUFFIXES.iter().find(|(ending, _)| name.ends_with(ending)).map_or(0, |(ending, _)| ending.len());
    name.truncate(name.len() - unit_length);
    name
}

/// Rejects a `title` whose unit has a capital B, which means bytes but is often typed for bits.
pub(super) fn check_bit_unit(title: &str) -> Result<(), String> {
    if title.contains("Bps") || title.contains("B/s") {
        return Err(format!(
            "{title:?} could mean bytes or bits per second: write Mbps, and multiply the rates by 8 if they are bytes"
        ));
    }
    Ok(())
}

/// A column of rates.
#[derive(Clone, Copy, Default)]
pub(super) struct RateColumn {
    /// The unit that its title states.
    unit: Option<&'static str>,
}

impl RateColumn {
    /// Reads the unit from the title that `column` has in `header`.
    pub(super) fn new(header: &CsvHeader, column: &Column) -> Result<Self, String> {
        let Some(index) = header.find_column(column)? else { return Ok(Self::default()) };
        let title = &header.titles()[index];
        check_bit_unit(title)?;
        let key = fold_key(title);
        Ok(Self {
            unit: UNIT_SUFFIXES.iter().find(|(ending, _)| key.ends_with(ending)).map(|&(_, unit)| unit),
        })
    }

    /// Parses `cell` in its own unit, or else the column's, or else Mbit/s. An empty cell has no rate.
    pub(super) fn parse_rate(self, cell: &str) -> Result<Option<Rate>, String> {
        if cell.is_empty() {
            return Ok(None);
        }
        let unit = if has_unit(cell) { "" } else { self.unit.unwrap_or("Mbit") };
        let is_kilobits = self.unit == Some("kbit") && (!has_unit(cell) || cell.contains(['k', 'K']));
        if is_kilobits && let Some(number) = numbers::find_ambiguous_number(cell) {
            return Err(numbers::describe_ambiguous_number(number));
        }
        format!("{}{unit}", numbers::normalize_number(cell)).parse().map(Some)
    }

    /// Parses `cell`, a maximum rate, like [`Self::parse_rate`], but rejects a rate above `plausible_rate` if neither
    /// the cell nor the column states a unit.
    pub(super) fn parse_ceiling(self, cell: &str, plausible_rate: Rate) -> Result<Option<Rate>, String> {
        let rate = self.parse_rate(cell)?;
        if rate > Some(plausible_rate) && self.unit.is_none() && !has_unit(cell) {
            return Err(format!(
                "{cell} has no unit, and is implausible in Mbit/s on this port: add kbps or Mbps to the column's name, \
                 or a unit to the cell"
            ));
        }
        Ok(rate)
    }
}

fn has_unit(cell: &str) -> bool {
    cell.ends_with(|c: char| c.is_ascii_alphabetic())
}
