//! One congested workload, and the measurements of each candidate and of the peer on it. A candidate is a switch under
//! test, and the peer is the librte_sched forwarder.

use anyhow::Result;
use fairswitch_sched::Scheduler;

use super::{
    forwarder::{self, PEER_NAME},
    interval::MeasurementInterval,
    port::{CongestedPort, compute_target_backlog},
    search::{RateSearch, compute_congested_pps},
};
use crate::{
    bench::{
        args::{BenchArgs, BenchSuite},
        load::PcapLoad,
        port_profile::PortProfile,
        rounds::SampleSeries,
        subscribers,
        switch_binary::SwitchBinary,
    },
    generator::FrameSizes,
};

/// A switch binary with one discipline, and its measurements.
pub(super) struct SwitchCandidate {
    /// The profile of the candidate's case, or its `Listed` variant.
    pub(super) profile: PortProfile,
    pub(super) binary: SwitchBinary,
    pub(super) scheduler: Scheduler,
    search: Option<RateSearch>,
    /// The congested interval of each round, or `None` if the round failed.
    pub(super) intervals: Vec<Option<MeasurementInterval>>,
}

impl SwitchCandidate {
    pub(super) fn format_name(&self) -> String {
        self.binary.format_label(self.scheduler)
            + if self.profile == PortProfile::Listed { ", from `[subscribers]`" } else { "" }
    }

    /// Returns `metric` of each round's interval, with NaN for a failed round.
    pub(super) fn collect_series(&self, metric: impl Fn(&MeasurementInterval) -> f64) -> SampleSeries {
        let values = self.intervals.iter().map(|interval| interval.as_ref().map_or(f64::NAN, &metric));
        SampleSeries { name: self.format_name(), values: values.collect() }
    }

    /// Returns the congested rate of each round in Mpps.
    pub(super) fn collect_mpps(&self) -> SampleSeries {
        self.collect_series(|interval| compute_congested_pps(interval) / 1e6)
    }
}

/// The candidates that share a load, and the librte_sched forwarder that they are compared with.
pub(super) struct BenchCase {
    pub(super) profile: PortProfile,
    pub(super) frame_sizes: FrameSizes,
    pub(super) load: PcapLoad,
    /// The size of each of the peer's queues.
    pub(super) peer_queue_size: u16,
    /// The `buffer` of the switch's port.
    pub(super) buffer_packets: u32,
    /// The forwarder's result in each round, or `None` if the round failed.
    pub(super) peer_results: Vec<Option<forwarder::ForwarderResult>>,
    pub(super) candidates: Vec<SwitchCandidate>,
}

impl BenchCase {
    /// Writes the load for `profile` and `frame_sizes`, and creates the candidates that `args` selects.
    pub(super) fn new(args: &BenchArgs, profile: PortProfile, frame_sizes: FrameSizes) -> Result<BenchCase> {
        let mut schedulers =
            if profile == PortProfile::Flat { args.scheduler.clone() } else { vec![Scheduler::DEFAULT] };
        if matches!((args.suite, frame_sizes), (BenchSuite::All, FrameSizes::Imix)) {
            schedulers.retain(|scheduler| matches!(scheduler.name(), "drr" | "dmgfq"));
        }
        let create_candidate = |profile, binary, scheduler| SwitchCandidate {
            profile,
            binary,
            scheduler,
            search: None,
            intervals: Vec::new(),
        };
        let mut candidates: Vec<SwitchCandidate> = schedulers
            .into_iter()
            .flat_map(|scheduler| {
                SwitchBinary::list_all(args)
                    .into_iter()
                    .map(move |binary| create_candidate(profile, binary, scheduler))
            })
            .collect();
        if profile == PortProfile::Subscribers && matches!(frame_sizes, FrameSizes::Fixed(64)) {
            let current_builds =
                SwitchBinary::list_all(args).into_iter().filter(|binary| !binary.is_baseline);
            candidates.extend(
                current_builds
                    .map(|binary| create_candidate(PortProfile::Listed, binary, Scheduler::DEFAULT)),
            );
        }
        let load = PcapLoad::new(profile.class_count(), &frame_sizes.to_lengths())?;
        let target_backlog = compute_target_backlog(profile, &load)?;
        let peer_queue_size = forwarder::compute_queue_size(target_backlog, profile.class_count());
        let buffer_packets = if profile == PortProfile::DefaultBuffer {
            target_backlog
        } else {
            forwarder::compute_mean_backlog(peer_queue_size, profile.class_count())
        };
        Ok(BenchCase {
            profile,
            frame_sizes,
            load,
            peer_queue_size,
            buffer_packets,
            peer_results: Vec::new(),
            candidates,
        })
    }

    pub(super) fn format_title(&self) -> String {
        let classes = match self.profile {
            PortProfile::Flat => "1,024 classes",
            PortProfile::DefaultBuffer => "1,024 classes, default `buffer`",
            PortProfile::Subscribers | PortProfile::Listed => "10,000 subscribers",
            PortProfile::Many => "100,000 subscribers",
        };
        match self.frame_sizes {
            FrameSizes::Fixed(size) => format!("{classes}, {size} bytes"),
            FrameSizes::Imix => format!("{classes}, IMIX"),
        }
    }

    /// Measures the peer and then each candidate once. A failure loses only that result.
    pub(super) fn run_round(&mut self, args: &BenchArgs) {
        let round_label =
            format!("round {} of {}: {}", self.peer_results.len() + 1, args.rounds, self.format_title());
        let log = |name: &str, pps: Result<f64, &anyhow::Error>| match pps {
            Ok(pps) => tracing::info!("{round_label}: {name}: {:.2}", pps / 1e6),
            Err(error) => tracing::warn!("{round_label}: {name} has no result: {error:#}"),
        };
        let peer_result = forwarder::measure_forwarder(&self.load, self.peer_queue_size, args.duration);
        log(PEER_NAME, peer_result.as_ref().map(|peer_result| peer_result.pps));
        self.peer_results.push(peer_result.ok());
        for candidate in &mut self.candidates {
            let port =
                CongestedPort::new(candidate.profile, &self.load, candidate.scheduler, self.buffer_packets);
            let interval = candidate
                .search
                .get_or_insert_with(|| RateSearch::new(&port))
                .find_congested_interval(&candidate.binary, &port, args.duration);
            log(&candidate.format_name(), interval.as_ref().map(compute_congested_pps));
            candidate.intervals.push(interval.ok());
        }
    }

    /// Starts a switch with 100,000 subscribers and one with 10,000, and returns the resident bytes per additional
    /// subscriber. Both get the same load and `buffer_packets`, so that packet buffers cancel out. Neither is asked for
    /// statistics, which would allocate memory.
    pub(super) fn measure_bytes_per_subscriber(&self) -> Result<f64> {
        let measure_resident_bytes = |profile| {
            let port = CongestedPort::new(profile, &self.load, Scheduler::DEFAULT, self.buffer_packets);
            subscribers::measure_startup(&self.load, &port.prepare_config(port.compute_rate_bps(1e6))?)
                .map(|(_, resident_bytes)| resident_bytes)
        };
        let extra_subscribers = PortProfile::Many.class_count() - PortProfile::Subscribers.class_count();
        Ok((measure_resident_bytes(PortProfile::Many)? - measure_resident_bytes(PortProfile::Subscribers)?)
            / f64::from(extra_subscribers))
    }
}
