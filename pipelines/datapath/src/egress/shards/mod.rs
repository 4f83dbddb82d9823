//! A port that several lcores share. Each has a *shard*: an [`Egress`] that gets the packets of some of the
//! topmost classes, and has its own part of the buffer and its own TX queue.

mod migration;
mod seat;

use std::sync::Arc;

use fairswitch_units::Time;

pub use self::migration::Moves;
pub use self::migration::{Migration, Step};
pub(super) use self::{migration::Hold, seat::Seat};
use super::{ClassCounters, Egress, PortSpec, Update};
use crate::{
    classified::{ClassifiedBurst, ClassifiedPacket},
    packet::{Burst, Packet},
};

/// All shards of a port. The switch takes them apart, one for each lcore, and the lab drives them together on one
/// thread. A port without `tx_lcores` has one.
pub struct Shards<P> {
    shards: Vec<Egress<P>>,
    /// By class id, its shard. It is empty if there is only one.
    owners: Arc<[u8]>,
}

impl<P: Packet> Shards<P> {
    pub fn new<'a>(specs: impl ExactSizeIterator<Item = PortSpec<'a>>, owners: Arc<[u8]>) -> Self {
        let mut shards: Vec<Egress<P>> = specs.map(Egress::new).collect();
        if !owners.is_empty() {
            Seat::all(shards.len()).zip(&mut shards).for_each(|(seat, shard)| shard.seat = Some(seat));
        }
        Self { shards, owners }
    }

    /// The shards, in the order of `tx_lcores`.
    pub fn into_each(self) -> Vec<Egress<P>> {
        self.shards
    }

    /// The same, to be looked at.
    pub fn each(&self) -> &[Egress<P>] {
        &self.shards
    }

    /// The same, to be driven one by one.
    pub fn each_mut(&mut self) -> &mut [Egress<P>] {
        &mut self.shards
    }

    /// As [`Egress::enqueue`], with each arrival going to its class's shard.
    #[inline]
    pub fn enqueue(&mut self, arrivals: impl Iterator<Item = ClassifiedPacket<P>>, now: Time) {
        if let [only] = &mut self.shards[..] {
            return only.enqueue(arrivals, now);
        }
        for arrival in arrivals {
            self.shards[usize::from(self.owners[arrival.class_id as usize])]
                .enqueue([arrival].into_iter(), now);
        }
    }

    /// The same for a burst as it was received.
    #[inline]
    pub fn enqueue_burst(&mut self, arrivals: ClassifiedBurst<P>) {
        let now = arrivals.arrival_time;
        match &mut self.shards[..] {
            [only] => only.enqueue_burst(arrivals),
            _ => self.enqueue(arrivals.drain(), now),
        }
    }

    /// The earliest [`Egress::next_turn`].
    #[inline]
    pub fn next_turn(&self) -> Time {
        self.shards.iter().map(Egress::next_turn).min().unwrap_or(Time::NEVER)
    }

    /// As [`Egress::transmit`], for the shard whose turn comes first.
    #[inline]
    pub fn transmit(&mut self, now: Time, wire: impl FnOnce(&mut Burst<P>)) -> usize {
        let first = self.shards.iter_mut().min_by_key(|shard| shard.next_turn());
        first.map_or(0, |shard| shard.transmit(now, wire))
    }

    /// The packets that the port holds.
    pub fn queued(&self) -> u32 {
        self.shards.iter().map(Egress::queued).sum()
    }

    /// The counters of each class, summed over the shards.
    pub fn counters(&self) -> Vec<ClassCounters> {
        ClassCounters::merge(self.shards.iter().map(|shard| shard.counters(0).collect()))
    }

    /// Puts an update in force on every shard, and moves the classes that it moves.
    pub fn apply(&mut self, update: &mut Update, now: Time) {
        self.shards.iter_mut().for_each(|shard| shard.apply(update, now));
        if let Some(mut migration) = update.migration() {
            for step in [Step::Hold, Step::HandOver, Step::TakeOver] {
                self.shards.iter_mut().for_each(|shard| shard.migrate(&mut migration, step, now));
            }
        }
        self.owners = update.owners().unwrap_or(Arc::clone(&self.owners));
    }
}
