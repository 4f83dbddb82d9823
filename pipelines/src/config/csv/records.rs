//! Splits CSV text into records and comment lines, within the size limits.

use csv::StringRecord;

/// The maximum number of rows in a spreadsheet.
const MAX_LINES: usize = 1 << 20;
/// The maximum number of columns in a spreadsheet.
const MAX_COLUMNS: usize = 1 << 14;
const MAX_ROW_BYTES: usize = 256 << 10;

/// Rejects `text`, the content of `file`, if it exceeds `MAX_LINES` or has a line above `MAX_ROW_BYTES`.
pub(in crate::config) fn check_line_limits(file: &str, text: &str) -> Result<(), String> {
    for (index, line) in text.split_terminator('\n').enumerate() {
        if index == MAX_LINES {
            return Err(format!(
                "{file}: the file exceeds the limit of {MAX_LINES} lines: export only active rows"
            ));
        }
        if line.len() > MAX_ROW_BYTES {
            return Err(format!("{file}:{}: {}", index + 1, describe_row_limits()));
        }
    }
    Ok(())
}

fn describe_row_limits() -> String {
    format!(
        "the row exceeds the limit of {MAX_COLUMNS} columns or {} KiB: export fewer or shorter columns",
        MAX_ROW_BYTES >> 10
    )
}

/// A record, or a line that begins with `#`.
#[derive(Default)]
pub(super) struct Record<'a> {
    cells: StringRecord,
    /// Its text, with the final newline if it has one.
    source: &'a str,
    line: u32,
}

impl Record<'_> {
    pub(super) fn cells(&self) -> &StringRecord {
        &self.cells
    }

    pub(super) fn line(&self) -> u32 {
        self.line
    }

    /// Returns the trimmed cell at `index`, which is empty beyond the end of the record.
    pub(super) fn get_cell(&self, index: usize) -> &str {
        self.cells.get(index).unwrap_or("").trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}')
    }

    /// Whether every cell from `first_index` on is empty.
    pub(super) fn is_empty_from(&self, first_index: usize) -> bool {
        (first_index..self.cells.len()).all(|index| self.get_cell(index).is_empty())
    }

    /// Whether it begins with an unquoted `#`, or is a comment that a spreadsheet has quoted.
    pub(super) fn has_comment_marker(&self) -> bool {
        self.get_cell(0).starts_with('#') && (!self.source.starts_with('"') || self.is_empty_from(1))
    }

    pub(super) fn has_final_newline(&self) -> bool {
        self.source.ends_with('\n')
    }

    /// Whether a cell has absorbed further lines, up to the end of the file or the opening quote of another cell.
    pub(super) fn has_unclosed_quote(&self) -> bool {
        // Trailing spaces may be on either side of the closing quote.
        let mut remainder = self.source;
        let mut is_closed = |cell: &str| {
            let opened = format!("\"{}", cell.trim_end_matches(' ').replace('"', "\"\""));
            let Some((_, after)) = remainder.split_once(&opened) else { return false };
            let Some(after_quote) = after.trim_start_matches(' ').strip_prefix('"') else { return false };
            remainder = after_quote;
            true
        };
        let is_open_at_end = !self.has_final_newline()
            && !self.has_comment_marker()
            && self.cells.iter().next_back().is_some_and(|cell| {
                self.source.matches('"').count() % 2 == 1
                    && self.source.ends_with(&format!("\"{cell}"))
                    && !cell.is_empty()
            });
        is_open_at_end
            || self.cells.as_slice().contains('\n')
                && self.cells.iter().any(|cell| cell.contains('\n') && !is_closed(cell))
    }

    /// Rejects a record with too many cells or bytes.
    pub(super) fn check_limits(&self) -> Result<(), String> {
        if self.cells.len() > MAX_COLUMNS {
            return Err(describe_row_limits());
        }
        if self.source.len() > MAX_ROW_BYTES + 1 {
            return Err(format!("{}, or close its quote", describe_row_limits()));
        }
        Ok(())
    }
}

/// Reads the records of a text. Unlike `csv::Reader`, it also returns comment lines.
pub(super) struct RecordReader<'a> {
    text: &'a str,
    separator: u8,
    reader: csv::Reader<&'a [u8]>,
    /// The offset and the number of the next line.
    offset: usize,
    line: u32,
}

impl<'a> RecordReader<'a> {
    pub(super) fn new(text: &'a str, separator: u8) -> Self {
        let mut builder = csv::ReaderBuilder::new();
        builder.delimiter(separator).terminator(csv::Terminator::Any(b'\n'));
        builder.has_headers(false).flexible(true).comment(Some(b'#'));
        Self { text, separator, reader: builder.from_reader(text.as_bytes()), offset: 0, line: 1 }
    }

    /// The number of bytes that have been read.
    pub(super) fn offset(&self) -> usize {
        self.offset
    }

    /// Reads the next record or comment line into `record`. Returns false at the end of the text.
    pub(super) fn read_record(&mut self, record: &mut Record<'a>) -> bool {
        while self.text[self.offset..].starts_with('\n') {
            self.offset += 1;
            self.line += 1;
        }
        let remainder = &self.text[self.offset..];
        if remainder.starts_with('#') {
            record.source = remainder.split_inclusive('\n').next().unwrap_or(remainder);
            self.split_comment(record);
        } else if self.reader.read_record(&mut record.cells).unwrap_or(false) && !remainder.is_empty() {
            record.source = &self.text[self.offset..self.reader.position().byte() as usize];
        } else {
            return false;
        }
        record.line = self.line;
        self.offset += record.source.len();
        self.line += record.source.matches('\n').count() as u32;
        true
    }

    /// Splits the comment line in `record` into cells. A comment ends with its line even inside quotes, so
    /// `csv::Reader` cannot split it.
    fn split_comment(&self, record: &mut Record) {
        let mut is_quoted = false;
        let is_separator = |c: char| {
            is_quoted ^= c == '"';
            c == char::from(self.separator) && !is_quoted
        };
        record.cells.clear();
        record.cells.extend(record.source.split(is_separator).map(|cell| cell.trim().trim_matches('"')));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_multiline_cell_is_checked_at_its_own_offset() {
        for (text, expected) in [("\"a\nbc\",\"a\nb\"\n", false), ("\"a\nb\",\"a\nb\n", true)] {
            let mut record = Record::default();
            assert!(RecordReader::new(text, b',').read_record(&mut record));
            assert_eq!(record.has_unclosed_quote(), expected, "{text:?}");
        }
    }
}
