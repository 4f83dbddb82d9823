//! A shaped port that is not congested: every packet is scheduled, and none has to wait.

use anyhow::Result;

use super::{
    args::BenchArgs,
    forward::{LossTracker, make_testpmd_candidate},
    load::{CLASS_COUNT, PcapLoad},
    markdown::format_markdown_table,
    rounds::run_interleaved,
    suite_report::SuiteReport,
    targets::TargetResult,
};

const METHOD_TEXT: &str = "The load and the classes of line-rate forwarding, on a port with a `rate` of 400 Gbit/s. That is far above the load,
so the shaper is at work but no backlog forms.
";

/// Compares each discipline on a shaped port with testpmd, and with the baseline if there is one.
pub(super) fn run_suite(args: &BenchArgs) -> Result<SuiteReport> {
    let load = &PcapLoad::new(CLASS_COUNT, &[60])?;
    let loss_tracker = LossTracker::default();
    let mut candidates = vec![make_testpmd_candidate(args, load)];
    candidates.extend(loss_tracker.make_candidates(args, load, "rate = '400Gbit'\n"));
    let all_series = run_interleaved(candidates, args.rounds)?;
    let rows = all_series.iter().map(|series| {
        vec![
            series.name.clone(),
            series.format_summary(1),
            series.divide_by(&all_series[0]).format_summary(2),
        ]
    });
    let table = format_markdown_table(&["", "Mpps", "Of testpmd"], rows);
    // Each discipline's baseline comes right after it.
    let speedups = if args.baseline.is_some() {
        all_series[1..].chunks(2).map(|pair| pair[0].divide_by(&pair[1])).collect()
    } else {
        Vec::new()
    };
    let target_result =
        TargetResult::new("Shaped and uncongested", "1.0 times the baseline", speedups, |speedup| {
            speedup >= 1.0
        });
    Ok(SuiteReport {
        summary_rows: Vec::new(),
        markdown_text: format!("{METHOD_TEXT}\n{table}{}", loss_tracker.format_loss_note()),
        target_results: target_result.into_iter().collect(),
        plot_svg: None,
    })
}
