//! A class's `max_rate`, kept as the time at which it has paid for all that it has sent.
//!
//! An idle class earns nothing beyond its `burst`. One that has packets waiting earns on for a while, or
//! it would lose what it could have sent while others had their turns or the lcore was away.

use fairswitch_units::{FixedPointTime, Nanos, Rate, Size, Time, TimePerByte};

use crate::{ClassSpec, Link, MAX_CATCH_UP};

/// Turns that are further apart than this are made up for only as far as the class is guaranteed.
const LONGEST_TURN: Nanos = Nanos::SECOND;

/// The settings of a ceiling, which the subscribers of one plan share. The default is no ceiling at all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Ceiling {
    time_per_byte: TimePerByte,
    /// The inverse of that, rounded down, with 32 bits of fraction.
    bytes_per_ns: u64,
    /// How far it may be in debt, and still send.
    burst: u64,
    /// How long it earns on while it is backlogged.
    catch_up: u64,
}

impl Ceiling {
    /// `turn` is the most bytes that the class, or one that it is in, is given at a time.
    pub(super) fn new(rate: Rate, class: &ClassSpec, link: &Link, turn: u64) -> Self {
        let frames = rate.compute_tx_time(Size(2 * u64::from(link.max_cost)));
        let turns = rate.compute_tx_time(Size(turn.saturating_mul(2))).min(LONGEST_TURN);
        // Traffic within the guarantee must never be held back, however its discipline has bunched it.
        let guaranteed = rate.compute_tx_time(Size(class.buffer_reservation.bytes));
        Self {
            time_per_byte: TimePerByte::new(rate),
            bytes_per_ns: ((u128::from(rate.0) << 32) / u128::from(8 * Nanos::SECOND.0)) as u64,
            burst: rate.compute_tx_time(Size(class.burst)).0,
            catch_up: Nanos(turns.0.saturating_add(frames.0)).max(MAX_CATCH_UP).max(guaranteed).0,
        }
    }

    /// When a class that was paid up at `paid_at` is so again, after it has sent `cost` at `now`.
    #[inline(always)]
    pub(super) fn charge(&self, paid_at: FixedPointTime, cost: u32, now: Time) -> FixedPointTime {
        paid_at.max_with_time(Time(now.0.saturating_sub(self.catch_up))) + self.time_per_byte.mul_bytes(cost)
    }

    /// From when it may send a packet, of any size.
    #[inline(always)]
    pub(super) fn ready(&self, paid_at: FixedPointTime) -> Time {
        Time(paid_at.floor().0.saturating_sub(self.burst))
    }

    /// Bytes that it can send at `now` and still be ready, or a few less.
    #[inline(always)]
    pub(super) fn room(&self, paid_at: FixedPointTime, now: Time) -> u32 {
        let owed_from = paid_at.floor().0.max(now.0.saturating_sub(self.catch_up));
        let span = now.0.saturating_add(self.burst).saturating_sub(owed_from + 1);
        ((u128::from(span) * u128::from(self.bytes_per_ns)) >> 32).min(u32::MAX.into()) as u32
    }

    /// The most that it can owe at `now`, having just sent a `frame`.
    pub(super) fn most_owed(&self, frame: u32, now: Time) -> Time {
        (FixedPointTime::from(now + Nanos(self.burst)) + self.time_per_byte.mul_bytes(frame)).floor()
    }
}
