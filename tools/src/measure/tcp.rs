//! Measurements at the endpoints of a TCP source's connections: goodput, retransmissions, RTT and completion times.
//!
//! A copy is one of the `count` instances of a `[[source]]`. A phase is a time range of the run that is measured
//! separately.

use fairswitch_pipelines::stats::DelaySummary;
use fairswitch_units::{Nanos, Rate, Size, Time};
use serde::Serialize;

use super::interval_stats::IntervalStats;
use crate::scenario::{CongestionControl, Network, SourceConfig};

/// An event that a TCP endpoint reports for measurement.
#[derive(Clone, Copy, Debug)]
pub(crate) enum TcpEvent {
    SegmentSent {
        is_retransmission: bool,
    },
    /// The receiver of source copy `copy` got `bytes` more bytes of in-order payload.
    PayloadReceived {
        copy: u16,
        bytes: u64,
    },
    RttSample(Nanos),
    Timeout,
    EcnReduction,
    TransferStarted {
        bytes: u64,
        is_rejected: bool,
    },
    /// A transfer of `bytes` completed after `time`. Attributed to the phase in which it started.
    TransferCompleted {
        bytes: u64,
        time: Nanos,
    },
}

/// The measurements of one TCP source, as serialized in the report.
#[derive(Debug, Serialize)]
pub(crate) struct TcpResult {
    pub(crate) name: String,
    pub(crate) congestion: CongestionControl,
    #[serde(flatten)]
    pub(crate) whole: TcpMetrics,
    pub(crate) phases: Vec<TcpMetrics>,
    pub(crate) copies_goodput_bps: Vec<u64>,
    pub(crate) transfers_by_size: Vec<TransferSizeResult>,
}

/// The metrics of one TCP source over one phase or the whole run.
#[derive(Debug, Serialize)]
pub(crate) struct TcpMetrics {
    pub(crate) goodput_bps: u64,
    pub(crate) sent_segments: u64,
    pub(crate) retransmitted_segments: u64,
    pub(crate) timeouts: u64,
    pub(crate) ecn_reductions: u64,
    pub(crate) rtt_ns: Option<DelaySummary>,
    #[serde(flatten)]
    pub(crate) transfers: TransferMetrics,
}

/// The counts and completion times of finite transfers.
#[derive(Debug, Serialize)]
pub(crate) struct TransferMetrics {
    pub(crate) started_transfers: u64,
    pub(crate) completed_transfers: u64,
    pub(crate) refused_transfers: u64,
    pub(crate) completion_ns: Option<DelaySummary>,
    pub(crate) mean_completion_ns: Option<u64>,
}

/// The metrics of transfers larger than `up_to_bytes / 10` and at most `up_to_bytes`.
#[derive(Debug, Serialize)]
pub(crate) struct TransferSizeResult {
    pub(crate) up_to_bytes: u64,
    #[serde(flatten)]
    pub(crate) transfers: TransferMetrics,
}

/// The counters of one time interval or one range of transfer sizes.
#[derive(Default)]
struct TcpCounters {
    received_bytes: u64,
    sent_segments: u64,
    retransmitted_segments: u64,
    timeouts: u64,
    ecn_reductions: u64,
    rtt_stats: IntervalStats,
    started_transfers: u64,
    rejected_transfers: u64,
    completion_stats: IntervalStats,
}

impl TcpCounters {
    /// Adds `event` to the counters. New histograms get `significant_digits` of precision.
    fn record_event(&mut self, event: TcpEvent, significant_digits: u8) {
        match event {
            TcpEvent::SegmentSent { is_retransmission } => {
                self.sent_segments += 1;
                self.retransmitted_segments += u64::from(is_retransmission);
            }
            TcpEvent::PayloadReceived { bytes, .. } => self.received_bytes += bytes,
            TcpEvent::RttSample(time) => self.rtt_stats.record_delay(time, significant_digits),
            TcpEvent::Timeout => self.timeouts += 1,
            TcpEvent::EcnReduction => self.ecn_reductions += 1,
            TcpEvent::TransferStarted { is_rejected, .. } => {
                self.started_transfers += 1;
                self.rejected_transfers += u64::from(is_rejected);
            }
            TcpEvent::TransferCompleted { time, .. } => {
                self.completion_stats.record_delay(time, significant_digits)
            }
        }
    }

    fn compute_transfer_metrics(&self) -> TransferMetrics {
        let times = self.completion_stats.compute_metrics(Nanos::SECOND);
        let has_any = times.delivered_packets > 0;
        TransferMetrics {
            started_transfers: self.started_transfers,
            completed_transfers: times.delivered_packets,
            refused_transfers: self.rejected_transfers,
            completion_ns: has_any.then_some(times.delay_ns),
            mean_completion_ns: has_any.then_some(times.mean_delay_ns),
        }
    }

    fn compute_metrics(&self, duration: Nanos) -> TcpMetrics {
        let round_trips = self.rtt_stats.compute_metrics(duration);
        TcpMetrics {
            goodput_bps: Rate::from_size_and_duration(Size(self.received_bytes), duration).0,
            sent_segments: self.sent_segments,
            retransmitted_segments: self.retransmitted_segments,
            timeouts: self.timeouts,
            ecn_reductions: self.ecn_reductions,
            rtt_ns: (round_trips.delivered_packets > 0).then_some(round_trips.delay_ns),
            transfers: self.compute_transfer_metrics(),
        }
    }
}

/// The counters of one TCP source: in total, by phase and by transfer size.
pub(super) struct TcpSourceStats {
    total: TcpCounters,
    phases: Vec<TcpCounters>,
    /// Indexed by `ceil(log10(transfer size))`.
    size_buckets: Vec<TcpCounters>,
    /// The bytes that each copy's receiver got.
    received_bytes_per_copy: Vec<u64>,
}

impl TcpSourceStats {
    pub(super) fn new(source: &SourceConfig, phases: usize) -> Self {
        Self {
            total: TcpCounters::default(),
            phases: (0..phases).map(|_| TcpCounters::default()).collect(),
            size_buckets: Vec::new(),
            received_bytes_per_copy: vec![0; source.copy_count().into()],
        }
    }

    /// Adds `event` to the totals, to the phase with index `phase` if any, and to its copy's or transfer size's
    /// counters. New histograms get `significant_digits` of precision.
    pub(super) fn record_event(&mut self, event: TcpEvent, phase: Option<usize>, significant_digits: u8) {
        self.total.record_event(event, significant_digits);
        if let Some(phase) = phase {
            self.phases[phase].record_event(event, significant_digits);
        }
        match event {
            TcpEvent::PayloadReceived { copy, bytes } => {
                self.received_bytes_per_copy[usize::from(copy)] += bytes
            }
            TcpEvent::TransferStarted { bytes, .. } | TcpEvent::TransferCompleted { bytes, .. } => {
                let power = (bytes - 1).checked_ilog10().map_or(0, |power| power as usize + 1);
                self.size_buckets.resize_with(self.size_buckets.len().max(power + 1), TcpCounters::default);
                self.size_buckets[power].record_event(event, significant_digits);
            }
            _ => {}
        }
    }

    /// Converts the counters of `source` into its result, using the phases and duration of `network`.
    pub(super) fn build_result(&self, source: &SourceConfig, network: &Network) -> TcpResult {
        let duration = network.end_time() - Time::ZERO;
        let phases = self.phases.iter().zip(&network.phases);
        let sizes = self.size_buckets.iter().zip(0..).filter(|(counts, _)| counts.started_transfers > 0);
        TcpResult {
            name: source.name.clone(),
            congestion: source.congestion.unwrap_or_default(),
            whole: self.total.compute_metrics(duration),
            phases: phases.map(|(counts, &(from, to))| counts.compute_metrics(to - from)).collect(),
            copies_goodput_bps: self
                .received_bytes_per_copy
                .iter()
                .map(|&bytes| Rate::from_size_and_duration(Size(bytes), duration).0)
                .collect(),
            transfers_by_size: sizes
                .map(|(counts, power)| TransferSizeResult {
                    up_to_bytes: 10u64.pow(power),
                    transfers: counts.compute_transfer_metrics(),
                })
                .collect(),
        }
    }
}
