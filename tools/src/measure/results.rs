//! The results of one run, as serialized in the JSON report. docs/lab.md describes the fields.

use std::collections::BTreeMap;

use fairswitch_pipelines::stats::Report;
use serde::Serialize;

use super::{interval_stats::ClassMetrics, tcp::TcpResult};

/// The measurements of one run: one discipline, one seed and one value of each swept key.
#[derive(Debug, Serialize)]
pub(crate) struct RunResult {
    pub(crate) scheduler: String,
    pub(crate) phases: Vec<PhaseResult>,
    pub(crate) classes: Vec<ClassResult>,
    /// One for each TCP source.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) tcp: Vec<TcpResult>,
    pub(crate) timeline_step_s: f64,
    /// Each switch's own final report.
    pub(crate) switches: Vec<Report>,
}

/// The measured interval of one phase, and the largest fairness index of any port in it.
#[derive(Debug, Serialize)]
pub(crate) struct PhaseResult {
    pub(crate) start_s: f64,
    pub(crate) end_s: f64,
    /// The largest difference in weight-normalized service between two backlogged classes: 0 is fair. `None` if it is
    /// undefined for every port.
    pub(crate) fairness_index: Option<f64>,
}

/// The measurements of one class of one egress port.
#[derive(Debug, Serialize)]
pub(crate) struct ClassResult {
    pub(crate) port: String,
    pub(crate) name: String,
    /// The metrics over the whole run.
    #[serde(flatten)]
    pub(crate) whole: ClassMetrics,
    pub(crate) phases: Vec<ClassMetrics>,
    pub(crate) reordered_packets: u64,
    /// By type of video frame.
    pub(crate) frames: BTreeMap<String, VideoFrameCounts>,
    /// The first 1,000 `(start, end)` intervals in which the class's emulated channel was in the bad state.
    pub(crate) outages_s: Vec<(f64, f64)>,
    /// The rate in each time bin of `RunResult::timeline_step_s`.
    pub(crate) timeline_bps: Vec<u64>,
    /// The delay at each percentile from 0 to 100.
    pub(crate) delay_quantiles_ns: Vec<u64>,
}

/// Counts of video frames: `whole` arrived completely, `broken` arrived partially, and the remainder of `sent` were
/// lost.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(crate) struct VideoFrameCounts {
    pub(crate) sent: u64,
    pub(crate) whole: u64,
    pub(crate) broken: u64,
}
