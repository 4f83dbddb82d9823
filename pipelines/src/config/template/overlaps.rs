//! Detects rows of one template whose rules match the same packets, and orders nested prefixes.

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, HashMap},
    net::Ipv4Addr,
};

use crate::config::{
    ClassConfig,
    csv::{PrefixAssignment, find_overlaps},
    error_list::ErrorList,
    provenance::CsvFiles,
    rule::{FieldValue, Prefix},
};

/// Stands in for the prefix of a value that is not an address. Its scope identifies the value.
const NO_PREFIX: Prefix = Prefix { address: std::net::IpAddr::V4(Ipv4Addr::BROADCAST), length: 0 };

/// Lists the values in the rules of `classes`. Two have the same scope if their rules agree in all other fields.
fn collect_assignments(classes: &[ClassConfig]) -> Vec<PrefixAssignment> {
    let mut scopes = HashMap::new();
    let mut intern_scope = |description: String| {
        let next_scope = scopes.len() as u32;
        *scopes.entry(description).or_insert(next_scope)
    };
    let mut assignments = Vec::new();
    for (class_index, class) in classes.iter().enumerate() {
        for (rule, &row) in class.rules.iter().zip(class.provenance.rows()) {
            let has_prefix = rule.0.iter().any(|(_, value)| matches!(value, FieldValue::Prefix(_)));
            for terms in rule.iter_field_terms() {
                let field = terms[0].0;
                if has_prefix && !matches!(terms[0].1, FieldValue::Prefix(_)) {
                    continue;
                }
                let others: Vec<_> = rule.0.iter().filter(|term| term.0 != field).collect();
                let field_scope = intern_scope(format!("{field:?}{others:?}"));
                for (_, value) in terms {
                    assignments.push(match *value {
                        FieldValue::Prefix(prefix) => {
                            PrefixAssignment { scope: field_scope, prefix, class_index, row }
                        }
                        _ => {
                            let scope = intern_scope(format!("{field_scope}{value:?}"));
                            PrefixAssignment { scope, prefix: NO_PREFIX, class_index, row }
                        }
                    });
                }
            }
        }
    }
    assignments
}

/// Adds to `errors` each value that two of a template's `classes` match, with their rows in `csv_files`. If
/// `is_file_order`, it also moves each class before those whose prefixes contain its own, so that the longer wins.
pub(super) fn resolve_overlaps(
    classes: &mut [ClassConfig],
    is_file_order: bool,
    csv_files: &CsvFiles,
    errors: &mut ErrorList,
) {
    let mut nested_pairs = Vec::new();
    let mut last_duplicate = None;
    find_overlaps(collect_assignments(classes), |inner, outer| {
        if inner.prefix != outer.prefix {
            nested_pairs.push((*inner, *outer));
        } else if last_duplicate.replace((inner.row, outer.row)) != Some((inner.row, outer.row)) {
            let value =
                if inner.prefix == NO_PREFIX { "the `match`".into() } else { inner.prefix.to_string() };
            errors.add_message(format!(
                "{}: {value} of {:?} is also given to {:?} in line {}: correct one of the rows",
                csv_files.format_location(inner.row),
                classes[inner.class_index].name,
                classes[outer.class_index].name,
                outer.row.line
            ));
        }
    });
    if !is_file_order || nested_pairs.is_empty() {
        return;
    }
    let order = sort_topologically(classes.len(), &nested_pairs);
    if order.len() == classes.len() {
        let sorted: Vec<_> = order.iter().map(|&index| std::mem::take(&mut classes[index])).collect();
        for (slot, class) in classes.iter_mut().zip(sorted) {
            *slot = class;
        }
        return;
    }
    let mut is_ordered = vec![false; classes.len()];
    for index in order {
        is_ordered[index] = true;
    }
    for (inner, outer) in nested_pairs.iter().filter(|(inner, _)| !is_ordered[inner.class_index]) {
        errors.add_message(format!(
            "{}: {} is inside {} of line {}, and no order of the classes lets every longer prefix win: \
             set match_order = \"longest_prefix\" on the port",
            csv_files.format_location(inner.row),
            inner.prefix,
            outer.prefix,
            outer.row.line
        ));
    }
}

/// Orders the indexes below `class_count` so that the first class of each of `nested_pairs` precedes the second, and
/// otherwise ascending. Classes in or after a cycle are omitted.
fn sort_topologically(
    class_count: usize,
    nested_pairs: &[(PrefixAssignment, PrefixAssignment)],
) -> Vec<usize> {
    let mut successors = vec![Vec::new(); class_count];
    let mut predecessor_counts = vec![0usize; class_count];
    for (inner, outer) in nested_pairs {
        successors[inner.class_index].push(outer.class_index);
        predecessor_counts[outer.class_index] += 1;
    }
    let mut ready: BinaryHeap<_> =
        (0..class_count).filter(|&index| predecessor_counts[index] == 0).map(Reverse).collect();
    let mut order = Vec::with_capacity(class_count);
    while let Some(Reverse(index)) = ready.pop() {
        order.push(index);
        for &successor in &successors[index] {
            predecessor_counts[successor] -= 1;
            if predecessor_counts[successor] == 0 {
                ready.push(Reverse(successor));
            }
        }
    }
    order
}
