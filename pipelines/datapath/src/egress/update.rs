//! Changing a port while packets wait. The queues stay where they are; only what decides among them is
//! exchanged.

use std::sync::Arc;

use fairswitch_sched::{AnyDiscipline, Branch, ClassId, Discipline, Weights, parts::Table};
use fairswitch_units::{Size, Time};

use super::{
    ClassCounters, Egress, LeafSpec, LinkSpec, Migration, Moves, PortSpec,
    aqm::Profile,
    balance::Balance,
    cold::{Growth, grow_into},
    policy::Policy,
    push_out::Quota,
    queues::{Queue, Queues, Slot},
    reprofiling::Reprofiling,
};
use crate::packet::Packet;

/// A change to one port, ready to apply. Afterwards it holds what it replaced, to be freed elsewhere. A
/// port's shards are each given the same one.
pub struct Update(Kind);

enum Kind {
    Weight { leaf: Box<LeafSpec>, weights: Weights },
    Channel { class_id: ClassId, is_bad: bool, shards: Vec<Growth> },
    Branch { shards: Vec<Branch>, leaves: Vec<LeafSpec>, profiles: LeafProfiles },
    Rebuild { shards: Vec<Rebuild>, moves: Option<Arc<Moves>> },
}

/// What the leaves of a branch share from now on.
struct LeafProfiles {
    aqm: Reprofiling<Profile>,
    quotas: Reprofiling<Quota>,
}

struct Rebuild {
    link: LinkSpec,
    discipline: AnyDiscipline,
    policy: Policy,
    /// A larger array of queues if the port has outgrown its own, or else an empty one.
    classes: Table<Queue>,
    cold: Growth,
}

impl Update {
    pub fn weight(leaf: LeafSpec, weights: Weights) -> Update {
        Update(Kind::Weight { leaf: Box::new(leaf), weights })
    }

    /// Replaces a branch of a tree, which is given for each of the `shards`, and its `leaves`. Also returns how much of
    /// [`Branch::room_in`] that takes.
    pub fn branch(link: &LinkSpec, shards: Vec<Branch>, leaves: Vec<LeafSpec>) -> (Update, usize) {
        let aqm = Reprofiling::new(&leaves, |leaf| Some(Profile::new(&leaf.class, leaf.aqm?, link)));
        let quotas = Reprofiling::new(&leaves, |leaf| Some(Quota::new(&leaf.class, leaf.buffer_share)));
        let size = shards.iter().map(Branch::size).fold(aqm.size().max(quotas.size()), usize::max);
        (Update(Kind::Branch { shards, leaves, profiles: LeafProfiles { aqm, quotas } }), size)
    }

    /// `specs` are those of the shards, and `capacity` is the number of classes for which they have counters.
    pub fn rebuild<'a>(
        specs: impl Iterator<Item = PortSpec<'a>>,
        capacity: usize,
        moves: Option<Moves>,
    ) -> Update {
        let rebuild = |spec: PortSpec| {
            let grows = spec.capacity > capacity;
            let classes = Table::filled(Queue::NEW, if grows { spec.capacity } else { 0 });
            let cold = Growth::new(spec.capacity, grows, spec.needs_special_counters());
            let link = spec.link.clone();
            let (policy, discipline) = Policy::new(spec);
            Rebuild { link, discipline, policy, classes, cold }
        };
        Update(Kind::Rebuild { shards: specs.map(rebuild).collect(), moves: moves.map(Arc::new) })
    }

    fn moves(&self) -> Option<&Arc<Moves>> {
        if let Kind::Rebuild { moves, .. } = &self.0 { moves.as_ref() } else { None }
    }

    pub(super) fn owners(&self) -> Option<Arc<[u8]>> {
        self.moves().map(|moves| Arc::clone(&moves.owners))
    }

    /// What every shard must go through after this update, if it moves classes between them.
    pub fn migration<P>(&self) -> Option<Migration<P>> {
        self.moves().filter(|moves| moves.is_moving.contains(&true)).cloned().map(Migration::new)
    }

    /// The port has so many `shards`, with counters for `capacity` classes. Any of them may yet lack those of channels.
    pub fn channel(class_id: ClassId, is_bad: bool, shards: usize, capacity: usize) -> Update {
        let growth = || Growth::new(capacity, false, is_bad);
        Update(Kind::Channel {
            class_id,
            is_bad,
            shards: std::iter::repeat_with(growth).take(shards).collect(),
        })
    }

    /// Whether it replaces the port's whole scheduler, which is the only way that classes come, go or move.
    pub fn is_rebuild(&self) -> bool {
        matches!(self.0, Kind::Rebuild { .. })
    }

    pub fn is_weight(&self) -> bool {
        matches!(self.0, Kind::Weight { .. })
    }
}

impl<P: Packet> Queues<P> {
    fn report_channel(&mut self, class_id: ClassId, is_bad: bool) {
        let Some(special) = self.cold.special.get_mut(class_id) else { return };
        let was_bad = std::mem::replace(&mut special.is_reported_bad, is_bad);
        self.reported_bad = self.reported_bad + u32::from(is_bad) - u32::from(was_bad);
    }

    /// Grades a leaf by its new quota, and gives it its new promise.
    fn follow(&mut self, leaf: &LeafSpec, now: Time) {
        let (policy, queue) = (&mut self.policy, &mut self.classes[leaf.class_id]);
        policy.push_out.regrade(leaf.class_id, queue);
        policy.watch.restart(now);
        policy.watch.promise(leaf.class_id, leaf.guarantee);
        policy.watch.charge_backlog(leaf.class_id, queue.bytes, now);
    }

    /// Gives the packets in the queues, of which there are `left`, their costs on the link as it is now. The shaper
    /// has already charged for the staged ones, so they keep theirs.
    fn renew_costs(&mut self, mut left: usize) {
        for slot in 0..self.entries.len() as Slot {
            if left == 0 {
                break;
            }
            let Some(class_id) = self.ending_at(slot) else { continue };
            let (mut next, mut bytes) = (Some(self.classes[class_id].head), 0);
            while let Some(slot) = next {
                let descriptor = &mut self.entries[slot].descriptor;
                descriptor.resize(descriptor.length(), self.link.cost(descriptor.length()));
                bytes += u64::from(descriptor.cost());
                (next, left) = (self.behind(slot), left - 1);
            }
            self.classes[class_id].bytes = bytes;
        }
    }
}

impl<P: Packet> Egress<P> {
    /// Puts an update in force. No packet is lost or moved. It takes time for each queued packet, but
    /// none for idle classes unless the counters must grow or the costs of frames change.
    pub fn apply(&mut self, update: &mut Update, now: Time) {
        let (shard, queues) = (usize::from(self.shard()), &mut self.queues);
        match &mut update.0 {
            Kind::Weight { leaf, weights } => {
                self.discipline.set_weight(leaf.class_id, leaf.class.weight, weights);
                queues.policy.push_out.reshare(leaf.class_id, Quota::new(&leaf.class, leaf.buffer_share));
                queues.follow(leaf, now);
            }
            Kind::Channel { class_id, is_bad, shards } => {
                queues.cold.grow(&mut shards[shard]);
                queues.report_channel(*class_id, *is_bad);
            }
            Kind::Branch { shards, leaves, profiles } => {
                self.graft(&mut shards[shard], leaves, profiles, now)
            }
            Kind::Rebuild { shards, .. } => self.rebuild(&mut shards[shard], now),
        }
        self.wake(false, now);
    }

    fn graft(&mut self, branch: &mut Branch, leaves: &[LeafSpec], profiles: &LeafProfiles, now: Time) {
        let queues = &mut self.queues;
        queues.policy.push_out.reprofile(&profiles.quotas);
        leaves.iter().for_each(|leaf| queues.follow(leaf, now));
        queues.policy.aqm.iter_mut().for_each(|own| own.reprofile(&profiles.aqm));
        if let Some(tree) = self.discipline.as_tree_mut() {
            tree.graft(branch, |class_id| queues.head(class_id), now);
        }
    }

    fn rebuild(&mut self, other: &mut Rebuild, now: Time) {
        let queues = &mut self.queues;
        grow_into(&mut queues.classes, &mut other.classes);
        queues.cold.grow(&mut other.cold);
        std::mem::swap(&mut other.link, &mut queues.link);
        std::mem::swap(&mut other.discipline, &mut self.discipline);
        std::mem::swap(&mut other.policy, &mut queues.policy);
        queues.policy.watch.restart(now);
        queues.generation = queues.generation.wrapping_add(1);
        if queues.generation == 0 {
            // The count has wrapped, so a threshold from long ago could pass for a new one.
            queues.classes.iter_mut().for_each(|queue| queue.threshold = Default::default());
            queues.generation = 1;
        }
        self.balance = Balance::NEW;
        self.shaper.set_rate(&queues.link, now);
        if let Some(seat) = self.seat.as_mut().filter(|_| other.link.rate != queues.link.rate) {
            seat.free_by(now + queues.link.rate.compute_tx_time(Size(queues.link.max_cost().into())));
        }
        let queued = queues.packets as usize - self.staged.packets.len();
        if other.link.encapsulation != queues.link.encapsulation {
            queues.keep_sent_costs(other.link.encapsulation.overhead);
            queues.renew_costs(queued);
        }
        // Slots are used from the bottom of the arena, so the search for the occupied ones ends early.
        let (mut slot, mut left): (Slot, _) = (0, queued);
        while left > 0 {
            left -= usize::from(queues.entries[slot].packet.is_some());
            if let Some(class_id) = queues.ending_at(slot) {
                queues.policy.push_out.regrade(class_id, &mut queues.classes[class_id]);
                queues.policy.watch.charge_backlog(class_id, queues.classes[class_id].bytes, now);
                queues.adopt_flows(class_id);
                other.policy.aqm.as_ref().and_then(|old| queues.inherit_aqm(class_id, old));
                self.discipline.inherit_ceiling_state(class_id, &other.discipline, now);
                self.discipline.activate(
                    class_id,
                    &queues.head(class_id).expect("the class has a packet"),
                    now,
                );
            }
            slot += 1;
        }
    }

    /// Whether a class has no packet here.
    pub fn is_drained(&self, class_id: u32) -> bool {
        self.queues.classes[class_id].packets == 0
    }

    /// If a removed class's queue is empty, returns its last counters and clears them for the next class that gets
    /// its id. Nothing may still be on its way to that class.
    pub fn retire(&mut self, class_id: u32) -> Option<ClassCounters> {
        let counters = self.counters_of(class_id);
        (counters.queued == 0).then(|| {
            self.queues.report_channel(class_id, false);
            self.queues.classes[class_id] = Queue::NEW;
            self.queues.cold.clear(class_id);
            counters
        })
    }
}
