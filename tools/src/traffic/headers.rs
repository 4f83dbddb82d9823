//! Builds the headers of synthetic packets: Ethernet, IP, UDP and, for video, RTP with H.264 (RFC 6184).
//!
//! A copy is one of the `count` instances of a `[[source]]`. Copies differ in the header field that `vary` names.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use etherparse::{IpNumber, Ipv4Header, Ipv6Header, UdpHeader};

use super::stamp::{VideoFrameType, VideoTag};
use crate::scenario::{SourceConfig, SourceKind, VariedField};

/// Returns `address` plus `offset`, wrapping on overflow.
fn offset_address(address: IpAddr, offset: u16) -> IpAddr {
    match address {
        IpAddr::V4(address) => Ipv4Addr::from_bits(address.to_bits().wrapping_add(offset.into())).into(),
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits().wrapping_add(offset.into())).into(),
    }
}

/// The header fields that all packets of a flow share. Each array is `[source, destination]`.
#[derive(Clone, Copy)]
pub(crate) struct FlowEndpoints {
    macs: [u64; 2],
    addresses: [IpAddr; 2],
    pub(crate) ports: [u16; 2],
    vlan: Option<u16>,
    dscp: u8,
}

impl FlowEndpoints {
    /// Returns the endpoints of copy `copy_index` of `source`, which has `source_index` in its scenario. Addresses
    /// default to the benchmarking ranges (RFC 2544, RFC 5180).
    pub(crate) fn new(source: &SourceConfig, source_index: usize, copy_index: u16) -> Self {
        let step = |field| if source.vary == field { copy_index } else { 0 };
        let default = |network: u8| -> IpAddr {
            if source.is_ipv6() {
                Ipv6Addr::new(0x2001, 2, 0, network.into(), 0, 0, 0, 1).into()
            } else {
                Ipv4Addr::new(198, 18 + network, 0, 1).into()
            }
        };
        let from = offset_address(
            source.src_ip.unwrap_or_else(|| offset_address(default(0), source_index as u16)),
            step(VariedField::SrcIp),
        );
        let to = offset_address(source.dst_ip.unwrap_or_else(|| default(1)), step(VariedField::DstIp));
        let host = u64::from(source_index as u16);
        let to_mac = match to {
            IpAddr::V4(group) if group.is_multicast() => {
                0x0100_5e00_0000 | u64::from(group.to_bits() & 0x7f_ffff)
            }
            IpAddr::V6(group) if group.is_multicast() => 0x3333_0000_0000 | u64::from(group.to_bits() as u32),
            // A TCP receiver sends ACKs, from which a bridge learns its MAC address, so each needs a distinct one.
            _ if source.kind == SourceKind::Tcp => 0x0200_0002_0000 | host,
            _ => 0x0200_0000_0002,
        };
        Self {
            macs: [0x0200_0001_0000 | host, to_mac],
            addresses: [from, to],
            ports: [
                source.src_port.unwrap_or(10_000).wrapping_add(step(VariedField::SrcPort)),
                source.dst_port.unwrap_or(5_000).wrapping_add(step(VariedField::DstPort)),
            ],
            vlan: source.vlan,
            dscp: source.dscp.map_or(0, |dscp| dscp.0),
        }
    }

    /// Returns the endpoints of the opposite direction.
    pub(crate) fn to_reversed(mut self) -> Self {
        self.macs.reverse();
        self.addresses.reverse();
        self.ports.reverse();
        self
    }

    /// Returns the length in bytes of the Ethernet and IP headers.
    pub(crate) fn header_length(&self) -> u32 {
        34 + 4 * u32::from(self.vlan.is_some()) + 20 * u32::from(self.addresses[0].is_ipv6())
    }

    /// Returns the Ethernet and IP headers of a frame of `length` bytes that carries `protocol`. `is_ecn_capable`
    /// sets ECT(0).
    pub(crate) fn build_headers(&self, protocol: IpNumber, is_ecn_capable: bool, length: u32) -> Vec<u8> {
        let traffic_class = self.dscp << 2 | if is_ecn_capable { 0b10 } else { 0 };
        let payload_length = (length - self.header_length()) as u16;
        let mut frame = Vec::with_capacity(self.header_length() as usize + 32);
        frame.extend(&self.macs[1].to_be_bytes()[2..]);
        frame.extend(&self.macs[0].to_be_bytes()[2..]);
        frame.extend(self.vlan.iter().flat_map(|vlan| [0x8100, *vlan]).flat_map(u16::to_be_bytes));
        match self.addresses {
            [IpAddr::V6(from), IpAddr::V6(to)] => {
                let header = Ipv6Header {
                    traffic_class,
                    payload_length,
                    next_header: protocol,
                    hop_limit: 64,
                    source: from.octets(),
                    destination: to.octets(),
                    ..Default::default()
                };
                frame.extend([0x86, 0xdd].into_iter().chain(header.to_bytes()));
            }
            [IpAddr::V4(from), IpAddr::V4(to)] => {
                let mut header = Ipv4Header::new(payload_length, 64, protocol, from.octets(), to.octets())
                    .expect("a frame fits a datagram");
                header.dscp = (traffic_class >> 2).try_into().expect("six bits");
                header.ecn = (traffic_class & 3).try_into().expect("two bits");
                header.header_checksum = header.calc_header_checksum();
                frame.extend([0x08, 0x00].into_iter().chain(header.to_bytes()));
            }
            _ => unreachable!("a source's addresses are of one version"),
        }
        frame
    }
}

/// Returns the Ethernet, IP and UDP headers of a frame of `length` bytes from copy `copy_index` of `source`.
pub(crate) fn build_udp_headers(
    source: &SourceConfig,
    source_index: usize,
    copy_index: u16,
    length: u32,
) -> Vec<u8> {
    let endpoints = FlowEndpoints::new(source, source_index, copy_index);
    let mut frame = endpoints.build_headers(IpNumber::UDP, source.ecn, length);
    let [source_port, destination_port] = endpoints.ports;
    let length = (length - endpoints.header_length()) as u16;
    frame.extend(UdpHeader { source_port, destination_port, length, checksum: 0 }.to_bytes());
    frame
}

/// Returns the RTP header and the first two H.264 payload bytes for the packet with `video_tag`. `timestamp` is at 90
/// kHz, and `stream` determines the SSRC.
pub(super) fn build_rtp_header(
    video_tag: VideoTag,
    sequence: u32,
    timestamp: u32,
    stream: u16,
) -> impl Iterator<Item = u8> {
    const FU_A: u8 = 28;
    let (reference, nal_type) = match video_tag.frame_type() {
        Some(VideoFrameType::I) => (3, 5),
        Some(VideoFrameType::P) => (2, 1),
        _ => (0, 1),
    };
    let first = u8::from(video_tag.is_first());
    let last = u8::from(video_tag.is_last());
    // A unit that fits one packet must not be sent as a fragment.
    let unit = if first & last == 1 {
        [reference << 5 | nal_type, 0x80]
    } else {
        [reference << 5 | FU_A, first << 7 | last << 6 | nal_type]
    };
    let words = [timestamp, 0x1000 + u32::from(stream)].map(u32::to_be_bytes);
    [0x80, last << 7 | 96]
        .into_iter()
        .chain((sequence as u16).to_be_bytes())
        .chain(words.into_iter().flatten())
        .chain(unit)
}
