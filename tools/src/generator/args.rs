//! The generator's command line.

use std::{path::PathBuf, str::FromStr};

use fairswitch_units::{Nanos, Rate};

/// `PacketStamp::stream_id` has 16 bits.
const MAX_FLOWS: u32 = 1 << 16;
const FCS_BYTES: u16 = 4;

#[derive(Debug, clap::Args)]
pub(crate) struct GenArgs {
    /// The device that sends: a PCI address or a virtual device, with its arguments
    #[arg(long, value_name = "DEVARGS")]
    pub(super) tx: String,
    /// The device that receives, if different from `--tx`
    #[arg(long, value_name = "DEVARGS")]
    pub(super) rx: Option<String>,
    /// Bytes in a frame with its FCS, 64 to 9234, or `imix`
    #[arg(long, default_value = "64")]
    pub(super) size: FrameSizes,
    /// Destination addresses, from 198.18.0.0 up
    #[arg(long, default_value_t = 1, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=65_536))]
    pub(super) classes: u32,
    /// Flows to each address, from UDP port 10000 up
    #[arg(long, default_value_t = 1, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=65_536))]
    pub(super) flows: u32,
    /// Bits on the wire (`1Gbit`), packets (`1.5Mpps`) or `max`; in a search, the highest rate tried
    #[arg(long, default_value = "max")]
    pub(super) rate: OfferedLoad,
    /// How long each trial sends
    #[arg(long, default_value = "2s", value_name = "TIME")]
    pub(super) duration: Nanos,
    /// The idle time after a trial at which missing packets count as lost
    #[arg(long, default_value = "200ms", value_name = "TIME")]
    pub(super) wait: Nanos,
    /// Search for the highest rate within each `--loss`, as in RFC 2544
    #[arg(long)]
    pub(super) search: bool,
    /// The loss thresholds of a search
    #[arg(long, requires = "search", value_delimiter = ',', default_value = "0,0.5", value_name = "PERCENT,..", value_parser = parse_percent)]
    pub(super) loss: Vec<f64>,
    /// A search ends when its bounds on the rate differ by at most this percentage
    #[arg(long, requires = "search", default_value = "1", value_name = "PERCENT", value_parser = parse_percent)]
    pub(super) resolution: f64,
    /// Write the results as JSON
    #[arg(long, value_name = "FILE")]
    pub(super) report: Option<PathBuf>,
    /// Arguments for DPDK's EAL
    #[arg(last = true, value_name = "EAL")]
    pub(super) eal: Vec<String>,
}

impl GenArgs {
    /// Checks value ranges and the constraints between flags.
    pub(super) fn validate(&self) -> Result<(), String> {
        let name = |devargs: &str| devargs.split(',').next().unwrap_or_default().to_owned();
        let has_tx_name =
            |rx: &String| *rx != self.tx && name(rx) == name(&self.tx) && !rx.contains("representor=");
        let problem = if self.classes.saturating_mul(self.flows) > MAX_FLOWS {
            format!("`--classes` times `--flows` can be {MAX_FLOWS} at most")
        } else if !(Nanos::MILLISECOND.0..=3600 * Nanos::SECOND.0).contains(&self.duration.0) {
            "`--duration` goes from 1ms to 1h".into()
        } else if !(Nanos::MILLISECOND.0..=60 * Nanos::SECOND.0).contains(&self.wait.0) {
            "`--wait` goes from 1ms to 1min".into()
        } else if self.resolution < 0.01 {
            "`--resolution` is at least 0.01".into()
        } else if self.rx.as_ref().is_some_and(has_tx_name) {
            format!("`--tx` and `--rx` are both called {:?}: give each its own name", name(&self.tx))
        } else {
            return Ok(());
        };
        Err(problem)
    }
}

fn parse_percent(text: &str) -> Result<f64, String> {
    let number = text.trim().trim_end_matches('%').parse().ok();
    number
        .filter(|number| (0.0..100.0).contains(number))
        .ok_or("give a percentage from 0 to below 100".into())
}

/// Frame sizes, which count the FCS as RFC 2544 does.
#[derive(Clone, Copy, Debug)]
pub(crate) enum FrameSizes {
    Fixed(u16),
    Imix,
}

impl FrameSizes {
    /// Returns the frame lengths without FCS, each repeated by its frequency in the mix.
    pub(crate) fn to_lengths(self) -> Vec<u16> {
        match self {
            FrameSizes::Fixed(size) => vec![size - FCS_BYTES],
            FrameSizes::Imix => [(64, 7), (594, 4), (1518, 1)]
                .into_iter()
                .flat_map(|(size, count)| std::iter::repeat_n(size - FCS_BYTES, count))
                .collect(),
        }
    }
}

impl FromStr for FrameSizes {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<FrameSizes, Self::Err> {
        match text.parse() {
            Ok(size @ 64..=9234) => Ok(FrameSizes::Fixed(size)),
            _ if text.eq_ignore_ascii_case("imix") => Ok(FrameSizes::Imix),
            _ => Err("give a size from 64 to 9234, which counts the FCS, or `imix`"),
        }
    }
}

/// The value of `--rate`.
#[derive(Clone, Copy, Debug)]
pub(super) enum OfferedLoad {
    Max,
    BitRate(Rate),
    PacketRate(f64),
}

impl OfferedLoad {
    /// Returns the packet rate for frames of `wire_bits` bits on average, or `None` for the maximum rate.
    pub(super) fn to_pps(self, wire_bits: f64) -> Option<f64> {
        match self {
            OfferedLoad::Max => None,
            OfferedLoad::BitRate(rate) => Some(rate.0 as f64 / wire_bits),
            OfferedLoad::PacketRate(pps) => Some(pps),
        }
    }
}

impl FromStr for OfferedLoad {
    type Err = String;

    fn from_str(text: &str) -> Result<OfferedLoad, String> {
        let lower = text.trim().to_ascii_lowercase();
        if lower == "max" {
            return Ok(OfferedLoad::Max);
        }
        let Some(number) = lower.strip_suffix("pps") else {
            return match text.parse() {
                Ok(Rate(0)) => Err("the rate must be above 0".into()),
                Ok(rate) => Ok(OfferedLoad::BitRate(rate)),
                Err(error) => Err(format!("{error}; or give packets, as in \"1.5Mpps\", or \"max\"")),
            };
        };
        let scaled = |(prefix, scale)| Some((number.strip_suffix(prefix)?, scale));
        let (number, scale) = [('k', 1e3), ('m', 1e6)].into_iter().find_map(scaled).unwrap_or((number, 1.0));
        let pps = number.trim().parse::<f64>().ok().map(|number| number * scale);
        pps.filter(|pps| (1.0..=1e10).contains(pps))
            .map(OfferedLoad::PacketRate)
            .ok_or("give a packet rate from 1pps to 10000Mpps, such as \"1.5Mpps\"".into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn load_parses_bit_and_packet_rates() {
        let pps = |text: &str| text.parse::<OfferedLoad>().map(|load| load.to_pps(1000.0));
        assert_eq!(pps("max"), Ok(None));
        for text in ["1.5Gbit", "1.5Mpps", "1500 kpps", "1500000pps"] {
            assert_eq!(pps(text), Ok(Some(1.5e6)), "{text}");
        }
        for text in ["0", "100", "0pps", "-1Mpps", "nanpps", "pps"] {
            assert!(pps(text).is_err(), "{text}");
        }
    }
}
