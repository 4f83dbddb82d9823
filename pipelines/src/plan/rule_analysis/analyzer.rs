//! Finds the rules of a port that shadow or conflict with one another.
//!
//! To decide whether a pattern gets any packet, an overlapping pattern of another class with higher precedence is
//! subtracted from it, and so on for each remaining part. A part that overlaps nothing proves the class reachable.
//! In general this is as hard as satisfiability, so the work has a budget. A class that exhausts the budget counts
//! as reachable.
//!
//! A *pattern* is a value and a mask over the header fields. A *member* is a class, addressed by its index in the port.

use std::collections::BTreeMap;

use arrayvec::ArrayVec;
use fairswitch_datapath::{ingress::classify::MatchPattern, packet::PortId};

use super::{
    packet_space::PacketSpace,
    pattern_trie::{BudgetExhausted, ComparisonBudget, PatternEntry, PatternTrie, RuleId},
    prefixes::find_prefix_with_host_bits,
};
use crate::{
    config::{
        ClassConfig, Config, MatchOrder,
        rule::{Field, FieldValue, Rule},
    },
    plan::{class_list::PlannedClass, forwarding::list_ingress_ports, patterns},
};

/// The number of comparisons that any port may use, however few rules it has.
const INITIAL_BUDGET: u64 = 1 << 24;
/// The comparisons that each pattern adds to the budget: several times what one in a subscriber list needs.
const BUDGET_PER_PATTERN: u64 = 400;
/// The cost, in comparisons, of splitting off and narrowing one part of a pattern.
const PATTERN_SPLIT_COST: u64 = 24;
/// The number of patterns of each [`RuleGroup`] that are considered for the next subtraction.
const MAX_SHADOWING_CANDIDATES: u32 = 32;
/// The number of low bits of a rank that hold the member index. If the longest prefix wins, the higher bits hold the
/// number of wildcard address bits.
const MEMBER_INDEX_BITS: u32 = 22;

/// The first rules found to shadow a class, each from a different class. A full list means that there are more than
/// are reported.
pub(crate) type ShadowingRules = ArrayVec<RuleId, 4>;

/// The problems in a port's rules. They stay valid across live changes that leave the rules unchanged.
#[derive(Default)]
pub(crate) struct RuleAnalysis {
    /// By member index, the leaves that get no packet. A leaf with an empty list has only unsatisfiable rules.
    pub(crate) unreachable_classes: BTreeMap<u32, ShadowingRules>,
    /// Each rule that matches another rule's address, mapped to that other rule, which has precedence.
    pub(crate) conflicts: BTreeMap<RuleId, RuleId>,
    /// The rules that no packet matches.
    pub(crate) unsatisfiable_rules: Vec<RuleId>,
    /// The rules with a prefix that has bits set beyond its length.
    pub(crate) rules_with_host_bits: Vec<RuleId>,
    /// The indexes of the members for which the budget ran out.
    pub(crate) undecided_classes: Vec<u32>,
}

/// The key by which rules share a trie. Only rules that test the same fields can conflict: one row's `src_ip` and
/// another's `dst_ip` always have some packet in common, which is expected.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct RuleGroup {
    /// A bit for each [`Field`].
    field_mask: u16,
    /// For a rule from a CSV file, the indexes of that file and of the template that read it.
    csv_source: Option<(u32, Option<u32>)>,
}

impl RuleGroup {
    /// Returns the group of the rule at `index` in `class`.
    fn from_rule(class: &ClassConfig, index: usize) -> RuleGroup {
        RuleGroup {
            field_mask: class.rules[index].0.iter().fold(0, |fields, &(field, _)| fields | 1 << field as u16),
            csv_source: class.get_csv_row(index).map(|row| (row.file_index, class.provenance.table_index())),
        }
    }

    /// Whether the group's rules test `src_ip` or `dst_ip`.
    fn has_address(self) -> bool {
        self.field_mask & (1 << Field::SrcIp as u16 | 1 << Field::DstIp as u16) != 0
    }
}

/// Whether `rule` has a range of more than one value.
fn has_range(rule: &Rule) -> bool {
    rule.0.iter().any(|(_, value)| matches!(value, FieldValue::Range(low, high) if low < high))
}

/// The indexed patterns of one port, during their analysis.
struct RuleAnalyzer<'a> {
    members: &'a [PlannedClass],
    is_longest_prefix: bool,
    packet_space: PacketSpace,
    tries: BTreeMap<RuleGroup, PatternTrie>,
}

/// Analyzes the rules of `members`, the classes of port `port_id` of `config`, which are matched in `match_order`.
pub(crate) fn analyze_rules(
    config: &Config,
    port_id: PortId,
    members: &[PlannedClass],
    match_order: MatchOrder,
) -> RuleAnalysis {
    // A port that no port sends to has an error of its own, and its rules are checked as if all ports did.
    let mut ingress_ports = list_ingress_ports(config, port_id);
    if ingress_ports.is_empty() {
        ingress_ports.extend(0..config.ports.len());
    }
    let mut analyzer = RuleAnalyzer {
        members,
        is_longest_prefix: match_order == MatchOrder::LongestPrefix,
        packet_space: PacketSpace::from_ports(&ingress_ports),
        tries: BTreeMap::new(),
    };
    let mut analysis = RuleAnalysis::default();
    analyzer.index_rules(config, &mut analysis);
    analyzer.compare_rules(&mut analysis);
    analysis
}

impl RuleAnalyzer<'_> {
    fn get_class(&self, id: RuleId) -> &ClassConfig {
        &self.members[id.member_index as usize].class
    }

    /// Expands every rule into the tries, and records unsatisfiable rules and host bits in `analysis`.
    fn index_rules(&mut self, config: &Config, analysis: &mut RuleAnalysis) {
        for (PlannedClass { class, .. }, member) in self.members.iter().zip(0..) {
            for (index, rule) in class.rules.iter().enumerate() {
                let id = RuleId { member_index: member, rule_index: index as u32 };
                let group = RuleGroup::from_rule(class, index);
                let patterns = patterns::expand_rule(rule, config, patterns::MAX_PATTERNS)
                    .expect("the port's classifier was built from this rule");
                let mut is_satisfiable = false;
                for pattern in
                    patterns.into_iter().filter_map(|pattern| self.packet_space.narrow_pattern(pattern))
                {
                    let wildcard_bits = if self.is_longest_prefix {
                        2 * u128::BITS - pattern.count_address_bits()
                    } else {
                        0
                    };
                    let rank = wildcard_bits << MEMBER_INDEX_BITS | member;
                    self.tries.entry(group).or_default().add_entry(PatternEntry {
                        pattern,
                        rank,
                        rule_id: id,
                    });
                    is_satisfiable = true;
                }
                if !is_satisfiable {
                    analysis.unsatisfiable_rules.push(id);
                }
                if find_prefix_with_host_bits(rule).is_some() {
                    analysis.rules_with_host_bits.push(id);
                }
            }
        }
        for trie in self.tries.values_mut() {
            trie.build_nodes();
        }
    }

    /// Records the conflicts, the unreachable classes and the undecided classes in `analysis`.
    fn compare_rules(&self, analysis: &mut RuleAnalysis) {
        let mut is_reached: Vec<bool> =
            self.members.iter().map(|member| member.class.rules.is_empty()).collect();
        let mut budget = ComparisonBudget(INITIAL_BUDGET);
        for (&group, trie) in &self.tries {
            for entry in trie.iter_entries() {
                budget.0 += BUDGET_PER_PATTERN;
                let is_reached = &mut is_reached[entry.rule_id.member_index as usize];
                if self.analyze_entry(group, &entry, is_reached, analysis, &mut budget).is_err() {
                    *is_reached = true;
                    analysis.undecided_classes.push(entry.rule_id.member_index);
                }
            }
        }
        analysis.unreachable_classes.retain(|&member, _| !is_reached[member as usize]);
        for id in analysis.unsatisfiable_rules.iter().filter(|id| !is_reached[id.member_index as usize]) {
            analysis.unreachable_classes.entry(id.member_index).or_default();
        }
        analysis.undecided_classes.sort_unstable();
        analysis.undecided_classes.dedup();
    }

    /// Records in `analysis` whether `entry` of `group` conflicts or is shadowed. Sets `is_reached` if a packet
    /// reaches it.
    fn analyze_entry(
        &self,
        group: RuleGroup,
        entry: &PatternEntry,
        is_reached: &mut bool,
        analysis: &mut RuleAnalysis,
        budget: &mut ComparisonBudget,
    ) -> Result<(), BudgetExhausted> {
        if self.find_shadowing_entry(entry, &entry.pattern, budget)?.is_none() {
            *is_reached = true;
            return Ok(());
        }
        if let Some(winner) = self.find_conflict(group, entry, budget)? {
            analysis.conflicts.entry(entry.rule_id).or_insert(winner.rule_id);
        }
        if !*is_reached {
            let mut shadowing_rules =
                analysis.unreachable_classes.remove(&entry.rule_id.member_index).unwrap_or_default();
            *is_reached = self.is_reachable(entry, &mut shadowing_rules, budget)?;
            if !*is_reached {
                analysis.unreachable_classes.insert(entry.rule_id.member_index, shadowing_rules);
            }
        }
        Ok(())
    }

    /// Returns a pattern of another class that has precedence over `entry` and overlaps `part`, a subset of `entry`.
    fn find_shadowing_entry(
        &self,
        entry: &PatternEntry,
        part: &MatchPattern,
        budget: &mut ComparisonBudget,
    ) -> Result<Option<PatternEntry>, BudgetExhausted> {
        let is_other_class = |other: &PatternEntry| other.rule_id.member_index != entry.rule_id.member_index;
        let mut tries = self.tries.values();
        tries
            .find_map(|trie| trie.find_overlapping(part, 0..entry.rank, budget, is_other_class).transpose())
            .transpose()
    }

    /// Among the first patterns of each group that shadow `entry`, returns the one that covers most of `part`.
    /// Subtracting that one leaves the fewest parts.
    fn find_widest_shadowing_entry(
        &self,
        entry: &PatternEntry,
        part: &MatchPattern,
        budget: &mut ComparisonBudget,
    ) -> Result<Option<PatternEntry>, BudgetExhausted> {
        let mut widest: Option<(u32, PatternEntry)> = None;
        for trie in self.tries.values() {
            let mut candidate_count = 0;
            trie.find_overlapping(part, 0..entry.rank, budget, |other| {
                if other.rule_id.member_index != entry.rule_id.member_index {
                    let bits = other.pattern.count_extra_fixed_bits(part);
                    widest = widest.filter(|&(min_bits, _)| min_bits <= bits).or(Some((bits, *other)));
                    candidate_count += 1;
                }
                candidate_count == MAX_SHADOWING_CANDIDATES
            })?;
        }
        Ok(widest.map(|(_, shadowing)| shadowing))
    }

    /// Whether some packet matches `entry` and no pattern with precedence over it. Appends the rules that it
    /// subtracts to `shadowing_rules`.
    fn is_reachable(
        &self,
        entry: &PatternEntry,
        shadowing_rules: &mut ShadowingRules,
        budget: &mut ComparisonBudget,
    ) -> Result<bool, BudgetExhausted> {
        let mut parts = vec![entry.pattern];
        while let Some(part) = parts.pop() {
            budget.consume(PATTERN_SPLIT_COST)?;
            let Some(part) = self.packet_space.narrow_pattern(part) else { continue };
            let Some(shadowing) = self.find_widest_shadowing_entry(entry, &part, budget)? else {
                return Ok(true);
            };
            let is_whole = parts.is_empty();
            part.subtract(&shadowing.pattern, &mut parts);
            // Among scattered addresses every large part is overlapped, but the one adjacent to the subtracted pattern is not.
            if is_whole
                && let Some(adjacent) =
                    parts.first().and_then(|&smallest| self.packet_space.narrow_pattern(smallest))
                && self.find_shadowing_entry(entry, &adjacent, budget)?.is_none()
            {
                return Ok(true);
            }
            if !shadowing_rules.is_full()
                && shadowing_rules.iter().all(|known| known.member_index != shadowing.rule_id.member_index)
            {
                shadowing_rules.push(shadowing.rule_id);
            }
        }
        Ok(false)
    }

    /// Returns a pattern that has precedence over `entry` of `group` and overlaps it in a way that cannot be
    /// intended.
    ///
    /// The rows that one template reads must not overlap, unless the earlier has the longer prefix. Elsewhere an
    /// exception may precede a general rule, so a conflict needs a whole shadowed value and a CSV file on one side.
    /// If the longest prefix wins, only prefixes of equal length conflict, wherever they were written.
    fn find_conflict(
        &self,
        group: RuleGroup,
        entry: &PatternEntry,
        budget: &mut ComparisonBudget,
    ) -> Result<Option<PatternEntry>, BudgetExhausted> {
        let class = self.get_class(entry.rule_id);
        let rule = entry.rule_id.rule_index as usize;
        let earlier = entry.rank >> MEMBER_INDEX_BITS << MEMBER_INDEX_BITS..entry.rank;
        let is_of_another_row = |other: &PatternEntry| {
            class.get_csv_row(rule).is_none_or(|row| {
                Some(row) != self.get_class(other.rule_id).get_csv_row(other.rule_id.rule_index as usize)
            })
        };
        let comparable = self.tries.range(RuleGroup { csv_source: None, ..group }..);
        for (other_group, trie) in
            comparable.take_while(|(other_group, _)| other_group.field_mask == group.field_mask)
        {
            budget.consume(1)?;
            let has_csv_source = group.csv_source.or(other_group.csv_source).is_some();
            let found = if has_csv_source && *other_group == group {
                let is_ambiguous = |other: &PatternEntry| {
                    other.pattern.count_address_bits() <= entry.pattern.count_address_bits()
                        && is_of_another_row(other)
                };
                trie.find_overlapping(&entry.pattern, earlier.clone(), budget, is_ambiguous)?
            } else if has_csv_source || (self.is_longest_prefix && group.has_address()) {
                let contains_entry =
                    |other: &PatternEntry| other.pattern.contains(&entry.pattern) && is_of_another_row(other);
                let found = trie.find_overlapping(&entry.pattern, earlier.clone(), budget, contains_entry)?;
                // A range expands to several patterns, so one shadowed pattern is not a shadowed value.
                budget.consume(found.map_or(0, |_| class.rules[rule].0.len() as u64 / 8))?;
                if found.is_some() && has_range(&class.rules[rule]) { None } else { found }
            } else {
                None
            };
            if found.is_some() {
                return Ok(found);
            }
        }
        Ok(None)
    }
}
