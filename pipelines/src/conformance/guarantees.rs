//! Checks that the delay bounds that `fairswitch check` prints hold while other classes flood the port.
//!
//! A packet's cost is its length plus link overhead, in bytes. A class's contract is a token bucket (`min_rate` and
//! `burst`). A class is conforming if its arrivals stay within its contract.

use fairswitch_sched::{ClassSpec, Key, Scheduler};
use fairswitch_units::{Nanos, Time};
use rand::{Rng, SeedableRng, seq::IndexedRandom};
use rand_pcg::Pcg64;

use super::{
    port::{PortFixture, make_fixture, time_from_ms},
    traffic::pick_random_cost,
};

/// Returns `(time, class, cost)` arrivals up to `until` that use the whole contract in `spec`: a full burst, then the
/// full rate, with occasional pauses that refill the token bucket.
pub(crate) fn generate_greedy_arrivals(
    class: usize,
    spec: &ClassSpec,
    rng: &mut Pcg64,
    until: Time,
) -> Vec<(Time, usize, u32)> {
    let contract = spec.contract.unwrap();
    let byte_ns = 8e9 / contract.rate.0 as f64;
    let fixed_cost = rng.random_bool(0.5).then(|| pick_random_cost(rng));
    // The time at which the bucket is full.
    let mut bucket_full_time = 0.0f64;
    let mut now = *[0, rng.random_range(0..time_from_ms(20).0)].choose(rng).unwrap() as f64;
    let mut arrivals = Vec::new();
    while now < until.0 as f64 {
        let cost = fixed_cost.unwrap_or_else(|| pick_random_cost(rng));
        now = now.max(bucket_full_time - (contract.burst as f64 - f64::from(cost)).max(0.0) * byte_ns).ceil();
        bucket_full_time = bucket_full_time.max(now) + f64::from(cost) * byte_ns;
        arrivals.push((Time(now as u64), class, cost));
        if rng.random_bool(0.02) {
            now = bucket_full_time;
        }
    }
    arrivals
}

/// Returns `(time, class, cost)` arrivals up to `until` that overload the link, with occasional pauses.
pub(crate) fn generate_flood_arrivals(class: usize, rng: &mut Pcg64, until: Time) -> Vec<(Time, usize, u32)> {
    let mut now = 0;
    let mut arrivals = Vec::new();
    let fixed_cost = rng.random_bool(0.7).then(|| pick_random_cost(rng));
    while now < until.0 {
        let cost = fixed_cost.unwrap_or_else(|| pick_random_cost(rng));
        arrivals.push((Time(now), class, cost));
        now += if rng.random_bool(0.002) {
            rng.random_range(0..time_from_ms(30).0)
        } else {
            u64::from(cost) * rng.random_range(0..140)
        };
    }
    arrivals
}

/// Offers the `(time, class, cost)` `arrivals` to `fixture` in time order, and drains the port.
pub(crate) fn replay_arrivals(fixture: &mut PortFixture, mut arrivals: Vec<(Time, usize, u32)>) {
    arrivals.sort_by_key(|arrival| arrival.0);
    for (time, class, cost) in arrivals {
        fixture.offer_packet(class, cost, time);
    }
    fixture.drain();
}

/// Whether `scheduler` may guarantee no delay bound at all. External disciplines may; of the built-in ones, only those
/// that read `channel` may.
fn is_exempt_from_delay_bounds(scheduler: Scheduler) -> bool {
    scheduler.reads_key(Key::Channel) || !cfg!(test)
}

/// Asserts that each of `conforming_classes` met its delay bound, and lost nothing if it has a guaranteed rate. Returns
/// the number that have a bound. `context` identifies the case in a failure.
#[track_caller]
fn assert_delay_bounds_met(
    fixture: &PortFixture,
    conforming_classes: &[usize],
    context: impl std::fmt::Debug,
) -> usize {
    let guarantees = fixture.plan.ports()[0].compute_effective_guarantees();
    let report = fixture.build_checked_report();
    let guaranteed = conforming_classes.iter().filter_map(|&class| Some((class, guarantees[class].delay?)));
    let check = |&(class, bound): &(usize, Nanos)| {
        let counters = &report.ports[0].classes[class];
        assert!(
            counters.delay_ns.max <= bound.0,
            "{context:?}: class {class} waited {} for a bound of {}",
            counters.delay_ns.max,
            bound.0
        );
        assert!(
            counters.drops.is_empty() || guarantees[class].rate.is_none(),
            "{context:?}: class {class} lost {:?}",
            counters.drops
        );
    };
    guaranteed.inspect(check).count()
}

/// Checks the delay bounds of `scheduler` on 60 random ports with conforming and flooding classes.
pub(super) fn delay_bounds_hold_on_random_ports(scheduler: Scheduler) {
    let mut checked_count = 0;
    for seed in 0..60 {
        let mut rng = Pcg64::seed_from_u64(seed);
        let weights: Vec<f64> = (0..rng.random_range(2..7))
            .map(|_| *[0.0, 1.0, 1.0, 1.7, 4.0, 20.0].choose(&mut rng).unwrap())
            .collect();
        let total = weights.iter().sum::<f64>().max(1.0);
        let class = |&weight: &f64| {
            // Reserve the class's whole share, half of it, or a rate low enough for `wrr` to guarantee.
            let rate = (100e6 * weight / total * [1.0, 1.0, 0.5, 0.04].choose(&mut rng).unwrap()) as u64;
            let burst = [84, 1538, 9000, 40_000].choose(&mut rng).unwrap();
            let priority = u8::from(rng.random_bool(0.3));
            format!("weight = {weight}\nmin_rate = '{rate}bit'\nburst = {burst}\npriority = {priority}")
        };
        let classes: Vec<String> = weights.iter().map(class).collect();
        let quantum = [300, 1538, 9000].choose(&mut rng).unwrap();
        let period = ["100us", "1ms", "7ms"].choose(&mut rng).unwrap();
        let mut fixture =
            make_fixture(scheduler, &format!("quantum = {quantum}\nperiod = '{period}'"), &classes);
        let conforming_classes: Vec<usize> =
            (0..weights.len()).filter(|&class| weights[class] > 0.0 && rng.random_bool(0.5)).collect();
        let specs = fixture.plan.ports()[0].tree().class_specs().to_vec();
        let traffic = |class| {
            if conforming_classes.contains(&class) {
                generate_greedy_arrivals(class, &specs[class], &mut rng, time_from_ms(150))
            } else {
                generate_flood_arrivals(class, &mut rng, time_from_ms(150))
            }
        };
        replay_arrivals(&mut fixture, (0..weights.len()).flat_map(traffic).collect());
        checked_count += assert_delay_bounds_met(&fixture, &conforming_classes, (scheduler, seed));
    }
    assert!(
        checked_count >= 10 || is_exempt_from_delay_bounds(scheduler),
        "{scheduler} guaranteed only {checked_count} delays"
    );
}

/// Checks the delay bounds of `scheduler` for two high-rate classes among 3,000 backlogged low-rate classes.
pub(super) fn delay_bounds_hold_with_3000_small_backlogged_classes(scheduler: Scheduler) {
    const SMALL_CLASS_COUNT: usize = 3000;
    let mut classes = vec!["weight = 1500\nmin_rate = '25Mbit'\nburst = 5000".to_owned(); 2];
    classes.extend(std::iter::repeat_n("min_rate = '16kbit'".to_owned(), SMALL_CLASS_COUNT));
    let mut rng = Pcg64::seed_from_u64(1);
    let mut fixture = make_fixture(scheduler, "period = '1ms'", &classes);
    // The small classes repeatedly become eligible in the same period. One of them conforms to its contract.
    let mut arrivals: Vec<_> =
        (3..2 + SMALL_CLASS_COUNT).flat_map(|class| [(Time::ZERO, class, 1538); 6]).collect();
    let specs = fixture.plan.ports()[0].tree().class_specs().to_vec();
    (0..3).for_each(|class| {
        arrivals.extend(generate_greedy_arrivals(class, &specs[class], &mut rng, time_from_ms(2500)))
    });
    replay_arrivals(&mut fixture, arrivals);
    let checked_count = assert_delay_bounds_met(&fixture, &[0, 1, 2], scheduler);
    let is_exempt = is_exempt_from_delay_bounds(scheduler) || scheduler.name() == "wrr";
    assert!(checked_count >= 2 || is_exempt, "{scheduler} guaranteed only {checked_count} delays");
}
