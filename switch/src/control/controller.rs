//! The state that the control thread owns, and the operations that span several of its parts.

use anyhow::Result;
use fairswitch_cli::protocol::{ChangeResult, Request};
use fairswitch_pipelines::{
    Plan,
    stats::{ClassQuery, Report, ReportOptions},
};
use fairswitch_units::Time;

use super::{
    link_monitor::LinkMonitor, reloader::Reloader, running_switch::RunningSwitch, stats_poller::StatsPoller,
};
use crate::lcore::Lcore;

/// Coordinates the running switch with link monitoring, statistics polling and reloading.
pub(crate) struct Controller {
    switch: RunningSwitch,
    link_monitor: LinkMonitor,
    stats_poller: StatsPoller,
    reloader: Reloader,
}

impl Controller {
    pub(crate) fn new(switch: RunningSwitch, link_monitor: LinkMonitor, reloader: Reloader) -> Self {
        Self { switch, link_monitor, stats_poller: StatsPoller::default(), reloader }
    }

    /// The running plan: the validated configuration, including live edits, and the schedulers derived from it.
    pub(crate) fn plan(&self) -> &Plan {
        self.switch.plan()
    }

    pub(crate) fn reloader(&self) -> &Reloader {
        &self.reloader
    }

    /// The current time on the lcores' clock.
    pub(super) fn now(&self) -> Time {
        self.switch.now()
    }

    /// Runs the periodic work: polls the lcores, the counters and the links, and releases free memory.
    pub(super) fn run_tick(&mut self) {
        self.switch.poll_shards();
        self.stats_poller.poll_stats(&mut self.switch);
        self.link_monitor.poll_links(&mut self.switch);
        // The reply to any earlier change has been built by now, and the tables that it replaced are freed.
        self.switch.trim_memory_if_requested();
    }

    /// Reads all counters and returns a report with the content that `options` selects.
    pub(crate) fn build_report(&mut self, options: ReportOptions) -> Report {
        let report = self.switch.build_report(options);
        self.annotate_report(report)
    }

    /// Returns a report of the classes that match `query`.
    pub(crate) fn query_classes(&mut self, query: &ClassQuery) -> Result<Report> {
        let report = self.switch.query_classes(query)?;
        Ok(self.annotate_report(report))
    }

    /// Returns the final report of the stopped `lcores`, and frees the packets that they hold.
    pub(crate) fn build_final_report(mut self, mut lcores: Vec<Lcore>) -> Report {
        let report = self.switch.build_final_report(&mut lcores);
        self.annotate_report(report)
    }

    /// Returns the changes that a reload would make. `force` accepts a truncated list.
    pub(super) fn preview_reload(&mut self, force: bool) -> Result<ChangeResult> {
        self.switch.request_memory_trim();
        self.reloader.preview_reload(self.switch.plan(), force)
    }

    /// Reloads the configuration files and applies the changes. `force` accepts a truncated list.
    pub(super) fn reload_config(&mut self, force: bool) -> Result<ChangeResult> {
        self.switch.request_memory_trim();
        let (change, reload) = self.reloader.begin_reload(self.switch.plan_mut(), force)?;
        let result = self.switch.apply_change(change, Vec::new());
        Ok(self.reloader.finish_reload(reload, result))
    }

    /// Applies the live edit in `request`, and returns the resulting changes to the configuration.
    pub(super) fn apply_edit(&mut self, request: &Request) -> Result<ChangeResult> {
        self.switch.apply_edit(request)
    }

    /// Adds the status of the devices, the lcores and the state directory to `report`.
    fn annotate_report(&self, mut report: Report) -> Report {
        for port in &mut report.ports {
            let port_id = self.plan().config().find_port_id(&port.name).ok();
            port.device = port_id.map(|port_id| self.link_monitor.fetch_device_status(port_id));
        }
        report.lcores = self.stats_poller.lcore_reports().to_vec();
        self.reloader.annotate_report(&mut report);
        report
    }
}
