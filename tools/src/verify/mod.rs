//! `fairswitch-lab verify`: tests each guarantee that `fairswitch check` prints against adversarial traffic, in
//! virtual time.

mod adversarial;
#[cfg(test)]
mod cases;
mod port;
#[cfg(test)]
mod random;
mod reproducer;
#[cfg(test)]
mod tests;
mod trial;
mod trial_set;

use std::path::PathBuf;

use anyhow::{Result, bail};
use fairswitch_cli as cli;
use fairswitch_cli::OutputFile;
use fairswitch_pipelines::lint;
use fairswitch_sched::Scheduler;

use self::{adversarial::PacketBudget, port::PortUnderTest};
use crate::scenario::Scenario;

const TRIAL_PACKET_BUDGET: PacketBudget = PacketBudget { min_packets: 1e5, max_packets: 1e6 };

#[derive(Debug, clap::Args)]
pub(crate) struct VerifyArgs {
    /// The configuration or scenario file
    config: PathBuf,
    /// Verify under each of these disciplines, on every port, overriding the file's
    #[arg(long, value_delimiter = ',', value_name = "A,B,C")]
    scheduler: Vec<Scheduler>,
    /// The seed of the trials; another seed gives other trials
    #[arg(long, default_value_t = 1, value_name = "N")]
    seed: u64,
    /// Write the scenario that reproduces a guarantee violation to this file
    #[arg(long = "breach", default_value = "breach.toml", value_name = "FILE")]
    reproducer_path: PathBuf,
}

/// Verifies every port of the file that `args` names and prints a table for each. On a violation, writes a
/// reproducing scenario and returns an error.
pub(crate) fn run_verification(args: &VerifyArgs) -> Result<()> {
    let (scenario, file) = Scenario::load(&args.config)?;
    let mut first_violation = None;
    let schedulers =
        args.scheduler.iter().copied().map(Some).chain(args.scheduler.is_empty().then_some(None));
    let plans = schedulers.map(|scheduler| scenario.build_plans(scheduler)).collect::<Result<Vec<_>, _>>();
    for mut plan in plans.map_err(|error| file.make_input_error(error))?.into_iter().flatten() {
        cli::log_warnings(lint::collect_warnings(&plan));
        port::shape_unshaped_ports(&mut plan)?;
        for port in 0..plan.config().ports.len() {
            let tested_port = PortUnderTest::new(&plan, port);

            let result = trial_set::run_trial_set(&tested_port, TRIAL_PACKET_BUDGET, args.seed)?;
            cli::print_output(result.format_table(&tested_port) + "\n")?;
            if first_violation.is_none()
                && let Some(violation) = result.violation
            {
                first_violation = Some((violation.format_scenario(&tested_port)?, violation.message));
            }
        }
    }
    let Some((text, message)) = first_violation else {
        return cli::print_output("No trial broke a guarantee.\n");
    };
    match OutputFile::create(&args.reproducer_path, &mut file.list_paths())
        .and_then(|output| output.commit_text(&text))
    {
        Ok(()) => bail!("{message}: `fairswitch-lab sim {}` shows it", args.reproducer_path.display()),
        Err(error) => bail!("{message}; the scenario that shows it was not saved: {error:#}"),
    }
}
