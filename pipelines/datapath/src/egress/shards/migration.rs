//! Moves classes from one shard to another with their packets, so that none is lost and none overtakes.

use std::sync::Arc;

use fairswitch_sched::{ClassId, Discipline};
use fairswitch_units::Time;

use crate::{
    egress::{
        Egress,
        batch::{Batch, Descriptor, Flag},
        cold::Event,
        enqueue::adopt,
        queues::Slot,
    },
    packet::{BURST_SIZE, DropReason, Packet},
    wire::mark_congestion,
};

/// The classes that a change gives to other shards.
pub struct Moves {
    /// By class id: its shard from now on.
    pub owners: Arc<[u8]>,
    /// By class id: whether it had another.
    pub is_moving: Vec<bool>,
    /// The most packets that the port holds.
    pub buffer: usize,
    pub shards: usize,
}

/// A step of a [`Migration`]. Every shard takes it before any takes the next.
#[derive(Clone, Copy, Debug)]
pub enum Step {
    /// A shard begins to set aside what arrives for its new classes. This comes before the rerouting.
    Hold,
    /// It gives up the packets of its former classes. By then nothing for those may still be on its way to it.
    HandOver,
    /// It queues the packets of its new classes: those that were handed over, and then those that it set aside.
    TakeOver,
}

type Parcel<P> = (P, ClassId, Descriptor);

/// What a shard has set aside.
pub(in crate::egress) struct Hold<P> {
    moves: Arc<Moves>,
    packets: Vec<Parcel<P>>,
}

/// The packets of classes on their way between shards. It brings all the memory that it needs.
pub struct Migration<P> {
    moves: Arc<Moves>,
    /// By shard, while that does not have it.
    holds: Vec<Option<Box<Hold<P>>>>,
    handed_over: Vec<Option<Parcel<P>>>,
}

impl<P> Migration<P> {
    pub(in crate::egress) fn new(moves: Arc<Moves>) -> Self {
        let hold =
            |_| Some(Box::new(Hold { moves: Arc::clone(&moves), packets: Vec::with_capacity(moves.buffer) }));
        let handed_over = Vec::with_capacity(2 * moves.buffer + moves.shards * BURST_SIZE);
        Self { holds: (0..moves.shards).map(hold).collect(), handed_over, moves }
    }
}

/// Takes the packets of the classes that `leave` out of `batch`.
fn divert<P>(batch: &mut Batch<P>, leave: impl Fn(ClassId) -> bool, mut take: impl FnMut(Parcel<P>)) {
    let labels = batch.class_ids.into_iter().zip(batch.descriptors);
    for (packet, (class_id, descriptor)) in batch.packets.take().into_iter().zip(labels) {
        if leave(class_id) {
            take((packet, class_id, descriptor))
        } else {
            batch.push(packet, class_id, descriptor)
        }
    }
}

impl<P: Packet> Egress<P> {
    /// Takes one step of a migration.
    pub fn migrate(&mut self, migration: &mut Migration<P>, step: Step, now: Time) {
        let shard = self.shard();
        let hold = &mut migration.holds[usize::from(shard)];
        match step {
            Step::Hold => self.hold = hold.take(),
            Step::HandOver => self.hand_over(migration, now),
            Step::TakeOver => {
                *hold = self.hold.take();
                let is_own = |parcel: &mut Parcel<P>| migration.moves.owners[parcel.1 as usize] == shard;
                let older = migration.handed_over.iter_mut().filter_map(|parcel| parcel.take_if(is_own));
                older.for_each(|parcel| adopt(&mut self.queues, &mut self.discipline, parcel, true, now));
                for parcel in hold.iter_mut().flat_map(|hold| hold.packets.drain(..)) {
                    adopt(&mut self.queues, &mut self.discipline, parcel, false, now);
                }
                self.queues.free_dropped();
            }
        }
        self.wake(false, now);
    }

    /// Sets aside the incoming packets of classes whose older ones another shard still has.
    #[cold]
    pub(in crate::egress) fn hold_incoming(&mut self) {
        let shard = self.shard();
        let Some(Hold { moves, packets }) = self.hold.as_deref_mut() else { return };
        let is_new =
            |class_id| moves.is_moving[class_id as usize] && moves.owners[class_id as usize] == shard;
        divert(self.incoming.edit(), is_new, |parcel| {
            if packets.len() < packets.capacity() {
                packets.push(parcel);
            } else {
                self.queues.refuse(parcel.1, parcel.0, DropReason::BufferFull);
            }
        });
    }

    fn hand_over(&mut self, migration: &mut Migration<P>, now: Time) {
        let (shard, queues) = (self.shard(), &mut self.queues);
        let Migration { moves, handed_over, .. } = migration;
        let leaves = |class_id: ClassId| moves.owners[class_id as usize] != shard;
        let first = handed_over.len();
        divert(&mut self.staged, leaves, |parcel| handed_over.push(Some(parcel)));
        for slot in 0..queues.entries.len() as Slot {
            let Some(class_id) = queues.ending_at(slot).filter(|&class_id| leaves(class_id)) else {
                continue;
            };
            while let Some(head) = queues.head(class_id) {
                queues.remove_from_flow(class_id, head.slot);
                let (mut packet, descriptor) = queues.pop(class_id);
                if descriptor.has(Flag::Congested) {
                    queues.cold.count_if(class_id, Event::Marked, mark_congestion(&mut packet));
                }
                handed_over.push(Some((packet, class_id, descriptor)));
            }
            self.discipline.head_dropped(class_id, None, now);
        }
        for (_, class_id, descriptor) in handed_over[first..].iter_mut().flatten() {
            // AQM marks only heads, which this may not be in the other shard. Each mark that was due has been made.
            descriptor.keep_if(Flag::Congested, false);
            queues.classes[*class_id].packets -= 1;
            queues.packets -= 1;
        }
    }
}
