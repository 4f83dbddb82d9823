//! Generates the traffic of one trial: the selected classes conform to their guarantees, and the others try to starve
//! them.
//!
//! The traffic consists of scenario sources, so a trial that finds a violation can be saved and replayed by `sim`.
//!
//! A class's contract is the token bucket (rate, burst) that its traffic must conform to for its delay bound to hold. A
//! frame's cost is its length plus link overhead, in bytes.

use std::net::Ipv4Addr;

use fairswitch_units::{Nanos, Rate, Size};
use rand::{
    Rng,
    seq::{IndexedRandom, SliceRandom},
};

use super::port::{ClassUnderTest, PortUnderTest};
use crate::scenario::{LeakyBucketConfig, SourceConfig, SourceKind};

/// A scenario allows 65,536 sources, and a class uses up to two.
const MAX_ACTIVE_CLASSES: usize = 30_000;
const MIN_FRAME_BYTES: u32 = 60;
/// Two, because a discipline may send a class's first packet on credit and compute shares only for the second.
const EARLY_PACKET_COUNT: u32 = 2;
/// A rate at which packets arrive practically simultaneously.
const INSTANTANEOUS_RATE: Rate = Rate(10_000_000_000_000);

/// The range of the number of packets that a trial offers, excluding its synchronized bursts.
#[derive(Clone, Copy)]
pub(crate) struct PacketBudget {
    pub(crate) min_packets: f64,
    pub(crate) max_packets: f64,
}

/// The traffic that one class offers in a trial.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum TrafficPattern {
    Idle,
    /// Offers its guaranteed rate evenly.
    GuaranteedRate,
    /// Offers the maximum that its contract allows, in full bursts.
    ContractBursts,
    /// Continuously offers more than its share.
    Overload,
    /// Alternates between overload and idle, in phase with the other classes of this pattern.
    SynchronizedOverload,
    /// Sends `EARLY_PACKET_COUNT` packets before any other class starts.
    EarlyPackets,
}

/// The sources of one trial, and the pattern of each class.
pub(super) struct AdversarialTraffic {
    /// By class index.
    pub(super) patterns: Vec<TrafficPattern>,
    /// Ordered by class index.
    pub(super) sources: Vec<SourceConfig>,
    /// The class index of each of `sources`.
    pub(super) source_classes: Vec<usize>,
    /// When all classes except those with `EarlyPackets` start. All stop at `duration`.
    pub(super) start: Nanos,
    pub(super) duration: Nanos,
}

/// The guarantee of the selected classes that a trial tests.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum TestedGuarantee {
    Rate,
    Contract,
}

/// Returns the destination address of the traffic of `class`, which the reproducing scenario matches on.
pub(super) fn get_class_address(class: usize) -> Ipv4Addr {
    Ipv4Addr::from_bits(0x0a00_0001 + class as u32)
}

/// Returns the frame lengths for `choice` modulo 4: minimum-size, `max_length`, or a 12:1 mix of the two.
fn select_frame_lengths(choice: usize, max_length: u32) -> Vec<u32> {
    match choice % 4 {
        0 | 2 => vec![MIN_FRAME_BYTES],
        1 => vec![max_length],
        _ => [vec![MIN_FRAME_BYTES; 12], vec![max_length]].concat(),
    }
}

/// Returns a pattern for each class of `tested_port`: one that tests `tested_guarantee` for `selected_classes`, and a
/// random one for the other leaves.
fn assign_traffic_patterns(
    tested_port: &PortUnderTest,
    selected_classes: &[usize],
    tested_guarantee: TestedGuarantee,
    rng: &mut impl Rng,
) -> Vec<TrafficPattern> {
    use TrafficPattern::{EarlyPackets, GuaranteedRate, Idle, Overload, SynchronizedOverload};
    let pattern_mixes: [&[TrafficPattern]; 6] = [
        &[Overload],
        &[Overload],
        &[SynchronizedOverload],
        &[Overload, SynchronizedOverload, GuaranteedRate, Idle],
        &[Overload, EarlyPackets, Idle],
        &[Overload, TrafficPattern::ContractBursts],
    ];
    let pattern_mix = *pattern_mixes.choose(rng).expect("pattern_mixes is not empty");
    let restrict_pattern = |class: &ClassUnderTest, pattern: TrafficPattern| match (
        pattern,
        class.guarantee.rate,
        class.guarantee.contract,
    ) {
        (GuaranteedRate, None, _) | (TrafficPattern::ContractBursts, _, None) => Overload,
        _ => pattern,
    };
    let mut patterns = vec![Idle; tested_port.classes.len()];
    let mut leaves = tested_port.leaf_classes.clone();
    leaves.shuffle(rng);
    for &class in leaves.iter().take(MAX_ACTIVE_CLASSES - selected_classes.len()) {
        patterns[class] = restrict_pattern(
            &tested_port.classes[class],
            *pattern_mix.choose(rng).expect("each mix has a pattern"),
        );
    }
    // Traffic from only the lowest-weight class leaves a discipline with state that is scaled to that weight.
    if rng.random_bool(0.5) {
        let weight = |class: usize| tested_port.plan.get_class_info(tested_port.port, class).weight;
        let others: Vec<usize> =
            leaves.iter().copied().filter(|class| !selected_classes.contains(class)).collect();
        let weighted = others.iter().copied().filter(|&class| weight(class) > 0.0);
        let lightest = weighted.min_by(|&a, &b| weight(a).total_cmp(&weight(b)));
        if others.len() > 1
            && let Some(lightest) = lightest
        {
            for pattern in &mut patterns {
                if *pattern == EarlyPackets {
                    *pattern = Idle;
                }
            }
            patterns[lightest] = EarlyPackets;
            leaves.retain(|&class| class != lightest);
        }
    }
    // At least one class must saturate the link.
    if let Some(&class) = leaves.iter().find(|class| !selected_classes.contains(class)) {
        patterns[class] = if pattern_mix.contains(&Overload) { Overload } else { SynchronizedOverload };
    }
    for &class in selected_classes {
        let class_under_test = &tested_port.classes[class];
        let tests_contract = class_under_test.guarantee.contract.is_some()
            && (tested_guarantee == TestedGuarantee::Contract || class_under_test.guarantee.rate.is_none());
        patterns[class] = restrict_pattern(
            class_under_test,
            if tests_contract { TrafficPattern::ContractBursts } else { GuaranteedRate },
        );
    }
    patterns
}

/// The offered load of one class, before the trial's duration is known.
struct ClassLoad {
    class_index: usize,
    pattern: TrafficPattern,
    frame_lengths: Vec<u32>,
    rate_bps: f64,
}

impl ClassLoad {
    /// Returns the mean cost in bytes of `frame_lengths` on `tested_port`.
    fn compute_mean_cost(&self, tested_port: &PortUnderTest) -> f64 {
        self.frame_lengths.iter().map(|&length| f64::from(tested_port.compute_cost(length))).sum::<f64>()
            / self.frame_lengths.len() as f64
    }
}

/// Returns the rate and random frame lengths of each leaf class that is not idle in `patterns`.
fn compute_class_loads(
    tested_port: &PortUnderTest,
    patterns: &[TrafficPattern],
    rng: &mut impl Rng,
) -> Vec<ClassLoad> {
    let is_overloading = |class: &usize| {
        matches!(patterns[*class], TrafficPattern::Overload | TrafficPattern::SynchronizedOverload)
    };
    let guaranteed =
        |class: usize| tested_port.classes[class].guarantee.rate.map_or(0.0, |rate| rate.0 as f64);
    let overloading_classes = || tested_port.leaf_classes.iter().copied().filter(is_overloading);
    let count = overloading_classes().count() as f64;
    let total_guaranteed_bps = overloading_classes().map(guaranteed).sum::<f64>();
    let link_bps = tested_port.rate.0 as f64;
    let overload_length_choice = rng.random_range(0..4);
    let other_length_choice = rng.random_range(0..4);
    let varies_lengths = rng.random_bool(0.3);
    let build_load = |&class: &usize| {
        let class_under_test = &tested_port.classes[class];
        let pattern = patterns[class];
        let choice =
            if is_overloading(&class) { [1, 1, 0, 3][overload_length_choice] } else { other_length_choice };
        let lengths = select_frame_lengths(
            choice + if varies_lengths { rng.random_range(0..4) } else { 0 },
            tested_port.max_frame_length,
        );
        // The guarantee counts the due-date tag, but a source's rate does not. At some lengths the tag adds a whole
        // cell.
        let without_tag = |&length: &u32| {
            f64::from(tested_port.compute_cost(length))
                / f64::from(tested_port.compute_cost(length + class_under_test.tag_length))
        };
        let untagged = lengths.iter().map(without_tag).fold(1.0, f64::min);
        let rate = match pattern {
            TrafficPattern::Idle => return None,
            TrafficPattern::EarlyPackets => 0.0,
            TrafficPattern::GuaranteedRate => guaranteed(class) * untagged,
            TrafficPattern::ContractBursts => class_under_test.guarantee.contract?.0.0 as f64 * untagged,
            // The overloading classes offer twice the link rate in total, and each more than its guaranteed rate.
            TrafficPattern::Overload | TrafficPattern::SynchronizedOverload if total_guaranteed_bps > 0.0 => {
                link_bps * (1.3 * guaranteed(class) / total_guaranteed_bps + 0.7 / count)
            }
            TrafficPattern::Overload | TrafficPattern::SynchronizedOverload => 2.0 * link_bps / count,
        };
        Some(ClassLoad { class_index: class, pattern, frame_lengths: lengths, rate_bps: rate })
    };
    tested_port.leaf_classes.iter().filter_map(build_load).collect()
}

impl AdversarialTraffic {
    /// Generates traffic within `budget` that tests `tested_guarantee` for `selected_classes`. Other classes that
    /// happen to conform are evaluated too.
    pub(super) fn new(
        tested_port: &PortUnderTest,
        selected_classes: &[usize],
        tested_guarantee: TestedGuarantee,
        budget: PacketBudget,
        rng: &mut impl Rng,
    ) -> AdversarialTraffic {
        let patterns = assign_traffic_patterns(tested_port, selected_classes, tested_guarantee, rng);
        let loads = compute_class_loads(tested_port, &patterns, rng);
        let packet_rate: f64 =
            loads.iter().map(|load| load.rate_bps / 8.0 / load.compute_mean_cost(tested_port)).sum();
        let guarantees = selected_classes.iter().map(|&class| &tested_port.classes[class].guarantee);
        let max_delay = guarantees
            .map(|guarantee| guarantee.latency.max(guarantee.delay.unwrap_or_default()))
            .max()
            .unwrap_or_default();
        let packets =
            (4.0 * max_delay.as_secs_f64() * packet_rate).clamp(budget.min_packets, budget.max_packets);
        let span = Nanos(((packets / packet_rate).clamp(1e-6, 1e6) * 1e9) as u64);
        let early_bytes =
            Size((EARLY_PACKET_COUNT * tested_port.compute_cost(tested_port.max_frame_length)).into());
        let start = Nanos(1_000 + tested_port.rate.compute_tx_time(early_bytes).0);
        let mut traffic = AdversarialTraffic {
            patterns,
            sources: Vec::new(),
            source_classes: Vec::new(),
            start,
            duration: Nanos(start.0 + span.0),
        };
        let burst_times = [start.0 + span.0 / 8, start.0 + span.0 * 5 / 8].map(Nanos);
        let overloading_count = loads
            .iter()
            .filter(|load| {
                matches!(load.pattern, TrafficPattern::Overload | TrafficPattern::SynchronizedOverload)
            })
            .count();
        // A synchronized burst either fills the buffer, or only makes packets of all classes due at the same time.
        let buffer_share_packets =
            (f64::from(tested_port.buffer_packets) / overloading_count.max(1) as f64).ceil() as u32 + 1;
        let burst_packets =
            if rng.random_bool(0.5) { buffer_share_packets } else { 3.min(buffer_share_packets) };
        for load in &loads {
            traffic.add_class_sources(
                tested_port,
                load,
                burst_times,
                burst_packets,
                budget.max_packets / loads.len() as f64,
            );
        }
        traffic
    }

    /// Appends the sources that generate `load`. Overloading classes send `burst_packets` packets at `burst_times`;
    /// `max_burst_packets` caps a contract's burst.
    fn add_class_sources(
        &mut self,
        tested_port: &PortUnderTest,
        load: &ClassLoad,
        burst_times: [Nanos; 2],
        burst_packets: u32,
        max_burst_packets: f64,
    ) {
        let class = &tested_port.classes[load.class_index];
        let rate = Rate((load.rate_bps as u64).clamp(1, INSTANTANEOUS_RATE.0));
        let steady = SourceConfig {
            name: format!("{} ({:?})", class.name, load.pattern).to_lowercase(),
            port: tested_port.name.clone(),
            rate: Some(rate),
            size: load.frame_lengths.iter().map(|&length| Size(length.into())).collect(),
            dst_ip: Some(get_class_address(load.class_index).into()),
            start: Some(self.start),
            ..SourceConfig::default()
        };
        let burst = |packets, start, every| SourceConfig {
            kind: SourceKind::Burst,
            rate: None,
            packets: Some(packets),
            every: Some(every),
            start: Some(start),
            ..steady.clone()
        };
        let quarter = (burst_times[1].0 - burst_times[0].0) / 2;
        let sources = match load.pattern {
            TrafficPattern::Idle => vec![],
            TrafficPattern::EarlyPackets => vec![burst(EARLY_PACKET_COUNT, Nanos(0), self.duration)],
            TrafficPattern::GuaranteedRate => vec![steady],
            TrafficPattern::Overload => vec![burst(burst_packets, burst_times[0], self.duration), steady],
            TrafficPattern::SynchronizedOverload => {
                let active = burst_times.map(|time| (time, Nanos(time.0 + quarter))).into();
                vec![
                    burst(burst_packets, burst_times[0], Nanos(2 * quarter + 1)),
                    SourceConfig { start: None, active: Some(active), ..steady },
                ]
            }
            TrafficPattern::ContractBursts => {
                let (contract, depth) = class.guarantee.contract.unwrap_or_default();
                let depth = (depth.0 as f64 * load.rate_bps / contract.0 as f64)
                    .min(max_burst_packets.max(1000.0) * load.compute_mean_cost(tested_port));
                let bucket = LeakyBucketConfig { rate, burst: Size(depth as u64) };
                let active = self.compute_burst_intervals(
                    class,
                    bucket,
                    burst_times,
                    tested_port.compute_max_frame_cost(class),
                );
                vec![SourceConfig {
                    rate: Some(INSTANTANEOUS_RATE),
                    bucket: Some(bucket),
                    start: None,
                    active: Some(active),
                    ..steady
                }]
            }
        };
        self.source_classes.extend(sources.iter().map(|_| load.class_index));
        self.sources.extend(sources);
    }

    /// Returns the active intervals of a `class` with a contract. Each of its bursts becomes eligible at one of
    /// `burst_times`. Between the two it pauses until `bucket` is full, if there is enough time.
    fn compute_burst_intervals(
        &self,
        class: &ClassUnderTest,
        bucket: LeakyBucketConfig,
        burst_times: [Nanos; 2],
        max_frame_cost: u32,
    ) -> Vec<(Nanos, Nanos)> {
        let hold_time_ns =
            class.guarantee.delay.zip(class.guarantee.jitter).map_or(0, |(delay, jitter)| delay.0 - jitter.0);
        let [first, second] = burst_times.map(|time| Nanos(time.0.saturating_sub(hold_time_ns)));
        let refill = bucket.rate.compute_tx_time(Size(bucket.burst.0 + u64::from(max_frame_cost)));
        match second.0.checked_sub(refill.0).filter(|&pause_start| pause_start > first.0) {
            Some(pause_start) => vec![(first, Nanos(pause_start)), (second, self.duration)],
            None => vec![(first, self.duration)],
        }
    }
}
