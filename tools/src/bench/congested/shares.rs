//! Compares what the classes of a congested port sent with their fair shares.

use fairswitch_sched::Scheduler;

use super::{
    interval::MeasurementInterval,
    port::{CongestedPort, get_ceiling_factor},
};
use crate::bench::load::get_class_weight;

/// Whether weights divide the port among classes that have all the keys which `scheduler` reads.
pub(super) fn is_weighted_fair(scheduler: Scheduler) -> bool {
    let reads_key = |key| scheduler.keys().contains(&key);
    reads_key("weight") && (!reads_key("delay") || matches!(scheduler.name(), "dmgfq" | "wdfq" | "gwdfq"))
}

/// Returns the weighted max-min fair share of `total` for each of `classes`, which are `(weight, demand)` pairs.
fn compute_max_min_shares(classes: &[(f64, f64)], mut total: f64) -> Vec<f64> {
    let mut by_demand_per_weight = classes.to_vec();
    by_demand_per_weight.sort_by(|a, b| (a.1 / a.0).total_cmp(&(b.1 / b.0)));
    let mut weight_sum = classes.iter().map(|class| class.0).sum::<f64>();
    let mut level = 0.0;
    for (weight, demand) in by_demand_per_weight {
        level = total / weight_sum;
        if demand > level * weight {
            break;
        }
        total -= demand;
        weight_sum -= weight;
    }
    classes.iter().map(|&(weight, demand)| demand.min(level * weight)).collect()
}

/// Returns the share of `total` for each `(weight, demand)` of `classes`: up to `reserved`, plus a weighted max-min
/// fair share of the remainder.
fn compute_expected_shares(classes: &[(f64, f64)], reserved: f64, total: f64) -> Vec<f64> {
    let reserved_part = || classes.iter().map(|class| class.1.min(reserved));
    let residual_classes: Vec<_> = classes
        .iter()
        .zip(reserved_part())
        .map(|(class, reserved_part)| (class.0, class.1 - reserved_part))
        .collect();
    let shares = compute_max_min_shares(&residual_classes, total - reserved_part().sum::<f64>());
    reserved_part().zip(shares).map(|(reserved_part, share)| reserved_part + share).collect()
}

/// Returns the largest relative deviation of a class from its expected share, over all `intervals` together. A single
/// interval is so short that one service quantum exceeds 1% of what a class sends. Expected shares are not proportional
/// to the fluctuating load, so they are computed for each subinterval.
pub(super) fn compute_max_share_error(port: &CongestedPort, intervals: &[&MeasurementInterval]) -> f64 {
    let mut totals = vec![(0.0, 0.0); port.profile.class_count() as usize];
    for interval in intervals.iter().flat_map(|interval| &interval.subintervals) {
        // Queued packets have been neither sent nor dropped, so they do not count as demand.
        let demands = (0..).zip(&interval.classes).map(|(id, class)| {
            (
                get_class_weight(id).into(),
                (class.offered_packets + class.queued_packets[0] - class.queued_packets[1])
                    * port.load.mean_cost_bytes,
            )
        });
        let even_share = interval.rate_bps / 8.0 * interval.duration_s / totals.len() as f64;
        let reserved = if port.scheduler.keys().contains(&"min_rate") { even_share / 2.0 } else { 0.0 };
        let expected_shares = compute_expected_shares(
            &demands.collect::<Vec<_>>(),
            reserved,
            interval.sum_counter(|class| class.tx_cost_bytes),
        );
        for ((total, class), expected) in totals.iter_mut().zip(&interval.classes).zip(expected_shares) {
            *total = (total.0 + class.tx_cost_bytes, total.1 + expected);
        }
    }
    totals.iter().map(|(sent, expected)| (sent / expected - 1.0).abs()).fold(f64::NAN, f64::max)
}

/// Returns the bytes that the subscribers with the lowest `max_rate` sent in `interval`, as a fraction of what that
/// rate allows.
pub(super) fn compute_ceiling_utilization(interval: &MeasurementInterval) -> f64 {
    let even_share = interval.rate_bps / 8.0 * interval.duration_s / interval.classes.len() as f64;
    let capped = || (0..).zip(&interval.classes).filter(|&(id, _)| get_ceiling_factor(id) < 1.0);
    let allowed: f64 = capped().map(|(id, _)| get_ceiling_factor(id) * even_share).sum();
    capped().map(|(_, class)| class.tx_cost_bytes).sum::<f64>() / allowed
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unused_share_is_redistributed_by_weight() {
        assert_eq!(
            compute_max_min_shares(&[(1.0, 99.0), (4.0, 20.0), (3.0, 99.0)], 100.0),
            [20.0, 20.0, 60.0]
        );
    }

    #[test]
    fn reservations_precede_weighted_shares() {
        assert_eq!(
            compute_expected_shares(&[(1.0, 99.0), (4.0, 10.0), (4.0, 99.0)], 20.0, 100.0),
            [30.0, 10.0, 60.0]
        );
    }
}
