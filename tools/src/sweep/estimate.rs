//! The mean of a metric over seeds, with its confidence interval.

use serde::Serialize;

/// A sample mean with its 95% confidence interval. Collect an iterator of samples to compute one.
#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct MeanEstimate {
    pub(crate) mean: f64,
    /// The half-width of the 95% confidence interval by Student's t; `None` for fewer than two samples.
    pub(crate) ci95: Option<f64>,
    /// In the order of the seeds.
    pub(crate) samples: Vec<f64>,
}

/// Returns the 97.5th percentile of Student's t distribution with `degrees_of_freedom`, which must be at least 1.
fn compute_t_critical_value(degrees_of_freedom: usize) -> f64 {
    const T_TABLE: [f64; 9] =
        [12.7062, 4.30265, 3.18245, 2.77645, 2.57058, 2.44691, 2.36462, 2.30600, 2.26216];
    // The Cornish-Fisher series in `1 / degrees_of_freedom`, accurate to four decimals from 10 degrees.
    const CORNISH_FISHER_COEFFICIENTS: [f64; 5] = [1.959_964, 2.372_271, 2.822_499, 2.555_850, 1.589_534];
    let by_series = || {
        CORNISH_FISHER_COEFFICIENTS.iter().rev().fold(0.0, |sum, term| sum / degrees_of_freedom as f64 + term)
    };
    T_TABLE.get(degrees_of_freedom - 1).copied().unwrap_or_else(by_series)
}

impl FromIterator<f64> for MeanEstimate {
    fn from_iter<I: IntoIterator<Item = f64>>(samples: I) -> MeanEstimate {
        let samples: Vec<f64> = samples.into_iter().collect();
        let count = samples.len() as f64;
        let first = samples.first().copied().unwrap_or(f64::NAN);
        // Summing offsets from the first sample makes the mean of equal samples exact and their interval 0.
        let mean = first + samples.iter().map(|sample| sample - first).sum::<f64>() / count;
        let sum_of_squares: f64 = samples.iter().map(|sample| (sample - mean).powi(2)).sum();
        let ci95 = (count > 1.0).then(|| {
            compute_t_critical_value(samples.len() - 1) * (sum_of_squares / (count - 1.0) / count).sqrt()
        });
        MeanEstimate { mean, ci95, samples }
    }
}

impl MeanEstimate {
    /// Returns the lower and upper bound of the 95% confidence interval.
    pub(crate) fn confidence_interval(&self) -> Option<(f64, f64)> {
        self.ci95.map(|half_width| (self.mean - half_width, self.mean + half_width))
    }

    /// Formats `mean ± ci95` with `format_value` for each number, or only the mean if the interval is empty.
    pub(crate) fn format_with(&self, format_value: impl Fn(f64) -> String) -> String {
        match self.ci95.filter(|&half_width| half_width > 0.0) {
            Some(half_width) => format!("{} ± {}", format_value(self.mean), format_value(half_width)),
            None => format_value(self.mean),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn confidence_intervals_match_student_t_table() {
        for (degrees_of_freedom, expected) in [(9, 2.2622), (10, 2.2281), (20, 2.0860), (120, 1.9799)] {
            assert!(
                (compute_t_critical_value(degrees_of_freedom) - expected).abs() < 1e-4,
                "{degrees_of_freedom}"
            );
        }
        let estimate = MeanEstimate::from_iter([1.0, 2.0, 3.0, 4.0, 5.0]);
        assert_eq!(estimate.format_with(|value| format!("{value:.3}")), "3.000 ± 1.963");
        assert_eq!(MeanEstimate::from_iter([0.1; 7]).confidence_interval(), Some((0.1, 0.1)));
        assert_eq!(MeanEstimate::from_iter([2.0]).ci95, None);
    }
}
