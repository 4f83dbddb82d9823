//! Tests of the guarantees of a running port, and of the counting of their violations.

use fairswitch_datapath::testing::build_udp4_frame;
use fairswitch_sched::Scheduler;
use fairswitch_units::{Nanos, Time};
use rand::{Rng, SeedableRng, seq::IndexedRandom};
use rand_pcg::Pcg64;

use crate::{
    Plan,
    stats::{ClassQuery, ClassReport, ClassSortOrder, EffectiveGuarantee, Statistics},
    tests::fixture::{PortFixture, parse_settings, parse_unchecked_plan, time_from_ms},
};

/// Returns the total number of guarantee violations on the port of `fixture`.
fn count_violations(fixture: &PortFixture) -> u64 {
    fixture.build_checked_report().ports[0].broken_promises.total()
}

/// Offers traffic for `milliseconds`. Each of `classes` is randomly idle, lightly loaded or flooding.
fn offer_mixed_load(
    fixture: &mut PortFixture,
    classes: std::ops::Range<usize>,
    milliseconds: u64,
    rng: &mut Pcg64,
) {
    let probabilities: Vec<f64> =
        classes.clone().map(|_| *[0.0, 0.002, 0.02, 0.3].choose(rng).unwrap()).collect();
    let start = fixture.now;
    for step in 1..=10 * milliseconds {
        for (class, &probability) in classes.clone().zip(&probabilities) {
            if rng.random_bool(probability) {
                let frame = build_udp4_frame([1; 4], [2; 4], (rng.random_range(0..4), 9));
                fixture.offer_frame(
                    class,
                    rng.random_range(100..1500),
                    &frame,
                    start + Nanos(step * 100_000),
                );
            }
        }
    }
}

#[test]
fn subscriber_changes_under_overload_violate_no_guarantee() {
    for keys in [
        "scheduler = 'drr'",
        "scheduler = 'gfq'",
        "scheduler = 'wf2q+'",
        "scheduler = 'gfq', tx_lcores = [1, 2]",
    ] {
        let mut fixture = super::subscribers::make_subscriber_fixture(keys, 2);
        let mut rng = Pcg64::seed_from_u64(0);
        for step in 0..20 {
            let name = format!("s{}", rng.random_range(0..12));
            let max = rng.random_range(1..60);
            let plan = format!("download = {max}\ndownload_min = {}", rng.random_range(0..=max.min(7)));
            fixture.apply_change(|running| Ok(running.set_subscriber(&name, &parse_settings(&plan))?.0));
            offer_mixed_load(&mut fixture, 3..15, 30, &mut rng);
            assert_eq!(count_violations(&fixture), 0, "{keys}, step {step}");
        }
    }
}

#[test]
fn live_changes_under_overload_violate_no_guarantee() {
    // With a high-weight sibling, the other weights change without a rebuild.
    for (scheduler, last) in
        Scheduler::all().flat_map(|scheduler| [(scheduler, ""), (scheduler, "weight = 400")])
    {
        let classes =
            ["min_rate = '5Mbit'\nburst = '10KB'", "weight = 3", "", "limit = 30", "weight = 2", "", last];
        let mut fixture =
            crate::conformance::port::make_fixture(scheduler, "buffer = 600\nadmission = 'warn'", &classes);
        let mut rng = Pcg64::seed_from_u64(0);
        for step in 0..20 {
            offer_mixed_load(&mut fixture, 0..7, 30, &mut rng);
            assert_eq!(count_violations(&fixture), 0, "{scheduler}, {last}, step {step}");
            let (class, keys) = match rng.random_range(0..5) {
                0 => (None, format!("rate = '{}Mbit'", rng.random_range(30..100))),
                1 => (Some(0), format!("min_rate = '{}Mbit'", rng.random_range(1..20))),
                _ => (Some(rng.random_range(0..6)), format!("weight = {}", rng.random_range(1..5))),
            };
            fixture.set_keys(class, &keys);
        }
    }
}

#[test]
fn late_packet_is_counted_at_any_uptime() {
    for days in [0, 400, 500, 900] {
        let mut fixture = PortFixture::new("rate = '100Mbit'", &["", ""]);
        let start = time_from_ms(1) + Nanos(days * 24 * 3600 * Nanos::SECOND.0);
        fixture.offer_packet(0, 1000, start);
        fixture.now = start + Nanos::SECOND;
        fixture.drain();
        assert_eq!(count_violations(&fixture), 1, "after {days} days");
    }
}

/// Returns the classes of the first port of `plan` that match `query`.
fn query_first_port(plan: &Plan, query: &ClassQuery) -> Vec<ClassReport> {
    let egresses: Vec<_> =
        plan.ports().iter().map(|port| vec![Default::default(); port.tree().class_count()]).collect();
    Statistics::new(plan)
        .query_classes(plan, query, Time::ZERO, &[], &egresses)
        .unwrap()
        .ports
        .remove(0)
        .classes
}

/// Returns the guarantees of the first port of `plan` as `check` reports them, and as a class query does.
fn collect_checked_and_queried_guarantees(plan: &Plan) -> [Vec<EffectiveGuarantee>; 2] {
    [
        plan.compute_effective_guarantees(0),
        query_first_port(plan, &ClassQuery::default())
            .into_iter()
            .map(|class| class.guaranteed.unwrap())
            .collect(),
    ]
}

#[test]
fn query_reports_same_guarantees_as_check() {
    let [checked, queried] = collect_checked_and_queried_guarantees(&parse_unchecked_plan(
        "port = [{ name = 'p', forward_to = 'p', rate = '10Mbit', class = [{ name = 'a', match.proto = 'udp' },
            { name = 'site' }, { name = 'b', parent = 'site', match.proto = 'tcp' }] }]",
    ));
    assert_eq!(checked.len(), 4);
    assert_eq!(checked, queried);

    // The two changes leave the sum of the weights unchanged.
    let mut fixture = PortFixture::new("rate = '100Mbit'", &["weight = 50"; 20]);
    fixture.set_keys(Some(0), "weight = 51");
    fixture.set_keys(Some(1), "weight = 49");
    let [checked, queried] = collect_checked_and_queried_guarantees(&fixture.plan);
    assert_eq!(checked, queried);
}

#[test]
fn prefix_query_lists_contained_classes() {
    let plan = super::subscribers::make_subscriber_fixture("buffer = 8000", 0).plan;
    let names = |search: &str| {
        let query = ClassQuery { search: Some(search.into()), ..ClassQuery::default() };
        query_first_port(&plan, &query).into_iter().map(|class| class.name).collect::<Vec<_>>()
    };
    assert_eq!(names("10.0.0.4/31"), ["s4", "s5"]);
    assert_eq!(names("10.0.0.4"), ["site/a", "site/b", "s4"]);
    assert_eq!(names("10.0.1.0/24"), ["other/unlisted"]);
}

#[test]
fn violations_from_one_stall_do_not_hide_lossy_classes() {
    let mut fixture = PortFixture::new("rate = '100Mbit'", &["limit = 5"; 15]);
    // The last three classes exceed their guaranteed rates, so the stall violates none of their guarantees.
    (12..15).for_each(|class| (0..50).for_each(|_| fixture.offer_packet(class, 1000, time_from_ms(1))));
    fixture.drain();
    (0..12).for_each(|class| fixture.offer_packet(class, 1000, time_from_ms(100)));
    fixture.now = time_from_ms(1000);
    fixture.drain();
    let mut statistics = Statistics::new(&fixture.plan);
    let counters = fixture.egress.counters();
    statistics.record_sweep_chunk(&fixture.plan, 0, 0, &counters, fixture.now);
    let count_lossy_and_violated = |limit| {
        let query =
            ClassQuery { order: ClassSortOrder::Severity, limit: Some(limit), ..ClassQuery::default() };
        let classes = statistics
            .query_classes(&fixture.plan, &query, fixture.now, &[], std::slice::from_ref(&counters))
            .unwrap()
            .ports
            .remove(0)
            .classes;
        let lossy = classes.iter().filter(|class| class.recent.unwrap().loss_ratio() > 0.0).count();
        (lossy, classes.iter().take_while(|class| class.last_broken_s.is_some()).count())
    };
    assert_eq!([1, 4, 10, 15].map(count_lossy_and_violated), [(0, 1), (2, 2), (3, 7), (3, 12)]);
}
