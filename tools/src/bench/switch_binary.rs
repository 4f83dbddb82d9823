//! The `fairswitch` executables that are measured: the current build, and an optional baseline.

use std::{fs, path::PathBuf};

use anyhow::{Result, ensure};
use fairswitch_cli::protocol::{ControlClient, Request};
use fairswitch_units::Nanos;
use serde::{Deserialize, de::IgnoredAny};

use super::{args::BenchArgs, load::PcapLoad, testpmd::has_hugepages};
use crate::live::child::{SwitchProcess, find_switch_executable};

/// A `fairswitch` executable and the EAL arguments to run it with.
#[derive(Clone)]
pub(super) struct SwitchBinary {
    path: PathBuf,
    pub(super) is_baseline: bool,
    eal_arguments: &'static [&'static str],
}

impl SwitchBinary {
    pub(super) fn current_build() -> SwitchBinary {
        SwitchBinary { path: find_switch_executable(), is_baseline: false, eal_arguments: &[] }
    }

    /// Returns the current build, followed by the `--baseline` executable if there is one.
    pub(super) fn list_all(args: &BenchArgs) -> Vec<SwitchBinary> {
        let baseline =
            args.baseline.clone().map(|path| SwitchBinary { path, is_baseline: true, eal_arguments: &[] });
        [SwitchBinary::current_build()].into_iter().chain(baseline).collect()
    }

    /// Returns a copy that does not use transparent hugepages, for comparison with testpmd and Open vSwitch, which
    /// cannot.
    pub(super) fn with_peer_page_size(&self) -> SwitchBinary {
        SwitchBinary { eal_arguments: if has_hugepages() { &[] } else { &["--no-huge"] }, ..self.clone() }
    }

    /// Returns `name`, with a suffix if this is the baseline.
    pub(super) fn format_label(&self, name: impl ToString) -> String {
        name.to_string() + if self.is_baseline { ", baseline" } else { "" }
    }

    /// Starts a switch on `config`, and returns once it forwards. It stops by itself after `time_limit`.
    pub(super) fn start(&self, load: &PcapLoad, config: &str, time_limit: Nanos) -> Result<RunningSwitch> {
        let config_path = load.join_path("switch.toml");
        let switch =
            SwitchProcess::start_program(&self.path, config, &config_path, time_limit, self.eal_arguments)?;
        let mut client = ControlClient::connect(Some(&load.join_path("switch.sock")))?;
        // No request is answered before forwarding starts, and this one costs the lcore nothing.
        client.call::<IgnoredAny>(&Request::Macs {})?;
        Ok(RunningSwitch { client, switch, config_path })
    }
}

/// A running switch and a connection to its control socket.
pub(super) struct RunningSwitch {
    pub(super) client: ControlClient,
    switch: SwitchProcess,
    config_path: PathBuf,
}

impl RunningSwitch {
    /// Writes `config` to the switch's file and reloads it.
    pub(super) fn reload(&mut self, config: &str) -> Result<()> {
        fs::write(&self.config_path, config)?;
        self.client.call::<IgnoredAny>(&Request::Reload { dry_run: false, force: false }).map(drop)
    }

    /// Stops the switch. It is an error if that leaked buffers.
    pub(super) fn stop(self) -> Result<()> {
        #[derive(Deserialize)]
        struct LeakReport {
            buffers_leaked: u64,
        }

        let LeakReport { buffers_leaked } = self.switch.stop_and_read_report()?;
        ensure!(buffers_leaked == 0, "the switch leaked {buffers_leaked} buffers");
        Ok(())
    }
}
