//! A timing wheel (Varghese and Lauck, 1987) for the classes that wait at their ceilings.
//!
//! Each bucket is a stack, linked through the classes' own nodes, so a class goes to sleep by writing one word
//! here and one there. Nothing is ever taken out early: whoever is handed a class checks whether it is still due.

use fairswitch_units::Time;

use crate::{
    CEILING_TICK, ClassId,
    parts::{Bitmap, Table},
};

const TICK_BITS: u32 = CEILING_TICK.0.ilog2();
/// A turn of the wheel takes 67 ms. A class that must wait longer goes round more than once.
const BUCKETS: u64 = 1 << 14;
/// Ends a stack.
pub(super) const NONE: ClassId = ClassId::MAX;

pub(super) struct Wheel {
    /// The top of each bucket's stack.
    tops: Table<ClassId>,
    used: Bitmap,
    /// The earliest tick whose bucket is in use, or the greatest number if none is.
    first: u64,
    /// No bucket in use is for a tick before this, or a whole turn after it.
    base: u64,
}

impl Wheel {
    pub(super) fn new() -> Self {
        Self {
            tops: Table::filled(NONE, BUCKETS as usize),
            used: Bitmap::new(BUCKETS as usize),
            first: u64::MAX,
            base: 0,
        }
    }

    /// Pushes a class that is due at `time`, which is after `now`, and returns the class below it.
    #[inline(always)]
    pub(super) fn push(&mut self, class_id: ClassId, time: Time, now: Time) -> ClassId {
        self.base = self.first.min(now.0 >> TICK_BITS).max(self.base);
        let tick = time.0.div_ceil(CEILING_TICK.0).clamp(self.base, self.base + BUCKETS - 1);
        self.first = self.first.min(tick);
        self.used.insert((tick % BUCKETS) as usize);
        std::mem::replace(&mut self.tops[(tick % BUCKETS) as u32], class_id)
    }

    #[inline(always)]
    pub(super) fn is_due(&self, now: Time) -> bool {
        self.first <= now.0 >> TICK_BITS
    }

    /// Empties the earliest bucket, and returns the top of its stack.
    pub(super) fn take_first(&mut self) -> ClassId {
        let bucket = self.first % BUCKETS;
        self.used.remove(bucket as usize);
        let next = self.used.next(bucket as usize).or_else(|| self.used.next(0));
        self.first = next.map_or(u64::MAX, |next| self.first + (next as u64).wrapping_sub(bucket) % BUCKETS);
        std::mem::replace(&mut self.tops[bucket as u32], NONE)
    }

    /// The top of the earliest bucket's stack, or [`NONE`].
    #[inline(always)]
    pub(super) fn peek(&self) -> ClassId {
        self.tops[(self.first % BUCKETS) as u32]
    }

    /// When the earliest bucket is due.
    pub(super) fn next_time(&self) -> Option<Time> {
        (self.first != u64::MAX).then_some(Time(self.first << TICK_BITS))
    }
}
