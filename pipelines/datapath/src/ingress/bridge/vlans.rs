//! IEEE 802.1Q: the member ports of each VLAN, and the tagging of frames.
//!
//! A port with neither `vlan` nor `trunk` is transparent: it carries every VLAN tagged, and untagged frames as VLAN 0.

use super::port_mask::PortMask;
use crate::{
    packet::{DropReason, Packet, PortId},
    wire::{self, EthernetHeader, VLAN_TAG_OFFSET},
};

pub(super) const VLAN_COUNT: usize = 4096;
/// VLAN 4095 is reserved, and no port has it.
const MAX_VLAN_ID: u16 = 4094;
const VLAN_ID_MASK: u16 = 0xfff;

/// One port's VLANs.
pub struct VlanSpec {
    /// False for a cross-connect, which is in no VLAN.
    pub is_bridged: bool,
    /// The native (untagged) VLAN.
    pub vlan: Option<u16>,
    /// The tagged VLANs, as inclusive ranges.
    pub trunk: Vec<(u16, u16)>,
    /// Whether the tags on this port are a customer's, which travel inside `vlan`.
    pub qinq: bool,
}

/// The parameters that map a port's received frames to VLANs.
#[derive(Clone, Copy, Debug, PartialEq)]
struct PortVlan {
    native_vlan: u16,
    /// The bits of a tag that name the VLAN. A QinQ port reads none, so all its frames count as untagged.
    vlan_id_mask: u16,
}

impl PortVlan {
    fn is_qinq(self) -> bool {
        self.vlan_id_mask == 0
    }
}

/// The VLAN membership and tagging rules of all ports.
#[derive(Debug, PartialEq)]
pub struct VlanTable {
    /// By VLAN: the bridge's ports that have it.
    members: Box<[PortMask]>,
    ports: Vec<PortVlan>,
    trunk_ports: PortMask,
    /// Whether any port has a `vlan`, so that tags may have to be added or removed.
    pub needs_retagging: bool,
}

impl VlanTable {
    pub fn new(ports: &[VlanSpec]) -> VlanTable {
        let mut members: Box<[PortMask]> = vec![0; VLAN_COUNT].into();
        for (id, port) in ports.iter().enumerate().filter(|(_, port)| port.is_bridged) {
            let mut ranges: Vec<(u16, u16)> =
                port.trunk.iter().copied().chain(port.vlan.map(|vlan| (vlan, vlan))).collect();
            if ranges.is_empty() {
                ranges.push((0, MAX_VLAN_ID));
            }
            for vlan in ranges.into_iter().flat_map(|(low, high)| low..=high) {
                members[usize::from(vlan)] |= 1 << id;
            }
        }
        VlanTable {
            members,
            ports: ports
                .iter()
                .map(|port| PortVlan {
                    native_vlan: port.vlan.unwrap_or(0),
                    vlan_id_mask: if port.qinq { 0 } else { VLAN_ID_MASK },
                })
                .collect(),
            trunk_ports: ports
                .iter()
                .rev()
                .fold(0, |trunks, port| trunks << 1 | PortMask::from(!port.trunk.is_empty())),
            needs_retagging: ports.iter().any(|port| port.vlan.is_some()),
        }
    }

    /// Returns the VLAN of a frame with header `link` that was received on `port`, and the VLAN's member ports. A
    /// priority tag (VLAN id 0) counts as untagged. Fails if `port` is not a member of that VLAN.
    #[inline(always)]
    pub(crate) fn resolve_ingress_vlan(
        &self,
        link: &EthernetHeader,
        port: PortId,
    ) -> Result<(u16, PortMask), DropReason> {
        let PortVlan { native_vlan, vlan_id_mask } = self.ports[port];
        let vlan =
            link.vlan_tags[0].map(|tci| tci & vlan_id_mask).filter(|&vlan| vlan != 0).unwrap_or(native_vlan);
        let members = self.members[usize::from(vlan) % VLAN_COUNT];
        if members >> port & 1 == 1 { Ok((vlan, members)) } else { Err(DropReason::Vlan) }
    }

    /// Whether a frame with header `link`, received on `port`, has an inner tag with a nonzero VLAN id.
    pub(super) fn has_inner_vlan(&self, link: &EthernetHeader, port: PortId) -> bool {
        link.vlan_tags[usize::from(!self.ports[port].is_qinq())].is_some_and(|tci| tci & 0xfff != 0)
    }

    /// Adds the native VLAN of `port` to a `packet` received untagged, if `egress` sends that VLAN tagged. A frame
    /// from a QinQ port always gets the tag, so that [`VlanTable::untag_frame`] never removes the customer's tag
    /// instead.
    pub fn tag_frame(
        &self,
        packet: &mut impl Packet,
        port: PortId,
        egress: PortId,
    ) -> Result<(), DropReason> {
        let vlan = self.ports[port].native_vlan;
        let result = match EthernetHeader::parse(packet.bytes()).map(|link| link.vlan_tags[0]) {
            _ if self.ports[port].is_qinq() => wire::push_vlan_tag(packet, [0x8100, vlan]).then_some(()),
            _ if vlan == 0 || vlan == self.ports[egress].native_vlan => Some(()),
            Some(None) => wire::push_vlan_tag(packet, [0x8100, vlan]).then_some(()),
            Some(Some(tci)) if tci & VLAN_ID_MASK == 0 => packet.bytes_mut().map(|frame| {
                frame[VLAN_TAG_OFFSET + 2..VLAN_TAG_OFFSET + 4].copy_from_slice(&(tci | vlan).to_be_bytes())
            }),
            _ => Some(()),
        };
        result.ok_or(DropReason::NoBuffer)
    }

    /// Removes the tag from `packet` if it is in the native VLAN of `egress`. On a trunk a double-tagged frame keeps
    /// it, or the neighbour would assign the frame to the inner VLAN.
    pub(crate) fn untag_frame(&self, packet: &mut impl Packet, egress: PortId) -> Result<(), DropReason> {
        let vlan = self.ports[egress].native_vlan;
        match EthernetHeader::parse(packet.bytes()).map(|link| link.vlan_tags) {
            Some([Some(_), Some(_)]) if self.trunk_ports >> egress & 1 == 1 => Ok(()),
            Some([Some(tci), _]) if vlan != 0 && [0, vlan].contains(&(tci & VLAN_ID_MASK)) => {
                wire::remove_bytes(packet, VLAN_TAG_OFFSET, 4).map_err(|_| DropReason::NoBuffer)
            }
            _ => Ok(()),
        }
    }
}
