//! Finds the best prefix that contains an address, in a few steps regardless of the number of prefix lengths.
//!
//! The prefixes are first flattened into address ranges with one result each. A trie node spans the start addresses of
//! some ranges, and divides that span into equal slots. A slot can distinguish one range from its surroundings, and
//! points to a child node only if that is not enough. Empty address space is thus skipped, and a subscriber pool
//! becomes one array in which a lookup reads one slot.

use std::{fmt::Debug, hint::select_unpredictable};

use fairswitch_sched::parts::{Table, prefetch};

use super::match_result::MatchResult;
use crate::packet::{BURST_SIZE, BurstMask};

/// A node's slot limit for each range that starts in it, clamped between `MIN_SLOT_LIMIT` and `MAX_SLOTS`.
const SLOTS_PER_RANGE: usize = 2;
const MIN_SLOT_LIMIT: usize = 16;
const MAX_SLOTS: usize = 1 << 23;
/// The top two bits of a [`SlotValue`] that is a node index. No match result has them.
const NODE_TAG: u64 = 0b10;

/// The bits of a [`MatchResult`], or [`NODE_TAG`] and a node index.
type SlotValue = u64;
/// The first address of a range, and its result.
type AddressRange = (u128, MatchResult);

/// The integer type of a trie's addresses. Most fit 64 bits, which halves the work.
pub(super) trait AddressWord: Copy + Debug + Ord {
    fn from_u128_truncated(address: u128) -> Self;
    fn wrapping_offset_from(self, other: Self) -> Self;
    /// Returns `self >> shift`, capped at `max_index`.
    fn to_slot_index(self, shift: u32, max_index: u32) -> u32;
}

macro_rules! impl_address_word {
    ($($word:ty),*) => {$(
        impl AddressWord for $word {
            fn from_u128_truncated(address: u128) -> Self {
                address as Self
            }

            #[inline(always)]
            fn wrapping_offset_from(self, other: Self) -> Self {
                self.wrapping_sub(other)
            }

            #[inline(always)]
            fn to_slot_index(self, shift: u32, max_index: u32) -> u32 {
                self.wrapping_shr(shift).min(max_index.into()) as u32
            }
        }
    )*};
}

impl_address_word!(u64, u128);

/// A prefix, as the inclusive address range from `first` to `last`, and its rule's result.
#[derive(Clone, Copy, Debug)]
pub(super) struct PrefixRule {
    pub(super) first: u128,
    pub(super) last: u128,
    pub(super) match_result: MatchResult,
}

/// An address span divided into equal slots, which are consecutive in the trie's slot array.
#[derive(Clone, Copy, Debug)]
struct TrieNode<W> {
    /// The address at which the second slot starts. The first slot covers all lower addresses, and the last all higher
    /// ones.
    base_address: W,
    /// The index of the node's second slot.
    base_slot_index: u32,
    /// The number of slots after the second.
    max_slot_offset: u32,
    /// The base-2 logarithm of the number of addresses in a slot.
    shift: u32,
}

/// Maps each address of one slot to a match result or a child node.
#[derive(Clone, Copy, Debug)]
#[repr(align(32))]
struct TrieSlot<W> {
    /// Addresses from `first` to `first + span` map to `inside`, and the slot's other addresses to `outside`.
    first: W,
    span: W,
    inside: SlotValue,
    outside: SlotValue,
}

impl<W: AddressWord> TrieSlot<W> {
    /// Returns the slot that covers `ranges`, or `None` if they need a child node. The first range may start before
    /// the slot.
    fn from_ranges(ranges: &[AddressRange]) -> Option<Self> {
        let (first, last, inside) = match *ranges {
            [(_, only)] => (0, 0, only),
            [_, (first, above)] => (first, u128::MAX, above),
            [(_, below), (first, inside), (end, above)] if below == above => (first, end - 1, inside),
            _ => return None,
        };
        let first = W::from_u128_truncated(first);
        Some(TrieSlot {
            first,
            span: W::from_u128_truncated(last).wrapping_offset_from(first),
            inside: inside.to_bits(),
            outside: ranges[0].1.to_bits(),
        })
    }
}

/// A read-only multibit trie from addresses of type `W` to match results.
#[derive(Debug)]
pub(super) struct Trie<W> {
    /// The root comes first.
    nodes: Table<TrieNode<W>>,
    slots: Table<TrieSlot<W>>,
}

/// Flattens `prefixes` into sorted, disjoint ranges, each with the smallest result of the prefixes that contain it.
fn flatten_prefixes(mut prefixes: Vec<PrefixRule>) -> Vec<AddressRange> {
    prefixes.sort_unstable_by_key(|prefix| (prefix.first, !prefix.last));
    let mut ranges = vec![(0, MatchResult::NONE)];
    let mut start_range = |address: u128, result: MatchResult| {
        ranges.pop_if(|range| range.0 == address);
        if ranges.last().is_none_or(|range| range.1 != result) {
            ranges.push((address, result));
        }
    };
    // Two prefixes are either disjoint or nested, so the enclosing ones form a stack.
    let mut enclosing: Vec<PrefixRule> = Vec::new();
    let get_enclosing_result =
        |enclosing: &[PrefixRule]| enclosing.last().map_or(MatchResult::NONE, |prefix| prefix.match_result);
    for prefix in prefixes.into_iter().map(Some).chain([None]) {
        while let Some(ended) =
            enclosing.pop_if(|enclosing| prefix.is_none_or(|prefix| enclosing.last < prefix.first))
        {
            if let Some(next) = ended.last.checked_add(1) {
                start_range(next, get_enclosing_result(&enclosing));
            }
        }
        if let Some(prefix) = prefix {
            let result = prefix.match_result.min(get_enclosing_result(&enclosing));
            start_range(prefix.first, result);
            enclosing.push(PrefixRule { match_result: result, ..prefix });
        }
    }
    ranges
}

/// Yields the `ranges` that overlap each slot of 2^`shift` addresses, from the second range's slot to the last
/// range's.
fn group_ranges_by_slot(
    ranges: &[AddressRange],
    shift: u32,
) -> impl ExactSizeIterator<Item = &[AddressRange]> {
    let low = ranges[1].0 >> shift;
    let high = ranges[ranges.len() - 1].0 >> shift;
    let mut remaining = ranges;
    (0..(high - low) as usize + 1).map(move |slot| {
        let slot = low + slot as u128;
        remaining = &remaining[remaining[1..].iter().take_while(|range| range.0 <= slot << shift).count()..];
        &remaining[..1 + remaining[1..].iter().take_while(|range| range.0 >> shift == slot).count()]
    })
}

struct TrieBuilder<W> {
    nodes: Vec<TrieNode<W>>,
    slots: Vec<TrieSlot<W>>,
}

impl<W: AddressWord> TrieBuilder<W> {
    /// Returns the `shift` of the node for `ranges`: the widest slots, for cache efficiency, that need no more child
    /// nodes.
    fn select_shift(ranges: &[AddressRange]) -> u32 {
        let span = ranges[ranges.len() - 1].0 - ranges[1].0;
        let max_slot_bits = (SLOTS_PER_RANGE * ranges.len()).clamp(MIN_SLOT_LIMIT, MAX_SLOTS).ilog2();
        let min_shift = (u128::BITS - span.leading_zeros()).saturating_sub(max_slot_bits);
        let count_unresolved = |shift| {
            group_ranges_by_slot(ranges, shift)
                .filter(|slot_ranges| TrieSlot::<W>::from_ranges(slot_ranges).is_none())
                .map(<[_]>::len)
                .sum::<usize>()
        };
        let min_unresolved = count_unresolved(min_shift);
        let wider = (min_shift + 1..u128::BITS)
            .take_while(|&shift| span >> shift > 1 && count_unresolved(shift) <= min_unresolved);
        wider.last().unwrap_or(min_shift)
    }

    /// Adds the node for at least two `ranges`, and returns its index.
    fn add_node(&mut self, ranges: &[AddressRange]) -> usize {
        let shift = Self::select_shift(ranges);
        let index = self.nodes.len();
        let start = self.slots.len() + 1;
        let ranges_by_slot = group_ranges_by_slot(ranges, shift);
        let low = W::from_u128_truncated(ranges[1].0 >> shift << shift);
        self.nodes.push(TrieNode {
            base_address: low,
            base_slot_index: start as u32,
            max_slot_offset: ranges_by_slot.len() as u32,
            shift,
        });
        self.slots.extend(TrieSlot::from_ranges(&ranges[..1]));
        self.slots.extend(
            TrieSlot::from_ranges(&ranges[ranges.len() - 1..])
                .into_iter()
                .cycle()
                .take(ranges_by_slot.len() + 1),
        );
        for (offset, slot_ranges) in ranges_by_slot.enumerate() {
            self.slots[start + offset] = TrieSlot::from_ranges(slot_ranges).unwrap_or_else(|| {
                let node = NODE_TAG << 62 | self.add_node(slot_ranges) as u64;
                TrieSlot { first: low, span: low, inside: node, outside: node }
            });
        }
        index
    }
}

impl<W: AddressWord> Trie<W> {
    /// Builds the trie of `prefixes`, whose addresses must fit `W`.
    pub(super) fn new(prefixes: Vec<PrefixRule>) -> Self {
        let mut ranges = flatten_prefixes(prefixes);
        // Drop a range that starts just past the largest address of `W`.
        ranges.pop_if(|range| range.0 > 0 && W::from_u128_truncated(range.0) == W::from_u128_truncated(0));
        if let [(_, only)] = ranges[..] {
            ranges.push((1, only));
        }
        let mut builder = TrieBuilder { nodes: Vec::new(), slots: Vec::new() };
        builder.add_node(&ranges);
        Trie { nodes: builder.nodes.into_iter().collect(), slots: builder.slots.into_iter().collect() }
    }

    /// Returns the index of the slot of `node` that contains `address`, and prefetches the slot.
    #[inline(always)]
    fn find_slot(&self, node: &TrieNode<W>, address: W) -> u32 {
        let index = node.base_slot_index
            + address.wrapping_offset_from(node.base_address).to_slot_index(node.shift, node.max_slot_offset);
        let index = select_unpredictable(address < node.base_address, node.base_slot_index - 1, index);
        prefetch(self.slots.as_ptr().wrapping_add(index as usize));
        index
    }

    /// Starts a lookup for each `selected` index, by storing the root slot of its address in `slot_indices`.
    #[inline(always)]
    pub(super) fn begin_lookup(
        &self,
        selected: BurstMask,
        get_address: impl Fn(usize) -> W,
        slot_indices: &mut [u32; BURST_SIZE],
    ) {
        let root = self.nodes[0];
        for index in selected.iter() {
            slot_indices[index] = self.find_slot(&root, get_address(index));
        }
    }

    /// Completes the `selected` lookups, and lowers each entry of `best` to the smallest result of the prefixes that
    /// contain its address. All lookups descend one level together, so that their cache misses overlap.
    #[inline(always)]
    pub(super) fn finish_lookup(
        &self,
        mut selected: BurstMask,
        get_address: impl Fn(usize) -> W,
        slot_indices: &mut [u32; BURST_SIZE],
        best: &mut [MatchResult; BURST_SIZE],
    ) {
        while !selected.is_empty() {
            for index in std::mem::take(&mut selected).iter() {
                let slot = &self.slots[slot_indices[index]];
                let address = get_address(index);
                let value = select_unpredictable(
                    address.wrapping_offset_from(slot.first) <= slot.span,
                    slot.inside,
                    slot.outside,
                );
                if value >> 62 == NODE_TAG {
                    slot_indices[index] = self.find_slot(&self.nodes[value as u32], address);
                    selected.insert_if(index, true);
                } else {
                    best[index] = best[index].min(MatchResult::from_bits(value));
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};
    use rand_pcg::Pcg64;

    use super::*;

    fn measure_depth<W: AddressWord>(trie: &Trie<W>, node: u32) -> usize {
        let node = trie.nodes[node];
        let slots = &(*trie.slots)[node.base_slot_index as usize..][..node.max_slot_offset as usize];
        let below = slots.iter().filter(|slot| slot.inside >> 62 == NODE_TAG);
        1 + below.map(|slot| measure_depth(trie, slot.inside as u32)).max().unwrap_or(0)
    }

    fn lookup_addresses<W: AddressWord>(trie: &Trie<W>, addresses: &[u128]) -> Vec<MatchResult> {
        let mut results = [MatchResult::NONE; BURST_SIZE];
        let all = BurstMask::from_predicate(0..addresses.len(), |_| true);
        let get_address = |index: usize| W::from_u128_truncated(addresses[index]);
        let slot_indices = &mut [0; BURST_SIZE];
        trie.begin_lookup(all, get_address, slot_indices);
        trie.finish_lookup(all, get_address, slot_indices, &mut results);
        results[..addresses.len()].to_vec()
    }

    fn build_prefix_rule(address: u128, host_bits: u32, rank: u32) -> PrefixRule {
        let host_mask = u128::MAX.checked_shr(128 - host_bits).unwrap_or(0);
        PrefixRule {
            first: address & !host_mask,
            last: address | host_mask,
            match_result: MatchResult::new(rank, rank),
        }
    }

    #[test]
    fn lookup_matches_linear_scan() {
        assert_matches_linear_scan::<u64>(64);
        assert_matches_linear_scan::<u128>(128);
    }

    fn assert_matches_linear_scan<W: AddressWord>(bits: u32) {
        let all = u128::MAX >> (128 - bits);
        for seed in 0..300 {
            let mut rng = Pcg64::seed_from_u64(seed);
            let centres = [0, u128::MAX, rng.random(), rng.random()];
            let prefixes: Vec<PrefixRule> = (0..rng.random_range(0..60))
                .map(|_| {
                    let near =
                        centres[rng.random_range(0..4)] ^ rng.random::<u128>() >> rng.random_range(0..128);
                    build_prefix_rule(near & all, rng.random_range(0..=bits), rng.random_range(0..1000))
                })
                .collect();
            let trie = Trie::<W>::new(prefixes.clone());
            let edges = |prefix: &PrefixRule| {
                [prefix.first.wrapping_sub(1), prefix.first, prefix.last, prefix.last.wrapping_add(1)]
            };
            let addresses: Vec<u128> =
                prefixes.iter().flat_map(edges).chain(centres).map(|address| address & all).collect();
            for burst in addresses.chunks(BURST_SIZE) {
                for (address, results) in burst.iter().zip(lookup_addresses(&trie, burst)) {
                    let containing =
                        prefixes.iter().filter(|prefix| (prefix.first..=prefix.last).contains(address));
                    assert_eq!(
                        results,
                        containing.map(|prefix| prefix.match_result).min().unwrap_or(MatchResult::NONE),
                        "{seed}"
                    );
                }
            }
        }
    }

    #[test]
    fn large_pool_uses_one_slot_per_prefix_and_matches_boundaries() {
        let prefixes: Vec<PrefixRule> = (0..10_000)
            .map(|index| build_prefix_rule(1 << 90 | u128::from(index) << 16, 1 + index % 16, index))
            .collect();
        let trie = Trie::<u128>::new(prefixes.clone());
        assert!(trie.nodes.len() == 1 && trie.nodes[0].max_slot_offset <= 10_001);
        for prefix in prefixes {
            let results = lookup_addresses(&trie, &[prefix.first, prefix.last, prefix.last + 1]);
            assert!(results[..2] == [prefix.match_result; 2] && results[2] != prefix.match_result);
        }
    }

    #[test]
    fn host_address_pool_has_depth_one() {
        let trie =
            Trie::<u64>::new((1..10_000).map(|index| build_prefix_rule(index.into(), 0, index)).collect());
        assert_eq!(measure_depth(&trie, 0), 1);
    }

    #[test]
    fn depth_is_independent_of_prefix_length_count() {
        for lengths in [1, 4, 16, 64] {
            let prefix = |index: u32| {
                build_prefix_rule(0x2001_0db8 << 96 | u128::from(index) << 80, 80 - index % lengths, index)
            };
            let trie = Trie::<u128>::new((0..10_000).map(prefix).collect());
            assert!(
                measure_depth(&trie, 0) == 1 && trie.slots.len() < 20_000,
                "{lengths}: {}",
                trie.slots.len()
            );
        }
    }
}
