//! Tests of packet classification: match fields, encapsulations, fragments and rule order.

use fairswitch_datapath::{
    ingress::Ingress,
    testing::{build_udp4_frame, build_udp6_frame, insert_bytes},
};
use fairswitch_units::Time;
use rand::{Rng, SeedableRng, seq::IndexedRandom};
use rand_pcg::Pcg64;

use crate::tests::fixture::{format_port_config, parse_unchecked_plan, receive_frame};

/// Builds an ingress whose port 0 has one class for each of the TOML match `rules`.
fn build_ingress(rules: &[impl AsRef<str>]) -> Ingress {
    let classes = rules
        .iter()
        .enumerate()
        .map(|(n, rule)| format!("[[port.class]]\nname = 'c{n}'\nmatch = {}\n", rule.as_ref()));
    let other = "[[port]]\nname = 'q'\nforward_to = 'p'\n";
    parse_unchecked_plan(&(format_port_config("", &[""; 0]) + &classes.collect::<String>() + other))
        .build_ingress()
}

/// Returns the class index of `frame` when it is received on port 0.
fn classify_frame(ingress: &mut Ingress, frame: &[u8]) -> usize {
    receive_frame(ingress, 0, frame, Time::ZERO)[0].1.class_id as usize
}

/// Whether the TOML match `rule` matches `frame`.
fn is_match(rule: &str, frame: &[u8]) -> bool {
    classify_frame(&mut build_ingress(&[rule]), frame) == 0
}

/// Builds a UDP frame from 10.1.2.3:1234 to 192.168.7.9:5060 with DSCP EF and ECT(1).
fn build_sample_frame() -> Vec<u8> {
    let mut frame = build_udp4_frame([10, 1, 2, 3], [192, 168, 7, 9], (1234, 5060));
    let mut header = etherparse::Ipv4Header::from_slice(&frame[14..]).unwrap().0;
    header.dscp = 46.try_into().unwrap();
    header.ecn = 1.try_into().unwrap();
    header.header_checksum = header.calc_header_checksum();
    frame[14..34].copy_from_slice(&header.to_bytes());
    frame
}

/// Returns the sample frame with VLAN tags, in PPPoE, in MPLS, and with IP options.
fn build_encapsulated_frames() -> Vec<Vec<u8>> {
    let plain = build_sample_frame();
    let replace_type = |header: &[u8]| [&plain[..12], header, &plain[14..]].concat();
    let mut with_options = insert_bytes(&plain, 34, &[1; 8]);
    with_options[14] = 0x47;
    vec![
        insert_bytes(&plain, 12, &[0x81, 0, 0, 5]),
        insert_bytes(&plain, 12, &[0x88, 0xa8, 0, 5, 0x81, 0, 0, 6, 0x81, 0, 0, 7]),
        replace_type(&[0x88, 0x64, 0x11, 0, 0, 1, 0, 48, 0, 0x21]),
        replace_type(&[0x88, 0x64, 0x11, 0, 0, 1, 0, 47, 0x21]),
        replace_type(&[0x81, 0, 0, 5, 0x88, 0x47, 0, 1, 0, 64, 0, 2, 1, 64]),
        with_options,
    ]
}

#[test]
fn each_field_matches_only_its_value() {
    let frame = insert_bytes(&build_sample_frame(), 12, &[0x88, 0xa8, 0xa0, 100, 0x81, 0, 0x20, 7]);
    for (field, matching, other) in [
        ("in_port", "'p'", "'q'"),
        ("src_mac", "'02:00:00:00:00:01'", "'02:00:00:00:00:02'"),
        ("dst_mac", "'0200.0000.0002'", "'02-00-00-00-00-01'"),
        ("ethertype", "'IPv4'", "0x86dd"),
        ("vlan", "100", "7"),
        ("inner_vlan", "7", "100"),
        ("pcp", "5", "1"),
        ("src_ip", "'10.0.0.0/8'", "'10.1.2.4'"),
        ("dst_ip", "'192.168.7.9'", "'::/0'"),
        ("dscp", "'EF'", "'af41'"),
        ("proto", "'udp'", "6"),
        ("src_port", "'1000-1234'", "'1235-65535'"),
        ("dst_port", "5060", "1234"),
    ] {
        assert!(is_match(&format!("{{ {field} = {matching} }}"), &frame), "{field}");
        assert!(!is_match(&format!("{{ {field} = {other} }}"), &frame), "{field}");
        assert!(is_match(&format!("{{ {field} = [{other}, {matching}] }}"), &frame), "{field}");
        assert!(
            is_match(&format!("[{{ {field} = {other} }}, {{ {field} = {matching} }}]"), &frame),
            "{field}"
        );
    }
}

#[test]
fn absent_field_does_not_match_zero() {
    let mut arp = build_sample_frame();
    arp[12..14].copy_from_slice(&[8, 6]);
    for rule in [
        "vlan = 0",
        "pcp = 0",
        "inner_vlan = 0",
        "dscp = 0",
        "proto = 0",
        "dst_ip = '0.0.0.0/0'",
        "src_port = '0-65535'",
    ] {
        assert!(!is_match(&format!("{{ {rule} }}"), &arp), "{rule}");
    }
}

#[test]
fn ip_rules_match_with_vlan_pppoe_mpls_and_ip_options() {
    for frame in build_encapsulated_frames() {
        assert!(
            is_match("{ dst_ip = '192.168.7.9', dscp = 46, proto = 'udp', dst_port = 5060 }", &frame),
            "{frame:02x?}"
        );
    }
}

/// Builds an IPv6 UDP frame with hop-by-hop, routing, authentication and fragment headers. `fragment` is the
/// offset-and-flags field of the last.
fn build_ipv6_with_extensions(fragment: u16) -> Vec<u8> {
    let [high, low] = fragment.to_be_bytes();
    let chain = [
        &[43, 0, 1, 4, 0, 0, 0, 0][..],
        &[51, 1],
        &[0; 14],
        &[44, 1],
        &[0; 10],
        &[17, 0, high, low, 0, 0, 0, 9],
    ]
    .concat();
    let mut frame =
        insert_bytes(&build_udp6_frame("2001:db8::1", "2001:db8:0:1:8000::2", (7, 53)), 54, &chain);
    frame[20] = 0;
    frame
}

#[test]
fn ipv6_rules_match_prefixes_and_skip_extension_headers() {
    let frame = build_ipv6_with_extensions(0);
    assert!(is_match(
        "{ src_ip = '2001:db8::1', dst_ip = '2001:db8:0:1:8000::/65', proto = 'udp', dst_port = 53 }",
        &frame
    ));
    assert!(!is_match("{ dst_ip = '2001:db8:0:1::/65' }", &frame));
    assert!(!is_match("{ dst_ip = '0.0.0.0/0' }", &frame));
}

/// Returns the sample frame with `flags` as its IPv4 flags-and-fragment-offset field.
fn build_ipv4_fragment(flags: u16) -> Vec<u8> {
    [&build_sample_frame()[..20], &flags.to_be_bytes(), &build_sample_frame()[22..]].concat()
}

#[test]
fn non_first_fragments_inherit_class_of_cached_first_fragment() {
    for (first, later) in [
        (build_ipv4_fragment(0x2000), build_ipv4_fragment(185)),
        (build_ipv6_with_extensions(1), build_ipv6_with_extensions(185 << 3)),
    ] {
        let mut ingress = build_ingress(&["{ dst_port = [53, 5060] }", "{ proto = 'udp' }"]);
        assert_eq!([&later, &first, &later].map(|frame| classify_frame(&mut ingress, frame)), [1, 0, 0]);
        assert_eq!(receive_frame(&mut ingress, 0, &later, Time(31_000_000_000))[0].1.class_id, 1);
    }
}

#[test]
fn fragments_received_on_two_ports_keep_their_own_in_port() {
    let text = "port = [{ name = 'a', forward_to = 'b' }, { name = 'b', forward_to = 'b', class = [
        { name = 'once', match = { in_port = 'a', dst_port = [53, 5060] } }] }]";
    let mut ingress = crate::tests::fixture::parse_unchecked_plan(text).build_ingress();
    let class_ids = [(0, 0x2000), (1, 0x2000), (0, 185), (1, 185)].map(|(port, flags)| {
        receive_frame(&mut ingress, port, &build_ipv4_fragment(flags), Time::ZERO)[0].1.class_id
    });
    assert_eq!(class_ids, [0, 1, 0, 1]);
}

#[test]
fn first_match_agrees_with_linear_scan() {
    let mut rng = Pcg64::seed_from_u64(3);
    for _ in 0..30 {
        let rule = |rng: &mut Pcg64| {
            let low = rng.random_range(0..200u16);
            (rng.random::<u8>(), rng.random_range(24..=30u32), low, low + rng.random_range(0..60))
        };
        let rules: Vec<_> = (0..40).map(|_| rule(&mut rng)).collect();
        let text = |&(host, length, low, high)| {
            format!("{{ dst_ip = '10.0.0.{host}/{length}', src_port = '{low}-{high}' }}")
        };
        let mut ingress = build_ingress(&rules.iter().map(text).collect::<Vec<_>>());
        for _ in 0..500 {
            let address = rng.random::<u8>();
            let port = rng.random_range(0..260);
            let fits = |&(host, length, low, high): &(u8, u32, u16, u16)| {
                u32::from(host ^ address) >> (32 - length) == 0 && (low..=high).contains(&port)
            };
            let expected = rules.iter().position(fits).unwrap_or(rules.len());
            assert_eq!(
                classify_frame(&mut ingress, &build_udp4_frame([1; 4], [10, 0, 0, address], (port, 1))),
                expected
            );
        }
    }
}

/// Receives `frames` as one burst on port 0, and returns their class indexes.
fn classify_burst(ingress: &mut Ingress, frames: Vec<Vec<u8>>) -> Vec<u32> {
    let mut burst = frames.into_iter().map(fairswitch_datapath::packet::HeapPacket::<()>::from).collect();
    let mut delivered = Vec::new();
    ingress.receive_burst(0, &mut burst, Time::ZERO, &mut delivered);
    delivered.iter().map(|(_, arrival)| arrival.class_id).collect()
}

/// Builds an ingress with 40 prefix rules on the address `field`, followed by one UDP port rule and one IPv6 rule.
fn build_two_tier_ingress(field: &str) -> Ingress {
    let listed = (0..40).map(|host| format!("{{ {field} = '10.0.{host}.0/{}' }}", 24 + host % 3));
    let others = ["{ dst_port = 5060 }".into(), "{ ethertype = 'ipv6' }".into()];
    let ingress = build_ingress(&listed.chain(others).collect::<Vec<_>>());
    assert!(ingress.get_classifier(0).count_subtables()[1] > 0);
    ingress
}

#[test]
fn second_tier_classifies_packets_unmatched_by_address_tier() {
    for field in ["dst_ip", "src_ip"] {
        let mut ingress = build_two_tier_ingress(field);
        let mut rng = Pcg64::seed_from_u64(6);
        for _ in 0..200 {
            let sample = |_| match (rng.random_range(0..50), rng.random_range(5059..5062)) {
                (49, _) => (build_ipv6_with_extensions(0), 41),
                (host, port) => {
                    let class = if host < 40 { host.into() } else { 42 - 2 * u32::from(port == 5060) };
                    let mut ends = [[1; 4], [10, 0, host, 1]];
                    ends.rotate_left(usize::from(field == "src_ip"));
                    (build_udp4_frame(ends[0], ends[1], (1, port)), class)
                }
            };
            let (frames, expected): (Vec<_>, Vec<u32>) =
                (0..fairswitch_datapath::packet::BURST_SIZE).map(sample).unzip();
            assert_eq!(classify_burst(&mut ingress, frames), expected, "{field}");
        }
    }
}

#[test]
fn second_tier_tracks_fragments_in_burst_order() {
    let frames = [185, 0x2000, 185].map(build_ipv4_fragment).into();
    assert_eq!(classify_burst(&mut build_two_tier_ingress("dst_ip"), frames), [42, 40, 40]);
}

#[test]
fn rules_with_same_mask_share_one_subtable() {
    let classes: String = (0..5_000u32)
        .map(|n| format!("[[port.class]]\nname = '{n}'\nmatch.dst_ip = '10.0.{}.{}'\n", n / 256, n % 256))
        .collect();
    let plan = parse_unchecked_plan(&(format_port_config("", &[""; 0]) + &classes));
    assert_eq!(plan.ports()[0].rules().classifier().count_subtables().iter().sum::<usize>(), 1);
    assert_eq!(
        classify_frame(&mut plan.build_ingress(), &build_udp4_frame([1; 4], [10, 0, 17, 3], (1, 1))),
        17 * 256 + 3
    );
}

#[test]
fn longest_prefix_match_ignores_rule_order_and_uses_one_table_per_family() {
    let mut rng = Pcg64::seed_from_u64(6);
    let rules: Vec<(u16, u32)> = (0..300).map(|_| (rng.random(), rng.random_range(0..=16))).collect();
    let table = |(n, &(bits, length)): (usize, &(u16, u32))| {
        let [high, low] = bits.to_be_bytes();
        let v4 = 16 + length;
        let v6 = 112 + length;
        format!(
            "[[port.class]]\nname = 'c{n}'\nmatch.dst_ip = ['10.0.{high}.{low}/{v4}', '2001:db8::{bits:x}/{v6}']\n"
        )
    };
    let classes: String = rules.iter().enumerate().map(table).collect();
    let plan =
        parse_unchecked_plan(&(format_port_config("match_order = 'longest_prefix'", &[""; 0]) + &classes));
    assert_eq!(plan.ports()[0].rules().classifier().count_subtables().iter().sum::<usize>(), 2);
    let mut ingress = plan.build_ingress();
    for address in rules.iter().flat_map(|rule| [rule.0, rule.0 ^ 1, rule.0 ^ 0x40]) {
        let matching_rules =
            (0..rules.len()).filter(|&n| u32::from(rules[n].0 ^ address) >> (16 - rules[n].1) == 0);
        let expected = matching_rules.min_by_key(|&n| 16 - rules[n].1).unwrap();
        let [high, low] = address.to_be_bytes();
        assert_eq!(
            classify_frame(&mut ingress, &build_udp4_frame([1; 4], [10, 0, high, low], (1, 1))),
            expected
        );
        let mut v6 = build_ipv6_with_extensions(0);
        v6[38..54].copy_from_slice(&(0x2001_0db8_u128 << 96 | u128::from(address)).to_be_bytes());
        assert_eq!(classify_frame(&mut ingress, &v6), expected);
    }
    assert_eq!(classify_frame(&mut ingress, &build_udp4_frame([1; 4], [10, 1, 0, 0], (1, 1))), rules.len());
}

#[test]
fn truncated_and_malformed_frames_are_delivered_unchanged() {
    let mut rng = Pcg64::seed_from_u64(4);
    let seeds =
        [build_encapsulated_frames(), vec![build_ipv6_with_extensions(1), build_ipv6_with_extensions(8)]]
            .concat();
    let mut ingress = build_ingress(&["{ dst_port = 53 }", "{ dst_ip = '::/1', vlan = 5 }"]);
    for _ in 0..300_000 {
        let mut frame = seeds.choose(&mut rng).unwrap().clone();
        for _ in 0..rng.random_range(0..6) {
            let offset = rng.random_range(12..frame.len());
            frame[offset] =
                *[0, 0x81, 0x88, 0x47, 0x45, 0x60, 44, 0xff, rng.random()].choose(&mut rng).unwrap();
        }
        frame.truncate(rng.random_range(0..=frame.len() + 20));
        let delivered = receive_frame(&mut ingress, 0, &frame, Time::ZERO);
        assert!(delivered.len() == 1 && *delivered[0].1.packet.data == frame && delivered[0].1.class_id <= 2);
    }
}

/// Returns whether a fast path extracts a key from `frame`. If so, asserts that every bit that a rule on `PARTS` can
/// test equals that of the slow path.
fn check_fast_path_key<const PARTS: u8>(frame: &[u8]) -> bool {
    use fairswitch_datapath::wire::{FragmentKind, KEY_WORD_COUNT, MatchKey};
    let mut key = MatchKey([u64::MAX; KEY_WORD_COUNT]);
    let is_v4 = key.extract_ipv4_fast_path::<PARTS>(frame, 3);
    if !is_v4 && !key.extract_ipv6_fast_path::<PARTS>(frame, 3) {
        return false;
    }
    let (slow_path_key, fragment) = MatchKey::from_frame(frame, frame.len(), 3);
    assert_eq!(fragment, FragmentKind::Unfragmented);
    // The last four words are the IPv6 addresses.
    for word in 0..if is_v4 { KEY_WORD_COUNT - 4 } else { KEY_WORD_COUNT } {
        let mut differing = key.0[word] ^ slow_path_key.0[word];
        while differing != 0 {
            let mut bit = MatchKey::default();
            bit.0[word] = 1 << differing.trailing_zeros();
            assert_ne!(bit.get_tested_parts() & !PARTS, 0, "{bit:x?} of {frame:x?}");
            differing &= differing - 1;
        }
    }
    true
}

#[test]
fn fast_path_key_matches_slow_path_key() {
    use fairswitch_datapath::wire::parts::{ALL, DESTINATION, IP, SOURCE};
    let fast_paths = [
        check_fast_path_key::<DESTINATION>,
        check_fast_path_key::<SOURCE>,
        check_fast_path_key::<IP>,
        check_fast_path_key::<ALL>,
    ];
    let mut rng = Pcg64::seed_from_u64(5);
    let mut fast_path_counts = [0; 2];
    for check_fast_path in fast_paths.into_iter().cycle().take(50_000) {
        let mut frame = build_sample_frame();
        (0..3).for_each(|_| frame[rng.random_range(0..38)] = rng.random());
        fast_path_counts[0] += u32::from(check_fast_path(&frame));
        let mut frame: Vec<u8> = (0..rng.random_range(56..70)).map(|_| rng.random()).collect();
        frame[12] = 0x86;
        frame[13] = 0xdd;
        frame[14] = frame[14] >> 4 | 0x60;
        frame[20] = [6, 17][rng.random_range(0..2)];
        frame[rng.random_range(0..56)] = rng.random();
        fast_path_counts[1] += u32::from(check_fast_path(&frame));
    }
    assert!(fast_path_counts[0] > 25_000 && fast_path_counts[1] > 25_000, "{fast_path_counts:?}");
}
