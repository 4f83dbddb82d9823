//! Locates the IP header of a frame behind PPPoE and MPLS.

use super::{
    bytes::{read_array, read_be16},
    ethernet::{EthernetHeader, IPV4, IPV6},
    untyped::{Access, detect_ip},
};

const PPPOE_SESSION: u16 = 0x8864;
/// Version 1, type 1, and the code of session data (RFC 2516).
const PPPOE_SESSION_PREFIX: u16 = 0x1100;
const PPPOE_HEADER_LENGTH: usize = 6;
const MPLS: u16 = 0x8847;
const MPLS_MULTICAST: u16 = 0x8848;

/// Returns the EtherType and the offset of the IP header behind `link`. `length` is that of the whole `frame`, if
/// known. Returns `None` if the frame carries no IP. `access` selects how strictly an MPLS payload is verified to be
/// IP.
#[inline(always)]
pub(super) fn locate_ip(
    frame: &[u8],
    length: Option<usize>,
    link: &EthernetHeader,
    access: Access,
) -> Option<(u16, usize)> {
    match link.ethertype {
        IPV4 | IPV6 => Some((link.ethertype, link.payload_offset)),
        PPPOE_SESSION => locate_ip_in_pppoe(frame, length, link.payload_offset, access),
        MPLS | MPLS_MULTICAST => locate_ip_in_mpls(frame, length, link.payload_offset, access),
        _ => None,
    }
}

/// Returns the offset at which the payload behind `link` ends in a `frame` of `length`, or `None` if a PPPoE header
/// declares more bytes than the frame has.
#[inline(always)]
pub(super) fn find_payload_end(frame: &[u8], length: usize, link: &EthernetHeader) -> Option<usize> {
    if link.ethertype != PPPOE_SESSION {
        return Some(length);
    }
    let end =
        link.payload_offset + PPPOE_HEADER_LENGTH + usize::from(read_be16(frame, link.payload_offset + 4)?);
    (end <= length).then_some(end)
}

/// Returns the EtherType and offset of the IP header in the PPPoE session packet at `header_offset`.
fn locate_ip_in_pppoe(
    frame: &[u8],
    length: Option<usize>,
    header_offset: usize,
    access: Access,
) -> Option<(u16, usize)> {
    if read_be16(frame, header_offset)? != PPPOE_SESSION_PREFIX {
        return None;
    }
    let offset = header_offset + PPPOE_HEADER_LENGTH;
    // An odd first byte is the whole protocol number: the field was compressed (RFC 1661, 6.5).
    let (protocol, payload_offset) = match *frame.get(offset)? {
        byte if byte & 1 == 1 => (u16::from(byte), offset + 1),
        _ => (read_be16(frame, offset)?, offset + 2),
    };
    match protocol {
        0x0021 => Some((IPV4, payload_offset)),
        0x0057 => Some((IPV6, payload_offset)),
        0x0281 | 0x0283 => locate_ip_in_mpls(frame, length, payload_offset, access),
        _ => None,
    }
}

/// Returns the EtherType and offset of the IP header after the label stack at `offset`. Pseudowires are not parsed.
fn locate_ip_in_mpls(
    frame: &[u8],
    length: Option<usize>,
    mut offset: usize,
    access: Access,
) -> Option<(u16, usize)> {
    while read_array::<4>(frame, offset)?[2] & 1 == 0 {
        offset += 4;
    }
    offset += 4;
    let payload_length = length.map(|length| length.saturating_sub(offset));
    Some((detect_ip(&frame[offset..], payload_length, access)?, offset))
}
