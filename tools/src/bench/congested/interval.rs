//! The change in a port's counters between snapshots.

use anyhow::{Result, ensure};
use fairswitch_cli::protocol::{ControlClient, Request};
use fairswitch_pipelines::stats::{ClassQuery, ClassSortOrder};
use serde::Deserialize;

use crate::bench::{port_profile::PortProfile, subscriber_classes::SITE_COUNT};

/// The fields of a report that are needed here. With 100,000 classes, deserializing the others would be slow.
#[derive(Deserialize)]
struct PartialReport {
    elapsed_s: f64,
    ports: Vec<PartialPortReport>,
}

#[derive(Deserialize)]
struct PartialPortReport {
    classes: Vec<PartialClassReport>,
}

#[derive(Deserialize)]
struct PartialClassReport {
    #[serde(default)]
    is_parent: bool,
    offered_packets: u64,
    tx_packets: u64,
    tx_cost_bytes: u64,
    queued_packets: u64,
    drops: PartialDropCounts,
}

#[derive(Deserialize)]
struct PartialDropCounts {
    #[serde(default)]
    late: u64,
}

/// The change in one class's counters during an interval.
pub(super) struct ClassDelta {
    pub(super) offered_packets: f64,
    pub(super) tx_packets: f64,
    /// The bytes sent, including padding and per-frame link overhead, as rates count them.
    pub(super) tx_cost_bytes: f64,
    pub(super) late_packets: f64,
    /// The backlog at the start and at the end of the interval.
    pub(super) queued_packets: [f64; 2],
}

/// The activity of a port between two counter snapshots.
pub(super) struct MeasurementInterval {
    pub(super) duration_s: f64,
    /// The port's rate, in bits a second.
    pub(super) rate_bps: f64,
    pub(super) classes: Vec<ClassDelta>,
    /// The intervals between consecutive snapshots within this one.
    pub(super) subintervals: Vec<MeasurementInterval>,
}

/// The sample size, which includes equally many subscribers of each site and each ceiling.
const SAMPLED_SUBSCRIBER_COUNT: u32 = 30 * SITE_COUNT;

/// The counters of the TX port's leaf classes, or of a sample of them, at one moment.
pub(super) struct CounterSnapshot {
    elapsed_s: f64,
    classes: Vec<PartialClassReport>,
    /// The number of classes that each sampled class represents.
    scale: f64,
}

impl CounterSnapshot {
    /// Fetches the counters of a port with `profile`. 10,000 subscribers are sampled, since a full report would disturb
    /// the switch for a whole subinterval. With 100,000, each sends too few packets for sampling.
    pub(super) fn fetch(client: &mut ControlClient, profile: PortProfile) -> Result<CounterSnapshot> {
        let (request, count) = if matches!(profile, PortProfile::Subscribers | PortProfile::Listed) {
            let mut query = ClassQuery::default();
            query.port = Some("out".into());
            query.search = Some("subscriber-".into());
            query.order = ClassSortOrder::File;
            query.limit = Some(SAMPLED_SUBSCRIBER_COUNT as usize);
            (Request::Find { query }, SAMPLED_SUBSCRIBER_COUNT)
        } else {
            (Request::Stats {}, profile.class_count())
        };
        let PartialReport { elapsed_s, mut ports } = client.call(&request)?;
        let mut classes = ports.pop().map_or(Vec::new(), |port| port.classes);
        classes.retain(|class| !class.is_parent);
        ensure!(classes.len() >= count as usize, "the report lacks classes");
        classes.truncate(count as usize);
        Ok(CounterSnapshot { elapsed_s, classes, scale: f64::from(profile.class_count()) / f64::from(count) })
    }
}

impl MeasurementInterval {
    /// Returns the interval from the first to the last of at least two `snapshots`, on a port of `rate_bps`.
    pub(super) fn from_snapshots(snapshots: &[CounterSnapshot], rate_bps: u64) -> MeasurementInterval {
        let subintervals = snapshots
            .windows(2)
            .map(|pair| MeasurementInterval::from_endpoints(&pair[0], &pair[1], rate_bps))
            .collect();
        MeasurementInterval {
            subintervals,
            ..MeasurementInterval::from_endpoints(&snapshots[0], &snapshots[snapshots.len() - 1], rate_bps)
        }
    }

    /// Returns the counter changes from `first` to `last`, scaled up if the classes are a sample, with no subintervals.
    fn from_endpoints(first: &CounterSnapshot, last: &CounterSnapshot, rate_bps: u64) -> MeasurementInterval {
        let scaled = |count: u64| first.scale * count as f64;
        let classes = first.classes.iter().zip(&last.classes).map(|(before, after)| ClassDelta {
            offered_packets: scaled(after.offered_packets - before.offered_packets),
            tx_packets: scaled(after.tx_packets - before.tx_packets),
            tx_cost_bytes: scaled(after.tx_cost_bytes - before.tx_cost_bytes),
            late_packets: scaled(after.drops.late - before.drops.late),
            queued_packets: [before.queued_packets, after.queued_packets].map(scaled),
        });
        let duration_s = last.elapsed_s - first.elapsed_s;
        MeasurementInterval {
            duration_s,
            rate_bps: rate_bps as f64,
            classes: classes.collect(),
            subintervals: Vec::new(),
        }
    }

    /// Returns the sum of `count` over all classes.
    pub(super) fn sum_counter(&self, count: impl Fn(&ClassDelta) -> f64) -> f64 {
        self.classes.iter().map(count).sum()
    }

    /// Returns the sum of `count` over all classes, per second.
    pub(super) fn compute_rate(&self, count: impl Fn(&ClassDelta) -> f64) -> f64 {
        self.sum_counter(count) / self.duration_s
    }

    /// The packets offered for each one sent. A class's counters are all of one moment, so this is exact.
    pub(super) fn overload_ratio(&self) -> f64 {
        self.sum_counter(|class| class.offered_packets) / self.sum_counter(|class| class.tx_packets)
    }

    /// The fraction of its rate that the port sent. Classes are read a few at a time, so it can be a little above 1.
    pub(super) fn utilization(&self) -> f64 {
        8.0 * self.compute_rate(|class| class.tx_cost_bytes) / self.rate_bps
    }

    /// The packets that waited at the start and at the end.
    pub(super) fn endpoint_backlogs(&self) -> [f64; 2] {
        [0, 1].map(|end| self.sum_counter(|class| class.queued_packets[end]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn interval_spans_snapshots_with_one_subinterval_per_pair() {
        let make_snapshot = |(elapsed_s, offered_packets, tx_packets)| {
            let class = PartialClassReport {
                is_parent: false,
                offered_packets,
                tx_packets,
                tx_cost_bytes: 100 * tx_packets,
                queued_packets: 7,
                drops: PartialDropCounts { late: 0 },
            };
            CounterSnapshot { elapsed_s, classes: vec![class], scale: 2.0 }
        };
        let interval = MeasurementInterval::from_snapshots(
            &[(1.0, 50, 10), (2.0, 200, 110), (3.0, 300, 210)].map(make_snapshot),
            160_000,
        );
        assert_eq!(
            (interval.overload_ratio(), interval.utilization(), interval.endpoint_backlogs()),
            (1.25, 1.0, [14.0; 2])
        );
        assert!(interval.subintervals.iter().map(MeasurementInterval::overload_ratio).eq([1.5, 1.0]));
    }
}
