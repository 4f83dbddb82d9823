//! Tests of the learning bridge: MAC learning, flooding, VLANs and QinQ.

use std::rc::Rc;

use fairswitch_datapath::{
    ingress::Ingress,
    packet::{Burst, PortId},
    testing::insert_bytes,
};
use fairswitch_units::Time;

use crate::tests::fixture::{
    TestPacket, expect_config_error, parse_settings, parse_unchecked_plan, receive_frame, time_from_ms,
};

const BROADCAST: u64 = 0xffff_ffff_ffff;

/// Builds a bridge of ports 0 to 2. Port 3 is a cross-connect outside the bridge.
fn build_bridge() -> Ingress {
    parse_unchecked_plan(
        "port = [{ name = 'a' }, { name = 'b' }, { name = 'c' }, { name = 'apart', forward_to = 'a' }]",
    )
    .build_ingress()
}

/// Builds a minimum-size frame with the MAC addresses `source` and `destination`.
fn build_frame(source: u64, destination: u64) -> Vec<u8> {
    [&destination.to_be_bytes()[2..], &source.to_be_bytes()[2..], &[0x88, 0xb6], &[0; 46]].concat()
}

/// Receives `frame` on `port` at `now`, and returns its egress ports.
fn forward_frame(ingress: &mut Ingress, port: PortId, frame: &[u8], now: Time) -> Vec<PortId> {
    receive_frame(ingress, port, frame, now).into_iter().map(|(port, _)| port).collect()
}

#[test]
fn mac_entries_are_learned_moved_and_aged_out() {
    let mut bridge = build_bridge();
    assert_eq!(forward_frame(&mut bridge, 0, &build_frame(1, 2), time_from_ms(0)), [1, 2]);
    assert_eq!(forward_frame(&mut bridge, 1, &build_frame(2, 1), time_from_ms(0)), [0]);
    assert_eq!(forward_frame(&mut bridge, 0, &build_frame(3, 1), time_from_ms(0)), [0; 0]);
    assert_eq!(forward_frame(&mut bridge, 2, &build_frame(1, BROADCAST), time_from_ms(1_000)), [0, 1]);
    assert_eq!(forward_frame(&mut bridge, 1, &build_frame(2, 1), time_from_ms(300_900)), [2]);
    assert_eq!(forward_frame(&mut bridge, 1, &build_frame(2, 1), time_from_ms(301_100)), [0, 2]);
}

#[test]
fn addresses_are_learned_per_vlan() {
    let mut bridge = build_bridge();
    let tagged = |frame: Vec<u8>, vlan| insert_bytes(&frame, 12, &[0x81, 0, 0, vlan]);
    forward_frame(&mut bridge, 0, &tagged(build_frame(1, 9), 10), time_from_ms(0));
    forward_frame(&mut bridge, 1, &tagged(build_frame(1, 9), 20), time_from_ms(0));
    assert_eq!(forward_frame(&mut bridge, 2, &tagged(build_frame(2, 1), 10), time_from_ms(0)), [0]);
    assert_eq!(forward_frame(&mut bridge, 2, &tagged(build_frame(2, 1), 20), time_from_ms(0)), [1]);
    assert_eq!(forward_frame(&mut bridge, 2, &build_frame(2, 1), time_from_ms(0)), [0, 1]);
}

#[test]
fn unforwardable_frames_are_counted_by_drop_reason() {
    let mut bridge = build_bridge();
    for frame in [
        build_frame(1, 0x0180_c200_0000),
        build_frame(1, 0x0180_c200_000f),
        build_frame(BROADCAST, 2),
        build_frame(0, 2),
        add_vlan_tag(&build_frame(1, 2), 4095),
        vec![0; 13],
        build_frame(1, 1),
    ] {
        assert_eq!(forward_frame(&mut bridge, 0, &frame, time_from_ms(0)), [0; 0]);
    }
    assert_eq!(forward_frame(&mut bridge, 0, &build_frame(1, 0x0180_c200_0010), time_from_ms(0)), [1, 2]);
    let drops: Vec<_> = bridge.counters()[0].drops.iter_nonzero().collect();
    assert_eq!(drops, [("malformed", 3), ("filtered", 1), ("vlan", 1), ("link_local", 2)]);
}

#[test]
fn mixed_burst_is_flooded_without_copying_or_reordering() {
    let mut bridge = build_bridge();
    forward_frame(&mut bridge, 2, &build_frame(5, BROADCAST), time_from_ms(0));
    let packet =
        |(id, destination)| TestPacket { label: (id, Rc::default()), ..build_frame(1, destination).into() };
    let mut burst = [BROADCAST, 5, 1, 9].into_iter().enumerate().map(packet).collect::<Burst<_>>();
    let mut delivered = Vec::<(PortId, fairswitch_datapath::classified::ClassifiedPacket<_>)>::new();
    bridge.receive_burst(0, &mut burst, time_from_ms(0), &mut delivered);
    let copies: Vec<_> = delivered
        .iter()
        .map(|(port, a)| (*port, a.packet.label.0, Rc::strong_count(&a.packet.data)))
        .collect();
    assert_eq!(copies, [(1, 0, 2), (1, 3, 2), (2, 0, 2), (2, 1, 1), (2, 3, 2)]);
}

#[test]
fn full_mac_table_retains_entries_until_they_expire() {
    let mut bridge = build_bridge();
    let hosts = 2..60_000;
    hosts
        .clone()
        .for_each(|host| drop(forward_frame(&mut bridge, 1, &build_frame(host, 1), time_from_ms(0))));
    (100_000..500_000)
        .for_each(|host| drop(forward_frame(&mut bridge, 2, &build_frame(host, 1), time_from_ms(0))));
    let known = hosts
        .clone()
        .filter(|&host| forward_frame(&mut bridge, 0, &build_frame(1, host), time_from_ms(1)) == [1])
        .count();
    assert!(known > 59_900, "{known}");
    assert_eq!(forward_frame(&mut bridge, 0, &build_frame(1, 499_999), time_from_ms(1)), [1, 2]);
    forward_frame(&mut bridge, 2, &build_frame(499_999, 1), time_from_ms(400_000));
    assert_eq!(forward_frame(&mut bridge, 0, &build_frame(1, 499_999), time_from_ms(400_000)), [2]);
}

/// Returns `frame` with an outer 802.1Q tag whose tag control information is `control`.
fn add_vlan_tag(frame: &[u8], control: u16) -> Vec<u8> {
    insert_bytes(frame, 12, [0x8100, control].map(u16::to_be_bytes).as_flattened())
}

#[test]
fn vlans_are_isolated_and_tagged_per_port_config() {
    let mut bridge = parse_unchecked_plan(
        "port = [{ name = 'red', vlan = 10 }, { name = 'red2', vlan = 10, class = [{ name = 'urgent', match.pcp = 5 }] }, { name = 'blue', vlan = 20 },
            { name = 'trunk', trunk = [10, '20-29'] }, { name = 'native', vlan = 10, trunk = 30 }, { name = 'transparent' }]",
    )
    .build_ingress();
    let plain = build_frame(1, BROADCAST);
    let red = add_vlan_tag(&plain, 10);
    let urgent = add_vlan_tag(&plain, 0xa00a);
    let blue = add_vlan_tag(&plain, 20);
    let hopping = add_vlan_tag(&add_vlan_tag(&plain, 30), 10);
    let inner = add_vlan_tag(&plain, 30);
    for (port, sent, expected) in [
        (0, &plain, vec![(1, &plain), (3, &red), (4, &plain), (5, &red)]),
        (0, &add_vlan_tag(&plain, 0xa000), vec![(1, &plain), (3, &urgent), (4, &plain), (5, &urgent)]),
        (0, &hopping, vec![(1, &inner), (3, &hopping), (4, &hopping), (5, &hopping)]),
        (3, &blue, vec![(2, &plain), (5, &blue)]),
        (5, &plain, vec![]),
        (0, &blue, vec![]),
        (3, &plain, vec![]),
        (3, &inner, vec![]),
    ] {
        let copies = receive_frame(&mut bridge, port, sent, time_from_ms(0));
        assert_eq!(
            copies.iter().map(|(port, arrival)| (*port, &*arrival.packet.data)).collect::<Vec<_>>(),
            expected
        );
    }
    assert_eq!(bridge.counters()[3].drops.iter_nonzero().collect::<Vec<_>>(), [("vlan", 2)]);
    // The classifier of an access port sees the tag before it is removed.
    assert_eq!(receive_frame(&mut bridge, 3, &urgent, time_from_ms(0))[1].1.class_id, 0);
}

#[test]
fn mac_flapping_is_reported_but_single_move_is_not() {
    let plan = parse_unchecked_plan("port = [{ name = 'a' }, { name = 'b' }]");
    let mut bridge = plan.build_ingress();
    for (port, source) in [(0, 1), (1, 1), (0, 2), (1, 2), (0, 2), (1, 2), (0, 2)] {
        forward_frame(&mut bridge, port, &build_frame(source, 9), time_from_ms(0));
    }
    assert_eq!(
        crate::hosts::take_flap_warnings(&plan),
        ["00:00:00:00:00:02 in VLAN 0 is flapping: it moved 4 times, last from port \"b\" to \"a\""]
    );
    assert!(crate::hosts::take_flap_warnings(&plan).is_empty());
    crate::hosts::flush_hosts(&plan, 0);
    assert_eq!(
        crate::hosts::list_hosts(&plan, time_from_ms(1))
            .iter()
            .map(|host| host.port.as_str())
            .collect::<Vec<_>>(),
        ["b"]
    );
}

#[test]
fn untagging_pads_only_untagged_copy() {
    let mut bridge = parse_unchecked_plan(
        "port = [{ name = 'in', trunk = 10 }, { name = 'access', vlan = 10 }, { name = 'on', trunk = 10 }]",
    )
    .build_ingress();
    let mut short = build_frame(1, BROADCAST)[..56].to_vec();
    short[14..].fill(0xee);
    let copies = receive_frame(&mut bridge, 0, &add_vlan_tag(&short, 10), time_from_ms(0));
    let copies: Vec<_> =
        copies.iter().map(|(_, copy)| (copy.packet.length, copy.packet.data.to_vec())).collect();
    assert_eq!(copies, [(60, [&short[..], &[0; 4]].concat()), (60, add_vlan_tag(&short, 10))]);
}

#[test]
fn qinq_port_preserves_any_customer_tag() {
    let mut plan = parse_unchecked_plan(
        "port = [{ name = 'a', vlan = 10 }, { name = 'b', vlan = 10, qinq = true },
            { name = 'trunk', trunk = [10, 20] }, { name = 'other', vlan = 20 }]",
    );
    let mut bridge = plan.build_ingress();
    bridge.swap_forwarding_tables(
        &mut plan.set_keys("a", None, &parse_settings("qinq=true")).unwrap().rerouting.unwrap(),
    );
    let mut copies = |port, frame: &[u8]| -> Vec<_> {
        let arrivals = receive_frame(&mut bridge, port, frame, time_from_ms(0)).into_iter();
        arrivals.map(|(port, arrival)| (port, arrival.packet.data.to_vec())).collect()
    };
    let plain = build_frame(1, BROADCAST);
    for inner in
        [10, 20, 0xa000, 4095].map(|control| add_vlan_tag(&plain, control)).into_iter().chain([plain])
    {
        let outer = add_vlan_tag(&inner, 10);
        assert_eq!(copies(0, &inner), [(1, inner.clone()), (2, outer.clone())]);
        assert_eq!(copies(2, &outer), [(0, inner.clone()), (1, inner)]);
    }
}

#[test]
fn inapplicable_bridge_keys_are_rejected() {
    for (keys, cause) in [
        ("qinq = true", "give it a `vlan`"),
        ("qinq = true, vlan = 1, trunk = 2", "remove `trunk`"),
        ("qinq = true, forward_to = 'a'", "cross-connect"),
        ("multicast_router = true, forward_to = 'a'", "cross-connect"),
    ] {
        let error = expect_config_error(&format!("port = [{{ name = 'a', {keys} }}]"));
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn mac_learning_takes_effect_within_burst() {
    let frames = [build_frame(1, 2), build_frame(2, 1), build_frame(1, 2), build_frame(1, 2)];
    let mut burst: Burst<_> = frames.map(TestPacket::from).into_iter().collect();
    let mut arrivals: Vec<(PortId, _)> = Vec::new();
    build_bridge().receive_burst(0, &mut burst, time_from_ms(0), &mut arrivals);
    assert_eq!(arrivals.iter().map(|(port, _)| *port).collect::<Vec<_>>(), [1, 2]);
}

#[test]
fn stalled_port_does_not_block_flooding_to_other_ports() {
    let plan =
        parse_unchecked_plan("port = [{ name = 'a' }, { name = 'stuck', buffer = 10 }, { name = 'fast' }]");
    let mut bridge = plan.build_ingress();
    let mut ports = [0, 1, 2].map(|port| plan.build_shards(port));
    let mut sent = 0;
    for _ in 0..1000 {
        receive_frame(&mut bridge, 0, &build_frame(1, BROADCAST), time_from_ms(0))
            .into_iter()
            .for_each(|(port, arrival)| ports[port].enqueue([arrival].into_iter(), time_from_ms(0)));
        ports[1].transmit(time_from_ms(0), |_| {});
        sent += ports[2].transmit(time_from_ms(0), |packets| packets.clear());
    }
    assert_eq!((ports[1].queued(), sent), (10, 1000));
}
