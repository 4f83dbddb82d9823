//! Finds the packet inside an unencrypted tunnel: IP in IP, GRE or GTP-U.

use super::{
    bytes::{read_array, read_be16},
    encapsulation::locate_ip,
    ethernet::{EthernetHeader, IPV4, IPV6},
    ip::{FragmentKind, IpHeader, UDP},
    untyped::{Access, detect_ip},
};

const IP_IN_IP: u8 = 4;
const IPV6_IN_IP: u8 = 41;
const GRE: u8 = 47;
pub(super) const GTP_U_PORT: u16 = 2152;

const GRE_HAS_CHECKSUM: u16 = 0x8000;
const GRE_HAS_KEY: u16 = 0x2000;
/// The type of an Ethernet frame in GRE.
const TRANSPARENT_ETHERNET_BRIDGING: u16 = 0x6558;

/// The type of a GTP-U message that carries a user's packet.
const G_PDU: u8 = 255;
const GTP_HAS_EXTENSION: u8 = 0b100;
/// Any of these flags brings the sequence number, the N-PDU number and the type of the first extension header.
const GTP_HAS_OPTIONS: u8 = 0b111;
const MAX_GTP_EXTENSIONS: usize = 8;

/// The IP packet that a tunnel packet encapsulates.
pub(super) struct InnerPacket<'a> {
    /// GRE's key or GTP-U's TEID, which tells apart the tunnels between two addresses. It is 0 if there is neither.
    pub(super) tunnel_id: u32,
    /// The bytes that the offsets in `ip` count from.
    pub(super) bytes: &'a [u8],
    /// The length of `bytes` before any truncation. It is unknown inside a first fragment.
    pub(super) length: Option<usize>,
    pub(super) ip: IpHeader,
}

impl<'a> InnerPacket<'a> {
    /// Returns the IP packet that `outer` encapsulates, or `None` if there is none or a header is malformed. `outer`
    /// must not be a non-first fragment. `length` is that of the whole `frame`, if known.
    pub(super) fn from_outer(outer: &IpHeader, frame: &'a [u8], length: Option<usize>) -> Option<Self> {
        let payload = frame.get(outer.transport_offset..)?;
        let payload_length = match outer.fragment {
            FragmentKind::Unfragmented => length.map(|length| length.saturating_sub(outer.transport_offset)),
            _ => None,
        };
        match outer.protocol {
            IP_IN_IP => InnerPacket::parse(payload, payload_length, IPV4, 0),
            IPV6_IN_IP => InnerPacket::parse(payload, payload_length, IPV6, 0),
            GRE => InnerPacket::parse_gre(payload, payload_length),
            UDP if read_be16(payload, 2)? == GTP_U_PORT => InnerPacket::parse_gtp(payload),
            _ => None,
        }
    }

    /// Parses the IP header in `bytes`, a tunnel's payload, skipping any Ethernet, PPPoE and MPLS headers. `ethertype`
    /// is the protocol that `bytes` starts with. `length` and `tunnel_id` are stored in the fields of those names.
    /// Returns `None` if the payload is not IP, or a header is malformed or truncated.
    fn parse(bytes: &'a [u8], length: Option<usize>, ethertype: u16, tunnel_id: u32) -> Option<Self> {
        let link = match ethertype {
            TRANSPARENT_ETHERNET_BRIDGING => EthernetHeader::parse(bytes)?,
            _ => EthernetHeader { vlan_tags: [None; 2], ethertype, payload_offset: 0 },
        };
        let (ethertype, offset) = locate_ip(bytes, length, &link, Access::Read)?;
        Some(InnerPacket { tunnel_id, bytes, length, ip: IpHeader::parse_at(bytes, ethertype, offset)? })
    }

    /// Parses the GRE packet that starts at `header`. Returns `None` for source routing, for another version, and for
    /// sequence numbers, with which the receiver discards reordered packets (RFC 2890). `length` is the untruncated
    /// length of `header` in bytes, if known.
    fn parse_gre(header: &'a [u8], length: Option<usize>) -> Option<Self> {
        let flags = read_be16(header, 0).filter(|flags| flags & !(GRE_HAS_CHECKSUM | GRE_HAS_KEY) == 0)?;
        let mut payload = header.get(if flags & GRE_HAS_CHECKSUM == 0 { 4 } else { 8 }..)?;
        let mut key = &[0; 4];
        if flags & GRE_HAS_KEY != 0 {
            (key, payload) = payload.split_first_chunk()?;
        }
        let length = length.map(|length| length.saturating_sub(header.len() - payload.len()));
        InnerPacket::parse(payload, length, read_be16(header, 2)?, u32::from_be_bytes(*key))
    }

    /// Parses the UDP `datagram` as GTP-U. Any program may use the port, so the version, type and length are verified.
    /// Returns `None` unless it is a GTPv1 G-PDU that carries IP.
    fn parse_gtp(datagram: &'a [u8]) -> Option<Self> {
        let [flags, message_type, high, low, teid @ ..] = *read_array::<8>(datagram, 8)?;
        let fills_datagram = read_be16(datagram, 4)?.checked_sub(16)? == u16::from_be_bytes([high, low]);
        if flags >> 4 != 0b0011 || message_type != G_PDU || !fills_datagram {
            return None;
        }
        let mut offset = if flags & GTP_HAS_OPTIONS == 0 { 16 } else { 20 };
        if flags & GTP_HAS_EXTENSION != 0 {
            offset = skip_gtp_extensions(datagram, offset)?;
        }
        let packet = datagram.get(offset..)?;
        // The payload of a 5G session may be an Ethernet frame, or unstructured.
        let length = Some(usize::from(read_be16(datagram, 4)?).checked_sub(offset)?);
        InnerPacket::parse(packet, length, detect_ip(packet, length, Access::Read)?, u32::from_be_bytes(teid))
    }
}

/// Returns the offset after the extension headers that start at `offset` in `datagram`. Each begins with its length in
/// 32-bit words, and the preceding byte is its type. Type 0 ends the chain. Returns `None` if the chain is truncated or
/// has more than `MAX_GTP_EXTENSIONS` headers.
fn skip_gtp_extensions(datagram: &[u8], mut offset: usize) -> Option<usize> {
    for _ in 0..=MAX_GTP_EXTENSIONS {
        if *datagram.get(offset - 1)? == 0 {
            return Some(offset);
        }
        offset += 4 * usize::from(*datagram.get(offset)?);
    }
    None
}
