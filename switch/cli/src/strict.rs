//! `--strict`, which turns a configuration's warnings into an error.

use anyhow::Result;
use fairswitch_pipelines::ConfigError;

use crate::{error::make_input_error, input::TextFile, terminal::log_warnings};

/// The `--strict` flag.
#[derive(Debug, clap::Args)]
pub struct StrictArgs {
    /// Treat warnings about the file as errors
    #[arg(long)]
    strict: bool,
}

impl StrictArgs {
    /// Logs `warnings` with their lines in `file`, and returns them. Under `--strict` they are returned as an error instead,
    /// so that no log level hides them.
    pub fn check_warnings(&self, warnings: &[ConfigError], file: &TextFile) -> Result<Vec<String>> {
        let lines = ConfigError::format_warnings(warnings, &file.path().display().to_string(), file.text());
        if self.strict && !lines.is_empty() {
            return Err(make_input_error(format!(
                "--strict rejects a file that has warnings:\n{}",
                lines.join("\n")
            )));
        }
        log_warnings(lines.iter().cloned());
        Ok(lines)
    }
}
