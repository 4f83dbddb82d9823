//! IPv4 and IPv6, up to the transport header.

use super::{
    bytes::read_array,
    encapsulation::locate_ip,
    ethernet::{EthernetHeader, IPV4, IPV6},
    untyped::Access,
};

pub(super) const TCP: u8 = 6;
pub(super) const UDP: u8 = 17;
pub(super) const ICMPV6: u8 = 58;

const HOP_BY_HOP: u8 = 0;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const AUTHENTICATION: u8 = 51;
const DESTINATION_OPTIONS: u8 = 60;
const MOBILITY: u8 = 135;
const HOST_IDENTITY: u8 = 139;
const SHIM6: u8 = 140;

/// Whether the header of `protocol` starts with two ports: UDP, TCP, DCCP, SCTP or UDP-Lite.
#[inline(always)]
pub(super) const fn has_ports(protocol: u8) -> bool {
    matches!(protocol, TCP | UDP | 33 | 132 | 136)
}

/// Which fragment of a datagram a packet is. The value identifies the datagram among those of its sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FragmentKind {
    Unfragmented,
    First(u32),
    NonFirst(u32),
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum IpAddressPair {
    V4 { source: u32, destination: u32 },
    V6 { source: u128, destination: u128 },
}

/// The parsed fields of an IP header and its extension headers.
#[derive(Clone, Copy, Debug)]
pub(crate) struct IpHeader {
    pub addresses: IpAddressPair,
    /// The DSCP above the two ECN bits.
    pub traffic_class: u8,
    /// The protocol behind any extension headers.
    pub protocol: u8,
    pub fragment: FragmentKind,
    /// The offset of the transport header. It is meaningless in a non-first fragment.
    pub transport_offset: usize,
}

impl IpHeader {
    /// Parses the IP header that follows `link`. `length` is that of the whole frame, of which `frame` may be a prefix.
    /// Returns `None` if the frame is not IP, or the header is truncated or malformed.
    #[inline(always)]
    pub(crate) fn parse(frame: &[u8], length: usize, link: &EthernetHeader) -> Option<IpHeader> {
        let (ethertype, offset) = locate_ip(frame, Some(length), link, Access::Read)?;
        IpHeader::parse_at(frame, ethertype, offset)
    }

    /// Parses the header at `offset` in `frame`: as IPv4 if `ethertype` is IPv4, and otherwise as IPv6.
    #[inline(always)]
    pub(crate) fn parse_at(frame: &[u8], ethertype: u16, offset: usize) -> Option<IpHeader> {
        if ethertype == IPV4 { IpHeader::parse_v4(frame, offset) } else { IpHeader::parse_v6(frame, offset) }
    }

    #[inline(always)]
    fn parse_v4(frame: &[u8], offset: usize) -> Option<IpHeader> {
        let header: &[u8; 20] = read_array(frame, offset)?;
        if !(0x45..=0x4f).contains(&header[0]) {
            return None;
        }
        let read_word = |offset: usize| {
            u32::from_be_bytes([header[offset], header[offset + 1], header[offset + 2], header[offset + 3]])
        };
        // RFC 791 tells datagrams apart by protocol as well as by identification.
        let datagram_id = read_word(4) >> 16 | u32::from(header[9]) << 16;
        let fragment = match read_word(4) & 0x3fff {
            0 => FragmentKind::Unfragmented,
            0x2000 => FragmentKind::First(datagram_id),
            _ => FragmentKind::NonFirst(datagram_id),
        };
        Some(IpHeader {
            addresses: IpAddressPair::V4 { source: read_word(12), destination: read_word(16) },
            traffic_class: header[1],
            protocol: header[9],
            fragment,
            transport_offset: offset + 4 * usize::from(header[0] & 0xf),
        })
    }

    fn parse_v6(frame: &[u8], offset: usize) -> Option<IpHeader> {
        let header: &[u8; 40] = read_array(frame, offset)?;
        if header[0] >> 4 != 6 {
            return None;
        }
        let address = |offset| read_array(header, offset).map(|bytes| u128::from_be_bytes(*bytes));
        let mut ip = IpHeader {
            addresses: IpAddressPair::V6 { source: address(8)?, destination: address(24)? },
            traffic_class: header[0] << 4 | header[1] >> 4,
            protocol: header[6],
            fragment: FragmentKind::Unfragmented,
            transport_offset: offset + 40,
        };
        while let Some(extension) = read_array::<8>(frame, ip.transport_offset)
            && !matches!(ip.fragment, FragmentKind::NonFirst(_))
        {
            let length_field = usize::from(extension[1]);
            ip.transport_offset += match ip.protocol {
                HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS | MOBILITY | HOST_IDENTITY | SHIM6 => {
                    8 * (length_field + 1)
                }
                AUTHENTICATION => 4 * (length_field + 2),
                FRAGMENT => {
                    let datagram_id =
                        u32::from_be_bytes([extension[4], extension[5], extension[6], extension[7]]);
                    ip.fragment = match u16::from_be_bytes([extension[2], extension[3]]) & !0b110 {
                        0 => FragmentKind::Unfragmented,
                        1 => FragmentKind::First(datagram_id),
                        _ => FragmentKind::NonFirst(datagram_id),
                    };
                    8
                }
                _ => break,
            };
            ip.protocol = extension[0];
        }
        Some(ip)
    }

    /// Returns the source and destination ports in `frame`, or `None` if the packet has none.
    #[inline(always)]
    pub(crate) fn read_ports(&self, frame: &[u8]) -> Option<(u16, u16)> {
        if !has_ports(self.protocol) || matches!(self.fragment, FragmentKind::NonFirst(_)) {
            return None;
        }
        let ports = u32::from_be_bytes(*read_array(frame, self.transport_offset)?);
        Some(((ports >> 16) as u16, ports as u16))
    }
}

/// A view of a frame as untagged, unfragmented IPv4 without options. The accessors are meaningful only if
/// [`FastPathIpv4::is_valid`].
#[derive(Clone, Copy)]
pub(crate) struct FastPathIpv4<'a>(&'a [u8; 38]);

impl<'a> FastPathIpv4<'a> {
    /// Returns a view of the first 38 bytes of `frame`, or `None` if it is shorter. The content is not validated.
    #[inline(always)]
    pub(crate) fn from_frame(frame: &'a [u8]) -> Option<Self> {
        frame.first_chunk().map(FastPathIpv4)
    }

    #[inline(always)]
    fn read_bytes<const N: usize>(self, offset: usize) -> [u8; N] {
        *self.0[offset..].first_chunk().expect("the field is within the view")
    }

    /// Whether the frame has the EtherType of IPv4, a header of five words, and neither an offset nor more fragments.
    #[inline(always)]
    pub(crate) fn is_valid(self) -> bool {
        let start = u32::from_le_bytes(self.read_bytes(12)) << 8 ^ u32::from_le_bytes([0, 0x08, 0x00, 0x45]);
        start | u32::from(u16::from_le_bytes(self.read_bytes(20)) & 0x3fff_u16.swap_bytes()) == 0
    }

    #[inline(always)]
    pub(crate) fn traffic_class(self) -> u8 {
        self.0[15]
    }

    #[inline(always)]
    pub(crate) fn protocol(self) -> u8 {
        self.0[23]
    }

    #[inline(always)]
    pub(crate) fn source(self) -> u32 {
        u32::from_be_bytes(self.read_bytes(26))
    }

    #[inline(always)]
    pub(crate) fn destination(self) -> u32 {
        u32::from_be_bytes(self.read_bytes(30))
    }

    /// The source address above the destination address.
    #[inline(always)]
    pub(crate) fn addresses(self) -> u64 {
        u64::from_be_bytes(self.read_bytes(26))
    }

    /// The source port above the destination port, if the protocol has ports.
    #[inline(always)]
    pub(crate) fn ports(self) -> u32 {
        u32::from_be_bytes(self.read_bytes(34))
    }

    /// The destination address above both ports.
    #[inline(always)]
    pub(crate) fn destination_and_ports(self) -> u64 {
        u64::from_be_bytes(self.read_bytes(30))
    }
}

/// The fields of an untagged IPv6 frame that carries TCP or UDP without extension headers.
pub(crate) struct FastPathIpv6 {
    pub source: u128,
    pub destination: u128,
    pub traffic_class: u8,
    pub protocol: u8,
    /// The source port above the destination port.
    pub ports: u32,
}

impl FastPathIpv6 {
    /// Returns `None` unless `frame` is untagged IPv6 with TCP or UDP directly after the fixed header.
    #[inline(always)]
    pub(crate) fn parse(frame: &[u8]) -> Option<FastPathIpv6> {
        let header = frame.first_chunk::<58>()?;
        let read_word =
            |offset: usize| u32::from_be_bytes(std::array::from_fn(|index| header[offset + index]));
        let address =
            |offset: usize| u128::from_be_bytes(std::array::from_fn(|index| header[offset + index]));
        let start = read_word(12);
        let protocol = header[20];
        if start >> 12 != u32::from(IPV6) << 4 | 6 || (protocol != TCP) & (protocol != UDP) {
            return None;
        }
        Some(FastPathIpv6 {
            source: address(22),
            destination: address(38),
            traffic_class: (start >> 4) as u8,
            protocol,
            ports: read_word(54),
        })
    }
}
