//! The `bond` key of a port.

use serde::{Deserialize, Serialize};

/// Several devices aggregated into one port.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, schemars::JsonSchema)]
#[serde(
    deny_unknown_fields,
    expecting = "a table such as { mode = \"lacp\", members = [\"0000:03:00.0\", \"0000:03:00.1\"] }"
)]
#[non_exhaustive]
pub struct Bond {
    /// How the members share the traffic.
    pub mode: BondMode,
    /// The DPDK devargs of each member.
    pub members: Vec<String>,
}

/// How a bond uses its members.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize, schemars::JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum BondMode {
    /// Uses all members that the peer aggregates by IEEE 802.1AX.
    Lacp,
    /// Uses the first member whose link is up.
    ActiveBackup,
}
