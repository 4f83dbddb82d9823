//! One planned switch of a configuration or scenario file.
//!
//! Planning validates a configuration and derives each port's scheduler and guarantees, without opening a device.

use anyhow::Result;
use fairswitch_cli::{ConfigArgs, TextFile};
use fairswitch_pipelines::{Config, ConfigError, Plan, lint};

/// One of the switches that a file describes.
pub(super) struct PlannedSwitch {
    /// Only a scenario with `[[node]]` tables names its switches.
    pub(super) node: Option<String>,
    pub(super) plan: Plan,
}

impl PlannedSwitch {
    /// Plans the single switch of `file`, which has no `[[node]]` tables. `config` is the parsed file, and `args` holds
    /// the command line's overrides.
    pub(super) fn from_config(
        mut config: Config,
        file: &mut TextFile,
        args: &ConfigArgs,
    ) -> Result<PlannedSwitch> {
        args.finalize_config(&mut config, file)?;
        Ok(PlannedSwitch {
            node: None,
            plan: Plan::new(config, 0).map_err(|error| file.make_input_error(error))?,
        })
    }

    /// Returns the plan's warnings. `index` is the switch's index among the file's nodes, which locates the warnings.
    pub(super) fn collect_warnings(&self, index: usize) -> impl Iterator<Item = ConfigError> {
        lint::collect_located_warnings(&self.plan).into_iter().map(move |warning| match &self.node {
            Some(node) => warning.with_list_entry("node", index, node),
            None => warning,
        })
    }
}
