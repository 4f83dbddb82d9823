//! Detects IP in a payload that has no type field: that of an MPLS label stack or of a GTP-U message.
//!
//! The payload may also be an Ethernet frame whose destination address starts with the nibble 4 or 6 (RFC 8469), so the
//! version field alone proves nothing.

use super::{
    bytes::{read_array, read_be16},
    checksum,
    ethernet::{ETHERNET_HEADER_LENGTH, IPV4, IPV6, MIN_FRAME_LENGTH, is_vlan_tag},
};

const FCS_LENGTH: usize = 4;

/// What the caller does with an IP header. A write requires more evidence, since an error corrupts the frame.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Access {
    Read,
    Write,
}

/// Returns the EtherType of the IP packet that `payload` starts with, or `None` if it cannot be verified for `access`.
/// `length` is that of the whole payload, which a capture may have truncated. It is `None` inside a first fragment.
#[inline(never)]
pub(super) fn detect_ip(payload: &[u8], length: Option<usize>, access: Access) -> Option<u16> {
    match payload.first()? >> 4 {
        4 => verify_ipv4(payload, length, access)?.then_some(IPV4),
        6 => verify_ipv6(payload, length)?.then_some(IPV6),
        _ => None,
    }
}

/// Checks the total length and the header checksum. Returns `None` if `payload` lacks bytes that this needs. For a
/// write, a packet that also parses as Ethernet must have a valid transport checksum too.
fn verify_ipv4(payload: &[u8], length: Option<usize>, access: Access) -> Option<bool> {
    let header = payload.get(..4 * usize::from(payload[0] & 0xf))?;
    let fixed_header = read_array::<20>(header, 0)?;
    let total_length = usize::from(read_be16(header, 2)?);
    if total_length < header.len()
        || !matches_length(total_length, length)
        || checksum::compute_sum(0, header) != 0xffff
    {
        return Some(false);
    }
    if access == Access::Read || !is_common_ethertype(read_be16(header, 12)?) {
        return Some(true);
    }
    Some(verify_transport(fixed_header[9], &header[12..20], payload.get(header.len()..total_length)?))
}

/// IPv6 has no header checksum, so this checks the payload length, the next header and both addresses. Returns `None` if
/// `payload` lacks bytes that this needs.
fn verify_ipv6(payload: &[u8], length: Option<usize>) -> Option<bool> {
    let header = read_array::<40>(payload, 0)?;
    let total_length = header.len() + usize::from(read_be16(header, 4)?);
    let source_prefix = read_be16(header, 8)?;
    let destination_prefix = read_be16(header, 24)?;
    let is_plausible = matches_length(total_length, length)
        && is_assigned_next_header(header[6])
        && is_assigned_unicast(source_prefix)
        && (is_assigned_unicast(destination_prefix) || destination_prefix >= 0xff00);
    if !is_plausible {
        return Some(false);
    }
    let ethertype = read_be16(header, 12)?;
    let length_as_802_3 = (ETHERNET_HEADER_LENGTH + usize::from(ethertype)).max(MIN_FRAME_LENGTH as usize);
    let parses_as_ethernet = is_common_ethertype(ethertype)
        || (0x8800..=0x89ff).contains(&ethertype)
        || (length.is_some() && matches_length(length_as_802_3, length));
    if !parses_as_ethernet {
        return Some(true);
    }
    Some(verify_transport(header[6], &header[8..], payload.get(header.len()..total_length)?))
}

/// Whether a packet of `declared_length` fills a payload of `length`, but for Ethernet's padding and an FCS. Both are
/// in bytes. An unknown `length` always matches.
fn matches_length(declared_length: usize, length: Option<usize>) -> bool {
    let maximum_length = declared_length.max(MIN_FRAME_LENGTH as usize - ETHERNET_HEADER_LENGTH) + FCS_LENGTH;
    length.is_none_or(|length| (declared_length..=maximum_length).contains(&length))
}

/// Whether `segment` is TCP, UDP or ICMPv6 with a valid checksum. That decides for a payload that also reads as Ethernet.
fn verify_transport(protocol: u8, addresses: &[u8], segment: &[u8]) -> bool {
    let pseudo_header = checksum::compute_sum(u32::from(protocol) + segment.len() as u32, addresses);
    matches!(protocol, 6 | 17 | 58) && checksum::compute_sum(pseudo_header.into(), segment) == 0xffff
}

/// Whether `ethertype` is that of IP, a VLAN tag, ARP, slow protocols, MPLS, PPPoE, EAPOL, LLDP, MACsec, PBB, PTP or
/// CFM.
fn is_common_ethertype(ethertype: u16) -> bool {
    is_vlan_tag(ethertype)
        || matches!(ethertype, IPV4 | IPV6 | 0x0806 | 0x8809 | 0x8847 | 0x8848 | 0x8863 | 0x8864)
        || matches!(ethertype, 0x888e | 0x88cc | 0x88e5 | 0x88e7 | 0x88f7 | 0x8902)
}

/// The extension headers and protocols that are in use over IPv6.
fn is_assigned_next_header(next_header: u8) -> bool {
    matches!(next_header, 0 | 4 | 6 | 17 | 33 | 41 | 43 | 44 | 46 | 47 | 50 | 51 | 58..=60 | 88 | 89 | 97)
        || matches!(next_header, 103 | 108 | 112 | 115 | 132 | 135..=137 | 139 | 140 | 143)
}

/// Whether an IPv6 address whose first 16 bits are `prefix` is NAT64, global, SRv6, unique local or link-local.
fn is_assigned_unicast(prefix: u16) -> bool {
    matches!(prefix, 0x0064 | 0x2000..=0x3fff | 0x5f00 | 0xfc00..=0xfdff | 0xfe80)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ipv4_whose_source_resembles_an_ethertype_is_read_but_not_written() {
        for first_octet in [8, 129, 145] {
            let mut packet =
                vec![0x45, 0, 0, 60, 0, 0, 0, 0, 64, 50, 0, 0, first_octet, 0, 1, 1, 10, 0, 0, 1];
            let header_checksum = !checksum::compute_sum(0, &packet);
            packet[10..12].copy_from_slice(&header_checksum.to_be_bytes());
            packet.resize(60, 0);
            assert_eq!(detect_ip(&packet, Some(60), Access::Read), Some(IPV4));
            assert_eq!(detect_ip(&packet, Some(60), Access::Write), None);
        }
    }
}
