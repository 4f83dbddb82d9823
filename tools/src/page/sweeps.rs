//! The plots of a sweep. The x axis is the first swept key, with one curve for each combination of discipline and
//! other keys.
//!
//! A point holds the results of one discipline at one value of each swept key. A scope is a report entry, such as a
//! class or a TCP source, in one phase or over the whole run.

use fairswitch_units::{Nanos, Rate, Size};

use super::metrics::{
    GUARANTEED_DELAY, GUARANTEED_RATE, GuaranteeGetter, MILLISECONDS, NO_GUARANTEE, build_data_point,
    list_tcp_plots, select_rate_unit,
};
use crate::{
    plot::{Axis, Chart, SeriesStyle},
    sweep::{MetricScope, SweepPoint, SweepResults},
};

/// With more phases than this, the plots show the whole run.
const MAX_PLOTTED_PHASES: usize = 6;

/// Returns the x axis for the `values` of the swept `key`, and the position of each value. Non-numeric values are
/// spaced evenly.
fn build_sweep_axis(key: &str, values: &[&str]) -> (Axis, Vec<f64>) {
    type ValueParser = fn(&str) -> Option<f64>;
    let parsers: [(&str, ValueParser); 4] = [
        ("", |text| text.parse().ok().filter(|number: &f64| number.is_finite())),
        (" (ms)", |text| text.parse().ok().map(|time: Nanos| time.0 as f64 / 1e6)),
        (" (Mbit/s)", |text| text.parse().ok().map(|rate: Rate| rate.0 as f64 / 1e6)),
        (" (bytes)", |text| text.parse().ok().map(|size: Size| size.0 as f64)),
    ];
    for (unit, parse_value) in parsers {
        let Some(positions) = values.iter().map(|value| parse_value(value)).collect::<Option<Vec<f64>>>()
        else {
            continue;
        };
        let is_wide = positions.iter().all(|&position| position > 0.0)
            && positions.iter().any(|large| positions.iter().any(|small| *large >= 50.0 * small));
        let title = format!("{key}{unit}");
        return (if is_wide { Axis::log(title) } else { Axis::fitted(title) }, positions);
    }
    (Axis::categorical(key, values.iter().copied()), (0..values.len()).map(|index| index as f64).collect())
}

/// Returns a chart of `metric_name` of `scope`, divided by `unit`, against the first swept key. `get_guarantee`
/// supplies the dashed reference lines.
fn build_sweep_chart(
    results: &SweepResults,
    scope: &MetricScope,
    title: String,
    y_axis: Axis,
    metric_name: &str,
    unit: f64,
    get_guarantee: GuaranteeGetter,
) -> Chart {
    let columns: Vec<&[SweepPoint]> = results.points.chunk_by(|a, b| a.values[0] == b.values[0]).collect();
    let values: Vec<&str> = columns.iter().map(|column| column[0].values[0].as_str()).collect();
    let (x, positions) = build_sweep_axis(&results.sweep[0], &values);
    let mut chart = Chart::new(title, x, y_axis);
    for (color_index, first) in columns[0].iter().enumerate() {
        let mut points: Vec<(f64, &SweepPoint)> =
            positions.iter().zip(&columns).map(|(&x, column)| (x, &column[color_index])).collect();
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
        let is_one_discipline = points.iter().all(|(_, point)| point.scheduler == first.scheduler);
        let others =
            results.sweep.iter().zip(&first.values).skip(1).map(|(key, value)| format!("{key}={value}"));
        let name: Vec<String> =
            is_one_discipline.then(|| first.scheduler.clone()).into_iter().chain(others).collect();
        let data_points =
            points.iter().filter_map(|&(x, point)| build_data_point(x, point, scope, metric_name, unit));
        chart.add_series(name.join(", "), color_index, SeriesStyle::LineWithMarkers, data_points);
        let limits: Vec<(f64, f64)> =
            points.iter().filter_map(|&(x, point)| Some((x, get_guarantee(point, scope)? / unit))).collect();
        if !limits.is_empty() {
            chart.add_series("", color_index, SeriesStyle::ReferenceLine, limits);
            chart.footnote = "dashed: what that discipline guarantees";
        }
    }
    chart
}

/// Returns the rate, loss and 99th-percentile delay charts of `class` for each phase.
pub(super) fn build_class_charts(results: &SweepResults, class: &MetricScope) -> Vec<Chart> {
    let (unit, unit_name) = select_rate_unit(results, &[class]);
    let ms = MILLISECONDS.0;
    let phases: Vec<Option<usize>> = if results.count_phases() <= MAX_PLOTTED_PHASES {
        (1..=results.count_phases()).map(Some).collect()
    } else {
        vec![None]
    };
    let mut charts = Vec::new();
    for phase in phases {
        let scope = class.with_phase(phase);
        if results.points.iter().all(|point| point.get_metric(&scope, "loss").is_none()) {
            continue;
        }
        let phase_name = phase.map_or("whole run".into(), |phase| results.format_phase_name(phase));
        let plots = [
            ("Rate", Axis::linear(format!("rate ({unit_name})")), "rate_bps", unit, GUARANTEED_RATE),
            ("Loss", Axis::linear("packets lost (%)"), "loss", 0.01, NO_GUARANTEE),
            ("99th percentile of delay", Axis::log("delay (ms)"), "delay_ns.p99", ms, GUARANTEED_DELAY),
        ];
        charts.extend(plots.map(|(metric_title, y_axis, metric_name, unit, get_guarantee)| {
            build_sweep_chart(
                results,
                &scope,
                format!("{metric_title}, {phase_name}"),
                y_axis,
                metric_name,
                unit,
                get_guarantee,
            )
        }));
    }
    charts
}

/// Returns the goodput and completion time charts of the TCP `source`, over the whole run.
pub(super) fn build_tcp_charts(results: &SweepResults, source: &MetricScope) -> Vec<Chart> {
    let charts = list_tcp_plots().map(|(title, y_axis, metric_name, unit)| {
        build_sweep_chart(results, source, title.into(), y_axis, metric_name, unit, NO_GUARANTEE)
    });
    charts.into()
}
