//! Tests of ports whose scheduling is sharded across several lcores.

use fairswitch_datapath::{egress::Step, testing::build_udp4_frame};
use fairswitch_units::{Nanos, Time};
use rand::{Rng, SeedableRng, seq::IndexedRandom};

use super::max_min::{FluidClass, LINK_RATE_BPS, compute_fluid_rates, format_class_keys, generate_subtree};
use crate::tests::fixture::{
    PortFixture, assert_near, expect_config_error, format_port_config, parse_settings, parse_unchecked_plan,
    time_from_ms,
};

const SHARDABLE_SCHEDULERS: [&str; 5] = ["drr", "ewrr", "wf2q+", "scfq", "gfq"];

/// Returns the TOML keys of a port with `rate` and `scheduler` that is sharded across `lcores` lcores.
fn format_sharded_port_keys(rate: &str, scheduler: &str, lcores: u32) -> String {
    format!("rate = '{rate}'\nscheduler = '{scheduler}'\ntx_lcores = {:?}", (0..lcores).collect::<Vec<_>>())
}

#[test]
fn sharded_tree_rates_match_fluid_model_within_100_ms() {
    // The model's rates are for 100 Mbit/s. At twenty times that rate, 100 ms contain enough packets for a
    // measurement.
    const RATE_SCALE: f64 = 20.0;
    for seed in 0..30 {
        let mut rng = rand_pcg::Pcg64::seed_from_u64(seed);
        let mut tree = vec![FluidClass::default()];
        let lcores = 2 + seed as u32 % 15;
        generate_subtree(&mut tree, 0, 3, LINK_RATE_BPS, 2 * lcores as usize + 1, &mut rng);
        tree[0].scheduler = SHARDABLE_SCHEDULERS.choose(&mut rng).unwrap();
        let mut rates = vec![0.0; tree.len()];
        rates[0] = LINK_RATE_BPS;
        compute_fluid_rates(&tree, 0, &mut rates);
        let scaled = |class: &FluidClass| {
            let max_rate = class.max_rate.map(|rate| RATE_SCALE * rate);
            format_class_keys(&FluidClass {
                min_rate: RATE_SCALE * class.min_rate,
                max_rate,
                ..class.clone()
            })
        };
        let classes: Vec<String> = tree[1..].iter().map(scaled).chain([String::new()]).collect();
        let mut fixture =
            PortFixture::new(&format_sharded_port_keys("2Gbit", tree[0].scheduler, lcores), &classes);
        let leaves = || (1..tree.len()).filter(|&index| tree[index].children.is_empty());
        let offered = |leaf: usize| RATE_SCALE * tree[leaf].demand_bps.min(1.5 * rates[leaf] + 2e6);
        let sources: Vec<_> =
            leaves().map(|leaf| (leaf - 1, rng.random_range(600..=1538), offered(leaf))).collect();
        fixture.offer_constant_rate(&sources, time_from_ms(300));
        let rate =
            |leaf: usize| fixture.measure_rate(leaf - 1, time_from_ms(200), time_from_ms(300)) / RATE_SCALE;
        assert_near(leaves().map(rate).sum(), leaves().map(|leaf| rates[leaf]).sum(), 0.005, seed);
        for leaf in leaves() {
            // A class with under 1% of the port sends too few packets for a finer measure.
            let error = (rate(leaf) - rates[leaf]).abs() / rates[leaf].max(0.01 * LINK_RATE_BPS);
            assert!(
                error < 0.02,
                "seed {seed}, class {leaf}: {} for {} in {tree:?}",
                rate(leaf),
                rates[leaf]
            );
        }
        fixture.build_checked_report();
    }
}

#[test]
fn unused_shard_capacity_is_redistributed_by_weight() {
    for (scheduler, lcores) in SHARDABLE_SCHEDULERS.into_iter().zip([2, 16, 3, 8, 5]) {
        let classes: Vec<String> = (0..32).map(|class| format!("weight = {}", class % 8)).collect();
        let mut fixture = PortFixture::new(&format_sharded_port_keys("1Gbit", scheduler, lcores), &classes);
        fixture.offer_constant_rate(&[(1, 1000, 1.2e9)], time_from_ms(100));
        assert_near(
            fixture.measure_rate(1, time_from_ms(0), time_from_ms(100)),
            1e9,
            0.005,
            (scheduler, "one busy class"),
        );
        fixture.offer_constant_rate(
            &[(1, 1000, 1e9), (7, 300, 1e9), (8, 1500, 1e9), (10, 1500, 1e9)],
            time_from_ms(300),
        );
        for (class, share) in [(1, 0.1), (7, 0.7), (8, 0.0), (10, 0.2)] {
            assert_near(
                fixture.measure_rate(class, time_from_ms(200), time_from_ms(300)),
                share * 1e9,
                0.02,
                (scheduler, class),
            );
        }
    }
}

#[test]
fn link_rate_holds_while_one_lcore_stalls() {
    let mut fixture = PortFixture::new(
        &format_sharded_port_keys("1Gbit", "drr", 3),
        &["weight = 4", "weight = 3", "weight = 1"],
    );
    let stalled = fixture.plan.get_class_info(0, 0).lcore.unwrap() as usize;
    (0..7500).for_each(|n| fixture.offer_packet(n % 3, 1500, Time::ZERO));
    // The transmit rate for each 10 ms interval and class.
    let mut sent = [[0.0; 3]; 6];
    for now in (0..60_000).map(|microseconds| Time(1000 * microseconds)) {
        let is_stalled = (time_from_ms(10)..time_from_ms(35)).contains(&now);
        for (_, shard) in fixture
            .egress
            .each_mut()
            .iter_mut()
            .enumerate()
            .filter(|&(index, _)| !is_stalled || index != stalled)
        {
            shard.transmit(now, |packets| {
                packets
                    .drain(..)
                    .for_each(|packet| sent[now.0 as usize / 10_000_000][packet.label.0 % 3] += 1.2e6);
            });
        }
    }
    for (step, rates) in sent.iter().enumerate() {
        assert_near(rates.iter().sum(), 1e9, 0.005, step);
    }
    assert_near(sent[2][1], 0.75e9, 0.02, "the others' shares meanwhile");
    assert!(sent[2][0] == 0.0 && sent[3][0] > 0.3e9, "{sent:?}");
}

#[test]
fn low_weight_class_regains_share_after_other_shard_stalls() {
    let mut fixture =
        PortFixture::new(&format_sharded_port_keys("1Gbit", "drr", 2), &["weight = 1", "weight = 100"]);
    let high_weight_shard = fixture.plan.get_class_info(0, 1).lcore.unwrap() as usize;
    (0..8000).for_each(|n| fixture.offer_packet(usize::from(n >= 1000), 1500, Time::ZERO));
    let mut low_weight_packet_count = 0;
    for now in (0..60_000).map(|microseconds| Time(1000 * microseconds)) {
        for (index, shard) in fixture.egress.each_mut().iter_mut().enumerate() {
            if index != high_weight_shard || now >= time_from_ms(5) {
                let sent = shard.transmit(now, |packets| packets.clear());
                low_weight_packet_count +=
                    if index != high_weight_shard && now >= time_from_ms(20) { sent } else { 0 };
            }
        }
    }
    assert_near(
        low_weight_packet_count as f64,
        40e-3 * 1e9 / 12_000.0 / 101.0,
        0.15,
        "the light class's packets",
    );
}

/// Whether `fixture` transmitted every packet, and each of its first `classes` classes in FIFO order.
fn is_lossless_and_in_order(fixture: &PortFixture, classes: usize) -> bool {
    let iter_class_packets =
        |class| fixture.tx_order.iter().filter(move |&&id| fixture.offered[id].class == class);
    fixture.tx_order.len() == fixture.offered.len()
        && (0..classes).all(|class| iter_class_packets(class).is_sorted())
}

#[test]
fn class_migration_causes_no_loss_or_reordering() {
    let mut rng = rand_pcg::Pcg64::seed_from_u64(4);
    let classes = ["", "", "aqm = 'fq_codel'\ntarget = '60s'", "max_rate = '30Mbit'", "", "", ""];
    let mut fixture = PortFixture::new(&format_sharded_port_keys("100Mbit", "drr", 3), &classes);
    let mut migration_count = 0;
    let frame = build_udp4_frame([1; 4], [2; 4], (1, 2));
    let offer = |fixture: &mut PortFixture, class: usize, lcore: Option<u32>| {
        let arrival = fixture.make_arrival(class, 500, &frame);
        let now = fixture.now;
        fixture.egress.each_mut()[lcore.unwrap() as usize].enqueue([arrival].into_iter(), now);
    };
    let owners = |fixture: &PortFixture| {
        (0..classes.len()).map(|class| fixture.plan.get_class_info(0, class).lcore).collect::<Vec<_>>()
    };
    for _ in 0..60 {
        let before = owners(&fixture);
        let class = format!("c{}", rng.random_range(0..6));
        let keys = parse_settings(&format!("weight = {}", [1, 5, 30].choose(&mut rng).unwrap()));
        let Some((_, mut update)) = fixture.plan.set_keys("p", Some(&class), &keys).unwrap().updates.pop()
        else {
            continue;
        };
        let after = owners(&fixture);
        let mut migration = update.migration();
        migration_count += usize::from(before != after);
        // Traffic continues between all steps. It is steered by the old shard assignment until the rerouting, and then
        // by the new one.
        for (step, owners) in [
            (None, &before),
            (Some(Step::Hold), &before),
            (None, &after),
            (Some(Step::HandOver), &after),
            (Some(Step::TakeOver), &after),
        ] {
            for shard in 0..3 {
                let egress = &mut fixture.egress.each_mut()[shard];
                let now = fixture.now;
                match (step, &mut migration) {
                    (None, _) if std::ptr::eq(owners, &before) => egress.apply(&mut update, now),
                    (Some(step), Some(migration)) => egress.migrate(migration, step, now),
                    _ => {}
                }
                (0..6).for_each(|class| offer(&mut fixture, class, owners[class]));
                fixture.run_until(fixture.now + Nanos(200_000));
            }
        }
    }
    fixture.drain();
    fixture.build_checked_report();
    assert!(migration_count >= 10 && is_lossless_and_in_order(&fixture, 6), "{migration_count} moves");
}

#[test]
fn check_shows_shard_assignment_and_unchanged_rates() {
    let classes = ["weight = 6", "weight = 3", "weight = 2\nmax_rate = '100Mbit'", "weight = 1"];
    let [one, two] = [1, 2].map(|lcores| {
        parse_unchecked_plan(&format_port_config(&format_sharded_port_keys("1Gbit", "drr", lcores), &classes))
    });
    let text = crate::explain::describe_ports(&two);
    let row = |lcore| {
        text.lines().find(|line| line.starts_with(lcore)).unwrap().split_whitespace().collect::<Vec<_>>()
    };
    assert_eq!(
        (&row("0 ")[1..3], &row("1 ")[1..5]),
        (&["c0", "540.0"][..], &["c1,", "c2,", "c3", "460.0"][..]),
        "{text}"
    );
    for (alone, shared) in
        one.compute_effective_guarantees(0).into_iter().zip(two.compute_effective_guarantees(0))
    {
        assert!(
            alone.rate.unwrap().0.abs_diff(shared.rate.unwrap().0) <= 1 && alone.latency < shared.latency
        );
    }
}

#[test]
fn unshardable_port_is_rejected_with_reason() {
    for (port, cause) in [
        (
            format_sharded_port_keys("1Gbit", "dmgfq", 2),
            "dmgfq cannot be split among lcores: it orders all classes' packets by deadline",
        ),
        (
            format_sharded_port_keys("1Gbit", "priority", 2),
            "better priority on every other lcore. These can: ",
        ),
        (format_sharded_port_keys("1Gbit", "drr", 65), "up to 64"),
        ("tx_lcores = [1, 2]".into(), "needs a `rate`"),
        ("rate = '1Gbit'\ntx_lcores = [1, 1]".into(), "each of them once"),
    ] {
        assert!(expect_config_error(&format_port_config(&port, &[""])).contains(cause), "{cause}");
    }
}

#[test]
fn implicit_default_class_traffic_does_not_starve_its_shard() {
    for scheduler in SHARDABLE_SCHEDULERS {
        let classes = ["weight = 1000000", "weight = 50000", "weight = 50000\nmatch.dst_port = 9"];
        let mut fixture = PortFixture::new(&format_sharded_port_keys("100Mbit", scheduler, 2), &classes);
        fixture.offer_constant_rate(&[(0, 1538, 110e6), (3, 1538, 10e6)], time_from_ms(50));
        fixture.offer_constant_rate(&[(0, 1538, 110e6), (1, 1538, 10e6)], time_from_ms(250));
        assert!(
            fixture.measure_rate(1, time_from_ms(50), time_from_ms(250)) > 4e6,
            "{scheduler}: {}",
            fixture.measure_rate(1, time_from_ms(50), time_from_ms(250))
        );
    }
}
