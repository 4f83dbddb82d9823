//! Finds a pattern that overlaps a given one, without comparing all patterns.
//!
//! Each node splits its patterns by the first bit in which they differ: wildcard, 0 or 1. It stores the hull of its
//! patterns, so a search skips every subtree whose hull does not overlap the query. Among prefixes, that leaves one
//! path from the root.
//!
//! A *pattern* is a value and a mask over the header fields. A *hull* is the narrowest pattern that contains others.

use std::{collections::HashMap, ops::Range};

use fairswitch_datapath::{
    ingress::classify::{MatchPattern, has_overlap},
    wire::{KEY_WORD_COUNT, MatchKey},
};

/// A node with at most this many patterns is searched linearly.
const MAX_LEAF_ENTRIES: usize = 12;

/// Identifies a rule by the member index of its class and its index within that class.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RuleId {
    pub(crate) member_index: u32,
    pub(crate) rule_index: u32,
}

/// One of the patterns that a rule expands to.
#[derive(Clone, Copy)]
pub(super) struct PatternEntry {
    pub(super) pattern: MatchPattern,
    /// Of two patterns that match a packet, the one with the lower rank wins.
    pub(super) rank: u32,
    pub(super) rule_id: RuleId,
}

/// A [`PatternEntry`] in half the memory: its mask is an index into the few distinct masks.
struct PackedEntry {
    value: MatchKey,
    mask_index: u32,
    rank: u32,
    rule_id: RuleId,
}

/// A node of a [`PatternTrie`].
struct TrieNode {
    /// A pattern that contains every pattern below the node.
    hull: MatchPattern,
    /// A range that contains the rank of every pattern below the node.
    ranks: Range<u32>,
    /// A leaf's entries, in the order of their ranks. Other nodes have none.
    entries: Range<usize>,
    /// The index of the first node after this node's subtree.
    skip_index: usize,
}

/// The number of comparisons that a search may still make.
pub(super) struct ComparisonBudget(pub(super) u64);

/// The error of a search that has used up its [`ComparisonBudget`].
pub(super) struct BudgetExhausted;

impl ComparisonBudget {
    /// Deducts `comparisons` from the budget, or fails if fewer remain.
    pub(super) fn consume(&mut self, comparisons: u64) -> Result<(), BudgetExhausted> {
        self.0 = self.0.checked_sub(comparisons).ok_or(BudgetExhausted)?;
        Ok(())
    }
}

/// Moves the `entries` that satisfy `predicate` to the front, and returns their number.
fn partition_entries(entries: &mut [PackedEntry], predicate: impl Fn(&PackedEntry) -> bool) -> usize {
    let mut remaining = entries.iter_mut();
    let mut count = 0;
    while let Some(front) = remaining.next() {
        if !predicate(front) {
            let Some(back) = remaining.rfind(|entry| predicate(entry)) else { break };
            std::mem::swap(front, back);
        }
        count += 1;
    }
    count
}

/// A searchable set of patterns. Add every entry, then call [`PatternTrie::build_nodes`].
#[derive(Default)]
pub(super) struct PatternTrie {
    masks: Vec<MatchKey>,
    mask_indexes: HashMap<MatchKey, u32>,
    entries: Vec<PackedEntry>,
    /// The nodes in preorder.
    nodes: Vec<TrieNode>,
}

impl PatternTrie {
    /// Adds an entry, which searches find only after [`PatternTrie::build_nodes`].
    pub(super) fn add_entry(&mut self, PatternEntry { pattern, rank, rule_id }: PatternEntry) {
        let mask = *self.mask_indexes.entry(pattern.mask).or_insert_with(|| {
            self.masks.push(pattern.mask);
            self.masks.len() as u32 - 1
        });
        self.entries.push(PackedEntry { value: pattern.value, mask_index: mask, rank, rule_id });
    }

    /// Builds the nodes that searches use. The trie must have at least one entry.
    pub(super) fn build_nodes(&mut self) {
        self.build_subtree(0..self.entries.len());
    }

    /// Appends the nodes for the entries in `range`. Each level fixes another bit, so the key length bounds the depth.
    /// Reorders those entries, so that each leaf's are contiguous and sorted by rank.
    fn build_subtree(&mut self, range: Range<usize>) {
        let masks = &self.masks;
        let entries = &mut self.entries[range.clone()];
        let mut hull = MatchPattern { mask: masks[entries[0].mask_index as usize], value: entries[0].value };
        let mut fixed_bits = MatchKey::default();
        let mut ranks = entries[0].rank..0;
        for entry in &*entries {
            let mask = masks[entry.mask_index as usize];
            hull = hull.compute_hull(&MatchPattern { mask, value: entry.value });
            for word in 0..KEY_WORD_COUNT {
                fixed_bits.0[word] |= mask.0[word];
            }
            ranks = ranks.start.min(entry.rank)..ranks.end.max(entry.rank + 1);
        }
        let first_difference = (0..KEY_WORD_COUNT)
            .find_map(|word| Some((word, (fixed_bits.0[word] & !hull.mask.0[word]).checked_ilog2()?)));
        let node = self.nodes.len();
        self.nodes.push(TrieNode { hull, ranks, entries: 0..0, skip_index: 0 });
        if let Some((word, bit)) = first_difference
            && entries.len() > MAX_LEAF_ENTRIES
        {
            let get_branch = |entry: &PackedEntry| {
                (masks[entry.mask_index as usize].0[word] >> bit & 1) + (entry.value.0[word] >> bit & 1)
            };
            let wildcard_count = partition_entries(entries, |entry| get_branch(entry) == 0);
            let zero_count =
                partition_entries(&mut entries[wildcard_count..], |entry| get_branch(entry) == 1);
            let starts = [
                range.start,
                range.start + wildcard_count,
                range.start + wildcard_count + zero_count,
                range.end,
            ];
            for pair in starts.windows(2).filter(|pair| pair[0] < pair[1]) {
                self.build_subtree(pair[0]..pair[1]);
            }
        } else {
            entries.sort_unstable_by_key(|entry| (entry.rank, entry.rule_id));
            self.nodes[node].entries = range;
        }
        self.nodes[node].skip_index = self.nodes.len();
    }

    fn unpack_entry(&self, packed: &PackedEntry) -> PatternEntry {
        let pattern = MatchPattern { mask: self.masks[packed.mask_index as usize], value: packed.value };
        PatternEntry { pattern, rank: packed.rank, rule_id: packed.rule_id }
    }

    pub(super) fn iter_entries(&self) -> impl Iterator<Item = PatternEntry> {
        self.entries.iter().map(|packed| self.unpack_entry(packed))
    }

    /// Returns an entry that has a rank in `ranks`, overlaps `pattern` and satisfies `predicate`. Each comparison is
    /// deducted from `budget`.
    pub(super) fn find_overlapping(
        &self,
        pattern: &MatchPattern,
        ranks: Range<u32>,
        budget: &mut ComparisonBudget,
        mut predicate: impl FnMut(&PatternEntry) -> bool,
    ) -> Result<Option<PatternEntry>, BudgetExhausted> {
        let mut node_index = 0;
        while let Some(node) = self.nodes.get(node_index) {
            budget.consume(1)?;
            if node.ranks.start >= ranks.end || node.ranks.end <= ranks.start || !node.hull.overlaps(pattern)
            {
                node_index = node.skip_index;
                continue;
            }
            for packed in
                self.entries[node.entries.clone()].iter().take_while(|packed| packed.rank < ranks.end)
            {
                budget.consume(1)?;
                if packed.rank >= ranks.start
                    && has_overlap((&self.masks[packed.mask_index as usize], &packed.value), pattern)
                {
                    let entry = self.unpack_entry(packed);
                    if predicate(&entry) {
                        return Ok(Some(entry));
                    }
                }
            }
            node_index += 1;
        }
        Ok(None)
    }
}
