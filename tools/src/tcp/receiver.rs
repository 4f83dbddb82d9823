//! The TCP receiver: delayed ACKs (RFC 5681), SACK (RFC 2018) and ECN echo (RFC 3168).

use std::ops::Range;

use fairswitch_units::{Nanos, Time};

use super::{
    ranges::RangeSet,
    segment::{AckSegment, DataSegment, MAX_SACK_BLOCKS},
};

/// The delayed ACK timeout, as on Linux.
const ACK_DELAY: Nanos = Nanos(40 * Nanos::MILLISECOND.0);
/// The number of initial segments that are acknowledged immediately, so that slow start does not wait for
/// `ACK_DELAY`.
const QUICK_ACK_COUNT: u32 = 16;

/// The receiver state of one connection.
#[derive(Default)]
pub(super) struct TcpReceiver {
    /// The first segment that is missing.
    rcv_nxt: u32,
    out_of_order: RangeSet,
    /// One segment number from each SACK block of the last ACK, most recent first.
    recent_sack_segments: Vec<u32>,
    ece: bool,
    ack_deadline: Option<Time>,
}

impl TcpReceiver {
    pub(super) fn rcv_nxt(&self) -> u32 {
        self.rcv_nxt
    }

    /// Returns when the delayed ACK is due, or `Time::NEVER` if none is pending.
    pub(super) fn next_deadline(&self) -> Time {
        self.ack_deadline.unwrap_or(Time::NEVER)
    }

    /// Processes `data`, received at `now`, and returns its ACK unless that is delayed. `is_marked` means that the
    /// packet had the CE mark.
    pub(super) fn receive_segment(
        &mut self,
        data: DataSegment,
        is_marked: bool,
        now: Time,
    ) -> Option<AckSegment> {
        let DataSegment { sequence: number, cwr, .. } = data;
        self.ece = is_marked || (self.ece && !cwr);
        if number < self.rcv_nxt {
            return Some(self.build_ack(Some(number..number + 1)));
        }
        let is_in_order = number == self.rcv_nxt && self.out_of_order.is_empty();
        if is_in_order {
            self.rcv_nxt += 1;
        } else {
            self.out_of_order.insert(number..number + 1, drop);
            self.rcv_nxt = self.out_of_order.remove_range_at(self.rcv_nxt);
            self.recent_sack_segments.insert(0, number);
        }
        if is_in_order && number > QUICK_ACK_COUNT && !is_marked && !cwr && self.ack_deadline.is_none() {
            self.ack_deadline = Some(now + ACK_DELAY);
            return None;
        }
        Some(self.build_ack(None))
    }

    /// Returns the delayed ACK and clears its timer, if it is due by `now`.
    pub(super) fn handle_timer(&mut self, now: Time) -> Option<AckSegment> {
        (self.next_deadline() <= now).then(|| self.build_ack(None))
    }

    /// Returns an ACK for the current state and cancels the delayed ACK. `duplicate` is reported as a D-SACK block.
    fn build_ack(&mut self, duplicate: Option<Range<u32>>) -> AckSegment {
        self.ack_deadline = None;
        let mut sacks = Vec::from_iter(duplicate);
        self.recent_sack_segments.retain(|&number| {
            let block = self.out_of_order.find_containing_range(number);
            let block = block.filter(|block| sacks.len() < MAX_SACK_BLOCKS && !sacks.contains(block));
            let Some(block) = block else { return false };
            sacks.push(block);
            true
        });
        AckSegment { ack_number: self.rcv_nxt, ece: self.ece, sack_blocks: sacks }
    }
}
