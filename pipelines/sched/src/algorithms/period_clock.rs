//! Divides time into periods of equal length (thesis 3.2.1).

use fairswitch_units::{Nanos, Time};

/// Tracks the current period. Periods have equal length, and are numbered from time zero.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PeriodClock {
    length_ns: u64,
    /// `1 / length_ns` with 64 fraction bits, rounded down. Multiplying by it is several times faster than dividing.
    reciprocal: u64,
    current: u64,
    end_time: Time,
}

impl PeriodClock {
    /// Creates a clock with periods of `length`, at period 0.
    pub(crate) fn new(length: Nanos) -> Self {
        Self {
            length_ns: length.0,
            reciprocal: u64::MAX / length.0.max(1),
            current: 0,
            end_time: Time(length.0),
        }
    }

    /// Returns whether `now` is after the current period.
    #[inline(always)]
    pub(crate) fn has_ended(&self, now: Time) -> bool {
        now >= self.end_time
    }

    /// Advances to the period that contains `now`. Returns whether the period changed.
    #[inline(always)]
    pub(crate) fn advance_time(&mut self, now: Time) -> bool {
        let is_new = self.has_ended(now);
        if is_new {
            self.current = self.time_to_period(now);
            self.end_time = self.period_to_time(self.current + 1);
        }
        is_new
    }

    #[inline(always)]
    pub(crate) fn current(&self) -> u64 {
        self.current
    }

    /// Returns the number of the period that contains `time`.
    #[inline(always)]
    pub(crate) fn time_to_period(&self, time: Time) -> u64 {
        let estimate = ((u128::from(time.0) * u128::from(self.reciprocal)) >> 64) as u64;
        estimate + u64::from(time.0 - estimate * self.length_ns >= self.length_ns)
    }

    /// Returns the start time of `period`.
    #[inline(always)]
    pub(crate) fn period_to_time(&self, period: u64) -> Time {
        Time(period.saturating_mul(self.length_ns))
    }

    /// Returns `duration` in periods, rounded up.
    pub(crate) fn count_periods_in(&self, duration: Nanos) -> u64 {
        duration.0.div_ceil(self.length_ns)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn time_to_period_matches_integer_division() {
        for length in [1, 2, 3, 490, 1 << 20, 999_999_937, u64::MAX / 3] {
            let last = u64::MAX / length * length;
            for time in [0, length - 1, length, 2 * length - 1, 1 << 63, last - 1, last, u64::MAX] {
                assert_eq!(
                    PeriodClock::new(Nanos(length)).time_to_period(Time(time)),
                    time / length,
                    "{time} / {length}"
                );
            }
        }
    }
}
