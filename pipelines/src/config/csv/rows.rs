//! Reads the data rows of a CSV file, and rejects those that are ambiguous.

use std::{
    borrow::Cow,
    collections::HashSet,
    hash::{DefaultHasher, Hash, Hasher},
};

use super::{
    cells::{fold_name, is_formula_error, is_quantity, normalize_cell, starts_with_address},
    header::CsvHeader,
    layout::{CellType, Column, ColumnPresence, CsvLayout},
    records::{Record, RecordReader},
};
use crate::config::{
    error_list::ErrorList,
    numbers::{SeparatorDetector, describe_ambiguous_number, find_ambiguous_number},
    provenance::{CsvFiles, CsvRow},
};

/// Reads the data rows of one CSV file, given a layout and the file's header.
pub(in crate::config) struct RowReader<'a> {
    file: &'a str,
    layout: &'a CsvLayout,
    header: &'a CsvHeader,
    column_count: usize,
    /// The index in the header of each column of `layout`.
    column_indexes: Vec<Option<usize>>,
}

impl<'a> RowReader<'a> {
    /// Locates the columns of `layout` in the `header` of `file`.
    pub(in crate::config) fn new(
        file: &'a str,
        layout: &'a CsvLayout,
        header: &'a CsvHeader,
    ) -> Result<Self, String> {
        let indexes =
            layout.columns.iter().map(|column| header.find_column(column)).collect::<Result<_, _>>();
        let indexes = indexes.map_err(|cause| format!("{file}:{}: {cause}", header.line()))?;
        Ok(Self { file, layout, header, column_count: header.count_columns(), column_indexes: indexes })
    }

    /// Calls `handle_row` with the normalized cells of each row of `text`, in the layout's order. An absent column has
    /// an empty cell. Titles, comments, empty rows and repeated headers are skipped. The file is registered in
    /// `csv_files`, and the errors go to `errors`.
    pub(in crate::config) fn read_rows(
        &self,
        text: &str,
        csv_files: &mut CsvFiles,
        errors: &mut ErrorList,
        mut handle_row: impl FnMut(CsvRow, &[&str]) -> Result<(), String>,
    ) {
        let file_index = csv_files.register_file(self.file);
        let mut add_error =
            |line: u32, cause: String| errors.add_message(format!("{}:{line}: {cause}", self.file));
        let mut reader = RecordReader::new(text, self.header.separator());
        let mut record = Record::default();
        let mut separator_detector = SeparatorDetector::default();
        // Whether all rows so far have a cell for each column; `None` before the first row.
        let mut is_rectangular = None;
        while reader.read_record(&mut record) {
            let line = record.line();
            if let Err(cause) = record.check_limits() {
                return add_error(line, cause);
            }
            let result = self.is_data_row(&record).and_then(|is_data_row| {
                if !is_data_row {
                    return Ok(());
                }
                let was_rectangular = is_rectangular;
                is_rectangular =
                    Some(was_rectangular != Some(false) && record.cells().len() >= self.column_count);
                self.check_width(&record, was_rectangular == Some(true))?;
                let get_cell = |index: &Option<usize>| index.map_or("", |index| record.get_cell(index));
                let cells: Vec<Cow<str>> =
                    self.column_indexes.iter().map(get_cell).map(normalize_cell).collect();
                let cells: Vec<&str> = cells.iter().map(|cell| &**cell).collect();
                for (column, cell) in self.layout.columns.iter().zip(&cells) {
                    self.check_cell(column, cell, record.has_final_newline())?;
                    if column.kind == CellType::Number {
                        separator_detector.add_cell(cell, line);
                    }
                }
                handle_row(CsvRow { file_index, line }, &cells)
            });
            if let Err(cause) = result {
                add_error(line, cause);
            }
        }
        for (line, number) in separator_detector.into_ambiguous_numbers() {
            add_error(line, describe_ambiguous_number(&number));
        }
    }

    /// Counts the rows of `text` that differ in the folded cells of the layout, up to `max_count`. The rows are not
    /// checked, which makes this several times faster than [`Self::read_rows`].
    pub(in crate::config) fn count_distinct_rows(&self, text: &str, max_count: usize) -> usize {
        let mut reader = RecordReader::new(text, self.header.separator());
        let mut record = Record::default();
        let mut hashes = HashSet::with_capacity(max_count);
        while hashes.len() < max_count && reader.read_record(&mut record) {
            if record.line() > self.header.line() && !record.has_comment_marker() {
                let mut hasher = DefaultHasher::new();
                for &index in self.column_indexes.iter().flatten() {
                    fold_name(record.get_cell(index)).hash(&mut hasher);
                }
                hashes.insert(hasher.finish());
            }
        }
        hashes.len()
    }

    /// The columns that the file has, each with its index in the header.
    fn iter_columns(&self) -> impl Iterator<Item = (&Column, usize)> {
        self.layout
            .columns
            .iter()
            .zip(&self.column_indexes)
            .filter_map(|(column, index)| Some((column, (*index)?)))
    }

    /// Returns true if `record` is a data row, false if it is to be skipped, and an error if it is ambiguous.
    fn is_data_row(&self, record: &Record) -> Result<bool, String> {
        if record.has_unclosed_quote() {
            return Err("a quote is never closed: close it, or export the file again".into());
        }
        let first_cell = record.get_cell(0);
        if record.line() == self.header.line() || record.is_empty_from(0) || self.is_repeated_header(record) {
            return Ok(false);
        }
        if record.line() < self.header.line() {
            if self.is_row_like(record) {
                return Err(format!(
                    "the row is above the column names in line {}: move that line above all rows",
                    self.header.line()
                ));
            }
            return Ok(false);
        }
        if !record.has_comment_marker() {
            return Ok(true);
        }
        if is_formula_error(first_cell) {
            return Err(describe_formula_error(first_cell));
        }
        let has_name = first_cell[1..].starts_with(char::is_alphanumeric);
        let is_full = record.cells().len() == self.column_count && !record.is_empty_from(1);
        let is_single_word = self.column_count == 1 && !first_cell.contains(' ');
        if self.is_row_like(record) || has_name && (is_full || is_single_word) {
            return Err(format!(
                "the line begins with # but has the cells of a row: delete it, or quote {first_cell:.40?} to have it read"
            ));
        }
        Ok(false)
    }

    /// Whether `record` repeats the header's name in every column that is read.
    fn is_repeated_header(&self, record: &Record) -> bool {
        let repeats = |index: usize| {
            let cell = record.get_cell(index).trim_start_matches(['#', ' ']);
            (self.layout.fold_title)(cell) == self.header.names()[index].trim_start_matches(['#', ' '])
        };
        self.iter_columns().next().is_some() && self.iter_columns().all(|(_, index)| repeats(index))
    }

    /// Whether `record` has an address in a column that is read, or else all required cells and its numbers.
    fn is_row_like(&self, record: &Record) -> bool {
        let cells = || self.iter_columns().map(|(column, index)| (column, record.get_cell(index)));
        let is_valid = |(column, cell): (&Column, &str)| {
            if cell.is_empty() {
                column.presence != ColumnPresence::Required
            } else {
                column.kind != CellType::Number || is_quantity(cell)
            }
        };
        cells().any(|(_, cell)| starts_with_address(cell))
            || cells().all(is_valid)
                && cells().any(|(column, cell)| column.kind != CellType::Text && is_quantity(cell))
    }

    /// Rejects a `record` whose cells may have shifted or been cut off. `is_rectangular` says whether there are
    /// earlier rows, all with a cell for each column.
    fn check_width(&self, record: &Record, is_rectangular: bool) -> Result<(), String> {
        // An untitled column may contain notes, but digits after digits there are the decimals of 2,5.
        let has_split_number = self.header.separator() == b','
            && self.column_count > 0
            && record.get_cell(self.column_count - 1).ends_with(|c: char| c.is_ascii_digit())
            && record.get_cell(self.column_count).parse::<u16>().is_ok_and(|decimals| decimals < 1000);
        if has_split_number || !record.is_empty_from(self.header.names().len()) {
            return Err(
                "the row has more cells than there are columns: quote a cell that contains the separator"
                    .into(),
            );
        }
        let cell_count = record.cells().len();
        if cell_count >= self.column_count {
            return Ok(());
        }
        let missing = || self.iter_columns().filter(|&(_, index)| index >= cell_count);
        // One missing number is also the result of a cell omitted in the middle of the row.
        if missing().any(|(column, _)| column.presence != ColumnPresence::Trailing)
            || missing().filter(|(column, _)| column.kind == CellType::Number).count() == 1
            || is_rectangular && !record.has_final_newline()
        {
            return Err(format!(
                "the row ends before the column {:?}, with {cell_count} of {} cells: add the missing cells, even if empty, \
                 or export the file again",
                self.header.titles()[cell_count],
                self.column_count
            ));
        }
        Ok(())
    }

    /// Rejects a `cell` of `column` that is a formula error, or a truncated or ambiguous number. `has_final_newline`
    /// says whether its row is terminated.
    fn check_cell(&self, column: &Column, cell: &str, has_final_newline: bool) -> Result<(), String> {
        if is_formula_error(cell) {
            return Err(describe_formula_error(cell));
        }
        if column.kind == CellType::Number && !has_final_newline && cell.ends_with('.') {
            return Err(format!("the file ends inside the number {cell:.40}: export it again"));
        }
        if column.kind != CellType::Text
            && self.header.separator() == b';'
            && let Some(number) = find_ambiguous_number(cell)
        {
            return Err(describe_ambiguous_number(number));
        }
        Ok(())
    }
}

fn describe_formula_error(cell: &str) -> String {
    format!("{cell:.40} is the error value of a spreadsheet formula: correct the cell, or delete the row")
}
