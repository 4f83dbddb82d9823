//! `fairswitch-lab demo`: runs a built-in scenario through a real switch.

use std::ffi::OsStr;

use anyhow::Result;
use clap::Parser;

use crate::{experiment::ExperimentArgs, live::run_live};

const DEMO_SCENARIO: &str = include_str!("../../conf/scenarios/demo.toml");

/// The command line of `live`, parsed so that the demo gets the default of every flag.
#[derive(Parser)]
struct DemoArgs {
    #[command(flatten)]
    experiment: ExperimentArgs,
}

/// Runs `DEMO_SCENARIO` as `live --scheduler fifo,dmgfq` would.
pub(crate) fn run_demo() -> Result<()> {
    let directory = tempfile::tempdir()?;
    let path = directory.path().join("demo.toml");
    std::fs::write(&path, DEMO_SCENARIO)?;
    let arguments = ["live", "--scheduler", "fifo,dmgfq"].map(OsStr::new);
    run_live(&DemoArgs::try_parse_from(arguments.into_iter().chain([path.as_os_str()]))?.experiment)
}
