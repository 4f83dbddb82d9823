//! Extracts a run's metrics by their field names in the JSON report. A field that is added to `RunResult` therefore
//! gets a mean, a confidence interval and CSV rows automatically.

use anyhow::Result;
use serde::Serialize;
use serde_json::Value;

use crate::measure::RunResult;

/// Identifies the report entry and the phase that a metric belongs to.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize)]
pub(crate) struct MetricScope {
    /// The report array that holds the entry, such as `classes` or `phases`.
    pub(crate) list: String,
    pub(crate) port: String,
    pub(crate) name: String,
    /// The 1-based phase number, or `None` for the whole run.
    pub(crate) phase: Option<usize>,
}

impl MetricScope {
    pub(crate) fn with_phase(&self, phase: Option<usize>) -> MetricScope {
        MetricScope { phase, ..self.clone() }
    }
}

/// The names and values of one scope's metrics. Names of nested fields are joined by dots.
pub(super) type MetricValues = Vec<(String, f64)>;

/// Appends each number in the JSON object `value` to `numbers`, named by `prefix` and its path. Arrays are skipped.
fn flatten_json_numbers(prefix: &str, value: &Value, numbers: &mut MetricValues) {
    for (key, value) in value.as_object().into_iter().flatten() {
        match value.as_f64() {
            Some(number) => numbers.push((format!("{prefix}{key}"), number)),
            None => flatten_json_numbers(&format!("{prefix}{key}."), value, numbers),
        }
    }
}

/// Returns whether metric `name` is a count or a rate. If a run omits such a metric its value is 0, whereas an
/// omitted delay is unknown.
pub(super) fn is_count_or_rate(name: &str) -> bool {
    name.starts_with("frames.") || ["_bps", "_packets", "_transfers"].iter().any(|end| name.ends_with(end))
}

/// Returns the metrics of the report entry `object`.
fn extract_metric_values(object: &Value) -> MetricValues {
    let mut numbers = Vec::new();
    flatten_json_numbers("", object, &mut numbers);
    for sizes in object["transfers_by_size"].as_array().into_iter().flatten() {
        flatten_json_numbers(&format!("transfers_by_size.{}.", sizes["up_to_bytes"]), sizes, &mut numbers);
    }
    // The report has 0 for an unmeasurable value, which must not bias the mean.
    if object["delivered_packets"] == 0 {
        numbers.retain(|(name, _)| !name.ends_with("_ns") && !name.starts_with("delay_ns"));
    }
    if object["offered_packets"] == 0 {
        numbers.retain(|(name, _)| name != "loss");
    }
    numbers
}

/// Returns the metrics of every scope of `run`, except the switches' own reports.
pub(super) fn extract_run_metrics(run: &RunResult) -> Result<Vec<(MetricScope, MetricValues)>> {
    let report = serde_json::to_value(run)?;
    let mut metrics = Vec::new();
    for (list, items) in report.as_object().into_iter().flatten().filter(|(list, _)| *list != "switches") {
        for (index, item) in items.as_array().into_iter().flatten().enumerate() {
            let [port, name] = ["port", "name"].map(|key| item[key].as_str().unwrap_or_default().to_owned());
            let scope = MetricScope {
                list: list.clone(),
                port,
                name,
                phase: (list == "phases").then_some(index + 1),
            };
            metrics.push((scope.clone(), extract_metric_values(item)));
            for (phase, phase_metrics) in (1..).zip(item["phases"].as_array().into_iter().flatten()) {
                metrics.push((
                    MetricScope { phase: Some(phase), ..scope.clone() },
                    extract_metric_values(phase_metrics),
                ));
            }
        }
    }
    Ok(metrics)
}
