//! Live updates to the keys of a port or class.

use serde::{Serialize, de::DeserializeOwned};

use super::{ConfigError, ensure_valid};

/// The maximum number of components in a dotted key, as in `police.exceed.dscp`.
const MAX_KEY_DEPTH: usize = 3;

/// Keys and their new values. A key may be dotted, as in `match.dscp`; `None` restores its default.
#[derive(Clone, Debug, Default)]
pub struct KeyUpdates(pub Vec<(String, Option<toml::Value>)>);

impl KeyUpdates {
    /// Returns a copy of `table` with the updates applied. The values are deserialized like those in a file. Fails for
    /// an unknown key or an invalid value, and for `name`, `class` and `each`, which cannot be set.
    pub(crate) fn apply_to<T: Serialize + DeserializeOwned>(&self, table: &T) -> Result<T, ConfigError> {
        let mut root = toml::Table::try_from(table).map_err(|error| ConfigError::new(error.to_string()))?;
        for (key, value) in &self.0 {
            let outermost = key.split('.').next().unwrap_or(key);
            ensure_valid(outermost != "name" && outermost != "class", "", || {
                format!("`{outermost}` cannot be set: add and remove classes instead")
            })?;
            ensure_valid(outermost != "each", "", || {
                "a template belongs in the file: edit it and reload".into()
            })?;
            if !set_dotted_key(&mut root, key, value.as_ref())? {
                // The key to remove is absent, and may be misspelt. Setting it to an empty array distinguishes the
                // cases: a valid key gives a type error, and a misspelt one an unknown-name error.
                let probe = KeyUpdates(vec![(key.clone(), Some(toml::Value::Array(Vec::new())))]);
                if let Err(error) = probe.apply_to(table)
                    && error.is_unknown_name()
                {
                    return Err(error);
                }
            }
        }
        root.try_into().map_err(|error: toml::de::Error| {
            let keys: Vec<&str> = self.0.iter().map(|(key, _)| key.as_str()).collect();
            ConfigError::from(error).with_suffix(&format!(" (setting {:?})", keys.join(", ")))
        })
    }
}

/// Sets the dotted `key` in `table` to `value`, or removes it if `value` is `None`. Returns false if the key to remove
/// is absent. Setting a key creates its outer tables, and replaces an outer string value with a table.
fn set_dotted_key(
    mut table: &mut toml::Table,
    key: &str,
    value: Option<&toml::Value>,
) -> Result<bool, ConfigError> {
    let mut path: Vec<&str> = key.splitn(MAX_KEY_DEPTH, '.').collect();
    let name = path.pop().unwrap_or(key);
    for outer in path {
        // A string value such as "drop" is replaced by a table.
        if table.get(outer).is_none_or(toml::Value::is_str) {
            if value.is_none() {
                return Ok(false);
            }
            table.insert(outer.into(), toml::Table::new().into());
        }
        table = get_single_table(&mut table[outer], outer)?;
    }
    Ok(match value {
        Some(value) => {
            table.insert(name.into(), value.clone());
            true
        }
        None => table.remove(name).is_some(),
    })
}

/// Returns `value` as a table, unwrapping an array of one table. `key` names the value in the error.
fn get_single_table<'a>(value: &'a mut toml::Value, key: &str) -> Result<&'a mut toml::Table, ConfigError> {
    let single = if value.as_array().is_some_and(|list| list.len() == 1) { &mut value[0] } else { value };
    single
        .as_table_mut()
        .ok_or_else(|| ConfigError::new(format!("{key:?} is not a single table: set all of it at once")))
}
