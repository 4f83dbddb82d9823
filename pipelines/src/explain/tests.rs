//! Compares explanations with the data path, and checks the rules and origins that they list.

use etherparse::PacketBuilder;
use fairswitch_datapath::{testing::insert_bytes, wire::due_date};
use fairswitch_units::Time;
use rand::{Rng, SeedableRng, seq::IndexedRandom};
use rand_pcg::Pcg64;

use super::{
    ConfigSource, Dissector, Explanation, PacketFields, explanation::ExplainedRules,
    packet_fields::build_rule,
};
use crate::{
    Config, Plan,
    config::rule::Field,
    tests::fixture::{parse_settings, parse_unchecked_plan, receive_frame},
};

fn parse_packet_fields(words: &str) -> PacketFields {
    PacketFields::parse(&words.split_whitespace().map(String::from).collect::<Vec<_>>()).unwrap()
}

fn explain_packet(plan: &Plan, text: &str, packet: &PacketFields) -> Explanation {
    let stored = Config::parse(text).unwrap();
    let source = ConfigSource::new("t.toml".into(), text.into());
    crate::explain::explain_packet(plan, "out", packet, &stored, &source).unwrap().resolve_locations()
}

fn list_class_names(rules: &ExplainedRules) -> Vec<&str> {
    rules.rules.iter().map(|rule| &*rule.class).collect()
}

/// Returns a random rule in TOML. The values come from small sets, so that rules overlap and frames match them.
fn generate_rule(rng: &mut Pcg64) -> String {
    let mut fields = Vec::new();
    let prefixes: &[&str] = &[
        "0.0.0.0/0",
        "10.0.0.0/8",
        "10.0.0.0/23",
        "10.0.1.0/24",
        "10.0.0.2/31",
        "10.0.1.1",
        "::/0",
        "2001:db8::/32",
        "2001:db8:0:1::/64",
        "2001:db8::2/127",
        "2001:db8:0:1::1",
    ];
    let choices: [(&str, f64, &[&str]); 13] = [
        ("in_port", 0.1, &["a", "b"]),
        ("src_mac", 0.05, &["02:00:00:00:00:01", "02:00:00:00:00:03"]),
        ("dst_mac", 0.05, &["02:00:00:00:00:02", "02:00:00:00:00:04"]),
        ("ethertype", 0.1, &["ipv4", "ipv6", "arp", "mpls", "0x8000-0x8fff"]),
        ("vlan", 0.15, &["5", "7", "0-6", "0-4095"]),
        ("inner_vlan", 0.05, &["5", "6-7"]),
        ("pcp", 0.05, &["0", "1-5"]),
        ("src_ip", 0.3, prefixes),
        ("dst_ip", 0.5, prefixes),
        ("dscp", 0.1, &["0", "ef", "8-46"]),
        ("proto", 0.2, &["udp", "tcp", "icmp", "1-6"]),
        ("src_port", 0.1, &["0", "53", "50-5060"]),
        ("dst_port", 0.2, &["53", "5060", "0-1023"]),
    ];
    while fields.is_empty() {
        for (field, probability, values) in choices {
            if rng.random_bool(probability) {
                let count = rng.random_range(1..=2);
                fields
                    .push(format!("{field} = {:?}", values.choose_multiple(rng, count).collect::<Vec<_>>()));
            }
        }
    }
    format!("{{ {} }}", fields.join(", "))
}

/// Returns a random configuration in which frames arrive on `a` or `b`, over cross-connects or through a bridge that
/// tags them.
fn generate_config(rng: &mut Pcg64, seed: u64) -> String {
    let order = ["file", "longest_prefix"][seed as usize % 2];
    let [a, b, out] = [
        ["forward_to = 'out'", "forward_to = 'out'\ndue_date_tag = true", "forward_to = 'a'"],
        ["vlan = 5\ntrunk = 7", "vlan = 7\nqinq = true", "trunk = '1-10'"],
    ][seed as usize / 2 % 2];
    let mut text = format!(
        "[[port]]\nname = 'a'\n{a}\n[[port]]\nname = 'b'\n{b}\n\
         [[port]]\nname = 'out'\nrate = '1Gbit'\nmatch_order = '{order}'\n{out}\n"
    );
    for class in 0..rng.random_range(1..=9) {
        let rules: Vec<_> = (0..rng.random_range(1..=2)).map(|_| generate_rule(rng)).collect();
        text += &format!("[[port.class]]\nname = 'c{class}'\nmatch = [{}]\n", rules.join(", "));
    }
    text
}

/// Returns one random frame, or the two fragments of a datagram in either order.
fn generate_frames(rng: &mut Pcg64) -> Vec<Vec<u8>> {
    let is_v4 = rng.random_bool(0.6);
    let mut frame = Vec::new();
    let [source, destination] = [1, 2].map(|last| [2, 0, 0, 0, 0, last + 2 * rng.random_range(0..2)]);
    let [from, to] = [(); 2].map(|()| (rng.random_range(0..3), rng.random_range(0..4)));
    let v6 = |(net, host): (u8, u8)| {
        std::net::Ipv6Addr::new(0x2001, 0xdb8, 0, net.into(), 0, 0, 0, host.into()).octets()
    };
    let link = PacketBuilder::ethernet2(source, destination);
    let ip = match is_v4 {
        true => link.ipv4([10, 0, from.0, from.1], [10, 0, to.0, to.1], 64),
        false => link.ipv6(v6(from), v6(to), 64),
    };
    let [from, to] = [(); 2].map(|()| *[0, 53, 5060, 40_000].choose(rng).unwrap());
    match rng.random_range(0..4) {
        0 => ip.icmpv4_echo_request(1, 1).write(&mut frame, &[0; 24]).unwrap(),
        1 => ip.tcp(from, to, 0, 0).write(&mut frame, &[0; 24]).unwrap(),
        _ => ip.udp(from, to).write(&mut frame, &[0; 24]).unwrap(),
    }
    let mut frames = vec![frame];
    if is_v4 {
        frames[0][15] = *[0, 10, 46].choose(rng).unwrap() << 2;
        if rng.random_bool(0.3) {
            let [high, low] = rng.random::<[u8; 2]>();
            frames.push(frames[0].clone());
            frames[0][18..22].copy_from_slice(&[high, low, 0x20, 0]);
            frames[1][18..22].copy_from_slice(&[high, low, 0, 4]);
            frames[1][34..38].fill(0xff);
            frames.rotate_left(usize::from(rng.random_bool(0.2)));
        }
    }
    let encapsulation = rng.random_range(0..12);
    let max_length = rng.random_range(23..400);
    let tags: [&[u8]; 6] =
        [&[], &[], &[], &[0x81, 0, 0, 7], &[0x81, 0, 0xa0, 0], &[0x88, 0xa8, 0x20, 5, 0x81, 0, 0, 7]];
    let tags = tags.choose(rng).unwrap();
    let wrap = |frame: Vec<u8>| {
        let frame = match encapsulation {
            0 => [&frame[..12], &[8, 6], &frame[14..]].concat(),
            1 => [&frame[..12], &[0x88, 0x47, 0, 1, 1, 64], &frame[14..]].concat(),
            2 => {
                return insert_bytes(
                    &insert_bytes(&frame, 12, &[due_date::ETHERTYPE.to_be_bytes(), [0, 16]].concat()),
                    12,
                    tags,
                );
            }
            _ => frame,
        };
        insert_bytes(&frame, 12, tags).into_iter().take(max_length).collect()
    };
    frames.into_iter().map(wrap).collect()
}

#[test]
fn explanations_match_data_path_on_random_rules_and_frames() {
    let mut by_rule = 0;
    let mut by_default = 0;
    let mut contested = 0;
    let mut predicted = 0;
    for seed in 0..200 {
        let rng = &mut Pcg64::seed_from_u64(seed);
        let text = generate_config(rng, seed);
        let plan = parse_unchecked_plan(&text);
        let source = ConfigSource::new("t.toml".into(), text.clone());
        let explain = |packet: &PacketFields| {
            crate::explain::explain_packet(&plan, "out", packet, plan.config(), &source)
                .unwrap()
                .resolve_locations()
        };
        for (port, name) in ["a", "b"].into_iter().enumerate() {
            // A bridge of its own has learned no destination, and so floods every frame.
            let mut ingress = plan.build_isolated_ingress();
            let mut dissector = Dissector::new(&parse_packet_fields(&format!("in_port={name}"))).unwrap();
            for frame in (0..40).flat_map(|_| generate_frames(rng)).collect::<Vec<_>>() {
                let packet = dissector.dissect_frame(frame.clone(), frame.len() as u32, Time::ZERO);
                let packet: PacketFields =
                    serde_json::from_str(&serde_json::to_string(&packet).unwrap()).unwrap();
                let arrivals = receive_frame(&mut ingress, port, &frame, Time::ZERO);
                let (_, arrival) = arrivals.into_iter().find(|&(egress, _)| egress == 2).unwrap();
                let class = plan.get_class_info(2, plan.classify_and_mark(2, arrival).0).name;
                let explanation = explain(&packet);
                assert_eq!(explanation.class.name, class, "seed {seed}: {frame:02x?}\n{explanation}\n{text}");
                assert_eq!(
                    crate::explain::classify_packets(&plan, "out", std::slice::from_ref(&packet)).unwrap(),
                    [explanation.to_classification()]
                );
                assert_eq!(explanation.could_win.count, 0, "seed {seed}: {explanation}");
                *if explanation.rule.is_some() { &mut by_rule } else { &mut by_default } += 1;
                contested += usize::from(explanation.also_fits.count > 0);

                // With fields left out, the true class is still the answer, or else one that could win. The
                // fields that are left out are those of which nothing is assumed.
                let is_kept = |field| matches!(field, Field::InPort | Field::Vlan | Field::Ethertype);
                let mut terms = packet.terms().to_vec();
                terms.retain(|&(field, _)| is_kept(field) || rng.random_bool(0.6));
                let partial =
                    explain(&PacketFields { fields: build_rule(terms), is_captured: false, ..packet });
                if partial.class.name != class && partial.could_win.count == partial.could_win.rules.len() {
                    assert!(
                        list_class_names(&partial.could_win).contains(&class),
                        "seed {seed}: {class}\n{partial}\n{text}"
                    );
                    predicted += 1;
                }
            }
        }
    }
    let counts = [by_rule, by_default, contested, predicted];
    assert!(counts.iter().all(|&count| count > 1_000), "{counts:?}");
}

const OFFICE_TOML: &str = "[[port]]
name = 'in'
forward_to = 'out'
[[port]]
name = 'out'
forward_to = 'in'
rate = '100Mbit'
scheduler = 'drr'
[[port.class]]
name = 'voice'
match = [
    { dscp = 'ef' },
    { proto = 'udp', dst_port = 5060 },
]
[[port.class]]
name = 'six'
match = { src_ip = '::/0' }
[[port.class]]
name = 'lan'
weight = 20
match = { dst_ip = '10.0.0.0/8' }
[[port.class]]
name = 'host'
match.dst_ip = '10.0.0.1'
";

#[test]
fn could_win_lists_only_rules_on_unspecified_fields() {
    let plan = parse_unchecked_plan(OFFICE_TOML);
    let lines = |words| {
        let rules = explain_packet(&plan, OFFICE_TOML, &parse_packet_fields(words)).could_win.rules;
        rules
            .into_iter()
            .map(|rule| format!("{} {}", rule.origin, rule.missing.join("+")))
            .collect::<Vec<_>>()
    };
    assert_eq!(lines("dst_ip=10.0.0.1"), ["t.toml:12 dscp", "t.toml:13 proto+dst_port"]);
    assert_eq!(lines("dst_ip=10.0.0.1 proto=icmp"), ["t.toml:12 dscp"]);
    assert_eq!(lines("dst_ip=10.0.0.1 dscp=0 dst_port=80"), [""; 0]);
    assert_eq!(lines("ethertype=arp"), [""; 0]);
}

#[test]
fn match_order_selects_among_matching_rules() {
    for (order, winner, loser) in [("file", "lan", "host"), ("longest_prefix", "host", "lan")] {
        let text = OFFICE_TOML.replace("scheduler = 'drr'", &format!("match_order = '{order}'"));
        let explanation =
            explain_packet(&parse_unchecked_plan(&text), &text, &parse_packet_fields("dst_ip=10.0.0.1"));
        assert_eq!(
            (&*explanation.class.name, list_class_names(&explanation.also_fits)),
            (winner, vec![loser])
        );
    }
}

#[test]
fn live_edits_update_origins_and_guarantees() {
    let mut plan = parse_unchecked_plan(&OFFICE_TOML.replace("'10.0.0.1'", "'11.0.0.1'"));
    drop(plan.remove_class("out", "six").unwrap());
    drop(
        plan.set_keys("out", Some("voice"), &parse_settings("match = [{ dst_port = 1 }, { dscp = 'ef' }]"))
            .unwrap(),
    );
    drop(plan.set_keys("out", Some("host"), &parse_settings("weight = 1.5")).unwrap());
    for (words, index, class, rule) in [
        ("dst_port=1", 0, "t.toml:9, changed by a live edit", "a live edit"),
        ("dscp=ef", 0, "t.toml:9, changed by a live edit", "t.toml:12"),
        ("dst_ip=10.0.0.1", 1, "t.toml:18", "t.toml:21"),
    ] {
        let explanation = explain_packet(&plan, OFFICE_TOML, &parse_packet_fields(words));
        assert_eq!(
            [explanation.class.origin.to_string(), explanation.rule.unwrap().origin.to_string()],
            [class, rule]
        );
        assert_eq!(
            explanation.class.guaranteed,
            plan.compute_effective_guarantees(1).remove(index),
            "{words}"
        );
    }
}
