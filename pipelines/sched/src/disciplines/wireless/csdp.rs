//! Channel-state dependent packet scheduling: deficit round robin among the classes whose channels are not known to
//! be bad. After a failed attempt, the packet stays at the head of its queue, and its class leaves the round until
//! its retry. The class loses its remaining deficit, and gets no compensation.
//!
//! P. Bhagwat, P. Bhattacharya, A. Krishna and S. K. Tripathi, "Enhancing Throughput over Wireless LANs using Channel
//! State Dependent Packet Scheduling", Proc. IEEE INFOCOM '96, vol. 3, pp. 1133-1140. This follows the description in
//! section 2.3.3 of the thesis.

use fairswitch_units::{Nanos, Time};

use crate::{
    ChannelAware, ClassId, Decision, Discipline, Head, Level, Weights, algorithms::RetryTable,
    disciplines::drr::Drr,
};

/// The CSDP discipline: DRR over the classes that are not suspended.
pub(crate) struct Csdp {
    drr: Drr,
    retries: RetryTable,
}

impl Csdp {
    pub(crate) fn new(level: &Level) -> Self {
        Self { drr: Drr::new(level), retries: RetryTable::new(level) }
    }
}

impl Discipline for Csdp {
    fn activate(&mut self, class_id: ClassId, head: &Head, now: Time) {
        if self.retries.set_head(class_id, Some(head)) {
            self.drr.activate(class_id, head, now);
        }
    }

    fn peek(&mut self, now: Time) -> Decision {
        while let Some((class_id, cost)) = self.retries.pop_due_retry(now) {
            self.drr.activate(class_id, &Head::with_cost(cost), now);
        }
        match self.drr.peek(now) {
            Decision::Idle => Decision::send_or_wait(None, self.retries.next_retry_time()),
            decision => decision,
        }
    }

    fn dequeued(&mut self, class_id: ClassId, cost: u32, next: Option<&Head>, now: Time) {
        self.retries.set_head(class_id, next);
        self.drr.dequeued(class_id, cost, next, now);
    }

    fn head_dropped(&mut self, class_id: ClassId, next: Option<&Head>, now: Time) {
        if self.retries.set_head(class_id, next) {
            self.drr.head_dropped(class_id, next, now);
        }
    }

    fn set_weight(&mut self, class_id: ClassId, weight: f64, weights: &Weights) {
        self.drr.set_weight(class_id, weight, weights);
    }

    fn channel_aware(&mut self) -> Option<&mut dyn ChannelAware> {
        Some(self)
    }
}

impl ChannelAware for Csdp {
    fn failed(&mut self, class_id: ClassId, head: &Head, now: Time) {
        self.drr.dequeued(class_id, head.cost, None, now);
        self.retries.suspend_class(class_id, Nanos(0), now);
    }
}
