//! The report that `--report` writes and the control socket returns. Its fields are the JSON keys.
//!
//! A sweep is one periodic reading of the counters of all of a port's classes. A guarantee violation is a packet that
//! was late or dropped although it was within its class's guaranteed rate and burst. A channel is a class's own link to
//! its receiver, such as a radio link, on which transmissions fail while it is bad.

use std::{collections::BTreeMap, fmt};

use fairswitch_datapath::egress::BrokenPromises;
use fairswitch_units::Rate;
use serde::{Deserialize, Serialize};

use super::{
    delay_buckets::DelayBuckets,
    interval::{HistoryPoint, RecentStats},
};
use crate::plan::EffectiveGuarantee;

/// Packets dropped, by reason. A reason that has not occurred is absent.
pub type DropCounts = BTreeMap<String, u64>;

/// The counters of a whole switch.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Report {
    /// Seconds since forwarding started.
    pub elapsed_s: f64,
    /// Packet buffers that were not returned to their pools after the ports closed. Only in a final report.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub buffers_leaked: Option<u64>,
    /// Why the configuration was rejected at start-up, while the switch runs the stored one in its place.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fallback_reason: Option<String>,
    /// Why the state directory could not be read or written.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub state_error: Option<String>,
    /// The ports, in the order of the configuration file.
    pub ports: Vec<PortReport>,
    /// The lcores. Empty in virtual time.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub lcores: Vec<LcoreReport>,
}

/// The load and stalls of an lcore.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LcoreReport {
    /// The number of the lcore's CPU.
    pub lcore: u32,
    /// The total time spent processing packets, in seconds.
    pub busy_s: f64,
    /// The fraction of the last second spent processing packets.
    pub recent_busy: f64,
    /// The longest gap between two polls of the ports, excluding the idle sleep that `rest` configures.
    pub longest_stall_ns: u64,
    /// The longest gap between two polls in the last minute, excluding the idle sleep.
    pub recent_stall_ns: u64,
}

/// The counters of a port.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PortReport {
    /// The port's name in the configuration.
    pub name: String,
    /// The active scheduling discipline.
    pub scheduler: String,
    /// The configured `rate`, or else the link speed if that is known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rate_bps: Option<u64>,
    /// Frames received.
    pub rx_packets: u64,
    /// Bytes received, without the FCS.
    pub rx_bytes: u64,
    /// Frames sent.
    pub tx_packets: u64,
    /// Bytes sent, without the FCS.
    pub tx_bytes: u64,
    /// Drops that no class counts. Each drop is counted once: here or in a class.
    pub drops: DropCounts,
    /// Absent in virtual time, where there is no device.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub device: Option<DeviceReport>,
    /// The guarantee violations of all the port's classes, including removed ones.
    #[serde(default)]
    pub broken_promises: BrokenPromises,
    /// The port's traffic in the latest sweep. Only a running switch reports it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub recent: Option<RecentStats>,
    /// The last hour, if a [`ClassQuery`](super::ClassQuery) requested history.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub history: Vec<HistoryPoint>,
    /// The number of classes that matched a [`ClassQuery`](super::ClassQuery), before its limit was applied.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub matched: Option<u64>,
    /// The classes, in the order of the configuration file or of a [`ClassQuery`](super::ClassQuery).
    pub classes: Vec<ClassReport>,
}

/// A device's link state, and the frames that it lost outside the data path.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DeviceReport {
    /// Whether the link is up.
    pub link_up: bool,
    /// The link's speed, if it is up and the driver knows.
    pub speed_bps: Option<u64>,
    /// Frames dropped because the device's RX ring was full: the lcore did not keep up.
    pub rx_missed: u64,
    /// Frames that arrived corrupted, or could not be converted to packets.
    pub rx_errors: u64,
    /// Frames that the device accepted, and that count as sent, but that it failed to transmit.
    pub tx_errors: u64,
}

impl DeviceReport {
    /// Builds a report from the link state and the three error counters. `speed` is ignored unless `link_up`.
    pub fn new(link_up: bool, speed: Option<Rate>, [rx_missed, rx_errors, tx_errors]: [u64; 3]) -> Self {
        Self {
            link_up,
            speed_bps: if link_up { speed.map(|speed| speed.0) } else { None },
            rx_missed,
            rx_errors,
            tx_errors,
        }
    }

    /// The link's speed.
    pub fn speed(&self) -> Option<Rate> {
        self.speed_bps.map(Rate)
    }

    /// Lists a link that is down and the nonzero error counters. Returns an empty string for a healthy device.
    pub fn format_errors(&self) -> String {
        let mut errors = Vec::new();
        if !self.link_up {
            errors.push("link down".to_string());
        }
        for (label, count) in
            [("missed", self.rx_missed), ("RX errors", self.rx_errors), ("TX errors", self.tx_errors)]
        {
            if count > 0 {
                errors.push(format!("{count} {label}"));
            }
        }
        errors.join(", ")
    }
}

/// The counters of a class. Offered packets are the sum of those sent, queued and dropped.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ClassReport {
    /// The class's name in the configuration.
    pub name: String,
    /// The name of the parent class.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub parent: Option<String>,
    /// Whether the class has children. Its counters are then the sums of theirs, so exclude it from totals.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_parent: bool,
    /// The configured `max_rate`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_rate_bps: Option<u64>,
    /// Packets that the `aqm` marked with ECN instead of dropping. Present if the class has an `aqm` or has marked
    /// any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub marked_packets: Option<u64>,
    /// Packets classified into the class.
    pub offered_packets: u64,
    /// Packets that the device accepted.
    pub tx_packets: u64,
    /// Bytes sent, without the FCS.
    pub tx_bytes: u64,
    /// Bytes sent including padding, overhead and framing, as rates count them.
    pub tx_cost_bytes: u64,
    /// Packets still in the switch.
    pub queued_packets: u64,
    /// Packets dropped.
    pub drops: DropCounts,
    /// The delay from arrival to the start of transmission.
    pub delay_ns: DelaySummary,
    /// The significant digits of the percentiles in `delay_ns`. With 0, each is only an upper bound.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub delay_digits: Option<u8>,
    /// Guarantee violations. Absent until the first.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub broken_promises: Option<BrokenPromises>,
    /// The `elapsed_s` at which the latest guarantee violation was detected.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_broken_s: Option<f64>,
    /// The traffic in the latest sweep. Present on a running switch once the class has had a packet.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub recent: Option<RecentStats>,
    /// The effective guarantee. Like `addresses`, `is_found` and `history`, it is set only in the result of a
    /// [`ClassQuery`](super::ClassQuery).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub guaranteed: Option<EffectiveGuarantee>,
    /// The first eight IP prefixes of the class's rules.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub addresses: Vec<String>,
    /// Whether the class matched the search itself, rather than being an ancestor or a child of a match.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_found: bool,
    /// The last five minutes.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub history: Vec<HistoryPoint>,
    /// Present for a class that has a `channel` key, or whose channel has been reported bad.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub channel: Option<ChannelReport>,
    /// The class has been removed, and is listed until its queue is empty.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub removed: bool,
    #[serde(skip)]
    pub(super) histogram: Option<Box<DelayBuckets>>,
}

/// The state of a class's channel.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ChannelReport {
    /// The actual state, which the scheduler learns only by attempting to send.
    pub state: ChannelState,
    /// Transmission attempts that used link time and sent nothing.
    pub failed_tries: u64,
    /// The compensation due for failed attempts. It is negative after a slight overcompensation.
    pub credit_bytes: i64,
}

/// Whether a transmission attempt would succeed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[allow(missing_docs)]
pub enum ChannelState {
    Good,
    Bad,
}

impl fmt::Display for ChannelReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let state = if self.state == ChannelState::Bad { "bad" } else { "good" };
        write!(f, "channel {state}, {} failed tries, {} B of credit", self.failed_tries, self.credit_bytes)
    }
}

/// A summary of delays in nanoseconds, all 0 if there were none. `min` and `max` are exact.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct DelaySummary {
    pub min: u64,
    pub p50: u64,
    pub p99: u64,
    pub max: u64,
}
