//! The columns that are read from a kind of CSV file. A folded name is a title normalized for comparison, by
//! [`CsvLayout::fold_title`].

/// What the cells of a column contain.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::config) enum CellType {
    Text,
    Number,
    /// The value of a `match` field: an address, a number or a name.
    Any,
}

/// Whether a column must be in the header, and its cell in each row.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::config) enum ColumnPresence {
    Required,
    /// The header may omit the column. If it does not, every row must have a cell for it.
    Optional,
    /// The header may omit the column, and a row may end before it.
    Trailing,
}

/// A column that is read.
pub(in crate::config) struct Column {
    /// Its folded names, in order of preference.
    pub(in crate::config) names: Vec<String>,
    pub(in crate::config) presence: ColumnPresence,
    pub(in crate::config) kind: CellType,
}

/// The columns that are read, in the order in which their cells are returned.
pub(in crate::config) struct CsvLayout {
    pub(in crate::config) columns: Vec<Column>,
    /// Reduces a column's title to the form that `Column::names` has.
    pub(in crate::config) fold_title: fn(&str) -> String,
}

impl CsvLayout {
    /// Whether a column has the folded `name`.
    pub(in crate::config) fn has_name(&self, name: &String) -> bool {
        self.columns.iter().any(|column| column.names.contains(name))
    }
}
