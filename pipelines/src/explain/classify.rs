//! Finds the class of a packet, and the rules that decide it. A *member* is a class of the port's current
//! configuration, addressed by its index in configuration order.

use std::cmp::Reverse;

use super::{
    explanation::{Classification, ExplainedClass, ExplainedRule, ExplainedRules, Explanation},
    origin::{OriginResolver, UnresolvedExplanation},
    packet_fields::PacketFields,
    resolved_packet::ResolvedPacket,
    rule_match::{list_missing_fields, match_rule},
    source::ConfigSource,
};
use crate::{
    config::{Config, ConfigError, MatchOrder, ensure_valid},
    plan::{Plan, PlannedClass, PortPlan},
};

/// The number of rules listed under `also_fits` and under `could_win`. Further rules are only counted.
const MAX_LISTED_RULES: usize = 10;

/// The most packets that [`classify_packets`] takes at once, which bounds how long it blocks the control thread.
pub const MAX_CLASSIFY_PACKETS: usize = 512;

/// The precedence of a rule for one packet. The smallest value wins.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct RulePrecedence {
    /// The number of address bits that the rule fixes, or 0 unless the port matches by longest prefix.
    address_bits: Reverse<u32>,
    member_index: usize,
    rule_index: usize,
}

/// Yields the precedence of each rule of class `member_index` of `port` that can match `packet`, and whether the match
/// is definite. It is not if it depends on a field that was not given.
fn iter_candidate_rules(
    port: &PortPlan,
    member_index: usize,
    packet: &ResolvedPacket,
) -> impl Iterator<Item = (RulePrecedence, bool)> {
    let is_longest_prefix = port.rules().match_order() == MatchOrder::LongestPrefix;
    port.tree().members()[member_index].class.rules.iter().enumerate().filter_map(
        move |(rule_index, rule)| {
            let rule_match = match_rule(packet, rule)?;
            let address_bits = Reverse(if is_longest_prefix { rule_match.address_bits } else { 0 });
            Some((RulePrecedence { address_bits, member_index, rule_index }, rule_match.is_definite))
        },
    )
}

/// Explains which class of the port called `port_name` gets a packet with `fields`. `stored_config` is the
/// configuration as it was read from `source`, so any difference in `plan` is a live edit. Visits each of the port's
/// rules once. The result has yet to look up its line numbers in `source`.
pub fn explain_packet(
    plan: &Plan,
    port_name: &str,
    fields: &PacketFields,
    stored_config: &Config,
    source: &ConfigSource,
) -> Result<UnresolvedExplanation, ConfigError> {
    let port_id = plan.config().find_port_id(port_name)?;
    let port = &plan.ports()[port_id];
    let members = port.tree().members();
    let packet = ResolvedPacket::new(plan, port_id, fields)?;
    let mut definite = Vec::new();
    let mut possible = Vec::new();
    for (precedence, is_definite) in
        (0..members.len()).flat_map(|index| iter_candidate_rules(port, index, &packet))
    {
        if is_definite { definite.push(precedence) } else { possible.push(precedence) }
    }
    let winner = definite.iter().copied().min();
    definite.retain(|&rule| Some(rule) != winner);
    possible.retain(|&rule| {
        winner.is_none_or(|winner| rule < winner && rule.member_index != winner.member_index)
    });

    let origins = OriginResolver::new(stored_config, port_id);
    let explain_rule = |precedence: RulePrecedence| {
        let class = &members[precedence.member_index].class;
        let rule = &class.rules[precedence.rule_index];
        ExplainedRule {
            class: class.name.to_string(),
            index: precedence.rule_index,
            rule: rule.clone(),
            origin: origins.resolve_rule_origin(precedence.member_index, class, rule),
            missing: list_missing_fields(&packet, rule),
        }
    };
    let explain_first_rules = |mut rules: Vec<RulePrecedence>| {
        let count = rules.len();
        if count > MAX_LISTED_RULES {
            rules.select_nth_unstable(MAX_LISTED_RULES);
            rules.truncate(MAX_LISTED_RULES);
        }
        rules.sort_unstable();
        ExplainedRules { count, rules: rules.into_iter().map(explain_rule).collect() }
    };
    let get_guarantee = port.build_guarantee_lookup();
    let explain_class = |index: usize| {
        let class = &members[index].class;
        let is_implicit = index >= plan.config().ports[port_id].classes.len();
        ExplainedClass {
            name: class.name.to_string(),
            origin: if is_implicit { Default::default() } else { origins.resolve_class_origin(index, class) },
            guaranteed: get_guarantee(index),
            max_rate_bps: class.max_rate.map(|rate| rate.0),
        }
    };
    let leaf =
        winner.map(|rule| rule.member_index).or_else(|| members.iter().position(PlannedClass::is_default));
    let leaf = leaf.expect("every port has a default class");
    let find_parent = |&child: &usize| port.tree().find_member_index(members[child].class.parent.as_deref()?);
    let explanation = Explanation {
        port: port_name.into(),
        match_order: port.rules().match_order(),
        class: explain_class(leaf),
        parents: std::iter::successors(find_parent(&leaf), find_parent).map(explain_class).collect(),
        rule: winner.map(explain_rule),
        also_fits: explain_first_rules(definite),
        could_win: explain_first_rules(possible),
        not_given: packet.list_unspecified_fields(),
        packet: packet.to_rule(),
        assumed: packet.assumptions().to_vec(),
    };
    Ok(UnresolvedExplanation::new(explanation, source.clone()))
}

/// Returns the class and the rule, on the port called `port_name`, of each of up to [`MAX_CLASSIFY_PACKETS`] captured
/// `packets`. It uses the data path's classifier, so its time does not grow with the number of classes.
pub fn classify_packets(
    plan: &Plan,
    port_name: &str,
    packets: &[PacketFields],
) -> Result<Vec<Classification>, ConfigError> {
    ensure_valid(packets.len() <= MAX_CLASSIFY_PACKETS, "", || {
        format!("at most {MAX_CLASSIFY_PACKETS} packets are classified at once")
    })?;
    let port_id = plan.config().find_port_id(port_name)?;
    let port = &plan.ports()[port_id];
    let classify = |fields: &PacketFields| {
        ensure_valid(fields.is_captured, "", || {
            "`classify` takes only captured packets: use `explain`".into()
        })?;
        let packet = ResolvedPacket::new(plan, port_id, fields)?;
        let class_id = port.rules().classifier().classify_key(packet.build_key(plan.config())?);
        let index = port.tree().get_member_index(class_id).expect("rules lead only to members");
        let winner = iter_candidate_rules(port, index, &packet).filter(|&(_, is_definite)| is_definite).min();
        Ok(Classification {
            class: port.tree().members()[index].class.name.to_string(),
            rule: winner.map(|(precedence, _)| precedence.rule_index),
        })
    };
    packets.iter().map(classify).collect()
}
