//! The results of one combination of swept values and discipline, aggregated over seeds.
//!
//! A scope is a report entry, such as a class or a TCP source, in one phase or over the whole run.

use std::collections::{BTreeMap, HashMap};

use anyhow::Result;
use fairswitch_pipelines::EffectiveGuarantee;
use serde::Serialize;

use super::{
    estimate::MeanEstimate,
    metrics::{self, MetricScope, MetricValues},
};
use crate::{measure::RunResult, scenario::Network};

/// Guarantees keyed by port name and class name.
type GuaranteeMap = HashMap<(String, String), EffectiveGuarantee>;

/// The aggregated results of one discipline at one value of each swept key.
#[derive(Serialize)]
pub(crate) struct SweepPoint {
    pub(crate) values: Vec<String>,
    pub(crate) scheduler: String,
    pub(crate) results: Vec<MetricSummary>,
    #[serde(skip)]
    result_indices: HashMap<MetricScope, usize>,
    /// The complete result of the first seed.
    #[serde(skip)]
    pub(crate) first_run: RunResult,
    /// Empty for a scenario with links, because a guarantee covers one switch only.
    #[serde(skip)]
    pub(crate) guarantees: GuaranteeMap,
}

/// The estimate of each metric of one scope, keyed by metric name.
#[derive(Serialize)]
pub(crate) struct MetricSummary {
    #[serde(flatten)]
    pub(crate) scope: MetricScope,
    #[serde(rename = "figures")]
    pub(crate) estimates: BTreeMap<String, MeanEstimate>,
}

/// The data retained from one run until all seeds have finished.
pub(crate) struct RunSample {
    metrics: Vec<(MetricScope, MetricValues)>,
    full_run: Option<(RunResult, GuaranteeMap)>,
}

impl RunSample {
    /// Extracts the metrics of `run`. If `is_first` (the first seed), also retains `run` and the guarantees of
    /// `network`.
    pub(crate) fn new(network: &Network, run: RunResult, is_first: bool) -> Result<RunSample> {
        Ok(RunSample {
            metrics: metrics::extract_run_metrics(&run)?,
            full_run: is_first.then(|| (run, network.collect_guarantees())),
        })
    }
}

impl SweepPoint {
    /// Aggregates `samples`, which are in seed order, for the swept `values`. Panics unless a sample was created with
    /// `is_first`.
    pub(crate) fn new(values: Vec<String>, samples: impl Iterator<Item = RunSample>) -> SweepPoint {
        let mut results = Vec::new();
        let mut result_indices = HashMap::new();
        let mut full_run = None;
        let mut seeds = 0;
        for sample in samples {
            full_run = full_run.or(sample.full_run);
            for (scope, metric_values) in sample.metrics {
                let index = *result_indices.entry(scope).or_insert_with_key(|scope: &MetricScope| {
                    results.push(MetricSummary { scope: scope.clone(), estimates: BTreeMap::new() });
                    results.len() - 1
                });
                for (name, number) in metric_values {
                    let defaults_to_zero = metrics::is_count_or_rate(&name);
                    let samples = &mut results[index].estimates.entry(name).or_default().samples;
                    if defaults_to_zero {
                        samples.resize(seeds, 0.0);
                    }
                    samples.push(number);
                }
            }
            seeds += 1;
        }
        for (name, estimate) in results.iter_mut().flat_map(|summary| &mut summary.estimates) {
            if metrics::is_count_or_rate(name) {
                estimate.samples.resize(seeds, 0.0);
            }
            *estimate = estimate.samples.drain(..).collect();
        }
        let (first_run, guarantees) = full_run.expect("the first seed's run is kept");
        SweepPoint {
            values,
            scheduler: first_run.scheduler.clone(),
            results,
            result_indices,
            first_run,
            guarantees,
        }
    }

    /// Returns the estimate of metric `name` in `scope`, if any run measured it.
    pub(crate) fn get_metric(&self, scope: &MetricScope, name: &str) -> Option<&MeanEstimate> {
        self.results[*self.result_indices.get(scope)?].estimates.get(name)
    }

    pub(crate) fn get_guarantee(&self, class: &MetricScope) -> Option<&EffectiveGuarantee> {
        self.guarantees.get(&(class.port.clone(), class.name.clone()))
    }
}
