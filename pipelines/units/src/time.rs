//! Points in time, and conversions from clock ticks and from bytes at a rate.

use std::ops::{Add, Sub};

use crate::{Nanos, Rate};

/// Nanoseconds since forwarding started. The range is centuries, so times compare as plain integers. Only
/// [`TickScale`] handles a clock that wraps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(pub u64);

impl Time {
    /// The start of forwarding.
    pub const ZERO: Time = Time(0);
    /// A time that is never reached.
    pub const NEVER: Time = Time(u64::MAX);
}

impl Add<Nanos> for Time {
    type Output = Time;

    #[inline]
    fn add(self, duration: Nanos) -> Time {
        Time(self.0.saturating_add(duration.0))
    }
}

impl Sub for Time {
    type Output = Nanos;

    /// Saturates, because an arrival stamped by another lcore can be a moment ahead of this one's clock.
    #[inline]
    fn sub(self, earlier: Time) -> Nanos {
        Nanos(self.0.saturating_sub(earlier.0))
    }
}

/// Turns readings of a free-running counter, such as the TSC, into [`Time`].
#[derive(Clone, Copy, Debug)]
pub struct TickScale {
    origin_ticks: u64,
    /// Nanoseconds per tick, in 16.48 fixed point.
    ns_per_tick: u64,
}

impl TickScale {
    /// Creates a scale on which the counter value `origin_ticks` is time zero. `hz` is the counter's frequency, and
    /// is raised to at least 1 MHz.
    pub fn new(origin_ticks: u64, hz: u64) -> Self {
        Self { origin_ticks, ns_per_tick: ((1_000_000_000u128 << 48) / u128::from(hz.max(1_000_000))) as u64 }
    }

    /// Converts the counter value `ticks` to a time, also after a wraparound. A value before the origin, as another
    /// CPU may report, gives time zero.
    #[inline]
    pub fn ticks_to_time(&self, ticks: u64) -> Time {
        let elapsed = (ticks.wrapping_sub(self.origin_ticks) as i64).max(0);
        Time(((elapsed as u128 * u128::from(self.ns_per_tick)) >> 48) as u64)
    }
}

/// A time or a duration in 64.64 fixed-point nanoseconds, so that fractional nanoseconds carry over from frame to
/// frame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(Rust, packed(8))]
pub struct FixedPointTime(u128);

impl FixedPointTime {
    /// Returns the time rounded down to whole nanoseconds.
    #[inline]
    pub fn floor(self) -> Time {
        Time((self.0 >> 64) as u64)
    }

    /// Returns the later of `self` and `time`, using one 64-bit comparison.
    #[inline(always)]
    pub fn max_with_time(self, time: Time) -> FixedPointTime {
        if self.floor() < time { time.into() } else { self }
    }
}

impl From<Time> for FixedPointTime {
    #[inline]
    fn from(time: Time) -> FixedPointTime {
        FixedPointTime(u128::from(time.0) << 64)
    }
}

impl Add for FixedPointTime {
    type Output = FixedPointTime;

    #[inline]
    fn add(self, other: FixedPointTime) -> FixedPointTime {
        FixedPointTime(self.0 + other.0)
    }
}

impl Sub for FixedPointTime {
    type Output = FixedPointTime;

    /// Saturates.
    #[inline]
    fn sub(self, other: FixedPointTime) -> FixedPointTime {
        FixedPointTime(self.0.saturating_sub(other.0))
    }
}

/// The transmission time of one byte at a given rate. It is rounded up in the last of 64 fraction bits, so that a
/// sum that should be a whole nanosecond never falls just below it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(Rust, packed(8))]
pub struct TimePerByte(u128);

impl TimePerByte {
    /// Returns the time per byte at `rate`. A rate of 0 is treated as 1 bit/s.
    pub fn new(rate: Rate) -> TimePerByte {
        TimePerByte((8_000_000_000u128 << 64).div_ceil(u128::from(rate.0.max(1))))
    }

    /// Returns the transmission time of `bytes`, saturating at 2^60 ns (about 36 years).
    pub fn saturating_mul_bytes(self, bytes: u64) -> FixedPointTime {
        FixedPointTime(self.0.saturating_mul(bytes.into()).min(1 << 124))
    }

    /// Returns the number of bytes that start in or before the nanosecond `last`, if the first starts at `from`.
    #[inline]
    pub fn count_bytes_until(self, from: FixedPointTime, last: Time) -> u64 {
        match FixedPointTime::from(last + Nanos(1)).0.saturating_sub(from.0) {
            0 => 0,
            duration if duration <= self.0 => 1,
            duration => duration.div_ceil(self.0).try_into().unwrap_or(u64::MAX),
        }
    }

    /// Returns the transmission time of `cost` bytes. It cannot overflow: the time per byte has at most 97 bits, and
    /// `cost` is at most 2^30.
    #[inline]
    pub fn mul_bytes(self, cost: u32) -> FixedPointTime {
        FixedPointTime(self.0 * u128::from(cost))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tick_conversion_handles_counter_wraparound() {
        let scale = TickScale::new(u64::MAX - 999, 2_000_000_000);
        assert_eq!(scale.ticks_to_time(u64::MAX - 999), Time::ZERO);
        assert_eq!(scale.ticks_to_time(1_000), Time(1_000));
        assert_eq!(scale.ticks_to_time(u64::MAX - 5_000), Time::ZERO);
    }

    #[test]
    fn fractional_nanoseconds_accumulate_exactly() {
        let byte = TimePerByte::new(Rate(24_000_000_000)).mul_bytes(1);
        assert_eq!((byte + byte).floor(), Time(0));
        assert_eq!((byte + byte + byte).floor(), Time(1));
    }
}
