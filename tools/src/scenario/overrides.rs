//! `--set` and `--sweep`: overrides of a scenario's keys, applied to its TOML tables. docs/sweeps.md describes the
//! key syntax.

use std::{fmt, str::FromStr};

use fairswitch_cli::scenario::{ScenarioConfig, SourceConfig, SourceKind};
use fairswitch_pipelines::text::{escape_control_chars, format_suggestion};
use fairswitch_units::{Nanos, Rate};
use toml::{Table, Value};

/// The pseudo-key that scales the load of every source. It is not a key of the file.
const LOAD_KEY: &str = "load";
/// The keys of `[scenario]`, which may be given without the `scenario.` prefix.
const SETTINGS_KEYS: [&str; 5] = ["title", "duration", "seed", "phases", "settle"];
/// The arrays of tables whose entries a key selects by name.
const TABLE_ARRAY_KEYS: [&str; 4] = ["port", "class", "source", "link"];

/// A `--set KEY=VALUE` argument. An empty `value` removes the key.
#[derive(Clone, Debug)]
pub(crate) struct KeyOverride {
    pub(crate) key: String,
    pub(crate) value: String,
}

/// A `--sweep KEY=A,B,C` argument: a key and the value for each run.
#[derive(Clone, Debug)]
pub(crate) struct KeySweep {
    pub(crate) key: String,
    pub(crate) values: Vec<String>,
}

impl FromStr for KeyOverride {
    type Err = String;

    fn from_str(text: &str) -> Result<KeyOverride, String> {
        let (key, value) = text
            .split_once('=')
            .filter(|(key, _)| !key.trim().is_empty())
            .ok_or("write KEY=VALUE, such as load=1.2 or class.voice.weight=3")?;
        Ok(KeyOverride { key: key.trim().into(), value: value.trim().into() })
    }
}

impl fmt::Display for KeyOverride {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}={}", escape_control_chars(&self.key), escape_control_chars(&self.value))
    }
}

impl FromStr for KeySweep {
    type Err = String;

    /// Commas within brackets, braces or quotes belong to a value.
    fn from_str(text: &str) -> Result<KeySweep, String> {
        let usage = "write KEY=A,B,C, such as load=0.8,1,1.2";
        let KeyOverride { key, value } = text
            .parse::<KeyOverride>()
            .ok()
            .filter(|key_override| !key_override.value.is_empty())
            .ok_or(usage)?;
        let mut depth = 0;
        let mut quote = None;
        let is_separator = |character: char| {
            match (quote, character) {
                (Some(open), _) if open == character => quote = None,
                (None, '"' | '\'') => quote = Some(character),
                (None, '[' | '{') => depth += 1,
                (None, ']' | '}') => depth -= 1,
                _ => {}
            }
            character == ',' && depth == 0 && quote.is_none()
        };
        let values: Vec<String> = value.split(is_separator).map(|value| value.trim().into()).collect();
        match (1..values.len()).find(|&index| values[..index].contains(&values[index])) {
            Some(index) => Err(format!("the value {:?} is listed twice", values[index])),
            None => Ok(KeySweep { key, values }),
        }
    }
}

/// Returns every entry of the arrays named `list` in `parent`, including those nested in nodes and ports.
fn collect_tables<'a>(parent: &'a mut Table, list: &str) -> Vec<&'a mut Table> {
    let mut found = Vec::new();
    for (key, value) in parent.iter_mut() {
        let items = value.as_array_mut().into_iter().flatten().filter_map(Value::as_table_mut);
        if key == list {
            found.extend(items);
        } else if key == "node" || key == "port" {
            found.extend(items.flat_map(|item| collect_tables(item, list)));
        }
    }
    found
}

/// Returns the `name` of `table` or, for a link, its `from` port.
fn get_table_name(table: &Table) -> &str {
    table.get("name").or(table.get("from")).and_then(Value::as_str).unwrap_or_default()
}

/// Returns `KEY` if `path` is `NAME.KEY` and `NAME` is either `name` or a prefix of `name` followed by `*`. Names may
/// contain dots.
fn strip_name_prefix<'a>(path: &'a str, name: &str) -> Option<&'a str> {
    let by_pattern =
        || path.split_once("*.").filter(|(start, _)| name.starts_with(start)).map(|(_, key)| key);
    path.strip_prefix(name).and_then(|suffix| suffix.strip_prefix('.')).or_else(by_pattern)
}

impl KeyOverride {
    /// Formats `overrides` as a comma-separated list for an error message.
    pub(crate) fn format_list<'a>(overrides: impl IntoIterator<Item = &'a KeyOverride>) -> String {
        overrides.into_iter().map(KeyOverride::to_string).collect::<Vec<_>>().join(", ")
    }

    /// Applies the override to `root`, the root table of a scenario file.
    fn apply(&self, root: &mut Table) -> Result<(), String> {
        match self.key.split_once('.') {
            Some(("scenario" | "subscribers", _)) => self.set_value(root, &self.key),
            Some((list, path)) if TABLE_ARRAY_KEYS.contains(&list) => {
                self.apply_by_name(collect_tables(root, list), list, path)
            }
            None if SETTINGS_KEYS.contains(&self.key.as_str()) => {
                self.set_value(root, &format!("scenario.{}", self.key))
            }
            _ => self.apply_to_existing_keys(root),
        }
    }

    /// Applies the override to those of `tables` that `path`, of the form `NAME.KEY`, selects. `list` is the name of
    /// their array, for error messages.
    fn apply_by_name(&self, tables: Vec<&mut Table>, list: &str, path: &str) -> Result<(), String> {
        let Some((requested_name, _)) = path.split_once('.') else {
            return Err(format!(
                "write {list}.NAME.{0}, or {list}.*.{0} for all",
                escape_control_chars(path)
            ));
        };
        let keys: Vec<_> =
            tables.iter().map(|table| strip_name_prefix(path, get_table_name(table))).collect();
        if keys.iter().all(Option::is_none) {
            let names = tables.iter().map(|table| get_table_name(table));
            return Err(format!(
                "unknown {list} {requested_name:?}: {}",
                format_suggestion(requested_name, names)
            ));
        }
        // If several names match, such as `eth0` and `eth0.100`, the longest is selected.
        let shortest = keys.iter().flatten().map(|key| key.len()).min();
        tables
            .into_iter()
            .zip(keys.into_iter().map(|key| key.filter(|key| Some(key.len()) == shortest)))
            .try_for_each(|(table, key)| key.map_or(Ok(()), |key| self.set_value(table, key)))
    }

    /// Applies an unqualified key to every table of `root` that already has it. Fails unless exactly one kind of
    /// table does.
    fn apply_to_existing_keys(&self, root: &mut Table) -> Result<(), String> {
        let key = self.key.split('.').next().unwrap_or_default();
        let mut existing_keys: Vec<(&str, String)> = Vec::new();
        for list in TABLE_ARRAY_KEYS {
            existing_keys.extend(
                collect_tables(root, list)
                    .iter()
                    .flat_map(|table| table.keys())
                    .map(|key| (list, key.clone())),
            );
        }
        let lists: Vec<&str> = TABLE_ARRAY_KEYS
            .into_iter()
            .filter(|list| existing_keys.contains(&(list, key.to_owned())))
            .collect();
        let full_key = escape_control_chars(&self.key);
        match lists[..] {
            [list] => (collect_tables(root, list).into_iter())
                .filter(|table| table.contains_key(key))
                .try_for_each(|table| self.set_value(table, &self.key)),
            [] => {
                let mut known: Vec<&str> =
                    existing_keys.iter().map(|(_, key)| key.as_str()).chain(SETTINGS_KEYS).collect();
                known.push(LOAD_KEY);
                known.sort_unstable();
                known.dedup();
                Err(format!(
                    "the file has no such key. To add it, name its table, as in port.NAME.{full_key}, \
                     class.NAME.{full_key} or source.NAME.{full_key}; otherwise, {}",
                    format_suggestion(key, known)
                ))
            }
            _ => {
                let forms: Vec<String> = lists.iter().map(|list| format!("{list}.NAME.{full_key}")).collect();
                Err(format!("several kinds of table have this key: write {}", forms.join(" or ")))
            }
        }
    }

    /// Sets or removes the dotted key `path` in `table`. A value that is not valid TOML is stored as a string, so
    /// `10Mbit` needs no quotes.
    fn set_value(&self, table: &mut Table, path: &str) -> Result<(), String> {
        if let Some((outer, inner)) = path.split_once('.') {
            let outer_table = table.entry(outer).or_insert_with(|| Table::new().into()).as_table_mut();
            return self.set_value(
                outer_table.ok_or(format!("`{}` is not a table", escape_control_chars(outer)))?,
                inner,
            );
        }
        if self.value.is_empty() {
            let missing_key_error = || format!("there is no `{}` to remove", escape_control_chars(path));
            return table.remove(path).map(drop).ok_or_else(missing_key_error);
        }
        table.insert(path.into(), self.value.parse().unwrap_or_else(|_| Value::from(self.value.as_str())));
        Ok(())
    }
}

/// Multiplies the offered load of `source` by `load`. Scales `rate`, `bucket` and `every` or, without `rate` and
/// `every`, `count`. Fails for a capture source.
fn scale_source_load(source: &mut SourceConfig, load: f64) -> Result<(), String> {
    let scale = |value: u64, factor: f64| ((value as f64 * factor).round() as u64).max(1);
    // Parsing the scaled rate enforces the same maximum as for a rate in a file.
    let scale_rate = |rate: &mut Rate| format!("{}bit", scale(rate.0, load)).parse().map(|new| *rate = new);
    if let Some(bucket) = &mut source.bucket {
        scale_rate(&mut bucket.rate)?;
    }
    if source.kind == SourceKind::Capture {
        return Err("a capture keeps its recorded times".into());
    }
    if source.rate.is_none() && source.every.is_none() {
        // A source with neither `rate` nor `every` is scaled by its number of copies.
        let copies = scale(source.copy_count().into(), load)
            .try_into()
            .map_err(|_| "the scaled `count` exceeds 65535")?;
        source.count = Some(copies);
    }
    if let Some(every) = &mut source.every {
        *every = format!("{}ns", scale(every.0, load.recip())).parse::<Nanos>()?;
    }
    // A video frame must still fit in its period. For other sources `peak` is the access link rate, which is not
    // scaled.
    let peak = if source.kind == SourceKind::Video { source.peak.as_mut() } else { None };
    for rate in [source.rate.as_mut(), peak].into_iter().flatten() {
        scale_rate(rate)?;
    }
    Ok(())
}

/// Parses the TOML `text` with `overrides` applied in order. The last `load` override is applied after all the
/// others.
pub(super) fn parse_with_overrides(text: &str, overrides: &[KeyOverride]) -> Result<ScenarioConfig, String> {
    let mut root: Table = text.parse().map_err(|error: toml::de::Error| error.to_string())?;
    let (loads, overrides): (Vec<&KeyOverride>, Vec<&KeyOverride>) =
        overrides.iter().partition(|key_override| key_override.key == LOAD_KEY);
    for key_override in &overrides {
        key_override.apply(&mut root).map_err(|cause| format!("{key_override}: {cause}"))?;
    }
    let edited: String = root.iter().map(|(key, value)| format!("{key} = {value}\n")).collect();
    let mut scenario = ScenarioConfig::parse(&edited)
        .map_err(|error| format!("{}: {error}", KeyOverride::format_list(overrides)))?;
    if let Some(key_override) = loads.last() {
        let load = (key_override.value.parse().ok())
            .filter(|load| (1e-3..=1e3).contains(load))
            .ok_or(format!("{key_override}: `load` is a factor from 0.001 to 1000"))?;
        for source in &mut scenario.sources {
            scale_source_load(source, load)
                .map_err(|cause| format!("{key_override}: source {:?}: {cause}", source.name))?;
        }
    }
    Ok(scenario)
}
