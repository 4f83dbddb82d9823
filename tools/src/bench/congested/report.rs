//! Formats the congested rates as tables, with the method and the speed targets.

use std::fmt::Write;

use anyhow::Result;

use super::{
    case::{BenchCase, SwitchCandidate},
    forwarder::{ForwarderResult, PEER_NAME},
    interval::MeasurementInterval,
    port::CongestedPort,
    shares,
};
use crate::{
    bench::{
        bar_chart::render_bar_chart,
        markdown::format_markdown_table,
        port_profile::PortProfile,
        rounds::SampleSeries,
        suite_report::SuiteReport,
        targets::{CONGESTED_TARGETS, TargetResult},
    },
    generator::FrameSizes,
};

const METHOD_TEXT: &str = "A scheduler matters only while packets wait. The **congested rate** of a port is the highest packet rate that it
holds while 1.25 times as much reaches its classes, with its buffer full. One lcore does all the work, from a looping pcap
port to a null port. Classes match on the destination address and are offered equal loads, in a shuffled order at least
8,192 frames long. IMIX is 64, 594 and 1518 bytes in the ratio 7:4:1.
";

const METHOD_DETAILS_TEXT: &str = "### Method

- **fairswitch** is `fairswitch run` with a shaped port. The pcap port offers whatever the lcore has time for, so `rate` is
  adjusted until 1.25 packets are offered for each one sent. The result is from the first interval in which that overload is
  1.17 to 1.35, the port sends 98% of its rate, its buffer is nine tenths full at both ends, and at most 0.1% of packets
  are late. It is the lesser of the packets sent and those offered over 1.25, so it errs low for that interval.
- **Finding that interval.** The counters are read five times in its length: twice for 10,000 subscribers, of which 30 from each
  site are a sample for all, and once for 100,000. While the overload is 1.03 to 2, an interval that fails slides by one reading at a
  time, for up to two lengths. Then the rate is adjusted. A round starts from the last one's rate, and has no result after twelve
  such attempts, or if buffers leak. So our interval is one in which the machine did not stall, while the peer's is not selected.
- **librte_sched** runs in a forwarder with the same ports, capture and classifier, which sends one packet for each 1.25
  that it receives. It has a pipe for each class with one queue in use, equal shares, no oversubscription, no AQM, and
  rates that never throttle. It enqueues 64 packets at a time and dequeues 32, as DPDK's `qos_sched` example does. Its
  queues and its packet buffers are in hugepages, reserved or else transparent, as ours are.
- **Backlog** is the mean number of packets that wait for each class: over every burst for librte_sched, and over both
  ends of the interval for fairswitch. The queues of librte_sched come in powers of two and are 0.6 full on average, so our
  `buffer` is set to 0.6 of their capacity, except where it is the default.
- **1,024 classes** have weights from 1 to 4. Where a discipline reads them, they also reserve half of the port in equal
  parts, and have a `delay` of 200 ms. A class's expected share is its reservation plus its weighted max-min fair share of the remainder. The
  share error is that of the worst class, in bytes, over all rounds together. The offered load fluctuates with the machine's
  speed, so expected shares are computed from each reading to the next. Faster fluctuations add to the error.
- **Subscribers** are under 20 sites, with `drr` at both levels, and each has `max_rate` and `fq_codel`. Its
  `interval` is 1 s, so that it leaves the buffer full. Each subscriber has one flow, which is its cheapest case. A
  third have a ceiling of 0.75 even shares of the port, which is below their load; the table gives what they sent. The
  others have 2 or 4 shares, and are limited by the port. They come from a template, with one IPv4 address each.
- **From `[subscribers]`**, the same 10,000 each have an IPv4 prefix of /28 to /32 and an IPv6 one of /48 to /64, and half of
  the frames are IPv6, which takes 66 bytes. Such subscribers share in proportion to their plans, so the lowest stay below
  their ceilings.
";

impl BenchCase {
    /// Returns `metric` of the peer's result in each round, with NaN for a failed round.
    fn collect_peer_series(&self, metric: impl Fn(&ForwarderResult) -> f64) -> SampleSeries {
        let values = self.peer_results.iter().map(|result| result.as_ref().map_or(f64::NAN, &metric));
        SampleSeries { name: PEER_NAME.into(), values: values.collect() }
    }

    fn collect_peer_mpps(&self) -> SampleSeries {
        self.collect_peer_series(|result| result.pps / 1e6)
    }

    /// Returns the rate of `candidate` divided by the peer's, for each round.
    fn compute_speedup(&self, candidate: &SwitchCandidate) -> SampleSeries {
        candidate.collect_mpps().divide_by(&self.collect_peer_mpps())
    }

    /// Iterates over the candidates that run the current build.
    fn iter_non_baseline(&self) -> impl Iterator<Item = &SwitchCandidate> {
        self.candidates.iter().filter(|candidate| !candidate.binary.is_baseline)
    }

    fn has_smallest_frames(&self) -> bool {
        matches!(self.frame_sizes, FrameSizes::Fixed(64))
    }

    /// Returns the largest share error of a class under `candidate` in percent, or `None` if its discipline is not
    /// weighted-fair.
    fn compute_share_error(&self, candidate: &SwitchCandidate) -> Option<SampleSeries> {
        let port = CongestedPort::new(self.profile, &self.load, candidate.scheduler, self.buffer_packets);
        let intervals: Vec<&MeasurementInterval> = candidate.intervals.iter().flatten().collect();
        shares::is_weighted_fair(candidate.scheduler).then(|| {
            SampleSeries::from_value(
                candidate.format_name(),
                100.0 * shares::compute_max_share_error(&port, &intervals),
            )
        })
    }

    /// Returns the case's Markdown section, with a row for the peer and for each candidate.
    fn format_table(&self) -> String {
        let class_count = f64::from(self.profile.class_count());
        let median = |series: SampleSeries, decimals| {
            SampleSeries::from_value("", series.median()).format_summary(decimals)
        };
        let row = |mpps: SampleSeries, overload, backlog, last_cell| {
            let rounds = mpps.collect_valid_values().len().to_string();
            let speedup = mpps.divide_by(&self.collect_peer_mpps()).format_summary(2);
            vec![
                mpps.name.clone(),
                mpps.format_summary(2),
                speedup,
                rounds,
                median(overload, 2),
                median(backlog, 1),
                last_cell,
            ]
        };
        let peer = row(
            self.collect_peer_mpps(),
            self.collect_peer_series(|result| result.overload),
            self.collect_peer_series(|result| result.backlog / class_count),
            String::new(),
        );
        let candidate_rows = self.candidates.iter().map(|candidate| {
            let backlog = candidate.collect_series(|interval| {
                interval.endpoint_backlogs().iter().sum::<f64>() / 2.0 / class_count
            });
            let last_cell = if self.profile.is_tree() {
                median(
                    candidate
                        .collect_series(|interval| 100.0 * shares::compute_ceiling_utilization(interval)),
                    0,
                )
            } else {
                self.compute_share_error(candidate).map_or(String::new(), |error| error.format_summary(2))
            };
            row(
                candidate.collect_mpps(),
                candidate.collect_series(MeasurementInterval::overload_ratio),
                backlog,
                last_cell,
            )
        });
        let last_heading =
            if self.profile.is_tree() { "Capped third, % of ceiling" } else { "Share error, %" };
        let headings = ["", "Mpps", "Times librte_sched", "Rounds", "Overload", "Backlog", last_heading];
        format!(
            "### {}\n\nOur `buffer` is {} packets, and each queue of librte_sched holds {}.\n\n{}",
            self.format_title(),
            self.buffer_packets,
            self.peer_queue_size,
            format_markdown_table(&headings, [peer].into_iter().chain(candidate_rows))
        )
    }

    /// Returns the case's rows of the summary table. Only cases with 64-byte frames have any.
    fn format_summary_rows(&self) -> impl Iterator<Item = [String; 3]> {
        let is_main = |candidate: &&SwitchCandidate| match candidate.profile {
            PortProfile::Flat => matches!(candidate.scheduler.name(), "drr" | "wf2q+" | "dmgfq"),
            profile => profile == PortProfile::Subscribers,
        };
        self.iter_non_baseline()
            .filter(move |candidate| self.has_smallest_frames() && is_main(candidate))
            .map(|candidate| {
                let workload = match candidate.profile {
                    PortProfile::Flat => format!("Congested: 1,024 classes, `{}`", candidate.scheduler),
                    _ => "Congested: 10,000 subscribers, each with a ceiling and `fq_codel`".into(),
                };
                let speedup =
                    format!("{:.2} times DPDK's `{PEER_NAME}`", self.compute_speedup(candidate).median());
                [workload, format!("{:.1}", candidate.collect_mpps().median()), speedup]
            })
    }

    /// Evaluates the speed and fairness targets that apply to this case.
    fn evaluate_targets(&self) -> Vec<TargetResult> {
        let title = self.format_title();
        let evaluate_speedup = |min_speedup: f64, candidates: &mut dyn Iterator<Item = &SwitchCandidate>| {
            let target = format!("{min_speedup:.1} times {PEER_NAME}");
            TargetResult::new(
                &title,
                &target,
                candidates.map(|candidate| self.compute_speedup(candidate)),
                |speedup| speedup >= min_speedup,
            )
        };
        match self.profile {
            PortProfile::Flat => {
                let speeds = CONGESTED_TARGETS.iter().map(|&(min_speedup, names)| {
                    evaluate_speedup(
                        min_speedup,
                        &mut self
                            .iter_non_baseline()
                            .filter(|candidate| names.contains(&candidate.scheduler.name())),
                    )
                });
                let errors =
                    self.iter_non_baseline().filter_map(|candidate| self.compute_share_error(candidate));
                let shares = TargetResult::new(&title, "Shares within 1%", errors, |percent| percent <= 1.0);
                speeds.chain([shares]).flatten().collect()
            }
            PortProfile::Subscribers => {
                let ratio = self
                    .iter_non_baseline()
                    .filter(|candidate| candidate.profile == PortProfile::Listed)
                    .map(|listed| listed.collect_mpps().divide_by(&self.candidates[0].collect_mpps()));
                let listed = TargetResult::new(&title, "0.85 of the rate from a template", ratio, |ratio| {
                    ratio >= 0.85
                });
                evaluate_speedup(1.0, &mut self.iter_non_baseline().take(1))
                    .into_iter()
                    .chain(listed)
                    .collect()
            }
            PortProfile::DefaultBuffer | PortProfile::Many | PortProfile::Listed => Vec::new(),
        }
    }
}

/// Builds the report of `bench_cases`. `bytes_per_subscriber` is the memory of each additional subscriber, if it was
/// measured.
pub(super) fn build_suite_report(
    bench_cases: &[BenchCase],
    bytes_per_subscriber: Option<f64>,
) -> Result<SuiteReport> {
    let tables: Vec<String> = bench_cases.iter().map(BenchCase::format_table).collect();
    let mut text = format!("{METHOD_TEXT}\n{}", tables.join("\n"));
    let mut target_results: Vec<TargetResult> =
        bench_cases.iter().flat_map(BenchCase::evaluate_targets).collect();
    let find = |profile| {
        bench_cases
            .iter()
            .find(|bench_case| bench_case.profile == profile && bench_case.has_smallest_frames())
    };
    if let Some((large_case, small_case)) = find(PortProfile::Many).zip(find(PortProfile::Subscribers)) {
        let ratio =
            large_case.candidates[0].collect_mpps().divide_by(&small_case.candidates[0].collect_mpps());
        write!(
            text,
            "\nWith 100,000 subscribers, the rate over that with 10,000 is {}.\n",
            ratio.format_summary(2)
        )?;
        target_results.extend(TargetResult::new(
            &large_case.format_title(),
            "Half the rate of 10,000",
            [ratio],
            |ratio| ratio >= 0.5,
        ));
    }
    if let Some(bytes_per_subscriber) = bytes_per_subscriber {
        write!(
            text,
            "\nEach subscriber beyond 10,000 takes {bytes_per_subscriber:.0} resident bytes, without packet buffers.\n"
        )?;
        let series = [SampleSeries::from_value("bytes", bytes_per_subscriber)];
        target_results.extend(TargetResult::new(
            "100,000 subscribers",
            "1 KiB each",
            series,
            |bytes_per_subscriber| bytes_per_subscriber <= 1024.0,
        ));
    }
    let plot = find(PortProfile::Flat).map(|bench_case| {
        let all_series: Vec<_> = [bench_case.collect_peer_mpps()]
            .into_iter()
            .chain(bench_case.candidates.iter().map(SwitchCandidate::collect_mpps))
            .collect();
        render_bar_chart("Congested Mpps, with 1,024 classes", &all_series, 1)
    });
    let summary_rows = bench_cases.iter().flat_map(BenchCase::format_summary_rows).collect();
    Ok(SuiteReport {
        markdown_text: format!("{text}\n{METHOD_DETAILS_TEXT}"),
        target_results,
        summary_rows,
        plot_svg: plot.transpose()?,
    })
}
