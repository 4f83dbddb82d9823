//! A switch in virtual time: the lcores' data path, driven by one thread that supplies the time.
//!
//! A shard is the part of a port's egress queues and scheduler that one TX lcore runs.

use fairswitch_datapath::{
    egress::{Egress, Samples, Shards},
    ingress::Ingress,
    packet::{Burst, HeapPacket, PortId},
};
use fairswitch_pipelines::{
    Plan,
    stats::{Report, Statistics},
};
use fairswitch_units::Time;

/// The ingress, egress queues and statistics of one switch. `L` is the label that each packet carries.
pub(crate) struct SwitchModel<'a, L> {
    plan: &'a Plan,
    ingress: Ingress,
    egresses: Vec<Shards<HeapPacket<L>>>,
    statistics: Statistics,
    /// An empty buffer that is swapped with a shard's delay samples to collect them.
    spare_samples: Samples,
    burst: Burst<HeapPacket<L>>,
}

impl<'a, L: Clone> SwitchModel<'a, L> {
    pub(crate) fn new(plan: &'a Plan) -> Self {
        Self {
            plan,
            ingress: plan.build_ingress(),
            egresses: (0..plan.config().ports.len()).map(|port| plan.build_shards(port)).collect(),
            statistics: Statistics::new(plan),
            spare_samples: Samples::default(),
            burst: Burst::new(),
        }
    }

    /// Classifies and enqueues `frame`, which arrives on `port` at `now`.
    pub(crate) fn receive(&mut self, port: PortId, frame: HeapPacket<L>, now: Time) {
        self.burst.push(frame);
        self.ingress.receive_burst(port, &mut self.burst, now, &mut self.egresses);
    }

    pub(crate) fn count_queued_packets(&self, port: PortId) -> u32 {
        self.egresses[port].queued()
    }

    /// Returns the earliest time at which any port may transmit, or `Time::NEVER`.
    pub(crate) fn next_tx_time(&self) -> Time {
        self.egresses.iter().map(Shards::next_turn).min().unwrap_or(Time::NEVER)
    }

    /// Calls `on_transmit` with the port and the frame for each transmission that starts by `now`. Dequeues those
    /// frames.
    pub(crate) fn transmit(&mut self, now: Time, mut on_transmit: impl FnMut(PortId, HeapPacket<L>)) {
        for port in 0..self.egresses.len() {
            self.transmit_on_port(port, now, |frame| on_transmit(port, frame));
        }
    }

    /// Calls `on_transmit` with each frame whose transmission on `port` starts by `now`.
    pub(crate) fn transmit_on_port(
        &mut self,
        port: PortId,
        now: Time,
        mut on_transmit: impl FnMut(HeapPacket<L>),
    ) {
        while self.egresses[port].next_turn() <= now {
            self.egresses[port].transmit(now, |frames| frames.drain(..).for_each(&mut on_transmit));
            if self.egresses[port].each().iter().any(|shard| shard.samples().is_half_full()) {
                self.collect_samples(port);
            }
        }
    }

    /// Moves the delay samples of every shard of `port` into `statistics`.
    fn collect_samples(&mut self, port: PortId) {
        for shard in self.egresses[port].each_mut() {
            shard.exchange_samples(&mut self.spare_samples);
            self.statistics.record_samples(self.plan, port, &mut self.spare_samples);
        }
    }

    /// Collects the pending delay samples, and returns the switch's statistics report as of `now`.
    pub(crate) fn build_report(&mut self, now: Time) -> Report {
        (0..self.egresses.len()).for_each(|port| self.collect_samples(port));
        let egresses: Vec<_> = self.egresses.iter().map(Shards::counters).collect();
        let mut report = self.statistics.build_report(
            Default::default(),
            self.plan,
            now,
            &[self.ingress.counters().to_vec()],
            &egresses,
        );
        // The model has no mbuf pool, so leaked arena slots are reported as leaked buffers.
        report.buffers_leaked = Some(
            self.egresses.iter().flat_map(Shards::each).map(Egress::stray_packets).sum::<usize>() as u64,
        );
        report
    }
}
