//! Shares the capacity that reservations leave unused among classes, by weight (thesis 3.2.1).

use crate::{
    ClassId, INITIAL_TAG, Level, Weights,
    parts::{CalendarQueue, Table, TagHeap},
};

/// The grant state of one class.
#[derive(Clone, Copy, Debug)]
struct ResidualClass {
    inverse_weight: u64,
    weight_units: u64,
    /// The grant level that the class has consumed, in whole steps; `step_remainder` is the fraction.
    used_steps: u64,
    step_remainder: u64,
    /// The grant level at the last `remove_class` call.
    level_at_removal: u64,
}

/// Divides the capacity that reservations leave unused among the backlogged classes, by weight (eq. 3.3).
///
/// `grant_level` is a wrapping virtual time, unrelated to the type [`Level`]. Its unit, the *step*, is at most
/// `STEP_BYTES` bytes for the class with the maximum weight. A class's *grant* is its credit in bytes, proportional to
/// its weight and to `grant_level - used_steps`. Its *claim* is its queue entry, keyed by the `grant_level` at which
/// that credit covers its head packet; the class is not visited before then. Remainders are carried, so shares are
/// exact.
#[derive(Debug)]
pub(crate) struct ResidualAllocator {
    classes: Table<ResidualClass>,
    /// The claims, keyed by step.
    near_claims: CalendarQueue,
    /// The claims at least `horizon_steps` ahead. Present only if the weight ratio is large enough to produce any.
    far_claims: Option<TagHeap>,
    horizon_steps: i64,
    /// A step is 2^`step_shift` in the units of [`Weights::inverse`].
    step_shift: u32,
    grant_level: u64,
    /// The level before it was last raised.
    previous_grant_level: u64,
    /// The sum of `weight_units` over the classes between `add_class` and `remove_class`.
    total_weight_units: u128,
    max_cost: u32,
}

/// The maximum size of a step in bytes, for the class with the maximum weight.
const STEP_BYTES: u64 = 64;
/// The maximum distance in steps of a claim in `near_claims`.
const MAX_HORIZON_STEPS: u64 = 1 << 14;

impl ResidualAllocator {
    /// Returns the bytes that each class of `level` can send in one period at its maximum rate.
    pub(crate) fn compute_max_quotas(level: &Level) -> Vec<f64> {
        level
            .classes
            .iter()
            .map(|class| class.effective_max_rate.compute_size_in(level.link.period).0 as f64)
            .collect()
    }

    /// Returns the maximum bytes by which all classes of `level` together can exceed their shares: one packet and
    /// one step each.
    pub(crate) fn compute_max_lead_bytes(level: &Level) -> f64 {
        let max_weight = level.each_weight().fold(level.weights.min_weight(), f64::max);
        level.competitors() * level.largest()
            + STEP_BYTES as f64 * level.each_weight().sum::<f64>() / max_weight
    }

    /// Creates an allocator for the classes and the link of `level`. It has no claims, and no class counts in
    /// `total_weight_units` until `add_class`.
    pub(crate) fn new(level: &Level) -> Self {
        let weights = level.weights;
        let max_weight = level.each_weight().fold(weights.min_weight(), f64::max);
        let max_packet_span = weights.inverse(weights.min_weight()) * u64::from(level.link.max_cost);
        let step_shift = (STEP_BYTES * weights.inverse(max_weight)).ilog2();
        let classes = level.each_weight().map(|weight| ResidualClass {
            inverse_weight: weights.inverse(weight),
            weight_units: weights.weight_to_units(weight),
            used_steps: INITIAL_TAG,
            step_remainder: 0,
            level_at_removal: INITIAL_TAG,
        });
        let horizon_steps = MAX_HORIZON_STEPS.min(level.max_calendar_fifos().saturating_mul(2));
        Self {
            classes: classes.collect(),
            near_claims: CalendarQueue::new(
                level.class_count(),
                2 * (max_packet_span >> step_shift).min(horizon_steps),
            ),
            far_claims: (max_packet_span >> step_shift >= horizon_steps)
                .then(|| TagHeap::new(level.class_count())),
            horizon_steps: horizon_steps as i64,
            step_shift,
            grant_level: INITIAL_TAG,
            previous_grant_level: INITIAL_TAG,
            total_weight_units: 0,
            max_cost: level.link.max_cost,
        }
    }

    #[inline(always)]
    pub(crate) fn prefetch(&self, class_id: ClassId) {
        self.classes.prefetch_existing(class_id);
        self.near_claims.prefetch(class_id);
    }

    /// Returns a class whose claim is shortly after the first, for prefetching.
    #[inline(always)]
    pub(crate) fn predict(&mut self) -> Option<ClassId> {
        self.near_claims.predict()
    }

    /// Sets the unused grant of `class_id` to zero, so that it gains nothing from the time when it was idle.
    #[inline(always)]
    pub(crate) fn reset_grant(&mut self, class_id: ClassId) {
        let class = &mut self.classes[class_id];
        class.used_steps = self.grant_level;
        class.step_remainder = 0;
    }

    /// Adds the weight of `class_id`, which must not be included yet, to the total that `grant_bytes` divides by. If
    /// `grant_level` has changed since `remove_class`, the class loses its unused grant. An *overdraft*, the bytes sent
    /// beyond the grant, is kept up to `max_cost`.
    #[inline(always)]
    pub(crate) fn add_class(&mut self, class_id: ClassId) {
        let class = &mut self.classes[class_id];
        self.total_weight_units += u128::from(class.weight_units);
        let max_overdraft_steps = ((class.inverse_weight * u64::from(self.max_cost)) >> self.step_shift) + 1;
        if class.level_at_removal != self.grant_level
            && class.used_steps.wrapping_sub(self.grant_level) > max_overdraft_steps
        {
            class.used_steps = self.grant_level;
            class.step_remainder = 0;
        }
    }

    /// Excludes `class_id` from later grants.
    #[inline(always)]
    pub(crate) fn remove_class(&mut self, class_id: ClassId) {
        let class = &mut self.classes[class_id];
        class.level_at_removal = self.grant_level;
        self.total_weight_units -= u128::from(class.weight_units);
    }

    /// Discards what `class_id` has not used of all grants except the latest.
    #[inline(always)]
    pub(crate) fn expire_old_grants(&mut self, class_id: ClassId) {
        let class = &mut self.classes[class_id];
        if (class.used_steps.wrapping_sub(self.previous_grant_level) as i64) < 0 {
            class.used_steps = self.previous_grant_level;
            class.step_remainder = 0;
        }
    }

    /// Whether no class has a claim.
    #[inline(always)]
    pub(crate) fn is_empty(&self) -> bool {
        self.near_claims.is_empty()
            && self.far_claims.as_ref().is_none_or(|far_claims| far_claims.first().is_none())
    }

    /// Returns whether `used_steps` of `class_id` is at most `grant_level`. That also holds with no credit left, so the
    /// grant may not cover the head packet.
    #[inline(always)]
    pub(crate) fn is_within_grant(&self, class_id: ClassId) -> bool {
        self.grant_level.wrapping_sub(self.classes[class_id].used_steps) as i64 >= 0
    }

    /// Moves claims that are now within the horizon to `near_claims`. If that is empty, raises `grant_level` to just
    /// before the nearest claim, and moves that claim.
    #[inline(always)]
    fn migrate_far_claims(&mut self) {
        let Some(far_claims) = &mut self.far_claims else { return };
        while let Some((class_id, step)) = far_claims.first() {
            if step.wrapping_sub(self.grant_level) as i64 >= self.horizon_steps {
                if !self.near_claims.is_empty() {
                    return;
                }
                // There is no earlier claim, so the level can skip to just before this one.
                self.grant_level = step.wrapping_sub(1);
            }
            far_claims.remove(class_id);
            self.near_claims.insert(class_id, step, self.grant_level);
        }
    }

    /// Raises the level by `bytes` divided among the classes, or further if that covers no claim. Returns `false`,
    /// and changes nothing, if there is no claim.
    pub(crate) fn grant_bytes(&mut self, bytes: u64) -> bool {
        let previous = self.grant_level;
        self.migrate_far_claims();
        let Some((_, first)) = self.near_claims.first(self.grant_level) else { return false };
        let steps = (u128::from(bytes) * Weights::INVERSE_TIMES_UNITS / self.total_weight_units.max(1))
            >> self.step_shift;
        let steps = (steps.min(1 << 56) as u64).max((first.wrapping_sub(previous) as i64).max(0) as u64);
        self.previous_grant_level = previous;
        self.grant_level = previous.wrapping_add(steps);
        true
    }

    /// Removes one claim that the grant level covers, and returns its class.
    #[inline(always)]
    pub(crate) fn pop_granted(&mut self) -> Option<ClassId> {
        self.near_claims.pop_due(self.grant_level).or_else(|| {
            let far_claims = self.far_claims.as_mut()?;
            let (class_id, _) =
                far_claims.first().filter(|&(_, step)| self.grant_level.wrapping_sub(step) as i64 >= 0)?;
            far_claims.remove(class_id);
            Some(class_id)
        })
    }

    /// Returns the step at which the grant of `class_id` covers `cost` more bytes.
    #[inline(always)]
    fn compute_grant_step(&self, class_id: ClassId, cost: u32) -> u64 {
        let class = &self.classes[class_id];
        let steps = (class.step_remainder + class.inverse_weight * u64::from(cost)) >> self.step_shift;
        class.used_steps.wrapping_add(steps + u64::from(cost > 0))
    }

    /// Inserts a claim of `cost` bytes for `class_id`, at the current level if that already covers it. A claim with
    /// a `cost` of 0 is covered as soon as the class has no overdraft.
    #[inline(always)]
    pub(crate) fn insert_claim(&mut self, class_id: ClassId, cost: u32) {
        let steps_ahead =
            (self.compute_grant_step(class_id, cost).wrapping_sub(self.grant_level) as i64).max(0);
        let step = self.grant_level.wrapping_add_signed(steps_ahead);
        match &mut self.far_claims {
            Some(far_claims) if steps_ahead >= self.horizon_steps => far_claims.insert(class_id, step),
            _ => self.near_claims.insert(class_id, step, self.grant_level),
        }
    }

    /// Removes the claim of `class_id`. Returns whether it had one.
    #[inline(always)]
    pub(crate) fn remove_claim(&mut self, class_id: ClassId) -> bool {
        self.near_claims.remove(class_id)
            || self.far_claims.as_mut().is_some_and(|far_claims| far_claims.remove(class_id))
    }

    /// Deducts `cost` bytes from the grant of `class_id`.
    #[inline(always)]
    pub(crate) fn charge_class(&mut self, class_id: ClassId, cost: u32) {
        let class = &mut self.classes[class_id];
        let used = class.step_remainder + class.inverse_weight * u64::from(cost);
        class.used_steps = class.used_steps.wrapping_add(used >> self.step_shift);
        class.step_remainder = used & ((1 << self.step_shift) - 1);
    }

    /// Sets `grant_level` to the step of the earliest claim and `previous_grant_level` to one step less, and returns
    /// that claim's class. The claim stays queued. Returns `None` if there is no claim.
    #[inline(always)]
    pub(crate) fn grant_next_claim(&mut self) -> Option<ClassId> {
        self.migrate_far_claims();
        let (class_id, step) = self.near_claims.rotate_to_first()?;
        self.previous_grant_level = step.wrapping_sub(1);
        self.grant_level = step;
        Some(class_id)
    }

    /// Sets the `weight` of `class_id`, converted to fixed point by `weights`, and resets its grant. An existing claim
    /// is reinserted for `head_cost` bytes. `total_weight_units` is not updated, so the caller brackets this with
    /// `remove_class` and `add_class` for a class that is included.
    pub(crate) fn set_weight(&mut self, class_id: ClassId, weight: f64, weights: &Weights, head_cost: u32) {
        self.classes[class_id].inverse_weight = weights.inverse(weight);
        self.classes[class_id].weight_units = weights.weight_to_units(weight);
        self.reset_grant(class_id);
        if self.remove_claim(class_id) {
            self.insert_claim(class_id, head_cost);
        }
    }
}
