//! The queues of DMGFQ and the WDFQs. [`super::grader`] defines the terminology.

use fairswitch_units::Time;

use super::{
    class_state::{ExcessState, GatedClass},
    period_window::{INFINITE_PERIOD, compute_horizon_periods},
};
use crate::{
    ClassId, Level,
    algorithms::{BestEffortDrr, PeriodClock, ResidualAllocator},
    parts::{CalendarQueue, ClassRing, RingEntry, Table},
};

/// The queue of one grade (alpha, beta or gamma). Real-time classes are ordered by *rank*, which is either the
/// period of their deadline or their group. The other classes are in arrival order.
pub(super) struct GradeQueue {
    pub(super) real_time: CalendarQueue,
    pub(super) non_real_time: CalendarQueue,
}

/// The sort key of a class in a [`GradeQueue`].
#[derive(Clone, Copy)]
pub(super) struct QueuePosition {
    pub(super) is_real_time: bool,
    rank: u64,
    /// The current time, on the scale of `rank`.
    current_rank: u64,
}

impl GradeQueue {
    pub(super) fn new(level: &Level, bucket_count: u64) -> Self {
        Self {
            real_time: CalendarQueue::new(level.class_count(), bucket_count),
            non_real_time: CalendarQueue::new(level.class_count(), bucket_count),
        }
    }

    #[inline(always)]
    pub(super) fn select_calendar(&mut self, is_real_time: bool) -> &mut CalendarQueue {
        if is_real_time { &mut self.real_time } else { &mut self.non_real_time }
    }

    #[inline(always)]
    pub(super) fn insert(&mut self, class_id: ClassId, position: QueuePosition) {
        self.select_calendar(position.is_real_time).insert(class_id, position.rank, position.current_rank);
    }

    /// Removes `class_id`, if it is queued.
    #[inline(always)]
    pub(super) fn remove(&mut self, class_id: ClassId, is_real_time: bool) {
        self.select_calendar(is_real_time).remove(class_id);
    }
}

/// All queues of one level. With `ROTATES`, real-time classes are ranked by the period of their deadline. Otherwise
/// they form two fixed groups: those with the port's shortest window, then the others.
pub(super) struct GatedQueues<const ROTATES: bool> {
    pub(super) periods: PeriodClock,
    /// Classes keyed by the period in which their head becomes eligible or their cell is issued. Excludes those in
    /// `pending_inserts`.
    pub(super) gates: CalendarQueue,
    /// Classes that became backlogged since the last `flush_pending_inserts`, which runs when a period ends or
    /// nothing can be sent. Most are idle again by then, and never enter `gates`.
    pub(super) pending_inserts: ClassRing,
    /// Real-time classes, keyed by a lower bound on the end of their head's window. An entry is updated lazily, when
    /// its period starts, rather than when a packet leaves.
    pub(super) expiry: CalendarQueue,
    /// Whether some head may be late.
    pub(super) needs_expiry_scan: bool,
    pub(super) alpha: GradeQueue,
    pub(super) beta: GradeQueue,
    /// Present only with the key `protection`, under which gamma classes compete by deadline.
    gamma: Option<GradeQueue>,
    /// Holds one claim for each gamma class.
    pub(super) residual: ResidualAllocator,
    pub(super) zero_weight: BestEffortDrr,
    /// The protection factor: the number of periods ahead in which alpha and beta have precedence.
    protection_periods: u64,
}

impl<const ROTATES: bool> GatedQueues<ROTATES> {
    pub(super) fn new(level: &Level) -> Self {
        let periods = PeriodClock::new(level.link.period);
        let bucket_count = compute_horizon_periods(level, &periods);
        let protection = if ROTATES { level.link.protection_periods } else { None };
        Self {
            gates: CalendarQueue::new(
                level.class_count(),
                bucket_count.max(2 * periods.count_periods_in(level.compute_max_grant_interval())),
            ),
            pending_inserts: ClassRing::new(level.class_count()),
            expiry: CalendarQueue::new(level.class_count(), bucket_count),
            needs_expiry_scan: false,
            alpha: GradeQueue::new(level, bucket_count),
            beta: GradeQueue::new(level, bucket_count),
            gamma: protection.map(|_| GradeQueue::new(level, bucket_count)),
            residual: ResidualAllocator::new(level),
            zero_weight: BestEffortDrr::new(level),
            protection_periods: protection.map_or(u64::MAX, u64::from),
            periods,
        }
    }

    #[inline(always)]
    pub(super) fn current_period(&self) -> u64 {
        self.periods.current()
    }

    /// Returns the current time on the rank scale of the real-time queues.
    #[inline(always)]
    pub(super) fn current_rank(&self) -> u64 {
        if ROTATES { self.current_period() } else { 0 }
    }

    /// Returns the last rank that the protection factor covers.
    #[inline(always)]
    pub(super) fn max_protected_rank(&self) -> u64 {
        self.current_rank().saturating_add(self.protection_periods)
    }

    /// Returns the queue position of a class with `state` whose window ends in the period `end`.
    #[inline(always)]
    pub(super) fn compute_position(&self, state: &GatedClass, end: u64) -> QueuePosition {
        let is_real_time = state.is_real_time;
        let current = self.current_period();
        match (is_real_time, ROTATES) {
            (false, _) => QueuePosition { is_real_time, rank: end.min(current), current_rank: current },
            (true, true) => QueuePosition { is_real_time, rank: end, current_rank: current },
            (true, false) => {
                QueuePosition { is_real_time, rank: state.has_wide_window.into(), current_rank: 0 }
            }
        }
    }

    /// Drains `pending_inserts`, and inserts each class that has a `gate_period` in `states` into `gates`.
    pub(super) fn flush_pending_inserts(&mut self, states: &mut Table<GatedClass>) {
        while let Some(class_id) = self.pending_inserts.first() {
            let state = &mut states[class_id];
            self.pending_inserts.remove_first(&mut state.pending_membership);
            if state.gate_period != INFINITE_PERIOD {
                self.gates.insert(class_id, state.gate_period, self.current_period());
            }
        }
    }

    /// Returns the earliest time at which the head of a suspended class may expire. Returns `None` if the `expiry`
    /// calendar is empty.
    pub(super) fn find_next_expiry_time(&mut self) -> Option<Time> {
        self.expiry.first(self.current_period()).map(|(_, period)| self.periods.period_to_time(period))
    }

    /// Returns whether the gamma classes precede a class of `rank` that is beyond the protection factor. Always true
    /// if `rank` is `None`.
    #[inline(always)]
    pub(super) fn is_gamma_before(&mut self, rank: Option<u64>) -> bool {
        let current = self.current_rank();
        rank.zip(self.gamma.as_mut()).is_none_or(|(rank, gamma)| {
            gamma.non_real_time.first(current).is_some()
                || gamma.real_time.first(current).is_some_and(|(_, gamma_rank)| gamma_rank < rank)
        })
    }

    /// Gates `class_id` until `period`. If it already waits for that period, it keeps its position.
    #[inline(always)]
    pub(super) fn set_gate(&mut self, class_id: ClassId, state: &mut GatedClass, period: u64) {
        if state.pending_membership == RingEntry::Absent && state.gate_period != period {
            self.clear_gate(class_id, state);
            self.gates.insert(class_id, period, self.current_period());
        }
        state.gate_period = period;
    }

    /// Removes `class_id` from its gate, if it waits at one.
    #[inline(always)]
    pub(super) fn clear_gate(&mut self, class_id: ClassId, state: &mut GatedClass) {
        if state.pending_membership == RingEntry::Absent && state.gate_period != INFINITE_PERIOD {
            self.gates.remove(class_id);
        }
        state.gate_period = INFINITE_PERIOD;
    }

    /// Marks the head of `class_id` as eligible, and inserts the class into the queues of its allowances.
    #[inline(always)]
    pub(super) fn make_eligible(&mut self, class_id: ClassId, state: &mut GatedClass) {
        let GatedClass { packet_end_period, is_conforming, is_suspended, .. } = *state;
        state.is_eligible = true;
        self.needs_expiry_scan |= packet_end_period <= self.current_period();
        if packet_end_period < state.expiry_period {
            state.expiry_period = packet_end_period;
            self.expiry.move_to_bucket(class_id, packet_end_period, self.current_period());
        }
        if is_suspended {
            return self.clear_gate(class_id, state);
        }
        if state.has_contract {
            self.insert_cell(class_id, state)
        } else {
            self.clear_gate(class_id, state)
        }
        if is_conforming { self.remove_excess(class_id, state) } else { self.insert_excess(class_id, state) }
    }

    /// Inserts `class_id` into alpha, or gates it if its cell is issued in a later period. A period's cells are
    /// issued at its start.
    #[inline(always)]
    pub(super) fn insert_cell(&mut self, class_id: ClassId, state: &mut GatedClass) {
        if !state.is_conforming && self.periods.has_ended(state.cell_state.issue_time()) {
            return self.set_gate(
                class_id,
                state,
                self.periods.time_to_period(state.cell_state.issue_time()),
            );
        }
        self.clear_gate(class_id, state);
        state.is_alpha = true;
        self.alpha
            .insert(class_id, self.compute_position(state, state.compute_cell_end_period(&self.periods)));
    }

    /// Inserts `class_id`, whose head does not conform, into beta or gamma. The class must be in neither queue; a
    /// former gamma class keeps its claim.
    #[inline(always)]
    fn insert_excess(&mut self, class_id: ClassId, state: &mut GatedClass) {
        match state.excess_state {
            ExcessState::Gamma => return self.insert_gamma(class_id, state),
            ExcessState::Beta => {}
            ExcessState::ZeroWeight => {
                return self.zero_weight.advance_class(class_id, 0, Some(state.head_cost.into()));
            }
            ExcessState::None if state.has_weight => self.residual.add_class(class_id),
            ExcessState::None => {
                state.excess_state = ExcessState::ZeroWeight;
                return self.zero_weight.activate_class(class_id, state.head_cost.into());
            }
        }
        if self.residual.is_within_grant(class_id) {
            return self.insert_beta(class_id, state);
        }
        state.excess_state = ExcessState::Gamma;
        self.residual.insert_claim(class_id, 0);
        self.insert_gamma(class_id, state);
    }

    #[inline(always)]
    pub(super) fn insert_beta(&mut self, class_id: ClassId, state: &mut GatedClass) {
        state.excess_state = ExcessState::Beta;
        self.beta.insert(class_id, self.compute_position(state, state.packet_end_period));
    }

    #[inline(always)]
    fn insert_gamma(&mut self, class_id: ClassId, state: &GatedClass) {
        if self.gamma.is_some() {
            let position = self.compute_position(state, state.packet_end_period);
            if let Some(gamma) = &mut self.gamma {
                gamma.insert(class_id, position);
            }
        }
    }

    #[inline(always)]
    pub(super) fn remove_gamma(&mut self, class_id: ClassId, state: &GatedClass) {
        if let Some(gamma) = &mut self.gamma {
            gamma.remove(class_id, state.is_real_time);
        }
    }

    /// Removes `class_id` from the sharing of the residual rate. It must be in neither the beta nor the gamma queue.
    #[inline(always)]
    pub(super) fn remove_excess(&mut self, class_id: ClassId, state: &mut GatedClass) {
        match std::mem::replace(&mut state.excess_state, ExcessState::None) {
            ExcessState::None => {}
            ExcessState::ZeroWeight => self.zero_weight.advance_class(class_id, 0, None),
            ExcessState::Beta => self.residual.remove_class(class_id),
            ExcessState::Gamma => {
                self.residual.remove_claim(class_id);
                self.residual.remove_class(class_id);
            }
        }
    }
}
