//! The classes of a port and their ids, which stay stable across live changes.

use std::collections::HashMap;

use fairswitch_sched::ClassId;
use fairswitch_units::text::format_suggestion;

use crate::config::{ClassConfig, ConfigError, PortConfig, SharedClass, Weight};

/// A configured class and the id by which the data path knows it.
#[derive(Clone)]
pub(crate) struct PlannedClass {
    pub(crate) class: SharedClass,
    pub(crate) class_id: ClassId,
    pub(crate) is_parent: bool,
}

impl PlannedClass {
    /// Whether this is a leaf without rules, which gets the packets that no rule matches.
    pub(crate) fn is_default(&self) -> bool {
        self.class.rules.is_empty() && !self.is_parent
    }
}

/// A port's current classes (its *members*), and the removed classes whose queues are still draining.
pub(super) struct ClassList {
    /// In configuration order, followed by the implicit default class if there is one.
    members: Vec<PlannedClass>,
    /// Indexes into `members`, sorted by class name.
    indexes_by_name: Vec<u32>,
    draining_members: Vec<PlannedClass>,
    id_count: usize,
    has_implicit_default: bool,
}

impl ClassList {
    /// Lists the classes of `port`, and adds a default class if it has none. Classes that are in `previous`, the list
    /// of the running port, keep their ids.
    pub(super) fn new(port: &PortConfig, previous: Option<&ClassList>) -> Self {
        let parent_names = port.collect_parent_names();
        let to_member = |class: &SharedClass| PlannedClass {
            class: SharedClass::clone(class),
            class_id: 0,
            is_parent: parent_names.contains(&*class.name),
        };
        let mut members: Vec<PlannedClass> = port.classes.iter().map(to_member).collect();
        let has_implicit_default = !members.iter().any(PlannedClass::is_default);
        if has_implicit_default {
            let mut class = ClassConfig::with_name("default");
            let top_level = members.iter().filter(|member| member.class.parent.is_none());
            let weight = compute_implicit_weight(top_level.map(|member| member.class.weight()));
            class.weight = (weight != 1.0).then_some(Weight(weight));
            members.reserve_exact(1);
            members.push(PlannedClass { class: SharedClass::new(class), class_id: 0, is_parent: false });
        }
        let draining_members = assign_ids(&mut members, previous);
        let ids = members.iter().chain(&draining_members).map(|member| member.class_id as usize);
        let id_count = ids.max().map_or(0, |max_id| max_id + 1);
        let mut indexes_by_name: Vec<u32> = (0..members.len() as u32).collect();
        indexes_by_name.sort_unstable_by_key(|&index| &members[index as usize].class.name);
        Self { members, indexes_by_name, draining_members, id_count, has_implicit_default }
    }

    pub(super) fn members(&self) -> &[PlannedClass] {
        &self.members
    }

    pub(super) fn draining_members(&self) -> &[PlannedClass] {
        &self.draining_members
    }

    /// The exclusive upper bound of the class ids. An id that is neither a member's nor draining is free.
    pub(super) fn id_count(&self) -> usize {
        self.id_count
    }

    /// Returns the default class that was added because the configuration has none.
    pub(super) fn get_implicit_default(&self) -> Option<&PlannedClass> {
        if self.has_implicit_default { self.members.last() } else { None }
    }

    /// Returns the index of the member called `name`.
    pub(super) fn find_member_index(&self, name: &str) -> Option<usize> {
        let position = self
            .indexes_by_name
            .binary_search_by(|&index| (*self.members[index as usize].class.name).cmp(name));
        position.ok().map(|position| self.indexes_by_name[position] as usize)
    }

    /// Returns the index of the member called `name`, or an error that suggests a similar name.
    pub(super) fn resolve_member_index(&self, name: &str) -> Result<usize, ConfigError> {
        self.find_member_index(name).ok_or_else(|| {
            let names = self.members.iter().map(|member| &*member.class.name);
            ConfigError::new(format!("unknown class {name:?}: {}", format_suggestion(name, names)))
        })
    }

    /// Replaces the configuration of member `index` with `class`, which has the same name. Returns the old one.
    pub(super) fn replace_class(&mut self, index: usize, class: SharedClass) -> SharedClass {
        std::mem::replace(&mut self.members[index].class, class)
    }

    /// Keeps only the draining classes for which `predicate` is true. The ids of the others become free.
    pub(super) fn retain_draining(&mut self, predicate: impl FnMut(&PlannedClass) -> bool) {
        self.draining_members.retain(predicate);
    }
}

/// Returns the weight of an implicit default class whose siblings have `weights`. The result is 1, unless that would
/// be the largest weight, or less than a hundredth of the smallest.
pub(super) fn compute_implicit_weight(weights: impl Iterator<Item = f64>) -> f64 {
    let extend_range = |(min, max): (f64, f64), weight: f64| (min.min(weight), max.max(weight));
    match weights.filter(|&weight| weight > 0.0).fold((f64::MAX, 0.0), extend_range) {
        (_, 0.0) => 1.0,
        (min_weight, max_weight) if max_weight < 1.0 => min_weight,
        (min_weight, _) => (min_weight / 100.0).floor().max(1.0),
    }
}

/// Gives each of `members` an id, and returns the classes of `previous` that must drain. A class that is added again
/// while it still drains gets its old id, so its packets stay in order. `previous` is the list of the running port;
/// without one, each id is the member's index.
fn assign_ids(members: &mut [PlannedClass], previous: Option<&ClassList>) -> Vec<PlannedClass> {
    let Some(previous) = previous else {
        for (member, class_id) in members.iter_mut().zip(0..) {
            member.class_id = class_id;
        }
        return Vec::new();
    };
    let iter_previous = || previous.members.iter().chain(&previous.draining_members);
    let mut unmatched: HashMap<&str, &PlannedClass> =
        iter_previous().map(|member| (&*member.class.name, member)).collect();
    let mut is_id_used = vec![false; previous.id_count];
    for member in iter_previous() {
        is_id_used[member.class_id as usize] = true;
    }
    let mut free_ids = (0..).filter(|&class_id: &ClassId| is_id_used.get(class_id as usize) != Some(&true));
    let mut draining = Vec::new();
    for member in members.iter_mut() {
        let mut old = unmatched.remove(&*member.class.name);
        // A leaf that becomes a parent may hold packets, which drain under another name.
        if let Some(leaf) = old.take_if(|old| old.is_parent != member.is_parent) {
            let mut class = ClassConfig::clone(&leaf.class);
            class.name = format!("{} (class_id {})", class.name, leaf.class_id).into();
            draining.push(PlannedClass { class: SharedClass::new(class), ..*leaf });
        }
        member.class_id = old.map(|old| old.class_id).or_else(|| free_ids.next()).unwrap_or(0);
    }
    draining.extend(iter_previous().filter(|member| unmatched.contains_key(&*member.class.name)).cloned());
    draining
}
