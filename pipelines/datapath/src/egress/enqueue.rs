//! Takes a burst into the queues.
//!
//! The loop in [`super::intake`] admits most packets. Any other is decided on here before it is stored, so a refused packet
//! never takes a slot. The discipline is told afterwards, of the whole burst in one call.

use fairswitch_sched::{AnyDiscipline, ClassId, Discipline, DisciplineVisitor, Head};
use fairswitch_units::Time;

use super::{
    batch::{Descriptor, Flag},
    drops::{drop_queued, purge},
    intake::{Intake, Notices},
    push_out::Room,
    queues::{Queues, Slot},
};
use crate::packet::{BURST_SIZE, BurstMask, DropReason, Packet};

/// While no more packets of a burst need thought than these, it does not pay to look for them beforehand.
const FEW_DOUBTFUL: u32 = 1;

struct Enqueue<'a, P> {
    queues: &'a mut Queues<P>,
    discipline: &'a mut AnyDiscipline,
    now: Time,
    notices: &'a mut Notices,
}

/// Queues or drops every packet of the `intake`'s batch.
#[inline(never)]
pub(super) fn enqueue<P: Packet>(
    queues: &mut Queues<P>,
    discipline: &mut AnyDiscipline,
    intake: &mut Intake<P>,
    now: Time,
) {
    if queues.policy.is_large || queues.has_long_backlog() {
        for &class_id in &intake.batch.class_ids[..intake.batch.packets.len()] {
            queues.classes.prefetch_existing(class_id);
            queues.policy.watch.prefetch(class_id);
        }
    }
    if queues.policy.frames.is_some() {
        queues.policy.watch.meter(&mut intake.batch, &queues.classes);
        let (batch, mut work) =
            (&mut intake.batch, Enqueue { queues, discipline, now, notices: &mut intake.notices });
        for (index, packet) in batch.packets.drain(..).enumerate() {
            work.with_frames(packet, batch.class_ids[index], batch.descriptors[index]);
        }
    } else {
        admit(queues, discipline, intake, now);
    }
    Enqueue { queues, discipline, now, notices: &mut intake.notices }.notify();
    queues.free_dropped();
}

/// The same on a port without video, apart from telling the discipline and freeing what is dropped.
#[inline(always)]
fn admit<P: Packet>(
    queues: &mut Queues<P>,
    discipline: &mut AnyDiscipline,
    intake: &mut Intake<P>,
    now: Time,
) {
    // Each step fetches what a later one reads, and has other work to do meanwhile.
    let has_flows = queues.policy.aqm.as_ref().is_some_and(|aqm| aqm.hash_flows(intake));
    let class_ids = &intake.batch.class_ids[..intake.batch.packets.len()];
    if queues.policy.is_large || queues.has_long_backlog() {
        class_ids.iter().for_each(|&class_id| queues.entries.prefetch(queues.classes[class_id].tail));
    }
    if queues.policy.is_large && intake.doubtful > FEW_DOUBTFUL {
        prefetch_for_care(queues, class_ids, has_flows.then_some(&intake.flows));
    }
    queues.policy.watch.meter(&mut intake.batch, &queues.classes);
    let (mut index, count) = (0, intake.unpack());
    intake.doubtful = 0;
    // On an idle port with many classes, most packets of a burst are the only ones of theirs.
    if queues.packets == 0 && !queues.policy.is_small {
        index = if has_flows {
            intake.admit::<true, true>(queues, index, count)
        } else {
            intake.admit::<false, true>(queues, index, count)
        };
    }
    while index < count {
        index = if has_flows {
            intake.admit::<true, false>(queues, index, count)
        } else {
            intake.admit::<false, false>(queues, index, count)
        };
        let Intake { batch, packets, flows, notices, .. } = intake;
        let Some(packet) = packets.get_mut(index).and_then(Option::take) else { break };
        let mut work = Enqueue { queues, discipline, now, notices };
        work.with_care(
            packet,
            batch.class_ids[index],
            batch.descriptors[index],
            has_flows.then_some(flows[index]),
        );
        (index, intake.doubtful) = (index + 1, intake.doubtful + 1);
    }
    for index in std::mem::take(&mut intake.refused).iter() {
        let packet = intake.packets[index].take().expect("a refused packet is left where it was");
        if intake.may_be_cold {
            packet.prefetch();
        }
        queues.refuse(intake.batch.class_ids[index], packet, DropReason::BufferFull);
    }
}

/// Fetches what it takes to decide on the packets that are likely to need thought.
#[inline(never)]
fn prefetch_for_care<P>(queues: &Queues<P>, class_ids: &[ClassId], flows: Option<&[u32; BURST_SIZE]>) {
    let mut doubtful = BurstMask::default();
    for (index, &class_id) in class_ids.iter().enumerate() {
        let queue = &queues.classes[class_id];
        let is_at_threshold =
            (queue.packets >= queue.threshold.packets) | (queue.bytes >= queue.threshold.bytes.into());
        let is_other_flow = flows.is_some_and(|flows| !queue.plain_flows.has(flows[index % BURST_SIZE]));
        doubtful.insert_if(index, is_at_threshold | is_other_flow);
    }
    for class_id in doubtful.iter().map(|index| class_ids[index]) {
        queues.policy.push_out.prefetch(class_id);
        if let Some(aqm) = &queues.policy.aqm {
            aqm.prefetch(class_id);
        }
    }
}

/// Queues a packet of a class that has moved here. One that `is_admitted` by another shard needs only room in the arena.
pub(super) fn adopt<P: Packet>(
    queues: &mut Queues<P>,
    discipline: &mut AnyDiscipline,
    (packet, class_id, descriptor): (P, ClassId, Descriptor),
    is_admitted: bool,
    now: Time,
) {
    let mut notices = Notices::default();
    let mut work = Enqueue { queues, discipline, now, notices: &mut notices };
    work.queues.policy.watch.charge_backlog(class_id, descriptor.cost().into(), now);
    if is_admitted && work.queues.packets < work.queues.link.largest_buffer {
        let flow = work.queues.identify(class_id, &packet, None);
        work.append(packet, class_id, descriptor, flow);
        work.queues.policy.push_out.regrade(class_id, &mut work.queues.classes[class_id]);
    } else {
        work.with_care(packet, class_id, descriptor, None);
    }
    work.notify();
}

impl<P: Packet> Enqueue<'_, P> {
    /// Queues or drops any packet that is not video.
    #[inline(never)]
    fn with_care(&mut self, packet: P, class_id: ClassId, descriptor: Descriptor, flow: Option<u32>) {
        let flow = self.queues.identify(class_id, &packet, flow);
        if let Err(reason) = self.make_room(class_id, descriptor.cost()) {
            self.queues.judge_dropped(class_id, &descriptor, reason);
            return self.queues.refuse(class_id, packet, reason);
        }
        self.append(packet, class_id, descriptor, flow);
    }

    #[inline(always)]
    fn append(&mut self, packet: P, class_id: ClassId, mut descriptor: Descriptor, flow: Option<u32>) {
        let slot = self.queues.free.pop();
        descriptor.keep_if(Flag::Conforming, self.queues.classes[class_id].keeps_promise());
        let is_head = self.store(packet, (class_id, slot), descriptor);
        if let Some(flow) = flow.filter(|_| !is_head) {
            self.queues.add_to_flow(class_id, flow, slot);
        }
    }

    /// Appends a packet to its queue, notes it if the discipline must hear of it, and says whether it is the head.
    #[inline(always)]
    fn store(&mut self, packet: P, (class_id, slot): (ClassId, Slot), descriptor: Descriptor) -> bool {
        let Enqueue { queues, notices, .. } = self;
        let is_head = queues.classes[class_id].is_empty();
        notices.push_if((class_id, slot), is_head | queues.policy.is_arrival_aware);
        queues.classes[class_id].push(&mut queues.entries, (class_id, slot), &mut Some(packet), &descriptor);
        queues.packets += 1;
        is_head
    }

    /// For a port on which some class drops video by whole frames. A packet is inspected only once its frame is known,
    /// since the marker and the due-date tag hide what tells that, and a packet that the meter drops takes its frame along.
    fn with_frames(&mut self, mut packet: P, class_id: ClassId, mut descriptor: Descriptor) {
        self.notify();
        purge(self.discipline, self.queues, self.now);
        let Some(frames) = self.queues.policy.frames.as_mut().filter(|frames| frames.follows(class_id))
        else {
            return match self.queues.condition(&mut packet, class_id, &mut descriptor) {
                Ok(()) => self.with_care(packet, class_id, descriptor, None),
                Err(reason) => self.queues.refuse(class_id, packet, reason),
            };
        };
        let slot = self.queues.free.pop();
        frames.identify(class_id, slot, packet.bytes(), packet.length() as usize);
        let inspected = self.queues.condition(&mut packet, class_id, &mut descriptor);
        let room = inspected.and_then(|()| self.make_room_for_video(class_id, slot, descriptor));
        let Some(frames) = &mut self.queues.policy.frames else { unreachable!("the class has frames") };
        match room {
            Ok(()) => {
                frames.queued(slot);
                self.store(packet, (class_id, slot), descriptor);
                self.notify();
            }
            Err(reason) => {
                frames.dropped(slot);
                self.queues.free.push(slot);
                self.queues.judge_dropped(class_id, &descriptor, reason);
                self.queues.refuse(class_id, packet, reason);
            }
        }
        purge(self.discipline, self.queues, self.now);
    }

    #[inline(always)]
    fn room_for(&mut self, class_id: ClassId, cost: u32) -> Room {
        let Queues { policy, classes, packets, generation, .. } = &mut *self.queues;
        policy.push_out.room_for(class_id, cost, classes, *packets, *generation)
    }

    /// Drops whichever packet has to go for an arrival, or says why the arrival itself has to.
    #[inline(always)]
    fn make_room(&mut self, class_id: ClassId, cost: u32) -> Result<(), DropReason> {
        let queues = &*self.queues;
        if queues.classes[class_id].is_below_threshold(queues.generation)
            && queues.packets < queues.link.buffer
        {
            return Ok(());
        }
        loop {
            match self.room_for(class_id, cost) {
                Room::Free => return Ok(()),
                Room::InsteadOf(victim) => {
                    self.push_out(victim);
                    return Ok(());
                }
                // Under flow queueing the class's largest flow loses, whichever flow the arrival is of.
                Room::None(reason) => {
                    let slot = self.queues.victim_among_flows(class_id).ok_or(reason)?;
                    self.notify();
                    drop_queued(self.discipline, self.queues, class_id, slot, reason, self.now);
                }
            }
        }
    }

    #[inline(never)]
    fn push_out(&mut self, victim: ClassId) {
        self.notify();
        let slot = self.queues.victim_among_flows(victim).unwrap_or(self.queues.classes[victim].tail);
        drop_queued(self.discipline, self.queues, victim, slot, DropReason::BufferFull, self.now);
    }

    /// As [`Enqueue::make_room`], for a packet of video that is to get `slot`. Lesser frames go before it does.
    fn make_room_for_video(
        &mut self,
        class_id: ClassId,
        slot: Slot,
        descriptor: Descriptor,
    ) -> Result<(), DropReason> {
        let (link, now) = (&self.queues.link, self.now);
        let (cost, slack) = (descriptor.cost(), link.rate.compute_size_in(descriptor.slack()).0);
        loop {
            let room = self.room_for(class_id, cost);
            let (queue, limit) =
                (&self.queues.classes[class_id], self.queues.policy.push_out.limit(class_id));
            let backlog = queue.bytes + u64::from(cost);
            let eighths = (8 * backlog / limit.bytes.max(1))
                .max(8 * u64::from(queue.packets + 1) / u64::from(limit.packets));
            let head = self.queues.head(class_id);
            let Some(frames) = &mut self.queues.policy.frames else { return Ok(()) };
            let shortage = match room {
                _ if frames.turns_away(slot, eighths, backlog, head, now) => return Err(DropReason::Frame),
                Room::None(reason) => Some(reason),
                _ => frames.exceeds_room(class_id, backlog, slack, now).then_some(DropReason::Frame),
            };
            match (shortage, room) {
                (Some(_), _) if frames.shed_for(class_id, slot, now) => {
                    purge(self.discipline, self.queues, now)
                }
                (Some(reason), _) => return Err(reason),
                (None, Room::InsteadOf(victim)) => {
                    self.push_out(victim);
                    return Ok(());
                }
                (None, _) => return Ok(()),
            }
        }
    }

    /// Tells the discipline of the packets that have been queued since it was last told.
    #[inline(never)]
    fn notify(&mut self) {
        if let notices @ [_, ..] = self.notices.take_all() {
            self.discipline.visit(Notify { queues: self.queues, notices, now: self.now });
        }
    }
}

struct Notify<'a, P> {
    queues: &'a Queues<P>,
    notices: &'a [(ClassId, Slot)],
    now: Time,
}

impl<P: Packet> DisciplineVisitor for Notify<'_, P> {
    type Output = ();

    #[inline(never)]
    fn visit<D: Discipline + ?Sized>(self, discipline: &mut D) {
        // A class that was idle may be served before any prediction has named it.
        if self.queues.policy.is_large {
            if let Some(aqm) = &self.queues.policy.aqm {
                self.notices.iter().for_each(|&(class_id, _)| aqm.prefetch(class_id));
            }
            self.notices.iter().for_each(|&(class_id, _)| discipline.prefetch(class_id));
        }
        for &(class_id, slot) in self.notices {
            let packet = Head { is_new: true, ..self.queues.describe(slot) };
            match discipline.arrival_aware() {
                Some(aware) if self.queues.classes[class_id].head != slot => {
                    aware.enqueued(class_id, &packet, self.now)
                }
                _ => discipline.activate(class_id, &packet, self.now),
            }
        }
    }
}
