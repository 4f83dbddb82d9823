//! The recent rates and the history of a port and its classes, in bounded memory.
//!
//! A leaf is a class without children. A sweep is one periodic reading of the counters of all leaves. A guarantee
//! violation is a packet that was late or dropped although it was within its class's guaranteed rate and burst.

use std::collections::{HashMap, VecDeque};

use fairswitch_datapath::egress::ClassCounters;
use fairswitch_sched::ClassId;
use fairswitch_units::{Nanos, Time};

use super::{
    class_map::ClassMap,
    delays::DelayWindow,
    history_ring::{HistoryRing, PackedPoint},
    interval::{HistoryPoint, RecentStats},
};
use crate::plan::PortPlan;

/// The time that a port's history covers.
const PORT_HISTORY_DURATION: Nanos = Nanos(3600 * Nanos::SECOND.0);
/// A report downsamples a port's history to at most this number of points.
const MAX_PORT_HISTORY_POINTS: usize = 360;
/// The memory for the histories of all classes of a port. It is exceeded only to give each class the minimum length.
const HISTORY_BUDGET_BYTES: usize = 32 << 20;
const MIN_CLASS_HISTORY_POINTS: usize = 4;
const MAX_CLASS_HISTORY_POINTS: usize = 150;
/// How long a class counts as active after its last packet, and a guarantee violation counts as recent.
pub(super) const RECENT_WINDOW: Nanos = Nanos(300 * Nanos::SECOND.0);

/// The counters of a leaf whose differences between two sweeps give its [`RecentStats`].
#[derive(Clone, Copy, Default)]
struct CounterSnapshot {
    tx_cost_bytes: u64,
    tx_packets: u64,
    dropped_packets: u64,
    violation_count: u64,
}

/// The result of the latest sweep for one class.
#[derive(Clone, Copy, Default)]
pub(super) struct LastSample {
    pub(super) recent: RecentStats,
    pub(super) queued_packets: u32,
    /// The time of the last sweep that found a guarantee violation.
    pub(super) last_violation_at: Option<Time>,
}

/// The state of one class, kept from its first packet on.
#[derive(Default)]
struct ClassHistory {
    last_sample: LastSample,
    /// The time of `last_sample` and `counters`.
    sampled_at: Time,
    /// Unused for a parent, whose rates are the sums of its children's.
    counters: CounterSnapshot,
    /// The time of the last sweep that found packets sent, dropped or queued.
    last_active_at: Time,
    ring: Option<HistoryRing>,
}

impl ClassHistory {
    fn new(now: Time) -> Self {
        Self { last_active_at: now, ..Self::default() }
    }

    /// Stores `totals` as the sample at `now`. With a `history_length`, also adds it to a ring of that many points.
    fn record_sample(&mut self, totals: &SweepTotals, history_length: Option<usize>, now: Time) {
        let recent = totals.recent;
        self.sampled_at = now;
        self.last_sample.recent = recent;
        self.last_sample.queued_packets = totals.counters.queued;
        if recent.tx_pps + recent.drop_pps > 0.0 || totals.counters.queued > 0 {
            self.last_active_at = now;
        }
        if recent.broken_promises > 0 {
            self.last_sample.last_violation_at = Some(now);
        }
        let Some(length) = history_length else { return };
        // A ring that dates from a much smaller port would exceed the memory budget.
        self.ring.take_if(|ring| ring.point_count() > 2 * length);
        self.ring
            .get_or_insert_with(|| HistoryRing::new(length))
            .add_point(HistoryPoint::new(&recent, now), now);
    }
}

/// The summed counters and rates of a set of leaves in one sweep.
#[derive(Clone, Copy)]
struct SweepTotals {
    counters: ClassCounters,
    recent: RecentStats,
}

impl Default for SweepTotals {
    fn default() -> SweepTotals {
        SweepTotals { counters: ClassCounters::none(), recent: RecentStats::default() }
    }
}

impl SweepTotals {
    fn add(&mut self, other: &SweepTotals) {
        self.counters.absorb(&other.counters);
        self.recent.add(&other.recent);
    }
}

/// The recent rates and histories of a port. A *sweep* reads the counters of all leaves, one chunk at a time, and
/// then sums them for each parent and for the port.
#[derive(Default)]
pub(super) struct PortHistory {
    classes: ClassMap<ClassHistory>,
    /// The totals of the sweep in progress, by parent. The key `None` is the port.
    pending_totals: HashMap<Option<ClassId>, SweepTotals>,
    /// The port's totals in the last complete sweep.
    port_recent: Option<RecentStats>,
    /// When the last sweep ended.
    last_sweep_at: Time,
    /// The port's history, with one point for each sweep.
    port_points: VecDeque<HistoryPoint>,
}

impl PortHistory {
    /// Returns the number of history points for each class of `port` that fits the memory budget.
    pub(super) fn compute_history_length(port: &PortPlan) -> usize {
        (HISTORY_BUDGET_BYTES / size_of::<PackedPoint>() / port.tree().class_count())
            .clamp(MIN_CLASS_HISTORY_POINTS, MAX_CLASS_HISTORY_POINTS)
    }

    /// The port's rates in the last complete sweep, or `None` before the first.
    pub(super) fn port_recent(&self) -> Option<RecentStats> {
        self.port_recent
    }

    /// Returns the latest sample of `class_id`, or `None` if no sweep has found a packet in the class.
    pub(super) fn get_last_sample(&self, class_id: ClassId) -> Option<LastSample> {
        self.classes.get(class_id).map(|class| class.last_sample)
    }

    /// Whether the leaf `class_id`, with the current `counters`, has had a packet within [`RECENT_WINDOW`] of `now`.
    pub(super) fn is_active(&self, class_id: ClassId, counters: &ClassCounters, now: Time) -> bool {
        let Some(class) = self.classes.get(class_id) else { return counters.offered() > 0 };
        counters.offered() != class.counters.tx_packets + class.counters.dropped_packets
            || now - class.last_active_at < RECENT_WINDOW
    }

    /// Returns the history of `class_id`, oldest point first. It is empty if none is kept.
    pub(super) fn get_class_history(&self, class_id: ClassId) -> Vec<HistoryPoint> {
        match self.classes.get(class_id) {
            Some(ClassHistory { ring: Some(ring), sampled_at, .. }) => ring.unpack_points(*sampled_at),
            _ => Vec::new(),
        }
    }

    /// Returns the port's history, oldest point first, downsampled to [`MAX_PORT_HISTORY_POINTS`].
    pub(super) fn get_port_history(&self) -> Vec<HistoryPoint> {
        let points: Vec<HistoryPoint> = self.port_points.iter().copied().collect();
        let merge_chunk = |chunk: &[HistoryPoint]| {
            chunk
                .iter()
                .zip(0..)
                .fold(HistoryPoint::default(), |sum, (point, count)| sum.merge_with(count, point))
        };
        points.chunks(points.len().div_ceil(MAX_PORT_HISTORY_POINTS).max(1)).map(merge_chunk).collect()
    }

    pub(super) fn remove_class(&mut self, class_id: ClassId) {
        self.classes.remove(class_id);
    }

    /// Adds the leaf `class_id` to the sweep in progress. `counters` were read at `now`, and `delays` were sampled
    /// since the previous sweep. `history_length` is the number of points to keep, or `None` for no history.
    pub(super) fn record_leaf(
        &mut self,
        port: &PortPlan,
        class_id: ClassId,
        counters: &ClassCounters,
        delays: DelayWindow,
        history_length: Option<usize>,
        now: Time,
    ) {
        let interval_start = self.classes.get(class_id).map_or(self.last_sweep_at, |class| class.sampled_at);
        let class = self.classes.get_or_insert_with(class_id, || ClassHistory::new(now));
        let current = CounterSnapshot {
            tx_cost_bytes: counters.tx_cost(port.tree().link().encapsulation.overhead),
            tx_packets: counters.tx_packets,
            dropped_packets: counters.cold.drops.sum_counts(),
            violation_count: counters.cold.broken.total(),
        };
        let previous = std::mem::replace(&mut class.counters, current);
        let seconds = (now - interval_start).as_secs_f64().max(1e-3) as f32;
        let recent = RecentStats {
            seconds,
            rate_bps: 8.0 * current.tx_cost_bytes.saturating_sub(previous.tx_cost_bytes) as f32 / seconds,
            tx_pps: current.tx_packets.saturating_sub(previous.tx_packets) as f32 / seconds,
            drop_pps: current.dropped_packets.saturating_sub(previous.dropped_packets) as f32 / seconds,
            delay_mean_ns: delays.mean(),
            delay_max_ns: delays.max(),
            broken_promises: current.violation_count.saturating_sub(previous.violation_count) as u32,
        };
        let totals = SweepTotals { counters: *counters, recent };
        class.record_sample(&totals, history_length, now);
        self.pending_totals
            .entry(port.tree().class_specs()[class_id as usize].parent)
            .or_default()
            .add(&totals);
    }

    /// Ends the sweep at `now` by recording the totals of each parent and of the port. `history_length` is the
    /// number of points to keep for each parent, or `None` for no history.
    pub(super) fn finish_sweep(&mut self, port: &PortPlan, history_length: Option<usize>, now: Time) {
        let mut totals_by_parent = std::mem::take(&mut self.pending_totals);
        let seconds = (now - self.last_sweep_at).as_secs_f64() as f32;
        for (parent, _) in port.tree().iter_bottom_up() {
            let mut totals = totals_by_parent.remove(&Some(parent)).unwrap_or_default();
            totals.recent.seconds = seconds;
            totals_by_parent
                .entry(port.tree().class_specs()[parent as usize].parent)
                .or_default()
                .add(&totals);
            if totals.counters.offered() > 0 || self.classes.get(parent).is_some() {
                let class = self.classes.get_or_insert_with(parent, || ClassHistory::new(now));
                class.record_sample(&totals, history_length, now);
            }
        }
        let port_recent =
            RecentStats { seconds, ..totals_by_parent.remove(&None).unwrap_or_default().recent };
        if history_length.is_some() {
            self.port_points.push_back(HistoryPoint::new(&port_recent, now));
        }
        let oldest_s = (now - Time::ZERO).as_secs_f64() - PORT_HISTORY_DURATION.as_secs_f64();
        while self.port_points.front().is_some_and(|point| point.elapsed_s < oldest_s) {
            self.port_points.pop_front();
        }
        self.port_recent = Some(port_recent);
        self.last_sweep_at = now;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tests::fixture::{format_port_config, parse_unchecked_plan};

    #[test]
    fn rates_are_correct_beyond_32_bits_and_class_stays_active_for_recent_window() {
        let plan = parse_unchecked_plan(&format_port_config("", &[""]));
        let mut history = PortHistory::default();
        let mut record = |tx_packets: u64, seconds: u64| {
            let counters = ClassCounters { tx_packets, ..ClassCounters::none() };
            let now = Time(seconds * Nanos::SECOND.0);
            history.record_leaf(&plan.ports()[0], 0, &counters, DelayWindow::default(), None, now);
            let recent = history.get_last_sample(0).unwrap().recent;
            assert!(recent.delay_mean_ns.is_none() && history.get_last_sample(1).is_none());
            (recent.tx_pps, history.is_active(0, &counters, now))
        };
        record((1 << 32) - 10, 1);
        let results = [3, 100, 302, 303, 100_000].map(|seconds| record((1 << 32) + 10, seconds));
        assert_eq!(results, [(10.0, true), (0.0, true), (0.0, true), (0.0, false), (0.0, false)]);
    }

    #[test]
    fn violation_is_recent_for_one_sample_and_keeps_timestamp() {
        let plan = parse_unchecked_plan(&format_port_config("", &[""]));
        let mut history = PortHistory::default();
        let results = [(1, 0), (2, 3), (3, 3), (4, 5)].map(|(now, late)| {
            let mut counters = ClassCounters { tx_packets: 9, ..ClassCounters::none() };
            counters.cold.broken.late = late;
            history.record_leaf(&plan.ports()[0], 0, &counters, DelayWindow::default(), None, Time(now));
            let sample = history.get_last_sample(0).unwrap();
            (sample.recent.broken_promises, sample.last_violation_at.map(|at| at.0))
        });
        assert_eq!(results, [(0, None), (3, Some(2)), (0, Some(2)), (2, Some(4))]);
    }
}
