//! The description of a packet in an `explain` or `classify` request.

use fairswitch_units::text::format_suggestion;
use serde::{Deserialize, Serialize};

use crate::config::{
    ConfigError, ensure_valid,
    rule::{Field, FieldValue, Rule},
};

/// Every field and its name, in the order of the headers.
pub(super) const FIELD_NAMES: [(Field, &str); 13] = [
    (Field::InPort, "in_port"),
    (Field::SrcMac, "src_mac"),
    (Field::DstMac, "dst_mac"),
    (Field::Ethertype, "ethertype"),
    (Field::Vlan, "vlan"),
    (Field::InnerVlan, "inner_vlan"),
    (Field::Pcp, "pcp"),
    (Field::SrcIp, "src_ip"),
    (Field::DstIp, "dst_ip"),
    (Field::Dscp, "dscp"),
    (Field::Proto, "proto"),
    (Field::SrcPort, "src_port"),
    (Field::DstPort, "dst_port"),
];

pub(super) fn get_field_name(field: Field) -> &'static str {
    FIELD_NAMES[field as usize].1
}

/// Some or all of a packet's fields, as they are when it arrives.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct PacketFields {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) fields: Option<Rule>,
    /// Whether the fields were read from a frame. If so, a field that is not listed is absent, except for `in_port`.
    #[serde(default)]
    pub(super) is_captured: bool,
    /// Whether the fields were read from behind a due-date tag, as only a port with `due_date_tag` does.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) has_due_date: bool,
}

/// Returns a rule with `terms`, or `None` if there are none, since a `match` table cannot be empty.
pub(super) fn build_rule(terms: Vec<(Field, FieldValue)>) -> Option<Rule> {
    (!terms.is_empty()).then(|| Rule(terms.into()))
}

impl PacketFields {
    /// Parses `words` of the form `FIELD=VALUE`, with the fields and values of `match`.
    pub fn parse(words: &[String]) -> Result<PacketFields, ConfigError> {
        let parse_term = |word: &String| {
            let (name, text) = word
                .split_once('=')
                .ok_or_else(|| format!("{word:?} is not FIELD=VALUE, such as dst_ip=192.0.2.1"))?;
            let &(field, name) =
                FIELD_NAMES.iter().find(|(_, known)| *known == name.trim()).ok_or_else(|| {
                    format!(
                        "unknown field {name:?}: {}",
                        format_suggestion(name, FIELD_NAMES.map(|(_, name)| name))
                    )
                })?;
            Ok((field, field.parse_value(text).map_err(|cause| format!("`{name}`: {cause}"))?))
        };
        let terms = words.iter().map(parse_term).collect::<Result<_, String>>().map_err(ConfigError::new)?;
        let packet = PacketFields { fields: build_rule(terms), ..PacketFields::default() };
        packet.to_field_values()?;
        Ok(packet)
    }

    /// The given fields, each with its value.
    pub(super) fn terms(&self) -> &[(Field, FieldValue)] {
        self.fields.as_ref().map_or(&[], |rule| &rule.0)
    }

    /// Returns the value of each field, in the order of [`FIELD_NAMES`]. Fails for a list, a range or a prefix.
    pub(super) fn to_field_values(&self) -> Result<[Option<FieldValue>; FIELD_NAMES.len()], ConfigError> {
        let mut values = [const { None }; FIELD_NAMES.len()];
        for (field, value) in self.terms() {
            let is_single = match value {
                FieldValue::Range(low, high) => low == high,
                FieldValue::Prefix(prefix) => {
                    prefix.length == if prefix.address.is_ipv4() { 32 } else { 128 }
                }
                FieldValue::Port(_) | FieldValue::Mac(_) => true,
            };
            let is_first = values[*field as usize].replace(value.clone()).is_none();
            ensure_valid(is_single && is_first, "", || {
                format!(
                    "a packet has one `{}`: give a single value, not several, a range or a prefix",
                    get_field_name(*field)
                )
            })?;
        }
        Ok(values)
    }
}
