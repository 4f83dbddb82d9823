//! Formats measurements as text, with no more significant digits than were measured.

use super::report::ClassReport;

/// Rounds `value` to `digits` significant digits.
fn round_to_digits(value: f64, digits: u8) -> f64 {
    format!("{value:.*e}", usize::from(digits.max(1)) - 1).parse().unwrap_or(value)
}

/// Formats `value` with `digits` significant digits, in the largest of `units` that it reaches. Each unit is 1,000
/// times the previous one.
fn format_scaled(value: f64, digits: u8, units: &[&str]) -> String {
    let value = round_to_digits(value, digits);
    let magnitude = if value > 0.0 { (value.log10() + 1e-9).floor() as i32 } else { i32::from(digits) - 1 };
    let unit = if value > 0.0 { (magnitude / 3).clamp(0, units.len() as i32 - 1) } else { 0 };
    let decimals = (i32::from(digits) - 1 - (magnitude - 3 * unit)).clamp(0, 4) as usize;
    format!("{:.decimals$}{}", value / 1000f64.powi(unit), units[unit as usize])
}

/// Formats `nanoseconds` with `digits` significant digits.
pub fn format_time(nanoseconds: f64, digits: u8) -> String {
    format_scaled(nanoseconds, digits, &[" ns", " us", " ms", " s"])
}

/// Formats `bits_per_second` with three significant digits.
pub fn format_rate(bits_per_second: f64) -> String {
    format_scaled(bits_per_second, 3, &[" bit/s", " kbit/s", " Mbit/s", " Gbit/s", " Tbit/s"])
}

/// Formats `fraction` as a percentage with two significant digits.
pub fn format_percent(fraction: f64) -> String {
    if fraction > 0.0 && fraction < 1e-5 {
        "<0.001%".into()
    } else {
        format_scaled(100.0 * fraction, 2, &["%"])
    }
}

/// Formats a sampled delay of `nanoseconds` with two significant digits, or a dash for `None`.
pub fn format_sampled_delay(nanoseconds: Option<f32>) -> String {
    nanoseconds.map_or("-".into(), |delay| format_time(delay.into(), 2))
}

impl ClassReport {
    /// Formats the median, 99th percentile and maximum delay since the start. Returns dashes if the class has sent
    /// nothing.
    pub fn format_delays(&self) -> [String; 3] {
        if self.tx_packets == 0 {
            return ["-"; 3].map(String::from);
        }
        let max = format_time(self.delay_ns.max as f64, 4);
        let format_percentile = |nanoseconds: u64| {
            let digits = self.delay_digits.unwrap_or(3);
            // An upper bound is rounded up, so that it remains valid.
            let bound = nanoseconds.next_multiple_of(10u64.pow(nanoseconds.max(10).ilog10() - 1));
            match digits {
                0 if bound > self.delay_ns.max => format!("<={max}"),
                0 => format!("<={}", format_time(bound as f64, 2).replace(".0 ", " ")),
                _ if round_to_digits(nanoseconds as f64, digits) > self.delay_ns.max as f64 => max.clone(),
                _ => format_time(nanoseconds as f64, digits),
            }
        };
        [format_percentile(self.delay_ns.p50), format_percentile(self.delay_ns.p99), max]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stats::report::DelaySummary;

    #[test]
    fn rounded_percentile_never_exceeds_the_maximum() {
        let delay_ns = DelaySummary { min: 0, p50: 1_000_000, p99: 96_400_000, max: 96_410_000 };
        let format_delays = |digits| {
            ClassReport { tx_packets: 1, delay_ns, delay_digits: Some(digits), ..ClassReport::default() }
                .format_delays()
        };
        assert_eq!(format_delays(1), ["1 ms", "96.41 ms", "96.41 ms"]);
        assert_eq!(format_delays(0), ["<=1 ms", "<=96.41 ms", "96.41 ms"]);
    }

    #[test]
    fn formatting_keeps_measured_significant_digits() {
        let format_delays = |digits| {
            let delay_ns = DelaySummary { min: 0, p50: 5_000_000, p99: 12_340_000, max: 999_960_000 };
            ClassReport { tx_packets: 1, delay_ns, delay_digits: Some(digits), ..ClassReport::default() }
                .format_delays()
        };
        assert_eq!(format_delays(0), ["<=5 ms", "<=13 ms", "1.000 s"]);
        assert_eq!(format_delays(1)[..2], ["5 ms", "10 ms"]);
        assert_eq!(format_delays(3)[..2], ["5.00 ms", "12.3 ms"]);
        assert_eq!(
            [
                format_rate(0.0),
                format_rate(999_600.0),
                format_percent(0.0),
                format_percent(0.00123),
                format_percent(1.0)
            ],
            ["0 bit/s", "1.00 Mbit/s", "0%", "0.12%", "100%"]
        );
    }
}
