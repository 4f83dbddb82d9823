//! The forwarding relations and bridge settings that follow from a configuration.

use fairswitch_datapath::{
    ingress::bridge::{PortMask, SnoopingSpec, VlanSpec, VlanTable},
    packet::PortId,
};

use crate::config::{Config, PortConfig};

/// Returns the ports of `config` whose frames can leave by `egress_id`.
pub(crate) fn list_ingress_ports(config: &Config, egress_id: PortId) -> Vec<PortId> {
    let egress = &config.ports[egress_id];
    let is_ingress = |&port_id: &PortId| match &config.ports[port_id].forward_to {
        Some(name) => *name == egress.name,
        None => port_id != egress_id && egress.forward_to.is_none(),
    };
    (0..config.ports.len()).filter(is_ingress).collect()
}

/// Builds the bridge's table of the VLAN membership of `ports`.
pub(super) fn build_vlans(ports: &[PortConfig]) -> VlanTable {
    let build_spec = |port: &PortConfig| VlanSpec {
        is_bridged: port.forward_to.is_none(),
        vlan: port.vlan,
        trunk: port.trunk.iter().map(|range| (range.0, range.1)).collect(),
        qinq: port.qinq == Some(true),
    };
    VlanTable::new(&ports.iter().map(build_spec).collect::<Vec<_>>())
}

/// Builds the multicast snooping settings of `config`.
pub(super) fn build_snooping_spec(config: &Config) -> SnoopingSpec {
    let routers = config.ports.iter().rev().map(|port| PortMask::from(port.multicast_router == Some(true)));
    SnoopingSpec {
        is_enabled: config.switch.snooping != Some(false),
        static_router_ports: routers.fold(0, |ports, bit| ports << 1 | bit),
    }
}
