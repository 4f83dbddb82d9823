//! Divides a full buffer among sibling classes.
//!
//! Each class's allowance is reserved first. The remainder is divided as the link is: by reservation, then by priority
//! and weight, level by level. Every class gets a nonzero share, because the others may fill the buffer without
//! filling the link, at a ceiling or on a bad channel.
//!
//! An *allowance* is the backlog that a class can have within its guarantee. A *share* is a fraction of the buffer.

use std::collections::BTreeMap;

use fairswitch_sched::{ClassSpec, Family, Key, Scheduler};

use super::class_tree::ClassTree;

/// The fraction that each tier leaves to the lower tiers. Also the minimum fraction of an equal share for any class.
const LOWER_TIER_SHARE: f64 = 1.0 / 8.0;

/// A class's priority and whether its weight is 0. Tiers sort in the order of service.
type PriorityTier = (u32, bool);

/// The division of a parent's share of the buffer among its children.
pub(super) struct BufferSplit {
    has_priorities: bool,
    /// The share for each reserved bit per second.
    share_per_bps: f64,
    /// The share for each unit of weight, or for each class in a tier of weight 0.
    share_per_weight: BTreeMap<PriorityTier, f64>,
    min_share: f64,
}

/// Returns the tier of `spec` and its weight within that tier. Its priority counts only if `has_priorities`.
fn get_tier_and_weight(spec: &ClassSpec, has_priorities: bool) -> (PriorityTier, f64) {
    let is_weightless = spec.weight == 0.0;
    let priority = if has_priorities { spec.priority } else { 0 };
    ((priority, is_weightless), if is_weightless { 1.0 } else { spec.weight })
}

impl BufferSplit {
    /// Divides the whole buffer among the top-level classes of `tree`.
    pub(super) fn for_top_level(tree: &ClassTree) -> Self {
        let top_level = tree.class_specs().iter().filter(|spec| spec.parent.is_none() && !spec.is_unused);
        Self::new(tree, tree.scheduler(), 1.0, top_level)
    }

    /// Divides `parent_share` among the classes of `group`.
    pub(super) fn for_group(tree: &ClassTree, group: &Family, parent_share: f64) -> Self {
        Self::new(tree, group.scheduler, parent_share, group.class_ids.iter().map(|&id| tree.get_spec(id)))
    }

    /// Divides `parent_share` among `siblings`, which `scheduler` serves.
    fn new<'a>(
        tree: &ClassTree,
        scheduler: Scheduler,
        parent_share: f64,
        siblings: impl Iterator<Item = &'a ClassSpec>,
    ) -> Self {
        let has_priorities = scheduler.reads_key(Key::Priority);
        let mut reserved_bps = 0.0;
        // This holds each tier's total weight until the second loop converts it.
        let mut share_per_weight = BTreeMap::new();
        for spec in siblings {
            let (tier, weight) = get_tier_and_weight(spec, has_priorities);
            *share_per_weight.entry(tier).or_insert(0.0) += weight;
            reserved_bps += spec.min_rate().0 as f64;
        }
        let share_per_bps = (1.0 / tree.link().rate.0 as f64).min(parent_share / reserved_bps.max(1.0));
        // Part of the share goes by weight even if the whole rate is reserved, because a reservation may be unused.
        let mut remaining = (parent_share - reserved_bps * share_per_bps).max(parent_share / 100.0);
        for (lower_tier_count, value) in (0..share_per_weight.len()).rev().zip(share_per_weight.values_mut())
        {
            let lower_share = if lower_tier_count > 0 { remaining * LOWER_TIER_SHARE } else { 0.0 };
            *value = (remaining - lower_share) / *value;
            remaining = lower_share;
        }
        let min_share = LOWER_TIER_SHARE / tree.class_count() as f64;
        Self { has_priorities, share_per_bps, share_per_weight, min_share }
    }

    /// Returns the fraction of the buffer for the sibling with `spec`, whose weight may have changed since the split.
    pub(super) fn compute_share(&self, spec: &ClassSpec) -> f64 {
        let (tier, weight) = get_tier_and_weight(spec, self.has_priorities);
        let by_weight = self.share_per_weight.get(&tier).map_or(0.0, |per_weight| weight * per_weight);
        (spec.min_rate().0 as f64 * self.share_per_bps + by_weight).max(self.min_share)
    }
}
