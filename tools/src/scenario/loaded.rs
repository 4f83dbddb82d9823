//! A scenario as the lab runs it: parsed, with overrides applied and templates expanded.

use std::path::{Path, PathBuf};

use anyhow::Result;
use fairswitch_cli::{TextFile, make_input_error, scenario::ScenarioConfig};
use fairswitch_pipelines::{Config, ConfigError, Plan, PortConfig, check_name, ensure_valid};
use fairswitch_sched::Scheduler;

use super::overrides::{self, KeyOverride};

/// The input of an experiment. `Network::new` validates it and resolves its names.
#[derive(Clone, Debug)]
pub(crate) struct Scenario {
    config: ScenarioConfig,
}

impl Scenario {
    /// Reads the scenario at `path`. Also returns the file, which maps later errors to line numbers.
    pub(crate) fn load(path: &Path) -> Result<(Scenario, TextFile)> {
        let mut file = TextFile::read(path)?;
        Ok((Scenario::from_file(&mut file, &[])?, file))
    }

    /// Parses `file` with `overrides` applied, expands its templates and subscriber lists, and resolves capture paths
    /// relative to the file's directory.
    pub(crate) fn from_file(file: &mut TextFile, overrides: &[KeyOverride]) -> Result<Scenario> {
        let mut config = ScenarioConfig::parse(file.text()).map_err(|error| file.make_input_error(error))?;
        if !overrides.is_empty() {
            config = overrides::parse_with_overrides(file.text(), overrides)
                .map_err(|cause| make_input_error(format!("{}: {cause}", file.path().display())))?;
        }
        let is_forbidden = |c: char| c.is_control() && c != '\n' || matches!(c, '\u{fffe}' | '\u{ffff}');
        ensure_valid(
            !config.settings.title.as_deref().unwrap_or("").contains(is_forbidden),
            "scenario",
            || "`title` contains a control character or a noncharacter: remove it".into(),
        )
        .and_then(|()| config.validate_subscribers())
        .map_err(|error| file.make_input_error(error))?;
        let mut switch_config = Config::with_ports(std::mem::take(&mut config.ports));
        switch_config.subscribers = config.subscribers.take();
        file.expand_config(&mut switch_config).map_err(|error| file.make_input_error(error))?;
        config.ports = switch_config.ports;
        for (index, node) in config.nodes.iter_mut().enumerate() {
            file.expand_templates(&mut node.ports)
                .map_err(|error| file.make_input_error(error.with_list_entry("node", index, &node.name)))?;
        }
        for capture in config.sources.iter_mut().filter_map(|source| source.file.as_mut()) {
            *capture = file.path().with_file_name("").join(&capture);
        }
        Ok(Scenario { config })
    }

    /// Parses the TOML `text`, which must not refer to other files.
    pub(crate) fn parse(text: &str) -> Result<Scenario, ConfigError> {
        Ok(Scenario { config: ScenarioConfig::parse(text)? })
    }

    /// Parses the TOML `text`, which must not refer to other files, with `overrides` applied in order.
    pub(crate) fn parse_with_overrides(text: &str, overrides: &[KeyOverride]) -> Result<Scenario, String> {
        Ok(Scenario { config: overrides::parse_with_overrides(text, overrides)? })
    }

    pub(crate) fn config(&self) -> &ScenarioConfig {
        &self.config
    }

    pub(crate) fn set_seed(&mut self, seed: u64) {
        self.config.settings.seed = seed;
    }

    /// Returns a copy of the scenario with `offset` added to its seed.
    pub(crate) fn with_seed_offset(&self, offset: usize) -> Scenario {
        let mut scenario = self.clone();
        scenario.set_seed(self.config.settings.seed.wrapping_add(offset as u64));
        scenario
    }

    /// Returns the path of each capture file that a source replays.
    pub(crate) fn list_capture_paths(&self) -> impl Iterator<Item = PathBuf> {
        self.config.sources.iter().filter_map(|source| source.file.clone())
    }

    /// Builds the plan of each switch, in node order. `scheduler`, if given, overrides the discipline of every port.
    pub(crate) fn build_plans(&self, scheduler: Option<Scheduler>) -> Result<Vec<Plan>, ConfigError> {
        let build_plan = |ports: &[PortConfig]| {
            let mut config = Config::with_ports(ports.to_vec());
            config.apply_scheduler_overrides(scheduler.map(|scheduler| scheduler.to_string()).as_slice())?;
            Plan::new(config, self.config.settings.seed)
        };
        if self.config.nodes.is_empty() {
            return Ok(vec![build_plan(&self.config.ports)?]);
        }
        self.config.validate_node_list()?;
        let mut plans = Vec::new();
        for (index, node) in self.config.nodes.iter().enumerate() {
            let plan = check_name(&node.name)
                .map_err(|message| ConfigError::for_key("name", message))
                .and_then(|()| build_plan(&node.ports))
                .map_err(|error| error.with_list_entry("node", index, &node.name))?;
            plans.push(plan);
        }
        Ok(plans)
    }
}
