//! The directory of files that are stored with a release.

use std::{
    fs,
    path::PathBuf,
    thread::sleep,
    time::{Duration, Instant},
};

use serde_json::Value;

use crate::support::{BackgroundProcess, TestEnv, list_project_files, resolve_project_path};

pub(super) const RELEASES: [Release; 2] = [Release { commit: "c5163f4" }, Release { commit: "5ac631a" }];

/// A released commit, whose files are in `tests/compat/{commit}`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Release {
    commit: &'static str,
}

impl Release {
    pub(super) fn get_path(self, name: &str) -> PathBuf {
        resolve_project_path(&format!("tests/compat/{}/{name}", self.commit))
    }

    /// The files in `directory` that have `extension`. There must be at least one.
    pub(super) fn list_files(self, directory: &str, extension: &str) -> Vec<PathBuf> {
        let paths = list_project_files(&format!("tests/compat/{}/{directory}", self.commit), extension);
        assert!(!paths.is_empty(), "{self:?} has no {directory}/*.{extension}");
        paths
    }

    /// The text of the file `name`, which must not be empty.
    pub(super) fn read_text(self, name: &str) -> String {
        let text = fs::read_to_string(self.get_path(name)).unwrap();
        assert!(!text.trim().is_empty(), "{name} of {self:?} is empty");
        text
    }

    pub(super) fn read_json(self, name: &str) -> Value {
        serde_json::from_str(&self.read_text(name)).unwrap()
    }

    pub(super) fn read_json_lines(self, name: &str) -> Vec<Value> {
        self.read_text(name).lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// Starts the switch of `running.toml` on `env`. Waits until its class `slow` has overflowed, and its class
    /// `policed` has a delay for the last second.
    pub(super) fn start_switch(self, env: &TestEnv) -> BackgroundProcess {
        for name in ["frames.pcap", "libreqos/ShapedDevices.csv", "libreqos/network.json"] {
            if self.get_path(name).exists() {
                fs::create_dir_all(env.resolve_path(name).parent().unwrap()).unwrap();
                fs::copy(self.get_path(name), env.resolve_path(name)).unwrap();
            }
        }
        let switch = env.start_switch("s", &self.read_text("running.toml"), "-- --no-pci");
        let deadline = Instant::now() + Duration::from_secs(20);
        loop {
            let report = env.fetch_stats();
            let classes = &report["ports"][1]["classes"];
            if classes[1]["drops"]["queue_full"].is_number()
                && classes[3]["recent"]["delay_max_ns"].is_number()
                && report["elapsed_s"].as_f64() > Some(2.5)
            {
                return switch;
            }
            assert!(Instant::now() < deadline, "{report}");
            sleep(Duration::from_millis(100));
        }
    }
}
