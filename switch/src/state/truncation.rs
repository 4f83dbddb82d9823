//! Detects a truncated export, by comparing a list with its last accepted version.
//!
//! A list is a CSV or JSON file of subscribers or classes that the configuration names.

use std::{cmp::Reverse, collections::HashSet};

use anyhow::Result;
use fairswitch_cli::{ListContents, make_input_error};
use serde_json::Value;

/// Removing up to this number of rows is accepted, unless that is more than half of the list.
const ALWAYS_ALLOWED_LOSS_ROWS: usize = 5;
/// A larger loss is accepted up to this percentage of the list, and up to `MAX_LOSS_ROWS`.
const MAX_LOSS_PERCENT: usize = 5;
const MAX_LOSS_ROWS: usize = 500;
/// The number of leading columns that are candidates for the key column.
const MAX_KEY_COLUMNS: usize = 16;

/// Rejects the first of `new_lists` that is truncated compared with the list of the same name in `accepted_lists`.
pub(crate) fn reject_truncated_lists(accepted_lists: &ListContents, new_lists: &ListContents) -> Result<()> {
    for (name, new_text) in new_lists {
        if let Some(accepted_text) = accepted_lists.get(name)
            && let Some(cause) = find_truncation(accepted_text, new_text)
        {
            return Err(make_input_error(format!(
                "{}: {cause}: export it again, or accept it as it is with `ctl reload --force`",
                name.display()
            )));
        }
    }
    Ok(())
}

/// Returns the evidence that `new_text` is truncated, if `accepted_text` provides any.
fn find_truncation(accepted_text: &str, new_text: &str) -> Option<String> {
    if accepted_text == new_text {
        return None;
    }
    // Truncated JSON does not parse, so only its number of nodes matters.
    if let Ok(accepted_tree) = serde_json::from_str(accepted_text)
        && let Ok(new_tree) = serde_json::from_str(new_text)
    {
        return describe_loss(count_nodes(&accepted_tree), count_nodes(&new_tree), "nodes");
    }
    // The column names are not a row.
    let accepted_count = iterate_rows(accepted_text).count().saturating_sub(1);
    let new_count = iterate_rows(new_text).count().saturating_sub(1);
    describe_loss(accepted_count, new_count, "rows")
        .or_else(|| describe_truncated_end(accepted_text, new_text, new_count < accepted_count))
}

/// The lines of `text` that are neither comments nor empty rows.
fn iterate_rows(text: &str) -> impl DoubleEndedIterator<Item = &str> {
    text.lines().map(str::trim).filter(|line| !line.starts_with('#') && line.contains(char::is_alphanumeric))
}

/// The number of nodes in `tree`, which maps names to nodes as network.json does.
fn count_nodes(tree: &Value) -> usize {
    let Some(nodes) = tree.as_object() else { return 0 };
    nodes.values().map(|node| 1 + count_nodes(&node["children"])).sum()
}

/// Describes the decrease from `accepted_count` to `new_count` if it exceeds the limits. `unit` is the plural noun for
/// the entries.
fn describe_loss(accepted_count: usize, new_count: usize, unit: &str) -> Option<String> {
    let lost_count = accepted_count.saturating_sub(new_count);
    let loss_limit = (accepted_count * MAX_LOSS_PERCENT / 100).clamp(ALWAYS_ALLOWED_LOSS_ROWS, MAX_LOSS_ROWS);
    (lost_count > loss_limit || lost_count > new_count)
        .then(|| format!("it has {new_count} {unit}, and the last accepted version had {accepted_count}"))
}

/// Describes how `new_text` ends earlier than `accepted_text`, if it does. `has_fewer_rows` compares their row counts.
fn describe_truncated_end(accepted_text: &str, new_text: &str, has_fewer_rows: bool) -> Option<String> {
    let accepted_lines: HashSet<&str> = accepted_text.lines().map(str::trim).collect();
    let new_lines: HashSet<&str> = new_text.lines().map(str::trim).collect();
    let is_missing = |line: &str| !new_lines.contains(line);

    let unterminated_line = new_text.rsplit('\n').next()?.trim();
    if !unterminated_line.is_empty() && !accepted_lines.contains(unterminated_line) {
        let is_prefix =
            accepted_lines.iter().any(|line| line.starts_with(unterminated_line) && is_missing(line));
        if is_prefix || accepted_text.ends_with('\n') {
            return Some(format!(
                "it ends in the middle of line {}, with no newline (if that line is complete, end the file with a newline)",
                new_text.lines().count()
            ));
        }
    }

    // An unchanged row near the end makes the comparison of keys unnecessary.
    if !has_fewer_rows
        || !iterate_rows(accepted_text).rev().take(ALWAYS_ALLOWED_LOSS_ROWS + 1).all(is_missing)
    {
        return None;
    }
    let missing_count = count_missing_trailing_keys(accepted_text, new_text);
    (missing_count > ALWAYS_ALLOWED_LOSS_ROWS)
        .then(|| format!("it lacks the last {missing_count} rows of the last accepted version"))
}

/// Counts the consecutive rows at the end of `accepted_text` whose keys are absent from `new_text`. The key column is
/// the one in which the two share the most distinct values, so it is neither a rate nor a counter that changes.
fn count_missing_trailing_keys(accepted_text: &str, new_text: &str) -> usize {
    let compare_column = |column_index| {
        let accepted_keys: Vec<&str> = iterate_cells(accepted_text, column_index).collect();
        let mut new_keys: HashSet<&str> = iterate_cells(new_text, column_index).collect();
        let missing_count = accepted_keys.iter().rev().take_while(|&key| !new_keys.contains(key)).count();
        let shared_count = accepted_keys.iter().filter(|&key| new_keys.remove(key)).count();
        (Reverse(shared_count), missing_count)
    };
    (0..MAX_KEY_COLUMNS).map(compare_column).min().map_or(0, |(_, missing_count)| missing_count)
}

/// The cells of `text` at `column_index`, without the column's name.
fn iterate_cells(text: &str, column_index: usize) -> impl Iterator<Item = &str> {
    iterate_rows(text).skip(1).filter_map(move |row| row.split([',', ';', '\t']).nth(column_index))
}

#[cfg(test)]
mod tests {
    use super::find_truncation;

    fn build_list(indexes: impl Iterator<Item = usize>) -> String {
        let rows = indexes.map(|index| format!("s{index},10.0.{}.{},500,100\n", index / 256, index % 256));
        format!("Name,IPv4,Download,Upload\n{}", rows.collect::<String>())
    }

    #[test]
    fn truncation_is_detected_except_at_last_row_boundaries() {
        let accepted = build_list(0..200);
        let first_ordinary_length = build_list(0..195).len() - 1;
        for length in 0..accepted.len() {
            let is_at_row_end = accepted[..length].ends_with('\n') || accepted[length..].starts_with('\n');
            let is_ordinary = is_at_row_end && length >= first_ordinary_length;
            assert_eq!(find_truncation(&accepted, &accepted[..length]).is_none(), is_ordinary, "{length}");
        }
    }

    #[test]
    fn truncation_is_detected_when_rows_have_changed() {
        let changed = build_list(0..999).replace(",500,", ",600,");
        assert_eq!(
            find_truncation(&build_list(0..1000), &changed[..changed.len() - 2]).unwrap(),
            "it ends in the middle of line 1000, with no newline (if that line is complete, end the file with a newline)"
        );
    }

    #[test]
    fn truncation_inside_appended_or_changed_last_row_is_detected() {
        for edited in
            [build_list(0..100) + "s100,10.0.0.100,500,1", build_list(0..99) + "s99,10.0.0.99,600,1"]
        {
            let cause = find_truncation(&build_list(0..100), &edited).unwrap();
            assert!(cause.contains("end the file with a newline"), "{cause}");
        }
    }

    #[test]
    fn rows_are_compared_by_key_when_a_column_changes() {
        let build_export = |indexes: std::ops::Range<usize>, usage: usize| {
            let rows = indexes.map(|index| format!("{},500,s{index}\n", usage + index));
            format!("Usage,Download,Name\n{}", rows.collect::<String>())
        };
        let accepted = build_export(0..10_000, 0);
        assert_eq!(
            find_truncation(&accepted, &build_export(0..9500, 20_000)).unwrap(),
            "it lacks the last 500 rows of the last accepted version"
        );
        assert_eq!(find_truncation(&accepted, &build_export(500..10_000, 20_000)), None);
        assert_eq!(find_truncation(&accepted, &build_export(0..9995, 20_000)), None);
    }

    #[test]
    fn loss_limit_scales_with_row_count() {
        for (row_count, loss_limit) in [(1, 0), (2, 1), (6, 3), (20, 5), (1000, 50), (20_000, 500)] {
            let accepted = build_list(0..row_count);
            assert_eq!(find_truncation(&accepted, &build_list(loss_limit..row_count)), None);
            assert!(
                find_truncation(&accepted, &build_list(loss_limit + 1..row_count)).is_some(),
                "{row_count}"
            );
        }
    }

    #[test]
    fn ordinary_edits_are_accepted() {
        let accepted = build_list(0..100);
        for edited in [
            build_list((0..100).rev()),
            build_list(3..100).trim_end().into(),
            build_list(3..101),
            build_list(0..99) + "s99,10.0.0.99,500,10\n",
            build_list(0..99) + "s99,10.0.0.99,500,200\n",
            build_list(2..100).replace(",500,", ",600,"),
            build_list(0..100) + "# exported today\n",
        ] {
            assert_eq!(find_truncation(&accepted, &edited), None, "{edited}");
        }
    }

    #[test]
    fn network_tree_is_compared_by_node_count() {
        let accepted = "{\n\"a\": {\n\"children\": {\n\"b\": {}\n}\n},\n\"c\": {}\n}\n";
        assert_eq!(find_truncation(accepted, &accepted.replace('\n', "")), None);
        assert_eq!(
            find_truncation(accepted, "{}").unwrap(),
            "it has 0 nodes, and the last accepted version had 3"
        );
    }
}
