//! The rate, loss and delay of a port or a class over time, as three SVG plots.

use fairswitch_pipelines::stats::HistoryPoint;
use maud::{Markup, PreEscaped, html};
use plotters::prelude::*;

/// `page.css` has the same colours for the legends.
const MEASURED_COLOR: RGBColor = RGBColor(0, 114, 178);
const GUARANTEED_COLOR: RGBColor = RGBColor(0, 138, 100);
const CEILING_COLOR: RGBColor = RGBColor(200, 130, 0);
const VIOLATION_COLOR: RGBColor = RGBColor(200, 30, 30);

/// The values that are drawn as horizontal dashed lines.
#[derive(Clone, Copy, Default)]
pub(super) struct ReferenceLines {
    pub(super) guaranteed_bps: Option<u64>,
    pub(super) ceiling_bps: Option<u64>,
    pub(super) guaranteed_delay_ns: Option<u64>,
}

/// The definition of one time-series plot.
struct Plot {
    title: &'static str,
    get_value: fn(&HistoryPoint) -> f32,
    /// The units of the y axis. Each is 1,000 times the previous one.
    units: &'static [&'static str],
    /// The minimum upper limit of the y axis, so that negligible values do not fill the plot.
    min_y_axis_limit: f64,
    guaranteed: Option<u64>,
    ceiling: Option<u64>,
}

/// Renders the rate, loss and delay in `history`, with `reference_lines`. The x axis ends at `now`, in seconds since
/// the start.
pub(super) fn render_plots(history: &[HistoryPoint], now: f64, reference_lines: ReferenceLines) -> Markup {
    let plots = [
        Plot {
            title: "Rate",
            get_value: |point| point.rate_bps,
            units: &["bit/s", "kbit/s", "Mbit/s", "Gbit/s"],
            min_y_axis_limit: 1e3,
            guaranteed: reference_lines.guaranteed_bps,
            ceiling: reference_lines.ceiling_bps,
        },
        Plot {
            title: "Loss",
            get_value: |point| 100.0 * point.loss,
            units: &["% of packets"],
            min_y_axis_limit: 1.0,
            guaranteed: None,
            ceiling: None,
        },
        Plot {
            title: "Longest delay",
            get_value: |point| point.delay_max_ns,
            units: &["ns", "µs", "ms", "s"],
            min_y_axis_limit: 1e5,
            guaranteed: reference_lines.guaranteed_delay_ns,
            ceiling: None,
        },
    ];
    let has_violations = history.iter().any(|point| point.broken_promises > 0.0);
    html! {
        .plots {
            @for plot in plots {
                figure role="img" aria-label=(format!("{} over time", plot.title)) {
                    figcaption {
                        b { (plot.title) }
                        @if plot.guaranteed.is_some() { span_s.key.guaranteed { "guaranteed" } }
                        @if plot.ceiling.is_some() { span_s.key.ceiling { "ceiling" } }
                        @if has_violations { span_s.key.broken { "guarantee violations" } }
                    }
                    // The SVG needs no escaping: it contains only numbers and string literals from this file.
                    (PreEscaped(plot.render_svg(history, now).unwrap_or_default()))
                }
            }
        }
    }
}

impl Plot {
    /// Returns the SVG of this plot for `history`. The x axis ends at `now`, in seconds since the start.
    fn render_svg(&self, history: &[HistoryPoint], now: f64) -> anyhow::Result<String> {
        // Until the history is full, the plot begins with the start of the switch.
        let history = &history[history.partition_point(|point| point.elapsed_s <= 0.0)..];
        let span_s = history.first().map_or(0.0, |first| now - first.elapsed_s).max(30.0);
        let (seconds_per_unit, x_title) =
            if span_s > 180.0 { (60.0, "minutes ago") } else { (1.0, "seconds ago") };
        let get_x = |point: &HistoryPoint| (point.elapsed_s - now).min(0.0) / seconds_per_unit;
        let lines = [(self.guaranteed, GUARANTEED_COLOR), (self.ceiling, CEILING_COLOR)];
        let lines = lines.iter().filter_map(|&(line_value, color)| Some((line_value? as f64, color)));
        let values = history.iter().map(|point| f64::from((self.get_value)(point)));
        let max_value = values
            .chain(lines.clone().map(|(line_value, _)| line_value))
            .fold(self.min_y_axis_limit, f64::max);
        let unit_index = ((max_value.log10() / 3.0) as usize).min(self.units.len() - 1);
        let scale = 1000f64.powi(unit_index as i32);
        let min_x = -span_s / seconds_per_unit;
        let max_y = 1.1 * max_value / scale;

        let mut svg = String::new();
        {
            let area = SVGBackend::with_string(&mut svg, (400, 180)).into_drawing_area();
            let mut builder = ChartBuilder::on(&area);
            builder.margin(8).x_label_area_size(36).y_label_area_size(54);
            let mut chart = builder.build_cartesian_2d(min_x..0.0, 0.0..max_y)?;
            let format_label = |value: &f64| ((value.abs() * 1e3).round() / 1e3).to_string();
            chart
                .configure_mesh()
                .max_light_lines(0)
                .bold_line_style(RGBColor(228, 228, 228))
                .label_style(("sans-serif", 15))
                .x_desc(x_title)
                .y_desc(self.units[unit_index])
                .x_labels(7)
                .y_labels(5)
                .x_label_formatter(&format_label)
                .y_label_formatter(&format_label)
                .draw()?;
            let starts = std::iter::once(min_x).chain(history.iter().map(get_x));
            let violation_intervals =
                history.iter().zip(starts).filter(|(point, _)| point.broken_promises > 0.0);
            // A band covers at least 1% of the x axis, so that a short violation is visible.
            let get_band_corners = |(point, start): (&HistoryPoint, f64)| {
                [(start.min(get_x(point) + min_x / 100.0).max(min_x), 0.0), (get_x(point), max_y)]
            };
            chart.draw_series(violation_intervals.map(|interval| {
                Rectangle::new(get_band_corners(interval), VIOLATION_COLOR.mix(0.3).filled())
            }))?;
            for (line_value, color) in lines {
                let ends = [min_x, 0.0].map(|x_end| (x_end, line_value / scale));
                chart.draw_series(DashedLineSeries::new(ends, 6, 4, color.stroke_width(2)))?;
            }
            let points =
                history.iter().map(|point| (get_x(point), f64::from((self.get_value)(point)) / scale));
            chart.draw_series(LineSeries::new(points, MEASURED_COLOR.stroke_width(2)))?;
            area.present()?;
        }
        Ok(svg)
    }
}
