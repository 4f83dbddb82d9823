//! A hash table with one-word slots, for many rules whose keys differ within 32 bits, such as an IPv4 address.
//!
//! An odd multiplier maps those 32 bits bijectively to a 32-bit hash. A slot stores only the low bits of the hash, the
//! *tag*, since its index implies the high bits (Knuth's quotienting). Two hashes with one tag have home slots at
//! least 1/1,024 of the table apart, so a lookup cannot confuse them while every cluster of used slots is shorter than
//! that.

use fairswitch_sched::parts::prefetch;

use super::multiplier::build_with_best_multiplier;
use crate::{ingress::classify::match_result::MatchResult, packet::BURST_SIZE, wire::MatchKey};

const EMPTY_SLOT: u64 = u64::MAX;
/// The width of each of the two fields below a slot's tag: the rank relative to the first rule's, and the class id.
const FIELD_BITS: u32 = 21;
const FIELD_MASK: u64 = (1 << FIELD_BITS) - 1;
const TAG_MASK: u64 = u64::MAX << (2 * FIELD_BITS);
/// The bits of a hash that a slot does not keep.
const QUOTIENT_BITS: u32 = u32::BITS - TAG_MASK.count_ones();

/// A read-only hash table from one masked key word to a [`MatchResult`], with 8 bytes for each slot.
#[derive(Debug)]
pub(super) struct PackedHashTable {
    /// The index and the mask of the key word that the rules test.
    word_mask: (usize, u64),
    /// The first rule's masked word.
    reference_word: u64,
    /// The left rotation that moves the bits in which rules differ from `reference_word` into the upper 32 bits.
    rotation: u32,
    multiplier: u64,
    /// The right shift that reduces a hash to a slot index.
    hash_shift: u32,
    /// The bits of a result with the first rule's rank and class 0.
    base_match_bits: u64,
    /// Open addressing, at most half full.
    slots: Vec<u64>,
}

impl PackedHashTable {
    /// Builds a table of `slot_count` slots, or returns `None` if `rules` do not fit the packed format. `rules` test
    /// only `word_mask`, and are sorted by result.
    pub(super) fn new(
        word_mask: (usize, u64),
        rules: &[(MatchKey, MatchResult)],
        slot_count: usize,
    ) -> Option<PackedHashTable> {
        let reference_word = rules[0].0.0[word_mask.0] & word_mask.1;
        let base_match_bits = rules[0].1.to_bits() >> 32 << 32;
        let differing =
            rules.iter().fold(0, |bits, (key, _)| bits | (key.0[word_mask.0] & word_mask.1 ^ reference_word));
        let rotation = (0..u64::BITS).find(|&rotation| differing.rotate_left(rotation) as u32 == 0)?;
        // The largest class id is excluded, so that no used slot equals `EMPTY_SLOT`.
        let fits = |result: MatchResult| {
            (result.to_bits() - base_match_bits) >> 32 <= FIELD_MASK
                && u64::from(result.class_id()) < FIELD_MASK
        };
        if !rules.iter().all(|&(_, result)| fits(result)) {
            return None;
        }
        let hash_shift = 64 - slot_count.ilog2();
        build_with_best_multiplier(rules.len(), |multiplier| {
            let multiplier = multiplier >> 32 | 1;
            let slots = vec![EMPTY_SLOT; slot_count];
            let mut table = PackedHashTable {
                word_mask,
                reference_word,
                rotation,
                multiplier,
                hash_shift,
                base_match_bits,
                slots,
            };
            let collisions = rules.iter().map(|(key, result)| table.insert(key, *result)).sum();
            if table.find_max_cluster_length() < slot_count >> QUOTIENT_BITS {
                (Some(table), collisions)
            } else {
                (None, usize::MAX)
            }
        })
    }

    /// Inserts a rule unless an earlier one has the same `key`. Returns the distance from its home slot.
    fn insert(&mut self, key: &MatchKey, result: MatchResult) -> usize {
        let hash = self.hash_key(key);
        let (index, slot) = self.find_slot(hash);
        if slot == EMPTY_SLOT {
            self.slots[index] = hash << QUOTIENT_BITS
                | (result.to_bits() - self.base_match_bits) >> 32 << FIELD_BITS
                | u64::from(result.class_id());
        }
        index.wrapping_sub(self.get_home_slot(hash)) & (self.slots.len() - 1)
    }

    /// Returns the length of the longest run of used slots, wrapping around the end of the table.
    fn find_max_cluster_length(&self) -> usize {
        let runs = || self.slots.split(|&slot| slot == EMPTY_SLOT).map(<[u64]>::len);
        runs()
            .chain(runs().next().zip(runs().next_back()).map(|(first, last)| first + last))
            .fold(0, usize::max)
    }

    /// Returns the hash of `key` in the upper 32 bits. The lower 32 are nonzero only if `key` differs from every rule,
    /// and then no tag matches.
    #[inline(always)]
    fn hash_key(&self, key: &MatchKey) -> u64 {
        let masked = key.0[self.word_mask.0.min(key.0.len() - 1)] & self.word_mask.1;
        (masked ^ self.reference_word).rotate_left(self.rotation).wrapping_mul(self.multiplier)
    }

    /// Returns the index at which linear probing for `hash` starts.
    #[inline(always)]
    fn get_home_slot(&self, hash: u64) -> usize {
        (hash >> self.hash_shift) as usize
    }

    /// Returns the index and the content of the slot that holds `hash`, or of the empty slot that ends its probe
    /// sequence.
    #[inline(always)]
    fn find_slot(&self, hash: u64) -> (usize, u64) {
        let mut index = self.get_home_slot(hash);
        loop {
            let slot = self.slots[index];
            if slot & TAG_MASK == hash << QUOTIENT_BITS || slot == EMPTY_SLOT {
                return (index, slot);
            }
            index = (index + 1) & (self.slots.len() - 1);
        }
    }

    /// Looks up `keys`, and lowers each entry of `best` to its key's match, if that is smaller.
    #[inline(never)]
    pub(super) fn lookup_burst(&self, keys: &[MatchKey], best: &mut [MatchResult]) {
        let mut hashes = [0; BURST_SIZE];
        for (hash, key) in hashes.iter_mut().zip(keys) {
            *hash = self.hash_key(key);
            prefetch(self.slots.as_ptr().wrapping_add(self.get_home_slot(*hash)));
        }
        for (&hash, best) in hashes[..keys.len()].iter().zip(best) {
            let (_, slot) = self.find_slot(hash);
            if slot != EMPTY_SLOT {
                *best = MatchResult::from_bits(best.to_bits().min(
                    self.base_match_bits + ((slot >> FIELD_BITS & FIELD_MASK) << 32 | slot & FIELD_MASK),
                ));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use rand::{Rng, SeedableRng};

    use super::*;

    fn build_key(word: u64) -> MatchKey {
        let mut key = MatchKey::default();
        key.0[1] = word;
        key
    }

    #[test]
    fn lookup_returns_first_rule_per_key_without_false_matches() {
        let mut rng = rand_pcg::Pcg64::seed_from_u64(6);
        let mut word = |n: u32| 0xab << 48 | u64::from(if n < 5_000 { n / 2 } else { rng.random() }) << 8;
        let rules: Vec<_> = (0..10_000)
            .map(|n| (build_key(word(n)), MatchResult::new((7 << 21) + 3 * n, 2_000_000 - n)))
            .collect();
        let table = PackedHashTable::new((1, u64::MAX << 4), &rules, 1 << 15).unwrap();
        let model: HashMap<u64, MatchResult> =
            rules.iter().rev().map(|(key, result)| (key.0[1], *result)).collect();
        // A flip of one of the address's top bits leaves its tag as it is.
        for flip in [0, 1, 1 << 4, 1 << 8, 1 << 30, 1 << 35, 1 << 39, 1 << 40, 1 << 63] {
            for word in model.keys().map(|word| word ^ flip) {
                let mut best = [MatchResult::NONE];
                table.lookup_burst(&[build_key(word)], &mut best);
                assert_eq!(best[0], model.get(&(word & !0xf)).copied().unwrap_or(MatchResult::NONE));
            }
        }
    }

    #[test]
    fn rules_exceeding_packed_limits_are_rejected() {
        let fits = |word, rank, class_id, slot_count| {
            let rules =
                [(build_key(0), MatchResult::new(0, 0)), (build_key(word), MatchResult::new(rank, class_id))];
            PackedHashTable::new((1, u64::MAX), &rules, slot_count).is_some()
        };
        assert!(fits(1 << 31 | 1, 1, 1, 1 << 12));
        assert!(!fits(1 << 32 | 1, 1, 1, 1 << 12) && !fits(1, 1 << 21, 1, 1 << 12));
        assert!(!fits(1, 1, 1 << 21, 1 << 12) && !fits(1, 1, 1, 1 << 10));
    }
}
