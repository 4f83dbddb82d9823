//! Admission control: whether a port can meet its classes' contracts. It runs for `check`, at startup and for every
//! live change.
//!
//! A *contract* is a class's reserved rate (`min_rate`) and `burst`. A port is *overbooked* if it cannot meet all the
//! reservations and deadlines together.

use std::collections::HashMap;

use super::{class_tree::ClassTree, deadlines::check_deadlines};
use crate::config::{Admission, ConfigError};

/// Fails for the first class of `tree` whose reservation exceeds what its earlier siblings leave of their parent's.
pub(super) fn check_reservations(tree: &ClassTree) -> Result<(), ConfigError> {
    let mut available_by_parent = HashMap::new();
    for (index, (class, spec)) in
        tree.iter_classes().enumerate().filter(|(_, (_, spec))| spec.contract.is_some())
    {
        let (total, owner) = match spec.parent {
            Some(parent) => (tree.get_spec(parent).min_rate(), "its parent's"),
            None => (tree.link().rate, "the port's"),
        };
        let requested = spec.min_rate();
        let available = available_by_parent.entry(spec.parent).or_insert(total);
        if requested > *available {
            let subject = if class.min_rate.is_some() { "`min_rate` asks" } else { "its children ask" };
            let message = format!(
                "{subject} for {requested}, but the classes before it leave {available} of {owner} {total}"
            );
            return Err(ConfigError::for_key("min_rate", message).with_list_entry(
                "class",
                index,
                &class.name,
            ));
        }
        available.0 -= requested.0;
    }
    Ok(())
}

/// Fails for the first class of `tree` whose reservation or deadlines cannot be met.
pub(crate) fn check_admission(tree: &ClassTree) -> Result<(), ConfigError> {
    check_reservations(tree).and_then(|()| check_deadlines(tree))
}

/// Rejects an overbooked `tree`, unless the port's `admission` key allows overbooking or the link speed is unknown.
pub(super) fn enforce_admission(tree: &ClassTree, admission: Option<Admission>) -> Result<(), ConfigError> {
    match check_admission(tree) {
        Err(error) if admission != Some(Admission::Warn) && tree.link().is_known => {
            Err(error.with_suffix("; admission = \"warn\" allows overbooking"))
        }
        _ => Ok(()),
    }
}
