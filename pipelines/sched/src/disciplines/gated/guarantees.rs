//! What DMGFQ and the WDFQs guarantee.
//!
//! A *contract* is a class's reserved rate and burst; a packet *conforms* if that token bucket covers it. Other
//! traffic is *excess*, and is sent under *grants*: weighted shares of the unreserved (*residual*) rate. A
//! *real-time* class has a `delay`, which gives each of its packets a deadline. A packet's *window* is the interval
//! from its eligibility time to its deadline.
//!
//! Grants are renewed only when no conforming packet and no unused grant is left. So between two renewals the link
//! sends the contracts' traffic and one *round* of excess: one period's residual bytes, plus one packet of overdraft
//! per class. Every bound here counts how many such rounds can precede a packet.

use fairswitch_units::{Nanos, Rate, Size};

use super::period_window::find_min_window;
use crate::{
    ClassSpec, DemandBound, Guarantee, GuaranteeLimitation, Level, Timing, algorithms::ResidualAllocator,
    find_overloads,
};

/// The traffic that can be served before a conforming packet.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ServiceOrder {
    /// Only other conforming packets, as under `dmgfq`.
    ContractsFirst,
    /// Also the granted excess of an earlier group, as under `wdfq`.
    ByGroup,
    /// Also granted excess that is due sooner, as under `gwdfq`.
    ByDeadline,
}

/// Returns the minimum length of the window of `timing` after rounding to multiples of `period`.
fn compute_usable_window(timing: Timing, period: Nanos) -> Nanos {
    let lost_periods = 1 + u64::from(timing.jitter.is_some()) * (1 + u64::from(timing.has_guard_period));
    Nanos(timing.window_length().0.saturating_sub(lost_periods * period.0))
}

/// Computes the rate and latency bounds of one level.
struct BoundCalculator<'a> {
    level: &'a Level<'a>,
    service_order: ServiceOrder,
    /// Whether `protection` covers every window.
    is_protected: bool,
    /// 2 if compensation for failed attempts can double each round, and otherwise 1.
    repayment_factor: u64,
    /// The link's capacity per period, but at least one maximum-size packet.
    bytes_per_period: u64,
}

impl BoundCalculator<'_> {
    /// Returns the maximum pending conforming bytes of the classes selected by `is_included`. Without full
    /// protection, conforming packets can accumulate for the length of their windows.
    fn compute_pending_bytes(&self, is_included: impl Fn(&ClassSpec) -> bool) -> u64 {
        let period = self.level.link.period;
        let lag = |class: &ClassSpec| match class.timing {
            Some(timing) if !self.is_protected => Nanos(timing.window_length().0 + 2 * period.0),
            _ => period,
        };
        self.level.compute_pending_bytes(is_included, lag)
    }

    /// Returns the excess bytes that `class_count` real-time classes can send ahead of a conforming packet.
    fn compute_excess_bytes(&self, class_count: usize) -> u64 {
        let overdrafts = class_count as u64 * u64::from(self.level.link.max_cost);
        if class_count == 0 || self.service_order == ServiceOrder::ContractsFirst {
            0
        } else {
            self.repayment_factor * (self.bytes_per_period + overdrafts)
        }
    }

    /// Returns a function that bounds the wait of a class's conforming packet behind the contracts of the classes
    /// selected by `is_included` and `excess` more bytes.
    fn build_group_wait_bound<F: Fn(&ClassSpec) -> bool>(
        &self,
        is_included: F,
        excess: u64,
    ) -> impl Fn(&ClassSpec) -> Nanos + use<F> {
        let residual_rate = self.level.compute_residual_rate(&is_included);
        let pending_bytes = Size(self.compute_pending_bytes(is_included).saturating_add(excess));
        move |class| Rate(residual_rate.0 + class.min_rate().0).compute_tx_time(pending_bytes)
    }

    /// Returns a function that bounds the wait of a class's conforming packet without a deadline. Such packets are
    /// ordered by the period in which they became conforming; only real-time classes, retries and one round of
    /// compensation can overtake them.
    fn build_non_real_time_wait_bound(&self) -> impl Fn(&ClassSpec) -> Nanos + use<> {
        let level = self.level;
        let is_retrying = self.repayment_factor > 1;
        let can_pass =
            move |class: &ClassSpec| class.timing.is_some() || (is_retrying && class.has_lossy_channel);
        let lossy_count = level.classes.iter().filter(|class| class.has_lossy_channel).count() as u64;
        let retries = (self.repayment_factor - 1)
            * (2 * self.bytes_per_period + (lossy_count + 1) * u64::from(level.link.max_cost));
        let excess = self.compute_excess_bytes(level.count_real_time_classes()) + retries;
        let residual_rate = level.compute_residual_rate(can_pass);
        let pending_bytes = Size(self.compute_pending_bytes(|_| true).saturating_add(excess));
        move |class| {
            Rate(residual_rate.0 + if can_pass(class) { class.min_rate().0 } else { 0 })
                .compute_tx_time(pending_bytes)
        }
    }

    /// Returns the longest window that urgent excess traffic can make a conforming packet miss under `gwdfq`. Returns
    /// `None` if no window can be missed.
    fn find_max_missed_window(&self) -> Option<Nanos> {
        let link = &self.level.link;
        let real_time = self.level.count_real_time_classes();
        let demands = self
            .level
            .classes
            .iter()
            .filter_map(|class| DemandBound::from_class(class, link, Some(link.period)));
        let excess = self.compute_excess_bytes(real_time.saturating_sub(1));
        find_overloads(link, excess, demands.collect()).map(|overload| overload.recovery_interval).max()
    }

    /// Returns the guarantee that each class gets from its contract.
    fn compute_contract_guarantees(&self) -> Vec<Guarantee> {
        let level = self.level;
        let period = self.level.link.period;
        let min_window = find_min_window(level);
        let is_real_time = |class: &ClassSpec| class.timing.is_some();
        let has_min_window =
            |class: &ClassSpec| class.timing.is_some_and(|timing| timing.window_length() == min_window);
        let real_time = level.count_real_time_classes();
        let preceding_count = match self.service_order {
            ServiceOrder::ByGroup => level.classes.iter().filter(|class| has_min_window(class)).count(),
            _ => real_time.saturating_sub(1),
        };
        let first_group_wait = self.build_group_wait_bound(has_min_window, 0);
        let real_time_wait =
            self.build_group_wait_bound(is_real_time, self.compute_excess_bytes(preceding_count));
        let non_real_time_wait = self.build_non_real_time_wait_bound();
        let max_missed_window =
            if self.service_order == ServiceOrder::ByDeadline { self.find_max_missed_window() } else { None };

        let refine = |(guarantee, class): (Guarantee, &ClassSpec)| {
            let Some(timing) = class.timing else {
                let delay =
                    if self.service_order == ServiceOrder::ContractsFirst { guarantee.delay } else { None };
                return Guarantee { latency: non_real_time_wait(class), delay, ..guarantee };
            };
            let wait = if self.service_order == ServiceOrder::ByGroup && has_min_window(class) {
                first_group_wait(class)
            } else {
                real_time_wait(class)
            };
            let is_missed = match self.service_order {
                ServiceOrder::ContractsFirst => false,
                ServiceOrder::ByGroup => wait > compute_usable_window(timing, period),
                ServiceOrder::ByDeadline => DemandBound::from_class(class, &level.link, Some(period))
                    .is_some_and(|own| Some(own.min_interval()) <= max_missed_window),
            };
            if is_missed {
                return Guarantee {
                    rate: Rate(0),
                    limited_by: Some(GuaranteeLimitation::ExcessPrecedence),
                    ..guarantee
                };
            }
            let latency = Nanos((timing.hold_time().0 + 2 * period.0).saturating_add(wait.0));
            Guarantee { latency: latency.min(timing.delay), ..guarantee }
        };
        let selected = level.compute_deadline_guarantees(|class| self.is_protected || class.timing.is_none());
        selected.into_iter().zip(level.classes).map(refine).collect()
    }

    /// Returns the guarantee that each class gets from its weight. A share waits for the contracts, for the round
    /// already in progress, and for the other classes' part of the next round.
    fn compute_share_guarantees(&self) -> Vec<Guarantee> {
        let level = self.level;
        let residual_rate =
            Rate(level.link.rate.0.saturating_sub(level.sum_reserved_rates().0) / self.repayment_factor);
        let latency = (self.compute_pending_bytes(|_| true) / self.repayment_factor
            + 2 * self.bytes_per_period) as f64
            + ResidualAllocator::compute_max_lead_bytes(level);
        level.compute_residual_guarantees(residual_rate, latency)
    }

    /// Adds the `share` guarantee of `class` to its `contract` guarantee, if its window is long enough to wait for
    /// the share.
    fn combine_guarantees(&self, class: &ClassSpec, contract: Guarantee, share: Guarantee) -> Guarantee {
        let link = self.level.link;
        let limited_by = (self.repayment_factor > 1 && share.rate.0 > 0)
            .then_some(GuaranteeLimitation::ChannelCompensation);
        let Some(timing) = class.timing else {
            return Guarantee { limited_by, ..contract.combine_with(share, link.max_cost) };
        };
        if !self.is_protected || share.rate.0 == 0 || contract.limited_by.is_some() {
            return contract;
        }
        let max_hold_time = Nanos(timing.delay.0 - compute_usable_window(timing, link.period).0);
        let window = compute_usable_window(timing, link.period);
        let after_hold =
            Guarantee { latency: Nanos(contract.latency.0.saturating_sub(timing.hold_time().0)), ..contract };
        let combined = Guarantee { limited_by, ..after_hold.combine_with(share, link.max_cost) };
        let short = Some(GuaranteeLimitation::ShortWindow);
        // Using both allowances adds one frame time of latency, which may exceed the window.
        let share_only = Guarantee {
            rate: share.rate,
            latency: share.latency.max(after_hold.latency),
            limited_by: short,
            ..after_hold
        };
        let candidates = [(combined, combined.latency), (share_only, share.latency)];
        let selected = candidates
            .into_iter()
            .find(|(guarantee, wait)| *wait <= window && guarantee.rate > contract.rate);
        selected.map_or(Guarantee { limited_by: short, ..contract }, |(guarantee, _)| Guarantee {
            latency: timing.delay.min(Nanos(
                guarantee.latency.0 + (timing.hold_time().0 + 2 * link.period.0).min(max_hold_time.0),
            )),
            ..guarantee
        })
    }
}

/// Returns each class's guarantee under the service `order`. With partial protection, urgent excess traffic precedes
/// a conforming packet that is due later, so a real-time class is guaranteed only that the packets it sends are on
/// time.
pub(crate) fn compute_guarantees(level: &Level, order: ServiceOrder) -> Vec<Guarantee> {
    let link = level.link;
    let max_window = level
        .classes
        .iter()
        .filter_map(|class| Some(class.timing?.window_length()))
        .max()
        .unwrap_or_default();
    let protection = if order == ServiceOrder::ByGroup { None } else { link.protection_periods };
    let is_repaying =
        order != ServiceOrder::ContractsFirst && level.classes.iter().any(|class| class.has_lossy_channel);
    let bounds = BoundCalculator {
        level,
        service_order: order,
        is_protected: protection.is_none_or(|periods| u64::from(periods) * link.period.0 >= max_window.0),
        repayment_factor: 1 + u64::from(is_repaying),
        bytes_per_period: link.rate.compute_size_in(link.period).0.max(link.max_cost.into()),
    };
    let parts = bounds.compute_contract_guarantees().into_iter().zip(bounds.compute_share_guarantees());
    level
        .classes
        .iter()
        .zip(parts)
        .map(|(class, (contract, share))| bounds.combine_guarantees(class, contract, share))
        .collect()
}
