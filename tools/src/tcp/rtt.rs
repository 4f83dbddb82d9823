//! The round-trip time and the retransmission timeout (RFC 6298).

use fairswitch_units::Nanos;

/// The minimum by which the RTO exceeds the smoothed RTT, as on Linux. RFC 6298 has a minimum RTO of one second
/// instead.
const MIN_RTO_MARGIN_NS: u64 = 200 * Nanos::MILLISECOND.0;
const MAX_RTO_NS: u64 = 60 * Nanos::SECOND.0;

/// The smoothed RTT, its variation and the RTO backoff of one connection.
#[derive(Default)]
pub(super) struct RttEstimator {
    /// `srtt` and `min_rtt` are 0 before the first sample.
    pub(super) srtt: Nanos,
    pub(super) min_rtt: Nanos,
    rttvar_ns: u64,
    backoff_count: u32,
}

impl RttEstimator {
    /// Updates the estimates with the measured `rtt`, and resets the RTO backoff.
    pub(super) fn record_sample(&mut self, rtt: Nanos) {
        if self.srtt.0 == 0 {
            self.srtt = rtt;
            self.min_rtt = rtt;
            self.rttvar_ns = rtt.0 / 2;
        } else {
            self.rttvar_ns = (3 * self.rttvar_ns + self.srtt.0.abs_diff(rtt.0)) / 4;
            self.srtt = Nanos((7 * self.srtt.0 + rtt.0) / 8);
            self.min_rtt = self.min_rtt.min(rtt);
        }
        self.backoff_count = 0;
    }

    /// Doubles the RTO, up to `MAX_RTO_NS`, until the next RTT sample.
    pub(super) fn back_off_rto(&mut self) {
        self.backoff_count += 1;
    }

    /// Returns the retransmission timeout, including exponential backoff.
    pub(super) fn compute_rto(&self) -> Nanos {
        let base_rto = match self.srtt.0 {
            0 => Nanos::SECOND.0,
            smoothed => smoothed + (4 * self.rttvar_ns).max(MIN_RTO_MARGIN_NS),
        };
        Nanos(base_rto.saturating_mul(1 << self.backoff_count.min(16)).min(MAX_RTO_NS))
    }
}
