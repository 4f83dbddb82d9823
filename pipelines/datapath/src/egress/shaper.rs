//! Holds a port to its rate, by keeping the time at which an ideal link would be free.
//!
//! There is no bucket to be smaller than a frame, and no burst: an idle link earns nothing. Only while
//! packets wait does the link's clock run on without the lcore, which then catches up.

use fairswitch_sched::{MAX_CATCH_UP, Turn};
use fairswitch_units::{FixedPointTime, Nanos, Time, TimePerByte};

use super::LinkSpec;

#[derive(Debug)]
pub(crate) struct Shaper {
    /// Zero on a port without a rate.
    time_per_byte: TimePerByte,
    free_at: FixedPointTime,
    /// The link has had nothing that it could send.
    idle: bool,
    idle_time: Nanos,
}

impl Shaper {
    pub(super) fn new(link: &LinkSpec) -> Self {
        Self {
            time_per_byte: if link.shaped { TimePerByte::new(link.rate) } else { TimePerByte::default() },
            free_at: FixedPointTime::default(),
            idle: true,
            idle_time: Nanos(0),
        }
    }

    /// Goes over to another rate. The frame on the link ends no later than one at that rate would.
    pub(super) fn set_rate(&mut self, link: &LinkSpec, now: Time) {
        self.time_per_byte = Shaper::new(link).time_per_byte;
        self.free_at =
            self.free_at.min(FixedPointTime::from(now) + self.time_per_byte.mul_bytes(link.max_cost()));
    }

    #[inline(always)]
    pub(super) fn free_at(&self) -> Time {
        self.free_at.floor()
    }

    /// How long the link has been idle in all.
    pub(super) fn idle_time(&self, now: Time) -> Nanos {
        Nanos(self.idle_time.0 + if self.idle { (now - self.free_at()).0 } else { 0 })
    }

    /// Gives up the time by which the link is behind.
    pub(super) fn forfeit(&mut self) {
        self.idle = true;
    }

    /// For a shard: takes the link to be free from `time`, and keeps the fraction of a nanosecond that is owed.
    #[inline(always)]
    pub(super) fn follow(&mut self, time: Time) {
        self.free_at = FixedPointTime::from(time) + (self.free_at - self.free_at.floor().into());
        self.idle = false;
    }

    /// Packets wait from `now` on, so an idle link starts.
    #[inline(always)]
    pub(super) fn wake(&mut self, now: Time) {
        if self.idle {
            (self.idle_time, self.free_at, self.idle) =
                (self.idle_time(now), self.free_at.max_with_time(now), false);
        }
    }

    /// Begins the sending of one moment, and forfeits the time that the link may not make up for.
    #[inline(always)]
    pub(super) fn resume(&mut self, now: Time) -> Budget {
        self.wake(now);
        self.free_at = self.free_at.max_with_time(Time(now.0.saturating_sub(MAX_CATCH_UP.0)));
        let room = if self.time_per_byte == TimePerByte::default() {
            u64::MAX
        } else {
            self.time_per_byte.count_bytes_until(self.free_at, now)
        };
        let room = room.min(i64::MAX as u64) as i64;
        Budget { room, left: room }
    }

    /// `idle` says that the link has nothing more that it could send.
    #[inline(always)]
    pub(super) fn finish(&mut self, budget: Budget, idle: bool) {
        self.free_at = self.free_at + self.time_per_byte.mul_bytes((budget.room - budget.left) as u32);
        self.idle = idle;
    }
}

/// The sending of one moment, counted in bytes so that a packet costs no multiplication.
#[derive(Clone, Copy)]
pub(super) struct Budget {
    /// The link is free while fewer bytes than this have been sent.
    room: i64,
    left: i64,
}

impl Budget {
    #[inline(always)]
    pub(super) fn is_spent(&self) -> bool {
        self.left <= 0
    }

    /// What it leaves of `turn`, while it is not spent.
    #[inline(always)]
    pub(super) fn limit(&self, turn: Turn) -> Turn {
        Turn {
            max_bytes_before_last: u64::from(turn.max_bytes_before_last).min(self.left as u64 - 1) as u32,
            ..turn
        }
    }

    #[inline(always)]
    pub(super) fn spend(&mut self, cost: u32) {
        self.left -= i64::from(cost);
    }
}
