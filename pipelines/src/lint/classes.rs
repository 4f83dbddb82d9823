//! Warns of class keys that have no effect, and of rules that could not be analyzed.

use fairswitch_sched::{ClassId, Key, Scheduler};

use crate::{
    config::{ClassConfig, ConfigError},
    plan::checks::{PortContext, format_findings},
};

/// Returns warnings, located at `key`, for the classes of `port` for which `check` returns a message. Only the first
/// few are listed; a last warning counts the others.
pub(super) fn check_each_class(
    port: &PortContext,
    key: &'static str,
    check: impl Fn(&ClassConfig, ClassId) -> Option<String>,
) -> Vec<ConfigError> {
    let members = port.tree().members().iter().enumerate();
    let findings =
        members.filter_map(|(index, member)| Some((index, check(&member.class, member.class_id)?)));
    format_findings(&format!("classes with such a `{key}`"), findings, |(index, message)| {
        port.attach_class_location(index, 0, ConfigError::for_key(key, message))
    })
}

/// Returns warnings for the classes of `port` for which the rule analysis exhausted its budget.
pub(super) fn find_undecided_rules(port: &PortContext) -> Vec<ConfigError> {
    let undecided = port.analyze_rules().undecided_classes.iter();
    format_findings("classes with rules too complex to compare", undecided, |&index| {
        let message = "its `match` is too complex to determine whether other classes' rules shadow it";
        port.attach_class_location(index as usize, 0, ConfigError::for_key("match", message))
    })
}

/// Returns warnings for the classes whose `max_rate` exceeds the `rate` of `port`.
pub(super) fn find_excess_ceilings(port: &PortContext) -> Vec<ConfigError> {
    let Some(rate) = port.port_config().rate else { return Vec::new() };
    // Reading the specs, not the configurations, is faster on a large port.
    let classes = port.tree().iter_classes().enumerate();
    let ceilings =
        classes.filter_map(|(index, (_, spec))| Some((index, spec.max_rate.filter(|&max| max > rate)?)));
    format_findings("ceilings above the port's rate", ceilings, |(index, max_rate)| {
        let message = format!(
            "its `max_rate` of {max_rate} is above the port's `rate` of {rate}, and never takes effect"
        );
        port.attach_class_location(index, 0, ConfigError::for_key("max_rate", message))
    })
}

/// Returns warnings for the classes of `port` that set `frames` or `priority` under a discipline that ignores the key.
pub(super) fn find_ignored_keys(port: &PortContext) -> Vec<ConfigError> {
    let tree = port.tree();
    let mut warnings = check_each_class(port, "frames", |class, _| {
        let scheduler = tree.scheduler();
        (class.frames.is_some() && !scheduler.reads_key(Key::Frames))
            .then(|| format!("{scheduler} does not read `frames`; {} does", Scheduler::FOR_DEADLINES))
    });
    warnings.extend(check_each_class(port, "priority", |class, class_id| {
        if class.priority? == 0 {
            return None;
        }
        let scheduler = tree.get_scheduler(tree.get_spec(class_id).parent);
        (!scheduler.reads_key(Key::Priority))
            .then(|| format!("{scheduler} does not read `priority`; priority does"))
    }));
    warnings
}
