//! Comparing the names and types of the fields of two JSON values.

use std::collections::BTreeSet;

use serde_json::{Value, json};

/// Returns the path of each field in `value`, both alone and followed by its type. `path` is the path of
/// `value`. A null has no type, and all entries of a list share one path.
fn collect_fields(value: &Value, path: &str) -> BTreeSet<String> {
    let mut fields = BTreeSet::from([path.to_owned()]);
    let type_name = match value {
        Value::Null => return fields,
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_f64() => "float",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
        Value::Array(entries) => {
            fields.extend(entries.iter().flat_map(|entry| collect_fields(entry, &format!("{path}[]"))));
            "list"
        }
        Value::Object(object) => {
            fields.extend(
                object.iter().flat_map(|(key, value)| collect_fields(value, &format!("{path}.{key}"))),
            );
            "object"
        }
    };
    fields.insert(format!("{path}: {type_name}"));
    fields
}

/// Returns the field paths and types that `released` has and `current` lacks.
fn find_missing_fields(released: &Value, current: &Value) -> Vec<String> {
    collect_fields(released, "").difference(&collect_fields(current, "")).cloned().collect()
}

/// Checks that `current` has every field of `released`, with the same type.
#[track_caller]
pub(super) fn assert_fields_preserved(released: &Value, current: &Value) {
    let missing = find_missing_fields(released, current);
    assert!(missing.is_empty(), "{missing:#?} are missing from {current}");
}

/// Asserts that `current`, the output of a running switch, has every field of `released` with an equal type.
/// Exempts the two class fields that appear only after an lcore stall.
#[track_caller]
pub(super) fn assert_live_fields_preserved(released: &Value, current: &Value) {
    let mut missing = find_missing_fields(released, current);
    missing.retain(|path| {
        !path.contains(".classes[].broken_promises") && !path.contains(".classes[].last_broken_s")
    });
    assert!(missing.is_empty(), "{missing:#?} are missing from {current}");
}

#[test]
fn field_check_allows_additions_and_detects_removals_and_type_changes() {
    let released = json!({ "ports": [{ "sent": 1, "speed": null }] });
    let find_missing = |port| find_missing_fields(&released, &json!({ "ports": [port] }));
    assert!(find_missing(json!({ "sent": 2, "speed": 3, "more": 4 })).is_empty());
    assert_eq!(find_missing(json!({ "sent": 2 })), [".ports[].speed"]);
    assert_eq!(find_missing(json!({ "sent": 2.5, "speed": null })), [".ports[].sent: integer"]);
}
