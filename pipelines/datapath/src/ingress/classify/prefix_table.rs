//! Rules that differ only in the prefix of one IP address. Subtables would cost a probe for each prefix length, so the
//! rules share a trie when that takes fewer lookups.

use std::collections::HashMap;

use super::{
    address_field::AddressField,
    match_result::{MatchResult, SubtableRules},
    trie::{PrefixRule, Trie},
};
use crate::{
    packet::{BURST_SIZE, BurstMask},
    wire::{KEY_WORD_COUNT, MatchKey},
};

/// A trie, and the location of its address in a key.
#[derive(Debug)]
enum AddressTrie {
    /// A trie, a word index and a mask: for an IPv4 address, or the high half of an IPv6 address if no prefix is
    /// longer.
    Bits64(Trie<u64>, usize, u64),
    Bits128(Trie<u128>, AddressField),
}

impl AddressTrie {
    fn new(address: AddressField, mut prefixes: Vec<PrefixRule>) -> AddressTrie {
        match address {
            AddressField::V4(word) => AddressTrie::Bits64(Trie::new(prefixes), word, u32::MAX.into()),
            AddressField::V6(word)
                if prefixes.iter().all(|prefix| prefix.last - prefix.first >= u64::MAX.into()) =>
            {
                for prefix in &mut prefixes {
                    prefix.first >>= 64;
                    prefix.last >>= 64;
                }
                AddressTrie::Bits64(Trie::new(prefixes), word, u64::MAX)
            }
            AddressField::V6(_) => AddressTrie::Bits128(Trie::new(prefixes), address),
        }
    }
}

/// A trie of address prefixes, for rules whose other conditions are identical.
#[derive(Debug)]
pub(super) struct PrefixTable {
    /// The conditions that all rules share, each as a word index, a mask and a value.
    conditions: Vec<(usize, u64, u64)>,
    trie: AddressTrie,
    pub(super) best_match: MatchResult,
    pub(super) rule_count: usize,
    /// The parts of a key that it tests.
    pub(super) tested_parts: u8,
}

impl PrefixTable {
    /// Removes from `subtables` the rules that tries find with fewer lookups, and returns those tries.
    pub(super) fn extract_from_subtables(subtables: &mut Vec<(MatchKey, SubtableRules)>) -> Vec<PrefixTable> {
        let mut indices_by_condition: HashMap<(AddressField, MatchKey), Vec<usize>> = HashMap::new();
        for (index, (mask, _)) in subtables.iter().enumerate() {
            if let Some(address) =
                AddressField::ALL.into_iter().find(|address| address.read_address(mask) != 0)
            {
                indices_by_condition.entry((address, address.clear_address(*mask))).or_default().push(index);
            }
        }
        let mut tries = Vec::new();
        for ((address, condition_mask), indices) in indices_by_condition {
            if let Some(prefixes) =
                group_prefixes_by_condition(address, indices.iter().map(|&index| &subtables[index]))
            {
                tries.extend(
                    prefixes.into_iter().map(|(value, prefixes)| {
                        PrefixTable::new(address, &condition_mask, &value, prefixes)
                    }),
                );
                for index in indices {
                    subtables[index].1 = Vec::new();
                }
            }
        }
        subtables.retain(|(_, rules)| !rules.is_empty());
        tries
    }

    fn new(
        address: AddressField,
        mask: &MatchKey,
        value: &MatchKey,
        prefixes: Vec<PrefixRule>,
    ) -> PrefixTable {
        let words = mask.0.into_iter().enumerate().filter(|&(_, bits)| bits != 0);
        PrefixTable {
            rule_count: prefixes.len(),
            tested_parts: mask.get_tested_parts() | address.get_key_part(),
            conditions: words.map(|(word, bits)| (word, bits, value.0[word])).collect(),
            best_match: prefixes.iter().map(|prefix| prefix.match_result).min().unwrap_or(MatchResult::NONE),
            trie: AddressTrie::new(address, prefixes),
        }
    }

    /// Starts the lookup of the first `count` of `keys`, and prefetches the slots that [`PrefixTable::finish_lookup`]
    /// reads.
    #[inline(never)]
    pub(super) fn begin_lookup(&self, keys: &[MatchKey; BURST_SIZE], count: usize) -> PendingLookup {
        let meets_condition = |key: &MatchKey, &(word, bits, value): &(usize, u64, u64)| {
            key.0[word.min(KEY_WORD_COUNT - 1)] & bits == value
        };
        let candidates = match &self.conditions[..] {
            [condition] => {
                BurstMask::from_predicate(keys[..count].iter(), |key| meets_condition(key, condition))
            }
            conditions => BurstMask::from_predicate(keys[..count].iter(), |key| {
                conditions.iter().fold(true, |is_match, condition| is_match & meets_condition(key, condition))
            }),
        };
        let mut slot_indices = [0; BURST_SIZE];
        match self.trie {
            AddressTrie::Bits64(ref trie, word, bits) => trie.begin_lookup(
                candidates,
                |index| read_masked_word(&keys[index], word, bits),
                &mut slot_indices,
            ),
            AddressTrie::Bits128(ref trie, address) => {
                trie.begin_lookup(candidates, |index| address.read_address(&keys[index]), &mut slot_indices)
            }
        }
        PendingLookup { candidates, slot_indices }
    }

    /// Completes a lookup of `keys`, and lowers each entry of `best` to its key's best match, if that is smaller.
    #[inline(never)]
    pub(super) fn finish_lookup(
        &self,
        PendingLookup { candidates, mut slot_indices }: PendingLookup,
        keys: &[MatchKey; BURST_SIZE],
        best: &mut [MatchResult; BURST_SIZE],
    ) {
        match self.trie {
            AddressTrie::Bits64(ref trie, word, bits) => trie.finish_lookup(
                candidates,
                |index| read_masked_word(&keys[index], word, bits),
                &mut slot_indices,
                best,
            ),
            AddressTrie::Bits128(ref trie, address) => trie.finish_lookup(
                candidates,
                |index| address.read_address(&keys[index]),
                &mut slot_indices,
                best,
            ),
        }
    }
}

/// The keys that meet a trie's conditions, and the slot of each.
pub(super) struct PendingLookup {
    candidates: BurstMask,
    slot_indices: [u32; BURST_SIZE],
}

#[inline(always)]
fn read_masked_word(key: &MatchKey, word: usize, bits: u64) -> u64 {
    key.0[word.min(KEY_WORD_COUNT - 1)] & bits
}

/// Groups the prefixes of `subtables` by their conditions other than `address`. Each group becomes one trie, so this
/// returns `None` unless there are fewer groups than subtables.
fn group_prefixes_by_condition<'a>(
    address: AddressField,
    subtables: impl ExactSizeIterator<Item = &'a (MatchKey, SubtableRules)>,
) -> Option<Vec<(MatchKey, Vec<PrefixRule>)>> {
    let max_group_count = subtables.len() - 1;
    let mut groups = Vec::<(MatchKey, Vec<PrefixRule>)>::new();
    for (mask, rules) in subtables {
        let host_mask = (1 << address.read_address(mask).trailing_zeros()) - 1;
        for (value, result) in rules {
            let condition = address.clear_address(*value);
            let first = address.read_address(value);
            let prefix = PrefixRule { first, last: first | host_mask, match_result: *result };
            match groups.iter().position(|(group_condition, _)| *group_condition == condition) {
                Some(group) => groups[group].1.push(prefix),
                None if groups.len() < max_group_count => groups.push((condition, vec![prefix])),
                None => return None,
            }
        }
    }
    Some(groups)
}
