//! Detects the header row and the separator of a CSV file.

use std::cmp::Reverse;

use fairswitch_units::text::format_suggestion;

use super::{
    layout::{CellType, Column, ColumnPresence, CsvLayout},
    records::{Record, RecordReader, check_line_limits},
};

const SEPARATORS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// The number of records, excluding comments, that are searched for the header.
const MAX_TITLE_ROWS: usize = 100;
/// The number of bytes that are searched for the header.
const MAX_TITLE_BYTES: usize = 512 << 10;

/// The header of a CSV file: the row and separator that match the most columns of a layout.
pub(in crate::config) struct CsvHeader {
    separator: u8,
    /// The cells as written.
    titles: Vec<String>,
    /// The cells, normalized by [`CsvLayout::fold_title`].
    names: Vec<String>,
    line: u32,
}

impl CsvHeader {
    /// Finds the header for `layout` in `text`, the content of `file`. A comment qualifies if it names more columns
    /// than any other row, since some users put `#` before the header.
    pub(in crate::config) fn find_in_text(
        file: &str,
        text: &str,
        layout: &CsvLayout,
    ) -> Result<CsvHeader, String> {
        check_line_limits(file, text)?;
        let mut best = None;
        for separator in SEPARATORS {
            let mut reader = RecordReader::new(text, separator);
            let mut record = Record::default();
            let mut row_count = 0;
            while row_count < MAX_TITLE_ROWS
                && reader.offset() < MAX_TITLE_BYTES
                && reader.read_record(&mut record)
            {
                let is_comment = record.has_comment_marker();
                row_count += usize::from(!is_comment);
                let header = CsvHeader::from_record(&record, separator, layout);
                let missing = || layout.columns.iter().filter(|column| !header.has_column(column));
                let required_count =
                    missing().filter(|column| column.presence == ColumnPresence::Required).count();
                let name_count = header.names.iter().filter(|name| !name.is_empty()).count();
                let rank = (required_count, missing().count(), is_comment, Reverse(name_count), header.line);
                if best.as_ref().is_none_or(|(best_rank, _, _)| rank < *best_rank) {
                    best = Some((rank, header, record.check_limits()));
                }
            }
        }
        let (_, header, limits) = best.ok_or_else(|| format!("{file}: the file is empty"))?;
        limits.map_err(|cause| format!("{file}:{}: {cause}", header.line))?;
        Ok(header)
    }

    /// Interprets `record`, which was split at `separator`, as a header for `layout`.
    fn from_record(record: &Record, separator: u8, layout: &CsvLayout) -> CsvHeader {
        // A record beyond the limits is rejected, so its cells need not be folded.
        let cell_count = if record.check_limits().is_ok() { record.cells().len() } else { 0 };
        let titles: Vec<String> = (0..cell_count).map(|index| record.get_cell(index).into()).collect();
        let mut names: Vec<String> = titles.iter().map(|title| (layout.fold_title)(title)).collect();
        if let Some(first) = names.first_mut()
            && !layout.has_name(first)
        {
            *first = first.trim_start_matches(['#', ' ']).into();
        }
        CsvHeader { separator, titles, names, line: record.line() }
    }

    pub(super) fn separator(&self) -> u8 {
        self.separator
    }

    pub(in crate::config) fn line(&self) -> u32 {
        self.line
    }

    pub(in crate::config) fn names(&self) -> &[String] {
        &self.names
    }

    pub(in crate::config) fn titles(&self) -> &[String] {
        &self.titles
    }

    /// Counts the columns up to the last that has a title.
    pub(in crate::config) fn count_columns(&self) -> usize {
        self.titles.iter().rposition(|title| !title.is_empty()).map_or(0, |last| last + 1)
    }

    /// Whether the header contains one of the names of `column`.
    pub(in crate::config) fn has_column(&self, column: &Column) -> bool {
        column.names.iter().any(|name| self.names.contains(name))
    }

    /// Returns the index of `column`. Of two text columns, the one with the preferred name is read; two candidates for
    /// a number are ambiguous. Returns `None` if an optional column is absent, and an error if a required one is absent
    /// or a title is repeated.
    pub(in crate::config) fn find_column(&self, column: &Column) -> Result<Option<usize>, String> {
        let mut indexes = column
            .names
            .iter()
            .flat_map(|name| (0..self.names.len()).filter(move |&index| self.names[index] == *name));
        let name = &column.names[0];
        match (indexes.next(), indexes.next()) {
            (Some(first), Some(second))
                if column.kind == CellType::Number || self.names[first] == self.names[second] =>
            {
                Err(format!(
                    "two columns, {:?} and {:?}, could be {name:?}: rename or remove one",
                    self.titles[first], self.titles[second]
                ))
            }
            (None, _) if column.presence == ColumnPresence::Required => {
                let names = self.names.iter().map(String::as_str).filter(|name| !name.is_empty());
                Err(format!("there is no column {name:?}: {}", format_suggestion(name, names)))
            }
            (first, _) => Ok(first),
        }
    }
}
