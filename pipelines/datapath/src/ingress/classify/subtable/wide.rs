//! A hash table for any mask, whose slots store the masked key words in full.

use fairswitch_sched::parts::prefetch;

use crate::{
    ingress::classify::match_result::MatchResult,
    wire::{KEY_WORD_COUNT, MatchKey},
};

/// The result word of an unused slot.
const EMPTY_SLOT: u64 = MatchResult::NONE.to_bits();
/// Table size above which slots are prefetched, since they are evicted between a rule's packets. A core can have far
/// more prefetches than loads outstanding.
const PREFETCH_THRESHOLD_BYTES: usize = 1 << 17;

/// A hash table whose slots hold masked key words and a result.
#[derive(Debug)]
pub(super) struct WideHashTable {
    /// The index and the mask of each key word that the rules test.
    word_masks: Vec<(usize, u64)>,
    /// Open addressing, at most half full. A slot is the masked words, followed by the result.
    slots: Vec<u64>,
    multiplier: u64,
    /// The right shift that reduces a hash to a slot index.
    hash_shift: u32,
}

impl WideHashTable {
    /// Builds a table of `slot_count` slots for `rules`, hashed with `multiplier`. Returns it and its collision count.
    pub(super) fn from_rules(
        words: &[(usize, u64)],
        rules: &[(MatchKey, MatchResult)],
        slot_count: usize,
        multiplier: u64,
    ) -> (WideHashTable, usize) {
        let stride = words.len() + 1;
        let mut table = WideHashTable {
            word_masks: words.into(),
            slots: vec![EMPTY_SLOT; slot_count * stride],
            multiplier,
            hash_shift: 64 - slot_count.ilog2(),
        };
        let mut collisions = 0;
        for (key, result) in rules {
            let masked: Vec<u64> = table.word_masks.iter().map(|&(word, _)| key.0[word]).collect();
            let mut index = table.get_home_slot(&masked);
            loop {
                let (stored, stored_result) =
                    table.slots[index * stride..][..stride].split_at_mut(stride - 1);
                if stored_result[0] == EMPTY_SLOT {
                    stored.copy_from_slice(&masked);
                    stored_result[0] = result.to_bits();
                }
                if stored == masked {
                    break;
                }
                collisions += 1;
                index = (index + 1) % slot_count;
            }
        }
        (table, collisions)
    }

    /// Hashes the `masked` key words, and returns the index at which linear probing starts.
    #[inline(always)]
    fn get_home_slot(&self, masked: &[u64]) -> usize {
        let hash = masked
            .iter()
            .fold(0u64, |hash, &word| (hash.rotate_left(32) ^ word).wrapping_mul(self.multiplier));
        (hash >> self.hash_shift) as usize
    }

    /// Looks up `keys`, and lowers each entry of `best` to its key's match, if that is smaller.
    #[inline]
    pub(super) fn lookup_burst(&self, keys: &[MatchKey], best: &mut [MatchResult]) {
        match self.word_masks.len() {
            1 => self.lookup_burst_unrolled::<1, 2>(keys, best),
            2 => self.lookup_burst_unrolled::<2, 3>(keys, best),
            3 => self.lookup_burst_unrolled::<3, 4>(keys, best),
            4 => self.lookup_burst_unrolled::<4, 5>(keys, best),
            5 => self.lookup_burst_unrolled::<5, 6>(keys, best),
            6 => self.lookup_burst_unrolled::<6, 7>(keys, best),
            7 => self.lookup_burst_unrolled::<7, 8>(keys, best),
            8 => self.lookup_burst_unrolled::<8, 9>(keys, best),
            _ => self.lookup_burst_unrolled::<KEY_WORD_COUNT, { KEY_WORD_COUNT + 1 }>(keys, best),
        }
    }

    /// [`WideHashTable::lookup_burst`] for masks of `N` words. `SLOT` is the slot length, `N + 1`.
    #[inline(never)]
    fn lookup_burst_unrolled<const N: usize, const SLOT: usize>(
        &self,
        keys: &[MatchKey],
        best: &mut [MatchResult],
    ) {
        let words: [(usize, u64); N] =
            std::array::from_fn(|n| (self.word_masks[n].0.min(KEY_WORD_COUNT - 1), self.word_masks[n].1));
        let index_mask = (u64::MAX >> self.hash_shift) as usize;
        let slots = self.slots.as_chunks::<SLOT>().0;
        let mask = |key: &MatchKey| -> [u64; N] { std::array::from_fn(|n| key.0[words[n].0] & words[n].1) };
        if size_of_val(slots) > PREFETCH_THRESHOLD_BYTES {
            for key in keys {
                prefetch(slots.as_ptr().wrapping_add(self.get_home_slot(&mask(key))));
            }
        }
        for (key, best) in keys.iter().zip(best) {
            let masked = mask(key);
            let mut index = self.get_home_slot(&masked);
            loop {
                let slot = &slots[index];
                if (0..N).all(|n| slot[n] == masked[n]) || slot[N] == EMPTY_SLOT {
                    *best = MatchResult::from_bits(best.to_bits().min(slot[N]));
                    break;
                }
                index = (index + 1) & index_mask;
            }
        }
    }
}
