//! Reads the list of sites from a CSV file.

use std::collections::HashMap;

use fairswitch_units::Rate;

use super::{
    PerDirection,
    rates::{RateColumn, fold_title},
    sites::{Site, SiteTable},
};
use crate::config::{
    csv::{CellType, Column, ColumnPresence, CsvHeader, CsvLayout, RowReader, fold_name},
    error_list::ErrorList,
    numbers::UNLIMITED,
    provenance::CsvFiles,
};

const COLUMNS: [(ColumnPresence, CellType, &[&str]); 4] = [
    (ColumnPresence::Required, CellType::Text, &["name", "site", "sitename"]),
    (
        ColumnPresence::Optional,
        CellType::Text,
        &["parent", "parentsite", "parentnode", "parentname", "parents"],
    ),
    (
        ColumnPresence::Required,
        CellType::Number,
        &["download", "downloadmax", "maxdownload", "down", "downloadbandwidth"],
    ),
    (
        ColumnPresence::Required,
        CellType::Number,
        &["upload", "uploadmax", "maxupload", "up", "uploadbandwidth"],
    ),
];
/// A site's ceiling without a unit is ambiguous if it is above both this and the port's rate.
const MAX_PLAUSIBLE_RATE: Rate = Rate(40_000_000_000);

/// The sites by the folded name of their parent, each with that name as written.
type SitesByParent = HashMap<String, Vec<(Site, String)>>;

/// Reads the sites in `text`, the content of `file`, for ports with `port_rates`. The file is registered in
/// `csv_files`, and the errors go to `errors`. If the header is invalid, the returned table ignores all site names.
pub(super) fn read_sites(
    file: &str,
    text: &str,
    port_rates: PerDirection<Option<Rate>>,
    csv_files: &mut CsvFiles,
    errors: &mut ErrorList,
) -> SiteTable {
    try_read_sites(file, text, port_rates, csv_files, errors).unwrap_or_else(|cause| {
        errors.add_message(cause);
        SiteTable::new_flat()
    })
}

/// Implements [`read_sites`]. Returns an error if the header is invalid; the errors of rows go to `errors`.
fn try_read_sites(
    file: &str,
    text: &str,
    port_rates: PerDirection<Option<Rate>>,
    csv_files: &mut CsvFiles,
    errors: &mut ErrorList,
) -> Result<SiteTable, String> {
    let columns = COLUMNS.iter().map(|&(presence, kind, names)| Column {
        names: names.iter().map(|&name| name.into()).collect(),
        presence,
        kind,
    });
    let layout = CsvLayout { columns: columns.collect(), fold_title };
    let header = CsvHeader::find_in_text(file, text, &layout)?;
    let add_location = |cause| format!("{file}:{}: {cause}", header.line());
    let find_rates = |index: usize| RateColumn::new(&header, &layout.columns[index]).map_err(add_location);
    let rate_columns = [find_rates(2)?, find_rates(3)?];
    check_parent_column(&header, &layout).map_err(add_location)?;
    let mut children = SitesByParent::new();
    let mut lines = HashMap::new();
    RowReader::new(file, &layout, &header)?.read_rows(text, csv_files, errors, |row, cells| {
        if cells[2].is_empty() != cells[3].is_empty() {
            return Err(format!("one of the site's two rates is empty: enter it, or `{UNLIMITED}`"));
        }
        let parse_ceiling = |direction: usize| {
            if cells[2 + direction].eq_ignore_ascii_case(UNLIMITED) {
                return Ok(None);
            }
            let plausible_rate = MAX_PLAUSIBLE_RATE.max(port_rates[direction].unwrap_or_default());
            rate_columns[direction].parse_ceiling(cells[2 + direction], plausible_rate)
        };
        let max = [parse_ceiling(0)?, parse_ceiling(1)?];
        if cells[0].is_empty() || max.contains(&Some(Rate(0))) {
            return Err("a site needs a name, and rates that are above 0 or else empty".into());
        }
        if let Some(line) = lines.insert(fold_name(cells[0]), row.line) {
            return Err(format!("the site {:?} is in line {line} too: rename or delete one", cells[0]));
        }
        let site = Site { name: cells[0].into(), parent_index: None, max_rates: max, row };
        children.entry(fold_name(cells[1])).or_default().push((site, cells[1].into()));
        Ok(())
    });
    let sites = link_sites(&mut children);
    let mut orphans: Vec<_> = children.values().map(|siblings| &siblings[0]).collect();
    orphans.sort_unstable_by_key(|(site, _)| site.row.line);
    for (site, parent) in orphans {
        let is_listed = lines.contains_key(&fold_name(parent));
        let cause = if is_listed { "has no top-level ancestor" } else { "is not in the file" };
        errors.add_message(format!(
            "{file}:{}: the parent {parent:?} {cause}: correct the cell",
            site.row.line
        ));
    }
    Ok(sites)
}

/// Rejects a `header` whose column of parents is misspelt, since the parents' ceilings would be lost.
fn check_parent_column(header: &CsvHeader, layout: &CsvLayout) -> Result<(), String> {
    let is_similar = |name: &String| name.starts_with("parent") || strsim::osa_distance(name, "parent") == 1;
    match header.names().iter().position(is_similar) {
        Some(index) if !header.has_column(&layout.columns[1]) => Err(format!(
            "the column {:?} resembles \"parent\": name it that to have it read, or something else to have it ignored",
            header.titles()[index]
        )),
        _ => Ok(()),
    }
}

/// Moves the sites from `children` into a table, each parent before its children. Sites without a top-level ancestor
/// remain in `children`.
fn link_sites(children: &mut SitesByParent) -> SiteTable {
    let mut sites = SiteTable::default();
    for (site, _) in children.remove("").unwrap_or_default() {
        sites.add_site(site);
    }
    let mut parent_index = 0;
    while let Some(parent) = sites.as_slice().get(parent_index) {
        for (site, _) in children.remove(&fold_name(&parent.name)).unwrap_or_default() {
            sites.add_site(Site { parent_index: Some(parent_index), ..site });
        }
        parent_index += 1;
    }
    sites
}
