//! The `[[port]]` table.

use std::{collections::HashSet, path::Path, sync::Arc};

use fairswitch_datapath::packet::PortId;
use fairswitch_sched::Scheduler;
use fairswitch_units::{Nanos, Rate, Size, text::format_suggestion};
use serde::{Deserialize, Serialize};

use super::{
    Admission, Bond, ClassConfig, ConfigError, MatchOrder, SharedClass, VlanRange, link,
    provenance::CsvFiles,
    scalar::{OneOrMoreSchema, deserialize_one_or_more},
    template::{TemplateInstances, expand_templates},
};

/// A `[[port]]` table.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a [[port]] table")]
pub struct PortConfig {
    /// The name of the port in commands and reports.
    pub name: String,
    /// DPDK devargs.
    pub device: Option<String>,
    /// A kernel interface, instead of `device`.
    pub interface: Option<String>,
    /// Several devices, instead of `device`.
    pub bond: Option<Bond>,
    /// Whether the device honours and sends pause frames.
    pub flow_control: Option<bool>,
    /// The owner of the socket of a vhost-user or memif device: `USER`, `USER:GROUP` or `:GROUP`.
    pub socket_owner: Option<String>,
    /// The permissions of the socket of a vhost-user or memif device, in octal.
    pub socket_mode: Option<String>,
    /// The CPU that owns the port.
    pub lcore: Option<u32>,
    /// The CPUs that receive for the port, with one RX queue each. The default is `lcore`.
    #[serde(
        default,
        skip_serializing_if = "Vec::is_empty",
        deserialize_with = "deserialize_one_or_more::<_, u32, _>"
    )]
    #[schemars(with = "OneOrMoreSchema<u32>")]
    pub rx_lcores: Vec<u32>,
    /// The CPUs that share the port's scheduling, with one TX queue each. The default is `lcore`.
    #[serde(
        default,
        skip_serializing_if = "Vec::is_empty",
        deserialize_with = "deserialize_one_or_more::<_, u32, _>"
    )]
    #[schemars(with = "OneOrMoreSchema<u32>")]
    pub tx_lcores: Vec<u32>,
    /// The port to which every received frame is forwarded. If unset, this port joins the bridge.
    pub forward_to: Option<String>,
    /// The rate to which transmission is shaped.
    pub(crate) rate: Option<Rate>,
    /// The bytes charged for each frame beyond its length.
    pub(crate) overhead: Option<link::Overhead>,
    /// The cell or block encoding of a DSL link.
    pub(crate) framing: Option<link::Framing>,
    /// The minimum number of bytes charged for a frame.
    pub(crate) min_cost: Option<Size>,
    /// The maximum payload size of a transmitted frame.
    pub(crate) mtu: Option<Size>,
    /// The maximum number of packets queued on the port.
    pub buffer: Option<u32>,
    /// The scheduling discipline.
    pub(crate) scheduler: Option<Scheduler>,
    /// The bytes per round of the class with the lowest weight.
    pub(crate) quantum: Option<Size>,
    /// The time step of the disciplines that have one.
    pub(crate) period: Option<Nanos>,
    /// The look-ahead, in periods, within which conforming packets take precedence.
    pub(crate) protection: Option<u32>,
    /// Whether due-date tags are exchanged with a neighbouring switch.
    pub(crate) due_date_tag: Option<bool>,
    /// The untagged VLAN.
    pub(crate) vlan: Option<u16>,
    /// The tagged VLANs.
    #[serde(
        default,
        skip_serializing_if = "Vec::is_empty",
        deserialize_with = "deserialize_one_or_more::<_, VlanRange, _>"
    )]
    #[schemars(with = "OneOrMoreSchema<VlanRange>")]
    pub(crate) trunk: Vec<VlanRange>,
    /// Whether a customer's tags are carried inside the port's `vlan`.
    pub(crate) qinq: Option<bool>,
    /// Whether a multicast router is always behind this port.
    pub(crate) multicast_router: Option<bool>,
    /// Whether overbooking is an error or a warning.
    pub(crate) admission: Option<Admission>,
    /// Which class gets a packet that the rules of several classes match.
    pub(crate) match_order: Option<MatchOrder>,
    /// The CSV files that classes were generated from, and their warnings.
    #[serde(skip)]
    pub(crate) csv_files: Arc<CsvFiles>,
    /// The classes of the packets that this port transmits.
    #[serde(default, rename = "class", skip_serializing_if = "Vec::is_empty")]
    #[schemars(with = "Vec<ClassConfig>")]
    pub(crate) classes: Vec<SharedClass>,
}

impl PortConfig {
    /// Returns the number of shards, the parts of the port's scheduler that each run on one TX lcore. It is at least 1.
    pub(crate) fn shard_count(&self) -> usize {
        self.tx_lcores.len().max(1)
    }

    /// Whether the port exchanges due-date tags, which carry a packet's remaining delay budget between switches.
    pub(crate) fn has_due_dates(&self) -> bool {
        self.due_date_tag == Some(true)
    }

    /// Returns the names of the parent classes: those that a `parent` key names, and those with `is_parent` or a
    /// `scheduler`, which may have no children yet.
    pub(crate) fn collect_parent_names(&self) -> HashSet<&str> {
        let classes = || self.classes.iter();
        let declared_parents = classes()
            .filter(|class| class.is_parent == Some(true) || class.scheduler.is_some())
            .map(|class| &*class.name);
        classes().filter_map(|class| class.parent.as_deref()).chain(declared_parents).collect()
    }

    /// Returns the MTU in bytes, 1500 by default.
    pub(crate) fn mtu(&self) -> u32 {
        self.mtu.map_or(1500, |size| size.0 as u32)
    }

    /// Returns the permission bits of `socket_mode`, or `None` if the key is unset or invalid.
    pub fn parse_socket_mode(&self) -> Option<u32> {
        let text =
            self.socket_mode.as_deref().filter(|text| text.bytes().all(|digit| digit.is_ascii_digit()))?;
        u32::from_str_radix(text, 8).ok().filter(|&mode| mode <= 0o777)
    }

    /// Replaces each template with the classes that it generates. `read_file` returns the text of a CSV file, or an
    /// error message.
    pub fn expand_templates(
        &mut self,
        read_file: &mut dyn FnMut(&Path) -> Result<String, String>,
    ) -> Result<(), ConfigError> {
        if self.classes.iter().all(|class| class.each.is_none()) {
            return Ok(());
        }
        let instances = TemplateInstances::new(self.rate, self.match_order);
        let (classes, csv_files) = expand_templates(&self.classes, instances, read_file)?;
        self.classes = classes;
        self.csv_files = Arc::new(csv_files);
        Ok(())
    }
}

/// Returns the index in `ports` of the port called `name`, or an error that suggests a similar name.
pub(super) fn find_port_id(ports: &[PortConfig], name: &str) -> Result<PortId, ConfigError> {
    ports.iter().position(|port| port.name == name).ok_or_else(|| {
        let names = ports.iter().map(|port| port.name.as_str());
        ConfigError::new(format!("unknown port {name:?}: {}", format_suggestion(name, names)))
    })
}

impl ConfigError {
    /// Relocates an error in a class of `port` to the TOML table that generated the class. For a class from a CSV
    /// file, it also prepends the location of the first row.
    pub(crate) fn with_class_origin(self, port: &PortConfig) -> Self {
        self.with_rule_origin(port, 0)
    }

    /// Relocates an error in a class of `port` to the TOML table that generated the class. For a class from a CSV
    /// file, it also prepends the location of the row that defines the rule at `rule_index`.
    pub(crate) fn with_rule_origin(self, port: &PortConfig, rule_index: usize) -> Self {
        self.map_class_locations(|class_index| {
            let class = port.classes.get(class_index)?;
            let table_index = class.provenance.table_index().map_or(class_index, |index| index as usize);
            Some((table_index, class.get_csv_row(rule_index).map(|row| port.csv_files.format_location(row))))
        })
    }
}
