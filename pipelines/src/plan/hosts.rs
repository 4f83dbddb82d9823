//! The control thread's access to the bridge's MAC table.

use fairswitch_datapath::{packet::PortId, wire::MacAddress};
use fairswitch_units::{Nanos, Time};
use serde::{Deserialize, Serialize};

use super::switch::Plan;

/// An address that changes ports this many times between two polls is flapping.
const FLAP_MOVE_THRESHOLD: u64 = 3;

/// An entry of the bridge's MAC table.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LearnedHost {
    /// The address in lower case, with colons.
    pub mac: String,
    /// The VLAN id, or 0 for frames of no VLAN.
    pub vlan: u16,
    /// The name of the port that last received a frame from the address.
    pub port: String,
    /// Whole seconds since that frame.
    pub age_s: u64,
}

/// Returns the addresses that the bridge of `plan` knows at `now`, sorted by VLAN and address.
pub fn list_hosts(plan: &Plan, now: Time) -> Vec<LearnedHost> {
    let mut entries: Vec<_> = plan.forwarding_tables().bridge.learned.mac_table.iter_entries(now).collect();
    entries.sort_unstable();
    let to_host = |(vlan, mac, port, age): (u16, MacAddress, PortId, Nanos)| {
        Some(LearnedHost {
            mac: mac.to_string(),
            vlan,
            port: plan.config().ports.get(port)?.name.clone(),
            age_s: age.0 / Nanos::SECOND.0,
        })
    };
    entries.into_iter().filter_map(to_host).collect()
}

/// Removes the addresses, group members and routers that were learned on `port`, as when its link goes down.
pub fn flush_hosts(plan: &Plan, port: PortId) {
    let learned = &plan.forwarding_tables().bridge.learned;
    learned.mac_table.flush_port(port);
    learned.snooping_tables.flush_port(port);
}

/// Returns a warning for each address that has flapped between ports since the last call. The cause is a loop, or two
/// hosts with one address.
pub fn take_flap_warnings(plan: &Plan) -> Vec<String> {
    let moves = plan.forwarding_tables().bridge.learned.mac_table.take_moves();
    let format_warning = |(vlan, mac, count, ports): (u16, MacAddress, u64, [PortId; 2])| {
        let [from, to] = ports.map(|port| &plan.config().ports[port].name);
        format!("{mac} in VLAN {vlan} is flapping: it moved {count} times, last from port {from:?} to {to:?}")
    };
    moves.filter(|&(_, _, count, _)| count >= FLAP_MOVE_THRESHOLD).map(format_warning).collect()
}
