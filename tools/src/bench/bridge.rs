//! Compares the learning bridge with Open vSwitch's NORMAL action.

use anyhow::Result;

use super::{
    args::BenchArgs,
    forward::make_switch_candidates,
    load::{CLASS_COUNT, PcapLoad},
    markdown::format_markdown_table,
    ovs,
    rounds::run_interleaved,
    suite_report::SuiteReport,
};

const METHOD_TEXT: &str = "Two hosts send each other 64-byte frames in 1,024 flows each way, from two looping pcap ports that discard what they
are given. Both bridges thus learn both addresses, and every frame is a known unicast. One lcore serves both ports, and
the result is the sum of both directions. Open vSwitch has the single rule `actions=NORMAL`.
";

/// Measures both bridges with known unicast frames in both directions.
pub(super) fn run_suite(args: &BenchArgs) -> Result<SuiteReport> {
    let load = &PcapLoad::new(CLASS_COUNT, &[60])?;
    let ovs_config = ovs::OvsConfig {
        devices: [load.format_source_devargs(), load.prepare_reverse_source(&[60])?],
        rules: "actions=NORMAL\n".into(),
    };
    let mut config = format!("switch.control_socket = '{}'\n", load.join_path("switch.sock").display());
    config.extend(ovs_config.devices.iter().enumerate().map(|(id, device)| {
        format!(
            "[[port]]\nname = 'p{id}'\ndevice = '{device}'\nlcore = {}\nscheduler = 'fifo'\n",
            load.forwarding_cpu
        )
    }));
    let mut candidates = make_switch_candidates("fifo", args, load, &config);
    let switch_count = candidates.len();
    candidates.extend(ovs::make_candidates(args, load, &ovs_config));
    let all_series = run_interleaved(candidates, args.rounds)?;
    let ovs = &ovs::select_fastest(&all_series[switch_count..]);
    let rows = all_series.iter().map(|series| {
        vec![series.name.clone(), series.format_summary(1), series.divide_by(ovs).format_summary(2)]
    });
    Ok(format!("{METHOD_TEXT}\n{}", format_markdown_table(&["", "Mpps", "Times Open vSwitch"], rows)).into())
}
