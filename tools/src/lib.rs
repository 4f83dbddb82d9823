//! The `fairswitch-lab` command: experiments on the switch's data path.
//!
//! The crate is a library so that another program can register its own discipline and then call [`main`], as
//! `examples/sfq` does:
//!
//! ```no_run
//! fn main() -> std::process::ExitCode {
//!     // Call `Scheduler::register` here.
//!     fairswitch_lab::main()
//! }
//! ```

#[cfg(feature = "dpdk")]
mod bench;
mod capture;
#[cfg(feature = "dpdk")]
mod demo;
mod event_queue;
mod experiment;
#[cfg(feature = "dpdk")]
mod generator;
#[cfg(feature = "dpdk")]
mod live;
mod measure;
mod model;
mod page;
mod papers;
mod parallel;
mod plot;
mod progress;
mod replay;
mod scenario;
mod sim;
mod sweep;
mod tcp;
mod traffic;
mod verify;

use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser};
use fairswitch_cli as cli;
use fairswitch_cli::LogArgs;

use crate::experiment::ExecutionMode;

/// Replay, simulation, traffic generation and benchmarks for fairswitch
#[derive(Debug, Parser)]
#[command(name = "fairswitch-lab", version)]
struct LabArgs {
    #[command(subcommand)]
    command: LabCommand,
    #[command(flatten)]
    log: LogArgs,
}

#[derive(Debug, clap::Subcommand)]
enum LabCommand {
    /// Overload a real switch on software ports, under `fifo` and then `dmgfq`; needs no root and no files
    #[cfg(feature = "dpdk")]
    Demo,
    /// Run captures through a configuration, in virtual time
    Replay(replay::ReplayArgs),
    /// Run a scenario in virtual time
    Sim(experiment::ExperimentArgs),
    /// Try to break each guarantee of a configuration, in virtual time
    Verify(verify::VerifyArgs),
    /// Run the papers' experiments, and print the measured and the published results as Markdown
    Papers(papers::PapersArgs),
    /// Run a scenario through real `fairswitch run` processes, over memif ports
    #[cfg(feature = "dpdk")]
    Live(experiment::ExperimentArgs),
    /// Send and receive test traffic on DPDK ports: rate, loss, latency and RFC 2544 throughput
    #[cfg(feature = "dpdk")]
    Gen(generator::GenArgs),
    /// Measure speed, and compare it with the other switches that are installed
    #[cfg(feature = "dpdk")]
    Bench(bench::BenchArgs),
    /// Write the man pages and shell completions into a directory
    Manuals(cli::ManualsArgs),
}

/// Runs the subcommand given on the process's command line, and returns its exit status.
pub fn main() -> ExitCode {
    let arguments = LabArgs::parse();
    arguments.log.init_logger();
    cli::finish_command(execute_command(arguments.command))
}

fn execute_command(command: LabCommand) -> Result<()> {
    match command {
        #[cfg(feature = "dpdk")]
        LabCommand::Demo => demo::run_demo(),
        LabCommand::Replay(args) => replay::run_replay(&args),
        LabCommand::Sim(args) => experiment::run_experiment(&args, ExecutionMode::Sim),
        LabCommand::Verify(args) => verify::run_verification(&args),
        LabCommand::Manuals(args) => args.write_manuals(LabArgs::command()),
        LabCommand::Papers(args) => papers::run_papers(&args),
        #[cfg(feature = "dpdk")]
        LabCommand::Live(args) => live::run_live(&args),
        #[cfg(feature = "dpdk")]
        LabCommand::Gen(args) => generator::run_generator(&args),
        #[cfg(feature = "dpdk")]
        LabCommand::Bench(args) => bench::run_bench(&args),
    }
}
