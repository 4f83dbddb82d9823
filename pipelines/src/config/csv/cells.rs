//! The text of CSV cells: normalization, and what a cell appears to contain.

use std::{borrow::Cow, net::IpAddr};

use unicode_normalization::UnicodeNormalization;

/// Zero-width and directional characters that are pasted along with text.
const INVISIBLE_CHARS: [char; 8] =
    ['\u{ad}', '\u{200b}', '\u{200e}', '\u{200f}', '\u{202a}', '\u{202c}', '\u{2060}', '\u{feff}'];
/// `#N/A` in several languages. Other formula errors end in `!` or `?`.
const NOT_AVAILABLE_ERRORS: [&str; 5] = ["#N/A", "#NV", "#N/D", "#N/B", "#Н/Д"];

/// Returns `cell` trimmed and in NFC, without invisible characters and with an ASCII space for each no-break space,
/// tab and line break.
pub(in crate::config) fn normalize_cell(cell: &str) -> Cow<'_, str> {
    if cell.bytes().all(|byte| matches!(byte, b' '..=b'~')) {
        return cell.trim().into();
    }
    let visible = cell.chars().filter(|c| !INVISIBLE_CHARS.contains(c));
    let text: String = visible
        .map(|c| if c.is_ascii_whitespace() || c.is_whitespace() && !c.is_control() { ' ' } else { c })
        .nfc()
        .collect();
    text.trim().to_owned().into()
}

/// Returns a key for `name` that ignores letter case, spacing and Unicode form.
pub(in crate::config) fn fold_name(name: &str) -> String {
    if name.bytes().all(|byte| byte.is_ascii_graphic()) {
        return name.to_ascii_lowercase();
    }
    let name: String = normalize_cell(name).nfkc().collect();
    name.split_whitespace().collect::<Vec<_>>().join(" ").to_uppercase().to_lowercase()
}

/// Splits a `cell` that may list several values.
pub(in crate::config) fn split_values(cell: &str) -> impl Iterator<Item = &str> {
    cell.split(|c: char| c == ',' || c == ';' || c.is_whitespace()).filter(|value| !value.is_empty())
}

/// Whether `cell` is what a spreadsheet writes for a failed formula, such as `#N/A` or `#REF!`.
pub(super) fn is_formula_error(cell: &str) -> bool {
    let is_error_code =
        || cell.ends_with(['!', '?']) && !cell.contains(|c: char| c == ' ' || c.is_lowercase());
    cell.starts_with('#') && (NOT_AVAILABLE_ERRORS.contains(&cell) || is_error_code())
}

/// Whether `cell` is a number, with or without a unit.
pub(super) fn is_quantity(cell: &str) -> bool {
    let number = cell.trim_end_matches(|c: char| c.is_ascii_alphabetic() || c == '/');
    number.starts_with(|c: char| c.is_ascii_digit())
        && number.chars().all(|c| c.is_ascii_digit() || "., Ee+".contains(c))
}

/// Whether the first value in `cell` is an IP address or a prefix.
pub(super) fn starts_with_address(cell: &str) -> bool {
    let address = split_values(cell).next().and_then(|value| value.split('/').next());
    address.is_some_and(|address| address.parse::<IpAddr>().is_ok())
}
