//! `fairswitch-lab gen`: a traffic generator and sink on any DPDK port.

mod args;
mod frames;
mod results;
mod search;
mod sink;
mod trial;

use std::time::Duration;

use anyhow::{Result, ensure};
use fairswitch_cli as cli;
use fairswitch_cli::OutputFile;
use fairswitch_dpdk::{
    Device, DeviceConfig, Eal, EalOptions, MbufPool, TscClock, add_memif_socket_defaults, get_allowed_cpus,
};

pub(crate) use self::{
    args::{FrameSizes, GenArgs},
    frames::get_class_address,
    results::GeneratorResults,
};
use self::{frames::FrameTemplates, search::ThroughputSearch, trial::TrialRunner};

const MBUF_COUNT: u32 = 8192;
/// Long enough for autonegotiation on a copper link.
const LINK_UP_TIMEOUT: Duration = Duration::from_secs(10);

/// Opens the devices that `args` names, runs the trials, and prints and writes the results.
pub(crate) fn run_generator(args: &GenArgs) -> Result<()> {
    args.validate().map_err(cli::make_input_error)?;
    let report = OutputFile::create_optional(args.report.as_deref(), &mut Vec::new())?;
    let frames = FrameTemplates::new(&args.size.to_lengths(), args.classes, args.flows);
    let names: Vec<&String> =
        std::iter::once(&args.tx).chain(args.rx.iter().filter(|rx| **rx != args.tx)).collect();

    let mbuf_frame_size = (frames.max_frame_length() + 128).max(2048);
    let eal = Eal::start(&EalOptions {
        cpus: vec![get_allowed_cpus().first().copied().unwrap_or(0)],
        pci_devargs: names
            .iter()
            .filter(|name| !Device::is_virtual(name))
            .map(|&name| name.clone())
            .collect(),
        pool_bytes: MbufPool::compute_memory_bytes(MBUF_COUNT, mbuf_frame_size, 1),
        extra_args: args.eal.clone(),
        ..EalOptions::default()
    })?;
    let pool = MbufPool::new(&eal, MBUF_COUNT, mbuf_frame_size, None)?;
    let open_device = |name: &&String| {
        Device::open(&eal, &add_memif_socket_defaults(name, &cli::protocol::get_default_socket_path())?)
    };
    let devices = names.iter().map(open_device).collect::<Result<Vec<_>>>()?;
    let device_config = DeviceConfig {
        mtu: frames.max_frame_length() - 14,
        can_fast_free: true,
        ..DeviceConfig::new("generator", pool)
    };
    let (mut rx, mut tx_queues) = devices[0].start(device_config)?;
    let tx = tx_queues.remove(0);
    if let Some(rx_device) = devices.get(1) {
        rx = rx_device.start(device_config)?.0;
    }
    for (device, name) in devices.iter().zip(names) {
        ensure!(
            device.wait_for_link(LINK_UP_TIMEOUT),
            "the link of {name:?} did not come up in {LINK_UP_TIMEOUT:?}"
        );
    }
    let rx = rx.remove(0);
    let rx_device = &devices[devices.len() - 1];
    let mut runner = TrialRunner { tx, rx, rx_device, pool, clock: TscClock::start(&eal), frames: &frames };
    let results = run_trials(args, &frames, &mut runner)?;
    cli::log_warnings(results.collect_warnings());
    cli::print_output(&results)?;
    if let Some(report) = report {
        report.commit_json(&results)?;
    }
    Ok(())
}

/// Runs one trial on `runner` or, with `--search`, a throughput search for each `--loss`.
fn run_trials(args: &GenArgs, frames: &FrameTemplates, runner: &mut TrialRunner) -> Result<GeneratorResults> {
    let pps = args.rate.to_pps(frames.compute_mean_wire_bits());
    if !args.search {
        return Ok(GeneratorResults {
            trials: vec![runner.run_trial(pps, args.duration, args.wait)],
            searches: Vec::new(),
        });
    }
    let mut search = ThroughputSearch::start(pps, args.resolution / 100.0, |pps| {
        let trial = runner.run_trial(pps, args.duration, args.wait);
        tracing::info!(
            "{:.0} packets/s: {} of {} lost",
            trial.sent_pps,
            trial.lost_packets,
            trial.sent_packets
        );
        trial
    })?;
    let searches = args.loss.iter().map(|percent| search.find_throughput(percent / 100.0)).collect();
    Ok(GeneratorResults { trials: search.into_trials(), searches })
}
