//! The congestion window, in segments: Reno (RFC 5681), and CUBIC (RFC 9438) with HyStart++ (RFC 9406).

use fairswitch_units::{Nanos, Time};

use crate::scenario::CongestionControl;

/// RFC 6928.
const INITIAL_WINDOW_SEGMENTS: f64 = 10.0;
/// The maximum increase in segments per ACK in slow start, for a sender that does not pace (RFC 9406's L).
const MAX_SLOW_START_INCREMENT: u32 = 8;
const CUBIC_C: f64 = 0.4;
const CUBIC_BETA: f64 = 0.7;
/// The increase for each round trip that gives Reno's mean rate with CUBIC's smaller decrease.
const CUBIC_ALPHA: f64 = 3.0 * (1.0 - CUBIC_BETA) / (1.0 + CUBIC_BETA);

/// The current congestion avoidance stage of CUBIC.
struct CubicEpoch {
    start_time: Time,
    /// The time in seconds for the cubic function to reach `w_max`.
    k: f64,
    /// The window that Reno would have.
    w_est: f64,
}

/// The congestion window and slow start threshold of one sender, in segments.
pub(super) struct CongestionWindow {
    algorithm: CongestionControl,
    pub(super) cwnd: f64,
    pub(super) ssthresh: f64,
    /// The window before the last reduction.
    cwnd_prior: f64,
    /// The plateau of the cubic function.
    w_max: f64,
    epoch: Option<CubicEpoch>,
    /// Only in CUBIC's first slow start.
    hystart: Option<HyStart>,
}

impl CongestionWindow {
    pub(super) fn new(algorithm: CongestionControl) -> Self {
        Self {
            algorithm,
            cwnd: INITIAL_WINDOW_SEGMENTS,
            ssthresh: f64::INFINITY,
            cwnd_prior: 0.0,
            w_max: 0.0,
            epoch: None,
            hystart: (algorithm == CongestionControl::Cubic).then(HyStart::default),
        }
    }

    /// Passes `rtt`, measured while segments `snd_una..snd_nxt` were outstanding, to HyStart++, which may end slow
    /// start.
    pub(super) fn record_rtt_sample(&mut self, rtt: Nanos, snd_una: u32, snd_nxt: u32) {
        if self.hystart.as_mut().is_some_and(|hystart| hystart.check_slow_start_exit(rtt, snd_una, snd_nxt)) {
            self.ssthresh = self.cwnd;
            self.cwnd_prior = self.cwnd;
            self.hystart = None;
        }
    }

    /// Grows `cwnd` for `delivered` newly delivered segments at `now`. `rtt` is the smoothed RTT.
    pub(super) fn increase_cwnd(&mut self, delivered: u32, rtt: Nanos, now: Time) {
        if self.cwnd < self.ssthresh {
            let is_conservative = self.hystart.as_ref().is_some_and(|hystart| hystart.css_state.is_some());
            let step =
                f64::from(delivered.min(MAX_SLOW_START_INCREMENT)) / if is_conservative { 4.0 } else { 1.0 };
            self.cwnd = (self.cwnd + step).min(self.ssthresh);
            return;
        }
        let round_trips = (f64::from(delivered) / self.cwnd).min(1.0);
        match self.algorithm {
            CongestionControl::Reno => self.cwnd += round_trips,
            CongestionControl::Cubic => self.update_cubic_cwnd(round_trips, rtt, now),
        }
    }

    /// Grows `cwnd` as in RFC 9438, 4.2 to 4.5. `round_trips` is the fraction of a window that the ACK delivered.
    fn update_cubic_cwnd(&mut self, round_trips: f64, rtt: Nanos, now: Time) {
        let epoch = self.epoch.get_or_insert_with(|| {
            self.w_max = self.w_max.max(self.cwnd);
            CubicEpoch { start_time: now, k: ((self.w_max - self.cwnd) / CUBIC_C).cbrt(), w_est: self.cwnd }
        });
        epoch.w_est += round_trips * if epoch.w_est < self.cwnd_prior { CUBIC_ALPHA } else { 1.0 };
        let w_cubic =
            |time: Time| CUBIC_C * ((time - epoch.start_time).as_secs_f64() - epoch.k).powi(3) + self.w_max;
        if w_cubic(now) < epoch.w_est {
            self.cwnd = self.cwnd.max(epoch.w_est);
        } else {
            self.cwnd += round_trips * (w_cubic(now + rtt).clamp(self.cwnd, 1.5 * self.cwnd) - self.cwnd);
        }
    }

    /// Restarts the cubic function. Called while the sender is not cwnd-limited, so that the target does not grow
    /// meanwhile.
    pub(super) fn reset_epoch(&mut self) {
        self.epoch = None;
    }

    /// Lowers `ssthresh` in response to a loss or an ECN mark. The sender then reduces `cwnd` to `ssthresh`.
    pub(super) fn reduce_ssthresh(&mut self) {
        let factor = if self.algorithm == CongestionControl::Cubic { CUBIC_BETA } else { 0.5 };
        // Fast convergence (RFC 9438, 4.7): a flow whose window is shrinking lowers `w_max` further to release
        // bandwidth.
        self.w_max = if self.cwnd < self.w_max { self.cwnd * (1.0 + CUBIC_BETA) / 2.0 } else { self.cwnd };
        self.cwnd_prior = self.cwnd;
        self.ssthresh = (self.cwnd * factor).max(2.0);
        self.epoch = None;
        self.hystart = None;
    }

    /// Starts again from one segment, after a timeout.
    pub(super) fn reset_after_timeout(&mut self) {
        self.cwnd = 1.0;
        self.w_max = 0.0;
        self.epoch = None;
    }
}

/// HyStart++ (RFC 9406), which ends slow start when the RTT grows, before the queue overflows.
#[derive(Default)]
struct HyStart {
    /// The round ends when this segment is acknowledged.
    window_end: u32,
    rtt_sample_count: u32,
    /// The minimum RTT of the current round.
    current_round_min_rtt: Option<Nanos>,
    last_round_min_rtt: Option<Nanos>,
    /// In conservative slow start: the baseline RTT, and the number of completed rounds.
    css_state: Option<(Nanos, u32)>,
}

impl HyStart {
    const N_RTT_SAMPLE: u32 = 8;
    const CSS_ROUNDS: u32 = 5;

    /// Records `rtt`, measured while segments `snd_una..snd_nxt` were outstanding, and returns whether slow start
    /// must end.
    fn check_slow_start_exit(&mut self, rtt: Nanos, snd_una: u32, snd_nxt: u32) -> bool {
        if snd_una > self.window_end {
            self.window_end = snd_nxt;
            self.rtt_sample_count = 0;
            self.last_round_min_rtt = self.current_round_min_rtt.take();
            self.css_state = self.css_state.map(|(baseline, rounds)| (baseline, rounds + 1));
        }
        let round_min_rtt = self.current_round_min_rtt.map_or(rtt, |round_min_rtt| round_min_rtt.min(rtt));
        self.current_round_min_rtt = Some(round_min_rtt);
        self.rtt_sample_count += 1;
        if self.rtt_sample_count >= Self::N_RTT_SAMPLE {
            let threshold = |last_min_rtt: u64| {
                last_min_rtt + (last_min_rtt / 8).clamp(4 * Nanos::MILLISECOND.0, 16 * Nanos::MILLISECOND.0)
            };
            match (self.css_state, self.last_round_min_rtt) {
                (Some((baseline, _)), _) if round_min_rtt < baseline => self.css_state = None,
                (None, Some(last_min_rtt)) if round_min_rtt.0 >= threshold(last_min_rtt.0) => {
                    self.css_state = Some((round_min_rtt, 0))
                }
                _ => {}
            }
        }
        self.css_state.is_some_and(|(_, rounds)| rounds >= Self::CSS_ROUNDS)
    }
}
