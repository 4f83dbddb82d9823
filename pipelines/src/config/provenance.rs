//! The source locations of generated classes, and the warnings about their CSV files.

use smallvec::SmallVec;

use super::text::escape_control_chars;

/// A line of one of a port's [`CsvFiles`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct CsvRow {
    pub(crate) file_index: u32,
    pub(crate) line: u32,
}

impl CsvRow {
    /// Returns this row with `file_offset` added to its file index, for use after [`CsvFiles::append`].
    pub(super) fn with_file_offset(self, file_offset: u32) -> CsvRow {
        CsvRow { file_index: file_offset + self.file_index, ..self }
    }
}

/// The source of a class: its TOML table, its CSV rows, or both.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Provenance {
    /// The index of the class's `[[port.class]]` table in the file. Set only on a port with templates.
    table_index: Option<u32>,
    /// The CSV row of each rule, or the single row of a class without rules.
    rows: SmallVec<[CsvRow; 1]>,
}

impl Provenance {
    pub(crate) fn new(table_index: Option<u32>, rows: &[CsvRow]) -> Self {
        Self { table_index, rows: SmallVec::from_slice(rows) }
    }

    pub(crate) fn table_index(&self) -> Option<u32> {
        self.table_index
    }

    pub(crate) fn rows(&self) -> &[CsvRow] {
        &self.rows
    }

    /// Returns a provenance with the same table index and the given `rows`.
    pub(crate) fn with_rows(&self, rows: impl IntoIterator<Item = CsvRow>) -> Self {
        Self { table_index: self.table_index, rows: rows.into_iter().collect() }
    }
}

/// A warning about CSV input that was accepted but may be a mistake.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct CsvWarning {
    /// The label under which such warnings are counted, as in "overbooked sites".
    pub(crate) kind: &'static str,
    /// The message. It starts with `FILE:LINE` if it concerns one row.
    pub(crate) text: String,
}

/// The names of the list files that a port's classes were generated from, and the warnings about them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct CsvFiles {
    files: Vec<String>,
    pub(crate) warnings: Vec<CsvWarning>,
}

impl CsvFiles {
    /// Adds `file` if it is new, and returns its index for [`CsvRow::file_index`].
    pub(crate) fn register_file(&mut self, file: &str) -> u32 {
        let known = self.files.iter().position(|known| known == file);
        known.unwrap_or_else(|| {
            self.files.push(file.into());
            self.files.len() - 1
        }) as u32
    }

    /// Adds the warning `text` about `row`. Warnings are counted by `kind`.
    pub(super) fn add_warning(&mut self, kind: &'static str, row: CsvRow, text: &str) {
        self.warnings.push(CsvWarning {
            kind,
            text: escape_control_chars(&format!("{}: {text}", self.format_location(row))).into(),
        });
    }

    /// Appends the files and warnings of `other`, and returns the index of its first file.
    pub(super) fn append(&mut self, other: &CsvFiles) -> u32 {
        self.warnings.extend_from_slice(&other.warnings);
        self.files.extend_from_slice(&other.files);
        (self.files.len() - other.files.len()) as u32
    }

    /// Removes each warning whose text repeats an earlier one.
    pub(super) fn into_deduplicated(mut self) -> CsvFiles {
        let mut seen = std::collections::HashSet::new();
        self.warnings.retain(|warning| seen.insert(warning.text.clone()));
        self
    }

    /// Formats `row` as `FILE:LINE`.
    pub(crate) fn format_location(&self, row: CsvRow) -> String {
        format!("{}:{}", self.files[row.file_index as usize], row.line)
    }
}
