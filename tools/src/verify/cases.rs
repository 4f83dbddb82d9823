//! Regression tests on small ports where inconsistent defaults would violate a guarantee.

use fairswitch_pipelines::{Config, Plan, lint, stats::ClassReport};
use fairswitch_sched::Scheduler;

use crate::scenario::{Network, Scenario};

/// A source's class, its rate in bit/s, its frame length, and any other keys.
type SourceSpec<'a> = (usize, f64, u32, &'a str);

/// Returns the TOML of a port that forwards to itself. Class `n` has the keys `classes[n]` and matches destination
/// port `n`.
fn build_port_config(rate: &str, scheduler: &str, classes: &[impl AsRef<str>]) -> String {
    let class = |(index, keys): (usize, &str)| {
        format!("[[port.class]]\nname = 'c{index}'\nmatch.dst_port = {index}\n{keys}\n")
    };
    let classes: String = classes.iter().map(AsRef::as_ref).enumerate().map(class).collect();
    format!("[[port]]\nname = 'p'\nforward_to = 'p'\nrate = '{rate}'\nscheduler = '{scheduler}'\n{classes}")
}

/// Returns each class's guaranteed rate in bit/s for the TOML `port`, and asserts that it has no warning.
#[track_caller]
fn compute_guaranteed_rates(port: &str) -> Vec<f64> {
    let plan = Plan::new(Config::parse(port).unwrap(), 0).unwrap();
    assert_eq!(lint::collect_warnings(&plan), [""; 0]);
    plan.compute_effective_guarantees(0)
        .iter()
        .map(|guarantee| guarantee.rate.map_or(0.0, |rate| rate.0 as f64))
        .collect()
}

/// Simulates `loads` on the TOML `port` for `seconds`, and returns the switch's report of each class.
fn simulate_port(port: &str, seconds: f64, loads: &[SourceSpec]) -> Vec<ClassReport> {
    let source = |(index, (class, rate, length, keys)): (usize, &SourceSpec)| {
        format!(
            "[[source]]\nname = 's{index}'\nport = 'p'\ndst_port = {class}\nrate = '{rate:.0}bit'\nsize = {length}\n{keys}\n"
        )
    };
    let sources: String = loads.iter().enumerate().map(source).collect();
    let scenario = Scenario::parse(&format!("scenario.duration = '{seconds}s'\n{port}{sources}")).unwrap();
    crate::sim::run_simulation(&Network::new(&scenario, None).unwrap())
        .unwrap()
        .switches
        .remove(0)
        .ports
        .remove(0)
        .classes
}

#[track_caller]
fn assert_lossless(class: &ClassReport, label: &str) {
    assert!(class.tx_packets > 10 && class.tx_packets == class.offered_packets, "{label}: {class:?}");
}

/// Asserts that `value` is within the relative `tolerance` of `expected`.
#[track_caller]
fn assert_near(value: f64, expected: f64, tolerance: f64, label: &str) {
    assert!((value / expected - 1.0).abs() <= tolerance, "{label}: {value} is not near {expected}");
}

fn compute_tx_rate(class: &ClassReport, seconds: f64) -> f64 {
    class.tx_cost_bytes as f64 * 8.0 / seconds
}

#[test]
fn early_low_weight_packet_does_not_inflate_high_weight_grant() {
    for scheduler in ["dmgfq", "wdfq", "gwdfq"] {
        let port = build_port_config(
            "100Mbit",
            scheduler,
            &["weight = 50000", "weight = 50000\nmin_rate = '10Mbit'\ndelay = '20ms'"],
        );
        let rates = compute_guaranteed_rates(&port);
        assert_near(rates[0], 45e6, 0.02, scheduler);
        assert_near(rates[1], 55e6, 0.02, scheduler);
        let loads = [
            (9, 200e6, 1514, "stop = '100us'"),
            (1, 200e6, 1514, "start = '1ms'"),
            (0, 29e6, 1514, "start = '2ms'"),
        ];
        assert_lossless(&simulate_port(&port, 3.0, &loads)[0], scheduler);
        // The implicit default class is weighted to the others' scale, which hides most of a grant that is too large.
        let port = port + "[[port.class]]\nname = 'rest'\nweight = 1\n";
        assert_lossless(&simulate_port(&port, 3.0, &loads)[0], scheduler);
    }
}

#[test]
fn share_holds_when_frame_service_time_exceeds_delay_bound() {
    for scheduler in ["dmgfq", "wdfq", "gwdfq"] {
        let port = build_port_config("10Mbit", scheduler, &["min_rate = '100kbit'\ndelay = '10ms'"])
            + "[[port.class]]\nname = 'rest'\nweight = 9\n";
        assert_near(compute_guaranteed_rates(&port)[0], 1e6, 0.1, scheduler);
        assert_lossless(
            &simulate_port(&port, 10.0, &[(0, 0.95e6, 1514, ""), (9, 20e6, 1514, "")])[0],
            scheduler,
        );
    }
}

#[test]
fn service_quantum_does_not_overflow_buffer() {
    for scheduler in ["drr", "ewrr", "priority"] {
        let port = build_port_config("10Gbit", scheduler, &["weight = 50000"; 2]);
        assert_near(compute_guaranteed_rates(&port)[0], 5e9, 0.01, scheduler);
        for length in [60, 1514] {
            let seconds = if length == 60 { 0.02 } else { 0.2 };
            assert_lossless(
                &simulate_port(&port, seconds, &[(0, 4.75e9, length, ""), (1, 10e9, 1514, "")])[0],
                scheduler,
            );
        }
    }
}

#[test]
fn low_weight_class_with_small_frames_is_not_pushed_out() {
    for (scheduler, count, max_weight, length) in
        [("drr", 100, 10, 1514), ("ewrr", 100, 10, 1514), ("gfq", 1000, 1, 1514), ("ewfq", 100, 10, 60)]
    {
        let classes: Vec<String> =
            (0..count).map(|class| format!("weight = {}", 1 + class % max_weight)).collect();
        let port = build_port_config("20Mbit", scheduler, &classes);
        let rate = compute_guaranteed_rates(&port)[0];
        assert_near(rate, if count == 100 { 36e3 } else { 20e3 }, 0.02, scheduler);
        let copies = format!("count = {}\nvary = 'dst_port'", count - 1);
        let loads = [(0, 0.95 * rate, 60, ""), (1, 80e6 / count as f64, length, &*copies)];
        assert_lossless(&simulate_port(&port, if length == 60 { 3.0 } else { 20.0 }, &loads)[0], scheduler);
    }
}

#[test]
fn buffer_fits_packets_held_by_jitter_regulator() {
    for scheduler in ["dmgfq", "mgfq", "jedd"] {
        let port =
            build_port_config("1Gbit", scheduler, &["min_rate = '10Mbit'\ndelay = '50ms'\njitter = '5ms'"]);
        let rate = compute_guaranteed_rates(&port)[0];
        assert!(rate >= 505e6, "{scheduler}: {rate}");
        assert_lossless(&simulate_port(&port, 0.2, &[(0, 0.95 * rate, 60, "")])[0], scheduler);
    }
}

#[test]
fn wdfq_serves_tightest_window_first() {
    let video = "min_rate = '5Mbit'\nburst = '64KB'\ndelay = '100ms'\njitter = '100ms'";
    let port = build_port_config("10Mbit", "wdfq", &["min_rate = '1Mbit'\ndelay = '5ms'", video]);
    let rates = compute_guaranteed_rates(&port);
    assert!(rates[0] >= 1e6 && rates[1] >= 5e6, "{rates:?}");
    let bursts = "kind = 'burst'\npackets = 41\nevery = '101ms'";
    let classes = simulate_port(&port, 5.0, &[(0, rates[0], 214, ""), (1, 10e9, 1514, bursts)]);
    assert_lossless(&classes[0], "voice");
    assert_lossless(&classes[1], "video");
}

#[test]
fn aqm_does_not_drop_conforming_bursts() {
    for aqm in ["codel", "fq_codel"] {
        let port = build_port_config(
            "2Mbit",
            "gfq",
            &[format!("min_rate = '1Mbit'\nburst = '64KB'\naqm = '{aqm}'")],
        );
        assert_near(compute_guaranteed_rates(&port)[0], 1.5e6, 0.01, aqm);
        let bursts = "kind = 'burst'\npackets = 41\nevery = '505ms'";
        assert_lossless(&simulate_port(&port, 30.0, &[(0, 10e9, 1514, bursts), (9, 4e6, 1514, "")])[0], aqm);
    }
}

#[test]
fn rate_limited_class_reaches_guaranteed_rate_despite_service_gaps() {
    for (scheduler, expected) in [("jedd", 10e6), ("mgfq", 10e6), ("wrr", 5.14e6)] {
        let port =
            build_port_config("100Mbit", scheduler, &["weight = 500\nmax_rate = '10Mbit'", "weight = 500"]);
        let rate = compute_guaranteed_rates(&port)[0];
        assert_near(rate, expected, 0.02, scheduler);
        let classes = simulate_port(&port, 5.0, &[(0, 100e6, 1514, ""), (1, 200e6, 1514, "")]);
        assert!(compute_tx_rate(&classes[0], 5.0) >= rate, "{scheduler}: {:?}", classes[0]);
    }
}

#[test]
fn default_policer_passes_configured_rate_and_conforming_bursts() {
    let port = build_port_config("100Mbit", "drr", &["police = { rate = '10Mbit' }"]);
    assert_eq!(compute_guaranteed_rates(&port)[0], 10e6);
    assert_near(
        compute_tx_rate(&simulate_port(&port, 30.0, &[(0, 10.5e6, 1514, "")])[0], 30.0),
        10e6,
        0.01,
        "even",
    );
    let bursts = "kind = 'burst'\npackets = 10\nevery = '25ms'";
    assert_lossless(&simulate_port(&port, 5.0, &[(0, 10e9, 1514, bursts)])[0], "bursts");
}

#[test]
fn removed_class_does_not_reduce_remaining_guarantees() {
    for scheduler in Scheduler::all().map(Scheduler::name) {
        let classes =
            ["min_rate = '1Mbit'", "min_rate = '2Mbit'\npriority = 1", "min_rate = '3Mbit'\npriority = 1"];
        let text = build_port_config("10Mbit", scheduler, &classes)
            + "[[port.class]]\nname = 'rest'\npriority = 2\n";
        let mut plan = Plan::new(Config::parse(&text).unwrap(), 0).unwrap();
        drop(plan.remove_class("p", "c0").unwrap());
        let rebuilt_plan = Plan::new(plan.config().clone(), 0).unwrap();
        let rates = |plan: &Plan| {
            plan.compute_effective_guarantees(0).iter().map(|guarantee| guarantee.rate).collect::<Vec<_>>()
        };
        assert_eq!(rates(&plan), rates(&rebuilt_plan), "{scheduler} while it drains");
        let last = plan.build_shards::<fairswitch_datapath::packet::HeapPacket<()>>(0).each_mut()[0]
            .retire(0)
            .unwrap();
        fairswitch_pipelines::stats::Statistics::new(&plan).retire_classes(&mut plan, 0, &[(0, last)]);
        drop(
            plan.set_keys(
                "p",
                None,
                &fairswitch_pipelines::KeyUpdates(vec![("overhead".into(), Some(24.into()))]),
            )
            .unwrap(),
        );
        assert_eq!(rates(&plan), rates(&rebuilt_plan), "{scheduler} after it is retired");
        assert!(
            !["priority", "rcsp"].contains(&scheduler) || lint::collect_warnings(&plan).is_empty(),
            "{:?}",
            lint::collect_warnings(&plan)
        );
    }
}

#[test]
fn min_size_frame_overload_of_1024_classes_yields_weighted_shares() {
    for scheduler in ["drr", "ewrr", "ewfq"] {
        let classes: Vec<String> = (0..1024).map(|class| format!("weight = {}", 1 + class / 256)).collect();
        let port = build_port_config("1Gbit", scheduler, &classes);
        let loads = [(0, 2e6, 60, "count = 1024\nvary = 'dst_port'")];
        // The backlog that drains after the sources stop is equal in both runs, so the difference excludes it.
        let [short, long] = [0.1, 0.9].map(|seconds| simulate_port(&port, seconds, &loads));
        for class in 0..1024 {
            let rate = compute_tx_rate(&long[class], 0.8) - compute_tx_rate(&short[class], 0.8);
            assert_near(rate, 1e9 * (1 + class / 256) as f64 / 2560.0, 0.01, scheduler);
        }
    }
}
