//! Smallest eligible finish tag first (Bennett and Zhang, 1996): among the heads whose start tag is at most virtual
//! time, selects the one with the smallest finish tag.
//!
//! A packet's *start tag* and *finish tag* are the virtual times at which its service would start and end under ideal
//! weighted sharing. A class's *head* is its first queued packet.

use crate::{
    ClassId,
    parts::{Table, TagHeap},
};

/// The eligible count up to which `predict` uses the ineligible heap, since the classes to prefetch are still in it.
const PREDICT_ELIGIBLE_THRESHOLD: u32 = 16;

/// The backlogged classes, split by whether their heads are eligible.
#[derive(Debug)]
pub(crate) struct SeffQueue {
    /// Keyed by start tag.
    ineligible: TagHeap,
    /// Keyed by finish tag.
    eligible: TagHeap,
    eligible_count: u32,
    finish_tags: Table<u64>,
}

/// Returns whether `virtual_time` is at or after `tag`, in wrapping order.
#[inline(always)]
fn has_reached(virtual_time: u64, tag: u64) -> bool {
    virtual_time.wrapping_sub(tag) as i64 >= 0
}

impl SeffQueue {
    pub(crate) fn new(class_count: usize) -> Self {
        Self {
            ineligible: TagHeap::new(class_count),
            eligible: TagHeap::new(class_count),
            eligible_count: 0,
            // Fill with a non-zero value: zeroed pages are mapped lazily, which would cause page faults on the data
            // path.
            finish_tags: Table::filled(u64::MAX, class_count),
        }
    }

    /// Inserts `class_id` with the tags of its head. It is eligible at once if `virtual_time` has reached
    /// `start_tag`.
    #[inline(always)]
    pub(crate) fn insert(&mut self, class_id: ClassId, start_tag: u64, finish_tag: u64, virtual_time: u64) {
        if has_reached(virtual_time, start_tag) {
            self.make_eligible(class_id, finish_tag);
        } else {
            self.finish_tags[class_id] = finish_tag;
            self.ineligible.insert(class_id, start_tag);
        }
    }

    #[inline(always)]
    fn make_eligible(&mut self, class_id: ClassId, finish_tag: u64) {
        self.eligible.insert(class_id, finish_tag);
        self.eligible_count += 1;
    }

    #[inline(always)]
    pub(crate) fn prefetch(&self, class_id: ClassId) {
        self.ineligible.prefetch(class_id);
        self.eligible.prefetch(class_id);
        self.finish_tags.prefetch_existing(class_id);
    }

    /// Returns a class that is likely to be served soon, for prefetching.
    #[inline(always)]
    pub(crate) fn predict(&self) -> Option<ClassId> {
        if self.eligible_count > PREDICT_ELIGIBLE_THRESHOLD {
            self.eligible.predict()
        } else {
            self.ineligible.predict()
        }
    }

    /// Removes `class_id`. Returns whether it was queued.
    #[inline(always)]
    pub(crate) fn remove(&mut self, class_id: ClassId) -> bool {
        let was_eligible = self.eligible.remove(class_id);
        self.eligible_count -= u32::from(was_eligible);
        was_eligible || self.ineligible.remove(class_id)
    }

    /// Returns the class to serve at `virtual_time`, and the amount by which virtual time must jump. The jump is 0
    /// unless no head is eligible; it then reaches the earliest start tag, so that the link does not idle. Moves
    /// heads that have become eligible to `eligible`. Returns `None` if no class is queued.
    #[inline(always)]
    pub(crate) fn peek(&mut self, virtual_time: u64) -> Option<(ClassId, u64)> {
        let mut time_jump = 0;
        while let Some((class_id, start_tag)) = self.ineligible.first() {
            if !has_reached(virtual_time.wrapping_add(time_jump), start_tag) {
                if self.eligible.first().is_some() {
                    break;
                }
                time_jump = start_tag.wrapping_sub(virtual_time);
            }
            self.ineligible.remove_first();
            self.make_eligible(class_id, self.finish_tags[class_id]);
        }
        self.eligible.first().map(|(class_id, _)| (class_id, time_jump))
    }
}
