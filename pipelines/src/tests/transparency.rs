//! A cross-connect changes only the DSCP, ECN and checksum of a real IP header, and keeps each flow in order.

use etherparse::{IpFragOffset, IpNumber, Ipv4Header, Ipv6Header, UdpHeader};
use fairswitch_datapath::{
    packet::{Burst, HeapPacket, Packet},
    wire::set_dscp,
};
use fairswitch_units::Time;
use rand::{Rng, SeedableRng, seq::IndexedRandom};
use rand_pcg::Pcg64;

use crate::tests::fixture::parse_unchecked_plan;

const CONFIG: &str = "
    [[port]]
    name = 'in'
    forward_to = 'out'
    [[port]]
    name = 'out'
    forward_to = 'in'
    rate = '10Mbit'
    [[port.class]]
    name = 'udp'
    match.proto = 'udp'
    aqm = 'fq_codel'
    set_dscp = 'af11'
    police = { rate = '2Mbit', burst = '4KB', exceed.dscp = 'af13' }
    [[port.class]]
    name = 'other'
    aqm = 'fq_codel'
    set_dscp = 'af11'
    police = { rate = '2Mbit', burst = '4KB', exceed.dscp = 'af13' }";
const AF11: u8 = 10;
const AF13: u8 = 14;
const IPV4: u16 = 0x0800;
const IPV6: u16 = 0x86dd;
const MPLS: u16 = 0x8847;
const PPPOE: u16 = 0x8864;
const FLOW_COUNT: usize = 12;

/// A packet's bytes and EtherType, and the offset of its outermost valid IP header.
#[derive(Clone)]
struct Payload {
    ethertype: u16,
    bytes: Vec<u8>,
    ip_offset: Option<usize>,
}

impl Payload {
    /// Encapsulates the payload in `header`, whose type is `ethertype`.
    fn prepend(self, ethertype: u16, header: &[u8]) -> Payload {
        let ip_offset = self.ip_offset.map(|offset| offset + header.len());
        Payload { ethertype, bytes: [header, &self.bytes].concat(), ip_offset }
    }
}

/// Generates the frames of one datagram. `flow_rng` gives the same values for each datagram of a flow.
struct DatagramGenerator<'a> {
    flow_rng: Pcg64,
    packet_rng: &'a mut Pcg64,
    /// The length of the innermost UDP payload.
    data_length: usize,
    /// The value of `data_length` that a pseudowire's MAC address is made to match as an IP length field.
    typical_length: usize,
}

impl DatagramGenerator<'_> {
    fn generate_bytes(&mut self, length: usize) -> Vec<u8> {
        (0..length).map(|_| self.packet_rng.random()).collect()
    }

    /// Wraps `data` in IP, with a UDP header to `udp_port` if `protocol` is UDP.
    fn build_ip(&mut self, is_ipv6: bool, protocol: u8, udp_port: u16, data: &[u8]) -> Payload {
        let ecn = *[0, 1, 2, 2].choose(&mut self.flow_rng).unwrap();
        let host: u8 = self.flow_rng.random();
        // Bytes 12 and 13 of a header with this source address read as an EtherType.
        let source_word = if udp_port == 53 { [0x08, 0x00] } else { [0x0a, host] };
        let is_udp = protocol == 17;
        let length = (data.len() + if is_udp { 8 } else { 0 }) as u16;
        let source_port = self.flow_rng.random();
        let (header, udp) = if is_ipv6 {
            let mut source = [0x20; 16];
            source[4..6].copy_from_slice(&source_word);
            let header = Ipv6Header {
                traffic_class: ecn,
                payload_length: length,
                next_header: IpNumber(protocol),
                hop_limit: 64,
                source,
                destination: [0x21; 16],
                ..Ipv6Header::default()
            };
            (header.to_bytes().to_vec(), UdpHeader::with_ipv6_checksum(source_port, udp_port, &header, data))
        } else {
            let source = [source_word[0], source_word[1], 0, host];
            let mut header = Ipv4Header::new(length, 64, IpNumber(protocol), source, [192, 0, 2, 1]).unwrap();
            header.ecn = ecn.try_into().unwrap();
            header.identification = self.packet_rng.random();
            header.header_checksum = header.calc_header_checksum();
            (header.to_bytes().to_vec(), UdpHeader::with_ipv4_checksum(source_port, udp_port, &header, data))
        };
        let transport = if is_udp { udp.unwrap().to_bytes().to_vec() } else { Vec::new() };
        let bytes = [&header, &transport, data].concat();
        Payload { ethertype: if is_ipv6 { IPV6 } else { IPV4 }, bytes, ip_offset: Some(0) }
    }

    fn build_udp(&mut self, port: u16) -> Payload {
        let data = self.generate_bytes(self.data_length);
        let is_ipv6 = self.flow_rng.random();
        self.build_ip(is_ipv6, 17, port, &data)
    }

    /// Builds a customer's Ethernet frame whose MAC addresses resemble the start of an IP header.
    fn build_customer_frame(&mut self) -> Payload {
        let mut inner = self.build_udp(80);
        if self.flow_rng.random_bool(0.3) {
            inner.ethertype = *[0x0806, 0x8864, 0x88e5, 0x88b6].choose(&mut self.flow_rng).unwrap();
        }
        let mut addresses: [u8; 12] = self.flow_rng.random();
        addresses[0] = *[0x64, 0x60, 0x6c, 0x4c, 0x48, 0x45].choose(&mut self.flow_rng).unwrap();
        if self.flow_rng.random() {
            let frame_length = (14 + inner.bytes.len() - self.data_length + self.typical_length) as u16;
            addresses[2..4].copy_from_slice(&frame_length.to_be_bytes());
            addresses[4..6].copy_from_slice(&(frame_length - 40).to_be_bytes());
            addresses[6..9].copy_from_slice(&[6, 64, 0x20]);
        }
        let bytes = [&addresses[..], &inner.ethertype.to_be_bytes(), &inner.bytes].concat();
        Payload { ethertype: 0x6558, bytes, ip_offset: None }
    }

    /// Encapsulates `payload` in one to three MPLS labels.
    fn push_labels(&mut self, payload: Payload) -> Payload {
        let outer_labels = [0, 9, 0, 64].repeat(self.flow_rng.random_range(0..3));
        payload.prepend(MPLS, &[&outer_labels[..], &[0, 7, 1, 64]].concat())
    }

    /// Builds an Ethernet-over-MPLS payload, with or without a control word.
    fn build_pseudowire(&mut self) -> Payload {
        let frame = self.build_customer_frame();
        let control_word = vec![0; if self.flow_rng.random_bool(0.2) { 4 } else { 0 }];
        self.push_labels(frame.prepend(MPLS, &control_word))
    }

    /// Builds an IP-in-IP, GTP-U or GRE packet.
    fn build_tunnel(&mut self) -> Payload {
        let is_ipv6 = self.flow_rng.random();
        let kind = self.flow_rng.random_range(0..6);
        let inner = match kind {
            0..3 => self.build_udp(80),
            3 => self.build_pseudowire(),
            _ => self.build_customer_frame(),
        };
        match kind {
            0 => self.build_ip(is_ipv6, if inner.ethertype == IPV4 { 4 } else { 41 }, 0, &inner.bytes),
            1 | 4 => {
                let [high, low] = (inner.bytes.len() as u16).to_be_bytes();
                let message = [&[0x30, 255, high, low, 0, 0, 0, 7], &inner.bytes[..]].concat();
                self.build_ip(is_ipv6, 17, 2152, &message)
            }
            _ => {
                let message = [&[0, 0], &inner.ethertype.to_be_bytes(), &inner.bytes[..]].concat();
                self.build_ip(is_ipv6, 47, 0, &message)
            }
        }
    }

    /// Returns `packet`, or its two fragments if it is IPv4 of over 600 bytes.
    fn fragment_packet(packet: Payload) -> Vec<Payload> {
        if packet.ethertype != IPV4 || packet.bytes.len() <= 600 {
            return vec![packet];
        }
        let (header, data) = Ipv4Header::from_slice(&packet.bytes).unwrap();
        let build_fragment = |(offset, data): (u16, &[u8])| {
            let mut header = header.clone();
            header.total_len = 20 + data.len() as u16;
            header.more_fragments = offset == 0;
            header.fragment_offset = IpFragOffset::try_new(offset / 8).unwrap();
            header.header_checksum = header.calc_header_checksum();
            Payload { ethertype: IPV4, bytes: [&header.to_bytes(), data].concat(), ip_offset: Some(0) }
        };
        [(0, &data[..512]), (512, &data[512..])].map(build_fragment).into()
    }

    /// Encapsulates `packet` in a PPPoE header with `code`, whose length field is off by `length_error` bytes.
    fn build_pppoe(packet: Payload, code: u8, length_error: i16) -> Payload {
        let [high, low] = (packet.bytes.len() as i16 + 2 + length_error).to_be_bytes();
        let protocol = if packet.ethertype == IPV4 { 0x21 } else { 0x57 };
        packet.prepend(PPPOE, &[0x11, code, 0, 1, high, low, 0, protocol])
    }

    /// Builds a payload whose type, version or lengths contradict each other.
    fn build_malformed(&mut self) -> Payload {
        let mut packet = self.build_udp(80);
        packet.ip_offset = None;
        match self.flow_rng.random_range(0..7) {
            0 => packet.bytes.truncate(packet.bytes.len() - 10),
            1 => packet.bytes[0] = 0x44,
            2 => packet = Self::build_pppoe(packet, 0xa7, 0),
            3 => packet = Self::build_pppoe(packet, 0, -10),
            4 => packet = Self::build_pppoe(packet, 0, 10),
            5 => packet.ethertype = 0x88b6,
            _ => packet = self.push_labels(Payload { bytes: [packet.bytes, vec![0; 30]].concat(), ..packet }),
        }
        packet
    }

    /// Builds the Ethernet frames of one datagram with a random encapsulation.
    fn build_frames(&mut self) -> Vec<Payload> {
        let tags = [0x81, 0, 0, 5].repeat(self.flow_rng.random_range(0..3));
        let carrier = self.flow_rng.random_range(0..3);
        let packets = match self.flow_rng.random_range(0..8) {
            0 => vec![self.build_udp(53)],
            1 => Self::fragment_packet(self.build_udp(80)),
            2 => vec![self.build_tunnel()],
            3 => Self::fragment_packet(self.build_tunnel()),
            4 => vec![self.build_malformed()],
            _ => vec![self.build_pseudowire()],
        };
        let build_frame = |packet: Payload| {
            let payload = match (carrier, packet.ip_offset) {
                (0, Some(_)) => Self::build_pppoe(packet, 0, 0),
                (1, Some(_)) => packet.prepend(MPLS, &[0, 9, 0, 64, 0, 7, 1, 64]),
                _ => packet,
            };
            let header = [&[2; 12][..], &tags, &payload.ethertype.to_be_bytes()].concat();
            payload.prepend(0, &header)
        };
        packets.into_iter().map(build_frame).collect()
    }
}

/// Generates random frames from `seed`, each with the index of its flow.
fn generate_traffic(seed: u64) -> Vec<(usize, Payload)> {
    let mut rng = Pcg64::seed_from_u64(seed);
    let flow_seeds: [u64; FLOW_COUNT] = rng.random();
    let mut traffic = Vec::new();
    for _ in 0..600 {
        let flow_index = rng.random_range(0..FLOW_COUNT);
        let typical_length = 700 + 50 * flow_index;
        let mut generator = DatagramGenerator {
            flow_rng: Pcg64::seed_from_u64(flow_seeds[flow_index]),
            data_length: if rng.random() { typical_length } else { rng.random_range(30..1200) },
            typical_length,
            packet_rng: &mut rng,
        };
        traffic.extend(generator.build_frames().into_iter().map(|frame| (flow_index, frame)));
    }
    traffic
}

/// Offers `traffic` at twice the port's rate, and returns the frames that leave, labelled with their index in it.
fn forward_traffic(traffic: &[(usize, Payload)]) -> Vec<HeapPacket<usize>> {
    let plan = parse_unchecked_plan(CONFIG);
    let mut ingress = plan.build_ingress();
    let mut egresses = vec![plan.build_shards(0), plan.build_shards(1)];
    let mut output = Vec::new();
    let mut arrival = Time::ZERO;
    for (index, (_, frame)) in traffic.iter().enumerate() {
        let packet = HeapPacket { label: index, ..HeapPacket::from(frame.bytes.clone()) };
        ingress.receive_burst(0, &mut Burst::from_iter([packet]), arrival, &mut egresses);
        let mut now = arrival;
        arrival = if index + 1 < traffic.len() {
            Time(now.0 + 400 * frame.bytes.len() as u64)
        } else {
            Time::NEVER
        };
        while egresses[1].next_turn() < arrival {
            now = now.max(egresses[1].next_turn());
            egresses[1].transmit(now, |packets| output.extend(packets.drain(..)));
        }
    }
    output
}

fn read_traffic_class(header: &[u8]) -> u8 {
    if header[0] >> 4 == 4 { header[1] } else { header[0] << 4 | header[1] >> 4 }
}

/// Sets the traffic class of the IP `header`, and computes its checksum anew.
fn write_traffic_class(header: &mut [u8], traffic_class: u8) {
    if header[0] >> 4 == 4 {
        header[1] = traffic_class;
        let checksum = Ipv4Header::from_slice(header).unwrap().0.calc_header_checksum();
        header[10..12].copy_from_slice(&checksum.to_be_bytes());
    } else {
        header[0] = 0x60 | traffic_class >> 4;
        header[1] = traffic_class << 4 | header[1] & 0xf;
    }
}

#[test]
fn cross_connect_modifies_only_valid_ip_headers_and_preserves_flow_order() {
    let mut opaque_count = 0;
    let mut conforming_count = 0;
    let mut remarked_count = 0;
    let mut ce_count = 0;
    for seed in 0..40 {
        let traffic = generate_traffic(seed);
        let mut last_indices = [None; FLOW_COUNT];
        for output in forward_traffic(&traffic) {
            let (flow_index, input) = &traffic[output.label];
            let context = format!("seed {seed}, frame {}: {:02x?}", output.label, &input.bytes[..50]);
            assert!(
                last_indices[*flow_index].replace(output.label) < Some(output.label),
                "reordered: {context}"
            );
            let mut expected = input.bytes.clone();
            if let Some(offset) = input.ip_offset {
                let input_ecn = read_traffic_class(&input.bytes[offset..]) & 3;
                let traffic_class = read_traffic_class(&output.data[offset..]);
                let is_ce = input_ecn != 0 && traffic_class & 3 == 3;
                assert!([AF11, AF13].contains(&(traffic_class >> 2)), "not marked: {context}");
                assert!(is_ce || traffic_class & 3 == input_ecn, "wrong ECN: {context}");
                write_traffic_class(&mut expected[offset..], traffic_class);
                conforming_count += u32::from(traffic_class >> 2 == AF11);
                remarked_count += u32::from(traffic_class >> 2 == AF13);
                ce_count += u32::from(is_ce);
            } else {
                opaque_count += 1;
            }
            assert!(*output.data == expected, "modified: {context}");
        }
    }
    let counts = [opaque_count, conforming_count, remarked_count, ce_count];
    assert!(
        counts.iter().all(|&count| count > 300),
        "opaque, conforming, re-marked and CE frames: {counts:?}"
    );
}

#[test]
fn truncated_ip_over_mpls_is_marked() {
    let mut marked_count = 0;
    for seed in 0..20 {
        let packet_rng = &mut Pcg64::seed_from_u64(0);
        let mut generator = DatagramGenerator {
            flow_rng: Pcg64::seed_from_u64(seed),
            packet_rng,
            data_length: 900,
            typical_length: 900,
        };
        let header = [&[2; 12][..], &MPLS.to_be_bytes(), &[0, 7, 1, 64]].concat();
        let frame = generator.build_udp(80).prepend(0, &header).bytes;
        let mut packet =
            HeapPacket::<()> { length: frame.len() as u32, ..HeapPacket::from(frame[..96].to_vec()) };
        set_dscp(&mut packet, AF11).unwrap();
        marked_count += u32::from(read_traffic_class(&packet.bytes()[header.len()..]) >> 2 == AF11);
    }
    assert_eq!(marked_count, 20);
}
