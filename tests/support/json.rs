//! Typed accessors for JSON reports. Each panics on a value of another type.

use serde_json::Value;

pub(crate) fn expect_u64(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value} is not a count"))
}

pub(crate) fn expect_f64(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is not a number"))
}

pub(crate) fn expect_array(value: &Value) -> &[Value] {
    value.as_array().unwrap_or_else(|| panic!("{value} is not a list"))
}

/// Sums the `drops` of `owner`, a port or class report, over all drop reasons.
pub(crate) fn sum_drops(owner: &Value) -> u64 {
    owner["drops"].as_object().unwrap().values().map(expect_u64).sum()
}

pub(crate) fn parse_json(text: String) -> Value {
    serde_json::from_str(&text).unwrap()
}
