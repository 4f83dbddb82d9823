//! Chart axes, and the computation of their ranges and ticks.

use std::ops::Range;

use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, Ranged, ValueFormatter};

use super::style::{format_number, truncate_label};

#[derive(Clone, PartialEq)]
enum AxisKind {
    /// Linear, starting at zero.
    Linear,
    /// Linear, covering only the range of the values.
    Fitted,
    Log,
    /// Named categories at x = 0, 1, 2 and so on.
    Categorical(Vec<String>),
}

/// The title and scale type of an axis.
#[derive(Clone)]
pub(crate) struct Axis {
    /// Includes the unit.
    pub(super) title: String,
    kind: AxisKind,
}

impl Axis {
    pub(crate) fn linear(title: impl Into<String>) -> Axis {
        Axis { title: title.into(), kind: AxisKind::Linear }
    }

    /// A linear axis that need not start at zero.
    pub(crate) fn fitted(title: impl Into<String>) -> Axis {
        Axis { title: title.into(), kind: AxisKind::Fitted }
    }

    /// Creates a logarithmic axis, which omits values that are not positive.
    pub(crate) fn log(title: impl Into<String>) -> Axis {
        Axis { title: title.into(), kind: AxisKind::Log }
    }

    pub(crate) fn categorical(
        title: impl Into<String>,
        names: impl IntoIterator<Item = impl Into<String>>,
    ) -> Axis {
        Axis { title: title.into(), kind: AxisKind::Categorical(names.into_iter().map(Into::into).collect()) }
    }

    pub(super) fn is_log(&self) -> bool {
        self.kind == AxisKind::Log
    }

    /// Returns whether `value` is finite and, on a logarithmic axis, positive.
    pub(super) fn can_show(&self, value: f64) -> bool {
        value.is_finite() && (value > 0.0 || !self.is_log())
    }

    /// Returns a scale whose range covers all displayable `values`.
    pub(super) fn compute_scale(&self, values: impl Iterator<Item = f64>) -> AxisScale {
        let extremes = values.filter(|&value| self.can_show(value)).map(|value| (value, value));
        let (min_value, max_value) =
            extremes.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))).unwrap_or((1.0, 1.0));
        let (range, ticks) = match &self.kind {
            AxisKind::Linear => compute_linear_ticks(0.0, max_value),
            AxisKind::Fitted => compute_linear_ticks(min_value, max_value),
            AxisKind::Log => compute_log_ticks(min_value, max_value),
            AxisKind::Categorical(names) => {
                let max_label_chars =
                    names.iter().map(|name| name.chars().count().min(MAX_LABEL_CHARS)).max().unwrap_or(1);
                let step = (names.len() * (max_label_chars + 1)).div_ceil(AXIS_WIDTH_CHARS).max(1);
                let shorten = |name: &String| truncate_label(name).chars().take(MAX_LABEL_CHARS).collect();
                let ticks =
                    names.iter().enumerate().step_by(step).map(|(index, name)| (index as f64, shorten(name)));
                (-0.5..names.len().max(1) as f64 - 0.5, ticks.collect())
            }
        };
        AxisScale { range, ticks, is_log: self.is_log() }
    }
}

/// The width available for category labels along an axis.
const AXIS_WIDTH_CHARS: usize = 72;
const MAX_LABEL_CHARS: usize = 24;

/// The value and label of each tick.
type Ticks = Vec<(f64, String)>;

/// Returns a range that covers `min_value` to `max_value`, with about eight ticks at a step of 1, 2 or 5 times a
/// power of ten.
fn compute_linear_ticks(min_value: f64, max_value: f64) -> (Range<f64>, Ticks) {
    let span = if max_value - min_value > 1e-5 { max_value - min_value } else { 1.0 };
    let power = 10f64.powf((span / 8.0).log10().floor());
    let step = [1.0, 2.0, 5.0].into_iter().map(|size| size * power).find(|step| span / step <= 8.0);
    let step = step.unwrap_or(10.0 * power);
    let first = (min_value / step + 1e-9).floor() as i64;
    let last = ((min_value + span) / step - 1e-9).ceil() as i64;
    let ticks = (first..=last).map(|count| count as f64 * step).map(|value| (value, format_number(value)));
    (first as f64 * step..last as f64 * step, ticks.collect())
}

/// Returns a range of whole decades that covers `min_value` to `max_value`, and its ticks.
fn compute_log_ticks(min_value: f64, max_value: f64) -> (Range<f64>, Ticks) {
    let first = (min_value.log10() + 1e-9).floor() as i32;
    let last = ((max_value.log10() - 1e-9).ceil() as i32).max(first + 1);
    let mantissas: &[f64] = if last - first <= 2 { &[1.0, 2.0, 5.0] } else { &[1.0] };
    let end = 10f64.powi(last);
    let values =
        (first..=last).flat_map(|power| mantissas.iter().map(move |factor| factor * 10f64.powi(power)));
    let label =
        |value: f64| if (5e-5..5e5).contains(&value) { format_number(value) } else { format!("{value:.0e}") };
    (
        10f64.powi(first)..end,
        values.filter(|&value| value <= end).map(|value| (value, label(value))).collect(),
    )
}

/// The range and ticks of an axis, as a `plotters` coordinate.
#[derive(Clone)]
pub(super) struct AxisScale {
    pub(super) range: Range<f64>,
    ticks: Ticks,
    is_log: bool,
}

impl Ranged for AxisScale {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (from, to): (i32, i32)) -> i32 {
        let transform = |value: f64| if self.is_log { value.ln() } else { value };
        let start = self.range.start;
        let end = self.range.end;
        let fraction =
            (transform(value.clamp(start, end)) - transform(start)) / (transform(end) - transform(start));
        from + (fraction * f64::from(to - from)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        if hint.max_num_points() == 0 {
            return Vec::new();
        }
        self.ticks.iter().map(|&(value, _)| value).collect()
    }

    fn range(&self) -> Range<f64> {
        self.range.clone()
    }
}

impl ValueFormatter<f64> for AxisScale {
    fn format_ext(&self, value: &f64) -> String {
        self.ticks.iter().find(|(tick, _)| tick == value).map(|(_, label)| label.clone()).unwrap_or_default()
    }
}
