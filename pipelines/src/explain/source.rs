//! Maps classes and rules to their lines in the configuration file.

use std::sync::{Arc, OnceLock};

use fairswitch_datapath::packet::PortId;
use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

/// A table in the configuration file, whose line number has not been looked up yet.
#[derive(Clone, Copy, Debug)]
pub(super) enum ConfigLocation {
    /// The `[subscribers]` table.
    Subscribers,
    /// The `[[port.class]]` table with the index `table` in `port`, or its rule with the index `rule`.
    Class { port: PortId, table: usize, rule: Option<usize> },
}

/// The line numbers, counted from 1, of the tables of a configuration file.
#[derive(Default)]
struct LineIndex {
    subscribers_line: Option<usize>,
    /// By port and by `[[port.class]]` table: the table's line, and the lines of its rules.
    class_lines: Vec<Vec<(usize, Vec<usize>)>>,
}

/// Returns the tables under `key` in `value`. The key may hold one table or an array of tables.
fn get_tables<'a, 'text>(value: &'a DeValue<'text>, key: &str) -> &'a [Spanned<DeValue<'text>>] {
    match value.get(key) {
        Some(found) => found.get_ref().as_array().map_or(std::slice::from_ref(found), |list| list),
        None => &[],
    }
}

impl LineIndex {
    /// Indexes the TOML document `text`. The index is empty if `text` is invalid.
    fn from_toml(text: &str) -> LineIndex {
        let Ok(root) = DeTable::parse(text) else { return LineIndex::default() };
        let root = DeValue::Table(root.into_inner());
        let line_ends: Vec<usize> = text.match_indices('\n').map(|(offset, _)| offset).collect();
        let get_line =
            |value: &Spanned<DeValue>| 1 + line_ends.partition_point(|&end| end < value.span().start);
        let index_class = |class: &Spanned<DeValue>| {
            (get_line(class), get_tables(class.get_ref(), "match").iter().map(get_line).collect())
        };
        let index_port =
            |port: &Spanned<DeValue>| get_tables(port.get_ref(), "class").iter().map(index_class).collect();
        LineIndex {
            subscribers_line: root.get("subscribers").map(get_line),
            class_lines: get_tables(&root, "port").iter().map(index_port).collect(),
        }
    }

    /// Returns the line of `location`. A rule that is not in the index gets the line of its class.
    fn find_line(&self, location: ConfigLocation) -> Option<usize> {
        let ConfigLocation::Class { port, table, rule } = location else { return self.subscribers_line };
        let (class_line, rule_lines) = self.class_lines.get(port)?.get(table)?;
        Some(*rule.and_then(|rule| rule_lines.get(rule)).unwrap_or(class_line))
    }
}

/// The shared contents of a [`ConfigSource`]. `file` is the file's name.
struct SourceFile {
    file: String,
    text: String,
    line_index: OnceLock<LineIndex>,
}

/// The name and text of a configuration file as it was read. Its lines are indexed once, on first use.
#[derive(Clone)]
pub struct ConfigSource(Arc<SourceFile>);

impl ConfigSource {
    /// Wraps `text`, which was read from `file`.
    pub fn new(file: String, text: String) -> ConfigSource {
        ConfigSource(Arc::new(SourceFile { file, text, line_index: OnceLock::new() }))
    }

    /// Formats `location` as `FILE:LINE`, or as `FILE` if the line is not found.
    pub(super) fn format_location(&self, location: ConfigLocation) -> String {
        let SourceFile { file, text, line_index } = &*self.0;
        let line = line_index.get_or_init(|| LineIndex::from_toml(text)).find_line(location);
        line.map_or(file.clone(), |line| format!("{file}:{line}"))
    }
}
