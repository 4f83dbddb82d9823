//! Formats `SweepResults` as text tables and as CSV.
//!
//! A point holds the results of one discipline at one value of each swept key. A scope is a report entry, such as a
//! class or a TCP source, in one phase or over the whole run.

use std::{borrow::Cow, fmt};

use anyhow::Result;
use fairswitch_pipelines::text::{escape_control_chars, format_table};
use fairswitch_units::{Nanos, Rate};

use super::{metrics::MetricScope, point::SweepPoint, results::SweepResults};
use crate::measure::ResultTable;

const CSV_HEADINGS: [&str; 11] = [
    "scheduler",
    "list",
    "port",
    "name",
    "phase",
    "figure",
    "seeds",
    "mean",
    "ci95",
    "ci95_low",
    "ci95_high",
];

/// Formats `value` in the unit that the metric's `name` implies.
fn format_metric(name: &str, value: f64) -> String {
    if name.contains("_bps") {
        format!("{:#}", Rate(value.round() as u64))
    } else if name.contains("_ns") {
        format!("{:#}", Nanos(value.round() as u64))
    } else if name == "loss" {
        format!("{:.2}%", 100.0 * value)
    } else {
        crate::plot::format_number((value * 1e3).round() / 1e3)
    }
}

/// Prefixes `cell` with an apostrophe if a spreadsheet would otherwise evaluate it as a formula.
fn escape_csv_formula(cell: &str) -> Cow<'_, str> {
    let is_formula = cell.starts_with(['=', '+', '-', '@', '\t', '\r']) && cell.parse::<f64>().is_err();
    if is_formula { format!("'{cell}").into() } else { cell.into() }
}

impl SweepResults {
    /// Returns a row for each of `scopes` at each point that has data for it, with a column for each of
    /// `metric_names`.
    fn build_rows(&self, scopes: &[MetricScope], metric_names: &[&str]) -> Vec<Vec<String>> {
        let row = |scope: &MetricScope, point: &SweepPoint| {
            let estimates: Vec<_> = metric_names.iter().map(|name| point.get_metric(scope, name)).collect();
            let is_idle = estimates.iter().flatten().all(|estimate| estimate.mean == 0.0);
            if is_idle && (scope.list == "classes" || estimates.iter().all(Option::is_none)) {
                return None;
            }
            let name = if scope.name.is_empty() {
                self.format_phase_name(scope.phase?)
            } else {
                self.format_class_label(scope)
            };
            let cells = metric_names.iter().zip(estimates).map(|(name, estimate)| {
                estimate
                    .map_or("-".into(), |estimate| estimate.format_with(|value| format_metric(name, value)))
            });
            Some([point.values.join(", "), name, point.scheduler.clone()].into_iter().chain(cells).collect())
        };
        scopes.iter().flat_map(|scope| self.points.iter().filter_map(|point| row(scope, point))).collect()
    }

    /// Returns the table of `metric_names` for `scopes`. The first of `headings` is for the swept values, and is
    /// omitted without a sweep.
    fn build_table(
        &self,
        caption: String,
        headings: &'static [&'static str],
        scopes: &[MetricScope],
        metric_names: &[&str],
    ) -> ResultTable {
        let skipped = usize::from(self.sweep.is_empty());
        let mut rows = self.build_rows(scopes, metric_names);
        for row in &mut rows {
            row.drain(..skipped);
        }
        ResultTable {
            caption,
            headings: &headings[skipped..],
            text_column_count: 3 - skipped,
            rows,
            footnote: String::new(),
        }
    }

    /// Returns the non-empty tables: classes and TCP sources for each phase, then video frames and fairness.
    pub(crate) fn build_tables(&self) -> Vec<ResultTable> {
        let list_phase_scopes = |list, phase| {
            self.list_scopes(list).iter().map(|scope| scope.with_phase(phase)).collect::<Vec<_>>()
        };
        let classes = |phase| list_phase_scopes("classes", phase);
        let build_phase_tables = |phase| {
            let tcp = self.build_table(
                format!("TCP, {}", self.format_phase_name(phase)),
                &["value", "source", "scheduler", "goodput", "RTT p50", "transfers", "completion p50", "p99"],
                &list_phase_scopes("tcp", Some(phase)),
                &[
                    "goodput_bps",
                    "rtt_ns.p50",
                    "completed_transfers",
                    "completion_ns.p50",
                    "completion_ns.p99",
                ],
            );
            let classes = self.build_table(
                format!("Classes, {}", self.format_phase_name(phase)),
                &["value", "class", "scheduler", "offered", "rate", "loss", "delay p50", "p99", "max"],
                &classes(Some(phase)),
                &["offered_bps", "rate_bps", "loss", "delay_ns.p50", "delay_ns.p99", "delay_ns.max"],
            );
            [classes, tcp]
        };
        let mut tables: Vec<ResultTable> = (1..=self.count_phases()).flat_map(build_phase_tables).collect();
        tables.push(self.build_table(
            "Video frames".into(),
            &["value", "class", "scheduler", "I sent", "whole", "P sent", "whole", "B sent", "whole"],
            &classes(None),
            &[
                "frames.I.sent",
                "frames.I.whole",
                "frames.P.sent",
                "frames.P.whole",
                "frames.B.sent",
                "frames.B.whole",
            ],
        ));
        let phase =
            |phase| MetricScope { list: "phases".into(), phase: Some(phase), ..MetricScope::default() };
        tables.push(self.build_table(
            "Fairness".into(),
            &["value", "phase", "scheduler", "fairness index"],
            &(1..=self.count_phases()).map(phase).collect::<Vec<_>>(),
            &["fairness_index"],
        ));
        tables.retain(|table| !table.rows.is_empty());
        tables
    }

    /// Writes one CSV row to `output` for each metric of each scope at each point.
    pub(crate) fn write_csv(&self, output: impl std::io::Write) -> Result<()> {
        let mut csv = csv::Writer::from_writer(output);
        // A swept key that collides with a fixed column, such as `scheduler`, gets the prefix `sweep.`.
        let swept = |key: &String| {
            if CSV_HEADINGS.contains(&key.as_str()) { format!("sweep.{key}") } else { key.clone() }
        };
        csv.write_record(self.sweep.iter().map(swept).chain(CSV_HEADINGS.map(String::from)))?;
        for point in &self.points {
            for summary in &point.results {
                let MetricScope { list, port, name, phase } = &summary.scope;
                let phase = phase.map_or("all".into(), |phase| phase.to_string());
                for (metric_name, estimate) in &summary.estimates {
                    let texts =
                        point.values.iter().chain([&point.scheduler, list, port, name, &phase, metric_name]);
                    let (low, high) = estimate.confidence_interval().unzip();
                    let numbers =
                        [Some(estimate.samples.len() as f64), Some(estimate.mean), estimate.ci95, low, high]
                            .map(|number| number.map_or(String::new(), |number| number.to_string()));
                    csv.write_record(texts.map(|text| escape_csv_formula(text).into_owned()).chain(numbers))?;
                }
            }
        }
        Ok(csv.flush()?)
    }
}

impl fmt::Display for SweepResults {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "{} ({}, {})",
            escape_control_chars(&self.title),
            self.mode,
            escape_control_chars(&self.describe_method())
        )?;
        if !self.sweep.is_empty() {
            writeln!(f, "The values are of {}.", escape_control_chars(&self.sweep.join(", ")))?;
        }
        self.build_tables().into_iter().try_for_each(|table| {
            write!(
                f,
                "\n{}\n{}",
                table.caption,
                format_table(table.headings, table.text_column_count, table.rows)
            )
        })
    }
}
