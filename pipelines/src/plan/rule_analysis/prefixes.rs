//! Compares the IP prefixes of rules.

use std::net::IpAddr;

use crate::config::rule::{Field, FieldValue, Prefix, Rule};

/// The number of prefixes of each rule that [`find_overlapping_prefixes`] compares.
const MAX_COMPARED_PREFIXES: usize = 256;

/// Returns `prefix` with the address bits beyond its length cleared.
pub(crate) fn clear_host_bits(prefix: Prefix) -> Prefix {
    let address = match prefix.address {
        IpAddr::V4(address) => {
            let host_mask = u32::MAX.checked_shr(prefix.length.into()).unwrap_or(0);
            IpAddr::V4((address.to_bits() & !host_mask).into())
        }
        IpAddr::V6(address) => {
            let host_mask = u128::MAX.checked_shr(prefix.length.into()).unwrap_or(0);
            IpAddr::V6((address.to_bits() & !host_mask).into())
        }
    };
    Prefix { address, ..prefix }
}

/// Whether some address is in both `first` and `second`.
fn has_common_address(first: Prefix, second: Prefix) -> bool {
    let length = first.length.min(second.length);
    clear_host_bits(Prefix { length, ..first }) == clear_host_bits(Prefix { length, ..second })
}

fn iter_prefixes(rule: &Rule) -> impl Iterator<Item = (Field, Prefix)> {
    rule.0.iter().filter_map(|(field, value)| match value {
        FieldValue::Prefix(prefix) => Some((*field, *prefix)),
        _ => None,
    })
}

/// Returns the first prefix of `rule` that has bits set beyond its length.
pub(crate) fn find_prefix_with_host_bits(rule: &Rule) -> Option<Prefix> {
    iter_prefixes(rule).map(|(_, prefix)| prefix).find(|&prefix| clear_host_bits(prefix) != prefix)
}

/// Returns a prefix of `rule` and a prefix of `other_rule` that are for the same field and overlap. Only the first
/// [`MAX_COMPARED_PREFIXES`] of each rule are compared.
pub(crate) fn find_overlapping_prefixes(rule: &Rule, other_rule: &Rule) -> Option<(Prefix, Prefix)> {
    iter_prefixes(rule).take(MAX_COMPARED_PREFIXES).find_map(|(field, prefix)| {
        iter_prefixes(other_rule)
            .take(MAX_COMPARED_PREFIXES)
            .find(|&(other_field, other)| other_field == field && has_common_address(prefix, other))
            .map(|(_, other)| (prefix, other))
    })
}
