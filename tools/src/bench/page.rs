//! Runs every suite, and writes the results as one Markdown page with plots.

use std::{fmt::Write, fs, process::Command, time::Instant};

use anyhow::{Context, Result, ensure};
use fairswitch_cli as cli;
use fairswitch_cli::OutputFile;
use fairswitch_dpdk::get_allowed_cpus;
use fairswitch_sched::Scheduler;

use super::{
    args::BenchArgs, bridge, congested, control, forward, instructions, isp, latency,
    markdown::format_markdown_table, ovs, scheduler, shaped, subscribers, suite_report::SuiteReport, targets,
    testpmd::has_hugepages, veth,
};

/// A section's title, its suite's name on the command line, and the function that measures it.
type PageSection = (&'static str, &'static str, fn(&BenchArgs) -> Result<SuiteReport>);

const PAGE_SECTIONS: &[PageSection] = &[
    ("A congested port", "congested", |args| {
        congested::run_suite(&select_schedulers(
            args,
            &targets::CONGESTED_TARGETS.map(|(_, names)| names).concat(),
        ))
    }),
    ("Line-rate forwarding", "forward", |args| {
        forward::run_suite(&select_schedulers(args, targets::LINE_RATE_TARGET.1))
    }),
    ("Shaped and uncongested", "shaped", |args| {
        shaped::run_suite(&select_schedulers(args, targets::LINE_RATE_TARGET.1))
    }),
    ("The learning bridge", "bridge", |args| bridge::run_suite(&limit_rounds(args))),
    ("The scheduler alone", "scheduler", |args| {
        scheduler::run_suite(&select_schedulers(&limit_rounds(args), &["drr", "dmgfq"]))
    }),
    ("Instructions", "instructions", |args| {
        instructions::run_suite(&BenchArgs {
            classes: vec![16, 1024, 16_384],
            ..select_schedulers(args, &["drr", "gfq"])
        })
        .map(|text| wrap_plain_text(INSTRUCTIONS_METHOD, &text))
    }),
    ("Frame sizes", "sizes", |args| forward::run_frame_size_suite(&limit_rounds(args))),
    ("Two lcores", "lcores", congested::run_lcores_suite),
    ("Latency", "latency", |args| latency::run_suite(args).map(SuiteReport::from)),
    ("Kernel interfaces", "veth", |args| veth::run_suite(&limit_rounds(args))),
    ("Subscribers", "subscribers", |args| {
        subscribers::run_suite(&BenchArgs { rounds: 1, ..args.clone() })
            .map(|text| wrap_plain_text(SUBSCRIBERS_METHOD, &text))
    }),
    ("A long list of subscribers", "isp", |args| {
        isp::run_suite(&limit_rounds(args)).map(|text| wrap_plain_text(ISP_METHOD, &text))
    }),
    ("Live changes", "control", |args| {
        control::run_suite(&BenchArgs { rounds: 1, ..args.clone() })
            .map(|text| wrap_plain_text(CONTROL_METHOD, &text))
    }),
];

const SUMMARY_HEADINGS: [&str; 3] = ["One lcore, 64-byte frames", "Mpps", "Beside its peers"];

const INSTRUCTIONS_METHOD: &str = "Callgrind's count for the scheduler alone, without mbufs, under two disciplines whose cost is constant. A port with more
than 2,048 classes or queued packets also prefetches, which adds a fixed step to the count and takes less time.";

const SUBSCRIBERS_METHOD: &str = "Subscribers from a CSV file, each with a ceiling, under 20 parents; one round. Memory is the growth of the switch's
resident set, without reserved hugepages. Instructions are callgrind's count for the scheduler alone.";

const ISP_METHOD: &str = "A [`[subscribers]`](subscribers.md) list with 100 to a site, each with an IPv4 and an IPv6 prefix, and with minimums in
both directions. `check` includes the search for overlaps. The changes are made to 100,000, while the switch forwards to all of
them at full speed; `one plan` raises all four rates of a subscriber. `ctl stats ADDRESS` is the whole command, from start to end.";

const CONTROL_METHOD: &str = "Changes through the control socket, on a port with 65,536 classes that forwards at full speed; one round. `weight` sets
one class's weight, `swap` changes to each discipline in turn, and `reload` adds a class.";

/// Returns a copy of `args` that selects the disciplines in `names`.
fn select_schedulers(args: &BenchArgs, names: &[&str]) -> BenchArgs {
    BenchArgs {
        scheduler: Scheduler::all().filter(|scheduler| names.contains(&scheduler.name())).collect(),
        ..args.clone()
    }
}

/// Returns a copy of `args` with at most three rounds.
fn limit_rounds(args: &BenchArgs) -> BenchArgs {
    BenchArgs { rounds: args.rounds.min(3), ..args.clone() }
}

/// Returns a report with the paragraph `method`, followed by `text` as a code block.
fn wrap_plain_text(method: &str, text: &str) -> SuiteReport {
    format!("{method}\n\n```text\n{text}```\n").into()
}

/// Returns the non-idle CPU ticks since boot, and the steal ticks among them.
fn read_busy_and_steal_ticks() -> (f64, f64) {
    let stat = fs::read_to_string("/proc/stat").unwrap_or_default();
    let ticks: Vec<f64> =
        stat.split_whitespace().skip(1).take(8).filter_map(|field| field.parse().ok()).collect();
    match ticks[..] {
        [user, nice, system, _idle, _iowait, irq, softirq, steal] => {
            (user + nice + system + irq + softirq + steal, steal)
        }
        _ => (0.0, 0.0),
    }
}

/// Returns `text` with its summary table, which is found by its first heading, replaced by `table`.
fn replace_summary_table(text: &str, table: &str) -> Result<String> {
    let start =
        text.find(&format!("| {} ", SUMMARY_HEADINGS[0])).context("the file has no table of main results")?;
    let end = text[start..].find("\n\n").map_or(text.len(), |length| start + length + 1);
    Ok([&text[..start], table, &text[end..]].concat())
}

/// Returns the start of the page: `summary_table`, and a description of the machine and the method.
fn format_introduction(args: &BenchArgs, summary_table: &str) -> String {
    let cpuinfo = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = cpuinfo.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let dpdk = Command::new("pkg-config").args(["--modversion", "libdpdk"]).output();
    let dpdk = dpdk.map(|output| String::from_utf8_lossy(&output.stdout).trim().to_owned());
    format!(
        "# Performance

{summary_table}
A scheduler matters on a [congested port](#a-congested-port): one that is offered 1.25 times what it sends, with its buffer
full. On [a port where nothing waits](#line-rate-forwarding), the switch only classifies and counts. Each value is a median
from one of those two sections, and each ratio is to a peer that was measured alternately with the switch in the same run.

**All results come from software ports**: a looping capture into a null port. No NIC took part, so they show what the CPU
can do, and not what a card or its driver adds.

## How the figures were taken

`make bench` writes this page, with `fairswitch-lab bench all --rounds {rounds} --duration {duration}`.

| | |
|---|---|
| Processor | {model}, {cpus} CPUs{guest} |
| Packet buffers | {memory} |
| DPDK | {dpdk} |
| Open vSwitch | {ovs} |
| Build | {build} |

Each round measures every candidate once. A result is the median, with the minimum and maximum in brackets. Ratios are
taken within each round, so they vary less with the machine than rates do. \"No result\" marks a candidate that failed or
is not installed; the run's log says why. `fairswitch-lab bench SUITE` repeats one section, for the disciplines in
`--scheduler`. The sections from the learning bridge on, except for two lcores, have at most three rounds.
",
        rounds = args.rounds,
        duration = args.duration,
        model = model.map_or("Unknown", |(_, model)| model),
        cpus = get_allowed_cpus().len(),
        guest = if cpuinfo.contains(" hypervisor") { ", in a virtual machine" } else { "" },
        memory = if has_hugepages() { "Reserved hugepages, for the switch and its DPDK peers alike" } else { "Transparent hugepages, for the switch and librte_sched alike. Beside testpmd and Open vSwitch, which cannot use those, ordinary pages for all." },
        dpdk = dpdk.as_deref().unwrap_or("Unknown"),
        ovs = ovs::read_version(args).as_deref().unwrap_or("Not installed"),
        build = if cfg!(debug_assertions) { "**Debug: these results mean nothing**" } else { "Release" },
    )
}

/// Runs every suite and writes the page. If a suite fails, the other sections are still written and an error is
/// returned.
pub(super) fn write_page(args: &BenchArgs) -> Result<()> {
    // Reject an invalid path now, but keep no temporary file during a long run that may be interrupted.
    drop(OutputFile::create_optional(args.page.as_deref(), &mut Vec::new())?);
    let mut summary_rows = Vec::new();
    let mut body = String::new();
    let mut target_results = Vec::new();
    let mut plots = Vec::new();
    let mut failed_suites = Vec::new();
    for &(title, suite, measure) in PAGE_SECTIONS {
        let start_time = Instant::now();
        let before = read_busy_and_steal_ticks();
        let section = measure(args).unwrap_or_else(|error| {
            tracing::warn!("`{suite}` failed: {error:#}");
            failed_suites.push(suite);
            "The suite failed in this run.\n".to_owned().into()
        });
        eprintln!(
            "\n## {title} ({:.0} s)\n\n{}",
            start_time.elapsed().as_secs_f64(),
            section.format_for_terminal()
        );
        write!(body, "\n## {title}\n\nSuite `{suite}`. {}", section.markdown_text)?;
        let (busy, steal) = read_busy_and_steal_ticks();
        let percent = 100.0 * (steal - before.1) / (busy - before.0);
        if percent >= 1.0 {
            write!(
                body,
                "\nThe hypervisor took {percent:.0}% of the CPUs' working time during this suite.\n"
            )?;
        }
        target_results.extend(section.target_results);
        summary_rows.extend(section.summary_rows.into_iter().map(Vec::from));
        if let Some((svg, page)) = section.plot_svg.zip(args.page.as_ref()) {
            let name = format!("{}-{suite}.svg", page.file_stem().unwrap_or_default().to_string_lossy());
            write!(body, "\n![{title}: medians and spread]({name})\n")?;
            plots.push((page.with_file_name(name), svg));
        }
    }
    eprintln!("\n## Targets\n\n{}", targets::format_target_table(&target_results));
    let summary_table = format_markdown_table(&SUMMARY_HEADINGS, summary_rows);
    let text = format_introduction(args, &summary_table) + &body;
    for (path, svg) in plots {
        OutputFile::create(&path, &mut Vec::new())?.commit_text(&svg)?;
    }
    match &args.page {
        Some(path) => OutputFile::create(path, &mut Vec::new())?.commit_text(&text)?,
        None => cli::print_output(text)?,
    }
    if let Some(path) = &args.readme {
        let updated_text = fs::read_to_string(path)
            .map_err(Into::into)
            .and_then(|text| replace_summary_table(&text, &summary_table));
        let updated_text = updated_text.with_context(|| format!("cannot update {}", path.display()))?;
        OutputFile::create(path, &mut Vec::new())?.commit_text(&updated_text)?;
    }
    ensure!(failed_suites.is_empty(), "these suites failed: {}", failed_suites.join(", "));
    Ok(())
}
