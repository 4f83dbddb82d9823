//! The tables of a scenario file: switches, the links between them, and traffic sources.

use fairswitch_pipelines::{
    ConfigError, PortConfig, Subscribers, SwitchConfig, ensure_valid, parse_with_ports,
};
use fairswitch_units::Nanos;
use serde::Deserialize;

use super::source::SourceConfig;

const MAX_NODES: usize = 64;

/// The root table of a scenario file.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a scenario")]
pub struct ScenarioConfig {
    #[serde(default, rename = "scenario")]
    pub settings: ScenarioSettings,
    /// Accepted and ignored, so that a configuration becomes a scenario by adding sources. The lab sets its switches'
    /// sockets itself.
    #[serde(default, rename = "switch")]
    _switch: Option<SwitchConfig>,
    /// The ports of a single-switch scenario. Excludes `nodes`.
    #[serde(default, rename = "port")]
    pub ports: Vec<PortConfig>,
    pub subscribers: Option<Subscribers>,
    /// The switches of a multi-switch scenario. Excludes `ports` and `subscribers`.
    #[serde(default, rename = "node")]
    pub nodes: Vec<NodeConfig>,
    #[serde(default, rename = "link")]
    pub links: Vec<LinkConfig>,
    #[serde(default, rename = "source")]
    pub sources: Vec<SourceConfig>,
}

/// The `[scenario]` table.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [scenario] table")]
pub struct ScenarioSettings {
    pub title: Option<String>,
    /// How long the sources send.
    pub duration: Nanos,
    pub seed: u64,
    /// The start time of each measurement phase. By default a phase starts whenever a source starts or stops.
    pub phases: Option<Vec<Nanos>>,
    /// The warm-up time at the start of each phase that is excluded from the phase's metrics.
    pub settle: Nanos,
}

impl Default for ScenarioSettings {
    fn default() -> Self {
        Self { title: None, duration: Nanos::SECOND, seed: 1, phases: None, settle: Nanos(0) }
    }
}

/// A `[[node]]` table: one switch of a multi-switch scenario.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[node]] table")]
pub struct NodeConfig {
    pub name: String,
    #[serde(default, rename = "port")]
    pub ports: Vec<PortConfig>,
}

/// A `[[link]]` table: delivers the packets that port `from` transmits to port `to`, after `delay`.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[link]] table")]
pub struct LinkConfig {
    pub from: String,
    pub to: String,
    #[serde(default)]
    pub delay: Nanos,
    /// The names of the sources whose packets use the link; by default, all. Other packets count as delivered at
    /// `from`.
    pub carries: Option<Vec<String>>,
}

impl ScenarioConfig {
    /// Parses the TOML `text`. Checks keys and value types, but does not expand templates or resolve names.
    pub fn parse(text: &str) -> Result<ScenarioConfig, ConfigError> {
        parse_with_ports(text)
    }

    /// Rejects a `[subscribers]` table in a scenario that has `[[node]]` tables.
    pub fn validate_subscribers(&self) -> Result<(), ConfigError> {
        ensure_valid(self.subscribers.is_none() || self.nodes.is_empty(), "subscribers", || {
            "[subscribers] is for a scenario of one switch".into()
        })
    }

    /// Checks that `nodes` is not combined with top-level `ports` or `subscribers`, and has at most `MAX_NODES` entries.
    pub fn validate_node_list(&self) -> Result<(), ConfigError> {
        ensure_valid(self.ports.is_empty() || self.nodes.is_empty(), "port", || {
            "give [[port]] for one switch or [[node.port]] for several, not both".into()
        })?;
        self.validate_subscribers()?;
        ensure_valid(self.nodes.len() <= MAX_NODES, "", || format!("there are more than {MAX_NODES} nodes"))
    }
}
