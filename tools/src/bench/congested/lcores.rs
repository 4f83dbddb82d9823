//! Compares the congested rate of a port that two lcores share with that of one lcore.

use anyhow::{Result, anyhow};
use fairswitch_sched::Scheduler;

use super::{
    forwarder,
    interval::MeasurementInterval,
    port::{CongestedPort, OVERLOAD_RATIO, compute_target_backlog},
    search::{RateSearch, compute_congested_pps},
};
use crate::bench::{
    args::BenchArgs, load::PcapLoad, markdown::format_markdown_table, port_profile::PortProfile,
    rounds::SampleSeries, subscriber_classes::SITE_COUNT, suite_report::SuiteReport,
    switch_binary::SwitchBinary, targets::TargetResult,
};

const METHOD_TEXT: &str = "The congested rate of the 10,000 subscribers, with `tx_lcores`. Each of two lcores schedules ten of the sites, and
receives for all subscribers, so half of its packets cross to the other. On a machine with two CPUs, the control thread and the
benchmark itself take their time from the lcores. A round without a result is repeated, up to three times the rounds in all. The sites
should get equal shares, and the error is that of the worst site over all rounds, in a sample of 30 subscribers from each.
";

/// The attempts that are allowed per requested round, since two lcores seldom keep one speed for a whole interval.
const MAX_ATTEMPTS_PER_ROUND: u32 = 3;

/// Returns the largest deviation of a site from an even share over all `intervals`, in percent.
fn compute_max_site_error(intervals: &[Option<MeasurementInterval>]) -> f64 {
    let mut site_bytes = [0.0; SITE_COUNT as usize];
    for interval in intervals.iter().flatten() {
        for (id, class) in interval.classes.iter().enumerate() {
            site_bytes[id % SITE_COUNT as usize] += class.tx_cost_bytes;
        }
    }
    let even_share = site_bytes.iter().sum::<f64>() / f64::from(SITE_COUNT);
    site_bytes.iter().map(|sent| 100.0 * (sent / even_share - 1.0).abs()).fold(f64::NAN, f64::max)
}

/// Returns the nanoseconds that passing a packet between lcores costs, if one lcore sustains `mpps` and two sustain
/// `speedup` times that.
fn compute_handoff_cost_ns(mpps: f64, speedup: f64) -> f64 {
    1e3 / mpps * (2.0 / speedup - 1.0) / compute_handoffs_per_packet(2.0)
}

/// Returns the number of packets that pass between `lcore_count` lcores for each packet sent.
fn compute_handoffs_per_packet(lcore_count: f64) -> f64 {
    OVERLOAD_RATIO * (1.0 - 1.0 / lcore_count)
}

/// Returns the projected rate of `lcore_count` lcores relative to one, given the measured `speedup` of two.
fn project_speedup(speedup: f64, lcore_count: f64) -> f64 {
    let loss = (2.0 / speedup - 1.0).max(0.0);
    lcore_count / (1.0 + loss * compute_handoffs_per_packet(lcore_count) / compute_handoffs_per_packet(2.0))
}

/// Returns paragraphs on the handoff cost, and on the rates that it implies for 8 and 16 lcores.
fn format_projection(single_lcore_mpps: &SampleSeries, speedup: &SampleSeries) -> String {
    let values = single_lcore_mpps
        .values
        .iter()
        .zip(&speedup.values)
        .map(|(&mpps, &speedup)| compute_handoff_cost_ns(mpps, speedup));
    let cost = SampleSeries { name: String::new(), values: values.collect() };
    if cost.collect_valid_values().is_empty() {
        return "Too few rounds gave a result to compute the cost of a handoff between lcores.\n".into();
    }
    let [eight, sixteen] = [8.0, 16.0].map(|lcore_count| project_speedup(speedup.median(), lcore_count));
    format!(
        "A packet that crosses lcores costs them {} ns together. That attributes to the handoffs all that two lcores lose\n\
         against twice one, including their arbitration of the link and the control thread's time.\n\n\
         **A projection, not a measurement:** at that cost, 8 lcores would hold {eight:.1} times the rate of one, and 16 would hold \
         {sixteen:.1} times.\nIt leaves out that they would share a memory bus, poll more rings and read more of each other's virtual times.\n",
        cost.format_summary(0),
    )
}

/// Measures 10,000 subscribers on one lcore and on two. It is skipped on a machine with one CPU.
pub(in crate::bench) fn run_suite(args: &BenchArgs) -> Result<SuiteReport> {
    let profile = PortProfile::Subscribers;
    let load = PcapLoad::new(profile.class_count(), &[60])?;
    if load.control_cpu == load.forwarding_cpu {
        return Ok(SuiteReport::from("Skipped: it needs two CPUs.\n".to_owned()));
    }
    let buffer_packets = forwarder::compute_mean_backlog(
        forwarder::compute_queue_size(compute_target_backlog(profile, &load)?, profile.class_count()),
        profile.class_count(),
    );
    let port = |is_sharded| CongestedPort {
        is_sharded,
        ..CongestedPort::new(profile, &load, Scheduler::DEFAULT, buffer_packets)
    };
    let mut candidates = [("One", port(false)), ("Two", port(true))]
        .map(|(name, port)| (name, port, RateSearch::new(&port), Vec::new()));
    let mut complete_rounds = 0;
    for round in 1..=args.rounds.saturating_mul(MAX_ATTEMPTS_PER_ROUND) {
        let mut is_complete = true;
        for (name, port, search, intervals) in &mut candidates {
            let interval =
                search.find_congested_interval(&SwitchBinary::current_build(), port, args.duration);
            match &interval {
                Ok(interval) => {
                    tracing::info!("round {round}: {name}: {:.2}", compute_congested_pps(interval) / 1e6)
                }
                Err(error) => tracing::warn!("round {round}: {name} has no result: {error:#}"),
            }
            is_complete &= interval.is_ok();
            intervals.push(interval.ok());
        }
        complete_rounds += u32::from(is_complete);
        if complete_rounds == args.rounds {
            break;
        }
    }
    let mpps = |interval: &Option<MeasurementInterval>| {
        interval.as_ref().map_or(f64::NAN, |interval| compute_congested_pps(interval) / 1e6)
    };
    let all_series = candidates.each_ref().map(|(name, .., intervals)| SampleSeries {
        name: (*name).into(),
        values: intervals.iter().map(mpps).collect(),
    });
    all_series
        .iter()
        .find(|series| !series.collect_valid_values().is_empty())
        .ok_or(anyhow!("the switch gave no result"))?;
    let errors = candidates
        .each_ref()
        .map(|(name, .., intervals)| SampleSeries::from_value(name, compute_max_site_error(intervals)));
    let rows = all_series.iter().zip(&errors).map(|(series, error)| {
        let rounds = series.collect_valid_values().len().to_string();
        vec![
            series.name.clone(),
            series.format_summary(2),
            series.divide_by(&all_series[0]).format_summary(2),
            rounds,
            error.format_summary(2),
        ]
    });
    let table = format_markdown_table(&["Lcores", "Mpps", "Times one", "Rounds", "Site error, %"], rows);
    let speedup = all_series[1].divide_by(&all_series[0]);
    let markdown_text = format!("{METHOD_TEXT}\n{table}\n{}", format_projection(&all_series[0], &speedup));
    let target_results = [
        TargetResult::new("Two lcores on a port", "1.5 times one", [speedup], |speedup| speedup >= 1.5),
        TargetResult::new("Two lcores on a port", "Sites within 2%", [errors[1].clone()], |percent| {
            percent <= 2.0
        }),
    ];
    Ok(SuiteReport {
        markdown_text,
        target_results: target_results.into_iter().flatten().collect(),
        ..SuiteReport::default()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn projection_reproduces_measured_speedup() {
        // One lcore takes 200 ns for a packet that it sends, and two take 250 ns, with 0.625 handoffs.
        let cost = compute_handoff_cost_ns(5.0, 1.6);
        assert!((cost - 80.0).abs() < 1e-9, "{cost}");
        for (lcore_count, speedup) in [(1.0, 1.0), (2.0, 1.6), (8.0, 8.0 * 200.0 / 287.5)] {
            assert!((project_speedup(1.6, lcore_count) - speedup).abs() < 1e-9, "{lcore_count}");
        }
        assert!(project_speedup(2.2, 8.0) <= 8.0);
    }
}
