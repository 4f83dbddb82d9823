//! Reads the list of sites from LibreQoS's network.json: an object of nodes by name, each with rates and optional
//! `children`.

use std::fmt;

use fairswitch_units::Rate;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::{Value, value::RawValue};

use super::{
    rates::{check_bit_unit, fold_key, fold_title, parse_rate_cell},
    sites::{Site, SiteTable},
};
use crate::config::{
    csv::normalize_cell,
    error_list::ErrorList,
    numbers::{describe_ambiguous_number, find_ambiguous_number},
    provenance::{CsvFiles, CsvRow},
};

const RATE_KEYS: [&str; 2] = ["downloadBandwidthMbps", "uploadBandwidthMbps"];
/// The maximum nesting depth of objects and arrays. Each level of nodes uses two levels.
const MAX_NESTING_DEPTH: usize = 128;
const MAX_JSON_BYTES: usize = 32 << 20;
const MAX_NODES: usize = 1 << 18;

/// The members of a JSON object in source order, including duplicate names. Each value is a slice of the source, from
/// which its line number is computed.
type JsonMembers<'a> = Vec<(String, &'a RawValue)>;

struct MembersVisitor;

impl<'a> Visitor<'a> for MembersVisitor {
    type Value = JsonMembers<'a>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object in braces")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut object: A) -> Result<JsonMembers<'a>, A::Error> {
        std::iter::from_fn(|| object.next_entry().transpose()).collect()
    }
}

/// Parses `text` as one JSON object, without parsing its values.
fn parse_members(text: &str) -> serde_json::Result<JsonMembers<'_>> {
    let mut json = serde_json::Deserializer::from_str(text);
    let members = json.deserialize_map(MembersVisitor)?;
    json.end().map(|()| members)
}

/// Converts `value` to the text of a CSV cell: a string is unquoted and trimmed, and `null` is empty.
fn to_cell_text(value: &RawValue) -> String {
    match serde_json::from_str(value.get()) {
        Ok(Value::String(text)) => text.trim().into(),
        Ok(Value::Null) => String::new(),
        _ => value.get().into(),
    }
}

/// Adds the nodes of one network.json file to a [`SiteTable`].
struct NetworkReader<'a> {
    text: &'a str,
    /// The offsets at which its lines end.
    line_ends: Vec<usize>,
    file_index: u32,
    sites: &'a mut SiteTable,
    csv_files: &'a mut CsvFiles,
    node_count: usize,
    errors: &'a mut ErrorList,
}

impl NetworkReader<'_> {
    /// Returns the file and line of `value`, which must be a slice of `self.text`.
    fn locate_value(&self, value: &RawValue) -> CsvRow {
        let offset = value.get().as_ptr().addr() - self.text.as_ptr().addr();
        CsvRow {
            file_index: self.file_index,
            line: 1 + self.line_ends.partition_point(|&end| end < offset) as u32,
        }
    }

    /// Adds `nodes` and their descendants under the site at index `parent`, and records their errors.
    fn add_nodes(&mut self, nodes: JsonMembers, parent: Option<usize>) {
        for (name, node) in nodes {
            self.node_count += 1;
            if self.node_count > MAX_NODES {
                return;
            }
            let row = self.locate_value(node);
            if let Err(cause) = self.add_node(&normalize_cell(&name), row, node, parent) {
                self.errors
                    .add_message(format!("{}: node {name:?}: {cause}", self.csv_files.format_location(row)));
            }
        }
    }

    /// Adds the `node` called `name`, defined at `row`, and its descendants under the site at index `parent`. A virtual
    /// node creates no site: its name and its children resolve to `parent`.
    fn add_node(
        &mut self,
        name: &str,
        row: CsvRow,
        node: &RawValue,
        parent: Option<usize>,
    ) -> Result<(), String> {
        let keys = parse_members(node.get()).map_err(|_| "it is not an object in braces")?;
        let get = |expected: &str| {
            // A rate's key may omit its unit, but cannot have another.
            let spellings = [fold_key(expected), fold_title(expected)];
            let mut found = keys.iter().filter(|(key, _)| spellings.contains(&fold_key(key)));
            match (found.next(), found.next()) {
                (None, _) => Ok(None),
                (Some((key, value)), None) => check_bit_unit(key).map(|()| Some(*value)),
                _ => Err(format!("it has `{expected}` twice")),
            }
        };
        let cell = |key| get(key).map(|value| value.map(to_cell_text).unwrap_or_default());
        let is_virtual = match cell("virtual")?.to_lowercase().as_str() {
            "true" | "1" => true,
            "false" | "0" | "" => cell("type")?.eq_ignore_ascii_case("virtual"),
            other => return Err(format!("`virtual` is true or false, not {other:.40}")),
        };
        let is_nested =
            |value: &RawValue| value.get().starts_with(['{', '[']) && value.get().contains(RATE_KEYS[0]);
        if let Some((key, _)) =
            keys.iter().find(|(key, value)| fold_key(key) != "children" && is_nested(value))
        {
            return Err(format!("{key:?} holds nodes, which belong in `children`"));
        }
        let site = if is_virtual {
            self.sites.add_name(name, parent, row.line);
            parent
        } else {
            let rate = |key| Ok::<_, String>(Some(parse_node_rate(key, &cell(key)?)?));
            let max = [rate(RATE_KEYS[0])?, rate(RATE_KEYS[1])?];
            Some(self.sites.add_site(Site { name: name.into(), parent_index: parent, max_rates: max, row }))
        };
        let is_empty =
            |value: &RawValue| value.get() == "null" || serde_json::from_str::<[(); 0]>(value.get()).is_ok();
        let lists = keys.iter().filter(|(key, value)| fold_key(key) == "children" && !is_empty(value));
        for &(_, children) in lists {
            let nodes =
                parse_members(children.get()).map_err(|_| "`children` is not an object of nodes by name")?;
            self.add_nodes(nodes, site);
        }
        Ok(())
    }
}

/// Parses `cell`, the value of `key`, as a positive rate, by default in Mbit/s.
fn parse_node_rate(key: &str, cell: &str) -> Result<Rate, String> {
    if let Some(number) = find_ambiguous_number(cell)
        && number.ends_with("00")
    {
        return Err(format!("`{key}`: {}", describe_ambiguous_number(number)));
    }
    let rate = parse_rate_cell(cell).map_err(|cause| format!("`{key}`: {cause}"))?.filter(|rate| rate.0 > 0);
    rate.ok_or_else(|| format!("`{key}` is missing or 0: give it a rate, or make the node \"virtual\": true"))
}

/// Replaces the comments and trailing commas in the JSON `text` with spaces, preserving line numbers. Returns `None` if
/// `text` is malformed.
fn strip_comments(text: &str) -> Option<String> {
    let mut plain = text.to_owned();
    json_strip_comments::strip(&mut plain).ok()?;
    // The line ends within a block comment have become spaces too.
    let bytes = plain
        .bytes()
        .zip(text.bytes())
        .map(|(stripped, original)| if original == b'\n' { original } else { stripped });
    String::from_utf8(bytes.collect()).ok()
}

/// Returns the first line of the JSON `text` that nests deeper than [`MAX_NESTING_DEPTH`]. Each level of nodes is parsed
/// separately, so this is checked first.
fn find_excess_nesting(text: &str) -> Option<usize> {
    let mut depth = 0usize;
    let mut is_in_string = false;
    let mut bytes = text.bytes().enumerate();
    while let Some((offset, byte)) = bytes.next() {
        match byte {
            b'"' => is_in_string = !is_in_string,
            b'\\' => _ = bytes.next(),
            b'{' | b'[' if !is_in_string => depth += 1,
            b'}' | b']' if !is_in_string => depth = depth.saturating_sub(1),
            _ => {}
        }
        if depth > MAX_NESTING_DEPTH {
            return Some(1 + text[..offset].matches('\n').count());
        }
    }
    None
}

/// Reads the nodes in `text`, the content of `file`. The file is registered in `csv_files`, and the errors go to
/// `errors`. If the file is invalid or has no nodes, the returned table ignores all site names.
pub(super) fn read_nodes(
    file: &str,
    text: &str,
    csv_files: &mut CsvFiles,
    errors: &mut ErrorList,
) -> SiteTable {
    try_read_nodes(file, text, csv_files, errors).unwrap_or_else(|cause| {
        errors.add_message(cause);
        SiteTable::new_flat()
    })
}

/// Implements [`read_nodes`]. Returns an error if the whole file is invalid; the errors of nodes go to `errors`.
fn try_read_nodes(
    file: &str,
    text: &str,
    csv_files: &mut CsvFiles,
    errors: &mut ErrorList,
) -> Result<SiteTable, String> {
    if text.len() > MAX_JSON_BYTES {
        return Err(format!("{file}: the file exceeds the limit of {} MiB", MAX_JSON_BYTES >> 20));
    }
    let plain = strip_comments(text);
    let text = plain.as_deref().unwrap_or(text);
    if text.trim().is_empty() {
        return Err(format!("{file}: the file is empty: a flat network is written as {{}}"));
    }
    if let Some(line) = find_excess_nesting(text) {
        return Err(format!("{file}:{line}: the nesting exceeds the limit of {MAX_NESTING_DEPTH} levels"));
    }
    let nodes =
        parse_members(text).map_err(|error| format!("{file}:{}: this is not JSON: {error}", error.line()))?;
    if nodes.is_empty() {
        return Ok(SiteTable::new_flat());
    }
    let mut sites = SiteTable::default();
    let line_ends = text.match_indices('\n').map(|(offset, _)| offset).collect();
    let file_index = csv_files.register_file(file);
    let mut reader =
        NetworkReader { text, line_ends, file_index, sites: &mut sites, csv_files, node_count: 0, errors };
    reader.add_nodes(nodes, None);
    if reader.node_count > MAX_NODES {
        return Err(format!("{file}: the file exceeds the limit of {MAX_NODES} nodes"));
    }
    Ok(sites)
}
