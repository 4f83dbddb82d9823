//! The thesis, 4.6: video traffic under MGFQ. Its MGFQ2, with frame discard, is `mgfq` with the key `frames`. In this
//! file a frame is a video frame (I, P or B) of several packets. Tight streams have a jitter bound; loose ones do not.

use anyhow::Result;

use super::{
    claim::{ClaimRow, ClaimVerdict, format_means},
    experiment::{Experiment, ExperimentResults},
    frame_delays::measure_frame_delays,
    metrics::RunMetrics,
    mgfq_voice::{build_delay_tail_chart, build_delay_window_row},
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
        name: "mgfq-video-hops",
        title: "Thesis 4.6 A and B, video over three hops",
        scenario: scenario!("mgfq-video-hops.toml"),
        remarks: "Ten target streams meet 45 others at each hop, at a load of 0.72, for 2 s. Bounds and period are as for voice. A \
                  frame is missed unless all its packets arrive. Its delay runs from its first packet's start to its last one's \
                  arrival, so it includes the time that the source takes to send it. Its jitter is taken from the 1st to the 99th \
                  percentile. At this load our `fifo` is hardly ever late. A frame's jitter under it is then mostly that of the \
                  source, and no worse than under loose bounds.",
        run: run_multi_hop,
    },
    Experiment {
        name: "mgfq-video",
        title: "Thesis 4.6 C, video under congestion",
        scenario: scenario!("mgfq-video.toml"),
        remarks: "Fig. 4.20: forty tight streams with 3.5 ms of jitter, beside 5 to 40 without, for 3 s.",
        run: run_congestion,
    },
];

const FRAME_TYPES: [&str; 3] = ["I", "P", "B"];
/// The label and the variant of each curve. The override `frames=` disables the discarding of whole video frames.
const DISCARD_VARIANTS: [(&str, &str); 3] =
    [("jedd", "jedd frames="), ("mgfq", "mgfq frames="), ("mgfq with frames", "mgfq")];

/// Returns the percentage of video frames that lost at least one packet in `run`. It counts the classes whose names
/// start with `group` (all classes if it is empty), and the frame types whose letters are in `types`, such as `"PB"`.
fn compute_missed_frame_percent(run: &RunResult, group: &str, types: &str) -> f64 {
    let counts =
        run.iter_class_group(group).flat_map(|class| &class.frames).filter(|(kind, _)| types.contains(*kind));
    let (sent, whole) =
        counts.fold((0, 0), |(sent, whole), (_, counts)| (sent + counts.sent, whole + counts.whole));
    100.0 * (sent - whole) as f64 / sent as f64
}

fn build_missed_frame_axis() -> Axis {
    Axis::linear("frames missed (%)")
}

/// Reproduces Figs. 4.16 and 4.17 by simulating five variants of `file`. Jitter is the 99th minus the 1st percentile of
/// the first source's video frame delays, in milliseconds. Appends to `rows` four claims that a variant has less jitter
/// than `fifo`, and returns a chart of the delay distributions on the first seed.
fn measure_frame_jitter(file: ScenarioFile, rows: &mut Vec<ClaimRow>) -> Result<Chart> {
    let names = ["jedd, tight", "mgfq, tight", "jedd, loose", "mgfq, loose", "fifo"];
    let variants =
        ["jedd", "mgfq", "jedd jitter=", "mgfq jitter=", "fifo"].map(|variant| format!("{variant} frames="));
    let delays = file.measure_all_seeds(&variants, measure_frame_delays)?;
    let percentile = |delays: &[f64], percent: usize| delays[(delays.len() - 1) * percent / 100];
    let jitter = |variant: usize| {
        delays[variant].iter().map(|seed| percentile(seed, 99) - percentile(seed, 1)).collect()
    };
    for (variant, name) in names.iter().enumerate().take(4) {
        let row = ClaimRow::from_less_than(
            format!("Figs. 4.16, 4.17: jitter of frames under {name}, and under fifo, ms"),
            "far more under FCFS",
            [jitter(variant), jitter(4)],
            1,
        );
        rows.push(row);
    }
    let mut chart = Chart::new(
        "Figs. 4.16, 4.17: the target's frames",
        Axis::linear("delay (ms)"),
        Axis::log("frames this late or later (%)"),
    );
    for (series_index, (name, seeds)) in names.into_iter().zip(&delays).enumerate() {
        let count = seeds[0].len();
        let data_points = seeds[0]
            .iter()
            .enumerate()
            .map(|(rank, &delay)| (delay, 100.0 * (count - rank) as f64 / count as f64));
        chart.add_series(name, series_index, SeriesStyle::Line, data_points);
    }
    Ok(chart)
}

/// Reproduces Figs. 4.14 to 4.19: packet delays and missed video frames over three hops.
fn run_multi_hop(file: ScenarioFile) -> Result<ExperimentResults> {
    let grid = SweepGrid::run(file, &DISCARD_VARIANTS, &[(0.0, String::new()), (1.0, "jitter=".into())])?;
    let fifo = file.run_all_seeds(&["fifo frames="])?.remove(0);
    let bounds = [(0, "tight", 12.0), (1, "loose", 0.0)];
    let mut rows = Vec::new();
    let mut charts = Vec::new();
    for (point, bound, earliest) in bounds {
        let runs = [("jedd", grid.get_runs(0, point)), ("mgfq", grid.get_runs(1, point)), ("fifo", &fifo)];
        for (name, runs) in &runs[..2] {
            let description = format!("Fig. 4.{}: the target's delay under {name}, {bound}, ms", 14 + point);
            rows.push(build_delay_window_row(
                description,
                "within the bounds",
                "target",
                &[runs],
                [earliest, 13.0],
            ));
        }
        charts.push(build_delay_tail_chart(
            &format!("Fig. 4.{}: the target's packets, {bound}", 14 + point),
            "target",
            13.0,
            runs.into_iter(),
        ));
    }
    let coarse_period_runs = file.run_all_seeds(&["mgfq frames= period=500us"])?;
    let description = "The target's delay under mgfq, tight, at the thesis's period, ms";
    rows.push(build_delay_window_row(
        description.into(),
        "within the bounds",
        "target",
        &[&coarse_period_runs[0]],
        [12.0, 13.0],
    ));
    let late = fifo.estimate_metric(|run| run.compute_overdue_percent("target", 13.0));
    let is_late = ClaimVerdict::check_less(&fifo.estimate_metric(|_| 0.0), &late);
    rows.push(
        ClaimRow::new(
            "Fig. 4.15(c): the target's late or lost packets under fifo, %",
            "significant",
            format_means(&[late], 1),
        )
        .with_verdict(is_late),
    );
    let frames = measure_frame_jitter(file, &mut rows)?;
    for (point, bound, _) in bounds {
        let estimate_missed = |curve, group, types| {
            grid.get_runs(curve, point).estimate_metric(|run| compute_missed_frame_percent(run, group, types))
        };
        let figure_name = format!("Fig. 4.{}", 18 + point);
        let target = [0, 1, 2].map(|curve| estimate_missed(curve, "target", "IPB"));
        rows.push(
            ClaimRow::new(
                format!(
                    "{figure_name}: the target's missed frames under jedd, mgfq, and with `frames`, {bound}, %"
                ),
                "fewest under JEDD",
                format_means(&target, 2),
            )
            .with_verdict(
                ClaimVerdict::check_less(&target[0], &target[1])
                    .min(ClaimVerdict::check_less(&target[0], &target[2])),
            ),
        );
        for (curve, (name, _)) in DISCARD_VARIANTS.iter().enumerate().take(2) {
            let by_type = FRAME_TYPES.map(|kind| estimate_missed(curve, "", kind));
            rows.push(
                ClaimRow::new(
                    format!("{figure_name}: all missed I, P and B frames under {name}, %"),
                    "most of I",
                    format_means(&by_type, 2),
                )
                .with_verdict(
                    ClaimVerdict::check_less(&by_type[1], &by_type[0])
                        .min(ClaimVerdict::check_less(&by_type[2], &by_type[0])),
                ),
            );
        }
        rows.extend([
            ClaimRow::from_less_than(
                format!("{figure_name}: all missed I frames with `frames` and without, %"),
                "fewer with",
                [estimate_missed(2, "", "I"), estimate_missed(1, "", "I")],
                2,
            ),
            ClaimRow::from_less_than(
                format!("{figure_name}: all missed P and B frames without `frames` and with, %"),
                "more with",
                [estimate_missed(1, "", "PB"), estimate_missed(2, "", "PB")],
                2,
            ),
        ]);
        for group in ["target", "cross"] {
            let mut chart = Chart::new(
                format!("{figure_name}: {group} streams, {bound}"),
                Axis::categorical("type of frame", FRAME_TYPES),
                build_missed_frame_axis(),
            );
            for (curve, (name, _)) in DISCARD_VARIANTS.into_iter().enumerate() {
                let data_points = (0..).zip(FRAME_TYPES).map(|(x, kind)| {
                    DataPoint::from_estimate(f64::from(x), &estimate_missed(curve, group, kind), 1.0)
                });
                chart.add_series(name, curve, SeriesStyle::Grouped, data_points);
            }
            charts.push(chart);
        }
    }
    charts.push(frames);
    Ok(ExperimentResults { rows, charts })
}

/// Reproduces Fig. 4.20: the missed video frames of each type as the load grows.
fn run_congestion(file: ScenarioFile) -> Result<ExperimentResults> {
    let points = [(0.59, 5), (0.82, 23), (0.95, 33), (1.05, 40)]
        .map(|(load, streams)| (load, format!("duration=3s source.loose.count={streams}")));
    let grid = SweepGrid::run(file, &DISCARD_VARIANTS, &points)?;
    let mut rows = Vec::new();
    for (point, load) in grid.x_values.iter().enumerate() {
        let estimate_missed = |curve, group, types| -> MeanEstimate {
            grid.get_runs(curve, point).estimate_metric(|run| compute_missed_frame_percent(run, group, types))
        };
        rows.extend([
            ClaimRow::from_less_than(
                format!("Load {load}: the tight streams' missed I frames with `frames` and under `jedd`, %"),
                "fewer with frame discard",
                [estimate_missed(2, "tight", "I"), estimate_missed(0, "tight", "I")],
                1,
            ),
            ClaimRow::from_less_than(
                format!("Load {load}: their missed P and B frames under `jedd` and with `frames`, %"),
                "more with frame discard",
                [estimate_missed(0, "tight", "PB"), estimate_missed(2, "tight", "PB")],
                1,
            ),
            ClaimRow::from_less_than(
                format!("Load {load}: all streams' missed I frames with `frames` and under `jedd`, %"),
                "not given; we expect fewer",
                [estimate_missed(2, "", "I"), estimate_missed(0, "", "I")],
                1,
            ),
        ]);
    }
    let plots = [
        ("Fig. 4.20(a): the tight streams' I frames", "tight", "I"),
        ("Fig. 4.20(b): their P frames", "tight", "P"),
        ("Fig. 4.20(c): their B frames", "tight", "B"),
        ("All streams' I frames", "", "I"),
    ];
    let charts = plots.map(|(title, group, types)| {
        grid.build_chart(title, "load", build_missed_frame_axis(), |run| {
            compute_missed_frame_percent(run, group, types)
        })
    });
    Ok(ExperimentResults { rows, charts: charts.into() })
}
