//! Counts the instructions per packet of a scheduler alone, with callgrind.

use std::process::Command;

use anyhow::{Context, Result};
use fairswitch_pipelines::text::format_table;
use fairswitch_sched::Scheduler;

use super::{
    args::BenchArgs,
    workload::{EgressWorkload, NullPacket, SchedulerBenchmark},
};
use crate::live::child::terminate_on_parent_exit;

const COUNTED_BURSTS: u32 = 10_000;

/// Runs the measured bursts of `workload`. callgrind selects this function by name, in `--toggle-collect`.
#[inline(never)]
fn run_counted_bursts(workload: &mut EgressWorkload<NullPacket>) -> usize {
    workload.run_bursts(COUNTED_BURSTS)
}

/// The entry point of the process that runs under callgrind. Returns the number of packets sent.
pub(super) fn run_callgrind_child(args: &BenchArgs) -> Result<String> {
    let mut workload = EgressWorkload::new(args.scheduler[0], args.classes[0], args.ceilings, NullPacket)?;
    workload.warm_up(args.classes[0]);
    Ok(run_counted_bursts(&mut workload).to_string())
}

/// Runs `scheduler` with `class_count` classes under callgrind, and returns its instructions per packet. If
/// `has_ceilings`, the classes are subscribers with a `max_rate`.
pub(super) fn count_instructions_per_packet(
    scheduler: Scheduler,
    class_count: u32,
    has_ceilings: bool,
) -> Result<f64> {
    let mut command = Command::new("valgrind");
    command
        .args(["--tool=callgrind", "--callgrind-out-file=/dev/null", "--toggle-collect=*counted_bursts*"])
        .arg(std::env::current_exe()?);
    let output = terminate_on_parent_exit(&mut command)
        .args(["bench", "counted", "--scheduler", scheduler.name(), "--classes", &class_count.to_string()])
        .args(has_ceilings.then_some("--ceilings"))
        .output();
    let output = output.context("cannot start valgrind, which counts the instructions")?;
    let log = String::from_utf8_lossy(&output.stderr);
    let total = log
        .split_once("Collected :")
        .and_then(|(_, suffix)| suffix.split_whitespace().next()?.parse::<f64>().ok());
    let packets = String::from_utf8_lossy(&output.stdout).parse::<f64>().ok();
    total
        .zip(packets)
        .map(|(total, packets)| total / packets)
        .with_context(|| format!("callgrind failed: {log}"))
}

/// Returns a table of the instruction counts for each discipline and class count.
pub(super) fn run_suite(args: &BenchArgs) -> Result<String> {
    let mut rows = Vec::new();
    for &class_count in &args.classes {
        for &scheduler in &args.scheduler {
            let count = count_instructions_per_packet(scheduler, class_count, false)?;
            rows.push(vec![scheduler.to_string(), class_count.to_string(), format!("{count:.0}")]);
        }
    }
    Ok(format_table(&["", "classes", "instructions a packet"], 1, rows))
}
