//! Describes the differences between two configurations, for the output of a reload. A live edit is a change made
//! through the control socket, which the file does not contain.

use std::{collections::HashMap, sync::Arc};

use serde::Serialize;
use toml::Table;

use super::{ClassConfig, Config, PortConfig, text::escape_control_chars};

/// The maximum number of differences of one kind that are listed for a port. Further ones are only counted.
const MAX_LINES_PER_KIND: usize = 10;

/// The differences between the running and a new configuration, one line of text each.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct ConfigDiff {
    /// All differences.
    pub changes: Vec<String>,
    /// The live edits that the new configuration reverts.
    pub reverted_edits: Vec<String>,
}

/// Three versions of one table: as last loaded from the file, as running with live edits, and as about to be applied.
#[derive(Clone, Copy)]
struct ConfigVersions<T> {
    stored: T,
    running: T,
    new: T,
}

/// The first [`MAX_LINES_PER_KIND`] lines of a list, and the total number of lines.
#[derive(Default)]
struct TruncatedLines {
    lines: Vec<String>,
    total_count: usize,
}

impl TruncatedLines {
    /// Counts a line, and calls `format_line` to store it unless the limit has been reached.
    fn add_line(&mut self, format_line: impl FnOnce() -> String) {
        self.total_count += 1;
        if self.total_count <= MAX_LINES_PER_KIND {
            self.lines.push(format_line());
        }
    }

    /// Returns the lines prefixed with `location`. If any were omitted, the last is "N more classes `predicate`".
    fn into_lines(mut self, location: &str, predicate: &str) -> impl Iterator<Item = String> {
        let omitted_count = self.total_count - self.lines.len();
        if omitted_count > 0 {
            self.lines.push(format!("{omitted_count} more classes {predicate}"));
        }
        self.lines
            .into_iter()
            .map(move |line| escape_control_chars(&format!("{location}: {line}")).into_owned())
    }
}

impl ConfigVersions<Table> {
    /// Converts each of `versions` to a TOML table.
    fn from_serializable<T: Serialize>(versions: ConfigVersions<T>) -> Self {
        let table = |value| Table::try_from(value).expect("every value of a configuration has a TOML form");
        ConfigVersions {
            stored: table(versions.stored),
            running: table(versions.running),
            new: table(versions.new),
        }
    }

    /// Lists the keys that differ between `running` and `new`, with both values. With `only_edits`, it lists only keys
    /// that were edited live.
    fn format_changed_keys(&self, only_edits: bool) -> String {
        let added = self.new.keys().filter(|key| !self.running.contains_key(*key));
        let differs = |table: &Table, key: &String| table.get(key) != self.running.get(key);
        let keys = self
            .running
            .keys()
            .chain(added)
            .filter(|key| differs(&self.new, key) && (!only_edits || differs(&self.stored, key)));
        let format_value = |table: &Table, key: &String| {
            table.get(key).map_or("its default".into(), |value| {
                value.as_str().map_or_else(|| value.to_string(), String::from)
            })
        };
        let change = |key| {
            format!(
                "`{key}` from {:.200} to {:.200}",
                format_value(&self.running, key),
                format_value(&self.new, key)
            )
        };
        keys.map(change).collect::<Vec<_>>().join(", ")
    }
}

/// Whether `a` and `b` have equal rules and keys. Names and provenance are ignored.
fn is_same_class(a: &ClassConfig, b: &ClassConfig) -> bool {
    a.rules == b.rules && (Arc::ptr_eq(&a.shared_keys, &b.shared_keys) || a.shared_keys == b.shared_keys)
}

fn index_classes_by_name(port: &PortConfig) -> HashMap<&str, &ClassConfig> {
    port.classes.iter().map(|class| (&*class.name, &**class)).collect()
}

impl ConfigDiff {
    /// Records the changed keys of the table `versions`, labelled with `location`.
    fn diff_keys<T: Serialize>(&mut self, location: &str, versions: ConfigVersions<T>) {
        let tables = ConfigVersions::from_serializable(versions);
        for (lines, only_edits) in [(&mut self.changes, false), (&mut self.reverted_edits, true)] {
            let keys = tables.format_changed_keys(only_edits);
            if !keys.is_empty() {
                lines.push(escape_control_chars(&format!("{location}: {keys}")).into());
            }
        }
    }

    /// Records the changed keys of `port`, and its added, changed, removed and reordered classes.
    fn diff_port(&mut self, port: ConfigVersions<&PortConfig>) {
        let location = format!("port {:?}", port.new.name);
        let without_classes = |port: &PortConfig| PortConfig { classes: Vec::new(), ..port.clone() };
        self.diff_keys(
            &location,
            ConfigVersions {
                stored: without_classes(port.stored),
                running: without_classes(port.running),
                new: without_classes(port.new),
            },
        );
        let stored = index_classes_by_name(port.stored);
        let running = index_classes_by_name(port.running);
        let new = index_classes_by_name(port.new);
        let mut added = TruncatedLines::default();
        let mut changed = TruncatedLines::default();
        let mut removed = TruncatedLines::default();
        let mut reverted = TruncatedLines::default();
        // Classes with rules are listed first, since a site usually changes only as a result of its subscribers.
        let iter_classes =
            |has_rules| port.new.classes.iter().filter(move |class| class.rules.is_empty() != has_rules);
        for class in iter_classes(true).chain(iter_classes(false)) {
            let name = &*class.name;
            let Some(&running) = running.get(name) else {
                added.add_line(|| format!("class {name:?} is added"));
                if stored.contains_key(name) {
                    reverted.add_line(|| format!("class {name:?} had been removed, and is back"));
                }
                continue;
            };
            if is_same_class(running, class) {
                continue;
            }
            let empty_class = ClassConfig::with_name(name);
            let stored = stored.get(name).copied().unwrap_or(&empty_class);
            let keys = |only_edits| {
                ConfigVersions::from_serializable(ConfigVersions { stored, running, new: &**class })
                    .format_changed_keys(only_edits)
            };
            changed.add_line(|| format!("class {name:?}: {}", keys(false)));
            if is_same_class(running, stored) {
                continue;
            }
            let edits = keys(true);
            if !edits.is_empty() {
                reverted.add_line(|| format!("class {name:?}: {edits}"));
            }
        }
        for name in
            port.running.classes.iter().map(|class| &*class.name).filter(|name| !new.contains_key(name))
        {
            removed.add_line(|| format!("class {name:?} is removed"));
            if !stored.contains_key(name) {
                reverted.add_line(|| format!("class {name:?} had been added, and is gone"));
            }
        }
        let retained_names =
            port.running.classes.iter().map(|class| &*class.name).filter(|name| new.contains_key(name));
        if !retained_names.eq(port
            .new
            .classes
            .iter()
            .map(|class| &*class.name)
            .filter(|name| running.contains_key(name)))
        {
            self.changes.push(format!("{location}: its classes are in another order"));
        }
        for (lines, predicate) in [(added, "are added"), (changed, "change"), (removed, "are removed")] {
            self.changes.extend(lines.into_lines(&location, predicate));
        }
        self.reverted_edits.extend(reverted.into_lines(&location, "lose live edits"));
    }

    /// Compares `new` with `running`, which is `stored` plus live edits. All three must have the same ports.
    pub fn from_configs(stored: &Config, running: &Config, new: &Config) -> ConfigDiff {
        let mut diff = ConfigDiff::default();
        diff.diff_keys(
            "[switch]",
            ConfigVersions { stored: &stored.switch, running: &running.switch, new: &new.switch },
        );
        for ((stored, running), new) in stored.ports.iter().zip(&running.ports).zip(&new.ports) {
            diff.diff_port(ConfigVersions { stored, running, new });
        }
        diff
    }
}
