//! What AQM does when a class has its turn: it judges the packets that become its head, and marks those that leave.
//!
//! A class is *quiet* if its packets leave in the order of arrival and no drop or mark is due. Time stands still within a
//! turn, and both the waits and the backlog only fall, so none comes due either. Such a class sends its whole turn as if it
//! had no AQM, and only the head that it is left with is judged. So an overload is measured between turns.

use fairswitch_sched::{ArrivalAware, ClassId, Turn};
use fairswitch_units::{BucketState, Nanos, Time};

use super::{Class, Order, Overload, overload::SPARED_FRAMES};
use crate::{
    egress::{
        batch::Flag,
        cold::Event,
        queues::{Chosen, Queues, Slot},
    },
    packet::{BURST_SIZE, DropReason, Packet},
    wire::{is_ecn_capable, is_l4s, mark_congestion},
};

/// A class's debt to its guarantee stops growing here, long before it could overflow.
const MOST_DEBT: Nanos = Nanos(3600 * Nanos::SECOND.0);
/// A backlog counts against the guarantee up to so many bytes, for the same reason.
const MOST_BACKLOG: u64 = 1 << 30;

/// An overloaded class loses at most so many packets for each that it sends, so that no one call takes long.
const MOST_SHED: usize = 2 * BURST_SIZE;

impl Class {
    #[inline(always)]
    fn is_quiet(&self, now: Time) -> bool {
        matches!(&self.order, Order::Whole(codel) if !codel.is_due(now))
            && !self.overload.has_persisted()
            && !self.has_ce_threshold
    }

    /// Its queue has emptied, which ends its debt to its guarantee.
    #[inline(always)]
    fn forgive(&mut self) {
        (self.fill, self.overload) = (BucketState::default(), Overload::default());
        if let Order::Whole(codel) = &mut self.order {
            codel.rest();
        }
    }
}

impl<P: Packet> Queues<P> {
    /// As [`Queues::choose`], on a port with AQM. The class is left with a head that has been judged.
    #[inline(always)]
    pub(in crate::egress) fn choose_with_aqm(
        &mut self,
        aware: Option<&mut (dyn ArrivalAware + '_)>,
        class_id: ClassId,
        turn: Turn,
        chosen: &mut Chosen,
        now: Time,
    ) -> u32 {
        let head = self.entries[self.classes[class_id].head].descriptor;
        let is_quiet = self.policy.aqm.as_ref().is_some_and(|aqm| aqm.classes[class_id].is_quiet(now));
        if !is_quiet || head.has(Flag::Congested) {
            return self.choose_singly(aware, class_id, turn, chosen, now);
        }
        let sent = self.choose(class_id, turn, chosen);
        self.charge_guarantee(class_id, sent, head.arrival);
        self.judge_head(class_id, aware, now);
        sent
    }

    /// The same for a class that is not quiet.
    #[inline(never)]
    fn choose_singly(
        &mut self,
        mut aware: Option<&mut (dyn ArrivalAware + '_)>,
        class_id: ClassId,
        turn: Turn,
        chosen: &mut Chosen,
        now: Time,
    ) -> u32 {
        let mut sent = 0;
        loop {
            let slot = self.classes[class_id].head;
            let (cost, descriptor) =
                (self.choose(class_id, Turn::ONE_PACKET, chosen), self.entries[slot].descriptor);
            if (descriptor.has(Flag::Congested) || self.is_past_ce_threshold(class_id, slot, now))
                && let Some(packet) = &mut self.entries[slot].packet
            {
                self.cold.count_if(class_id, Event::Marked, mark_congestion(packet));
            }
            // Flow queueing may have taken it from behind older packets, and only the oldest tells since when they have waited.
            let oldest =
                self.head(class_id).map_or(descriptor.arrival, |head| head.arrival.min(descriptor.arrival));
            self.charge_guarantee(class_id, cost, oldest);
            if let Some(slot) = self.judge(class_id, true, now) {
                self.shed(class_id, slot, aware.as_deref_mut(), now);
            }
            sent += cost;
            if chosen.is_full() || !self.head(class_id).is_some_and(|next| turn.can_send(sent, next.cost)) {
                return sent;
            }
        }
    }

    /// Whether a packet that leaves is of an L4S sender, and has waited longer than its class's `ce_threshold`.
    #[inline(always)]
    fn is_past_ce_threshold(&self, class_id: ClassId, slot: Slot, now: Time) -> bool {
        let (aqm, entry) = (self.policy.aqm.as_ref(), &self.entries[slot]);
        let threshold =
            aqm.and_then(|aqm| aqm.profiles.get(aqm.classes[class_id].profile)?.spec.ce_threshold);
        threshold.is_some_and(|threshold| {
            now - entry.descriptor.arrival > threshold && entry.packet.as_ref().is_some_and(is_l4s)
        })
    }

    /// Meters `sent` bytes, none of which came before the time `since`. A class that exceeds its guarantee stays in debt
    /// until its queue has emptied.
    #[inline(always)]
    fn charge_guarantee(&mut self, class_id: ClassId, sent: u32, since: Time) {
        let Some(aqm) = &mut self.policy.aqm else { return };
        let class = &mut aqm.classes[class_id];
        if self.classes[class_id].is_empty() {
            class.forgive();
        } else if let Some(bucket) =
            aqm.profiles.get(class.profile).and_then(|profile| profile.guarantee.as_ref())
            && bucket.compute_conforming_time(class.fill, 0) - since < MOST_DEBT
        {
            bucket.consume_tokens(&mut class.fill, sent, since);
        }
    }

    /// A queued packet has been dropped.
    pub(in crate::egress) fn forgive_if_empty(&mut self, class_id: ClassId) {
        if let Some(aqm) = self.policy.aqm.as_mut().filter(|_| self.classes[class_id].is_empty()) {
            aqm.classes[class_id].forgive();
        }
    }

    /// A class's head has left. Its AQM chooses the next and drops what it will, which is never the last packet.
    #[inline(always)]
    pub(in crate::egress) fn judge_head(
        &mut self,
        class_id: ClassId,
        aware: Option<&mut (dyn ArrivalAware + '_)>,
        now: Time,
    ) {
        if let Some(slot) = self.judge(class_id, true, now) {
            self.shed(class_id, slot, aware, now);
        }
    }

    /// Drops the packet in the slot `first`, and then others until the class has a head that may stay.
    #[inline(never)]
    fn shed(
        &mut self,
        class_id: ClassId,
        first: Slot,
        mut aware: Option<&mut (dyn ArrivalAware + '_)>,
        now: Time,
    ) {
        let (mut next, mut dropped) = (Some(first), 0);
        while let Some(slot) = next {
            if let Some(aware) = &mut aware {
                aware.withdrawn(class_id, &self.describe(slot));
            }
            self.remove_from_flow(class_id, slot);
            self.discard(class_id, slot, DropReason::Aqm);
            dropped += 1;
            next = self.judge(class_id, dropped < MOST_SHED, now);
        }
    }

    /// Moves the packet whose turn it is to the head of its queue, or else returns one to be dropped.
    #[inline(always)]
    fn judge(&mut self, class_id: ClassId, may_shed: bool, now: Time) -> Option<Slot> {
        let (queue, aqm) = (&self.classes[class_id], self.policy.aqm.as_mut()?);
        let class = &mut aqm.classes[class_id];
        let profile = aqm.profiles.get(class.profile).filter(|_| !queue.is_empty())?;
        let (law, has_hosts) = (profile.spec.law, profile.spec.fair_hosts.is_some());
        // What has been sent is in the meter, and what waits is added to it here, so that a drop needs no refund.
        let conforms = profile.guarantee.as_ref().is_some_and(|bucket| {
            let (mut kept, oldest) = (class.fill, self.entries[queue.head].descriptor.arrival);
            bucket.consume_tokens(&mut kept, queue.bytes.min(MOST_BACKLOG) as u32, oldest);
            bucket.compute_conforming_time(kept, 0) <= now
        });
        if class.overload.persists(queue, profile.long, law, now)
            && (class.queues_flows & may_shed & !conforms)
        {
            let (slot, bytes) = match &mut class.order {
                Order::Whole(_) => (queue.head, queue.bytes),
                Order::Split(round) => aqm.flows.victim(class_id, round, has_hosts)?,
            };
            if bytes > SPARED_FRAMES * aqm.full_frame {
                return Some(slot);
            }
        }
        let (slot, flow_bytes, codel) = match &mut class.order {
            Order::Whole(codel) => (queue.head, queue.bytes, codel),
            Order::Split(round) => aqm.flows.next(class_id, round, has_hosts)?,
        };
        let entry = &mut self.entries[slot];
        let behind = queue.bytes - u64::from(entry.descriptor.cost());
        // A flow as thin as a call has no standing queue. Its wait is the other flows' doing.
        let may_signal = (behind.min(2 * flow_bytes) > aqm.full_frame) & !conforms;
        if codel.signals(law, may_signal.then(|| now - entry.descriptor.arrival), now) {
            if !entry.packet.as_ref().is_some_and(is_ecn_capable) {
                return Some(slot);
            }
            entry.descriptor.add_if(Flag::Congested, true);
        }
        if let Order::Split(round) = &mut class.order {
            aqm.flows.take(round, slot);
            self.promote(class_id, slot);
        }
        None
    }
}
