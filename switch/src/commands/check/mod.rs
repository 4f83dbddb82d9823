//! `fairswitch check`: validates a configuration or a scenario, and prints each class's guarantee.

mod json;
mod planned_switch;
mod scenario;

use anyhow::Result;
use fairswitch_cli as cli;
use fairswitch_cli::{ConfigArgs, StrictArgs, TextFile};
use fairswitch_pipelines::{Config, ConfigError, explain};

use self::planned_switch::PlannedSwitch;
use super::json_output::print_json;

#[derive(Debug, clap::Args)]
#[command(mut_arg("config", |file| file.help("The configuration or scenario file")))]
pub(super) struct CheckArgs {
    #[command(flatten)]
    input: ConfigArgs,
    /// Print the guarantees and the warnings as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    strict: StrictArgs,
    /// Print only this class and its parents, on each port that has it
    #[arg(long, value_name = "NAME", conflicts_with_all = ["json", "all"])]
    class: Option<String>,
    /// Print every class of a large port, instead of a summary
    #[arg(long)]
    all: bool,
}

/// Formats the guarantees of the classes of `switch` that `args` selects. Fails if `--class` names no class.
fn format_guarantees(switch: &PlannedSwitch, args: &CheckArgs) -> Result<String, ConfigError> {
    let ports = match &args.class {
        Some(name) => explain::describe_class(&switch.plan, name)?,
        None if args.all => explain::describe_ports(&switch.plan),
        None => explain::summarize_ports(&switch.plan),
    };
    Ok(switch.node.as_ref().map(|node| format!("node {node:?}\n\n")).unwrap_or_default() + &ports)
}

/// Validates the file in `args`, and prints its guarantees and warnings.
pub(super) fn run_check(args: &CheckArgs) -> Result<()> {
    let mut file = TextFile::read(&args.input.config)?;
    let switches = load_switches(&mut file, &args.input)?;
    let warnings: Vec<_> =
        switches.iter().enumerate().flat_map(|(index, switch)| switch.collect_warnings(index)).collect();
    let warnings = args.strict.check_warnings(&warnings, &file)?;
    if args.json {
        return print_json(&json::CheckJson::new(&switches, &warnings));
    }
    // `--class` needs only one of the switches to have the class.
    let mut descriptions = Vec::new();
    let mut first_error = None;
    for switch in &switches {
        match format_guarantees(switch, args) {
            Ok(text) => descriptions.push(text),
            Err(error) => first_error = first_error.or(Some(error)),
        }
    }
    match first_error {
        Some(error) if descriptions.is_empty() => Err(cli::make_input_error(format!("--class: {error}"))),
        _ => cli::print_output(descriptions.join("\n")),
    }
}

/// Plans every switch in `file`, with the overrides in `args`. The file is parsed as a configuration first, so that a
/// configuration is parsed only once and gets the same errors as from `run`.
fn load_switches(file: &mut TextFile, args: &ConfigArgs) -> Result<Vec<PlannedSwitch>> {
    match Config::parse(file.text()) {
        Ok(config) => Ok(vec![PlannedSwitch::from_config(config, file, args)?]),
        Err(_) if scenario::is_scenario(file.text()) => scenario::plan_switches(file, args),
        Err(error) => Err(file.make_input_error(error)),
    }
}
