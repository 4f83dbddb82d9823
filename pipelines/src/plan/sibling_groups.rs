//! Links a port's classes to their parents, and propagates rates down and up the resulting tree.

use std::collections::HashMap;

use fairswitch_datapath::egress::LinkSpec;
use fairswitch_sched::{ClassId, Contract, Family, Scheduler, SharedClassSpecs};

use super::{class_list::ClassList, defaults::apply_rate_limit, schedulers::PortSchedulers};
use crate::config::{ConfigError, ensure_valid};

const MAX_TREE_DEPTH: usize = 16;

/// Fails if `scheduler` cannot be used on a port with parent classes.
fn check_nesting(scheduler: Scheduler) -> Result<(), ConfigError> {
    scheduler.check_nesting().map_err(|message| ConfigError::for_key("scheduler", message))
}

/// Groups `classes` by parent, in depth-first order, and completes `specs` with each class's parent, its inherited
/// rate limit and a parent's implied reservation.
///
/// The result is empty if the port needs no tree: it has no parent and no `max_rate`, and `is_sharded` is false.
pub(super) fn build_sibling_groups(
    classes: &ClassList,
    schedulers: &PortSchedulers,
    link: &LinkSpec,
    is_sharded: bool,
    specs: &mut SharedClassSpecs,
) -> Result<Vec<Family>, ConfigError> {
    let members = classes.members();
    if !members.iter().any(|member| member.is_parent || member.class.parent.is_some()) {
        if is_sharded || specs.iter().any(|spec| spec.max_rate.is_some()) {
            let class_ids = (0..classes.id_count() as ClassId).collect();
            return Ok(vec![Family { parent: None, scheduler: schedulers.get_scheduler(None), class_ids }]);
        }
        return Ok(Vec::new());
    }
    check_nesting(schedulers.get_scheduler(None))?;
    let mut children = link_parents(classes, specs)?;
    let mut groups = Vec::new();
    let mut pending: Vec<(Option<ClassId>, usize)> = vec![(None, 1)];
    while let Some((parent, depth)) = pending.pop() {
        let indexes = children.remove(&parent).unwrap_or_default();
        let max_rate = parent.map_or(link.rate, |parent| specs[parent as usize].effective_max_rate);
        let mut class_ids = Vec::with_capacity(indexes.len());
        for index in indexes {
            let member =
                members.get(index).unwrap_or_else(|| &classes.draining_members()[index - members.len()]);
            apply_rate_limit(&mut specs[member.class_id as usize], max_rate, &member.class, link);
            class_ids.push(member.class_id);
            if member.is_parent {
                ensure_valid(depth < MAX_TREE_DEPTH, "", || {
                    format!("a tree has at most {MAX_TREE_DEPTH} levels")
                })
                .and_then(|()| check_nesting(schedulers.get_scheduler(Some(member.class_id))))
                .map_err(|error| error.with_list_entry("class", index, &member.class.name))?;
                pending.push((Some(member.class_id), depth + 1));
            }
        }
        groups.push(Family { parent, scheduler: schedulers.get_scheduler(parent), class_ids });
    }
    if let Some(index) = children.into_values().flatten().min()
        && let Some(member) = members.get(index)
    {
        let error =
            ConfigError::for_key("parent", "its `parent` keys form a cycle, so it has no top-level ancestor");
        return Err(error.with_list_entry("class", index, &member.class.name));
    }
    reserve_for_children(&groups, specs);
    Ok(groups)
}

/// Sets `parent` in `specs`, and returns each parent's children as indexes into the members followed by the draining
/// classes. Draining parents are omitted, and a draining leaf whose parent is gone moves to the top level.
fn link_parents(
    classes: &ClassList,
    specs: &mut SharedClassSpecs,
) -> Result<HashMap<Option<ClassId>, Vec<usize>>, ConfigError> {
    let members = classes.members();
    let mut children: HashMap<_, Vec<usize>> = HashMap::new();
    for (index, member) in members.iter().chain(classes.draining_members()).enumerate() {
        let name = member.class.parent.as_deref();
        let parent_index = if index < members.len() {
            let add_location = |error: ConfigError| {
                ConfigError::for_key("parent", error.to_string()).with_list_entry(
                    "class",
                    index,
                    &member.class.name,
                )
            };
            name.map(|name| classes.resolve_member_index(name)).transpose().map_err(add_location)?
        } else if member.is_parent {
            continue;
        } else {
            name.and_then(|name| classes.find_member_index(name)).filter(|&parent| members[parent].is_parent)
        };
        let parent = parent_index.map(|parent| members[parent].class_id);
        specs[member.class_id as usize].parent = parent;
        children.entry(parent).or_default().push(index);
    }
    Ok(children)
}

/// Gives each parent without a `min_rate` the sum of its children's reservations, up to its `max_rate`.
fn reserve_for_children(groups: &[Family], specs: &mut SharedClassSpecs) {
    for group in groups.iter().rev() {
        let reserved = group.reserved(&*specs);
        if let Some(parent) = group.parent
            && reserved.0 > 0
        {
            let parent = &mut specs[parent as usize];
            let rate = reserved.min(parent.max_rate.unwrap_or(reserved));
            parent.contract.get_or_insert(Contract { rate, burst: parent.burst });
        }
    }
}
