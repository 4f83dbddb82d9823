//! The top level of a configuration file: [`Config`] and its `[switch]` table.

use std::{collections::BTreeMap, net::SocketAddr, path::PathBuf};

use fairswitch_datapath::packet::PortId;
use fairswitch_units::Nanos;
use serde::{Deserialize, Serialize};

use super::{
    ConfigError, PortConfig, SharedClass, Subscribers, parse_with_ports, port::find_port_id,
    schema::generate_root_schema, validate::validate_config, values,
};

/// A whole configuration file.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a configuration")]
#[non_exhaustive]
pub struct Config {
    /// The `[switch]` table.
    #[serde(default)]
    pub switch: SwitchConfig,
    /// The `[[port]]` tables.
    #[serde(default, rename = "port")]
    pub ports: Vec<PortConfig>,
    /// The `[subscribers]` table.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub subscribers: Option<Subscribers>,
}

/// The `[switch]` table.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a [switch] table")]
#[non_exhaustive]
pub struct SwitchConfig {
    /// The path of the control socket, to which `ctl` and `top` connect.
    pub control_socket: Option<PathBuf>,
    /// The listen address of the metrics endpoint and the status page.
    #[serde(default, deserialize_with = "values::deserialize_listen_address")]
    pub metrics: Option<SocketAddr>,
    /// The host names that the `metrics` server accepts, besides `localhost`.
    pub metrics_hosts: Option<Vec<String>>,
    /// The directory that stores the last accepted configuration; by default `$STATE_DIRECTORY`.
    pub state_directory: Option<PathBuf>,
    /// Whether `dpdk-dumpcap` may attach.
    pub capture: Option<bool>,
    /// The maximum sleep time of an idle lcore. If unset, lcores poll continuously.
    pub rest: Option<Nanos>,
    /// Whether the bridge snoops IGMP and MLD. If false, it floods all multicast.
    pub(crate) snooping: Option<bool>,
}

impl Config {
    /// Parses the TOML `text`. Call [`PortConfig::expand_templates`] and [`Config::expand_subscribers`] next;
    /// [`crate::Plan::new`] then validates the result.
    pub fn parse(text: &str) -> Result<Config, ConfigError> {
        parse_with_ports(text)
    }

    /// Creates a configuration with `ports` and no other keys.
    pub fn with_ports(ports: Vec<PortConfig>) -> Config {
        Config { ports, ..Config::default() }
    }

    /// Serializes the configuration as TOML that [`Config::parse`] accepts.
    pub fn to_toml(&self) -> String {
        #[derive(Serialize)]
        struct PortsDocument<T> {
            port: T,
        }
        #[derive(Serialize)]
        struct ClassChunk<'a> {
            class: &'a [SharedClass],
        }
        fn serialize_toml(value: impl Serialize) -> String {
            toml::to_string(&value).expect("every value of a configuration has a TOML form")
        }
        let mut parts = vec![serialize_toml(BTreeMap::from([("switch", &self.switch)]))];
        if let Some(table) = &self.subscribers {
            parts.push(serialize_toml(BTreeMap::from([("subscribers", table)])));
        }
        for port in &self.ports {
            parts.push(serialize_toml(PortsDocument {
                port: [PortConfig { classes: Vec::new(), ..port.clone() }],
            }));
            // The serializer's time is quadratic in the number of tables in a document.
            parts.extend(
                port.classes
                    .chunks(64)
                    .map(|class| serialize_toml(PortsDocument { port: ClassChunk { class } })),
            );
        }
        parts.join("\n")
    }

    /// Returns the JSON Schema of a configuration file. It covers the keys and their types, but not the checks of
    /// [`crate::Plan::new`].
    pub fn generate_schema() -> serde_json::Value {
        generate_root_schema::<Config>()
    }

    /// Checks the `[switch]` table and the constraints between ports.
    pub(crate) fn validate(&self) -> Result<(), ConfigError> {
        validate_config(
            &self.ports,
            self.switch.rest,
            self.switch.metrics_hosts.as_deref().unwrap_or_default(),
        )
    }

    /// Returns the index of the port called `name`, or an error that suggests a similar name.
    pub fn find_port_id(&self, name: &str) -> Result<PortId, ConfigError> {
        find_port_id(&self.ports, name)
    }

    /// Applies the `--scheduler` arguments in `overrides`, each `NAME` or `PORT=NAME`. `PORT=NAME` takes precedence
    /// over `NAME`, regardless of their order.
    pub fn apply_scheduler_overrides(&mut self, overrides: &[String]) -> Result<(), ConfigError> {
        let mut overrides: Vec<(Option<&str>, &str)> = overrides
            .iter()
            .map(|argument| {
                argument.rsplit_once('=').map_or((None, argument.as_str()), |(port, name)| (Some(port), name))
            })
            .collect();
        overrides.sort_by_key(|(port, _)| port.is_some());
        for (port, name) in overrides {
            let scheduler = Some(name.parse().map_err(ConfigError::new)?);
            match port.map(|port| self.find_port_id(port)).transpose()? {
                Some(port) => self.ports[port].scheduler = scheduler,
                None => self.ports.iter_mut().for_each(|port| port.scheduler = scheduler),
            }
        }
        Ok(())
    }
}
