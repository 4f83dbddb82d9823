//! A token bucket, represented by the time at which it will be full (the GCRA of ITU-T I.371). It needs no refill
//! step, so idle time costs nothing and fractions of a token are exact.
//!
//! A packet's *cost* is its length plus link overhead, in bytes. One token is one byte, and a packet *conforms* when
//! the bucket has tokens for its cost.

use crate::{FixedPointTime, Nanos, Rate, Time, TimePerByte};

/// A bucket's rate and depth. Its state is a [`BucketState`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct TokenBucket {
    time_per_byte: TimePerByte,
    /// The time to fill the bucket from empty.
    fill_time: FixedPointTime,
}

/// The time at which a bucket will be full. The default is a full bucket.
#[derive(Clone, Copy, Debug, Default)]
pub struct BucketState(FixedPointTime);

impl TokenBucket {
    /// Creates a bucket that fills at `rate` and holds `burst` bytes.
    pub fn new(rate: Rate, burst: u64) -> Self {
        let time_per_byte = TimePerByte::new(rate);
        Self { time_per_byte, fill_time: time_per_byte.saturating_mul_bytes(burst) }
    }

    /// Returns the earliest time at which a bucket in `state` has tokens for `cost` bytes. A packet larger than the
    /// bucket conforms when the bucket is full, and overdraws it.
    #[inline(always)]
    pub fn compute_conforming_time(&self, state: BucketState, cost: u32) -> Time {
        self.compute_conforming_time_and_deficit(state, cost).0
    }

    /// Returns the conforming time for `cost` bytes in `state`, and the time to accumulate the part of `cost` that
    /// exceeds the bucket's depth. A bucket of depth 0 admits one packet of any size at a time, so its deficit is 0.
    #[inline(always)]
    pub fn compute_conforming_time_and_deficit(&self, state: BucketState, cost: u32) -> (Time, Nanos) {
        if self.fill_time == FixedPointTime::default() {
            return (state.0.floor(), Nanos(0));
        }
        let cost_time = self.time_per_byte.mul_bytes(cost);
        ((state.0 - (self.fill_time - cost_time)).floor(), (cost_time - self.fill_time).floor() - Time::ZERO)
    }

    /// Deducts `cost` bytes from `state` at `time`, even if that overdraws the bucket.
    #[inline(always)]
    pub fn consume_tokens(&self, state: &mut BucketState, cost: u32, time: Time) {
        state.0 = state.0.max_with_time(time) + self.time_per_byte.mul_bytes(cost);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bucket_admits_burst_then_exact_rate() {
        let bucket = TokenBucket::new(Rate(3_000_000), 3000);
        let mut state = BucketState::default();
        let times: Vec<u64> = (0..3003)
            .map(|_| {
                let ready = bucket.compute_conforming_time(state, 1000);
                bucket.consume_tokens(&mut state, 1000, ready);
                ready.0
            })
            .collect();
        assert_eq!((&times[..5], times[3002]), (&[0, 0, 0, 2_666_666, 5_333_333][..], 8_000_000_000));
    }

    #[test]
    fn oversized_packet_conforms_when_bucket_is_full() {
        let bucket = TokenBucket::new(Rate(8_000), 100);
        let mut state = BucketState::default();
        assert_eq!(bucket.compute_conforming_time(state, 1000), Time::ZERO);
        bucket.consume_tokens(&mut state, 1000, Time::ZERO);
        assert_eq!(bucket.compute_conforming_time(state, 1000), Time(1_000_000_000));
    }
}
