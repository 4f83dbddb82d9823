//! Assigns each backlogged class to the [queues](super::queues) that DMGFQ and the WDFQs share (Tsou, Chiou and
//! Tsai; thesis 5.2.2). The disciplines differ only in the order in which they serve those queues.
//!
//! Time is divided into periods. A class's head packet has a *window* of whole periods in which it may start,
//! derived from `delay` and `jitter`. Until the window opens, the class waits at a *gate*. It can then have two
//! independent allowances:
//!
//! - **Its contract.** The contract is a token bucket. As soon as that has tokens for the head, it issues a *cell*:
//!   the right to send one packet, with a deadline of its own. A class that holds a cell is in the queue *alpha*. For
//!   a head that conforms, the cell comes at once. Otherwise the class also waits at a gate, for its cell.
//! - **Its share.** What the contracts leave of a period is granted to the classes with excess traffic, by weight. Such
//!   a class is in the queue *beta* while anything is left of its grant, which its last packet may overdraw. It is
//!   *gamma* from then until the grants are renewed.
//!
//! A sent packet is charged to the allowance under which it was selected, and the next head is then graded. A head
//! whose window closes first is late, which the `expiry` calendar detects.

use fairswitch_units::Time;

use super::{
    class_state::{ClassParams, ExcessState, GatedClass},
    period_window::{INFINITE_PERIOD, find_min_window},
    queues::{GatedQueues, QueuePosition},
};
use crate::{
    ClassId, ClassSpec, Head, Level, Weights,
    parts::{Interner, Table},
};

/// The allowance that a sent packet is charged to: the contract's cell, the weighted share, or neither.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ChargeTarget {
    Cell,
    Share,
    /// The round robin among the classes of weight 0.
    ZeroWeightRound,
    Uncharged,
}

/// Maintains the class states and the queues. `ROTATES` is passed to [`GatedQueues`].
pub(super) struct ClassGrader<const ROTATES: bool> {
    classes: Table<GatedClass>,
    class_params: Table<ClassParams>,
    pub(super) queues: GatedQueues<ROTATES>,
    /// The link's capacity per period.
    bytes_per_period: u64,
    /// The bytes that cells used in the current period (index 0) and in the previous one.
    reserved_bytes: [u64; 2],
    max_cost_bytes: u64,
}

impl<const ROTATES: bool> ClassGrader<ROTATES> {
    pub(super) fn new(level: &Level) -> Self {
        let link = &level.link;
        let min_window = find_min_window(level);
        let mut params = Interner::default();
        assert!(link.max_cost <= u16::MAX.into(), "a frame's cost must fit 16 bits");
        let state = |class: &ClassSpec| {
            let has_wide_window = class.timing.is_some_and(|timing| timing.window_length() > min_window);
            GatedClass::new(class, params.intern(ClassParams::new(class)), has_wide_window)
        };
        Self {
            classes: level.classes.iter().map(state).collect(),
            class_params: params.into_vec().into_iter().collect(),
            queues: GatedQueues::new(level),
            bytes_per_period: link.rate.compute_size_in(link.period).0,
            reserved_bytes: [0; 2],
            max_cost_bytes: link.max_cost.into(),
        }
    }

    /// Returns the queue position of `class_id`, based on its head's deadline.
    pub(super) fn get_head_position(&self, class_id: ClassId) -> QueuePosition {
        self.queues.compute_position(&self.classes[class_id], self.classes[class_id].packet_end_period)
    }

    #[inline(always)]
    pub(super) fn prefetch(&self, class_id: ClassId) {
        let GatedQueues { alpha, beta, gates, residual, .. } = &self.queues;
        self.classes.prefetch_existing(class_id);
        residual.prefetch(class_id);
        for calendar in [&alpha.real_time, &beta.real_time, gates] {
            calendar.prefetch(class_id);
        }
    }

    /// Prefetches and returns a real-time class shortly behind the one that was just selected under `charge`.
    #[inline(always)]
    pub(super) fn predict(&mut self, charge: ChargeTarget) -> Option<ClassId> {
        let queue = if charge == ChargeTarget::Cell { &mut self.queues.alpha } else { &mut self.queues.beta };
        queue.real_time.predict().inspect(|&class_id| self.prefetch(class_id))
    }

    pub(super) fn can_send(&self, class_id: ClassId) -> bool {
        self.classes[class_id].can_send()
    }

    /// Returns the allowance under which the head of `class_id` could be sent now, if any. The cell takes precedence
    /// over the share.
    pub(super) fn get_charge_target(&self, class_id: ClassId) -> Option<ChargeTarget> {
        let state = &self.classes[class_id];
        state
            .is_alpha
            .then_some(ChargeTarget::Cell)
            .or((state.excess_state == ExcessState::Beta).then_some(ChargeTarget::Share))
    }

    /// Advances to the period that contains `now`, and opens the gates that are due.
    #[inline(always)]
    pub(super) fn advance_time(&mut self, now: Time) {
        if self.queues.periods.has_ended(now) {
            self.begin_period(now);
        }
    }

    /// The slow path of `advance_time`: starts the period that contains `now`.
    #[inline(never)]
    fn begin_period(&mut self, now: Time) {
        let queues = &mut self.queues;
        queues.flush_pending_inserts(&mut self.classes);
        queues.periods.advance_time(now);
        queues.needs_expiry_scan = true;
        self.reserved_bytes = [0, self.reserved_bytes[0]];
        while let Some(class_id) = queues.gates.pop_due(queues.current_period()) {
            let state = &mut self.classes[class_id];
            state.gate_period = INFINITE_PERIOD;
            if state.can_send() {
                queues.insert_cell(class_id, state)
            } else {
                queues.make_eligible(class_id, state)
            }
        }
    }

    /// Returns the time at which the next gate opens. Returns `None` if no class waits at a gate. First moves the
    /// classes in `pending_inserts` into `gates`.
    pub(super) fn find_next_gate_time(&mut self) -> Option<Time> {
        let queues = &mut self.queues;
        queues.flush_pending_inserts(&mut self.classes);
        queues.gates.first(queues.current_period()).map(|(_, period)| queues.periods.period_to_time(period))
    }

    /// Returns a class whose head has missed its window, if any; the caller drops that head. Also requeues or removes
    /// stale `expiry` entries.
    #[inline(always)]
    pub(super) fn find_late_class(&mut self) -> Option<ClassId> {
        if self.queues.needs_expiry_scan { self.scan_expired_heads() } else { None }
    }

    /// Processes due `expiry` entries until one has a late head, and returns that class. Stale entries are requeued
    /// or removed.
    #[inline(never)]
    fn scan_expired_heads(&mut self) -> Option<ClassId> {
        let current = self.queues.current_period();
        let expiry = &mut self.queues.expiry;
        while let Some((class_id, _)) = expiry.first(current).filter(|&(_, end)| end <= current) {
            let GatedClass { packet_end_period, is_eligible, .. } = self.classes[class_id];
            if is_eligible && packet_end_period <= current {
                return Some(class_id);
            }
            expiry.remove(class_id);
            self.classes[class_id].expiry_period =
                if is_eligible { packet_end_period } else { INFINITE_PERIOD };
            if is_eligible {
                expiry.insert(class_id, packet_end_period, current);
            }
        }
        self.queues.needs_expiry_scan = false;
        None
    }

    /// Returns the bytes of a period that reservations are expected to leave unused, but at least one maximum-size
    /// packet.
    pub(super) fn estimate_residual_bytes(&self) -> u64 {
        self.bytes_per_period
            .saturating_sub(self.reserved_bytes[0].max(self.reserved_bytes[1]))
            .max(self.max_cost_bytes)
    }

    /// Distributes one period's residual bytes by weight (eq. 5.4), and promotes the gamma classes that now have a
    /// grant to beta. Returns whether there was any gamma class, in which case at least one is promoted.
    #[inline(never)]
    pub(super) fn renew_grants(&mut self) -> bool {
        let has_claims = self.queues.residual.grant_bytes(self.estimate_residual_bytes());
        while let Some(class_id) = self.queues.residual.pop_granted() {
            let state = &mut self.classes[class_id];
            self.queues.remove_gamma(class_id, state);
            self.queues.insert_beta(class_id, state);
        }
        has_claims
    }

    /// Borrows the state and parameters of `class_id` together with the queues.
    #[inline(always)]
    fn borrow_class(&mut self, class_id: ClassId) -> ClassContext<'_, ROTATES> {
        let state = &mut self.classes[class_id];
        let params = &self.class_params[state.params_index];
        let reserved_bytes = &mut self.reserved_bytes[0];
        ClassContext { class_id, state, params, queues: &mut self.queues, reserved_bytes }
    }

    /// Grades `head`, the first packet of the idle class `class_id`, at `now`.
    #[inline(always)]
    pub(super) fn activate(&mut self, class_id: ClassId, head: &Head, now: Time) {
        self.advance_time(now);
        let mut class = self.borrow_class(class_id);
        class.queues.pending_inserts.insert(class_id, &mut class.state.pending_membership);
        if !class.state.is_real_time {
            let has_waited = head.backlog > head.cost.into();
            class.state.cell_state.restart_at(head.arrival.max(if has_waited { now } else { Time::ZERO }));
        }
        class.insert_head(head);
    }

    /// Removes the head of `class_id`, charges it to `charge`, and grades the new head `next`, if any.
    #[inline(always)]
    pub(super) fn advance_class(
        &mut self,
        class_id: ClassId,
        charge: ChargeTarget,
        next: Option<&Head>,
        now: Time,
    ) {
        let mut class = self.borrow_class(class_id);
        class.remove_and_charge_head(charge, now);
        match next {
            Some(head) => class.insert_head(head),
            None => {
                class.queues.clear_gate(class_id, class.state);
                class.queues.remove_excess(class_id, class.state);
            }
        }
    }

    /// Suspends or resumes `class_id` according to `is_suspended`. While it is suspended, its heads still expire,
    /// its share goes to other classes, and its contract accumulates at most its burst. `head` is its head, if it is
    /// backlogged; that packet is charged to `charge`.
    pub(super) fn set_suspended(
        &mut self,
        class_id: ClassId,
        is_suspended: bool,
        charge: ChargeTarget,
        head: Option<&Head>,
        now: Time,
    ) {
        let mut class = self.borrow_class(class_id);
        if head.is_some() {
            class.remove_and_charge_head(charge, now);
            class.queues.remove_excess(class_id, class.state);
        }
        class.state.is_suspended = is_suspended;
        class.state.cell_state.restart_at(now);
        if let Some(head) = head {
            class.insert_head(head);
        }
    }

    pub(super) fn set_weight(&mut self, class_id: ClassId, weight: f64, weights: &Weights) {
        let state = &self.classes[class_id];
        let residual = &mut self.queues.residual;
        let is_sharing = matches!(state.excess_state, ExcessState::Beta | ExcessState::Gamma);
        if is_sharing {
            residual.remove_class(class_id);
        }
        residual.set_weight(class_id, weight, weights, 0);
        if is_sharing {
            residual.add_class(class_id);
        }
    }
}

/// The mutable borrows that are needed to replace one class's head.
struct ClassContext<'a, const ROTATES: bool> {
    class_id: ClassId,
    state: &'a mut GatedClass,
    params: &'a ClassParams,
    queues: &'a mut GatedQueues<ROTATES>,
    /// The bytes that cells have used in the current period.
    reserved_bytes: &'a mut u64,
}

impl<const ROTATES: bool> ClassContext<'_, ROTATES> {
    /// Grades `head` if it is eligible, and otherwise queues the class at the gate.
    #[inline(always)]
    fn insert_head(&mut self, head: &Head) {
        let ClassContext { class_id, ref mut state, params, ref mut queues, .. } = *self;
        let eligible_from = state.set_head(head, params, &queues.periods);
        if eligible_from <= queues.current_period() {
            return queues.make_eligible(class_id, state);
        }
        queues.set_gate(class_id, state, eligible_from);
        queues.remove_excess(class_id, state);
    }

    /// Removes the class from alpha, beta and gamma, and charges its head to `charge`. The gate entry and the claim
    /// are kept, since the next head may reuse them.
    #[inline(always)]
    fn remove_and_charge_head(&mut self, charge: ChargeTarget, now: Time) {
        let ClassContext { class_id, ref mut state, params, ref mut queues, .. } = *self;
        let cost = u32::from(state.head_cost);
        state.is_eligible = false;
        if charge != ChargeTarget::Cell {
            state.cell_state.cancel_cell(now);
        } else if let Some(params) = &params.cell_params {
            state.cell_state.consume_cell(params, cost);
            *self.reserved_bytes += u64::from(cost);
        }
        if std::mem::take(&mut state.is_alpha) {
            queues.alpha.remove(class_id, state.is_real_time);
        }
        if state.excess_state == ExcessState::Beta {
            queues.beta.remove(class_id, state.is_real_time);
        } else if state.excess_state == ExcessState::Gamma {
            queues.remove_gamma(class_id, state);
        }
        if charge == ChargeTarget::Share {
            queues.residual.charge_class(class_id, cost);
            queues.residual.expire_old_grants(class_id);
        } else if charge == ChargeTarget::ZeroWeightRound {
            queues.zero_weight.advance_class(class_id, cost, Some(cost));
        }
    }
}
