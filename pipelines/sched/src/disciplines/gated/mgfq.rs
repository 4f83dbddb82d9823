//! Multi-layer gated frame queueing (thesis 4): `jedd`'s bounds without its sorter. A head waits at its
//! gate until its first whole period, then joins the FIFO of the period in which it is due. The FIFOs move
//! up by one each period, and what is left in the first is late.
//!
//! A *real-time* class has a `delay`, which gives each of its packets a deadline. A packet's *window* is the interval
//! from its eligibility time to its deadline. A *period* is the fixed time step, and a head waits at its *gate* while
//! it is not yet eligible.
//!
//! Classes without `delay` share what is left by `drr`.
//!
//! F.-M. Tsou, H.-B. Chiou and Z. Tsai, "Design and Simulation of an Efficient Real-Time Traffic Scheduler with
//! Jitter and Delay Guarantees", IEEE Trans. Multimedia 2(4), pp. 255-266, 2000. We worked from the thesis, whose
//! sections and equations are cited here.

use fairswitch_units::Time;

use super::period_window::{INFINITE_PERIOD, PeriodWindow, compute_horizon_periods};
use crate::{
    ClassId, Decision, Discipline, Head, Level, Timing, Weights,
    algorithms::{BestEffortDrr, PeriodClock, ServiceWindow},
    parts::{CalendarQueue, Table},
};

/// Rotating FIFOs for the eligible heads. Each method has the contract of the [`CalendarQueue`] method of that name.
pub(crate) trait RotatingFifos: Send {
    fn new(level: &Level, bucket_count: u64) -> Self;
    fn insert(&mut self, class_id: ClassId, end_period: u64, current_period: u64);
    fn remove(&mut self, class_id: ClassId) -> bool;
    fn first(&mut self, current_period: u64) -> Option<(ClassId, u64)>;
    fn prefetch(&self, class_id: ClassId);

    /// Returns a class that is likely to be first soon, for prefetching.
    fn predict(&mut self) -> Option<ClassId> {
        None
    }
}

impl RotatingFifos for CalendarQueue {
    fn new(level: &Level, bucket_count: u64) -> Self {
        CalendarQueue::new(level.class_count(), bucket_count)
    }

    #[inline(always)]
    fn insert(&mut self, class_id: ClassId, end_period: u64, current_period: u64) {
        CalendarQueue::insert(self, class_id, end_period, current_period);
    }

    #[inline(always)]
    fn remove(&mut self, class_id: ClassId) -> bool {
        CalendarQueue::remove(self, class_id)
    }

    #[inline(always)]
    fn first(&mut self, current_period: u64) -> Option<(ClassId, u64)> {
        CalendarQueue::first(self, current_period)
    }

    #[inline(always)]
    fn prefetch(&self, class_id: ClassId) {
        CalendarQueue::prefetch(self, class_id);
    }

    #[inline(always)]
    fn predict(&mut self) -> Option<ClassId> {
        CalendarQueue::predict(self)
    }
}

/// The MGFQ discipline. `F` stores the eligible heads.
pub(crate) struct Mgfq<F = CalendarQueue> {
    periods: PeriodClock,
    timings: Table<Option<Timing>>,
    /// The classes whose heads are not yet eligible, keyed by their first eligible period.
    gated: CalendarQueue,
    /// For each class in `gated`, the period in which its head's window ends.
    end_periods: Table<u64>,
    /// The eligible heads, keyed by the period in which their windows end.
    eligible: F,
    best_effort: BestEffortDrr,
}

impl<F: RotatingFifos> Mgfq<F> {
    pub(crate) fn new(level: &Level) -> Self {
        let periods = PeriodClock::new(level.link.period);
        Self {
            timings: level.classes.iter().map(|class| class.timing).collect(),
            gated: CalendarQueue::new(level.class_count(), compute_horizon_periods(level, &periods)),
            end_periods: Table::filled(INFINITE_PERIOD, level.class_count()),
            eligible: F::new(level, compute_horizon_periods(level, &periods)),
            best_effort: BestEffortDrr::new(level),
            periods,
        }
    }

    /// Advances to the period that contains `now`, and makes the heads whose windows have opened eligible.
    #[inline(always)]
    fn advance_time(&mut self, now: Time) {
        if self.periods.advance_time(now) {
            self.open_gates();
        }
    }

    /// Moves the classes whose first eligible period has started from `gated` to `eligible`.
    fn open_gates(&mut self) {
        let current_period = self.periods.current();
        while let Some(class_id) = self.gated.pop_due(current_period) {
            self.eligible.insert(class_id, self.end_periods[class_id], current_period);
        }
    }

    /// Inserts the real-time class `class_id` into `gated` or `eligible`, according to the window of `head`.
    #[inline(always)]
    fn insert_head(&mut self, class_id: ClassId, head: &Head) {
        let timing = self.timings[class_id];
        let current_period = self.periods.current();
        let window =
            PeriodWindow::from_window(ServiceWindow::from_head(head, timing), head, timing, &self.periods);
        if window.first_period > current_period {
            self.end_periods[class_id] = window.end_period;
            self.gated.insert(class_id, window.first_period, current_period);
        } else {
            self.eligible.insert(class_id, window.end_period, current_period);
        }
    }
}

impl<F: RotatingFifos> Discipline for Mgfq<F> {
    #[inline(always)]
    fn prefetch(&self, class_id: ClassId) {
        self.timings.prefetch(class_id);
        self.eligible.prefetch(class_id);
    }

    #[inline(always)]
    fn predict(&mut self, _: usize) -> Option<ClassId> {
        self.eligible.predict().inspect(|&class_id| self.timings.prefetch(class_id))
    }

    #[inline(always)]
    fn activate(&mut self, class_id: ClassId, head: &Head, now: Time) {
        self.advance_time(now);
        if self.timings[class_id].is_some() {
            self.insert_head(class_id, head)
        } else {
            self.best_effort.activate_class(class_id, head.cost)
        }
    }

    #[inline(always)]
    fn peek(&mut self, now: Time) -> Decision {
        self.advance_time(now);
        let current_period = self.periods.current();
        match self.eligible.first(current_period) {
            Some((class_id, end_period)) if end_period <= current_period => Decision::Late(class_id),
            Some((class_id, _)) => Decision::Send(class_id),
            None => Decision::send_or_wait(
                self.best_effort.peek(),
                self.gated.first(current_period).map(|(_, first)| self.periods.period_to_time(first)),
            ),
        }
    }

    #[inline(always)]
    fn dequeued(&mut self, class_id: ClassId, cost: u32, next: Option<&Head>, _: Time) {
        if self.timings[class_id].is_none() {
            return self.best_effort.advance_class(class_id, cost, next.map(|head| head.cost));
        }
        if !self.eligible.remove(class_id) {
            self.gated.remove(class_id);
        }
        if let Some(head) = next {
            self.insert_head(class_id, head);
        }
    }

    fn head_dropped(&mut self, class_id: ClassId, next: Option<&Head>, now: Time) {
        self.advance_time(now);
        self.dequeued(class_id, 0, next, now);
    }

    fn set_weight(&mut self, class_id: ClassId, weight: f64, _: &Weights) {
        self.best_effort.set_weight(class_id, weight);
    }
}
