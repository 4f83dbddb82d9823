//! The text that `fairswitch check` prints: each port, and the guarantees of its classes.
//!
//! A *member* is a class of the port's current configuration. A *shard* is the part of a port that one lcore serves.

use std::{
    collections::{BTreeMap, HashMap},
    fmt::Display,
};

use fairswitch_datapath::packet::PortId;
use fairswitch_sched::{ClassId, Key};
use fairswitch_units::{
    Rate,
    text::{escape_control_chars, format_suggestion},
};

use crate::{
    config::{AqmKind, ConfigError, PortConfig, text::format_table},
    plan::{
        ClassTree, EffectiveGuarantee, Plan, PortPlan, ShardPlan, admission::check_admission,
        defaults::compute_codel_params,
    },
};

/// A port with more classes than this is summarized.
const MAX_LISTED_CLASSES: usize = 200;
/// The number of parents, and also of top-level leaves, that a summary shows.
const MAX_SUMMARY_CLASSES: usize = 10;
/// The number of classes that are named for each lcore.
const MAX_LISTED_SHARD_CLASSES: usize = 6;

/// The member index and tree depth of each row of a class table. A parent comes before its children.
type TreeRows = Vec<(usize, usize)>;

/// Describes each port of `plan`, with the guarantee of every class.
pub fn describe_ports(plan: &Plan) -> String {
    describe_with_class_limit(plan, usize::MAX)
}

/// Describes each port of `plan`. A large port gets a summary instead of a row for every class.
pub fn summarize_ports(plan: &Plan) -> String {
    describe_with_class_limit(plan, MAX_LISTED_CLASSES)
}

/// Describes each port of `plan` that has a class called `name`, with the guarantees of that class and its ancestors.
pub fn describe_class(plan: &Plan, name: &str) -> Result<String, ConfigError> {
    let mut descriptions = Vec::new();
    for (port_id, port) in plan.ports().iter().enumerate() {
        if let Some(index) = port.tree().find_member_index(name) {
            descriptions.push(describe_port(plan, port_id, &list_ancestor_rows(port.tree(), index), false));
        }
    }
    if descriptions.is_empty() {
        let names =
            plan.ports().iter().flat_map(|port| port.tree().members()).map(|member| &*member.class.name);
        return Err(ConfigError::new(format!("unknown class {name:?}: {}", format_suggestion(name, names))));
    }
    Ok(descriptions.join("\n"))
}

/// Describes each port of `plan`, and summarizes those with more than `max_classes` classes.
fn describe_with_class_limit(plan: &Plan, max_classes: usize) -> String {
    let describe = |(port_id, port): (PortId, &PortPlan)| {
        let is_summary = port.tree().members().len() > max_classes;
        let rows = if is_summary { list_summary_rows(port.tree()) } else { list_preorder_rows(port.tree()) };
        describe_port(plan, port_id, &rows, is_summary)
    };
    plan.ports().iter().enumerate().map(describe).collect::<Vec<_>>().join("\n")
}

/// Describes port `port_id` with a table of the classes in `rows`. If `is_summary`, totals for all classes follow.
fn describe_port(plan: &Plan, port_id: PortId, rows: &TreeRows, is_summary: bool) -> String {
    let port = &plan.ports()[port_id];
    let tree = port.tree();
    let guarantees = port.compute_effective_guarantees();
    let text =
        format_heading(port, &plan.config().ports[port_id]) + &format_class_table(tree, rows, &guarantees);
    if is_summary {
        text + &format_summary(tree, rows.len(), &guarantees)
            + &format_limitations(tree, 0..tree.members().len(), &guarantees)
    } else {
        text + &format_limitations(tree, rows.iter().map(|&(index, _)| index), &guarantees)
    }
}

/// Returns a row for every member of `tree`, each parent directly before its children.
fn list_preorder_rows(tree: &ClassTree) -> TreeRows {
    let children: HashMap<ClassId, &[ClassId]> = tree.iter_bottom_up().collect();
    let top_level = tree.members().iter().filter(|member| member.class.parent.is_none());
    let mut pending: Vec<(ClassId, usize)> = top_level.rev().map(|member| (member.class_id, 0)).collect();
    let mut rows = Vec::with_capacity(tree.members().len());
    while let Some((class_id, depth)) = pending.pop() {
        if let Some(index) = tree.get_member_index(class_id) {
            rows.push((index, depth));
        }
        if let Some(class_ids) = children.get(&class_id) {
            pending.extend(class_ids.iter().rev().map(|&child| (child, depth + 1)));
        }
    }
    rows
}

/// Returns the rows of the ancestors of member `index`, followed by its own.
fn list_ancestor_rows(tree: &ClassTree, index: usize) -> TreeRows {
    let find_parent = |&child: &usize| tree.find_member_index(tree.members()[child].class.parent.as_deref()?);
    let path: Vec<usize> = std::iter::successors(Some(index), find_parent).collect();
    path.into_iter().rev().zip(0..).collect()
}

/// Returns the rows of a summary: the first parents by depth, the first top-level leaves, and a top-level default class.
fn list_summary_rows(tree: &ClassTree) -> TreeRows {
    let members = tree.members();
    let mut rows = list_preorder_rows(tree);
    let mut parents: TreeRows = rows.iter().copied().filter(|&(index, _)| members[index].is_parent).collect();
    parents.sort_by_key(|&(_, depth)| depth);
    parents.truncate(MAX_SUMMARY_CLASSES);
    let mut leaf_count = 0;
    rows.retain(|&(index, depth)| {
        let is_top_level_leaf = depth == 0 && !members[index].is_parent;
        leaf_count += usize::from(is_top_level_leaf);
        parents.contains(&(index, depth))
            || (is_top_level_leaf && (leaf_count <= MAX_SUMMARY_CLASSES || members[index].is_default()))
    });
    rows
}

/// Returns a line with `label` and the range of the leaves' `values`, or an empty string if there are none.
fn format_range<T: Copy + Ord + Display>(label: &str, values: impl Iterator<Item = T> + Clone) -> String {
    let Some((min, max)) = values.clone().min().zip(values.clone().max()) else { return String::new() };
    let range = if min == max { format!("{min:#}") } else { format!("{min:#} to {max:#}") };
    format!("{label}: {range}, for {} of the leaves\n", values.count())
}

/// Formats `value` in its alternate (`{:#}`) form, or returns `-` for `None`.
fn format_or_dash(value: Option<impl Display>) -> String {
    value.map_or("-".into(), |value| format!("{value:#}"))
}

/// Returns the lines above the class table: the rate, discipline, buffer, admission result and lcores of `port`.
fn format_heading(port: &PortPlan, config: &PortConfig) -> String {
    let tree = port.tree();
    let link = tree.link();
    let rate = match (link.shaped, link.is_known) {
        (true, _) => format!("shaped to {:#}", link.rate),
        (false, true) => format!("unshaped at {:#}", link.rate),
        (false, false) => format!("unshaped (figures assume a link of {:#})", link.rate),
    };
    let mut text = format!(
        "port {:?}: {rate}, {}, a buffer of {} packets\n",
        config.name,
        tree.scheduler(),
        link.buffer
    );
    if tree.scheduler().reads_key(Key::Period) {
        text += &format!("a period of {:#}\n", link.period);
    }
    if tree.max_idle_sleep().0 > 0 {
        text += &format!("delay and jitter include up to {:#} of `rest`\n", tree.max_idle_sleep());
    }
    if tree.has_contracts() {
        let top_level = tree.class_specs().iter().filter(|spec| spec.parent.is_none());
        let reserved = Rate(top_level.map(|spec| spec.min_rate().0).sum());
        let status = if check_admission(tree).is_ok() { "admitted" } else { "overbooked" };
        let percent = 100.0 * reserved.0 as f64 / link.rate.0 as f64;
        text += &format!("{status}: {reserved:#} reserved, {percent:.1}% of the rate\n");
    }
    let required_packets = port.buffer().required_packets();
    if required_packets > u64::from(link.buffer) {
        text += &format!(
            "a `buffer` of {required_packets} packets would hold all that the classes can have waiting, in the smallest frames\n"
        );
    }
    text + &format_shard_table(tree, port.shards(), &config.tx_lcores)
}

/// Returns a table of the `lcores` that serve `shards`, or an empty string if there is one shard.
fn format_shard_table(tree: &ClassTree, shards: &ShardPlan, lcores: &[u32]) -> String {
    if shards.shard_count() == 1 {
        return String::new();
    }
    let loads = ShardPlan::compute_expected_loads(tree);
    let format_row = |(shard, lcore): (usize, &u32)| {
        let is_in_shard = |&(&class_id, _): &(&ClassId, &f64)| {
            usize::from(shards.shard_by_class()[class_id as usize]) == shard
        };
        let iter_classes = || tree.sibling_groups()[0].class_ids.iter().zip(&loads).filter(is_in_shard);
        let mut names = iter_classes()
            .filter_map(|(&class_id, _)| Some(&*tree.members()[tree.get_member_index(class_id)?].class.name));
        let mut listed = names.by_ref().take(MAX_LISTED_SHARD_CLASSES).collect::<Vec<_>>().join(", ");
        let omitted_count = names.count();
        if omitted_count > 0 {
            listed += &format!(" and {omitted_count} more");
        }
        let load = Rate(iter_classes().map(|(_, load)| load).sum::<f64>() as u64);
        vec![
            lcore.to_string(),
            listed,
            format!("{load:#}"),
            shards.build_shard_link(tree, shard).buffer.to_string(),
        ]
    };
    format_table(
        &["lcore", "top-level classes", "expected load", "buffer"],
        2,
        lcores.iter().enumerate().map(format_row),
    )
}

/// Returns the class counts of `tree`, of which `shown_count` were listed, and the ranges of the leaves' `guarantees`.
fn format_summary(tree: &ClassTree, shown_count: usize, guarantees: &[EffectiveGuarantee]) -> String {
    let members = tree.members().iter().zip(guarantees);
    let leaves = members.filter(|(member, _)| !member.is_parent).map(|(_, guarantee)| guarantee);
    let class_count = tree.members().len();
    let leaf_count = leaves.clone().count();
    format!(
        "these are {shown_count} of {class_count} classes (parents: {}, leaves: {leaf_count}); `--class NAME` prints any one, and `--all` all\n",
        class_count - leaf_count
    ) + &format_range("guaranteed rate", leaves.clone().filter_map(|guarantee| guarantee.rate))
        + &format_range("worst-case delay", leaves.filter_map(|guarantee| guarantee.delay))
}

/// Returns a line for each cause that limits the guaranteed rate of any of the members at `indexes`.
fn format_limitations(
    tree: &ClassTree,
    indexes: impl Iterator<Item = usize>,
    guarantees: &[EffectiveGuarantee],
) -> String {
    // For each cause: the first class that it limits, and the number of such classes.
    let mut causes: BTreeMap<&str, (&str, usize)> = BTreeMap::new();
    for index in indexes {
        if let Some(cause) = &guarantees[index].limited_by {
            causes.entry(cause).or_insert((&tree.members()[index].class.name, 0)).1 += 1;
        }
    }
    let format_line = |(cause, (name, count)): (&str, (&str, usize))| {
        let others = if count > 1 { format!(" (and {} more)", count - 1) } else { String::new() };
        format!("{}{others} is guaranteed less than its share: {cause}\n", escape_control_chars(name))
    };
    causes.into_iter().map(format_line).collect()
}

/// Returns the table of the classes in `rows`. `guarantees` is indexed by member.
fn format_class_table(tree: &ClassTree, rows: &TreeRows, guarantees: &[EffectiveGuarantee]) -> String {
    let has_extra_columns =
        !tree.sibling_groups().is_empty() || tree.members().iter().any(|member| member.class.aqm.is_some());
    let rows = rows.iter().map(|&(index, depth)| {
        let member = &tree.members()[index];
        let spec = tree.get_spec(member.class_id);
        let guarantee = &guarantees[index];
        let mut row = vec![
            "  ".repeat(depth) + &member.class.name,
            spec.weight.to_string(),
            format_or_dash(spec.contract.map(|contract| contract.rate)),
            format_or_dash(member.class.burst),
            format_or_dash(guarantee.rate),
            format_or_dash(guarantee.delay),
            format_or_dash(guarantee.jitter),
        ];
        if has_extra_columns {
            let target = compute_codel_params(spec, &member.class, tree.link()).target;
            let inner_discipline = match member.class.aqm {
                Some(AqmKind::Codel) => format!("codel to {target:#}"),
                Some(AqmKind::FqCodel) => format!("fq_codel to {target:#}"),
                None => format_or_dash(member.is_parent.then(|| tree.get_scheduler(Some(member.class_id)))),
            };
            row.extend([format_or_dash(spec.max_rate), inner_discipline]);
        }
        row
    });
    let headings = [
        "class",
        "weight",
        "min_rate",
        "burst",
        "guaranteed rate",
        "worst-case delay",
        "jitter",
        "max_rate",
        "inside",
    ];
    format_table(&headings[..if has_extra_columns { 9 } else { 7 }], 1, rows)
}
