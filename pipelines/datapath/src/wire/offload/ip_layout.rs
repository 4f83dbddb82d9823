//! Locates and updates the IP and tunnel headers of a frame that is segmented or coalesced.
//!
//! A `virtio_net_hdr` does not indicate tunnelling. It points at the inner TCP or UDP header, and the inner IP header
//! is the one that ends there and has a matching length. Any tunnel over UDP is therefore supported, on any port.

use super::write_be16;
use crate::wire::{
    EthernetHeader,
    bytes::read_be16,
    checksum,
    ethernet::{IPV4, IPV6},
    ip::{FragmentKind, IpHeader, UDP},
};

const IPIP: u8 = 4;
const IPV6_IN_IP: u8 = 41;
const GRE: u8 = 47;
/// Flags in the first byte of a GRE header.
const GRE_CHECKSUM: u8 = 0x80;
const GRE_SEQUENCE: u8 = 0x10;

/// The offsets of an IP header and of its payload in a frame, and the payload's protocol.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct IpHeaderLayout {
    pub(super) is_v4: bool,
    pub(super) offset: usize,
    pub(super) protocol: u8,
    pub(super) transport_offset: usize,
}

impl IpHeaderLayout {
    fn parse(frame: &[u8], ethertype: u16, offset: usize) -> Option<IpHeaderLayout> {
        let ip = IpHeader::parse_at(frame, ethertype, offset)
            .filter(|ip| ip.fragment == FragmentKind::Unfragmented)?;
        Some(IpHeaderLayout {
            is_v4: ethertype == IPV4,
            offset,
            protocol: ip.protocol,
            transport_offset: ip.transport_offset,
        })
    }

    /// Parses the outermost IP header of `frame`, if it directly follows the Ethernet header and any VLAN tags.
    #[inline]
    pub(super) fn parse_outermost(frame: &[u8]) -> Option<IpHeaderLayout> {
        let link = EthernetHeader::parse(frame).filter(|link| matches!(link.ethertype, IPV4 | IPV6))?;
        IpHeaderLayout::parse(frame, link.ethertype, link.payload_offset)
    }

    /// Returns the IP header in this header's tunnel that ends at offset `transport` of `frame`.
    pub(super) fn find_inner_header(&self, frame: &[u8], transport: usize) -> Option<IpHeaderLayout> {
        let tunnel_header_length = match self.protocol {
            IPIP | IPV6_IN_IP => 0,
            GRE if frame.get(self.transport_offset)? & GRE_SEQUENCE == 0 => {
                4 + 4 * usize::from(frame[self.transport_offset] >> 7)
            }
            UDP => 8,
            _ => return None,
        };
        let candidates = (self.transport_offset + tunnel_header_length..transport)
            .rev()
            .flat_map(|offset| [(IPV4, offset), (IPV6, offset)]);
        candidates.filter_map(|(ethertype, offset)| IpHeaderLayout::parse(frame, ethertype, offset)).find(
            |inner| {
                let (field, length) = inner.compute_length_field(frame.len());
                inner.transport_offset == transport && read_be16(frame, field) == Some(length)
            },
        )
    }

    /// Returns the offset of the header's length field, and its value for a frame of `length` bytes.
    #[inline]
    pub(super) fn compute_length_field(&self, length: usize) -> (usize, u16) {
        if self.is_v4 {
            (self.offset + 2, (length - self.offset) as u16)
        } else {
            (self.offset + 4, (length - self.offset - 40) as u16)
        }
    }

    /// Sets the length field in `frame` for a frame of `length` bytes, and adds `index` to the IPv4 identification.
    #[inline]
    pub(super) fn update_length_and_id(&self, frame: &mut [u8], length: usize, index: usize) {
        let (field, length) = self.compute_length_field(length);
        if !self.is_v4 {
            return write_be16(frame, field, length);
        }
        // The checksum is updated incrementally (RFC 1624), so an invalid one stays invalid.
        let [old_length, old_id, old_sum] =
            [2, 4, 10].map(|offset| read_be16(frame, self.offset + offset).unwrap_or(0));
        let id = old_id.wrapping_add(index as u16);
        let sum = [!old_sum, !old_length, length, !old_id, id].into_iter().map(u32::from).sum();
        write_be16(frame, field, length);
        write_be16(frame, self.offset + 4, id);
        write_be16(frame, self.offset + 10, !checksum::compute_sum(sum, &[]));
    }

    /// The sum of the pseudo-header without its length.
    pub(super) fn sum_pseudo_header(&self, frame: &[u8]) -> u16 {
        let addresses =
            if self.is_v4 { self.offset + 12..self.offset + 20 } else { self.offset + 8..self.offset + 40 };
        checksum::compute_sum(self.protocol.into(), &frame[addresses])
    }

    /// Updates the outer lengths, identification and checksums of segment `index` in `frame`, whose inner packet is
    /// final.
    pub(super) fn update_tunnel_headers(&self, frame: &mut [u8], index: usize) {
        self.update_length_and_id(frame, frame.len(), index);
        let start = self.transport_offset;
        let length = frame.len() - self.transport_offset;
        let (has_checksum, pseudo_header) = match self.protocol {
            UDP => {
                write_be16(frame, start + 4, length as u16);
                (
                    read_be16(frame, start + 6) != Some(0),
                    u32::from(self.sum_pseudo_header(frame)) + length as u32,
                )
            }
            _ => (self.protocol == GRE && frame[start] & GRE_CHECKSUM != 0, 0),
        };
        if has_checksum {
            let offset = start + if self.protocol == UDP { 6 } else { 4 };
            write_be16(frame, offset, 0);
            write_be16(
                frame,
                offset,
                checksum::compute_checksum(pseudo_header, &frame[start..], self.protocol == UDP),
            );
        }
    }
}
