//! The Markdown of docs/papers.md. It is put together from sections, so that one experiment can be run alone.

use std::{collections::HashMap, fmt};

use super::{catalog::iter_experiments, claim::ClaimVerdict, experiment::Experiment};

/// The directory of the plots, relative to the page.
pub(super) const PLOT_DIRECTORY: &str = "papers";

const TABLE_HEADER: &str = "\n| | Paper | Ideal | Ours | Holds |\n|---|---|---|---|---|\n";

/// The rows of each experiment's table, by its name.
#[derive(Default)]
pub(super) struct PapersPage(HashMap<&'static str, String>);

/// Returns the Markdown section of `experiment`, with the table `rows`.
pub(super) fn format_section(experiment: &Experiment, rows: &str) -> String {
    let Experiment { name, title, scenario, remarks, .. } = experiment;
    format!(
        "\n## {title}\n\n`{}`. {remarks}\n\n![Plots of {title}]({PLOT_DIRECTORY}/{name}.svg)\n{TABLE_HEADER}{rows}",
        scenario.name
    )
}

/// Returns how many of the Markdown `rows` have `verdict`.
pub(super) fn count_verdicts(rows: &str, verdict: ClaimVerdict) -> usize {
    rows.matches(&format!("| {} |\n", verdict.as_str())).count()
}

impl PapersPage {
    /// Extracts each experiment's table rows from an existing `page`, by their headings.
    pub(super) fn parse(page: &str) -> PapersPage {
        let rows = |experiment: &Experiment| {
            let section =
                page.split_once(&format!("\n## {}\n", experiment.title))?.1.split("\n## ").next()?;
            Some((experiment.name, section.split_once(TABLE_HEADER)?.1.to_owned()))
        };
        PapersPage(iter_experiments().filter_map(rows).collect())
    }

    /// Sets the Markdown table `rows` of `experiment`, replacing any earlier ones.
    pub(super) fn insert(&mut self, experiment: &Experiment, rows: String) {
        self.0.insert(experiment.name, rows);
    }
}

impl fmt::Display for PapersPage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sections =
            || iter_experiments().filter_map(|experiment| Some((experiment, self.0.get(experiment.name)?)));
        f.write_str(include_str!("introduction.md"))?;
        for (Experiment { name, title, .. }, rows) in sections() {
            let anchor = title.to_lowercase().replace(' ', "-").replace(['.', ','], "");
            let [holds, fails, undecided] =
                [ClaimVerdict::Holds, ClaimVerdict::Fails, ClaimVerdict::Undecided]
                    .map(|verdict| count_verdicts(rows, verdict));
            writeln!(f, "| [{title}](#{anchor}) | `{name}` | {holds} | {fails} | {undecided} |")?;
        }
        sections().try_for_each(|(experiment, rows)| f.write_str(&format_section(experiment, rows)))
    }
}
