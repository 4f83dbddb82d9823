//! The thesis, 4.4: the disciplines that approximate a sorted queue by rotating FIFOs.

use anyhow::Result;

use super::{
    claim::{ClaimRow, format_means},
    experiment::{Experiment, ExperimentResults},
    metrics::RunMetrics,
    mgfq_voice::{build_delay_tail_chart, build_delay_window_row},
    variants::{ScenarioFile, scenario},
};
use crate::plot::Axis;

pub(super) const EXPERIMENTS: &[Experiment] = &[Experiment {
    name: "rotation",
    title: "Thesis 4.4, rotating FIFOs compared",
    scenario: scenario!("mgfq-congestion.toml"),
    remarks: "Table 4.1 counts FIFOs, and the pointer operations of a rotation, for N periods and J levels of jitter. It reports no \
              experiment. Our entries in its rows describe our code, and are not measured: we queue classes where the thesis queues \
              cells, and we rotate by moving an index. What we measure is the text's claim that MGFQ keeps two levels of jitter \
              with one set of FIFOs where DFQ needs two, for 1 s at a load of 1.02. `rpq` and `rpq+` know no jitter.",
    run: run_rotation_comparison,
}];

/// Each discipline, its column of Table 4.1, and what ours keeps.
const TABLE_4_1: [(&str, &str, &str); 4] = [
    ("dfq", "N J; J", "a calendar of FIFOs for each level, and one for held packets"),
    ("mgfq", "N; at most N", "one calendar of FIFOs, and one for held packets"),
    ("rpq", "N; 1", "no FIFOs: heaps give the same order"),
    ("rpq+", "2 N; N + 1", "no FIFOs: heaps give the same order"),
];

/// Lists Table 4.1, and measures delay and loss at two jitter levels under each discipline.
fn run_rotation_comparison(file: ScenarioFile) -> Result<ExperimentResults> {
    let runs = file.run_all_seeds(&TABLE_4_1.map(|(name, ..)| name))?;
    let counts = TABLE_4_1.map(|(name, paper, measured)| {
        ClaimRow::new(format!("Table 4.1: FIFOs and operations of `{name}`"), paper, measured)
    });
    let mut rows = Vec::from(counts);
    for ((name, ..), runs) in TABLE_4_1.iter().zip(&runs) {
        if !name.starts_with("rpq") {
            rows.push(build_delay_window_row(
                format!("Delay of the tight calls under `{name}`, ms"),
                "within the bounds",
                "vp1",
                &[runs],
                [5.5, 6.5],
            ));
        }
        rows.push(build_delay_window_row(
            format!("Delay of the other calls under `{name}`, ms"),
            "within the bound",
            "vp2",
            &[runs],
            [0.0, 6.5],
        ));
        let losses = ["vp1", "vp2"].map(|class| runs.estimate_metric(|run| run.compute_loss_percent(class)));
        rows.push(ClaimRow::new(
            format!("Loss of the tight calls and the others under `{name}`, %"),
            "",
            format_means(&losses, 2),
        ));
    }
    let named = || TABLE_4_1.iter().map(|&(name, ..)| name).zip(&runs);
    let charts = [("The tight calls", "vp1"), ("The other calls", "vp2")].map(|(title, class)| {
        // The port is overloaded, so a logarithmic axis would show only the bound.
        let mut chart = build_delay_tail_chart(title, class, 6.5, named());
        chart.x_axis = Axis::linear("delay (ms)");
        chart
    });
    let charts = charts.into();
    Ok(ExperimentResults { rows, charts })
}
