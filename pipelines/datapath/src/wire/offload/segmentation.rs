//! Segments a GSO frame into packets, and completes offloaded checksums.

use super::{
    CWR, FIN_AND_PSH, PartialChecksum, TCP_CHECKSUM_OFFSET, TCP_FLAGS_OFFSET, UDP_CHECKSUM_OFFSET,
    VirtioNetHeader, ip_layout::IpHeaderLayout, write_be16,
};
use crate::wire::{
    checksum,
    ethernet::EthernetHeader,
    ip::{IpHeader, TCP, UDP},
};

const SCTP: u8 = 132;
/// A shorter frame gets its full checksum at once, because it may be padded later and the sum is cheap.
const MIN_PARTIAL_CHECKSUM_FRAME_LENGTH: usize = 72;

/// The layout of a received frame, from which each of its segments is written.
#[derive(Clone, Copy, Debug)]
pub struct SegmentationPlan {
    offload: VirtioNetHeader,
    /// The transport protocol that the checksum belongs to, or 0 if it does not follow a recognised IP header.
    protocol: u8,
    /// The innermost IP header. Like `tunnel_layout` and `pseudo_header_sum`, it is set only if the frame is
    /// segmented.
    ip_layout: IpHeaderLayout,
    tunnel_layout: Option<IpHeaderLayout>,
    /// The sum of the pseudo-header without the length.
    pseudo_header_sum: u16,
    header_length: usize,
    length: usize,
}

impl VirtioNetHeader {
    /// Plans the segmentation of `frame`. Returns `None` if this header is inconsistent with `frame`, or requests
    /// segmentation of a protocol other than TCP or UDP.
    pub fn plan_segmentation(self, frame: &[u8]) -> Option<SegmentationPlan> {
        let length = frame.len();
        let mut plan = SegmentationPlan {
            offload: self,
            protocol: 0,
            ip_layout: IpHeaderLayout::default(),
            tunnel_layout: None,
            pseudo_header_sum: 0,
            header_length: length,
            length,
        };
        if self.gso_size > 0 {
            return plan.find_headers(frame);
        }
        if let Some((start, field)) = self.checksum_offsets {
            if start + field + 2 > length || length - start > 0xffff {
                return None;
            }
            let ip = IpHeader::parse(frame, length, &EthernetHeader::parse(frame)?)
                .filter(|ip| ip.transport_offset == start);
            plan.protocol = ip.map_or(0, |ip| ip.protocol);
        }
        Some(plan)
    }
}

impl SegmentationPlan {
    /// Fills in the header layout of the GSO `frame`. Returns `None` if it cannot be segmented.
    fn find_headers(mut self, frame: &[u8]) -> Option<SegmentationPlan> {
        let outer = IpHeaderLayout::parse_outermost(frame)?;
        // A frame that a NIC has coalesced (LRO) has no partial checksum to locate its transport header.
        let start = self.offload.checksum_offsets.map_or(outer.transport_offset, |(start, _)| start);
        self.tunnel_layout = (start != outer.transport_offset).then_some(outer);
        self.ip_layout =
            self.tunnel_layout.map_or(Some(outer), |outer| outer.find_inner_header(frame, start))?;
        self.protocol = self.ip_layout.protocol;
        let (field, length) = match self.protocol {
            TCP if !self.offload.is_udp => {
                (TCP_CHECKSUM_OFFSET, 4 * usize::from(frame.get(start + 12)? >> 4).max(5))
            }
            UDP if self.offload.is_udp => (UDP_CHECKSUM_OFFSET, 8),
            _ => return None,
        };
        self.header_length = start + length;
        if self.header_length > frame.len() || frame.len() - start > 0xffff {
            return None;
        }
        self.pseudo_header_sum = match self.offload.checksum_offsets.replace((start, field)) {
            None => self.ip_layout.sum_pseudo_header(frame),
            Some((_, declared_field)) if declared_field == field => {
                checksum::compute_sum((!((frame.len() - start) as u16)).into(), &frame[start + field..][..2])
            }
            Some(_) => return None,
        };
        Some(self)
    }

    /// Returns the number of segments, which is at least 1.
    #[inline]
    pub fn count_segments(&self) -> usize {
        (self.length - self.header_length).div_ceil(self.offload.gso_size.max(1)).max(1)
    }

    /// Returns the byte range of the payload of segment `index` within the received frame.
    #[inline]
    fn get_payload_range(&self, index: usize) -> std::ops::Range<usize> {
        let start = self.header_length + index * self.offload.gso_size;
        start..self.length.min(start + self.offload.gso_size)
    }

    /// Returns the length of segment `index` in bytes, including all headers.
    #[inline]
    pub fn get_segment_length(&self, index: usize) -> usize {
        self.header_length + self.get_payload_range(index).len()
    }

    /// Writes segment `index` of `frame` to `out`, with full checksums. The length of `out` must be
    /// [`SegmentationPlan::get_segment_length`].
    pub fn write_segment(&self, frame: &[u8], index: usize, out: &mut [u8]) {
        self.copy_segment(frame, index, out);
        self.finalize_checksums(index, out);
    }

    /// Writes segment `index` of `frame` to `out`. Returns its partial checksum if the kernel can complete that, and
    /// otherwise writes full checksums and returns `None`.
    #[inline]
    pub fn write_segment_with_partial_checksum(
        &self,
        frame: &[u8],
        index: usize,
        out: &mut [u8],
    ) -> Option<PartialChecksum> {
        self.copy_segment(frame, index, out);
        self.get_partial_checksum(index).or_else(|| {
            self.finalize_checksums(index, out);
            None
        })
    }

    /// Returns the partial checksum of segment `index`, if the kernel can complete it.
    #[inline]
    fn get_partial_checksum(&self, index: usize) -> Option<PartialChecksum> {
        let (start, field) = self.offload.checksum_offsets?;
        let length = self.get_segment_length(index);
        let is_supported =
            matches!((self.protocol, field), (TCP, TCP_CHECKSUM_OFFSET) | (UDP, UDP_CHECKSUM_OFFSET))
                && self.tunnel_layout.is_none();
        (is_supported && length >= MIN_PARTIAL_CHECKSUM_FRAME_LENGTH).then(|| PartialChecksum {
            transport_length: (length - start) as u16,
            is_tcp: self.protocol == TCP,
            is_segment: self.offload.gso_size > 0,
            has_more_segments: !self.is_last(index),
        })
    }

    /// Returns the partial checksum, header length and payload range of segment `index`, if its payload need not be
    /// copied. That holds for TCP, whose payload the switch never reads.
    #[inline]
    pub fn get_zero_copy_layout(
        &self,
        index: usize,
    ) -> Option<(PartialChecksum, usize, std::ops::Range<usize>)> {
        let partial =
            self.get_partial_checksum(index).filter(|partial| partial.is_tcp && partial.is_segment)?;
        Some((partial, self.header_length, self.get_payload_range(index)))
    }

    /// Whether packet `index` is the last.
    #[inline]
    pub fn is_last(&self, index: usize) -> bool {
        self.get_payload_range(index).end == self.length
    }

    /// Writes the headers and payload of segment `index` of `frame` to `out`, without completing the transport
    /// checksum.
    #[inline]
    fn copy_segment(&self, frame: &[u8], index: usize, out: &mut [u8]) {
        let (headers, payload) = out.split_at_mut(self.header_length);
        self.write_headers(frame, index, headers);
        payload.copy_from_slice(&frame[self.get_payload_range(index)]);
    }

    /// Writes the headers of packet `index`, with its own lengths, identification, sequence number, flags and partial
    /// checksum.
    #[inline]
    pub fn write_headers(&self, frame: &[u8], index: usize, out: &mut [u8]) {
        out.copy_from_slice(&frame[..self.header_length]);
        let Some((start, field)) = self.offload.checksum_offsets else { return };
        if self.offload.gso_size == 0 {
            return;
        }
        let length = self.get_segment_length(index) - start;
        self.ip_layout.update_length_and_id(out, start + length, index);
        write_be16(
            out,
            start + field,
            checksum::compute_sum(u32::from(self.pseudo_header_sum) + length as u32, &[]),
        );
        if self.protocol == UDP {
            return write_be16(out, start + 4, length as u16);
        }
        let sequence = &mut out[start + 4..start + 8];
        let first = u32::from_be_bytes([sequence[0], sequence[1], sequence[2], sequence[3]]);
        sequence.copy_from_slice(&first.wrapping_add((index * self.offload.gso_size) as u32).to_be_bytes());
        if !self.is_last(index) {
            out[start + TCP_FLAGS_OFFSET] &= !FIN_AND_PSH;
        }
        if index > 0 && self.offload.has_classic_ecn {
            out[start + TCP_FLAGS_OFFSET] &= !CWR;
        }
    }

    /// Completes the transport checksum and any tunnel headers of segment `index` in `out`.
    fn finalize_checksums(&self, index: usize, out: &mut [u8]) {
        let Some((start, field)) = self.offload.checksum_offsets else { return };
        if self.protocol == SCTP && out.len() >= start + 12 {
            out[start + 8..start + 12].fill(0);
            let crc = crc32c::crc32c(&out[start..]);
            return out[start + 8..start + 12].copy_from_slice(&crc.to_le_bytes());
        }
        write_be16(out, start + field, checksum::compute_checksum(0, &out[start..], self.protocol != TCP));
        if let Some(tunnel) = &self.tunnel_layout {
            tunnel.update_tunnel_headers(out, index);
        }
    }
}
