//! Constant-memory statistics of one class over one time interval.
//!
//! Loss and delay cover the packets *offered* in the interval; rate and spacing cover those that *departed* in it.
//!
//! A packet's cost is its length plus link overhead, in bytes.

use fairswitch_pipelines::stats::DelaySummary;
use fairswitch_units::{Nanos, Rate, Size, Time};
use hdrhistogram::Histogram;
use serde::Serialize;

/// The metrics of one class over one interval, as serialized in the report. Rates include per-frame overhead.
#[derive(Debug, Serialize)]
pub(crate) struct ClassMetrics {
    pub(crate) offered_packets: u64,
    pub(crate) delivered_packets: u64,
    pub(crate) offered_bps: u64,
    pub(crate) rate_bps: u64,
    pub(crate) loss: f64,
    pub(crate) delay_ns: DelaySummary,
    pub(crate) mean_delay_ns: u64,
    /// The maximum delay minus the minimum delay.
    pub(crate) jitter_ns: u64,
    /// The mean absolute difference between the delays of consecutive packets.
    pub(crate) mean_delay_step_ns: u64,
    pub(crate) spacing_variation: Option<f64>,
}

/// Each inter-departure gap is scaled as if the preceding packet cost this number of bytes.
const GAP_NORMALIZATION_BYTES: u64 = 4096;

/// The counters and histograms from which `ClassMetrics` are computed.
#[derive(Default)]
pub(super) struct IntervalStats {
    offered_packets: u64,
    offered_bytes: u64,
    delay_histogram: Option<Histogram<u64>>,
    /// The minimum, maximum and most recent delay, in nanoseconds.
    min_max_last_delay: Option<(u64, u64, u64)>,
    delay_sum: u128,
    /// The sum of the absolute differences between consecutive delays, in nanoseconds.
    delay_step_sum: u128,
    departed_bytes: u64,
    /// The departure time and the cost in bytes of the last packet.
    last_departure: Option<(Time, u32)>,
    gap_histogram: Option<Histogram<u64>>,
}

/// Records `value` in `histogram`, which is created with `significant_digits` on first use.
fn record_histogram_value(histogram: &mut Option<Histogram<u64>>, value: u64, significant_digits: u8) {
    let histogram =
        histogram.get_or_insert_with(|| Histogram::new(significant_digits).expect("at most five digits"));
    histogram.record(value).expect("the histogram grows as needed");
}

impl IntervalStats {
    pub(super) fn record_offered(&mut self, cost: u32) {
        self.offered_packets += 1;
        self.offered_bytes += u64::from(cost);
    }

    /// Counts one delivered packet with `delay`. `significant_digits` sets the histogram's precision on first use.
    pub(super) fn record_delay(&mut self, Nanos(delay): Nanos, significant_digits: u8) {
        record_histogram_value(&mut self.delay_histogram, delay, significant_digits);
        let (min, max, last_delay) = self.min_max_last_delay.unwrap_or((delay, delay, delay));
        self.min_max_last_delay = Some((min.min(delay), max.max(delay), delay));
        self.delay_sum += u128::from(delay);
        self.delay_step_sum += u128::from(delay.abs_diff(last_delay));
    }

    /// Records that a packet of `cost` bytes departed at `now`.
    pub(super) fn record_departure(&mut self, cost: u32, now: Time, significant_digits: u8) {
        self.departed_bytes += u64::from(cost);
        if let Some((previous_time, cost)) = self.last_departure.replace((now, cost)) {
            record_histogram_value(
                &mut self.gap_histogram,
                (now - previous_time).0.saturating_mul(GAP_NORMALIZATION_BYTES) / u64::from(cost),
                significant_digits,
            );
        }
    }

    /// Returns the delay in nanoseconds at `quantile`, from 0 to 1, clamped to the exact minimum and maximum.
    fn compute_delay_quantile(&self, quantile: f64) -> u64 {
        let (min, max, _) = self.min_max_last_delay.unwrap_or_default();
        match &self.delay_histogram {
            Some(delays) if quantile > 0.0 => delays.value_at_quantile(quantile).clamp(min, max),
            _ => min,
        }
    }

    /// Returns the delay in nanoseconds at each percentile from 0 to 100, or nothing if no delay was recorded.
    pub(super) fn compute_delay_percentiles(&self) -> Vec<u64> {
        if self.min_max_last_delay.is_none() {
            return Vec::new();
        }
        (0..=100).map(|percent| self.compute_delay_quantile(f64::from(percent) / 100.0)).collect()
    }

    /// Returns the mean absolute deviation of the inter-departure gaps, divided by the mean gap (eq. 19 of the EWFQ
    /// paper, for one class). Returns `None` if no gap above 0 was recorded.
    fn compute_spacing_variation(&self) -> Option<f64> {
        let gaps = self.gap_histogram.as_ref().filter(|gaps| gaps.max() > 0)?;
        let mean_gap = gaps.mean();
        let deviations = gaps.iter_recorded().map(|gap| {
            (gaps.median_equivalent(gap.value_iterated_to()) as f64 - mean_gap).abs()
                * gap.count_at_value() as f64
        });
        Some(deviations.sum::<f64>() / gaps.len() as f64 / mean_gap)
    }

    /// Returns the metrics, with rates averaged over `duration`.
    pub(super) fn compute_metrics(&self, duration: Nanos) -> ClassMetrics {
        let delivered = self.delay_histogram.as_ref().map_or(0, Histogram::len);
        let (min, max, _) = self.min_max_last_delay.unwrap_or_default();
        ClassMetrics {
            offered_packets: self.offered_packets,
            delivered_packets: delivered,
            offered_bps: Rate::from_size_and_duration(Size(self.offered_bytes), duration).0,
            rate_bps: Rate::from_size_and_duration(Size(self.departed_bytes), duration).0,
            loss: self.offered_packets.saturating_sub(delivered) as f64 / self.offered_packets.max(1) as f64,
            delay_ns: DelaySummary {
                min,
                p50: self.compute_delay_quantile(0.5),
                p99: self.compute_delay_quantile(0.99),
                max,
            },
            mean_delay_ns: (self.delay_sum / u128::from(delivered.max(1))) as u64,
            jitter_ns: max - min,
            mean_delay_step_ns: (self.delay_step_sum / u128::from(delivered.max(2) - 1)) as u64,
            spacing_variation: self.compute_spacing_variation(),
        }
    }
}
