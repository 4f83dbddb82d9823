//! Caches the keys of first fragments, so that later fragments, which have no ports, get the same class.

use fairswitch_units::{Nanos, Time};

use crate::{
    packet::hash,
    wire::{FragmentKind, MatchKey},
};

const SET_COUNT: usize = 1024;
const WAY_COUNT: usize = 4;
/// Linux's default reassembly timeout (`ipfrag_time`).
const REASSEMBLY_TIMEOUT: Nanos = Nanos(30 * Nanos::SECOND.0);

#[derive(Clone, Copy, Default)]
struct FragmentEntry {
    key: MatchKey,
    datagram_id: u32,
    expiry_time: Time,
}

/// A set-associative cache of first-fragment keys. A full set evicts its oldest entry.
pub struct FragmentKeyCache {
    sets: Box<[[FragmentEntry; WAY_COUNT]]>,
    seed: u64,
}

impl FragmentKeyCache {
    pub fn new(seed: u64) -> Self {
        Self { sets: vec![[FragmentEntry::default(); WAY_COUNT]; SET_COUNT].into(), seed }
    }

    /// Stores `key` if `fragment` is a first fragment. For a later one, copies the stored protocol and ports into
    /// `key`.
    #[inline]
    pub fn track_fragment(&mut self, key: &mut MatchKey, fragment: FragmentKind, now: Time) {
        let (FragmentKind::First(datagram_id) | FragmentKind::NonFirst(datagram_id)) = fragment else {
            return;
        };
        let endpoints = key.get_endpoints();
        let set = &mut self.sets
            [hash::hash_words(self.seed ^ u64::from(datagram_id), &endpoints) as usize % SET_COUNT];
        let matching_way = set.iter().position(|entry| {
            entry.datagram_id == datagram_id
                && entry.expiry_time > now
                && entry.key.get_endpoints() == endpoints
        });
        match (fragment, matching_way) {
            (FragmentKind::NonFirst(_), Some(way)) => key.copy_transport_fields(&set[way].key),
            (FragmentKind::NonFirst(_), None) => {}
            _ => {
                set[..=matching_way.unwrap_or(WAY_COUNT - 1)].rotate_right(1);
                set[0] = FragmentEntry { key: *key, datagram_id, expiry_time: now + REASSEMBLY_TIMEOUT };
            }
        }
    }
}
