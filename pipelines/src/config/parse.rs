//! Deserializes a TOML file that contains `[[port]]` tables, and reports the errors of all its tables.

use serde::de::DeserializeOwned;
use toml::{
    Spanned,
    de::{DeTable, DeValue, Deserializer},
};

use super::{
    ClassConfig, ConfigError, PortConfig,
    error_list::ErrorList,
    limits::{check_template_size, check_toml_size},
};

/// Deserializes the TOML `text`, which may contain `[[port]]` tables at any depth, after checking its size limits.
pub fn parse_with_ports<T: DeserializeOwned>(text: &str) -> Result<T, ConfigError> {
    check_toml_size(text)?;
    let mut root = DeTable::parse(text)?;
    check_template_size(root.get_ref())?;
    wrap_templates(root.get_mut(), false);
    T::deserialize(Deserializer::from(root))
        .map_err(|first_error| collect_table_errors(text, first_error.into()))
}

/// Moves the keys of each class template under `table` into its `each` value, so that `{...}` placeholders are not
/// parsed as values. `is_class` says whether `table` itself is a class.
fn wrap_templates(table: &mut DeTable, is_class: bool) {
    if is_class && let Some((key, each)) = table.remove_entry("each") {
        let span = each.span();
        let keys = std::mem::take(table);
        table.extend(keys.get_key_value("name").map(|(key, name)| (key.clone(), name.clone())));
        let keys =
            (Spanned::new(span.clone(), "keys".into()), Spanned::new(span.clone(), DeValue::Table(keys)));
        let template = DeValue::Table([(key.clone(), each), keys].into_iter().collect());
        table.insert(key, Spanned::new(span, template));
        return;
    }
    for (key, value) in table.iter_mut() {
        if let DeValue::Array(list) = value.get_mut() {
            for item in list.iter_mut() {
                if let DeValue::Table(inner) = item.get_mut() {
                    wrap_templates(inner, key.get_ref() == "class");
                }
            }
        }
    }
}

/// Returns `first_error`, at which serde stopped, merged with the errors from deserializing each port and class in
/// `text` separately.
fn collect_table_errors(text: &str, first_error: ConfigError) -> ConfigError {
    let mut errors = vec![first_error.clone()];
    if let Ok(root) = DeTable::parse(text) {
        collect_port_errors(root.into_inner(), &mut errors);
    }
    errors.sort_by_key(ConfigError::offset);
    errors.dedup_by_key(|error| error.offset());
    let mut error_list = ErrorList::default();
    for error in errors {
        error_list.add_result(Err(error));
    }
    error_list.into_result().err().unwrap_or(first_error)
}

/// Adds to `errors` the deserialization errors of the ports and classes in `parent` and in its `node` tables.
fn collect_port_errors(mut parent: DeTable, errors: &mut Vec<ConfigError>) {
    for node in take_table_list(&mut parent, "node") {
        collect_port_errors(node.into_inner(), errors);
    }
    for mut port in take_table_list(&mut parent, "port") {
        // A template's values are deserialized after substitution.
        let classes =
            take_table_list(port.get_mut(), "class").filter(|class| !class.get_ref().contains_key("each"));
        errors.extend(classes.filter_map(find_deserialize_error::<ClassConfig>));
        errors.extend(find_deserialize_error::<PortConfig>(port));
    }
}

/// Removes the array `key` from `parent`, and returns its tables.
fn take_table_list<'a>(
    parent: &mut DeTable<'a>,
    key: &str,
) -> impl Iterator<Item = Spanned<DeTable<'a>>> + use<'a> {
    let list = match parent.remove(key).map(Spanned::into_inner) {
        Some(DeValue::Array(list)) => Some(list),
        _ => None,
    };
    list.into_iter().flatten().filter_map(|item| match (item.span(), item.into_inner()) {
        (span, DeValue::Table(table)) => Some(Spanned::new(span, table)),
        _ => None,
    })
}

/// Returns the error from deserializing `table` as a `T`, if any.
fn find_deserialize_error<T: DeserializeOwned>(table: Spanned<DeTable>) -> Option<ConfigError> {
    T::deserialize(Deserializer::from(table)).err().map(ConfigError::from)
}
