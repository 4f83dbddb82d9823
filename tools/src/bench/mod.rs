//! `fairswitch-lab bench`: measures speed, as ratios to peer implementations in the same run.

mod args;
mod bar_chart;
mod bridge;
mod congested;
mod control;
mod forward;
mod instructions;
mod isp;
mod latency;
mod load;
mod markdown;
mod namespace;
mod ovs;
mod page;
mod port_profile;
mod rounds;
mod rte_sched;
mod scheduler;
mod shaped;
mod subscriber_classes;
mod subscribers;
mod suite_report;
mod switch_binary;
mod targets;
mod testpmd;
mod veth;
mod workload;

use anyhow::Result;
use fairswitch_cli as cli;

pub(crate) use self::args::BenchArgs;
use self::args::BenchSuite;
use crate::generator::FrameSizes;

/// Runs the suite that `args` selects, and prints its results.
pub(crate) fn run_bench(args: &BenchArgs) -> Result<()> {
    if args.page.is_some() && !matches!(args.suite, BenchSuite::All) {
        return Err(cli::make_input_error("`--page` goes with the suite `all`"));
    }
    if args.sizes.iter().any(|sizes| matches!(sizes, FrameSizes::Fixed(1519..))) {
        return Err(cli::make_input_error(
            "`--sizes` goes up to 1518, since the ports have the standard MTU",
        ));
    }
    cli::print_output(match args.suite {
        BenchSuite::All => return page::write_page(args),
        BenchSuite::Congested => congested::run_suite(args)?.format_for_terminal(),
        BenchSuite::Forward => forward::run_suite(args)?.format_for_terminal(),
        BenchSuite::Bridge => bridge::run_suite(args)?.format_for_terminal(),
        BenchSuite::Shaped => shaped::run_suite(args)?.format_for_terminal(),
        BenchSuite::Sizes => forward::run_frame_size_suite(args)?.format_for_terminal(),
        BenchSuite::Lcores => congested::run_lcores_suite(args)?.format_for_terminal(),
        BenchSuite::Veth => veth::run_suite(args)?.format_for_terminal(),
        BenchSuite::Control => control::run_suite(args)?,
        BenchSuite::Scheduler => scheduler::run_suite(args)?.format_for_terminal(),
        BenchSuite::Instructions => instructions::run_suite(args)?,
        BenchSuite::Subscribers => subscribers::run_suite(args)?,
        BenchSuite::Isp => isp::run_suite(args)?,
        BenchSuite::Latency => latency::run_suite(args)?,
        BenchSuite::Counted => instructions::run_callgrind_child(args)?,
        BenchSuite::Timed => scheduler::run_timing_child(args)?,
        BenchSuite::Peer => congested::run_forwarder_process(args)?,
    })
}
