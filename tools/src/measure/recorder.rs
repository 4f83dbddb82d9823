//! Records the packets that enter and leave the network during one run.
//!
//! A phase is a time range of the run that is measured separately. A stream is one of the `count` instances of a
//! source. A route is the list of egress classes that a packet reaches if it is not dropped. A frame's cost is its
//! length plus link overhead, in bytes.

use fairswitch_datapath::packet::HeapPacket;
use fairswitch_pipelines::stats::Report;
use fairswitch_units::{Nanos, Rate, Size, Time};

use super::{
    interval_stats::{ClassMetrics, IntervalStats},
    results::{ClassResult, PhaseResult, RunResult, VideoFrameCounts},
    routes::RouteTable,
    tcp::{TcpEvent, TcpSourceStats},
};
use crate::{
    scenario::{Network, PortAddress, SourceKind},
    traffic::PacketStamp,
};

/// The number of time bins in a class's rate timeline.
const TIMELINE_BIN_COUNT: u64 = 200;

/// The measurements of one class of one egress port.
struct EgressClassStats {
    total: IntervalStats,
    phases: Vec<IntervalStats>,
    /// The bytes delivered in each of [`TIMELINE_BIN_COUNT`] equal time bins.
    timeline_bytes: Vec<u64>,
    reordered_packets: u64,
    /// The counts of I, P and B frames, in that order.
    video_frames: [VideoFrameCounts; 3],
}

/// The last packet of a stream that was delivered in the class at `class_stats_index`.
struct LastDelivery {
    class_stats_index: usize,
    stamp: PacketStamp,
    /// Whether all packets of this packet's video frame so far were delivered in order.
    is_frame_intact: bool,
}

/// Accumulates per-class and per-TCP-source measurements, and converts them into a `RunResult`.
pub(crate) struct RunRecorder<'a> {
    network: &'a Network<'a>,
    routes: RouteTable<'a>,
    /// Indexed like `RouteTable::egress_classes`.
    class_stats: Vec<EgressClassStats>,
    /// By stream id, with one entry for each class that the stream has reached.
    last_deliveries: Vec<Vec<LastDelivery>>,
    bin_duration: Nanos,
    /// By source index; `None` for a source that is not TCP.
    tcp: Vec<Option<TcpSourceStats>>,
}

impl<'a> RunRecorder<'a> {
    pub(crate) fn new(network: &'a Network) -> Self {
        let streams = network.scenario.sources.iter().map(|source| usize::from(source.copy_count())).sum();
        let deliveries = std::iter::repeat_with(Vec::new).take(streams).collect();
        Self {
            network,
            routes: RouteTable::new(network),
            class_stats: Vec::new(),
            last_deliveries: deliveries,
            bin_duration: Nanos(network.end_time().0.div_ceil(TIMELINE_BIN_COUNT)),
            tcp: (network.scenario.sources.iter())
                .map(|source| {
                    (source.kind == SourceKind::Tcp)
                        .then(|| TcpSourceStats::new(source, network.phases.len()))
                })
                .collect(),
        }
    }

    /// Returns the index of the phase whose measured interval contains `time`. Returns `None` during a `settle` time
    /// and after the run.
    fn find_phase(&self, time: Time) -> Option<usize> {
        let phases = &self.network.phases;
        let phase = phases.partition_point(|&(_, end)| end <= time);
        phases.get(phase).is_some_and(|&(start, _)| start <= time).then_some(phase)
    }

    /// Returns the cost in bytes on `egress` of a frame of `length` bytes.
    fn compute_cost(&self, egress: PortAddress, length: u32) -> u32 {
        self.network.plans[egress.node].compute_frame_cost(egress.port, length.min(1 << 20))
    }

    /// Records `frame` of `source` as entering the network, and sets the route id in its stamp.
    pub(crate) fn record_offered(&mut self, source: usize, frame: &mut HeapPacket<PacketStamp>) {
        frame.label.route_id = self.routes.lookup_stream_route(source, frame);
        self.count_offered(frame);
    }

    /// Records the TCP `frame` of `source` as entering the network at `ingress`, and sets the route id in its stamp.
    /// `route` caches that id for one direction of the connection. Frames sent after the end of the run are not
    /// recorded.
    pub(crate) fn record_offered_tcp(
        &mut self,
        source: usize,
        ingress: PortAddress,
        frame: &mut HeapPacket<PacketStamp>,
        route: &mut Option<u16>,
    ) {
        if frame.label.send_time < self.network.end_time() {
            frame.label.route_id =
                *route.get_or_insert_with(|| self.routes.resolve_route(source, ingress, frame));
            self.count_offered(frame);
        }
    }

    /// Adds `frame` to the offered counters of every class on its route.
    #[inline(always)]
    fn count_offered(&mut self, frame: &HeapPacket<PacketStamp>) {
        self.class_stats.resize_with(self.routes.egress_classes().len(), || EgressClassStats {
            total: IntervalStats::default(),
            phases: self.network.phases.iter().map(|_| IntervalStats::default()).collect(),
            timeline_bytes: vec![0; TIMELINE_BIN_COUNT as usize],
            reordered_packets: 0,
            video_frames: Default::default(),
        });
        let phase = self.find_phase(frame.label.send_time);
        for &index in self.routes.get_route(frame.label.route_id) {
            let cost = self.compute_cost(self.routes.egress_classes()[index].0, frame.length);
            let stats = &mut self.class_stats[index];
            stats.total.record_offered(cost);
            if let Some(phase) = phase {
                stats.phases[phase].record_offered(cost);
            }
            if let (Some(kind), true) = (frame.label.video_tag.frame_type(), frame.label.video_tag.is_first())
            {
                stats.video_frames[kind as usize - 1].sent += 1;
            }
        }
    }

    /// Records that the packet with `stamp`, of `length` bytes, left the network by `egress` at `now`.
    pub(crate) fn record_delivered(
        &mut self,
        egress: PortAddress,
        stamp: &PacketStamp,
        length: u32,
        now: Time,
    ) {
        if let Some(index) = self.count_delivered(egress, stamp, length, now) {
            self.track_stream_order(index, stamp);
        }
    }

    /// Records that the TCP `frame` left the network by `egress` at `now`. `is_reordered` refers to the order within
    /// its connection.
    pub(crate) fn record_delivered_tcp(
        &mut self,
        egress: PortAddress,
        frame: &HeapPacket<PacketStamp>,
        is_reordered: bool,
        now: Time,
    ) {
        if frame.label.send_time < self.network.end_time()
            && let Some(index) = self.count_delivered(egress, &frame.label, frame.length, now)
        {
            self.class_stats[index].reordered_packets += u64::from(is_reordered);
        }
    }

    /// Records `event` of a connection of `source` at `time`, unless `time` is after the end of the run.
    pub(crate) fn record_tcp_event(&mut self, source: usize, event: TcpEvent, time: Time) {
        let phase = self.find_phase(time);
        let significant_digits = self.select_histogram_precision(2 * self.tcp.len());
        if time < self.network.end_time()
            && let Some(stats) = &mut self.tcp[source]
        {
            stats.record_event(event, phase, significant_digits);
        }
    }

    /// Returns the significant digits for histograms when each phase has `rows` of them. Three digits take about 100
    /// KB per histogram, so large runs use one.
    fn select_histogram_precision(&self, rows: usize) -> u8 {
        if rows * (self.network.phases.len() + 1) <= 512 { 3 } else { 1 }
    }

    /// Records the delay and departure of a delivered packet. Returns its index in `class_stats`, or `None` if
    /// `egress` is not on its route.
    #[inline(always)]
    fn count_delivered(
        &mut self,
        egress: PortAddress,
        stamp: &PacketStamp,
        length: u32,
        now: Time,
    ) -> Option<usize> {
        let &index = self
            .routes
            .get_route(stamp.route_id)
            .iter()
            .find(|&&index| self.routes.egress_classes()[index].0 == egress)?;
        let cost = self.compute_cost(egress, length);
        let send_phase = self.find_phase(stamp.send_time);
        let departure_phase = self.find_phase(now);
        let significant_digits = self.select_histogram_precision(self.class_stats.len());
        let stats = &mut self.class_stats[index];
        stats.total.record_delay(now - stamp.send_time, significant_digits);
        if let Some(phase) = send_phase {
            stats.phases[phase].record_delay(now - stamp.send_time, significant_digits);
        }
        if now < self.network.end_time() {
            stats.total.record_departure(cost, now, significant_digits);
            stats.timeline_bytes[(now.0 / self.bin_duration.0) as usize] += u64::from(cost);
            if let Some(phase) = departure_phase {
                stats.phases[phase].record_departure(cost, now, significant_digits);
            }
        }
        Some(index)
    }

    /// Updates the reordering and video frame counts of `class_stats[index]` for the delivered packet with `stamp`.
    fn track_stream_order(&mut self, index: usize, stamp: &PacketStamp) {
        let stats = &mut self.class_stats[index];
        let deliveries = &mut self.last_deliveries[usize::from(stamp.stream_id)];
        let last = deliveries
            .iter()
            .position(|delivery| delivery.class_stats_index == index)
            .map(|position| deliveries.swap_remove(position));
        let sequence_delta =
            last.as_ref().map_or(1, |last| stamp.sequence.wrapping_sub(last.stamp.sequence) as i32);
        stats.reordered_packets += u64::from(sequence_delta <= 0);
        let mut is_intact = false;
        if let Some(kind) = stamp.video_tag.frame_type() {
            let same_frame =
                last.filter(|last| last.stamp.video_tag.frame_number() == stamp.video_tag.frame_number());
            let counts = &mut stats.video_frames[kind as usize - 1];
            counts.broken += u64::from(same_frame.is_none());
            is_intact = stamp.video_tag.is_first()
                || same_frame.is_some_and(|last| last.is_frame_intact && sequence_delta == 1);
            if is_intact && stamp.video_tag.is_last() {
                counts.whole += 1;
                counts.broken = counts.broken.saturating_sub(1);
            }
        }
        deliveries.push(LastDelivery { class_stats_index: index, stamp: *stamp, is_frame_intact: is_intact });
    }

    /// Returns the result of the run, with classes sorted by node, port and class index. `reports` has each switch's
    /// final report.
    pub(crate) fn into_result(self, reports: Vec<Report>) -> RunResult {
        let network = self.network;
        let mut order: Vec<usize> = (0..self.class_stats.len()).collect();
        let keys = self.routes.egress_classes();
        order.sort_by_key(|&index| (keys[index].0.node, keys[index].0.port, keys[index].1));
        let classes: Vec<ClassResult> = order
            .iter()
            .map(|&index| {
                let (egress, class) = keys[index];
                let stats = &self.class_stats[index];
                let kinds = ["I", "P", "B"].map(String::from).into_iter();
                ClassResult {
                    port: network.get_port_name(egress).into(),
                    name: network.plans[egress.node].get_class_info(egress.port, class).name.into(),
                    whole: stats.total.compute_metrics(network.end_time() - Time::ZERO),
                    phases: stats
                        .phases
                        .iter()
                        .zip(&network.phases)
                        .map(|(stats, &(from, to))| stats.compute_metrics(to - from))
                        .collect(),
                    reordered_packets: stats.reordered_packets,
                    frames: kinds.zip(stats.video_frames).filter(|(_, counts)| counts.sent > 0).collect(),
                    outages_s: (network.plans[egress.node]
                        .iter_outages(egress.port, class, network.end_time())
                        .take(1000))
                    .map(|(start, end)| {
                        ((start - Time::ZERO).as_secs_f64(), (end - Time::ZERO).as_secs_f64())
                    })
                    .collect(),
                    timeline_bps: stats
                        .timeline_bytes
                        .iter()
                        .map(|&bytes| Rate::from_size_and_duration(Size(bytes), self.bin_duration).0)
                        .collect(),
                    delay_quantiles_ns: stats.total.compute_delay_percentiles(),
                }
            })
            .collect();
        let phase = |(phase, &(from, to)): (usize, &(Time, Time))| {
            let rows: Vec<_> = order
                .iter()
                .zip(&classes)
                .map(|(&index, class)| (keys[index], &class.phases[phase]))
                .collect();
            let ports = rows.chunk_by(|a, b| a.0.0 == b.0.0);
            let fairness_index =
                ports.filter_map(|port| compute_fairness_index(network, port)).reduce(f64::max);
            PhaseResult { start_s: from.0 as f64 / 1e9, end_s: to.0 as f64 / 1e9, fairness_index }
        };
        let phases = network.phases.iter().enumerate().map(phase).collect();
        RunResult {
            scheduler: network.format_scheduler_names(),
            phases,
            classes,
            tcp: (self.tcp.iter().zip(&network.scenario.sources))
                .filter_map(|(stats, source)| Some(stats.as_ref()?.build_result(source, network)))
                .collect(),
            timeline_step_s: self.bin_duration.as_secs_f64(),
            switches: reports,
        }
    }
}

/// Returns the fairness index of the thesis's eq. 5.5 for `rows`, the classes of one port: the largest difference
/// between two backlogged classes in service beyond `min_rate`, as a fraction of the unreserved rate, per unit of
/// weight. Weights are normalized to a sum of 1. Returns `None` if the index is undefined for the port.
fn compute_fairness_index(network: &Network, rows: &[((PortAddress, usize), &ClassMetrics)]) -> Option<f64> {
    let egress = rows.first()?.0.0;
    let plan = &network.plans[egress.node];
    // With parent classes or rate ceilings, the fair shares are not proportional to the weights.
    if !plan.is_flat(egress.port) {
        return None;
    }
    let rows: Vec<_> = rows
        .iter()
        .map(|&((_, class), metrics)| (plan.get_class_info(egress.port, class), metrics))
        .collect();
    let total_weight: f64 = rows.iter().map(|(class, _)| class.weight).sum();
    let residual = plan
        .get_shaped_rate(egress.port)?
        .0
        .checked_sub(rows.iter().map(|(class, metrics)| class.min_rate.0.min(metrics.offered_bps)).sum())?;
    let backlogged = rows.iter().filter(|(class, metrics)| {
        class.weight > 0.0 && metrics.offered_bps as f64 > 1.05 * metrics.rate_bps as f64
    });
    let shares: Vec<f64> = backlogged
        .map(|(class, metrics)| {
            (metrics.rate_bps as f64 - class.min_rate.0 as f64)
                / residual as f64
                / (class.weight / total_weight)
        })
        .collect();
    let spread = shares.iter().copied().reduce(f64::max)? - shares.iter().copied().reduce(f64::min)?;
    (shares.len() > 1 && residual > 0).then_some(spread)
}
