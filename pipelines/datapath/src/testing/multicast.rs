//! Builds IGMP, MLD and PIM frames for tests.

use etherparse::checksum::Sum16BitWords;

/// Record types of IGMPv3 and MLDv2.
pub const TO_EXCLUDE: u8 = 4;
pub const ALLOW: u8 = 5;
pub const BLOCK: u8 = 6;

/// A host or router of one IP version. Groups and sources are given as numbers, which become the low bits of
/// addresses.
#[derive(Clone, Copy, Debug)]
pub struct MulticastNode {
    pub is_ipv6: bool,
    /// The last byte of the node's MAC and IP addresses. Host 0 has the unspecified IP address.
    pub host_id: u8,
}

impl MulticastNode {
    fn select_by_ip_version<T>(self, ipv4: T, ipv6: T) -> T {
        if self.is_ipv6 { ipv6 } else { ipv4 }
    }

    /// Builds an address of this node's IP version: the prefix `ipv4` or `ipv6`, zeroes, and `number` as the last 16
    /// bits.
    fn build_address(self, ipv4: [u8; 2], ipv6: [u8; 2], number: u16) -> Vec<u8> {
        [
            &self.select_by_ip_version(ipv4, ipv6)[..],
            &[0; 12][..self.select_by_ip_version(0, 12)],
            &number.to_be_bytes(),
        ]
        .concat()
    }

    fn build_unicast_address(self, number: u8) -> Vec<u8> {
        match number {
            0 => self.build_address([0; 2], [0; 2], 0),
            _ => self.build_address([198, 18], [0xfe, 0x80], number.into()),
        }
    }

    fn build_link_local_group(self, group: u16) -> Vec<u8> {
        self.build_address([224, 0], [0xff, 2], group)
    }

    fn build_group_address(self, group: u16) -> Vec<u8> {
        self.build_address([239, 1], [0xff, 5], group)
    }

    fn build_source_list(self, sources: &[u8]) -> Vec<u8> {
        sources.iter().flat_map(|&source| self.build_unicast_address(source)).collect()
    }

    /// Builds a frame for `destination` from `payload`: fills in the checksum, prepends the headers and appends
    /// padding.
    fn build_frame(self, destination: &[u8], protocol: u8, mut payload: Vec<u8>) -> Vec<u8> {
        let source_ip = self.build_unicast_address(self.host_id);
        let length = payload.len() as u8;
        let pseudo_header = self
            .select_by_ip_version(Vec::new(), [&source_ip, destination, &[0, length, 0, protocol]].concat());
        let checksum = |bytes: &[u8]| Sum16BitWords::new().add_slice(bytes).ones_complement().to_ne_bytes();
        if protocol != 17 {
            let sum = checksum(&[&pseudo_header[..], &payload].concat());
            payload[2..4].copy_from_slice(&sum);
        }
        let source = [2, 0, 0, 0, 0, self.host_id];
        let headers = if self.is_ipv6 {
            let fixed = [0x86, 0xdd, 0x60, 0, 0, 0, 0, 8 + length, 0, 1];
            let alert = [0, 5, 2, 0, 0, 1, 0];
            [&[0x33, 0x33], &destination[12..], &source, &fixed, &source_ip, destination, &[protocol], &alert]
                .concat()
        } else {
            let fixed = [0x46, 0, 0, 24 + length, 0, 0, 0, 0, 1, protocol, 0, 0];
            let mut ip = [&fixed[..], &source_ip, destination, &[0x94, 4, 0, 0]].concat();
            let sum = checksum(&ip);
            ip[10..12].copy_from_slice(&sum);
            [&[1, 0, 0x5e], &destination[1..], &source, &[8, 0], &ip].concat()
        };
        [headers, payload, vec![0xee; 7]].concat()
    }

    /// Builds a frame that carries `payload` as IGMP over IPv4, or as ICMPv6 over IPv6.
    fn build_control_frame(self, destination: &[u8], payload: Vec<u8>) -> Vec<u8> {
        self.build_frame(destination, self.select_by_ip_version(2, 58), payload)
    }

    fn build_udp_frame(self, destination: &[u8]) -> Vec<u8> {
        self.build_frame(destination, 17, [&[0, 1, 0, 2, 0, 32, 0, 0][..], &[0; 24]].concat())
    }

    /// Builds a UDP frame addressed to `group`.
    pub fn build_group_data(self, group: u16) -> Vec<u8> {
        self.build_udp_frame(&self.build_group_address(group))
    }

    /// Builds a UDP frame addressed to 224.0.0.251 or ff02::1, which a snooping bridge always floods.
    pub fn build_link_local_data(self) -> Vec<u8> {
        self.build_udp_frame(&self.build_link_local_group(self.select_by_ip_version(251, 1)))
    }

    /// Builds a message in IGMPv2 or MLDv1 format about `group`. Its type is `igmp` over IPv4 and `mld` over IPv6.
    pub fn build_legacy_message(self, [igmp, mld]: [u8; 2], group: u16) -> Vec<u8> {
        let start = self.select_by_ip_version(vec![igmp, 0, 0, 0], vec![mld, 0, 0, 0, 0, 0, 0, 0]);
        self.build_control_frame(
            &self.build_group_address(group),
            [start, self.build_group_address(group)].concat(),
        )
    }

    pub fn build_join(self, group: u16) -> Vec<u8> {
        self.build_legacy_message([0x16, 131], group)
    }

    pub fn build_leave(self, group: u16) -> Vec<u8> {
        self.build_legacy_message([0x17, 132], group)
    }

    /// Builds an IGMPv3 or MLDv2 report whose second record has `record_type`, `group` and `sources`. The first record
    /// is for an unrelated group.
    pub fn build_report(self, record_type: u8, group: u16, sources: &[u8]) -> Vec<u8> {
        let record = |record_type, group, sources: &[u8]| {
            [
                vec![record_type, 0, 0, sources.len() as u8],
                self.build_group_address(group),
                self.build_source_list(sources),
            ]
            .concat()
        };
        let start = vec![self.select_by_ip_version(0x22, 143), 0, 0, 0, 0, 0, 0, 2];
        let payload = [start, record(BLOCK, 0xffff, &[99]), record(record_type, group, sources)].concat();
        self.build_control_frame(&self.build_link_local_group(22), payload)
    }

    /// Builds an IGMPv2 or MLDv1 query with a maximum response time of `deciseconds`. Without a `group` it is general.
    pub fn build_legacy_query(self, group: Option<u16>, deciseconds: u8) -> Vec<u8> {
        self.build_query_frame(group, deciseconds, Vec::new())
    }

    /// An IGMPv3 or MLDv2 query. `flags` has the S flag and the QRV, and `interval` is the QQIC.
    pub fn build_query(
        self,
        group: Option<u16>,
        deciseconds: u8,
        flags: u8,
        interval: u8,
        sources: &[u8],
    ) -> Vec<u8> {
        let trailer =
            [vec![flags, interval, 0, sources.len() as u8], self.build_source_list(sources)].concat();
        self.build_query_frame(group, deciseconds, trailer)
    }

    fn build_query_frame(self, group: Option<u16>, deciseconds: u8, trailer: Vec<u8>) -> Vec<u8> {
        let [high, low] = (100 * u16::from(deciseconds)).to_be_bytes();
        let start =
            self.select_by_ip_version(vec![0x11, deciseconds, 0, 0], vec![130, 0, 0, 0, high, low, 0, 0]);
        let group = group.map(|group| self.build_group_address(group));
        let payload = [start, group.clone().unwrap_or(self.build_unicast_address(0)), trailer].concat();
        self.build_control_frame(&group.unwrap_or(self.build_link_local_group(1)), payload)
    }

    /// Builds a PIM hello with a DR priority option, followed by a hold time of `hold_seconds`.
    pub fn build_pim_hello(self, hold_seconds: u16) -> Vec<u8> {
        let [high, low] = hold_seconds.to_be_bytes();
        self.build_frame(
            &self.build_link_local_group(13),
            103,
            vec![0x20, 0, 0, 0, 0, 19, 0, 4, 0, 0, 0, 1, 0, 1, 0, 2, high, low],
        )
    }

    /// Builds a multicast router advertisement with an `interval` in seconds.
    pub fn build_router_advertisement(self, interval: u8) -> Vec<u8> {
        self.build_control_frame(
            &self.build_link_local_group(106),
            vec![self.select_by_ip_version(0x30, 151), interval, 0, 0, 0, 125, 0, 2],
        )
    }
}
