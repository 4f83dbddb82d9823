//! Text utilities: decoding of input files, suggestions for misspelt names, and terminal output.

use chardetng::EncodingDetector;
use encoding_rs::Encoding;
pub use fairswitch_units::text::{escape_control_chars, format_suggestion};

/// The number of bytes after the first non-ASCII byte that the encoding detector reads. It is too slow for whole files.
const MAX_SAMPLE_BYTES: usize = 1 << 20;

/// Decodes the `bytes` of a text file: by its byte-order mark, or else in the encoding that chardetng detects, such
/// as UTF-8 or a Windows code page. Line ends become `\n`.
pub fn decode_text(bytes: &[u8]) -> Result<String, String> {
    let sample = &bytes[..bytes.len().min(Encoding::ascii_valid_up_to(bytes) + MAX_SAMPLE_BYTES)];
    let mut detector = EncodingDetector::new();
    detector.feed(sample, sample.len() == bytes.len());
    let (text, encoding, has_errors) = detector.guess(None, true).decode(bytes);
    if text.contains('\0') {
        return Err(
            "this is not a text file, or is UTF-32, or UTF-16 without a byte-order mark: save it as UTF-8"
                .into(),
        );
    }
    if has_errors {
        let line = 1 + text.split('\u{fffd}').next().unwrap_or_default().matches('\n').count();
        return Err(format!("line {line} is not valid {}: save the file as UTF-8", encoding.name()));
    }
    if encoding != encoding_rs::UTF_8 && Encoding::for_bom(bytes).is_none() {
        check_single_encoding(bytes)?;
    }
    // Old DOS editors end a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\x1a');
    if !text.contains('\r') {
        return Ok(text.into());
    }
    Ok(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n"))
}

/// Rejects `bytes` if at least half of the lines that are not ASCII are valid UTF-8, but not all. A line in a code page
/// is seldom valid UTF-8.
fn check_single_encoding(bytes: &[u8]) -> Result<(), String> {
    let lines = || bytes.split(|&byte| byte == b'\n');
    let is_invalid = |line: &[u8]| str::from_utf8(line).is_err();
    let Some(index) = lines().position(is_invalid) else { return Ok(()) };
    let invalid_count = lines().filter(|line| is_invalid(line)).count();
    if lines().filter(|line| !line.is_ascii()).count() < 2 * invalid_count {
        return Ok(());
    }
    Err(format!(
        "line {} is not valid UTF-8, but other lines are: retype it, and save the file as UTF-8",
        index + 1
    ))
}

/// Formats `rows` as a borderless table under `headings`. The first `text_columns` columns are left-aligned, and the
/// others right-aligned.
pub fn format_table(
    headings: &[&str],
    text_columns: usize,
    rows: impl IntoIterator<Item = Vec<String>>,
) -> String {
    let mut table = comfy_table::Table::new();
    table.load_preset(comfy_table::presets::NOTHING).set_header(headings);
    for row in rows {
        table.add_row(row.iter().map(|cell| escape_control_chars(cell)));
    }
    for (index, column) in table.column_iter_mut().enumerate() {
        column.set_padding((0, 2));
        if index >= text_columns {
            column.set_cell_alignment(comfy_table::CellAlignment::Right);
        }
    }
    table.trim_fmt() + "\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decoding_normalizes_bom_utf16_and_line_endings() {
        let clean = "# café\nname = \"µ\"\n";
        let utf16 =
            |order: fn(u16) -> [u8; 2], text: &str| text.encode_utf16().flat_map(order).collect::<Vec<u8>>();
        let marked = format!("\u{feff}{clean}");
        for saved in [
            marked.clone().into_bytes(),
            clean.replace('\n', "\r\n").into_bytes(),
            clean.replace('\n', "\r").into_bytes(),
            utf16(u16::to_le_bytes, &marked),
            utf16(u16::to_be_bytes, &marked),
        ] {
            assert_eq!(decode_text(&saved).as_deref(), Ok(clean));
        }
        assert!(decode_text(&utf16(u16::to_le_bytes, clean)).unwrap_err().contains("save it as UTF-8"));
        assert!(
            decode_text(b"\xef\xbb\xbfa\ncaf\xe9\n").unwrap_err().starts_with("line 2 is not valid UTF-8")
        );
        assert!(decode_text(b"\xd4\xc3\xb2\xa1\x02\0\x04\0").is_err());
    }

    #[test]
    fn code_pages_are_detected() {
        for (encoding, names) in [
            (encoding_rs::WINDOWS_1252, "Müller"),
            (encoding_rs::WINDOWS_1252, "Café Noël\nJosé Muñoz\nSøren"),
            (encoding_rs::WINDOWS_1252, "Société agréée «Été»\nFrançois"),
            (encoding_rs::WINDOWS_1250, "Dvořák\nŠťastný\nJiří Černý"),
            (encoding_rs::WINDOWS_1250, "Łukasz Wałęsa\nŻółkiewski\nDąbrowski\nWiśniewski"),
            (encoding_rs::WINDOWS_1251, "Иванов\nПетрова"),
        ] {
            let text = format!("Name\n{names}\n");
            assert_eq!(decode_text(&encoding.encode(&text).0), Ok(text.clone()));
        }
    }

    #[test]
    fn a_code_page_line_in_a_utf8_file_is_rejected() {
        let bytes = ["Name\nMüller\n".as_bytes(), b"Jos\xe9 Mu\xf1oz\n"].concat();
        assert!(decode_text(&bytes).unwrap_err().starts_with("line 3 is not valid UTF-8"));
    }

    #[test]
    fn the_last_byte_may_be_the_only_one_that_is_not_ascii() {
        assert_eq!(decode_text(b"Name\nJos\xe9").as_deref(), Ok("Name\nJosé"));
    }

    #[test]
    fn control_characters_are_escaped() {
        assert_eq!(escape_control_chars("a\n\x1b[2Jb"), "a\\n\\u{1b}[2Jb");
    }
}
