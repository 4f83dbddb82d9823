//! Warns of weights that are too far apart for a round-robin discipline with an explicit `quantum`.
//!
//! A class's *service time* is how long it transmits in one round, while its siblings wait.

use fairswitch_sched::{ClassId, Scheduler};
use fairswitch_units::{Nanos, Rate, Size};

use crate::{
    config::ConfigError,
    plan::{ClassTree, checks::PortContext, defaults::compute_default_limit},
};

/// Returns how long a class with `ratio` times the smallest weight occupies a link of `rate` in one round of
/// `scheduler`, if the other classes' default queues overflow in that time. A default quantum shrinks to prevent this.
/// Returns `None` if they do not overflow, if `quantum` is not set, or if `scheduler` has no rounds.
fn compute_excessive_service_time(
    tree: &ClassTree,
    scheduler: Scheduler,
    ratio: f64,
    rate: Rate,
) -> Option<Nanos> {
    if !scheduler.definition().has_rounds {
        return None;
    }
    let bytes = (f64::from(tree.link().quantum?) * ratio) as u64;
    (ratio > 1.0 && bytes > compute_default_limit(tree.link(), rate, Nanos(0)))
        .then(|| rate.compute_tx_time(Size(bytes)))
}

/// Whether the largest weight of `tree`, which has no parents, gets an excessive service time. Takes constant time.
pub(super) fn has_excessive_service_time(tree: &ClassTree) -> bool {
    let [min_weight, max_weight] = tree.weights().get_range();
    compute_excessive_service_time(tree, tree.scheduler(), max_weight / min_weight, tree.link().rate)
        .is_some()
}

/// Returns a warning for the first sibling group of `port` whose weights are too far apart for its discipline.
pub(super) fn find_excessive_weight_ratio(port: &PortContext) -> Option<ConfigError> {
    let tree = port.tree();
    tree.link().quantum?;
    if !tree.has_parents() {
        return check_siblings(port, tree.scheduler(), tree.link().rate, 0..tree.class_count() as ClassId);
    }
    tree.sibling_groups().iter().find_map(|group| {
        let rate = group.fastest(&tree.link().scheduled(), tree.class_specs());
        check_siblings(port, group.scheduler, rate, group.class_ids.iter().copied())
    })
}

/// Returns a warning, located at the class with the largest weight, if that class of `class_ids` gets an excessive
/// service time from `scheduler` at `rate`.
fn check_siblings(
    port: &PortContext,
    scheduler: Scheduler,
    rate: Rate,
    class_ids: impl Iterator<Item = ClassId>,
) -> Option<ConfigError> {
    let tree = port.tree();
    let classes =
        class_ids.filter_map(|id| tree.get_member_index(id)).map(|index| &tree.members()[index].class);
    let weighted: Vec<_> = classes.filter(|class| class.weight() > 0.0).collect();
    let lightest = weighted.iter().min_by(|a, b| a.weight().total_cmp(&b.weight()))?;
    let heaviest = weighted.iter().max_by(|a, b| a.weight().total_cmp(&b.weight()))?;
    let ratio = heaviest.weight() / lightest.weight();
    let service_time = compute_excessive_service_time(tree, scheduler, ratio, rate)?;
    let message = format!(
        "{scheduler} lets it send for {service_time:#} while others wait, as it has {ratio:.0} times the weight of \
         {:?}; remove `quantum`, bring the weights closer, or give the lightest 0",
        lightest.name
    );
    Some(port.attach_class_location(
        tree.find_member_index(&heaviest.name)?,
        0,
        ConfigError::for_key("weight", message),
    ))
}
