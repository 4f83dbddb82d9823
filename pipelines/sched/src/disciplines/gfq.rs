//! Gated frame queueing (thesis 3): at the start of each period a backlogged class is granted its `min_rate` times
//! the period (eq. 3.4), and the residual capacity is shared by weight (eq. 3.3).
//!
//! A class's *reservation* is its `min_rate`, and its *share* is its part by weight of the unreserved (*residual*)
//! capacity. A *claim* is its entry in the [`ResidualAllocator`]. The *reservation clock* is real time minus
//! `clock_offset`. A packet's *cost* is its length plus link overhead, in bytes.
//!
//! A class is queued under the period whose grant completes its head packet, with the remainder carried, so nothing
//! is sorted and every visited class can send. Any number of *low-rate* classes, whose grant per period is less than
//! their packet, can become due together; they are served after the other reservations.
//!
//! The source is chapter 3 of the thesis, "GFQ: The Gated-Scheduling Algorithm Over Packet Switching Networks with
//! Fair Residual Bandwidth Sharing". That is the dissertation whose later chapters F.-M. Tsou, H.-B. Chiou and Z.
//! Tsai published as the papers on MGFQ, DMGFQ and WDFQ. Our copy lacks its title page.

use fairswitch_units::{FixedPointTime, Nanos, Rate, Size, Time, TimePerByte};

use crate::{
    ClassId, ClassSpec, Decision, Discipline, Guarantee, Head, Level, MAX_CATCH_UP, Weights,
    algorithms::{BestEffortDrr, PeriodClock, ResidualAllocator},
    parts::{ClassRing, RingEntry, Table, TwoTierCalendar},
};

/// Returns each class's guarantee. Eq. 3.32 applies to a class whose grant per period covers a maximum-size frame.
/// Any other class may also wait for one frame of every class, at the rate left by the classes that can precede it.
pub(super) fn compute_guarantees(level: &Level) -> Vec<Guarantee> {
    let link = &level.link;
    let period = level.link.period;
    let bytes_per_period = |class: &ClassSpec| class.min_rate().compute_size_in(period).0;
    let preceding_rate = |class: &ClassSpec| {
        if bytes_per_period(class) >= link.min_cost.into() { class.min_rate().0 } else { 0 }
    };
    let first: u64 = level.classes.iter().map(preceding_rate).sum();
    let frames = level.classes.iter().filter(|class| class.contract.is_some()).count() as u64 + 1;
    let catch_up_bytes = level.sum_reserved_rates().compute_size_in(level.stall).0;
    let pending_work = (frames * u64::from(link.max_cost) + link.rate.compute_size_in(period).0)
        .saturating_add(catch_up_bytes);
    let reserved = |class: &ClassSpec| {
        let Some(contract) = class.contract else { return Guarantee::default() };
        let available_rate = Rate(link.rate.0.saturating_sub(first - preceding_rate(class)));
        let extra = if bytes_per_period(class) >= link.max_cost.into() {
            Nanos(0)
        } else {
            available_rate.compute_tx_time(Size(pending_work))
        };
        let after = |periods: u64| Nanos((periods + 2).saturating_mul(period.0).saturating_add(extra.0));
        let periods = contract.rate.compute_tx_time(Size(contract.bucket_depth(link))).0.div_ceil(period.0);
        Guarantee { rate: contract.rate, latency: after(0), delay: Some(after(periods)), limited_by: None }
    };
    // A share waits at the gate for a period, then for the reservations, then for a packet of each other class.
    let residual_rate = Rate(link.rate.0.saturating_sub(level.sum_reserved_rates().0));
    let shares = level.compute_residual_guarantees(
        residual_rate,
        residual_rate.compute_size_in(period).0 as f64
            + pending_work as f64
            + ResidualAllocator::compute_max_lead_bytes(level),
    );
    let combine = |(class, share)| reserved(class).combine_with(share, link.max_cost);
    level.classes.iter().zip(shares).map(combine).collect()
}

/// The reserved rate of one class, tracked by virtual scheduling (GCRA).
#[derive(Clone, Copy, Debug, Default)]
#[repr(align(32))]
struct GfqReservation {
    /// The time up to which the reserved rate has been consumed.
    theoretical_arrival_time: FixedPointTime,
    time_per_byte: TimePerByte,
}

impl GfqReservation {
    /// Returns the last nanosecond before the reservation covers a head of `cost` bytes.
    #[inline(always)]
    fn compute_grant_time(&self, cost: u32) -> Time {
        Time((self.theoretical_arrival_time + self.time_per_byte.mul_bytes(cost)).floor().0.saturating_sub(1))
    }
}

/// The queueing state of one class.
#[derive(Clone, Copy, Debug)]
#[repr(align(16))]
struct GfqClass {
    head_cost: u32,
    /// The reserved bytes per period: 0 without a reservation, and otherwise at least 1.
    reserved_bytes_per_period: u32,
    has_weight: bool,
    /// Whether the class is queued in the low-rate grant calendar.
    is_low_rate: bool,
    gate_membership: RingEntry,
    pending_membership: RingEntry,
}

/// The GFQ discipline.
pub(crate) struct Gfq {
    classes: Table<GfqClass>,
    /// Newly backlogged classes, which join the weighted sharing when the gate opens.
    gate: ClassRing,
    reservations: Table<GfqReservation>,
    /// Classes that became backlogged in this period, and whose reservations cover their heads in a later one. Most
    /// are served by their shares before then, so they enter `grant_calendars` only when the period ends.
    pending_inserts: ClassRing,
    /// Classes keyed by the period that grants their head. Index 1 holds the low-rate classes, and index 0 the
    /// others.
    grant_calendars: [TwoTierCalendar; 2],
    residual: ResidualAllocator,
    zero_weight: BestEffortDrr,
    periods: PeriodClock,
    /// The total time excluded from the reservation clock, because the link could not serve the reservations.
    clock_offset: Nanos,
    /// The number of periods by which a grant may be overdue before `clock_offset` grows.
    max_overdue_periods: u64,
    /// Whether the selected class is to be charged to its reservation.
    is_reservation_selected: bool,
}

impl Gfq {
    pub(super) fn new(level: &Level) -> Self {
        let link = &level.link;
        let periods = PeriodClock::new(level.link.period);
        let state = |class: &ClassSpec| GfqClass {
            head_cost: 0,
            reserved_bytes_per_period: class.contract.map_or(0, |contract| {
                contract.rate.compute_size_in(link.period).0.clamp(1, u32::MAX.into()) as u32
            }),
            has_weight: class.weight > 0.0,
            is_low_rate: false,
            gate_membership: RingEntry::Absent,
            pending_membership: RingEntry::Absent,
        };
        let max_grant_interval = level.compute_max_grant_interval();
        let contract_count = level.classes.iter().filter(|class| class.contract.is_some()).count();
        // A low-rate class is behind by at most one frame of each class, granted at no less than the lowest rate.
        let pending_work = Nanos(
            max_grant_interval
                .0
                .saturating_add(level.compute_tx_time(contract_count as f64 * level.largest()).0),
        );
        let max_overdue_periods = periods.count_periods_in(Nanos(
            pending_work.0.saturating_add(MAX_CATCH_UP.0).saturating_add(level.stall.0),
        )) + 4;
        // Classes that are not low-rate are never queued far ahead.
        let horizon_periods = 2 * periods.count_periods_in(max_grant_interval);
        let max_fifos = level.max_calendar_fifos();
        Self {
            classes: level.classes.iter().map(state).collect(),
            gate: ClassRing::new(level.class_count()),
            pending_inserts: ClassRing::new(level.class_count()),
            reservations: level
                .classes
                .iter()
                .map(|class| GfqReservation {
                    time_per_byte: TimePerByte::new(class.min_rate()),
                    ..GfqReservation::default()
                })
                .collect(),
            grant_calendars: [horizon_periods.min(max_fifos), horizon_periods]
                .map(|horizon_periods| TwoTierCalendar::new(level.class_count(), horizon_periods, max_fifos)),
            residual: ResidualAllocator::new(level),
            zero_weight: BestEffortDrr::new(level),
            periods,
            clock_offset: Nanos(0),
            max_overdue_periods,
            is_reservation_selected: false,
        }
    }

    /// Returns `now` on the reservation clock, and starts a new period if the current one has ended.
    #[inline(always)]
    fn advance_time(&mut self, now: Time) -> Time {
        if self.periods.has_ended(Time(now.0 - self.clock_offset.0)) {
            self.begin_period(now);
        }
        Time(now.0 - self.clock_offset.0)
    }

    /// Schedules the pending grants, pauses the reservation clock if grants are overdue at `now`, and opens the
    /// gate.
    #[inline(never)]
    fn begin_period(&mut self, now: Time) {
        while let Some(class_id) = self.pending_inserts.first() {
            let is_backlogged = self.classes[class_id].pending_membership == RingEntry::Active;
            self.pending_inserts.remove_first(&mut self.classes[class_id].pending_membership);
            if is_backlogged {
                self.schedule_grant(class_id);
            }
        }
        let current = self.periods.current();
        // On a link that is overbooked or throttled by a parent, the oldest grant pauses the clock. That keeps the
        // reservations in proportion, and bounds the overdue grants ahead of a newly backlogged class.
        if let Some(oldest) = [false, true]
            .into_iter()
            .filter_map(|is_low_rate| Some(self.peek_grant_calendar(is_low_rate)?.1))
            .min()
        {
            let latest =
                self.periods.period_to_time((oldest + self.max_overdue_periods).max(current) + 1).0 - 1;
            self.clock_offset = self.clock_offset.max(now - Time(latest));
        }
        if self.periods.advance_time(Time(now.0 - self.clock_offset.0)) {
            self.open_gate();
        }
    }

    /// Gives every class in `gate` a claim on the residual capacity.
    fn open_gate(&mut self) {
        while let Some(class_id) = self.gate.first() {
            let GfqClass { head_cost: cost, gate_membership, .. } = self.classes[class_id];
            self.gate.remove_first(&mut self.classes[class_id].gate_membership);
            if gate_membership == RingEntry::Active {
                self.residual.reset_grant(class_id);
                self.residual.insert_claim(class_id, cost);
            }
        }
    }

    /// Returns the last nanosecond before the reservation of `class_id` covers its head.
    #[inline(always)]
    fn compute_head_grant_time(&self, class_id: ClassId) -> Time {
        self.reservations[class_id].compute_grant_time(self.classes[class_id].head_cost)
    }

    /// Returns the first class, and its period, in the grant calendar that `is_low_rate` selects.
    #[inline(always)]
    fn peek_grant_calendar(&mut self, is_low_rate: bool) -> Option<(ClassId, u64)> {
        let period_of = |class_id| {
            self.periods.time_to_period(
                self.reservations[class_id].compute_grant_time(self.classes[class_id].head_cost),
            )
        };
        self.grant_calendars[usize::from(is_low_rate)].first(self.periods.current(), period_of)
    }

    /// Queues `class_id`, which must have a reservation, under the period that grants its head, and updates its
    /// `is_low_rate`.
    #[inline(always)]
    fn schedule_grant(&mut self, class_id: ClassId) {
        let period = self.periods.time_to_period(self.compute_head_grant_time(class_id));
        let state = &mut self.classes[class_id];
        // A backlog that accumulated behind a low-rate packet stays low-rate until it is no longer overdue.
        state.is_low_rate = state.head_cost > state.reserved_bytes_per_period
            || (state.is_low_rate && period < self.periods.current());
        self.grant_calendars[usize::from(state.is_low_rate)].insert(class_id, period, self.periods.current());
    }

    /// Returns a class whose grant is due, preferring those that are not low-rate.
    #[inline(always)]
    fn peek_reserved(&mut self) -> Option<ClassId> {
        let current = self.periods.current();
        let is_due = |&(_, period): &(ClassId, u64)| period <= current;
        if let Some((class_id, _)) = self.peek_grant_calendar(false).filter(is_due) {
            return Some(class_id);
        }
        self.peek_grant_calendar(true).filter(is_due).map(|(class_id, _)| class_id)
    }

    /// Charges `reserved` bytes to the reservation of `class_id` and `shared` bytes to its share, and requeues it
    /// for `next`, the cost of its new head. An uncharged entry keeps its position if the cost is unchanged.
    #[inline(always)]
    fn advance_class(&mut self, class_id: ClassId, reserved: u32, shared: u32, next: Option<u32>) {
        let state = self.classes[class_id];
        let has_cost_changed = next != Some(state.head_cost);
        self.classes[class_id].head_cost = next.unwrap_or(0);
        if !state.has_weight {
            self.zero_weight.advance_class(class_id, shared, next);
        } else if state.gate_membership == RingEntry::Active {
            if next.is_none() {
                self.gate.remove(class_id, &mut self.classes[class_id].gate_membership);
            }
        } else if shared > 0 || has_cost_changed {
            self.residual.remove_claim(class_id);
            if let Some(cost) = next {
                self.residual.charge_class(class_id, shared);
                self.residual.insert_claim(class_id, cost);
            }
        }
        if state.reserved_bytes_per_period > 0 && (reserved > 0 || has_cost_changed) {
            if state.pending_membership == RingEntry::Active {
                self.pending_inserts.remove(class_id, &mut self.classes[class_id].pending_membership);
            } else {
                self.grant_calendars[usize::from(state.is_low_rate)].remove(class_id);
            }
            if reserved > 0 {
                let reservation = &mut self.reservations[class_id];
                reservation.theoretical_arrival_time =
                    reservation.theoretical_arrival_time + reservation.time_per_byte.mul_bytes(reserved);
            }
            if next.is_some() {
                self.schedule_grant(class_id);
            }
        }
    }
}

impl Discipline for Gfq {
    #[inline(always)]
    fn prefetch(&self, class_id: ClassId) {
        self.classes.prefetch_existing(class_id);
        self.residual.prefetch(class_id);
        self.grant_calendars[1].prefetch(class_id);
        self.reservations.prefetch_existing(class_id);
    }

    #[inline(always)]
    fn predict(&mut self, _: usize) -> Option<ClassId> {
        let [regular, low_rate] = &mut self.grant_calendars;
        match self.is_reservation_selected {
            true if regular.is_empty() => low_rate.predict(),
            true => regular.predict(),
            false => self.residual.predict(),
        }
    }

    #[inline(always)]
    fn activate(&mut self, class_id: ClassId, head: &Head, now: Time) {
        let now = self.advance_time(now);
        let state = &mut self.classes[class_id];
        state.head_cost = head.cost;
        state.is_low_rate = false;
        let GfqClass { reserved_bytes_per_period, has_weight, .. } = *state;
        if has_weight {
            self.gate.insert(class_id, &mut state.gate_membership);
        } else {
            self.zero_weight.activate_class(class_id, head.cost);
        }
        if reserved_bytes_per_period > 0 {
            let reservation = &mut self.reservations[class_id];
            reservation.theoretical_arrival_time = reservation.theoretical_arrival_time.max_with_time(now);
            if self.periods.has_ended(self.compute_head_grant_time(class_id)) {
                self.pending_inserts.insert(class_id, &mut self.classes[class_id].pending_membership);
            } else {
                self.schedule_grant(class_id);
            }
        }
    }

    #[inline(always)]
    fn peek(&mut self, now: Time) -> Decision {
        self.advance_time(now);
        let reserved = self.peek_reserved();
        self.is_reservation_selected = reserved.is_some();
        if let Some(class_id) = reserved {
            return Decision::Send(class_id);
        }
        if self.residual.is_empty() {
            self.open_gate();
        }
        match self.residual.grant_next_claim() {
            Some(class_id) => Decision::Send(class_id),
            None => self.zero_weight.peek().into(),
        }
    }

    #[inline(always)]
    fn dequeued(&mut self, class_id: ClassId, cost: u32, next: Option<&Head>, _: Time) {
        let [reserved, shared] = if self.is_reservation_selected { [cost, 0] } else { [0, cost] };
        self.advance_class(class_id, reserved, shared, next.map(|head| head.cost));
    }

    #[inline(always)]
    fn is_reserved(&self) -> bool {
        self.is_reservation_selected
    }

    fn head_dropped(&mut self, class_id: ClassId, next: Option<&Head>, _: Time) {
        self.advance_class(class_id, 0, 0, next.map(|head| head.cost));
    }

    fn set_weight(&mut self, class_id: ClassId, weight: f64, weights: &Weights) {
        self.residual.set_weight(class_id, weight, weights, self.classes[class_id].head_cost);
    }
}
