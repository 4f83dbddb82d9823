//! A burst of packets on its way into the queues or out of them.

use fairswitch_sched::ClassId;
use fairswitch_units::{Nanos, Time};

use super::Encapsulation;
use crate::{
    classified::{ClassifiedBurst, ClassifiedPacket},
    packet::{BURST_SIZE, Burst, Packet},
    wire::{due_date::Slack, flow},
};

/// Something that the port has found out about a packet.
#[derive(Clone, Copy)]
pub(super) enum Flag {
    /// It is within what its class is promised.
    Conforming,
    /// It has a due-date tag, to be filled in when it leaves.
    Tagged,
    /// AQM has chosen it to be marked when it leaves.
    Congested,
}

/// Orders the packets that arrive at one time.
#[derive(Clone, Copy, Default)]
pub(super) struct Sequence(u16);

impl Sequence {
    /// It shares 16 bits with the flags.
    const BITS: u32 = 13;
    const SHIFT: u32 = 16 - Self::BITS;

    /// The one so many `places` later, which are at most a burst.
    #[inline(always)]
    pub(super) fn after(self, places: usize) -> Sequence {
        Sequence(self.0 + ((places as u16) << Self::SHIFT))
    }

    /// The same, or an earlier one if a burst would not fit after it.
    #[inline(always)]
    pub(super) fn with_room_for_burst(self) -> Sequence {
        Sequence(self.0.min(((1 << Self::BITS) - BURST_SIZE as u16 - 1) << Self::SHIFT))
    }
}

/// All that the port needs to know of a packet, so that scheduling and counting never read the packet itself.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C, align(16))]
pub(super) struct Descriptor {
    pub(super) arrival: Time,
    /// The sequence, above a bit for each flag.
    marks: u16,
    slack: Slack,
    length: u16,
    cost: u16,
}

impl Descriptor {
    /// A frame whose length or cost does not fit is oversize, and is never queued.
    #[inline(always)]
    pub(super) fn new(arrival: Time, length: u32, cost: u32, sequence: Sequence) -> Self {
        Self { arrival, marks: sequence.0, slack: Slack::default(), length: length as u16, cost: cost as u16 }
    }

    pub(super) fn resize(&mut self, length: u32, cost: u32) {
        (self.length, self.cost) = (length as u16, cost as u16);
    }

    /// Gives a new descriptor the slack that its packet has brought.
    #[inline(always)]
    pub(super) fn with_slack(self, slack: Slack) -> Self {
        Self { slack, ..self }
    }

    #[inline(always)]
    pub(super) fn cost(&self) -> u32 {
        self.cost.into()
    }

    #[inline(always)]
    pub(super) fn length(&self) -> u32 {
        self.length.into()
    }

    #[inline(always)]
    pub(super) fn slack(&self) -> Nanos {
        self.slack.to_nanos()
    }

    #[inline(always)]
    pub(super) fn has(&self, flag: Flag) -> bool {
        self.marks >> flag as u32 & 1 == 1
    }

    #[inline(always)]
    pub(super) fn add_if(&mut self, flag: Flag, holds: bool) {
        self.marks |= u16::from(holds) << flag as u32;
    }

    #[inline(always)]
    pub(super) fn keep_if(&mut self, flag: Flag, holds: bool) {
        self.marks &= !(u16::from(!holds) << flag as u32);
    }

    /// Moves it behind the packets that came at the same time in earlier bursts, which end at `offset`.
    #[inline(always)]
    pub(super) fn follow(&mut self, offset: Sequence) {
        self.marks += offset.0;
    }

    /// It rises with each arrival at the port, and wraps.
    #[inline(always)]
    pub(super) fn order(&self) -> u64 {
        self.arrival.0 << Sequence::BITS | u64::from(self.marks >> Sequence::SHIFT)
    }
}

/// Packets, and at the same indices their classes and descriptors.
pub(super) struct Batch<P> {
    pub(super) packets: Burst<P>,
    pub(super) class_ids: [ClassId; BURST_SIZE],
    pub(super) descriptors: [Descriptor; BURST_SIZE],
}

impl<P> Batch<P> {
    pub(super) fn new() -> Self {
        Self {
            packets: Burst::new(),
            class_ids: [0; BURST_SIZE],
            descriptors: [Descriptor::default(); BURST_SIZE],
        }
    }

    /// Fills an empty batch and its `flows`. Returns the greatest length, and whether all flows are known. The costs are those
    /// of a plain `link`. Any other inspects every packet, which corrects them.
    #[inline(always)]
    pub(super) fn fill(
        &mut self,
        arrivals: impl Iterator<Item = ClassifiedPacket<P>>,
        flows: &mut [u32; BURST_SIZE],
        link: Encapsulation,
    ) -> (u32, bool)
    where
        P: Packet,
    {
        let (mut longest, mut index, mut any_flow) = (0, 0, 0);
        debug_assert!(self.packets.is_empty());
        self.packets.extend(arrivals.map(
            |ClassifiedPacket { packet, arrival_time: at, class_id, slack, length, flow_hash: flow }| {
                let length = if length == 0 { packet.length() } else { length.into() };
                let sequence = Sequence::default().after(index);
                (self.class_ids[index % BURST_SIZE], flows[index % BURST_SIZE]) = (class_id, flow);
                self.descriptors[index % BURST_SIZE] =
                    Descriptor::new(at, length, link.plain_cost(length), sequence).with_slack(slack);
                (longest, index, any_flow) = (longest.max(length), index + 1, any_flow | flow);
                packet
            },
        ));
        (longest, any_flow & flow::UNKNOWN_HASH == 0)
    }

    /// Fills it from a burst as it was received, and returns the greatest length.
    #[inline(never)]
    pub(super) fn fill_from_burst(&mut self, arrivals: ClassifiedBurst<P>, link: Encapsulation) -> u32
    where
        P: Packet,
    {
        debug_assert!(self.packets.is_empty());
        let mut longest = 0;
        for (index, (packet, descriptor)) in arrivals.packets.iter().zip(&mut self.descriptors).enumerate() {
            let (length, sequence) = (packet.length(), Sequence::default().after(index));
            *descriptor = Descriptor::new(arrivals.arrival_time, length, link.plain_cost(length), sequence);
            longest = longest.max(length);
        }
        for (descriptor, &slack) in self.descriptors.iter_mut().zip(arrivals.slacks.into_iter().flatten()) {
            *descriptor = descriptor.with_slack(slack);
        }
        // The batch was empty, so there is nothing to drop.
        std::mem::forget(std::mem::replace(&mut self.packets, arrivals.packets.take()));
        self.class_ids = *arrivals.class_ids;
        longest
    }

    #[inline(always)]
    pub(super) fn push(&mut self, packet: P, class_id: ClassId, descriptor: Descriptor) {
        let index = self.packets.len() % BURST_SIZE;
        self.packets.push(packet);
        (self.class_ids[index], self.descriptors[index]) = (class_id, descriptor);
    }

    /// The classes and descriptors at the first `count` indices.
    #[inline(always)]
    pub(super) fn first(&self, count: usize) -> impl Iterator<Item = (ClassId, &Descriptor)> {
        self.class_ids[..count].iter().copied().zip(&self.descriptors)
    }

    /// Catches up with `packets`, of which the first `taken` have been taken out.
    #[inline(always)]
    pub(super) fn skip(&mut self, taken: usize) {
        if !self.packets.is_empty() {
            self.class_ids.copy_within(taken.., 0);
            self.descriptors.copy_within(taken.., 0);
        }
    }

    /// Keeps the packets for which `keeps` holds, in order, and frees the others.
    pub(super) fn retain(&mut self, mut keeps: impl FnMut(&mut P, ClassId, &mut Descriptor) -> bool) {
        let (mut seen, mut kept) = (0, 0);
        self.packets.retain(|packet| {
            (self.class_ids[kept], self.descriptors[kept]) = (self.class_ids[seen], self.descriptors[seen]);
            let is_kept = keeps(packet, self.class_ids[kept], &mut self.descriptors[kept]);
            (seen, kept) = (seen + 1, kept + usize::from(is_kept));
            is_kept
        });
    }
}
