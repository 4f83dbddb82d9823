//! The hash table of the rules that have one mask. It is built once and then only read.

mod multiplier;
mod packed;
mod wide;

use self::{multiplier::build_with_best_multiplier, packed::PackedHashTable, wide::WideHashTable};
use super::match_result::MatchResult;
use crate::wire::MatchKey;

/// The slot count from which halving the memory is worth the instructions that unpack a slot.
const MIN_PACKED_SLOTS: usize = 1 << 17;

/// The rules that have one mask, in a packed hash table if they are numerous and fit one, and otherwise a wide one.
#[derive(Debug)]
pub(super) struct Subtable {
    table: SubtableStorage,
    best_match: MatchResult,
    pub(super) rule_count: usize,
    /// The parts of a key that it tests.
    pub(super) tested_parts: u8,
}

#[derive(Debug)]
enum SubtableStorage {
    Wide(WideHashTable),
    Packed(PackedHashTable),
}

impl Subtable {
    /// Builds the table of `rules`, which have `mask`. `rules` must be non-empty and sorted by result.
    pub(super) fn new(mask: &MatchKey, rules: &[(MatchKey, MatchResult)]) -> Subtable {
        let mut word_masks: Vec<(usize, u64)> =
            mask.0.into_iter().enumerate().filter(|&(_, bits)| bits != 0).collect();
        if word_masks.is_empty() {
            word_masks.push((0, 0));
        }
        let slot_count = (2 * rules.len()).next_power_of_two().max(16);
        let packed = match word_masks[..] {
            [word] if slot_count >= MIN_PACKED_SLOTS => PackedHashTable::new(word, rules, slot_count),
            _ => None,
        };
        let build_wide = || {
            build_with_best_multiplier(rules.len(), |multiplier| {
                WideHashTable::from_rules(&word_masks, rules, slot_count, multiplier)
            })
        };
        let table = packed.map_or_else(|| SubtableStorage::Wide(build_wide()), SubtableStorage::Packed);
        Subtable {
            table,
            best_match: rules[0].1,
            rule_count: rules.len(),
            tested_parts: mask.get_tested_parts(),
        }
    }

    /// The smallest result of any rule.
    pub(super) fn best_match(&self) -> MatchResult {
        self.best_match
    }

    /// Looks up `keys`, and lowers each entry of `best` to its key's match, if that is smaller.
    #[inline(always)]
    pub(super) fn lookup_burst(&self, keys: &[MatchKey], best: &mut [MatchResult]) {
        match &self.table {
            SubtableStorage::Wide(table) => table.lookup_burst(keys, best),
            SubtableStorage::Packed(table) => table.lookup_burst(keys, best),
        }
    }
}
