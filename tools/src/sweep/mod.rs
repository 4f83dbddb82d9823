//! Aggregates the runs of a scenario over seeds and swept values. docs/sweeps.md describes the report.

mod estimate;
mod metrics;
mod point;
mod results;
mod tables;

pub(crate) use self::{
    estimate::MeanEstimate,
    metrics::MetricScope,
    point::{RunSample, SweepPoint},
    results::SweepResults,
};
