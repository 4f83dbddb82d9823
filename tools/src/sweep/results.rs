//! The report of an experiment with several seeds or swept values.
//!
//! A point holds the results of one discipline at one value of each swept key. A scope is a report entry, such as a
//! class or a TCP source, in one phase or over the whole run.

use std::collections::BTreeMap;

use serde::Serialize;

use super::{metrics::MetricScope, point::SweepPoint};

/// All points of an experiment, as serialized in the JSON report.
#[derive(Serialize)]
pub(crate) struct SweepResults {
    pub(crate) title: String,
    pub(crate) mode: &'static str,
    /// The first of `seeds` consecutive seeds.
    pub(crate) seed: u64,
    pub(crate) seeds: usize,
    /// The keys of `--set`, and their values.
    pub(crate) set: BTreeMap<String, String>,
    /// The keys of `--sweep`.
    pub(crate) sweep: Vec<String>,
    /// Ordered with the first swept key varying slowest and the discipline fastest.
    pub(crate) points: Vec<SweepPoint>,
}

impl SweepResults {
    /// Returns whether the experiment has one seed and no sweep.
    pub(crate) fn is_single_run(&self) -> bool {
        self.seeds == 1 && self.sweep.is_empty()
    }

    /// Returns the whole-run scopes of the report array `list`, in order of first appearance.
    pub(crate) fn list_scopes(&self, list: &str) -> Vec<&MetricScope> {
        let mut seen = std::collections::HashSet::new();
        let scopes = self.points.iter().flat_map(|point| &point.results).map(|summary| &summary.scope);
        scopes.filter(|scope| scope.list == list && scope.phase.is_none() && seen.insert(*scope)).collect()
    }

    pub(crate) fn count_phases(&self) -> usize {
        self.points.iter().map(|point| point.first_run.phases.len()).max().unwrap_or(0)
    }

    /// Returns the time range of the 1-based `phase`, or its number if the range differs between points.
    pub(crate) fn format_phase_name(&self, phase: usize) -> String {
        let times = |point: &SweepPoint| {
            point.first_run.phases.get(phase - 1).map(|phase| (phase.start_s, phase.end_s))
        };
        let first = times(&self.points[0]);
        match first {
            Some((start, end)) if self.points.iter().all(|point| times(point) == first) => {
                format!("{start} to {end} s")
            }
            _ => format!("phase {phase}"),
        }
    }

    /// Returns the name of `class`, prefixed by its port's name if the results cover several ports.
    pub(crate) fn format_class_label(&self, class: &MetricScope) -> String {
        let classes = &self.points[0].first_run.classes;
        let one_port = classes.first().map(|first| &first.port) == classes.last().map(|last| &last.port);
        if one_port || class.port.is_empty() {
            class.name.clone()
        } else {
            format!("{}/{}", class.port, class.name)
        }
    }

    /// Returns the subtitle, which lists the `--set` overrides and the seeds.
    pub(crate) fn describe_method(&self) -> String {
        let set: String = self.set.iter().map(|(key, value)| format!("{key}={value}, ")).collect();
        match self.seeds {
            1 => format!("{set}seed {}", self.seed),
            seeds => format!("{set}means and 95% confidence intervals over {seeds} seeds from {}", self.seed),
        }
    }
}
