//! The per-test environment: a temporary directory, a lock on the machine, and the commands that run there. Steal time
//! is CPU time that the hypervisor withholds from this machine.

use std::{
    cell::Cell,
    fmt::Debug,
    fs,
    path::PathBuf,
    sync::{PoisonError, RwLock},
};

use serde_json::Value;

use super::{
    json::{expect_array, expect_f64},
    process::{BackgroundProcess, ProcessOutput, get_binary_path, run_to_completion},
    steal_time::StealTimeMonitor,
    timing::{self, assert_timing},
};

/// Tests that measure rates or delays hold the write lock; all other tests hold a read lock.
static MACHINE_LOCK: RwLock<()> = RwLock::new(());

/// The environment of one test: a temporary working directory for its commands, and a guard of
/// [`MACHINE_LOCK`].
pub(crate) struct TestEnv {
    directory: tempfile::TempDir,
    steal_monitor: StealTimeMonitor,
    _machine_guard: Box<dyn Debug>,
}

impl TestEnv {
    /// Builds the binaries if necessary, then calls `acquire_guard` to lock the machine.
    fn with_guard(acquire_guard: impl FnOnce() -> Box<dyn Debug>) -> TestEnv {
        get_binary_path("fairswitch");
        TestEnv {
            _machine_guard: acquire_guard(),
            directory: tempfile::tempdir().unwrap(),
            steal_monitor: StealTimeMonitor::start(),
        }
    }

    /// Creates an environment for a test that can run concurrently with other tests.
    pub(crate) fn new_shared() -> TestEnv {
        TestEnv::with_guard(|| Box::new(MACHINE_LOCK.read().unwrap_or_else(PoisonError::into_inner)))
    }

    /// Creates an environment for a test that must run alone. Blocks until the other tests release the
    /// machine.
    pub(crate) fn new_exclusive() -> TestEnv {
        TestEnv::with_guard(|| Box::new(MACHINE_LOCK.write().unwrap_or_else(PoisonError::into_inner)))
    }

    /// Runs `test`, which measures rates or delays, in an exclusive environment. A failure of
    /// [`assert_timing`] or [`TestEnv::assert_rate`] is retried if the machine had steal time; any other
    /// failure is final. `test` should make its other assertions first, because a timing failure ends the
    /// attempt.
    pub(crate) fn run_timing_test(test: impl Fn(&TestEnv)) {
        let is_retry = Cell::new(false);
        let create_env = || {
            let mut env = TestEnv::new_exclusive();
            if is_retry.replace(true) {
                env.steal_monitor = StealTimeMonitor::start_after_low_steal();
            }
            env
        };
        timing::retry_timing_failures(create_env, |env| env.steal_monitor.measure_steal_fraction(), test);
    }

    /// Returns steal time as a fraction of the test's elapsed time, capped at
    /// [`timing::MAX_STALL_TOLERANCE`]. Tests add the result to their tolerances.
    pub(crate) fn measure_steal_fraction(&self) -> f64 {
        self.steal_monitor.measure_steal_fraction().min(timing::MAX_STALL_TOLERANCE)
    }

    /// Asserts that the measured `rate` is within the relative `tolerance` of `expected`. The steal fraction
    /// widens only the lower bound. `label` identifies the rate in the failure message.
    #[track_caller]
    pub(crate) fn assert_rate(&self, rate: f64, expected: f64, tolerance: f64, label: impl Debug) {
        let allowed_range =
            expected * (1.0 - tolerance - self.measure_steal_fraction())..=expected * (1.0 + tolerance);
        assert_timing(
            allowed_range.contains(&rate),
            format!("{label:?}: {rate} is not in {allowed_range:?}"),
        );
    }

    /// Returns the absolute path of `name` in the working directory.
    pub(crate) fn resolve_path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub(crate) fn write_file(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.resolve_path(name), contents).unwrap();
    }

    pub(crate) fn read_json(&self, name: &str) -> Value {
        serde_json::from_slice(&fs::read(self.resolve_path(name)).unwrap()).unwrap()
    }

    /// Builds a command from `line`: the name of a workspace binary and its arguments, separated by
    /// whitespace.
    pub(crate) fn build_command(&self, line: &str) -> std::process::Command {
        let mut words = line.split_whitespace();
        let mut command = std::process::Command::new(get_binary_path(words.next().unwrap()));
        command.args(words).current_dir(self.directory.path());
        command
    }

    /// Runs `line` as [`TestEnv::build_command`] parses it, and waits for the process to exit.
    pub(crate) fn run_command(&self, line: &str) -> ProcessOutput {
        run_to_completion(&mut self.build_command(line))
    }

    /// Runs `fairswitch ctl` with `arguments` against the switch named `s`.
    pub(crate) fn run_ctl(&self, arguments: &str) -> ProcessOutput {
        self.run_command(&format!("fairswitch ctl --socket s.sock {arguments}"))
    }

    /// Returns the output of `ctl stats --json` for the switch named `s`.
    pub(crate) fn fetch_stats(&self) -> Value {
        serde_json::from_str(&self.run_ctl("stats --json").assert_success().stdout).unwrap()
    }

    /// Returns the TX rate in bit/s of each class of the port at index `port`, measured over the next `milliseconds`.
    /// The rates include per-frame link overhead, and the call blocks for that duration.
    pub(crate) fn measure_class_rates(&self, port: usize, milliseconds: u64) -> Vec<f64> {
        let before = self.fetch_stats();
        std::thread::sleep(std::time::Duration::from_millis(milliseconds));
        let after = self.fetch_stats();
        let classes = expect_array(&after["ports"][port]["classes"])
            .iter()
            .zip(expect_array(&before["ports"][port]["classes"]));
        let seconds = expect_f64(&after["elapsed_s"]) - expect_f64(&before["elapsed_s"]);
        classes
            .map(|(after, before)| {
                (expect_f64(&after["tx_cost_bytes"]) - expect_f64(&before["tx_cost_bytes"])) * 8.0 / seconds
            })
            .collect()
    }

    /// Writes `config` to `{name}.toml`, starts a switch on it with the additional `arguments`, and waits
    /// until it forwards. The control socket is `{name}.sock`. The switch exits after 60 s.
    pub(crate) fn start_switch(&self, name: &str, config: &str, arguments: &str) -> BackgroundProcess {
        self.write_file(&format!("{name}.toml"), format!("switch.control_socket = '{name}.sock'\n{config}"));
        let command = self.build_command(&format!(
            "fairswitch run {name}.toml --duration 60s --report {name}.json {arguments}"
        ));
        BackgroundProcess::spawn_switch(command, self.resolve_path(&format!("{name}.json")))
    }
}

/// Returns the discipline names that `fairswitch schedulers` prints.
pub(crate) fn list_schedulers(env: &TestEnv) -> Vec<String> {
    let listing = env.run_command("fairswitch schedulers").assert_success().stdout;
    let names: Vec<String> = listing
        .lines()
        .filter_map(|line| line.split(' ').next())
        .filter(|name| !name.is_empty())
        .map(String::from)
        .collect();
    assert!(names.len() >= 3, "{listing}");
    names
}
