//! Runs adversarial traffic through a port's data path in virtual time, and compares each class's service with its
//! guarantee.
//!
//! A class's contract is the token bucket (rate, burst) that its traffic must conform to for its delay bound to hold. A
//! shard is the part of a port's egress that one TX lcore runs.

use anyhow::Result;
use fairswitch_datapath::{classified::ClassifiedPacket, egress::Shards, packet::HeapPacket};
use fairswitch_pipelines::{
    EffectiveGuarantee,
    stats::{ClassReport, Statistics},
};
use fairswitch_units::{Nanos, Rate, Size, Time};

use super::{
    adversarial::{AdversarialTraffic, TrafficPattern},
    port::PortUnderTest,
};
use crate::traffic::{EgressPortRef, PacketStamp, TrafficMultiplexer};

/// A class that offered fewer packets, and lost none, counts as not tested.
const MIN_OFFERED_PACKETS: u64 = 4;

/// The worst values observed for one class. A field is `None` until a trial has tested it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ClassObservation {
    /// The lowest service rate while the class offered at least its guaranteed rate, excluding the guarantee's
    /// latency.
    pub(super) min_rate: Option<Rate>,
    /// The lost and the offered packet counts while the class conformed to its guarantee.
    pub(super) lost_and_offered_packets: Option<(u64, u64)>,
    pub(super) max_delay: Option<Nanos>,
    pub(super) max_jitter: Option<Nanos>,
    /// The longest delay while the class offered its guaranteed rate evenly, minus the time of three frames at that
    /// rate. Only this detects a class that is starved and later catches up.
    pub(super) max_lag: Option<Nanos>,
    /// The conforming packets that the switch itself counted as dropped or late, under any traffic pattern.
    violation_count: u64,
}

impl ClassObservation {
    pub(crate) fn is_tested(&self) -> bool {
        self.min_rate.is_some() || self.lost_and_offered_packets.is_some() || self.max_delay.is_some()
    }

    /// Keeps the worse of each value in `self` and `other`, and sums the counts.
    pub(super) fn merge(&mut self, other: ClassObservation) {
        let add = |(lost, offered): (u64, u64), more: (u64, u64)| (lost + more.0, offered + more.1);
        self.min_rate = self.min_rate.into_iter().chain(other.min_rate).min();
        self.lost_and_offered_packets =
            self.lost_and_offered_packets.into_iter().chain(other.lost_and_offered_packets).reduce(add);
        self.max_delay = self.max_delay.max(other.max_delay);
        self.max_jitter = self.max_jitter.max(other.max_jitter);
        self.max_lag = self.max_lag.max(other.max_lag);
        self.violation_count += other.violation_count;
    }

    /// Returns a description of the first way in which the observation violates `guarantee`, or `None`.
    pub(super) fn describe_violation(&self, guarantee: &EffectiveGuarantee) -> Option<String> {
        let find_excess = |observed: Option<Nanos>, bound: Option<Nanos>| {
            observed.zip(bound).filter(|(observed, bound)| observed > bound)
        };
        if let Some((lost @ 1.., offered)) = self.lost_and_offered_packets {
            Some(format!("lost {lost} of {offered} packets that were within its guarantee"))
        } else if let Some((observed, bound)) = find_excess(self.max_delay, guarantee.delay) {
            Some(format!("had a delay of {observed}, above its bound of {bound}"))
        } else if let Some((observed, bound)) = find_excess(self.max_jitter, guarantee.jitter) {
            Some(format!("had {observed} of jitter, above its bound of {bound}"))
        } else if let Some((observed, bound)) = find_excess(self.max_lag, Some(guarantee.latency)) {
            Some(format!("fell {observed} behind its rate, above its latency bound of {bound}"))
        } else if self.violation_count > 0 {
            Some(format!(
                "had {} conforming packets dropped or late, by the switch's own count",
                self.violation_count
            ))
        } else {
            let (observed, min_rate) =
                self.min_rate.zip(guarantee.rate).filter(|(observed, min_rate)| observed < min_rate)?;
            Some(format!("was served at {observed}, below its guaranteed rate of {min_rate}"))
        }
    }
}

/// A port's egress on a link that accepts every frame immediately.
struct IdealLink {
    egress: Shards<HeapPacket<PacketStamp>>,
    now: Time,
}

impl IdealLink {
    /// Transmits every frame that starts before `until`, and advances `now` to `until`.
    fn run_until(&mut self, until: Time) {
        while self.egress.next_turn() < until {
            self.now = self.now.max(self.egress.next_turn());
            self.egress.transmit(self.now, |frames| frames.clear());
        }
        self.now = until;
    }

    fn build_class_reports(&self, tested_port: &PortUnderTest) -> Vec<ClassReport> {
        Statistics::new(tested_port.plan).build_class_reports(
            tested_port.plan,
            tested_port.port,
            self.now,
            &self.egress,
        )
    }
}

/// Offers `adversarial_traffic` to `tested_port`, with `seed` for the sources, and returns an observation for each
/// class.
pub(super) fn run_trial(
    tested_port: &PortUnderTest,
    adversarial_traffic: &AdversarialTraffic,
    seed: u64,
) -> Result<Vec<ClassObservation>> {
    let egress_port = EgressPortRef { plan: tested_port.plan, port: tested_port.port };
    let mut traffic = TrafficMultiplexer::from_sources(
        &adversarial_traffic.sources,
        |_| egress_port,
        seed,
        adversarial_traffic.duration,
    )?;
    let mut link = IdealLink { egress: tested_port.plan.build_shards(tested_port.port), now: Time::ZERO };
    let mut sent_counts = vec![0_u64; tested_port.classes.len()];
    while traffic.next_time() != Time::NEVER {
        link.run_until(traffic.next_time());
        while let Some((source, frame)) = traffic.pop_due_frame(link.now)? {
            let arrival =
                ClassifiedPacket::new(frame, adversarial_traffic.source_classes[source] as u32, link.now);
            sent_counts[adversarial_traffic.source_classes[source]] += 1;
            link.egress.enqueue(std::iter::once(arrival), link.now);
        }
    }
    link.run_until(Time::ZERO + adversarial_traffic.duration);
    let at_end = link.build_class_reports(tested_port);
    let bounds = tested_port.classes.iter().filter_map(|class| class.guarantee.delay);
    let drain_time = Nanos(bounds.max().unwrap_or_default().0.saturating_add(1));
    link.run_until(link.now + drain_time);
    let mut drained = link.build_class_reports(tested_port);
    // A report computes `offered_packets` from its other counters, which would hide a packet that is lost uncounted.
    for (class, sent_count) in drained.iter_mut().zip(sent_counts).filter(|(class, _)| !class.is_parent) {
        class.offered_packets = sent_count;
    }
    let reports = at_end.iter().zip(drained);
    let evaluate = |(class, (at_end, drained))| {
        evaluate_class(tested_port, adversarial_traffic, class, at_end, &drained, drain_time)
    };
    Ok(reports.enumerate().map(evaluate).collect())
}

/// Returns the observation of `class` from its reports when the sources stopped (`at_end`) and `drain_time` later
/// (`drained`).
fn evaluate_class(
    tested_port: &PortUnderTest,
    adversarial_traffic: &AdversarialTraffic,
    class: usize,
    at_end: &ClassReport,
    drained: &ClassReport,
    drain_time: Nanos,
) -> ClassObservation {
    let class_under_test = &tested_port.classes[class];
    let pattern = adversarial_traffic.patterns[class];
    let guarantee = &class_under_test.guarantee;
    let violation_count = drained.broken_promises.map_or(0, |violations| violations.total());
    let mut observed = ClassObservation { violation_count, ..ClassObservation::default() };
    let lost = drained.offered_packets.saturating_sub(drained.tx_packets + drained.queued_packets);
    if drained.offered_packets < MIN_OFFERED_PACKETS && lost == 0 {
        return observed;
    }
    if pattern == TrafficPattern::GuaranteedRate
        || (pattern == TrafficPattern::ContractBursts && guarantee.is_contract_lossless)
    {
        observed.lost_and_offered_packets = Some((lost, drained.offered_packets));
    }
    let keeps_contract = pattern == TrafficPattern::ContractBursts || guarantee.contract.is_none();
    if keeps_contract && guarantee.delay.is_some() && pattern != TrafficPattern::Idle {
        let delays = drained.delay_ns;
        observed.max_delay = Some(if drained.queued_packets > 0 { drain_time } else { Nanos(delays.max) });
        observed.max_jitter = Some(Nanos(delays.max - delays.min));
    }
    let Some(rate) = guarantee.rate else { return observed };
    let max_frame_cost = Size(tested_port.compute_max_frame_cost(class_under_test).into());
    let three_frame_time = rate.compute_tx_time(Size(3 * max_frame_cost.0));
    if pattern == TrafficPattern::GuaranteedRate {
        observed.max_lag = Some(Nanos(drained.delay_ns.max.saturating_sub(three_frame_time.0)));
    }
    // A class that drops late packets stays backlogged only if each packet arrives before the previous one expires.
    let is_backlogged = |source: &crate::scenario::SourceConfig| {
        let gap = source.rate.map(|rate| rate.compute_tx_time(Size(4 * max_frame_cost.0)));
        gap.is_some_and(|gap| !class_under_test.drops_late_packets || Some(gap) <= guarantee.jitter)
    };
    // Packets held by the jitter regulator are not yet backlog. If they overflow the queue, there are gaps in the
    // eligible traffic.
    let has_overflowed =
        ["queue_full", "buffer_full"].iter().any(|&reason| at_end.drops.contains_key(reason));
    let has_gaps = has_overflowed && guarantee.jitter < guarantee.delay;
    let first = adversarial_traffic.source_classes.partition_point(|&other| other < class);
    let is_steady = match pattern {
        // A source that allows for due-date tags offers slightly less than the guaranteed rate.
        TrafficPattern::GuaranteedRate => class_under_test.tag_length == 0,
        TrafficPattern::Overload => {
            adversarial_traffic.sources[first..][..2].iter().any(is_backlogged) && !has_gaps
        }
        _ => false,
    };
    // Service may lag by the latency and three packets: one at each end of the interval and one in progress.
    let excluded_ns =
        adversarial_traffic.start.0.saturating_add(guarantee.latency.0).saturating_add(three_frame_time.0);
    if let Some(span) =
        adversarial_traffic.duration.0.checked_sub(excluded_ns).filter(|&span| is_steady && span > 0)
    {
        observed.min_rate = Some(Rate::from_size_and_duration(Size(at_end.tx_cost_bytes), Nanos(span)));
    }
    observed
}
