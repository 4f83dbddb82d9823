//! The generator's results, as JSON and as tables.

use std::{fmt, net::Ipv4Addr};

use fairswitch_pipelines::text::format_table;
use fairswitch_units::{Nanos, Rate};
use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct GeneratorResults {
    pub(crate) trials: Vec<TrialResult>,
    pub(crate) searches: Vec<ThroughputResult>,
}

/// The measurements of one trial. Bit rates include the wire overhead.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct TrialResult {
    /// The requested packet rate, or `None` for the maximum rate.
    pub(super) asked_pps: Option<f64>,
    /// What limited the send rate, or `None` if it reached `asked_pps`.
    pub(crate) held_back_by: Option<LimitingFactor>,
    pub(super) duration_s: f64,
    pub(super) sent_packets: u64,
    pub(crate) sent_pps: f64,
    pub(super) sent_bps: f64,
    pub(super) received_packets: u64,
    pub(super) received_bps: f64,
    pub(super) lost_packets: u64,
    /// The fraction of `sent_packets` that was lost, from 0 to 1.
    pub(crate) loss: f64,
    pub(super) reordered_packets: u64,
    pub(super) duplicate_packets: u64,
    /// Received packets that this trial did not send.
    pub(super) foreign_packets: u64,
    /// Packets dropped because the generator's own RX ring was full.
    pub(super) rx_missed: u64,
    pub(crate) latency_ns: Option<LatencySummary>,
    pub(super) classes: Vec<ClassPacketCounts>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct LatencySummary {
    pub(super) min: u64,
    pub(crate) p50: u64,
    pub(crate) p99: u64,
    pub(crate) p999: u64,
    pub(super) max: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct ClassPacketCounts {
    pub(super) address: Ipv4Addr,
    pub(super) sent_packets: u64,
    pub(super) received_packets: u64,
}

/// The outcome of one search. The rates are 0 if no trial passed.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ThroughputResult {
    pub(super) allowed_loss: f64,
    pub(crate) pps: f64,
    pub(super) bps: f64,
    pub(crate) limited_by: LimitingFactor,
}

/// The cause that limited a rate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum LimitingFactor {
    Loss,
    /// The TX ring was full: the link is saturated, or the peer of a software port is too slow.
    TxRing,
    Generator,
    /// The search's `--rate`.
    Rate,
}

impl fmt::Display for LimitingFactor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            LimitingFactor::Loss => "loss",
            LimitingFactor::TxRing => "a full TX ring",
            LimitingFactor::Generator => "the generator's CPU",
            LimitingFactor::Rate => "--rate",
        })
    }
}

impl GeneratorResults {
    /// Returns warnings about results that reflect the generator or its cabling rather than the device under test.
    pub(super) fn collect_warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        if let ([trial], []) = (&self.trials[..], &self.searches[..]) {
            if let (Some(asked), Some(limit)) = (trial.asked_pps, trial.held_back_by) {
                let sent = trial.sent_pps;
                warnings.push(format!("could not reach the rate asked: sent {sent:.0} of {asked:.0} packets/s, held back by {limit}"));
            }
            if trial.received_packets == 0 {
                warnings.push("no packet came back".into());
            }
        }
        if self.searches.iter().any(|search| search.limited_by == LimitingFactor::Generator) {
            warnings.push("the generator could not send faster: the device under test may take more".into());
        }
        let missed: u64 = self.trials.iter().map(|trial| trial.rx_missed).sum();
        if missed > 0 {
            warnings.push(format!("{missed} packets were lost in the generator's own RX ring"));
        }
        warnings
    }
}

fn format_bit_rate(bps: f64) -> String {
    format!("{:#}", Rate(bps as u64))
}

impl TrialResult {
    fn format_row(&self) -> Vec<String> {
        let mut row = vec![
            self.asked_pps.map_or("max".into(), |pps| format!("{pps:.0}")),
            format!("{:.0}", self.sent_pps),
            format_bit_rate(self.sent_bps),
            self.lost_packets.to_string(),
            format!("{:.3}%", 100.0 * self.loss),
            self.reordered_packets.to_string(),
        ];
        let latencies = self.latency_ns.map(|latency| {
            [latency.p50, latency.p99, latency.p999, latency.max].map(|ns| format!("{:#}", Nanos(ns)))
        });
        row.extend(latencies.unwrap_or_else(|| ["-"; 4].map(String::from)));
        row.push(self.held_back_by.map_or("-".into(), |limit| limit.to_string()));
        row
    }
}

impl fmt::Display for GeneratorResults {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let headings = [
            "asked pps",
            "sent pps",
            "sent",
            "lost",
            "loss",
            "reordered",
            "p50",
            "p99",
            "p99.9",
            "max",
            "held back by",
        ];
        f.write_str(&format_table(&headings, 0, self.trials.iter().map(TrialResult::format_row)))?;
        if self.searches.is_empty() {
            return Ok(());
        }
        let rows = self.searches.iter().map(|search| {
            let allowed = format!("{}%", (100.0 * search.allowed_loss) as f32);
            vec![
                allowed,
                format!("{:.0}", search.pps),
                format_bit_rate(search.bps),
                search.limited_by.to_string(),
            ]
        });
        write!(f, "\n{}", format_table(&["allowed loss", "pps", "throughput", "limited by"], 0, rows))
    }
}
