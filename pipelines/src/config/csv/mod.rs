//! Reads tables from CSV files, as spreadsheets and billing systems export them.

mod cells;
mod header;
mod layout;
mod prefixes;
mod records;
mod rows;

pub(super) use self::{
    cells::{fold_name, normalize_cell, split_values},
    header::CsvHeader,
    layout::{CellType, Column, ColumnPresence, CsvLayout},
    prefixes::{PrefixAssignment, check_host_bits, find_overlaps},
    records::check_line_limits,
    rows::RowReader,
};
