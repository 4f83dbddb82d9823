//! Parses the command line and runs the selected subcommand.

use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use fairswitch_cli as cli;
use fairswitch_cli::LogArgs;
use fairswitch_pipelines::Config;

use super::{check, ctl, devices, explain, json_output::print_json, schedulers, top};
use crate::startup;

/// A DPDK software switch with fair queueing and hard delay bounds
#[derive(Debug, Parser)]
#[command(name = "fairswitch", version)]
struct CliArgs {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    log: LogArgs,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Forward packets until stopped, then print the counters
    Run(startup::RunArgs),
    /// Check a configuration or a scenario and print what each class is guaranteed; needs no root and no devices
    Check(check::CheckArgs),
    /// Print which class a packet gets, and by which rule; needs no root and no devices
    Explain(explain::ExplainArgs),
    /// List the disciplines, what each guarantees and which keys it reads
    Schedulers(schedulers::SchedulersArgs),
    /// List the NICs, hugepages, IOMMU and CPUs, and how to fix any problems; changes nothing
    Devices,
    /// Print the JSON Schema of the configuration, for editors
    Schema,
    /// Inspect or change a running switch
    Ctl(ctl::CtlArgs),
    /// Watch a running switch in the terminal
    Top(top::TopArgs),
    /// Write the man pages and shell completions into a directory
    Manuals(cli::ManualsArgs),
}

/// Parses the process's arguments, runs the selected subcommand, and returns its exit code.
pub fn main() -> ExitCode {
    let arguments = CliArgs::parse();
    arguments.log.init_logger();
    cli::finish_command(match arguments.command {
        Command::Run(args) => startup::run_switch(args),
        Command::Check(args) => check::run_check(&args),
        Command::Explain(args) => explain::run_explain(&args),
        Command::Schedulers(args) => schedulers::run_schedulers(&args),
        Command::Devices => devices::run_devices(),
        Command::Schema => print_json(&Config::generate_schema()),
        Command::Ctl(args) => ctl::run_ctl(args),
        Command::Manuals(args) => args.write_manuals(CliArgs::command()),
        Command::Top(args) => top::run_top(args),
    })
}
