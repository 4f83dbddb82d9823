//! Expands a rule into patterns of fixed bits: one for each combination of its alternatives, with each range split
//! into aligned blocks.

use std::net::IpAddr;

use fairswitch_datapath::{ingress::classify::MatchPattern, wire::KeyField};

use crate::config::{
    Config, ConfigError,
    rule::{Field, FieldValue, Prefix, Rule},
};

/// The most patterns that the rules of all ports may expand to.
pub(super) const MAX_PATTERNS: usize = 1 << 22;

/// Returns the patterns of `rule`, or an error if there are more than `max_count`. `config` resolves port names.
pub(crate) fn expand_rule(
    rule: &Rule,
    config: &Config,
    max_count: usize,
) -> Result<Vec<MatchPattern>, ConfigError> {
    let mut patterns = vec![MatchPattern::default()];
    for terms in rule.iter_field_terms() {
        let mut alternatives = Vec::new();
        for (field, value) in terms {
            add_term_patterns(*field, value, config, &mut alternatives)?;
        }
        if patterns.len().saturating_mul(alternatives.len()) > max_count {
            return Err(build_pattern_limit_error());
        }
        patterns = patterns
            .iter()
            .flat_map(|pattern| alternatives.iter().map(|alternative| pattern.intersect(alternative)))
            .collect();
    }
    if patterns.len() > max_count { Err(build_pattern_limit_error()) } else { Ok(patterns) }
}

/// Rejects `config` if the rules of all its ports together expand to more than [`MAX_PATTERNS`]. It builds no pattern.
pub(super) fn check_total_patterns(config: &Config) -> Result<(), ConfigError> {
    let mut total = 0usize;
    for (id, port) in config.ports.iter().enumerate() {
        for (index, class) in port.classes.iter().enumerate() {
            total = class.rules.iter().map(count_patterns).fold(total, usize::saturating_add);
            if total > MAX_PATTERNS {
                return Err(build_pattern_limit_error()
                    .with_list_entry("class", index, &class.name)
                    .with_class_origin(port)
                    .with_list_entry("port", id, &port.name));
            }
        }
    }
    Ok(())
}

/// Returns the number of patterns that `rule` expands to, saturating at `usize::MAX`.
fn count_patterns(rule: &Rule) -> usize {
    let count_alternatives = |(_, value): &(Field, FieldValue)| match *value {
        FieldValue::Range(low, high) => split_range(low.into(), high.into()).count(),
        _ => 1,
    };
    rule.iter_field_terms()
        .map(|terms| terms.iter().map(count_alternatives).sum())
        .fold(1, usize::saturating_mul)
}

/// Splits `low..=high` into aligned blocks. Yields each block's first value and the base-2 logarithm of its size.
fn split_range(low: u64, high: u64) -> impl Iterator<Item = (u64, u32)> {
    let get_block = move |start: u64| {
        (start <= high).then(|| (start, start.trailing_zeros().min((high + 1 - start).ilog2())))
    };
    std::iter::successors(get_block(low), move |&(start, free_bits)| get_block(start + (1 << free_bits)))
}

/// Builds the error for rules that expand to more than [`MAX_PATTERNS`].
fn build_pattern_limit_error() -> ConfigError {
    ConfigError::for_key(
        "match",
        format!(
            "the lists and ranges of all ports multiply out to more than {MAX_PATTERNS} combinations: use prefixes"
        ),
    )
}

/// Appends to `alternatives` the patterns that together match `value` in `field`.
fn add_term_patterns(
    field: Field,
    value: &FieldValue,
    config: &Config,
    alternatives: &mut Vec<MatchPattern>,
) -> Result<(), ConfigError> {
    let key_field = match field {
        Field::InPort => KeyField::IN_PORT,
        Field::SrcMac => KeyField::SRC_MAC,
        Field::DstMac => KeyField::DST_MAC,
        Field::Ethertype => KeyField::ETHERTYPE,
        Field::Vlan => KeyField::VLAN,
        Field::InnerVlan => KeyField::INNER_VLAN,
        Field::Pcp => KeyField::PCP,
        Field::SrcIp => KeyField::SRC_IP4,
        Field::DstIp => KeyField::DST_IP4,
        Field::Dscp => KeyField::DSCP,
        Field::Proto => KeyField::PROTO,
        Field::SrcPort => KeyField::SRC_PORT,
        Field::DstPort => KeyField::DST_PORT,
    };
    match *value {
        FieldValue::Port(ref name) => {
            let port = config
                .find_port_id(name)
                .map_err(|error| ConfigError::for_key("match", error.to_string()))?;
            alternatives.push(MatchPattern::from_exact_value(key_field, port as u64));
        }
        FieldValue::Mac(mac) => alternatives.push(MatchPattern::from_exact_value(key_field, mac.0)),
        FieldValue::Prefix(Prefix { address: IpAddr::V4(address), length }) => {
            alternatives.push(MatchPattern::default().with_prefix(
                key_field,
                address.to_bits().into(),
                length.into(),
            ));
        }
        FieldValue::Prefix(Prefix { address: IpAddr::V6(address), length }) => {
            let [high, low] = if field == Field::SrcIp { KeyField::SRC_IP6 } else { KeyField::DST_IP6 };
            let address = address.to_bits();
            let length = u32::from(length);
            alternatives.push(
                MatchPattern::from_exact_value(KeyField::IPV6, 0)
                    .with_prefix(high, (address >> 64) as u64, length.min(64))
                    .with_prefix(low, address as u64, length.saturating_sub(64)),
            );
        }
        FieldValue::Range(low, high) => {
            for (start, free_bits) in split_range(low.into(), high.into()) {
                alternatives.push(MatchPattern::default().with_prefix(
                    key_field,
                    start,
                    key_field.width - free_bits,
                ));
            }
        }
    }
    Ok(())
}
