//! Compares the time and memory of a scheduler alone with those of librte_sched.

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow, ensure};
use fairswitch_datapath::packet::BURST_SIZE;
use fairswitch_dpdk::{Eal, EalOptions, MbufPool, get_allowed_cpus};
use fairswitch_sched::Scheduler;
use serde::{Deserialize, Serialize};

use super::{
    args::BenchArgs,
    bar_chart::render_bar_chart,
    forward::format_loss_note,
    load::{CLASS_COUNT, LOSS_TOLERANCE},
    markdown::format_markdown_table,
    rounds::{SampleSeries, make_candidate, run_interleaved},
    rte_sched::RteSchedWorkload,
    suite_report::SuiteReport,
    workload::{EgressWorkload, SchedulerBenchmark, compute_buffer_packets},
};
use crate::live::child::terminate_on_parent_exit;

const PEER_NAME: &str = "rte_sched";
/// No frame is read, so buffers can be small enough for every candidate to have a pool.
const MBUF_DATA_BYTES: u16 = 64;

const METHOD_TEXT: &str = "A port's queues and discipline, with no devices and no classifier. Bursts of 32 mbufs are allocated in bulk, and arrive
for random classes; as many leave and are freed in bulk, over a standing backlog of one packet for each class and at
least 128. Classes have the keys of the forwarding load. Our disciplines get the clock of a 10 Gbit/s link, and keep their
counters and delay samples. Each run lasts half the usual duration.

librte_sched gets the same arrivals and backlog, with a pipe for each class, one queue in use in each, no
oversubscription, and rates that never throttle. Memory is that of the scheduler and its queues at the most classes
measured, without mbufs: ours has capacity for two packets a class and 4,096 more, and librte_sched for 16 in each queue.
";

/// The results at one number of classes.
#[derive(Default, Deserialize, Serialize)]
struct SchedulerTimings {
    /// Each candidate's nanoseconds per packet sent. The peer comes first.
    all_series: Vec<SampleSeries>,
    /// The memory of each candidate, by name.
    memory_bytes: BTreeMap<String, usize>,
    /// The labels of the candidates that lost packets.
    lossy_candidates: BTreeSet<String>,
}

/// Runs `scheduler` for `duration`. Returns the nanoseconds per packet sent, and the fraction of arrivals that were
/// sent.
fn time_scheduler(scheduler: &mut dyn SchedulerBenchmark, duration: Duration) -> Result<(f64, f64)> {
    const BURSTS: u32 = 4096;
    // Warm the CPU caches, which the other candidates have used since the last run.
    scheduler.run_bursts(BURSTS);
    let start_time = Instant::now();
    let mut offered = 0;
    let mut sent = 0;
    while offered == 0 || start_time.elapsed() < duration {
        sent += scheduler.run_bursts(BURSTS);
        offered += BURSTS as usize * BURST_SIZE;
    }
    ensure!(sent > 0, "nothing was sent");
    Ok((start_time.elapsed().as_secs_f64() * 1e9 / sent as f64, sent as f64 / offered as f64))
}

/// The entry point of the child process that times one class count. Returns [`SchedulerTimings`] as JSON. It needs its
/// own process, since DPDK pins the thread and keeps its memory.
pub(super) fn run_timing_child(args: &BenchArgs) -> Result<String> {
    let class_count = args.classes[0];
    let cpus = Vec::from_iter(get_allowed_cpus().pop());
    let buffer_count = compute_buffer_packets(class_count, false) + 2 * BURST_SIZE as u32;
    let pool_bytes =
        MbufPool::compute_memory_bytes(buffer_count, MBUF_DATA_BYTES, 1) * (args.scheduler.len() as u64 + 1);
    let mut eal = Eal::start(&EalOptions {
        cpus,
        pool_bytes: pool_bytes + 4096 * u64::from(class_count),
        ..EalOptions::default()
    })?;
    eal.use_transparent_hugepages();
    let build = |scheduler: Option<Scheduler>| -> Result<Box<dyn SchedulerBenchmark>> {
        let pool = MbufPool::new(&eal, buffer_count, MBUF_DATA_BYTES, None)?;
        let mut benchmark: Box<dyn SchedulerBenchmark> = match scheduler {
            Some(scheduler) => Box::new(EgressWorkload::new(scheduler, class_count, false, pool)?),
            None => Box::new(RteSchedWorkload::new(&eal, class_count, pool)?),
        };
        benchmark.warm_up(class_count);
        Ok(benchmark)
    };
    let mut memory_bytes = BTreeMap::new();
    let lossy_candidates = &RefCell::new(BTreeSet::new());
    let create_candidate = |scheduler: Option<Scheduler>| {
        let name = scheduler.map_or(PEER_NAME, Scheduler::name);
        let mut build_result = build(scheduler);
        memory_bytes.extend(build_result.iter().map(|benchmark| (name.to_owned(), benchmark.memory_bytes())));
        make_candidate(name, move || {
            let benchmark = build_result.as_mut().map_err(|error| anyhow!("{error:#}"))?;
            let (nanoseconds, sent_fraction) =
                time_scheduler(benchmark.as_mut(), Duration::from(args.duration) / 2)?;
            if sent_fraction < 1.0 - LOSS_TOLERANCE {
                lossy_candidates.borrow_mut().insert(format!("`{name}` at {class_count} classes"));
            }
            Ok(nanoseconds)
        })
    };
    let candidates =
        [None].into_iter().chain(args.scheduler.iter().copied().map(Some)).map(create_candidate).collect();
    let all_series = run_interleaved(candidates, args.rounds)?;
    Ok(serde_json::to_string(&SchedulerTimings {
        all_series,
        memory_bytes,
        lossy_candidates: lossy_candidates.take(),
    })?)
}

/// Runs the timing child process for `class_count` classes, and parses its results.
fn collect_timings(args: &BenchArgs, class_count: u32) -> Result<SchedulerTimings> {
    let names: Vec<&str> = args.scheduler.iter().map(|scheduler| scheduler.name()).collect();
    let mut command = Command::new(std::env::current_exe()?);
    command.args(["bench", "timed", "--scheduler", &names.join(","), "--classes", &class_count.to_string()]);
    command.args(["--rounds", &args.rounds.to_string(), "--duration", &args.duration.to_string()]);
    let output = terminate_on_parent_exit(&mut command).stderr(Stdio::inherit()).output()?;
    ensure!(output.status.success(), "the run with {class_count} classes failed ({})", output.status);
    Ok(serde_json::from_slice(&output.stdout)?)
}

impl SchedulerTimings {
    fn find_series(&self, name: &str) -> Option<&SampleSeries> {
        self.all_series.iter().find(|series| series.name == name)
    }

    /// How many times as fast as the peer `series` is.
    fn compute_speedup(&self, series: &SampleSeries) -> SampleSeries {
        SampleSeries { name: series.name.clone(), ..self.all_series[0].divide_by(series) }
    }
}

/// Returns tables of the time per packet, the speedup and the memory for each discipline and class count.
pub(super) fn run_suite(args: &BenchArgs) -> Result<SuiteReport> {
    let mut runs = Vec::new();
    for &class_count in &args.classes {
        runs.push((class_count, collect_timings(args, class_count)?));
    }
    let names = || [PEER_NAME].into_iter().chain(args.scheduler.iter().map(|scheduler| scheduler.name()));
    let columns: Vec<String> = runs.iter().map(|(class_count, _)| format!("{class_count} classes")).collect();
    let format_grid = |corner_heading: &str,
                       skipped_rows: usize,
                       cell: &dyn Fn(&SchedulerTimings, &SampleSeries) -> String| {
        let headings: Vec<&str> =
            [corner_heading].into_iter().chain(columns.iter().map(String::as_str)).collect();
        let row = |name: &str| {
            let cells = runs
                .iter()
                .map(|(_, run)| run.find_series(name).map_or(String::new(), |series| cell(run, series)));
            [name.to_owned()].into_iter().chain(cells).collect()
        };
        format_markdown_table(&headings, names().skip(skipped_rows).map(row))
    };
    let times = format_grid("ns a packet", 0, &|_, series| series.format_summary(1));
    let speedups = format_grid("Times as fast as rte_sched", 1, &|run, series| {
        run.compute_speedup(series).format_summary(2)
    });
    let memory = names().filter_map(|name| {
        let sizes = runs
            .iter()
            .filter_map(|(class_count, run)| Some((*class_count as usize, *run.memory_bytes.get(name)?)));
        sizes.max().map(|(class_count, memory_bytes)| {
            vec![name.to_owned(), class_count.to_string(), (memory_bytes / class_count).to_string()]
        })
    });
    let memory = format_markdown_table(&["Memory", "Classes", "Bytes a class"], memory);
    let lossy_candidates = runs.iter().flat_map(|(_, run)| run.lossy_candidates.iter().cloned()).collect();
    let plotted = runs.iter().find(|(class_count, _)| *class_count == CLASS_COUNT);
    Ok(SuiteReport {
        summary_rows: Vec::new(),
        markdown_text: format!(
            "{METHOD_TEXT}\n{times}\n{speedups}{}\n{memory}",
            format_loss_note(&lossy_candidates)
        ),
        target_results: Vec::new(),
        plot_svg: plotted
            .map(|(_, run)| render_bar_chart("ns a packet, with 1,024 classes", &run.all_series, 1))
            .transpose()?,
    })
}
