//! Effort-limited fair scheduling. A class's *effort* is the link time of its transmission attempts, and its
//! *outcome* is what is delivered. If the fraction E of its recent attempts has failed, its effective weight is its
//! weight times min(1 / (1 - E), `power_factor`). So its outcome matches its weighted share until its effort reaches
//! that factor.
//!
//! Link time is shared by WF2Q+. Rather than change a weight after every attempt, the attempt is charged a
//! discounted cost: its cost times max(1 - E, 1 / `power_factor`).
//!
//! D. A. Eckhardt and P. Steenkiste, "Effort-limited Fair (ELF) Scheduling for Wireless Networks", Proc. IEEE INFOCOM
//! 2000, pp. 1097-1106. This follows the description in section 2.3.4 of the thesis.

use fairswitch_units::{Nanos, Time};

use super::guarantees::{compute_reduced_guarantee, iter_lossy_classes};
use crate::{
    ChannelAware, ClassId, Decision, Discipline, Guarantee, Head, Level, Weights, algorithms::RetryTable,
    disciplines::wf2q_plus::Wf2qPlus, parts::Table,
};

/// Returns the guarantees of `wf2q+` when every lossy class uses its full `power_factor`. Each lossy class can be
/// two charged packets from its share, and those packets take `power_factor` times their charge on the link.
pub(crate) fn compute_guarantees(level: &Level) -> Vec<Guarantee> {
    let total: f64 = level.each_weight().sum();
    let added_weight: f64 =
        iter_lossy_classes(level).map(|class| class.weight * (class.power_factor - 1.0)).sum();
    let packets = 3.0 + iter_lossy_classes(level).map(|class| 5.0 * (class.power_factor - 1.0)).sum::<f64>();
    level.by_share(|class, share| {
        compute_reduced_guarantee(
            level,
            class,
            share,
            total / (total + added_weight),
            packets * level.largest(),
        )
    })
}

/// The fixed-point representation of 1.
const FIXED_POINT_ONE: u64 = 1 << 16;
/// The approximate number of attempts over which the error rate is averaged.
const EWMA_WINDOW_ATTEMPTS: u64 = 64;

/// The error rate and charging state of one class.
#[derive(Clone, Copy, Debug)]
struct ElfClass {
    /// The fraction E of recent attempts that failed, in fixed point.
    error_rate: u64,
    /// The inverse of the power factor.
    min_cost_factor: u64,
    /// The fraction of a byte that is yet to be charged.
    cost_remainder: u64,
    /// The class's lag in virtual time after its last failed attempt. Discounted costs are small, so the lag often
    /// spans several attempts, and would otherwise be lost at each suspension.
    lag: u128,
}

impl ElfClass {
    /// Returns the charge for an attempt of `cost` bytes, in fixed point. It includes the carried `cost_remainder`.
    fn compute_discounted_cost(&self, cost: u32) -> u64 {
        u64::from(cost) * (FIXED_POINT_ONE - self.error_rate).max(self.min_cost_factor) + self.cost_remainder
    }

    /// Returns the head that the fair queue is given for a packet of `cost` bytes.
    fn build_discounted_head(&self, cost: u32) -> Head {
        Head::with_cost((self.compute_discounted_cost(cost) / FIXED_POINT_ONE) as u32)
    }

    /// Updates the error rate with an attempt of `cost` bytes, according to `has_failed`. Returns the bytes to
    /// charge.
    fn record_attempt(&mut self, cost: u32, has_failed: bool) -> u32 {
        let discounted_cost = self.compute_discounted_cost(cost);
        self.cost_remainder = discounted_cost % FIXED_POINT_ONE;
        if has_failed {
            self.error_rate += (FIXED_POINT_ONE - self.error_rate).div_ceil(EWMA_WINDOW_ATTEMPTS);
        } else {
            self.error_rate -= self.error_rate.div_ceil(EWMA_WINDOW_ATTEMPTS);
        }
        (discounted_cost / FIXED_POINT_ONE) as u32
    }
}

/// The ELF discipline: WF2Q+ over discounted costs.
pub(crate) struct Elf {
    fair_queue: Wf2qPlus,
    classes: Table<ElfClass>,
    retries: RetryTable,
}

impl Elf {
    pub(crate) fn new(level: &Level) -> Self {
        let classes = level.classes.iter().map(|class| ElfClass {
            error_rate: 0,
            min_cost_factor: (FIXED_POINT_ONE as f64 / class.power_factor).ceil() as u64,
            cost_remainder: 0,
            lag: 0,
        });
        Self { fair_queue: Wf2qPlus::new(level), classes: classes.collect(), retries: RetryTable::new(level) }
    }

    /// Returns `head` with its cost discounted by the error rate of `class_id`.
    fn discount_head(&self, class_id: ClassId, head: Option<&Head>) -> Option<Head> {
        head.map(|head| self.classes[class_id].build_discounted_head(head.cost))
    }
}

impl Discipline for Elf {
    fn activate(&mut self, class_id: ClassId, head: &Head, now: Time) {
        if self.retries.set_head(class_id, Some(head)) {
            self.fair_queue.activate(class_id, &self.classes[class_id].build_discounted_head(head.cost), now);
        }
    }

    fn peek(&mut self, now: Time) -> Decision {
        while let Some((class_id, cost)) = self.retries.pop_due_retry(now) {
            let state = &self.classes[class_id];
            self.fair_queue.activate_with_lag(class_id, state.build_discounted_head(cost).cost, state.lag);
        }
        match self.fair_queue.peek(now) {
            Decision::Idle => Decision::send_or_wait(None, self.retries.next_retry_time()),
            decision => decision,
        }
    }

    fn dequeued(&mut self, class_id: ClassId, cost: u32, next: Option<&Head>, now: Time) {
        self.retries.set_head(class_id, next);
        let charge = self.classes[class_id].record_attempt(cost, false);
        self.fair_queue.dequeued(class_id, charge, self.discount_head(class_id, next).as_ref(), now);
    }

    fn head_dropped(&mut self, class_id: ClassId, next: Option<&Head>, now: Time) {
        if self.retries.set_head(class_id, next) {
            self.fair_queue.head_dropped(class_id, self.discount_head(class_id, next).as_ref(), now);
        }
    }

    fn set_weight(&mut self, class_id: ClassId, weight: f64, weights: &Weights) {
        self.fair_queue.set_weight(class_id, weight, weights);
    }

    fn channel_aware(&mut self) -> Option<&mut dyn ChannelAware> {
        Some(self)
    }
}

impl ChannelAware for Elf {
    fn failed(&mut self, class_id: ClassId, head: &Head, now: Time) {
        let charge = self.classes[class_id].record_attempt(head.cost, true);
        self.fair_queue.dequeued(class_id, charge, None, now);
        self.classes[class_id].lag = self.fair_queue.compute_lag(class_id);
        self.retries.suspend_class(class_id, Nanos(0), now);
    }
}
