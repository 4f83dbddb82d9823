//! Tests of admission, guarantees, buffer sizing and live changes.

use fairswitch_sched::{Key, Scheduler};
use fairswitch_units::{Rate, Time};

use crate::{
    Config, KeyUpdates,
    stats::Statistics,
    tests::fixture::{
        PortFixture, assert_near, expect_config_error, format_port_config, parse_settings,
        parse_unchecked_plan, time_from_ms,
    },
};

#[test]
fn reservations_are_admitted_up_to_port_rate() {
    parse_unchecked_plan(&format_port_config(
        "rate = '10Mbit'",
        &["min_rate = '3.3Mbit'", "min_rate = '6.7Mbit'"],
    ));
    let classes = ["min_rate = '3.3Mbit'", "min_rate = '6700001bit'"];
    let message = expect_config_error(&format_port_config("rate = '10Mbit'", &classes));
    assert!(
        ["test.toml:12:", "\"c1\"", "6.700001Mbit", "leave 6.7Mbit"]
            .iter()
            .all(|part| message.contains(part)),
        "{message}"
    );
    let warnings = crate::lint::collect_warnings(&parse_unchecked_plan(&format_port_config(
        "rate = '10Mbit'\nadmission = 'warn'",
        &classes,
    )));
    assert!(warnings.len() == 1 && warnings[0].contains("overbooked"), "{warnings:?}");
}

#[test]
fn unshaped_port_is_admitted_against_known_link_speed() {
    let mut plan = parse_unchecked_plan(&format_port_config("", &["min_rate = '40Gbit'"]));
    assert!(crate::lint::collect_warnings(&plan)[0].contains("if the link is no faster"));
    assert!(plan.set_speed(0, Rate(25_000_000_000)).is_err());
    assert!(
        plan.set_speed(0, Rate(100_000_000_000)).is_ok() && crate::lint::collect_warnings(&plan).is_empty()
    );
}

#[test]
fn unguaranteed_min_rate_produces_warning() {
    let warnings = |scheduler: &str, weight: u32| {
        crate::lint::collect_warnings(&parse_unchecked_plan(&format_port_config(
            &format!("rate = '10Mbit'\nscheduler = '{scheduler}'"),
            &[&format!("min_rate = '6Mbit'\nweight = {weight}"), "weight = 2"],
        )))
    };
    assert_eq!(warnings("drr", 3), [""; 0]);
    for warnings in [warnings("drr", 2), warnings("fifo", 3)] {
        assert!(
            warnings.len() == 1
                && warnings[0].contains("class \"c0\"")
                && warnings[0].contains("can keep that"),
            "{warnings:?}"
        );
    }
}

#[test]
fn dropping_policer_caps_guarantee_and_fq_codel_has_no_delay_bound() {
    let build_plan = |keys: &str| {
        parse_unchecked_plan(&format_port_config(
            "rate = '10Mbit'\nscheduler = 'gfq'",
            &[&format!("min_rate = '5Mbit'\n{keys}"), ""],
        ))
    };
    let guarantee = |keys: &str| build_plan(keys).ports()[0].compute_effective_guarantees().remove(0);
    let drops = "police = { rate = '1Mbit' }";
    let remarks = "police = { rate = '1Mbit', exceed = { dscp = 8 } }";
    let rates = ["police = { rate = '6Mbit' }", remarks].map(|keys| guarantee(keys).rate.unwrap().0);
    assert_eq!(rates, [6_000_000, 7_500_000]);
    let message = expect_config_error(&format_port_config(
        "rate = '10Mbit'",
        &[&format!("min_rate = '5Mbit'\n{drops}"), ""],
    ));
    assert!(message.contains("`police` drops all above 1Mbit"), "{message}");
    assert_eq!(crate::lint::collect_warnings(&build_plan(remarks)), [""; 0]);
    assert!(guarantee("aqm = 'codel'").delay.is_some() && guarantee("aqm = 'fq_codel'").delay.is_none());
}

#[test]
fn capped_class_reaches_max_rate_despite_long_round() {
    let classes = ["weight = 5000\nmax_rate = '4Mbit'", "weight = 5000", ""];
    let mut fixture = PortFixture::new("rate = '10Mbit'\nquantum = 1538", &classes);
    fixture.offer_constant_rate(&[(0, 1500, 11e6), (1, 1500, 11e6)], time_from_ms(300_000));
    assert_eq!(fixture.plan.compute_effective_guarantees(0)[0].rate, Some(Rate(4_000_000)));
    assert_near(fixture.measure_rate(0, Time::ZERO, fixture.now), 4e6, 0.03, "its rate");
}

/// `c0` and `c1` have equal weights, so within two seconds each gets half, unless a round is long.
#[test]
fn large_weight_ratio_is_unfair_and_warns_only_with_explicit_quantum() {
    for scheduler in Scheduler::all().filter(|scheduler| scheduler.reads_key(Key::Weight)) {
        for (weight, quantum) in [(20.0, "quantum = 1538"), (1e4, "quantum = 1538"), (1e4, ""), (1e9, "")] {
            let keys = format!("weight = {weight}");
            let port = format!("rate = '10Mbit'\nscheduler = '{scheduler}'\n{quantum}");
            let mut fixture = PortFixture::new(&port, &[&keys, &keys, ""]);
            let second_length = if scheduler.name() == "wrr" { 1500 } else { 300 };
            fixture.offer_constant_rate(&[(0, 1500, 11e6), (1, second_length, 11e6)], time_from_ms(2000));
            let is_fair = (fixture.measure_rate(0, Time::ZERO, fixture.now) / 5e6 - 1.0).abs() < 0.1;
            let warnings = crate::lint::collect_warnings(&fixture.plan).concat();
            assert!(is_fair || !quantum.is_empty(), "{scheduler}, {weight}");
            assert_eq!(
                warnings.contains("times the weight of \"c2\""),
                !is_fair,
                "{scheduler}, {weight}: {warnings}"
            );
        }
    }
    let mut plan =
        parse_unchecked_plan(&format_port_config("rate = '10Mbit'\nquantum = 1538", &[""; 10_000]));
    for (weight, needs_lint) in [("weight = 50", false), ("weight = 200", true)] {
        let change = plan.set_keys("p", Some("c0"), &parse_settings(weight)).unwrap();
        assert_eq!(!crate::lint::list_ports_to_lint(&plan, &change).is_empty(), needs_lint);
    }
}

#[test]
fn implicit_default_weight_scales_with_configured_weights() {
    for (weights, expected) in [([3.0, 7.0], 1.0), ([0.5, 2.0], 1.0), ([0.3, 0.7], 0.3), ([5e4, 1e6], 500.0)]
    {
        let class =
            |(index, weight)| format!("{{ name = 'c{index}', match.vlan = {index}, weight = {weight} }}");
        let classes: Vec<String> = weights.into_iter().enumerate().map(class).collect();
        let plan = parse_unchecked_plan(&format!("[[port]]\nname = 'p'\nclass = [{}]", classes.join(", ")));
        assert_eq!(plan.get_class_info(0, 2).weight, expected);
    }
}

#[test]
fn nested_delay_bound_includes_parent_latency() {
    let site = "scheduler = 'wf2q+'";
    let voice = "parent = 'c0'\nmin_rate = '1Mbit'";
    let nested = parse_unchecked_plan(&format_port_config(
        "rate = '100Mbit'\nscheduler = 'drr'",
        &[site, voice, "parent = 'c0'", ""],
    ))
    .compute_effective_guarantees(0);
    let flat = parse_unchecked_plan(&format_port_config(
        "rate = '50Mbit'\nscheduler = 'wf2q+'",
        &["min_rate = '1Mbit'", ""],
    ))
    .compute_effective_guarantees(0);
    assert!(nested[1].rate == flat[0].rate && nested[1].delay > flat[0].delay, "{nested:?}");
}

#[test]
fn undersized_buffer_or_limit_lowers_guarantee_and_reports_cause() {
    for (port, class, cause) in
        [("buffer = 20", "", "`buffer`"), ("", "limit = 5", "`limit`"), ("", "limit = '2KB'", "`limit`")]
    {
        let plan =
            parse_unchecked_plan(&format_port_config(&format!("rate = '100Mbit'\n{port}"), &[class, ""]));
        let guarantee = plan.compute_effective_guarantees(0).remove(0);
        assert!(guarantee.rate < Some(Rate(25_000_000)) && guarantee.limited_by.unwrap().contains(cause));
        assert!(crate::explain::describe_ports(&plan).contains("less than its share"));
    }
}

#[test]
fn conforming_burst_is_enqueued_when_buffer_is_full() {
    let mut fixture = PortFixture::new(
        "rate = '10Mbit'\nbuffer = 200",
        &["min_rate = '1Mbit'\nburst = 12600\nweight = 1", "weight = 8\nlimit = 1000"],
    );
    for _ in 0..300 {
        fixture.offer_packet(1, 1000, Time::ZERO);
    }
    for _ in 0..150 {
        fixture.offer_packet(0, 84, Time::ZERO);
    }
    assert_eq!(fixture.build_checked_report().ports[0].classes[0].queued_packets, 150);
}

#[test]
fn incremental_weight_update_changes_shares() {
    let mut fixture = PortFixture::new("rate = '40Mbit'\nbuffer = 2000", &[""; 100]);
    for (round, weight) in [(0, 1.0), (1, 3.0), (2, 0.25)] {
        let change =
            fixture.plan.set_keys("p", Some("c0"), &parse_settings(&format!("weight = {weight}"))).unwrap();
        assert!(change.rerouting.is_none() && change.updates[0].1.is_weight());
        fixture.apply_change(|_| Ok(change));
        fixture.offer_constant_rate(&[(0, 500, 50e6), (1, 1200, 90e6)], time_from_ms(500 * (round + 1)));
        assert_near(
            fixture.measure_rate(0, time_from_ms(500 * round + 50), fixture.now),
            40e6 * weight / (weight + 1.0),
            0.01,
            weight,
        );
    }
    // A change that moves the other classes' shares replans the port.
    assert!(
        fixture.plan.set_keys("p", Some("c0"), &parse_settings("weight = 10")).unwrap().updates[0]
            .1
            .is_rebuild()
    );
}

#[test]
fn allowances_track_weight_and_undersized_buffer_warns() {
    let mut plan = parse_unchecked_plan(&format_port_config("rate = '10Mbit'", &[""; 1000]));
    let allowance = |plan: &crate::Plan| plan.ports()[0].tree().class_specs()[0].buffer_reservation.packets;
    let before = allowance(&plan);
    for _ in 0..50 {
        assert!(
            plan.set_keys("p", Some("c0"), &parse_settings("weight = 20")).unwrap().updates[0].1.is_weight()
        );
        assert!(allowance(&plan) > 15 * before);
        assert!(
            plan.set_keys("p", Some("c0"), &parse_settings("weight = 1")).unwrap().updates[0].1.is_weight()
        );
        assert!(allowance(&plan).abs_diff(before) <= 1);
    }
    assert_eq!(crate::lint::collect_warnings(&plan), [""; 0]);
    drop(
        plan.replace_config(Config::parse(&format_port_config("rate = '10Mbit'", &[""; 2000])).unwrap())
            .unwrap(),
    );
    assert!(crate::lint::collect_warnings(&plan).concat().contains("outgrown the buffer"));
}

#[test]
fn jitter_controlled_class_does_not_reduce_other_allowances() {
    let classes = ["min_rate = '10Mbit'\ndelay = '100ms'\njitter = '5ms'", "min_rate = '3Gbit'"];
    let guarantees =
        parse_unchecked_plan(&format_port_config("rate = '10Gbit'\nscheduler = 'dmgfq'", &classes))
            .compute_effective_guarantees(0);
    assert!(
        guarantees[0].limited_by.is_some() && guarantees[1].rate == Some(Rate(6_495_000_000)),
        "{guarantees:?}"
    );
}

#[test]
fn rejected_change_leaves_plan_unmodified() {
    let mut plan = parse_unchecked_plan(&format_port_config(
        "rate = '10Mbit'\nbuffer = 100",
        &["min_rate = '6Mbit'", ""],
    ));
    let before = (plan.config().clone(), crate::explain::describe_ports(&plan));
    for (class, keys, cause) in [
        (Some("c1"), "weight = 2\nmin_rate = '5Mbit'", "leave 4Mbit"),
        (Some("c1"), "weight = 1e12", "times the lightest"),
        (Some("c1"), "wieght = 2", "did you mean `weight`?"),
        (Some("c1"), "rate = '1Mbit'", "_rate`?"),
        (Some("c1"), "each = { prefix = '10.0.0.0/30' }", "belongs in the file"),
        (Some("c1"), "name = 'x'", "cannot be set"),
        (Some("c2"), "weight = 2", "unknown class"),
        (None, "rate = '5Mbit'", "`min_rate` asks for 6Mbit"),
        (None, "mtu = 9000", "`mtu` needs a restart"),
        (None, "device = 'net_null7'", "`device` needs a restart"),
        (None, "buffer = 101", "needs a restart"),
    ] {
        let error = plan.set_keys("p", class, &parse_settings(keys)).err().unwrap().to_string();
        assert!(error.contains(cause), "{error}");
    }
    assert!(plan.set_keys("p", None, &KeyUpdates(vec![("rtae".into(), None)])).is_err());
    assert!(plan.add_class("p", "c0", &parse_settings("match.vlan = 1")).is_err());
    assert!(plan.replace_config(Config::parse("[[port]]\nname = 'other'").unwrap()).is_err());
    assert_eq!((plan.config().clone(), crate::explain::describe_ports(&plan)), before);
}

#[test]
fn removed_class_drains_before_id_reuse() {
    let mut fixture = PortFixture::new("rate = '8Mbit'", &["weight = 0", ""]);
    let mut statistics = Statistics::new(&fixture.plan);
    for _ in 0..10 {
        fixture.offer_packet(0, 1000, Time::ZERO);
    }
    fixture.apply_change(|plan| plan.remove_class("p", "c0"));
    fixture.apply_change(|plan| plan.add_class("p", "early", &parse_settings("match.vlan = 1")));
    assert!(
        fixture.build_checked_report().ports[0].classes[2].removed
            && fixture.egress.each_mut()[0].retire(0).is_none()
    );
    fixture.offer_constant_rate(&[(1, 1000, 16e6)], time_from_ms(100));
    let retired = [(0, fixture.egress.each_mut()[0].retire(0).unwrap())];
    statistics.retire_classes(&mut fixture.plan, 0, &retired);
    fixture.retired_packet_count = retired[0].1.offered();
    fixture.apply_change(|plan| plan.add_class("p", "late", &parse_settings("match.vlan = 2")));
    assert_eq!(
        fixture.plan.ports()[0].tree().members().iter().map(|member| member.class_id).collect::<Vec<_>>(),
        [1, 2, 0]
    );
    let report = statistics.build_report(
        Default::default(),
        &fixture.plan,
        fixture.now,
        &[],
        &[fixture.egress.counters()],
    );
    assert_eq!((report.ports[0].tx_packets, report.ports[0].classes[2].tx_packets), (100, 0));
}

#[test]
fn removed_class_drains_after_channel_recovers() {
    let mut fixture = PortFixture::new("rate = '8Mbit'\nscheduler = 'wdfq'", &["", ""]);
    fixture.apply_change(|plan| plan.set_channel_state("p", "c0", true));
    for _ in 0..10 {
        fixture.offer_packet(0, 1000, Time::ZERO);
    }
    fixture.apply_change(|plan| plan.remove_class("p", "c0"));
    fixture.run_until(time_from_ms(100));
    assert_eq!(fixture.egress.queued(), 10);
    fixture.apply_change(|plan| plan.set_channel_state("p", "c0", false));
    fixture.run_until(time_from_ms(200));
    assert_eq!(fixture.tx_order.len(), 10);
}

#[test]
fn dotted_keys_set_nested_values_and_unset_only_existing_keys() {
    let mut plan = parse_unchecked_plan(&format_port_config("", &["police = { rate = '1Mbit' }", ""]));
    let build_update = |key: &str, value: Option<&str>| KeyUpdates(vec![(key.into(), value.map(Into::into))]);
    let before = plan.config().clone();
    drop(plan.set_keys("p", Some("c1"), &build_update("police.burst", None)).unwrap());
    assert_eq!(*plan.config(), before);
    drop(plan.set_keys("p", Some("c0"), &build_update("police.exceed.dscp", Some("af13"))).unwrap());
    let expected = format_port_config("", &["police = { rate = '1Mbit', exceed = { dscp = 'af13' } }", ""]);
    assert_eq!(plan.config().to_toml(), Config::parse(&expected).unwrap().to_toml());
    let error =
        plan.set_keys("p", Some("c0"), &build_update("match.dst_port", None)).err().unwrap().to_string();
    assert!(error.contains("every packet"), "{error}");
}

#[test]
fn queues_and_counters_persist_across_capacity_growth() {
    let mut fixture = PortFixture::new("rate = '8Mbit'", &["", ""]);
    for n in 0..20 {
        fixture.offer_packet(n % 2, 1000, Time::ZERO);
    }
    for n in 0..100 {
        fixture.apply_change(|plan| {
            plan.add_class("p", &format!("new{n}"), &parse_settings(&format!("match.vlan = {n}")))
        });
    }
    fixture.offer_packet(101, 1000, Time::ZERO);
    fixture.set_keys(None, "scheduler = 'fifo'\nrate = '80Mbit'");
    fixture.drain();
    assert!(fixture.tx_order.iter().copied().eq(0..21));
    assert_eq!(
        (fixture.now, fixture.build_checked_report().ports[0].classes[0].offered_packets),
        (time_from_ms(2), 10)
    );
}

#[test]
fn ingress_hashes_flows_only_while_port_uses_fq_codel() {
    let mut fixture = crate::tests::fixture::PortFixture::new("rate = '100Mbit'", &["", ""]);
    for (aqm, seed) in [("codel", None), ("fq_codel", Some(fixture.plan.seed())), ("codel", None)] {
        fixture.set_keys(Some(0), &format!("aqm = '{aqm}'"));
        assert_eq!(fixture.plan.forwarding_tables().flow_seeds, [seed]);
    }
}

#[test]
fn guarantee_serializes_as_documented_json_fields() {
    let guarantee = crate::EffectiveGuarantee {
        rate: Some(Rate(2_000_000)),
        delay: Some(fairswitch_units::Nanos(1500)),
        ..Default::default()
    };
    let json = r#"{"rate_bps":2000000,"delay_ns":1500,"jitter_ns":null,"limited_by":null}"#;
    assert_eq!(serde_json::to_string(&guarantee).unwrap(), json);
    assert_eq!(serde_json::from_str::<crate::EffectiveGuarantee>(json).unwrap(), guarantee);
}
