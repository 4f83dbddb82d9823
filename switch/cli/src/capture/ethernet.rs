//! Gives the packets of other link types an Ethernet header.

use pcap_parser::Linktype;

/// Locally administered, and never the source of a frame, so a bridge floods to it.
const DESTINATION_MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];
const SOURCE_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
const ETHERTYPE_IPV4: u16 = 0x0800;
const ETHERTYPE_IPV6: u16 = 0x86dd;
/// For a payload of unknown type: the second EtherType that IEEE 802 sets aside for experiments.
const ETHERTYPE_UNKNOWN: u16 = 0x88b6;

/// The link-layer header format of captured packets.
#[derive(Clone, Copy)]
pub(super) enum Framing {
    Ethernet,
    RawIp,
    /// BSD loopback: a 4-byte address family, then the IP header.
    Loopback,
    /// Linux cooked capture, as `tcpdump -i any` writes it.
    LinuxSll,
    LinuxSll2,
}

impl Framing {
    /// Returns the framing of `link_type`, or `None` if it cannot be converted to Ethernet.
    pub(super) fn from_link_type(link_type: Linktype) -> Option<Framing> {
        match link_type.0 {
            1 => Some(Framing::Ethernet),
            12 | 14 | 101 | 228 | 229 => Some(Framing::RawIp),
            0 | 108 => Some(Framing::Loopback),
            113 => Some(Framing::LinuxSll),
            276 => Some(Framing::LinuxSll2),
            _ => None,
        }
    }

    /// The Ethernet frame for the captured `data` of a packet of `length`, and that frame's length.
    pub(super) fn convert_to_ethernet(self, data: &[u8], length: u32) -> (Vec<u8>, u32) {
        let length = length.max(data.len() as u32);
        let read_ethertype = |offset: usize| {
            data.get(offset..offset + 2)
                .map_or(ETHERTYPE_UNKNOWN, |bytes| u16::from_be_bytes([bytes[0], bytes[1]]))
        };
        let infer_ethertype = |offset: usize| match data.get(offset).map(|byte| byte >> 4) {
            Some(4) => ETHERTYPE_IPV4,
            Some(6) => ETHERTYPE_IPV6,
            _ => ETHERTYPE_UNKNOWN,
        };
        // A bridge takes no frame from a group address, or from the zeroes that a loopback interface has.
        let read_source_mac = |length_offset: usize, offset: usize| {
            data.get(offset..offset + 6)
                .filter(|mac| data[length_offset] == 6 && mac[0] & 1 == 0 && **mac != [0; 6])
        };
        let (header_length, protocol, source) = match self {
            Framing::Ethernet => return (data.to_vec(), length),
            Framing::RawIp => (0, infer_ethertype(0), None),
            Framing::Loopback => (4, infer_ethertype(4), None),
            Framing::LinuxSll => (16, read_ethertype(14), read_source_mac(5, 6)),
            Framing::LinuxSll2 => (20, read_ethertype(0), read_source_mac(11, 12)),
        };
        let payload_length = length.saturating_sub(header_length as u32);
        // Linux numbers the payloads that have no EtherType below 0x600. On the wire they have a length.
        let ethertype = if protocol < 0x600 { payload_length.min(1500) as u16 } else { protocol };
        let payload = data.get(header_length..).unwrap_or_default();
        let frame =
            [&DESTINATION_MAC, source.unwrap_or(&SOURCE_MAC), &ethertype.to_be_bytes(), payload].concat();
        (frame, payload_length.saturating_add(14))
    }
}
