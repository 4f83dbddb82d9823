//! The sender's record of outstanding segments, with RACK loss detection (RFC 8985): a segment is lost if one that
//! was sent sufficiently later has been delivered.

use std::collections::{BTreeSet, VecDeque};

use fairswitch_units::{Nanos, Time};

use super::{ranges::RangeSet, rtt::RttEstimator, segment::AckSegment};

/// The number of SACKed segments at which a gap counts as a loss immediately, unless reordering has been seen.
const DUPLICATE_THRESHOLD: u32 = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
enum SegmentState {
    InFlight,
    Lost,
    Delivered,
}

#[derive(Clone, Copy)]
struct SentSegment {
    sent_time: Time,
    /// The serial number of the segment's latest transmission.
    tx_serial: u64,
    is_retransmitted: bool,
    state: SegmentState,
}

/// The new information in one ACK.
#[derive(Default)]
pub(super) struct AckOutcome {
    /// The number of newly delivered segments, acknowledged cumulatively or by SACK.
    pub(super) delivered_count: u32,
    /// Whether the ACK advanced `snd_una`.
    pub(super) has_advanced: bool,
    /// The RTT of the most recently sent of the newly delivered segments that were never retransmitted.
    pub(super) rtt_sample: Option<Nanos>,
}

/// The state of each segment from `snd_una` to `snd_nxt`.
#[derive(Default)]
pub(super) struct Scoreboard {
    /// The first unacknowledged segment, which is `segments[0]`.
    snd_una: u32,
    segments: VecDeque<SentSegment>,
    sacked: RangeSet,
    lost: BTreeSet<u32>,
    in_flight_count: u32,
    /// The serial number and segment number of each transmission, from the oldest that may still be in flight.
    transmissions: VecDeque<(u64, u32)>,
    last_tx_serial: u64,
    /// The serial number and RTT of the latest transmission that is known to be delivered.
    latest_delivered: (u64, Nanos),
    highest_delivered: u32,
    has_seen_reordering: bool,
}

impl Scoreboard {
    pub(super) fn snd_una(&self) -> u32 {
        self.snd_una
    }

    /// The first segment that has never been sent.
    pub(super) fn snd_nxt(&self) -> u32 {
        self.snd_una + self.outstanding_count()
    }

    pub(super) fn outstanding_count(&self) -> u32 {
        self.segments.len() as u32
    }

    /// RFC 6675's "pipe".
    pub(super) fn in_flight_count(&self) -> u32 {
        self.in_flight_count
    }

    pub(super) fn first_lost(&self) -> Option<u32> {
        self.lost.first().copied()
    }

    /// Returns the number of outstanding segments that are SACKed.
    pub(super) fn sacked(&self) -> u32 {
        self.outstanding_count() - self.in_flight_count - self.lost.len() as u32
    }

    /// Records that segment `number`, either `snd_nxt` or an undelivered one, was sent at `now`.
    pub(super) fn record_transmission(&mut self, number: u32, now: Time) {
        self.last_tx_serial += 1;
        self.transmissions.push_back((self.last_tx_serial, number));
        let is_retransmitted = number < self.snd_nxt();
        let sent = SentSegment {
            sent_time: now,
            tx_serial: self.last_tx_serial,
            is_retransmitted,
            state: SegmentState::InFlight,
        };
        if is_retransmitted {
            self.segments[(number - self.snd_una) as usize] = sent;
            self.in_flight_count += u32::from(self.lost.remove(&number));
        } else {
            self.segments.push_back(sent);
            self.in_flight_count += 1;
        }
    }

    /// Marks the segments that `ack`, received at `now`, covers as delivered, and returns what changed.
    pub(super) fn process_ack(&mut self, ack: &AckSegment, rtt: &RttEstimator, now: Time) -> AckOutcome {
        let mut outcome = AckOutcome { has_advanced: ack.ack_number > self.snd_una, ..AckOutcome::default() };
        let mut sacked = std::mem::take(&mut self.sacked);
        let highest = self.highest_delivered;
        for block in std::iter::once(0..ack.ack_number).chain(ack.sack_blocks.iter().cloned()) {
            sacked.insert(block, |number| {
                let sent = &mut self.segments[(number - self.snd_una) as usize];
                match std::mem::replace(&mut sent.state, SegmentState::Delivered) {
                    SegmentState::InFlight => self.in_flight_count -= 1,
                    _ => drop(self.lost.remove(&number)),
                }
                outcome.delivered_count += 1;
                let elapsed = now - sent.sent_time;
                if !sent.is_retransmitted {
                    outcome.rtt_sample = Some(outcome.rtt_sample.map_or(elapsed, |other| other.min(elapsed)));
                    self.has_seen_reordering |= number < highest;
                }
                // An ACK that arrives in less than `min_rtt` is for an earlier transmission.
                if !sent.is_retransmitted || elapsed >= rtt.min_rtt {
                    self.latest_delivered = self.latest_delivered.max((sent.tx_serial, elapsed));
                }
                self.highest_delivered = self.highest_delivered.max(number);
            });
        }
        self.sacked = sacked;
        self.segments.drain(..ack.ack_number.saturating_sub(self.snd_una) as usize);
        self.snd_una = self.snd_una.max(ack.ack_number);
        outcome
    }

    /// Marks the segments that are lost as of `now`. Returns whether there were any, and when the reordering timer
    /// must next fire.
    pub(super) fn detect_losses(
        &mut self,
        rtt: &RttEstimator,
        is_recovering: bool,
        now: Time,
    ) -> (bool, Time) {
        let skips_reordering_window =
            !self.has_seen_reordering && (is_recovering || self.sacked() >= DUPLICATE_THRESHOLD);
        let reordering_window = Nanos(if skips_reordering_window { 0 } else { rtt.min_rtt.0 / 4 });
        let mut has_new_loss = false;
        while let Some(&(serial, number)) =
            self.transmissions.front().filter(|sent| sent.0 <= self.latest_delivered.0)
        {
            let sent = number.checked_sub(self.snd_una).map(|index| &mut self.segments[index as usize]);
            if let Some(sent) =
                sent.filter(|sent| sent.tx_serial == serial && sent.state == SegmentState::InFlight)
            {
                let deadline = sent.sent_time + self.latest_delivered.1 + reordering_window;
                if deadline > now {
                    return (has_new_loss, deadline);
                }
                sent.state = SegmentState::Lost;
                has_new_loss = true;
                self.lost.insert(number);
                self.in_flight_count -= 1;
            }
            self.transmissions.pop_front();
        }
        (has_new_loss, Time::NEVER)
    }

    /// Marks every segment in flight as lost, after a retransmission timeout.
    pub(super) fn mark_all_lost(&mut self) {
        for (sent, number) in self.segments.iter_mut().zip(self.snd_una..) {
            if sent.state == SegmentState::InFlight {
                sent.state = SegmentState::Lost;
                self.lost.insert(number);
            }
        }
        self.in_flight_count = 0;
        self.transmissions.clear();
    }
}
