//! Tests of delivery windows (`delay` and `jitter`), and of the admission control that guarantees them.

use fairswitch_datapath::wire::due_date::Slack;
use fairswitch_sched::Key;
use fairswitch_units::{Nanos, Time};
use rand::{Rng, SeedableRng, seq::IndexedRandom};
use rand_pcg::Pcg64;

use super::{
    guarantees::{generate_flood_arrivals, generate_greedy_arrivals, replay_arrivals},
    iter_schedulers_with_key, make_fixture, offer_random_traffic,
};
use crate::{
    Config, Plan,
    tests::fixture::{
        PortFixture, assert_near, expect_config_error, format_port_config, parse_unchecked_plan, time_from_ms,
    },
};

/// Asserts that every packet that `fixture` transmitted started within its class's window, and in FIFO order. `context`
/// identifies the case in a failure.
#[track_caller]
pub(super) fn assert_within_windows(fixture: &PortFixture, context: impl std::fmt::Debug) {
    let mut last = vec![None; fixture.plan.ports()[0].tree().class_count()];
    for (&id, packet) in fixture.tx_order.iter().zip(fixture.iter_sent()) {
        assert!(last[packet.class].replace(id) < Some(id), "{context:?}: {packet:?} is out of order");
        let Some(timing) = fixture.plan.ports()[0].tree().class_specs()[packet.class].timing else {
            continue;
        };
        let due = packet.arrival_time + timing.delay + fixture.slack.to_nanos();
        let eligible = Time(timing.jitter.map_or(0, |jitter| due.0.saturating_sub(jitter.0)));
        assert!(
            (eligible..=due).contains(&packet.tx_start_time.unwrap()),
            "{context:?}: {packet:?} is outside {timing:?}"
        );
    }
}

#[test]
fn packet_starts_within_window_or_is_dropped_as_late() {
    for scheduler in iter_schedulers_with_key(Key::Delay) {
        for seed in 0..30 {
            let mut rng = Pcg64::seed_from_u64(seed);
            let class = |_| {
                let timing = [
                    "",
                    "delay = '1ms'",
                    "delay = '9ms'\njitter = '700us'",
                    "delay = '3ms'\njitter = '8ms'",
                    "delay = '2s'\njitter = '1ms'",
                ];
                format!(
                    "{}\nweight = {}\nmin_rate = '{}Mbit'",
                    timing.choose(&mut rng).unwrap(),
                    rng.random_range(0..3),
                    rng.random_range(0..2) * 9
                )
            };
            let classes: Vec<String> = (0..6).map(class).collect();
            let port = [
                "",
                "period = '350us'\nprotection = 2",
                "period = '5us'",
                "period = '100us'\ndue_date_tag = true",
            ][seed as usize % 4];
            let mut fixture = make_fixture(scheduler, &format!("admission = 'warn'\n{port}"), &classes);
            fixture.slack = Slack::new(Nanos(seed % 3 * 2_345_678));
            for load in [0.4, 2.0] {
                offer_random_traffic(&mut fixture, &mut rng, 6, 1500, load);
            }
            fixture.drain();
            assert_within_windows(&fixture, (scheduler, seed));
            assert!(fixture.tx_order.len() > 1500 && fixture.egress.queued() == 0, "{scheduler} {seed}");
            assert!(
                fixture.build_checked_report().ports[0]
                    .classes
                    .iter()
                    .flat_map(|class| class.drops.keys())
                    .all(|reason| reason == "late")
            );
        }
    }
}

/// Drains `fixture`, and returns the transmission start times in microseconds.
fn collect_start_times_us(fixture: &mut PortFixture) -> Vec<u64> {
    fixture.drain();
    fixture.iter_sent().map(|packet| packet.tx_start_time.unwrap().0 / 1000).collect()
}

#[test]
fn each_discipline_releases_single_packet_at_expected_time() {
    for (scheduler, microseconds) in [
        ("edd", 300),
        ("jedd", 3_300),
        ("priority-jedd", 3_300),
        ("mgfq", 4_000),
        ("dfq", 4_000),
        ("rpq", 300),
        ("rpq+", 300),
        ("dmgfq", 4_000),
        ("stop-and-go", 1_000),
    ] {
        let mut fixture =
            make_fixture(scheduler, "period = '1ms'", &["delay = '5ms'\njitter = '2ms'\nmin_rate = '1Mbit'"]);
        fixture.offer_packet(0, 100, Time(300_000));
        assert_eq!(collect_start_times_us(&mut fixture), [microseconds], "{scheduler}");
    }
}

#[test]
fn edd_spaces_deadlines_by_contract_and_jedd_does_not() {
    let classes = ["delay = '10ms'\nmin_rate = '40Mbit'", "delay = '10.1ms'\nmin_rate = '20Mbit'"];
    for (scheduler, expected) in [("edd", [0, 1, 0, 0, 1, 0, 1, 1]), ("jedd", [0, 0, 0, 0, 1, 1, 1, 1])] {
        let mut fixture = make_fixture(scheduler, "", &classes);
        (0..8).for_each(|n| fixture.offer_packet(n / 4, 1000, Time::ZERO));
        fixture.drain();
        assert_eq!(fixture.collect_service_order(), expected, "{scheduler}");
    }
}

#[test]
fn rcsp_shapes_to_contract_then_serves_by_priority() {
    let mut fixture =
        make_fixture("rcsp", "", &["min_rate = '8Mbit'\nburst = 2000\npriority = 1", "min_rate = '4Mbit'"]);
    [0, 0, 0, 1, 1].into_iter().for_each(|class| fixture.offer_packet(class, 1000, Time::ZERO));
    assert_eq!(
        (collect_start_times_us(&mut fixture), fixture.collect_service_order()),
        (vec![0, 80, 160, 1000, 2000], vec![1, 0, 0, 0, 1])
    );
}

#[test]
fn overloaded_real_time_classes_get_reservation_plus_weighted_share() {
    for scheduler in ["dmgfq", "wdfq", "gwdfq"] {
        // The second class's share of the excess capacity is less than one packet per period.
        let classes = [
            "delay = '8ms'\njitter = '3ms'\nmin_rate = '20Mbit'\nweight = 20",
            "delay = '8ms'\nmin_rate = '20Mbit'\nweight = 2",
            "min_rate = '20Mbit'\nweight = 18",
        ];
        let mut fixture = make_fixture(scheduler, "period = '500us'", &classes);
        fixture.offer_constant_rate(&[(0, 300, 70e6), (1, 1500, 70e6), (2, 900, 70e6)], time_from_ms(1000));
        for (class, rate) in [40e6, 22e6, 38e6].into_iter().enumerate() {
            assert_near(
                fixture.measure_rate(class, time_from_ms(100), time_from_ms(1000)),
                rate,
                0.01,
                (scheduler, class),
            );
        }
    }
}

#[test]
fn late_packets_are_dropped_in_bounded_batches_after_stall() {
    for scheduler in iter_schedulers_with_key(Key::Delay) {
        let mut fixture =
            make_fixture(scheduler, "admission = 'warn'", &["delay = '50ms'\njitter = '10ms'\nlimit = 9999"]);
        (0..3000).for_each(|_| fixture.offer_packet(0, 84, Time::ZERO));
        fixture.now = time_from_ms(3_600_000);
        assert_eq!(fixture.egress.transmit(fixture.now, |packets| packets.clear()), 0);
        assert!((1..=256).contains(&fixture.count_drops(0, "late")), "{scheduler}");
        fixture.offer_packet(0, 84, fixture.now);
        fixture.drain();
        assert_eq!(
            (fixture.count_drops(0, "late"), &fixture.tx_order[..]),
            (3000, &[3000][..]),
            "{scheduler}"
        );
    }
}

#[test]
fn packet_rejected_by_tx_ring_past_deadline_is_dropped_as_late() {
    let mut fixture =
        PortFixture::new("scheduler = 'jedd'\nadmission = 'warn'", &["delay = '1ms'", "delay = '5ms'"]);
    [0, 1, 0].into_iter().for_each(|class| fixture.offer_packet(class, 100, Time::ZERO));
    assert_eq!(fixture.egress.transmit(Time::ZERO, |_| {}), 0);
    fixture.now = time_from_ms(2);
    fixture.drain();
    assert_eq!((fixture.collect_service_order(), fixture.count_drops(0, "late")), (vec![1], 2));
}

#[test]
fn admission_error_suggests_admissible_values() {
    let text = |scheduler: &str, delay: &str, burst: &str| {
        let second = format!("min_rate = '1Mbit'\ndelay = '{delay}'\nburst = '{burst}'");
        format_port_config(
            &format!("rate = '10Mbit'\nscheduler = '{scheduler}'\nperiod = '250us'"),
            &["min_rate = '2Mbit'\nburst = '2KB'\ndelay = '5ms'", &second],
        )
    };
    for scheduler in iter_schedulers_with_key(Key::Delay).map(|scheduler| scheduler.name()) {
        let message = expect_config_error(&text(scheduler, "6ms", "8KB"));
        let get_word_after = |words: &str| {
            message.split_once(words).unwrap_or_else(|| panic!("{message}")).1.split(' ').next().unwrap()
        };
        assert!(message.contains("class \"c1\""), "{message}");
        parse_unchecked_plan(&text(scheduler, get_word_after("a `delay` of "), "8KB"));
        parse_unchecked_plan(&text(scheduler, "6ms", get_word_after("a `burst` of ")));
        assert!(
            expect_config_error(&format_port_config(
                &format!("rate = '1Gbit'\nscheduler = '{scheduler}'"),
                &["delay = '1s'"]
            ))
            .contains("no `min_rate`")
        );
    }
    let narrow = ["min_rate = '1Mbit'\ndelay = '5ms'\njitter = '1ms'"];
    assert!(
        expect_config_error(&format_port_config("scheduler = 'mgfq'\nperiod = '600us'", &narrow))
            .contains("500us or less")
    );
    assert!(
        crate::lint::collect_warnings(&parse_unchecked_plan(&format_port_config(
            "rate = '100Mbit'\nscheduler = 'drr'",
            &narrow
        )))[0]
            .contains("drr cannot keep its `jitter`; dmgfq can")
    );
}

/// Generates a random port under `scheduler`, and scales its rates and bursts up to the admission limit. Returns the
/// port's keys, the keys of each class, and the reserved fraction of the link, or `None` if even 1% is rejected.
fn generate_max_admitted_port(scheduler: &str, rng: &mut Pcg64) -> Option<(String, Vec<String>, f64)> {
    let period = *["", "", "period = '100us'", "period = '500us'", "period = '333us'\ndue_date_tag = true"]
        .choose(rng)?;
    let class = |_| {
        let delay = rng.random_range(1_000..20_000);
        let jitter = if rng.random_bool(0.5) {
            format!("jitter = '{}us'", rng.random_range(1_000..=delay + 500))
        } else {
            String::new()
        };
        let timing =
            if rng.random_bool(0.85) { format!("delay = '{delay}us'\n{jitter}") } else { String::new() };
        (
            format!("{timing}\nweight = {}", rng.random_range(0..4)),
            rng.random_range(0.05..1.0),
            rng.random_range(0.0..4.0),
        )
    };
    let shapes: Vec<(String, f64, f64)> = (0..[2, 3, 5, 8][period.len() % 4]).map(class).collect();
    let total: f64 = shapes.iter().map(|shape| shape.1).sum();
    let classes = |load: f64| -> Vec<String> {
        // A burst is a full frame, and up to four milliseconds of the class's rate.
        let keys = |(keys, share, burst_ms): &(String, f64, f64)| {
            let rate = 100e6 * load * share / total;
            format!(
                "{keys}\nmin_rate = '{}bit'\nburst = {}",
                rate as u64,
                1538 + (rate * burst_ms / 8e3) as u64
            )
        };
        shapes.iter().map(keys).collect()
    };
    let is_admitted = |load: &f64| {
        let text = format_port_config(
            &format!("rate = '100Mbit'\nscheduler = '{scheduler}'\n{period}"),
            &classes(*load),
        );
        Plan::new(Config::parse(&text).unwrap(), 0).is_ok()
    };
    let mut admitted = [1.0, 0.01].into_iter().find(is_admitted)?;
    let mut rejected = 1.0;
    while rejected - admitted > 0.002 {
        let load = f64::midpoint(admitted, rejected);
        if is_admitted(&load) {
            admitted = load;
        } else {
            rejected = load;
        }
    }
    Some((period.into(), classes(admitted), admitted))
}

/// For each of `seeds` random ports at the admission limit of `scheduler`, asserts that conforming classes lose nothing
/// and meet their windows. If `neighbours_flood`, about half of the classes flood. Returns the reserved fraction of
/// each port.
fn assert_conforming_traffic_meets_guarantees(
    scheduler: &str,
    seeds: u64,
    neighbours_flood: bool,
) -> Vec<f64> {
    let run = |seed| {
        let mut rng = Pcg64::seed_from_u64(seed);
        let (port, classes, load) = generate_max_admitted_port(scheduler, &mut rng)?;
        let mut fixture = make_fixture(scheduler, &port, &classes);
        let specs = fixture.plan.ports()[0].tree().class_specs().to_vec();
        let conforms: Vec<bool> = specs.iter().map(|_| !neighbours_flood || rng.random_bool(0.5)).collect();
        let mut arrivals = Vec::new();
        for (class, spec) in specs.iter().enumerate() {
            let class_arrivals = if conforms[class] {
                generate_greedy_arrivals(class, spec, &mut rng, time_from_ms(100))
            } else {
                generate_flood_arrivals(class, &mut rng, time_from_ms(100))
            };
            // The worst case: every class's first burst becomes eligible at the same moment.
            let hold_time_ns = spec.timing.map_or(0, |timing| timing.delay.0 - timing.window_length().0);
            let shift = time_from_ms(21).0 + seed * 7_919 - hold_time_ns;
            let first = if seed % 2 == 0 { class_arrivals[0].0.0 } else { 0 };
            arrivals.extend(
                class_arrivals
                    .into_iter()
                    .map(|(time, class, cost)| (Time(time.0 - first + shift), class, cost)),
            );
        }
        replay_arrivals(&mut fixture, arrivals);
        assert_within_windows(&fixture, (scheduler, seed));
        let report = fixture.build_checked_report();
        for class in
            (0..specs.len()).filter(|&class| conforms[class]).map(|class| &report.ports[0].classes[class])
        {
            assert!(class.drops.is_empty(), "{scheduler}, seed {seed}: {class:?}\n{port}\n{classes:#?}");
        }
        Some(load)
    };
    (0..seeds).filter_map(run).collect()
}

#[test]
fn dmgfq_sends_all_conforming_packets_in_window_and_in_order() {
    let mut loads = assert_conforming_traffic_meets_guarantees("dmgfq", 600, true);
    loads.sort_by(f64::total_cmp);
    let get_percentile = |percent: usize| 100.0 * loads[loads.len() * percent / 100];
    println!(
        "{} ports admitted; reserved: {:.0}% at the 10th percentile, {:.0}% at the median",
        loads.len(),
        get_percentile(10),
        get_percentile(50)
    );
    assert!(loads.len() > 500 && get_percentile(50) > 90.0);
}

#[test]
fn other_deadline_disciplines_meet_documented_admission_guarantees() {
    for (scheduler, neighbours_flood) in [
        ("edd", true),
        ("priority-jedd", true),
        ("jedd", false),
        ("mgfq", false),
        ("dfq", false),
        ("rpq", false),
        ("rpq+", false),
        ("dmgfq", false),
    ] {
        assert!(assert_conforming_traffic_meets_guarantees(scheduler, 100, neighbours_flood).len() > 80);
    }
}
