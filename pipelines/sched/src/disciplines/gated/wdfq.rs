//! Wireless differentiated fair queueing and its generalisation (thesis 6), for a port whose classes
//! each have a channel that can fail.
//!
//! [`super::grader`] defines *alpha*, *beta*, *gamma*, *grant* and *allowance*. A *real-time* class has a `delay`,
//! which gives each of its packets a deadline.
//!
//! The paper's C (conforming) queues are DMGFQ's alpha and beta, its N (non-conforming) queues are gamma, and its R
//! queues hold retries. Within a group, R is served before C; the real-time groups come first, then the other group,
//! then the N queues. `wdfq` has two real-time groups: the shortest window, and all others. `gwdfq` has one group
//! per future period, and the protection factor.
//!
//! A failed attempt is charged to the class like a packet, and earns an equal credit (eq. 6.7). The class is then
//! suspended until its retry, and its grants go to the other classes by weight (eq. 6.3). From the retry on it is in
//! the R queue: first for the failed packet, and then for as long as it has credit (eq. 6.10). Credit is repaid from
//! at most half of the unreserved rate, so no class on a good channel loses its `min_rate`.
//!
//! The N queues are never served as such: grants are renewed as soon as all are spent. So there is no total credit,
//! no debit for sending beyond a grant (eqs. 6.14 and 6.15), and no failed packet is discarded.
//!
//! F.-M. Tsou, H.-B. Chiou and Z. Tsai, "WDFQ: An Efficient Traffic Scheduler with Fair Bandwidth-Sharing for
//! Wireless Multimedia Services", IEICE Trans. Commun. E84-B(4), pp. 823-835, 2001. For GWDFQ, the same authors'
//! "Design of an Efficient Traffic Scheduler with Fair Bandwidth-Sharing for Wireless Multimedia Services", IEEE
//! ICC 2001. We worked from the thesis, whose sections and equations are cited here.

use fairswitch_units::{Nanos, Time};

use super::{
    grader::{ChargeTarget, ClassGrader},
    period_window::compute_horizon_periods,
    queues::GradeQueue,
};
use crate::{
    ChannelAware, ClassId, ClassSpec, Decision, Discipline, Head, Level, Weights,
    algorithms::{PeriodClock, RetryTable},
};

/// A class's progress through recovery from a channel failure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum RetryState {
    Good,
    /// The class waits for its retry timer.
    Suspended,
    /// The timer has expired, and the next attempt tests the channel.
    Retrying,
    /// The retry succeeded, and the class is being compensated until its credit is used up.
    Repaying,
}

/// The compensation that is due to one class, and its limit, in bytes.
#[derive(Clone, Copy, Debug)]
struct ChannelCredit {
    credit: i64,
    credit_limit: i64,
}

/// The WDFQ discipline, or GWDFQ if `ROTATES` is set.
pub(crate) struct Wdfq<const ROTATES: bool> {
    grader: ClassGrader<ROTATES>,
    retry_states: Vec<RetryState>,
    credits: Vec<ChannelCredit>,
    /// The number of classes that are not in the state `Good`.
    bad_channel_count: u32,
    /// Records a head packet only while its class is not in the state `Good`.
    retries: RetryTable,
    /// The R queues: `retry_queue` for retries, and `repayment_queue` for classes with credit.
    retry_queue: GradeQueue,
    repayment_queue: GradeQueue,
    /// The credit that may still be repaid before the grants are renewed.
    repayment_budget_bytes: i64,
    /// The allowance (contract or weighted share) under which `peek` selected its class. `Uncharged` means a
    /// repayment of credit.
    selected_charge: ChargeTarget,
}

/// A class, its rank (deadline period or group; lowest first), and the allowance to charge if it is selected.
type ServiceCandidate = (ClassId, u64, ChargeTarget);

impl<const ROTATES: bool> Wdfq<ROTATES> {
    pub(crate) fn new(level: &Level) -> Self {
        let channel =
            |class: &ClassSpec| ChannelCredit { credit: 0, credit_limit: class.credit_limit as i64 };
        let bucket_count = compute_horizon_periods(level, &PeriodClock::new(level.link.period));
        Self {
            grader: ClassGrader::new(level),
            retry_states: vec![RetryState::Good; level.class_count()],
            credits: level.classes.iter().map(channel).collect(),
            bad_channel_count: 0,
            retries: RetryTable::new(level),
            retry_queue: GradeQueue::new(level, bucket_count),
            repayment_queue: GradeQueue::new(level, bucket_count),
            repayment_budget_bytes: 0,
            selected_charge: ChargeTarget::Uncharged,
        }
    }

    /// Sets the retry `state` of `class_id`, and updates `bad_channel_count`.
    fn set_state(&mut self, class_id: ClassId, state: RetryState) {
        let old = std::mem::replace(&mut self.retry_states[class_id as usize], state);
        self.bad_channel_count = self.bad_channel_count + u32::from(state != RetryState::Good)
            - u32::from(old != RetryState::Good);
    }

    /// Moves `class_id` to the R queue that matches its retry state, or removes it from both.
    fn update_retry_queues(&mut self, class_id: ClassId) {
        let position = self.grader.get_head_position(class_id);
        self.retry_queue.remove(class_id, position.is_real_time);
        self.repayment_queue.remove(class_id, position.is_real_time);
        match self.retry_states[class_id as usize] {
            RetryState::Retrying if self.grader.get_charge_target(class_id).is_some() => {
                self.retry_queue.insert(class_id, position)
            }
            RetryState::Repaying if self.grader.can_send(class_id) => {
                self.repayment_queue.insert(class_id, position)
            }
            _ => {}
        }
    }

    /// Records `next` as the head of `class_id`, whose channel has recently failed, and updates the R queues.
    fn set_bad_channel_head(&mut self, class_id: ClassId, next: Option<&Head>) {
        self.retries.set_head(class_id, next);
        self.update_retry_queues(class_id);
    }

    /// Returns the first class in the R and C queues of the real-time groups or, unless `is_real_time`, of the other
    /// group.
    #[inline(always)]
    fn find_first_conforming(&mut self, is_real_time: bool) -> Option<ServiceCandidate> {
        let current_rank = if is_real_time {
            self.grader.queues.current_rank()
        } else {
            self.grader.queues.current_period()
        };
        let first = |queue: &mut GradeQueue, charge| {
            queue
                .select_calendar(is_real_time)
                .first(current_rank)
                .map(|(class_id, rank)| (class_id, rank, charge))
        };
        let select_earlier = |a: Option<ServiceCandidate>, b: Option<ServiceCandidate>| match (a, b) {
            (Some(a), Some(b)) if is_real_time && b.1 < a.1 => Some(b),
            _ => a.or(b),
        };
        let conforming = select_earlier(
            first(&mut self.grader.queues.alpha, ChargeTarget::Cell),
            first(&mut self.grader.queues.beta, ChargeTarget::Share),
        );
        if self.bad_channel_count == 0 {
            return conforming;
        }
        let retry = first(&mut self.retry_queue, ChargeTarget::Uncharged)
            .and_then(|(class_id, rank, _)| Some((class_id, rank, self.grader.get_charge_target(class_id)?)));
        let repayment = first(&mut self.repayment_queue, ChargeTarget::Uncharged);
        let repayment = if self.repayment_budget_bytes > 0 { repayment } else { None };
        select_earlier(select_earlier(retry, repayment), conforming)
    }

    /// Returns the class that sends next and the allowance to charge, renewing the grants if necessary. A renewal
    /// also refills `repayment_budget_bytes`. Returns `None` if no class can send.
    #[inline(always)]
    fn select_class(&mut self) -> Option<(ClassId, ChargeTarget)> {
        loop {
            let real_time = self.find_first_conforming(true);
            let protected = real_time.filter(|&(_, rank, _)| rank <= self.grader.queues.max_protected_rank());
            if let Some((class_id, _, charge)) = protected.or_else(|| self.find_first_conforming(false)) {
                return Some((class_id, charge));
            }
            if self.grader.queues.is_gamma_before(real_time.map(|(_, rank, _)| rank))
                && self.grader.renew_grants()
            {
                self.repayment_budget_bytes =
                    self.repayment_budget_bytes.min(0) + self.grader.estimate_residual_bytes() as i64;
                continue;
            }
            return real_time
                .map(|(class_id, _, charge)| (class_id, charge))
                .or_else(|| Some((self.grader.queues.zero_weight.peek()?, ChargeTarget::ZeroWeightRound)));
        }
    }
}

impl<const ROTATES: bool> Discipline for Wdfq<ROTATES> {
    #[inline(always)]
    fn prefetch(&self, class_id: ClassId) {
        self.grader.prefetch(class_id);
    }

    #[inline(always)]
    fn predict(&mut self, _: usize) -> Option<ClassId> {
        self.grader.predict(self.selected_charge)
    }

    #[inline(always)]
    fn activate(&mut self, class_id: ClassId, head: &Head, now: Time) {
        self.grader.activate(class_id, head, now);
        if self.bad_channel_count > 0 && self.retry_states[class_id as usize] != RetryState::Good {
            self.set_bad_channel_head(class_id, Some(head));
        }
    }

    #[inline(always)]
    fn peek(&mut self, now: Time) -> Decision {
        self.grader.advance_time(now);
        while self.bad_channel_count > 0
            && let Some(class_id) = self.retries.pop_expired(now)
        {
            self.set_state(class_id, RetryState::Retrying);
            self.grader.set_suspended(
                class_id,
                false,
                ChargeTarget::Uncharged,
                self.retries.get_head(class_id),
                now,
            );
            self.update_retry_queues(class_id);
        }
        if let Some(class_id) = self.grader.find_late_class() {
            return Decision::Late(class_id);
        }
        let Some((class_id, charge)) = self.select_class() else {
            let times = [
                self.grader.find_next_gate_time(),
                self.grader.queues.find_next_expiry_time(),
                self.retries.next_retry_time(),
            ];
            return Decision::send_or_wait(None, times.into_iter().flatten().min());
        };
        self.selected_charge = charge;
        Decision::Send(class_id)
    }

    #[inline(always)]
    fn dequeued(&mut self, class_id: ClassId, cost: u32, next: Option<&Head>, now: Time) {
        self.grader.advance_class(class_id, self.selected_charge, next, now);
        if self.bad_channel_count > 0 && self.retry_states[class_id as usize] != RetryState::Good {
            let channel = &mut self.credits[class_id as usize];
            if self.selected_charge == ChargeTarget::Uncharged {
                channel.credit = (channel.credit - i64::from(cost)).max(-channel.credit_limit);
                self.repayment_budget_bytes -= i64::from(cost);
            }
            let state = if channel.credit > 0 { RetryState::Repaying } else { RetryState::Good };
            self.set_state(class_id, state);
            self.set_bad_channel_head(class_id, next);
        }
    }

    fn channel_aware(&mut self) -> Option<&mut dyn ChannelAware> {
        Some(self)
    }

    fn head_dropped(&mut self, class_id: ClassId, next: Option<&Head>, now: Time) {
        self.grader.advance_time(now);
        self.grader.advance_class(class_id, ChargeTarget::Uncharged, next, now);
        if self.retry_states[class_id as usize] != RetryState::Good {
            self.set_bad_channel_head(class_id, next);
        }
    }

    fn credit(&self, class_id: ClassId) -> i64 {
        self.credits[class_id as usize].credit
    }

    fn set_weight(&mut self, class_id: ClassId, weight: f64, weights: &Weights) {
        self.grader.set_weight(class_id, weight, weights);
    }
}

impl<const ROTATES: bool> ChannelAware for Wdfq<ROTATES> {
    fn failed(&mut self, class_id: ClassId, head: &Head, now: Time) {
        let channel = &mut self.credits[class_id as usize];
        match self.selected_charge {
            ChargeTarget::Cell | ChargeTarget::Share => {
                channel.credit = (channel.credit + i64::from(head.cost)).min(channel.credit_limit)
            }
            ChargeTarget::Uncharged => self.repayment_budget_bytes -= i64::from(head.cost),
            ChargeTarget::ZeroWeightRound => {}
        }
        self.retries.suspend_class(class_id, Nanos(0), now);
        self.grader.set_suspended(class_id, true, self.selected_charge, Some(head), now);
        self.set_state(class_id, RetryState::Suspended);
        self.set_bad_channel_head(class_id, Some(head));
    }
}
