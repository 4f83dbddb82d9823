//! Keeps the plan, the statistics and the lcores consistent with each other.
//!
//! The plan is the validated configuration with the schedulers and classifiers derived from it. A shard is the part of
//! a port's egress scheduler that one lcore runs. Retiring a removed class collects its final counters.

use anyhow::Result;
use fairswitch_cli as cli;
use fairswitch_cli::protocol::{ChangeResult, Request};
use fairswitch_datapath::{
    egress::{ClassCounters, Samples},
    packet::PortId,
};
use fairswitch_dpdk::TscClock;
use fairswitch_pipelines::{
    ConfigDiff, Plan, PlanChange, lint,
    stats::{ClassQuery, Report, ReportOptions, Statistics},
};
use fairswitch_units::Time;

use super::lcore_handles::LcoreHandles;
use crate::lcore::Lcore;

/// A plan, the lcores that execute it, and the statistics collected from them.
pub(crate) struct RunningSwitch {
    plan: Plan,
    statistics: Statistics,
    lcores: LcoreHandles,
    clock: TscClock,
    /// An empty buffer of delay samples, reused for the next exchange with a shard.
    spare_samples: Option<Samples>,
    /// Whether a whole port may have been planned since free memory was last returned to the system.
    needs_memory_trim: bool,
}

impl RunningSwitch {
    /// `lcores` must have been built from `plan`, and must read their time from `clock`.
    pub(crate) fn new(plan: Plan, lcores: LcoreHandles, clock: TscClock) -> Self {
        Self {
            statistics: Statistics::new(&plan),
            plan,
            lcores,
            clock,
            spare_samples: None,
            needs_memory_trim: false,
        }
    }

    pub(super) fn plan(&self) -> &Plan {
        &self.plan
    }

    /// The caller must pass any [`PlanChange`] that it obtains to [`RunningSwitch::apply_change`].
    pub(super) fn plan_mut(&mut self) -> &mut Plan {
        &mut self.plan
    }

    pub(super) fn lcores_mut(&mut self) -> &mut LcoreHandles {
        &mut self.lcores
    }

    pub(super) fn port_count(&self) -> usize {
        self.lcores.port_count()
    }

    /// The current time on the lcores' clock.
    pub(super) fn now(&self) -> Time {
        self.clock.now()
    }

    /// Makes the next call of [`RunningSwitch::trim_memory_if_requested`] release free memory.
    pub(super) fn request_memory_trim(&mut self) {
        self.needs_memory_trim = true;
    }

    /// Returns free heap memory to the system if a change may have freed a large amount.
    pub(super) fn trim_memory_if_requested(&mut self) {
        if std::mem::take(&mut self.needs_memory_trim) {
            cli::allocator::release_free_memory();
        }
    }

    /// Fetches the delay samples of every shard, and retires the removed classes that have drained.
    pub(super) fn poll_shards(&mut self) {
        for port in 0..self.port_count() {
            let draining_ids: Vec<_> = self.plan.iter_draining_class_ids(port).collect();
            let retired = self.lcores.retire_classes(port, &draining_ids);
            self.fetch_samples(port);
            if !retired.is_empty() {
                self.statistics.retire_classes(&mut self.plan, port, &retired);
            }
        }
    }

    /// Moves the delay samples of each shard of `port` into the statistics.
    fn fetch_samples(&mut self, port: PortId) {
        for shard in 0..self.lcores.get_shard_count(port) {
            let mut samples =
                self.lcores.fetch_samples(port, shard, self.spare_samples.take().unwrap_or_default());
            self.statistics.record_samples(&self.plan, port, &mut samples);
            self.spare_samples = Some(samples);
        }
    }

    /// Records one chunk of the counters of `port`, starting at class id `first_class`, in the recent statistics.
    /// Returns the number of class ids in the chunk, and the number that a complete sweep covers.
    pub(super) fn sweep_counter_chunk(&mut self, port: PortId, first_class: usize) -> (usize, usize) {
        let counters = self.lcores.fetch_counter_chunk(port, first_class);
        let class_count =
            self.statistics.record_sweep_chunk(&self.plan, port, first_class, &counters, self.clock.now());
        (counters.len(), class_count)
    }

    /// Reads all counters from the lcores, and returns a report with the content that `options` selects. Also calls
    /// [`RunningSwitch::poll_shards`].
    pub(super) fn build_report(&mut self, options: ReportOptions) -> Report {
        self.poll_shards();
        let now = self.clock.now();
        let class_counters: Vec<_> =
            (0..self.port_count()).map(|port| self.lcores.fetch_class_counters(port)).collect();
        let rx_counters = self.lcores.fetch_rx_counters();
        self.statistics.build_report(options, &self.plan, now, &rx_counters, &class_counters)
    }

    /// Reads the counters of the ports that `query` selects, and returns a report of the matching classes. Also calls
    /// [`RunningSwitch::poll_shards`].
    pub(super) fn query_classes(&mut self, query: &ClassQuery) -> Result<Report> {
        self.poll_shards();
        let now = self.clock.now();
        let mut class_counters = vec![Vec::new(); self.port_count()];
        for (port, config) in self.plan.config().ports.iter().enumerate() {
            if query.port.as_ref().is_none_or(|name| *name == config.name) {
                class_counters[port] = self.lcores.fetch_class_counters(port);
            }
        }
        // The RX counters are read last, so that a report never shows more packets sent than received.
        let rx_counters = self.lcores.fetch_rx_counters();
        Ok(self.statistics.query_classes(&self.plan, query, now, &rx_counters, &class_counters)?)
    }

    /// Drains the batches and rings of the stopped `lcores`, and returns a report of their counters.
    pub(super) fn build_final_report(&mut self, lcores: &mut [Lcore]) -> Report {
        let stop_time = self.clock.now();
        let mut shard_counters = vec![Vec::new(); self.port_count()];
        for lcore in lcores.iter_mut() {
            lcore.flush_shard_batches(&self.clock);
        }
        for tx_port in lcores.iter_mut().flat_map(|lcore| lcore.tx_ports_mut()) {
            let (mut samples, counters) = tx_port.collect_final_stats(&self.clock);
            self.statistics.record_samples(&self.plan, tx_port.port(), &mut samples);
            shard_counters[tx_port.port()].push(counters);
        }
        let class_counters: Vec<_> =
            shard_counters.into_iter().map(|shards| ClassCounters::merge(shards.into_iter())).collect();
        let rx_counters: Vec<_> = lcores.iter().map(|lcore| lcore.rx_counters().to_vec()).collect();
        self.statistics.build_report(
            ReportOptions::default(),
            &self.plan,
            stop_time,
            &rx_counters,
            &class_counters,
        )
    }

    /// Applies the live edit in `request` to the plan and the lcores. Returns the changes to the configuration.
    pub(super) fn apply_edit(&mut self, request: &Request) -> Result<ChangeResult> {
        let mut warnings = Vec::new();
        let old_config = self.plan.extract_class_config(request.get_edited_class());
        let change =
            request.apply_to(&mut self.plan, &mut warnings).inspect_err(|_| self.needs_memory_trim = true)?;
        let result = self.apply_change(change, warnings);
        let new_config = self.plan.extract_class_config(request.get_edited_class());
        let changed = ConfigDiff::from_configs(&old_config, &old_config, &new_config).changes;
        Ok(ChangeResult { changed, ..result })
    }

    /// Sends `change`, which the plan already includes, to the lcores. Logs and returns `warnings`, extended with the
    /// warnings of the changed ports.
    pub(super) fn apply_change(&mut self, change: PlanChange, mut warnings: Vec<String>) -> ChangeResult {
        let ports_to_lint = lint::list_ports_to_lint(&self.plan, &change);
        self.lcores.set_max_idle_sleep(self.plan.get_max_idle_sleep());
        let rebuilt_ports: Vec<PortId> =
            change.updates.iter().filter(|(_, update)| update.is_rebuild()).map(|&(port, _)| port).collect();
        let max_pause = self.lcores.apply_change(change);
        self.needs_memory_trim |= !rebuilt_ports.is_empty();
        for port in rebuilt_ports {
            self.statistics.sync_hierarchy(&self.plan, port, |class_ids| {
                self.lcores.fetch_selected_counters(port, class_ids)
            });
        }
        warnings
            .extend(ports_to_lint.into_iter().flat_map(|port| lint::collect_port_warnings(&self.plan, port)));
        cli::log_warnings(warnings.iter().cloned());
        ChangeResult { warnings, pause_ns: max_pause.0, ..ChangeResult::default() }
    }
}
