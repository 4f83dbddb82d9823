//! Strict priority, 0 first, with deficit rounds among classes of equal priority.

use fairswitch_units::Time;

use crate::{
    ClassId, ClassSpec, Decision, Discipline, Guarantee, Head, Level, QuantumScale, Turn, Upcoming, Weights,
    algorithms::{ActiveList, DeferredClasses, DeficitTable},
    disciplines::drr,
    parts::Bitmap,
};

/// Returns each class's guarantee. The highest priority can starve the others, so only its classes have one: their
/// `drr` shares.
pub(super) fn compute_guarantees(level: &Level) -> Vec<Guarantee> {
    let first = level.classes.iter().map(|class| class.priority).min();
    let mask_weight = |class: &ClassSpec| ClassSpec {
        weight: if Some(class.priority) == first { class.weight } else { 0.0 },
        ..class.clone()
    };
    drr::compute_guarantees(&Level {
        classes: &level.classes.iter().map(mask_weight).collect::<Vec<_>>(),
        ..*level
    })
}

/// The strict priority discipline. A *tier* is one DRR round, and lower tier indices are served first.
pub(crate) struct Priority {
    deficits: DeficitTable,
    /// Each class's tier. Within a priority, the classes of weight 0 have a later tier of their own.
    tier_indices: Vec<u32>,
    tiers: Vec<ActiveList>,
    /// The tiers that may contain a backlogged class.
    active_tiers: Bitmap,
}

impl Priority {
    pub(super) fn new(level: &Level) -> Self {
        let ranks = || level.classes.iter().map(|class| (class.priority, class.weight == 0.0));
        let mut sorted: Vec<(u32, bool)> = ranks().collect();
        sorted.sort_unstable();
        let quantum = QuantumScale::in_bytes(level);
        let can_defer = DeferredClasses::is_needed(level, quantum, level.largest());
        let (distinct, tiers): (Vec<_>, Vec<_>) = sorted
            .chunk_by(|a, b| a == b)
            .map(|tier| (tier[0], ActiveList::new(tier.len(), can_defer)))
            .unzip();
        Self {
            deficits: DeficitTable::new(quantum, level.each_weight()),
            tier_indices: ranks()
                .map(|rank| distinct.partition_point(|&other| other < rank) as u32)
                .collect(),
            tiers,
            active_tiers: Bitmap::new(distinct.len()),
        }
    }
}

impl Discipline for Priority {
    #[inline(always)]
    fn prefetch(&self, class_id: ClassId) {
        self.deficits.prefetch(class_id);
    }

    #[inline(always)]
    fn predict(&mut self, ahead: usize) -> Option<ClassId> {
        self.tiers[self.active_tiers.next(0)?].predict(ahead).inspect(|&class_id| self.prefetch(class_id))
    }

    #[inline(always)]
    fn foresee(&mut self, turn_count: usize, hints: &mut Upcoming) {
        if let Some(tier) = self.active_tiers.next(0) {
            self.tiers[tier].predict_batch(turn_count, hints);
        }
    }

    #[inline(always)]
    fn activate(&mut self, class_id: ClassId, head: &Head, _: Time) {
        let tier = self.tier_indices[class_id as usize] as usize;
        self.deficits.activate_class(&mut self.tiers[tier], class_id, head.cost);
        self.active_tiers.insert(tier);
    }

    #[inline(always)]
    fn peek(&mut self, _: Time) -> Decision {
        while let Some(tier) = self.active_tiers.next(0) {
            match self.deficits.peek(&mut self.tiers[tier]) {
                Some(class_id) => return Decision::Send(class_id),
                None => self.active_tiers.remove(tier),
            }
        }
        Decision::Idle
    }

    #[inline(always)]
    fn turn(&self, class_id: ClassId, _: Time) -> Turn {
        self.deficits.get_quota(class_id)
    }

    #[inline(always)]
    fn dequeued(&mut self, class_id: ClassId, cost: u32, next: Option<&Head>, _: Time) {
        let tier = self.tier_indices[class_id as usize] as usize;
        self.deficits.advance_class(&mut self.tiers[tier], class_id, cost, next.map(|head| head.cost));
        if self.tiers[tier].is_empty() {
            self.active_tiers.remove(tier);
        }
    }

    fn head_dropped(&mut self, class_id: ClassId, next: Option<&Head>, now: Time) {
        self.dequeued(class_id, 0, next, now);
    }

    fn set_weight(&mut self, class_id: ClassId, weight: f64, _: &Weights) {
        self.deficits.set_weight(class_id, weight);
    }
}
