//! Self-clocked fair queueing (Golestani, 1994): the head with the smallest finish tag is served first, and virtual
//! time is the tag of the packet in service (thesis eq. 2.4 to 2.6).
//!
//! A packet's *start tag* and *finish tag* are the virtual times at which its service would start and end under ideal
//! weighted sharing. A packet's *cost* is its length plus link overhead, in bytes.
//!
//! Tags wrap. The heads' tags are within one packet, at most 2^60, of virtual time. An idle class needs no tag,
//! because virtual time has already reached its last one.
//!
//! S. J. Golestani, "A Self-Clocked Fair Queueing Scheme for Broadband Applications", Proc. IEEE INFOCOM '94, pp.
//! 636-646.

use fairswitch_units::Time;

use crate::{
    ClassId, Decision, Discipline, Guarantee, Head, INITIAL_TAG, Level, Weights, compute_finish_key,
    parts::{Table, TagHeap},
};

/// Returns each class's guarantee: its weighted share, after one maximum-size packet of every class.
pub(super) fn compute_guarantees(level: &Level) -> Vec<Guarantee> {
    let latency_bytes = level.competitors() * level.largest();
    level.by_share(|class, share| level.latency_rate(class, share, latency_bytes))
}

/// The start tag and the cost of one class's head.
#[derive(Clone, Copy, Debug)]
struct ScfqClass {
    start_tag: u64,
    inverse_weight: u64,
    head_cost: u32,
}

/// The SCFQ discipline.
pub(crate) struct Scfq {
    classes: Table<ScfqClass>,
    heads: TagHeap,
    virtual_time: u64,
}

impl Scfq {
    pub(super) fn new(level: &Level) -> Self {
        let classes = level.each_weight().map(|weight| ScfqClass {
            start_tag: 0,
            inverse_weight: level.weights.inverse(weight),
            head_cost: 0,
        });
        Self {
            classes: classes.collect(),
            heads: TagHeap::new(level.class_count()),
            virtual_time: INITIAL_TAG,
        }
    }

    /// Queues `class_id` by the finish tag of a head of `cost` bytes with `start_tag`.
    #[inline(always)]
    fn insert_head(&mut self, class_id: ClassId, start_tag: u64, cost: u32) {
        let state = &mut self.classes[class_id];
        state.start_tag = start_tag;
        state.head_cost = cost;
        self.heads.insert(class_id, compute_finish_key(start_tag, cost, state.inverse_weight));
    }
}

impl Discipline for Scfq {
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
        self.insert_head(class_id, self.virtual_time, head.cost);
    }

    #[inline(always)]
    fn peek(&mut self, _: Time) -> Decision {
        self.heads.first().map(|(class_id, _)| class_id).into()
    }

    #[inline(always)]
    fn dequeued(&mut self, class_id: ClassId, cost: u32, next: Option<&Head>, _: Time) {
        self.heads.remove(class_id);
        let ScfqClass { start_tag, inverse_weight, head_cost: announced_cost } = self.classes[class_id];
        let finish = |cost: u32| start_tag.wrapping_add(u64::from(cost) * inverse_weight);
        // A head that replaced a larger, dropped one can have a finish tag before virtual time.
        self.virtual_time = self
            .virtual_time
            .wrapping_add((finish(announced_cost).wrapping_sub(self.virtual_time) as i64).max(0) as u64);
        if let Some(head) = next {
            self.insert_head(class_id, finish(cost), head.cost);
        }
    }

    fn head_dropped(&mut self, class_id: ClassId, next: Option<&Head>, _: Time) {
        self.heads.remove(class_id);
        if let Some(head) = next {
            self.insert_head(class_id, self.classes[class_id].start_tag, head.cost);
        }
    }

    fn set_weight(&mut self, class_id: ClassId, weight: f64, weights: &Weights) {
        self.classes[class_id].inverse_weight = weights.inverse(weight);
        if self.heads.remove(class_id) {
            self.insert_head(class_id, self.virtual_time, self.classes[class_id].head_cost);
        }
    }
}
