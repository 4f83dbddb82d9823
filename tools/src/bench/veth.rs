//! Measures TCP between two network namespaces through `interface` ports, and through the kernel's bridge with HTB.

use std::{
    process::Command,
    thread::sleep,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use fairswitch_units::Nanos;

use super::{
    args::BenchArgs,
    load::PcapLoad,
    markdown::format_markdown_table,
    namespace::Namespace,
    rounds::{make_candidate, run_interleaved},
    suite_report::SuiteReport,
    targets::TargetResult,
};
use crate::live::child::SwitchProcess;

const METHOD_TEXT: &str = "One iperf3 TCP flow (CUBIC) crosses two veth pairs with their default offloads, between network namespaces. In the middle
is either the switch with two `interface` ports under `drr`, or the kernel's bridge, which is shaped by one HTB class. The
first second is left out. Where no rate limits it, the flow lasts iperf3's usual ten seconds, since it takes several to reach
its rate through the switch. The switch charges each frame 24 bytes for the wire, which HTB does not: at 1 Gbit/s, a full link
is 0.941 for the switch and 0.956 for HTB. A rate of 100 Gbit/s keeps the shapers at work, but is no limit.
";

/// Two hosts, whose links end in the middle as `left` and `right`.
struct VethTopology {
    left: Namespace,
    middle: Namespace,
    right: Namespace,
}

impl VethTopology {
    fn new() -> Result<VethTopology> {
        let [left, middle, right] = [Namespace::new()?, Namespace::new()?, Namespace::new()?];
        for (host, name, number) in [(&left, "left", 1), (&right, "right", 2)] {
            middle.run_command_line(&format!(
                "ip link add {name} up type veth peer name eth0 netns {}",
                host.proc_path()
            ))?;
            host.run_command_line(&format!("ip address add 198.18.0.{number}/24 dev eth0"))?;
            host.run_command_line("ip link set eth0 up")?;
        }
        Ok(VethTopology { left, middle, right })
    }

    /// Runs iperf3 from `left` to `right` for `seconds`, and returns the goodput in Gbit/s.
    fn measure_goodput(&self, seconds: u64) -> Result<f64> {
        let _server = self.right.spawn_server(Command::new("iperf3").args(["--server", "--one-off"]))?;
        let deadline = Instant::now() + Duration::from_secs(5);
        while self.right.run_command_line("ss -Hltn")?.is_empty() {
            ensure!(Instant::now() < deadline, "iperf3 did not start");
            sleep(Duration::from_millis(10));
        }
        let client = "iperf3 --client 198.18.0.2 --json --congestion cubic --omit 1";
        let text =
            self.left.run_command_line(&format!("timeout {} {client} --time {seconds}", seconds + 10))?;
        let report: serde_json::Value = serde_json::from_str(&text)?;
        let rate = report["end"]["sum_received"]["bits_per_second"].as_f64();
        Ok(rate.with_context(|| format!("iperf3 failed: {}", report["error"]))? / 1e9)
    }
}

/// Returns the goodput in Gbit/s over `seconds` through the kernel's bridge, shaped by HTB to `rate_gbps` if that is
/// given.
fn measure_kernel_bridge(rate_gbps: Option<u32>, seconds: u64) -> Result<f64> {
    let topology = VethTopology::new()?;
    for line in [
        "ip link add name bridge0 up type bridge",
        "ip link set left master bridge0",
        "ip link set right master bridge0",
    ] {
        topology.middle.run_command_line(line)?;
    }
    if let Some(rate_gbps) = rate_gbps {
        // A millisecond's worth: tc's default is too little for HTB to reach a high rate.
        let burst = rate_gbps * 125_000;
        topology.middle.run_command_line("tc qdisc add dev right root handle 1: htb default 1")?;
        topology.middle.run_command_line(&format!(
            "tc class add dev right parent 1: classid 1:1 htb rate {rate_gbps}gbit burst {burst} cburst {burst} quantum 65536"
        ))?;
    }
    topology.measure_goodput(seconds)
}

/// Returns the goodput in Gbit/s over `seconds` through the switch, shaped to `rate_gbps` if that is given.
fn measure_switch(load: &PcapLoad, rate_gbps: Option<u32>, seconds: u64) -> Result<f64> {
    let topology = VethTopology::new()?;
    let config = format!(
        "switch.control_socket = '{}'\n[[port]]\nname = 'left'\ninterface = 'left'\nlcore = {}\n\
         [[port]]\nname = 'right'\ninterface = 'right'\n{}",
        load.join_path("switch.sock").display(),
        load.forwarding_cpu,
        rate_gbps.map_or(String::new(), |rate_gbps| format!("rate = '{rate_gbps}Gbit'\n"))
    );
    let time_limit = Nanos((seconds + 20) * Nanos::SECOND.0);
    let switch = topology
        .middle
        .run_inside(|| SwitchProcess::start(&config, &load.join_path("switch.toml"), time_limit))?;
    let goodput = topology.measure_goodput(seconds)?;
    switch.stop()?;
    Ok(goodput)
}

/// Compares both unshaped, at 1 Gbit/s and at 100 Gbit/s. It is skipped without root.
pub(super) fn run_suite(args: &BenchArgs) -> Result<SuiteReport> {
    if Namespace::new().is_err() {
        return Ok(SuiteReport::from("Skipped: it needs root, to make network namespaces.\n".to_owned()));
    }
    let load = PcapLoad::new(1, &[60])?;
    let seconds = args.duration.0.div_ceil(Nanos::SECOND.0).max(1);
    let mut rows = Vec::new();
    let mut target_results = Vec::new();
    for rate_gbps in [None, Some(1), Some(100)] {
        let seconds = if rate_gbps == Some(1) { seconds } else { seconds.max(10) };
        let candidates = vec![
            make_candidate("kernel", || measure_kernel_bridge(rate_gbps, seconds)),
            make_candidate("fairswitch", || measure_switch(&load, rate_gbps, seconds)),
        ];
        let all_series = run_interleaved(candidates, args.rounds)?;
        if rate_gbps.is_none() {
            let ratios = [all_series[1].divide_by(&all_series[0])];
            target_results.extend(TargetResult::new(
                "TCP over veth",
                "0.6 of the kernel's bridge",
                ratios,
                |ratio| ratio >= 0.6,
            ));
        }
        rows.push(vec![
            rate_gbps.map_or("Unshaped".into(), |rate_gbps| format!("{rate_gbps} Gbit/s")),
            all_series[0].format_summary(3),
            all_series[1].format_summary(3),
            all_series[1].divide_by(&all_series[0]).format_summary(2),
        ]);
    }
    let table =
        format_markdown_table(&["Rate", "Kernel, Gbit/s", "fairswitch, Gbit/s", "Of the kernel"], rows);
    Ok(SuiteReport {
        markdown_text: format!("{METHOD_TEXT}\n{table}"),
        target_results,
        ..SuiteReport::default()
    })
}
