//! CoDel's control law (RFC 8289 section 5), a packet at a time.

use fairswitch_units::{Nanos, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Law {
    pub target: Nanos,
    pub interval: Nanos,
}

impl Law {
    fn after(self, time: Time, count: u32) -> Time {
        time + Nanos((self.interval.0 as f64 / f64::from(count).sqrt()) as u64)
    }
}

/// The flag comes first, so that a class can keep either this or a round robin in the same 32 bytes.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub(super) struct Codel {
    is_signalling: bool,
    count: u32,
    /// The count with which the last spell of signals began.
    first_count: u32,
    /// When the wait will have been above the target for an interval; zero while it is below.
    too_long_at: Time,
    next_signal: Time,
}

impl Codel {
    /// Whether the packet whose turn has come is to be dropped or marked. `sojourn` is its wait, or
    /// absent if it may not be dropped.
    #[inline(always)]
    pub(super) fn signals(&mut self, law: Law, sojourn: Option<Nanos>, now: Time) -> bool {
        if sojourn.is_none_or(|sojourn| sojourn < law.target) {
            self.rest();
            return false;
        }
        self.signals_above_target(law, now)
    }

    /// Whether a packet that has waited too long would be dropped or marked at `now`.
    #[inline(always)]
    pub(super) fn is_due(&self, now: Time) -> bool {
        now >= if self.is_signalling { self.next_signal } else { self.too_long_at }
            && self.too_long_at != Time::ZERO
    }

    /// The queue is short, or empty.
    #[inline(always)]
    pub(super) fn rest(&mut self) {
        (self.too_long_at, self.is_signalling) = (Time::ZERO, false);
    }

    #[inline]
    fn signals_above_target(&mut self, law: Law, now: Time) -> bool {
        if self.too_long_at == Time::ZERO {
            self.too_long_at = now + law.interval;
        }
        if self.is_signalling {
            let is_due = now >= self.next_signal;
            if is_due {
                self.count = self.count.saturating_add(1);
                self.next_signal = law.after(self.next_signal, self.count);
            }
            return is_due;
        }
        if now >= self.too_long_at {
            // Soon after a spell, the rate of signals that ended it is the best guess.
            let needed = self.count - self.first_count;
            let is_recent = (now - self.next_signal).0 < 16 * law.interval.0;
            self.count = if needed > 1 && is_recent { needed } else { 1 };
            (self.first_count, self.next_signal) = (self.count, law.after(now, self.count));
            self.is_signalling = true;
        }
        self.is_signalling
    }
}
