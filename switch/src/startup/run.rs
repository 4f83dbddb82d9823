//! `fairswitch run`: starts the switch, forwards until it is stopped, and prints the final report.

use std::{
    hash::{BuildHasher, RandomState},
    path::PathBuf,
    sync::{
        Arc, Barrier,
        atomic::{AtomicBool, Ordering},
    },
};

use anyhow::{Context, Result};
use fairswitch_cli as cli;
use fairswitch_cli::{ConfigArgs, OutputFile, StrictArgs, TextFile};
use fairswitch_dpdk::TscClock;
use fairswitch_pipelines::{
    Config, ConfigError, Plan, lint,
    stats::{DeviceReport, Report},
};
use fairswitch_units::{Nanos, Time};

use super::{
    device_requirements::DeviceRequirements, device_set::DeviceSet, listeners::Listeners,
    loader::StartupLoader, reexec::InitialProcess, wiring,
};
use crate::control::{
    ControlLoop, ControlSocket, Controller, LinkMonitor, RequestHandler, RunningSwitch, SignalFlags,
};

#[derive(Debug, clap::Args)]
pub(crate) struct RunArgs {
    #[command(flatten)]
    config: ConfigArgs,
    #[command(flatten)]
    strict: StrictArgs,
    /// Accept a list that is truncated compared with the one in the state directory
    #[arg(long)]
    force: bool,
    /// Stop after this long, counted from when forwarding starts
    #[arg(long, value_name = "TIME")]
    duration: Option<Nanos>,
    /// Write the final counters to this file, as JSON
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Maximum number of packet buffers on each NUMA node; the default is enough for every queue to be full
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1024..))]
    buffers: Option<u32>,
    /// Arguments for DPDK's EAL, which override the automatically chosen ones
    #[arg(last = true, value_name = "EAL-ARGS")]
    eal: Vec<String>,
}

/// A validated and planned configuration whose devices are open but not started.
struct OpenSwitch {
    plan: Plan,
    file: TextFile,
    requirements: DeviceRequirements,
    output: Option<OutputFile>,
    devices: DeviceSet,
}

/// Validates and plans `config`, which was parsed from `file`. Then opens the `--report` file, starts the EAL and opens
/// the devices as `args` specifies.
fn open_switch(args: &RunArgs, config: Config, file: TextFile) -> Result<OpenSwitch> {
    let mut plan =
        Plan::new(config, RandomState::new().hash_one(0)).map_err(|error| file.make_input_error(error))?;
    let mut paths = file.list_paths();
    paths.extend(plan.config().switch.control_socket.clone());
    let requirements = DeviceRequirements::from_plan(&plan, &file, args.buffers, &mut paths)?;
    let output =
        args.report.as_deref().map(|path| OutputFile::create_private(path, &mut paths)).transpose()?;
    if let Some(path) = &plan.config().switch.control_socket {
        ControlSocket::check_path_unused(path)?;
    }
    let devices = DeviceSet::open(&requirements, &mut plan, &file, args.eal.clone())?;
    Ok(OpenSwitch { plan, file, requirements, output, devices })
}

/// Replans each port of `plan` for its link speed in `status`, if that is known. Fails, with the line in `file`, if the
/// configuration is rejected at that speed.
fn apply_link_speeds(plan: &mut Plan, status: &[DeviceReport], file: &TextFile) -> Result<()> {
    for (port, speed) in status.iter().enumerate().filter_map(|(port, status)| Some((port, status.speed()?)))
    {
        // No lcore runs yet, so the change does not have to be applied.
        drop(plan.set_speed(port, speed).map_err(|error| file.make_input_error(error))?);
    }
    Ok(())
}

/// Runs the switch as `args` specifies. If the start fails and a different configuration is stored, executes the
/// program again to fall back to that configuration.
pub(crate) fn run_switch(args: RunArgs) -> Result<()> {
    cli::start_log_queue();
    exit_on_panic();
    let signals = SignalFlags::register_handlers()?;
    let (loader, config, file) = StartupLoader::load(args.config.clone(), args.force)?;
    let stored_file = loader.get_unused_stored_file();
    let is_edited =
        stored_file.is_some_and(|stored| stored.text() != file.text() || stored.lists() != file.lists());
    let initial_process = stored_file.map(|_| InitialProcess::capture()).transpose()?;
    match start_and_forward(&args, &signals, loader, config, file) {
        Ok((report, output)) => {
            let write_result = output.map_or(Ok(()), |output| output.commit_json(&report));
            cli::print_final_report(&report).and(write_result)
        }
        Err(error) => {
            // A device that fails with unchanged files would fail with the stored ones too.
            if let Some(process) = initial_process
                && (is_edited || cli::is_input_error(&error))
                && !signals.is_stop_requested()
            {
                process.reexec(&error).with_context(|| {
                    format!("{error:#}; cannot restart with the last accepted configuration")
                })?;
            }
            Err(error)
        }
    }
}

/// Starts `config`, which was made from `file`, and forwards until `args` or `signals` end the run. Returns the final
/// report and the file for it. Every error precedes forwarding.
fn start_and_forward(
    args: &RunArgs,
    signals: &SignalFlags,
    loader: StartupLoader,
    config: Config,
    file: TextFile,
) -> Result<(Report, Option<OutputFile>)> {
    let OpenSwitch { mut plan, file, requirements, output, devices } = open_switch(args, config, file)?;
    let queues = devices.start_ports(&requirements, &plan, &file)?;
    let status: Vec<_> = devices.ports().iter().map(|port| port.fetch_status()).collect();
    apply_link_speeds(&mut plan, &status, &file)?;
    // `--strict` rejects the present files, never the stored ones.
    if loader.is_fallback() {
        cli::log_warnings(ConfigError::format_warnings(
            &lint::collect_located_warnings(&plan),
            &file.path().display().to_string(),
            file.text(),
        ));
    } else {
        args.strict.check_warnings(&lint::collect_located_warnings(&plan), &file)?;
    }
    let (mut lcores, lcore_handles) = wiring::build_lcores(&plan, &devices, queues);
    fairswitch_cli::allocator::release_free_memory();
    let listeners = Listeners::open(plan.config())?;
    let reloader = loader.finish(plan.config().clone(), file);

    let clock = TscClock::start(devices.eal());
    let stop = AtomicBool::new(false);
    tracing::info!("forwarding on {} ports and {} lcores", status.len(), lcores.len());
    let link_monitor = LinkMonitor::new(Arc::clone(devices.ports()), &status);
    let control_cpu = devices.control_cpu();
    let mut controller =
        Controller::new(RunningSwitch::new(plan, lcore_handles, clock), link_monitor, reloader);
    // The lcores wait until the control thread has set its affinity. Under a real-time scheduling policy, a thread that
    // starts on a busy lcore's CPU would never run.
    let affinity_barrier = Barrier::new(2);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            if let Some(cpu) = control_cpu {
                core_affinity::set_for_current(core_affinity::CoreId { id: cpu as usize });
            }
            affinity_barrier.wait();
            if let Err(error) = sd_notify::notify(false, &[sd_notify::NotifyState::Ready]) {
                tracing::warn!("cannot tell the service manager that the switch is ready: {error}");
            }
            let control_loop = ControlLoop::new();
            let request_handler = RequestHandler::new(listeners.get_page_url());
            let control_socket = listeners.start_servers(control_loop.handle(), &request_handler);
            let end_time = args.duration.map_or(Time::NEVER, |duration| Time::ZERO + duration);
            control_loop.run(&mut controller, &request_handler, signals, end_time);
            drop(control_socket);
            stop.store(true, Ordering::Relaxed);
        });
        affinity_barrier.wait();
        devices.eal().run_on_lcores(&mut lcores, |lcore| lcore.run(&clock, &stop));
    });

    let mut report = controller.build_final_report(lcores.into_iter().map(|(_, lcore)| lcore).collect());
    report.buffers_leaked = Some(devices.close());
    Ok((report, output))
}

/// Makes a panic in any thread terminate the process, so that the switch never appears healthy while an lcore has
/// stopped.
fn exit_on_panic() {
    std::panic::set_hook(Box::new(|panic| {
        let backtrace = std::backtrace::Backtrace::capture();
        cli::log_fatal_error(&anyhow::anyhow!("internal error, please report it: {panic}\n{backtrace}"));
        cli::flush_log_queue();
        signal_hook::low_level::exit(1);
    }));
}
