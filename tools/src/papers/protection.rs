//! The thesis, 5.4.3, 5.4.4 and 5.5.1: how DMGFQ protects a class that keeps its contract. A class is conforming if it
//! sends within its contract (`min_rate` and `burst`); a flood exceeds it. VP1 and VP2 are the thesis's virtual paths,
//! each one class here. Kappa is the port's `protection` key.

use anyhow::Result;

use super::{
    claim::{ClaimRow, ClaimVerdict, format_means, format_values},
    experiment::{Experiment, ExperimentResults},
    metrics::RunMetrics,
    mgfq_voice::compute_call_load,
    sweep_grid::SweepGrid,
    variants::{ScenarioFile, VariantRuns, scenario},
};
use crate::{
    measure::RunResult,
    plot::{Axis, Chart, DataPoint, SeriesStyle},
};

pub(super) const EXPERIMENTS: &[Experiment] = &[
    Experiment {
        name: "dmgfq-protection",
        title: "Thesis 5.4.3, a conforming class beside a growing one",
        scenario: scenario!("dmgfq-protection.toml"),
        remarks: "Fig. 5.8: VP1 is 700 calls with 3.5 ms of jitter that keep to their contract on average, and VP2 is 700 to 1,200 \
                  calls. Runs last 1 s. Under `fifo`, packets later than 6.5 ms count as lost, rounded down to a whole percent; it \
                  has no regulator, as the thesis's has.",
        run: run_baseline_comparison,
    },
    Experiment {
        name: "dmgfq-hops",
        title: "Thesis 5.4.4, protection over three hops",
        scenario: scenario!("dmgfq-hops.toml"),
        remarks: "Table 5.6's classes for 0.8 s, against Table 5.7. Each hop has a conforming group, and two floods weighted 1:2. \
                  The thesis splits each rate by the queue that it came from; we give the sum. Its DMGFQ reorders cells, and ours must not.",
        run: run_multi_hop,
    },
    Experiment {
        name: "dmgfq-kappa",
        title: "Thesis 5.5.1, the protection factor",
        scenario: scenario!("dmgfq-protection.toml"),
        remarks: "Fig. 5.10: as in 5.4.3, but both classes have 6.5 ms of jitter. We take \"slightly\" as at most one percent of \
                  the packets, on every seed.",
        run: run_kappa_sweep,
    },
];

/// Returns the sweep points for VP2 from 700 to 1,200 calls: each point's link load, and its overrides followed by
/// `overrides`.
fn build_load_sweep(overrides: &str) -> [(f64, String); 4] {
    [700, 1000, 1100, 1200].map(|calls| {
        (compute_call_load(700 + calls), format!("duration=1s source.vp2.count={calls} {overrides}"))
    })
}

/// Returns a metric for the percentage of the packets of `class` that are lost or later than 6.5 ms.
fn make_loss_metric(class: &'static str) -> impl Fn(&RunResult) -> f64 + Copy {
    move |run| run.compute_overdue_percent(class, 6.5)
}

/// Plots the loss of VP1 and of VP2 in `grid`, as parts (a) and (b) of `figure_name`.
fn build_loss_charts(grid: &SweepGrid, figure_name: &str) -> Vec<Chart> {
    let title = format!("{figure_name}(a): loss of VP1");
    let mut conforming =
        grid.build_chart(&title, "load", Axis::log("packets lost (%)"), make_loss_metric("vp1"));
    conforming.footnote = "no mark: nothing was lost on any seed";
    vec![
        conforming,
        grid.build_chart(
            &format!("{figure_name}(b): loss of VP2"),
            "load",
            Axis::linear("packets lost (%)"),
            make_loss_metric("vp2"),
        ),
    ]
}

/// Returns a row for the claim that no packet in `runs` was reordered.
fn build_reordering_row(runs: &[VariantRuns], paper: &str) -> ClaimRow {
    let reordered: u64 = runs.iter().map(VariantRuns::count_reordered).sum();
    ClaimRow::new("Packets out of order in all these runs", paper, reordered.to_string())
        .with_ideal("0")
        .with_verdict(reordered == 0)
}

/// Reproduces Fig. 5.8: loss under DMGFQ and under three baseline disciplines.
fn run_baseline_comparison(file: ScenarioFile) -> Result<ExperimentResults> {
    let curves = [
        ("fifo", "fifo"),
        ("jedd", "jedd"),
        ("priority-jedd", "priority-jedd"),
        ("dmgfq, kappa 1", "dmgfq protection=1"),
        ("dmgfq, kappa 6", "dmgfq protection=6"),
    ];
    let grid = SweepGrid::run(file, &curves, &build_load_sweep(""))?;
    let claims = [
        (0, 1, 2, "vp1", "less under JEDD"),
        (0, 3, 2, "vp1", "slightly less under DMGFQ"),
        (3, 1, 0, "vp1", "most under FCFS"),
        (3, 1, 0, "vp2", "most under FCFS"),
        (3, 3, 1, "vp1", "far less under DMGFQ"),
        (3, 4, 1, "vp1", "far less under DMGFQ"),
        (3, 4, 2, "vp1", "less under DMGFQ"),
    ];
    let mut rows = Vec::from(claims.map(|(point, better, worse, class, paper)| {
        let name = class.to_uppercase();
        let load = grid.x_values[point];
        let description = format!(
            "Loss of {name} at load {load:.2} under {} and under {}, %",
            curves[better].0, curves[worse].0
        );
        ClaimRow::from_less_than(
            description,
            paper,
            [better, worse].map(|curve| grid.get_runs(curve, point).estimate_metric(make_loss_metric(class))),
            3,
        )
    }));
    rows.push(build_reordering_row(&grid.runs, ""));
    Ok(ExperimentResults { rows, charts: build_loss_charts(&grid, "Fig. 5.8") })
}

/// Reproduces Fig. 5.10: loss at four values of the protection factor kappa.
fn run_kappa_sweep(file: ScenarioFile) -> Result<ExperimentResults> {
    let curves = [
        ("kappa 1", "dmgfq protection=1"),
        ("kappa 2", "dmgfq protection=2"),
        ("kappa 6", "dmgfq protection=6"),
        ("kappa 12", "dmgfq protection=12"),
    ];
    let grid = SweepGrid::run(file, &curves, &build_load_sweep("class.vp1.jitter=6.5ms"))?;
    let loads = format_values(&grid.x_values, 2);
    let row = |(curve, (name, _)): (usize, &(&str, &str))| {
        ClaimRow::new(
            format!("Loss of VP1 at {name} and loads {loads}, %"),
            "",
            format_means(&grid.estimate_curve(curve, make_loss_metric("vp1")), 3),
        )
    };
    let mut rows: Vec<ClaimRow> = curves.iter().enumerate().map(row).collect();
    let ends = [0, 3].map(|point| grid.get_runs(3, point).estimate_metric(make_loss_metric("vp1")));
    rows.push(
        ClaimRow::new(
            "Loss of VP1 at kappa 12, at the lowest load and the highest, %",
            "increases only slightly",
            format_means(&ends, 3),
        )
        .with_verdict(
            ends[0].samples.iter().zip(&ends[1].samples).all(|(light, heavy)| heavy - light <= 1.0),
        ),
    );
    let heaviest = [3, 0].map(|curve| grid.get_runs(curve, 3).estimate_metric(make_loss_metric("vp1")));
    rows.push(ClaimRow::from_less_than(
        "Loss of VP1 at the highest load, at kappa 12 and 1, %",
        "less at 12",
        heaviest,
        3,
    ));
    rows.push(build_reordering_row(&grid.runs, ""));
    Ok(ExperimentResults { rows, charts: build_loss_charts(&grid, "Fig. 5.10") })
}

/// Returns the rates of the two floods at `hop`, counted from 1, in units of 10 Mbit/s, which match the thesis's
/// Mbit/s.
fn get_flood_rates(run: &RunResult, hop: usize) -> [f64; 2] {
    ["flood", "heavy-flood"]
        .map(|name| run.get_class(&format!("out{hop}/{name}")).whole.rate_bps as f64 / 1e7)
}

/// Returns the fairness index between the two floods at `hop`, counted from 1.
fn compute_flood_fairness(run: &RunResult, hop: usize) -> f64 {
    run.compute_fairness_index(
        0,
        [(&format!("out{hop}/flood"), 0.2), (&format!("out{hop}/heavy-flood"), 0.4)],
        90e6,
    )
}

/// Reproduces Table 5.7: loss, rates and fairness at each of three hops.
fn run_multi_hop(file: ScenarioFile) -> Result<ExperimentResults> {
    let runs = file.run_all_seeds(&[1, 12].map(|kappa| format!("dmgfq protection={kappa} duration=0.8s")))?;
    let tables = [
        (
            1,
            "0.83",
            "0.024, 0.023, 0.030",
            "48, 47, 46",
            "37, 38, 39",
            "13.29, 13.58, 13.84",
            "16.30, 16.04, 15.80",
            [0.28, 0.46, 0.62],
        ),
        (
            12,
            "0.041",
            "0.0065, 0.0048, 0.010",
            "49, 43, 49",
            "36, 42, 35",
            "13.02, 13.03, 13.03",
            "16.57, 16.60, 16.60",
            [0.1; 3],
        ),
    ];
    let mut rows = Vec::new();
    let mut chart = Chart::new(
        "Table 5.7: fairness between the floods",
        Axis::categorical("hop", ["1", "2", "3"]),
        Axis::linear("fairness index"),
    );
    chart.footnote = "black dash: the thesis's value";
    for (series_index, (kappa, target, behaved, light_loss, heavy_loss, light, heavy, paper_indices)) in
        tables.into_iter().enumerate()
    {
        let by_hop = |metric: &dyn Fn(&RunResult, usize) -> f64| {
            [1, 2, 3].map(|hop| runs[series_index].estimate_metric(|run| metric(run, hop)))
        };
        let lost =
            |name: &str| by_hop(&|run, hop| 100.0 * run.get_class(&format!("out{hop}/{name}")).whole.loss);
        let rate = |flood: usize| by_hop(&|run, hop| get_flood_rates(run, hop)[flood]);
        let fairness_indices = by_hop(&compute_flood_fairness);
        let row = |description: &str, paper: &str, measured: String| {
            ClaimRow::new(format!("Kappa {kappa}: {description}"), paper, measured)
        };
        rows.extend([
            row(
                "loss of the end-to-end calls, %",
                target,
                format_means(
                    &[runs[series_index].estimate_metric(|run| run.compute_loss_percent("target"))],
                    3,
                ),
            )
            .with_ideal("0"),
            row("loss of the conforming group by hop, %", behaved, format_means(&lost("behaved"), 3))
                .with_ideal("0"),
            row("loss of the lighter flood by hop, %", light_loss, format_means(&lost("flood"), 0))
                .with_ideal("50"),
            row("loss of the heavier flood by hop, %", heavy_loss, format_means(&lost("heavy-flood"), 0))
                .with_ideal("35"),
            row("rate of the lighter flood by hop, Mbit/s", light, format_means(&rate(0), 2))
                .with_ideal("12.87"),
            row("rate of the heavier flood by hop, Mbit/s", heavy, format_means(&rate(1), 2))
                .with_ideal("16.73"),
            row(
                "fairness index by hop, which is to be no worse",
                &format_values(&paper_indices, 2),
                format_means(&fairness_indices, 3),
            )
            .with_ideal("0")
            .with_verdict(ClaimVerdict::check_upper_bounds(&fairness_indices, &paper_indices)),
        ]);
        let data_points = (0..3).map(|hop| DataPoint {
            reference_value: Some(paper_indices[hop]),
            ..DataPoint::from_estimate(hop as f64, &fairness_indices[hop], 1.0)
        });
        chart.add_series(format!("kappa {kappa}"), series_index, SeriesStyle::Grouped, data_points);
    }
    let pair = |metric: &dyn Fn(&RunResult) -> f64| {
        [runs[1].estimate_metric(metric), runs[0].estimate_metric(metric)]
    };
    rows.extend([
        ClaimRow::from_less_than(
            "Loss of the end-to-end calls at kappa 12 and 1, %",
            "less at 12",
            pair(&|run| run.compute_loss_percent("target")),
            3,
        ),
        ClaimRow::from_less_than(
            "Fairness index of the last hop at kappa 12 and 1",
            "less at 12",
            pair(&|run| compute_flood_fairness(run, 3)),
            3,
        ),
        build_reordering_row(&runs, "negligible"),
    ]);
    Ok(ExperimentResults { rows, charts: vec![chart] })
}
