//! Finds the rules of a port that are ambiguous or that no packet can reach.

mod analyzer;
mod packet_space;
mod pattern_trie;
mod prefixes;
#[cfg(test)]
mod tests;

pub(crate) use self::{
    analyzer::{RuleAnalysis, ShadowingRules, analyze_rules},
    packet_space::{IP_ENCAPSULATION_ETHERTYPES, PROTOCOLS_WITH_PORTS},
    pattern_trie::RuleId,
    prefixes::{clear_host_bits, find_overlapping_prefixes, find_prefix_with_host_bits},
};
