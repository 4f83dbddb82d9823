//! Checksum and segmentation offloads in software. A veth or tap device advertises these offloads to the kernel, but
//! has no NIC to perform them.
//!
//! A GSO frame is always segmented on arrival, by a [`SegmentationPlan`], so that each segment is classified, charged,
//! dropped or marked like any other frame. Between kernel interfaces the segments keep a [`PartialChecksum`], and
//! those that are sent together are coalesced into a [`GsoFrame`].

mod gso_frame;
mod ip_layout;
mod segmentation;
#[cfg(test)]
mod tests;

pub use self::{gso_frame::GsoFrame, segmentation::SegmentationPlan};

/// The offsets of the checksum fields in the TCP and UDP headers.
const TCP_CHECKSUM_OFFSET: usize = 16;
const UDP_CHECKSUM_OFFSET: usize = 6;
/// The offset of the flags in a TCP header.
const TCP_FLAGS_OFFSET: usize = 13;
/// The TCP flags that only the last segment keeps.
const FIN_AND_PSH: u8 = 0x09;
const CWR: u8 = 0x80;

/// `VIRTIO_NET_HDR_F_NEEDS_CSUM`.
const NEEDS_CHECKSUM: u8 = 1;
/// The kinds of segmentation in a `virtio_net_hdr`, and the flag of a TCP frame whose CWR is that of RFC 3168.
const GSO_TCPV4: u8 = 1;
const GSO_TCPV6: u8 = 4;
const GSO_UDP_L4: u8 = 5;
const GSO_ECN: u8 = 0x80;

/// The pending offloads of a frame, from its `virtio_net_hdr`.
#[derive(Clone, Copy, Debug, Default)]
pub struct VirtioNetHeader {
    /// `csum_start` and `csum_offset`, if the checksum field holds only the pseudo-header's sum.
    checksum_offsets: Option<(usize, usize)>,
    /// The payload length of each segment, or 0 if the frame is a single packet.
    gso_size: usize,
    /// Whether the segments are UDP, and not TCP.
    is_udp: bool,
    /// Whether CWR belongs to the first segment only (RFC 3168). Under Accurate ECN (RFC 9768) it is a bit of a counter,
    /// which every segment carries.
    has_classic_ecn: bool,
}

/// A TCP or UDP packet whose checksum field holds only the pseudo-header's sum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PartialChecksum {
    /// The length from the transport header to the end of the frame. Adding or removing tags does not change it.
    transport_length: u16,
    is_tcp: bool,
    /// Whether the packet is a segment of a GSO frame.
    is_segment: bool,
    /// Whether more segments of that GSO frame follow.
    pub has_more_segments: bool,
}

fn write_be16(frame: &mut [u8], offset: usize, value: u16) {
    frame[offset..offset + 2].copy_from_slice(&value.to_be_bytes());
}

impl VirtioNetHeader {
    /// The length of a `virtio_net_hdr`.
    pub const LENGTH: usize = 10;

    /// Reads a header in the machine's byte order.
    pub fn parse(header: &[u8; VirtioNetHeader::LENGTH]) -> VirtioNetHeader {
        let field = |offset: usize| usize::from(u16::from_ne_bytes([header[offset], header[offset + 1]]));
        VirtioNetHeader {
            checksum_offsets: (header[0] & NEEDS_CHECKSUM != 0).then(|| (field(6), field(8))),
            gso_size: if header[1] == 0 { 0 } else { field(4) },
            is_udp: header[1] == GSO_UDP_L4,
            has_classic_ecn: header[1] & GSO_ECN != 0,
        }
    }
}

impl PartialChecksum {
    fn get_checksum_offset(self) -> usize {
        if self.is_tcp { TCP_CHECKSUM_OFFSET } else { UDP_CHECKSUM_OFFSET }
    }

    /// Encodes the value for storage in a packet buffer's metadata.
    #[inline]
    pub fn to_bits(self) -> u32 {
        let [is_tcp, is_segment, has_more] =
            [self.is_tcp, self.is_segment, self.has_more_segments].map(u32::from);
        u32::from(self.transport_length) | is_tcp << 16 | is_segment << 17 | has_more << 18
    }

    /// Decodes the result of [`PartialChecksum::to_bits`].
    #[inline]
    pub fn from_bits(bits: u32) -> PartialChecksum {
        let [is_tcp, is_segment, has_more] = [16, 17, 18].map(|bit| bits >> bit & 1 == 1);
        PartialChecksum { transport_length: bits as u16, is_tcp, is_segment, has_more_segments: has_more }
    }
}
