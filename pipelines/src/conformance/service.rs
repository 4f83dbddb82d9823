//! Checks that no packet is lost or reordered, the link stays busy, and classes get their shares, also across live
//! changes.
//!
//! A class's contract is its reserved rate and burst size (`min_rate` and `burst`). A packet's cost is its length plus
//! link overhead, in bytes.

use fairswitch_sched::{Key, Scheduler};
use fairswitch_units::{TickScale, Time};
use rand::{Rng, SeedableRng, seq::IndexedRandom};
use rand_pcg::Pcg64;

use super::{
    port::{PortFixture, assert_near, make_fixture, time_from_ms},
    traffic::{NS_PER_BYTE, offer_random_traffic},
};

/// Returns the TOML keys of `count` classes with random weights, priorities, limits and contracts.
fn generate_random_classes(rng: &mut Pcg64, count: usize) -> Vec<String> {
    let class = |_| {
        let weight = [0.0, 0.03, 1.0, 1.0, 2.0, 7.5, 1000.0].choose(rng).unwrap();
        let priority = rng.random_range(0..3);
        let limit = rng.random_range(1..60);
        let reserved = rng.random_range(0..3) * 4000;
        format!(
            "weight = {weight}\npriority = {priority}\nlimit = {limit}\nmin_rate = '{reserved}kbit'\nburst = {}",
            rng.random_range(0..9000)
        )
    };
    (0..count).map(class).collect()
}

/// Drains `fixture`, and asserts that every packet is accounted for, each class is in FIFO order, and transmissions do
/// not overlap. Unless `may_idle`, the link must not idle while a packet that is later sent is queued.
#[track_caller]
fn assert_service_invariants(fixture: &mut PortFixture, may_idle: bool, context: impl std::fmt::Debug) {
    fixture.drain();
    let report = fixture.build_checked_report();
    assert_eq!(fixture.egress.queued(), 0, "{context:?}");
    assert_eq!(
        report.ports[0].classes.iter().map(|class| class.offered_packets).sum::<u64>(),
        fixture.offered.len() as u64
    );
    let mut last = vec![None; fixture.offered.iter().map(|packet| packet.class + 1).max().unwrap()];
    assert!(
        fixture.tx_order.iter().all(|&id| last[fixture.offered[id].class].replace(id) < Some(id)),
        "{context:?}: out of order"
    );

    let sent: Vec<_> = fixture.iter_sent().copied().collect();
    let mut earliest_waiting = Time::NEVER;
    for (previous, packet) in sent.iter().zip(&sent[1..]).rev() {
        earliest_waiting = earliest_waiting.min(packet.arrival_time);
        let link_free_time =
            Time(previous.tx_start_time.unwrap().0 + u64::from(previous.cost_bytes) * NS_PER_BYTE);
        let start = packet.tx_start_time.unwrap();
        assert!(
            start >= link_free_time && start >= packet.arrival_time,
            "{context:?}: {packet:?} overlaps {previous:?}"
        );
        assert!(
            may_idle || start <= link_free_time.max(earliest_waiting),
            "{context:?}: the link idled before {packet:?}"
        );
    }
}

fn is_non_work_conserving(scheduler: Scheduler) -> bool {
    !scheduler.definition().is_work_conserving
}

pub(super) fn packets_are_conserved_in_order_and_link_never_idles(scheduler: Scheduler) {
    for seed in 0..40 {
        let mut rng = Pcg64::seed_from_u64(seed);
        let count = rng.random_range(1..=12);
        let port = format!(
            "buffer = {}\nquantum = {}",
            [5, 50, 5000][seed as usize % 3],
            [100, 1538, 20_000].choose(&mut rng).unwrap()
        );
        let mut fixture = make_fixture(scheduler, &port, &generate_random_classes(&mut rng, count));
        for load in [0.5, 3.0, 0.95] {
            offer_random_traffic(&mut fixture, &mut rng, count, 1000, load);
        }
        assert_service_invariants(&mut fixture, is_non_work_conserving(scheduler), (scheduler, seed));
    }
}

/// Overloads the first three classes of `fixture` for one second, and asserts that their rates are proportional to
/// `weights`. Under `wrr`, which counts packets, each weight is multiplied by the class's packet cost.
#[track_caller]
fn assert_shares(fixture: &mut PortFixture, weights: [f64; 3], context: impl std::fmt::Debug) {
    let scheduler = fixture.plan.get_scheduler(0);
    let start = fixture.now;
    let costs = [200, 1538, 700];
    fixture.offer_constant_rate(
        &[(0, costs[0], 110e6), (1, costs[1], 150e6), (2, costs[2], 110e6)],
        Time(start.0 + time_from_ms(1000).0),
    );
    let effective_weights: [f64; 3] = std::array::from_fn(|class| {
        weights[class] * if scheduler.name() == "wrr" { costs[class].into() } else { 1.0 }
    });
    for (class, weight) in effective_weights.iter().enumerate() {
        let rate = fixture.measure_rate(class, Time(start.0 + time_from_ms(50).0), fixture.now);
        assert_near(
            rate,
            100e6 * weight / effective_weights.iter().sum::<f64>(),
            0.015,
            (scheduler, class, &context),
        );
    }
}

/// Creates a port under `scheduler` with three classes that have `weights`.
fn make_weighted_fixture(scheduler: Scheduler, weights: [f64; 3]) -> PortFixture {
    make_fixture(scheduler, "buffer = 600", &weights.map(|weight| format!("weight = {weight}")))
}

pub(super) fn backlogged_classes_share_by_weight(scheduler: Scheduler) {
    if !scheduler.reads_key(Key::Weight) {
        return;
    }
    for weights in [
        [1.0, 1.0, 1.0],
        [1.0, 2.0, 5.0],
        [0.3, 0.11, 0.2],
        [3e9, 1e9, 2e9],
        [2e-7, 1e-7, 1e-7],
        [1.0, std::f64::consts::E, std::f64::consts::PI],
    ] {
        assert_shares(&mut make_weighted_fixture(scheduler, weights), weights, weights);
    }
}

pub(super) fn low_weight_classes_share_fairly_while_high_weight_class_is_idle(scheduler: Scheduler) {
    if !scheduler.reads_key(Key::Weight) {
        return;
    }
    let mut fixture =
        make_fixture(scheduler, "buffer = 600", &["weight = 1", "weight = 3", "weight = 2", "weight = 1e9"]);
    assert_shares(&mut fixture, [1.0, 3.0, 2.0], "");
}

pub(super) fn zero_weight_class_gets_only_unused_capacity(scheduler: Scheduler) {
    if !scheduler.reads_key(Key::Weight) {
        return;
    }
    let mut fixture = make_weighted_fixture(scheduler, [0.0, 1.0, 0.0]);
    fixture.offer_constant_rate(&[(0, 500, 90e6), (1, 500, 120e6), (2, 500, 90e6)], time_from_ms(100));
    assert_eq!(
        fixture.measure_rate(0, time_from_ms(5), time_from_ms(100))
            + fixture.measure_rate(2, time_from_ms(5), time_from_ms(100)),
        0.0,
        "{scheduler}"
    );
    fixture.offer_constant_rate(&[(0, 500, 90e6), (1, 500, 60e6), (2, 500, 90e6)], time_from_ms(600));
    for (class, rate) in [20e6, 60e6, 20e6].into_iter().enumerate() {
        assert_near(
            fixture.measure_rate(class, time_from_ms(200), time_from_ms(600)),
            rate,
            0.02,
            (scheduler, class),
        );
    }
}

pub(super) fn excess_over_reservations_is_shared_by_weight(scheduler: Scheduler) {
    if !scheduler.reads_key(Key::MinRate)
        || !scheduler.reads_key(Key::Weight)
        || scheduler.reads_key(Key::Priority)
    {
        return;
    }
    let mut fixture = make_fixture(
        scheduler,
        "buffer = 600",
        &["min_rate = '30Mbit'\nweight = 0", "min_rate = '1Mbit'\nweight = 3", "min_rate = '29Mbit'"],
    );
    fixture.offer_constant_rate(&[(0, 200, 80e6), (1, 1538, 80e6), (2, 700, 80e6)], time_from_ms(1000));
    for (class, rate) in [30e6, 31e6, 39e6].into_iter().enumerate() {
        assert_near(
            fixture.measure_rate(class, time_from_ms(100), time_from_ms(1000)),
            rate,
            0.01,
            (scheduler, class),
        );
    }
}

pub(super) fn live_weight_change_updates_shares(scheduler: Scheduler) {
    if !scheduler.reads_key(Key::Weight) {
        return;
    }
    let mut fixture = make_weighted_fixture(scheduler, [1.0, 2.0, 40.0]);
    fixture.offer_constant_rate(&[(0, 200, 110e6), (1, 1538, 150e6), (2, 700, 110e6)], time_from_ms(50));
    for (class, weight, weights) in
        [(2, 4.0, [1.0, 2.0, 4.0]), (1, 0.5, [1.0, 0.5, 4.0]), (0, 3.0, [3.0, 0.5, 4.0])]
    {
        fixture.set_keys(Some(class), &format!("weight = {weight}"));
        assert_shares(&mut fixture, weights, weights);
    }
}

pub(super) fn reconfiguration_under_load_causes_no_loss_or_reordering(scheduler: Scheduler) {
    let all: Vec<Scheduler> = Scheduler::all().collect();
    let seed = all.iter().position(|&other| other == scheduler).expect("the discipline is registered") as u64;
    let mut rng = Pcg64::seed_from_u64(seed);
    let mut fixture = make_fixture(scheduler, "", &["limit = 9999"; 6]);
    for _ in 0..150 {
        offer_random_traffic(&mut fixture, &mut rng, 6, 40, 1.1);
        match rng.random_range(0..4) {
            0 => fixture.set_keys(
                None,
                &format!(
                    "scheduler = '{}'",
                    if rng.random_bool(0.5) { scheduler } else { *all.choose(&mut rng).unwrap() }
                ),
            ),
            1 => fixture.set_keys(
                Some(rng.random_range(0..6)),
                &format!("min_rate = '{}Mbit'", rng.random_range(1..16)),
            ),
            _ => fixture.set_keys(
                Some(rng.random_range(0..6)),
                &format!("weight = {}", [0.0, 0.01, 0.5, 1.0, 3.0, 50.0].choose(&mut rng).unwrap()),
            ),
        }
    }
    assert_service_invariants(&mut fixture, true, scheduler);
    assert_eq!(fixture.tx_order.len(), fixture.offered.len(), "{scheduler}");
}

/// Checks the shares under `scheduler` across a wraparound of the cycle counter and centuries of uptime. Virtual-time
/// tags start just below their wraparound, so every test in this file also covers that.
pub(super) fn shares_hold_across_clock_wrap_and_long_idle_periods(scheduler: Scheduler) {
    let scale = TickScale::new(u64::MAX - 1_000_000, 1_000_000_000);
    let mut fixture =
        make_fixture(scheduler, "buffer = 600", &["", "weight = 2", "weight = 5", "min_rate = '1Mbit'"]);
    for ticks in [u64::MAX, (1 << 32) - 500_000_000, (1 << 53) - 500_000_000, (1 << 63) - (1 << 32)] {
        fixture.offer_packet(3, 84, scale.ticks_to_time(ticks));
        if scheduler.reads_key(Key::Weight) {
            assert_shares(&mut fixture, [1.0, 2.0, 5.0], ticks);
        } else {
            offer_random_traffic(&mut fixture, &mut Pcg64::seed_from_u64(ticks), 4, 20_000, 1.0);
        }
    }
    assert_service_invariants(&mut fixture, is_non_work_conserving(scheduler), scheduler);
}
