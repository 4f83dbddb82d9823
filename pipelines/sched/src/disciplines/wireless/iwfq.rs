//! Idealized wireless fair queueing. Packets get the tags that `wfq` would assign if no channel failed, and the
//! smallest tag on a good channel is served next. A class whose channel is bad keeps its old tags while the others
//! advance, so it *lags* and they *lead*. When its channel recovers, it has the link until it has caught up.
//!
//! Tags belong to a class and not to its packets: when a head is dropped, the next packet inherits its tag. Lag and
//! lead are capped at the class's `credit_limit`. Without failures the order is exactly that of `wfq`.
//!
//! S. Lu, V. Bharghavan and R. Srikant, "Fair Scheduling in Wireless Packet Networks", IEEE/ACM Trans. Networking 7(4),
//! pp. 473-489, 1999. This follows the description in sections 2.3.1 and 2.3.2 of the thesis.

use fairswitch_units::Time;

use super::{
    guarantees::{compute_reduced_guarantee, compute_usable_link_fraction, iter_lossy_classes},
    retry_pacer::RetryPacer,
};
use crate::{
    ArrivalAware, ChannelAware, ClassId, Decision, Discipline, Guarantee, Head, Level, Weights,
    algorithms::{GpsClock, RetryTable},
    parts::{Table, TagHeap},
};

/// Returns the guarantees of `wfq` on the capacity that failed attempts leave. A packet can also wait while every
/// lossy class recovers its whole lag. The caps on lag and lead are exact to within one packet per class.
pub(crate) fn compute_guarantees(level: &Level) -> Vec<Guarantee> {
    let usable_fraction = compute_usable_link_fraction(level);
    let max_cost = level.largest();
    let total_lag_bytes: f64 =
        iter_lossy_classes(level).map(|class| class.credit_limit as f64 + 2.0 * max_cost).sum();
    let rounding = if total_lag_bytes > 0.0 { level.competitors() * max_cost } else { 0.0 };
    level.by_share(|class, share| {
        compute_reduced_guarantee(
            level,
            class,
            share,
            usable_fraction,
            (2.0 * max_cost + total_lag_bytes + rounding) / usable_fraction,
        )
    })
}

/// The channel history of one class.
#[derive(Clone, Copy, Debug)]
struct IwfqClass {
    credit_limit: u64,
    /// Whether the last attempt failed.
    has_failed: bool,
    /// Whether an attempt has failed since the class last caught up.
    is_lagging: bool,
}

/// The IWFQ discipline.
pub(crate) struct Iwfq {
    gps: GpsClock,
    /// The heads on good channels, by finish tag.
    heads: TagHeap,
    classes: Table<IwfqClass>,
    retries: RetryTable,
    retry_pacer: RetryPacer,
    /// Whether, since this discipline's last attempt, the link has been idle or serving weight 0 while a class was
    /// suspended.
    was_idle_in_outage: bool,
}

impl Iwfq {
    pub(crate) fn new(level: &Level) -> Self {
        let classes = level.classes.iter().map(|class| IwfqClass {
            credit_limit: class.credit_limit,
            has_failed: false,
            is_lagging: false,
        });
        Self {
            gps: GpsClock::new(level),
            heads: TagHeap::new(level.class_count()),
            classes: classes.collect(),
            retries: RetryTable::new(level),
            retry_pacer: RetryPacer::new(level),
            was_idle_in_outage: false,
        }
    }

    /// Removes `class_id` from `heads` after it sent `cost` bytes, and tags its new head `next`. `cost` is 0 for a
    /// dropped head. The caller reinserts the class with `insert_head`.
    fn advance_class(&mut self, class_id: ClassId, cost: u32, next: Option<&Head>, now: Time) {
        self.heads.remove(class_id);
        self.retries.set_head(class_id, next);
        if self.classes[class_id].is_lagging {
            self.gps.advance_class_keeping_tags(class_id, cost, next, now);
        } else {
            self.gps.advance_class(class_id, cost, next, now);
        }
    }

    /// Advances the fluid server to `now` if no head can be sent. If it paused with the link, a low-weight class
    /// that sent during an outage would come to lead.
    fn advance_gps_if_idle(&mut self, now: Time) {
        let is_idle = self.heads.first().is_none();
        // Without failures the order must stay that of `wfq`.
        self.was_idle_in_outage |= is_idle && self.retries.next_retry_time().is_some();
        if is_idle || self.was_idle_in_outage {
            self.gps.advance_idle_until(now);
        }
    }

    /// Inserts `class_id` into `heads` by its finish tag, if it is backlogged and not suspended.
    fn insert_head(&mut self, class_id: ClassId) {
        if self.retries.can_send(class_id) {
            self.heads.insert(class_id, self.gps.compute_clamped_finish_key(class_id));
        }
    }
}

impl Discipline for Iwfq {
    fn activate(&mut self, class_id: ClassId, head: &Head, now: Time) {
        self.advance_gps_if_idle(now);
        self.gps.activate(class_id, head, now);
        self.retries.set_head(class_id, Some(head));
        self.insert_head(class_id);
    }

    fn peek(&mut self, now: Time) -> Decision {
        self.advance_gps_if_idle(now);
        self.gps.finish_packet();
        while let Some((class_id, _)) = self.retries.pop_due_retry(now) {
            self.insert_head(class_id);
        }
        Decision::send_or_wait(
            self.heads.first().map(|(class_id, _)| class_id),
            self.retries.next_retry_time(),
        )
    }

    fn dequeued(&mut self, class_id: ClassId, cost: u32, next: Option<&Head>, now: Time) {
        self.was_idle_in_outage = false;
        self.advance_class(class_id, cost, next, now);
        let state = &mut self.classes[class_id];
        if std::mem::take(&mut state.has_failed)
            && let Some(head) = next
        {
            self.gps.limit_lag(class_id, state.credit_limit.saturating_sub(cost.into()), head.backlog);
        }
        state.is_lagging = state.is_lagging && next.is_some() && self.gps.compute_lag_bytes(class_id) > 0;
        // Under `wfq` a high-weight class normally leads the fluid server, so the lead is capped only during an
        // outage.
        if self.retries.next_retry_time().is_some() {
            self.gps.limit_lead(class_id, state.credit_limit);
        }
        self.insert_head(class_id);
    }

    fn head_dropped(&mut self, class_id: ClassId, next: Option<&Head>, now: Time) {
        self.advance_class(class_id, 0, next, now);
        self.insert_head(class_id);
    }

    fn set_weight(&mut self, class_id: ClassId, weight: f64, weights: &Weights) {
        let max_lag_bytes = self.classes[class_id].credit_limit.max(GpsClock::DEFAULT_MAX_LAG_BYTES);
        self.gps.set_weight(class_id, weight, weights, max_lag_bytes);
        self.retry_pacer.set_weight(class_id, weight);
        self.heads.remove(class_id);
        self.insert_head(class_id);
    }

    fn arrival_aware(&mut self) -> Option<&mut dyn ArrivalAware> {
        Some(&mut self.gps)
    }

    fn channel_aware(&mut self) -> Option<&mut dyn ChannelAware> {
        Some(self)
    }

    fn credit(&self, class_id: ClassId) -> i64 {
        let IwfqClass { credit_limit, is_lagging, .. } = self.classes[class_id];
        let is_waiting = is_lagging && self.retries.is_backlogged(class_id);
        if is_waiting { self.gps.compute_lag_bytes(class_id).min(credit_limit) as i64 } else { 0 }
    }
}

impl ChannelAware for Iwfq {
    fn failed(&mut self, class_id: ClassId, head: &Head, now: Time) {
        self.was_idle_in_outage = false;
        let state = &mut self.classes[class_id];
        state.has_failed = true;
        state.is_lagging = true;
        self.heads.remove(class_id);
        self.retries.suspend_class(class_id, self.retry_pacer.compute_retry_delay(class_id, head.cost), now);
    }
}
