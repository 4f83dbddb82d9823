//! The header field combinations that the parser can produce, expressed as patterns.

use fairswitch_datapath::{ingress::classify::MatchPattern, packet::PortId, wire::KeyField};

/// The IP protocols whose port numbers the parser reads.
pub(crate) const PROTOCOLS_WITH_PORTS: [u8; 5] = [6, 17, 33, 132, 136];
/// PPPoE and the two types of MPLS, behind which the parser finds either version of IP.
pub(crate) const IP_ENCAPSULATION_ETHERTYPES: [u16; 3] = [0x8864, 0x8847, 0x8848];

/// The set of packets that can leave by a port. Each matches one pattern of each list: network layer, transport
/// layer, VLAN tags and ingress port.
pub(super) struct PacketSpace([Vec<MatchPattern>; 4]);

impl PacketSpace {
    /// Returns the set of all packets that can be received on `ingress_ports`.
    pub(super) fn from_ports(ingress_ports: &[PortId]) -> PacketSpace {
        let wildcard = MatchPattern::default();
        let ip = [KeyField::PROTO, KeyField::DSCP];
        let ports = [KeyField::SRC_PORT, KeyField::DST_PORT];
        let v4 = [KeyField::SRC_IP4, KeyField::DST_IP4];
        let v6 = [KeyField::IPV6];
        let ethernet =
            wildcard.with_field_presence(&[KeyField::SRC_MAC, KeyField::DST_MAC, KeyField::ETHERTYPE], true);

        // A damaged IP header counts as none, so a packet without IP can have any EtherType.
        let mut networks = vec![
            [&ip[..], &ports, &v4, &v6]
                .iter()
                .fold(ethernet, |pattern, fields| pattern.with_field_presence(fields, false)),
        ];
        for (ethertype, present_fields, absent_fields) in [(0x0800, &v4[..], &v6[..]), (0x86dd, &v6, &v4)] {
            let version = ethernet
                .with_field_presence(&ip, true)
                .with_field_presence(present_fields, true)
                .with_field_presence(absent_fields, false);
            let types = IP_ENCAPSULATION_ETHERTYPES.into_iter().chain([ethertype]);
            networks.extend(types.map(|number| {
                version.intersect(&MatchPattern::from_exact_value(KeyField::ETHERTYPE, number.into()))
            }));
        }
        // A later fragment of any protocol has no ports.
        let mut transports = vec![wildcard.with_field_presence(&ports, false)];
        transports.extend(PROTOCOLS_WITH_PORTS.map(|number| {
            MatchPattern::from_exact_value(KeyField::PROTO, number.into()).with_field_presence(&ports, true)
        }));
        let tags = vec![
            wildcard.with_field_presence(&[KeyField::VLAN], true),
            wildcard.with_field_presence(&[KeyField::INNER_VLAN], false),
        ];
        let ingress_ports = ingress_ports
            .iter()
            .map(|&port| MatchPattern::from_exact_value(KeyField::IN_PORT, port as u64))
            .collect();
        PacketSpace([networks, transports, tags, ingress_ports])
    }

    /// Returns `pattern` with every bit fixed that its fixed bits imply, such as that an IPv4 packet is not IPv6.
    /// Returns `None` if no packet matches `pattern`.
    pub(super) fn narrow_pattern(&self, pattern: MatchPattern) -> Option<MatchPattern> {
        self.0.iter().try_fold(pattern, |pattern, alternatives| {
            let possible = alternatives.iter().filter(|alternative| alternative.overlaps(&pattern));
            Some(pattern.intersect(
                &possible.copied().reduce(|pattern, alternative| pattern.compute_hull(&alternative))?,
            ))
        })
    }
}
