//! Ethernet addresses and VLAN tags.

use std::{fmt, str::FromStr};

use super::bytes::{read_array, read_be16};

/// The length of an untagged header: two addresses and an EtherType.
pub const ETHERNET_HEADER_LENGTH: usize = 14;
/// The length of the shortest frame on a wire, without its FCS.
pub(super) const MIN_FRAME_LENGTH: u32 = 60;
/// The offset of the outer VLAN tag.
pub(crate) const VLAN_TAG_OFFSET: usize = 12;
pub(super) const IPV4: u16 = 0x0800;
pub(super) const IPV6: u16 = 0x86dd;

/// Whether `ethertype` is the TPID of 802.1Q, of 802.1ad, or of pre-standard QinQ.
#[inline(always)]
pub fn is_vlan_tag(ethertype: u16) -> bool {
    matches!(ethertype, 0x8100 | 0x88a8 | 0x9100)
}

/// A MAC address, in the low 48 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct MacAddress(pub u64);

impl MacAddress {
    /// Returns the destination and source addresses of `frame`, or `None` if it is shorter than a header.
    #[inline(always)]
    pub(crate) fn parse_pair(frame: &[u8]) -> Option<(MacAddress, MacAddress)> {
        let header: &[u8; ETHERNET_HEADER_LENGTH] = read_array(frame, 0)?;
        let read =
            |offset| read_array(header, offset).map(|bytes| MacAddress(u64::from_be_bytes(*bytes) >> 16));
        Some((read(0)?, read(6)?))
    }

    #[inline]
    pub fn is_multicast(self) -> bool {
        self.0 & 1 << 40 != 0
    }

    /// Whether the address is neither multicast nor zero. Rotating the group bit into the sign makes that one
    /// comparison.
    #[inline(always)]
    pub(crate) fn is_valid_unicast(self) -> bool {
        self.0.rotate_left(63 - 40) as i64 > 0
    }

    /// Whether the address is in 01:80:C2:00:00:00 to 0F, which bridges do not forward.
    #[inline]
    pub(crate) fn is_link_local(self) -> bool {
        self.0 & !0xf == 0x0180_c200_0000
    }
}

impl FromStr for MacAddress {
    type Err = String;

    /// Accepts `aa:bb:cc:dd:ee:ff`, `aa-bb-cc-dd-ee-ff` and `aabb.ccdd.eeff`.
    fn from_str(text: &str) -> Result<MacAddress, String> {
        let groups: Vec<&str> = text.trim().split([':', '-', '.']).collect();
        let digits = 12 / groups.len();
        let parse_group = |text: &str| {
            let has_valid_length = text.len() == digits || (digits == 2 && text.len() == 1);
            if has_valid_length && !text.starts_with('+') { u64::from_str_radix(text, 16).ok() } else { None }
        };
        let address =
            groups.iter().try_fold(0, |address, text| Some(address << (4 * digits) | parse_group(text)?));
        match (address, groups.len()) {
            (Some(address), 1 | 3 | 6) => Ok(MacAddress(address)),
            _ => Err(format!("{text:?} is not a MAC address such as \"02:00:00:00:00:01\"")),
        }
    }
}

impl fmt::Display for MacAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [_, _, a, b, c, d, e, g] = self.0.to_be_bytes();
        write!(f, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{g:02x}")
    }
}

/// A frame's VLAN tags and the EtherType that follows them.
#[derive(Clone, Copy, Debug)]
pub struct EthernetHeader {
    /// The TCIs of the two outermost tags.
    pub vlan_tags: [Option<u16>; 2],
    pub ethertype: u16,
    /// The offset of the payload, after all tags.
    pub payload_offset: usize,
}

impl EthernetHeader {
    /// Parses the header and the VLAN tags of `frame`. Returns `None` if `frame` is shorter than 14 bytes. If a tag is
    /// truncated, parsing stops there and `ethertype` is that tag's TPID.
    #[inline(always)]
    pub fn parse(frame: &[u8]) -> Option<EthernetHeader> {
        let mut link = EthernetHeader {
            vlan_tags: [None; 2],
            ethertype: read_be16(frame, 12)?,
            payload_offset: ETHERNET_HEADER_LENGTH,
        };
        while is_vlan_tag(link.ethertype) {
            let Some(tci) = read_be16(frame, link.payload_offset) else { break };
            let Some(inner) = read_be16(frame, link.payload_offset + 2) else { break };
            if let Some(tag) = link.vlan_tags.get_mut((link.payload_offset - ETHERNET_HEADER_LENGTH) / 4) {
                *tag = Some(tci);
            }
            link.ethertype = inner;
            link.payload_offset += 4;
        }
        Some(link)
    }
}
