//! Starts and stops `fairswitch run` child processes.

use std::{
    fs,
    io::{BufRead, BufReader},
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    thread::JoinHandle,
};

use anyhow::{Context, Result, bail, ensure};
use fairswitch_pipelines::stats::Report;
use fairswitch_units::Nanos;
use rustix::process::{Pid, Signal, kill_process, set_parent_process_death_signal};
use serde::de::DeserializeOwned;

/// A running `fairswitch run` child, which is killed on drop.
pub(crate) struct SwitchProcess {
    child: Child,
    report_path: PathBuf,
    /// The thread that drains the child's standard error and returns it.
    log_reader: Option<JoinHandle<String>>,
}

/// Returns the `fairswitch` executable in this program's directory, or else the bare name for a `PATH` lookup.
pub(crate) fn find_switch_executable() -> PathBuf {
    let sibling_path = std::env::current_exe().map(|lab| lab.with_file_name("fairswitch"));
    sibling_path.ok().filter(|path| path.exists()).unwrap_or("fairswitch".into())
}

/// Configures `command` so that its process gets SIGTERM when this process exits for any reason.
pub(crate) fn terminate_on_parent_exit(command: &mut Command) -> &mut Command {
    // SAFETY: `prctl` is a plain system call, which is safe between fork and exec.
    unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::TERM))?)) }
}

impl SwitchProcess {
    /// Writes the TOML `config` to `path`, starts a switch on it, and returns once the switch forwards. The switch
    /// exits after `duration`.
    pub(crate) fn start(config: &str, path: &Path, duration: Nanos) -> Result<SwitchProcess> {
        SwitchProcess::start_program(&find_switch_executable(), config, path, duration, &[])
    }

    /// Writes the TOML `config` to `path`, starts the `fairswitch` executable `program` on it with `eal_arguments`,
    /// and returns once the switch forwards. The switch exits after `duration`.
    pub(crate) fn start_program(
        program: &Path,
        config: &str,
        path: &Path,
        duration: Nanos,
        eal_arguments: &[&str],
    ) -> Result<SwitchProcess> {
        let report_path = path.with_extension("json");
        fs::write(path, config)?;
        let mut command = Command::new(program);
        command
            .arg("run")
            .arg(path)
            .arg("--report")
            .arg(&report_path)
            .args(["--duration", &duration.to_string()]);
        command
            .arg("--")
            .args(eal_arguments)
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::piped());
        let mut child = terminate_on_parent_exit(&mut command).spawn().with_context(|| {
            format!("cannot start `{}`: install it beside this program", program.display())
        })?;
        let mut lines = BufReader::new(child.stderr.take().context("no pipe")?).lines().map_while(Result::ok);
        let mut switch = SwitchProcess { child, report_path, log_reader: None };
        let mut error_lines = Vec::new();
        while let Some(line) = lines.next() {
            if line.contains("INFO forwarding on") {
                switch.log_reader = Some(std::thread::spawn(move || lines.collect::<Vec<_>>().join("\n")));
                return Ok(switch);
            }
            if !line.contains(" INFO ") {
                error_lines.push(line);
            }
        }
        bail!("the switch did not start: {}", error_lines.join("\n").trim_start_matches("error: "))
    }

    /// Returns the switch's anonymous resident memory in bytes, which excludes reserved hugepages.
    pub(crate) fn read_resident_bytes(&self) -> Result<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        let line =
            status.lines().find_map(|line| line.strip_prefix("RssAnon:")).context("the switch has ended")?;
        Ok(line.trim().trim_end_matches(" kB").parse::<u64>()? * 1024)
    }

    /// Stops the switch, if it has not stopped, and returns its final report.
    pub(crate) fn stop(self) -> Result<Report> {
        self.stop_and_read_report()
    }

    /// Stops the switch and deserializes its final report as `T`, which may be a subset of `Report`.
    pub(crate) fn stop_and_read_report<T: DeserializeOwned>(mut self) -> Result<T> {
        kill_process(Pid::from_child(&self.child), Signal::TERM)?;
        let status = self.child.wait()?;
        let log = self.log_reader.take().and_then(|log| log.join().ok()).unwrap_or_default();
        ensure!(status.success(), "the switch failed ({status}): {log}");
        Ok(serde_json::from_slice(&fs::read(&self.report_path)?)?)
    }
}

impl Drop for SwitchProcess {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
