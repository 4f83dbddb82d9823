//! The value types of port and class keys, other than rates, sizes, times and match rules.

use std::{fmt, net::SocketAddr, str::FromStr};

use fairswitch_units::{Nanos, Rate, Size, serde_as_text};

use super::Dscp;

/// A class's relative share of the bandwidth: a finite, non-negative number.
#[derive(Clone, Copy, Debug, PartialEq, schemars::JsonSchema)]
pub(crate) struct Weight(pub(crate) f64);

impl<'de> serde::Deserialize<'de> for Weight {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(super::scalar::TextVisitor {
            expecting: "a number from 0",
            parse: Weight::from_str,
        })
    }
}

impl serde::Serialize for Weight {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if self.0.fract() == 0.0 {
            serializer.serialize_u64(self.0 as u64)
        } else {
            serializer.serialize_f64(self.0)
        }
    }
}

impl FromStr for Weight {
    type Err = String;

    fn from_str(text: &str) -> Result<Weight, String> {
        match text.trim().parse::<f64>() {
            Ok(weight) if weight == 0.0 || (1e-15..=1e15).contains(&weight) => Ok(Weight(weight.abs())),
            _ => Err(format!("{text:.40} is not a weight: give 0, or a number from 1e-15 to 1e15")),
        }
    }
}

/// The maximum length of a class's queue: in packets, in bytes, or as a transmission time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum QueueLimit {
    Packets(u32),
    Size(Size),
    Time(Nanos),
}

impl FromStr for QueueLimit {
    type Err = String;

    fn from_str(text: &str) -> Result<QueueLimit, String> {
        let count = text.trim().trim_end_matches("packets").trim_end_matches('p').trim();
        let limit = if count.parse::<f64>().is_ok() {
            count.parse().ok().map(QueueLimit::Packets)
        } else {
            text.parse().map(QueueLimit::Size).or_else(|_| text.parse().map(QueueLimit::Time)).ok()
        };
        match limit {
            Some(QueueLimit::Packets(0) | QueueLimit::Size(Size(0)) | QueueLimit::Time(Nanos(0))) => {
                Err("a limit of 0 would drop every packet".into())
            }
            Some(limit) => Ok(limit),
            None => Err(format!(
                "{text:?} is not a limit: give packets (100), a size (\"64KB\") or a time (\"20ms\")"
            )),
        }
    }
}

impl fmt::Display for QueueLimit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            QueueLimit::Packets(packets) => packets.fmt(f),
            QueueLimit::Size(size) => size.fmt(f),
            QueueLimit::Time(time) => time.fmt(f),
        }
    }
}

serde_as_text!(QueueLimit, "a number of packets, a size or a time");

/// Whether contracts that cannot all be met are an error or a warning.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize, serde::Serialize, schemars::JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Admission {
    Strict,
    Warn,
}

/// Deserializes `ADDRESS:PORT`. The only accepted host name is `localhost`. For use with `deserialize_with`.
pub(super) fn deserialize_listen_address<'de, D: serde::Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<SocketAddr>, D::Error> {
    let parse = |text: &str| {
        let address = text.trim().replacen("localhost:", "127.0.0.1:", 1).parse();
        address
            .map(Some)
            .map_err(|_| format!("{text:?} is not an address and a port, such as \"127.0.0.1:9477\""))
    };
    deserializer.deserialize_any(super::scalar::TextVisitor { expecting: "an address and a port", parse })
}

/// A token-bucket meter.
#[derive(Clone, Copy, Debug, PartialEq, serde::Deserialize, serde::Serialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a table such as { rate = \"10Mbit\", burst = \"32KB\" }")]
pub(crate) struct Police {
    pub(crate) rate: Rate,
    pub(crate) burst: Option<Size>,
    #[serde(default)]
    pub(crate) exceed: Exceed,
}

/// The action for a packet that exceeds the policer's rate: drop it, or set its DSCP.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, serde::Deserialize, serde::Serialize, schemars::JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Exceed {
    #[default]
    Drop,
    Dscp(Dscp),
}

/// The source of a video frame's priority: its H.264 headers, or its DSCP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize, serde::Serialize, schemars::JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum FrameKind {
    #[serde(alias = "H264")]
    H264,
    #[serde(alias = "DSCP")]
    Dscp,
}

/// An active queue management algorithm.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize, serde::Serialize, schemars::JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum AqmKind {
    Codel,
    #[serde(alias = "fq-codel")]
    FqCodel,
}

/// The address that identifies a packet's host for per-host fairness under flow queueing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize, serde::Serialize, schemars::JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum FairHosts {
    Src,
    Dst,
}

/// Which class gets a packet that the rules of several match.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize, serde::Serialize, schemars::JsonSchema,
)]
#[serde(rename_all = "snake_case")]
pub(crate) enum MatchOrder {
    /// The first matching class in the file.
    #[default]
    File,
    /// The class whose rule matches the most IP address bits; on a tie, the first in the file.
    #[serde(alias = "longest-prefix")]
    LongestPrefix,
}

/// An emulated channel: either the mean durations of its good and bad states, or a list of outages.
#[derive(Clone, Debug, PartialEq, serde::Deserialize, serde::Serialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a table such as { good = \"1s\", bad = \"100ms\" }")]
pub(crate) struct ChannelConfig {
    pub(crate) good: Option<Nanos>,
    pub(crate) bad: Option<Nanos>,
    pub(crate) seed: Option<u64>,
    pub(crate) outages: Option<std::sync::Arc<[(Nanos, Nanos)]>>,
}

/// An inclusive range of VLAN IDs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct VlanRange(pub(crate) u16, pub(crate) u16);

impl FromStr for VlanRange {
    type Err = String;

    fn from_str(text: &str) -> Result<VlanRange, String> {
        match super::rule::parse_range(text, "VLAN", 4094, &[])? {
            (0, _) => Err("VLANs go from 1 to 4094".into()),
            (low, high) => Ok(VlanRange(low, high)),
        }
    }
}

impl fmt::Display for VlanRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0 == self.1 { self.0.fmt(f) } else { write!(f, "{}-{}", self.0, self.1) }
    }
}

serde_as_text!(VlanRange, "a VLAN, or a range such as \"10-19\"");
