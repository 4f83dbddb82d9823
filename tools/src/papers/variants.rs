//! Runs variants of a scenario over several seeds, and estimates metrics from the runs. A variant is a discipline's
//! name followed by key overrides, such as `"mgfq period=500us"`; `key=` unsets a key.

use anyhow::{Context, Error, Result};

use super::metrics::RunMetrics;
use crate::{
    measure::RunResult,
    parallel,
    plot::{Axis, Chart},
    scenario::{KeyOverride, Network, Scenario},
    sim,
    sweep::MeanEstimate,
};

/// The number of seeds for a scenario with random sources.
pub(super) const SEED_COUNT: usize = 10;

/// A scenario's name and text.
#[derive(Clone, Copy)]
pub(super) struct ScenarioFile {
    pub(super) name: &'static str,
    pub(super) text: &'static str,
}

/// Embeds the file `$name` of conf/scenarios as a [`ScenarioFile`].
macro_rules! scenario {
    ($name:literal) => {
        $crate::papers::variants::ScenarioFile {
            name: $name,
            text: include_str!(concat!("../../../conf/scenarios/", $name)),
        }
    };
}
pub(super) use scenario;

/// The runs of one variant, by seed.
pub(super) struct VariantRuns(pub(super) Vec<RunResult>);

impl ScenarioFile {
    /// Returns the result of `measure` for each of `variants` on each of `seed_count` seeds. A variant is a
    /// discipline's name followed by space-separated overrides in the syntax of `--set`.
    fn measure_variants<T: Send>(
        self,
        variants: &[impl AsRef<str>],
        seed_count: usize,
        measure: fn(&Network) -> Result<T>,
    ) -> Result<Vec<Vec<T>>> {
        let parse_variant = |variant: &str| {
            let mut words = variant.split_whitespace();
            let scheduler = words.next().unwrap_or_default().parse()?;
            let overrides = words.map(str::parse).collect::<Result<Vec<KeyOverride>, String>>()?;
            Ok::<_, String>((Scenario::parse_with_overrides(self.text, &overrides)?, scheduler))
        };
        let variants = variants.iter().map(|variant| parse_variant(variant.as_ref()).map_err(Error::msg));
        let variants = variants.collect::<Result<Vec<_>>>().context(self.name)?;
        let results = parallel::map_jobs(self.name, variants.len() * seed_count, |job_index| {
            let (scenario, scheduler) = &variants[job_index / seed_count];
            measure(&Network::new(&scenario.with_seed_offset(job_index % seed_count), Some(*scheduler))?)
        });
        let mut results = results?.into_iter();
        Ok(variants.iter().map(|_| results.by_ref().take(seed_count).collect()).collect())
    }

    /// Returns the result of `measure` for each of `variants` on each of [`SEED_COUNT`] seeds.
    pub(super) fn measure_all_seeds<T: Send>(
        self,
        variants: &[impl AsRef<str>],
        measure: fn(&Network) -> Result<T>,
    ) -> Result<Vec<Vec<T>>> {
        self.measure_variants(variants, SEED_COUNT, measure)
    }

    /// Simulates each of `variants` on [`SEED_COUNT`] seeds.
    pub(super) fn run_all_seeds(self, variants: &[impl AsRef<str>]) -> Result<Vec<VariantRuns>> {
        Ok(self.measure_all_seeds(variants, sim::run_simulation)?.into_iter().map(VariantRuns).collect())
    }

    /// Simulates each of `variants` on one seed, which is enough if no source is random.
    pub(super) fn run_single_seed(self, variants: &[impl AsRef<str>]) -> Result<Vec<VariantRuns>> {
        Ok(self.measure_variants(variants, 1, sim::run_simulation)?.into_iter().map(VariantRuns).collect())
    }
}

impl VariantRuns {
    /// Returns the run on the first seed.
    pub(super) fn first(&self) -> &RunResult {
        &self.0[0]
    }

    /// Returns the mean of `metric` over the seeds.
    pub(super) fn estimate_metric(&self, metric: impl Fn(&RunResult) -> f64) -> MeanEstimate {
        self.0.iter().map(metric).collect()
    }

    /// The rates of the classes that were offered anything in `phase`, in units of `unit_bps` bits per second.
    pub(super) fn estimate_rates(&self, phase: usize, unit_bps: f64) -> Vec<MeanEstimate> {
        let active = self.first().classes.iter().filter(|class| class.phases[phase].offered_packets > 0);
        active
            .map(|class| {
                self.estimate_metric(|run| {
                    run.get_class(&class.name).phases[phase].rate_bps as f64 / unit_bps
                })
            })
            .collect()
    }

    /// Returns the mean fairness index in `phase`: 0 is perfectly fair, and NaN means that a run has no index.
    pub(super) fn estimate_fairness(&self, phase: usize) -> MeanEstimate {
        self.estimate_metric(|run| run.phases[phase].fairness_index.unwrap_or(f64::NAN))
    }

    /// Returns the number of reordered packets in all classes and runs.
    pub(super) fn count_reordered(&self) -> u64 {
        self.0.iter().flat_map(|run| &run.classes).map(|class| class.reordered_packets).sum()
    }

    /// Plots each class's rate over time on the first seed, in units of `unit_bps`. Each point averages
    /// `bins_per_point` timeline bins.
    pub(super) fn build_timeline_chart(
        &self,
        title: impl Into<String>,
        unit_bps: f64,
        bins_per_point: usize,
    ) -> Chart {
        let mut chart = Chart::new(title, Axis::linear("time (s)"), Axis::linear("rate (Mbit/s)"));
        for (series_index, class) in self.first().classes.iter().enumerate() {
            let rates: Vec<u64> = class
                .timeline_bps
                .chunks_exact(bins_per_point)
                .map(|rates| rates.iter().sum::<u64>() / bins_per_point as u64)
                .collect();
            chart.add_timeline(
                &class.name,
                series_index,
                self.first().timeline_step_s * bins_per_point as f64,
                &rates,
                unit_bps,
            );
            chart.shaded_ranges.extend(&class.outages_s);
        }
        if !chart.shaded_ranges.is_empty() {
            chart.footnote = "shaded: the first class's channel is bad";
        }
        chart
    }
}
