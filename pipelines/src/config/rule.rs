//! `match` tables: their fields, and the parsing of each field's values.

use std::{fmt, net::IpAddr, str::FromStr};

use fairswitch_datapath::wire::MacAddress;
use fairswitch_units::{serde_as_text, text::format_suggestion};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser::SerializeMap};
use smallvec::SmallVec;

use super::scalar::{OneOrMoreSeed, TextVisitor};

/// A header field that a rule can test.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize, schemars::JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Field {
    InPort,
    SrcMac,
    DstMac,
    Ethertype,
    Vlan,
    InnerVlan,
    Pcp,
    SrcIp,
    DstIp,
    Dscp,
    Proto,
    SrcPort,
    DstPort,
}

/// A value that a header field is compared with.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum FieldValue {
    /// The name of an ingress port.
    Port(Box<str>),
    Mac(MacAddress),
    /// An inclusive range of numbers.
    Range(u16, u16),
    Prefix(Prefix),
}

/// One `match` table, as a list of terms. Terms with the same field are adjacent and are alternatives; all fields must
/// match.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Rule(pub(crate) SmallVec<[(Field, FieldValue); 1]>);

/// An IP prefix: the leading `length` bits of `address`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Prefix {
    pub(crate) address: IpAddr,
    pub(crate) length: u8,
}

/// A Diffserv code point.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dscp(pub u8);

/// Symbolic names and their numeric values.
type NameTable = &'static [(&'static str, u16)];

#[rustfmt::skip]
const ETHERTYPES: NameTable = &[
    ("ipv4", 0x0800), ("ip", 0x0800), ("arp", 0x0806), ("rarp", 0x8035), ("ipv6", 0x86dd), ("lacp", 0x8809),
    ("mpls", 0x8847), ("pppoe-discovery", 0x8863), ("pppoe", 0x8864), ("pppoe-session", 0x8864),
    ("eapol", 0x888e), ("lldp", 0x88cc), ("macsec", 0x88e5), ("ptp", 0x88f7),
];
#[rustfmt::skip]
const PROTOCOLS: NameTable = &[
    ("icmp", 1), ("igmp", 2), ("ipip", 4), ("tcp", 6), ("udp", 17), ("dccp", 33), ("ipv6", 41), ("rsvp", 46),
    ("gre", 47), ("esp", 50), ("ah", 51), ("icmpv6", 58), ("icmp6", 58), ("ipv6-icmp", 58), ("ospf", 89),
    ("pim", 103), ("vrrp", 112), ("l2tp", 115), ("sctp", 132), ("udplite", 136),
];
#[rustfmt::skip]
const DSCP_NAMES: NameTable = &[
    ("cs0", 0), ("be", 0), ("df", 0), ("default", 0), ("le", 1), ("cs1", 8), ("af11", 10), ("af12", 12),
    ("af13", 14), ("cs2", 16), ("af21", 18), ("af22", 20), ("af23", 22), ("cs3", 24), ("af31", 26),
    ("af32", 28), ("af33", 30), ("cs4", 32), ("af41", 34), ("af42", 36), ("af43", 38), ("cs5", 40),
    ("va", 44), ("voice-admit", 44), ("ef", 46), ("cs6", 48), ("cs7", 56),
];

/// Parses `text` as a decimal or hexadecimal number up to `max`, or as one of `names`. `label` names the quantity in
/// errors.
fn parse_number(text: &str, label: &str, max: u16, names: NameTable) -> Result<u16, String> {
    let lower = text.trim().to_ascii_lowercase();
    if let Some(&(_, value)) = names.iter().find(|(name, _)| *name == lower) {
        return Ok(value);
    }
    let parsed = lower.strip_prefix("0x").map_or_else(|| lower.parse(), |hex| i64::from_str_radix(hex, 16));
    match parsed {
        Ok(value) if (0..=i64::from(max)).contains(&value) => Ok(value as u16),
        Err(_) if !names.is_empty() => Err(format!(
            "unknown {label} {text:?}: {}",
            format_suggestion(text, names.iter().map(|(name, _)| *name))
        )),
        _ => Err(format!("{text:?} is not a {label}: it goes from 0 to {max}")),
    }
}

/// Parses `text` as `low-high`, or as one value in the syntax of [`parse_number`]. Returns the inclusive bounds.
pub(super) fn parse_range(text: &str, label: &str, max: u16, names: NameTable) -> Result<(u16, u16), String> {
    let single_value = parse_number(text, label, max, names);
    let (Err(_), Some((low, high))) = (&single_value, text.split_once(['-', '\u{2013}'])) else {
        return single_value.map(|value| (value, value));
    };
    if low.is_empty() {
        return single_value.map(|value| (value, value));
    }
    let low = parse_number(low, label, max, &[])?;
    let high = parse_number(high, label, max, &[])?;
    if low > high {
        return Err(format!("the range {text:?} runs backwards: write \"{high}-{low}\""));
    }
    Ok((low, high))
}

impl Field {
    /// Parses `text` as a value of this field.
    pub(crate) fn parse_value(self, text: &str) -> Result<FieldValue, String> {
        let (label, max, names): (&str, u16, NameTable) = match self {
            Field::InPort => return Ok(FieldValue::Port(text.into())),
            Field::SrcMac | Field::DstMac => return text.parse().map(FieldValue::Mac),
            Field::SrcIp | Field::DstIp => return text.parse().map(FieldValue::Prefix),
            Field::Ethertype => ("EtherType", u16::MAX, ETHERTYPES),
            Field::Vlan | Field::InnerVlan => ("VLAN", 4095, &[]),
            Field::Pcp => ("priority code point", 7, &[]),
            Field::Dscp => ("DSCP", 63, DSCP_NAMES),
            Field::Proto => ("protocol", 255, PROTOCOLS),
            Field::SrcPort | Field::DstPort => ("port number", u16::MAX, &[]),
        };
        let (low, high) = parse_range(text, label, max, names)?;
        if self == Field::Ethertype && low == high && fairswitch_datapath::wire::is_vlan_tag(low) {
            return Err(
                "`ethertype` is the type behind the VLAN tags: use vlan = \"0-4095\" for tagged frames"
                    .into(),
            );
        }
        Ok(FieldValue::Range(low, high))
    }
}

impl Rule {
    /// Iterates over the terms, grouped into one slice for each field.
    pub(crate) fn iter_field_terms(&self) -> impl Iterator<Item = &[(Field, FieldValue)]> {
        self.0.chunk_by(|a, b| a.0 == b.0)
    }
}

impl Prefix {
    /// Whether every address of `other` is in this prefix.
    pub(crate) fn contains(&self, other: &Prefix) -> bool {
        let common_bits = match (self.address, other.address) {
            (IpAddr::V4(own), IpAddr::V4(other)) => (own.to_bits() ^ other.to_bits()).leading_zeros(),
            (IpAddr::V6(own), IpAddr::V6(other)) => (own.to_bits() ^ other.to_bits()).leading_zeros(),
            _ => return false,
        };
        self.length <= other.length && common_bits >= self.length.into()
    }
}

impl FromStr for Prefix {
    type Err = String;

    fn from_str(text: &str) -> Result<Prefix, String> {
        let (address, length) =
            text.trim().split_once('/').map_or((text.trim(), None), |(a, l)| (a, Some(l)));
        let address: IpAddr = address
            .parse()
            .map_err(|_| format!("{text:?} is not an IP address or a prefix such as \"10.0.0.0/8\""))?;
        let bits = if address.is_ipv4() { 32 } else { 128 };
        let length = length.map_or(Ok(bits), |length| parse_number(length, "prefix length", bits, &[]))?;
        Ok(Prefix { address, length: length as u8 })
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.address, self.length) {
            (IpAddr::V4(_), 32) | (IpAddr::V6(_), 128) => write!(f, "{}", self.address),
            (address, length) => write!(f, "{address}/{length}"),
        }
    }
}

impl FromStr for Dscp {
    type Err = String;

    fn from_str(text: &str) -> Result<Dscp, String> {
        parse_number(text, "DSCP", 63, DSCP_NAMES).map(|value| Dscp(value as u8))
    }
}

impl fmt::Display for Dscp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match DSCP_NAMES.iter().find(|&&(_, value)| value == u16::from(self.0)) {
            Some((name, _)) => f.write_str(name),
            None => write!(f, "{}", self.0),
        }
    }
}

serde_as_text!(Dscp, "a DSCP such as 46 or \"ef\"");

impl<'de> Deserialize<'de> for Rule {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Rule, D::Error> {
        deserializer.deserialize_map(RuleVisitor)
    }
}

/// Deserializes a `match` table.
struct RuleVisitor;

impl<'de> de::Visitor<'de> for RuleVisitor {
    type Value = Rule;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a table such as { dscp = \"ef\" }")
    }

    fn visit_map<A: de::MapAccess<'de>>(self, mut table: A) -> Result<Rule, A::Error> {
        let mut terms = SmallVec::new();
        while let Some(field) = table.next_key::<Field>()? {
            let seed = TextVisitor {
                expecting: "a number or a string",
                parse: move |text: &str| field.parse_value(text),
            };
            terms.extend(table.next_value_seed(OneOrMoreSeed(seed))?.into_iter().map(|value| (field, value)));
        }
        if terms.is_empty() {
            return Err(de::Error::custom(
                "a `match` without a field would take every packet: give it one, or remove it to make the default class",
            ));
        }
        Ok(Rule(terms))
    }
}

impl Serialize for FieldValue {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            FieldValue::Port(name) => serializer.serialize_str(name),
            FieldValue::Mac(mac) => serializer.collect_str(mac),
            FieldValue::Prefix(prefix) => serializer.collect_str(prefix),
            FieldValue::Range(low, high) if low == high => serializer.serialize_u16(*low),
            FieldValue::Range(low, high) => serializer.collect_str(&format_args!("{low}-{high}")),
        }
    }
}

impl Serialize for Rule {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut table = serializer.serialize_map(None)?;
        for terms in self.iter_field_terms() {
            match terms {
                [(field, value)] => table.serialize_entry(field, value)?,
                _ => table.serialize_entry(
                    &terms[0].0,
                    &terms.iter().map(|(_, value)| value).collect::<Vec<_>>(),
                )?,
            }
        }
        table.end()
    }
}
