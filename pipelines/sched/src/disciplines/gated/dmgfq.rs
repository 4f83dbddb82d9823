//! Differentiated multi-layer gated frame queueing (Tsou, Chiou and Tsai; thesis 5): delay and jitter bounds, a
//! reserved rate and a fair share of the residual rate, with no sorting.
//!
//! A class's *contract* is its `min_rate` and `burst`, and its *share* is its part by weight of what the contracts
//! leave. It is *real-time* if it has a `delay`. Its head packet's *window* is the time in which that packet may start.
//!
//! Once the window has opened, [`super::grader`] keeps the class in *alpha* if its contract covers the packet, in *beta*
//! if its share does, and else in *gamma*. Alpha and beta are calendars of FIFOs, one for each period, so the packet
//! that is due first is found in constant time. When the link is free:
//!
//! 1. A head whose window has closed is dropped as late.
//! 2. The first of alpha goes: real-time classes by deadline, then the others. So no flood delays a contract.
//! 3. If alpha is empty, the first of beta goes, in the same order.
//! 4. If beta is empty too, the grants are renewed at once, which moves gamma classes to beta. So what one class
//!    cannot use goes to the others by weight, and the link does not idle.
//! 5. Classes of weight 0 share any remaining capacity by round robin.
//!
//! With the key `protection`, steps 2 and 3 take only the real-time packets that are *protected*: due within that many
//! periods. Those that are due later go last, by deadline whatever their grade. So urgent excess can pass a contract
//! that has time.
//!
//! H.-B. Chiou, F.-M. Tsou and Z. Tsai, "DMGFQ: A Novel Traffic Scheduler with Differentiated QoS Guarantee for
//! Internet Multimedia Services", IEEE ICC 2001. We worked from the thesis, whose sections and equations are cited
//! here.

use fairswitch_units::Time;

use super::grader::{ChargeTarget, ClassGrader};
use crate::{ClassId, Decision, Discipline, Head, Level, Weights};

/// The DMGFQ discipline. See the module documentation for the service order.
pub(crate) struct Dmgfq {
    grader: ClassGrader<true>,
    /// The allowance under which `peek` selected its class, and which `dequeued` charges.
    selected_charge: ChargeTarget,
}

impl Dmgfq {
    pub(crate) fn new(level: &Level) -> Self {
        Self { grader: ClassGrader::new(level), selected_charge: ChargeTarget::Uncharged }
    }

    /// Runs steps 2 to 5. Returns the class that sends next and the allowance to charge. May renew the grants.
    /// Returns `None` if no head is eligible.
    #[inline(always)]
    fn select_class(&mut self) -> Option<(ClassId, ChargeTarget)> {
        let grader = &mut self.grader;
        let current_rank = grader.queues.current_rank();
        let max_protected_rank = grader.queues.max_protected_rank();
        let is_protected = |&(_, due): &(ClassId, u64)| due <= max_protected_rank;

        let alpha = grader.queues.alpha.real_time.first(current_rank);
        if let Some((class_id, _)) =
            alpha.filter(is_protected).or_else(|| grader.queues.alpha.non_real_time.first(current_rank))
        {
            return Some((class_id, ChargeTarget::Cell));
        }
        loop {
            let beta = grader.queues.beta.real_time.first(current_rank);
            if let Some((class_id, _)) =
                beta.filter(is_protected).or_else(|| grader.queues.beta.non_real_time.first(current_rank))
            {
                return Some((class_id, ChargeTarget::Share));
            }
            // Whatever is left in alpha and beta is not protected. The earlier of the two competes with gamma.
            let unprotected = match (alpha, beta) {
                (Some((_, first)), Some((class_id, due))) if due < first => {
                    Some((class_id, due, ChargeTarget::Share))
                }
                (Some((class_id, due)), _) => Some((class_id, due, ChargeTarget::Cell)),
                (None, beta) => beta.map(|(class_id, due)| (class_id, due, ChargeTarget::Share)),
            };
            if grader.queues.is_gamma_before(unprotected.map(|(_, due, _)| due)) && grader.renew_grants() {
                continue;
            }
            return match unprotected {
                Some((class_id, _, charge)) => Some((class_id, charge)),
                None => Some((grader.queues.zero_weight.peek()?, ChargeTarget::ZeroWeightRound)),
            };
        }
    }
}

impl Discipline for Dmgfq {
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
    }

    #[inline(always)]
    fn peek(&mut self, now: Time) -> Decision {
        let grader = &mut self.grader;
        grader.advance_time(now);
        if let Some(class_id) = grader.find_late_class() {
            return Decision::Late(class_id);
        }
        match self.select_class() {
            Some((class_id, charge)) => {
                self.selected_charge = charge;
                Decision::Send(class_id)
            }
            None => Decision::send_or_wait(None, self.grader.find_next_gate_time()),
        }
    }

    #[inline(always)]
    fn dequeued(&mut self, class_id: ClassId, _: u32, next: Option<&Head>, now: Time) {
        self.grader.advance_class(class_id, self.selected_charge, next, now);
    }

    fn head_dropped(&mut self, class_id: ClassId, next: Option<&Head>, now: Time) {
        self.grader.advance_time(now);
        self.grader.advance_class(class_id, ChargeTarget::Uncharged, next, now);
    }

    fn set_weight(&mut self, class_id: ClassId, weight: f64, weights: &Weights) {
        self.grader.set_weight(class_id, weight, weights);
    }
}
