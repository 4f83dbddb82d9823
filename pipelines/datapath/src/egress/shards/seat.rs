//! How the shards of a port take turns on its link.
//!
//! They share the time at which the link is free, which keeps the port to its rate, and each shows the others a *key*:
//! the tier and the level of its next packet. The least key has the turn. A shard writes these once for a burst.
//!
//! Nobody waits for a shard that does not use its turn, because it has stalled or is short of CPU. To each of the
//! others the link merely looks busy for a little longer, for each shard before it. The link's clock then runs that
//! much behind the time, and no slower, so the next in turn gets the whole rate and no more.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use fairswitch_sched::{AnyDiscipline, MAX_CATCH_UP, Sharing, Tier, parts::prefetch};
use fairswitch_units::{Nanos, Time};

/// The low bits of a key are its tier.
const TIER: u64 = 0b11;
/// The key of a shard that has nothing to send.
const IDLE: u64 = TIER;

/// Processors fetch cache lines in pairs.
#[repr(align(128))]
struct Padded<T>(T);

/// What the shard that sends writes.
#[derive(Default)]
struct Progress {
    free_at: AtomicU64,
    idle_time: AtomicU64,
    /// By tier: the level that all shards with packets have reached. One that comes back starts from it.
    levels: [AtomicU64; 3],
}

/// All that the shards of one port share. No other memory depends on it, so the order of its changes does not matter.
struct Shared {
    progress: Padded<Progress>,
    keys: Box<[Padded<AtomicU64>]>,
}

/// One shard's place at the link.
pub(in crate::egress) struct Seat {
    shared: Arc<Shared>,
    pub(in crate::egress) index: u8,
    key: u64,
    tier: Option<Tier>,
    /// When the key can next change by itself.
    review_at: Time,
    /// Once it has sent out of turn: when those that it passed are owed nothing more. That is measured in time, since
    /// a heavy class could take very long to make up for what a light one has had.
    owes_until: Time,
}

impl Seat {
    /// The seats of a port's `count` shards.
    pub(super) fn all(count: usize) -> impl Iterator<Item = Seat> {
        let keys = (0..count).map(|_| Padded(AtomicU64::new(IDLE))).collect();
        let shared = Arc::new(Shared { progress: Padded(Progress::default()), keys });
        (0..count as u8).map(move |index| Seat {
            shared: Arc::clone(&shared),
            index,
            key: IDLE,
            tier: None,
            review_at: Time::NEVER,
            owes_until: Time::NEVER,
        })
    }

    /// The other shards' indices and keys.
    #[inline(always)]
    fn others(&self) -> impl Iterator<Item = (u8, u64)> {
        let keys = self.shared.keys.iter().map(|key| key.0.load(Relaxed));
        (0..).zip(keys).filter(|&(index, _)| index != self.index)
    }

    /// Starts to fetch what the other shards have written since this one last looked.
    #[inline(always)]
    pub(in crate::egress) fn prefetch(&self) {
        prefetch(&self.shared.progress);
        self.shared.keys.iter().for_each(|key| prefetch(key));
    }

    /// How many shards go before this one.
    #[inline]
    fn rank(&self) -> u64 {
        let is_before = |&(index, key): &(u8, u64)| {
            (key & TIER, key.wrapping_sub(self.key) as i64, index) < (self.key & TIER, 0, self.index)
        };
        self.others().filter(is_before).count() as u64
    }

    fn free_at(&self) -> &AtomicU64 {
        &self.shared.progress.0.free_at
    }

    /// How long all shards together have left the link idle, up to when one last had a packet.
    pub(in crate::egress) fn idle_time(&self) -> Nanos {
        Nanos(self.shared.progress.0.idle_time.load(Relaxed))
    }

    /// The number of the port's shards.
    pub(in crate::egress) fn count(&self) -> usize {
        self.shared.keys.len()
    }

    /// Gives up the time by which the link is behind.
    pub(in crate::egress) fn forfeit(&mut self, now: Time) {
        self.free_at().fetch_max(now.0, Relaxed);
    }

    /// When the shard may send or must look at its key again.
    #[inline]
    pub(in crate::egress) fn next_turn(&self) -> Time {
        let turn =
            self.tier.map(|_| Time(self.free_at().load(Relaxed)) + Nanos(self.rank() * Sharing::PATIENCE.0));
        turn.unwrap_or(Time::NEVER).min(self.review_at)
    }

    /// Shows the others the shard's key, after anything that can have changed it.
    #[inline(never)]
    pub(in crate::egress) fn review(&mut self, discipline: &mut AnyDiscipline, now: Time) {
        let standing = discipline.as_tree_mut().and_then(|tree| tree.standing(now));
        let (gauge, tier, review_at) = standing.expect("a shard's discipline is a tree with a gauge");
        let key = tier.map_or(IDLE, |own| {
            let level = self.shared.progress.0.levels[own as usize].load(Relaxed);
            gauge.follow(own, level, tier != self.tier) & !TIER | own as u64
        });
        if self.key == IDLE && key != IDLE && self.others().all(|(_, key)| key == IDLE) {
            // An idle link earns nothing.
            let idle = now - Time(self.free_at().fetch_max(now.0, Relaxed));
            self.shared.progress.0.idle_time.fetch_add(idle.0, Relaxed);
        }
        if key != self.key {
            self.shared.keys[usize::from(self.index)].0.store(key, Relaxed);
        }
        if tier.is_none() || now >= self.owes_until {
            self.raise_level(key);
        }
        (self.key, self.tier, self.review_at) = (key, tier, review_at.min(self.owes_until));
    }

    /// If the shard may send at `now`, the time from which it may take the link to be free.
    #[inline]
    pub(in crate::egress) fn claim(&mut self, discipline: &mut AnyDiscipline, now: Time) -> Option<Time> {
        if now >= self.review_at {
            self.review(discipline, now);
        }
        self.tier?;
        let (mut free_at, earliest) = (self.free_at().load(Relaxed), now.0.saturating_sub(MAX_CATCH_UP.0));
        if free_at < earliest {
            free_at = self.free_at().fetch_max(earliest, Relaxed).max(earliest);
        }
        let rank = if free_at <= now.0 { self.rank() } else { return None };
        let from = Some(Time(free_at + rank * Sharing::PATIENCE.0)).filter(|&from| from <= now)?;
        if rank == 0 {
            self.raise_level(self.key);
        } else {
            self.owes_until = self.owes_until.min(now + MAX_CATCH_UP);
        }
        let rivals = self.others().filter(|&(_, key)| rank == 0 && key & TIER == self.key & TIER);
        let gap = rivals.map(|(_, key)| key.wrapping_sub(self.key)).min();
        discipline.as_tree_mut()?.limit_turn(gap.filter(|_| self.tier == Some(Tier::Weighted)));
        Some(from)
    }

    /// Raises the port's level to that of `key`. Every other shard follows when it next looks.
    fn raise_level(&mut self, key: u64) {
        let level = self.shared.progress.0.levels.get((key & TIER) as usize);
        if let Some(level) = level.filter(|level| (key & !TIER).wrapping_sub(level.load(Relaxed)) as i64 > 0)
        {
            level.store(key & !TIER, Relaxed);
        }
        self.owes_until = Time::NEVER;
    }

    /// The shard has used the link for `span`.
    #[inline]
    pub(in crate::egress) fn spend(&mut self, span: Nanos) {
        self.free_at().fetch_add(span.0, Relaxed);
    }

    /// The port's rate has changed, and the frame on the link ends no later than `latest`.
    pub(in crate::egress) fn free_by(&mut self, latest: Time) {
        self.free_at().fetch_min(latest.0, Relaxed);
    }
}
