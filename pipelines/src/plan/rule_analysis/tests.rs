//! Compares the rule analysis with brute force and with the parser.

use std::{cmp::Reverse, collections::BTreeSet, net::Ipv4Addr};

use etherparse::PacketBuilder;
use fairswitch_datapath::{
    ingress::classify::MatchPattern,
    testing::{build_udp4_frame, build_udp6_frame, insert_bytes},
    wire::{KEY_WORD_COUNT, KeyField, MatchKey},
};
use rand::{Rng, SeedableRng, seq::IndexedRandom};
use rand_pcg::Pcg64;

use super::packet_space::{IP_ENCAPSULATION_ETHERTYPES, PROTOCOLS_WITH_PORTS, PacketSpace};
use crate::{Config, Plan, plan::patterns::expand_rule, tests::fixture::parse_settings};

/// Plans one port with the port keys `keys` and a class for each of `rules`, without rejecting unreachable classes.
fn build_plan(keys: &str, rules: impl IntoIterator<Item = String>) -> Plan {
    let class = |(index, rule)| format!("[[port.class]]\nname = 'c{index}'\nmatch = {rule}\n");
    let classes: String = rules.into_iter().enumerate().map(class).collect();
    let text = format!("[[port]]\nname = 'p'\nforward_to = 'p'\n{keys}\n{classes}");
    Plan::build_without_lint(Config::parse(&text).unwrap(), 7).unwrap()
}

fn get_errors(plan: &Plan) -> String {
    crate::plan::checks::check_port(plan.config(), 0, &plan.ports()[0])
        .err()
        .map(|error| error.to_string())
        .unwrap_or_default()
}

/// Each field with the values that random rules give it.
const FIELD_VALUES: [(&str, &[&str]); 7] = [
    (
        "dst_ip",
        &[
            "10.0.0.0",
            "10.0.0.1",
            "10.0.0.0/31",
            "10.0.0.2/31",
            "10.0.0.0/30",
            "0.0.0.0/0",
            "::/0",
            "1::/127",
            "1::",
            "1::1",
        ],
    ),
    ("src_ip", &["0.0.0.0/1", "128.0.0.0/1", "::/0"]),
    ("proto", &["udp", "tcp", "icmp", "0-16", "17-255"]),
    ("dst_port", &["1", "2", "1-2", "0-1", "2-65535"]),
    ("vlan", &["1", "0-4095"]),
    ("inner_vlan", &["0-4095"]),
    ("dscp", &["0", "1-63"]),
];

/// Returns a frame for every combination that the values in [`FIELD_VALUES`] distinguish.
fn generate_all_frames() -> Vec<Vec<u8>> {
    let mut packets = Vec::new();
    for source in [[1; 4], [200; 4]] {
        packets.extend([0, 1, 2, 9].map(|host| (build_udp4_frame(source, [10, 0, 0, host], (9, 9)), 23, 36)));
    }
    packets.extend(["1::", "1::1", "2::"].map(|host| (build_udp6_frame("9::", host, (9, 9)), 20, 56)));
    let mut frames = Vec::new();
    for (mut frame, protocol_offset, port_offset) in packets {
        for (protocol, dscp) in
            [1, 2, 6, 17, 47, 132].into_iter().flat_map(|protocol| [(protocol, 0), (protocol, 0x40)])
        {
            frame[protocol_offset] = protocol;
            frame[15] = dscp;
            // A frame that ends before its ports has none.
            frames.push(frame[..port_offset].to_vec());
            for port in 0..4 {
                frame[port_offset + 1] = port;
                frames.push(frame.clone());
            }
        }
    }
    frames.push([[2; 12].as_slice(), &[8, 6], &[0; 46]].concat());
    let one = [0x81, 0, 0, 1];
    let two = [0x81, 0, 0, 2];
    let tags = [vec![], one.to_vec(), two.to_vec(), [one, one].concat(), [two, one].concat()];
    frames.iter().flat_map(|frame| tags.iter().map(|tags| insert_bytes(frame, 12, tags))).collect()
}

/// Returns a random `match` array in TOML.
fn generate_rules(rng: &mut Pcg64) -> String {
    let rules = (0..rng.random_range(1..3)).map(|_| {
        let count = rng.random_range(1..4);
        let fields = FIELD_VALUES.choose_multiple(rng, count).collect::<Vec<_>>().into_iter().map(
            |(field, values)| {
                let count = rng.random_range(1..3);
                format!("{field} = {:?}", values.choose_multiple(rng, count).collect::<Vec<_>>())
            },
        );
        format!("{{ {} }}", fields.collect::<Vec<_>>().join(", "))
    });
    format!("[{}]", rules.collect::<Vec<_>>().join(", "))
}

/// The classes with rules that get none of `keys`, found by trying each key on every pattern.
fn find_unreachable_classes(plan: &Plan, keys: &[MatchKey], is_longest_prefix: bool) -> BTreeSet<u32> {
    let mut all = Vec::new();
    for (member, index) in plan.ports()[0].tree().members().iter().zip(0..) {
        for rule in &member.class.rules {
            let patterns = expand_rule(rule, plan.config(), usize::MAX).unwrap();
            all.extend(patterns.into_iter().map(|pattern| (pattern, index)));
        }
    }
    if is_longest_prefix {
        all.sort_by_key(|(pattern, _)| Reverse(pattern.count_address_bits()));
    }
    let mut unreachable: BTreeSet<u32> = all.iter().map(|&(_, index)| index).collect();
    for key in keys {
        let matches = |pattern: &MatchPattern| {
            (0..KEY_WORD_COUNT).all(|word| key.0[word] & pattern.mask.0[word] == pattern.value.0[word])
        };
        if let Some((_, winner)) = all.iter().find(|(pattern, _)| matches(pattern)) {
            unreachable.remove(winner);
        }
    }
    unreachable
}

#[test]
fn unreachable_classes_match_brute_force() {
    let keys: Vec<MatchKey> =
        generate_all_frames().iter().map(|frame| MatchKey::from_frame(frame, frame.len(), 0).0).collect();
    let mut reached = 0;
    let mut shadowed = 0;
    let mut jointly_shadowed = 0;
    for seed in 0..400 {
        let mut rng = Pcg64::seed_from_u64(seed);
        let rules: Vec<String> = (0..rng.random_range(2..16)).map(|_| generate_rules(&mut rng)).collect();
        let plan = build_plan(["", "match_order = 'longest_prefix'"][seed as usize % 2], rules.clone());
        let unreachable = find_unreachable_classes(&plan, &keys, seed % 2 == 1);
        let analysis = plan.ports()[0].analyze_rules(plan.config(), 0);
        assert!(analysis.undecided_classes.is_empty(), "seed {seed}");
        assert_eq!(
            analysis.unreachable_classes.keys().copied().collect::<BTreeSet<_>>(),
            unreachable,
            "seed {seed}: {rules:#?}"
        );
        reached += rules.len() - unreachable.len();
        shadowed += unreachable.len();
        jointly_shadowed += analysis.unreachable_classes.values().filter(|rules| rules.len() > 1).count();
    }
    assert!(
        reached > 500 && shadowed > 500 && jointly_shadowed > 100,
        "{reached}, {shadowed}, {jointly_shadowed}"
    );
}

#[test]
fn packet_space_contains_every_parsed_frame() {
    let mut v4 = Vec::new();
    PacketBuilder::ethernet2([2; 6], [4; 6])
        .ipv4([1; 4], [2; 4], 9)
        .udp(1, 2)
        .write(&mut v4, &[0; 18])
        .unwrap();
    let is_set = |key: &MatchKey, bits: KeyField| key.0[bits.word_index] & bits.presence_bit != 0;
    let packets = PacketSpace::from_ports(&[0]);
    let parse_key = |frame: &[u8]| {
        let key = MatchKey::from_frame(frame, frame.len(), 0).0;
        assert!(
            packets
                .narrow_pattern(MatchPattern { mask: MatchKey([u64::MAX; KEY_WORD_COUNT]), value: key })
                .is_some(),
            "{frame:x?}"
        );
        key
    };
    for protocol in 0..=u8::MAX {
        let mut frame = v4.clone();
        frame[23] = protocol;
        assert_eq!(is_set(&parse_key(&frame), KeyField::DST_PORT), PROTOCOLS_WITH_PORTS.contains(&protocol));
    }
    for ethertype in (0..=u16::MAX).filter(|&ethertype| ethertype != 0x0800) {
        // These are the headers of PPPoE and of MPLS.
        let has_ip = [&[0x11, 0, 0, 1, 0, 0, 0, 0x21][..], &[0, 0, 1, 9]].map(|header| {
            let frame = [&v4[..12], &ethertype.to_be_bytes(), header, &v4[14..]].concat();
            is_set(&parse_key(&frame), KeyField::DST_IP4)
        });
        assert_eq!(has_ip.contains(&true), IP_ENCAPSULATION_ETHERTYPES.contains(&ethertype), "{ethertype:x}");
    }
}

#[test]
fn rule_analysis_is_cached_until_rules_change() {
    let mut plan = build_plan("", ["{ proto = 'udp', dst_port = 53 }".into(), "{ proto = 'udp' }".into()]);
    let get_analysis = |plan: &Plan| std::ptr::from_ref(plan.ports()[0].analyze_rules(plan.config(), 0));
    // The clone keeps the first analysis allocated, so a later one cannot reuse its address.
    let _first_rules = plan.ports()[0].rules().clone();
    let first = get_analysis(&plan);
    drop(plan.set_keys("p", Some("c0"), &parse_settings("max_rate = '1Mbit'")).unwrap());
    assert_eq!(get_analysis(&plan), first);
    drop(plan.remove_class("p", "c0").unwrap());
    assert_ne!(get_analysis(&plan), first);
}

#[test]
fn host_rules_jointly_shadow_their_network() {
    let get_errors_for_hosts = |hosts: u32| {
        let hosts = (0..hosts).map(|host| format!("{{ dst_ip = '10.0.{}.{}' }}", host / 256, host % 256));
        let plan = build_plan("", hosts.chain(["{ dst_ip = '10.0.0.0/20' }".into()]));
        get_errors(&plan)
    };
    assert!(get_errors_for_hosts(4096).contains("and others together take all that it matches"));
    assert_eq!(get_errors_for_hosts(4095), "");
}

#[test]
fn long_address_lists_stay_within_analysis_budget() {
    let mut rng = Pcg64::seed_from_u64(1);
    let rules = ["src_ip", "dst_ip"].into_iter().flat_map(|field| std::iter::repeat_n(field, 20_000));
    let plan =
        build_plan("", rules.map(|field| format!("{{ {field} = '{}' }}", Ipv4Addr::from_bits(rng.random()))));
    assert_eq!(crate::lint::collect_warnings(&plan), [""; 0]);
}

/// Two lists split the last class into thousands of parts, and it takes thousands of VLANs to cover each.
#[test]
fn exhausted_analysis_budget_warns_and_preserves_guarantee() {
    let list =
        |field: &str, end: u32, step| format!("{{ {field} = {:?} }}", Vec::from_iter((0..end).step_by(step)));
    let lists = [list("dscp", 64, 2), list("proto", 256, 2), list("vlan", 4096, 1)];
    let plan = build_plan("", lists.into_iter().chain(["{ vlan = '0-4095', dst_ip = '0.0.0.0/0' }".into()]));
    let warnings = crate::lint::collect_warnings(&plan);
    assert!(
        warnings.len() == 1 && warnings[0].contains("\"c3\": its `match` is too complex"),
        "{warnings:?}"
    );
    assert!(plan.compute_effective_guarantees(0)[3].rate.is_some());
}
