//! The papers' experiments. Each runs variants of a scenario from conf/scenarios, and gives a section of
//! docs/papers.md: what the paper reports, what is ideal and what we get.

mod catalog;
mod claim;
mod dmgfq;
mod ewfq;
mod ewrr;
mod experiment;
mod frame_delays;
mod gfq;
mod metrics;
mod mgfq_video;
mod mgfq_voice;
mod page;
mod protection;
mod rotation;
mod sweep_grid;
mod variants;
mod wdfq;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::builder::PossibleValuesParser;
use fairswitch_cli as cli;
use fairswitch_cli::{OutputFile, TextFile};

use self::{
    catalog::iter_experiments,
    experiment::Experiment,
    page::{PLOT_DIRECTORY, PapersPage},
};

/// The arguments of `fairswitch-lab papers`.
#[derive(Debug, clap::Args)]
pub(crate) struct PapersArgs {
    /// Run only these experiments
    #[arg(value_name = "EXPERIMENT", value_parser = PossibleValuesParser::new(iter_experiments().map(|experiment| experiment.name)))]
    only: Vec<String>,
    /// Write the page here, and its plots into the directory `papers` beside it; the results of experiments that are
    /// not run stay as they are
    #[arg(long, value_name = "FILE")]
    page: Option<PathBuf>,
}

/// Runs the selected experiments, and writes their plots and the page. Other experiments keep their sections of an
/// existing page.
pub(crate) fn run_papers(args: &PapersArgs) -> Result<()> {
    let page = OutputFile::create_optional(args.page.as_deref(), &mut Vec::new())?;
    let path = args.page.as_deref().filter(|&path| path != Path::new("-"));
    let mut document = match path.filter(|path| !args.only.is_empty() && path.exists()) {
        Some(path) => PapersPage::parse(TextFile::read(path)?.text()),
        None => PapersPage::default(),
    };
    let mut plots = Vec::new();
    let is_selected = |experiment: &&Experiment| {
        args.only.is_empty() || args.only.iter().any(|name| name == experiment.name)
    };
    for experiment in iter_experiments().filter(is_selected) {
        tracing::info!("{}", experiment.title);
        let (rows, plot_svg) = experiment.run_and_render()?;
        document.insert(experiment, rows);
        plots.push((experiment.name, plot_svg));
    }
    if let Some(directory) = path.map(|path| path.with_file_name(PLOT_DIRECTORY)) {
        std::fs::create_dir_all(&directory)
            .with_context(|| format!("cannot create {}", directory.display()))?;
        for (name, plot_svg) in plots {
            OutputFile::create(&directory.join(format!("{name}.svg")), &mut Vec::new())?
                .commit_text(&plot_svg)?;
        }
    }
    match page {
        Some(page) => page.commit_text(&document.to_string()),
        None => cli::print_output(document),
    }
}

#[cfg(test)]
mod tests {
    use super::{claim::ClaimVerdict, *};

    /// The experiments that take a second or two, each with the number of its claims that do not hold.
    const QUICK_EXPERIMENTS: [(&str, usize); 7] = [
        ("ewrr-shares", 1),
        ("ewrr-bursts", 0),
        ("ewfq", 1),
        ("gfq-shares", 1),
        ("dmgfq-shares", 2),
        ("wdfq-services", 0),
        ("wdfq-shares", 3),
    ];

    fn read_doc_file(file: &str) -> String {
        std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs").join(file)).unwrap()
    }

    #[test]
    fn quick_experiments_match_documented_results() {
        let page = read_doc_file("papers.md");
        for (name, failures) in QUICK_EXPERIMENTS {
            let experiment = iter_experiments().find(|experiment| experiment.name == name).unwrap();
            let (rows, plot_svg) = experiment.run_and_render().unwrap();
            assert_eq!(page::count_verdicts(&rows, ClaimVerdict::Fails), failures, "{name}:\n{rows}");
            let is_current = page.contains(&page::format_section(experiment, &rows))
                && plot_svg == read_doc_file(&format!("{PLOT_DIRECTORY}/{name}.svg"));
            assert!(is_current, "run `make papers ONLY={name}`, which gives:\n{rows}");
        }
    }

    #[test]
    fn docs_page_lists_every_experiment_with_current_remarks() {
        let page = read_doc_file("papers.md");
        let is_complete =
            iter_experiments().all(|experiment| page.contains(&page::format_section(experiment, "")));
        assert!(is_complete && PapersPage::parse(&page).to_string() == page, "run `make papers`");
    }
}
