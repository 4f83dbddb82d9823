//! Rates, loss and delay over an interval: [`RecentStats`] for the latest sweep, [`HistoryPoint`] for a history.
//!
//! A sweep is one periodic reading of the counters of all of a port's classes. A packet is conforming if it is within
//! its class's guaranteed rate and burst.

use fairswitch_units::Time;
use serde::{Deserialize, Serialize};

/// The traffic of a class or a port between the last two readings of its counters.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RecentStats {
    /// The time between the two readings.
    pub seconds: f32,
    /// The transmit rate, including padding, overhead and framing.
    pub rate_bps: f32,
    /// Packets sent per second.
    pub tx_pps: f32,
    /// Packets dropped per second.
    pub drop_pps: f32,
    /// The mean queueing delay of the sampled packets, or `None` if no packet was sampled.
    pub delay_mean_ns: Option<f32>,
    /// The maximum queueing delay of the sampled packets, or `None` if no packet was sampled.
    pub delay_max_ns: Option<f32>,
    /// Guarantee violations: conforming packets that were dropped or late.
    pub broken_promises: u32,
}

impl RecentStats {
    /// Dropped packets as a fraction of those sent or dropped.
    pub fn loss_ratio(&self) -> f32 {
        if self.drop_pps > 0.0 { self.drop_pps / (self.drop_pps + self.tx_pps) } else { 0.0 }
    }

    /// Adds `other`, the traffic of another class in this interval. Mean delays are weighted by packet rate.
    pub(super) fn add(&mut self, other: &RecentStats) {
        self.delay_mean_ns = match (self.delay_mean_ns, other.delay_mean_ns) {
            (Some(mean), Some(other_mean)) => {
                Some(mean + (other_mean - mean) * other.tx_pps / (self.tx_pps + other.tx_pps).max(1e-9))
            }
            (mean, other_mean) => mean.or(other_mean),
        };
        self.delay_max_ns = self.delay_max_ns.into_iter().chain(other.delay_max_ns).reduce(f32::max);
        self.rate_bps += other.rate_bps;
        self.tx_pps += other.tx_pps;
        self.drop_pps += other.drop_pps;
        self.broken_promises = self.broken_promises.saturating_add(other.broken_promises);
    }
}

/// One interval in the history of a class or a port.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct HistoryPoint {
    /// The end of the interval, in seconds since forwarding started.
    pub elapsed_s: f64,
    /// The mean transmit rate.
    pub rate_bps: f32,
    /// The mean fraction of packets dropped.
    pub loss: f32,
    /// The maximum sampled queueing delay, or 0 if no packet was sampled.
    pub delay_max_ns: f32,
    /// Guarantee violations: conforming packets that were dropped or late.
    pub broken_promises: f32,
}

impl HistoryPoint {
    /// Converts `recent`, whose interval ended at `now`.
    pub(super) fn new(recent: &RecentStats, now: Time) -> HistoryPoint {
        HistoryPoint {
            elapsed_s: (now - Time::ZERO).as_secs_f64(),
            rate_bps: recent.rate_bps,
            loss: recent.loss_ratio(),
            delay_max_ns: recent.delay_max_ns.unwrap_or(0.0),
            broken_promises: recent.broken_promises as f32,
        }
    }

    /// Merges this point, the aggregate of `sample_count` samples, with the single sample `later`.
    pub(super) fn merge_with(self, sample_count: u32, later: &HistoryPoint) -> HistoryPoint {
        let update_mean = |mean: f32, value: f32| mean + (value - mean) / (sample_count + 1) as f32;
        HistoryPoint {
            elapsed_s: later.elapsed_s,
            rate_bps: update_mean(self.rate_bps, later.rate_bps),
            loss: update_mean(self.loss, later.loss),
            delay_max_ns: self.delay_max_ns.max(later.delay_max_ns),
            broken_promises: self.broken_promises + later.broken_promises,
        }
    }
}
