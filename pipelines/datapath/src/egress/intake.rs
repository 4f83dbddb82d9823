//! A burst on its way into the queues, and the loop that admits most of its packets.
//!
//! A packet whose class is below its threshold is appended at once, and one that the headroom of a full buffer refuses is
//! never stored. The loop stops at any other, for [`super::enqueue`] to decide on.

use fairswitch_sched::{ClassId, parts::BranchlessVec};

use super::{
    Encapsulation,
    batch::{Batch, Flag},
    queues::{Queues, Slot},
};
use crate::{
    classified::{ClassifiedBurst, ClassifiedPacket},
    packet::{BURST_SIZE, BurstMask, Packet},
};

/// The packets that have been queued, and of which the discipline has yet to be told.
pub(super) type Notices = BranchlessVec<(ClassId, Slot), BURST_SIZE>;

/// All that the loop works on is here, so that one register addresses it. It holds no packet between calls to the port.
pub(super) struct Intake<P> {
    pub(super) batch: Batch<P>,
    /// The batch's packets while they are being decided on, so that each can be taken by itself.
    pub(super) packets: [Option<P>; BURST_SIZE],
    /// The hashes of their flows, on a port with flow queueing.
    pub(super) flows: [u32; BURST_SIZE],
    /// Whether the hashes have come with the packets, and these are still as they came.
    pub(super) knows_flows: bool,
    /// Whether the packets came one by one, as they do from another lcore.
    pub(super) may_be_cold: bool,
    /// Those that have been refused. They stay in `packets`.
    pub(super) refused: BurstMask,
    pub(super) notices: Notices,
    /// How many packets of the last burst the loop has stopped at.
    pub(super) doubtful: u32,
    /// The free slots that come next, last first.
    slots: [Slot; BURST_SIZE],
}

impl<P: Packet> Intake<P> {
    pub(super) fn new() -> Self {
        Self {
            batch: Batch::new(),
            packets: [const { None }; BURST_SIZE],
            flows: [0; BURST_SIZE],
            knows_flows: false,
            may_be_cold: false,
            refused: BurstMask::default(),
            notices: Notices::default(),
            doubtful: 0,
            slots: [0; BURST_SIZE],
        }
    }

    /// Fills the empty batch, and returns the greatest length.
    #[inline(always)]
    pub(super) fn fill(
        &mut self,
        arrivals: impl Iterator<Item = ClassifiedPacket<P>>,
        link: Encapsulation,
    ) -> u32 {
        let longest;
        self.may_be_cold = true;
        (longest, self.knows_flows) = self.batch.fill(arrivals, &mut self.flows, link);
        longest
    }

    /// The same from a burst as it was received.
    #[inline(always)]
    pub(super) fn fill_from_burst(&mut self, arrivals: ClassifiedBurst<P>, link: Encapsulation) -> u32 {
        (self.knows_flows, self.may_be_cold) = (false, false);
        self.batch.fill_from_burst(arrivals, link)
    }

    /// The batch, to have packets changed or taken out.
    #[inline(always)]
    pub(super) fn edit(&mut self) -> &mut Batch<P> {
        self.knows_flows = false;
        &mut self.batch
    }

    /// Moves the batch's packets to `packets`, and returns their number.
    #[inline(always)]
    pub(super) fn unpack(&mut self) -> usize {
        let count = self.batch.packets.len();
        for (packet, place) in self.batch.packets.drain(..).zip(&mut self.packets) {
            // The place is empty, so there is nothing to drop.
            std::mem::forget(place.replace(packet));
        }
        count
    }

    /// Admits or refuses the packets from `index` to `end`, and returns the index of the first that needs more thought. It
    /// calls nothing, so that all stays in registers. With `ONLY_HEADS` it also stops at the first packet whose queue is not
    /// empty, and takes a third fewer instructions for the others.
    #[inline(never)]
    pub(super) fn admit<const HAS_FLOWS: bool, const ONLY_HEADS: bool>(
        &mut self,
        queues: &mut Queues<P>,
        mut index: usize,
        end: usize,
    ) -> usize {
        let Queues { policy, classes, entries, free, packets, generation, link, .. } = queues;
        let (highest, generation, notes_all) =
            (policy.push_out.highest_admitted(*packets), *generation, policy.is_arrival_aware);
        let room = link.buffer.saturating_sub(*packets).min(BURST_SIZE as u32);
        self.slots = *free.top(room);
        let mut slots = self.slots[..room as usize].iter();
        while index < end.min(BURST_SIZE) {
            let (class_id, descriptor) = (self.batch.class_ids[index], &mut self.batch.descriptors[index]);
            let queue = &mut classes[class_id];
            if ONLY_HEADS && !queue.is_empty() {
                break;
            }
            let threshold = &queue.threshold;
            if threshold.generation != generation || (HAS_FLOWS && !queue.plain_flows.has(self.flows[index]))
            {
                break;
            }
            if queue.packets >= threshold.packets {
                if ONLY_HEADS || threshold.next_grade <= highest || descriptor.has(Flag::Conforming) {
                    break;
                }
                self.refused.insert_if(index, true);
            } else if queue.bytes < threshold.bytes.into()
                && let Some(&slot) = slots.next_back()
            {
                if HAS_FLOWS {
                    descriptor.keep_if(Flag::Conforming, queue.keeps_promise());
                }
                self.notices.push_if((class_id, slot), queue.is_empty() | notes_all);
                queue.push(entries, (class_id, slot), &mut self.packets[index], descriptor);
            } else {
                break;
            }
            index += 1;
        }
        let admitted = room - slots.len() as u32;
        free.forget(admitted);
        *packets += admitted;
        index
    }
}
