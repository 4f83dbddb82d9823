//! Stop-and-go queueing (Golestani, 1990): packets that arrive in one period leave in the next, in arrival order. If
//! they exceed a period's capacity, the remainder leaves as soon as possible afterwards.
//!
//! S. Golestani, "A Stop-and-Go Queueing Framework for Congestion Management", Proc. ACM SIGCOMM '90, pp. 8-18.

use fairswitch_units::{Nanos, Time};

use crate::{
    ClassId, Decision, Discipline, Guarantee, Head, Level, algorithms::PeriodClock, disciplines::fifo,
    parts::TagHeap,
};

/// Returns the guarantees of `fifo`, delayed by one period.
pub(super) fn compute_guarantees(level: &Level) -> Vec<Guarantee> {
    let add_period = |guarantee: Guarantee| Guarantee {
        delay: guarantee.delay.map(|delay| Nanos(delay.0 + level.link.period.0)),
        latency: Nanos(guarantee.latency.0 + level.link.period.0),
        ..guarantee
    };
    fifo::compute_guarantees(level).into_iter().map(add_period).collect()
}

/// The stop-and-go discipline.
pub(super) struct StopAndGo {
    /// The backlogged classes, keyed by the arrival order of their first packets.
    heads: TagHeap,
    /// Indexed by class id.
    head_arrival_times: Vec<Time>,
    periods: PeriodClock,
}

impl StopAndGo {
    pub(super) fn new(level: &Level) -> Self {
        Self {
            heads: TagHeap::new(level.class_count()),
            head_arrival_times: vec![Time::ZERO; level.class_count()],
            periods: PeriodClock::new(level.link.period),
        }
    }
}

impl Discipline for StopAndGo {
    fn activate(&mut self, class_id: ClassId, head: &Head, _: Time) {
        self.head_arrival_times[class_id as usize] = head.arrival;
        self.heads.insert(class_id, head.order);
    }

    fn peek(&mut self, now: Time) -> Decision {
        let Some((class_id, _)) = self.heads.first() else { return Decision::Idle };
        let eligible_time = self
            .periods
            .period_to_time(self.periods.time_to_period(self.head_arrival_times[class_id as usize]) + 1);
        if eligible_time <= now { Decision::Send(class_id) } else { Decision::Wait(eligible_time) }
    }

    fn dequeued(&mut self, class_id: ClassId, _: u32, next: Option<&Head>, now: Time) {
        self.head_dropped(class_id, next, now);
    }

    fn head_dropped(&mut self, class_id: ClassId, next: Option<&Head>, now: Time) {
        self.heads.remove(class_id);
        if let Some(head) = next {
            self.activate(class_id, head, now);
        }
    }
}
