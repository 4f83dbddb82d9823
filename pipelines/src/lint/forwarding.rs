//! Warns of a port whose received frames have no destination.

use crate::{
    config::{ConfigError, PortConfig},
    plan::{checks::PortContext, list_ingress_ports},
};

/// Returns whether a device argument of `port` starts with one of `prefixes`, or `None` if `port` is not a virtual
/// device of `driver`.
fn has_argument(port: &PortConfig, driver: &str, prefixes: &[&str]) -> Option<bool> {
    let mut arguments = port.device.as_deref()?.trim().strip_prefix(driver)?.split(',').skip(1);
    Some(arguments.any(|argument| prefixes.iter().any(|prefix| argument.trim().starts_with(prefix))))
}

/// Whether `port` may receive frames. False for a port without a device, which exists only in the simulator.
fn can_receive(port: &PortConfig) -> bool {
    (port.device.is_some() || port.interface.is_some() || port.bond.is_some())
        && has_argument(port, "net_null", &["no-rx=1"]) != Some(true)
        && has_argument(port, "net_pcap", &["rx_", "iface="]) != Some(false)
}

/// Whether `port` only replays a capture, and so expects no reply.
fn is_replay_only(port: &PortConfig) -> bool {
    has_argument(port, "net_pcap", &["tx_", "iface="]) == Some(false)
}

/// Returns a warning if `port` has no `forward_to`, although it is the target of another port's or is alone on the bridge.
pub(super) fn find_missing_forwarding(port: &PortContext) -> Option<ConfigError> {
    let ports = &port.switch_config().ports;
    if ports.len() == 1 || port.port_config().forward_to.is_some() || !can_receive(port.port_config()) {
        return None;
    }
    let ingress_ports = list_ingress_ports(port.switch_config(), port.port_id());
    let is_alone = ports.iter().filter(|port| port.forward_to.is_none()).count() == 1;
    let mut peers = ingress_ports.iter().map(|&id| &ports[id]).filter(|peer| peer.forward_to.is_some());
    if let Some(PortConfig { name, .. }) = peers.find(|peer| !is_replay_only(peer)) {
        let outcome = if is_alone { "is dropped as `filtered`" } else { "goes to the bridge instead" };
        return Some(ConfigError::new(format!(
            "{name:?} forwards to it, but it has no `forward_to`, so every reply {outcome}: give it forward_to = {name:?}"
        )));
    }
    ingress_ports.is_empty().then(|| {
        ConfigError::new("it is alone on the bridge, so all that it receives is dropped as `filtered`: give it a `forward_to`")
    })
}
