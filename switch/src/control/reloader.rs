//! Reloads the configuration. The files are read and fully validated before the running switch is changed.
//!
//! A list is a CSV or JSON file that the configuration names. A live edit is a change made with `fairswitch ctl`.

use std::fmt;

use anyhow::Result;
use fairswitch_cli::{ConfigArgs, ListContents, TextFile, protocol::ChangeResult};
use fairswitch_pipelines::{
    Config, ConfigDiff, Plan, PlanChange,
    explain::{self, ConfigSource, PacketFields, UnresolvedExplanation},
    lint,
    stats::{PrometheusMetrics, Report},
};

use crate::state::{StateStore, reject_truncated_lists};

/// The outcomes of the reloads, whether `ctl` or SIGHUP requested them.
#[derive(Clone, Copy, Default)]
pub(crate) struct ReloadCounters {
    attempt_count: u64,
    failure_count: u64,
    has_last_failed: bool,
}

impl fmt::Display for ReloadCounters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let series = [
            ("reloads_total", "Reloads that were tried.", self.attempt_count),
            ("reload_failures_total", "Reloads that were rejected.", self.failure_count),
            ("last_reload_successful", "0 if the last reload was rejected.", (!self.has_last_failed).into()),
        ];
        series
            .into_iter()
            .try_for_each(|(name, help, value)| PrometheusMetrics::write_unlabeled(f, name, help, value))
    }
}

/// A reload that is applied to the plan but not yet to the lcores.
pub(super) struct AcceptedReload {
    file: TextFile,
    differences: ConfigDiff,
    force: bool,
}

/// Reloads the configuration files. Holds their last accepted version, which excludes later live edits.
pub(crate) struct Reloader {
    args: ConfigArgs,
    config: Config,
    source: ConfigSource,
    lists: ListContents,
    state: StateStore,
    counters: ReloadCounters,
}

impl Reloader {
    /// `args` names the files to reload. The switch has started with `config`, which was made from `file`.
    pub(crate) fn new(args: ConfigArgs, config: Config, file: TextFile, state: StateStore) -> Reloader {
        let (source, lists) = file.into_source_and_lists();
        Reloader { args, config, source, lists, state, counters: ReloadCounters::default() }
    }

    pub(crate) fn counters(&self) -> ReloadCounters {
        self.counters
    }

    /// Sets the fields of `report` that describe the state directory.
    pub(super) fn annotate_report(&self, report: &mut Report) {
        self.state.annotate_report(report);
    }

    /// Explains how `plan` classifies `packet` from `port`, with the lines of the accepted file.
    pub(super) fn explain_packet(
        &self,
        plan: &Plan,
        port: &str,
        packet: &PacketFields,
    ) -> Result<UnresolvedExplanation> {
        Ok(explain::explain_packet(plan, port, packet, &self.config, &self.source)?)
    }

    /// Returns what a reload with `force` would change in `plan`, or its rejection.
    pub(super) fn preview_reload(&self, plan: &Plan, force: bool) -> Result<ChangeResult> {
        let (config, file) = self.load_files(force)?;
        let warnings =
            lint::check_replacement(plan, &config).map_err(|error| file.make_input_error(error))?;
        let ConfigDiff { changes: changed, reverted_edits: undone, .. } =
            ConfigDiff::from_configs(&self.config, plan.config(), &config);
        Ok(ChangeResult { changed, undone, warnings, ..ChangeResult::default() })
    }

    /// Replaces the configuration of `plan`, or leaves it unchanged on an error. `force` accepts a truncated list. The
    /// caller applies the change, and then calls [`Reloader::finish_reload`]. The attempt is counted in
    /// [`ReloadCounters`].
    pub(super) fn begin_reload(
        &mut self,
        plan: &mut Plan,
        force: bool,
    ) -> Result<(PlanChange, AcceptedReload)> {
        let result = self.replace_config(plan, force);
        self.counters.has_last_failed = result.is_err();
        self.counters.attempt_count += 1;
        self.counters.failure_count += u64::from(result.is_err());
        result
    }

    /// Logs `reload` and stores it in the state directory. Returns `result`, which applying the change produced,
    /// extended with the changed lines and the reverted live edits.
    pub(super) fn finish_reload(&mut self, reload: AcceptedReload, mut result: ChangeResult) -> ChangeResult {
        let ConfigDiff { changes: changed, reverted_edits: undone, .. } = reload.differences;
        for line in &changed {
            tracing::info!("the reload changed {line}");
        }
        for line in &undone {
            tracing::warn!("the reload undid a live edit: {line}");
        }
        result.warnings.extend(self.state.record_reload(&reload.file, reload.force));
        let (source, lists) = reload.file.into_source_and_lists();
        self.source = source;
        self.lists = lists;
        ChangeResult { changed, undone, ..result }
    }

    /// Loads the files and replaces the configuration of `plan`. `force` accepts a truncated list.
    fn replace_config(&mut self, plan: &mut Plan, force: bool) -> Result<(PlanChange, AcceptedReload)> {
        let (config, file) = self.load_files(force)?;
        let running_config = plan.config().clone();
        let change = plan.replace_config(config.clone()).map_err(|error| file.make_input_error(error))?;
        let differences = ConfigDiff::from_configs(&self.config, &running_config, &config);
        self.config = config;
        Ok((change, AcceptedReload { file, differences, force }))
    }

    /// Reads and parses the configuration and its lists. Rejects a truncated list unless `force` is set.
    fn load_files(&self, force: bool) -> Result<(Config, TextFile)> {
        let (config, file) = self.args.load_config()?;
        if !force {
            reject_truncated_lists(&self.lists, file.lists())?;
        }
        Ok((config, file))
    }
}
