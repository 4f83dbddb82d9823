//! The control thread's blocking calls to the running lcores.
//!
//! A shard is the part of a port's egress scheduler that one lcore runs, for a subset of the traffic classes.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use fairswitch_datapath::{
    egress::{ClassCounters, Samples, Step},
    ingress::IngressCounters,
    packet::PortId,
};
use fairswitch_pipelines::PlanChange;
use fairswitch_units::Nanos;

use crate::lcore::mailbox::{LcoreClient, LcoreRequest, LcoreStats, MAX_CLASSES_PER_REQUEST};

/// The mailboxes of all lcores, and the assignment of shards to lcores.
pub(crate) struct LcoreHandles {
    clients: Vec<LcoreClient>,
    /// The number of each lcore in the configuration, in the order of `clients`.
    cpus: Vec<u32>,
    /// Indexed by port, then by shard: the index in `clients` of the lcore that owns the shard.
    shard_lcores: Vec<Vec<usize>>,
    /// The maximum duration of one sleep of an idle lcore.
    max_idle_sleep_ns: Arc<AtomicU64>,
}

const REPLY_MISMATCH_MESSAGE: &str = "an lcore's reply has the variant of its request";

impl LcoreHandles {
    /// `clients` and `cpus` have one entry per lcore. `shard_lcores[port][shard]` is the index of the shard's owner in
    /// `clients`. The lcores read their sleep limit from `max_idle_sleep_ns`.
    pub(crate) fn new(
        clients: Vec<LcoreClient>,
        cpus: Vec<u32>,
        shard_lcores: Vec<Vec<usize>>,
        max_idle_sleep_ns: Arc<AtomicU64>,
    ) -> Self {
        Self { clients, cpus, shard_lcores, max_idle_sleep_ns }
    }

    pub(super) fn cpus(&self) -> &[u32] {
        &self.cpus
    }

    pub(super) fn port_count(&self) -> usize {
        self.shard_lcores.len()
    }

    pub(super) fn get_shard_count(&self, port: PortId) -> usize {
        self.shard_lcores[port].len()
    }

    /// Limits each sleep of an idle lcore to `max_sleep`. Zero disables sleeping.
    pub(super) fn set_max_idle_sleep(&self, max_sleep: Nanos) {
        self.max_idle_sleep_ns.store(max_sleep.0, Ordering::Relaxed);
    }
    /// Sends `request` to the lcore that owns `shard` of `port`, and returns the reply.
    fn call_shard(&mut self, port: PortId, shard: usize, request: LcoreRequest) -> LcoreRequest {
        self.clients[self.shard_lcores[port][shard]].call(request).0
    }

    /// Sends `request` to each shard of `port` in sequence, using each reply as the next request. Raises `max_pause` to
    /// the longest handling time. Returns the last reply.
    fn call_all_shards(
        &mut self,
        port: PortId,
        request: LcoreRequest,
        max_pause: &mut Nanos,
    ) -> LcoreRequest {
        self.shard_lcores[port].iter().fold(request, |request, &lcore_index| {
            let (request, handling_time) = self.clients[lcore_index].call(request);
            *max_pause = handling_time.max(*max_pause);
            request
        })
    }

    /// Returns the delay samples of `shard` of `port`, and leaves the buffer `empty_samples` there instead.
    pub(super) fn fetch_samples(&mut self, port: PortId, shard: usize, empty_samples: Samples) -> Samples {
        let LcoreRequest::SwapSamples(_, samples) =
            self.call_shard(port, shard, LcoreRequest::SwapSamples(port, empty_samples))
        else {
            unreachable!("{REPLY_MISMATCH_MESSAGE}")
        };
        samples
    }

    /// Returns the counters of every class id of `port`. They are read in chunks, so the result is not an atomic
    /// snapshot across classes.
    pub(super) fn fetch_class_counters(&mut self, port: PortId) -> Vec<ClassCounters> {
        let mut counters = Vec::new();
        loop {
            let chunk = self.fetch_counter_chunk(port, counters.len());
            counters.extend_from_slice(&chunk);
            if chunk.len() < MAX_CLASSES_PER_REQUEST {
                return counters;
            }
        }
    }

    /// Returns the counters of up to [`MAX_CLASSES_PER_REQUEST`] class ids of `port`, starting at `first_class`.
    pub(super) fn fetch_counter_chunk(&mut self, port: PortId, first_class: usize) -> Vec<ClassCounters> {
        self.fetch_merged_counters(port, |buffer| LcoreRequest::ReadClassCounters(port, first_class, buffer))
    }

    /// Returns the counters of `class_ids` on `port`.
    pub(super) fn fetch_selected_counters(&mut self, port: PortId, class_ids: &[u32]) -> Vec<ClassCounters> {
        let fetch_chunk = |class_ids: &[u32]| {
            self.fetch_merged_counters(port, |buffer| {
                LcoreRequest::ReadSelectedCounters(port, class_ids.to_vec(), buffer)
            })
        };
        class_ids.chunks(MAX_CLASSES_PER_REQUEST).flat_map(fetch_chunk).collect()
    }

    /// Sends each shard of `port` the request that `build_request` makes from a preallocated buffer. Returns the
    /// counters merged across the shards.
    fn fetch_merged_counters(
        &mut self,
        port: PortId,
        build_request: impl Fn(Vec<ClassCounters>) -> LcoreRequest,
    ) -> Vec<ClassCounters> {
        ClassCounters::merge((0..self.shard_lcores[port].len()).map(|shard| {
            // Prefaults the buffer, so that the lcore takes no page fault.
            let mut buffer = vec![ClassCounters::default(); MAX_CLASSES_PER_REQUEST];
            buffer.clear();
            match self.call_shard(port, shard, build_request(buffer)) {
                LcoreRequest::ReadClassCounters(.., counters)
                | LcoreRequest::ReadSelectedCounters(.., counters) => counters,
                _ => unreachable!("{REPLY_MISMATCH_MESSAGE}"),
            }
        }))
    }

    /// Returns the statistics of each lcore, and resets its `max_stall`.
    pub(super) fn fetch_lcore_stats(&mut self) -> Vec<LcoreStats> {
        let fetch = |client: &mut LcoreClient| match client
            .call(LcoreRequest::ReadLcoreStats(LcoreStats::default()))
            .0
        {
            LcoreRequest::ReadLcoreStats(stats) => stats,
            _ => unreachable!("{REPLY_MISMATCH_MESSAGE}"),
        };
        self.clients.iter_mut().map(fetch).collect()
    }

    /// Returns the receive counters, indexed by lcore and then by port.
    pub(super) fn fetch_rx_counters(&mut self) -> Vec<Vec<IngressCounters>> {
        let fetch = |client: &mut LcoreClient| match client
            .call(LcoreRequest::ReadRxCounters(Vec::with_capacity(self.shard_lcores.len())))
            .0
        {
            LcoreRequest::ReadRxCounters(counters) => counters,
            _ => unreachable!("{REPLY_MISMATCH_MESSAGE}"),
        };
        self.clients.iter_mut().map(fetch).collect()
    }

    /// Finds those of the removed classes `class_ids` of `port` that have no queued packets. Returns their ids and
    /// final counters, and clears those counters in the shards.
    pub(super) fn retire_classes(&mut self, port: PortId, class_ids: &[u32]) -> Vec<(u32, ClassCounters)> {
        let mut retired = Vec::new();
        for class_ids in class_ids.chunks(MAX_CLASSES_PER_REQUEST) {
            // A class is retired only after every shard has found it empty, when no more packets can arrive for it.
            let request = self.call_all_shards(
                port,
                LcoreRequest::FindDrained(port, class_ids.to_vec()),
                &mut Nanos(0),
            );
            let LcoreRequest::FindDrained(_, drained) = request else {
                unreachable!("{REPLY_MISMATCH_MESSAGE}")
            };
            let entries = drained.into_iter().map(|class_id| (class_id, ClassCounters::default())).collect();
            let LcoreRequest::RetireClasses(_, entries) =
                self.call_all_shards(port, LcoreRequest::RetireClasses(port, entries), &mut Nanos(0))
            else {
                unreachable!("{REPLY_MISMATCH_MESSAGE}")
            };
            retired.extend(entries);
        }
        retired
    }

    /// Applies `change` on the lcores, and returns the longest pause in forwarding that it caused. Egress ports are
    /// updated before the classifiers, so that no packet is classified into a class that does not exist yet.
    pub(super) fn apply_change(&mut self, change: PlanChange) -> Nanos {
        let mut max_pause = Nanos(0);
        let mut migrations = Vec::new();
        for (port, update) in change.updates {
            let migration = update.migration();
            self.call_all_shards(port, LcoreRequest::UpdatePort(port, update), &mut max_pause);
            let hold_request = migration.map(|migration| LcoreRequest::Migrate(port, migration, Step::Hold));
            migrations
                .extend(hold_request.map(|request| self.call_all_shards(port, request, &mut max_pause)));
        }
        if let Some(rerouting) = change.rerouting {
            for client in &mut self.clients {
                max_pause = max_pause.max(client.call(LcoreRequest::Reroute(rerouting.clone())).1);
            }
        }
        for mut request in migrations {
            for step in [Step::HandOver, Step::TakeOver] {
                let LcoreRequest::Migrate(port, migration, _) = request else {
                    unreachable!("{REPLY_MISMATCH_MESSAGE}")
                };
                request =
                    self.call_all_shards(port, LcoreRequest::Migrate(port, migration, step), &mut max_pause);
            }
        }
        max_pause
    }
}
