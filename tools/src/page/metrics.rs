//! Converts report metrics and guarantees into plot values.
//!
//! A point holds the results of one discipline at one value of each swept key. A scope is a report entry, such as a
//! class or a TCP source, in one phase or over the whole run.

use crate::{
    plot::{Axis, DataPoint},
    sweep::{MetricScope, SweepPoint, SweepResults},
};

/// Returns the guaranteed value of a metric for a class scope at a sweep point, in the report's unit.
pub(super) type GuaranteeGetter = fn(&SweepPoint, &MetricScope) -> Option<f64>;

/// The smaller of the class's guaranteed rate and its offered rate.
pub(super) const GUARANTEED_RATE: GuaranteeGetter = |point, class| {
    let offered = point.get_metric(class, "offered_bps").filter(|offered| offered.mean > 0.0)?;
    Some(offered.mean.min(point.get_guarantee(class)?.rate?.0 as f64))
};
pub(super) const GUARANTEED_DELAY: GuaranteeGetter =
    |point, class| Some(point.get_guarantee(class)?.delay?.0 as f64);
pub(super) const NO_GUARANTEE: GuaranteeGetter = |_, _| None;

/// An axis unit: its size in the report's unit, and its name.
pub(super) type AxisUnit = (f64, &'static str);

pub(super) const MILLISECONDS: AxisUnit = (1e6, "ms");

/// Returns the largest rate unit that suits the highest mean rate of `classes`.
pub(super) fn select_rate_unit(results: &SweepResults, classes: &[&MetricScope]) -> AxisUnit {
    let rates = results
        .points
        .iter()
        .flat_map(|point| classes.iter().filter_map(|class| point.get_metric(class, "rate_bps")));
    let peak = rates.map(|rate| rate.mean).fold(0.0, f64::max);
    let units = [(1e9, "Gbit/s"), (1e6, "Mbit/s"), (1e3, "kbit/s")];
    units.into_iter().find(|&(unit, _)| peak >= 0.99 * unit).unwrap_or((1.0, "bit/s"))
}

/// Returns the title, y axis, metric name and unit size of each plot of a TCP source.
pub(super) fn list_tcp_plots() -> [(&'static str, Axis, &'static str, f64); 3] {
    [
        ("Goodput", Axis::linear("rate (Mbit/s)"), "goodput_bps", 1e6),
        ("Median completion time", Axis::log("time (ms)"), "completion_ns.p50", MILLISECONDS.0),
        ("99th percentile of completion time", Axis::log("time (ms)"), "completion_ns.p99", MILLISECONDS.0),
    ]
}

/// Returns the data point at `x` for `metric_name` of `scope` at `point`, divided by `unit`. Delays are raised to at
/// least 1 µs, because their axis is logarithmic. Returns `None` if the metric was not measured.
pub(super) fn build_data_point(
    x: f64,
    point: &SweepPoint,
    scope: &MetricScope,
    metric_name: &str,
    unit: f64,
) -> Option<DataPoint> {
    const MIN_DELAY_NS: f64 = 1e3;
    let mut data_point = DataPoint::from_estimate(x, point.get_metric(scope, metric_name)?, unit);
    if metric_name.starts_with("delay_ns") {
        data_point.y = data_point.y.max(MIN_DELAY_NS / unit);
    }
    Some(data_point)
}
