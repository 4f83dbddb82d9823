//! Matches a rule against a packet of which some fields are unknown.

use std::net::IpAddr;

use super::{
    packet_fields::get_field_name, packet_types::compute_packet_types, resolved_packet::ResolvedPacket,
};
use crate::config::rule::{Field, FieldValue, Prefix, Rule};

/// The result for a rule that matches a packet or could match it.
pub(super) struct RuleMatch {
    /// False if the match depends on a field that was not given.
    pub(super) is_definite: bool,
    /// The most source and destination address bits that the rule fixes, among the alternatives that match or could.
    pub(super) address_bits: u32,
}

/// Whether `term`, a value in a rule, matches `value`, the value in a packet.
fn is_value_match(term: &FieldValue, value: &FieldValue) -> bool {
    match (term, value) {
        (FieldValue::Range(low, high), FieldValue::Range(number, _)) => (low..=high).contains(&number),
        (&FieldValue::Prefix(Prefix { address, length }), FieldValue::Prefix(host)) => {
            let common_bits = match (address, host.address) {
                (IpAddr::V4(a), IpAddr::V4(b)) => (a.to_bits() ^ b.to_bits()).leading_zeros(),
                (IpAddr::V6(a), IpAddr::V6(b)) => (a.to_bits() ^ b.to_bits()).leading_zeros(),
                _ => return false,
            };
            common_bits >= length.into()
        }
        _ => term == value,
    }
}

/// Whether `packet` has a known value of `field` that `term` matches.
fn is_term_match(packet: &ResolvedPacket, (field, term): &(Field, FieldValue)) -> bool {
    packet.get_value(*field).is_some_and(|value| is_value_match(term, value))
}

/// Whether `field` is unknown in `packet` and could have a value that `term` matches.
fn can_match_term(packet: &ResolvedPacket, (field, term): &(Field, FieldValue)) -> bool {
    match term {
        _ if !packet.is_unconstrained(*field) => false,
        FieldValue::Port(port) => packet.can_arrive_on(port),
        _ => compute_packet_types(*field, term) & packet.packet_types() != 0,
    }
}

/// Matches `rule` against `packet`. Returns `None` if no values of the unknown fields make the rule match.
pub(super) fn match_rule(packet: &ResolvedPacket, rule: &Rule) -> Option<RuleMatch> {
    let mut result = RuleMatch { is_definite: true, address_bits: 0 };
    let mut common_types = packet.packet_types();
    for terms in rule.iter_field_terms() {
        let is_definite = terms.iter().any(|term| is_term_match(packet, term));
        let is_candidate = if is_definite { is_term_match } else { can_match_term };
        let mut max_prefix_length = None;
        let mut field_types = 0;
        for (field, term) in terms.iter().filter(|term| is_candidate(packet, term)) {
            let prefix_length = if let FieldValue::Prefix(prefix) = term { prefix.length } else { 0 };
            max_prefix_length = max_prefix_length.max(Some(prefix_length));
            field_types |= compute_packet_types(*field, term);
        }
        result.address_bits += u32::from(max_prefix_length?);
        result.is_definite &= is_definite;
        common_types &= field_types;
    }
    (result.is_definite || common_types != 0).then_some(result)
}

/// Returns the names of the unknown fields of `packet` that decide whether `rule` matches, given that it could.
pub(super) fn list_missing_fields(packet: &ResolvedPacket, rule: &Rule) -> Vec<String> {
    let unmatched =
        rule.iter_field_terms().filter(|terms| !terms.iter().any(|term| is_term_match(packet, term)));
    unmatched.map(|terms| get_field_name(terms[0].0).into()).collect()
}
