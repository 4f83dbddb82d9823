//! The time that packets may have spent in a device's RX ring, for the delay statistics.
//!
//! A packet is timestamped when an lcore receives it. If that lcore had stalled or slept, the packet reached the device at an
//! unknown time in the gap, so its delay is counted from the start of the gap. Scheduling keeps the timestamp: an upper
//! bound must not make a packet miss its deadline.

use arrayvec::ArrayVec;
use fairswitch_units::Time;

/// The number of gaps that are kept while a port has a backlog. The shortest is evicted first.
const MAX_GAP_COUNT: usize = 8;

/// An interval in which an lcore did not poll its devices, and the bursts that it found there afterwards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PollGap {
    /// The time of the last poll before the gap.
    pub start: Time,
    /// The timestamp of the first burst after the gap.
    pub first_burst: Time,
    /// The timestamp of the latest burst that may have waited through the gap.
    pub last_burst: Time,
}

/// The gaps that precede packets which a port may still hold.
#[derive(Default)]
pub(super) struct PollGaps {
    gaps: ArrayVec<PollGap, MAX_GAP_COUNT>,
    /// The first timestamp after the `last_burst` of every gap.
    end: Time,
}

impl PollGaps {
    /// Adds `gap`, or extends the gap with the same `start`. If `is_port_empty`, the other gaps are dropped.
    pub(super) fn record(&mut self, gap: PollGap, is_port_empty: bool) {
        self.gaps.retain(|known| !is_port_empty && known.start != gap.start);
        if self.gaps.is_full() {
            self.gaps.sort_unstable_by_key(|known| known.first_burst - known.start);
            self.gaps.remove(0);
        }
        self.gaps.push(gap);
        self.end = self.end.max(Time(gap.last_burst.0 + 1));
    }

    /// Returns false if a packet with the timestamp `arrival` certainly followed no gap.
    #[inline(always)]
    pub(super) fn may_cover(&self, arrival: Time) -> bool {
        arrival < self.end
    }

    /// Returns the earliest time at which a packet with the timestamp `arrival` can have reached the device.
    #[inline(always)]
    pub(super) fn get_wait_start(&self, arrival: Time) -> Time {
        if !self.may_cover(arrival) {
            return arrival;
        }
        let covering = self.gaps.iter().find(|gap| (gap.first_burst..=gap.last_burst).contains(&arrival));
        covering.map_or(arrival, |gap| gap.start)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn create_gap(start: u64, first_burst: u64, last_burst: u64) -> PollGap {
        PollGap { start: Time(start), first_burst: Time(first_burst), last_burst: Time(last_burst) }
    }

    #[test]
    fn only_bursts_after_a_gap_wait_from_its_start() {
        let mut gaps = PollGaps::default();
        gaps.record(create_gap(10, 300, 300), true);
        gaps.record(create_gap(10, 300, 305), false);
        let starts = [9, 300, 305, 306].map(|arrival| gaps.get_wait_start(Time(arrival)).0);
        assert_eq!(starts, [9, 10, 10, 306]);
    }

    #[test]
    fn long_gap_outlasts_many_short_gaps_until_the_port_is_empty() {
        let mut gaps = PollGaps::default();
        gaps.record(create_gap(10, 300, 300), true);
        for start in (400..2000).step_by(10) {
            gaps.record(create_gap(start, start + 2, start + 3), false);
        }
        assert_eq!(gaps.get_wait_start(Time(300)), Time(10));
        gaps.record(create_gap(3000, 3002, 3002), true);
        assert_eq!(gaps.get_wait_start(Time(300)), Time(300));
    }
}
