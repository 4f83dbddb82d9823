//! Parses the messages that a snooping bridge needs: IGMP (RFC 1112, 2236, 3376), MLD (RFC 2710, 3810), multicast
//! router discovery (RFC 4286) and PIM (RFC 7761).

use fairswitch_units::Nanos;

use super::{
    EthernetHeader, FragmentKind,
    bytes::{read_array, read_be16},
    checksum,
    ethernet::{IPV4, IPV6},
    ip::{ICMPV6, IpAddressPair, IpHeader},
};

/// An address of either IP version. IPv4 groups are below 2^32, where no IPv6 group is.
pub(crate) type IpAddressBits = u128;

const IGMP: u8 = 2;
const PIM: u8 = 103;

/// The last byte of the link-local groups that messages are sent to, which is the same in both IP versions.
const ALL_HOSTS: u8 = 1;
const ALL_PIM_ROUTERS: u8 = 13;
const ALL_SNOOPERS: u8 = 106;

/// The type and content of a multicast IP packet, as a snooping bridge needs them.
#[derive(Clone, Copy, Debug)]
pub(crate) enum MulticastMessage<'a> {
    Data(IpAddressBits),
    MembershipQuery(MembershipQuery<'a>),
    Report(GroupRecords<'a>),
    /// A PIM hello, with its hold time.
    PimHello(Nanos),
    /// A multicast router advertisement, with the time after which its sender counts as dead.
    RouterAdvertisement(Nanos),
    /// The packet is for a group that hosts do not report, or is a message that the bridge cannot use.
    Flood,
    /// An IGMP or MLD message has a wrong checksum (RFC 4541, 2.1.1).
    BadChecksum,
}

/// A multicast IP packet.
#[derive(Clone, Copy, Debug)]
pub(crate) struct MulticastPacket<'a> {
    pub message: MulticastMessage<'a>,
    pub source: IpAddressBits,
    pub is_ipv6: bool,
}

/// An IGMP or MLD query.
#[derive(Clone, Copy, Debug)]
pub(crate) struct MembershipQuery<'a> {
    /// A general query has no group.
    pub group: Option<IpAddressBits>,
    pub sources: SourceList<'a>,
    /// The maximum response time.
    pub max_response_time: Nanos,
    /// The querier's robustness variable (QRV), if it gives one.
    pub robustness: Option<u64>,
    /// The querier's query interval (QQIC), if it gives one.
    pub query_interval: Option<Nanos>,
    /// The S flag: receivers must not lower their timers.
    pub suppresses_timer_updates: bool,
}

/// A list of source addresses.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct SourceList<'a> {
    bytes: &'a [u8],
    /// The length of an address.
    address_length: usize,
}

impl<'a> SourceList<'a> {
    /// Parses the list at offset `start` of `bytes`, whose 16-bit address count is at `count_offset`.
    fn parse(bytes: &'a [u8], count_offset: usize, start: usize, address_length: usize) -> Option<Self> {
        Some(SourceList {
            bytes: bytes.get(start..start + address_length * usize::from(read_be16(bytes, count_offset)?))?,
            address_length,
        })
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    pub(crate) fn iter_addresses(self) -> impl Iterator<Item = IpAddressBits> {
        self.bytes.chunks_exact(self.address_length.max(1)).map(parse_address)
    }
}

/// One group's record in a membership report.
#[derive(Clone, Copy, Debug)]
pub(crate) struct GroupRecord<'a> {
    pub group: IpAddressBits,
    pub record_type: GroupRecordType,
    pub sources: SourceList<'a>,
}

/// The filter mode or change that a [`GroupRecord`] requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum GroupRecordType {
    /// The host wants every source but those listed.
    Exclude,
    /// The host wants every source, and speaks IGMPv1, which has no leave.
    Igmpv1Report,
    /// The host wants the listed sources.
    Include,
    /// From now on the host wants only the listed sources. With none, this is a leave.
    ChangeToInclude,
    /// The host blocks the listed sources, or the record is of an unknown type.
    Other,
}

/// The records of a report.
#[derive(Clone, Copy, Debug)]
pub(crate) struct GroupRecords<'a> {
    bytes: &'a [u8],
    /// The length of an address.
    address_length: usize,
    remaining_count: u16,
    /// The record type of an IGMPv1, IGMPv2 or MLDv1 message, whose body is only a group address.
    legacy_record_type: Option<GroupRecordType>,
}

impl<'a> Iterator for GroupRecords<'a> {
    type Item = GroupRecord<'a>;

    fn next(&mut self) -> Option<GroupRecord<'a>> {
        self.remaining_count = self.remaining_count.checked_sub(1)?;
        if let Some(record_type) = self.legacy_record_type {
            let group = parse_address(self.bytes.get(..self.address_length)?);
            return Some(GroupRecord { group, record_type, sources: SourceList::default() });
        }
        let &[kind, extra_words] = read_array(self.bytes, 0)?;
        let start = 4 + self.address_length;
        let group = parse_address(self.bytes.get(4..start)?);
        let sources = SourceList::parse(self.bytes, 2, start, self.address_length)?;
        self.bytes = self.bytes.get(start + sources.bytes.len() + 4 * usize::from(extra_words)..)?;
        let record_type = match kind {
            1 | 5 => GroupRecordType::Include,
            2 | 4 => GroupRecordType::Exclude,
            3 => GroupRecordType::ChangeToInclude,
            _ => GroupRecordType::Other,
        };
        Some(GroupRecord { group, record_type, sources })
    }
}

fn parse_address(bytes: &[u8]) -> IpAddressBits {
    bytes.iter().fold(0, |address, &byte| address << 8 | IpAddressBits::from(byte))
}

/// Whether `group` is forwarded only to its members. Hosts need not report 224.0.0.0/24, ff02::1 or the IPv6 scopes 0
/// and 1 (RFC 4541, 2.1.2 and 3).
pub(crate) fn is_snooped(group: IpAddressBits) -> bool {
    let is_ipv4 = group >> 28 == 0xe && group >> 8 != 0xe0_0000;
    is_ipv4 || (group >> 120 == 0xff && group >> 112 & 0xf > 1 && group != 0xff02 << 112 | 1)
}

/// Decodes a time whose large values have three bits of exponent above `bits` of mantissa (RFC 3376, 4.1.1).
fn decode_time_code(code: u16, bits: u32) -> u64 {
    let code = u64::from(code);
    let implied = 1 << bits;
    if code < 8 * implied { code } else { ((code % implied) | implied) << ((code >> bits & 7) + 3) }
}

fn millis_to_nanos(count: u64) -> Nanos {
    Nanos(count * Nanos::MILLISECOND.0)
}

impl<'a> MulticastPacket<'a> {
    /// Returns `None` if the frame is not multicast IP.
    pub(crate) fn parse(frame: &'a [u8], link: &EthernetHeader) -> Option<MulticastPacket<'a>> {
        if !matches!(link.ethertype, IPV4 | IPV6) {
            return None;
        }
        let start = link.payload_offset;
        let ip = IpHeader::parse_at(frame, link.ethertype, start)?;
        let (source, destination, is_ipv6) = match ip.addresses {
            IpAddressPair::V4 { source, destination } if destination >> 28 == 0xe => {
                (source.into(), destination.into(), false)
            }
            IpAddressPair::V6 { source, destination } if destination >> 120 == 0xff => {
                (source, destination, true)
            }
            _ => return None,
        };
        let message_type = match ip.fragment {
            FragmentKind::NonFirst(_) => None,
            _ => frame.get(ip.transport_offset),
        };
        let is_control = match ip.protocol {
            IGMP => !is_ipv6,
            ICMPV6 => is_ipv6 && matches!(message_type, Some(130..=132 | 143 | 151)),
            PIM => message_type == Some(&0x20),
            _ => false,
        };
        let message = if is_control {
            ControlPacket::parse(frame, start, &ip, (source, destination), is_ipv6)
                .and_then(ControlPacket::parse_message)
        } else {
            is_snooped(destination).then_some(MulticastMessage::Data(destination))
        };
        Some(MulticastPacket { message: message.unwrap_or(MulticastMessage::Flood), source, is_ipv6 })
    }
}

/// An unfragmented IGMP, ICMPv6 or PIM message, and its IP headers.
struct ControlPacket<'a> {
    ip_header: &'a [u8],
    bytes: &'a [u8],
    protocol: u8,
    source: IpAddressBits,
    destination: IpAddressBits,
    is_ipv6: bool,
}

impl<'a> ControlPacket<'a> {
    fn parse(
        frame: &'a [u8],
        start: usize,
        ip: &IpHeader,
        (source, destination): (IpAddressBits, IpAddressBits),
        is_ipv6: bool,
    ) -> Option<Self> {
        let (length_offset, fixed_header_length) = if is_ipv6 { (4, 40) } else { (2, 0) };
        let end = start + fixed_header_length + usize::from(read_be16(frame, start + length_offset)?);
        if ip.fragment != FragmentKind::Unfragmented {
            return None;
        }
        let bytes = frame.get(ip.transport_offset..end)?;
        let header = frame.get(start..ip.transport_offset)?;
        Some(ControlPacket { ip_header: header, bytes, protocol: ip.protocol, source, destination, is_ipv6 })
    }

    fn has_valid_checksums(&self) -> bool {
        if self.is_ipv6 {
            let pseudo_header = checksum::compute_sum(
                u32::from(self.protocol) + self.bytes.len() as u32,
                &self.ip_header[8..40],
            );
            checksum::compute_sum(pseudo_header.into(), self.bytes) == 0xffff
        } else {
            checksum::compute_sum(0, self.ip_header) == 0xffff
                && checksum::compute_sum(0, self.bytes) == 0xffff
        }
    }

    /// Whether the destination is the link-local group whose last byte is `group`: 224.0.0.`group` or ff02::`group`.
    fn is_sent_to(&self, group: u8) -> bool {
        self.destination
            == IpAddressBits::from(group) | if self.is_ipv6 { 0xff02 << 112 } else { 0xe000_0000 }
    }

    fn get_address_length(&self) -> usize {
        if self.is_ipv6 { 16 } else { 4 }
    }

    /// Verifies the checksums and parses the message. Returns `None` if it is of an unknown type, malformed, or has
    /// addresses that make hosts and routers ignore it. A bad checksum gives `BadChecksum`, or `None` for PIM.
    fn parse_message(self) -> Option<MulticastMessage<'a>> {
        if !self.has_valid_checksums() {
            return (self.protocol != PIM).then_some(MulticastMessage::BadChecksum);
        }
        // Hosts and routers ignore IPv6 messages from beyond the link. Only a report may come from a host
        // that has no address yet (RFC 3810, 5.1.14 and 5.2.13).
        let is_on_link = !self.is_ipv6 || self.source >> 118 == 0xfe80 >> 6;
        match (self.protocol, *self.bytes.first()?) {
            (PIM, _) if is_on_link && self.is_sent_to(ALL_PIM_ROUTERS) => self.parse_pim_hello(),
            (IGMP, 0x30) | (ICMPV6, 151) if is_on_link && self.is_sent_to(ALL_SNOOPERS) => {
                self.parse_router_advertisement()
            }
            (IGMP, 0x11) => self.parse_query(),
            // Hosts do not answer an MLD query whose hop limit is not 1.
            (ICMPV6, 130) if is_on_link && self.ip_header[7] == 1 => self.parse_query(),
            _ if !is_on_link && self.source != 0 => None,
            (IGMP, 0x12) => self.parse_legacy_report(GroupRecordType::Igmpv1Report),
            (IGMP, 0x16) | (ICMPV6, 131) => self.parse_legacy_report(GroupRecordType::Exclude),
            (IGMP, 0x17) | (ICMPV6, 132) => self.parse_legacy_report(GroupRecordType::ChangeToInclude),
            (IGMP, 0x22) | (ICMPV6, 143) => {
                let remaining_count = read_be16(self.bytes, 6)?;
                let bytes = self.bytes.get(8..)?;
                Some(MulticastMessage::Report(GroupRecords {
                    bytes,
                    address_length: self.get_address_length(),
                    remaining_count,
                    legacy_record_type: None,
                }))
            }
            _ => None,
        }
    }

    /// Splits a query or a legacy report into its group address and the bytes that follow.
    fn split_group_address(&self) -> Option<(&'a [u8], &'a [u8])> {
        self.bytes.get(if self.is_ipv6 { 8 } else { 4 }..)?.split_at_checked(self.get_address_length())
    }

    /// Parses an IGMPv1, IGMPv2 or MLDv1 report or leave as a report with one record of `record_type`.
    fn parse_legacy_report(&self, record_type: GroupRecordType) -> Option<MulticastMessage<'a>> {
        let (bytes, _) = self.split_group_address()?;
        Some(MulticastMessage::Report(GroupRecords {
            bytes,
            address_length: self.get_address_length(),
            remaining_count: 1,
            legacy_record_type: Some(record_type),
        }))
    }

    /// Parses a query, whose length determines its version (RFC 3376, 7.1; RFC 3810, 8.1).
    fn parse_query(&self) -> Option<MulticastMessage<'a>> {
        let (group, trailer) = self.split_group_address()?;
        let mut group = Some(parse_address(group)).filter(|&group| group != 0);
        let is_legacy = trailer.is_empty();
        let max_response_ms = match (self.is_ipv6, is_legacy, self.bytes[1]) {
            (true, true, _) => read_be16(self.bytes, 4)?.into(),
            (true, false, _) => decode_time_code(read_be16(self.bytes, 4)?, 12),
            // An IGMPv1 query is always general, and allows ten seconds.
            (false, true, 0) => {
                group = None;
                10_000
            }
            (false, true, code) => 100 * u64::from(code),
            (false, false, code) => 100 * decode_time_code(code.into(), 4),
        };
        let ([flags, interval], sources) = if is_legacy {
            ([0, 0], SourceList::default())
        } else {
            (*read_array(trailer, 0)?, SourceList::parse(trailer, 2, 4, self.get_address_length())?)
        };
        // A general query that not all hosts hear, or that lists sources, would leave members unreported.
        let is_valid = group.is_some() || (self.is_sent_to(ALL_HOSTS) && sources.is_empty());
        is_valid.then_some(MulticastMessage::MembershipQuery(MembershipQuery {
            group,
            sources,
            max_response_time: millis_to_nanos(max_response_ms),
            robustness: (flags & 7 != 0).then_some(u64::from(flags & 7)),
            query_interval: (interval != 0)
                .then_some(millis_to_nanos(1000 * decode_time_code(interval.into(), 4))),
            suppresses_timer_updates: flags & 8 != 0,
        }))
    }

    /// Parses an advertisement. A router expires after three intervals, each with 2.5% jitter. The default interval is
    /// 20 s.
    fn parse_router_advertisement(&self) -> Option<MulticastMessage<'a>> {
        let seconds = Some(read_array::<8>(self.bytes, 0)?[1]).filter(|&seconds| seconds != 0).unwrap_or(20);
        Some(MulticastMessage::RouterAdvertisement(millis_to_nanos(3 * 1025 * u64::from(seconds))))
    }

    /// Parses a PIM hello. The hold time is option 1: 105 s if absent, and infinite if 0xffff.
    fn parse_pim_hello(&self) -> Option<MulticastMessage<'a>> {
        const INFINITE_HOLD_TIME_SECONDS: u64 = 10 * 365 * 86_400;
        let mut options = self.bytes.get(4..)?;
        let mut seconds = 105;
        while let Some((kind, length)) = read_be16(options, 0).zip(read_be16(options, 2)) {
            if (kind, length) == (1, 2) {
                seconds = read_be16(options, 4)?;
            }
            options = options.get(4 + usize::from(length)..)?;
        }
        Some(MulticastMessage::PimHello(millis_to_nanos(
            1000 * if seconds == 0xffff { INFINITE_HOLD_TIME_SECONDS } else { seconds.into() },
        )))
    }
}
