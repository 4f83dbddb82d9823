//! Errors for classes whose keys cannot have their evident effect.

use super::context::{PortContext, format_findings};
use crate::{
    config::{ClassConfig, ConfigError},
    plan::{class_list::PlannedClass, forwarding::list_ingress_ports},
};

/// A class with one of these words in its name is meant to be the default class.
const CATCH_ALL_WORDS: [&str; 12] = [
    "default",
    "other",
    "others",
    "rest",
    "unlisted",
    "unknown",
    "unmatched",
    "unclassified",
    "catchall",
    "fallback",
    "bulk",
    "effort",
];

/// Whether the name of `class` contains one of [`CATCH_ALL_WORDS`] as a whole word, ignoring case.
fn is_named_as_default(class: &ClassConfig) -> bool {
    let mut words = class.name.split(|c: char| !c.is_alphabetic());
    words.any(|word| CATCH_ALL_WORDS.iter().any(|known| known.eq_ignore_ascii_case(word)))
}

/// Returns an error if `port` has classes with rules but no packet leaves by it. The traffic that the classes describe
/// would pass unshaped.
pub(super) fn find_idle_classes(port: &PortContext) -> Option<ConfigError> {
    let is_idle = port.switch_config().ports.len() > 1
        && list_ingress_ports(port.switch_config(), port.port_id()).is_empty()
        && port.port_config().classes.iter().any(|class| !class.rules.is_empty());
    is_idle.then(|| {
        ConfigError::new(
            "no port forwards to it, so its classes get no packets: move them to the port by which the packets leave",
        )
    })
}

/// Returns an error if the default class of `port` was probably meant as a parent. A parent without children or a
/// `scheduler` has the same keys as a default class. It is recognized by coming from a CSV file, or by having a
/// `max_rate` like the parents among its siblings.
pub(super) fn find_childless_parent(port: &PortContext) -> Option<ConfigError> {
    let tree = port.tree();
    if tree.classes().get_implicit_default().is_some() || !tree.has_parents() {
        return None;
    }
    let members = tree.members();
    let index = members.iter().rposition(PlannedClass::is_default)?;
    let class = &members[index].class;
    let is_similar_parent = |other: &PlannedClass| {
        other.is_parent && other.class.parent == class.parent && other.class.max_rate.is_some()
    };
    let has_similar_sibling =
        || class.max_rate.is_some() && members[index.saturating_sub(1)..].iter().any(is_similar_parent);
    if class.validate_as_parent().is_ok()
        && !is_named_as_default(class)
        && (class.get_csv_row(0).is_some() || has_similar_sibling())
    {
        let ceiling = class.max_rate.map(|max| format!(", at {max} at most")).unwrap_or_default();
        let message = format!(
            "it has no children and no `match`, so it is the default class and gets all unlisted traffic{ceiling}: \
             set `is_parent = true` if it is a parent, or else give it a `limit` or an `aqm`"
        );
        return Some(port.attach_class_location(index, 0, ConfigError::new(message)));
    }
    None
}

/// Returns errors for the classes of `port` whose `police` drops part of their `min_rate`.
pub(super) fn find_policed_reservations(port: &PortContext) -> Vec<ConfigError> {
    let classes = port.tree().iter_classes().enumerate();
    let rates = classes
        .filter_map(|(index, (class, spec))| Some((index, class.get_policer_drop_rate()?, spec.min_rate())));
    let conflicts = rates.filter(|(_, policed, reserved)| policed < reserved);
    format_findings("classes policed below their `min_rate`", conflicts, |(index, policed, reserved)| {
        let message = format!(
            "`police` drops all above {policed}, which is less than its `min_rate` of {reserved}: raise the `rate` of `police`, or lower `min_rate`"
        );
        port.attach_class_location(index, 0, ConfigError::for_key("police", message))
    })
}
