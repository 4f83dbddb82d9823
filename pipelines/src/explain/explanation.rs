//! An explanation, as JSON and as text.

use std::fmt;

use fairswitch_units::{Rate, text::escape_control_chars};
use serde::{Deserialize, Serialize};

use super::{packet_fields::get_field_name, source::ConfigLocation};
use crate::{
    config::{
        MatchOrder,
        rule::{Field, FieldValue, Rule},
    },
    plan::EffectiveGuarantee,
};

/// The number of alternatives that the text form lists for one field.
const MAX_LISTED_ALTERNATIVES: usize = 8;

/// Which class of a port gets a packet, and why.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Explanation {
    pub(super) port: String,
    pub(super) match_order: MatchOrder,
    /// The fields as the rules see them.
    pub(super) packet: Option<Rule>,
    /// A sentence for each field value that was inferred.
    pub(super) assumed: Vec<String>,
    /// The names of the fields whose values are unknown.
    pub(super) not_given: Vec<String>,
    pub(super) class: ExplainedClass,
    /// The ancestors of `class`, nearest first.
    pub(super) parents: Vec<ExplainedClass>,
    /// The winning rule, or `None` if the packet goes to the default class.
    pub(super) rule: Option<ExplainedRule>,
    /// The other rules that match, with lower precedence.
    pub(super) also_fits: ExplainedRules,
    /// The other classes' rules that would win for some values of the unknown fields.
    pub(super) could_win: ExplainedRules,
}

/// The name of a packet's class, and the index of the class's rule that matched. `rule` is `None` if no rule matched,
/// so that the packet goes to the default class.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Deserialize, Serialize)]
pub struct Classification {
    pub(super) class: String,
    pub(super) rule: Option<usize>,
}

/// Where a class or rule was defined.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub(super) struct ConfigOrigin {
    /// The definition as `FILE:LINE`.
    pub(super) source: Option<String>,
    pub(super) is_live_edit: bool,
    /// The table whose line has yet to be stored in `source`.
    #[serde(skip)]
    pub(super) location: Option<ConfigLocation>,
}

/// A class that an explanation names, with its guarantee.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(super) struct ExplainedClass {
    pub(super) name: String,
    #[serde(flatten)]
    pub(super) origin: ConfigOrigin,
    pub(super) guaranteed: EffectiveGuarantee,
    pub(super) max_rate_bps: Option<u64>,
}

/// A rule that an explanation names.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(super) struct ExplainedRule {
    pub(super) class: String,
    /// The rule's index among the rules of its class.
    pub(super) index: usize,
    #[serde(rename = "match")]
    pub(super) rule: Rule,
    #[serde(flatten)]
    pub(super) origin: ConfigOrigin,
    /// The fields that would have to be given to tell whether it matches.
    pub(super) missing: Vec<String>,
}

/// A number of rules, `count`, and those of them with the highest precedence.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(super) struct ExplainedRules {
    pub(super) count: usize,
    pub(super) rules: Vec<ExplainedRule>,
}

impl ConfigOrigin {
    pub(super) fn from_live_edit() -> ConfigOrigin {
        ConfigOrigin { is_live_edit: true, ..ConfigOrigin::default() }
    }
}

impl Explanation {
    /// Returns what [`super::classify_packets`] gives for the explained packet.
    pub fn to_classification(&self) -> Classification {
        Classification { class: self.class.name.clone(), rule: self.rule.as_ref().map(|rule| rule.index) }
    }
}

/// Formats `value` of `field` as the `explain` command accepts it.
fn format_value(field: Field, value: &FieldValue) -> String {
    let number = |number: u16| match field {
        Field::Ethertype => format!("{number:#06x}"),
        _ => number.to_string(),
    };
    match *value {
        FieldValue::Port(ref port) => port.to_string(),
        FieldValue::Mac(mac) => mac.to_string(),
        FieldValue::Prefix(prefix) => prefix.to_string(),
        FieldValue::Range(low, high) if low == high => number(low),
        FieldValue::Range(low, high) => format!("{}-{}", number(low), number(high)),
    }
}

/// Formats `rule`, or the fields of a packet, as `FIELD=VALUE` words.
fn format_rule(rule: &Rule) -> String {
    let field = |terms: &[(Field, FieldValue)]| {
        let mut values: Vec<_> = terms
            .iter()
            .take(MAX_LISTED_ALTERNATIVES)
            .map(|(field, value)| format_value(*field, value))
            .collect();
        if terms.len() > MAX_LISTED_ALTERNATIVES {
            values.push("...".into());
        }
        format!("{}={}", get_field_name(terms[0].0), values.join(","))
    };
    rule.iter_field_terms().map(field).collect::<Vec<_>>().join(" ")
}

impl fmt::Display for ConfigOrigin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.source, self.is_live_edit) {
            (Some(source), false) => f.write_str(source),
            (Some(source), true) => write!(f, "{source}, changed by a live edit"),
            (None, true) => f.write_str("a live edit"),
            (None, false) => f.write_str("added because the file has no default class"),
        }
    }
}

impl ExplainedClass {
    /// Formats the class's guaranteed rate, delay and jitter and its ceiling on one line.
    fn format_guarantees(&self) -> String {
        let EffectiveGuarantee { rate, delay, jitter, limited_by, .. } = &self.guaranteed;
        let rate = rate.map_or("no rate".into(), |rate| format!("{rate:#}"));
        let parts = [
            Some(limited_by.as_ref().map_or(rate.clone(), |cause| format!("{rate} ({cause})"))),
            delay.map(|delay| format!("delay at most {delay:#}")),
            jitter.map(|jitter| format!("jitter at most {jitter:#}")),
            self.max_rate_bps.map(|rate| format!("under a ceiling of {:#}", Rate(rate))),
        ];
        parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
    }
}

impl ExplainedRules {
    /// Returns a line for each listed rule, and a line that counts the unlisted rules.
    fn format_lines(&self) -> Vec<String> {
        let line = |ExplainedRule { class, rule, origin, missing, .. }: &ExplainedRule| {
            let condition = if missing.is_empty() {
                String::new()
            } else {
                format!(", depending on {}", missing.join(", "))
            };
            format!("{class:?} by {} ({origin}){condition}", format_rule(rule))
        };
        let omitted_count = self.count.saturating_sub(self.rules.len());
        self.rules
            .iter()
            .map(line)
            .chain((omitted_count > 0).then(|| format!("and {omitted_count} more")))
            .collect()
    }
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Explanation { port, class, .. } = self;
        let rule =
            self.rule.as_ref().map_or("none matches, so it goes to the default class".into(), |listed| {
                let order = match self.match_order {
                    MatchOrder::File => "the first that matches",
                    MatchOrder::LongestPrefix => "the longest prefix that matches",
                };
                format!("{} ({}), {order}", format_rule(&listed.rule), listed.origin)
            });
        let parent = |parent: &ExplainedClass| {
            format!("{:?} ({}), guaranteed {}", parent.name, parent.origin, parent.format_guarantees())
        };
        let not_given = (!self.not_given.is_empty())
            .then(|| format!("no rule matches on what was not given: {}", self.not_given.join(", ")));
        let sections = [
            ("packet", self.packet.iter().map(format_rule).collect()),
            ("class", vec![format!("{:?} on port {port:?} ({})", class.name, class.origin)]),
            ("rule", vec![rule]),
            ("guaranteed", vec![class.format_guarantees()]),
            ("parents", self.parents.iter().map(parent).collect()),
            ("also fits", self.also_fits.format_lines()),
            ("assumed", self.assumed.iter().cloned().chain(not_given).collect()),
            ("could win", self.could_win.format_lines()),
        ];
        for (heading, lines) in sections {
            for (index, line) in lines.iter().enumerate() {
                writeln!(f, "{:12}{}", if index == 0 { heading } else { "" }, escape_control_chars(line))?;
            }
        }
        Ok(())
    }
}
