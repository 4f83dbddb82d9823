//! A short form of the time, for state that has no room for a whole one.

use fairswitch_units::{Nanos, Time};

/// It counts about microseconds, and wraps after 73 minutes.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Tick(u32);

impl Tick {
    const SHIFT: u32 = 10;

    #[inline]
    pub(super) fn at(time: Time) -> Tick {
        Tick((time.0 >> Self::SHIFT) as u32)
    }

    /// How far apart two times are, whichever is the earlier.
    #[inline]
    pub(super) fn distance(self, other: Tick) -> Nanos {
        Nanos(u64::from(self.0.wrapping_sub(other.0).cast_signed().unsigned_abs()) << Self::SHIFT)
    }
}
