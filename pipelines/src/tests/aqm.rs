//! Tests of CoDel and FQ-CoDel: drop timing, ECN marking, flow and host fairness, and live changes.

use fairswitch_datapath::{classified::ClassifiedBurst, testing::build_udp4_frame};
use fairswitch_sched::Scheduler;
use fairswitch_units::{Nanos, Time};
use rand::{Rng, SeedableRng};

use crate::{
    config::KeyUpdates,
    tests::fixture::{PacketRecord, PortFixture, assert_near, time_from_ms},
};

/// Builds a UDP frame of the flow numbered `flow`, with the ECN bits `ecn`.
fn build_flow_frame(flow: u16, ecn: u8) -> Vec<u8> {
    let mut frame =
        build_udp4_frame([10, 0, (flow >> 8) as u8, flow as u8 % 3], [10, 1, 0, flow as u8 % 2], (flow, 80));
    frame[15] = ecn;
    frame
}

/// For `seconds`, offers a 1,250-byte packet of flow `n` every `intervals_us[n]` microseconds. Returns the flow of each
/// packet.
fn offer_periodic_flows(
    fixture: &mut PortFixture,
    intervals_us: &[u64],
    ecn: u8,
    seconds: u64,
) -> Vec<usize> {
    let mut flows = Vec::new();
    for micros in (0..seconds * 1_000_000).step_by(100) {
        for flow in (0..intervals_us.len()).filter(|&flow| micros % intervals_us[flow] == 0) {
            fixture.offer_frame(0, 1250, &build_flow_frame(flow as u16, ecn), Time(micros * 1_000));
            flows.push(flow);
        }
    }
    flows
}

/// Builds a sender's frame from the packet's sequence number.
type FrameBuilder<'a> = &'a dyn Fn(u32) -> Vec<u8>;

/// Runs the `(cost, bits per second, frame builder)` `senders` for `seconds`. Returns the packet records of each
/// sender.
fn run_senders(
    fixture: &mut PortFixture,
    senders: &[(u32, f64, FrameBuilder)],
    seconds: u64,
) -> Vec<Vec<PacketRecord>> {
    let mut arrivals = Vec::new();
    for (sender, &(cost, rate, _)) in senders.iter().enumerate() {
        // The other senders start after the first has filled the queue.
        let start = if sender == 0 { 0 } else { 300_000_000 + 7_919 * sender as u64 };
        let times =
            (0..).map(|n| (Time(start + (f64::from(n) * f64::from(cost) * 8e9 / rate) as u64), sender, n));
        arrivals.extend(times.take_while(|arrival| arrival.0 < time_from_ms(1000 * seconds)));
    }
    arrivals.sort();
    for &(time, sender, number) in &arrivals {
        fixture.offer_frame(0, senders[sender].0, &senders[sender].2(number), time);
    }
    fixture.drain();
    fixture.build_checked_report();
    let mut packets = vec![Vec::new(); senders.len()];
    arrivals.iter().zip(&fixture.offered).for_each(|(arrival, &packet)| packets[arrival.1].push(packet));
    packets
}

/// Returns the transmit rate of `packets` in bit/s between 1 s and 4 s.
fn measure_rate(packets: &[PacketRecord]) -> f64 {
    let sent = packets.iter().filter(|packet| {
        (Some(time_from_ms(1000))..Some(time_from_ms(4000))).contains(&packet.tx_start_time)
    });
    sent.map(|packet| f64::from(packet.cost_bytes)).sum::<f64>() * 8.0 / 3.0
}

/// Returns the maximum queueing delay of `packets` in milliseconds, or infinity if one was dropped.
fn compute_max_delay_ms(packets: &[PacketRecord]) -> f64 {
    let wait = |packet: &PacketRecord| {
        packet.tx_start_time.map_or(f64::INFINITY, |start| (start - packet.arrival_time).as_secs_f64())
    };
    packets.iter().map(wait).fold(0.0, f64::max) * 1e3
}

/// Builds a UDP frame from the source address 10.0.0.`host` and the source `port`.
fn build_host_frame(host: u8, port: u16) -> Vec<u8> {
    build_udp4_frame([10, 0, 0, host], [10, 1, 0, 1], (port, 80))
}

fn build_arp_frame(_: u32) -> Vec<u8> {
    [&[0xff; 6][..], &[2, 0, 0, 0, 0, 1], &[8, 6], &[0; 28]].concat()
}

/// Sets `fair_hosts` of `class` to `address`, or removes the key.
fn set_fair_hosts(fixture: &mut PortFixture, class: u64, address: Option<&str>) {
    let settings = KeyUpdates([("fair_hosts".into(), address.map(Into::into))].into_iter().collect());
    fixture.apply_change(|plan| plan.set_keys("p", Some(&format!("c{class}")), &settings));
}

#[test]
fn codel_drop_times_follow_rfc_8289() {
    // The link takes a packet each millisecond. The wait reaches 5 ms with the packet that leaves after 10.
    let mut fixture = PortFixture::new("rate = '10Mbit'", &["aqm = 'codel'\nlimit = 4000"]);
    offer_periodic_flows(&mut fixture, &[500], 0, 1);
    let before_gaps = fixture.tx_order.windows(2).filter(|pair| pair[1] != pair[0] + 1);
    let times: Vec<f64> =
        before_gaps.map(|pair| fixture.offered[pair[0]].tx_start_time.unwrap().0 as f64 / 1e6).collect();
    let mut expected = 110.0;
    for (time, count) in times[..20].iter().zip(1..) {
        assert!((time - expected).abs() <= 2.0, "drop {count} at {time} ms, not {expected}");
        expected += 100.0 / f64::from(count).sqrt();
    }
    assert!(fixture.count_drops(0, "aqm") >= 20);
}

#[test]
fn transient_burst_causes_no_drops() {
    for aqm in ["codel", "fq_codel"] {
        let mut fixture = PortFixture::new("rate = '10Mbit'", &[format!("aqm = '{aqm}'")]);
        for round in 0..20 {
            (0..90).for_each(|_| {
                fixture.offer_frame(0, 1250, &build_flow_frame(1, 0), time_from_ms(100 * round))
            });
        }
        fixture.drain();
        assert_eq!(fixture.tx_order.len(), 1800, "{aqm}");
    }
}

#[test]
fn ecn_capable_packets_are_marked_instead_of_dropped() {
    let mut fixture = PortFixture::new("rate = '10Mbit'", &["aqm = 'codel'\nlimit = 4000"]);
    (0..1000).for_each(|_| fixture.offer_frame(0, 1250, &build_flow_frame(1, 0b10), Time::ZERO));
    let mut marked = 0;
    while fixture.egress.queued() > 0 {
        fixture.egress.transmit(fixture.egress.next_turn(), |packets| {
            for packet in packets.drain(..) {
                marked += u64::from(packet.data[15] == 0b11);
                fixture.tx_order.push(packet.label.0);
            }
        });
    }
    let class = &fixture.build_checked_report().ports[0].classes[0];
    assert!(marked > 20 && class.marked_packets == Some(marked) && class.drops.is_empty());
}

#[test]
fn fq_codel_shares_equally_and_prioritizes_sparse_flow() {
    let mut fixture =
        PortFixture::new("rate = '100Mbit'", &["aqm = 'fq_codel'\nmax_rate = '10Mbit'\nlimit = 200"]);
    let flows = offer_periodic_flows(&mut fixture, &[200, 1_000, 2_000, 50_000], 0, 10);
    fixture.drain();
    let iter_flow_packets = |flow| {
        fixture
            .offered
            .iter()
            .zip(&flows)
            .filter(move |&(_, &packet_flow)| packet_flow == flow)
            .map(|(packet, _)| packet)
    };
    for flow in 0..3 {
        let sent = iter_flow_packets(flow)
            .filter(|packet| packet.tx_start_time.is_some_and(|start| start < time_from_ms(10_000)))
            .count();
        assert_near(sent as f64, 9_800.0 / 3.0, 0.02, flow);
    }
    assert!(iter_flow_packets(3).skip(1).all(|packet| {
        packet.tx_start_time.is_some_and(|start| (start - packet.arrival_time).0 <= 2_100_000)
    }));
    assert!(fixture.count_drops(0, "queue_full") > 0);
}

#[test]
fn flow_order_and_counters_hold_under_floods_and_live_changes() {
    for scheduler in Scheduler::all() {
        let mut rng = rand_pcg::Pcg64::seed_from_u64(8);
        let classes =
            ["aqm = 'fq_codel'\nmin_rate = '2Mbit'", "aqm = 'fq_codel'\nmax_rate = '2Mbit'", "aqm = 'codel'"];
        let mut fixture =
            PortFixture::new(&format!("rate = '10Mbit'\nbuffer = 120\nscheduler = '{scheduler}'"), &classes);
        let mut flows = Vec::new();
        for step in 0..20_000 {
            let flow = (
                rng.random_range(0..3),
                if rng.random_bool(0.5) { rng.random_range(0..4) } else { rng.random() },
            );
            let frame = build_flow_frame(flow.1, rng.random_range(0..2));
            fixture.offer_frame(flow.0, rng.random_range(84..=1538), &frame, Time(step * 400_000));
            flows.push(flow);
            if step % 2_500 == 0 {
                fixture
                    .set_keys(Some(2), if step % 5_000 == 0 { "aqm = 'fq_codel'" } else { "aqm = 'codel'" });
            }
            if step % 700 == 0 {
                set_fair_hosts(
                    &mut fixture,
                    step / 700 % 2,
                    [Some("src"), Some("dst"), None][step as usize / 700 % 3],
                );
            }
        }
        fixture.drain();
        let mut last = std::collections::HashMap::new();
        assert!(fixture.tx_order.iter().all(|&id| last.insert(flows[id], id) < Some(id)), "{scheduler}");
        assert!(
            fixture.build_checked_report().ports[0].classes.iter().all(|class| class.queued_packets == 0),
            "{scheduler}"
        );
    }
}

#[test]
fn flood_of_new_flows_or_hosts_starves_no_flow() {
    let new_hosts = |n: u32| build_udp4_frame((0x0b00_0000 + n).to_be_bytes(), [10, 1, 0, 1], (9, 80));
    let host_pairs = |n| new_hosts(n / 2);
    let new_ports = |n: u32| build_host_frame(9, n as u16);
    let floods: [(u32, f64, FrameBuilder); 4] = [
        (84, 11e6, &new_hosts),
        (1538, 100e6, &new_hosts),
        (200, 30e6, &host_pairs),
        (300, 20e6, &new_ports),
    ];
    let setups = [("", ""), ("", "fair_hosts = 'src'"), ("", "limit = 50"), ("buffer = 600", "")];
    for ((port, keys), flood) in setups.into_iter().flat_map(|setup| floods.map(|flood| (setup, flood))) {
        let mut fixture =
            PortFixture::new(&format!("rate = '10Mbit'\n{port}"), &[format!("aqm = 'fq_codel'\n{keys}")]);
        let call = |_| build_host_frame(1, 5060);
        let bulk = |_| build_host_frame(2, 1);
        let sent = run_senders(
            &mut fixture,
            &[flood, (84, 84.0 * 8.0, &build_arp_frame), (238, 95_200.0, &call), (1538, 3e6, &bulk)],
            4,
        );
        let context = format!("{port}{keys}, a flood of {} bytes", flood.0);
        // A flow is indistinguishable from the flood until its second packet.
        let waits = [&sent[1][..], &sent[2][10..]].map(compute_max_delay_ms);
        assert!(waits.iter().all(|&wait| wait < 15.0), "{context}: {waits:?}");
        assert_near(measure_rate(&sent[3]), 3e6, 0.02, &context);
        assert_near(sent.iter().map(|packets| measure_rate(packets)).sum(), 10e6, 0.01, &context);
    }
}

#[test]
fn unresponsive_traffic_is_capped_at_quarter_of_limit() {
    // ECN marks do not shorten the queue. The last sender starts a new flow with each packet.
    let senders: [FrameBuilder; 4] = [
        &|_| build_flow_frame(1, 0),
        &|_| build_flow_frame(1, 0b10),
        &|n| build_flow_frame(n as u16 % 3, 0b10),
        &|n| build_flow_frame(n as u16, 0),
    ];
    for (limit, (index, sender)) in ["'400KB'", "320"]
        .into_iter()
        .flat_map(|limit| senders.into_iter().enumerate().map(move |sender| (limit, sender)))
    {
        for gap in [500_000, 50_000] {
            let mut fixture =
                PortFixture::new("rate = '10Mbit'", &[format!("aqm = 'fq_codel'\nlimit = {limit}")]);
            for time in (0..time_from_ms(2000).0).step_by(gap) {
                fixture.offer_frame(0, 1250, &sender(fixture.offered.len() as u32), Time(time));
                assert!(
                    time < time_from_ms(1400).0 || fixture.egress.queued() <= 105,
                    "{limit}, sender {index}, {time} ns"
                );
            }
            assert_near(fixture.measure_rate(0, time_from_ms(0), time_from_ms(2000)), 10e6, 0.01, index);
        }
    }
}

#[test]
fn full_limit_is_restored_after_overload() {
    let mut fixture = PortFixture::new("rate = '10Mbit'", &["aqm = 'fq_codel'\nlimit = 320"]);
    offer_periodic_flows(&mut fixture, &[500], 0b10, 2);
    fixture.drain();
    let dropped = fixture.count_drops(0, "aqm");
    (0..300).for_each(|_| fixture.offer_frame(0, 1250, &build_flow_frame(0, 0b10), time_from_ms(3000)));
    fixture.drain();
    assert!(dropped > 0 && fixture.count_drops(0, "aqm") == dropped);
}

#[test]
fn fair_hosts_shares_by_host_then_by_flow() {
    for (keys, share) in [("fair_hosts = 'src'", 0.5), ("fair_hosts = 'dst'", 1.0 / 9.0), ("", 1.0 / 9.0)] {
        let mut fixture = PortFixture::new("rate = '20Mbit'", &[format!("aqm = 'fq_codel'\n{keys}")]);
        let seven = |n: u32| build_host_frame(1, n as u16 % 7);
        let eighth = |_| build_host_frame(1, 7);
        let single = |_| build_host_frame(2, 0);
        let sparse = |_| build_host_frame(1, 99);
        let sent = run_senders(
            &mut fixture,
            &[(1538, 70e6, &seven), (700, 5e6, &eighth), (1000, 15e6, &single), (100, 8e3, &sparse)],
            4,
        );
        assert_near(measure_rate(&sent[2]), share * 20e6, 0.02, keys);
        assert_near(measure_rate(&sent[1]), (1.0 - share) * 20e6 / 8.0, 0.02, keys);
        let wait = compute_max_delay_ms(&sent[3][1..]);
        assert!(wait < 3.0, "{keys}: {wait}");
    }
}

#[test]
fn fair_hosts_applies_to_queued_packets_and_loses_none() {
    let mut fixture =
        PortFixture::new("rate = '10Mbit'", &["aqm = 'fq_codel'\ntarget = '10s'\nlimit = 3000"]);
    let port = |id: usize| if id.is_multiple_of(2) { id as u16 % 16 } else { 99 };
    (0..2000)
        .for_each(|id| fixture.offer_frame(0, 1250, &build_host_frame(id as u8 % 2, port(id)), Time::ZERO));
    for (address, share, until) in [(Some("src"), 0.5, 400), (None, 1.0 / 9.0, 800), (Some("src"), 0.5, 1200)]
    {
        set_fair_hosts(&mut fixture, 0, address);
        let first = fixture.tx_order.len();
        fixture.run_until(time_from_ms(until));
        let single_flow_count = fixture.tx_order[first..].iter().filter(|&id| id % 2 == 1).count();
        assert_near(single_flow_count as f64, 400.0 * share, 0.05, address);
    }
    fixture.drain();
    let mut last = std::collections::HashMap::new();
    assert!(
        fixture.tx_order.len() == 2000
            && fixture.tx_order.iter().all(|&id| last.insert(port(id), id) < Some(id))
    );
}

#[test]
fn ce_threshold_marks_only_delayed_l4s_packets() {
    for aqm in ["codel", "fq_codel"] {
        let mut fixture = PortFixture::new("rate = '10Mbit'", &[format!("aqm = '{aqm}'\nburst = '64KB'")]);
        (0..40)
            .for_each(|id| fixture.offer_frame(0, 1250, &build_flow_frame(id % 3, id as u8 % 4), Time::ZERO));
        fixture.set_keys(Some(0), "ce_threshold = '10ms'");
        let mut marked = 0;
        while fixture.egress.queued() > 0 {
            let now = fixture.egress.next_turn();
            fixture.egress.transmit(now, |packets| {
                for packet in packets.drain(..) {
                    let ecn = packet.label.0 as u8 % 4;
                    let is_due = ecn == 0b01 && now > time_from_ms(10);
                    assert_eq!(packet.data[15], if is_due { 0b11 } else { ecn }, "{aqm} at {now:?}");
                    marked += u64::from(is_due);
                    fixture.tx_order.push(packet.label.0);
                }
            });
        }
        assert!(marked >= 6 && fixture.tx_order.len() == 40);
        assert_eq!(fixture.build_checked_report().ports[0].classes[0].marked_packets, Some(marked));
    }
}

/// An unreachable `ce_threshold` forces the per-packet dequeue path. Only the moments at which `fq_codel` detects
/// overload then differ.
#[test]
fn batched_dequeue_matches_per_packet_dequeue() {
    for aqm in ["codel", "fq_codel"] {
        let [batched, single] = ["", "ce_threshold = '10s'"].map(|extra_keys| {
            let class = format!("aqm = '{aqm}'\nlimit = 4000\nmin_rate = '5Mbit'\n{extra_keys}");
            let mut fixture = PortFixture::new("rate = '100Mbit'\nquantum = 6000", &[&class, &class, &class]);
            let mut rng = rand_pcg::Pcg64::seed_from_u64(4);
            let mut order = Vec::new();
            for millisecond in 0..3_000 {
                fixture.now = time_from_ms(millisecond);
                for (class, max_count) in [(0, 4), (1, 16), (2, 12)] {
                    for _ in 0..rng.random_range(0..=max_count) {
                        let arrival =
                            fixture.make_arrival(class, rng.random_range(400..1500), &build_flow_frame(1, 0));
                        fixture.egress.enqueue([arrival].into_iter(), fixture.now);
                    }
                }
                fixture.egress.transmit(fixture.now, |packets| {
                    order.extend(packets.drain(..).map(|sent| sent.label.0))
                });
            }
            fixture.tx_order = order;
            ([0, 1, 2].map(|class| fixture.count_drops(class, "aqm")), fixture.tx_order)
        });
        assert!(batched.0[0] == 0 && batched.0[1] > 50, "{aqm}: {:?}", batched.0);
        assert_near(batched.0[1] as f64, single.0[1] as f64, 0.005, aqm);
        assert!(batched == single || aqm == "fq_codel", "{:?} and {:?}", batched.0, single.0);
    }
}

#[test]
fn live_change_toggles_flow_queueing() {
    let mut fixture = PortFixture::new("rate = '10Mbit'", &["aqm = 'codel'"]);
    for (round, (aqm, overtakes)) in (1..).zip([("fq_codel", true), ("codel", false), ("fq_codel", true)]) {
        (0..20)
            .for_each(|_| fixture.offer_frame(0, 1250, &build_flow_frame(1, 0), time_from_ms(1000 * round)));
        fixture.set_keys(Some(0), &format!("aqm = '{aqm}'"));
        [1, 2]
            .into_iter()
            .for_each(|flow| fixture.offer_frame(0, 1250, &build_flow_frame(flow, 0), fixture.now));
        fixture.drain();
        assert_eq!(fixture.tx_order.len(), fixture.offered.len());
        assert_eq!(fixture.tx_order.last() != Some(&(fixture.offered.len() - 1)), overtakes, "{round}");
    }
}

#[test]
fn pending_ce_mark_is_applied_once_after_class_migration() {
    let mut fixture = PortFixture::new(
        "rate = '10Mbit'\ntx_lcores = [0, 1]",
        &["aqm = 'codel'", "weight = 2", "weight = 3", ""],
    );
    // The device rejects the first packet, so the queue head is the second of the migrated packets.
    fixture.offer_burst(&[(0, 100); 10], &build_flow_frame(0, 0b10), Time::ZERO);
    let shard = fixture.plan.get_class_info(0, 0).lcore.unwrap() as usize;
    let egress = &mut fixture.egress.each_mut()[shard];
    egress.transmit(Time::ZERO, |_| {});
    egress.flag_head_congested(0);
    for (class, weight) in (0..4).flat_map(|class| [(class, 30), (class, 1)]) {
        if fixture.plan.get_class_info(0, 0).lcore == Some(shard as u32) {
            fixture.set_keys(Some(class), &format!("weight = {weight}"));
        }
    }
    assert_ne!(fixture.plan.get_class_info(0, 0).lcore, Some(shard as u32));
    let mut marks = Vec::new();
    fixture.egress.transmit(time_from_ms(5), |packets| {
        marks.extend(packets.drain(..).map(|packet| packet.data[15] == 0b11))
    });
    assert_eq!((marks.len(), marks.iter().position(|&is_marked| is_marked)), (10, Some(1)));
    assert_eq!(fixture.egress.counters()[0].cold.marked, 1);
}

#[test]
fn enqueue_with_metadata_matches_plain_enqueue() {
    let service = |has_metadata: bool| {
        let mut fixture =
            PortFixture::new("rate = '100Mbit'", &["aqm = 'fq_codel'", "aqm = 'fq_codel'\nlimit = 50"]);
        let mut rng = rand_pcg::Pcg64::seed_from_u64(0);
        for _ in 0..200 {
            let class_ids = std::array::from_fn(|_| rng.random_range(0..2));
            let packet = |&class: &u32| {
                // An oversize packet is removed from its burst, which shifts the later packets.
                let cost = if rng.random_bool(0.02) { 66_000 } else { rng.random_range(100..1500) };
                fixture
                    .make_arrival(class as usize, cost, &build_flow_frame(rng.random_range(0..5), 0))
                    .packet
            };
            let packets = &mut class_ids.iter().map(packet).collect();
            let now = fixture.now;
            let flow_seed = Some(fixture.plan.seed());
            let arrivals = ClassifiedBurst {
                packets,
                class_ids: &class_ids,
                slacks: None,
                arrival_time: now,
                flow_seed,
            };
            if has_metadata {
                fixture.egress.enqueue(arrivals.drain_with_metadata(), now);
            } else {
                fixture.egress.enqueue_burst(arrivals);
            }
            fixture.run_until(now + Nanos::MILLISECOND);
            fixture.now = now + Nanos::MILLISECOND;
        }
        assert!(fixture.count_drops(0, "oversize") > 0 && !fixture.tx_order.is_sorted());
        (fixture.count_drops(0, "oversize"), fixture.tx_order)
    };
    assert_eq!(service(true), service(false));
}
