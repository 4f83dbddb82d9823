//! Offsets that keep a parent's counters from decreasing when a class leaves it, and from jumping when a class with
//! nonzero counters joins it.

use std::collections::HashMap;

use fairswitch_datapath::egress::ClassCounters;
use fairswitch_sched::ClassId;

use super::delay_buckets::DelayBuckets;
use crate::plan::PortPlan;

/// The parent id of a top-level class.
const NO_PARENT: ClassId = ClassId::MAX - 1;
/// The parent id of a class that has not been recorded.
const UNKNOWN_PARENT: ClassId = ClassId::MAX;

/// The summed counters and delays of a set of leaves.
#[derive(Clone)]
struct LeafTotals {
    counters: ClassCounters,
    delays: DelayBuckets,
}

impl Default for LeafTotals {
    fn default() -> LeafTotals {
        LeafTotals { counters: ClassCounters::none(), delays: DelayBuckets::default() }
    }
}

/// The difference between a parent's counters and the sums of its current children's.
#[derive(Default)]
struct CounterOffset {
    /// The totals of leaves when they left the parent, which are added.
    departed: LeafTotals,
    /// The totals of leaves when they joined the parent, which are subtracted.
    joined: LeafTotals,
}

/// The counter offsets of a port's parents, and the hierarchy from which moves are detected.
#[derive(Default)]
pub(super) struct ParentCounterOffsets {
    /// By class id, the parent that each class was last seen in, or else [`NO_PARENT`] or [`UNKNOWN_PARENT`].
    last_parents: Vec<ClassId>,
    offsets: HashMap<ClassId, CounterOffset>,
}

/// Yields the ancestors of `class_id` in the current tree of `port`, nearest first.
fn iter_current_ancestors(port: &PortPlan, class_id: ClassId) -> impl Iterator<Item = ClassId> {
    std::iter::successors(port.tree().class_specs()[class_id as usize].parent, |&parent| {
        port.tree().class_specs()[parent as usize].parent
    })
}

impl ParentCounterOffsets {
    /// Yields the ancestors that `class_id` had at the last [`Self::sync_parents`], nearest first.
    fn iter_previous_ancestors(&self, class_id: ClassId) -> impl Iterator<Item = ClassId> {
        let parent = |class_id: &ClassId| {
            self.last_parents.get(*class_id as usize).copied().filter(|&parent| parent < NO_PARENT)
        };
        std::iter::successors(parent(&class_id), parent)
    }

    /// Returns the leaves of `port` whose ancestors have changed since [`Self::sync_parents`].
    pub(super) fn find_moved_leaves(&self, port: &PortPlan) -> Vec<ClassId> {
        let leaves = port
            .tree()
            .members()
            .iter()
            .chain(port.tree().draining_members())
            .filter(|member| !member.is_parent);
        let is_known = |class_id: &ClassId| {
            self.last_parents.get(*class_id as usize).is_some_and(|&parent| parent != UNKNOWN_PARENT)
        };
        leaves
            .map(|member| member.class_id)
            .filter(is_known)
            .filter(|&id| !self.iter_previous_ancestors(id).eq(iter_current_ancestors(port, id)))
            .collect()
    }

    /// Records that the leaf `class_id`, with `counters` and `delays`, has moved. Its queued packets count as sent for
    /// the ancestors that it leaves.
    pub(super) fn record_move(
        &mut self,
        port: &PortPlan,
        class_id: ClassId,
        mut counters: ClassCounters,
        delays: &DelayBuckets,
    ) {
        let old_ancestors: Vec<_> = self.iter_previous_ancestors(class_id).collect();
        let new_ancestors: Vec<_> = iter_current_ancestors(port, class_id).collect();
        let queued = std::mem::take(&mut counters.queued);
        for parent in new_ancestors.iter().filter(|parent| !old_ancestors.contains(parent)) {
            self.offsets.entry(*parent).or_default().joined.add(&counters, delays);
        }
        counters.tx_packets += u64::from(queued);
        for parent in old_ancestors.iter().filter(|parent| !new_ancestors.contains(parent)) {
            self.offsets.entry(*parent).or_default().departed.add(&counters, delays);
        }
    }

    /// Records the current parent of each class of `port`.
    pub(super) fn sync_parents(&mut self, port: &PortPlan) {
        self.last_parents = vec![UNKNOWN_PARENT; port.tree().class_count()];
        for member in port.tree().members().iter().chain(port.tree().draining_members()) {
            self.last_parents[member.class_id as usize] =
                port.tree().class_specs()[member.class_id as usize].parent.unwrap_or(NO_PARENT);
        }
    }

    /// Adds the final `counters` and `delays` of the removed class `class_id` to the offsets of its ancestors.
    pub(super) fn record_removal(
        &mut self,
        port: &PortPlan,
        class_id: ClassId,
        counters: &ClassCounters,
        delays: &DelayBuckets,
    ) {
        for parent in iter_current_ancestors(port, class_id) {
            self.offsets.entry(parent).or_default().departed.add(counters, delays);
        }
        self.offsets.remove(&class_id);
        if let Some(parent) = self.last_parents.get_mut(class_id as usize) {
            *parent = UNKNOWN_PARENT;
        }
    }

    /// Returns the counters of `parent`, given the `sum` of its children's.
    pub(super) fn adjust_counters(&self, parent: ClassId, mut sum: ClassCounters) -> ClassCounters {
        if let Some(offset) = self.offsets.get(&parent) {
            sum.absorb(&offset.departed.counters);
            sum.release(&offset.joined.counters);
        }
        sum
    }

    /// Returns the delay buckets of `parent`, given the `sum` of its children's.
    pub(super) fn adjust_delays(&self, parent: ClassId, mut sum: DelayBuckets) -> DelayBuckets {
        if let Some(offset) = self.offsets.get(&parent) {
            sum.add(&offset.departed.delays);
            sum.subtract(&offset.joined.delays);
        }
        sum
    }
}

impl LeafTotals {
    fn add(&mut self, counters: &ClassCounters, delays: &DelayBuckets) {
        self.counters.absorb(counters);
        self.delays.add(delays);
    }
}
