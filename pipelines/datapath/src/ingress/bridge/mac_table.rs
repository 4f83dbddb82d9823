//! The table of learned addresses, which all lcores read and write without a lock.
//!
//! An entry is two words that are written separately. The value repeats some bits of the key's hash, so a reader that
//! sees a torn update treats the address as unknown and floods.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fairswitch_units::{Nanos, Time};

use crate::{
    packet::{PortId, hash},
    wire::MacAddress,
};

/// Each address has two candidate buckets, so the table fills to about 90% of its 131,072 entries.
const BUCKET_COUNT: usize = 1 << 15;
const AGEING_TIME: Nanos = Nanos(300 * Nanos::SECOND.0);
/// Expiry is kept in ticks of 2^24 ns (17 ms), so a busy host's entry is rarely written.
const TICK_BITS: u32 = 24;
const TICK_MASK: u64 = (1 << TICK_BITS) - 1;
const PORT_MASK: u64 = 0xff;
const CHECK_MASK: u64 = TICK_MASK & !PORT_MASK;

/// One learned address, with its port and expiry time.
#[derive(Default)]
struct MacEntry {
    /// The VLAN above the address, and the top bit set; 0 when never used.
    key: AtomicU64,
    /// From the most significant bit: the expiry tick, check bits from the key's hash, and the port.
    value: AtomicU64,
}

#[derive(Default)]
#[repr(align(64))]
struct MacBucket([MacEntry; 4]);

/// The moves of one address between ports, since [`MacTable::take_moves`] last ran.
#[derive(Default)]
struct MacMoveRecord {
    key: AtomicU64,
    /// From the most significant bit: the move count, the new port, and the previous port.
    history: AtomicU64,
}

/// A moved address: its VLAN, the address, the move count, and the previous and new port of the last move.
pub(crate) type MacMove = (u16, MacAddress, u64, [PortId; 2]);

/// Returns the VLAN id and the address in the `key` of a [`MacEntry`].
fn unpack_key(key: u64) -> (u16, MacAddress) {
    ((key >> 48) as u16 & 0xfff, MacAddress(key & 0xffff_ffff_ffff))
}

/// Maps a VLAN and a MAC address to the port on which the address was last seen.
pub struct MacTable {
    buckets: Box<[MacBucket; BUCKET_COUNT]>,
    /// The latest addresses that changed ports, for another thread to read.
    moves: [MacMoveRecord; 64],
    seed: u64,
}

/// The key of a [`MacEntry`], and its hash.
#[derive(Clone, Copy)]
struct HashedMacKey {
    key: u64,
    hash: u64,
}

#[inline]
fn is_unexpired(value: u64, now: Time) -> bool {
    value & !TICK_MASK > now.0
}

impl MacTable {
    pub fn new(seed: u64) -> Self {
        let buckets: Box<[MacBucket]> = (0..BUCKET_COUNT).map(|_| MacBucket::default()).collect();
        Self {
            buckets: buckets.try_into().unwrap_or_else(|_| unreachable!("the length is BUCKET_COUNT")),
            moves: std::array::from_fn(|_| MacMoveRecord::default()),
            seed,
        }
    }

    #[inline(always)]
    fn hash_key(&self, mac: MacAddress, vlan: u16) -> HashedMacKey {
        let key = 1 << 63 | u64::from(vlan) << 48 | mac.0;
        HashedMacKey { key, hash: hash::mix_word(self.seed, key) }
    }

    #[inline(always)]
    fn get_candidate_buckets(&self, hashed_key: HashedMacKey) -> [&[MacEntry; 4]; 2] {
        [hashed_key.hash >> 49, hashed_key.hash >> 24]
            .map(|bits| &self.buckets[bits as usize % BUCKET_COUNT].0)
    }

    /// Returns the entry that holds `hashed_key`, even if it has expired.
    #[inline(always)]
    fn find_entry(&self, hashed_key: HashedMacKey) -> Option<&MacEntry> {
        let [first, second] = self.get_candidate_buckets(hashed_key);
        let has_key = |entry: &&MacEntry| entry.key.load(Relaxed) == hashed_key.key;
        first.iter().find(has_key).or_else(|| second.iter().find(has_key))
    }

    /// Returns the port on which `mac` was last seen in `vlan`, unless the entry has expired at `now`.
    #[inline(always)]
    pub(crate) fn lookup_port(&self, mac: MacAddress, vlan: u16, now: Time) -> Option<PortId> {
        let hashed_key = self.hash_key(mac, vlan);
        let value = self.find_entry(hashed_key)?.value.load(Relaxed);
        (is_unexpired(value, now) && (value ^ hashed_key.hash) & CHECK_MASK == 0)
            .then_some((value & PORT_MASK) as PortId)
    }

    /// Records that `mac` was seen in `vlan` on `port` at `now`. A full table evicts no unexpired entry.
    #[inline(always)]
    pub(crate) fn learn_address(&self, mac: MacAddress, vlan: u16, port: PortId, now: Time) {
        let hashed_key = self.hash_key(mac, vlan);
        let value =
            ((now + AGEING_TIME).0 + TICK_MASK) & !TICK_MASK | hashed_key.hash & CHECK_MASK | port as u64;
        match self.find_entry(hashed_key) {
            Some(entry) if entry.value.load(Relaxed) == value => {}
            Some(entry) => self.update_entry(entry, hashed_key, value, now),
            None => self.insert_entry(hashed_key, value, now),
        }
    }

    /// Yields the VLAN, address, port and age of each entry that is unexpired at `now`.
    pub fn iter_entries(&self, now: Time) -> impl Iterator<Item = (u16, MacAddress, PortId, Nanos)> {
        self.buckets.iter().flat_map(|bucket| &bucket.0).filter_map(move |entry| {
            let (vlan, mac) = unpack_key(entry.key.load(Relaxed));
            let value = entry.value.load(Relaxed);
            is_unexpired(value, now).then(|| {
                (vlan, mac, (value & PORT_MASK) as PortId, now + AGEING_TIME - Time(value & !TICK_MASK))
            })
        })
    }

    /// Removes the addresses that were learned on `port`.
    pub fn flush_port(&self, port: PortId) {
        for entry in self.buckets.iter().flat_map(|bucket| &bucket.0) {
            let _ = entry.value.fetch_update(Relaxed, Relaxed, |value| {
                (value != 0 && value & PORT_MASK == port as u64).then_some(0)
            });
        }
    }

    /// Drains the recorded moves. A move is lost if a later one hashed to its record.
    pub fn take_moves(&self) -> impl Iterator<Item = MacMove> {
        self.moves.iter().filter_map(|record| {
            let (vlan, mac) = unpack_key(record.key.load(Relaxed));
            let history = record.history.swap(0, Relaxed);
            (history != 0).then(|| {
                (vlan, mac, history >> 16, [history, history >> 8].map(|port| (port & PORT_MASK) as PortId))
            })
        })
    }

    /// Stores `value` in `entry`, and records a move if the port has changed.
    #[cold]
    fn update_entry(&self, entry: &MacEntry, hashed_key: HashedMacKey, value: u64, now: Time) {
        let old = entry.value.swap(value, Relaxed);
        if is_unexpired(old, now) && (old ^ value) & PORT_MASK != 0 {
            let record = &self.moves[hashed_key.hash as usize % self.moves.len()];
            let count = if record.key.swap(hashed_key.key, Relaxed) == hashed_key.key {
                record.history.load(Relaxed) >> 16
            } else {
                0
            };
            record.history.store((count + 1) << 16 | (value & PORT_MASK) << 8 | old & PORT_MASK, Relaxed);
        }
    }

    /// Stores a new address in an unused or expired entry. Does nothing if both candidate buckets are full.
    #[cold]
    fn insert_entry(&self, hashed_key: HashedMacKey, value: u64, now: Time) {
        let is_free = |entry: &&MacEntry| !is_unexpired(entry.value.load(Relaxed), now);
        let [first, second] = self.get_candidate_buckets(hashed_key);
        // Lookups search the first bucket first, so the second is used only when the first is nearly full.
        let count_free = |bucket: &[MacEntry; 4]| bucket.iter().filter(is_free).count();
        let bucket = if count_free(first) >= count_free(second).min(2) { first } else { second };
        if let Some(entry) = bucket.iter().find(is_free) {
            entry.value.store(value, Relaxed);
            entry.key.store(hashed_key.key, Relaxed);
        }
    }
}
