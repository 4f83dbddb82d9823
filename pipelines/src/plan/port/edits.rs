//! Edits of a port's plan whose cost does not grow with the number of classes.
//!
//! An edit that returns `None` has changed nothing, and the caller must replan the port.
//!
//! A *member* is a configured class, addressed by its index. A *branch* is all the classes below one parent. An
//! *allowance* is the buffer, in packets, that is reserved for a class.

use std::ops::Range;

use fairswitch_datapath::egress::Update;
use fairswitch_sched::{Branch, ClassId, ClassSpec, ClassSpecSource, Key, Weights};
use fairswitch_units::Rate;

use super::PortPlan;
use crate::{
    config::SharedClass,
    plan::{
        buffer_requirement::apply_guarantee,
        defaults::{apply_rate_limit, build_class_spec},
        guarantees::compute_group_curves,
        port_spec::build_leaf_spec,
    },
};

/// The state that [`PortPlan::replan_branch`] has overwritten.
pub(in crate::plan) struct BranchSnapshot {
    member_index: usize,
    class: SharedClass,
    specs: Vec<(ClassId, ClassSpec)>,
    spare_packets: u64,
    subtree_update_budget: usize,
}

impl BranchSnapshot {
    fn iter_class_ids(&self) -> impl Iterator<Item = ClassId> {
        self.specs.iter().map(|&(class_id, _)| class_id)
    }
}

impl PortPlan {
    /// Records the device's `speed`, without recomputing any guarantee.
    pub(in crate::plan) fn set_link_speed(&mut self, speed: Rate) {
        self.link_speed = Some(speed);
    }

    /// Limits the buffer of the plans that succeed this one to `max_packets`.
    pub(in crate::plan) fn set_max_buffer(&mut self, max_packets: u32) {
        self.tree.set_buffer_size(self.tree.link().buffer, max_packets);
    }

    /// Frees the ids of the removed classes for which `is_drained` is true.
    pub(in crate::plan) fn release_drained_classes(&mut self, is_drained: impl Fn(ClassId) -> bool) {
        self.tree.retain_draining(|member| !is_drained(member.class_id));
    }

    /// Gives member `index` the weight of `class`, which is otherwise unchanged, if the running discipline supports
    /// that. `configured_count` is the number of classes in the port's configuration.
    pub(in crate::plan) fn update_weight(
        &mut self,
        index: usize,
        class: &SharedClass,
        configured_count: usize,
    ) -> Option<Update> {
        let tree = &mut self.tree;
        let class_id = tree.members()[index].class_id;
        let old_weight = tree.get_spec(class_id).weight;
        let new_weight = class.weight();
        if old_weight == 0.0
            || new_weight == 0.0
            || !tree.scheduler().definition().sets_weights
            || !tree.sibling_groups().is_empty()
            // AQM meters a class against its guarantee, which depends on its weight.
            || class.aqm.is_some()
        {
            return None;
        }
        // The weight of an implicit default class was computed from the range of the other weights.
        if index < configured_count
            && let Some(implicit) = tree.members().get(configured_count)
            && tree.weights().would_change_implicit_weight(old_weight, new_weight, implicit.class.weight())
        {
            return None;
        }
        if !tree.try_change_weight(index, class, |old, link| self.buffer.resize_for_weight(old, class, link))
        {
            return None;
        }
        let leaf = build_leaf_spec(tree, &tree.members()[index], self.buffer.compute_share(tree, class_id));
        Some(Update::weight(leaf, tree.weights().scale()))
    }

    /// Gives the leaf that is member `index` the weight, `min_rate` and `max_rate` of `class`, which is otherwise
    /// unchanged. This succeeds only if the parent's spec stays the same, so that nothing outside the parent's branch
    /// is affected. Returns the update and a snapshot for [`PortPlan::restore_snapshot`].
    pub(in crate::plan) fn replan_branch(
        &mut self,
        index: usize,
        class: &SharedClass,
    ) -> Option<(Update, BranchSnapshot)> {
        let parent = self.tree.get_spec(self.tree.members()[index].class_id).parent?;
        let groups = self.find_subtree_groups(parent);
        let class_ids = self.tree.sibling_groups()[groups.clone()].iter().flat_map(|group| &group.class_ids);
        if class_ids.clone().count() > Branch::MAX_CLASSES {
            return None;
        }
        let specs =
            class_ids.map(|&class_id| (class_id, self.tree.class_specs().get_spec(class_id))).collect();
        let snapshot = BranchSnapshot {
            member_index: index,
            specs,
            class: self.tree.replace_class(index, class),
            spare_packets: self.buffer.spare_packets(),
            subtree_update_budget: self.subtree_update_budget,
        };
        let update = self
            .admit_leaf(index, parent)
            .and_then(|()| self.recompute_guarantees(groups.clone()))
            .and_then(|()| self.build_subtree_update(groups));
        let Some(update) = update else {
            self.restore_snapshot(snapshot);
            return None;
        };
        self.tree.deduplicate_specs(snapshot.iter_class_ids());
        Some((update, snapshot))
    }

    /// Undoes the call of [`PortPlan::replan_branch`] that returned `snapshot`.
    pub(in crate::plan) fn restore_snapshot(&mut self, snapshot: BranchSnapshot) {
        for (class_id, spec) in &snapshot.specs {
            self.tree.set_spec(*class_id, spec.clone());
        }
        self.tree.deduplicate_specs(snapshot.iter_class_ids());
        self.tree.replace_class(snapshot.member_index, &snapshot.class);
        self.buffer.restore_spare_packets(snapshot.spare_packets);
        self.subtree_update_budget = snapshot.subtree_update_budget;
    }

    /// Returns the indexes of the sibling groups below `parent`, which are contiguous.
    fn find_subtree_groups(&self, parent: ClassId) -> Range<usize> {
        let start = self.tree.find_group_index(Some(parent));
        let is_in_subtree = |class_id| {
            std::iter::successors(class_id, |&id| self.tree.get_spec(id).parent).any(|id| id == parent)
        };
        let count = self.tree.sibling_groups()[start..]
            .iter()
            .take_while(|group| is_in_subtree(group.parent))
            .count();
        start..start + count
    }

    /// Rebuilds and stores the spec of member `index` from its configuration. Returns `None` if the new spec needs a
    /// change of `parent` or of the port. The spec may be stored even then, so the caller must restore its snapshot.
    fn admit_leaf(&mut self, index: usize, parent: ClassId) -> Option<()> {
        let tree = &mut self.tree;
        let member = &tree.members()[index];
        let class_id = member.class_id;
        let old = tree.get_spec(class_id);
        let mut spec =
            build_class_spec(&member.class, tree.class_specs().rank(class_id), tree.link(), tree.scheduler());
        spec.parent = old.parent;
        spec.buffer_reservation = old.buffer_reservation;
        apply_rate_limit(&mut spec, tree.get_spec(parent).effective_max_rate, &member.class, tree.link());
        let [min_weight, max_weight] = tree.weights().get_range();
        let is_weight_valid =
            Weights::is_ratio_valid(min_weight.min(spec.weight), max_weight.max(spec.weight));
        // A parent without a `min_rate` reserves the sum of its children's.
        let is_parent_unchanged = spec.min_rate() == old.min_rate()
            || tree.members()[tree.get_member_index(parent)?].class.min_rate.is_some();
        // The first `min_rate` among siblings can change the discipline that is selected for them.
        if old.contract.is_none()
            && spec.contract.is_some()
            && !tree.get_scheduler(Some(parent)).reads_key(Key::MinRate)
        {
            return None;
        }
        // A port without any ceiling may pass packets straight through, so the first one needs a rebuild.
        let is_first_ceiling = old.max_rate.is_none() && spec.max_rate.is_some();
        tree.set_spec(class_id, spec);
        let reserved =
            tree.sibling_groups()[tree.find_group_index(Some(parent))].reserved(tree.class_specs());
        let fits_parent = reserved <= tree.get_spec(parent).min_rate();
        (is_weight_valid && is_parent_unchanged && !is_first_ceiling && fits_parent).then_some(())
    }

    /// Recomputes the curves and allowances in the sibling groups with the indexes `groups`. Returns `None` if the
    /// buffer cannot hold the new allowances. Some specs have then been overwritten, so the caller must restore its
    /// snapshot.
    fn recompute_guarantees(&mut self, groups: Range<usize>) -> Option<()> {
        for group_index in groups {
            let group = &self.tree.sibling_groups()[group_index];
            let parent_curve = self.tree.get_spec(group.parent?).guarantee;
            for (class_id, curve) in compute_group_curves(&self.tree, &self.shards, group, parent_curve) {
                let index = self.tree.get_member_index(class_id)?;
                self.tree.update_spec(index, |spec, class, link| {
                    let required = apply_guarantee(spec, curve, class, link).max_packets();
                    if !spec.is_parent {
                        let current = spec.buffer_reservation.packets;
                        spec.buffer_reservation.packets =
                            self.buffer.resize_allowance(link, current, required)?;
                    }
                    Some(())
                })?;
            }
        }
        Some(())
    }

    /// Builds the update for the sibling groups with the indexes `groups`, and deducts its size from
    /// `subtree_update_budget`. Returns `None` if it exceeds that budget.
    fn build_subtree_update(&mut self, groups: Range<usize>) -> Option<Update> {
        let tree = &self.tree;
        let mut leaves = Vec::new();
        for group in &tree.sibling_groups()[groups.clone()] {
            let split = self.buffer.compute_child_split(tree, group.parent?);
            for index in group.class_ids.iter().filter_map(|&class_id| tree.get_member_index(class_id)) {
                let member = &tree.members()[index];
                if !member.is_parent {
                    leaves.push(build_leaf_spec(
                        tree,
                        member,
                        split.compute_share(tree.get_spec(member.class_id)),
                    ));
                }
            }
        }
        let link = tree.link().scheduled();
        let build_branch = |shard| {
            let link_share = self.shards.compute_link_share(tree, shard);
            Branch::new(&link, tree.class_specs(), tree.sibling_groups(), groups.clone(), link_share)
        };
        let branches = (0..self.shards.shard_count()).map(build_branch).collect();
        let (update, size) = Update::branch(tree.link(), branches, leaves);
        self.subtree_update_budget = self.subtree_update_budget.checked_sub(size)?;
        Some(update)
    }
}
