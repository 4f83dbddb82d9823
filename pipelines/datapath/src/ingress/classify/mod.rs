//! Finds the class whose rule matches a frame, by tuple space search (Srinivasan, Suri and Varghese, 1999). Rules with
//! the same mask share a hash table, called a subtable, so a lookup costs one probe for each mask, regardless of the
//! number of rules. Prefixes of several lengths share a trie instead.
//!
//! A rule's result is its rank (precedence) and class id. The smallest result is the best match.

mod address_field;
mod fragments;
mod match_result;
mod pattern;
mod prefix_table;
mod subtable;
mod trie;

use std::collections::HashMap;

use arrayvec::ArrayVec;
use fairswitch_sched::ClassId;
use fairswitch_units::Time;

pub use self::{
    fragments::FragmentKeyCache,
    pattern::{MatchPattern, has_overlap},
};
use self::{
    match_result::{MatchResult, SubtableRules},
    prefix_table::PrefixTable,
    subtable::Subtable,
};
use crate::{
    packet::{BURST_SIZE, BurstMask, Packet, PortId},
    wire::{MatchKey, parts},
};

/// The low bits of a rule's rank that hold its class's index in the configuration file.
const CLASS_INDEX_BITS: u32 = 21;

/// A set of rules that one lookup searches.
#[derive(Debug)]
enum RuleTable {
    Hash(Subtable),
    Prefix(PrefixTable),
}

impl RuleTable {
    /// Returns the smallest result of any rule in the table.
    fn get_best_match(&self) -> MatchResult {
        match self {
            RuleTable::Hash(subtable) => subtable.best_match(),
            RuleTable::Prefix(prefixes) => prefixes.best_match,
        }
    }

    fn get_rule_count(&self) -> usize {
        match self {
            RuleTable::Hash(subtable) => subtable.rule_count,
            RuleTable::Prefix(prefixes) => prefixes.rule_count,
        }
    }

    /// Returns the [`parts`] flags of the header fields that the table's rules test.
    fn get_tested_parts(&self) -> u8 {
        match self {
            RuleTable::Hash(subtable) => subtable.tested_parts,
            RuleTable::Prefix(prefixes) => prefixes.tested_parts,
        }
    }

    /// Looks up the first `count` of `keys`, and lowers each entry of `best` to its key's match, if that is smaller.
    #[inline(always)]
    fn lookup_burst(
        &self,
        keys: &[MatchKey; BURST_SIZE],
        count: usize,
        best: &mut [MatchResult; BURST_SIZE],
    ) {
        match self {
            RuleTable::Hash(subtable) => subtable.lookup_burst(&keys[..count], best),
            RuleTable::Prefix(prefixes) => {
                prefixes.finish_lookup(prefixes.begin_lookup(keys, count), keys, best)
            }
        }
    }
}

/// Tables that are searched with the same keys.
#[derive(Debug)]
struct LookupTier {
    /// Sorted by best match, so that a search can stop early.
    tables: Vec<RuleTable>,
    /// The [`parts`] of a key that they test.
    tested_parts: u8,
}

impl LookupTier {
    fn new(tables: Vec<RuleTable>) -> LookupTier {
        LookupTier {
            tested_parts: tables.iter().fold(0, |parts, table| parts | table.get_tested_parts()),
            tables,
        }
    }

    /// Looks up `frames`, received on `port`, and lowers each entry of `best` to its frame's best match in this tier.
    /// `get_packet` maps an element of `frames` to its packet.
    #[inline(always)]
    fn lookup_burst<T, P: Packet>(
        &self,
        frames: &[T],
        get_packet: impl Fn(&T) -> &P,
        port: PortId,
        scratch: &mut ClassifierScratch,
        now: Time,
        best: &mut [MatchResult; BURST_SIZE],
    ) {
        let count = frames.len();
        match self.tested_parts {
            parts::DESTINATION => {
                scratch.extract_keys::<{ parts::DESTINATION }, T, P>(frames, get_packet, port, now)
            }
            parts::SOURCE => scratch.extract_keys::<{ parts::SOURCE }, T, P>(frames, get_packet, port, now),
            tested if tested & !parts::IP == 0 => {
                scratch.extract_keys::<{ parts::IP }, T, P>(frames, get_packet, port, now)
            }
            _ => scratch.extract_keys::<{ parts::ALL }, T, P>(frames, get_packet, port, now),
        }
        let keys = &*scratch.keys;
        let mut tables = &self.tables[..];
        while let [table, remaining @ ..] = tables
            && best[..count].iter().any(|&result| result > table.get_best_match())
        {
            tables = match (table, remaining) {
                // Tries usually come in pairs, for IPv4 and IPv6. The second lookup starts while the first one's slots
                // are prefetched.
                (RuleTable::Prefix(one), [RuleTable::Prefix(other), remaining @ ..]) => {
                    let first = one.begin_lookup(keys, count);
                    let second = other.begin_lookup(keys, count);
                    one.finish_lookup(first, keys, best);
                    other.finish_lookup(second, keys, best);
                    remaining
                }
                _ => {
                    table.lookup_burst(keys, count, best);
                    remaining
                }
            };
        }
    }
}

/// The compiled rules of one egress port.
#[derive(Debug)]
pub struct Classifier {
    /// A subscriber list starts with rules on a single address, which decide nearly all packets. If those are more
    /// than half of all rules, they form the first tier, and the other headers are parsed only for packets that it
    /// leaves undecided. Otherwise the second tier is empty.
    tiers: [LookupTier; 2],
    default_class_id: ClassId,
}

/// Collects a port's rules, in the order of the file.
#[derive(Default)]
pub struct ClassifierBuilder {
    subtable_index_by_mask: HashMap<MatchKey, usize>,
    subtables: Vec<(MatchKey, SubtableRules)>,
    class_count: u32,
    prefers_longest_prefix: bool,
}

impl ClassifierBuilder {
    /// The first matching class wins. With `prefers_longest_prefix`, the first of those that match the most address
    /// bits wins.
    pub fn new(prefers_longest_prefix: bool) -> ClassifierBuilder {
        ClassifierBuilder { prefers_longest_prefix, ..ClassifierBuilder::default() }
    }

    /// Adds `class_id` as the next class, which matches the frames that match any of `patterns`.
    pub fn add_class(&mut self, patterns: impl IntoIterator<Item = MatchPattern>, class_id: ClassId) {
        for pattern in patterns {
            let wildcard_bits =
                if self.prefers_longest_prefix { 2 * u128::BITS - pattern.count_address_bits() } else { 0 };
            let result = MatchResult::new(wildcard_bits << CLASS_INDEX_BITS | self.class_count, class_id);
            let index = *self.subtable_index_by_mask.entry(pattern.mask).or_insert(self.subtables.len());
            if index == self.subtables.len() {
                self.subtables.push((pattern.mask, Vec::new()));
            }
            self.subtables[index].1.push((pattern.value, result));
        }
        self.class_count += 1;
    }

    /// Compiles the rules. Frames that match none get `default_class_id`.
    pub fn build(mut self, default_class_id: ClassId) -> Classifier {
        let rule_count: usize = self.subtables.iter().map(|(_, rules)| rules.len()).sum();
        let mut tables: Vec<RuleTable> = PrefixTable::extract_from_subtables(&mut self.subtables)
            .into_iter()
            .map(RuleTable::Prefix)
            .collect();
        tables.extend(self.subtables.iter().map(|(mask, rules)| RuleTable::Hash(Subtable::new(mask, rules))));
        tables.sort_by_key(RuleTable::get_best_match);
        let count_leading_tables =
            |part: u8| tables.iter().take_while(|table| table.get_tested_parts() & !part == 0).count();
        let address_table_count =
            count_leading_tables(parts::DESTINATION).max(count_leading_tables(parts::SOURCE));
        let address_rule_count: usize =
            tables[..address_table_count].iter().map(RuleTable::get_rule_count).sum();
        let second_tier = tables.split_off(if 2 * address_rule_count > rule_count {
            address_table_count
        } else {
            tables.len()
        });
        Classifier { tiers: [tables, second_tier].map(LookupTier::new), default_class_id }
    }
}

/// One thread's working memory for classifying.
pub(crate) struct ClassifierScratch {
    keys: Box<[MatchKey; BURST_SIZE]>,
    fragments: FragmentKeyCache,
}

impl ClassifierScratch {
    pub(crate) fn new(seed: u64) -> Self {
        Self { keys: Box::new([MatchKey::default(); BURST_SIZE]), fragments: FragmentKeyCache::new(seed) }
    }

    /// Extracts the `PARTS` of the key of each of `frames` into `self.keys`.
    #[inline(never)]
    fn extract_keys<const PARTS: u8, T, P: Packet>(
        &mut self,
        frames: &[T],
        get_packet: impl Fn(&T) -> &P,
        port: PortId,
        now: Time,
    ) {
        let keys = &mut *self.keys;
        let misses = BurstMask::run_fast_path(
            keys[..frames.len()].iter_mut().zip(frames),
            #[inline(always)]
            |(key, frame)| key.extract_ipv4_fast_path::<PARTS>(get_packet(frame).bytes(), port),
        );
        for index in misses.iter() {
            let packet = get_packet(&frames[index]);
            let key = &mut keys[index];
            if !key.extract_ipv6_fast_path::<PARTS>(packet.bytes(), port) {
                extract_key_slow_path::<PARTS>(
                    key,
                    packet.bytes(),
                    packet.length() as usize,
                    port,
                    &mut self.fragments,
                    now,
                );
            }
        }
    }
}

/// Overwrites `key` with the full key of `frame`, whose untruncated length is `length` bytes. If `PARTS` includes the
/// transport fields, a first fragment is recorded in `fragments`, and a later one gets its ports from there.
#[cold]
#[inline(never)]
fn extract_key_slow_path<const PARTS: u8>(
    key: &mut MatchKey,
    frame: &[u8],
    length: usize,
    port: PortId,
    fragments: &mut FragmentKeyCache,
    now: Time,
) {
    let fragment;
    (*key, fragment) = MatchKey::from_frame(frame, length, port);
    // A tier that tests one address decides all of a datagram's fragments or none, so the next tier sees them in
    // order.
    if PARTS & parts::TRANSPORT != 0 {
        fragments.track_fragment(key, fragment, now);
    }
}

impl Classifier {
    /// Returns the number of subtables in each tier.
    #[cfg(feature = "testing")]
    pub fn count_subtables(&self) -> Vec<usize> {
        self.tiers.iter().map(|tier| tier.tables.len()).collect()
    }

    /// Returns the class of the frame whose key is `key`.
    pub fn classify_key(&self, key: MatchKey) -> ClassId {
        let mut keys = [MatchKey::default(); BURST_SIZE];
        let mut best = [MatchResult::new(u32::MAX, self.default_class_id); BURST_SIZE];
        keys[0] = key;
        for table in self.tiers.iter().flat_map(|tier| &tier.tables) {
            table.lookup_burst(&keys, 1, &mut best);
        }
        best[0].class_id()
    }

    /// Returns the class of each of `packets`, received on `port`. If there are no rules, no header is read. Entries
    /// past `packets.len()` are meaningless. First fragments may be recorded in `scratch`, to classify later ones.
    #[inline]
    pub(crate) fn classify_burst<P: Packet>(
        &self,
        packets: &[P],
        port: PortId,
        scratch: &mut ClassifierScratch,
        now: Time,
    ) -> [ClassId; BURST_SIZE] {
        let [first, second] = &self.tiers;
        if first.tables.is_empty() {
            return [self.default_class_id; BURST_SIZE];
        }
        let mut best = [MatchResult::new(u32::MAX, self.default_class_id); BURST_SIZE];
        first.lookup_burst(packets, |packet| packet, port, scratch, now, &mut best);
        if let Some(best_possible) = second.tables.first().map(RuleTable::get_best_match)
            && best[..packets.len()].iter().any(|&result| result > best_possible)
        {
            self.lookup_second_tier(packets, port, scratch, now, &mut best);
        }
        best.map(MatchResult::class_id)
    }

    /// Looks up in the second tier the `packets` whose entry in `best` it could still improve.
    #[inline(never)]
    fn lookup_second_tier<P: Packet>(
        &self,
        packets: &[P],
        port: PortId,
        scratch: &mut ClassifierScratch,
        now: Time,
        best: &mut [MatchResult; BURST_SIZE],
    ) {
        let tier = &self.tiers[1];
        let mut results = [MatchResult::NONE; BURST_SIZE];
        let best_possible = tier.tables[0].get_best_match();
        let undecided: ArrayVec<(usize, &P), BURST_SIZE> =
            packets.iter().enumerate().filter(|&(index, _)| best[index] > best_possible).collect();
        tier.lookup_burst(&undecided, |(_, packet)| *packet, port, scratch, now, &mut results);
        for ((index, _), result) in undecided.into_iter().zip(results) {
            best[index] = result.min(best[index]);
        }
    }
}
