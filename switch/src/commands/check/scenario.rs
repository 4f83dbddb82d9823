//! Plans the switches of a lab scenario for `fairswitch check`. Sources and links do not affect guarantees, so they
//! are only parsed; the lab validates their values.

use std::collections::{BTreeMap, HashSet};

use anyhow::Result;
use fairswitch_cli::{
    ConfigArgs, TextFile,
    scenario::{NodeConfig, ScenarioConfig},
};
use fairswitch_pipelines::{Config, ConfigError, Plan, check_name, check_toml_size};
use serde::de::IgnoredAny;

use super::planned_switch::PlannedSwitch;

/// Returns whether the TOML `text` has a top-level table that only scenarios have.
pub(super) fn is_scenario(text: &str) -> bool {
    check_toml_size(text).is_ok()
        && toml::from_str::<BTreeMap<String, IgnoredAny>>(text).is_ok_and(|root| {
            ["scenario", "source", "link", "node"].iter().any(|&key| root.contains_key(key))
        })
}

/// Plans each switch of the scenario in `file`, with its templates expanded and `--scheduler` applied.
pub(super) fn plan_switches(file: &mut TextFile, args: &ConfigArgs) -> Result<Vec<PlannedSwitch>> {
    let mut scenario = ScenarioConfig::parse(file.text()).map_err(|error| file.make_input_error(error))?;
    if scenario.nodes.is_empty() {
        let mut config = Config::with_ports(scenario.ports);
        config.subscribers = scenario.subscribers;
        return Ok(vec![PlannedSwitch::from_config(config, file, args)?]);
    }
    validate_nodes(&scenario).map_err(|error| file.make_input_error(error))?;

    // `--scheduler` may name a port of any node, so it is applied to all the ports together.
    let mut merged_config = Config::default();
    let mut port_counts = Vec::new();
    for (index, node) in scenario.nodes.iter_mut().enumerate() {
        file.expand_templates(&mut node.ports)
            .map_err(|error| file.make_input_error(error.with_list_entry("node", index, &node.name)))?;
        port_counts.push(node.ports.len());
        merged_config.ports.append(&mut node.ports);
    }
    args.apply_scheduler_overrides(&mut merged_config)?;

    let mut ports = merged_config.ports.into_iter();
    let plan = |(index, node): (usize, NodeConfig)| {
        let plan = Plan::new(Config::with_ports(ports.by_ref().take(port_counts[index]).collect()), 0)
            .map_err(|error| file.make_input_error(error.with_list_entry("node", index, &node.name)))?;
        Ok(PlannedSwitch { node: Some(node.name), plan })
    };
    scenario.nodes.into_iter().enumerate().map(plan).collect()
}

/// Checks the node list of `scenario`, each node's name, and that no two nodes have a port of the same name.
fn validate_nodes(scenario: &ScenarioConfig) -> Result<(), ConfigError> {
    scenario.validate_node_list()?;
    let mut used_names = HashSet::new();
    for (index, node) in scenario.nodes.iter().enumerate() {
        check_name(&node.name).map_err(|message| {
            ConfigError::for_key("name", message).with_list_entry("node", index, &node.name)
        })?;
        let names = || node.ports.iter().map(|port| port.name.as_str());
        if let Some((port, name)) = names().enumerate().find(|(_, name)| used_names.contains(name)) {
            let error = ConfigError::for_key("name", "another node has a port of this name");
            return Err(error.with_list_entry("port", port, name).with_list_entry("node", index, &node.name));
        }
        used_names.extend(names());
    }
    Ok(())
}
