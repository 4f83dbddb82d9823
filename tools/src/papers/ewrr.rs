//! Yokota, Kato and Tominaga, "A New Round Robin Scheduling Algorithm for Multimedia Traffic and Differentiated
//! Services Router Implementation", section 5. W max is a class's `burst`.

use anyhow::Result;

use super::{
    claim::{ClaimRow, format_values},
    experiment::{Experiment, ExperimentResults},
    metrics::RunMetrics,
    variants::{ScenarioFile, VariantRuns, scenario},
};
use crate::{
    measure::RunResult,
    plot::{self, Axis, Chart, SeriesStyle},
};

pub(super) const EXPERIMENTS: &[Experiment] = &[
    Experiment {
        name: "ewrr-shares",
        title: "EWRR 5.1, shares and their ripple",
        scenario: scenario!("ewrr-shares.toml"),
        remarks: "Classes of 256, 512 and 1024 bytes offer 1:2:4, twice the 10 Mbit/s link in all. In Figs. 12 to 14 the quantum \
                  and W max are m largest packets. The paper does not define convergence. We take the time from which every \
                  class's mean rate since the start stays within 10% of its share. Ripple is the largest error of a class in any \
                  tenth of a second after that. At m = 100 a round takes a quarter of a second, so that time depends much on the 10%.",
        run: run_shares,
    },
    Experiment {
        name: "ewrr-bursts",
        title: "EWRR 5.2, jitter of bursts",
        scenario: scenario!("ewrr-bursts.toml"),
        remarks: "A bursty class meets three continuous ones. Added jitter is how much the gap between two packets of a burst \
                  grows. The paper measured a FreeBSD router. On an ideal link three neighbours add at most three packets.",
        run: run_burst_jitter,
    },
];

/// The fair shares, in Mbit/s: the first class gets all that it offers.
const FAIR_SHARES_MBPS: [f64; 3] = [20.0 / 7.0, 25.0 / 7.0, 25.0 / 7.0];

/// Returns the time in seconds from which each class's mean rate in `run` stays within 10% of its fair share, and the
/// ripple: the largest error of a class in any later window of 0.1 s, in percent.
fn compute_convergence(run: &RunResult) -> (f64, f64) {
    let bins_per_window = (0.1 / run.timeline_step_s).round() as usize;
    let window_count = run.classes[0].timeline_bps.len() / bins_per_window;
    let error = |from: usize, to: usize| {
        let errors = run.classes.iter().zip(FAIR_SHARES_MBPS).map(|(class, share)| {
            let bins = &class.timeline_bps[from * bins_per_window..to * bins_per_window];
            100.0 * (bins.iter().sum::<u64>() as f64 / bins.len() as f64 / 1e6 / share - 1.0).abs()
        });
        errors.fold(0.0, f64::max)
    };
    let converged_window = (1..=window_count).rfind(|&end| error(0, end) > 10.0).map_or(1, |end| end + 1);
    (
        converged_window as f64 / 10.0,
        (converged_window..window_count).map(|start| error(start, start + 1)).fold(0.0, f64::max),
    )
}

/// Reproduces Figs. 7 to 9 and 12 to 14: the shares, and their convergence for three quantum sizes.
fn run_shares(file: ScenarioFile) -> Result<ExperimentResults> {
    let runs = file.run_single_seed(&["fifo", "drr", "ewrr"])?;
    let mut rows = vec![ClaimRow::from_rates(
        "Fig. 7: `fifo`",
        "1:2:4",
        &[10.0 / 7.0, 20.0 / 7.0, 40.0 / 7.0],
        &runs[0].estimate_rates(0, 1e6),
    )];
    for (description, runs) in ["Fig. 9: `drr`", "Fig. 8: `ewrr`"].into_iter().zip(&runs[1..]) {
        rows.push(ClaimRow::from_rates(
            description,
            "all of class 1; the others equal",
            &FAIR_SHARES_MBPS,
            &runs.estimate_rates(0, 1e6),
        ));
    }
    let mut charts = vec![runs[0].build_timeline_chart("Fig. 7: fifo", 1e6, 10)];
    let sizes = [1, 10, 100];
    for scheduler in ["ewrr", "drr"] {
        let runs =
            file.run_single_seed(&sizes.map(|m| format!("{scheduler} quantum={0} burst={0}", 1024 * m)))?;
        let (times, ripples): (Vec<f64>, Vec<f64>) =
            runs.iter().map(|runs| compute_convergence(runs.first())).unzip();
        let (description, paper) = if scheduler == "ewrr" {
            ("Figs. 12 to 14: `ewrr` at m = 1, 10, 100", ["within 0.3, within 0.3, longer", "wide at 100"])
        } else {
            ("The same under `drr`", ["not measured; said to be alike"; 2])
        };
        rows.extend([
            ClaimRow::new(format!("{description}: convergence, s"), paper[0], format_values(&times, 1))
                .with_verdict(times[0] <= 0.3 && times[1] <= 0.3 && times[2] > 0.3),
            ClaimRow::new(format!("{description}: ripple, %"), paper[1], format_values(&ripples, 1))
                .with_verdict(ripples.is_sorted() && ripples[2] > 5.0 * ripples[0]),
        ]);
        if scheduler == "ewrr" {
            rows.push(
                ClaimRow::new(
                    "Fig. 14: convergence at m = 100, s",
                    "about 0.6",
                    format_values(&times[2..], 1),
                )
                .with_verdict((times[2] / 0.6 - 1.0).abs() <= 0.1),
            );
            let figure_runs = (12..).zip(sizes).zip(&runs);
            charts.extend(figure_runs.map(|((figure, m), runs)| {
                runs.build_timeline_chart(format!("Fig. {figure}: ewrr, m = {m}"), 1e6, 10)
            }));
        }
    }
    plot::share_axes(&mut charts);
    Ok(ExperimentResults { rows, charts })
}

/// Reproduces Table 1 and Fig. 17: the jitter that is added to a burst, against W max.
fn run_burst_jitter(file: ScenarioFile) -> Result<ExperimentResults> {
    let mut rows = Vec::new();
    let mut chart = Chart::new(
        "Fig. 17: jitter against W max",
        Axis::log("W max (packets)"),
        Axis::linear("added jitter (ms)"),
    );
    let limits = [1u32, 2, 5, 10, 20, 30, 40, 60, 100];
    for (series_index, (packets, table)) in
        [(20u32, "1.458, 1.463"), (40, "1.418, 1.422"), (60, "1.396, 1.420")].into_iter().enumerate()
    {
        // A burst lasts a fifth as long as the silence after it.
        let source = format!("packets={packets} every={}ns", 6 * packets * 409_600);
        // Delay climbs through a burst and falls back once, so half of its steps are inside bursts.
        let compute_added_jitter_ms = |runs: &VariantRuns| {
            runs.first().get_class("bursty").whole.mean_delay_step_ns as f64 / 2e6 * f64::from(packets)
                / f64::from(packets - 1)
        };
        let drr = compute_added_jitter_ms(&file.run_single_seed(&[format!("drr {source} burst=512")])?[0]);
        let runs =
            file.run_single_seed(&limits.map(|limit| format!("ewrr {source} burst={}", 512 * limit)))?;
        let ewrr: Vec<f64> = runs.iter().map(compute_added_jitter_ms).collect();
        let [half, whole] =
            [packets / 2, packets].map(|limit| ewrr[limits.partition_point(|&other| other < limit)]);
        rows.extend([
            ClaimRow::new(
                format!("Table 1: bursts of {packets}, `drr` and `ewrr` at W max = W, ms"),
                format!("alike: {table}"),
                format_values(&[drr, ewrr[0]], 3),
            )
            .with_ideal("at most 1.229")
            .with_verdict((ewrr[0] / drr - 1.0).abs() < 0.1 && drr > 0.5),
            ClaimRow::new(
                format!("Fig. 17: bursts of {packets}, W max of half a burst and a whole one, ms"),
                "cancelled only by a whole one",
                format_values(&[half, whole], 3),
            )
            .with_verdict(half > 0.1 * drr && whole < 0.1 * drr),
        ]);
        chart.add_series(
            format!("bursts of {packets}"),
            series_index,
            SeriesStyle::LineWithMarkers,
            limits.map(f64::from).into_iter().zip(ewrr),
        );
    }
    Ok(ExperimentResults { rows, charts: vec![chart] })
}
