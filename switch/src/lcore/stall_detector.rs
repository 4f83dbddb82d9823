//! Measures an lcore's busy time and its stalls: long intervals between two polls of its devices.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use fairswitch_datapath::packet::PortId;
use fairswitch_units::{Nanos, Time};

use super::mailbox::LcoreStats;

/// An interval between polls is a stall if it exceeds this duration. An iteration of a busy lcore is shorter.
pub(super) const STALL_THRESHOLD: Nanos = Nanos(250_000);

/// Indexed by egress port: the start and end times of the latest stall of any lcore that receives packets for the port.
/// Writes are rare, so the array stays in every core's cache.
pub(super) type SharedStalls = Arc<[[AtomicU64; 2]]>;

/// Measures one lcore's poll intervals, publishes its stalls, and reads the stalls of other lcores.
pub(super) struct StallDetector {
    last_poll_time: Time,
    /// Whether the last poll received packets, which makes the interval after it busy time.
    had_work: bool,
    stats: LcoreStats,
    stalls: SharedStalls,
    /// The possible egress ports of the packets that this lcore receives.
    egress_ports: Vec<PortId>,
}

impl StallDetector {
    pub(super) fn new(stalls: SharedStalls) -> StallDetector {
        StallDetector {
            last_poll_time: Time::ZERO,
            had_work: false,
            stats: LcoreStats::default(),
            stalls,
            egress_ports: Vec::new(),
        }
    }

    /// Adds `ports` to the egress ports to which this lcore's stalls are published.
    pub(super) fn add_egress_ports(&mut self, ports: impl IntoIterator<Item = PortId>) {
        self.egress_ports.extend(ports);
    }

    /// Returns the lcore's statistics, and resets `max_stall`.
    pub(super) fn take_stats(&mut self) -> LcoreStats {
        let stats = self.stats;
        self.stats.max_stall = Nanos(0);
        stats
    }

    /// Sets the time `now` at which the lcore starts to poll.
    pub(super) fn start(&mut self, now: Time) {
        self.last_poll_time = now;
    }

    /// Records a poll at `now`. `has_worked` is whether the lcore has processed packets since the previous poll, and
    /// `has_work` is whether this poll received any.
    #[inline(always)]
    pub(super) fn record_poll(&mut self, now: Time, has_worked: bool, has_work: bool) {
        let start_time = std::mem::replace(&mut self.last_poll_time, now);
        let gap = now - start_time;
        if std::mem::replace(&mut self.had_work, has_work) | has_worked {
            self.stats.busy_time.0 += gap.0;
        }
        self.stats.max_stall = self.stats.max_stall.max(gap);
        if gap > STALL_THRESHOLD {
            self.publish_stall(start_time, now);
        }
    }

    /// The time of the last recorded poll.
    #[inline(always)]
    pub(super) fn last_poll_time(&self) -> Time {
        self.last_poll_time
    }

    /// Excludes an intentional sleep of `sleep_duration` from the current poll interval.
    pub(super) fn record_sleep(&mut self, sleep_duration: Nanos) {
        self.last_poll_time = self.last_poll_time + sleep_duration;
    }

    /// Publishes a stall from `start_time` to `now` to each of `egress_ports`.
    #[cold]
    fn publish_stall(&self, start_time: Time, now: Time) {
        for &port in &self.egress_ports {
            self.stalls[port][0].store(start_time.0, Ordering::Relaxed);
            self.stalls[port][1].store(now.0, Ordering::Release);
        }
    }

    /// Returns the start and end times of the latest stall that affects `port`, if it ended after `last_seen_end`, and
    /// advances `last_seen_end`.
    #[inline(always)]
    pub(super) fn poll_stall(&self, port: PortId, last_seen_end: &mut Time) -> Option<(Time, Time)> {
        let [start_time, end_time] = &self.stalls[port];
        let end_time = Time(end_time.load(Ordering::Acquire));
        (end_time > *last_seen_end).then(|| {
            *last_seen_end = end_time;
            (Time(start_time.load(Ordering::Relaxed)), end_time)
        })
    }
}
