//! Random traffic for a [`PortFixture`].
//!
//! A packet's cost is its length plus link overhead, in bytes.

use fairswitch_units::Time;
use rand::Rng;

use super::port::PortFixture;

/// The transmission time of one byte on the 100 Mbit/s test port.
pub(crate) const NS_PER_BYTE: u64 = 80;

/// Returns a random packet cost in bytes. The minimum and the maximum, which expose most bugs, each have a probability
/// of one third.
pub(crate) fn pick_random_cost(rng: &mut impl Rng) -> u32 {
    [84, 1538, rng.random_range(84..=1538)][rng.random_range(0..3)]
}

/// Offers `packet_count` packets in random bursts to the first `class_count` classes of `fixture`, at about `load`
/// times the link rate.
pub(crate) fn offer_random_traffic(
    fixture: &mut PortFixture,
    rng: &mut impl Rng,
    class_count: usize,
    packet_count: usize,
    load: f64,
) {
    let mut class = 0;
    let mut time = fixture.now;
    for _ in 0..packet_count {
        if rng.random_bool(0.4) {
            class = rng.random_range(0..class_count);
        }
        let cost = pick_random_cost(rng);
        fixture.offer_packet(class, cost, time);
        if rng.random_bool(0.25) {
            time = Time(time.0 + (rng.random::<f64>() * 8.0 * 810.0 * NS_PER_BYTE as f64 / load) as u64);
        }
    }
}
