//! Assigns classes to lcores, on a port with `tx_lcores`.
//!
//! A top-level class and all its descendants belong to one shard. Classes are balanced by *expected load*: the rate
//! at which each would send if all were backlogged.
//!
//! A *shard* is the part of a port that one lcore serves, with its own queues and buffer.

use std::sync::Arc;

use fairswitch_datapath::egress::{LinkSpec, Moves};
use fairswitch_sched::{ClassId, Key, Level, Part, Sharing};
use fairswitch_units::Nanos;

use super::class_tree::ClassTree;

/// A live change moves classes only if a shard's load would otherwise exceed the mean by this factor.
const MAX_IMBALANCE_RATIO: f64 = 1.125;

/// The shard of each class of a port. One lcore serves each shard.
pub(crate) struct ShardPlan {
    shard_count: usize,
    shard_by_class: Arc<[u8]>,
}

/// Returns the index of the smallest value in `shard_loads`.
fn find_least_loaded_shard(shard_loads: &[f64]) -> usize {
    (0..shard_loads.len()).min_by(|&a, &b| shard_loads[a].total_cmp(&shard_loads[b])).unwrap_or(0)
}

impl ShardPlan {
    /// Assigns the classes of `tree` to `shard_count` shards, in order of decreasing load, each to the least loaded
    /// shard. A class keeps its shard in `previous`, the running port, unless that leaves the shards unbalanced.
    pub(super) fn new(
        tree: &ClassTree,
        shard_count: usize,
        previous: Option<(&ShardPlan, &ClassTree)>,
    ) -> Self {
        if shard_count == 1 {
            return Self { shard_count, shard_by_class: Arc::default() };
        }
        let loads = Self::compute_expected_loads(tree);
        let top_level = &tree.sibling_groups()[0].class_ids;
        let mut by_load: Vec<usize> = (0..loads.len()).collect();
        by_load.sort_by(|&a, &b| loads[b].total_cmp(&loads[a]));
        let get_previous_shard =
            |index: usize| previous.and_then(|(shards, tree)| shards.get_class_shard(tree, top_level[index]));
        let mut shard_by_class = vec![0u8; tree.class_count()];
        let mut shard_loads = vec![0.0; shard_count];
        let (existing, added): (Vec<usize>, Vec<usize>) =
            by_load.iter().partition(|&&index| get_previous_shard(index).is_some());
        for index in existing.into_iter().chain(added) {
            let shard =
                get_previous_shard(index).map_or_else(|| find_least_loaded_shard(&shard_loads), usize::from);
            // The minimum of 1 also spreads the classes whose expected load is 0.
            shard_loads[shard] += loads[index].max(1.0);
            shard_by_class[top_level[index] as usize] = shard as u8;
        }
        let mean_load = shard_loads.iter().sum::<f64>() / shard_count as f64;
        if shard_loads.iter().any(|&load| load > MAX_IMBALANCE_RATIO * mean_load) {
            for index in by_load {
                let shard = &mut shard_by_class[top_level[index] as usize];
                let source = usize::from(*shard);
                let target = find_least_loaded_shard(&shard_loads);
                let load = loads[index];
                if load > 0.0 && load * MAX_IMBALANCE_RATIO < shard_loads[source] - shard_loads[target] {
                    shard_loads[source] -= load;
                    shard_loads[target] += load;
                    *shard = target as u8;
                }
            }
        }
        for group in tree.sibling_groups() {
            let Some(parent) = group.parent else { continue };
            for &child in &group.class_ids {
                shard_by_class[child as usize] = shard_by_class[parent as usize];
            }
        }
        Self { shard_count, shard_by_class: shard_by_class.into() }
    }

    /// Returns the expected load of each class in the top-level group of `tree`, in bits per second. An implicit
    /// default class is assumed to be idle.
    pub(crate) fn compute_expected_loads(tree: &ClassTree) -> Vec<f64> {
        let mut max_loads: Vec<f64> = tree
            .class_specs()
            .iter()
            .map(|spec| if spec.is_live() { spec.effective_max_rate.0 as f64 } else { 0.0 })
            .collect();
        if let Some(implicit) = tree.classes().get_implicit_default() {
            max_loads[implicit.class_id as usize] = 0.0;
        }
        for (parent, children) in tree.iter_bottom_up() {
            let children_load = children.iter().map(|&child| max_loads[child as usize]).sum();
            max_loads[parent as usize] = max_loads[parent as usize].min(children_load);
        }
        let has_reservations = tree.scheduler().reads_key(Key::MinRate);
        let compute_load = |class_id: ClassId, rate_per_weight: f64| {
            let spec = tree.get_spec(class_id);
            let reserved = if has_reservations { spec.min_rate().0 as f64 } else { 0.0 };
            (reserved + rate_per_weight * spec.weight).min(max_loads[class_id as usize])
        };
        let iter_loads = |rate_per_weight: f64| {
            tree.sibling_groups()[0]
                .class_ids
                .iter()
                .map(move |&class_id| compute_load(class_id, rate_per_weight))
        };
        // Bisect for the rate per unit of weight at which the loads fill the link.
        let link_rate = tree.link().rate.0 as f64;
        let mut low = 0.0;
        let mut high = link_rate / tree.weights().scale().min_weight();
        for _ in 0..64 {
            let middle = f64::midpoint(low, high);
            if iter_loads(middle).sum::<f64>() > link_rate { high = middle } else { low = middle }
        }
        iter_loads(low).collect()
    }

    pub(crate) fn shard_count(&self) -> usize {
        self.shard_count
    }

    /// The shard of each class id. Empty if the port has one shard.
    pub(crate) fn shard_by_class(&self) -> &Arc<[u8]> {
        &self.shard_by_class
    }

    /// Returns the shard of `class_id` if that is a member of `tree` or is draining.
    fn get_class_shard(&self, tree: &ClassTree, class_id: ClassId) -> Option<u8> {
        let shard = *self.shard_by_class.get(class_id as usize)?;
        if tree.get_spec(class_id).is_unused { None } else { Some(shard) }
    }

    /// Returns which classes are in another shard than in `previous`, the plan for `previous_tree`, or `None` if the
    /// port has one shard. `max_buffer_packets` bounds the packets that can migrate.
    pub(super) fn compute_reassignment(
        &self,
        previous: &ShardPlan,
        previous_tree: &ClassTree,
        max_buffer_packets: u32,
    ) -> Option<Moves> {
        let has_moved = |(class_id, &shard)| {
            previous.get_class_shard(previous_tree, class_id).is_some_and(|old| old != shard)
        };
        (self.shard_count > 1).then(|| Moves {
            owners: Arc::clone(&self.shard_by_class),
            is_moving: (0..).zip(self.shard_by_class.iter()).map(has_moved).collect(),
            buffer: max_buffer_packets as usize,
            shards: self.shard_count,
        })
    }

    /// Calls `visit` with the shard layout of `level`, which holds the top-level classes `class_ids` of `tree`.
    pub(super) fn with_layout<T>(
        &self,
        tree: &ClassTree,
        level: &Level,
        class_ids: &[ClassId],
        visit: impl FnOnce(Sharing) -> T,
    ) -> T {
        let owners: Vec<u8> =
            class_ids.iter().map(|&class_id| self.shard_by_class[class_id as usize]).collect();
        let default = tree.classes().get_implicit_default();
        let implicit = default.and_then(|member| class_ids.iter().position(|&id| id == member.class_id));
        visit(Sharing {
            scheduler: tree.scheduler(),
            level,
            owners: &owners,
            count: self.shard_count,
            implicit,
        })
    }

    /// Returns the share of the link that is guaranteed to `shard`, or `None` if the port has one shard.
    pub(super) fn compute_link_share(&self, tree: &ClassTree, shard: usize) -> Option<Part> {
        if self.shard_count <= 1 {
            return None;
        }
        let group = tree.sibling_groups().first()?;
        let link = tree.link();
        Some(group.as_level(&link.scheduled(), tree.class_specs(), (link.rate, Nanos(0)), |level| {
            self.with_layout(tree, level, &group.class_ids, |layout| layout.part(shard))
        }))
    }

    /// Returns the link of `tree` with the buffer of `shard`: its classes' allowances, plus an equal part of the
    /// remainder. An allowance is the number of packets that are reserved for a class.
    pub(crate) fn build_shard_link(&self, tree: &ClassTree, shard: usize) -> LinkSpec {
        let iter_allowances = || {
            let allowances = tree.class_specs().iter().map(|spec| spec.buffer_reservation.packets);
            allowances.zip(self.shard_by_class.iter().copied())
        };
        let shard_packets: u32 = iter_allowances()
            .filter(|&(_, owner)| usize::from(owner) == shard)
            .map(|(packets, _)| packets)
            .sum();
        let remainder =
            tree.link().buffer.saturating_sub(iter_allowances().map(|(packets, _)| packets).sum());
        LinkSpec {
            buffer: (shard_packets + remainder / self.shard_count as u32).max(1),
            ..tree.link().clone()
        }
    }
}
