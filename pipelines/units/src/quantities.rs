//! Rates, sizes and durations, with their text formats. `Display` output parses back to an equal value; `{:#}`
//! rounds it for tables instead.

use std::{fmt, str::FromStr};

use crate::serde_as_text;

/// Bits per second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Rate(pub u64);

/// Bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Size(pub u64);

/// A duration in nanoseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Nanos(pub u64);

const MAX_RATE_BPS: u64 = 10_000_000_000_000;
const MAX_SIZE_BYTES: u64 = 1 << 40;
const MAX_DURATION_NS: u64 = 3650 * 86_400 * Nanos::SECOND.0;
const NANOBITS_PER_BYTE: u128 = 8 * Nanos::SECOND.0 as u128;

impl Rate {
    /// Returns the transmission time of `size` at this rate, rounded up. A rate of 0 is treated as 1 bit/s.
    pub fn compute_tx_time(self, size: Size) -> Nanos {
        Nanos(saturate_to_u64((u128::from(size.0) * NANOBITS_PER_BYTE).div_ceil(u128::from(self.0.max(1)))))
    }

    /// Returns the bytes sent at this rate in `duration`, rounded down.
    pub fn compute_size_in(self, duration: Nanos) -> Size {
        Size(saturate_to_u64(u128::from(self.0) * u128::from(duration.0) / NANOBITS_PER_BYTE))
    }

    /// Returns `size` divided by `duration`.
    pub fn from_size_and_duration(size: Size, duration: Nanos) -> Rate {
        Rate(saturate_to_u64(u128::from(size.0) * NANOBITS_PER_BYTE / u128::from(duration.0.max(1))))
    }
}

impl Nanos {
    /// One second.
    pub const SECOND: Nanos = Nanos(1_000_000_000);
    /// One millisecond.
    pub const MILLISECOND: Nanos = Nanos(1_000_000);

    /// Returns the duration in seconds.
    pub fn as_secs_f64(self) -> f64 {
        self.0 as f64 / 1e9
    }
}

impl From<Nanos> for std::time::Duration {
    fn from(duration: Nanos) -> Self {
        Self::from_nanos(duration.0)
    }
}

fn saturate_to_u64(value: u128) -> u64 {
    value.try_into().unwrap_or(u64::MAX)
}

/// An exact decimal number, `mantissa / 10^decimal_count`, and its unit suffix.
struct ParsedQuantity<'a> {
    text: &'a str,
    mantissa: u128,
    decimal_count: u32,
    unit: &'a str,
}

impl<'a> ParsedQuantity<'a> {
    /// Splits `text` into a number and a unit. `example` is a valid value for the error message.
    fn parse(text: &'a str, example: &str) -> Result<Self, String> {
        let text = text.trim();
        let end = text.find(|c: char| !(c.is_ascii_digit() || "._,".contains(c))).unwrap_or(text.len());
        let (number, unit) = text.split_at(end);
        if text.starts_with('-') {
            return Err(format!("{text:?} is negative"));
        }
        if number.contains(',') {
            return Err(format!("{text:?} has a comma: write decimals with a point, and thousands without"));
        }
        let number = number.replace('_', "");
        let (whole, fraction) = number.split_once('.').unwrap_or((&number, ""));
        if whole.len() + fraction.len() > 24 {
            return Err(format!("{text:?} has too many digits"));
        }
        let digits = format!("{whole}{fraction}")
            .parse()
            .map_err(|_| format!("{text:?} is not a number with a unit, such as {example}"))?;
        let mut quantity = Self { text, mantissa: digits, decimal_count: fraction.len() as u32, unit };
        quantity.parse_exponent();
        Ok(Self { unit: quantity.unit.trim(), ..quantity })
    }

    /// Moves an exponent, as in a spreadsheet's 1.5E+09, from `unit` into the number. An out-of-range exponent stays
    /// in `unit`, and is later rejected as an unknown unit.
    fn parse_exponent(&mut self) {
        let Some(suffix) = self.unit.strip_prefix(['e', 'E']) else { return };
        let (exponent, unit) =
            suffix.split_at(suffix.find(|c: char| !"+-0123456789".contains(c)).unwrap_or(suffix.len()));
        match exponent.parse::<i32>() {
            Ok(power @ -12..0) => self.decimal_count += power.unsigned_abs(),
            Ok(power @ 0..=18) if self.mantissa < 10u128.pow(24 - power as u32) => {
                self.mantissa *= 10u128.pow(power as u32)
            }
            _ => return,
        }
        self.unit = unit;
    }

    /// Returns the number times `scale`, rounded, or an error that quotes `limit` if that exceeds `max`.
    fn to_scaled_u64(&self, scale: u64, max: u64, limit: &str) -> Result<u64, String> {
        let divisor = 10u128.pow(self.decimal_count);
        let value = saturate_to_u64((self.mantissa * u128::from(scale) + divisor / 2) / divisor);
        if value > max {
            return Err(format!("{:?} is above the limit of {limit}", self.text));
        }
        Ok(value)
    }
}

/// Splits a prefix such as `k` or `Mi` from `unit`. Returns its multiplier and the remaining text. Without a prefix,
/// returns `(1, unit)`.
fn split_unit_prefix(unit: &str) -> (u64, &str) {
    let Some(index) = unit.chars().next().and_then(|c| "kmgt".find(c.to_ascii_lowercase())) else {
        return (1, unit);
    };
    let power = index as u32 + 1;
    match unit[1..].strip_prefix('i') {
        Some(suffix) => (1024u64.pow(power), suffix),
        None => (1000u64.pow(power), &unit[1..]),
    }
}

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Rate, String> {
        let quantity = ParsedQuantity::parse(text, "\"100Mbit\"")?;
        let (scale, suffix) = split_unit_prefix(quantity.unit);
        let capital = quantity.unit.starts_with(char::is_uppercase);
        let bits = match (suffix, suffix.to_ascii_lowercase().as_str()) {
            ("", _) if scale > 1 || quantity.mantissa == 0 => 1,
            ("b/s", _) | (_, "bit" | "bits" | "bit/s" | "bits/s") => 1,
            ("bps", _) if capital => 1,
            ("B/s" | "Bps", _) | (_, "byte/s" | "bytes/s") => 8,
            ("", _) => {
                return Err(format!("the rate {text:?} needs a unit: write \"{text}bit\" or \"{text}Mbit\""));
            }
            (_, "bps") => {
                return Err(format!(
                    "{text:?} could mean bits or bytes (tc reads it as bytes): give the unit as in \
                     \"100Mbit\" for bits or \"100MB/s\" for bytes"
                ));
            }
            _ => return Err(format!("{text:?} is not a rate: the units are bit, kbit, Mbit, Gbit and MB/s")),
        };
        quantity.to_scaled_u64(scale * bits, MAX_RATE_BPS, "10Tbit").map(Rate)
    }
}

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Size, String> {
        let quantity = ParsedQuantity::parse(text, "\"8KB\"")?;
        match split_unit_prefix(quantity.unit) {
            (scale @ 1, "") | (scale, "B" | "byte" | "bytes") => {
                quantity.to_scaled_u64(scale, MAX_SIZE_BYTES, "1TiB").map(Size)
            }
            _ => {
                Err(format!("{text:?} is not a size: the units are B, KB, MB (powers of 1000), KiB and MiB"))
            }
        }
    }
}

impl FromStr for Nanos {
    type Err = String;

    fn from_str(text: &str) -> Result<Nanos, String> {
        let quantity = ParsedQuantity::parse(text, "\"5ms\"")?;
        let scale = match quantity.unit {
            "" if quantity.mantissa == 0 => 1,
            "" => return Err(format!("the time {text:?} needs a unit: write \"{text}ms\" or \"{text}s\"")),
            "ns" => 1,
            // The micro sign, then the Greek letter that looks the same.
            "us" | "\u{b5}s" | "\u{3bc}s" => 1_000,
            "ms" => Nanos::MILLISECOND.0,
            "s" => Nanos::SECOND.0,
            "min" => 60 * Nanos::SECOND.0,
            "h" => 3600 * Nanos::SECOND.0,
            _ => return Err(format!("{text:?} is not a time: the units are ns, us, ms, s, min and h")),
        };
        quantity.to_scaled_u64(scale, MAX_DURATION_NS, "ten years").map(Nanos)
    }
}

/// Writes `value`, a count of `units[0]`, in the largest of `units` in which it is at least 1; each unit is 1000
/// times the previous one. The output is exact (`12.345678Mbit`), or with `{:#}` is rounded to four significant
/// digits and has a space before the unit (`12.35 Mbit`).
fn write_scaled(f: &mut fmt::Formatter<'_>, value: u64, units: &[&str]) -> fmt::Result {
    // Rounding to four digits can carry into a fifth, as from 999.97 to 1000.0.
    let half_digit = if f.alternate() { 10u64.pow(value.max(1).ilog10()) / 2000 } else { 0 };
    let magnitude = value.saturating_add(half_digit).max(1).ilog10() as usize;
    let power = (magnitude / 3).min(units.len() - 1);
    let scale = 1000u64.pow(power as u32);
    if f.alternate() {
        let scaled = value as f64 / scale as f64;
        let decimals = if power == 0 { 0 } else { 3usize.saturating_sub(magnitude - 3 * power) };
        return write!(f, "{scaled:.decimals$} {}", units[power]);
    }
    let exact = format!("{}.{:0width$}", value / scale, value % scale, width = 3 * power);
    write!(f, "{}{}", exact.trim_end_matches('0').trim_end_matches('.'), units[power])
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_scaled(f, self.0, &["bit", "kbit", "Mbit", "Gbit", "Tbit"])?;
        f.write_str(if f.alternate() { "/s" } else { "" })
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_scaled(f, self.0, &["B", "KB", "MB", "GB"])
    }
}

impl fmt::Display for Nanos {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_scaled(f, self.0, &["ns", "us", "ms", "s"])
    }
}

serde_as_text!(Rate, "a rate such as \"100Mbit\"");
serde_as_text!(Size, "a size such as 1500 or \"8KB\"");
serde_as_text!(Nanos, "a time such as \"5ms\"");

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rate_parser_accepts_common_notations() {
        for (text, bits) in [
            ("9600bit", 9_600),
            ("500 kbit/s", 500_000),
            ("100Mbit", 100_000_000),
            ("100mbit", 100_000_000),
            ("100 Mbps", 100_000_000),
            ("100Mb/s", 100_000_000),
            ("1.5G", 1_500_000_000),
            ("1.25E+09bit", 1_250_000_000),
            ("5e-1 Mbit", 500_000),
            ("10MB/s", 80_000_000),
            ("400Gbit", 400_000_000_000),
        ] {
            assert_eq!(text.parse(), Ok(Rate(bits)), "{text}");
        }
    }

    #[test]
    fn invalid_quantities_are_rejected_with_cause() {
        for (text, cause) in [
            ("100", "needs a unit"),
            ("100mbps", "tc reads it as bytes"),
            ("1,5Gbit", "comma"),
            ("-5Mbit", "negative"),
            ("5 furlongs", "not a rate"),
            ("99999Tbit", "limit"),
            ("1e99bit", "not a rate"),
            ("fast", "not a number"),
        ] {
            assert!(text.parse::<Rate>().unwrap_err().contains(cause), "{text}");
        }
        assert!("8kb".parse::<Size>().is_err());
        assert!("5".parse::<Nanos>().unwrap_err().contains("unit"));
    }

    #[test]
    fn size_and_duration_parsers_apply_units() {
        assert_eq!(
            ["1500", "1500B", "8KB", "8KiB"].map(|s| s.parse::<Size>().unwrap().0),
            [1500, 1500, 8000, 8192]
        );
        assert_eq!(
            ["7ns", "7us", "7µs", "0.5ms"].map(|s| s.parse::<Nanos>().unwrap().0),
            [7, 7000, 7000, 500_000]
        );
    }

    #[test]
    fn formatted_values_round_trip() {
        for value in [0, 1, 10, 999, 1000, 1001, 100_000, 1_234_567, 10_000_000_000, 123_456_789_012] {
            assert_eq!(Rate(value).to_string().parse(), Ok(Rate(value)));
            assert_eq!(Size(value).to_string().parse(), Ok(Size(value)));
            assert_eq!(Nanos(value).to_string().parse(), Ok(Nanos(value)));
        }
        assert_eq!(format!("{:#}", Rate(12_345_678)), "12.35 Mbit/s");
        assert_eq!(
            [999_940_000, 999_970_000, 99_999_000, 999].map(|bits| format!("{:#}", Rate(bits))),
            ["999.9 Mbit/s", "1.000 Gbit/s", "100.0 Mbit/s", "999 bit/s"]
        );
    }
}
