//! The plots of an experiment without a sweep: each class under all disciplines, by phase and over time.
//!
//! A point holds the results of one discipline at one value of each swept key. A scope is a report entry, such as a
//! class or a TCP source, in one phase or over the whole run.

use super::metrics::{
    AxisUnit, GUARANTEED_DELAY, GUARANTEED_RATE, GuaranteeGetter, MILLISECONDS, NO_GUARANTEE,
    build_data_point, list_tcp_plots, select_rate_unit,
};
use crate::{
    measure::ClassResult,
    plot::{self, Axis, Chart, DataPoint, SeriesStyle},
    sweep::{MetricScope, SweepPoint, SweepResults},
};

/// Returns the first seed's result for `class` at `point`.
fn find_class_result<'a>(point: &'a SweepPoint, class: &MetricScope) -> Option<&'a ClassResult> {
    point.first_run.classes.iter().find(|result| result.port == class.port && result.name == class.name)
}

/// Returns a grouped chart of `metric_name` of `class` by phase, divided by `unit`, with one series for each
/// discipline. `get_guarantee` supplies the reference values.
fn build_phase_chart(
    results: &SweepResults,
    class: &MetricScope,
    title: &str,
    y_axis: Axis,
    metric_name: &str,
    unit: f64,
    get_guarantee: GuaranteeGetter,
) -> Chart {
    let phases = || 1..=results.count_phases();
    let mut chart = Chart::new(
        title,
        Axis::categorical("phase", phases().map(|phase| results.format_phase_name(phase))),
        y_axis,
    );
    for (color_index, point) in results.points.iter().enumerate() {
        let build_point = |phase: usize| {
            let phase_scope = class.with_phase(Some(phase));
            let limit = get_guarantee(point, &phase_scope).map(|limit| limit / unit);
            Some(DataPoint {
                reference_value: limit,
                ..build_data_point((phase - 1) as f64, point, &phase_scope, metric_name, unit)?
            })
        };
        let data_points: Vec<DataPoint> = phases().filter_map(build_point).collect();
        if data_points.iter().any(|data_point| data_point.reference_value.is_some()) {
            chart.footnote = "black dash: what that discipline guarantees";
        }
        chart.add_series(&point.scheduler, color_index, SeriesStyle::Grouped, data_points);
    }
    chart
}

fn build_rate_axis((_, name): AxisUnit) -> Axis {
    Axis::linear(format!("rate ({name})"))
}

/// Returns the charts of `class`: rate, maximum delay and loss by phase, the rate timeline and the delay tail.
pub(super) fn build_class_charts(results: &SweepResults, class: &MetricScope) -> Vec<Chart> {
    let unit = select_rate_unit(results, &[class]);
    let ms = MILLISECONDS.0;
    let mut timeline = Chart::new("Rate over time", Axis::linear("time (s)"), build_rate_axis(unit));
    let mut tails = Chart::new_delay_tail("Delay tail, whole run");
    for (color_index, point) in results.points.iter().enumerate() {
        let Some(result) = find_class_result(point, class) else { continue };
        timeline.add_timeline(
            &point.scheduler,
            color_index,
            point.first_run.timeline_step_s,
            &result.timeline_bps,
            unit.0,
        );
        timeline.shaded_ranges.clone_from(&result.outages_s);
        tails.add_delay_tail(&point.scheduler, color_index, result);
        if let Some(rate) = point.get_guarantee(class).and_then(|guarantee| guarantee.rate) {
            timeline.add_series(
                "",
                color_index,
                SeriesStyle::ReferenceLine,
                [f64::NEG_INFINITY, f64::INFINITY].map(|x| (x, rate.0 as f64 / unit.0)),
            );
            timeline.footnote = "dashed: guaranteed rate";
        }
        if let Some(delay) = GUARANTEED_DELAY(point, class) {
            tails.add_series(
                "",
                color_index,
                SeriesStyle::ReferenceLine,
                [0.0, f64::INFINITY].map(|y| (delay / ms, y)),
            );
            tails.footnote = "mark: the longest delay; dashed: guaranteed bound";
        }
    }
    if !timeline.shaded_ranges.is_empty() {
        timeline.footnote = "shaded: its channel is bad; dashed: guaranteed rate, if any";
    }
    let mut charts = vec![timeline, tails];
    // A chart with a single bar would add nothing to the tables.
    if results.points.len() > 1 || results.count_phases() > 1 || results.seeds > 1 {
        let bars = [
            build_phase_chart(
                results,
                class,
                "Rate",
                build_rate_axis(unit),
                "rate_bps",
                unit.0,
                GUARANTEED_RATE,
            ),
            build_phase_chart(
                results,
                class,
                "Longest delay",
                Axis::log("delay (ms)"),
                "delay_ns.max",
                ms,
                GUARANTEED_DELAY,
            ),
            build_phase_chart(
                results,
                class,
                "Loss",
                Axis::linear("packets lost (%)"),
                "loss",
                0.01,
                NO_GUARANTEE,
            ),
        ];
        charts.splice(..0, bars);
    }
    charts
}

/// Returns the goodput and completion time charts of the TCP `source`, by phase.
pub(super) fn build_tcp_charts(results: &SweepResults, source: &MetricScope) -> Vec<Chart> {
    let charts = list_tcp_plots().map(|(title, y_axis, metric_name, unit)| {
        build_phase_chart(results, source, title, y_axis, metric_name, unit, NO_GUARANTEE)
    });
    charts.into()
}

/// Returns one chart for each discipline, with shared axes. `new` creates a chart from its title, and `add` adds the
/// series of each of `classes`.
fn build_discipline_charts(
    results: &SweepResults,
    classes: &[&MetricScope],
    new: impl Fn(&str) -> Chart,
    add: impl Fn(&mut Chart, String, usize, &SweepPoint, &ClassResult),
) -> Vec<Chart> {
    let chart = |point: &SweepPoint| {
        let mut chart = new(&point.scheduler);
        for (color_index, class) in classes.iter().enumerate() {
            if let Some(result) = find_class_result(point, class) {
                add(&mut chart, results.format_class_label(class), color_index, point, result);
            }
        }
        chart
    };
    let mut charts: Vec<Chart> = results.points.iter().map(chart).collect();
    plot::share_axes(&mut charts);
    charts
}

/// Returns a chart for each discipline with the rate timelines of all `classes`.
pub(super) fn build_combined_rate_charts(results: &SweepResults, classes: &[&MetricScope]) -> Vec<Chart> {
    let unit = select_rate_unit(results, classes);
    let new = |title: &str| Chart::new(title, Axis::linear("time (s)"), build_rate_axis(unit));
    build_discipline_charts(results, classes, new, |chart, name, color_index, point, class| {
        chart.add_timeline(name, color_index, point.first_run.timeline_step_s, &class.timeline_bps, unit.0);
    })
}

/// Returns a chart for each discipline with the delay tails of all `classes`.
pub(super) fn build_combined_tail_charts(results: &SweepResults, classes: &[&MetricScope]) -> Vec<Chart> {
    build_discipline_charts(
        results,
        classes,
        |title| Chart::new_delay_tail(title),
        |chart, name, color_index, _, class| chart.add_delay_tail(name, color_index, class),
    )
}
