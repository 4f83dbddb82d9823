//! Start-time fair queueing (Goyal, Vin and Cheng, 1996): the head with the least start tag goes first.
//!
//! ```
//! assert_eq!(Ok(fairswitch_sfq::register()), "sfq".parse());
//! ```

use fairswitch_sched::{parts::TagHeap, *};
use fairswitch_units::Time;

/// Registers `sfq`, so that configurations and flags can name it. Call this once, at the start of `main`.
pub fn register() -> Scheduler {
    Scheduler::register(&Definition {
        name: "sfq",
        summary: "Fair queueing by start tags; a packet may wait for one of every other class",
        reads: const { Keys::of(&[Key::Weight]) },
        build: |level| weight_zero_last(level, AnyDiscipline::boxed(Sfq::new(level))),
        guarantees: |level| {
            let latency_bytes = level.competitors() * level.largest();
            level.by_share(|class, share| level.latency_rate(class, share, latency_bytes))
        },
        is_work_conserving: true,
        ..Definition::PLAIN
    })
    .expect("the name is free")
}

/// The scheduler's state.
struct Sfq {
    /// For each class, the next start tag and the tag increment per byte.
    class_tags: Vec<(u64, u64)>,
    heads: TagHeap,
    /// Virtual time, which is the start tag of the packet that was sent last. Tags wrap around.
    virtual_time: u64,
    max_finish_tag: u64,
    max_cost: u64,
}

impl Sfq {
    /// Creates the scheduler for the classes of `level`, all idle.
    fn new(level: &Level) -> Sfq {
        let class_tags = level.each_weight().map(|weight| (0, level.weights.inverse(weight))).collect();
        let heads = TagHeap::new(level.class_count());
        let max_cost = level.link.max_cost.into();
        Sfq { class_tags, heads, virtual_time: 0, max_finish_tag: 0, max_cost }
    }
}

impl Discipline for Sfq {
    fn activate(&mut self, class_id: ClassId, _: &Head, _: Time) {
        let (start_tag, inverse_weight) = &mut self.class_tags[class_id as usize];
        // A valid tag is at most one packet ahead of virtual time, so any other tag is stale.
        if start_tag.wrapping_sub(self.virtual_time) > self.max_cost * *inverse_weight {
            *start_tag = self.virtual_time;
        }
        self.heads.insert(class_id, *start_tag);
    }

    fn peek(&mut self, _: Time) -> Decision {
        self.heads.first().map(|(class_id, _)| class_id).into()
    }

    fn dequeued(&mut self, class_id: ClassId, cost: u32, next: Option<&Head>, now: Time) {
        let (start_tag, inverse_weight) = &mut self.class_tags[class_id as usize];
        self.virtual_time = *start_tag;
        *start_tag = start_tag.wrapping_add(u64::from(cost) * *inverse_weight);
        if start_tag.wrapping_sub(self.max_finish_tag) as i64 > 0 {
            self.max_finish_tag = *start_tag;
        }
        self.head_dropped(class_id, next, now);
    }

    fn head_dropped(&mut self, class_id: ClassId, next: Option<&Head>, _: Time) {
        self.heads.remove(class_id);
        if next.is_some() {
            self.heads.insert(class_id, self.class_tags[class_id as usize].0);
        } else if self.heads.first().is_none() {
            // When the link becomes idle, advance virtual time past all tags, which resets every class's history.
            self.virtual_time = self.max_finish_tag;
        }
    }
}
