//! The thesis, chapter 3: the delay bounds and shares of gated frame queueing (GFQ).

use anyhow::Result;

use super::{
    claim::{ClaimRow, ClaimVerdict, format_means, format_values},
    experiment::{Experiment, ExperimentResults},
    metrics::RunMetrics,
    variants::{ScenarioFile, scenario},
};
use crate::{
    measure::RunResult,
    plot::{Axis, Chart, DataPoint, SeriesStyle},
    sweep::MeanEstimate,
};

pub(super) const EXPERIMENTS: &[Experiment] = &[
    Experiment {
        name: "gfq-bounds",
        title: "Thesis 3.4.1, delay bounds",
        scenario: scenario!("gfq-bounds.toml"),
        remarks: "Table 3.2's 25 flows, four of which send twice their reservation or more, for 1 s. The values are the longest \
                  delays, in slots and up to the end of transmission, of the well-behaved groups 1, 3 and 4. The paper's are its \
                  simulated ones, and the ideal is its bounds. Bursty on/off sources behind leaky buckets stand in for the LAN trace. \
                  At a burst of 5, `gfq` keeps its bound for group 4, but is well above both the thesis's value and `scfq`. That \
                  group earns just under one cell in a period, and our `gfq` serves such classes after the larger ones.",
        run: run_delay_bounds,
    },
    Experiment {
        name: "gfq-shares",
        title: "Thesis 3.4.2, reservations and residual shares",
        scenario: scenario!("gfq-shares.toml"),
        remarks: "Table 3.5's four flows come and go on a 45 Mbit/s link. For Fig. 3.8, `wfq` and `drr` have the reservations as \
                  their weights, so their ideal is the link divided in that ratio. The thesis finds DRR unfair among four \
                  backlogged flows. Ours is not: over a second it gives each its reservation.",
        run: run_shares,
    },
];

/// The duration of a slot: the transmission time of a 53-byte ATM cell at 45 Mbit/s.
const SLOT_NS: f64 = 424e9 / 45e6;
const SCHEDULERS: [&str; 4] = ["wfq", "scfq", "drr", "gfq"];
const GROUPS: [&str; 3] = ["g1", "g3", "g4"];

/// For each discipline, the bounds of the three groups and then their simulated delays.
type DelayTable = [([f64; 3], [f64; 3]); 4];

const TABLE_3_3: DelayTable = [
    ([121.0, 151.0, 193.0], [92.0, 115.0, 147.0]),
    ([144.0, 174.0, 216.0], [103.0, 128.0, 160.0]),
    ([390.0, 417.0, 454.0], [123.0, 174.0, 235.0]),
    ([180.0, 210.0, 240.0], [114.0, 140.0, 169.0]),
];
const TABLE_3_4: DelayTable = [
    ([1021.0, 1276.0, 1633.0], [990.0, 1239.0, 1592.0]),
    ([1044.0, 1299.0, 1656.0], [1001.0, 1250.0, 1606.0]),
    ([1290.0, 1542.0, 1894.0], [1038.0, 1313.0, 1707.0]),
    ([1080.0, 1320.0, 1680.0], [1011.0, 1263.0, 1621.0]),
];

/// Returns the maximum delay in slots, including transmission, of the classes whose names start with `group`.
fn compute_max_delay_slots(run: &RunResult, group: &str) -> f64 {
    run.iter_class_group(group)
        .map(|flow| flow.whole.delay_ns.max as f64 / SLOT_NS + 1.0)
        .fold(f64::NAN, f64::max)
}

/// Reproduces Tables 3.3 and 3.4: the maximum delays under four disciplines, against their bounds.
fn run_delay_bounds(file: ScenarioFile) -> Result<ExperimentResults> {
    let mut rows = Vec::new();
    let mut charts = Vec::new();
    for (name, cells, table) in [("Table 3.3", 5, TABLE_3_3), ("Table 3.4", 50, TABLE_3_4)] {
        let bursts = format!("duration=1s class.*.burst={0} source.*.bucket.burst={0}", 530 * cells);
        let runs = file.run_all_seeds(&SCHEDULERS.map(|scheduler| format!("{scheduler} {bursts}")))?;
        let max_delays: Vec<[MeanEstimate; 3]> = runs
            .iter()
            .map(|runs| GROUPS.map(|group| runs.estimate_metric(|run| compute_max_delay_slots(run, group))))
            .collect();
        let title = format!("{name}: bursts of {cells} cells");
        let mut chart = Chart::new(
            title,
            Axis::categorical("group", ["1", "3", "4"]),
            Axis::linear("longest delay (slots)"),
        );
        chart.footnote = "black dash: the thesis's bound";
        for (series_index, (bounds, simulated)) in table.iter().enumerate() {
            let is_lossless = runs[series_index]
                .0
                .iter()
                .all(|run| GROUPS.iter().all(|group| run.compute_loss_percent(group) == 0.0));
            rows.push(
                ClaimRow::new(
                    format!("{name}: `{}`, burst {cells}", SCHEDULERS[series_index]),
                    format_values(simulated, 0),
                    format_means(&max_delays[series_index], 0),
                )
                .with_ideal(format!("at most {}", format_values(bounds, 0)))
                .with_verdict(
                    ClaimVerdict::check_upper_bounds(&max_delays[series_index], bounds)
                        .min(is_lossless.into()),
                ),
            );
            let data_points = (0..3).map(|group| DataPoint {
                reference_value: Some(bounds[group]),
                ..DataPoint::from_estimate(group as f64, &max_delays[series_index][group], 1.0)
            });
            chart.add_series(SCHEDULERS[series_index], series_index, SeriesStyle::Grouped, data_points);
        }
        let [scfq, drr, gfq] = [1, 2, 3].map(|index| &max_delays[index][2]);
        rows.extend([
            ClaimRow::new(
                format!("Group 4 under `gfq` and `scfq`, burst {cells}"),
                "close",
                format_means(&[gfq.clone(), scfq.clone()], 0),
            )
            .with_verdict(ClaimVerdict::check_close(gfq, scfq)),
            ClaimRow::from_less_than(
                format!("Group 4 under `gfq` and `drr`, burst {cells}"),
                "less under GFQ",
                [gfq.clone(), drr.clone()],
                0,
            ),
        ]);
        charts.push(chart);
    }
    Ok(ExperimentResults { rows, charts })
}

/// Reproduces Fig. 3.8: reservations and residual shares as flows start and stop.
fn run_shares(file: ScenarioFile) -> Result<ExperimentResults> {
    const RESERVED_MBPS: &[f64] = &[13.5, 4.5, 4.5, 22.5];
    let weights = "class.flow1.weight=0.1 class.flow3.weight=0.5";
    let runs = file.run_single_seed(&["gfq".into(), format!("wfq {weights}"), format!("drr {weights}")])?;
    let rates = |variant: usize, phase| runs[variant].estimate_rates(phase, 1e7);
    let mut rows = vec![
        ClaimRow::from_rates("`gfq`, flow 1 alone", "45, though it offers 40.5", &[40.5], &rates(0, 0)),
        ClaimRow::from_rates("`gfq`, flows 1 and 2", "as the ideal", &[34.5, 10.5], &rates(0, 1)),
        ClaimRow::from_rates("`gfq`, flows 2 and 3", "as the ideal", &[13.5, 31.5], &rates(0, 2)),
        ClaimRow::from_rates("`gfq`, all four", "as the ideal", RESERVED_MBPS, &rates(0, 3)),
    ];
    for (variant, name) in [(1, "wfq"), (2, "drr")] {
        let paper = "the reservations, but not the residual shares";
        rows.push(ClaimRow::from_rates(
            format!("`{name}`, flows 1 and 2"),
            paper,
            &[22.5, 22.5],
            &rates(variant, 1),
        ));
        rows.push(ClaimRow::from_rates(
            format!("`{name}`, flows 2 and 3"),
            paper,
            &[7.5, 37.5],
            &rates(variant, 2),
        ));
    }
    rows.push(ClaimRow::from_rates("`wfq`, all four", "fair", RESERVED_MBPS, &rates(1, 3)));
    let is_unfair = ClaimVerdict::check_targets(&rates(2, 3), RESERVED_MBPS) == ClaimVerdict::Fails;
    rows.push(
        ClaimRow::from_rates("`drr`, all four", "not fair", RESERVED_MBPS, &rates(2, 3))
            .with_verdict(is_unfair),
    );
    let charts = [(1, "(a): wfq"), (2, "(b): drr"), (0, "(c): gfq")]
        .map(|(variant, name)| runs[variant].build_timeline_chart(format!("Fig. 3.8{name}"), 1e7, 1));
    Ok(ExperimentResults { rows, charts: charts.into() })
}
