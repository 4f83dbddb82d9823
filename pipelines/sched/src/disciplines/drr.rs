//! Deficit round robin (Shreedhar and Varghese, 1996): each class earns a quantum of bytes a round, in
//! proportion to its weight, and sends the packets that its deficit covers.
//!
//! M. Shreedhar and G. Varghese, "Efficient Fair Queueing Using Deficit Round Robin", IEEE/ACM Trans. Networking
//! 4(3), pp. 375-385, 1996.

use fairswitch_units::Time;

use crate::{
    ClassId, Decision, Discipline, Guarantee, Head, Level, QuantumScale, Turn, Upcoming, Weights,
    algorithms::{ActiveList, DeferredClasses, DeficitTable},
};

/// Returns each class's guarantee. Before a class has received `k` quanta, each other class has received at most `k
/// + 1`, and has also sent its carried deficit. One more packet may already be in transmission.
pub(super) fn compute_guarantees(level: &Level) -> Vec<Guarantee> {
    let quantum = QuantumScale::in_bytes(level);
    let carried_deficits = level.competitors() * level.largest();
    level.by_share(|class, share| {
        let rounds = compute_max_wait_rounds(quantum.compute_quantum(class.weight), level.largest());
        level.compute_deficit_guarantee(
            class,
            share,
            (1.0 - share) * rounds * quantum.round_size() + carried_deficits,
        )
    })
}

/// Returns the maximum number of rounds that a class with `quantum` per round waits. It is 2 if the class can be
/// deferred for a packet of `max_cost`, which loses its position in the round, and otherwise 1.
pub(super) fn compute_max_wait_rounds(quantum: f64, max_cost: f64) -> f64 {
    if DeferredClasses::can_defer(quantum, max_cost) { 2.0 } else { 1.0 }
}

/// The DRR discipline. With `IN_PACKETS`, every packet costs 1, which gives weighted round robin.
pub(crate) struct Drr<const IN_PACKETS: bool = false> {
    deficits: DeficitTable,
    active_list: ActiveList,
}

impl<const IN_PACKETS: bool> Drr<IN_PACKETS> {
    pub(super) fn new(level: &Level) -> Self {
        let quantum =
            if IN_PACKETS { QuantumScale::in_packets(level) } else { QuantumScale::in_bytes(level) };
        let max_cost = Self::cost_to_units(level.link.max_cost).into();
        Self {
            deficits: DeficitTable::new(quantum, level.each_weight()),
            active_list: ActiveList::new(
                level.class_count(),
                DeferredClasses::is_needed(level, quantum, max_cost),
            ),
        }
    }

    /// Converts `cost` in bytes to the unit of the deficit counters.
    #[inline(always)]
    fn cost_to_units(cost: u32) -> u32 {
        if IN_PACKETS { 1 } else { cost }
    }
}

impl<const IN_PACKETS: bool> Discipline for Drr<IN_PACKETS> {
    #[inline(always)]
    fn prefetch(&self, class_id: ClassId) {
        self.deficits.prefetch(class_id);
    }

    #[inline(always)]
    fn predict(&mut self, ahead: usize) -> Option<ClassId> {
        self.active_list.predict(ahead).inspect(|&class_id| self.prefetch(class_id))
    }

    #[inline(always)]
    fn foresee(&mut self, turn_count: usize, hints: &mut Upcoming) {
        if !IN_PACKETS {
            self.active_list.predict_batch(turn_count, hints);
        }
    }

    #[inline(always)]
    fn activate(&mut self, class_id: ClassId, head: &Head, _: Time) {
        self.deficits.activate_class(&mut self.active_list, class_id, Self::cost_to_units(head.cost));
    }

    #[inline(always)]
    fn peek(&mut self, _: Time) -> Decision {
        self.deficits.peek(&mut self.active_list).into()
    }

    #[inline(always)]
    fn turn(&self, class_id: ClassId, _: Time) -> Turn {
        if IN_PACKETS { Turn::ONE_PACKET } else { self.deficits.get_quota(class_id) }
    }

    #[inline(always)]
    fn dequeued(&mut self, class_id: ClassId, cost: u32, next: Option<&Head>, _: Time) {
        self.deficits.advance_first_class(
            &mut self.active_list,
            class_id,
            Self::cost_to_units(cost),
            next.map(|head| Self::cost_to_units(head.cost)),
        );
    }

    fn head_dropped(&mut self, class_id: ClassId, next: Option<&Head>, _: Time) {
        self.deficits.advance_class(
            &mut self.active_list,
            class_id,
            0,
            next.map(|head| Self::cost_to_units(head.cost)),
        );
    }

    fn set_weight(&mut self, class_id: ClassId, weight: f64, _: &Weights) {
        self.deficits.set_weight(class_id, weight);
    }
}
