//! WF2Q+ (Bennett and Zhang, 1997): WF2Q's choice, under a virtual time that needs no fluid server. It
//! grows with the bytes sent, and jumps to the earliest start tag rather than let the link idle.
//!
//! A packet's *start tag* and *finish tag* are the virtual times at which its service would start and end under ideal
//! weighted sharing. A packet's *cost* is its length plus link overhead, in bytes.
//!
//! Tags have 128 bits here, so that the tag of a long-idle class is never mistaken for a future one. The heaps use
//! the low 64: the heads' tags are within a few packets, of at most 2^60, of each other.
//!
//! J. C. R. Bennett and H. Zhang, "Hierarchical Packet Fair Queueing Algorithms", IEEE/ACM Trans. Networking 5(5),
//! pp. 675-689, 1997.

use fairswitch_units::Time;

use crate::{
    ClassId, Decision, Discipline, Guarantee, Head, INITIAL_TAG, Level, Weights, algorithms::SeffQueue,
    compute_finish_key, parts::Table,
};

/// Returns the guarantees of `wfq` with one more packet of latency, since virtual time already includes the whole
/// packet in transmission.
pub(super) fn compute_guarantees(level: &Level) -> Vec<Guarantee> {
    level.by_share(|class, share| level.latency_rate(class, share, 3.0 * level.largest()))
}

/// The start tag and the cost of one class's head.
#[derive(Clone, Copy, Debug)]
#[repr(align(32))]
struct Wf2qPlusClass {
    /// The head's start tag; while the class is idle, the last packet's finish tag.
    start_tag: u128,
    inverse_weight: u64,
    head_cost: u32,
}

/// The WF2Q+ discipline.
pub(crate) struct Wf2qPlus {
    classes: Table<Wf2qPlusClass>,
    heads: SeffQueue,
    virtual_time: u128,
    /// The sum of the classes' scaled weights. `virtual_time_per_byte` is 2^96 divided by it, rounded down.
    total_scaled_weight: u128,
    virtual_time_per_byte: u64,
}

/// Returns 2^96 divided by `inverse_weight`, rounded up.
fn compute_scaled_weight(inverse_weight: u64) -> u128 {
    (1u128 << 96).div_ceil(inverse_weight.into())
}

impl Wf2qPlus {
    pub(super) fn new(level: &Level) -> Self {
        let classes = level
            .each_weight()
            .map(|weight| Wf2qPlusClass {
                start_tag: 0,
                inverse_weight: level.weights.inverse(weight),
                head_cost: 0,
            })
            .collect();
        let mut discipline = Self {
            classes,
            heads: SeffQueue::new(level.class_count()),
            virtual_time: INITIAL_TAG.into(),
            total_scaled_weight: 0,
            virtual_time_per_byte: 0,
        };
        discipline.set_total_scaled_weight(
            level
                .classes
                .iter()
                .filter(|class| class.is_live() && class.weight > 0.0)
                .map(|class| compute_scaled_weight(level.weights.inverse(class.weight)))
                .sum(),
        );
        discipline
    }

    /// Returns the virtual time by which the start tag of `class_id` lags.
    pub(super) fn compute_lag(&self, class_id: ClassId) -> u128 {
        self.virtual_time.saturating_sub(self.classes[class_id].start_tag)
    }

    /// Activates `class_id` with a head of `cost` bytes, and a start tag at most `lag` before virtual time.
    pub(super) fn activate_with_lag(&mut self, class_id: ClassId, cost: u32, lag: u128) {
        self.insert_head(class_id, self.classes[class_id].start_tag.max(self.virtual_time - lag), cost);
    }

    /// Sets `total_scaled_weight`, and recomputes `virtual_time_per_byte` from it.
    fn set_total_scaled_weight(&mut self, total_scaled_weight: u128) {
        // Scaled weights are rounded up, so a margin of 2^44 keeps the quotient exact for simple weights.
        self.total_scaled_weight = total_scaled_weight;
        self.virtual_time_per_byte = (((1u128 << 96) + (1 << 44)) / total_scaled_weight.max(1 << 48)) as u64;
    }

    /// Queues `class_id` with a head of `cost` bytes and `start_tag`.
    #[inline(always)]
    fn insert_head(&mut self, class_id: ClassId, start_tag: u128, cost: u32) {
        let state = &mut self.classes[class_id];
        state.start_tag = start_tag;
        state.head_cost = cost;
        self.heads.insert(
            class_id,
            start_tag as u64,
            compute_finish_key(start_tag as u64, cost, state.inverse_weight),
            self.virtual_time as u64,
        );
    }
}

impl Discipline for Wf2qPlus {
    #[inline(always)]
    fn prefetch(&self, class_id: ClassId) {
        self.heads.prefetch(class_id);
        self.classes.prefetch_existing(class_id);
    }

    #[inline(always)]
    fn predict(&mut self, _: usize) -> Option<ClassId> {
        self.heads.predict()
    }

    #[inline(always)]
    fn activate(&mut self, class_id: ClassId, head: &Head, _: Time) {
        self.insert_head(class_id, self.classes[class_id].start_tag.max(self.virtual_time), head.cost);
    }

    #[inline(always)]
    fn peek(&mut self, _: Time) -> Decision {
        let Some((class_id, time_jump)) = self.heads.peek(self.virtual_time as u64) else {
            return Decision::Idle;
        };
        self.virtual_time += u128::from(time_jump);
        Decision::Send(class_id)
    }

    #[inline(always)]
    fn dequeued(&mut self, class_id: ClassId, cost: u32, next: Option<&Head>, _: Time) {
        self.heads.remove(class_id);
        self.virtual_time += u128::from(u64::from(cost) * self.virtual_time_per_byte);
        let state = &mut self.classes[class_id];
        state.start_tag += u128::from(u64::from(cost) * state.inverse_weight);
        if let Some(head) = next {
            self.insert_head(class_id, self.classes[class_id].start_tag, head.cost);
        }
    }

    fn head_dropped(&mut self, class_id: ClassId, next: Option<&Head>, now: Time) {
        self.dequeued(class_id, 0, next, now);
    }

    fn set_weight(&mut self, class_id: ClassId, weight: f64, weights: &Weights) {
        let state = &mut self.classes[class_id];
        let old = std::mem::replace(&mut state.inverse_weight, weights.inverse(weight));
        state.start_tag = self.virtual_time
            + state.start_tag.saturating_sub(self.virtual_time) * u128::from(state.inverse_weight)
                / u128::from(old);
        let Wf2qPlusClass { start_tag, inverse_weight, head_cost: cost } = *state;
        self.set_total_scaled_weight(
            self.total_scaled_weight + compute_scaled_weight(inverse_weight) - compute_scaled_weight(old),
        );
        if self.heads.remove(class_id) {
            self.insert_head(class_id, start_tag, cost);
        }
    }
}
