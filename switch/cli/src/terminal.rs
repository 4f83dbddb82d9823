//! Writes a command's results to standard output, and its warnings and final error to the log.

use std::{fmt, io::Write, process::ExitCode};

use crate::{
    error::is_input_error,
    logging::{self, flush_log_queue, log_fatal_error},
};

/// Logs the error in `result`, if any, flushes the log and returns the exit status.
pub fn finish_command(result: anyhow::Result<()>) -> ExitCode {
    let mut exit_code = ExitCode::SUCCESS;
    if let Err(error) = result {
        log_fatal_error(&error);
        exit_code = ExitCode::from(if is_input_error(&error) { 2 } else { 1 });
    }
    flush_log_queue();
    exit_code
}

/// Writes `result` to standard output. A broken pipe, as after `head` exits, is not an error.
pub fn print_output(result: impl fmt::Display) -> anyhow::Result<()> {
    let mut out = std::io::BufWriter::new(std::io::stdout().lock());
    match write!(out, "{result}").and_then(|()| out.flush()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
            Err(anyhow::Error::from(error).context("cannot write to standard output"))
        }
        _ => Ok(()),
    }
}

/// Prints `report`. If standard output is the same file as standard error, as under `2>&1` or a service manager, it goes
/// through the log queue, so that a blocked pipe cannot keep the process from exiting.
pub fn print_final_report(report: impl fmt::Display) -> anyhow::Result<()> {
    let stdout = rustix::fs::fstat(std::io::stdout())?;
    let stderr = rustix::fs::fstat(std::io::stderr())?;
    if (stdout.st_dev, stdout.st_ino) != (stderr.st_dev, stderr.st_ino) {
        return print_output(report);
    }
    logging::write_text(&report.to_string());
    Ok(())
}

/// Logs each of `warnings`.
pub fn log_warnings(warnings: impl IntoIterator<Item = String>) {
    for warning in warnings {
        tracing::warn!("{warning}");
    }
}
