//! Publishes which bursts were received after a stall or a sleep, so that the egress ports' delay statistics include
//! the time that packets waited in the device.
//!
//! A gap is an interval without polling: a sleep, or a stall (more than [`STALL_THRESHOLD`] between two polls).

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use fairswitch_datapath::{
    egress::PollGap,
    packet::{BURST_SIZE, PortId},
};
use fairswitch_dpdk::Device;
use fairswitch_units::Time;

use super::stall_detector::STALL_THRESHOLD;

/// The number of iterations with full bursts after which a device has returned every packet that its RX ring held
/// during a gap.
const MAX_DRAIN_ITERATIONS: u32 = Device::MAX_RX_BUFFERS.div_ceil(BURST_SIZE as u32);

/// Indexed by egress port: the fields of the latest [`PollGap`] of any lcore that receives packets for the port.
pub(super) type SharedPollGaps = Arc<[[AtomicU64; 3]]>;

/// One lcore's detector of gaps between its polls.
pub(super) struct PollGapTracker {
    shared: SharedPollGaps,
    last_poll: Time,
    /// The gap whose packets may still be in a device. Its `first_burst` is [`Time::NEVER`] until a burst is received.
    open_gap: Option<PollGap>,
    /// Whether `open_gap` was opened after some devices had already been polled in the current iteration.
    is_opened_mid_iteration: bool,
    /// The number of complete iterations since `open_gap` was opened.
    drain_iteration_count: u32,
}

impl PollGapTracker {
    pub(super) fn new(shared: SharedPollGaps) -> Self {
        Self {
            shared,
            last_poll: Time::ZERO,
            open_gap: None,
            is_opened_mid_iteration: false,
            drain_iteration_count: 0,
        }
    }

    /// Sets the time at which the lcore starts to poll.
    pub(super) fn start(&mut self, now: Time) {
        self.last_poll = now;
    }

    /// Opens a gap that starts at the last poll, unless one is open. Called after a sleep or a stall.
    pub(super) fn record_sleep(&mut self) {
        self.open_gap.get_or_insert(PollGap {
            start: self.last_poll,
            first_burst: Time::NEVER,
            last_burst: Time::NEVER,
        });
    }

    /// Records the end, at `now`, of an iteration that received no packet.
    #[inline(always)]
    pub(super) fn record_idle_iteration(&mut self, now: Time) {
        if now - self.last_poll > STALL_THRESHOLD {
            self.record_sleep();
        }
        self.last_poll = now;
    }

    /// Records a burst with the timestamp `now`, whose packets can leave by the ports in the bit set `egress_ports`.
    #[inline(always)]
    pub(super) fn record_burst(&mut self, now: Time, egress_ports: u64) {
        if self.open_gap.is_some() || now - self.last_poll > STALL_THRESHOLD {
            self.publish_gap(now, egress_ports);
        }
        self.last_poll = now;
    }

    /// Opens or extends the gap to cover the burst received at `now`, and publishes it to the ports in the bit set
    /// `egress_ports`.
    #[cold]
    fn publish_gap(&mut self, now: Time, egress_ports: u64) {
        // A stall during the drain replaces the open gap if it is the longer of the two.
        if self
            .open_gap
            .take_if(|gap| now - self.last_poll > STALL_THRESHOLD.max(gap.first_burst - gap.start))
            .is_some()
        {
            self.drain_iteration_count = 0;
        }
        if self.open_gap.is_none() && now - self.last_poll > STALL_THRESHOLD {
            self.record_sleep();
            self.is_opened_mid_iteration = true;
        }
        let Some(gap) = &mut self.open_gap else { return };
        gap.first_burst = gap.first_burst.min(now);
        for (port, [start, first_burst, last_burst]) in self.shared.iter().enumerate() {
            if egress_ports >> port & 1 == 1 {
                start.store(gap.start.0, Ordering::Relaxed);
                first_burst.store(gap.first_burst.0, Ordering::Relaxed);
                last_burst.store(now.0, Ordering::Release);
            }
        }
    }

    /// Records that every device has been polled once. If `has_full_burst` is false, no device holds a packet from the
    /// gap any more, so the gap is closed.
    #[inline(always)]
    pub(super) fn end_polling(&mut self, has_full_burst: bool) {
        if self.open_gap.is_some() && !std::mem::take(&mut self.is_opened_mid_iteration) {
            self.drain_iteration_count += 1;
            if !has_full_burst || self.drain_iteration_count == MAX_DRAIN_ITERATIONS {
                self.open_gap = None;
                self.drain_iteration_count = 0;
            }
        }
    }

    /// Returns the latest gap for `port` if its `last_burst` is after `last_seen`, and advances `last_seen`.
    #[inline(always)]
    pub(super) fn poll_gap(&self, port: PortId, last_seen: &mut Time) -> Option<PollGap> {
        let [start, first_burst, last_burst] = &self.shared[port];
        let last_burst = Time(last_burst.load(Ordering::Acquire));
        if last_burst <= *last_seen {
            return None;
        }
        *last_seen = last_burst;
        let load = |time: &AtomicU64| Time(time.load(Ordering::Relaxed));
        Some(PollGap { start: load(start), first_burst: load(first_burst), last_burst })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gap_covers_one_rx_ring_of_full_bursts_however_long_they_take() {
        let mut tracker = PollGapTracker::new(Arc::new([Default::default()]));
        let get_burst_time = |iteration: u32| Time(300_000_000 + u64::from(iteration) * STALL_THRESHOLD.0);
        tracker.record_sleep();
        for iteration in 0..2 * MAX_DRAIN_ITERATIONS {
            tracker.record_burst(get_burst_time(iteration), 1);
            tracker.end_polling(true);
        }
        let last_burst = get_burst_time(MAX_DRAIN_ITERATIONS - 1);
        let expected = PollGap { start: Time::ZERO, first_burst: get_burst_time(0), last_burst };
        assert_eq!(tracker.poll_gap(0, &mut Time(0)), Some(expected));
    }

    #[test]
    fn gap_covers_bursts_until_iteration_without_full_burst() {
        let mut tracker = PollGapTracker::new(Arc::new([Default::default(), Default::default()]));
        let mut last_seen = Time::ZERO;
        tracker.record_idle_iteration(Time(100));
        tracker.record_sleep();
        for (now, is_full) in [(90_000, true), (91_000, false), (92_000, false)] {
            tracker.record_burst(Time(now), 0b10);
            tracker.end_polling(is_full);
        }
        let expected = PollGap { start: Time(100), first_burst: Time(90_000), last_burst: Time(91_000) };
        assert_eq!(tracker.poll_gap(0, &mut last_seen), None);
        assert_eq!(tracker.poll_gap(1, &mut last_seen), Some(expected));
        assert_eq!(tracker.poll_gap(1, &mut last_seen), None);
    }
}
