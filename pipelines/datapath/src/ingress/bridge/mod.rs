//! The learning bridge, which selects the egress ports of a frame.

mod mac_table;
mod port_mask;
mod snooping;
mod vlans;

use std::sync::Arc;

use fairswitch_units::Time;

use self::{
    mac_table::MacTable,
    snooping::{RxContext, SnoopingTables},
};
pub use self::{
    port_mask::PortMask,
    snooping::SnoopingSpec,
    vlans::{VlanSpec, VlanTable},
};
use crate::{
    packet::{DropReason, PortId},
    wire::{EthernetHeader, MacAddress, MulticastPacket},
};

/// The addresses and group memberships that a bridge has learned. They survive configuration changes.
pub struct LearnedTables {
    pub mac_table: MacTable,
    pub snooping_tables: SnoopingTables,
}

impl LearnedTables {
    pub fn new(port_count: usize, seed: u64) -> Arc<LearnedTables> {
        Arc::new(LearnedTables {
            mac_table: MacTable::new(seed),
            snooping_tables: SnoopingTables::new(port_count, seed),
        })
    }
}

/// An 802.1Q learning bridge: its configuration and its shared learned state.
#[derive(Clone)]
pub struct Bridge {
    pub learned: Arc<LearnedTables>,
    pub vlans: Arc<VlanTable>,
    pub snooping: SnoopingSpec,
}

impl Bridge {
    /// Learns from `frame`, received on `port` at `now`. Returns its egress ports, of which there is at least one, or
    /// the reason to drop it.
    #[inline(always)]
    pub(crate) fn route_frame(&self, frame: &[u8], port: PortId, now: Time) -> Result<PortMask, DropReason> {
        let (destination, source) = MacAddress::parse_pair(frame).ok_or(DropReason::Malformed)?;
        let link = EthernetHeader::parse(frame).ok_or(DropReason::Malformed)?;
        if !source.is_valid_unicast() {
            return Err(DropReason::Malformed);
        }
        let (vlan, members) = self.vlans.resolve_ingress_vlan(&link, port)?;
        self.learned.mac_table.learn_address(source, vlan, port, now);
        let destination_ports = if destination.is_multicast() {
            self.route_multicast(frame, destination, vlan, port, now)?
        } else {
            // A host that was learned on a port which has since left the VLAN is unknown.
            self.learned
                .mac_table
                .lookup_port(destination, vlan, now)
                .map(|learned_port| 1 << learned_port)
                .filter(|learned_port| learned_port & members != 0)
                .unwrap_or(PortMask::MAX)
        };
        match destination_ports & members & !(1 << port) {
            0 => Err(DropReason::Filtered),
            ports => Ok(ports),
        }
    }

    /// Returns the ports that subscribe to the multicast `frame`, or all ports if it is not snooped. Also updates the
    /// snooping tables from IGMP, MLD and PIM messages. Fails for a link-local `destination` or a bad IGMP or MLD
    /// checksum.
    #[inline(never)]
    fn route_multicast(
        &self,
        frame: &[u8],
        destination: MacAddress,
        vlan: u16,
        port: PortId,
        now: Time,
    ) -> Result<PortMask, DropReason> {
        if destination.is_link_local() {
            return Err(DropReason::LinkLocal);
        }
        let is_ip_multicast = destination.0 >> 24 == 0x01_005e || destination.0 >> 32 == 0x3333;
        // Each inner VLAN has its own queriers and members, which the tables do not distinguish.
        let is_snooped = |link: &EthernetHeader| {
            self.snooping.is_enabled && is_ip_multicast && !self.vlans.has_inner_vlan(link, port)
        };
        match EthernetHeader::parse(frame)
            .filter(is_snooped)
            .and_then(|link| MulticastPacket::parse(frame, &link))
        {
            Some(packet) => self.learned.snooping_tables.route_packet(
                packet,
                RxContext { vlan, port, now },
                self.snooping.static_router_ports,
            ),
            None => Ok(PortMask::MAX),
        }
    }
}
