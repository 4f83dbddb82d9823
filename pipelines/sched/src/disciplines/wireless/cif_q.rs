//! Channel-condition independent packet fair queueing. Service opportunities, or *turns*, come from a *reference*
//! system: start-time fair queueing in which no channel fails. A class's *lag* is its service in the reference minus
//! its actual service, and a class *leads* if its lag is negative.
//!
//! 1. A class that can send uses its own turn, unless it leads and some lagging class can send. It then keeps only
//!    its `lead_share` of its turns, and so gives way gradually.
//! 2. Any other turn goes to the lagging classes by weight, or else to all that can send, by weight. The bytes move
//!    from the lag of the class that sends to the lag of the class whose turn it was.
//! 3. A leading class stays in the reference while it is idle, and so pays its lead back. A lagging class that runs out
//!    of packets forfeits its lag, which is deducted from the leads of other classes as their turns come.
//!
//! So the lags and `unassigned_lag_bytes` always sum to zero.
//!
//! T. S. E. Ng, I. Stoica and H. Zhang, "Packet Fair Queueing Algorithms for Wireless Networks with Location-Dependent
//! Errors", Proc. IEEE INFOCOM '98. This follows the description in section 2.3.5 of the thesis.

use fairswitch_units::Time;

use super::{
    guarantees::{compute_reduced_guarantee, compute_usable_link_fraction, iter_lossy_classes},
    retry_pacer::RetryPacer,
};
use crate::{
    ChannelAware, ClassId, Decision, Discipline, Guarantee, Head, Level, Weights,
    algorithms::{RetryTable, StartTagQueue},
    parts::Table,
};

/// Returns each class's guarantee. A class waits for one packet of every other class. If any channel is lossy, any
/// class can come to lead. It then gets its `lead_share` of the capacity that failed attempts leave, after a latency
/// of one packet retained in excess and two yielded.
pub(crate) fn compute_guarantees(level: &Level) -> Vec<Guarantee> {
    let usable_fraction = compute_usable_link_fraction(level);
    let lossy_count = iter_lossy_classes(level).count() as f64;
    let competitors = level.competitors();
    level.by_share(|class, share| {
        if lossy_count == 0.0 {
            return level.latency_rate(class, share, competitors * level.largest());
        }
        let own_packets = (1.0 / class.lead_share + 2.0) / share;
        let latency = (competitors + lossy_count + own_packets) * level.largest() / usable_fraction;
        compute_reduced_guarantee(level, class, share, class.lead_share * usable_fraction, latency)
    })
}

/// The state of one class.
#[derive(Clone, Copy, Debug)]
struct CifQSession {
    inverse_weight: u64,
    /// Service in the reference minus actual service.
    lag_bytes: i64,
    lead_share: f64,
    /// The bytes by which the service that the class retained while leading is below its `lead_share`.
    lead_share_deficit: f64,
}

/// The rule by which a class was selected.
#[derive(Clone, Copy, Debug)]
enum ServiceReason {
    Own,
    /// The class leads, and retains its turn although a lagging class could use it.
    Retained,
    /// The class lags, and uses the turn of the given class.
    Compensation(ClassId),
    /// The class uses the turn of the given class, which neither that class nor any lagging class can use.
    Excess(ClassId),
}

/// The CIF-Q discipline.
pub(crate) struct CifQ {
    sessions: Table<CifQSession>,
    /// The classes that are backlogged or lead.
    reference: StartTagQueue,
    /// The classes that can send. `lagging` is the subset with a positive lag.
    ready: StartTagQueue,
    lagging: StartTagQueue,
    /// The lag that idle classes have forfeited, and that has not yet been deducted from any class's lead.
    unassigned_lag_bytes: i64,
    service_reason: ServiceReason,
    retries: RetryTable,
    retry_pacer: RetryPacer,
}

impl CifQ {
    pub(crate) fn new(level: &Level) -> Self {
        let sessions = level.classes.iter().map(|class| CifQSession {
            inverse_weight: level.weights.inverse(class.weight),
            lag_bytes: 0,
            lead_share: class.lead_share,
            lead_share_deficit: 0.0,
        });
        let [reference, ready, lagging] = [level.class_count(); 3].map(StartTagQueue::new);
        Self {
            sessions: sessions.collect(),
            reference,
            ready,
            lagging,
            unassigned_lag_bytes: 0,
            service_reason: ServiceReason::Own,
            retries: RetryTable::new(level),
            retry_pacer: RetryPacer::new(level),
        }
    }

    /// Updates the three queues for `class_id` after a change of its lag, backlog or channel state.
    fn update_membership(&mut self, class_id: ClassId) {
        let is_backlogged = self.retries.is_backlogged(class_id);
        let can_send = self.retries.can_send(class_id);
        let lag = &mut self.sessions[class_id].lag_bytes;
        if !is_backlogged && *lag > 0 {
            self.unassigned_lag_bytes += std::mem::take(lag);
        }
        self.reference.set_membership(class_id, is_backlogged || *lag < 0);
        self.ready.set_membership(class_id, can_send);
        self.lagging.set_membership(class_id, can_send && *lag > 0);
    }

    /// Returns the first class of the reference, after deducting `unassigned_lag_bytes` from its lead.
    fn select_reference_class(&mut self) -> Option<ClassId> {
        loop {
            let class_id = self.reference.first()?;
            let lag = &mut self.sessions[class_id].lag_bytes;
            let cancelled_lead = self.unassigned_lag_bytes.min(-*lag);
            if cancelled_lead <= 0 {
                return Some(class_id);
            }
            *lag += cancelled_lead;
            self.unassigned_lag_bytes -= cancelled_lead;
            self.update_membership(class_id);
        }
    }

    /// Applies rules 1 and 2. Returns the class that sends next, and the reason.
    fn select_class(&mut self) -> Option<(ClassId, ServiceReason)> {
        let owner = self.select_reference_class()?;
        let CifQSession { lag_bytes: lag, lead_share_deficit, lead_share, .. } = self.sessions[owner];
        Some(match (self.retries.can_send(owner), self.lagging.first()) {
            (true, None) => (owner, ServiceReason::Own),
            (true, Some(_)) if lag >= 0 => (owner, ServiceReason::Own),
            (true, Some(_)) if lead_share_deficit >= 0.0 && lead_share > 0.0 => {
                (owner, ServiceReason::Retained)
            }
            (_, Some(class_id)) => (class_id, ServiceReason::Compensation(owner)),
            (false, None) => (self.ready.first()?, ServiceReason::Excess(owner)),
        })
    }

    /// Converts `cost` bytes to virtual time at the weight of `class_id`.
    fn cost_to_virtual_time(&self, class_id: ClassId, cost: u32) -> u64 {
        u64::from(cost) * self.sessions[class_id].inverse_weight
    }
}

impl Discipline for CifQ {
    fn activate(&mut self, class_id: ClassId, head: &Head, _: Time) {
        self.retries.set_head(class_id, Some(head));
        self.update_membership(class_id);
    }

    fn peek(&mut self, now: Time) -> Decision {
        while let Some((class_id, _)) = self.retries.pop_due_retry(now) {
            self.update_membership(class_id);
        }
        let Some((class_id, reason)) = self.select_class() else {
            return Decision::send_or_wait(None, self.retries.next_retry_time());
        };
        self.service_reason = reason;
        Decision::Send(class_id)
    }

    fn dequeued(&mut self, class_id: ClassId, cost: u32, next: Option<&Head>, _: Time) {
        let span = self.cost_to_virtual_time(class_id, cost);
        let bytes = f64::from(cost);
        let owner = match self.service_reason {
            ServiceReason::Own => class_id,
            ServiceReason::Retained => {
                let session = &mut self.sessions[class_id];
                session.lead_share_deficit -= (1.0 - session.lead_share) * bytes;
                class_id
            }
            ServiceReason::Compensation(owner) => {
                self.lagging.charge_class(class_id, span);
                // A class accumulates no credit from turns that it cannot use.
                let session = &mut self.sessions[owner];
                if session.lead_share_deficit < 0.0 {
                    session.lead_share_deficit += session.lead_share * bytes;
                }
                owner
            }
            ServiceReason::Excess(owner) => {
                self.ready.charge_class(class_id, span);
                owner
            }
        };
        self.reference.charge_class(owner, self.cost_to_virtual_time(owner, cost));
        self.retries.set_head(class_id, next);
        if owner != class_id {
            self.sessions[owner].lag_bytes += i64::from(cost);
            self.sessions[class_id].lag_bytes -= i64::from(cost);
            self.update_membership(owner);
        }
        self.update_membership(class_id);
    }

    fn head_dropped(&mut self, class_id: ClassId, next: Option<&Head>, _: Time) {
        self.retries.set_head(class_id, next);
        self.update_membership(class_id);
    }

    fn set_weight(&mut self, class_id: ClassId, weight: f64, weights: &Weights) {
        let new = weights.inverse(weight);
        let old = std::mem::replace(&mut self.sessions[class_id].inverse_weight, new);
        for tags in [&mut self.reference, &mut self.ready, &mut self.lagging] {
            tags.rescale_tag(class_id, old, new);
        }
        self.retry_pacer.set_weight(class_id, weight);
    }

    fn channel_aware(&mut self) -> Option<&mut dyn ChannelAware> {
        Some(self)
    }

    fn credit(&self, class_id: ClassId) -> i64 {
        self.sessions[class_id].lag_bytes
    }
}

impl ChannelAware for CifQ {
    fn failed(&mut self, class_id: ClassId, head: &Head, now: Time) {
        self.retries.suspend_class(class_id, self.retry_pacer.compute_retry_delay(class_id, head.cost), now);
        self.update_membership(class_id);
    }
}
