//! A table of memberships. An entry has a key, such as a group within a VLAN, and a timer for each port.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fairswitch_units::Time;

use crate::{ingress::bridge::port_mask::PortMask, packet::PortId};

const SET_COUNT: usize = 1024;
const WAY_COUNT: usize = 8;

/// A timer is one word: its time of expiry, with one of these three states in the lowest bits.
const STATE_MASK: u64 = 3;
/// The timer was last set by a report.
const STATE_REPORTED: u64 = 0;
/// A host has left, and the querier has not yet sent a group-specific query.
const STATE_LEAVING: u64 = 1;
/// The querier has sent a query, and the timer covers the response time.
const STATE_QUERIED: u64 = 2;

fn pack_timer(expiry: Time, state: u64) -> u64 {
    expiry.0 & !STATE_MASK | state
}

fn is_running(timer: u64, now: Time) -> bool {
    timer & !STATE_MASK > now.0
}

#[derive(Default)]
struct MembershipEntry {
    key: AtomicU64,
    /// An upper bound on the timers of all ports. An lcore claims an expired entry by advancing it.
    expiry_time: AtomicU64,
}

/// The entries that keys with one set index can occupy.
#[derive(Default)]
struct MembershipSet {
    entries: [MembershipEntry; WAY_COUNT],
    /// Until this time a member may be missing because the set was full.
    overflowed_until: AtomicU64,
}

/// A lock-free, set-associative table from a hashed key to a membership timer for each port.
pub(super) struct MembershipTable {
    sets: Box<[MembershipSet]>,
    /// By entry and port.
    timers: Box<[AtomicU64]>,
    port_count: usize,
}

impl MembershipTable {
    pub(super) fn new(port_count: usize) -> Self {
        let timers = (0..SET_COUNT * WAY_COUNT * port_count).map(|_| AtomicU64::new(0)).collect();
        Self { sets: (0..SET_COUNT).map(|_| MembershipSet::default()).collect(), timers, port_count }
    }

    /// Yields the unexpired entries of `key`, with their timers. Two lcores that learn a group concurrently create
    /// two.
    fn find_entries(&self, key: u64, now: Time) -> impl Iterator<Item = (&MembershipEntry, &[AtomicU64])> {
        self.iter_ways(key).filter(move |(entry, _)| {
            entry.key.load(Relaxed) == key && entry.expiry_time.load(Relaxed) > now.0
        })
    }

    /// Yields every entry of the set that `key` maps to, whatever key it holds, with its per-port timers.
    fn iter_ways(&self, key: u64) -> impl Iterator<Item = (&MembershipEntry, &[AtomicU64])> {
        let set = key as usize % SET_COUNT;
        self.sets[set]
            .entries
            .iter()
            .zip(self.timers[set * WAY_COUNT * self.port_count..].chunks_exact(self.port_count))
    }

    /// Returns the ports whose timer for `key` is running at `now`.
    pub(super) fn get_member_ports(&self, key: u64, now: Time) -> PortMask {
        let get_running_ports = |timers: &[AtomicU64]| {
            let bits = timers.iter().rev().map(|timer| PortMask::from(is_running(timer.load(Relaxed), now)));
            bits.fold(0, |ports, bit| ports << 1 | bit)
        };
        self.find_entries(key, now).fold(0, |ports, (_, timers)| ports | get_running_ports(timers))
    }

    /// Makes `port` a member of `key` until `expiry`. Returns false if the set is full.
    pub(super) fn add_member(&self, key: u64, port: PortId, now: Time, expiry: Time) -> bool {
        let claim = || {
            let is_claimed = |(entry, _): &(&MembershipEntry, _)| {
                entry
                    .expiry_time
                    .fetch_update(Relaxed, Relaxed, |old| (old <= now.0).then_some(expiry.0))
                    .is_ok()
            };
            self.iter_ways(key).find(is_claimed).inspect(|(entry, _)| entry.key.store(key, Relaxed))
        };
        let Some((entry, timers)) = self.find_entries(key, now).next().or_else(claim) else { return false };
        entry.expiry_time.fetch_max(expiry.0, Relaxed);
        timers[port].store(pack_timer(expiry, STATE_REPORTED), Relaxed);
        true
    }

    /// Records that a member of `key` could not be stored, so that the set is incomplete until `expiry`.
    pub(super) fn record_overflow(&self, key: u64, expiry: Time) {
        self.sets[key as usize % SET_COUNT].overflowed_until.fetch_max(expiry.0, Relaxed);
    }

    /// Whether members of `key` may be missing at `now`, because its set was full when a member was added.
    pub(super) fn has_overflowed(&self, key: u64, now: Time) -> bool {
        self.sets[key as usize % SET_COUNT].overflowed_until.load(Relaxed) > now.0
    }

    /// Lowers the timer of `port` to `deadline`, unless hosts are still answering a query.
    pub(super) fn handle_leave(&self, key: u64, port: PortId, now: Time, deadline: Time) {
        for (_, timers) in self.find_entries(key, now) {
            let _ = timers[port].fetch_update(Relaxed, Relaxed, |old| {
                (old & STATE_MASK == STATE_REPORTED)
                    .then(|| pack_timer(Time(old).min(deadline), STATE_LEAVING))
            });
        }
    }

    /// Gives the members of `key` until `deadline` to answer a query. This replaces the default that a leave has set,
    /// and lowers the timers of the other ports unless `suppresses_updates`.
    pub(super) fn handle_query(&self, key: u64, now: Time, deadline: Time, suppresses_updates: bool) {
        let queried = pack_timer(deadline, STATE_QUERIED);
        for (entry, timers) in self.find_entries(key, now) {
            entry.expiry_time.fetch_max(deadline.0, Relaxed);
            for timer in timers {
                let _ = timer.fetch_update(Relaxed, Relaxed, |old| {
                    let should_update =
                        old & STATE_MASK == STATE_LEAVING || (!suppresses_updates && old > queried);
                    (should_update && is_running(old, now)).then_some(queried)
                });
            }
        }
    }

    /// Ends every membership of `port`.
    pub(super) fn flush_port(&self, port: PortId) {
        for timers in self.timers.chunks_exact(self.port_count) {
            timers[port].store(0, Relaxed);
        }
    }
}
