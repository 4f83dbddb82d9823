//! The data model of a chart: its axes and series.

use super::axis::Axis;
use crate::{measure::ClassResult, sweep::MeanEstimate};

/// How a series is drawn.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum SeriesStyle {
    Line,
    /// A line with a marker at each point.
    LineWithMarkers,
    /// Side by side with the other grouped series at each x value: a bar, or a marker if the y axis is logarithmic.
    Grouped,
    /// A line whose last segment is interpolated: that segment is dotted and ends in a marker.
    Tail,
    /// A dashed line, for a guarantee or an ideal.
    ReferenceLine,
}

/// One point of a series, in axis units.
#[derive(Clone, Copy, Default)]
pub(crate) struct DataPoint {
    pub(crate) x: f64,
    pub(crate) y: f64,
    pub(crate) confidence_interval: Option<(f64, f64)>,
    /// A y value to compare `y` with, such as a guarantee. Drawn as a black dash.
    pub(crate) reference_value: Option<f64>,
}

impl DataPoint {
    /// Returns the point at `x` with the mean and confidence interval of `estimate`, divided by `unit`.
    pub(crate) fn from_estimate(x: f64, estimate: &MeanEstimate, unit: f64) -> DataPoint {
        let interval = estimate.confidence_interval().map(|(low, high)| (low / unit, high / unit));
        DataPoint { x, y: estimate.mean / unit, confidence_interval: interval, reference_value: None }
    }
}

impl From<(f64, f64)> for DataPoint {
    fn from((x, y): (f64, f64)) -> DataPoint {
        DataPoint { x, y, ..DataPoint::default() }
    }
}

/// A sequence of points that is drawn in one colour and style.
pub(super) struct Series {
    /// The legend entry. A series with an empty name has none.
    pub(super) name: String,
    /// Selects the colour and the marker shape.
    pub(super) color_index: usize,
    pub(super) style: SeriesStyle,
    pub(super) points: Vec<DataPoint>,
}

/// A chart's contents, independent of rendering.
pub(crate) struct Chart {
    pub(super) title: String,
    pub(crate) x_axis: Axis,
    pub(super) y_axis: Axis,
    pub(super) series: Vec<Series>,
    /// Points that extend the axis ranges but are not drawn.
    pub(super) extent_points: Vec<DataPoint>,
    /// The `(start, end)` ranges of the x axis to shade.
    pub(crate) shaded_ranges: Vec<(f64, f64)>,
    /// Explains the dashes or the shading.
    pub(crate) footnote: &'static str,
}

impl Chart {
    pub(crate) fn new(title: impl Into<String>, x: Axis, y: Axis) -> Chart {
        Chart {
            title: title.into(),
            x_axis: x,
            y_axis: y,
            series: Vec::new(),
            extent_points: Vec::new(),
            shaded_ranges: Vec::new(),
            footnote: "",
        }
    }

    /// Creates a log-log chart for [`Chart::add_delay_tail`].
    pub(crate) fn new_delay_tail(title: impl Into<String>) -> Chart {
        let chart = Chart::new(title, Axis::log("delay (ms)"), Axis::log("packets this late or later (%)"));
        Chart { footnote: "mark: the longest delay", ..chart }
    }

    pub(crate) fn add_series(
        &mut self,
        name: impl Into<String>,
        color_index: usize,
        style: SeriesStyle,
        points: impl IntoIterator<Item = impl Into<DataPoint>>,
    ) {
        self.series.push(Series {
            name: name.into(),
            color_index,
            style,
            points: points.into_iter().map(Into::into).collect(),
        });
    }

    /// Adds the complementary delay distribution of `class` as a series: each percentile, then the maximum. Delays
    /// below 1 µs are drawn at 1 µs.
    pub(crate) fn add_delay_tail(
        &mut self,
        name: impl Into<String>,
        color_index: usize,
        class: &ClassResult,
    ) {
        let one_packet = 100.0 / class.whole.delivered_packets as f64;
        let points = (0..).zip(&class.delay_quantiles_ns).map(|(percent, &delay)| {
            (delay.max(1000) as f64 / 1e6, f64::from(100 - percent).max(one_packet))
        });
        self.add_series(name, color_index, SeriesStyle::Tail, points);
    }

    /// Adds a line of `rates`, in bit/s for consecutive bins of `step` seconds, divided by `unit`.
    pub(crate) fn add_timeline(
        &mut self,
        name: impl Into<String>,
        color_index: usize,
        step: f64,
        rates: &[u64],
        unit: f64,
    ) {
        let points = (0..).zip(rates).map(|(bin, &bits)| ((f64::from(bin) + 0.5) * step, bits as f64 / unit));
        self.add_series(name, color_index, SeriesStyle::Line, points);
    }

    /// Returns the chart with `prefix` prepended to its title.
    pub(crate) fn with_title_prefix(self, prefix: &str) -> Chart {
        Chart { title: format!("{prefix}: {}", self.title), ..self }
    }

    /// Returns whether the chart has no points apart from reference lines.
    pub(crate) fn is_empty(&self) -> bool {
        self.series
            .iter()
            .all(|series| series.style == SeriesStyle::ReferenceLine || series.points.is_empty())
    }
}

/// Gives all `charts` identical axis ranges, so that they can be compared.
pub(crate) fn share_axes(charts: &mut [Chart]) {
    let points: Vec<DataPoint> =
        charts.iter().flat_map(|chart| &chart.series).flat_map(|series| &series.points).copied().collect();
    for chart in charts {
        chart.extent_points.clone_from(&points);
    }
}
