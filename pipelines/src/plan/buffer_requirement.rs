//! The largest backlog of a class that stays within its guaranteed rate or its contract.
//!
//! A *contract* is a class's token bucket (`min_rate` and `burst`), and traffic within it *conforms*. Sizes in bytes
//! are *costs*: frame lengths plus the link's overhead.

use fairswitch_datapath::egress::LinkSpec;
use fairswitch_sched::{ClassSpec, Guarantee};
use fairswitch_units::{Nanos, Rate};

use crate::config::ClassConfig;

/// Requirements include a margin of `1 / WEIGHT_DRIFT_DIVISOR`. Weights change without replanning the port only while
/// their sum stays within that margin.
pub(super) const WEIGHT_DRIFT_DIVISOR: u64 = 16;

/// The backlog that a class needs buffer for. Packets are counted as frames of the minimum size.
#[derive(Clone, Copy, Default)]
pub(super) struct BufferRequirement {
    /// The backlog in packets while the class offers its guaranteed rate evenly.
    pub(super) packets: u64,
    /// The backlog in bytes at that rate or within the class's contract, whichever is larger.
    pub(super) bytes: u64,
    /// The part of `packets` that is due to the class's `min_rate`.
    pub(super) reserved_packets: u64,
    /// The backlog in packets while the class conforms to its contract.
    pub(super) contract_packets: u64,
}

impl BufferRequirement {
    /// Computes the requirement of a class with `spec` that is served according to `curve` on `link`.
    pub(super) fn new(spec: &ClassSpec, curve: Guarantee, link: &LinkSpec) -> BufferRequirement {
        let min_cost = u64::from(link.min_cost());
        let max_cost = u64::from(link.max_cost());
        let wait = Nanos(curve.latency.0.saturating_add(compute_upstream_slack(spec, link).0));
        let compute_arriving_bytes = |rate: Rate| {
            let bytes = rate.compute_size_in(wait).0.min(1 << 40);
            bytes + bytes / WEIGHT_DRIFT_DIVISOR
        };
        let lag_bytes = compute_arriving_bytes(curve.rate);
        let packets = if curve.rate.0 > 0 { 2 + lag_bytes.div_ceil(min_cost) } else { 1 };
        let contract_bytes = spec.contract.map_or(0, |contract| {
            let backlog = contract.burst.max(min_cost) + max_cost + compute_arriving_bytes(contract.rate);
            if curve.rate >= contract.rate {
                backlog.min(spec.max_conforming_backlog_bytes)
            } else {
                spec.max_conforming_backlog_bytes
            }
        });
        BufferRequirement {
            packets,
            reserved_packets: (u128::from(packets) * u128::from(spec.min_rate().min(curve.rate).0))
                .div_ceil(curve.rate.0.max(1).into()) as u64,
            bytes: (lag_bytes + 2 * max_cost).max(spec.max_conforming_backlog_bytes + max_cost),
            contract_packets: contract_bytes.div_ceil(min_cost),
        }
    }

    /// The packets that cover both the guaranteed rate and the contract.
    pub(super) fn max_packets(&self) -> u64 {
        self.packets.max(self.contract_packets)
    }
}

/// Returns the extra wait to allow for slack from upstream hops: the larger of the `delay` and `jitter` of `spec`.
/// Slack is the time by which an upstream switch sent a packet early. Returns 0 if no port has `due_date_tag`, or if
/// `spec` has no deadline.
fn compute_upstream_slack(spec: &ClassSpec, link: &LinkSpec) -> Nanos {
    match spec.timing {
        Some(timing) if link.meets_slack => timing.delay.max(timing.jitter.unwrap_or_default()),
        _ => Nanos(0),
    }
}

/// Stores the service `curve` in `spec`, with the resulting maximum conforming backlog and buffer reservation in bytes.
/// Raises the queue limit to hold that backlog unless `class` sets `limit`. Returns the class's buffer requirement.
pub(super) fn apply_guarantee(
    spec: &mut ClassSpec,
    curve: Guarantee,
    class: &ClassConfig,
    link: &LinkSpec,
) -> BufferRequirement {
    spec.guarantee = curve;
    if let Some(contract) = spec.contract
        && !spec.is_parent
    {
        let deadline = spec.timing.map(|timing| Nanos(timing.delay.0 + compute_upstream_slack(spec, link).0));
        let wait = deadline.or(curve.delay).unwrap_or(curve.latency);
        spec.max_conforming_backlog_bytes = contract
            .bucket_depth(&link.scheduled())
            .saturating_add(contract.rate.compute_size_in(wait).0)
            .min(1 << 40);
    }
    let requirement = BufferRequirement::new(spec, curve, link);
    spec.buffer_reservation.bytes = requirement.bytes;
    if class.limit.is_none() {
        spec.limit.bytes = spec.limit.bytes.max(requirement.bytes);
    }
    requirement
}
