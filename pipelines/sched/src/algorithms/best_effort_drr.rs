//! Deficit round robin for packets that a discipline has no other rule for. Classes of weight 0 share equally when
//! no other class is backlogged.

use super::{ActiveList, DeferredClasses, DeficitTable};
use crate::{ClassId, Level, QuantumScale};

/// Two DRR rounds in strict priority: classes with a positive weight, then classes of weight 0.
#[derive(Debug)]
pub(crate) struct BestEffortDrr {
    deficits: DeficitTable,
    /// Index 0 holds the classes with a positive weight, and index 1 those of weight 0.
    active_lists: [ActiveList; 2],
}

impl BestEffortDrr {
    pub(crate) fn new(level: &Level) -> Self {
        let zero_weight = level.each_weight().filter(|&weight| weight == 0.0).count();
        let quantum = QuantumScale::in_bytes(level);
        let can_defer = DeferredClasses::is_needed(level, quantum, level.largest());
        Self {
            deficits: DeficitTable::new(quantum, level.each_weight()),
            active_lists: [level.class_count() - zero_weight, zero_weight]
                .map(|class_count| ActiveList::new(class_count, can_defer)),
        }
    }

    /// Appends the idle class `class_id`, whose head is `cost` bytes, to its round.
    #[inline]
    pub(crate) fn activate_class(&mut self, class_id: ClassId, cost: u32) {
        self.deficits.activate_class(
            &mut self.active_lists[usize::from(self.deficits.is_zero_weight(class_id))],
            class_id,
            cost,
        );
    }

    /// Returns the class to serve next, without charging it. Advances the round as needed, which adds quanta to
    /// deficits. Returns `None` if no class is backlogged.
    #[inline]
    pub(crate) fn peek(&mut self) -> Option<ClassId> {
        let [weighted, zero_weight] = &mut self.active_lists;
        self.deficits.peek(weighted).or_else(|| self.deficits.peek(zero_weight))
    }

    /// Charges `charge` bytes to the active class `class_id`. `next_cost` is the cost of its new head; `None`
    /// removes the class.
    #[inline]
    pub(crate) fn advance_class(&mut self, class_id: ClassId, charge: u32, next_cost: Option<u32>) {
        self.deficits.advance_class(
            &mut self.active_lists[usize::from(self.deficits.is_zero_weight(class_id))],
            class_id,
            charge,
            next_cost,
        );
    }

    pub(crate) fn set_weight(&mut self, class_id: ClassId, weight: f64) {
        self.deficits.set_weight(class_id, weight);
    }
}
