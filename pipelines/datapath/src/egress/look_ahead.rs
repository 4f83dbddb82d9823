//! Brings the queues whose turns are coming into the cache.
//!
//! A queue is a linked list, so each entry tells where the next one is only once it has come from memory. Where classes send
//! several packets in a turn, many queues are therefore walked side by side, each by a *cursor* that takes one step after
//! each burst. The shorter the turns are, the more cursors start, and so the sooner each is given up. One can go astray,
//! which costs only time.

use fairswitch_sched::{ClassId, Discipline, Upcoming};

use super::queues::{Queues, Slot};
use crate::packet::BURST_SIZE;

/// So many cursors are kept, of which the latest take steps.
const KEPT: usize = 2 * BURST_SIZE;
const CURSORS: usize = 8 * BURST_SIZE;

/// How many turns ahead the discipline is asked to predict: if each is one packet, and if cursors are to walk the queue.
const NEAR: usize = 10;
const FAR: usize = 2 * BURST_SIZE;

/// Two numbers in one word, which takes the fewest instructions to shift along.
struct LastTwo(u64);

impl LastTwo {
    /// Returns the number that was pushed before the last.
    #[inline(always)]
    fn push(&mut self, number: u32) -> u32 {
        let earlier = (self.0 >> u32::BITS) as u32;
        self.0 = self.0 << u32::BITS | u64::from(number);
        earlier
    }
}

pub(super) struct LookAhead {
    /// The classes that the discipline has last predicted for the next few turns, and the heads of those before them.
    near_classes: LastTwo,
    near_heads: LastTwo,
    /// The classes that it has named after the last burst. Their queues are on their way.
    upcoming: Upcoming,
    /// Those before `next` are in use, the latest last.
    cursors: [Slot; CURSORS],
    next: usize,
}

impl LookAhead {
    pub(super) fn new() -> Self {
        Self {
            near_classes: LastTwo(0),
            near_heads: LastTwo(0),
            upcoming: Upcoming::default(),
            cursors: [0; CURSORS],
            next: 0,
        }
    }
}

impl<P> Queues<P> {
    /// A class sends one packet. Classes that are predicted one after another are fetched in three stages, each of which reads
    /// what the one before it has fetched two turns earlier: the queue, its head, and the entry that will take the head's place.
    #[inline(always)]
    pub(super) fn look_near<D: Discipline + ?Sized, const HAS_AQM: bool>(&mut self, discipline: &mut D) {
        let Some(class_id) = discipline.predict(NEAR) else { return };
        self.prefetch_class::<HAS_AQM>(class_id);
        let Queues { ahead, entries, classes, .. } = self;
        let last = entries.len() as Slot - 1;
        let head = classes.get(ahead.near_classes.push(class_id)).map_or(last, |queue| queue.head.min(last));
        entries.prefetch_existing(head);
        entries.prefetch_existing(entries[ahead.near_heads.push(head)].next.min(last));
    }

    /// A burst of so many `packets` has been chosen. The cursors take half as many steps again, since turns differ in length.
    /// The classes that were named last time get cursors, and the discipline names the next.
    #[inline(never)]
    pub(super) fn look_far<D: Discipline + ?Sized, const HAS_AQM: bool>(
        &mut self,
        discipline: &mut D,
        packets: usize,
    ) {
        let Queues { ahead, entries, classes, .. } = self;
        let named = ahead.upcoming.take_all();
        if !named.is_empty() {
            if ahead.next + named.len() > CURSORS {
                ahead.cursors.copy_within(ahead.next - KEPT..ahead.next, 0);
                ahead.next = KEPT;
            }
            let (walking, new) = ahead.cursors.split_at_mut(ahead.next);
            // A cursor at the end of its queue reads the arena's last entry, since a branch could not be predicted.
            let last = entries.len() as Slot - 1;
            for cursor in walking.iter_mut().rev().take(packets + packets / 2) {
                *cursor = entries[*cursor].next.min(last);
                entries.prefetch_existing(*cursor);
            }
            for (cursor, &class_id) in new.iter_mut().zip(named) {
                *cursor = classes.get(class_id).map_or(last, |queue| queue.head.min(last));
                entries.prefetch_existing(*cursor);
            }
            ahead.next += named.len();
        }
        discipline.foresee(FAR, &mut ahead.upcoming);
        self.ahead.upcoming.iter().for_each(|&class_id| self.prefetch_class::<HAS_AQM>(class_id));
    }

    #[inline(always)]
    pub(super) fn prefetch_class<const HAS_AQM: bool>(&self, class_id: ClassId) {
        self.classes.prefetch(class_id);
        if HAS_AQM && let Some(aqm) = &self.policy.aqm {
            aqm.prefetch(class_id);
        }
    }
}
