//! Coalesces segments that are sent together into one GSO frame for the kernel.
//!
//! A packet is appended only if segmenting the frame again would reproduce it exactly. A packet that was marked, or
//! that follows a dropped one, therefore starts a new frame.

use super::{
    CWR, FIN_AND_PSH, GSO_ECN, GSO_TCPV4, GSO_TCPV6, GSO_UDP_L4, NEEDS_CHECKSUM, PartialChecksum,
    TCP_FLAGS_OFFSET, VirtioNetHeader, ip_layout::IpHeaderLayout, write_be16,
};
use crate::wire::{
    bytes::{read_array, read_be16},
    checksum,
};

/// Packets whose headers exceed this length are not coalesced.
const MAX_HEADER_LENGTH: usize = 160;

/// One packet, or several segments of one flow. It is sent as [`GsoFrame::prefix`], followed by each packet without
/// its first [`GsoFrame::get_shared_header_length`] bytes.
pub struct GsoFrame {
    /// A `virtio_net_hdr`, followed by the first packet's headers if segments can be appended.
    prefix: [u8; VirtioNetHeader::LENGTH + MAX_HEADER_LENGTH],
    /// The bits of those headers that all segments have in common.
    invariant_mask: [u8; MAX_HEADER_LENGTH],
    partial_checksum: Option<PartialChecksum>,
    is_open: bool,
    ip_layout: IpHeaderLayout,
    header_length: usize,
    /// The payload length of the first segment.
    gso_size: usize,
    /// The total payload length of all segments.
    payload_length: usize,
    segment_count: usize,
}

impl GsoFrame {
    /// The kernel's limit on UDP segments in a frame, applied to TCP too.
    pub(crate) const MAX_SEGMENTS: usize = 64;

    /// Starts a frame with one packet of `length` bytes, whose first bytes are `frame`. `partial` is its pending
    /// checksum.
    #[inline]
    pub fn new(frame: &[u8], length: usize, partial: Option<PartialChecksum>) -> GsoFrame {
        let partial = partial.filter(|partial| usize::from(partial.transport_length) < length);
        let mut gso_frame = GsoFrame {
            prefix: [0; VirtioNetHeader::LENGTH + MAX_HEADER_LENGTH],
            invariant_mask: [0xff; MAX_HEADER_LENGTH],
            partial_checksum: partial,
            is_open: false,
            ip_layout: IpHeaderLayout::default(),
            header_length: 0,
            gso_size: 0,
            payload_length: 0,
            segment_count: 1,
        };
        if let Some(partial) = partial {
            let start = length - usize::from(partial.transport_length);
            gso_frame.prefix[0] = NEEDS_CHECKSUM;
            gso_frame.set_virtio_field(6, start);
            gso_frame.set_virtio_field(8, partial.get_checksum_offset());
            gso_frame.is_open = gso_frame.start_coalescing(frame, length, partial, start).is_some();
        }
        gso_frame
    }

    /// Sets the 16-bit field at `offset` in the `virtio_net_hdr` to `value`.
    fn set_virtio_field(&mut self, offset: usize, value: usize) {
        self.prefix[offset..offset + 2].copy_from_slice(&(value as u16).to_ne_bytes());
    }

    /// Stores the headers of `frame`, whose transport header is at `start`, and builds `invariant_mask`. Returns
    /// `None` if no segment can be appended to this packet.
    fn start_coalescing(
        &mut self,
        frame: &[u8],
        length: usize,
        partial: PartialChecksum,
        start: usize,
    ) -> Option<()> {
        let ip_layout = partial
            .has_more_segments
            .then(|| IpHeaderLayout::parse_outermost(frame))?
            .filter(|ip_layout| ip_layout.transport_offset == start)?;
        let header_length =
            start + if partial.is_tcp { 4 * usize::from(frame.get(start + 12)? >> 4).max(5) } else { 8 };
        self.prefix[VirtioNetHeader::LENGTH..]
            .get_mut(..header_length)?
            .copy_from_slice(frame.get(..header_length)?);
        self.ip_layout = ip_layout;
        self.header_length = header_length;
        self.gso_size = length - header_length;
        self.payload_length = length - header_length;
        // Lengths, checksums, the identification and the sequence number differ, and so do some flags.
        let variable_ip_fields = if ip_layout.is_v4 { [2..6, 10..12] } else { [4..6, 4..6] };
        for field in variable_ip_fields {
            self.invariant_mask[ip_layout.offset..][field].fill(0);
        }
        self.invariant_mask[start..][4..8].fill(0);
        self.invariant_mask[start + partial.get_checksum_offset()..][..2].fill(0);
        if partial.is_tcp {
            self.invariant_mask[start + TCP_FLAGS_OFFSET] = !(FIN_AND_PSH | CWR);
        }
        Some(())
    }

    /// Appends the packet of `length` bytes that starts with `frame`, if it is the next segment. Returns whether it
    /// was appended.
    #[inline]
    pub fn try_append(&mut self, frame: &[u8], length: usize, partial: Option<PartialChecksum>) -> bool {
        let Some(partial) = partial.filter(|partial| self.is_open && partial.is_segment) else {
            return false;
        };
        let ip_layout = self.ip_layout;
        let start = ip_layout.transport_offset;
        let payload_length = length.wrapping_sub(self.header_length);
        if !(1..=self.gso_size).contains(&payload_length)
            || self.header_length + self.payload_length + payload_length - ip_layout.offset > 0xffff
        {
            return false;
        }
        let first = &self.prefix[VirtioNetHeader::LENGTH..][..self.header_length];
        let Some(packet_headers) = frame.get(..self.header_length) else { return false };
        // Headers are longer than a word, so the last word can overlap the one before it.
        let word =
            |bytes: &[u8], offset| read_array(bytes, offset).map_or(0, |word| u128::from_ne_bytes(*word));
        let offsets = (0..self.header_length - 16).step_by(16).chain([self.header_length - 16]);
        let mut is_next_segment = offsets.fold(0, |differences, offset| {
            differences
                | (word(first, offset) ^ word(packet_headers, offset)) & word(&self.invariant_mask, offset)
        }) == 0;
        if ip_layout.is_v4 {
            let id = |frame| read_be16(frame, ip_layout.offset + 4).unwrap_or(0);
            is_next_segment &= id(packet_headers) == id(first).wrapping_add(self.segment_count as u16);
        }
        if partial.is_tcp {
            let sequence = |frame| read_array(frame, start + 4).map_or(0, |bytes| u32::from_be_bytes(*bytes));
            // A `virtio_net_hdr` cannot ask the kernel to keep CWR on later segments, so those with it are sent singly.
            is_next_segment &= sequence(packet_headers)
                == sequence(first).wrapping_add(self.payload_length as u32)
                && packet_headers.get(start + TCP_FLAGS_OFFSET).is_some_and(|flags| flags & CWR == 0);
        }
        if !is_next_segment || self.partial_checksum.is_some_and(|first| first.is_tcp != partial.is_tcp) {
            return false;
        }
        self.payload_length += payload_length;
        self.segment_count += 1;
        if partial.is_tcp {
            self.prefix[VirtioNetHeader::LENGTH + start + TCP_FLAGS_OFFSET] |=
                packet_headers[start + TCP_FLAGS_OFFSET] & FIN_AND_PSH;
        }
        self.is_open = partial.has_more_segments
            && payload_length == self.gso_size
            && self.segment_count < GsoFrame::MAX_SEGMENTS;
        true
    }

    /// Whether another segment can be appended.
    #[inline]
    pub fn is_open(&self) -> bool {
        self.is_open
    }

    /// The number of packets in the frame.
    #[inline]
    pub fn segment_count(&self) -> usize {
        self.segment_count
    }

    /// Returns the number of bytes at the start of each packet that the prefix replaces.
    #[inline]
    pub fn get_shared_header_length(&self) -> usize {
        if self.segment_count > 1 { self.header_length } else { 0 }
    }

    /// Closes the frame, and updates its headers to cover all segments. Call it only once.
    #[inline]
    pub fn finalize_headers(&mut self) {
        self.is_open = false;
        let Some(partial) = self.partial_checksum else { return };
        if self.segment_count <= 1 {
            return;
        }
        let ip_layout = self.ip_layout;
        let length = self.header_length + self.payload_length;
        let start = ip_layout.transport_offset;
        let headers = &mut self.prefix[VirtioNetHeader::LENGTH..];
        ip_layout.update_length_and_id(headers, length, 0);
        let added_length = (self.payload_length - self.gso_size) as u32;
        write_be16(
            headers,
            start + partial.get_checksum_offset(),
            checksum::compute_sum(added_length, &headers[start + partial.get_checksum_offset()..][..2]),
        );
        self.prefix[1] = if partial.is_tcp {
            let has_cwr = headers[start + TCP_FLAGS_OFFSET] & CWR != 0;
            (if ip_layout.is_v4 { GSO_TCPV4 } else { GSO_TCPV6 }) | if has_cwr { GSO_ECN } else { 0 }
        } else {
            write_be16(headers, start + 4, (length - start) as u16);
            GSO_UDP_L4
        };
        self.set_virtio_field(2, self.header_length);
        self.set_virtio_field(4, self.gso_size);
    }

    /// The `virtio_net_hdr` and the shared headers. Valid after [`GsoFrame::finalize_headers`].
    #[inline]
    pub fn prefix(&self) -> &[u8] {
        &self.prefix[..VirtioNetHeader::LENGTH + self.get_shared_header_length()]
    }
}
