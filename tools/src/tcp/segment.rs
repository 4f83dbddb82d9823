//! TCP data and ACK segments, and their encoding in frames.
//!
//! Sequence numbers count segments, not bytes. The SYN is number 0.

use std::{ops::Range, rc::Rc};

use etherparse::IpNumber;
use fairswitch_datapath::packet::HeapPacket;

use crate::traffic::{PacketStamp, headers::FlowEndpoints};

/// The TCP header length including the timestamp option, whose values are unused.
pub(super) const TCP_HEADER_BYTES: u32 = 32;
/// The number of SACK blocks that fit in the header with the timestamp option.
pub(super) const MAX_SACK_BLOCKS: usize = 3;

const SYN: u8 = 0x02;
const ACK: u8 = 0x10;
const ECE: u8 = 0x40;
const CWR: u8 = 0x80;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct DataSegment {
    pub(super) sequence: u32,
    /// "Congestion window reduced", which ends the receiver's echo of a mark.
    pub(super) cwr: bool,
    pub(super) is_retransmission: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct AckSegment {
    /// The first segment that is missing.
    pub(super) ack_number: u32,
    /// "ECN echo".
    pub(super) ece: bool,
    /// The first block is a D-SACK if it is below `ack_number` (RFC 2883).
    pub(super) sack_blocks: Vec<Range<u32>>,
}

/// Returns a frame whose data is only the headers, but whose length includes `payload` bytes. `numbers` holds the
/// sequence and acknowledgement numbers.
fn build_frame(
    endpoints: &FlowEndpoints,
    is_ecn_capable: bool,
    (numbers, flags): ([u32; 2], u8),
    sacks: &[Range<u32>],
    payload: u32,
) -> HeapPacket<PacketStamp> {
    let sack_option = if sacks.is_empty() { 0 } else { 4 + 8 * sacks.len() as u8 };
    let tcp_header_length = TCP_HEADER_BYTES as u8 + sack_option;
    let length = endpoints.header_length() + u32::from(tcp_header_length) + payload;
    let mut data = endpoints.build_headers(IpNumber::TCP, is_ecn_capable, length);
    data.extend(endpoints.ports.map(u16::to_be_bytes).as_flattened());
    data.extend(numbers.map(u32::to_be_bytes).as_flattened());
    data.extend([tcp_header_length << 2, flags, 0xff, 0xff, 0, 0, 0, 0]);
    data.extend([1, 1, 8, 10, 0, 0, 0, 0, 0, 0, 0, 0]);
    if !sacks.is_empty() {
        data.extend([1, 1, 5, sack_option - 2]);
        data.extend(sacks.iter().flat_map(|block| [block.start, block.end]).flat_map(u32::to_be_bytes));
    }
    HeapPacket {
        data: Rc::new(data),
        length,
        label: PacketStamp { tcp_header_length, ..PacketStamp::default() },
    }
}

/// Splits `frame` into the lower-layer headers and the TCP header. The offset is computed from the end, because
/// switches add and remove tags at the front.
fn split_at_tcp_header(frame: &HeapPacket<PacketStamp>) -> (&[u8], &[u8]) {
    frame.data.split_at(frame.data.len() - usize::from(frame.label.tcp_header_length))
}

fn read_be_u32(bytes: &[u8], offset: usize) -> u32 {
    u32::from_be_bytes([bytes[offset], bytes[offset + 1], bytes[offset + 2], bytes[offset + 3]])
}

impl DataSegment {
    /// Returns the segment as a frame with `payload` bytes. With `ecn` it is ECN-capable, unless it is a SYN or a
    /// retransmission (RFC 3168, 6.1.1 and 6.1.5).
    pub(super) fn build_frame(
        self,
        endpoints: &FlowEndpoints,
        ecn: bool,
        payload: u32,
    ) -> HeapPacket<PacketStamp> {
        let flags = if self.sequence == 0 { SYN } else { ACK } | if self.cwr { CWR } else { 0 };
        let is_ecn_capable = ecn && self.sequence > 0 && !self.is_retransmission;
        build_frame(endpoints, is_ecn_capable, ([self.sequence, 1], flags), &[], payload)
    }

    /// Decodes the data segment in `frame`, and returns it with whether the packet has the CE mark.
    pub(super) fn from_frame(frame: &HeapPacket<PacketStamp>, is_ipv6: bool) -> (DataSegment, bool) {
        let (lower_headers, tcp) = split_at_tcp_header(frame);
        let ecn = if is_ipv6 {
            lower_headers[lower_headers.len() - 39] >> 4
        } else {
            lower_headers[lower_headers.len() - 19]
        };
        (
            DataSegment { sequence: read_be_u32(tcp, 4), cwr: tcp[13] & CWR != 0, is_retransmission: false },
            ecn & 3 == 3,
        )
    }
}

impl AckSegment {
    pub(super) fn build_frame(&self, endpoints: &FlowEndpoints) -> HeapPacket<PacketStamp> {
        let flags = ACK | if self.ece { ECE } else { 0 };
        let mut frame =
            build_frame(&endpoints.to_reversed(), false, ([1, self.ack_number], flags), &self.sack_blocks, 0);
        frame.label.is_ack = true;
        frame
    }

    pub(super) fn from_frame(frame: &HeapPacket<PacketStamp>) -> AckSegment {
        let (_, tcp) = split_at_tcp_header(frame);
        let blocks = (TCP_HEADER_BYTES as usize + 4..tcp.len()).step_by(8);
        AckSegment {
            ack_number: read_be_u32(tcp, 8),
            ece: tcp[13] & ECE != 0,
            sack_blocks: blocks
                .map(|offset| read_be_u32(tcp, offset)..read_be_u32(tcp, offset + 4))
                .collect(),
        }
    }
}
