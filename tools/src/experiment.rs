//! The driver that `sim` and `live` share: parses the flags, runs each combination of discipline, seed and swept
//! value, and writes the reports.

use std::path::PathBuf;

use anyhow::Result;
use fairswitch_cli as cli;
use fairswitch_cli::{OutputFile, TextFile, make_input_error};
use fairswitch_pipelines::lint;
use fairswitch_sched::Scheduler;

use crate::{
    measure::{ExperimentResults, RunResult},
    page, parallel,
    scenario::{KeyOverride, KeySweep, Network, Scenario},
    sim,
    sweep::{RunSample, SweepPoint, SweepResults},
};

/// Bounds memory use: the metrics of every run are held until all have finished.
const MAX_RUNS: usize = 100_000;

#[derive(Debug, clap::Args)]
pub(crate) struct ExperimentArgs {
    /// The scenario file
    scenario: PathBuf,
    /// Run once under each of these disciplines, on every port
    #[arg(long, value_delimiter = ',', value_name = "A,B,C")]
    scheduler: Vec<Scheduler>,
    /// The seed of the sources, overriding the file's
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Run this many seeds, from the first one up, and give means with 95% confidence intervals
    #[arg(long, value_name = "N", default_value_t = 1)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=MAX_RUNS as i64))]
    seeds: u32,
    /// Change a key of the scenario, such as duration=10s or class.voice.weight=3; `load` scales every source
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<KeyOverride>,
    /// Run at each of these values of a key; several sweeps give every combination
    #[arg(long, value_name = "KEY=A,B,C")]
    sweep: Vec<KeySweep>,
    /// Write the results to this file, as JSON; - is standard output
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Write the results to this file, as CSV; - is standard output
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,
    /// Write the results to this file, as a page with plots; - is standard output
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Write the delay tails, or the curves of a sweep, to this file as one SVG image; - is standard output
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

/// How the runs of an experiment are executed.
pub(crate) enum ExecutionMode<'a> {
    /// In virtual time, on all cores.
    Sim,
    /// Sequentially through the given function, because each run needs all the machine's CPUs.
    #[cfg_attr(not(feature = "dpdk"), expect(dead_code))]
    Live(&'a mut dyn FnMut(&Network) -> Result<RunResult>),
}

/// The scenario with one value applied for each swept key.
struct ScenarioVariant {
    sweep_values: Vec<String>,
    scenario: Scenario,
}

impl ExperimentArgs {
    /// Returns the `--scheduler` overrides, or a single `None` for the file's own disciplines.
    fn list_schedulers(&self) -> Vec<Option<Scheduler>> {
        if self.scheduler.is_empty() {
            vec![None]
        } else {
            self.scheduler.iter().copied().map(Some).collect()
        }
    }

    /// Returns the overrides for every combination of swept values, with the first key varying slowest. Rejects
    /// conflicting flags and more than `MAX_RUNS` runs.
    fn expand_sweep_combinations(&self) -> Result<Vec<Vec<KeyOverride>>> {
        let counts = self.sweep.iter().map(|sweep| sweep.values.len());
        if counts.fold(self.list_schedulers().len() * self.seeds as usize, usize::saturating_mul) > MAX_RUNS {
            return Err(make_input_error(format!(
                "the seeds, values and disciplines make more than {MAX_RUNS} runs"
            )));
        }
        let mut keys: Vec<&String> = self.set.iter().map(|key_override| &key_override.key).collect();
        let mut combinations = vec![Vec::new()];
        for KeySweep { key, values } in &self.sweep {
            if keys.contains(&key) {
                return Err(make_input_error(format!(
                    "{key:?} is swept, and also set or swept a second time"
                )));
            }
            keys.push(key);
            let overrides =
                || values.iter().map(|value| vec![KeyOverride { key: key.clone(), value: value.clone() }]);
            combinations = (combinations.iter())
                .flat_map(|earlier: &Vec<KeyOverride>| {
                    overrides().map(|key_override| [earlier.clone(), key_override].concat())
                })
                .collect();
        }
        for (flag, is_given) in [("seed", self.seed.is_some()), ("scheduler", !self.scheduler.is_empty())] {
            let is_overridden = |key: &&&String| {
                let is_of_class = key.starts_with("class.") || key.contains("channel.");
                is_given && !is_of_class && key.rsplit('.').next() == Some(flag)
            };
            if let Some(key) = keys.iter().find(is_overridden) {
                return Err(make_input_error(format!(
                    "--{flag} would override {key:?}: give only one of them"
                )));
            }
        }
        Ok(combinations)
    }

    /// Loads every variant from `file` and validates it, so that invalid input is rejected before any run starts. Logs
    /// the configuration warnings.
    fn load_variants(&self, file: &mut TextFile) -> Result<Vec<ScenarioVariant>> {
        let mut variants = Vec::new();
        let mut warnings = Vec::new();
        for swept_overrides in self.expand_sweep_combinations()? {
            let overrides = [self.set.as_slice(), &swept_overrides].concat();
            let mut scenario = Scenario::from_file(file, &overrides)?;
            if let Some(seed) = self.seed {
                scenario.set_seed(seed);
            }
            for scheduler in self.list_schedulers() {
                let network =
                    Network::new(&scenario, scheduler).map_err(|error| match overrides.as_slice() {
                        [] => file.make_input_error(error),
                        overrides => make_input_error(format!(
                            "with {}: {}",
                            KeyOverride::format_list(overrides),
                            file.format_error(&error)
                        )),
                    })?;
                if scheduler.is_none() {
                    let new = network
                        .plans
                        .iter()
                        .flat_map(lint::collect_warnings)
                        .filter(|new| !warnings.contains(new));
                    warnings.extend(new.collect::<Vec<String>>());
                }
            }
            variants.push(ScenarioVariant {
                sweep_values: swept_overrides.into_iter().map(|key_override| key_override.value).collect(),
                scenario,
            });
        }
        cli::log_warnings(warnings);
        Ok(variants)
    }

    /// Runs each of `variants` under every discipline and seed in `mode`, and aggregates the results over seeds.
    fn run_variants(&self, variants: &[ScenarioVariant], mode: ExecutionMode) -> Result<SweepResults> {
        let schedulers = self.list_schedulers();
        let seeds = self.seeds as usize;
        let cases: Vec<(&ScenarioVariant, Option<Scheduler>)> = variants
            .iter()
            .flat_map(|variant| schedulers.iter().map(move |&scheduler| (variant, scheduler)))
            .collect();
        let run_sample = |run_index: usize, run: &mut dyn FnMut(&Network) -> Result<RunResult>| {
            let (variant, scheduler) = cases[run_index / seeds];
            let seed_offset = run_index % seeds;
            let scenario = variant.scenario.with_seed_offset(seed_offset);
            let network = Network::new(&scenario, scheduler)?;
            RunSample::new(&network, run(&network)?, seed_offset == 0)
        };
        let count = cases.len() * seeds;
        let (mode, samples) = match mode {
            ExecutionMode::Sim => (
                "sim",
                parallel::map_jobs("simulating", count, |run_index| {
                    run_sample(run_index, &mut sim::run_simulation)
                })?,
            ),
            ExecutionMode::Live(run) => {
                ("live", (0..count).map(|run_index| run_sample(run_index, run)).collect::<Result<_>>()?)
            }
        };
        let mut samples = samples.into_iter();
        let settings = &variants[0].scenario.config().settings;
        let file_name = || self.scenario.file_stem().unwrap_or_default().to_string_lossy().into();
        Ok(SweepResults {
            title: settings.title.clone().unwrap_or_else(file_name),
            mode,
            seed: settings.seed,
            seeds,
            set: self
                .set
                .iter()
                .map(|key_override| (key_override.key.clone(), key_override.value.clone()))
                .collect(),
            sweep: self.sweep.iter().map(|sweep| sweep.key.clone()).collect(),
            points: (cases.iter())
                .map(|(variant, _)| {
                    SweepPoint::new(variant.sweep_values.clone(), samples.by_ref().take(seeds))
                })
                .collect(),
        })
    }
}

/// Runs the experiment that `args` describes in `mode`, writes the requested output files and prints the tables.
pub(crate) fn run_experiment(args: &ExperimentArgs, mode: ExecutionMode) -> Result<()> {
    let mut file = TextFile::read(&args.scenario)?;
    let variants = args.load_variants(&mut file)?;
    let mut paths: Vec<PathBuf> = variants
        .iter()
        .flat_map(|variant| variant.scenario.list_capture_paths())
        .chain(file.list_paths())
        .collect();
    let report = OutputFile::create_optional(args.report.as_deref(), &mut paths)?;
    let csv = OutputFile::create_optional(args.csv.as_deref(), &mut paths)?;
    let html = OutputFile::create_optional(args.html.as_deref(), &mut paths)?;
    let svg = OutputFile::create_optional(args.svg.as_deref(), &mut paths)?;

    let sweep_results = args.run_variants(&variants, mode)?;
    if let Some(svg) = svg {
        svg.commit_text(&page::render_summary_svg(&sweep_results)?)?;
    }
    if let Some(mut csv) = csv {
        sweep_results.write_csv(&mut csv)?;
        csv.commit()?;
    }
    let page = html.map(|html| page::ReportPage::new(&sweep_results).map(|page| (html, page))).transpose()?;
    let write_page = |tables: &dyn Fn() -> Vec<_>| {
        page.map_or(Ok(()), |(html, page)| html.commit_text(&page.render(&tables())))
    };
    if !sweep_results.is_single_run() {
        if let Some(report) = report {
            report.commit_json(&sweep_results)?;
        }
        write_page(&|| sweep_results.build_tables())?;
        return cli::print_output(&sweep_results);
    }
    let results = ExperimentResults {
        title: sweep_results.title,
        mode: sweep_results.mode,
        seed: sweep_results.seed,
        duration_s: variants[0].scenario.config().settings.duration.as_secs_f64(),
        runs: sweep_results.points.into_iter().map(|point| point.first_run).collect(),
    };
    if let Some(report) = report {
        report.commit_json(&results)?;
    }
    write_page(&|| results.build_tables())?;
    cli::print_output(&results)
}
