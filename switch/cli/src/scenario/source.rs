//! The `[[source]]` table of a scenario, and its validation.

use std::{net::IpAddr, path::PathBuf};

use fairswitch_pipelines::{ConfigError, Dscp, deserialize_one_or_more, ensure_valid};
use fairswitch_units::{Nanos, Rate, Size, Time};
use serde::{Deserialize, Serialize};

/// The arrival process of a source. docs/lab.md describes each kind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum SourceKind {
    #[default]
    Constant,
    Poisson,
    #[serde(alias = "voice")]
    OnOff,
    Burst,
    Video,
    Capture,
    Tcp,
}

/// A TCP sender's congestion control.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum CongestionControl {
    Reno,
    #[default]
    Cubic,
}

/// The header field that is incremented for each copy of a source.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum VariedField {
    #[default]
    SrcPort,
    DstPort,
    SrcIp,
    DstIp,
}

/// A leaky bucket that delays a source's packets until they conform to `rate` and `burst`.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct LeakyBucketConfig {
    pub rate: Rate,
    pub burst: Size,
}

/// One traffic source. `validate` lists the keys that each `kind` accepts.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(deny_unknown_fields, expecting = "a [[source]] table")]
pub struct SourceConfig {
    pub name: String,
    /// The name of the ingress port.
    pub port: String,
    #[serde(default)]
    pub kind: SourceKind,
    /// The number of independent copies, each of which sends at `rate`.
    pub count: Option<u16>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub vary: VariedField,
    pub start: Option<Nanos>,
    pub stop: Option<Nanos>,
    pub active: Option<Vec<(Nanos, Nanos)>>,
    pub bucket: Option<LeakyBucketConfig>,

    /// The mean rate; for `onoff` and `burst`, the rate while sending; for `tcp`, the offered load of the transfers.
    pub rate: Option<Rate>,
    /// Frame lengths, sampled uniformly.
    #[serde(default, deserialize_with = "deserialize_one_or_more::<_, Size, _>")]
    pub size: Vec<Size>,
    pub on: Option<Nanos>,
    pub off: Option<Nanos>,
    pub packets: Option<u32>,
    pub every: Option<Nanos>,
    pub fps: Option<f64>,
    pub gop: Option<String>,
    /// The relative mean sizes of I, P and B frames.
    pub frame_ratio: Option<[f64; 3]>,
    /// The coefficient of variation of a video frame's size.
    pub variation: Option<f64>,
    /// For `video`, the rate at which a frame's packets are sent; by default they are spread over the frame period.
    /// For `tcp`, the rate of the sender's access link.
    pub peak: Option<Rate>,
    pub file: Option<PathBuf>,

    pub congestion: Option<CongestionControl>,
    /// The round-trip time outside the switches and the links between them.
    pub rtt: Option<Nanos>,
    /// The name of the ingress port of the ACKs. If absent, ACKs bypass the switches.
    pub return_port: Option<String>,
    /// The receiver's window.
    pub window: Option<Size>,
    /// The sizes of transfers, drawn evenly. A source with none is a bulk flow.
    #[serde(
        default,
        deserialize_with = "deserialize_one_or_more::<_, Size, _>",
        skip_serializing_if = "Vec::is_empty"
    )]
    /// Transfer sizes, sampled uniformly. A TCP source without any is a bulk flow.
    pub transfer: Vec<Size>,
    /// The shape of a Pareto distribution of sizes, whose mean is `transfer`.
    pub pareto: Option<f64>,

    pub src_ip: Option<IpAddr>,
    pub dst_ip: Option<IpAddr>,
    pub src_port: Option<u16>,
    pub dst_port: Option<u16>,
    pub dscp: Option<Dscp>,
    pub vlan: Option<u16>,
    /// Whether packets are sent as ECN-capable (ECT).
    #[serde(default, skip_serializing_if = "is_default")]
    pub ecn: bool,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl SourceConfig {
    /// The largest transfer, chosen so that segment numbers fit in 32 bits.
    pub const MAX_TRANSFER_BYTES: u64 = 100_000_000_000;

    /// Returns the length in bytes of a TCP source's full-sized Ethernet frames: `size`, or else 1514 (1518 with a
    /// VLAN).
    pub fn tcp_frame_length(&self) -> u32 {
        self.size.first().map_or(1514 + 4 * u32::from(self.vlan.is_some()), |size| size.0 as u32)
    }

    /// Returns the number of independent senders that this table describes: `count`, or 1 by default.
    pub fn copy_count(&self) -> u16 {
        self.count.unwrap_or(1)
    }

    pub fn is_ipv6(&self) -> bool {
        self.src_ip.or(self.dst_ip).is_some_and(|address| address.is_ipv6())
    }

    /// Returns the length in bytes of the shortest Ethernet frame that holds the headers and the lab's measurement
    /// fields or, for TCP, some payload.
    pub fn min_frame_length(&self) -> u32 {
        60 + 4 * u32::from(self.vlan.is_some())
            + 20 * u32::from(self.is_ipv6())
            + 14 * u32::from(self.kind == SourceKind::Video)
            + 68 * u32::from(self.kind == SourceKind::Tcp)
    }

    /// Returns the non-empty `(start, stop)` intervals in which the source sends, in order and clipped to `duration`.
    pub fn compute_active_intervals(&self, duration: Nanos) -> Vec<(Time, Time)> {
        let default_interval = [(self.start.unwrap_or_default(), self.stop.unwrap_or(duration))];
        let windows = self.active.as_deref().unwrap_or(&default_interval).iter();
        windows
            .map(|&(from, to)| (Time(from.0), Time(to.min(duration).0)))
            .filter(|(from, to)| from < to)
            .collect()
    }

    /// Checks that the source has exactly the keys that its `kind` allows and requires, and that each value is in
    /// range.
    pub fn validate(&self) -> Result<(), ConfigError> {
        use SourceKind::{Burst, Capture, OnOff, Tcp, Video};
        let kind = self.kind;
        let is_synthetic = kind != Capture;
        // Each entry is (key, is set, is allowed for this kind, is required for this kind).
        for (key, is_set, is_allowed, is_required) in [
            ("rate", self.rate.is_some(), is_synthetic, is_synthetic && kind != Burst && kind != Tcp),
            ("on", self.on.is_some(), kind == OnOff, kind == OnOff),
            ("off", self.off.is_some(), kind == OnOff || kind == Tcp, kind == OnOff),
            ("packets", self.packets.is_some(), kind == Burst, kind == Burst),
            ("every", self.every.is_some(), kind == Burst || kind == Tcp, kind == Burst),
            ("file", self.file.is_some(), !is_synthetic, !is_synthetic),
            ("fps", self.fps.is_some(), kind == Video, false),
            ("gop", self.gop.is_some(), kind == Video, false),
            ("frame_ratio", self.frame_ratio.is_some(), kind == Video, false),
            ("variation", self.variation.is_some(), kind == Video, false),
            ("peak", self.peak.is_some(), kind == Video || kind == Tcp, false),
            ("bucket", self.bucket.is_some(), kind != Tcp, false),
            ("rtt", self.rtt.is_some(), kind == Tcp, kind == Tcp),
            ("congestion", self.congestion.is_some(), kind == Tcp, false),
            ("return_port", self.return_port.is_some(), kind == Tcp, false),
            ("window", self.window.is_some(), kind == Tcp, false),
            ("transfer", !self.transfer.is_empty(), kind == Tcp, false),
            ("pareto", self.pareto.is_some(), kind == Tcp, false),
            ("count", self.count.is_some(), is_synthetic, false),
            ("size", !self.size.is_empty(), is_synthetic, false),
            ("src_ip", self.src_ip.is_some(), is_synthetic, false),
            ("dst_ip", self.dst_ip.is_some(), is_synthetic, false),
            ("src_port", self.src_port.is_some(), is_synthetic, false),
            ("dst_port", self.dst_port.is_some(), is_synthetic, false),
            ("dscp", self.dscp.is_some(), is_synthetic, false),
            ("vlan", self.vlan.is_some(), is_synthetic, false),
            ("ecn", self.ecn, is_synthetic, false),
        ] {
            let kind = || format!("{kind:?}").to_lowercase();
            ensure_valid(is_allowed || !is_set, key, || {
                format!("a source of kind \"{}\" does not take `{key}`", kind())
            })?;
            ensure_valid(is_set || !is_required, "", || {
                format!("a source of kind \"{}\" needs `{key}`", kind())
            })?;
        }
        self.validate_values()?;
        if kind == Tcp { self.validate_tcp() } else { Ok(()) }
    }

    /// Checks the constraints that apply only to TCP sources.
    fn validate_tcp(&self) -> Result<(), ConfigError> {
        let arrivals =
            [("rate", self.rate.is_some()), ("every", self.every.is_some()), ("off", self.off.is_some())];
        for (key, is_set) in arrivals.into_iter().chain([("pareto", self.pareto.is_some())]) {
            ensure_valid(!is_set || !self.transfer.is_empty(), key, || {
                format!("`{key}` needs `transfer`: a bulk flow sends as fast as it can")
            })?;
        }
        ensure_valid(arrivals.iter().filter(|(_, is_set)| *is_set).count() <= 1, "", || {
            "transfers arrive by one of `rate`, `every` and `off`".into()
        })?;
        ensure_valid(
            self.rtt.is_none_or(|rtt| (1_000..=10 * Nanos::SECOND.0).contains(&rtt.0)),
            "rtt",
            || "`rtt` goes from 1us to 10s".into(),
        )?;
        ensure_valid(
            self.transfer.iter().all(|size| (1..=Self::MAX_TRANSFER_BYTES).contains(&size.0)),
            "transfer",
            || "a transfer has from 1 byte to 100GB".into(),
        )?;
        ensure_valid(self.pareto.is_none_or(|shape| shape > 1.0 && shape <= 100.0), "pareto", || {
            "`pareto` is a shape above 1 and up to 100, such as 1.2".into()
        })?;
        let windows = u64::from(self.tcp_frame_length())..=1 << 30;
        ensure_valid(self.window.is_none_or(|window| windows.contains(&window.0)), "window", || {
            "`window` goes from one frame to 1GiB".into()
        })?;
        ensure_valid(self.size.len() <= 1, "size", || {
            "a TCP source has one `size`, that of its full frames".into()
        })?;
        ensure_valid(!self.dst_ip.is_some_and(|address| address.is_multicast()), "dst_ip", || {
            "TCP cannot send to a multicast `dst_ip`".into()
        })
    }

    /// Checks the value ranges that apply to every kind of source.
    fn validate_values(&self) -> Result<(), ConfigError> {
        for (key, value) in [
            ("rate", self.rate.map(|rate| rate.0)),
            ("peak", self.peak.map(|rate| rate.0)),
            ("bucket", self.bucket.map(|bucket| bucket.rate.0)),
            ("on", self.on.map(|time| time.0)),
            ("off", self.off.map(|time| time.0)),
            ("every", self.every.map(|time| time.0)),
            ("packets", self.packets.map(u64::from)),
            ("count", self.count.map(u64::from)),
        ] {
            ensure_valid(value != Some(0), key, || format!("`{key}` must be above 0"))?;
        }
        let min_length = self.min_frame_length().into();
        ensure_valid(self.size.iter().all(|size| (min_length..=9238).contains(&size.0)), "size", || {
            format!("this source's frames have {min_length} to 9238 bytes, without the FCS")
        })?;
        let is_in_range = |value: Option<f64>, range: std::ops::RangeInclusive<f64>| {
            value.is_none_or(|value| range.contains(&value))
        };
        ensure_valid(is_in_range(self.fps, 0.01..=10_000.0), "fps", || {
            "`fps` goes from 0.01 to 10000".into()
        })?;
        ensure_valid(is_in_range(self.variation, 0.0..=3.0), "variation", || {
            "`variation` goes from 0 to 3".into()
        })?;
        ensure_valid(
            self.frame_ratio.iter().flatten().all(|&size| is_in_range(Some(size), 1e-6..=1e12)),
            "frame_ratio",
            || "`frame_ratio` is three numbers above 0, for I, P and B".into(),
        )?;
        ensure_valid(
            self.gop.as_ref().is_none_or(|gop| !gop.is_empty() && gop.chars().all(|c| "IPB".contains(c))),
            "gop",
            || "`gop` must be a sequence of the letters I, P and B, such as \"IBBPBB\"".into(),
        )?;
        ensure_valid(self.vlan.is_none_or(|vlan| vlan < 4096), "vlan", || {
            "`vlan` goes from 0 to 4095".into()
        })?;
        ensure_valid(
            self.dst_ip.is_none_or(|address| address.is_ipv6() == self.is_ipv6()),
            "dst_ip",
            || "`src_ip` and `dst_ip` are of different IP versions".into(),
        )?;
        ensure_valid(self.start.zip(self.stop).is_none_or(|(start, stop)| start < stop), "stop", || {
            "`stop` must be after `start`".into()
        })?;
        let Some(active) = &self.active else { return Ok(()) };
        let is_sorted = active.iter().flat_map(|&(from, to)| [from, to]).is_sorted();
        ensure_valid(is_sorted && self.start.or(self.stop).is_none(), "active", || {
            "`active` lists [start, stop] pairs in order, and excludes `start` and `stop`".into()
        })
    }
}
