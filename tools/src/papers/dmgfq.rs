//! The thesis, 5.4.1 and 5.4.2: how DMGFQ shares a link. Kappa is the port's `protection` key. A fairness index of 0 is
//! perfectly fair, and higher is worse.

use anyhow::Result;

use super::{
    claim::{ClaimRow, ClaimVerdict, format_means, format_values},
    experiment::{Experiment, ExperimentResults},
    metrics::RunMetrics,
    variants::{ScenarioFile, VariantRuns, scenario},
};
use crate::sweep::MeanEstimate;

pub(super) const EXPERIMENTS: &[Experiment] = &[
    Experiment {
        name: "dmgfq-shares",
        title: "Thesis 5.4.1, shares of real-time classes",
        scenario: scenario!("dmgfq-shares.toml"),
        remarks: "Table 5.1. Rates leave out the first 20 ms of a phase. The fairness index (eq. 5.5) is taken over each whole \
                  phase, and under `dmgfq` it holds if it is no worse than Table 5.2's. Our `priority-jedd` does not split the \
                  remainder equally between two even floods: they send at the same instants, and one wins every time. With \
                  Poisson sources the means are equal, though not within 2% on every seed.",
        run: run_shares,
    },
    Experiment {
        name: "dmgfq-mixed",
        title: "Thesis 5.4.2, real-time and other traffic",
        scenario: scenario!("dmgfq-mixed.toml"),
        remarks: "Table 5.3's classes, against Table 5.4. The thesis's rates include the start of each phase. Ours under `dmgfq` \
                  leave out the first 20 ms, and the fairness index does not. `fifo` has the capacity for all that is offered, so it serves \
                  each phase's packets long after. Its ideal is that of a fluid. At kappa 1 our first \
                  phase is less fair than the thesis's, all of it within those first 20 ms. Only one class offers traffic in \
                  the last phase, so we have no index to compare with the thesis's 2.421 for FCFS.",
        run: run_mixed_traffic,
    },
];

/// Returns the fairness index of each of the first three phases.
fn estimate_fairness_indices(runs: &VariantRuns) -> Vec<MeanEstimate> {
    (0..3).map(|phase| runs.estimate_fairness(phase)).collect()
}

/// Returns a row for the claim that the fairness indices of `runs` are at most `paper_indices`.
fn build_fairness_row(
    description: String,
    paper_indices: [f64; 3],
    decimals: usize,
    runs: &VariantRuns,
) -> ClaimRow {
    ClaimRow::new(
        description,
        format_values(&paper_indices, decimals),
        format_means(&estimate_fairness_indices(runs), decimals),
    )
    .with_ideal("0")
    .with_verdict(ClaimVerdict::check_upper_bounds(&estimate_fairness_indices(runs), &paper_indices))
}

/// Reproduces Table 5.2 and Fig. 5.4: the shares of real-time classes at three values of kappa.
fn run_shares(file: ScenarioFile) -> Result<ExperimentResults> {
    let mut rows = Vec::new();
    let mut charts = Vec::new();
    for (kappa, paper_indices) in [(1, [0.37, 0.73, 0.18]), (6, [0.23, 0.58, 0.13]), (12, [0.09, 0.25, 0.13])]
    {
        let runs = file
            .run_single_seed(&["", "settle="].map(|settle| format!("dmgfq protection={kappa} {settle}")))?;
        rows.extend([
            ClaimRow::from_rates(
                format!("Two classes at kappa {kappa}"),
                "near the ideal",
                &[18.0, 27.0],
                &runs[0].estimate_rates(0, 1e7),
            ),
            ClaimRow::from_rates(
                format!("Three classes at kappa {kappa}"),
                "near the ideal",
                &[14.4, 14.4, 16.2],
                &runs[0].estimate_rates(1, 1e7),
            ),
            build_fairness_row(
                format!("Table 5.2: fairness index by phase at kappa {kappa}"),
                paper_indices,
                2,
                &runs[1],
            ),
        ]);
        if kappa != 6 {
            charts.push(runs[0].build_timeline_chart(format!("Fig. 5.4: dmgfq at kappa {kappa}"), 1e7, 1));
        }
    }
    let baseline = file.run_single_seed(&["priority-jedd settle="])?.remove(0);
    let estimate_two_class_fairness = |phase| {
        baseline.estimate_metric(|run| run.compute_fairness_index(phase, [("vp2", 0.2), ("vp3", 0.6)], 135e6))
    };
    let measured =
        [estimate_two_class_fairness(0), baseline.estimate_fairness(1), estimate_two_class_fairness(2)];
    rows.push(
        ClaimRow::new(
            "Table 5.2: the same under `priority-jedd`",
            "worse than DMGFQ's worst: 1.77, 2.81, 1.82",
            format_means(&measured, 2),
        )
        .with_verdict(measured.iter().all(|index| index.mean > 0.73)),
    );
    let poisson = file.run_all_seeds(&["priority-jedd source.*.kind=poisson"])?.remove(0);
    rows.extend([
        ClaimRow::from_rates(
            "Two classes under `priority-jedd`",
            "equal",
            &[22.5, 22.5],
            &baseline.estimate_rates(2, 1e7),
        ),
        ClaimRow::from_rates(
            "The same with Poisson sources",
            "",
            &[22.5, 22.5],
            &poisson.estimate_rates(2, 1e7),
        ),
    ]);
    charts.push(baseline.build_timeline_chart("Fig. 5.4: priority-jedd", 1e7, 1));
    Ok(ExperimentResults { rows, charts })
}

/// Reproduces Table 5.4 and Fig. 5.6: real-time and other traffic under `dmgfq` and `fifo`.
fn run_mixed_traffic(file: ScenarioFile) -> Result<ExperimentResults> {
    let phases = ["0 to 0.2 s", "0.2 to 0.5 s", "0.5 to 0.75 s", "0.75 to 1 s"];
    let duration_overrides = "duration=1s source.vp2.stop=750ms";
    let mut rows = Vec::new();
    let mut charts = Vec::new();
    let tables = [
        (1, ["28.80, 16.07", "14.26, 18.01, 12.73", "28.59, 16.09"], [0.087, 0.627, 0.103]),
        (12, ["28.82, 16.07", "13.51, 18.77, 12.72", "28.69, 16.09"], [0.085, 0.349, 0.097]),
    ];
    for (kappa, paper, paper_indices) in tables {
        let runs = file.run_all_seeds(
            &["", "settle="].map(|settle| format!("dmgfq protection={kappa} {duration_overrides} {settle}")),
        )?;
        let ideals: [&[f64]; 3] = [&[29.25, 15.75], &[12.6, 19.8, 12.6], &[29.25, 15.75]];
        for (phase, ideal) in ideals.into_iter().enumerate() {
            rows.push(ClaimRow::from_rates(
                format!("Kappa {kappa}, {}", phases[phase]),
                paper[phase],
                ideal,
                &runs[0].estimate_rates(phase, 1e7),
            ));
        }
        rows.push(
            ClaimRow::new(
                format!("Kappa {kappa}, {}, Mbit/s", phases[3]),
                "34.33",
                format_means(&runs[0].estimate_rates(3, 1e7), 2),
            )
            .with_ideal("36, and its backlog"),
        );
        rows.push(build_fairness_row(
            format!("Fairness index of the first three phases at kappa {kappa}"),
            paper_indices,
            3,
            &runs[1],
        ));
        charts.push(runs[0].build_timeline_chart(format!("Fig. 5.6: dmgfq at kappa {kappa}"), 1e7, 2));
    }
    let fifo = file
        .run_all_seeds(&[format!(
            "fifo {duration_overrides} settle= port.out.buffer=200000 class.*.limit=200000"
        )])?
        .remove(0);
    let paper = ["0, 22.14, 22.83", "10.68, 16.92, 17.40", "15.87, 15.87, 13.26", "9.11, 18.06, 17.83"];
    let fluid = ["0, 21.00, 24.00", "9.55, 16.55, 18.91", "14.32, 14.32, 16.36", "12.03, 15.39, 17.59"];
    for (phase, name) in phases.iter().enumerate() {
        let rates = ["vp1", "vp2", "vp3"].map(|class| {
            fifo.estimate_metric(|run| run.get_class(class).phases[phase].rate_bps as f64 / 1e7)
        });
        rows.push(
            ClaimRow::new(format!("`fifo`, {name}, Mbit/s"), paper[phase], format_means(&rates, 2))
                .with_ideal(fluid[phase]),
        );
    }
    let measured = &estimate_fairness_indices(&fifo)[..2];
    rows.push(
        ClaimRow::new(
            "Fairness index of the first two phases under `fifo`",
            "worse than DMGFQ's worst: 1.751, 1.868",
            format_means(measured, 3),
        )
        .with_verdict(measured.iter().flat_map(|index| &index.samples).all(|&index| index > 0.627)),
    );
    rows.push(ClaimRow::new(
        "The same of the third phase",
        "1.273",
        format_means(&estimate_fairness_indices(&fifo)[2..], 3),
    ));
    charts.push(fifo.build_timeline_chart("Fig. 5.6: fifo", 1e7, 2));
    Ok(ExperimentResults { rows, charts })
}
