//! Generates the classes of one template, from the subnets of a prefix or the rows of a CSV file.

use std::{
    collections::HashMap,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    path::PathBuf,
};

use toml::{Table, Value};

use super::{
    definition::{Each, Template},
    placeholders::{PlaceholderValues, collect_placeholders},
};
use crate::config::{
    ClassConfig, KeyUpdates,
    csv::{CellType, Column, ColumnPresence, CsvHeader, CsvLayout, RowReader, fold_name},
    error_list::ErrorList,
    limits::MAX_CLASSES,
    numbers::UNLIMITED,
    provenance::{CsvFiles, CsvRow},
    rule::Prefix,
};

/// The content of each CSV file that a port's templates read.
pub(super) type CsvContents = HashMap<PathBuf, String>;

/// Iterates over the subnets of `prefix` with the prefix length `length`, by default single addresses.
fn iter_subnets(prefix: &str, length: Option<u8>) -> Result<impl Iterator<Item = Prefix> + use<>, String> {
    let prefix: Prefix = prefix.parse()?;
    let (bits, first) = match prefix.address {
        IpAddr::V4(address) => (32, address.to_bits().into()),
        IpAddr::V6(address) => (128, address.to_bits()),
    };
    let length = length.unwrap_or(bits);
    if !(prefix.length.max(1)..=bits).contains(&length) {
        return Err(format!("`length` goes from {} to {bits}", prefix.length.max(1)));
    }
    let subnet_bits = u32::from(length - prefix.length);
    if subnet_bits > MAX_CLASSES.ilog2() {
        return Err(format!(
            "{prefix} has more than {MAX_CLASSES} parts of {length} bits: give a shorter `length`"
        ));
    }
    Ok((0..1u128 << subnet_bits).map(move |subnet_index| {
        let address =
            (first >> (bits - length) >> subnet_bits << subnet_bits | subnet_index) << (bits - length);
        let address = if bits == 32 {
            Ipv4Addr::from_bits(address as u32).into()
        } else {
            Ipv6Addr::from_bits(address).into()
        };
        Prefix { address, length }
    }))
}

impl Template {
    /// Returns the distinct placeholders in the values of the keys that `is_selected`.
    fn list_placeholders(&self, is_selected: impl Fn(&str) -> bool) -> Vec<String> {
        let mut names = Vec::new();
        for (_, value) in self.keys.iter().filter(|(key, _)| is_selected(key)) {
            collect_placeholders(value, &mut names);
        }
        names
    }

    /// Returns the columns for the placeholders `names`.
    fn build_layout(&self, names: &[String]) -> CsvLayout {
        let numbers = self.list_placeholders(|key| {
            !matches!(
                key,
                "name" | "parent" | "match" | "aqm" | "scheduler" | "set_dscp" | "fair_hosts" | "frames"
            )
        });
        let others = self.list_placeholders(|key| !matches!(key, "name" | "parent"));
        let build_column = |name: &String| {
            let kind = match (numbers.contains(name), others.contains(name)) {
                (true, _) => CellType::Number,
                (false, true) => CellType::Any,
                (false, false) => CellType::Text,
            };
            Column { names: vec![fold_name(name)], presence: ColumnPresence::Required, kind }
        };
        CsvLayout { columns: names.iter().map(build_column).collect(), fold_title: fold_name }
    }

    /// Returns an upper bound of the number of classes, without parsing the file in `texts`.
    pub(super) fn estimate_class_count(&self, texts: &CsvContents) -> usize {
        match &self.each {
            Each { csv: Some(path), .. } => texts[path].matches('\n').count(),
            Each { prefix: Some(prefix), length, .. } => {
                iter_subnets(prefix, *length).map_or(0, |parts| parts.size_hint().0)
            }
            _ => 0,
        }
    }

    /// Counts the classes without making them, and may stop at `max_count`. An invalid file in `texts` counts as
    /// empty, and is rejected later.
    pub(super) fn count_classes(&self, texts: &CsvContents, max_count: usize) -> usize {
        let Some(path) = &self.each.csv else { return self.estimate_class_count(texts) };
        let layout = self.build_layout(&self.list_placeholders(|key| key == "name"));
        let Ok(header) = CsvHeader::find_in_text("", &texts[path], &layout) else { return 0 };
        RowReader::new("", &layout, &header)
            .map_or(0, |reader| reader.count_distinct_rows(&texts[path], max_count))
    }

    /// Calls `add` with the cells for the placeholders `names` in each row of `text`, the content of `file`.
    /// Warnings go to `csv_files`, and the errors of rows to `errors`.
    fn read_rows(
        &self,
        file: &str,
        text: &str,
        names: &[String],
        csv_files: &mut CsvFiles,
        errors: &mut ErrorList,
        mut add: impl FnMut(&[&str], Option<CsvRow>) -> Result<(), String>,
    ) -> Result<(), String> {
        let layout = self.build_layout(names);
        let header = CsvHeader::find_in_text(file, text, &layout)?;
        let mut ceilings = self.list_placeholders(|key| key == "max_rate");
        if let Some(rate) = self.keys.get("police").and_then(|police| police.get("rate")) {
            collect_placeholders(rate, &mut ceilings);
        }
        // Released lists of only a name, a match and a final ceiling leave that cell empty for no ceiling.
        let allows_empty_ceiling = header.count_columns() == 3
            && names.len() == 3
            && matches!(&ceilings[..], [name] if fold_name(name) == header.names()[2]);
        let mut unlimited_rows = Vec::new();
        RowReader::new(file, &layout, &header)?.read_rows(text, csv_files, errors, |row, cells| {
            let empty_ceiling =
                names.iter().zip(cells).find(|(name, cell)| cell.is_empty() && ceilings.contains(name));
            if let Some((name, _)) = empty_ceiling {
                let message =
                    format!("the rate in the column {name:?} is empty: enter one, or `{UNLIMITED}`");
                if !allows_empty_ceiling {
                    return Err(message);
                }
                unlimited_rows.push((row, message));
            }
            add(cells, Some(row))
        });
        for (row, message) in unlimited_rows {
            csv_files.add_warning("empty rates", row, &format!("the class has no ceiling, since {message}"));
        }
        Ok(())
    }

    /// Calls `add_class` with each class that the template generates, and its CSV row if it has one. `texts` has the
    /// CSV files. Warnings go to `csv_files`, and the errors of rows to `errors`.
    pub(super) fn instantiate(
        &self,
        texts: &CsvContents,
        csv_files: &mut CsvFiles,
        errors: &mut ErrorList,
        mut add_class: impl FnMut(ClassConfig, Option<CsvRow>) -> Result<(), String>,
    ) -> Result<(), String> {
        // Detect misspelt keys now, even if all their cells are empty.
        let list_dotted_keys = |(key, value): (&String, &Value)| {
            let inner =
                value.as_table().into_iter().flat_map(Table::keys).map(|inner| format!("{key}.{inner}"));
            std::iter::once(key.clone()).chain(inner).collect::<Vec<_>>()
        };
        let unset = self
            .keys
            .iter()
            .filter(|&(key, _)| key != "name")
            .flat_map(list_dotted_keys)
            .map(|key| (key, None));
        KeyUpdates(unset.collect()).apply_to(&ClassConfig::default()).map_err(|error| error.to_string())?;
        let names = self.list_placeholders(|_| true);
        let mut add_class = |cells: &[&str], row| {
            add_class(PlaceholderValues::new(&names, cells).build_class(&self.keys)?, row)
        };
        match &self.each {
            Each { prefix: Some(prefix), length, csv: None } => {
                if let Some(unknown) = names.iter().find(|&name| name != "address" && name != "index") {
                    return Err(format!(
                        "unknown placeholder {{{unknown}}}: a prefix fills in {{address}} and {{index}}"
                    ));
                }
                iter_subnets(prefix, *length)?.enumerate().try_for_each(|(index, subnet)| {
                    let cell =
                        |name: &String| if name == "index" { index.to_string() } else { subnet.to_string() };
                    let cells: Vec<String> = names.iter().map(cell).collect();
                    add_class(&cells.iter().map(String::as_str).collect::<Vec<_>>(), None)
                        .map_err(|cause| format!("for {subnet}: {cause}"))
                })
            }
            Each { prefix: None, length: None, csv: Some(path) } => self.read_rows(
                &path.display().to_string(),
                &texts[path],
                &names,
                csv_files,
                errors,
                add_class,
            ),
            _ => Err("`each` has a `prefix`, perhaps with a `length`, or else a `csv`".into()),
        }
    }
}
