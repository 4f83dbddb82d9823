//! The thesis, chapter 6: WDFQ, which schedules wireless channels that have outages.

use anyhow::Result;

use super::{
    claim::{ClaimRow, ClaimVerdict, format_means, format_values},
    experiment::{Experiment, ExperimentResults},
    metrics::RunMetrics,
    sweep_grid::SweepGrid,
    variants::{ScenarioFile, scenario},
};
use crate::{
    measure::RunResult,
    plot::{Axis, Chart, DataPoint, SeriesStyle},
    sweep::MeanEstimate,
};

pub(super) const EXPERIMENTS: &[Experiment] = &[
    Experiment {
        name: "wdfq-shares",
        title: "Thesis 6.3.1, a bad channel lends its share",
        scenario: scenario!("wdfq-shares.toml"),
        remarks: "Table 6.3's flows, against Table 6.4. The ideal spends no air time on a bad channel. Our scheduler learns of one \
                  only by trying, once in ten air packets, so during the outage the others fall short of the ideal by a tenth of \
                  the link. The thesis's fall short by 0.37 Mbit/s. Its Priority FIFO knows the channels without \
                  trying, and drops late packets. Ours reads no `delay`, so its real-time classes get a `limit` of 38 packets, which \
                  is 24 ms at their reservation. Its rows hold if they are within 2% of the thesis's.",
        run: run_shares,
    },
    Experiment {
        name: "wdfq-services",
        title: "Thesis 6.3.2, premium and regular service",
        scenario: scenario!("wdfq-services.toml"),
        remarks: "Table 6.5 under `wdfq`. The premium class offers 9.2 Mbit/s, so that it can take all that an outage frees, less \
                  the failed tries.",
        run: run_service_classes,
    },
    Experiment {
        name: "wdfq-credit",
        title: "Thesis 6.3.3, the credit limit",
        scenario: scenario!("wdfq-credit.toml"),
        remarks: "Table 6.6 under `wdfq`, with the first flow's rate in the 100 ms after its outage. At the thesis's 2.5 Mbit/s its \
                  share already covers all that it offers, and its 3 ms window keeps next to nothing from the outage to repay. The \
                  credit limit shows once the flow floods.",
        run: run_credit_limit_sweep,
    },
    Experiment {
        name: "wdfq-retry",
        title: "Thesis 6.3.4, the retry period",
        scenario: scenario!("wdfq-retry.toml"),
        remarks: "Table 6.7 and Fig. 6.13, for 15 s. The mean outage is 25 slots. Most of the loss is the video's own, from I frames \
                  larger than its share. Table 6.7 gives the video 3.34 Mbit/s, but Table 6.2's frames make 1.802. We use the \
                  former, so our frames are 1.85 times as large. We have no WDFQ that knows the channel, so a channel that never fails stands in for that \
                  curve. Under `priority-fifo`, packets later than 24 ms count as lost, rounded down to a whole percent.",
        run: run_retry_period_sweep,
    },
];

/// Reproduces Table 6.4 and Fig. 6.9: the shares with all channels good, and with one bad.
fn run_shares(file: ScenarioFile) -> Result<ExperimentResults> {
    let runs = file.run_all_seeds(&[
        "wdfq",
        "gwdfq",
        "priority-fifo class.flow1.limit=38 class.flow2.limit=38",
        "priority-fifo",
    ])?;
    let mut rows = Vec::new();
    for (name, runs) in ["wdfq", "gwdfq"].into_iter().zip(&runs) {
        let get_excess_rate = |run: &RunResult, flow| run.get_class(flow).phases[1].rate_bps as f64 - 2e6;
        let ratio =
            [runs.estimate_metric(|run| get_excess_rate(run, "flow3") / get_excess_rate(run, "flow2"))];
        rows.extend([
            ClaimRow::from_rates(
                format!("`{name}`, all good"),
                "2.200, 3.095, 4.706",
                &[2.2, 2.95, 4.85],
                &runs.estimate_rates(0, 1e6),
            ),
            ClaimRow::from_rates(
                format!("`{name}`, flow 1 bad"),
                "0, 3.507, 6.123",
                &[0.0, 3.5, 6.5],
                &runs.estimate_rates(1, 1e6),
            ),
            ClaimRow::new(
                format!("`{name}`, flow 1 bad: flow 3 over flow 2, beyond their reservations"),
                "2.74",
                format_means(&ratio, 2),
            )
            .with_ideal("3.00")
            .with_verdict(ClaimVerdict::check_targets(&ratio, &[3.0])),
        ]);
    }
    for (phase, when, paper) in
        [(0, "all good", [1.996, 2.003, 6.001]), (1, "flow 1 bad", [0.0, 2.005, 7.995])]
    {
        let measured = runs[2].estimate_rates(phase, 1e6);
        let row = ClaimRow::new(
            format!("`priority-fifo`, {when}, Mbit/s"),
            format_values(&paper, 3),
            format_means(&measured, 2),
        );
        rows.push(row.with_verdict(ClaimVerdict::check_targets(&measured, &paper)));
    }
    rows.push(ClaimRow::new(
        "`priority-fifo` with its default limits, all good, Mbit/s",
        "",
        format_means(&runs[3].estimate_rates(0, 1e6), 2),
    ));
    let fairness =
        |run: &RunResult, phase| run.compute_fairness_index(phase, [("flow2", 0.2), ("flow3", 0.6)], 2e6);
    let [measured, baseline] =
        [0, 2].map(|variant| [0, 1].map(|phase| runs[variant].estimate_metric(|run| fairness(run, phase))));
    rows.extend([
        ClaimRow::new(
            "Fairness index of `wdfq` in the two phases, which is to be no worse",
            "0.241, 0.166",
            format_means(&measured, 3),
        )
        .with_ideal("0")
        .with_verdict(ClaimVerdict::check_upper_bounds(&measured, &[0.241, 0.166])),
        ClaimRow::new("The same of `priority-fifo`", "worse: 1.663, 2.492", format_means(&baseline, 3))
            .with_verdict(baseline.iter().flat_map(|index| &index.samples).all(|&index| index > 0.241)),
    ]);
    let charts = vec![
        runs[0].build_timeline_chart("Fig. 6.9(b): wdfq", 1e6, 1),
        runs[2].build_timeline_chart("Fig. 6.9(c): priority-fifo", 1e6, 1),
    ];
    Ok(ExperimentResults { rows, charts })
}

/// Reproduces Fig. 6.10: the rates of real-time, premium and regular classes.
fn run_service_classes(file: ScenarioFile) -> Result<ExperimentResults> {
    let runs = file.run_all_seeds(&["wdfq"])?.remove(0);
    let outage = runs.estimate_rates(2, 1e6);
    let rows = vec![
        ClaimRow::from_rates(
            "Real-time and premium",
            "as the ideal",
            &[3.5, 6.5],
            &runs.estimate_rates(0, 1e6),
        ),
        ClaimRow::from_rates(
            "With the regular class, of weight 0",
            "regular gets 2",
            &[3.0, 5.0, 2.0],
            &runs.estimate_rates(1, 1e6),
        ),
        ClaimRow::from_rates(
            "The regular class, while the real-time channel is bad",
            "still 2",
            &[2.0],
            &outage[2..],
        ),
        ClaimRow::new("The premium class then, Mbit/s", "", format_means(&outage[1..2], 2))
            .with_ideal("8.00"),
    ];
    Ok(ExperimentResults { rows, charts: vec![runs.build_timeline_chart("Fig. 6.10: wdfq", 1e6, 1)] })
}

/// Reproduces Fig. 6.11: a flow's rate after an outage, at three credit limits.
fn run_credit_limit_sweep(file: ScenarioFile) -> Result<ExperimentResults> {
    let mut rows = Vec::new();
    let mut charts = Vec::new();
    for offered in ["2.5", "7.2"] {
        let variants = [5, 50, 200].map(|packets| {
            format!("wdfq source.flow1.rate={offered}Mbit class.flow1.credit_limit={}", 158 * packets)
        });
        let runs = file.run_all_seeds(&variants)?;
        let rates: Vec<MeanEstimate> =
            runs.iter().map(|runs| runs.estimate_rates(2, 1e6).remove(0)).collect();
        rows.push(
            ClaimRow::new(
                format!("Offering {offered} Mbit/s, at limits of 5, 50 and 200 packets, Mbit/s"),
                "rises",
                format_means(&rates, 2),
            )
            .with_verdict(
                rates.is_sorted_by(|a, b| a.samples.iter().zip(&b.samples).all(|(a, b)| a + 0.2 < *b)),
            ),
        );
        for (runs, packets) in [(&runs[0], 5), (&runs[2], 200)] {
            charts.push(runs.build_timeline_chart(
                format!("Fig. 6.11: offering {offered} Mbit/s, limit {packets}"),
                1e6,
                2,
            ));
        }
    }
    Ok(ExperimentResults { rows, charts })
}

/// Reproduces Fig. 6.13: the video's loss against the retry period.
fn run_retry_period_sweep(file: ScenarioFile) -> Result<ExperimentResults> {
    let points = [5, 10, 25, 50, 100]
        .map(|slots| (f64::from(slots), format!("duration=15s retry_period={}ns", 126_400 * slots)));
    let grid = SweepGrid::run(file, &[("wdfq", "wdfq"), ("priority-fifo", "priority-fifo")], &points)?;
    let loss = |run: &RunResult| run.compute_overdue_percent("video", 24.0);
    let loss_without_outages = file.run_all_seeds(&["wdfq duration=15s channel="])?[0].estimate_metric(loss);
    let losses = grid.estimate_curve(0, loss);
    let compute_slope = |from: &MeanEstimate, to: &MeanEstimate, slots: f64| -> MeanEstimate {
        from.samples.iter().zip(&to.samples).map(|(from, to)| (to - from) / slots).collect()
    };
    let added_losses: Vec<MeanEstimate> =
        losses.iter().map(|loss| compute_slope(&loss_without_outages, loss, 1.0)).collect();
    let slopes = [compute_slope(&losses[0], &losses[2], 20.0), compute_slope(&losses[2], &losses[3], 25.0)];
    let rows = vec![
        ClaimRow::new(
            "Loss under `wdfq` with a channel that never fails, %",
            "",
            format_means(std::slice::from_ref(&loss_without_outages), 2),
        ),
        ClaimRow::new(
            "What outages add at 5, 10, 25, 50 and 100 slots, %",
            "rises past 25",
            format_means(&added_losses, 2),
        )
        .with_verdict(
            ClaimVerdict::check_less(&added_losses[2], &added_losses[3])
                .min(ClaimVerdict::check_less(&added_losses[3], &added_losses[4])),
        ),
        ClaimRow::from_less_than(
            "Its rise for each slot, from 5 to 25 and from 25 to 50, %",
            "slight, then significant",
            slopes,
            4,
        ),
        ClaimRow::from_less_than(
            "Loss at 25 slots under `wdfq` and `priority-fifo`, %",
            "much more under Priority FIFO",
            [0, 1].map(|curve| grid.get_runs(curve, 2).estimate_metric(loss)),
            2,
        ),
    ];
    let slots = "retry period (slots)";
    let mut chart =
        grid.build_chart("Fig. 6.13: loss of the video", slots, Axis::linear("packets lost (%)"), loss);
    chart.add_series(
        "wdfq without outages",
        6,
        SeriesStyle::ReferenceLine,
        [(5.0, loss_without_outages.mean), (100.0, loss_without_outages.mean)],
    );
    let mut detail =
        Chart::new("What outages add under wdfq", Axis::linear(slots), Axis::linear("packets lost (%)"));
    detail.add_series(
        "",
        0,
        SeriesStyle::LineWithMarkers,
        grid.x_values
            .iter()
            .zip(&added_losses)
            .map(|(&x, added_losses)| DataPoint::from_estimate(x, added_losses, 1.0)),
    );
    Ok(ExperimentResults { rows, charts: vec![chart, detail] })
}
