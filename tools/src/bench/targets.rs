//! The speeds that the project aims at, and whether a run met them.

use super::{markdown::format_markdown_table, rounds::SampleSeries};

/// How many times librte_sched's congested rate these disciplines should reach, with 1,024 classes.
pub(super) const CONGESTED_TARGETS: [(f64, &[&str]); 3] = [
    (2.0, &["fifo", "drr", "ewrr", "ewfq"]),
    (1.3, &["gfq", "wf2q+", "scfq", "mgfq", "dmgfq"]),
    (1.0, &["wdfq"]),
];

/// The fraction of testpmd's rate that these disciplines should reach on an unshaped port.
pub(super) const LINE_RATE_TARGET: (f64, &[&str]) = (0.6, &["drr", "wf2q+", "gfq", "dmgfq"]);

/// One target, and the median of each candidate to which it applies.
pub(super) struct TargetResult {
    workload: String,
    target: String,
    medians: Vec<(String, f64)>,
    failed_candidates: Vec<String>,
}

impl TargetResult {
    /// Tests the median of each of `all_series` with `is_met`. `workload` and `target` are the row's labels. Returns
    /// `None` if `all_series` is empty.
    pub(super) fn new(
        workload: &str,
        target: &str,
        all_series: impl IntoIterator<Item = SampleSeries>,
        is_met: impl Fn(f64) -> bool,
    ) -> Option<TargetResult> {
        let medians: Vec<_> =
            all_series.into_iter().map(|series| (series.name.clone(), series.median())).collect();
        let misses = medians.iter().filter(|(_, median)| !median.is_nan() && !is_met(*median));
        let failed_candidates = misses.map(|(name, _)| format!("`{name}`")).collect();
        (!medians.is_empty()).then(|| TargetResult {
            workload: workload.into(),
            target: target.into(),
            medians,
            failed_candidates,
        })
    }

    fn format_row(&self) -> Vec<String> {
        let format_median = |(name, median): &(String, f64)| {
            if median.is_nan() { format!("`{name}` no result") } else { format!("`{name}` {median:.2}") }
        };
        let outcome = if !self.failed_candidates.is_empty() {
            format!("**No**: {}", self.failed_candidates.join(", "))
        } else if self.medians.iter().any(|(_, median)| median.is_nan()) {
            "**Not known**".into()
        } else {
            "Yes".into()
        };
        let medians = self.medians.iter().map(format_median).collect::<Vec<_>>().join(", ");
        vec![self.workload.clone(), self.target.clone(), medians, outcome]
    }
}

pub(super) fn format_target_table(target_results: &[TargetResult]) -> String {
    format_markdown_table(
        &["Work", "Target", "Median", "Met"],
        target_results.iter().map(TargetResult::format_row),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn target_is_met_only_if_every_candidate_median_meets_it() {
        let outcome = |values: &[f64]| {
            let all_series = [("a", vec![2.0]), ("b", values.to_vec())];
            let all_series = all_series.map(|(name, values)| SampleSeries { name: name.into(), values });
            TargetResult::new("", "", all_series, |median| median >= 2.0).unwrap().format_row().remove(3)
        };
        assert_eq!(outcome(&[1.0, 2.0, 3.0]), "Yes");
        assert_eq!(outcome(&[1.0, 1.9, 9.0]), "**No**: `b`");
        assert_eq!(outcome(&[]), "**Not known**");
    }
}
