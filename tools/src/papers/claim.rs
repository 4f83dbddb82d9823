//! A row of an experiment's table, and the rules that decide whether a paper's claim holds.

use std::fmt;

use crate::sweep::MeanEstimate;

/// Whether a claim holds. The order is from worst to best, so a claim of several parts gets the minimum of their
/// verdicts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum ClaimVerdict {
    Fails,
    /// The seeds allow both answers, or what was to be compared did not occur.
    Undecided,
    Holds,
}

impl From<bool> for ClaimVerdict {
    fn from(holds: bool) -> ClaimVerdict {
        if holds { ClaimVerdict::Holds } else { ClaimVerdict::Fails }
    }
}

/// Returns the 95% confidence interval of `a - b`, paired by seed. Without an interval, as for one seed, both bounds
/// are the mean.
fn compute_difference_interval(a: &MeanEstimate, b: &MeanEstimate) -> (f64, f64) {
    let differences: MeanEstimate = a.samples.iter().zip(&b.samples).map(|(a, b)| a - b).collect();
    differences.confidence_interval().unwrap_or((differences.mean, differences.mean))
}

impl ClaimVerdict {
    pub(super) fn as_str(self) -> &'static str {
        match self {
            ClaimVerdict::Fails => "**no**",
            ClaimVerdict::Undecided => "undecided",
            ClaimVerdict::Holds => "yes",
        }
    }

    /// Returns `Holds` if `is_shown`, otherwise `Fails` if `is_refuted`, and otherwise `Undecided`.
    fn from_evidence(is_shown: bool, is_refuted: bool) -> ClaimVerdict {
        if is_shown || is_refuted { is_shown.into() } else { ClaimVerdict::Undecided }
    }

    /// Tests the claim `a < b`, which is undecided if the confidence interval of the difference includes zero.
    pub(super) fn check_less(a: &MeanEstimate, b: &MeanEstimate) -> ClaimVerdict {
        let (low, high) = compute_difference_interval(a, b);
        ClaimVerdict::from_evidence(high < 0.0, low > 0.0)
    }

    /// Tests the claim that `a` is within 10% of `b`. It is undecided if the confidence interval of the difference
    /// crosses that margin.
    pub(super) fn check_close(a: &MeanEstimate, b: &MeanEstimate) -> ClaimVerdict {
        let (low, high) = compute_difference_interval(a, b);
        let margin = 0.1 * b.mean;
        ClaimVerdict::from_evidence(-margin < low && high < margin, low > margin || high < -margin)
    }

    /// Tests that each of `measured` is at most the corresponding one of `bounds` on every seed.
    pub(super) fn check_upper_bounds(measured: &[MeanEstimate], bounds: &[f64]) -> ClaimVerdict {
        let is_within_bound =
            |(measured, bound): (&MeanEstimate, &f64)| measured.samples.iter().all(|sample| sample <= bound);
        (measured.len() == bounds.len() && measured.iter().zip(bounds).all(is_within_bound)).into()
    }

    /// Tests that each of `measured` is within 2% of the corresponding one of `targets` on every seed.
    pub(super) fn check_targets(measured: &[MeanEstimate], targets: &[f64]) -> ClaimVerdict {
        let meets_target = |(measured, target): (&MeanEstimate, &f64)| {
            measured.samples.iter().all(|sample| (sample - target).abs() <= 0.02 * target)
        };
        (measured.len() == targets.len() && measured.iter().zip(targets).all(meets_target)).into()
    }
}

/// A table row that compares a paper's value with the ideal and the measured one. Without a verdict, it is only
/// informative.
#[derive(Default)]
pub(super) struct ClaimRow {
    description: String,
    paper_value: String,
    ideal: String,
    measured_value: String,
    verdict: Option<ClaimVerdict>,
}

impl ClaimRow {
    pub(super) fn new(
        description: impl Into<String>,
        paper: impl Into<String>,
        measured: impl Into<String>,
    ) -> ClaimRow {
        ClaimRow {
            description: description.into(),
            paper_value: paper.into(),
            measured_value: measured.into(),
            ..ClaimRow::default()
        }
    }

    pub(super) fn with_ideal(self, ideal: impl Into<String>) -> ClaimRow {
        ClaimRow { ideal: ideal.into(), ..self }
    }

    pub(super) fn with_verdict(self, verdict: impl Into<ClaimVerdict>) -> ClaimRow {
        ClaimRow { verdict: Some(verdict.into()), ..self }
    }

    /// Returns a row for the claim that the `measured` rates are within 2% of `ideal`, in Mbit/s. `paper` is the
    /// paper's value.
    pub(super) fn from_rates(
        description: impl fmt::Display,
        paper: &str,
        ideal: &[f64],
        measured: &[MeanEstimate],
    ) -> ClaimRow {
        let row = ClaimRow::new(format!("{description}, Mbit/s"), paper, format_means(measured, 2));
        row.with_ideal(format_values(ideal, 2)).with_verdict(ClaimVerdict::check_targets(measured, ideal))
    }

    /// Returns a row for the claim that `measured[0]` is less than `measured[1]`, with `decimals` decimal places.
    pub(super) fn from_less_than(
        description: impl Into<String>,
        paper: &str,
        measured: [MeanEstimate; 2],
        decimals: usize,
    ) -> ClaimRow {
        ClaimRow::new(description, paper, format_means(&measured, decimals))
            .with_verdict(ClaimVerdict::check_less(&measured[0], &measured[1]))
    }
}

impl fmt::Display for ClaimRow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ClaimRow { description, paper_value: paper, ideal, measured_value: measured, verdict } = self;
        writeln!(
            f,
            "| {description} | {paper} | {ideal} | {measured} | {} |",
            verdict.map_or("", ClaimVerdict::as_str)
        )
    }
}

/// Formats `values` as a comma-separated list with `decimals` decimal places.
pub(super) fn format_values(values: &[f64], decimals: usize) -> String {
    values.iter().map(|value| format!("{value:.decimals$}")).collect::<Vec<_>>().join(", ")
}

/// Formats `estimates` as `mean ± interval` with `decimals` decimal places. An interval that rounds to zero is omitted.
pub(super) fn format_means(estimates: &[MeanEstimate], decimals: usize) -> String {
    let zero_interval = format!(" ± {:.decimals$}", 0.0);
    let text = |estimate: &MeanEstimate| {
        estimate.format_with(|value| format!("{value:.decimals$}")).replace(&zero_interval, "")
    };
    estimates.iter().map(text).collect::<Vec<_>>().join(", ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn comparison_is_decided_only_if_seeds_agree() {
        let [base, consistently_higher, erratic] =
            [[10.0, 50.0, 90.0], [11.0, 51.2, 90.9], [30.0, 45.0, 95.0]].map(MeanEstimate::from_iter);
        assert_eq!(ClaimVerdict::check_less(&base, &consistently_higher), ClaimVerdict::Holds);
        assert_eq!(ClaimVerdict::check_less(&consistently_higher, &base), ClaimVerdict::Fails);
        assert_eq!(ClaimVerdict::check_less(&base, &erratic), ClaimVerdict::Undecided);
        assert_eq!(ClaimVerdict::check_close(&consistently_higher, &base), ClaimVerdict::Holds);
        assert_eq!(ClaimVerdict::check_close(&erratic, &base), ClaimVerdict::Undecided);
        let zero = MeanEstimate::from_iter([0.0; 3]);
        assert_eq!(ClaimVerdict::check_close(&zero, &zero), ClaimVerdict::Undecided);
    }
}
