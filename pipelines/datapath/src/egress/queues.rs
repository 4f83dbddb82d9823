//! The class queues of a port: linked lists in one arena.
//!
//! A packet is one entry of half a cache line, and a class's queue with the counters that every packet touches is
//! one line. Memory therefore follows the `buffer`, and not the classes times their limits.

use std::hint::select_unpredictable;

use fairswitch_sched::{Backlog, ClassId, Head, Turn, parts::Table};

use super::{
    LinkSpec,
    aqm::PlainFlows,
    batch::{Batch, Descriptor},
    cold::Cold,
    counters::Sent,
    look_ahead::LookAhead,
    policy::Policy,
};
use crate::packet::{BURST_SIZE, Burst, DropReason, Packet};

/// An index into the arena.
pub(super) type Slot = u32;

/// Marks a link that leads to no entry. In the last entry of a queue, the other bits are the class id.
const END: Slot = 1 << 31;

/// With no more packets waiting than this, most are still in a core's nearest cache.
const FRESH_PACKETS: u32 = 4 * BURST_SIZE as u32;
/// With more packets waiting than this, they have left a core's own cache by the time that they are sent.
const CACHED_PACKETS: u32 = 2048;
/// With more than this, their entries come from main memory, and so do the page tables of their buffers.
pub(super) const LONG_BACKLOG: u32 = 1 << 16;

#[repr(align(32))]
pub(super) struct Entry<P> {
    pub(super) descriptor: Descriptor,
    /// It is absent while the slot is free.
    pub(super) packet: Option<P>,
    pub(super) next: Slot,
    /// It means nothing in the first entry of a queue.
    previous: Slot,
}

impl<P: Packet> Entry<P> {
    /// The first bytes of its packet.
    #[inline(always)]
    pub(super) fn bytes(&self) -> &[u8] {
        self.packet.as_ref().map_or(&[], P::bytes)
    }

    /// Returns the whole length of its packet.
    #[inline(always)]
    pub(super) fn get_frame_length(&self) -> usize {
        self.packet.as_ref().map_or(0, P::length) as usize
    }
}

/// Below this a class can take a packet without a look at its limit or its share of the buffer.
#[derive(Clone, Copy, Default)]
pub(super) struct Threshold {
    pub(super) packets: u32,
    pub(super) bytes: u32,
    /// It counts only under the policy of this generation, so a new policy need not visit the idle classes.
    pub(super) generation: u16,
    /// The grade that a packet beyond `packets` would give the class, or 0 if that is its limit.
    pub(super) next_grade: u16,
}

#[derive(Clone, Copy)]
#[repr(align(64))]
pub(super) struct Queue {
    pub(super) head: Slot,
    pub(super) tail: Slot,
    /// The packets in the queue, and those that have left it but that the TX ring has not taken.
    pub(super) packets: u32,
    pub(super) threshold: Threshold,
    /// The cost of the packets in the queue.
    pub(super) bytes: u64,
    pub(super) sent: Sent,
    /// Its latest drops for a full buffer. A congested port has too many of them for a counter that is not in the cache.
    pub(super) refused: u32,
    /// The arrivals that can join it with no regard to flow queueing. It counts only while `threshold` does.
    pub(super) plain_flows: PlainFlows,
}

const _: () = assert!(size_of::<Queue>() == 64 && size_of::<Entry<&u8>>() == 32);

impl Queue {
    pub(super) const NEW: Queue = Queue {
        head: END,
        tail: END,
        packets: 0,
        threshold: Threshold { packets: 0, bytes: 0, generation: 0, next_grade: 0 },
        bytes: 0,
        sent: Sent::NOTHING,
        refused: 0,
        plain_flows: PlainFlows::ALL,
    };

    #[inline(always)]
    pub(super) fn is_empty(&self) -> bool {
        self.head >= END
    }

    /// For a queue that is not empty.
    #[inline(always)]
    pub(super) fn has_one_packet(&self) -> bool {
        self.head == self.tail
    }

    /// Takes a packet and stores it as its last, in the free `slot`. Nothing could predict whether that is also its head, so it takes no
    /// branch. The port's own count of packets is left to the caller.
    #[inline(always)]
    pub(super) fn push<P>(
        &mut self,
        entries: &mut Table<Entry<P>>,
        (class_id, slot): (ClassId, Slot),
        packet: &mut Option<P>,
        descriptor: &Descriptor,
    ) {
        self.bytes += u64::from(descriptor.cost());
        self.packets += 1;
        let is_head = self.is_empty();
        self.head = select_unpredictable(is_head, slot, self.head);
        let previous = select_unpredictable(is_head, slot, std::mem::replace(&mut self.tail, slot));
        entries[previous].next = slot;
        let entry = &mut entries[slot];
        (entry.next, entry.previous, entry.descriptor) = (END | class_id, previous, *descriptor);
        // A free slot holds no packet, so there is nothing to drop.
        std::mem::forget(std::mem::replace(&mut entry.packet, packet.take()));
    }

    /// Whether its class's guarantee covers an arrival. Under flow queueing, any number of other flows' packets can pass one
    /// that is not the head.
    #[inline(always)]
    pub(super) fn keeps_promise(&self) -> bool {
        self.is_empty() | (self.plain_flows == PlainFlows::ALL)
    }

    /// What it has of the buffer.
    #[inline(always)]
    pub(super) fn held(&self) -> Backlog {
        Backlog { packets: self.packets, bytes: self.bytes }
    }

    #[inline(always)]
    pub(super) fn is_below_threshold(&self, generation: u16) -> bool {
        let threshold = self.threshold;
        self.packets < threshold.packets
            && self.bytes < threshold.bytes.into()
            && threshold.generation == generation
    }
}

/// A stack, so that an arrival gets the slot that was used last, which is still in the cache.
pub(super) struct FreeSlots {
    slots: Table<Slot>,
    count: u32,
}

impl FreeSlots {
    fn new(count: u32) -> Self {
        let slots = (0..count).rev().chain([END; BURST_SIZE]);
        Self { slots: slots.collect(), count }
    }

    /// There always is one, since the arena is larger than the buffer.
    #[inline(always)]
    pub(super) fn pop(&mut self) -> Slot {
        self.count -= 1;
        self.slots[self.count]
    }

    /// It begins with the `count` slots that [`FreeSlots::pop`] would give next, last first.
    #[inline(always)]
    pub(super) fn top(&self, count: u32) -> &[Slot; BURST_SIZE] {
        (*self.slots)[(self.count - count) as usize..].first_chunk().expect("the stack has room to spare")
    }

    /// So many of those have been used.
    #[inline(always)]
    pub(super) fn forget(&mut self, used: u32) {
        self.count -= used;
    }

    #[inline(always)]
    pub(super) fn push(&mut self, slot: Slot) {
        self.slots[self.count] = slot;
        self.count += 1;
    }

    /// Pushes the first `count` of `slots`. The stack has room to spare for the others, which saves counting them out.
    #[inline(always)]
    fn push_first(&mut self, slots: &[Slot; BURST_SIZE], count: usize) {
        (*self.slots)[self.count as usize..][..BURST_SIZE].copy_from_slice(slots);
        self.count += count as u32;
    }
}

/// The packets that are to leave in one burst, in order.
#[derive(Default)]
pub(super) struct Chosen {
    pub(super) slots: [Slot; BURST_SIZE],
    class_ids: [ClassId; BURST_SIZE],
    pub(super) count: usize,
    fetching: Fetching,
}

/// When the buffers of chosen packets are prefetched.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Fetching {
    /// A port with next to no backlog has only just received them.
    #[default]
    Never,
    /// As each is chosen, since a whole burst's are more than a core can have on their way at once.
    Singly,
    /// Once the burst is complete. Out of a long backlog, each first waits for a walk of the page tables, and those walks
    /// overlap only if the buffers are asked for together.
    Together,
}

impl Chosen {
    /// Empties it for a burst from `queues`.
    #[inline(always)]
    pub(super) fn begin<P: Packet>(&mut self, queues: &Queues<P>) {
        self.count = 0;
        self.fetching = if queues.has_fresh_backlog() {
            Fetching::Never
        } else if queues.has_long_backlog() {
            Fetching::Together
        } else {
            Fetching::Singly
        };
    }

    #[inline(always)]
    pub(super) fn is_full(&self) -> bool {
        self.count >= BURST_SIZE
    }
}

pub(super) struct Queues<P> {
    pub(super) link: LinkSpec,
    pub(super) entries: Table<Entry<P>>,
    pub(super) free: FreeSlots,
    pub(super) classes: Table<Queue>,
    pub(super) cold: Cold,
    pub(super) policy: Policy,
    /// It counts the policies that the port has had, and is never 0.
    pub(super) generation: u16,
    /// The sum of the classes' `packets`.
    pub(super) packets: u32,
    /// How many classes have channels that are reported to be bad.
    pub(super) reported_bad: u32,
    /// Packets that have been dropped, until they are freed together.
    dropped: Burst<P>,
    pub(super) ahead: LookAhead,
}

impl<P: Packet> Queues<P> {
    pub(super) fn new(link: &LinkSpec, capacity: usize, policy: Policy) -> Self {
        let entry = || Entry { packet: None, descriptor: Descriptor::default(), next: END, previous: END };
        Self {
            link: link.clone(),
            entries: std::iter::repeat_with(entry).take(link.slots()).collect(),
            free: FreeSlots::new(link.slots() as Slot),
            classes: Table::filled(Queue::NEW, capacity),
            cold: Cold::new(capacity, policy.needs_special_counters),
            policy,
            generation: 1,
            packets: 0,
            reported_bad: 0,
            dropped: Burst::new(),
            ahead: LookAhead::new(),
        }
    }

    #[inline(always)]
    pub(super) fn has_fresh_backlog(&self) -> bool {
        self.packets <= FRESH_PACKETS
    }

    #[inline(always)]
    pub(super) fn has_cold_backlog(&self) -> bool {
        self.packets > CACHED_PACKETS
    }

    #[inline(always)]
    pub(super) fn has_long_backlog(&self) -> bool {
        self.packets > LONG_BACKLOG
    }

    /// What a discipline is told of the packet in `slot`.
    #[inline(always)]
    pub(super) fn describe(&self, slot: Slot) -> Head {
        let descriptor = &self.entries[slot].descriptor;
        Head {
            arrival: descriptor.arrival,
            order: descriptor.order(),
            slot,
            slack: descriptor.slack(),
            ..Head::with_cost(descriptor.cost())
        }
    }

    /// The first packet of a queue.
    #[inline(always)]
    pub(super) fn head(&self, class_id: ClassId) -> Option<Head> {
        let queue = &self.classes[class_id];
        self.entries.get(queue.head).map(|_| Head { backlog: queue.bytes, ..self.describe(queue.head) })
    }

    /// The slot behind `slot` in its queue.
    #[inline(always)]
    pub(super) fn behind(&self, slot: Slot) -> Option<Slot> {
        self.entries.get(slot).map(|entry| entry.next).filter(|&next| next < END)
    }

    /// The class whose last packet is in `slot`, if one's is. This finds the backlogged classes without a visit to
    /// the idle ones.
    pub(super) fn ending_at(&self, slot: Slot) -> Option<ClassId> {
        let entry = &self.entries[slot];
        (entry.packet.is_some() && entry.next >= END).then_some(entry.next & !END)
    }

    /// Takes the first packet off a queue that is not empty, and frees its slot. It stays counted in `packets`.
    #[inline(always)]
    pub(super) fn pop(&mut self, class_id: ClassId) -> (P, Descriptor) {
        let queue = &mut self.classes[class_id];
        let (slot, entry) = (queue.head, &mut self.entries[queue.head]);
        queue.head = entry.next;
        queue.bytes -= u64::from(entry.descriptor.cost());
        self.free.push(slot);
        (entry.packet.take().expect("a queued entry has its packet"), entry.descriptor)
    }

    /// Takes a class's head off its queue, and the packets behind it as far as `turn` goes and `chosen` has room, which it
    /// has for one. Returns their cost. They stay in their entries until [`Queues::collect`], and counted in `packets`.
    #[inline(always)]
    pub(super) fn choose(&mut self, class_id: ClassId, turn: Turn, chosen: &mut Chosen) -> u32 {
        let (queue, entries) = (&mut self.classes[class_id], &self.entries);
        let (mut slot, mut sent, mut count) = (queue.head, 0, chosen.count);
        let mut entry = &entries[slot];
        loop {
            (chosen.slots[count % BURST_SIZE], chosen.class_ids[count % BURST_SIZE]) = (slot, class_id);
            if chosen.fetching == Fetching::Singly {
                entry.packet.iter().for_each(P::prefetch_handle);
            }
            (sent, slot, count) = (sent + entry.descriptor.cost(), entry.next, count + 1);
            let Some(next) = entries.get(slot) else { break };
            if turn == Turn::ONE_PACKET || !turn.can_send(sent, next.descriptor.cost()) || count == BURST_SIZE
            {
                // It is needed as soon as the class sends again, which no discipline may have predicted.
                entries.prefetch(next.next);
                break;
            }
            entry = next;
        }
        (queue.head, chosen.count) = (slot, count);
        queue.bytes -= u64::from(sent);
        sent
    }

    /// The same for a class that has one packet, whose buffer is still in the cache.
    #[inline(always)]
    pub(super) fn choose_only(&mut self, class_id: ClassId, chosen: &mut Chosen) -> u32 {
        let queue = &mut self.classes[class_id];
        (chosen.slots[chosen.count % BURST_SIZE], chosen.class_ids[chosen.count % BURST_SIZE]) =
            (queue.head, class_id);
        (queue.head, chosen.count) = (END, chosen.count + 1);
        std::mem::take(&mut queue.bytes) as u32
    }

    /// Moves the `chosen` packets to the empty batch `out`, and frees their slots.
    #[inline(never)]
    pub(super) fn collect(&mut self, chosen: &Chosen, out: &mut Batch<P>) {
        let entries = &mut self.entries;
        let slots = chosen.slots[..chosen.count].iter().zip(&mut out.descriptors);
        assert!(out.packets.is_empty());
        out.packets.extend(slots.map(|(&slot, descriptor)| {
            let entry = &mut entries[slot];
            *descriptor = entry.descriptor;
            entry.packet.take().expect("a queued entry has its packet")
        }));
        if chosen.fetching == Fetching::Together {
            out.packets.iter().for_each(P::prefetch_handle);
        }
        out.class_ids = chosen.class_ids;
        self.free.push_first(&chosen.slots, chosen.count);
    }

    /// Makes any entry the head of its queue.
    pub(super) fn promote(&mut self, class_id: ClassId, slot: Slot) {
        let queue = &mut self.classes[class_id];
        if slot == queue.head {
            return;
        }
        let Entry { next, previous, .. } = self.entries[slot];
        self.entries[previous].next = next;
        match self.entries.get_mut(next) {
            Some(behind) => behind.previous = previous,
            None => queue.tail = previous,
        }
        self.entries[slot].next = queue.head;
        self.entries[queue.head].previous = slot;
        queue.head = slot;
    }

    /// Drops any queued packet. The discipline is not told.
    pub(super) fn discard(&mut self, class_id: ClassId, slot: Slot, reason: DropReason) {
        self.promote(class_id, slot);
        let (packet, descriptor) = self.pop(class_id);
        self.forgive_if_empty(class_id);
        self.judge_dropped(class_id, &descriptor, reason);
        self.classes[class_id].packets -= 1;
        self.packets -= 1;
        if let Some(frames) = &mut self.policy.frames {
            frames.dropped(slot);
        }
        packet.prefetch();
        self.refuse(class_id, packet, reason);
    }

    /// Counts a packet as dropped that has left its queue, and that the wire has not taken.
    pub(super) fn lose_staged(&mut self, class_id: ClassId, reason: DropReason) {
        self.cold.count_drops(class_id, reason, 1);
        self.classes[class_id].packets -= 1;
        self.packets -= 1;
    }

    /// Drops a packet that is in no queue.
    #[inline(always)]
    pub(super) fn refuse(&mut self, class_id: ClassId, packet: P, reason: DropReason) {
        let refused = &mut self.classes[class_id].refused;
        match refused.checked_add(1).filter(|_| reason == DropReason::BufferFull) {
            Some(more) => *refused = more,
            None => {
                self.cold.count_drops(class_id, DropReason::BufferFull, std::mem::take(refused));
                self.cold.count_drops(class_id, reason, 1);
            }
        }
        if self.dropped.is_full() {
            self.free_dropped();
        }
        self.dropped.push(packet);
    }

    #[inline]
    pub(super) fn free_dropped(&mut self) {
        if !self.dropped.is_empty() {
            P::free_all(&mut self.dropped);
        }
    }
}
