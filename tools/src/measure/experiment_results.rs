//! The report of `sim` and `live` for one seed without a sweep, and its text tables.
//!
//! A phase is a time range of the run that is measured separately.

use std::fmt;

use fairswitch_pipelines::text::{escape_control_chars, format_table};
use fairswitch_units::{Nanos, Rate, Size};
use serde::Serialize;

use super::{
    interval_stats::ClassMetrics,
    results::{ClassResult, PhaseResult, RunResult, VideoFrameCounts},
    tcp::{TcpResult, TransferSizeResult},
};

/// A formatted table for the terminal or the HTML page. The first `text_column_count` columns are left-aligned text;
/// the others are numbers.
pub(crate) struct ResultTable {
    pub(crate) caption: String,
    pub(crate) headings: &'static [&'static str],
    pub(crate) text_column_count: usize,
    pub(crate) rows: Vec<Vec<String>>,
    pub(crate) footnote: String,
}

/// The results of one scenario and seed under each discipline.
#[derive(Debug, Serialize)]
pub(crate) struct ExperimentResults {
    pub(crate) title: String,
    pub(crate) mode: &'static str,
    pub(crate) seed: u64,
    pub(crate) duration_s: f64,
    /// One for each discipline.
    pub(crate) runs: Vec<RunResult>,
}

impl ExperimentResults {
    /// Returns the name of `class`, prefixed by its port's name if the results cover several ports.
    pub(crate) fn format_class_label(&self, class: &ClassResult) -> String {
        let classes = &self.runs[0].classes;
        let one_port = classes.first().map(|first| &first.port) == classes.last().map(|last| &last.port);
        if one_port { class.name.clone() } else { format!("{}/{}", class.port, class.name) }
    }

    /// Yields each class's result under each discipline, grouped by class.
    fn iter_by_class(&self) -> impl Iterator<Item = (&RunResult, &ClassResult)> {
        (0..self.runs[0].classes.len())
            .flat_map(|class| self.runs.iter().filter_map(move |run| Some((run, run.classes.get(class)?))))
    }

    /// Returns the non-empty tables: classes and TCP sources for each phase, then transfers and video frames.
    pub(crate) fn build_tables(&self) -> Vec<ResultTable> {
        let mut tables: Vec<ResultTable> = (0..self.runs[0].phases.len())
            .flat_map(|phase| [self.build_phase_table(phase), self.build_tcp_table(phase)])
            .collect();
        tables.push(self.build_transfer_table());
        let frames = self.iter_by_class().flat_map(|(run, class)| {
            ["I", "P", "B"].into_iter().filter_map(move |kind| {
                let VideoFrameCounts { sent, whole, broken } = *class.frames.get(kind)?;
                let counts =
                    [sent, whole, broken, sent.saturating_sub(whole + broken)].map(|count| count.to_string());
                Some(
                    [self.format_class_label(class), run.scheduler.clone(), kind.into()]
                        .into_iter()
                        .chain(counts)
                        .collect(),
                )
            })
        });
        let headings = &["class", "scheduler", "type", "sent", "whole", "broken", "lost"];
        tables.push(ResultTable {
            caption: "Video frames".into(),
            headings,
            text_column_count: 3,
            rows: frames.collect(),
            footnote: String::new(),
        });
        tables.retain(|table| !table.rows.is_empty());
        tables
    }

    /// Returns the table of the classes that are active in the phase with index `phase`.
    fn build_phase_table(&self, phase: usize) -> ResultTable {
        let is_active = |metrics: &ClassMetrics| metrics.offered_packets > 0 || metrics.rate_bps > 0;
        let rows =
            self.iter_by_class().filter(|(_, class)| is_active(&class.phases[phase])).map(|(run, class)| {
                let metrics = &class.phases[phase];
                let time =
                    |ns| if metrics.delivered_packets > 0 { format!("{:#}", Nanos(ns)) } else { "-".into() };
                let mut row = vec![self.format_class_label(class), run.scheduler.clone()];
                row.extend([metrics.offered_bps, metrics.rate_bps].map(|bits| format!("{:#}", Rate(bits))));
                row.push(format!("{:.2}%", 100.0 * metrics.loss));
                row.extend(
                    [metrics.delay_ns.p50, metrics.delay_ns.p99, metrics.delay_ns.max, metrics.jitter_ns]
                        .map(time),
                );
                row.push(metrics.spacing_variation.map_or("-".into(), |variation| format!("{variation:.2}")));
                row
            });
        let indices: Vec<String> = self
            .runs
            .iter()
            .filter_map(|run| Some(format!("{} {:.3}", run.scheduler, run.phases[phase].fairness_index?)))
            .collect();
        let PhaseResult { start_s, end_s, .. } = self.runs[0].phases[phase];
        ResultTable {
            caption: format!("From {start_s} s to {end_s} s"),
            headings: &[
                "class",
                "scheduler",
                "offered",
                "rate",
                "loss",
                "delay p50",
                "p99",
                "max",
                "jitter",
                "spacing",
            ],
            text_column_count: 2,
            rows: rows.collect(),
            footnote: if indices.is_empty() {
                String::new()
            } else {
                format!("fairness index: {}", indices.join(", "))
            },
        }
    }

    /// Yields the discipline name and the result of each TCP source under each discipline, grouped by source.
    fn iter_by_tcp_source(&self) -> impl Iterator<Item = (&str, &TcpResult)> {
        (0..self.runs[0].tcp.len()).flat_map(|source| {
            self.runs.iter().filter_map(move |run| Some((run.scheduler.as_str(), run.tcp.get(source)?)))
        })
    }

    /// Returns the table of the TCP sources that are active in the phase with index `phase`.
    fn build_tcp_table(&self, phase: usize) -> ResultTable {
        let rows = self.iter_by_tcp_source().filter_map(|(scheduler, source)| {
            let metrics = &source.phases[phase];
            let row = vec![
                source.name.clone(),
                scheduler.into(),
                format!("{:#}", Rate(metrics.goodput_bps)),
                format!(
                    "{:.2}%",
                    100.0 * metrics.retransmitted_segments as f64 / metrics.sent_segments.max(1) as f64
                ),
                metrics.timeouts.to_string(),
                metrics.ecn_reductions.to_string(),
                format_optional_time(metrics.rtt_ns.as_ref().map(|rtt| rtt.p50)),
                format_optional_time(metrics.rtt_ns.as_ref().map(|rtt| rtt.p99)),
            ];
            (metrics.sent_segments > 0 || metrics.goodput_bps > 0).then_some(row)
        });
        let span = &self.runs[0].phases[phase];
        ResultTable {
            caption: format!("TCP from {} s to {} s", span.start_s, span.end_s),
            headings: &[
                "source",
                "scheduler",
                "goodput",
                "retransmitted",
                "timeouts",
                "ECN",
                "rtt p50",
                "p99",
            ],
            text_column_count: 2,
            rows: rows.collect(),
            footnote: String::new(),
        }
    }

    /// Returns the table of transfer completion times by source and size range.
    fn build_transfer_table(&self) -> ResultTable {
        let sizes = self.iter_by_tcp_source().flat_map(|(scheduler, source)| {
            source.transfers_by_size.iter().map(move |size| (source, scheduler, size))
        });
        let rows = sizes.map(|(source, scheduler, TransferSizeResult { up_to_bytes, transfers })| {
            let times = transfers.completion_ns.as_ref();
            let mut row = vec![source.name.clone(), scheduler.into(), Size(*up_to_bytes).to_string()];
            row.extend(
                [transfers.started_transfers, transfers.completed_transfers].map(|count| count.to_string()),
            );
            row.push(format_optional_time(transfers.mean_completion_ns));
            row.extend(
                [times.map(|t| t.p50), times.map(|t| t.p99), times.map(|t| t.max)].map(format_optional_time),
            );
            row
        });
        let rejected_count: u64 =
            self.iter_by_tcp_source().map(|(_, source)| source.whole.transfers.refused_transfers).sum();
        ResultTable {
            caption: "Completion times of transfers".into(),
            headings: &["source", "scheduler", "up to", "started", "completed", "mean", "p50", "p99", "max"],
            text_column_count: 2,
            rows: rows.collect(),
            footnote: match rejected_count {
                0 => String::new(),
                _ => {
                    format!(
                        "{rejected_count} transfers were rejected, because too many connections were open"
                    )
                }
            },
        }
    }
}

fn format_optional_time(ns: Option<u64>) -> String {
    ns.map_or("-".into(), |ns| format!("{:#}", Nanos(ns)))
}

impl fmt::Display for ExperimentResults {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{} ({}, seed {})", escape_control_chars(&self.title), self.mode, self.seed)?;
        for ResultTable { caption, headings, text_column_count, rows, footnote } in self.build_tables() {
            write!(
                f,
                "\n{caption}\n{}{footnote}{}",
                format_table(headings, text_column_count, rows),
                if footnote.is_empty() { "" } else { "\n" }
            )?;
        }
        for (run, class) in self.iter_by_class().filter(|(_, class)| class.reordered_packets > 0) {
            writeln!(
                f,
                "{}: {} packets out of order under {}",
                escape_control_chars(&self.format_class_label(class)),
                class.reordered_packets,
                run.scheduler
            )?;
        }
        Ok(())
    }
}
