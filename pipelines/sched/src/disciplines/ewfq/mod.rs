//! Extended and enhanced weighted fair queueing (Tufail and Cousin): a pointer cycles through a precomputed service
//! order, which spaces each class's packets nearly as GPS would.
//!
//! A slot is worth `quantum` bytes, with a deficit. Only the next slot of each backlogged class is marked
//! in a bitmap, so the pointer passes idle classes without a scan.
//!
//! M. Tufail and B. Cousin, "An Extended Weighted Fair Queuing (EWFQ) Algorithm for Broadband Applications
//! Including Multicast Traffic", Publication interne 1158, Projet Adp, November 1997. The enhanced form is from a
//! companion paper on Enhanced Weighted Fair Queuing, whose title page our copy lacks.

mod order;

use fairswitch_units::Time;

use self::order::SlotAllocation;
pub(super) use self::order::SlotPlacement;
use crate::{
    ClassId, Decision, Discipline, Guarantee, Head, Level,
    parts::{Bitmap, Table},
    quantum,
};

/// Returns each class's guarantee. Its latency is derived from the service order: the range of its slots' offsets
/// from an even spacing, plus one spacing. Deficits add the same terms as under `drr`.
pub(super) fn compute_guarantees(level: &Level, placement: SlotPlacement) -> Vec<Guarantee> {
    let allocations = order::allocate_slots(level);
    let cycle = order::build_service_order(level, &allocations, placement);
    let total: f64 = allocations
        .iter()
        .map(|allocation| f64::from(allocation.slot_count) * allocation.quanta_per_slot)
        .sum();
    let spacing = |class_id: usize| total / f64::from(allocations[class_id].slot_count);
    // By class id: the number of slots seen, and the minimum and maximum offset from an even spacing.
    let mut offset_ranges = vec![(0.0, f64::MAX, f64::MIN); level.class_count()];
    let mut position = 0.0;
    for class_id in cycle.into_iter().map(|class_id| class_id as usize) {
        let (seen_count, min_offset, max_offset) = offset_ranges[class_id];
        let offset = position - seen_count * spacing(class_id);
        offset_ranges[class_id] = (seen_count + 1.0, min_offset.min(offset), max_offset.max(offset));
        position += allocations[class_id].quanta_per_slot;
    }
    let max_cost = level.largest();
    let weights = level.each_weight().sum::<f64>();
    let slot = quantum::compute_slot_bytes(level);
    let carried_deficits = (level.competitors() + 1.0) * max_cost;
    let guarantee = |(class_id, class): (usize, &crate::ClassSpec)| {
        let share = class.weight / weights;
        let (_, min_offset, max_offset) = offset_ranges[class_id];
        let latency = (max_offset - min_offset + spacing(class_id)) * slot + carried_deficits;
        if class.weight > 0.0 {
            level.compute_deficit_guarantee(class, share, latency)
        } else {
            Guarantee::default()
        }
    };
    level.classes.iter().enumerate().map(guarantee).collect()
}

/// The fraction bits of a deficit, since a slot's quantum can be less than one byte.
const DEFICIT_FRACTION_BITS: u32 = 24;

/// The deficit and the slots of one class.
#[derive(Clone, Copy, Debug, Default)]
#[repr(align(32))]
struct EwfqSession {
    deficit: u64,
    slot_quantum: u64,
    /// The class's slots are `slots_by_class[start_index..end_index]`, and the active one is at `next_index`.
    start_index: u32,
    end_index: u32,
    next_index: u32,
    head_cost: u32,
}

impl EwfqSession {
    /// Returns the number of cycles until the deficit covers the head, rounded down. The deficit must not already
    /// exceed the head's cost.
    fn compute_cycles_needed(&self) -> u64 {
        ((u64::from(self.head_cost) << DEFICIT_FRACTION_BITS) - self.deficit)
            / self.slot_quantum
            / u64::from(self.end_index - self.start_index)
    }

    /// Returns whether the deficit covers the cost of the head packet: its length plus link overhead.
    #[inline(always)]
    fn can_send_head(&self) -> bool {
        self.deficit >= u64::from(self.head_cost) << DEFICIT_FRACTION_BITS
    }
}

/// The EWFQ discipline.
pub(crate) struct Ewfq {
    sessions: Table<EwfqSession>,
    /// The class of each slot.
    service_order: Table<ClassId>,
    /// All slot numbers, grouped by class and ascending within each class.
    slots_by_class: Vec<u32>,
    active_slots: Bitmap,
    /// The slot after the one in service.
    next_slot: u32,
    /// The class that owns the slot in service, `next_slot - 1`.
    current_class: Option<ClassId>,
}

impl Ewfq {
    pub(super) fn new(level: &Level, placement: SlotPlacement) -> Self {
        let allocations = order::allocate_slots(level);
        let cycle = order::build_service_order(level, &allocations, placement);
        let slot = quantum::compute_slot_bytes(level);
        let mut end = 0;
        let session = |allocation: &SlotAllocation| {
            end += allocation.slot_count;
            let slot_quantum =
                (allocation.quanta_per_slot * slot * f64::from(1u32 << DEFICIT_FRACTION_BITS)).ceil() as u64;
            EwfqSession {
                slot_quantum: slot_quantum.max(1),
                start_index: end - allocation.slot_count,
                end_index: end,
                next_index: end - allocation.slot_count,
                ..EwfqSession::default()
            }
        };
        let mut sessions: Table<EwfqSession> = allocations.iter().map(session).collect();
        let mut slots = vec![0; cycle.len()];
        for (slot, &class_id) in cycle.iter().enumerate() {
            let session = &mut sessions[class_id];
            slots[session.next_index as usize] = slot as u32;
            session.next_index += 1;
        }
        Self {
            sessions,
            active_slots: Bitmap::new(cycle.len()),
            service_order: cycle.into_iter().collect(),
            slots_by_class: slots,
            next_slot: 0,
            current_class: None,
        }
    }

    /// Marks the next slot of `class_id` as active instead of the slot that has just ended.
    #[inline(always)]
    fn advance_active_slot(&mut self, class_id: ClassId) {
        let session = &mut self.sessions[class_id];
        if session.end_index - session.start_index > 1 {
            self.active_slots.remove(self.next_slot as usize - 1);
            session.next_index = if session.next_index + 1 == session.end_index {
                session.start_index
            } else {
                session.next_index + 1
            };
            self.active_slots.insert(self.slots_by_class[session.next_index as usize] as usize);
        }
    }
}

impl Discipline for Ewfq {
    /// Returns the owner of the slot `ahead` of the pointer. That class may be idle, but on a congested port most
    /// are not.
    #[inline(always)]
    fn predict(&mut self, ahead: usize) -> Option<ClassId> {
        self.service_order.get(self.next_slot + ahead as u32).copied()
    }

    #[inline(always)]
    fn prefetch(&self, class_id: ClassId) {
        self.sessions.prefetch(class_id);
    }

    #[inline(always)]
    fn activate(&mut self, class_id: ClassId, head: &Head, _: Time) {
        let session = &mut self.sessions[class_id];
        let class_slots = &self.slots_by_class[session.start_index as usize..session.end_index as usize];
        let passed = class_slots.partition_point(|&slot| slot < self.next_slot);
        let index = if passed < class_slots.len() { passed } else { 0 };
        session.deficit = 0;
        session.head_cost = head.cost;
        session.next_index = session.start_index + index as u32;
        self.active_slots.insert(class_slots[index] as usize);
    }

    #[inline(always)]
    fn peek(&mut self, _: Time) -> Decision {
        // If all backlogged classes have very small slot quanta, whole cycles pass with nothing sent. The next cycle
        // is then multiplied by the number of cycles until some class can send.
        let mut wrap_count = 0u32;
        let mut cycle_multiplier = 1;
        let mut min_cycles_needed = u64::MAX;
        loop {
            if let Some(class_id) = self.current_class {
                if self.sessions[class_id].can_send_head() {
                    return Decision::Send(class_id);
                }
                self.advance_active_slot(class_id);
            }
            let Some(slot) = self.active_slots.next(self.next_slot as usize).or_else(|| {
                cycle_multiplier = if wrap_count > 0 { min_cycles_needed.max(1) } else { 1 };
                min_cycles_needed = u64::MAX;
                wrap_count += 1;
                self.active_slots.next(0)
            }) else {
                return Decision::Idle;
            };
            let class_id = self.service_order[slot as u32];
            let session = &mut self.sessions[class_id];
            session.deficit += session.slot_quantum.saturating_mul(cycle_multiplier);
            self.next_slot = slot as u32 + 1;
            self.current_class = Some(class_id);
            if session.can_send_head() {
                return Decision::Send(class_id);
            }
            if wrap_count > 0 {
                min_cycles_needed = min_cycles_needed.min(session.compute_cycles_needed());
            }
        }
    }

    #[inline(always)]
    fn dequeued(&mut self, class_id: ClassId, cost: u32, next: Option<&Head>, _: Time) {
        let session = &mut self.sessions[class_id];
        if let Some(head) = next {
            session.deficit = session.deficit.saturating_sub(u64::from(cost) << DEFICIT_FRACTION_BITS);
            session.head_cost = head.cost;
        } else {
            self.active_slots.remove(self.next_slot as usize - 1);
            self.current_class = None;
        }
    }

    fn head_dropped(&mut self, class_id: ClassId, next: Option<&Head>, now: Time) {
        if next.is_some() || self.current_class == Some(class_id) {
            self.dequeued(class_id, 0, next, now);
        } else {
            self.active_slots
                .remove(self.slots_by_class[self.sessions[class_id].next_index as usize] as usize);
        }
    }
}
