//! The colours and label formats that all plots share.

use fairswitch_pipelines::text::escape_control_chars;
use plotters::style::RGBColor;

/// The colour-blind-safe Okabe-Ito palette and a grey, as RGB.
pub(crate) const COLORS: [(u8, u8, u8); 8] = [
    (0, 114, 178),
    (213, 94, 0),
    (0, 158, 115),
    (204, 121, 167),
    (230, 159, 0),
    (86, 180, 233),
    (0, 0, 0),
    (140, 140, 140),
];

/// Returns the colour at `index`, cycling through `COLORS`.
pub(crate) fn get_color(index: usize) -> RGBColor {
    let (red, green, blue) = COLORS[index % COLORS.len()];
    RGBColor(red, green, blue)
}

/// Formats `value` rounded to six decimals, which hides floating-point error.
pub(crate) fn format_number(value: f64) -> String {
    format!("{}", (value * 1e6).round() / 1e6 + 0.0)
}

/// Escapes control characters in `text` and truncates it to 60 characters.
pub(super) fn truncate_label(text: &str) -> String {
    let text = escape_control_chars(text);
    text.char_indices().nth(60).map_or(text.to_string(), |(end, _)| format!("{}…", &text[..end]))
}
