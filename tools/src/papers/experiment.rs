//! The definition of one experiment, and its results.

use anyhow::{Context, Result};

use super::{claim::ClaimRow, variants::ScenarioFile};
use crate::plot::{self, Chart};

/// An experiment from a paper, and its section of the page.
pub(super) struct Experiment {
    /// The name on the command line, and the stem of the plot's file name.
    pub(super) name: &'static str,
    pub(super) title: &'static str,
    pub(super) scenario: ScenarioFile,
    /// The set-up, and the cause of any disagreement with the paper.
    pub(super) remarks: &'static str,
    pub(super) run: fn(ScenarioFile) -> Result<ExperimentResults>,
}

/// The rows of an experiment's table, and its charts.
pub(super) struct ExperimentResults {
    pub(super) rows: Vec<ClaimRow>,
    pub(super) charts: Vec<Chart>,
}

impl Experiment {
    /// Runs the experiment. Returns its table rows as Markdown, and its charts as one SVG.
    pub(super) fn run_and_render(&self) -> Result<(String, String)> {
        let ExperimentResults { rows, charts } = (self.run)(self.scenario).context(self.title)?;
        Ok((rows.iter().map(ClaimRow::to_string).collect(), plot::render_chart_grid(&charts, 2)?))
    }
}
