//! Rate-controlled static priority (Zhang and Ferrari, 1993): a regulator holds each class to its
//! contract, and what it releases is served by priority, and among equals in the order of release. A class
//! without `min_rate` has no regulator, and its packets are released as they come to the head of its queue.
//!
//! A *contract* is a class's reserved rate (`min_rate`) and burst. A *tier* is the set of classes of one priority.
//!
//! H. Zhang and D. Ferrari, "Rate-Controlled Static-Priority Queueing", Proc. IEEE INFOCOM '93, pp. 227-236.

use std::collections::BTreeMap;

use fairswitch_units::{Rate, Size, Time};

use crate::{
    ClassId, ClassSpec, Decision, Discipline, Guarantee, Head, Level,
    algorithms::{CellRegulator, ServiceWindow},
    parts::{Bitmap, TimerHeap},
};

/// Returns each class's guarantee. If all classes of equal or higher priority are regulated, a class waits at most
/// until their bursts have drained at the rate that the higher priorities leave.
pub(super) fn compute_guarantees(level: &Level) -> Vec<Guarantee> {
    // By priority: the sums of the bursts and of the rates, if all classes have them.
    let mut loads: BTreeMap<u32, Option<(u64, u64)>> = BTreeMap::new();
    let add = |a: Option<(u64, u64)>, b: Option<(u64, u64)>| a.zip(b).map(|(a, b)| (a.0 + b.0, a.1 + b.1));
    for class in level.classes {
        let load = loads.entry(class.priority).or_insert(Some((0, 0)));
        *load =
            add(*load, class.contract.map(|contract| (contract.bucket_depth(&level.link), contract.rate.0)));
    }
    let mut sum = Some((level.link.max_cost.into(), 0));
    let mut latencies = BTreeMap::new();
    for (priority, load) in loads {
        let residual_rate = sum.map(|(_, rates)| Rate(level.link.rate.0.saturating_sub(rates)));
        sum = add(sum, load);
        latencies.insert(
            priority,
            residual_rate
                .zip(sum)
                .map(|(residual_rate, (bursts, _))| residual_rate.compute_tx_time(Size(bursts))),
        );
    }
    let guarantee = |class: &ClassSpec| {
        latencies[&class.priority].map_or(Guarantee::default(), |latency| Guarantee {
            rate: class.min_rate(),
            latency,
            delay: Some(latency),
            limited_by: None,
        })
    };
    level.classes.iter().map(guarantee).collect()
}

/// The regulator and the tier of one class.
#[derive(Clone, Copy, Default)]
struct RcspClass {
    regulator: Option<CellRegulator>,
    tier_index: usize,
    /// The class's index in [`PriorityTier::class_ids`].
    index_in_tier: ClassId,
    /// The time at which the regulator releases the head.
    eligible_time: Time,
}

/// The classes of one priority.
struct PriorityTier {
    class_ids: Vec<ClassId>,
    /// The `index_in_tier` of each class whose head is released, keyed by release time.
    eligible: TimerHeap,
}

/// The RCSP discipline.
pub(super) struct Rcsp {
    classes: Vec<RcspClass>,
    ineligible: TimerHeap,
    /// Ordered from the highest priority to the lowest.
    tiers: Vec<PriorityTier>,
    /// The tiers that contain a released head.
    active_tiers: Bitmap,
}

impl Rcsp {
    pub(super) fn new(level: &Level) -> Self {
        let mut by_priority: BTreeMap<u32, Vec<ClassId>> = BTreeMap::new();
        for (class, class_id) in level.classes.iter().zip(0..) {
            by_priority.entry(class.priority).or_default().push(class_id);
        }
        let mut classes = vec![RcspClass::default(); level.class_count()];
        for (tier, class_ids) in by_priority.values().enumerate() {
            for (&class_id, index_in_tier) in class_ids.iter().zip(0..) {
                let regulator = CellRegulator::new(&level.classes[class_id as usize]);
                classes[class_id as usize] =
                    RcspClass { regulator, tier_index: tier, index_in_tier, eligible_time: Time::ZERO };
            }
        }
        let tier =
            |class_ids: Vec<ClassId>| PriorityTier { eligible: TimerHeap::new(class_ids.len()), class_ids };
        let tiers: Vec<PriorityTier> = by_priority.into_values().map(tier).collect();
        Self {
            classes,
            ineligible: TimerHeap::new(level.class_count()),
            active_tiers: Bitmap::new(tiers.len()),
            tiers,
        }
    }

    /// Computes the release time of `head`, and queues `class_id` as eligible or ineligible at `now`.
    fn regulate_head(&mut self, class_id: ClassId, head: &Head, now: Time) {
        let RcspClass { regulator, eligible_time, .. } = &mut self.classes[class_id as usize];
        *eligible_time = regulator.as_mut().map_or(now, |regulator| {
            regulator.issue_cell(ServiceWindow::from_head(head, None), head.cost).eligible_time
        });
        if *eligible_time > now {
            self.ineligible.schedule(class_id, *eligible_time)
        } else {
            self.make_eligible(class_id)
        }
    }

    /// Queues the released head of `class_id` in its tier.
    fn make_eligible(&mut self, class_id: ClassId) {
        let RcspClass { tier_index: tier, index_in_tier, eligible_time, .. } =
            self.classes[class_id as usize];
        self.tiers[tier].eligible.schedule(index_in_tier, eligible_time);
        self.active_tiers.insert(tier);
    }
}

impl Discipline for Rcsp {
    fn activate(&mut self, class_id: ClassId, head: &Head, now: Time) {
        if let Some(regulator) = &mut self.classes[class_id as usize].regulator {
            regulator.restart_at(now);
        }
        self.regulate_head(class_id, head, now);
    }

    fn peek(&mut self, now: Time) -> Decision {
        while let Some(class_id) = self.ineligible.pop_due(now) {
            self.make_eligible(class_id);
        }
        let best = self.active_tiers.next(0).map(|tier| &self.tiers[tier]);
        let first = best.and_then(|tier| Some(tier.class_ids[tier.eligible.first()?.0 as usize]));
        Decision::send_or_wait(first, self.ineligible.next_time())
    }

    fn dequeued(&mut self, class_id: ClassId, cost: u32, next: Option<&Head>, now: Time) {
        if let Some(regulator) = &mut self.classes[class_id as usize].regulator {
            regulator.consume_cell(cost);
        }
        self.head_dropped(class_id, next, now);
    }

    fn head_dropped(&mut self, class_id: ClassId, next: Option<&Head>, now: Time) {
        let RcspClass { tier_index: tier, index_in_tier, .. } = self.classes[class_id as usize];
        let released = &mut self.tiers[tier].eligible;
        if !self.ineligible.cancel(class_id) && released.cancel(index_in_tier) && released.first().is_none() {
            self.active_tiers.remove(tier);
        }
        if let Some(head) = next {
            self.regulate_head(class_id, head, now);
        }
    }
}
