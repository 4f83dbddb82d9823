//! Runs the programs under test. Each process is terminated by the handle that spawned it.

use std::{
    io::{BufRead, BufReader},
    path::PathBuf,
    process::{Child, Command, Stdio},
    sync::{Arc, Mutex, OnceLock},
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::{accounting::assert_packet_conservation, paths::resolve_project_path};

/// Returns the path of the workspace binary `name`. The first call builds all binaries, because Cargo does
/// not build those of other packages for a test.
pub(crate) fn get_binary_path(name: &str) -> PathBuf {
    static BINARY_DIRECTORY: OnceLock<PathBuf> = OnceLock::new();
    let directory = BINARY_DIRECTORY.get_or_init(|| {
        let directory = std::env::current_exe().unwrap().ancestors().nth(2).unwrap().to_owned();
        let mut build = Command::new(env!("CARGO"));
        // Naming this test gives the libraries the features that they were just built with.
        build
            .args(["build", "--quiet", "--workspace", "--bins", "--test", env!("CARGO_CRATE_NAME")])
            .args(directory.ends_with("release").then_some("--release"));
        // What Cargo sets for a test would look like a change to build scripts.
        for (name, _) in std::env::vars()
            .filter(|(name, _)| name.starts_with("CARGO_PKG") || name.starts_with("CARGO_MANIFEST"))
        {
            build.env_remove(name);
        }
        assert!(build.current_dir(resolve_project_path("")).status().unwrap().success());
        directory
    });
    directory.join(name)
}

/// The exit code and output of a process that has exited. `exit_code` is `None` after a fatal signal.
#[derive(Debug)]
pub(crate) struct ProcessOutput {
    pub(crate) exit_code: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

/// Runs `command` with an empty standard input and captures its output.
pub(crate) fn run_to_completion(command: &mut Command) -> ProcessOutput {
    let output = command.stdin(Stdio::null()).output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let [stdout, stderr] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    ProcessOutput { exit_code: output.status.code(), stdout, stderr }
}

impl ProcessOutput {
    #[track_caller]
    pub(crate) fn assert_success(self) -> ProcessOutput {
        assert_eq!(self.exit_code, Some(0), "{}{}", self.stdout, self.stderr);
        self
    }

    /// Asserts exit code `status`, an empty standard output, and exactly one error, which contains `cause`,
    /// with no DPDK log or panic message.
    #[track_caller]
    pub(crate) fn assert_failure(self, status: i32, cause: &str) {
        let is_clear = self.stderr.matches("error: ").count() == 1
            && !self.stderr.contains("EAL:")
            && !self.stderr.contains("panicked");
        assert!(
            self.exit_code == Some(status)
                && is_clear
                && self.stderr.contains(cause)
                && self.stdout.is_empty(),
            "expected {cause:?}: {self:?}"
        );
    }
}

/// A child process whose standard error is collected as its log. Dropping the handle kills the process.
pub(crate) struct BackgroundProcess {
    child: Child,
    log: Arc<Mutex<String>>,
    report_path: PathBuf,
}

impl BackgroundProcess {
    pub(crate) fn spawn(mut command: Command) -> BackgroundProcess {
        let mut child =
            command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(child.stderr.take().unwrap()).lines();
        let log = Arc::<Mutex<String>>::default();
        let shared_log = Arc::clone(&log);
        std::thread::spawn(move || {
            for line in lines.map_while(Result::ok) {
                shared_log.lock().unwrap().push_str(&(line + "\n"));
            }
        });
        BackgroundProcess { child, log, report_path: PathBuf::new() }
    }

    /// Spawns `command`, a switch that writes its final report to `report`, and waits until it forwards.
    pub(crate) fn spawn_switch(command: Command, report: PathBuf) -> BackgroundProcess {
        let mut process = BackgroundProcess::spawn(command);
        process.report_path = report;
        process.wait_for_log("forwarding on");
        process
    }

    /// Returns the standard error output that has been collected so far.
    pub(crate) fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    /// Waits until the log contains `expected`. Panics after 30 s, or if the log contains an error.
    #[track_caller]
    pub(crate) fn wait_for_log(&self, expected: &str) {
        let deadline = Instant::now() + Duration::from_secs(30);
        while !self.log().contains(expected) {
            assert!(
                Instant::now() < deadline && !self.log().contains("error: "),
                "no {expected:?} in: {}",
                self.log()
            );
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    pub(crate) fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Returns the resident set size in KiB.
    pub(crate) fn read_rss_kib(&self) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        status.split_once("VmRSS:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
    }

    /// Returns the user and system CPU time of the process in seconds.
    pub(crate) fn read_cpu_seconds(&self) -> f64 {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.pid())).unwrap();
        stat.rsplit_once(") ")
            .unwrap()
            .1
            .split(' ')
            .skip(11)
            .take(2)
            .map(|ticks| ticks.parse::<f64>().unwrap() / 100.0)
            .sum()
    }

    pub(crate) fn send_signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Sends SIGSTOP, sleeps for `milliseconds`, and sends SIGCONT.
    pub(crate) fn suspend_for_ms(&self, milliseconds: u64) {
        self.send_signal(Signal::STOP);
        std::thread::sleep(Duration::from_millis(milliseconds));
        self.send_signal(Signal::CONT);
    }

    /// Waits for the process to exit, and asserts that it succeeded.
    #[track_caller]
    pub(crate) fn wait_for_success(mut self) {
        assert!(self.child.wait().unwrap().success(), "{}", self.log());
    }

    /// Stops a switch with `signal`, asserts packet conservation in its final report, and returns the report.
    #[track_caller]
    pub(crate) fn stop_with_signal(mut self, signal: Signal) -> Value {
        self.send_signal(signal);
        assert!(self.child.wait().unwrap().success(), "{}", self.log());
        let report = serde_json::from_slice(&std::fs::read(&self.report_path).unwrap()).unwrap();
        assert_packet_conservation(&report);
        report
    }

    /// Stops a switch with SIGTERM, asserts packet conservation in its final report, and returns the report.
    #[track_caller]
    pub(crate) fn stop(self) -> Value {
        self.stop_with_signal(Signal::TERM)
    }
}

impl Drop for BackgroundProcess {
    fn drop(&mut self) {
        let exit_status = if std::thread::panicking() { self.child.try_wait().ok().flatten() } else { None };
        if let Some(status) = exit_status {
            eprintln!("a process has exited with {status}: {}", self.log());
        }
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
