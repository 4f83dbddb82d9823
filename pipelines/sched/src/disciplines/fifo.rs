//! First in, first out, across all classes of the port.
//!
//! Classes keep their own queues, for their limits and counters. The discipline has one list of all their packets in
//! arrival order, so its cost is constant. Two kinds of packet cannot be listed, and their classes' heads are merged
//! by a heap instead: those that were queued before the discipline was built, and those of a port on which a ceiling
//! or flow queueing reorders packets.

use fairswitch_units::Time;

use crate::{
    ArrivalAware, ClassId, ClassSpec, Decision, Discipline, Guarantee, Head, Level,
    parts::{JumpPointers, Links, TagHeap},
};

/// Returns each class's guarantee. A class has a guaranteed rate only if it is the only class. A packet that is not
/// dropped waits at most for the backlog that the queue limits and the buffer allow.
pub(super) fn compute_guarantees(level: &Level) -> Vec<Guarantee> {
    if let [class] = level.classes {
        return vec![level.latency_rate(class, 1.0, 0.0)];
    }
    let max_cost = level.largest();
    let compute_max_queue_bytes = |class: &ClassSpec| {
        (class.limit.bytes as f64).max(max_cost).min(f64::from(class.limit.packets) * max_cost)
    };
    let max_bytes_ahead = level
        .classes
        .iter()
        .map(compute_max_queue_bytes)
        .sum::<f64>()
        .min(f64::from(level.link.buffer_packets) * max_cost);
    let delay = level.compute_tx_time(max_bytes_ahead + max_cost);
    level
        .classes
        .iter()
        .map(|class| Guarantee { delay: class.contract.map(|_| delay), ..Guarantee::default() })
        .collect()
}

/// The list entry of one queued packet.
#[derive(Clone, Copy, Default)]
struct FifoEntry {
    class_id: ClassId,
    /// The class of a packet further back in the list, to be prefetched when this one is first.
    prefetch_class_id: ClassId,
}

/// The FIFO discipline for a port with several classes.
pub(crate) struct Fifo {
    /// A single list of packet slots, in arrival order.
    packets: Links<FifoEntry>,
    jump_pointers: JumpPointers,
    uses_packet_list: bool,
    /// The classes whose heads are not in `packets`, keyed by [`Head::order`]. Those heads are older than all listed
    /// packets.
    unlisted_heads: TagHeap,
}

impl Fifo {
    pub(super) fn new(level: &Level) -> Self {
        Self {
            packets: Links::new(level.link.slot_count, 1),
            jump_pointers: JumpPointers::default(),
            uses_packet_list: level
                .classes
                .iter()
                .all(|class| class.max_rate.is_none() && !class.is_reordered),
            unlisted_heads: TagHeap::new(level.class_count()),
        }
    }

    /// Adds `class_id` to `unlisted_heads` if its new head `next` is not in the packet list.
    #[inline(always)]
    fn insert_head(&mut self, class_id: ClassId, next: Option<&Head>) {
        if let Some(head) = next.filter(|head| !self.packets.is_listed(head.slot)) {
            self.unlisted_heads.insert(class_id, head.order);
        }
    }
}

impl Discipline for Fifo {
    #[inline(always)]
    fn predict(&mut self, _: usize) -> Option<ClassId> {
        self.packets.first(0).map(|slot| self.packets[slot].prefetch_class_id)
    }

    #[inline(always)]
    fn activate(&mut self, class_id: ClassId, head: &Head, now: Time) {
        if head.is_new {
            self.enqueued(class_id, head, now);
        }
        self.insert_head(class_id, Some(head));
    }

    #[inline(always)]
    fn peek(&mut self, _: Time) -> Decision {
        let listed = || self.packets.first(0).map(|slot| self.packets[slot].class_id);
        self.unlisted_heads.first().map(|(class_id, _)| class_id).or_else(listed).into()
    }

    #[inline(always)]
    fn dequeued(&mut self, class_id: ClassId, _: u32, next: Option<&Head>, _: Time) {
        match (self.unlisted_heads.first(), self.packets.first(0)) {
            (None, Some(slot)) => {
                self.packets.remove(slot);
            }
            _ => {
                self.unlisted_heads.remove(class_id);
                self.insert_head(class_id, next);
            }
        }
    }

    fn head_dropped(&mut self, class_id: ClassId, next: Option<&Head>, _: Time) {
        self.unlisted_heads.remove(class_id);
        self.insert_head(class_id, next);
    }

    #[inline(always)]
    fn arrival_aware(&mut self) -> Option<&mut dyn ArrivalAware> {
        Some(self)
    }
}

impl ArrivalAware for Fifo {
    #[inline(always)]
    fn enqueued(&mut self, class_id: ClassId, packet: &Head, _: Time) {
        if self.uses_packet_list {
            self.packets[packet.slot].class_id = class_id;
            self.packets[self.jump_pointers.push(packet.slot)].prefetch_class_id = class_id;
            self.packets.push_back(0, packet.slot);
        }
    }

    fn withdrawn(&mut self, _: ClassId, packet: &Head) {
        if self.packets.is_listed(packet.slot) {
            self.packets.remove(packet.slot);
        }
    }
}

/// The FIFO discipline for a port with one class, whose queue is already in arrival order.
#[derive(Default)]
pub(crate) struct SingleClassFifo {
    is_backlogged: bool,
}

impl Discipline for SingleClassFifo {
    #[inline(always)]
    fn activate(&mut self, _: ClassId, _: &Head, _: Time) {
        self.is_backlogged = true;
    }

    #[inline(always)]
    fn peek(&mut self, _: Time) -> Decision {
        self.is_backlogged.then_some(0).into()
    }

    #[inline(always)]
    fn dequeued(&mut self, class_id: ClassId, _: u32, next: Option<&Head>, now: Time) {
        self.head_dropped(class_id, next, now);
    }

    #[inline(always)]
    fn head_dropped(&mut self, _: ClassId, next: Option<&Head>, _: Time) {
        self.is_backlogged = next.is_some();
    }
}
