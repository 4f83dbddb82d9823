//! The result of a benchmark suite.

use super::targets::{self, TargetResult};

/// A suite's Markdown section, the speed targets that it evaluated, and its plot.
#[derive(Default)]
pub(super) struct SuiteReport {
    pub(super) markdown_text: String,
    pub(super) target_results: Vec<TargetResult>,
    /// The suite's rows in the summary table: the workload, the switch's Mpps, and the ratio to a peer.
    pub(super) summary_rows: Vec<[String; 3]>,
    /// The bar chart, if the suite has one.
    pub(super) plot_svg: Option<String>,
}

impl From<String> for SuiteReport {
    fn from(text: String) -> Self {
        SuiteReport { markdown_text: text, ..SuiteReport::default() }
    }
}

impl SuiteReport {
    /// Returns the Markdown text, followed by the table of targets if there are any.
    pub(super) fn format_for_terminal(&self) -> String {
        if self.target_results.is_empty() {
            return self.markdown_text.clone();
        }
        format!("{}\n{}", self.markdown_text, targets::format_target_table(&self.target_results))
    }
}
