//! Tests of class hierarchies: rates at each level, `max_rate`, admission and live changes.

use fairswitch_sched::Scheduler;
use fairswitch_units::Time;
use rand::{Rng, SeedableRng};

use super::max_min::{
    FluidClass, HIERARCHICAL_SCHEDULERS, LINK_RATE_BPS, compute_fluid_rates, format_class_keys,
    generate_subtree,
};
use crate::tests::fixture::{
    PortFixture, assert_near, expect_config_error, parse_settings, parse_unchecked_plan, time_from_ms,
};

#[test]
fn random_tree_rates_match_fluid_model() {
    let mut max_error: f64 = 0.0;
    for seed in 0..60 {
        let mut rng = rand_pcg::Pcg64::seed_from_u64(seed);
        let mut tree = vec![FluidClass::default()];
        generate_subtree(&mut tree, 0, 1, LINK_RATE_BPS, 3, &mut rng);
        let mut rates = vec![0.0; tree.len()];
        rates[0] = LINK_RATE_BPS;
        compute_fluid_rates(&tree, 0, &mut rates);
        let mut classes: Vec<String> = tree[1..].iter().map(format_class_keys).collect();
        classes.push(String::new());
        let mut fixture =
            PortFixture::new(&format!("rate = '100Mbit'\nscheduler = '{}'", tree[0].scheduler), &classes);
        let leaves = || (1..tree.len()).filter(|&index| tree[index].children.is_empty());
        // A greedy leaf is offered well above its share, which keeps it as backlogged as the whole link would.
        let offered = |leaf: usize| tree[leaf].demand_bps.min(1.5 * rates[leaf] + 2e6);
        let sources: Vec<_> =
            leaves().map(|leaf| (leaf - 1, rng.random_range(300..=1538), offered(leaf))).collect();
        fixture.offer_constant_rate(&sources, time_from_ms(14_000));
        for leaf in leaves() {
            let rate = fixture.measure_rate(leaf - 1, time_from_ms(4_000), time_from_ms(14_000));
            let model = rates[leaf];
            // Packet and quantum granularity dominate the error of very small shares.
            let error = (rate - model).abs() / model.max(0.005 * LINK_RATE_BPS);
            assert!(error < 0.01, "seed {seed}, class {leaf}: {rate} for {model} in {tree:?}");
            max_error = max_error.max(error);
        }
        let report = fixture.build_checked_report();
        let classes = &report.ports[0].classes;
        for (class, counters) in tree[1..].iter().zip(classes).filter(|(class, _)| !class.children.is_empty())
        {
            let sum: u64 = class.children.iter().map(|child| classes[child - 1].tx_bytes).sum();
            assert!(counters.is_parent && counters.tx_bytes == sum);
        }
    }
    println!("the worst error is {max_error:.4}");
}

#[test]
fn max_rate_holds_in_every_window_under_every_discipline() {
    for scheduler in Scheduler::all() {
        let port = format!("rate = '100Mbit'\nscheduler = '{scheduler}'");
        let mut fixture =
            PortFixture::new(&port, &["max_rate = '10Mbit'\nmin_rate = '10Mbit'", "min_rate = '50Mbit'"]);
        fixture.offer_constant_rate(&[(0, 1000, 30e6), (1, 1200, 40e6)], time_from_ms(3_000));
        assert_near(fixture.measure_rate(0, time_from_ms(1_000), time_from_ms(3_000)), 10e6, 0.01, scheduler);
        assert_near(fixture.measure_rate(1, time_from_ms(1_000), time_from_ms(3_000)), 40e6, 0.01, scheduler);
        for start in (0..2_900).step_by(50) {
            assert!(
                fixture.measure_rate(0, time_from_ms(start), time_from_ms(start + 100)) <= 11.1e6,
                "{scheduler} at {start} ms"
            );
        }
        fixture.drain();
        let order: Vec<usize> =
            fixture.tx_order.iter().copied().filter(|&id| fixture.offered[id].class == 0).collect();
        assert!(
            order.is_sorted() && fixture.build_checked_report().ports[0].classes[0].queued_packets == 0,
            "{scheduler}"
        );
    }
}

#[test]
fn idle_class_may_send_burst_plus_one_frame() {
    let mut fixture =
        PortFixture::new("rate = '1Gbit'", &["max_rate = '8kbit'\nburst = '3000B'", "max_rate = '8kbit'"]);
    (0..12).for_each(|n| fixture.offer_packet(n % 2, 1000, time_from_ms(60_000)));
    fixture.run_until(time_from_ms(60_900));
    assert_eq!(
        [0, 1].map(|class| fixture.iter_sent().filter(|packet| packet.class == class).count()),
        [4, 1]
    );
}

#[test]
fn max_rate_never_makes_conforming_traffic_late() {
    let voice = "min_rate = '2Mbit'\nmax_rate = '2Mbit'\nburst = '5KB'\ndelay = '40ms'\njitter = '10ms'";
    let mut fixture = PortFixture::new("rate = '100Mbit'\nscheduler = 'dmgfq'", &[voice, ""]);
    for round in 0..100 {
        (0..5).for_each(|_| fixture.offer_packet(0, 1000, time_from_ms(20 * round)));
        (0..200).for_each(|_| fixture.offer_packet(1, 1500, time_from_ms(20 * round)));
    }
    fixture.drain();
    assert_eq!(fixture.build_checked_report().ports[0].classes[0].tx_packets, 500);
}

#[test]
fn live_changes_reparent_classes_without_exceeding_max_rate() {
    let classes = ["scheduler = 'drr'\nmax_rate = '1Mbit'", "parent = 'c0'", "max_rate = '50Mbit'", ""];
    let mut fixture = PortFixture::new("rate = '100Mbit'", &classes);
    let sources = [(1, 1500, 4e6), (2, 1500, 4e6)];
    for step in 1..=500 {
        fixture.offer_constant_rate(&sources, time_from_ms(4 * step));
        fixture.set_keys(Some(3), &format!("weight = {}", 1 + step % 3));
    }
    assert_near(
        fixture.measure_rate(1, time_from_ms(0), time_from_ms(2_000)),
        1e6,
        0.02,
        "during frequent changes",
    );
    fixture.set_keys(Some(2), "parent = 'c0'\nweight = 3");
    fixture.set_keys(Some(0), "max_rate = '4Mbit'");
    fixture.offer_constant_rate(&sources, time_from_ms(6_000));
    assert_near(
        fixture.measure_rate(2, time_from_ms(3_000), time_from_ms(6_000)),
        3e6,
        0.01,
        "after reparenting",
    );
    assert!(fixture.plan.remove_class("p", "c0").err().unwrap().to_string().contains("still has children"));
    fixture.apply_change(|plan| plan.remove_class("p", "c1"));
    fixture.apply_change(|plan| plan.remove_class("p", "c2"));
    // The default class becomes a parent while it has packets.
    (0..50).for_each(|_| fixture.offer_packet(3, 1500, time_from_ms(6_000)));
    fixture.apply_change(|plan| plan.add_class("p", "new", &parse_settings("parent = 'c3'")));
    fixture.run_until(Time::NEVER);
    assert!(fixture.build_checked_report().ports[0].classes.iter().all(|class| class.queued_packets == 0));
}

/// Returns the TOML of a 100 Mbit/s port with the keys `port` and the given `classes`.
fn format_tree_config(port: &str, classes: &[&str]) -> String {
    crate::tests::fixture::format_port_config(&format!("rate = '100Mbit'\n{port}"), classes)
}

#[test]
fn admission_is_checked_per_level() {
    let site = "scheduler = 'gfq'\nmin_rate = '40Mbit'\nmax_rate = '50Mbit'";
    let child = |rate| format!("parent = 'c0'\nmin_rate = '{rate}Mbit'");
    let text =
        |second| format_tree_config("scheduler = 'gfq'", &[site, &child(30), &child(second), "weight = 5"]);
    let table = crate::explain::describe_ports(&parse_unchecked_plan(&text(10)));
    let guaranteed = |line: &str| line.split_whitespace().nth(5).unwrap().to_owned();
    let guaranteed: Vec<String> = table.lines().skip(4).take(3).map(guaranteed).collect();
    assert_eq!(guaranteed, ["50.00", "35.00", "15.00"], "{table}");
    assert!(expect_config_error(&text(11)).contains("leave 10Mbit of its parent's 40Mbit"));
    let derived = format_tree_config("", &["scheduler = 'gfq'", &child(70), "min_rate = '40Mbit'"]);
    assert!(expect_config_error(&derived).contains("leave 30Mbit of the port's"));
}

#[test]
fn invalid_tree_is_rejected_with_reason() {
    for scheduler in Scheduler::all().filter(|scheduler| !HIERARCHICAL_SCHEDULERS.contains(&scheduler.name()))
    {
        let key = format!("scheduler = '{scheduler}'");
        for text in [
            format_tree_config(&key, &["scheduler = 'drr'", "parent = 'c0'"]),
            format_tree_config("", &[&key, "parent = 'c0'"]),
        ] {
            assert!(
                expect_config_error(&text).contains(&format!("{scheduler} cannot be in a tree: it ")),
                "{text}"
            );
        }
    }
    let cycle = ["scheduler = 'drr'\nparent = 'c1'", "scheduler = 'drr'\nparent = 'c0'", ""];
    for (classes, cause) in [
        (&cycle[..], "form a cycle"),
        (&["parent = 'c7'"], "unknown class \"c7\""),
        (&["", "parent = 'c0'"], "give `match` to its children"),
        (&["min_rate = '2Mbit'\nmax_rate = '1Mbit'"], "below the `min_rate`"),
    ] {
        assert!(expect_config_error(&format_tree_config("", classes)).contains(cause), "{cause}");
    }
}
