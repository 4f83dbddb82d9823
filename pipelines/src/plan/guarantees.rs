//! The second planning stage: the service curve that the disciplines and ceilings give each class, level by level.
//!
//! A *service curve* is a guaranteed rate and the latency by which service can lag behind it. A *ceiling* is a
//! `max_rate`, a *level* is a group of siblings, and a *shard* is the part of a port that one lcore serves.

use fairswitch_sched::{ClassId, ClassSpec, ClassSpecSource, Family, Guarantee, Key, Level};
use fairswitch_units::{Nanos, Rate};

use super::{
    admission::check_reservations, class_tree::ClassTree, deadlines::has_deadline_overload,
    shard_plan::ShardPlan,
};

/// The service curve of each class's queue, provided that the queue does not overflow.
pub(crate) struct Guarantees {
    /// Indexed by class id.
    curves: Vec<Guarantee>,
}

impl Guarantees {
    /// Computes the curves of the classes of `tree` when they are distributed as in `shards`. An overbooked port
    /// guarantees nothing that depends on reservations.
    pub(super) fn new(tree: &ClassTree, shards: &ShardPlan) -> Self {
        let mut curves = vec![Guarantee::default(); tree.class_count()];
        if tree.has_parents() {
            for group in tree.sibling_groups() {
                let parent_curve = group.parent.map(|parent| curves[parent as usize]).unwrap_or_default();
                for (class_id, curve) in compute_group_curves(tree, shards, group, parent_curve) {
                    curves[class_id as usize] = curve;
                }
            }
        } else if !tree.scheduler().reads_key(Key::MinRate) || check_reservations(tree).is_ok() {
            compute_flat_curves(tree, shards, &mut curves);
        }
        Self { curves }
    }

    pub(crate) fn get_curve(&self, class_id: ClassId) -> Guarantee {
        self.curves[class_id as usize]
    }

    /// Returns `tree` with each member's curve stored in its spec.
    pub(super) fn store_in(self, mut tree: ClassTree) -> ClassTree {
        for index in 0..tree.members().len() {
            let curve = self.get_curve(tree.members()[index].class_id);
            tree.update_spec(index, |spec, _, _| spec.guarantee = curve);
        }
        tree
    }
}

/// Limits `curve` by the ceilings at and above `spec`, and adds `parent_lag`, the lag of its parent's service.
fn apply_ceilings(spec: &ClassSpec, curve: Guarantee, parent_lag: Nanos) -> Guarantee {
    let add_lag = |duration: Nanos| Nanos(duration.0.saturating_add(parent_lag.0));
    Guarantee {
        rate: curve.rate.min(spec.effective_max_rate),
        latency: add_lag(Nanos(curve.latency.0.saturating_add(spec.ceiling_lag().0))),
        delay: if spec.is_parent { None } else { curve.delay.map(add_lag) },
        limited_by: if curve.rate < spec.effective_max_rate { curve.limited_by } else { None },
    }
}

/// Returns the curves of `level`, which holds the top-level classes `class_ids`, in that order.
fn compute_top_level_curves(
    tree: &ClassTree,
    shards: &ShardPlan,
    level: &Level,
    class_ids: &[ClassId],
) -> Vec<Guarantee> {
    if shards.shard_count() == 1 {
        return tree.scheduler().compute_guarantees(level);
    }
    shards.with_layout(tree, level, class_ids, |layout| layout.guarantees())
}

/// Fills `curves`, which is indexed by class id, for a `tree` without parents. If the deadlines overload the link, each
/// class with a deadline gets a rate of 0.
fn compute_flat_curves(tree: &ClassTree, shards: &ShardPlan, curves: &mut [Guarantee]) {
    let live_ids: Vec<ClassId> =
        (0..tree.class_count() as ClassId).filter(|&class_id| tree.get_spec(class_id).is_live()).collect();
    let specs: Vec<ClassSpec> =
        live_ids.iter().map(|&class_id| tree.class_specs().get_spec(class_id)).collect();
    let level_curves = compute_top_level_curves(tree, shards, &tree.build_level(&specs), &live_ids);
    let is_overloaded = has_deadline_overload(tree);
    for (class_id, curve) in live_ids.into_iter().zip(level_curves) {
        let spec = tree.get_spec(class_id);
        curves[class_id as usize] = apply_ceilings(spec, curve, Nanos(0));
        if is_overloaded && spec.timing.is_some() {
            // Transmitted packets are still on time, but conforming packets may be dropped.
            curves[class_id as usize].rate = Rate(0);
        }
    }
}

/// Returns the id and curve of each live class in `group`. The classes share the rate of `parent_curve` and inherit
/// its lag. `parent_curve` is ignored for the top-level group.
pub(super) fn compute_group_curves(
    tree: &ClassTree,
    shards: &ShardPlan,
    group: &Family,
    parent_curve: Guarantee,
) -> Vec<(ClassId, Guarantee)> {
    let link = tree.link().scheduled();
    let (rate, lag) = group.parent.map_or((tree.link().rate, Nanos(0)), |parent| {
        let mut spec = tree.class_specs().get_spec(parent);
        spec.guarantee = parent_curve;
        (spec.guarantee.rate, spec.compute_max_service_lag(&link))
    });
    let is_live = |class_id: &ClassId| tree.get_spec(*class_id).is_live();
    let live = Family { class_ids: group.class_ids.iter().copied().filter(is_live).collect(), ..*group };
    if rate.0 == 0 || (group.scheduler.reads_key(Key::MinRate) && live.reserved(tree.class_specs()) > rate) {
        return live.class_ids.iter().map(|&class_id| (class_id, Guarantee::default())).collect();
    }
    let curves = live.as_level(&link, tree.class_specs(), (rate, lag), |level| {
        if group.parent.is_some() {
            group.scheduler.compute_guarantees(level)
        } else {
            compute_top_level_curves(tree, shards, level, &live.class_ids)
        }
    });
    let class_ids = live.class_ids.iter().enumerate();
    class_ids.map(|(index, &id)| (id, apply_ceilings(tree.get_spec(id), curves[index], lag))).collect()
}
