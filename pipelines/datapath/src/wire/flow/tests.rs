use std::collections::HashSet;

use rand::{Rng, SeedableRng};

use super::*;
use crate::testing::{build_udp4_frame, build_udp6_frame, insert_bytes};

const SEED: u64 = 0x1234_5678_9abc_def1;

/// Wraps the IP packet of a frame, and returns the tunnel's frame.
type Encapsulator = Box<dyn Fn(&[u8]) -> Vec<u8>>;

fn build_inner_frame(is_v6: bool, port: u16) -> Vec<u8> {
    if is_v6 {
        build_udp6_frame("fd00::1", "fd00::2", (port, 80))
    } else {
        build_udp4_frame([10, 0, 0, 1], [10, 0, 0, 2], (port, 80))
    }
}

fn build_outer_frame(is_v6: bool, protocol: u8, parts: &[&[u8]]) -> Vec<u8> {
    let (mut frame, protocol_offset, end) = match is_v6 {
        true => (build_udp6_frame("2001:db8::1", "2001:db8::2", (0, 0)), 20, 54),
        false => (build_udp4_frame([192, 0, 2, 1], [192, 0, 2, 2], (0, 0)), 23, 34),
    };
    frame[protocol_offset] = protocol;
    [&frame[..end], &parts.concat()].concat()
}

fn encapsulate_gre(is_v6: bool, flags: u8, options: &[u8], frame: &[u8]) -> Vec<u8> {
    build_outer_frame(is_v6, 47, &[&[flags, 0], &frame[12..14], options, &frame[14..]])
}

fn encapsulate_gtp(is_v6: bool, flags: u8, teid: u8, options: &[u8], frame: &[u8]) -> Vec<u8> {
    let length = (options.len() + frame.len() - 14) as u16;
    let udp = [2152, 2152, length + 16, 0].map(u16::to_be_bytes);
    let header = [&[flags, 255][..], &length.to_be_bytes(), &[0, 0, 0, teid]].concat();
    build_outer_frame(is_v6, 17, &[udp.as_flattened(), &header, options, &frame[14..]])
}

fn build_encapsulators() -> Vec<Encapsulator> {
    let build_for_version = |v6: bool| -> [Encapsulator; 10] {
        [
            Box::new(move |frame| {
                build_outer_frame(v6, if frame[12] == 8 { 4 } else { 41 }, &[&frame[14..]])
            }),
            Box::new(move |frame| encapsulate_gre(v6, 0, &[], frame)),
            Box::new(move |frame| encapsulate_gre(v6, 0x20, &[0, 0, 0, 7], frame)),
            Box::new(move |frame| {
                encapsulate_gre(v6, 0xa0, &[frame[frame.len() - 1], 0, 0, 0, 0, 0, 0, 7], frame)
            }),
            Box::new(move |frame| {
                build_outer_frame(v6, 47, &[&[0, 0, 0x65, 0x58], &insert_bytes(frame, 12, &[0x81, 0, 0, 5])])
            }),
            Box::new(move |frame| encapsulate_gtp(v6, 0x30, 1, &[], frame)),
            // Without its flag, the type of an extension header means nothing.
            Box::new(move |frame| encapsulate_gtp(v6, 0x32, 1, &[0, frame[frame.len() - 1], 0, 0x85], frame)),
            Box::new(move |frame| encapsulate_gtp(v6, 0x34, 1, &[0, 0, 0, 0x85, 1, 0, 9, 0], frame)),
            Box::new(move |frame| {
                encapsulate_gtp(v6, 0x34, 1, &[0, 0, 0, 0x40, 1, 8, 0, 0x85, 2, 0, 0, 0, 0, 0, 0, 0], frame)
            }),
            Box::new(move |frame| encapsulate_gre(v6, 0, &[], &encapsulate_gtp(!v6, 0x30, 1, &[], frame))),
        ]
    };
    [false, true].into_iter().flat_map(build_for_version).collect()
}

fn count_flows(frames: impl IntoIterator<Item = Vec<u8>>) -> usize {
    let fragments = FragmentFlowCache::default();
    let hash_frame = |frame: Vec<u8>| match hash_flow(&frame, frame.len(), SEED) {
        FRAGMENT_HASH => resolve_fragment(&frame, frame.len(), SEED, &fragments),
        flow => flow,
    };
    frames.into_iter().map(hash_frame).collect::<HashSet<_>>().len()
}

/// Returns the IPv4 `frame` as a first and as a non-first fragment, with different payloads.
fn build_fragments(frame: &[u8]) -> [Vec<u8>; 2] {
    let mut first = frame.to_vec();
    let mut later = frame.to_vec();
    first[20..22].copy_from_slice(&[0x20, 0]);
    later[20..22].copy_from_slice(&[0, 9]);
    later[34..].fill(0x45);
    [first, later].map(update_ipv4_checksum)
}

fn update_ipv4_checksum(mut frame: Vec<u8>) -> Vec<u8> {
    frame[24..26].fill(0);
    let checksum = !crate::wire::checksum::compute_sum(0, &frame[14..34]);
    frame[24..26].copy_from_slice(&checksum.to_be_bytes());
    frame
}

/// Returns `frame`, which is IPv4 or IPv6, with `byte_count` more bytes in its IP packet.
fn extend_payload(mut frame: Vec<u8>, byte_count: u8) -> Vec<u8> {
    frame.extend(vec![byte_count; byte_count.into()]);
    if frame[12] == 8 {
        frame[17] += byte_count;
        return update_ipv4_checksum(frame);
    }
    frame[19] += byte_count;
    frame
}

#[test]
fn tunneled_flows_have_distinct_stable_hashes() {
    for (index, encapsulate) in build_encapsulators().iter().enumerate() {
        for is_v6 in [false, true] {
            assert_eq!(
                count_flows((0..100).map(|port| encapsulate(&build_inner_frame(is_v6, port)))),
                100,
                "tunnel {index}"
            );
            let build_longer_frame =
                |extra: u8| encapsulate(&extend_payload(build_inner_frame(is_v6, 1), extra));
            assert_eq!(count_flows((0..100).map(build_longer_frame)), 1, "tunnel {index}");
        }
    }
}

#[test]
fn teid_and_gre_key_distinguish_flows() {
    let frame = build_inner_frame(false, 1);
    assert_eq!(count_flows((0..9).map(|teid| encapsulate_gtp(false, 0x30, teid, &[], &frame))), 9);
    assert_eq!(count_flows((0..9).map(|key| encapsulate_gre(false, 0x20, &[0, 0, 0, key], &frame))), 9);
}

#[test]
fn sequenced_or_malformed_tunnel_hashes_as_one_flow() {
    let opaque_tunnels: [Encapsulator; 5] = [
        Box::new(|frame| encapsulate_gre(false, 0x10, &[0, 0, 0, frame[35]], frame)),
        Box::new(|frame| encapsulate_gtp(false, 0x50, 1, &[], frame)),
        Box::new(|frame| encapsulate_gtp(false, 0x34, 1, &[0, 0, 0, 0x85, 0, 0, 0, 0], frame)),
        Box::new(|frame| insert_bytes(&encapsulate_gtp(false, 0x30, 1, &[], frame), 38, &[0, 0])),
        Box::new(|frame| {
            (0..=MAX_TUNNEL_DEPTH).fold(frame.to_vec(), |frame, _| encapsulate_gre(false, 0, &[], &frame))
        }),
    ];
    for (index, encapsulate) in opaque_tunnels.iter().enumerate() {
        assert_eq!(
            count_flows((0..100).map(|port| encapsulate(&build_inner_frame(false, port)))),
            1,
            "tunnel {index}"
        );
    }
}

#[test]
fn inner_and_outer_fragments_share_unfragmented_flow_hash() {
    assert_eq!(
        count_flows(
            build_fragments(&build_inner_frame(false, 1)).into_iter().chain([build_inner_frame(false, 1)])
        ),
        1
    );
    assert_eq!(count_flows((0..9).flat_map(|port| build_fragments(&build_inner_frame(false, port)))), 9);
    for encapsulate in build_encapsulators() {
        let frame = encapsulate(&build_inner_frame(false, 1));
        let inner_fragments =
            build_fragments(&build_inner_frame(false, 1)).map(|fragment| encapsulate(&fragment));
        assert_eq!(count_flows(inner_fragments.into_iter().chain([frame.clone()])), 1);
        assert!(frame[12] != 8 || count_flows(build_fragments(&frame).into_iter().chain([frame])) == 1);
    }
}

#[test]
fn flow_hash_includes_vlan_id_but_not_ip_options_or_priority() {
    let plain = build_inner_frame(false, 1);
    let mut with_options = insert_bytes(&plain, 34, &[1; 4]);
    with_options[14] = 0x46;
    with_options[15] = 0xbb;
    assert_eq!(count_flows([plain.clone(), with_options]), 1);
    let tagged = |high, low| insert_bytes(&plain, 12, &[0x81, 0, high, low]);
    assert_eq!(count_flows([tagged(0, 1), tagged(0xe0, 1), tagged(0, 2), plain.clone()]), 3);
}

#[test]
fn flow_hash_ignores_ipv6_extension_headers() {
    let plain = build_inner_frame(true, 1);
    let mut with_options = insert_bytes(&plain, 54, &[plain[20], 0, 1, 4, 0, 0, 0, 0]);
    with_options[20] = 60;
    assert_eq!(count_flows([plain, with_options, build_inner_frame(true, 2)]), 2);
}

#[test]
fn arp_and_ndp_hash_to_link_control_flows() {
    for station in 0..=255 {
        let arp = [&[0xff; 6][..], &[2, 0, 0, 0, 0, station], &[8, 6], &[0; 28]].concat();
        for frame in [arp, build_outer_frame(true, 58, &[&[135, 0, 0, station]])] {
            let flow = hash_flow(&frame, frame.len(), SEED);
            assert!(
                is_link_control_flow(flow)
                    && is_link_control_flow(hash_host(&frame, frame.len(), flow, AddressSide::Source, SEED))
            );
        }
    }
    let echo_request = build_outer_frame(true, 58, &[&[128, 0, 0, 0]]);
    assert!(!is_link_control_flow(hash_flow(&echo_request, echo_request.len(), SEED)));
}

#[test]
fn host_hash_uses_one_outer_address() {
    let count_hosts = |frames: &[Vec<u8>]| {
        [AddressSide::Source, AddressSide::Destination].map(|end| {
            frames
                .iter()
                .map(|frame| hash_host(frame, frame.len(), hash_flow(frame, frame.len(), SEED), end, SEED))
                .collect::<HashSet<_>>()
                .len()
        })
    };
    let senders = [1, 2, 3].map(|last| build_udp4_frame([10, 0, 0, last], [10, 0, 1, 1], (last.into(), 80)));
    assert_eq!(count_hosts(&senders), [3, 1]);
    assert_eq!(count_hosts(&["::2", "::3", "1::2"].map(|to| build_udp6_frame("::1", to, (1, 80)))), [1, 3]);
    assert_eq!(count_hosts(&senders.map(|frame| encapsulate_gre(false, 0, &[], &frame))), [1, 1]);
}

#[test]
fn fast_path_hash_matches_slow_path_on_mutated_frames() {
    let mut rng = rand_pcg::Pcg64::seed_from_u64(9);
    let mut samples: Vec<_> = build_encapsulators()
        .iter()
        .map(|encapsulate| encapsulate(&build_inner_frame(rng.random(), 1)))
        .collect();
    samples.push(build_inner_frame(false, 1));
    for sample in samples.iter().cycle().take(100_000) {
        let mut frame = sample.clone();
        for _ in 0..rng.random_range(0..4) {
            frame[rng.random_range(12..sample.len())] = rng.random();
        }
        frame.truncate(rng.random_range(0..2 * sample.len()));
        assert_eq!(
            hash_flow(&frame, frame.len(), SEED),
            hash_slow_path(&frame, frame.len(), SEED, None),
            "{frame:x?}"
        );
    }
}
