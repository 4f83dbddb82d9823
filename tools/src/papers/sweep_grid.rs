//! Runs several variants of a scenario at several points of a parameter sweep. A variant is a discipline's name
//! followed by key overrides.

use anyhow::Result;

use super::variants::{ScenarioFile, VariantRuns};
use crate::{
    measure::RunResult,
    plot::{Axis, Chart, DataPoint, SeriesStyle},
    sweep::MeanEstimate,
};

/// The runs of several named variants (curves) at each point of a sweep, on all seeds.
pub(super) struct SweepGrid {
    curve_names: Vec<&'static str>,
    pub(super) x_values: Vec<f64>,
    pub(super) runs: Vec<VariantRuns>,
}

impl SweepGrid {
    /// Runs `file` for each combination of `curves`, which are `(name, variant)`, and `points`, which are `(x value,
    /// extra overrides)`.
    pub(super) fn run(
        file: ScenarioFile,
        curves: &[(&'static str, &str)],
        points: &[(f64, String)],
    ) -> Result<SweepGrid> {
        let variants = curves.iter().flat_map(|(_, variant)| {
            points.iter().map(move |(_, overrides)| format!("{variant} {overrides}"))
        });
        Ok(SweepGrid {
            curve_names: curves.iter().map(|curve| curve.0).collect(),
            x_values: points.iter().map(|point| point.0).collect(),
            runs: file.run_all_seeds(&variants.collect::<Vec<_>>())?,
        })
    }

    /// Returns the runs at the indices `curve` and `point`.
    pub(super) fn get_runs(&self, curve: usize, point: usize) -> &VariantRuns {
        &self.runs[curve * self.x_values.len() + point]
    }

    /// Returns the mean of `metric` at each point of the curve with index `curve`.
    pub(super) fn estimate_curve(
        &self,
        curve: usize,
        metric: impl Fn(&RunResult) -> f64,
    ) -> Vec<MeanEstimate> {
        (0..self.x_values.len()).map(|point| self.get_runs(curve, point).estimate_metric(&metric)).collect()
    }

    /// Plots `metric` with a line for each curve. `x` is the label of the x axis.
    pub(super) fn build_chart(
        &self,
        title: &str,
        x: &str,
        y: Axis,
        metric: impl Fn(&RunResult) -> f64,
    ) -> Chart {
        let mut chart = Chart::new(title, Axis::fitted(x), y);
        for (series_index, &name) in self.curve_names.iter().enumerate() {
            let data_points = self
                .x_values
                .iter()
                .zip(self.estimate_curve(series_index, &metric))
                .map(|(&x, y)| DataPoint::from_estimate(x, &y, 1.0));
            chart.add_series(name, series_index, SeriesStyle::LineWithMarkers, data_points);
        }
        chart
    }
}
