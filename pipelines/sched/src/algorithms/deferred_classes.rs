//! Classes that must accumulate quanta for many rounds before they can send. Visiting them in every round would make
//! the cost per packet grow with the weight ratio, so they are kept in a heap, keyed by the round in which they are
//! due.

use std::{cmp::Ordering, collections::BinaryHeap};

use crate::{ClassId, Level, QuantumScale, parts::allocate_prefaulted_vec};

/// A heap entry: a class and the round in which it resumes.
#[derive(Clone, Debug, PartialEq, Eq)]
struct DeferredClass {
    due_round: u64,
    class_id: ClassId,
}

impl Ord for DeferredClass {
    /// Reversed order, so that the max-heap yields the earliest round. Round numbers may wrap.
    fn cmp(&self, other: &Self) -> Ordering {
        (other.due_round.wrapping_sub(self.due_round) as i64).cmp(&0).then(other.class_id.cmp(&self.class_id))
    }
}

impl PartialOrd for DeferredClass {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// A fixed-capacity priority queue of deferred classes, earliest round first.
#[derive(Debug)]
pub(crate) struct DeferredClasses(BinaryHeap<DeferredClass>);

impl DeferredClasses {
    /// The minimum number of rounds for which deferring a class is cheaper than visiting it.
    pub(crate) const MIN_DEFERRED_ROUNDS: i64 = 16;

    /// Creates an empty queue with capacity for `class_count` classes.
    pub(crate) fn new(class_count: usize) -> Self {
        Self(allocate_prefaulted_vec(DeferredClass { due_round: u64::MAX, class_id: 0 }, class_count).into())
    }

    /// Returns whether a class with `quantum` per round may be deferred for a packet of `max_cost`.
    pub(crate) fn can_defer(quantum: f64, max_cost: f64) -> bool {
        quantum * (Self::MIN_DEFERRED_ROUNDS as f64) < max_cost
    }

    /// Returns whether any class of `level` may be deferred for a packet of `max_cost`. This is always true outside
    /// a tree, where a weight can be reduced without a rebuild.
    pub(crate) fn is_needed(level: &Level, quantum: QuantumScale, max_cost: f64) -> bool {
        !level.is_in_tree
            || level.each_weight().any(|weight| Self::can_defer(quantum.compute_quantum(weight), max_cost))
    }

    #[inline(always)]
    pub(crate) fn has_capacity(&self) -> bool {
        self.0.len() < self.0.capacity()
    }

    #[inline(always)]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Defers `class_id` until `round`.
    pub(crate) fn insert(&mut self, class_id: ClassId, round: u64) {
        self.0.push(DeferredClass { due_round: round, class_id });
    }

    /// Returns the later of `round` and the earliest round in which a class is due.
    pub(crate) fn find_next_due_round(&self, round: u64) -> u64 {
        self.0
            .peek()
            .filter(|first| first.due_round.wrapping_sub(round) as i64 > 0)
            .map_or(round, |first| first.due_round)
    }

    /// Removes and returns a class that is due at or before `round`.
    pub(crate) fn pop_due(&mut self, round: u64) -> Option<ClassId> {
        self.0.peek().filter(|first| round.wrapping_sub(first.due_round) as i64 >= 0)?;
        self.0.pop().map(|first| first.class_id)
    }
}

#[cfg(test)]
mod tests {
    use fairswitch_units::Rate;

    use super::*;
    use crate::{ClassSpec, Link};

    #[test]
    fn tree_level_needs_deferral_only_for_small_quantum() {
        let link = Link::ethernet(Rate(1_000_000));
        let is_needed_for = |max_weight, is_in_tree| {
            let class_count = [1.0, max_weight].map(|weight| ClassSpec::with_weight(weight, &link));
            let level = Level { is_in_tree, ..Level::new(link, &class_count) };
            DeferredClasses::is_needed(&level, QuantumScale::in_bytes(&level), level.largest())
        };
        assert!(!is_needed_for(4.0, true) && is_needed_for(1e6, true) && is_needed_for(4.0, false));
    }
}
