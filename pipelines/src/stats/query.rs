//! Searches, sorts and limits the classes of a port for a report.
//!
//! A *sweep* is one periodic sampling of all classes' counters. A *member* is a configured class, addressed by index.

use std::cmp::Reverse;

use fairswitch_sched::ClassId;
use fairswitch_units::Time;
use serde::{Deserialize, Serialize};

use super::history::{LastSample, PortHistory, RECENT_WINDOW};
use crate::{
    config::{MatchOrder, rule::Prefix},
    plan::PortPlan,
};

/// Selects the classes of a report.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ClassQuery {
    /// Restricts the report to the port with this name.
    pub port: Option<String>,
    /// A class name or an address, which selects that class with its ancestors and children; otherwise a substring of
    /// names.
    pub search: Option<String>,
    /// Selects only top-level classes. It is ignored if there is a `search`.
    #[serde(rename = "topmost")]
    pub is_top_level_only: bool,
    /// The sort order.
    pub order: ClassSortOrder,
    /// The maximum number of classes for each port, not counting ancestors: 100 by default, and at most 5,000.
    pub limit: Option<usize>,
    /// Whether to add the history of each port, and of each class that was found by its name or address.
    pub history: bool,
}

/// The value from the latest sweep by which classes are sorted, in descending order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[allow(missing_docs)]
#[non_exhaustive]
pub enum ClassSortOrder {
    /// Recent guarantee violations, then loss, then delay. Leaves come before parents. One stall violates the
    /// guarantees of all busy classes, so up to half of a limited list is reserved for classes that only lose packets.
    #[serde(rename = "trouble")]
    Severity,
    #[default]
    Rate,
    Queue,
    Drops,
    Delay,
    /// The order of the configuration file.
    File,
}

/// Sorted in descending order. Non-negative floats are stored as their bits, which have the same order.
type SortKey = (u8, u32, u32);
/// The first element of a leaf's key when sorting by violations. The second is its loss.
const RANK_GUARANTEE_MET: u8 = 1;
const RANK_GUARANTEE_VIOLATED: u8 = 2;

/// Keeps the `limit` smallest of `keys`, in any order.
fn retain_smallest<T: Ord>(keys: &mut Vec<T>, limit: usize) {
    if keys.len() > limit {
        keys.select_nth_unstable(limit);
        keys.truncate(limit);
    }
}

/// Removes classes with violations from `keys`, so that classes that only lose packets get up to half of `limit`
/// entries.
fn reserve_slots_for_lossy_classes(keys: &mut Vec<(Reverse<SortKey>, usize)>, limit: usize) {
    let mut violated = keys.extract_if(.., |(Reverse(key), _)| key.0 == RANK_GUARANTEE_VIOLATED).collect();
    let lossy_count = keys.iter().filter(|(Reverse(key), _)| key.1 > 0).count();
    retain_smallest(&mut violated, limit - lossy_count.min(limit / 2));
    keys.append(&mut violated);
}

impl ClassSortOrder {
    /// Returns the key of a class with the latest `sample`; larger keys are listed first. A class without a sample gets
    /// the smallest key, as does a parent when sorting by severity.
    fn compute_sort_key(self, sample: Option<LastSample>, is_parent: bool, now: Time) -> SortKey {
        let Some(sample) = sample else { return (0, 0, 0) };
        let recent = sample.recent;
        let delay = recent.delay_mean_ns.unwrap_or(0.0).to_bits();
        match self {
            ClassSortOrder::Severity if is_parent => (0, 0, 0),
            ClassSortOrder::Severity => {
                let is_violated = sample.last_violation_at.is_some_and(|at| now - at < RECENT_WINDOW);
                (
                    if is_violated { RANK_GUARANTEE_VIOLATED } else { RANK_GUARANTEE_MET },
                    recent.loss_ratio().to_bits(),
                    delay,
                )
            }
            ClassSortOrder::Rate => (0, recent.rate_bps.to_bits(), 0),
            ClassSortOrder::Queue => (0, sample.queued_packets, 0),
            ClassSortOrder::Drops => (0, recent.drop_pps.to_bits(), 0),
            ClassSortOrder::Delay => (0, delay, 0),
            ClassSortOrder::File => (0, 0, 0),
        }
    }
}

/// The classes that a query selects, as indices into the port's members.
#[derive(Default)]
pub(super) struct QueryMatches {
    /// All selected classes, in display order.
    pub(super) member_indices: Vec<usize>,
    /// The classes that matched by name or address.
    pub(super) exact_match_indices: Vec<usize>,
    /// The number of classes before the limit was applied.
    pub(super) total_count: usize,
}

/// Returns the indices of the leaves with a prefix that contains `address`. Under longest-prefix matching, only those
/// with the longest such prefix are returned.
fn find_classes_by_address(port: &PortPlan, address: &Prefix) -> Vec<usize> {
    let length = |index: usize| {
        port.tree().members()[index]
            .class
            .iter_prefixes()
            .filter(|prefix| prefix.contains(address))
            .map(|prefix| prefix.length)
            .max()
    };
    let mut candidates: Vec<(usize, u8)> =
        (0..port.tree().members().len()).filter_map(|index| Some((index, length(index)?))).collect();
    let longest = candidates.iter().map(|&(_, length)| length).max();
    candidates
        .retain(|&(_, length)| port.rules().match_order() == MatchOrder::File || Some(length) == longest);
    candidates.into_iter().map(|(index, _)| index).collect()
}

/// Returns the index of the default class of `port`, if any rule of the port matches on addresses.
fn find_default_class(port: &PortPlan) -> Option<usize> {
    let has_address_rules =
        port.tree().members().iter().any(|member| member.class.iter_prefixes().next().is_some());
    if has_address_rules { port.tree().members().iter().position(|member| member.is_default()) } else { None }
}

/// Whether `name` contains `substring`, ignoring case. `substring` must be in lower case.
fn contains_ignore_case(name: &str, substring: &str) -> bool {
    if name.is_ascii() {
        return name
            .as_bytes()
            .windows(substring.len())
            .any(|window| window.eq_ignore_ascii_case(substring.as_bytes()));
    }
    name.to_lowercase().contains(substring)
}

impl ClassQuery {
    /// The `limit` with its default and its maximum applied.
    fn effective_limit(&self) -> usize {
        self.limit.unwrap_or(100).min(5_000)
    }

    /// Sorts the indices `members` by `self.order`. Returns those within the limit, and the total count.
    fn select_top_members(
        &self,
        members: impl Iterator<Item = usize>,
        port: &PortPlan,
        history: &PortHistory,
        now: Time,
    ) -> (Vec<usize>, usize) {
        let key = |index: usize| {
            let member = &port.tree().members()[index];
            (
                Reverse(self.order.compute_sort_key(
                    history.get_last_sample(member.class_id),
                    member.is_parent,
                    now,
                )),
                index,
            )
        };
        let mut keys: Vec<_> = members.map(key).collect();
        let count = keys.len();
        if self.order == ClassSortOrder::Severity {
            reserve_slots_for_lossy_classes(&mut keys, self.effective_limit());
        }
        retain_smallest(&mut keys, self.effective_limit());
        keys.sort_unstable();
        (keys.into_iter().map(|(_, index)| index).collect(), count)
    }

    /// Runs the query on `port`, sorting by the samples in `history` as of `now`. An address selects the classes whose
    /// prefixes contain it, or else those with a prefix within it, or else the default class.
    pub(super) fn select_classes(&self, port: &PortPlan, history: &PortHistory, now: Time) -> QueryMatches {
        let all_indices = || 0..port.tree().members().len();
        let to_matches = |(members, total_count)| QueryMatches {
            member_indices: members,
            exact_match_indices: Vec::new(),
            total_count,
        };
        let Some(search) = self.search.as_deref().filter(|search| !search.trim().is_empty()) else {
            let is_selected = |index: &usize| {
                !self.is_top_level_only || port.tree().members()[*index].class.parent.is_none()
            };
            return to_matches(if self.effective_limit() == 0 {
                (Vec::new(), port.tree().members().len())
            } else {
                self.select_top_members(all_indices().filter(is_selected), port, history, now)
            });
        };
        let mut exact_match_indices = match (
            port.tree().find_member_index(search).or_else(|| port.tree().find_member_index(search.trim())),
            search.parse::<Prefix>(),
        ) {
            (Some(index), _) => vec![index],
            (None, Ok(address)) => {
                let containing_classes = find_classes_by_address(port, &address);
                let is_within = |index: &usize| {
                    port.tree().members()[*index].class.iter_prefixes().any(|prefix| address.contains(prefix))
                };
                if !containing_classes.is_empty() {
                    containing_classes
                } else if all_indices().any(|index| is_within(&index)) {
                    return to_matches(self.select_top_members(
                        all_indices().filter(is_within),
                        port,
                        history,
                        now,
                    ));
                } else {
                    find_default_class(port).into_iter().collect()
                }
            }
            (None, Err(_)) => {
                let substring = search.trim().to_lowercase();
                return to_matches(self.select_top_members(
                    all_indices().filter(|&index| {
                        contains_ignore_case(&port.tree().members()[index].class.name, &substring)
                    }),
                    port,
                    history,
                    now,
                ));
            }
        };
        let mut matches = QueryMatches { total_count: exact_match_indices.len(), ..QueryMatches::default() };
        exact_match_indices.truncate(self.effective_limit());
        for &index in &exact_match_indices {
            let class_id = port.tree().members()[index].class_id;
            let path =
                std::iter::successors(Some(class_id), |&id| port.tree().class_specs()[id as usize].parent);
            let mut path: Vec<usize> = path
                .filter_map(|id| port.tree().get_member_index(id))
                .filter(|index| !matches.member_indices.contains(index))
                .collect();
            path.reverse();
            let child_ids = port
                .tree()
                .sibling_groups()
                .iter()
                .filter(|group| group.parent == Some(class_id))
                .flat_map(|group| &group.class_ids);
            let (children, count) = self.select_top_members(
                child_ids.filter_map(|&child: &ClassId| port.tree().get_member_index(child)),
                port,
                history,
                now,
            );
            matches.total_count += path.len() - 1 + count;
            matches.member_indices.extend(path.into_iter().chain(children));
        }
        QueryMatches { exact_match_indices, ..matches }
    }
}
