//! Flow isolation of `fq_codel` under floods and inside tunnels.

use etherparse::PacketBuilder;

use crate::support::{
    TestEnv, assert_near,
    captures::{self, CapturedPacket, build_udp_frame},
    replay::run_replay,
};

const FQ_CODEL_PORT_KEYS: &str = "rate = '10Mbit'\nclass = [{ name = 'all', aqm = 'fq_codel' }]";
const NS_PER_MS: u64 = 1_000_000;
const VOICE_FRAME_LENGTH: usize = 214;

/// Generates one packet every `interval_ns` from `start_ms` until `end_ms`. `frame` builds each from its
/// sequence number.
fn generate_periodic_packets(
    interval_ns: u64,
    (start_ms, end_ms): (u64, u64),
    frame: impl Fn(u32) -> Vec<u8>,
) -> Vec<CapturedPacket> {
    let times = (start_ms * NS_PER_MS..end_ms * NS_PER_MS).step_by(interval_ns as usize);
    times.zip(0..).map(|(ns, sequence)| CapturedPacket::new(ns, frame(sequence))).collect()
}

/// Merges the packets of `senders` by timestamp, replays them, and returns the transmitted packets.
fn replay_merged(env: &TestEnv, senders: &[&[CapturedPacket]]) -> Vec<CapturedPacket> {
    let mut packets = senders.concat();
    packets.sort_by_key(|packet| packet.timestamp_ns);
    captures::write_pcap(&env.resolve_path("in.pcap"), packets);
    run_replay(env, FQ_CODEL_PORT_KEYS).0
}

/// Returns the maximum delay of the `offered` packets, which must be distinct. Panics with `label` unless all
/// appear in `transmitted` in order.
#[track_caller]
fn compute_max_delay_ns(offered: &[CapturedPacket], transmitted: &[CapturedPacket], label: &str) -> u64 {
    let mut remaining = transmitted.iter();
    let compute_delay = |(sequence, packet): (usize, &CapturedPacket)| {
        let departure = remaining.find(|departure| departure.data == packet.data);
        departure.unwrap_or_else(|| panic!("{label}: packet {sequence} was lost or overtaken")).timestamp_ns
            - packet.timestamp_ns
    };
    let max_delay_ns = offered.iter().enumerate().map(compute_delay).max().unwrap();
    println!("{label}: the maximum delay is {:.2} ms", max_delay_ns as f64 / 1e6);
    max_delay_ns
}

#[test]
fn arp_and_voice_delay_is_bounded_under_single_packet_flow_flood() {
    let env = TestEnv::new_shared();
    let request = |sequence| {
        [&[0xff; 6][..], &[2, 0, 0, 0, 0, 9], &[8, 6, 0, 1, 8, 0, 6, 4, 0, 1], &[sequence as u8; 38]].concat()
    };
    let arp = generate_periodic_packets(1000 * NS_PER_MS, (500, 4000), request);
    let voice = generate_periodic_packets(20 * NS_PER_MS, (0, 4000), |sequence| {
        build_udp_frame(5060, VOICE_FRAME_LENGTH, sequence)
    });
    for length in [60, 1514] {
        let flood = generate_periodic_packets((length as u64 + 24) * 8000 / 11, (100, 4000), |sequence| {
            let mut frame = build_udp_frame(53, length, sequence);
            frame[27..30].copy_from_slice(&sequence.to_be_bytes()[1..]);
            frame
        });
        let transmitted = replay_merged(&env, &[&arp, &voice, &flood]);
        let cost: u32 = transmitted
            .iter()
            .filter(|packet| {
                packet.timestamp_ns >= 1000 * NS_PER_MS && packet.timestamp_ns < 4000 * NS_PER_MS
            })
            .map(|packet| packet.original_length + 24)
            .sum();
        assert_near(f64::from(cost) * 8.0 / 3.0, 10e6, 0.01, "the port's total rate");
        for (name, offered) in [("ARP", &arp), ("the call", &voice)] {
            let label = format!("{name} beside {length}-byte frames");
            assert!(compute_max_delay_ns(offered, &transmitted, &label) < 15 * NS_PER_MS, "{label}");
        }
    }
}

/// Encapsulates the IP packet of `frame` in a tunnel of `kind` (`IPIP`, `GRE` or `GTP-U`), over IPv6 if
/// `is_over_v6`.
fn encapsulate_frame(kind: &str, is_over_v6: bool, frame: &[u8]) -> Vec<u8> {
    let link = PacketBuilder::ethernet2([2, 0, 0, 0, 0, 1], [2, 0, 0, 0, 0, 2]);
    let packet = &frame[14..];
    let ip = if is_over_v6 {
        link.ipv6([0x20; 16], [0x21; 16], 64)
    } else {
        link.ipv4([192, 0, 2, 1], [192, 0, 2, 2], 64)
    };
    let mut outer = Vec::new();
    match kind {
        "IPIP" => ip.write(&mut outer, 4.into(), packet),
        "GRE" => ip.write(&mut outer, 47.into(), &[&[0x20, 0, 8, 0, 0, 0, 0, 7], packet].concat()),
        _ => {
            // It has a PDU session container, as on the N3 interface of 5G.
            let [high, low] = (packet.len() as u16 + 8).to_be_bytes();
            let header = [0x34, 255, high, low, 0, 0, 0, 7, 0, 0, 0, 0x85, 1, 0, 9, 0];
            ip.udp(2152, 2152).write(&mut outer, &[&header, packet].concat())
        }
    }
    .unwrap();
    outer
}

#[test]
fn sparse_flow_is_isolated_from_bulk_flows_in_same_tunnel() {
    let env = TestEnv::new_shared();
    for (kind, is_over_v6) in
        ["IPIP", "GRE", "GTP-U"].into_iter().flat_map(|kind| [(kind, false), (kind, true)])
    {
        let encapsulate = |frame: Vec<u8>| encapsulate_frame(kind, is_over_v6, &frame);
        let bulk = generate_periodic_packets(NS_PER_MS / 2, (0, 800), |sequence| {
            encapsulate(build_udp_frame(sequence as u16 % 4, 1400, sequence))
        });
        let voice = generate_periodic_packets(20 * NS_PER_MS, (200, 800), |sequence| {
            encapsulate(build_udp_frame(5060, VOICE_FRAME_LENGTH, sequence))
        });
        let transmitted = replay_merged(&env, &[&bulk, &voice]);
        let label = format!("{kind}, over IPv6: {is_over_v6}");
        assert!(compute_max_delay_ns(&voice, &transmitted, &label) < 3 * NS_PER_MS, "{label}");
    }
}
