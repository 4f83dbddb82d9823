//! Interleaves the runs of several candidates, so that the machine's noise affects all of them equally.

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

/// A system under test: its name, and a function that measures it once.
pub(super) type Candidate<'a> = (String, Box<dyn FnMut() -> Result<f64> + 'a>);

/// A candidate's result in each round. NaN marks a round without a result.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub(super) struct SampleSeries {
    pub(super) name: String,
    pub(super) values: Vec<f64>,
}

pub(super) fn make_candidate<'a>(
    name: impl ToString,
    measure: impl FnMut() -> Result<f64> + 'a,
) -> Candidate<'a> {
    (name.to_string(), Box::new(measure))
}

/// Measures each of `candidates` once per round, for `rounds` rounds. A candidate that fails gets an empty series.
/// Returns an error only if all fail.
pub(super) fn run_interleaved(mut candidates: Vec<Candidate>, rounds: u32) -> Result<Vec<SampleSeries>> {
    let mut all_series: Vec<SampleSeries> =
        candidates.iter().map(|(name, _)| SampleSeries { name: name.clone(), values: Vec::new() }).collect();
    for round in 1..=rounds {
        for ((name, measure), series) in candidates.iter_mut().zip(&mut all_series) {
            if round > 1 && series.values.is_empty() {
                continue;
            }
            match measure() {
                Ok(value) => {
                    tracing::info!("round {round} of {rounds}: {name}: {value:.2}");
                    series.values.push(value);
                }
                Err(error) => {
                    tracing::warn!("{name} failed: {error:#}");
                    series.values.clear();
                }
            }
        }
    }
    ensure!(all_series.iter().any(|series| !series.values.is_empty()), "every candidate failed");
    Ok(all_series)
}

impl SampleSeries {
    pub(super) fn from_value(name: impl ToString, value: f64) -> SampleSeries {
        SampleSeries { name: name.to_string(), values: vec![value] }
    }

    /// Returns the values that are not NaN.
    pub(super) fn collect_valid_values(&self) -> Vec<f64> {
        self.values.iter().copied().filter(|value| !value.is_nan()).collect()
    }

    /// The median of the valid values, or NaN if there are none.
    pub(super) fn median(&self) -> f64 {
        let mut sorted = self.collect_valid_values();
        sorted.sort_by(f64::total_cmp);
        match sorted.len() {
            0 => f64::NAN,
            count => f64::midpoint(sorted[(count - 1) / 2], sorted[count / 2]),
        }
    }

    /// The minimum and the maximum value.
    pub(super) fn min_max(&self) -> [f64; 2] {
        [f64::min, f64::max].map(|select| self.values.iter().copied().reduce(select).unwrap_or(f64::NAN))
    }

    /// This series divided by `other`, round by round.
    pub(super) fn divide_by(&self, other: &SampleSeries) -> SampleSeries {
        SampleSeries {
            name: self.name.clone(),
            values: self.values.iter().zip(&other.values).map(|(a, b)| a / b).collect(),
        }
    }

    /// Formats the series as `median (min to max)` with `decimals` decimal places.
    pub(super) fn format_summary(&self, decimals: usize) -> String {
        let [min, max] = self.min_max();
        match self.collect_valid_values().len() {
            0 => "no result".into(),
            1 => format!("{min:.decimals$}"),
            _ => format!("{:.decimals$} ({min:.decimals$} to {max:.decimals$})", self.median()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failed_candidate_does_not_affect_other_series() {
        let mut rising = 0.0;
        let mut remaining_values = vec![1.0];
        let candidates = vec![
            make_candidate("rising", || {
                rising += 2.0;
                Ok(rising)
            }),
            make_candidate("failing", || remaining_values.pop().ok_or(anyhow::anyhow!("no value remains"))),
        ];
        let all_series = run_interleaved(candidates, 3).unwrap();
        assert_eq!(all_series[0].format_summary(0), "4 (2 to 6)");
        assert_eq!(all_series[0].divide_by(&all_series[1]).format_summary(0), "no result");
        let with_gap = SampleSeries { name: String::new(), values: vec![1.0, f64::NAN, 6.0] };
        assert_eq!(with_gap.divide_by(&all_series[0]).format_summary(2), "0.75 (0.50 to 1.00)");
    }
}
