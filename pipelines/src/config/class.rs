//! The `[[port.class]]` table.

use std::{
    ops::{Deref, DerefMut},
    sync::Arc,
};

use compact_str::CompactString;
use fairswitch_sched::Scheduler;
use fairswitch_units::{Nanos, Rate, Size};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::{
    AqmKind, ChannelConfig, Dscp, Exceed, FairHosts, FrameKind, Police, QueueLimit, Weight,
    provenance::{CsvRow, Provenance},
    rule::{FieldValue, Prefix, Rule},
    scalar::{OneOrMoreSchema, TextVisitor, deserialize_one_or_more},
    template::Template,
};

/// The configuration of a class. The name, rules and provenance are stored per class. The other keys are reached
/// through `Deref`, and are shared copy-on-write between classes with equal values, such as the subscribers of one
/// service plan.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(from = "ClassTable", into = "ClassTable")]
pub(crate) struct ClassConfig {
    pub(crate) name: CompactString,
    /// Empty for the default class.
    pub(crate) rules: SmallVec<[Rule; 1]>,
    pub(crate) provenance: Provenance,
    /// The other keys. Its `name` and `rules` are empty.
    pub(super) shared_keys: Arc<ClassTable>,
}

/// A reference-counted class that configurations and plans share. Unlike `std`'s `Arc`, it has no weak count.
pub(crate) type SharedClass = triomphe::Arc<ClassConfig>;

/// A `[[port.class]]` table.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a [[port.class]] table")]
pub(crate) struct ClassTable {
    /// The name of the class in commands and reports.
    name: Box<str>,
    /// The rules that select the class's packets. A leaf without rules is the default class.
    #[serde(default, rename = "match", skip_serializing_if = "<[Rule]>::is_empty")]
    #[serde(deserialize_with = "deserialize_one_or_more::<_, Rule, _>")]
    #[schemars(with = "OneOrMoreSchema<Rule>")]
    rules: Box<[Rule]>,
    /// The name of the parent class.
    pub(crate) parent: Option<Box<str>>,
    /// Makes the class a parent even while it has no children.
    pub(crate) is_parent: Option<bool>,
    /// The discipline among a parent's children.
    pub(crate) scheduler: Option<Scheduler>,
    /// The class's share of the bandwidth, relative to its siblings.
    pub(crate) weight: Option<Weight>,
    /// The reserved rate.
    pub(crate) min_rate: Option<Rate>,
    /// The maximum rate.
    pub(crate) max_rate: Option<Rate>,
    /// The bytes that may arrive at once within the contract.
    pub(crate) burst: Option<Size>,
    /// The maximum queueing delay before a packet's transmission starts.
    pub(crate) delay: Option<Nanos>,
    /// The maximum delay variation: a packet is held for `delay` minus `jitter`.
    pub(crate) jitter: Option<Nanos>,
    /// The strict priority. Lower values are served first.
    pub(crate) priority: Option<u32>,
    /// The maximum queue length.
    pub(crate) limit: Option<QueueLimit>,
    /// A token-bucket meter.
    pub(crate) police: Option<Box<Police>>,
    /// The code point for packets that pass the meter.
    pub(crate) set_dscp: Option<Dscp>,
    /// How RTP video frames are identified, so that whole video frames are dropped.
    pub(crate) frames: Option<FrameKind>,
    /// An emulated channel with outages.
    pub(crate) channel: Option<Box<ChannelConfig>>,
    /// The maximum credit that the class accumulates for failed transmission attempts.
    pub(crate) credit_limit: Option<Size>,
    /// The delay after a failed transmission attempt.
    pub(crate) retry_period: Option<Nanos>,
    /// Under `elf`, the maximum factor by which failed attempts multiply the class's weight.
    pub(crate) power_factor: Option<Factor>,
    /// Under `cif-q`, the fraction of its service that a leading class keeps while lagging classes are compensated.
    pub(crate) lead_share: Option<Factor>,
    /// The active queue management algorithm.
    pub(crate) aqm: Option<AqmKind>,
    /// The AQM's target queueing delay.
    pub(crate) target: Option<Nanos>,
    /// How long the queueing delay may exceed `target` before the AQM drops or marks.
    pub(crate) interval: Option<Nanos>,
    /// The address, source or destination, whose hosts get equal shares before their flows do.
    pub(crate) fair_hosts: Option<FairHosts>,
    /// ECT(1) packets that have waited longer than this are marked.
    pub(crate) ce_threshold: Option<Nanos>,
    /// The template, until [`super::PortConfig::expand_templates`] replaces it.
    #[schemars(skip)]
    pub(crate) each: Option<Box<Template>>,
}

/// A number without a unit.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, schemars::JsonSchema)]
pub(crate) struct Factor(pub(crate) f64);

impl<'de> Deserialize<'de> for Factor {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let parse =
            |text: &str| text.trim().parse().map(Factor).map_err(|_| format!("{text:.40} is not a number"));
        deserializer.deserialize_any(TextVisitor { expecting: "a number", parse })
    }
}

impl ClassConfig {
    /// Creates a class called `name` with no other keys.
    pub(crate) fn with_name(name: &str) -> Self {
        Self { name: name.into(), ..Self::default() }
    }

    /// Returns the CSV row that defines the rule at `rule_index`, or `None` if the class is not from a CSV file.
    pub(crate) fn get_csv_row(&self, rule_index: usize) -> Option<CsvRow> {
        self.provenance.rows().get(rule_index).copied()
    }

    /// Iterates over the source and destination IP prefixes in the rules.
    pub(crate) fn iter_prefixes(&self) -> impl Iterator<Item = &Prefix> {
        let terms = self.rules.iter().flat_map(|rule| &rule.0);
        terms
            .filter_map(|(_, value)| if let FieldValue::Prefix(prefix) = value { Some(prefix) } else { None })
    }

    /// Returns the weight, 1 by default.
    pub(crate) fn weight(&self) -> f64 {
        self.weight.map_or(1.0, |weight| weight.0)
    }

    /// Returns the policer's rate if it drops excess packets, and `None` if it re-marks them or is absent.
    pub(crate) fn get_policer_drop_rate(&self) -> Option<Rate> {
        self.police.as_ref().filter(|police| police.exceed == Exceed::Drop).map(|police| police.rate)
    }
}

impl From<ClassTable> for ClassConfig {
    fn from(mut table: ClassTable) -> Self {
        let name = std::mem::take(&mut table.name);
        let rules = std::mem::take(&mut table.rules);
        Self {
            name: name.into(),
            rules: rules.into_iter().collect(),
            provenance: Provenance::default(),
            shared_keys: Arc::new(table),
        }
    }
}

impl From<ClassConfig> for ClassTable {
    fn from(class: ClassConfig) -> Self {
        Self {
            name: class.name.into(),
            rules: class.rules.into_boxed_slice(),
            ..Arc::unwrap_or_clone(class.shared_keys)
        }
    }
}

impl Deref for ClassConfig {
    type Target = ClassTable;

    fn deref(&self) -> &ClassTable {
        &self.shared_keys
    }
}

impl DerefMut for ClassConfig {
    fn deref_mut(&mut self) -> &mut ClassTable {
        Arc::make_mut(&mut self.shared_keys)
    }
}

impl Police {
    /// A default bucket holds the tokens of this duration. A policer drops whole TCP windows, after which the sender
    /// waits 200 ms for a timeout; a smaller bucket would overflow during that wait.
    const DEFAULT_BURST_TIME: Nanos = Nanos(250 * Nanos::MILLISECOND.0);
    /// A default bucket also holds this many full-size frames, which one 64 KiB GSO segment produces.
    const DEFAULT_BURST_FRAMES: u64 = 48;

    /// Returns the bucket size in bytes: the policer's own `burst` if set. The default is the largest of the tokens for
    /// `DEFAULT_BURST_TIME`, `DEFAULT_BURST_FRAMES` frames of `max_frame_bytes`, and the `burst` of `class`.
    pub(crate) fn compute_bucket_depth(&self, class: &ClassConfig, max_frame_bytes: u32) -> u64 {
        let min_depth =
            (Self::DEFAULT_BURST_FRAMES * u64::from(max_frame_bytes)).max(class.burst.unwrap_or_default().0);
        self.burst.map_or_else(
            || self.rate.compute_size_in(Self::DEFAULT_BURST_TIME).0.max(min_depth),
            |burst| burst.0,
        )
    }
}
