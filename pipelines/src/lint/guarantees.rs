//! Warns of rates and delays that a port's configuration requests, but that the port cannot guarantee.
//!
//! A *contract* is a class's `min_rate` and `burst`, with its `delay` and `jitter` if it has them. *Conforming* traffic
//! stays within the token bucket of that rate and burst.

use fairswitch_sched::{Key, Scheduler};
use fairswitch_units::Size;

use super::classes::check_each_class;
use crate::{
    config::ConfigError,
    plan::{
        Guarantees, admission::check_admission, checks::PortContext, compute_allowance_capacity,
        has_deadlines,
    },
};

/// Returns a warning if live changes have made the classes of `port` need more than the default buffer it started with.
pub(super) fn find_outgrown_buffer(port: &PortContext) -> Option<ConfigError> {
    let buffer = port.plan().buffer();
    let packets = port.tree().link().buffer;
    let is_outgrown = buffer.is_default_size()
        && packets < buffer.default_packets()
        && buffer.required_packets() > u64::from(packets);
    is_outgrown.then(|| {
        ConfigError::new(format!(
            "its classes have outgrown the buffer of {packets} packets that it started with, so some are guaranteed less than \
             `check` prints until a restart; set a larger `buffer` to allow for growth"
        ))
    })
}

/// Returns warnings for each `min_rate`, `delay` and `jitter` that the disciplines, limits or buffer of `port` cannot
/// meet. An overbooked port gets one warning instead of those for `min_rate`.
pub(super) fn find_unmet_contracts(port: &PortContext) -> Vec<ConfigError> {
    let tree = port.tree();
    if !tree.has_contracts() {
        return Vec::new();
    }
    let guarantees = port.plan().compute_guarantees();
    let mut warnings = match check_admission(tree) {
        Ok(()) => find_unmet_rates(port, &guarantees),
        Err(error) => {
            let condition = if tree.link().is_known { "" } else { " if the link is no faster than assumed" };
            vec![ConfigError::new(format!(
                "overbooked{condition}, so not every contract is certain: {error}"
            ))]
        }
    };
    warnings.extend(find_unmet_delays(port, &guarantees));
    warnings.extend(find_undersized_queues(port));
    warnings
}

/// Returns warnings for the classes of `port` whose rate in `guarantees` is below their `min_rate`.
fn find_unmet_rates(port: &PortContext, guarantees: &Guarantees) -> Vec<ConfigError> {
    let tree = port.tree();
    let port_has_deadlines = has_deadlines(tree);
    check_each_class(port, "min_rate", |class, class_id| {
        let spec = tree.get_spec(class_id);
        let requested = spec.min_rate();
        let guaranteed = guarantees.get_curve(class_id).rate;
        let suggested = if class.delay.is_some() || port_has_deadlines {
            Scheduler::FOR_DEADLINES
        } else {
            Scheduler::FOR_RATES
        };
        let scheduler = tree.get_scheduler(spec.parent);
        let condition = match suggested == scheduler {
            true if tree.has_parents() => " if every level above has it too",
            true => " with full `protection`",
            false => "",
        };
        (guaranteed < requested).then(|| {
            format!(
                "{scheduler} guarantees it {guaranteed:#}, less than its `min_rate` of {requested}; {suggested} can keep that{condition}"
            )
        })
    })
}

/// Returns warnings for the classes of `port` whose `delay` or `jitter` is neither enforced nor implied by `guarantees`.
fn find_unmet_delays(port: &PortContext, guarantees: &Guarantees) -> Vec<ConfigError> {
    let tree = port.tree();
    let scheduler = tree.scheduler();
    check_each_class(port, "delay", |class, class_id| {
        let delay = class.delay?;
        let bound = guarantees.get_curve(class_id).delay;
        let meets_delay = scheduler.reads_key(Key::Delay)
            || bound.is_some_and(|bound| bound.0.saturating_add(tree.max_idle_sleep().0) <= delay.0);
        let meets_jitter = scheduler.reads_key(Key::Jitter)
            || class.jitter.is_none_or(|jitter| meets_delay && jitter >= delay);
        let keys = match (meets_delay, meets_jitter) {
            (true, true) => return None,
            (false, true) => "`delay`",
            (true, false) => "`jitter`",
            (false, false) => "`delay` or its `jitter`",
        };
        Some(format!("{scheduler} cannot keep its {keys}; {} can", Scheduler::FOR_DEADLINES))
    })
}

/// Returns warnings if a class's `limit`, or the buffer of `port`, cannot hold the backlog of conforming traffic.
fn find_undersized_queues(port: &PortContext) -> Vec<ConfigError> {
    let tree = port.tree();
    let max_cost = u64::from(tree.link().max_cost());
    let mut warnings = check_each_class(port, "limit", |_, class_id| {
        let spec = tree.get_spec(class_id);
        let limit_bytes = spec.limit.bytes.min(u64::from(spec.limit.packets) * max_cost);
        let backlog = Size(spec.max_conforming_backlog_bytes);
        (limit_bytes < backlog.0)
            .then(|| format!("its `limit` is below the {backlog:#} that its contract can have waiting"))
    });
    let frames: u64 =
        tree.class_specs().iter().map(|spec| spec.max_conforming_backlog_bytes.div_ceil(max_cost)).sum();
    let capacity = compute_allowance_capacity(tree.link());
    if frames > u64::from(capacity) {
        warnings.push(ConfigError::new(format!(
            "the contracts can have {frames} full frames waiting, but the `buffer` can hold only {capacity} of them"
        )));
    }
    warnings
}
