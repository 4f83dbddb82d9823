//! Whether deadlines can be met: a demand-bound test (Baruah, Mok and Rosier,
//! 1990) for earliest-deadline-first without preemption.
//!
//! A *contract* is a class's reserved rate and burst; a packet *conforms* if that token bucket covers it. A packet's
//! *window* is the interval from its eligibility time to its deadline.
//!
//! In any interval, the work that both becomes eligible and is due is at most a class's burst plus its rate times
//! the part of the interval beyond its window. Conforming traffic meets every deadline if that work, summed over the
//! classes, plus one frame already in transmission, never exceeds the link's capacity in the interval.

use fairswitch_units::{Nanos, Size};

use crate::{ClassSpec, Link};

/// One class's demand as a function of interval length: zero below `min_interval_ns`, and otherwise `burst_nanobits
/// + rate_bps * (length - rate_origin_ns)`.
#[derive(Clone, Copy)]
pub struct DemandBound {
    min_interval_ns: u64,
    rate_origin_ns: u64,
    /// In bits times 10^9, the unit of a rate in bit/s multiplied by nanoseconds.
    burst_nanobits: u128,
    rate_bps: u64,
}

const NANOBITS_PER_BYTE: u128 = 8_000_000_000;

impl DemandBound {
    /// Returns the demand of `class` on `link`, or `None` unless the class has both a deadline and a contract. Pass
    /// `period` for a discipline that rounds windows to whole periods.
    pub fn from_class(class: &ClassSpec, link: &Link, period: Option<Nanos>) -> Option<DemandBound> {
        let (timing, contract) = class.timing.zip(class.contract)?;
        let window_ns = timing.window_length().0;
        let period = period.map_or(0, |period| period.0);
        let (min_interval_ns, rate_origin_ns) = match timing.jitter {
            // Both ends are rounded, so intervals that matter are whole periods.
            Some(_) if period > 0 => {
                let guard = u64::from(timing.has_guard_period);
                (
                    (window_ns / period).saturating_sub(1 + guard) * period,
                    window_ns.saturating_sub((2 + guard) * period),
                )
            }
            _ => (window_ns.saturating_sub(period), window_ns.saturating_sub(period)),
        };
        let burst = if contract.burst > 0 { contract.burst } else { link.max_cost.into() };
        Some(DemandBound {
            min_interval_ns,
            rate_origin_ns,
            burst_nanobits: u128::from(burst) * NANOBITS_PER_BYTE,
            rate_bps: contract.rate.0,
        })
    }

    /// Returns the demand when the scheduler may see each packet up to `latency` after its arrival, which shortens
    /// the class's window by `latency`.
    pub fn with_latency(self, latency: Nanos) -> DemandBound {
        DemandBound {
            min_interval_ns: self.min_interval_ns.saturating_sub(latency.0),
            rate_origin_ns: self.rate_origin_ns.saturating_sub(latency.0),
            ..self
        }
    }

    /// Returns the shortest interval in which a packet of the class can both become eligible and be due.
    pub fn min_interval(&self) -> Nanos {
        Nanos(self.min_interval_ns)
    }
}

/// A range of interval lengths for which demand exceeds the link's capacity.
pub struct DemandOverload {
    /// The shortest overloaded interval length.
    pub min_interval: Nanos,
    /// The demand in `min_interval`.
    pub demand: Size,
    /// The interval length at which capacity reaches demand again, unless another class's demand starts first.
    pub recovery_interval: Nanos,
}

/// Returns the overloads that `demands` cause on `link`, shortest interval first. `blocking_bytes` is the traffic
/// outside any contract that can be sent first, in addition to one frame.
pub fn find_overloads(
    link: &Link,
    blocking_bytes: u64,
    mut demands: Vec<DemandBound>,
) -> impl Iterator<Item = DemandOverload> {
    demands.sort_unstable_by_key(|demand| demand.min_interval_ns);
    // Demand rises no faster than the link between the steps, so only the steps need checking.
    let mut burst_sum = u128::from(u64::from(link.max_cost) + blocking_bytes) * NANOBITS_PER_BYTE;
    let mut rate_sum = 0;
    let mut origin_offset_sum = 0;
    let link_rate_bps = u128::from(link.rate.0);
    demands.into_iter().filter_map(move |demand| {
        burst_sum += demand.burst_nanobits;
        rate_sum += u128::from(demand.rate_bps);
        origin_offset_sum += u128::from(demand.rate_bps) * u128::from(demand.rate_origin_ns);
        let demand_nanobits = burst_sum + rate_sum * u128::from(demand.min_interval_ns) - origin_offset_sum;
        let excess = demand_nanobits
            .checked_sub(link_rate_bps * u128::from(demand.min_interval_ns))
            .filter(|&excess| excess > 0)?;
        let recovery_ns =
            u64::try_from(excess / link_rate_bps.saturating_sub(rate_sum).max(1)).unwrap_or(u64::MAX);
        Some(DemandOverload {
            min_interval: Nanos(demand.min_interval_ns),
            demand: Size(demand_nanobits.div_ceil(NANOBITS_PER_BYTE) as u64),
            recovery_interval: Nanos(demand.min_interval_ns.saturating_add(recovery_ns)),
        })
    })
}
