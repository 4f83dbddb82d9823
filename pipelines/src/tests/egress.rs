//! Tests of a port's egress: service order, shaping, queue limits, the shared buffer, cost accounting and policing.

use fairswitch_datapath::{classified::ClassifiedPacket, packet::BURST_SIZE, testing::build_udp4_frame};
use fairswitch_sched::Scheduler;
use fairswitch_units::Time;
use rand::{Rng, SeedableRng};

use crate::tests::fixture::{PortFixture, assert_near, time_from_ms};

#[test]
fn each_discipline_serves_in_its_own_order() {
    for (scheduler, expected) in [
        ("fifo", [0, 1, 2, 0, 1, 2, 0, 1, 2]),
        ("priority", [1, 1, 2, 1, 2, 2, 0, 0, 0]),
        ("drr", [0, 1, 1, 2, 0, 1, 2, 0, 2]),
    ] {
        let mut fixture = PortFixture::new(
            &format!("rate = '1Mbit'\nquantum = 1000\nscheduler = '{scheduler}'"),
            &["priority = 7", "weight = 2", ""],
        );
        (0..9).for_each(|n| fixture.offer_packet(n % 3, 1000, Time::ZERO));
        fixture.drain();
        assert_eq!(fixture.collect_service_order(), expected, "{scheduler}");
    }
}

#[test]
fn drr_resets_deficit_of_idle_class() {
    let mut fixture = PortFixture::new("rate = '8Mbit'\nquantum = 1000", &["", ""]);
    fixture.offer_packet(0, 100, Time::ZERO);
    [0, 0, 0, 1].into_iter().for_each(|class| fixture.offer_packet(class, 600, time_from_ms(5)));
    fixture.drain();
    assert_eq!(fixture.collect_service_order(), [0, 0, 1, 0, 0]);
}

#[test]
fn idle_link_accumulates_no_credit() {
    let mut fixture = PortFixture::new("rate = '8Mbit'", &[""]);
    [0, 500, 500, 500].into_iter().for_each(|at| fixture.offer_packet(0, 1000, time_from_ms(at)));
    fixture.drain();
    assert_eq!(
        fixture.iter_sent().map(|packet| packet.tx_start_time.unwrap()).collect::<Vec<_>>(),
        [0, 500, 501, 502].map(time_from_ms)
    );
}

#[test]
fn link_time_starts_at_burst_arrival_unless_classes_are_rate_limited() {
    for (class, sent) in [("", 3), ("max_rate = '80Mbit'\nburst = '100KB'", 1)] {
        let mut fixture = PortFixture::new("rate = '8Mbit'", &[class]);
        fixture.offer_burst(&[(0, 1000); 8], &[], time_from_ms(500));
        assert_eq!(fixture.egress.transmit(time_from_ms(502), |packets| packets.clear()), sent, "{class}");
    }
}

#[test]
fn catch_up_after_stall_is_bounded() {
    let mut fixture = PortFixture::new("rate = '8Mbit'", &["limit = 200"]);
    (0..200).for_each(|_| fixture.offer_packet(0, 1000, Time::ZERO));
    let mut sent_at = |time| fixture.egress.transmit(time, |packets| packets.clear());
    assert_eq!([0, 5, 100].map(|time| sent_at(time_from_ms(time))), [1, 5, 11]);
}

#[test]
fn limits_count_packets_bytes_or_time() {
    for (limit, kept) in [("7", 7), ("'5KB'", 5), ("'3ms'", 3), ("'10B'", 1)] {
        let mut fixture = PortFixture::new("rate = '8Mbit'", &[format!("limit = {limit}")]);
        (0..20).for_each(|_| fixture.offer_packet(0, 1000, Time::ZERO));
        assert_eq!(fixture.count_drops(0, "queue_full"), 20 - kept, "{limit}");
    }
}

#[test]
fn rates_follow_weights_when_buffer_is_full() {
    for buffer in [32, 500] {
        let classes = [1, 3, 4].map(|weight| format!("weight = {weight}\nlimit = 100000"));
        let mut fixture = PortFixture::new(&format!("rate = '80Mbit'\nbuffer = {buffer}"), &classes);
        fixture
            .offer_constant_rate(&[(0, 400, 800e6), (1, 1500, 45e6), (2, 1000, 120e6)], time_from_ms(1000));
        for (class, share) in [10e6, 30e6, 40e6].into_iter().enumerate() {
            assert_near(
                fixture.measure_rate(class, time_from_ms(200), time_from_ms(1000)),
                share,
                0.01,
                (buffer, class),
            );
            assert!(fixture.count_drops(class, "buffer_full") > 0);
        }
        assert!(fixture.egress.queued() <= buffer);
    }
}

#[test]
fn low_rate_class_has_no_drops_when_another_fills_buffer() {
    let mut fixture = PortFixture::new("rate = '10Mbit'\nbuffer = 64", &["limit = 1000", ""]);
    fixture.offer_constant_rate(&[(0, 1000, 100e6), (1, 200, 1e6)], time_from_ms(500));
    assert_eq!(fixture.build_checked_report().ports[0].classes[1].drops.len(), 0);
}

/// In each case `c0` sends bursts within its buffer share, while another class floods the buffer.
#[test]
fn full_buffer_admits_classes_within_their_share() {
    for (scheduler, classes) in [
        ("drr", &["", "min_rate = '1Mbit'\nburst = '100KB'"][..]),
        ("priority", &["", "priority = 1\nweight = 1000"]),
        ("priority", &["weight = 0", "priority = 1"]),
        ("drr", &["weight = 0", "max_rate = '3Mbit'"]),
        ("wf2q+", &["", "weight = 1e6\nmax_rate = '3Mbit'"]),
        ("gfq", &["parent = 'c1'", "scheduler = 'drr'\nmin_rate = '5Mbit'\nweight = 0", ""]),
    ] {
        let mut keys = classes.iter().map(ToString::to_string).collect::<Vec<_>>();
        let flood = classes.len() - 1;
        keys[flood] += "\nlimit = 1000";
        let mut fixture =
            PortFixture::new(&format!("rate = '10Mbit'\nbuffer = 400\nscheduler = '{scheduler}'"), &keys);
        for burst in 1..=10 {
            fixture.offer_constant_rate(&[(flood, 1000, 100e6)], time_from_ms(100 * burst));
            (0..15).for_each(|_| fixture.offer_packet(0, 1000, fixture.now));
        }
        assert!(fixture.count_drops(flood, "buffer_full") > 0, "{classes:?}");
        assert_eq!(fixture.count_drops(0, "buffer_full"), 0, "{classes:?}");
    }
}

#[test]
fn contract_reserves_buffer_in_bytes_not_packets() {
    let mut fixture = PortFixture::new(
        "rate = '10Mbit'\nbuffer = 400",
        &["min_rate = '1Mbit'\nburst = '20KB'\nlimit = 400", "limit = 400"],
    );
    (0..400).for_each(|_| fixture.offer_packet(0, 84, Time::ZERO));
    fixture.offer_constant_rate(&[(0, 1000, 30e6), (1, 1000, 30e6)], time_from_ms(3000));
    // Slightly more than 20 KB of the buffer is reserved, and the remainder is split 55:45.
    let queued = fixture.build_checked_report().ports[0].classes[1].queued_packets;
    assert!((155..180).contains(&queued), "{queued}");
}

#[test]
fn excess_burst_is_pushed_out_after_arrivals_stop() {
    let mut fixture = PortFixture::new(
        "rate = '1Mbit'\nbuffer = 1000",
        &["min_rate = '100kbit'\nburst = '64KB'\nlimit = 1000", "limit = 1000"],
    );
    (0..1200).for_each(|n| fixture.offer_packet(usize::from(n >= 750), 1500, Time::ZERO));
    // Its buffer share is 43 packets for its burst, plus 55% of the remainder.
    assert_near(750.0 - fixture.count_drops(0, "buffer_full") as f64, 570.0, 0.03, "retained packets");
}

#[test]
fn a_class_whose_share_is_below_one_packet_still_gets_its_rate() {
    let mut classes = vec!["min_rate = '2Mbit'\nburst = '200KB'"];
    classes.extend((0..20).map(|class| if class == 0 { "" } else { "weight = 9" }));
    let mut fixture = PortFixture::new("rate = '20Mbit'\nscheduler = 'gfq'\nbuffer = 256", &classes);
    let floods: Vec<_> =
        (0..21).map(|class| if class == 0 { (0, 200, 20e6) } else { (class, 1500, 4e6) }).collect();
    fixture.offer_constant_rate(&floods, time_from_ms(6000));
    let rate = fixture.measure_rate(1, time_from_ms(1000), fixture.now);
    assert!(rate >= 18e6 / 173.0, "{rate}");
}

#[test]
fn overhead_change_preserves_cost_of_sent_packets() {
    let mut fixture = PortFixture::new("rate = '8Mbit'", &[""]);
    for (overhead, cost) in [(0, 1000), (40, 2000), (24, 3000)] {
        fixture.offer_packet(0, 1000, fixture.now);
        fixture.drain();
        fixture.set_keys(None, &format!("overhead = {overhead}"));
        assert_eq!(fixture.build_checked_report().ports[0].classes[0].tx_cost_bytes, cost);
    }
}

/// Returns the transmission start times in microseconds. At 8 Mbit/s, one byte takes 1 µs.
fn collect_start_times_us(fixture: &PortFixture) -> Vec<u64> {
    fixture.iter_sent().map(|packet| packet.tx_start_time.unwrap().0 / 1000).collect()
}

#[test]
fn the_shaper_and_the_counters_charge_for_cells_blocks_and_the_minimum() {
    for (keys, small, large) in [
        ("overhead = -4", 60, 1000),
        ("overhead = -70\nmin_cost = 64", 64, 1000),
        ("overhead = -4\nframing = 'atm'", 2 * 53, 21 * 53),
        ("framing = 'ptm'\nmin_cost = 129", 129 + 3, 1000 + 16),
    ] {
        let mut fixture = PortFixture::new(&format!("rate = '8Mbit'\n{keys}"), &[""]);
        fixture.offer_burst(&[(0, 60), (0, 1000), (0, 60)], &[], Time::ZERO);
        fixture.drain();
        assert_eq!(collect_start_times_us(&fixture), [0, small, small + large], "{keys}");
        assert_eq!(
            fixture.build_checked_report().ports[0].classes[0].tx_cost_bytes,
            2 * small + large,
            "{keys}"
        );
    }
}

#[test]
fn policers_limits_max_rates_and_shares_count_whole_cells() {
    // 97 bytes take three cells, or 159 bytes, and 96 take two, or 106.
    let port = "rate = '8Mbit'\noverhead = 0\nframing = 'atm'";
    let mut fixture =
        PortFixture::new(port, &["police = { rate = '1kbit', burst = 1590 }", "limit = '795B'"]);
    (0..40).for_each(|n| fixture.offer_packet(n % 2, 97, Time::ZERO));
    assert_eq!((fixture.count_drops(0, "policed"), fixture.count_drops(1, "queue_full")), (10, 15));

    let mut fixture = PortFixture::new(port, &["max_rate = '1Mbit'", "", ""]);
    fixture.offer_constant_rate(&[(0, 97, 8e6), (1, 97, 8e6), (2, 96, 8e6)], time_from_ms(1000));
    for (class, rate) in
        [1e6 * 97.0 / 159.0, 3.5e6 * 97.0 / 159.0, 3.5e6 * 96.0 / 106.0].into_iter().enumerate()
    {
        assert_near(fixture.measure_rate(class, time_from_ms(200), time_from_ms(1000)), rate, 0.01, class);
    }
}

#[test]
fn due_date_tag_can_add_atm_cell() {
    let port = "rate = '8Mbit'\noverhead = 22\nframing = 'atm'\ndue_date_tag = true\nscheduler = 'drr'";
    let mut fixture = PortFixture::new(port, &["delay = '1s'", ""]);
    let frame = build_udp4_frame([10, 0, 0, 1], [10, 0, 0, 2], (1, 2));
    fixture.offer_burst(&[(0, 32 * 48), (1, 32 * 48)], &frame, Time::ZERO);
    fixture.drain();
    assert_eq!(
        [0, 1].map(|class| fixture.build_checked_report().ports[0].classes[class].tx_cost_bytes),
        [33 * 53, 32 * 53]
    );
    assert_eq!(fixture.plan.ports()[0].tree().link().max_cost(), 33 * 53);
}

#[test]
fn link_change_updates_cost_of_queued_packets_only() {
    for scheduler in Scheduler::all().filter(|scheduler| !["stop-and-go", "rcsp"].contains(&scheduler.name()))
    {
        for class in ["", "aqm = 'fq_codel'\ntarget = '1s'\ninterval = '10s'"] {
            let mut fixture = PortFixture::new(
                &format!("rate = '8Mbit'\noverhead = 0\nscheduler = '{scheduler}'"),
                &[class; 2],
            );
            (0..10).for_each(|n| {
                fixture.offer_frame(
                    n % 2,
                    100,
                    &build_udp4_frame([10, 0, 0, 1], [10, 0, 0, 2], (n as u16, 2)),
                    Time::ZERO,
                )
            });
            // Two frames of 100 bytes leave under each setting.
            let mut expected = Vec::new();
            let mut total = 0;
            for (key, cost) in [
                ("overhead = 0", 100),
                ("framing = 'atm'", 159),
                ("overhead = -4", 106),
                ("min_cost = 200", 265),
                ("framing = 'ptm'", 204),
            ] {
                fixture.set_keys(None, key);
                expected.extend([total, total + cost]);
                total += 2 * cost;
                fixture.run_until(Time(1000 * total - 1));
                let classes = &fixture.build_checked_report().ports[0].classes;
                assert_eq!(
                    classes.iter().map(|class| class.tx_cost_bytes).sum::<u64>(),
                    total,
                    "{scheduler}: {key}"
                );
            }
            assert_eq!(collect_start_times_us(&fixture), expected, "{scheduler}");
        }
    }
}

#[test]
fn pending_tx_packet_is_counted_at_cost_charged_by_shaper() {
    let mut fixture = PortFixture::new("rate = '8Mbit'\noverhead = 0\nframing = 'atm'", &[""]);
    fixture.offer_burst(&[(0, 100); 2], &[], Time::ZERO);
    assert_eq!(fixture.egress.transmit(Time::ZERO, |_| {}), 0);
    fixture.set_keys(None, "overhead = -4");
    fixture.drain();
    assert_eq!(fixture.build_checked_report().ports[0].classes[0].tx_cost_bytes, 159 + 106);
}

#[test]
fn packets_rejected_by_device_are_retried_first() {
    let mut fixture = PortFixture::new("scheduler = 'priority'\nbuffer = 8", &["", "priority = 1"]);
    (0..4).for_each(|_| fixture.offer_packet(1, 100, Time::ZERO));
    assert_eq!(fixture.egress.transmit(Time::ZERO, |_| {}), 0);
    (0..10).for_each(|_| fixture.offer_packet(0, 100, Time::ZERO));
    assert_eq!(fixture.build_checked_report().ports[0].classes[1].queued_packets, 4);
    assert_eq!(fixture.egress.queued(), 8);
    fixture.drain();
    assert_eq!(fixture.collect_service_order(), [1, 1, 1, 1, 0, 0, 0, 0]);
}

#[test]
fn mtu_excludes_two_vlan_tags() {
    use crate::tests::fixture::TestPacket;
    use fairswitch_datapath::testing::insert_bytes;
    let mut fixture = PortFixture::new("mtu = 1000", &[""]);
    let tagged = |length: usize| insert_bytes(&vec![0; length - 8], 12, &[0x88, 0xa8, 0, 1, 0x81, 0, 0, 2]);
    for (frame, fits) in
        [(vec![0; 1014], true), (vec![0; 1015], false), (tagged(1022), true), (tagged(1023), false)]
    {
        fixture
            .egress
            .enqueue([ClassifiedPacket::new(TestPacket::from(frame), 0, Time::ZERO)].into_iter(), Time::ZERO);
        assert_eq!(fixture.egress.transmit(Time::ZERO, |packets| packets.clear()), usize::from(fits));
    }
}

#[test]
fn policer_state_survives_live_change() {
    let mut fixture = PortFixture::new("rate = '100Mbit'", &["police = { rate = '8Mbit', burst = '10KB' }"]);
    fixture.offer_constant_rate(&[(0, 1000, 40e6)], time_from_ms(500));
    fixture.set_keys(None, "scheduler = 'fifo'");
    fixture.offer_constant_rate(&[(0, 1000, 40e6)], time_from_ms(1000));
    assert_eq!((fixture.tx_order.len(), fixture.count_drops(0, "policed")), (1009, 3991));
}

#[test]
fn conforming_and_excess_packets_get_their_own_dscp() {
    use crate::tests::fixture::TestPacket;
    use fairswitch_datapath::testing::build_udp4_frame;
    let mut fixture = PortFixture::new(
        "",
        &["set_dscp = 'af11'\npolice = { rate = '1kbit', burst = 168, exceed = { dscp = 'af13' } }"],
    );
    let packet = TestPacket::from(build_udp4_frame([1; 4], [2; 4], (1, 2)));
    fixture.egress.enqueue((0..3).map(|_| ClassifiedPacket::new(packet.clone(), 0, Time::ZERO)), Time::ZERO);
    let mut marks = Vec::new();
    fixture
        .egress
        .transmit(Time::ZERO, |packets| marks.extend(packets.drain(..).map(|packet| packet.data[15] >> 2)));
    assert_eq!((marks, packet.data[15]), (vec![10, 10, 14], 0));
}

/// The larger port exceeds the size thresholds for prefetching.
#[test]
fn burst_enqueue_matches_per_packet_enqueue() {
    for (scheduler, (classes, buffer)) in
        Scheduler::all().flat_map(|scheduler| [(scheduler, (9, 60)), (scheduler, (2_500, 3_000))])
    {
        let keys = |class: usize| {
            let timing = ["", "min_rate = '10kbit'", "min_rate = '10kbit'\ndelay = '90ms'"][class % 3];
            format!("weight = {}\nlimit = {}\n{timing}", class % 4, 2 + class % 20)
        };
        let port =
            format!("rate = '100Mbit'\nscheduler = '{scheduler}'\nbuffer = {buffer}\nadmission = 'warn'");
        let [per_packet, per_burst] = [1, BURST_SIZE].map(|size| {
            let mut fixture = PortFixture::new(&port, &(0..classes).map(keys).collect::<Vec<_>>());
            let mut rng = rand_pcg::Pcg64::seed_from_u64(11);
            for step in 0..400 {
                let burst: [_; BURST_SIZE] =
                    std::array::from_fn(|_| (rng.random_range(0..classes), rng.random_range(84..1538)));
                burst.chunks(size).for_each(|packets| fixture.offer_burst(packets, &[], time_from_ms(step)));
            }
            fixture.drain();
            assert!(
                fixture.build_checked_report().ports[0].tx_packets < 400 * BURST_SIZE as u64,
                "{scheduler}: nothing was dropped"
            );
            fixture.offered.iter().map(|packet| packet.tx_start_time).collect::<Vec<_>>()
        });
        assert!(per_packet == per_burst, "{scheduler} with {classes} classes");
    }
}

/// Forwards four packets of class 0 to a device that accepts `tx_capacity` packets. Returns the indexes of the accepted
/// packets.
fn forward_four_packets(fixture: &mut PortFixture, tx_capacity: usize) -> Vec<usize> {
    let arrivals: Vec<_> = (0..4).map(|_| fixture.make_arrival(0, 100, &[])).collect();
    let mut accepted = Vec::new();
    fixture.egress.each_mut()[0].forward(arrivals.into_iter(), fixture.now, |packets| {
        accepted.extend(packets.drain(..tx_capacity.min(packets.len())).map(|packet| packet.label.0));
    });
    fixture.tx_order.extend(&accepted);
    accepted
}

#[test]
fn idle_unshaped_port_bypasses_queues_and_enqueues_rejected_packets() {
    for scheduler in ["fifo", "drr", "wf2q+"] {
        let mut fixture = PortFixture::new(&format!("scheduler = '{scheduler}'"), &["", ""]);
        assert_eq!(forward_four_packets(&mut fixture, 4), [0, 1, 2, 3]);
        assert_eq!(forward_four_packets(&mut fixture, 1), [4]);
        assert_eq!(fixture.build_checked_report().ports[0].classes[0].queued_packets, 3);
        // Nothing overtakes the packets that wait.
        assert_eq!(forward_four_packets(&mut fixture, 4), [0; 0]);
        fixture.drain();
        assert_eq!(fixture.tx_order, Vec::from_iter(0..12));
        assert_eq!(fixture.build_checked_report().ports[0].classes[0].tx_cost_bytes, 1200);
    }
}

/// Every class sends enough packets for delay sampling to skip some.
#[test]
fn bypassed_and_queued_bursts_have_equal_counters() {
    use crate::tests::fixture::TestPacket;
    use fairswitch_datapath::classified::ClassifiedBurst;
    let [passed, queued] = [true, false].map(|passes| {
        let mut fixture = PortFixture::new("mtu = 1000", &["", "", ""]);
        let mut rng = rand_pcg::Pcg64::seed_from_u64(3);
        let mut sent = Vec::new();
        for step in 0..400 {
            // Some frames are padded, and now and then one is oversize.
            let lengths = (0..rng.random_range(1..=BURST_SIZE)).map(|_| rng.random_range(20..1020));
            let packets = &mut lengths.map(|length| TestPacket::from(vec![0; length])).collect();
            let class_ids = &std::array::from_fn(|_| rng.random_range(0..3));
            let tx_capacity = rng.random_range(0..2 * BURST_SIZE);
            let egress = &mut fixture.egress.each_mut()[0];
            let arrivals = ClassifiedBurst {
                packets,
                class_ids,
                slacks: None,
                arrival_time: time_from_ms(step),
                flow_seed: None,
            };
            if passes {
                egress.forward_burst(arrivals, |packets| {
                    sent.extend(packets.drain(..tx_capacity.min(packets.len())).map(|packet| packet.length));
                });
            } else {
                egress.enqueue_burst(arrivals);
            }
            egress.transmit(time_from_ms(step), |packets| {
                sent.extend(packets.drain(..).map(|packet| packet.length))
            });
        }
        sent.sort_unstable();
        let counts = |class: fairswitch_datapath::egress::ClassCounters| {
            [
                class.tx_packets,
                class.tx_bytes,
                class.tx_cost(24),
                class.queued.into(),
                class.cold.drops.sum_counts(),
            ]
        };
        let counts: Vec<_> = fixture.egress.each()[0].counters(0).map(counts).collect();
        assert!(counts[0][4] > 0 && counts[0][2] > counts[0][1] + 24 * counts[0][0], "{counts:?}");
        (sent, counts)
    });
    assert_eq!(passed, queued);
}

#[test]
fn bypassed_burst_is_policed() {
    let mut fixture = PortFixture::new("", &["police = { rate = '1kbit', burst = 200 }"]);
    assert_eq!(forward_four_packets(&mut fixture, 4), [0, 1]);
    assert_eq!(fixture.count_drops(0, "policed"), 2);
}

#[test]
fn shaper_or_max_rate_disables_bypass() {
    for (port, class) in [("rate = '1Mbit'", ""), ("", "max_rate = '1Mbit'")] {
        let mut fixture = PortFixture::new(port, &[class]);
        assert_eq!(forward_four_packets(&mut fixture, 4), [0; 0]);
        assert_eq!(fixture.egress.queued(), 4);
    }
}

#[test]
fn a_received_burst_stays_in_order_when_a_ring_delivers_it_in_two_parts() {
    // With a ceiling, `fifo` merges the classes' heads by their order of arrival.
    let mut fixture =
        PortFixture::new("rate = '8Mbit'\nscheduler = 'fifo'", &["", "", "", "max_rate = '8Mbit'"]);
    let [first, second, third] = [0, 1, 2].map(|class| fixture.make_arrival(class, 100, &[]));
    fixture.egress.enqueue([first, second].into_iter(), Time(1));
    fixture.egress.enqueue([third].into_iter(), Time(2));
    fixture.drain();
    assert_eq!(fixture.tx_order, [0, 1, 2]);
}

#[test]
fn prepared_burst_is_sent_first_after_live_change() {
    let packets = fairswitch_datapath::egress::Egress::<()>::LONG_BACKLOG_PACKETS as usize + 1;
    let mut fixture = PortFixture::new("rate = '1Gbit'\nbuffer = 100000", &["limit = 100000"]);
    (0..packets).for_each(|_| fixture.offer_packet(0, 100, Time::ZERO));
    assert!(fixture.egress.each_mut()[0].prepare(Time::ZERO));
    fixture.set_keys(None, "scheduler = 'fifo'");
    assert_eq!(fixture.build_checked_report().ports[0].classes[0].queued_packets, packets as u64);
    fixture.drain();
    assert!(fixture.tx_order.iter().copied().eq(0..packets));
}

#[test]
fn large_buffer_stays_nearly_full_and_drops_only_from_flooding_classes() {
    const BUFFER: u32 = 32_000;
    let classes = [1, 2, 3, 4].map(|weight| format!("weight = {weight}\nlimit = 100000"));
    let mut fixture = PortFixture::new(&format!("rate = '800Mbit'\nbuffer = {BUFFER}"), &classes);
    let floods = [0, 1, 2].map(|class| (class, 1000, 600e6));
    fixture.offer_constant_rate(&floods, time_from_ms(400));
    for burst in 1..=4 {
        assert!(fixture.egress.queued() >= BUFFER - 2 * BUFFER / 64, "{}", fixture.egress.queued());
        (0..BUFFER / 32).for_each(|_| fixture.offer_packet(3, 100, fixture.now));
        fixture.offer_constant_rate(&floods, time_from_ms(400 + 100 * burst));
    }
    let report = fixture.build_checked_report();
    assert!(report.ports[0].classes[3].drops.is_empty());
    for (class, weight) in report.ports[0].classes.iter().zip([1.0, 2.0, 3.0]) {
        assert_near(class.queued_packets as f64, f64::from(BUFFER) * weight / 6.0, 0.1, &class.name);
    }
}

#[test]
fn promoted_class_keeps_limit_and_is_not_pushed_out_while_short() {
    let mut fixture =
        PortFixture::new("rate = '1Mbit'\nbuffer = 1000", &["limit = 1000", "limit = 1000", "limit = 50"]);
    (0..600).for_each(|_| fixture.offer_packet(0, 100, Time::ZERO));
    fixture.offer_packet(1, 100, Time::ZERO);
    let threshold = |fixture: &PortFixture| fixture.egress.each()[0].get_threshold_packets(1);
    // The class is promoted to a high load bucket only once it exceeds its allowance.
    assert!(threshold(&fixture) < 200, "{}", threshold(&fixture));
    (0..200).for_each(|_| fixture.offer_packet(1, 100, Time::ZERO));
    assert!(threshold(&fixture) > 400, "{}", threshold(&fixture));
    (0..100).for_each(|_| fixture.offer_packet(2, 100, Time::ZERO));
    (0..1000).for_each(|_| fixture.offer_packet(0, 100, Time::ZERO));
    assert!(fixture.count_drops(0, "buffer_full") > 700);
    assert_eq!(
        [
            fixture.count_drops(1, "buffer_full"),
            fixture.count_drops(2, "buffer_full"),
            fixture.count_drops(2, "queue_full")
        ],
        [0, 0, 50]
    );
}

#[test]
fn lowered_limit_applies_after_generation_wraparound() {
    let mut fixture = PortFixture::new("rate = '8Mbit'", &["limit = 100"]);
    fixture.offer_packet(0, 1000, Time::ZERO);
    fixture.drain();
    *fixture.egress.each_mut()[0].generation_mut() = u16::MAX;
    fixture.set_keys(Some(0), "limit = 2");
    (0..10).for_each(|_| fixture.offer_packet(0, 1000, time_from_ms(100)));
    assert_eq!(
        (*fixture.egress.each_mut()[0].generation_mut(), fixture.count_drops(0, "queue_full")),
        (1, 8)
    );
}

#[test]
fn drop_count_exceeds_32_bits() {
    let mut fixture = PortFixture::new("rate = '8Mbit'\nbuffer = 64", &["limit = 1000"]);
    fixture.egress.each_mut()[0].set_drop_count(0, u32::MAX - 3);
    (0..74).for_each(|_| fixture.offer_packet(0, 1000, Time::ZERO));
    assert_eq!(fixture.egress.counters()[0].cold.drops.sum_counts(), u64::from(u32::MAX) + 7);
}

#[test]
fn steady_overload_tail_drops_and_rarely_pushes_out() {
    let mut fixture = PortFixture::new("rate = '100Mbit'\nbuffer = 4096", &["limit = 4096"; 16]);
    let mut rng = rand_pcg::Pcg64::seed_from_u64(0);
    let mut full = 0;
    for step in 0..40_000 {
        fixture.offer_packet(rng.random_range(0..16), 100, Time(step * 4_000));
        full += u32::from(step >= 20_000 && fixture.egress.queued() == 4096);
    }
    assert!(full < 200 && fixture.egress.queued() > 3900, "{full}, {}", fixture.egress.queued());
}
