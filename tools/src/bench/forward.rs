//! Measures uncongested forwarding of the whole switch, from a looping capture to a null port.

use std::{cell::RefCell, collections::BTreeSet, thread::sleep};

use anyhow::{Result, ensure};
use fairswitch_cli::protocol::Request;
use fairswitch_pipelines::stats::Report;
use fairswitch_units::Nanos;

use super::{
    args::BenchArgs,
    bar_chart::render_bar_chart,
    load::{CLASS_COUNT, LOSS_TOLERANCE, PcapLoad, SINK_DEVARGS, WARM_UP_DURATION, get_class_address},
    markdown::format_markdown_table,
    ovs,
    rounds::{Candidate, SampleSeries, make_candidate, run_interleaved},
    suite_report::SuiteReport,
    switch_binary::SwitchBinary,
    targets::{LINE_RATE_TARGET, TargetResult},
    testpmd,
};
use crate::generator::FrameSizes;

/// Runs `binary` on `config`, and returns the counters for `duration` after the warm-up. Fails if too many packets are
/// late.
fn run_switch(binary: &SwitchBinary, load: &PcapLoad, config: &str, duration: Nanos) -> Result<Report> {
    let mut switch =
        binary.with_peer_page_size().start(load, config, Nanos(duration.0 + 60 * Nanos::SECOND.0))?;
    sleep(WARM_UP_DURATION);
    let before = switch.client.call(&Request::Stats {})?;
    sleep(duration.into());
    let report = subtract_report(&before, switch.client.call(&Request::Stats {})?);
    switch.stop()?;
    let classes = report.ports.iter().flat_map(|port| &port.classes);
    let late_packets: u64 = classes.filter_map(|class| class.drops.get("late")).sum();
    ensure!(
        late_packets as f64 <= LOSS_TOLERANCE * sum_tx_packets(&report),
        "{late_packets} packets were dropped as late"
    );
    Ok(report)
}

/// Returns `report` with the elapsed time and the packet counts of `before` subtracted. Byte counters and all other
/// fields keep their values from `report`.
pub(super) fn subtract_report(before: &Report, mut report: Report) -> Report {
    report.elapsed_s -= before.elapsed_s;
    for (port, before) in report.ports.iter_mut().zip(&before.ports) {
        port.rx_packets -= before.rx_packets;
        port.tx_packets -= before.tx_packets;
        for (class, before) in port.classes.iter_mut().zip(&before.classes) {
            class.offered_packets -= before.offered_packets;
            class.tx_packets -= before.tx_packets;
            for (reason, count) in &mut class.drops {
                *count -= before.drops.get(reason).unwrap_or(&0);
            }
        }
    }
    report
}

fn sum_tx_packets(report: &Report) -> f64 {
    report.ports.iter().map(|port| port.tx_packets as f64).sum()
}

/// Returns the TX rate of all ports in `report`, in millions of packets per second.
pub(super) fn compute_mpps(report: &Report) -> f64 {
    sum_tx_packets(report) / report.elapsed_s / 1e6
}

/// Returns a candidate labelled `name` for each switch binary, which runs `config` and measures Mpps.
pub(super) fn make_switch_candidates<'a>(
    name: &str,
    args: &'a BenchArgs,
    load: &'a PcapLoad,
    config: &str,
) -> Vec<Candidate<'a>> {
    let create_candidate = |binary: SwitchBinary| {
        let config = config.to_owned();
        make_candidate(binary.format_label(name), move || {
            Ok(compute_mpps(&run_switch(&binary, load, &config, args.duration)?))
        })
    };
    SwitchBinary::list_all(args).into_iter().map(create_candidate).collect()
}

/// Creates a candidate (a system under test) for each discipline, and records those that lose more than
/// [`LOSS_TOLERANCE`] of their packets.
#[derive(Default)]
pub(super) struct LossTracker {
    lossy_candidates: RefCell<BTreeSet<String>>,
}

impl LossTracker {
    /// Returns a candidate for each discipline and switch binary. `port_keys` is added to the TX port's TOML table.
    pub(super) fn make_candidates<'a>(
        &'a self,
        args: &'a BenchArgs,
        load: &'a PcapLoad,
        port_keys: &str,
    ) -> Vec<Candidate<'a>> {
        let mut candidates = Vec::new();
        for &scheduler in &args.scheduler {
            for binary in SwitchBinary::list_all(args) {
                let name = binary.format_label(scheduler);
                let config = load.format_full_config(scheduler, port_keys);
                candidates.push(make_candidate(name.clone(), move || {
                    let report = run_switch(&binary, load, &config, args.duration)?;
                    if sum_tx_packets(&report) < (1.0 - LOSS_TOLERANCE) * report.ports[0].rx_packets as f64 {
                        self.lossy_candidates.borrow_mut().insert(format!("`{name}`"));
                    }
                    Ok(compute_mpps(&report))
                }));
            }
        }
        candidates
    }

    pub(super) fn format_loss_note(&self) -> String {
        format_loss_note(&self.lossy_candidates.borrow())
    }
}

pub(super) fn make_testpmd_candidate<'a>(args: &'a BenchArgs, load: &'a PcapLoad) -> Candidate<'a> {
    make_candidate("testpmd io", || testpmd::measure_mpps(load, args.duration))
}

/// Returns a sentence that lists the `names` of the candidates that lost packets, or an empty string if there are none.
pub(super) fn format_loss_note(names: &BTreeSet<String>) -> String {
    if names.is_empty() {
        return String::new();
    }
    let names = names.iter().cloned().collect::<Vec<_>>().join(", ");
    format!(
        "\nThese sent less than {}% of what arrived, and also spent time on the dropped packets: {names}.\n",
        100.0 * (1.0 - LOSS_TOLERANCE)
    )
}

const METHOD_TEXT: &str = "One lcore forwards the shuffled 64-byte frames through 1,024 classes, on a port that is neither shaped nor congested.
Nothing waits, so this shows the cost of classifying and counting, and says little about a discipline. Weights go from 1
to 4. Where a discipline reads them, the classes also reserve 5 Gbit/s in all and have a `delay` of 36 ms; a run that drops
more than 0.1% as late gives no result. Only packets sent are counted, after half a second to warm up.

`dpdk-testpmd` in io mode never reads a packet, so it is the upper bound for these ports. Open vSwitch has one PMD thread
on the same CPU and a rule for each address, and does no scheduling. It runs with its exact-match cache (EMC) taking
every flow, with its signature cache (SMC), and with neither; ratios are to the fastest.
";

/// Compares each discipline with testpmd and Open vSwitch, with 64-byte frames.
pub(super) fn run_suite(args: &BenchArgs) -> Result<SuiteReport> {
    let load = &PcapLoad::new(CLASS_COUNT, &[60])?;
    let rules = (0..CLASS_COUNT)
        .map(|class| format!("in_port=1,ip,nw_dst={},actions=output:2\n", get_class_address(class)));
    let ovs_config = ovs::OvsConfig {
        devices: [load.format_source_devargs(), SINK_DEVARGS.into()],
        rules: rules.collect(),
    };
    let loss_tracker = LossTracker::default();
    let mut candidates = vec![make_testpmd_candidate(args, load)];
    candidates.extend(ovs::make_candidates(args, load, &ovs_config));
    let peer_count = candidates.len();
    candidates.extend(loss_tracker.make_candidates(args, load, ""));
    let all_series = run_interleaved(candidates, args.rounds)?;

    let testpmd = &all_series[0];
    let ovs = &ovs::select_fastest(&all_series[1..peer_count]);
    let rows = all_series.iter().map(|series| {
        vec![
            series.name.clone(),
            series.format_summary(1),
            series.divide_by(testpmd).format_summary(2),
            series.divide_by(ovs).format_summary(2),
        ]
    });
    let table = format_markdown_table(&["", "Mpps", "Of testpmd", "Times Open vSwitch"], rows);
    let (min_ratio, names) = LINE_RATE_TARGET;
    let ratios = all_series
        .iter()
        .filter(|series| names.contains(&&*series.name))
        .map(|series| series.divide_by(testpmd));
    let target_result =
        TargetResult::new("Line-rate forwarding", &format!("{min_ratio} of testpmd"), ratios, |ratio| {
            ratio >= min_ratio
        });
    let format_summary_row = |series: &SampleSeries| {
        let [of_testpmd, times_ovs] = [testpmd, ovs].map(|peer| series.divide_by(peer).median());
        [
            format!("Not congested: 1,024 classes, `{}`", series.name),
            format!("{:.1}", series.median()),
            format!("{times_ovs:.2} times Open vSwitch, {of_testpmd:.2} of `dpdk-testpmd`"),
        ]
    };
    Ok(SuiteReport {
        summary_rows: all_series
            .iter()
            .filter(|series| series.name == "drr")
            .map(format_summary_row)
            .collect(),
        markdown_text: format!("{METHOD_TEXT}\n{table}{}", loss_tracker.format_loss_note()),
        target_results: target_result.into_iter().collect(),
        plot_svg: Some(render_bar_chart("Mpps", &all_series, peer_count)?),
    })
}

/// Compares the first discipline with testpmd, with IMIX and with 1518-byte frames.
pub(super) fn run_frame_size_suite(args: &BenchArgs) -> Result<SuiteReport> {
    let mut rows = Vec::new();
    let scheduler = args.scheduler[0];
    for (name, sizes) in [("IMIX", FrameSizes::Imix), ("1518 bytes", FrameSizes::Fixed(1518))] {
        let load = &PcapLoad::new(CLASS_COUNT, &sizes.to_lengths())?;
        let mut candidates = vec![make_testpmd_candidate(args, load)];
        candidates.extend(make_switch_candidates(name, args, load, &load.format_full_config(scheduler, "")));
        let all_series = run_interleaved(candidates, args.rounds)?;
        rows.extend(all_series[1..].iter().map(|series| {
            vec![
                series.name.clone(),
                all_series[0].format_summary(1),
                series.format_summary(1),
                series.divide_by(&all_series[0]).format_summary(2),
            ]
        }));
    }
    let table = format_markdown_table(
        &["Frames", "testpmd io, Mpps", &format!("`{scheduler}`, Mpps"), "Of testpmd"],
        rows,
    );
    Ok(SuiteReport::from(format!(
        "The forwarding load with longer frames. IMIX is 64, 594 and 1518 bytes in the ratio 7:4:1. The pcap port copies \
         each\nframe, which a NIC would not ask of the CPU.\n\n{table}"
    )))
}
