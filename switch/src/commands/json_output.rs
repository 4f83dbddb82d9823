//! The JSON output format of the subcommands.

use anyhow::Result;
use serde::Serialize;

/// Prints `value` to standard output as indented JSON, followed by a newline.
pub(super) fn print_json(value: &impl Serialize) -> Result<()> {
    fairswitch_cli::print_output(serde_json::to_string_pretty(value)? + "\n")
}
