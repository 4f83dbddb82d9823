//! The TCP sender: segment selection and the response to loss, ECN marks and timeouts.
//!
//! Call [`TcpSender::poll_transmit`] until it returns `None`, initially and after each ACK and each timer.

use fairswitch_units::{Nanos, Time};

use super::{
    congestion::CongestionWindow,
    rtt::RttEstimator,
    scoreboard::{AckOutcome, Scoreboard},
    segment::{AckSegment, DataSegment},
};
use crate::{measure::TcpEvent, scenario::CongestionControl};

/// Added to the probe timeout when one segment is outstanding, to allow for a delayed ACK.
const MAX_ACK_DELAY_NS: u64 = 200 * Nanos::MILLISECOND.0;
/// Added to the probe timeout when several segments are outstanding, to allow for RTT variation.
const PROBE_MARGIN_NS: u64 = 2 * Nanos::MILLISECOND.0;

/// The congestion state, named as in Linux.
#[derive(Clone, Copy, PartialEq, Eq)]
enum CongestionState {
    Open,
    /// Reducing the window after an ECN mark or a loss that a probe repaired.
    Cwr,
    /// Reducing the window after a loss.
    Recovery,
    /// Growing the window from one segment after a retransmission timeout.
    Loss,
}

/// The state of proportional rate reduction (RFC 6937), in segments.
#[derive(Default)]
struct PrrState {
    recover_fs: f64,
    prr_delivered: f64,
    prr_out: f64,
}

/// The state of the tail loss probe (RFC 8985, 7), which elicits an ACK when the last segments in flight may be lost.
#[derive(Clone, Copy, PartialEq, Eq)]
enum TailLossProbe {
    Idle,
    Due,
    Sent { number: u32, is_retransmission: bool },
}

/// The sender state of one connection. Sequence numbers and windows count segments.
pub(super) struct TcpSender {
    /// The number of segments to send, including the SYN.
    total_segments: u32,
    receive_window: u32,
    scoreboard: Scoreboard,
    window: CongestionWindow,
    rtt: RttEstimator,
    state: CongestionState,
    /// The first segment that was sent after the last reduction.
    recovery_point: u32,
    prr: PrrState,
    is_cwr_pending: bool,
    is_cwnd_limited: bool,
    probe: TailLossProbe,
    rto_deadline: Time,
    probe_deadline: Time,
    reordering_deadline: Time,
}

impl TcpSender {
    pub(super) fn new(algorithm: CongestionControl, total_segments: u32, receive_window: u32) -> Self {
        Self {
            total_segments,
            receive_window,
            scoreboard: Scoreboard::default(),
            window: CongestionWindow::new(algorithm),
            rtt: RttEstimator::default(),
            state: CongestionState::Open,
            recovery_point: 0,
            prr: PrrState::default(),
            is_cwr_pending: false,
            is_cwnd_limited: false,
            probe: TailLossProbe::Idle,
            rto_deadline: Time::NEVER,
            probe_deadline: Time::NEVER,
            reordering_deadline: Time::NEVER,
        }
    }

    /// Sends no new data from now on.
    pub(super) fn stop_new_data(&mut self) {
        self.total_segments = self.scoreboard.snd_nxt();
    }

    /// Returns whether all `total_segments` are acknowledged.
    pub(super) fn is_done(&self) -> bool {
        self.scoreboard.snd_una() == self.total_segments
    }

    /// Returns when `handle_timer` must next be called, or `Time::NEVER` if no timer is armed.
    pub(super) fn next_deadline(&self) -> Time {
        self.rto_deadline.min(self.probe_deadline).min(self.reordering_deadline)
    }

    /// Returns the next segment to send at `now`, or `None` if the windows allow none. A due probe comes first, then a
    /// retransmission, then new data. Records the segment as sent and arms the timers.
    pub(super) fn poll_transmit(&mut self, now: Time) -> Option<DataSegment> {
        let snd_nxt = self.scoreboard.snd_nxt();
        // Only the SYN goes before the SYN is acknowledged.
        let max_outstanding = if self.scoreboard.snd_una() == 0 { 1 } else { self.receive_window };
        let new_segment = (snd_nxt < self.total_segments
            && self.scoreboard.outstanding_count() < max_outstanding)
            .then_some(snd_nxt);
        self.is_cwnd_limited = f64::from(self.scoreboard.in_flight_count() + 1) > self.window.cwnd;
        let number = if self.probe == TailLossProbe::Due {
            let number = new_segment.unwrap_or(snd_nxt - 1);
            self.probe = TailLossProbe::Sent { number, is_retransmission: new_segment.is_none() };
            number
        } else if self.is_cwnd_limited {
            return None;
        } else {
            self.scoreboard.first_lost().or(new_segment)?
        };
        self.scoreboard.record_transmission(number, now);
        self.prr.prr_out += 1.0;
        if self.rto_deadline == Time::NEVER {
            self.rto_deadline = now + self.rtt.compute_rto();
        }
        self.schedule_probe(now);
        let is_retransmission = number < snd_nxt;
        Some(DataSegment {
            sequence: number,
            cwr: !is_retransmission && std::mem::take(&mut self.is_cwr_pending),
            is_retransmission,
        })
    }

    /// Arms the tail loss probe timer from `now`, or disarms it if no probe is allowed.
    fn schedule_probe(&mut self, now: Time) {
        let may_probe = matches!(self.state, CongestionState::Open | CongestionState::Cwr)
            && self.probe == TailLossProbe::Idle
            && self.rtt.srtt.0 > 0
            && self.scoreboard.outstanding_count() > 0
            && self.scoreboard.sacked() == 0;
        let margin =
            if self.scoreboard.outstanding_count() == 1 { MAX_ACK_DELAY_NS } else { PROBE_MARGIN_NS };
        let due = (now + Nanos(2 * self.rtt.srtt.0 + margin)).min(self.rto_deadline);
        self.probe_deadline = if may_probe { due } else { Time::NEVER };
    }

    /// Updates the RTT, the loss state and the window for `ack`, received at `now`. Reports measurements to
    /// `record_event`.
    pub(super) fn handle_ack(&mut self, ack: &AckSegment, now: Time, mut record_event: impl FnMut(TcpEvent)) {
        let is_handshake = self.scoreboard.snd_una() == 0;
        let outcome = self.scoreboard.process_ack(ack, &self.rtt, now);
        let snd_una = self.scoreboard.snd_una();
        if let Some(rtt) = outcome.rtt_sample {
            self.rtt.record_sample(rtt);
            self.window.record_rtt_sample(rtt, snd_una, self.scoreboard.snd_nxt());
            record_event(TcpEvent::RttSample(rtt));
        }
        if outcome.has_advanced {
            let is_idle = self.scoreboard.outstanding_count() == 0;
            self.rto_deadline = if is_idle { Time::NEVER } else { now + self.rtt.compute_rto() };
        }
        let was_reducing = self.is_reducing();
        // After a mark, the segment that carries CWR must have arrived too.
        if snd_una >= self.recovery_point + u32::from(self.state == CongestionState::Cwr) {
            if was_reducing {
                self.window.cwnd = self.window.ssthresh;
            }
            self.state = CongestionState::Open;
        }
        if self.detect_probe_recovery(ack, &outcome) && self.state == CongestionState::Open {
            self.start_cwnd_reduction(CongestionState::Cwr);
        }
        if ack.ece && self.state == CongestionState::Open && snd_una > self.recovery_point {
            self.start_cwnd_reduction(CongestionState::Cwr);
            record_event(TcpEvent::EcnReduction);
        }
        let has_new_loss = self.detect_losses(now);
        if self.is_reducing() {
            self.update_prr_cwnd(outcome.delivered_count, outcome.has_advanced && !has_new_loss);
        } else if !self.is_cwnd_limited {
            self.window.reset_epoch();
        } else if !is_handshake && !was_reducing {
            self.window.increase_cwnd(outcome.delivered_count, self.rtt.srtt, now);
        }
        if outcome.delivered_count > 0 {
            self.schedule_probe(now);
        }
    }

    /// Returns whether `ack` shows that a probe repaired a loss (RFC 8985, 7.4.2): the retransmitted segment counts as
    /// lost unless the receiver reports a duplicate. Resets `probe` to `Idle` once the outcome is known.
    fn detect_probe_recovery(&mut self, ack: &AckSegment, outcome: &AckOutcome) -> bool {
        let TailLossProbe::Sent { number, is_retransmission } = self.probe else { return false };
        let was_spurious = !is_retransmission || ack.sack_blocks.first() == Some(&(number..number + 1));
        let was_needed = !was_spurious && outcome.has_advanced && ack.ack_number > number + 1;
        if ack.ack_number > number && (was_spurious || was_needed) {
            self.probe = TailLossProbe::Idle;
        }
        was_needed
    }

    /// Handles the reordering, probe and retransmission timers that have expired by `now`. Reports a timeout to
    /// `record_event`.
    pub(super) fn handle_timer(&mut self, now: Time, mut record_event: impl FnMut(TcpEvent)) {
        if self.reordering_deadline <= now && self.detect_losses(now) && self.is_reducing() {
            self.update_prr_cwnd(0, false);
        }
        if self.probe_deadline <= now {
            self.probe = TailLossProbe::Due;
            self.probe_deadline = Time::NEVER;
            self.rto_deadline = Time::NEVER;
        } else if self.rto_deadline <= now {
            // A lost SYN carries no information about the path's capacity.
            if self.state == CongestionState::Open && self.scoreboard.snd_una() > 0 {
                self.start_cwnd_reduction(CongestionState::Loss);
            }
            self.window.reset_after_timeout();
            self.scoreboard.mark_all_lost();
            self.rtt.back_off_rto();
            self.state = CongestionState::Loss;
            self.recovery_point = self.scoreboard.snd_nxt();
            self.probe = TailLossProbe::Idle;
            self.rto_deadline = Time::NEVER;
            self.probe_deadline = Time::NEVER;
            self.reordering_deadline = Time::NEVER;
            record_event(TcpEvent::Timeout);
        }
    }

    fn is_reducing(&self) -> bool {
        matches!(self.state, CongestionState::Cwr | CongestionState::Recovery)
    }

    /// Lowers `ssthresh`, resets PRR and enters `state`.
    fn start_cwnd_reduction(&mut self, state: CongestionState) {
        self.prr = PrrState { recover_fs: self.window.cwnd, ..PrrState::default() };
        self.window.reduce_ssthresh();
        self.state = state;
        self.recovery_point = self.scoreboard.snd_nxt();
        self.is_cwr_pending = true;
    }

    /// Runs RACK at `now` and returns whether it marked more segments as lost. The window is reduced at most once per
    /// round trip. A new loss starts `Recovery` unless the state is `Recovery` or `Loss`. Also sets the reordering
    /// timer.
    fn detect_losses(&mut self, now: Time) -> bool {
        let is_recovering = matches!(self.state, CongestionState::Recovery | CongestionState::Loss);
        let (has_new_loss, reordering_deadline) =
            self.scoreboard.detect_losses(&self.rtt, is_recovering, now);
        self.reordering_deadline = reordering_deadline;
        if has_new_loss && !is_recovering {
            if self.state == CongestionState::Open {
                self.start_cwnd_reduction(CongestionState::Recovery);
            }
            self.state = CongestionState::Recovery;
            self.recovery_point = self.scoreboard.snd_nxt();
            self.probe = TailLossProbe::Idle;
            self.probe_deadline = Time::NEVER;
        }
        has_new_loss
    }

    /// Sets `cwnd` to the segments in flight plus those that PRR allows for `delivered` newly delivered segments.
    /// `is_safe_ack` means that the ACK advanced `snd_una` and indicated no new loss.
    fn update_prr_cwnd(&mut self, delivered: u32, is_safe_ack: bool) {
        let in_flight = f64::from(self.scoreboard.in_flight_count());
        let target = self.window.ssthresh.floor();
        let prr = &mut self.prr;
        prr.prr_delivered += f64::from(delivered);
        let allowed = if in_flight > target {
            (prr.prr_delivered * target / prr.recover_fs).ceil() - prr.prr_out
        } else {
            let conserved = (prr.prr_delivered - prr.prr_out).max(delivered.into());
            (conserved + f64::from(is_safe_ack)).min(target - in_flight)
        };
        // The first retransmission, and a sender with nothing in flight, may always send one segment.
        let is_urgent = (self.state == CongestionState::Recovery && prr.prr_out == 0.0) || in_flight == 0.0;
        self.window.cwnd = in_flight + allowed.max(is_urgent.into());
    }
}
