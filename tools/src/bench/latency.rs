//! Measures latency through a switch between memif ports, at fractions of its maximum rate.

use std::{fs, process::Command};

use anyhow::{Context, Result, ensure};
use fairswitch_dpdk::get_allowed_cpus;
use fairswitch_units::Nanos;

use super::{args::BenchArgs, markdown::format_markdown_table};
use crate::{
    generator::GeneratorResults,
    live::child::{SwitchProcess, terminate_on_parent_exit},
};

const CLASS_COUNT: u32 = 1024;
const MAX_TRIAL_DURATION: Nanos = Nanos(4 * Nanos::SECOND.0);

/// Runs `gen` with `flags` on the first of `cpus`, through a new switch on the second.
fn run_generator(cpus: [u32; 2], flags: &str) -> Result<GeneratorResults> {
    let directory = tempfile::tempdir()?;
    let path = |name| directory.path().join(name);
    let memif = |id: u32, role: &str| {
        format!("net_memif{id},role={role},id={id},socket={},socket-abstract=no", path("memif").display())
    };
    let config = format!(
        "switch.control_socket = '{}'\n\
         [[port]]\nname = 'in'\ndevice = '{}'\nlcore = {}\nforward_to = 'out'\n\
         [[port]]\nname = 'out'\ndevice = '{}'\nforward_to = 'in'\nscheduler = 'drr'\n\
         [[port.class]]\neach.prefix = '198.18.0.0/{}'\nname = 'c{{index}}'\nmatch.dst_ip = '{{address}}'\n",
        path("switch.sock").display(),
        memif(0, "server"),
        cpus[1],
        memif(1, "server"),
        32 - CLASS_COUNT.ilog2()
    );
    let switch = SwitchProcess::start(&config, &path("switch.toml"), Nanos(60 * Nanos::SECOND.0))?;
    let mut command = Command::new(std::env::current_exe()?);
    command.args(["gen", "--tx", &memif(0, "client"), "--rx", &memif(1, "client")]);
    command.args(["--classes", &CLASS_COUNT.to_string(), "--log-level", "error"]).args(flags.split(' '));
    command.arg("--report").arg(path("gen.json")).args(["--", &format!("--lcores=0@{}", cpus[0])]);
    let output = terminate_on_parent_exit(&mut command).output().context("cannot start the generator")?;
    let log = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "the generator failed: {}", log.trim().trim_start_matches("error: "));
    switch.stop()?;
    Ok(serde_json::from_slice(&fs::read(path("gen.json"))?)?)
}

/// Finds the maximum rate, and returns a table of latency percentiles at 10, 50 and 90% of it.
pub(super) fn run_suite(args: &BenchArgs) -> Result<String> {
    let [generator_cpu, .., switch_cpu] = get_allowed_cpus()[..] else {
        anyhow::bail!("measuring latency takes two CPUs: one for the switch, one for the generator");
    };
    let search_results =
        run_generator([generator_cpu, switch_cpu], "--search --loss 0.5 --duration 500ms --wait 50ms")?;
    let max_load = search_results
        .searches
        .first()
        .filter(|max_load| max_load.pps > 0.0)
        .context("every rate lost over 0.5%")?;
    let mut rows = Vec::new();
    for percent in [10, 50, 90] {
        let pps = max_load.pps * f64::from(percent) / 100.0;
        let duration = args.duration.min(MAX_TRIAL_DURATION);
        let results =
            run_generator([generator_cpu, switch_cpu], &format!("--rate {pps:.0}pps --duration {duration}"))?;
        let trial = results.trials.first().context("the generator ran no trial")?;
        let latency = trial.latency_ns.context("no packet came back")?;
        let mut row = vec![
            format!("{percent}%{}", if trial.held_back_by.is_some() { ", not reached" } else { "" }),
            format!("{:.2}", trial.sent_pps / 1e6),
            format!("{:.3}%", 100.0 * trial.loss),
        ];
        row.extend([latency.p50, latency.p99, latency.p999].map(|ns| format!("{:#}", Nanos(ns))));
        rows.push(row);
    }
    Ok(format!(
        "`drr`, {CLASS_COUNT} classes, 64 bytes, memif. Full load is {:.2} Mpps, the most sent with at most 0.5% loss; \
         it was limited by {}.\n\n{}",
        max_load.pps / 1e6,
        max_load.limited_by,
        format_markdown_table(&["Load", "Mpps", "Loss", "p50", "p99", "p99.9"], rows)
    ))
}
