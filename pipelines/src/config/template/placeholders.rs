//! Substitutes values for the `{...}` placeholders in a template's strings.

use toml::{Table, Value};

use crate::config::{
    ClassConfig, ConfigError,
    csv::split_values,
    numbers::{UNLIMITED, normalize_number},
};

/// The keys of `police` and `channel` that have defaults.
const OPTIONAL_NESTED_KEYS: [&str; 3] = ["burst", "exceed", "seed"];

/// Splits `text` at braces. Returns each piece with a flag that is true for a placeholder name and false for literal
/// text.
fn split_placeholders(text: &str) -> impl Iterator<Item = (bool, &str)> {
    text.split(['{', '}']).enumerate().map(|(index, piece)| (index % 2 == 1, piece))
}

/// Appends to `names` the placeholders in `value`, at any depth, that it does not yet contain.
pub(super) fn collect_placeholders(value: &Value, names: &mut Vec<String>) {
    match value {
        Value::String(text) => {
            for (_, name) in split_placeholders(text).filter(|&(is_name, _)| is_name) {
                if !names.iter().any(|known| known == name) {
                    names.push(name.into());
                }
            }
        }
        Value::Array(list) => list.iter().for_each(|value| collect_placeholders(value, names)),
        Value::Table(table) => table.values().for_each(|value| collect_placeholders(value, names)),
        _ => {}
    }
}

/// The values of one instance's placeholders.
pub(super) struct PlaceholderValues<'a> {
    names: &'a [String],
    cells: &'a [&'a str],
}

impl<'a> PlaceholderValues<'a> {
    /// Assigns each of `cells` to the placeholder at the same index of `names`.
    pub(super) fn new(names: &'a [String], cells: &'a [&'a str]) -> Self {
        Self { names, cells }
    }

    /// Substitutes the placeholders in `text`, normalizing numbers if `is_number`. Returns `None` if a cell is empty,
    /// or is `unlimited` where a number is expected.
    fn substitute_text(&self, text: &str, is_number: bool) -> Option<String> {
        split_placeholders(text).try_fold(String::new(), |substituted, (is_name, piece)| {
            if !is_name {
                return Some(substituted + piece);
            }
            let cell = self.cells[self.names.iter().position(|name| name == piece)?];
            let is_unset = cell.is_empty() || is_number && cell.eq_ignore_ascii_case(UNLIMITED);
            (!is_unset).then(|| substituted + &if is_number { normalize_number(cell) } else { cell.into() })
        })
    }

    /// Substitutes the placeholders in the `value` of `key`. Returns `None` if its cell is empty, or if it is a table
    /// with a required key whose cell is empty.
    fn substitute_value(&self, key: &str, value: &Value) -> Option<Value> {
        match value {
            Value::String(text) => {
                let text = self.substitute_text(text, key != "name" && key != "parent")?;
                if matches!(key, "priority" | "seed")
                    && let Ok(integer) = text.parse()
                {
                    return Some(Value::Integer(integer));
                }
                Some(Value::String(text))
            }
            Value::Table(table) => {
                let entries = table.iter().map(|(key, value)| (key, self.substitute_value(key, value)));
                entries
                    .filter(|(key, value)| value.is_some() || !OPTIONAL_NESTED_KEYS.contains(&key.as_str()))
                    .map(|(key, value)| Some((key.clone(), value?)))
                    .collect::<Option<Table>>()
                    .map(Value::Table)
            }
            Value::Array(list) => list
                .iter()
                .map(|item| self.substitute_value(key, item))
                .collect::<Option<_>>()
                .map(Value::Array),
            _ => Some(value.clone()),
        }
    }

    /// Substitutes the placeholders in the match `rule`; a cell may list several values. Returns `None` if a field gets
    /// no value.
    fn substitute_rule(&self, rule: &Value) -> Option<Value> {
        let Value::Table(rule) = rule else { return Some(rule.clone()) };
        let values = |value: &Value| match value {
            Value::String(text) if text.contains('{') => {
                let text = self.substitute_text(text, false).unwrap_or_default();
                split_values(&text).map(Value::from).collect()
            }
            _ => vec![value.clone()],
        };
        let field = |(field, value): (&String, &Value)| {
            let values: Vec<Value> = as_list(value).iter().flat_map(values).collect();
            (!values.is_empty()).then(|| (field.clone(), Value::Array(values)))
        };
        rule.iter().map(field).collect::<Option<Table>>().map(Value::Table)
    }

    /// Substitutes the placeholders in a template's `keys`, and deserializes the result as a class.
    pub(super) fn build_class(&self, keys: &Table) -> Result<ClassConfig, String> {
        let mut class = Table::new();
        for (key, value) in keys {
            let substituted = if key == "match" {
                let rules: Vec<Value> =
                    as_list(value).iter().filter_map(|rule| self.substitute_rule(rule)).collect();
                (!rules.is_empty()).then_some(Value::Array(rules))
            } else {
                self.substitute_value(key, value)
            };
            match substituted {
                Some(substituted) => drop(class.insert(key.clone(), substituted)),
                None if key == "match" || key == "name" => {
                    return Err(format!("the cell for `{key}` is empty"));
                }
                None => {}
            }
        }
        class.try_into().map_err(|error: toml::de::Error| ConfigError::from(error).to_string())
    }
}

/// Returns the elements of `value` if it is an array, and otherwise `value` as the only element.
fn as_list(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}
