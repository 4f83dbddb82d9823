//! The error messages for the findings of the rule analysis.

use std::collections::HashSet;

use super::context::{PortContext, format_findings};
use crate::{
    config::{
        ClassConfig, ConfigError,
        provenance::CsvRow,
        rule::{Field, FieldValue, Rule},
    },
    plan::{
        forwarding::list_ingress_ports,
        rule_analysis::{
            PROTOCOLS_WITH_PORTS, RuleId, ShadowingRules, clear_host_bits, find_overlapping_prefixes,
            find_prefix_with_host_bits,
        },
    },
};

fn get_class<'a>(port: &PortContext<'a>, id: RuleId) -> &'a ClassConfig {
    &port.tree().members()[id.member_index as usize].class
}

fn get_rule<'a>(port: &PortContext<'a>, id: RuleId) -> &'a Rule {
    &get_class(port, id).rules[id.rule_index as usize]
}

/// Returns the CSV row that rule `id` was read from, or `None` if it is not from a CSV file.
fn get_csv_row(port: &PortContext, id: RuleId) -> Option<CsvRow> {
    get_class(port, id).get_csv_row(id.rule_index as usize)
}

/// Returns the name of the class of rule `id`, followed by the rule's CSV row if it has one.
fn format_rule_owner(port: &PortContext, id: RuleId) -> String {
    let row =
        get_csv_row(port, id).map(|row| format!(" ({})", port.port_config().csv_files.format_location(row)));
    format!("{:?}{}", get_class(port, id).name, row.unwrap_or_default())
}

/// Returns an error with `message`, located at rule `id`.
fn build_rule_error(port: &PortContext, id: RuleId, message: String) -> ConfigError {
    port.attach_class_location(
        id.member_index as usize,
        id.rule_index as usize,
        ConfigError::for_key("match", message),
    )
}

/// Returns errors for the rules of `port` that are ambiguous or that get no packet.
pub(super) fn find_rule_errors(port: &PortContext) -> Vec<ConfigError> {
    let analysis = port.analyze_rules();

    // Several templates may make classes from one CSV row, whose mistake is reported once.
    let mut reported_rows = HashSet::new();
    let prefixes = analysis
        .rules_with_host_bits
        .iter()
        .filter_map(|&id| Some((id, find_prefix_with_host_bits(get_rule(port, id))?)))
        .filter(|&(id, prefix)| {
            get_csv_row(port, id).is_none_or(|row| reported_rows.insert((row, prefix.address)))
        });
    let mut errors = format_findings("prefixes with bits beyond their length", prefixes, |(id, prefix)| {
        let network = clear_host_bits(prefix);
        let address = prefix.address;
        let message = format!(
            "{prefix} has bits set beyond its length, and matches all of {network}: write that, or {address} for one address"
        );
        build_rule_error(port, id, message)
    });

    let mut reported_pairs = HashSet::new();
    let conflicts = analysis.conflicts.iter().filter(|&(&id, &winner)| {
        get_csv_row(port, id).zip(get_csv_row(port, winner)).is_none_or(|rows| reported_pairs.insert(rows))
    });
    errors.extend(format_findings("overlaps", conflicts, |(&id, &winner)| {
        build_rule_error(port, id, describe_conflict(port, id, winner))
    }));

    let get_first_rule = |member_index: u32| RuleId { member_index, rule_index: 0 };
    let has_conflict = |member: u32| {
        analysis.conflicts.range(get_first_rule(member)..get_first_rule(member + 1)).next().is_some()
    };
    let shadowed = analysis
        .unreachable_classes
        .iter()
        .filter(|&(&member, rules)| !rules.is_empty() && !has_conflict(member));
    errors.extend(format_findings("classes that no packet can reach", shadowed, |(&member, rules)| {
        let message =
            format!("no packet can reach it: {}; move it up, or remove it", describe_shadowing(port, rules));
        build_rule_error(port, get_first_rule(member), message)
    }));

    errors.extend(format_findings(
        "rules that match no packet",
        analysis.unsatisfiable_rules.iter(),
        |&id| {
            let rule_name = match get_class(port, id).rules.len() {
                1 => "its `match`".into(),
                _ => format!("rule {} of its `match`", id.rule_index + 1),
            };
            let cause = describe_contradiction(port, get_rule(port, id));
            build_rule_error(
                port,
                id,
                format!("no packet can fit {rule_name}: {cause}; correct or remove the rule"),
            )
        },
    ));
    errors
}

/// Explains how rule `id` overlaps rule `winner`, which takes precedence.
fn describe_conflict(port: &PortContext, id: RuleId, winner: RuleId) -> String {
    let owner = format_rule_owner(port, winner);
    match find_overlapping_prefixes(get_rule(port, id), get_rule(port, winner)) {
        Some((prefix, other)) if prefix.length == other.length => {
            format!("{prefix} is also given to {owner}: remove it from one of them")
        }
        Some((prefix, other)) => format!(
            "{prefix} overlaps {other} of {owner}, which would get its packets: correct one, or set match_order = \"longest_prefix\""
        ),
        None => format!(
            "its `match` overlaps that of {owner}, which would get the packets that both match: correct one"
        ),
    }
}

/// Names the classes of `shadowing_rules`, which match every packet of an unreachable class.
fn describe_shadowing(port: &PortContext, shadowing_rules: &ShadowingRules) -> String {
    let mut rules = shadowing_rules.clone();
    rules.sort_unstable();
    let mut names: Vec<String> = rules.iter().map(|&id| format_rule_owner(port, id)).collect();
    let last = match names.pop() {
        Some(name) if !rules.is_full() => name,
        _ => "others".into(),
    };
    if names.is_empty() {
        format!("{last} takes all that it matches")
    } else {
        format!("{} and {last} together take all that it matches", names.join(", "))
    }
}

/// Explains why no packet that leaves by `port` matches `rule`.
fn describe_contradiction(port: &PortContext, rule: &Rule) -> &'static str {
    let iter_values = |field| rule.0.iter().filter(move |term| term.0 == field).map(|(_, value)| value);
    let has_no_valid_value = |field, is_valid: &dyn Fn(&FieldValue) -> bool| {
        iter_values(field).next().is_some() && !iter_values(field).any(is_valid)
    };
    let config = port.switch_config();
    let ingress_ports = list_ingress_ports(config, port.port_id());
    let is_ingress_port = |value: &FieldValue| {
        ingress_ports
            .iter()
            .any(|&id| matches!(value, FieldValue::Port(name) if **name == config.ports[id].name))
    };
    let has_port_numbers = |value: &FieldValue| {
        let is_in_range = |number: u8| matches!(*value, FieldValue::Range(low, high) if (low..=high).contains(&number.into()));
        PROTOCOLS_WITH_PORTS.into_iter().any(is_in_range)
    };
    if !ingress_ports.is_empty() && has_no_valid_value(Field::InPort, &is_ingress_port) {
        "nothing that comes in by its `in_port` leaves by this port"
    } else if iter_values(Field::SrcPort).chain(iter_values(Field::DstPort)).next().is_some()
        && has_no_valid_value(Field::Proto, &has_port_numbers)
    {
        "its `proto` has no port numbers"
    } else if iter_values(Field::Ethertype).next().is_some() {
        "its `ethertype` and its IP fields do not go together"
    } else {
        "one of its addresses is IPv4, and the other IPv6"
    }
}
