//! Tests of live changes to the subscribers of a `[subscribers]` list.

use fairswitch_datapath::testing::build_udp4_frame;
use fairswitch_units::{Nanos, Time};
use rand::{Rng, SeedableRng};

use crate::{
    Config, Plan,
    tests::fixture::{PortFixture, assert_near, parse_settings, time_from_ms},
};

/// Creates a download port with the TOML `keys` and the subscribers `s0` to `s11`, each with the minimum
/// `min_rate_mbps`. The sites `a`, `b` and `c` have four subscribers each; `b` is a child of `a`.
pub(super) fn make_subscriber_fixture(keys: &str, min_rate_mbps: u32) -> PortFixture {
    let text = format!(
        "port = [{{ name = 'p', rate = '100Mbit', {keys} }}, {{ name = 'up', rate = '100Mbit' }}]
         subscribers = {{ download = 'p', upload = 'up', csv = 'list', sites = 'sites' }}"
    );
    let rows: String = (0..12)
        .map(|n| format!("s{n},{},10.0.0.{n},10,10,{min_rate_mbps}\n", ["a", "b", "c"][n / 4]))
        .collect();
    let list = format!("name,site,ip,down,up,down min\n{rows}");
    let sites = "name,parent,down,up\na,,60,60\nc,,30,30\nb,a,20,20";
    let mut config = Config::parse(&text).unwrap();
    config
        .expand_subscribers(&mut |path| Ok(if path.ends_with("list") { list.clone() } else { sites.into() }))
        .unwrap();
    let mut fixture = PortFixture::new("", &[""]);
    fixture.plan = Plan::new(config, 7).unwrap();
    fixture.egress = fixture.plan.build_shards(0);
    fixture
}

/// Returns the class index of subscriber `n`. The three site classes come first.
fn get_subscriber_class(n: usize) -> usize {
    3 + n
}

/// Sets the TOML `keys` on subscriber `n`, and returns whether that rebuilt the port.
fn set_subscriber_keys(fixture: &mut PortFixture, n: usize, keys: &str) -> bool {
    let mut is_rebuild = false;
    fixture.apply_change(|plan| {
        let (change, _) = plan.set_subscriber(&format!("s{n}"), &parse_settings(keys))?;
        is_rebuild = change.updates[0].1.is_rebuild();
        Ok(change)
    });
    is_rebuild
}

#[test]
fn subscriber_rate_change_applies_within_site_limit() {
    for keys in ["scheduler = 'drr'", "scheduler = 'gfq'", "scheduler = 'wf2q+', tx_lcores = [1, 2]"] {
        let mut fixture = make_subscriber_fixture(keys, 0);
        let sources = [0, 4, 8, 9].map(|n| (get_subscriber_class(n), 1000, 40e6));
        let rates = |fixture: &mut PortFixture, expected: [f64; 4]| {
            let start = fixture.now.0 / 1_000_000;
            fixture.offer_constant_rate(&sources, time_from_ms(start + 1500));
            for (source, expected) in sources.iter().zip(expected) {
                assert_near(
                    fixture.measure_rate(source.0, time_from_ms(start + 500), time_from_ms(start + 1500)),
                    expected * 1e6,
                    0.02,
                    (keys, source.0),
                );
            }
        };
        rates(&mut fixture, [10.0; 4]);
        assert!(
            !set_subscriber_keys(&mut fixture, 0, "download = 25")
                && !set_subscriber_keys(&mut fixture, 8, "download = 30")
                && !set_subscriber_keys(&mut fixture, 4, "download = '2Mbit'")
        );
        rates(&mut fixture, [25.0, 2.0, 22.5, 7.5]);
        fixture.build_checked_report();
    }
}

#[test]
fn incremental_subtree_changes_match_fresh_plan() {
    let mut rng = rand_pcg::Pcg64::seed_from_u64(1);
    let mut fixture = make_subscriber_fixture("buffer = 8000", 2);
    let mut rebuilds = 0;
    for _ in 0..300 {
        let max = rng.random_range(1..40);
        let keys = format!("download = {max}\ndownload_min = {}", rng.random_range(0..=max.min(7)));
        rebuilds += u32::from(set_subscriber_keys(&mut fixture, rng.random_range(0..12), &keys));
        let fresh = Plan::new(fixture.plan.config().clone(), 7).unwrap();
        assert_eq!(fixture.plan.compute_effective_guarantees(0), fresh.compute_effective_guarantees(0));
        for (live, fresh) in fixture.plan.ports()[0]
            .tree()
            .class_specs()
            .to_vec()
            .iter()
            .zip(fresh.ports()[0].tree().class_specs().to_vec())
        {
            assert_eq!(format!("{live:?}"), format!("{fresh:?}"));
        }
        // Each queue stays below its limit and below CoDel's target delay.
        for _ in 0..3 {
            let arrival_time = fixture.now + Nanos(400_000);
            let frame = build_udp4_frame([1; 4], [2; 4], (rng.random_range(0..3), 9));
            fixture.offer_frame(
                get_subscriber_class(rng.random_range(0..12)),
                rng.random_range(100..1500),
                &frame,
                arrival_time,
            );
        }
    }
    fixture.drain();
    assert!((1..100).contains(&rebuilds), "{rebuilds}");
    assert_eq!(fixture.build_checked_report().ports[0].tx_packets, 900);
}

#[test]
fn min_rate_is_clamped_to_unreserved_capacity() {
    let mut fixture = make_subscriber_fixture("buffer = 8000", 4);
    let (_, warnings) =
        fixture.plan.set_subscriber("s4", &parse_settings("download = 50\ndownload_min = 15")).unwrap();
    assert!(warnings[0].contains("maximum of 50") && warnings[1].contains("minimum of 15"), "{warnings:?}");
    let minimums =
        [4, 5, 6, 7].map(|n| fixture.plan.get_class_info(0, get_subscriber_class(n)).min_rate.0 / 1_000_000);
    assert_eq!(minimums, [8, 4, 4, 4]);
}

#[test]
fn first_min_rate_set_at_runtime_is_enforced() {
    let mut fixture = make_subscriber_fixture("buffer = 8000", 0);
    set_subscriber_keys(&mut fixture, 4, "download_min = 9");
    fixture.offer_constant_rate(
        &[4, 5, 6, 7].map(|n| (get_subscriber_class(n), 1000, 20e6)),
        time_from_ms(1500),
    );
    assert!(
        fixture.measure_rate(get_subscriber_class(4), time_from_ms(500), time_from_ms(1500)) >= 9e6,
        "{}",
        fixture.measure_rate(get_subscriber_class(4), time_from_ms(500), time_from_ms(1500))
    );
}

#[test]
fn rebuild_preserves_codel_state_of_unchanged_classes() {
    let dropped = |is_rebuilt: bool, flows: u16| {
        let mut fixture = make_subscriber_fixture("buffer = 8000", 0);
        for n in 0..4_000u64 {
            fixture.offer_frame(
                get_subscriber_class(0),
                1000,
                &build_udp4_frame([1; 4], [2; 4], (n as u16 % flows, 9)),
                Time(n * 750_000),
            );
            if is_rebuilt && n % 100 == 99 {
                fixture.apply_change(|plan| {
                    plan.set_keys("p", Some("s9"), &parse_settings(&format!("limit = {}", 100 + n)))
                });
            }
        }
        fixture.count_drops(get_subscriber_class(0), "aqm") as f64
    };
    for flows in [1, 2] {
        assert!(dropped(false, flows) > 50.0);
        assert_near(dropped(true, flows), dropped(false, flows), 0.05, flows);
    }
}
