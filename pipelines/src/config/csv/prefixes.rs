//! Checks of the IP prefixes that rows assign to classes.

use std::net::IpAddr;

use crate::config::{provenance::CsvRow, rule::Prefix};

/// A prefix that a row assigns to a class.
#[derive(Clone, Copy)]
pub(in crate::config) struct PrefixAssignment {
    /// Only assignments of one scope can overlap.
    pub(in crate::config) scope: u32,
    pub(in crate::config) prefix: Prefix,
    pub(in crate::config) class_index: usize,
    pub(in crate::config) row: CsvRow,
}

/// Rejects a `prefix` with bits set beyond its length, which could mean one address or its whole network.
pub(in crate::config) fn check_host_bits(prefix: Prefix) -> Result<(), String> {
    let Prefix { address, length } = prefix;
    let network_address = match address {
        IpAddr::V4(address) => {
            IpAddr::V4((address.to_bits() & !u32::MAX.checked_shr(length.into()).unwrap_or(0)).into())
        }
        IpAddr::V6(address) => {
            IpAddr::V6((address.to_bits() & !u128::MAX.checked_shr(length.into()).unwrap_or(0)).into())
        }
    };
    if network_address == address {
        return Ok(());
    }
    Err(format!(
        "{prefix} has bits set beyond its length: write {address} for one address, or {network_address}/{length} for the network"
    ))
}

/// Calls `visit(inner, outer)` for each of `assignments` whose longest containing prefix belongs to another class. Of
/// equal prefixes, that of the first row is `outer`. The prefixes must have passed [`check_host_bits`].
pub(in crate::config) fn find_overlaps(
    mut assignments: Vec<PrefixAssignment>,
    mut visit: impl FnMut(&PrefixAssignment, &PrefixAssignment),
) {
    assignments
        .sort_unstable_by_key(|item| (item.scope, item.prefix.address, item.prefix.length, item.row.line));
    let mut containers: Vec<&PrefixAssignment> = Vec::new();
    for inner in &assignments {
        while containers
            .last()
            .is_some_and(|outer| outer.scope != inner.scope || !outer.prefix.contains(&inner.prefix))
        {
            containers.pop();
        }
        if let Some(outer) = containers.last() {
            if outer.class_index != inner.class_index {
                visit(inner, outer);
            }
            if outer.prefix == inner.prefix {
                continue;
            }
        }
        containers.push(inner);
    }
}
