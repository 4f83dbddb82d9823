//! The match key: every header field that a rule can test, packed into 64-bit words.
//!
//! Fields that are usually tested together share a word, such as an IPv4 address and its port, so that most lookups
//! hash one word. An optional field has a presence bit.

use super::{
    ethernet::{EthernetHeader, IPV4, IPV6, MacAddress},
    ip::{FastPathIpv4, FastPathIpv6, FragmentKind, IpAddressPair, IpHeader, has_ports},
};
use crate::packet::PortId;

pub const KEY_WORD_COUNT: usize = 9;

/// The location of a field in a [`MatchKey`].
#[derive(Clone, Copy, Debug)]
pub struct KeyField {
    pub word_index: usize,
    pub shift: u32,
    pub width: u32,
    /// The bit of the same word that is set when the frame has the field; 0 when every frame has it.
    pub presence_bit: u64,
}

const IS_V4: u64 = 1 << 56;
const IS_V6: u64 = 1 << 57;
const IS_IP: u64 = 1 << 58;
const HAS_PORTS: u64 = 1 << 59;
const IS_ETHERNET: u64 = 1 << 63;

impl KeyField {
    const fn new(word_index: usize, shift: u32, width: u32, presence_bit: u64) -> KeyField {
        KeyField { word_index, shift, width, presence_bit }
    }

    pub const DST_IP4: KeyField = KeyField::new(0, 0, 32, IS_V4);
    pub const DST_PORT: KeyField = KeyField::new(0, 32, 16, HAS_PORTS);
    pub const PROTO: KeyField = KeyField::new(0, 48, 8, IS_IP);
    /// A field of zero width, whose presence bit identifies IPv6.
    pub const IPV6: KeyField = KeyField::new(0, 0, 0, IS_V6);
    pub const SRC_IP4: KeyField = KeyField::new(1, 0, 32, IS_V4);
    pub const SRC_PORT: KeyField = KeyField::new(1, 32, 16, HAS_PORTS);
    pub const DSCP: KeyField = KeyField::new(1, 48, 6, IS_IP);
    pub const DST_MAC: KeyField = KeyField::new(2, 0, 48, IS_ETHERNET);
    pub const SRC_MAC: KeyField = KeyField::new(3, 0, 48, IS_ETHERNET);
    pub const IN_PORT: KeyField = KeyField::new(3, 48, 8, 0);
    pub const VLAN: KeyField = KeyField::new(4, 0, 12, 1 << 48);
    pub const PCP: KeyField = KeyField::new(4, 13, 3, 1 << 48);
    pub const INNER_VLAN: KeyField = KeyField::new(4, 16, 12, 1 << 49);
    pub const ETHERTYPE: KeyField = KeyField::new(4, 32, 16, IS_ETHERNET);
    /// The high half, then the low.
    pub const DST_IP6: [KeyField; 2] = [KeyField::new(5, 0, 64, 0), KeyField::new(6, 0, 64, 0)];
    pub const SRC_IP6: [KeyField; 2] = [KeyField::new(7, 0, 64, 0), KeyField::new(8, 0, 64, 0)];
}

/// By IPv4 protocol: the mask of the address and port bits in a key's first word, and the word's remaining bits.
static IPV4_WORD_MASKS_BY_PROTOCOL: [(u64, u64); 256] = {
    let mut table = [(0, 0); 256];
    let mut protocol = 0;
    while protocol < table.len() {
        let (width, flag) = if has_ports(protocol as u8) { (48, HAS_PORTS) } else { (32, 0) };
        table[protocol] =
            ((1 << width) - 1, (protocol as u64) << KeyField::PROTO.shift | IS_V4 | IS_IP | flag);
        protocol += 1;
    }
    table
};

/// Bit flags for the parts of a key. Only the parts that some rule tests are extracted from a frame.
pub mod parts {
    /// The destination IP address, of either version.
    pub const DESTINATION: u8 = 1;
    /// The source IP address, of either version.
    pub const SOURCE: u8 = 2;
    /// The protocol, the ports and the DSCP.
    pub(crate) const TRANSPORT: u8 = 4;
    /// The Ethernet header and the ingress port.
    pub const LINK: u8 = 8;
    pub const IP: u8 = DESTINATION | SOURCE | TRANSPORT;
    pub const ALL: u8 = IP | LINK;
}

/// The header fields of a frame, or a mask over them, in the layout of [`KeyField`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct MatchKey(pub [u64; KEY_WORD_COUNT]);

impl MatchKey {
    /// ORs `value` into `field`, and sets the field's presence bit.
    #[inline(always)]
    pub fn set_field(&mut self, field: KeyField, value: impl Into<u64>) {
        self.0[field.word_index] |= value.into() << field.shift | field.presence_bit;
    }

    /// The [`parts`] that this mask tests.
    pub fn get_tested_parts(&self) -> u8 {
        let [first, second, link @ .., dst_high, dst_low, src_high, src_low] = self.0;
        let address = u64::from(u32::MAX);
        let tested = [
            (parts::DESTINATION, first & address | dst_high | dst_low),
            (parts::SOURCE, second & (address | IS_V4) | src_high | src_low),
            (parts::TRANSPORT, (first & !IS_V6 | second) & !(address | IS_V4)),
            (parts::LINK, link[0] | link[1] | link[2]),
        ];
        tested.into_iter().filter(|&(_, bits)| bits != 0).map(|(part, _)| part).sum()
    }

    /// Extracts the `PARTS` of [`MatchKey::from_frame`] from an untagged, unfragmented IPv4 `frame` without options,
    /// received on `port`. Returns false for any other frame, and then the key is invalid. The IPv6 addresses keep
    /// stale values, since a rule that tests them also tests the IPv6 presence bit.
    #[inline(always)]
    pub fn extract_ipv4_fast_path<const PARTS: u8>(&mut self, frame: &[u8], port: PortId) -> bool {
        let Some(header) = FastPathIpv4::from_frame(frame) else { return false };
        let mut key = MatchKey::default();
        key.set_field(KeyField::SRC_IP4, header.source());
        if PARTS & parts::TRANSPORT == 0 {
            key.set_field(KeyField::DST_IP4, header.destination());
        } else {
            // The destination address and both ports are adjacent, so one load and a rotation give the first word.
            let (mask, fixed_bits) = IPV4_WORD_MASKS_BY_PROTOCOL[usize::from(header.protocol())];
            key.0[0] = header.destination_and_ports().rotate_left(32) & mask | fixed_bits;
            key.set_field(KeyField::DSCP, header.traffic_class() >> 2);
            key.0[1] |=
                u64::from(header.ports() >> 16) << KeyField::SRC_PORT.shift & mask | fixed_bits & HAS_PORTS;
        }
        self.copy_parts::<PARTS>(key, frame, port, IPV4);
        header.is_valid()
    }

    /// Extracts the `PARTS` of [`MatchKey::from_frame`] from an untagged IPv6 `frame` that carries TCP or UDP without
    /// extension headers, received on `port`. Returns false for any other frame.
    #[inline(always)]
    pub fn extract_ipv6_fast_path<const PARTS: u8>(&mut self, frame: &[u8], port: PortId) -> bool {
        let Some(header) = FastPathIpv6::parse(frame) else { return false };
        let mut key = MatchKey::default();
        key.set_ipv6_addresses(header.source, header.destination);
        if PARTS & parts::TRANSPORT != 0 {
            key.set_field(KeyField::DSCP, header.traffic_class >> 2);
            key.set_field(KeyField::PROTO, header.protocol);
            key.set_field(KeyField::SRC_PORT, header.ports >> 16);
            key.set_field(KeyField::DST_PORT, header.ports as u16);
        }
        for (part, address) in [(parts::DESTINATION, KeyField::DST_IP6), (parts::SOURCE, KeyField::SRC_IP6)] {
            if PARTS & part != 0 {
                for half in &address {
                    self.0[half.word_index] = key.0[half.word_index];
                }
            }
        }
        self.copy_parts::<PARTS>(key, frame, port, IPV6);
        true
    }

    /// Copies from `key` the words of `PARTS` that precede the IPv6 addresses, and adds the link fields of `frame`.
    /// The first word is always copied, for its presence bits.
    #[inline(always)]
    fn copy_parts<const PARTS: u8>(&mut self, mut key: MatchKey, frame: &[u8], port: PortId, ethertype: u16) {
        self.0[0] = key.0[0];
        if PARTS & (parts::SOURCE | parts::TRANSPORT) != 0 {
            self.0[1] = key.0[1];
        }
        if PARTS & parts::LINK != 0
            && let Some((destination, source)) = MacAddress::parse_pair(frame)
        {
            key.set_field(KeyField::IN_PORT, port as u64);
            key.set_ethernet_fields(destination, source, ethertype);
            self.0[2..5].copy_from_slice(&key.0[2..5]);
        }
    }

    #[inline(always)]
    fn set_ethernet_fields(&mut self, destination: MacAddress, source: MacAddress, ethertype: u16) {
        self.set_field(KeyField::DST_MAC, destination.0);
        self.set_field(KeyField::SRC_MAC, source.0);
        self.set_field(KeyField::ETHERTYPE, ethertype);
    }

    #[inline(always)]
    fn set_ipv6_addresses(&mut self, source: u128, destination: u128) {
        self.set_field(KeyField::IPV6, 0u64);
        for ([high, low], address) in [(KeyField::SRC_IP6, source), (KeyField::DST_IP6, destination)] {
            self.set_field(high, (address >> 64) as u64);
            self.set_field(low, address as u64);
        }
    }

    /// Returns the key and the fragment kind of `frame`, received on `port`. `length` is that of the whole frame.
    #[inline]
    pub fn from_frame(frame: &[u8], length: usize, port: PortId) -> (MatchKey, FragmentKind) {
        let mut key = MatchKey::default();
        key.set_field(KeyField::IN_PORT, port as u64);
        let Some(((destination, source), link)) =
            MacAddress::parse_pair(frame).zip(EthernetHeader::parse(frame))
        else {
            return (key, FragmentKind::Unfragmented);
        };
        key.set_ethernet_fields(destination, source, link.ethertype);
        if let Some(outer) = link.vlan_tags[0] {
            key.set_field(KeyField::VLAN, outer & 0xfff);
            key.set_field(KeyField::PCP, outer >> 13);
        }
        if let Some(inner) = link.vlan_tags[1] {
            key.set_field(KeyField::INNER_VLAN, inner & 0xfff);
        }
        let Some(ip) = IpHeader::parse(frame, length, &link) else {
            return (key, FragmentKind::Unfragmented);
        };
        match ip.addresses {
            IpAddressPair::V4 { source, destination } => {
                key.set_field(KeyField::SRC_IP4, source);
                key.set_field(KeyField::DST_IP4, destination);
            }
            IpAddressPair::V6 { source, destination } => key.set_ipv6_addresses(source, destination),
        }
        key.set_field(KeyField::DSCP, ip.traffic_class >> 2);
        key.set_field(KeyField::PROTO, ip.protocol);
        if let Some((source, destination)) = ip.read_ports(frame) {
            key.set_field(KeyField::SRC_PORT, source);
            key.set_field(KeyField::DST_PORT, destination);
        }
        (key, ip.fragment)
    }

    /// Copies the protocol, ports and DSCP from `first`, the key of the datagram's first fragment. The link fields and
    /// the ingress port are kept, since a datagram may cross the switch more than once.
    pub(crate) fn copy_transport_fields(&mut self, first: &MatchKey) {
        self.0[..2].copy_from_slice(&first.0[..2]);
    }

    /// Returns the fields that all fragments of a datagram share: the IP addresses and the VLAN ids.
    pub(crate) fn get_endpoints(&self) -> [u64; 6] {
        let [destination, source, _, _, link, a, b, c, d] = self.0;
        [destination << 32 | source & 0xffff_ffff, link & 0x0fff_0fff, a, b, c, d]
    }
}
