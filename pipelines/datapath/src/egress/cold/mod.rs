//! Where a port keeps the counters that few packets touch.
//!
//! Half of them count what cannot happen without a meter, a marker, deadlines, video or a failing channel. A port has
//! these *special* counters only from when it first has one of those.

mod tallies;

use std::ops::{Index, IndexMut};

use fairswitch_sched::{ClassId, parts::Table};
use fairswitch_units::BucketState;

use self::tallies::{Carries, Tallies};
use super::{BrokenPromises, ColdCounters};
use crate::packet::{ClassDropCounters, DropReason};

/// So many reasons for a drop are common, and so many after them special.
const COMMON_REASONS: usize = DropReason::Oversize as usize + 1;
const SPECIAL_REASONS: usize = DropReason::NoBuffer as usize + 1 - COMMON_REASONS;

/// What a class counts beside its drops. Their places follow those of the common reasons.
#[derive(Clone, Copy)]
pub(super) enum Event {
    /// AQM has marked a packet with ECN.
    Marked = COMMON_REASONS as isize,
    /// These two break a promise.
    ConformingLate,
    ConformingDropped,
}

/// The least and the greatest delay of a class, in 48 bits each. Those hold three days.
#[derive(Clone, Copy, Default)]
pub(super) struct Extremes {
    low: [u32; 2],
    high: [u16; 2],
}

impl Extremes {
    #[inline(always)]
    pub(super) fn new(least: u64, greatest: u64) -> Self {
        let both = [least, greatest].map(|delay| delay.min((1 << 48) - 1));
        Self { low: both.map(|delay| delay as u32), high: both.map(|delay| (delay >> 32) as u16) }
    }

    #[inline(always)]
    pub(super) fn get(self) -> (u64, u64) {
        [0, 1].map(|end| u64::from(self.high[end]) << 32 | u64::from(self.low[end])).into()
    }
}

/// What every class has. [`ColdCounters`] describes the fields that it has too.
#[derive(Clone, Copy, Default)]
pub(super) struct Common {
    /// They are set once a packet has been sent.
    pub(super) delays: Extremes,
    pub(super) extra_cost: i64,
    /// The drops for each common reason, and then each [`Event`].
    tallies: Tallies,
}

const _: () = assert!(size_of::<Common>() == 56 && Event::ConformingDropped as usize + 1 == tallies::COUNTS);

/// What a class has on a port with special counters.
#[derive(Clone, Copy, Default)]
pub(super) struct Special {
    /// The meter's bucket. It is kept here so that a live change does not refill it.
    pub(super) meter: BucketState,
    drops: [u64; SPECIAL_REASONS],
    pub(super) failed_tries: u64,
    pub(super) is_reported_bad: bool,
}

/// Indexing by class id gives the common counters.
pub(super) struct Cold {
    common: Table<Common>,
    carries: Carries,
    /// It is as long as the other, or empty.
    pub(super) special: Table<Special>,
}

/// The tables that a live change brings, in case the port's own do not suffice.
pub(super) struct Growth {
    tables: Cold,
    needs_special: bool,
}

impl Growth {
    /// For a port that is to have counters for `capacity` classes, which is more than now if it `grows`.
    pub(super) fn new(capacity: usize, grows: bool, needs_special: bool) -> Self {
        // A port keeps its special counters when it no longer needs them, so they may have to grow as well.
        let special = Table::filled(Special::default(), if grows || needs_special { capacity } else { 0 });
        Self { tables: Cold { special, ..Cold::new(if grows { capacity } else { 0 }, false) }, needs_special }
    }
}

/// Moves the contents of a `table` into `other` if that is larger, and then exchanges the two.
pub(super) fn grow_into<T: Copy>(table: &mut Table<T>, other: &mut Table<T>) {
    if other.len() > table.len() {
        (**other)[..table.len()].copy_from_slice(table);
        std::mem::swap(table, other);
    }
}

impl Cold {
    pub(super) fn new(capacity: usize, has_special: bool) -> Self {
        Self {
            common: Table::filled(Common::default(), capacity),
            carries: Carries::new(capacity),
            special: Table::filled(Special::default(), if has_special { capacity } else { 0 }),
        }
    }

    /// Takes the tables that it needs, and leaves its own in their place.
    pub(super) fn grow(&mut self, growth: &mut Growth) {
        grow_into(&mut self.common, &mut growth.tables.common);
        self.carries.grow_into(&mut growth.tables.carries);
        if growth.needs_special || !self.special.is_empty() {
            grow_into(&mut self.special, &mut growth.tables.special);
        }
    }

    #[inline(always)]
    pub(super) fn count_drops(&mut self, class_id: ClassId, reason: DropReason, packets: u32) {
        match (reason as usize).checked_sub(COMMON_REASONS) {
            None => self.carries.add(class_id, &mut self.common[class_id].tallies, reason as usize, packets),
            Some(place) => self.special[class_id].drops[place] += u64::from(packets),
        }
    }

    #[inline(always)]
    pub(super) fn count_if(&mut self, class_id: ClassId, event: Event, has_happened: bool) {
        self.carries.add(class_id, &mut self.common[class_id].tallies, event as usize, has_happened.into());
    }

    #[inline(always)]
    pub(super) fn is_reported_bad(&self, class_id: ClassId) -> bool {
        self.special.get(class_id).is_some_and(|special| special.is_reported_bad)
    }

    pub(super) fn counters(&self, class_id: ClassId) -> ColdCounters {
        let Common { extra_cost, ref tallies, .. } = self.common[class_id];
        let [common @ .., marked, late, dropped] = self.carries.counts(class_id, tallies);
        let broken = BrokenPromises { late, dropped };
        let Special { drops: special, failed_tries, is_reported_bad, .. } =
            self.special.get(class_id).copied().unwrap_or_default();
        let drops = ClassDropCounters::from_counts(common.into_iter().chain(special));
        ColdCounters { drops, extra_cost, failed_tries, marked, broken, is_reported_bad }
    }

    pub(super) fn clear(&mut self, class_id: ClassId) {
        self.carries.forget(class_id, std::mem::take(&mut self.common[class_id]).tallies);
        self.special.get_mut(class_id).map(std::mem::take);
    }
}

impl Index<ClassId> for Cold {
    type Output = Common;

    #[inline(always)]
    fn index(&self, class_id: ClassId) -> &Common {
        &self.common[class_id]
    }
}

impl IndexMut<ClassId> for Cold {
    #[inline(always)]
    fn index_mut(&mut self, class_id: ClassId) -> &mut Common {
        &mut self.common[class_id]
    }
}
