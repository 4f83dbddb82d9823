//! The thesis, 4.5: voice traffic under MGFQ. Tight calls have a jitter bound; loose ones do not. The target class
//! crosses all hops, and cross traffic only one.

use anyhow::Result;

use super::{
    claim::{ClaimRow, ClaimVerdict, format_means, format_values},
    experiment::{Experiment, ExperimentResults},
    metrics::RunMetrics,
    sweep_grid::SweepGrid,
    variants::{ScenarioFile, VariantRuns, scenario},
};
use crate::{
    measure::RunResult,
    plot::{Axis, Chart, DataPoint, SeriesStyle},
    sweep::MeanEstimate,
};

pub(super) const EXPERIMENTS: &[Experiment] = &[
    Experiment {
        name: "mgfq-voice",
        title: "Thesis 4.5, voice over three hops",
        scenario: scenario!("mgfq-voice.toml"),
        remarks: "The target calls have delays of 6, 6 and 1 ms, with 1 ms of jitter at the last hop (tight) or no bound on it \
                  (loose). Runs last 0.6 s. The tag rounds slack down, so `jedd`, which releases a packet at the very start of its \
                  window, is up to 5 µs early. `mgfq` allows for that when a window has three periods or more, which is why the \
                  period here is 0.25 ms and not the thesis's 0.5, except in the row that says so. At the thesis's load of 0.85 our link is never overloaded, since \
                  that takes five standard deviations more talkers than the mean. So even `fifo` is never late, and Fig. 4.11 is \
                  tested at a load of 1.02. Table 4.2 gives 12.00 as the least delay in the loose case too, which its own mean rules out.",
        run: run_multi_hop,
    },
    Experiment {
        name: "mgfq-congestion",
        title: "Thesis 4.5 D, voice under congestion",
        scenario: scenario!("mgfq-congestion.toml"),
        remarks: "Fig. 4.12: the loss of 1,100 calls with 1 ms of jitter, beside 100 to 1,100 without. The ideal is the part of \
                  all traffic that exceeds the link. `mgfq` orders packets only by their periods, and in an overload that shifts loss \
                  from the loose calls to the tight ones. A shorter `period` narrows the gap.",
        run: run_congestion,
    },
];

/// The label and the variant of each curve. `jitter=` removes the jitter bound.
const VARIANTS: [(&str, &str); 5] = [
    ("jedd, tight", "jedd"),
    ("mgfq, tight", "mgfq"),
    ("jedd, loose", "jedd jitter="),
    ("mgfq, loose", "mgfq jitter="),
    ("fifo", "fifo"),
];

/// Table 4.2's mean delays of the target and of the three groups of cross traffic, by variant.
const MEAN_DELAYS: [&str; 5] = [
    "12.01, 0.05, 0.04, 0.06",
    "12.29, 0.51, 0.43, 0.53",
    "0.26, 0.05, 0.04, 0.04",
    "1.61, 0.51, 0.43, 0.43",
    "11.47, 4.91, 3.33, 2.90",
];

/// Returns a row labelled `description` with the minimum and the maximum delay of `class` over `runs`. The claim holds
/// if both are within `window`, in milliseconds, and no run reordered a packet. `paper` is the published result, for
/// display only.
pub(super) fn build_delay_window_row(
    description: String,
    paper: &str,
    class: &str,
    runs: &[&VariantRuns],
    window: [f64; 2],
) -> ClaimRow {
    let delays = || runs.iter().flat_map(|runs| &runs.0).map(|run| run.get_class(class).whole.delay_ns);
    let [min_ms, max_ms] = [delays().map(|delay| delay.min).min(), delays().map(|delay| delay.max).max()]
        .map(|delay| delay.map_or(f64::NAN, |delay| delay as f64 / 1e6));
    // The minimum is rounded down, so that a value just below the window is visibly outside it.
    ClaimRow::new(description, paper, format!("{:.3} to {max_ms:.3}", (min_ms * 1e3 + 1e-6).floor() / 1e3))
        .with_ideal(format!("{} to {}", window[0], window[1]))
        .with_verdict(
            min_ms >= window[0] && max_ms <= window[1] && runs.iter().all(|runs| runs.count_reordered() == 0),
        )
}

/// Plots the delay distribution of `class` on the first seed of each of the named `runs`, with a line at `bound`
/// milliseconds.
pub(super) fn build_delay_tail_chart<'a>(
    title: &str,
    class: &str,
    bound: f64,
    runs: impl Iterator<Item = (&'a str, &'a VariantRuns)>,
) -> Chart {
    let mut chart = Chart::new_delay_tail(title);
    for (series_index, (name, runs)) in runs.enumerate() {
        chart.add_delay_tail(name, series_index, runs.first().get_class(class));
    }
    chart.add_series("", 6, SeriesStyle::ReferenceLine, [(bound, 0.0), (bound, f64::INFINITY)]);
    chart.footnote = "mark: the longest delay; dashed: the bound";
    chart
}

/// Reproduces Table 4.2 and Figs. 4.9 to 4.11: delay and loss over three hops.
fn run_multi_hop(file: ScenarioFile) -> Result<ExperimentResults> {
    let loads = [(0.85, 1200), (1.02, 1490)]
        .map(|(load, calls)| (load, format!("duration=0.6s source.cross*.count={calls}")));
    let grid = SweepGrid::run(file, &VARIANTS, &loads)?;
    let mean_delay = |variant, class| {
        grid.get_runs(variant, 0).estimate_metric(|run| run.get_class(class).whole.mean_delay_ns as f64 / 1e6)
    };
    let mut rows = Vec::new();
    for (variant, (name, _)) in VARIANTS.iter().enumerate().take(4) {
        let description = format!("Figs. 4.9, 4.10: the target's delay under {name}, at both loads, ms");
        let window = [if variant < 2 { 12.0 } else { 0.0 }, 13.0];
        rows.push(build_delay_window_row(
            description,
            "12.00 to 13.00",
            "target",
            &[grid.get_runs(variant, 0), grid.get_runs(variant, 1)],
            window,
        ));
    }
    let coarse_period_runs = file.run_all_seeds(&["mgfq duration=0.6s period=500us"])?;
    let description = "The target's delay under mgfq, tight, at the thesis's period, ms";
    rows.push(build_delay_window_row(
        description.into(),
        "12.00 to 13.00",
        "target",
        &[&coarse_period_runs[0]],
        [12.0, 13.0],
    ));
    for (variant, (name, _)) in VARIANTS.iter().enumerate().take(2) {
        rows.extend((1..=3).map(|hop| {
            let description = format!("Table 4.2: the delay of hop {hop}'s cross traffic under {name}, ms");
            build_delay_window_row(
                description,
                "within the bounds",
                &format!("out{hop}/cross"),
                &[grid.get_runs(variant, 0)],
                [0.0, 6.5],
            )
        }));
    }
    let fifo = grid.estimate_curve(4, |run| run.compute_overdue_percent("target", 13.0));
    rows.extend([
        ClaimRow::new(
            "Fig. 4.10(c): the target's late or lost packets under fifo, %",
            "a large portion",
            format_means(&fifo[..1], 2),
        )
        .with_verdict(fifo[0].mean >= 1.0),
        ClaimRow::new("The same at load 1.02", "", format_means(&fifo[1..], 2)),
    ]);
    for (variant, ((name, _), paper)) in VARIANTS.iter().zip(MEAN_DELAYS).enumerate() {
        let measured =
            ["target", "out1/cross", "out2/cross", "out3/cross"].map(|class| mean_delay(variant, class));
        rows.push(ClaimRow::new(
            format!("Table 4.2: mean delay of the target and each hop's cross traffic under {name}, ms"),
            paper,
            format_means(&measured, 3),
        ));
    }
    let cross = [0, 1].map(|variant| mean_delay(variant, "out3/cross"));
    rows.push(ClaimRow::from_less_than(
        "Mean delay of the last cross traffic under jedd and mgfq, tight, ms",
        "less under JEDD",
        cross,
        4,
    ));

    let names = || VARIANTS.iter().map(|variant| variant.0);
    let mut loss_chart = Chart::new(
        "Fig. 4.11: loss at load 1.02",
        Axis::categorical("", ["target", "cross traffic"]),
        Axis::linear("packets lost (%)"),
    );
    let loss =
        |variant, group| grid.get_runs(variant, 1).estimate_metric(|run| run.compute_loss_percent(group));
    for (variant, name) in names().enumerate().take(4) {
        let data_points = [(0.0, "target"), (1.0, "cross")]
            .map(|(x, group)| DataPoint::from_estimate(x, &loss(variant, group), 1.0));
        loss_chart.add_series(name, variant, SeriesStyle::Grouped, data_points);
    }
    for (jedd, bound) in [(0, "tight"), (2, "loose")] {
        let pair = |group| [loss(jedd, group), loss(jedd + 1, group)];
        let target = pair("target");
        rows.extend([
            ClaimRow::new(
                format!("Fig. 4.11: the target's loss under jedd and mgfq, {bound}, %"),
                "close",
                format_means(&target, 2),
            )
            .with_verdict(ClaimVerdict::check_close(&target[1], &target[0])),
            ClaimRow::from_less_than(
                format!("Fig. 4.11: the cross traffic's, {bound}, %"),
                "slightly less under JEDD",
                pair("cross"),
                2,
            ),
        ]);
    }
    let iter_runs_at_load = |load| {
        names()
            .enumerate()
            .map(|(variant, name)| (name, grid.get_runs(variant, load)))
            .collect::<Vec<_>>()
            .into_iter()
    };
    let charts = vec![
        build_delay_tail_chart(
            "Figs. 4.9, 4.10: the target at load 0.85",
            "target",
            13.0,
            iter_runs_at_load(0),
        ),
        build_delay_tail_chart("The target at load 1.02", "target", 13.0, iter_runs_at_load(1)),
        build_delay_tail_chart(
            "Figs. 4.9, 4.10: the last cross traffic at load 0.85",
            "out3/cross",
            6.5,
            iter_runs_at_load(0),
        ),
        loss_chart,
    ];
    Ok(ExperimentResults { rows, charts })
}

/// Returns the load of `calls` voice calls as a fraction of the link rate. A call is active two fifths of the time, and
/// then uses 1/703 of the link.
pub(super) fn compute_call_load(calls: u32) -> f64 {
    f64::from(calls) * 0.4 / 703.0
}

/// Reproduces Fig. 4.12: the loss of the calls with tight jitter as the load grows.
fn run_congestion(file: ScenarioFile) -> Result<ExperimentResults> {
    let points = [100, 500, 700, 900, 1100]
        .map(|calls| (compute_call_load(1100 + calls), format!("source.vp2.count={calls}")));
    let grid = SweepGrid::run(file, &[("jedd", "jedd"), ("mgfq", "mgfq")], &points)?;
    let loss = |run: &RunResult| run.compute_loss_percent("vp1");
    let excess = |load: f64| 100.0 * (1.0 - 1.0 / load).max(0.0);
    let row = |(point, &load): (usize, &f64)| {
        let measured: [MeanEstimate; 2] =
            [0, 1].map(|curve| grid.get_runs(curve, point).estimate_metric(loss));
        ClaimRow::new(
            format!("Loss under `jedd` and `mgfq` at load {load:.2}, %"),
            "very close",
            format_means(&measured, 2),
        )
        .with_ideal(format_values(&[excess(load)], 2))
        .with_verdict(ClaimVerdict::check_close(&measured[1], &measured[0]))
    };
    let mut chart = grid.build_chart(
        "Fig. 4.12: loss of the tight calls",
        "load",
        Axis::linear("packets lost (%)"),
        loss,
    );
    chart.add_series(
        "ideal",
        6,
        SeriesStyle::ReferenceLine,
        [0.7, 1.0, 1.05, 1.1, 1.15, 1.2, 1.25].map(|load| (load, excess(load))),
    );
    Ok(ExperimentResults { rows: grid.x_values.iter().enumerate().map(row).collect(), charts: vec![chart] })
}
