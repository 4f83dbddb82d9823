//! Checks that apply to several keys.

use std::collections::HashSet;

use fairswitch_units::Rate;

use crate::config::{ConfigError, check_name, ensure_valid};

pub(super) type ValidationResult = Result<(), ConfigError>;

/// Rejects a `value` of `key` outside `min..=max`. An unset value is valid.
pub(super) fn check_range<T: PartialOrd + std::fmt::Display>(
    key: &'static str,
    value: Option<T>,
    min: T,
    max: T,
) -> ValidationResult {
    let Some(value) = value else { return Ok(()) };
    ensure_valid(min <= value && value <= max, key, || {
        format!("`{key}` is {value}, but goes from {min} to {max}")
    })
}

/// Rejects a `rate` of 0 for `key`.
pub(super) fn check_positive_rate(key: &'static str, rate: Option<Rate>) -> ValidationResult {
    ensure_valid(rate != Some(Rate(0)), key, || {
        format!("`{key}` must be above 0: remove the key to have none")
    })
}

/// Rejects a `name` that is invalid or already in `seen`, and adds it to `seen`.
pub(super) fn check_unique_name<'a>(seen: &mut HashSet<&'a str>, name: &'a str) -> ValidationResult {
    check_name(name).map_err(|message| ConfigError::for_key("name", message))?;
    ensure_valid(seen.insert(name), "name", || "this name is already taken".into())
}
