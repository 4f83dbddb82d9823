//! Runs every congested case for the requested number of rounds.

use anyhow::{Result, ensure};

use super::{case::BenchCase, report};
use crate::{
    bench::{args::BenchArgs, port_profile::PortProfile, suite_report::SuiteReport},
    generator::FrameSizes,
};

/// Measures each combination of `--case` and `--sizes`, with their rounds interleaved.
pub(in crate::bench) fn run_suite(args: &BenchArgs) -> Result<SuiteReport> {
    let mut bench_cases = Vec::new();
    for &profile in &args.case {
        // A whole IMIX for each of 100,000 subscribers would be a capture of 1.2 million packet buffers.
        let is_supported = |sizes: &&FrameSizes| {
            matches!(sizes, FrameSizes::Fixed(_))
                || matches!(profile, PortProfile::Flat | PortProfile::Subscribers)
        };
        for &sizes in args.sizes.iter().filter(is_supported) {
            bench_cases.push(BenchCase::new(args, profile, sizes)?);
        }
    }
    ensure!(!bench_cases.is_empty(), "only the cases `flat` and `subscribers` take IMIX");
    for _ in 0..args.rounds {
        for bench_case in &mut bench_cases {
            bench_case.run_round(args);
        }
    }
    let mut intervals = bench_cases
        .iter()
        .flat_map(|bench_case| &bench_case.candidates)
        .flat_map(|candidate| &candidate.intervals);
    ensure!(intervals.any(Option::is_some), "the switch gave no result");
    let bytes_per_subscriber = bench_cases
        .iter()
        .find(|bench_case| bench_case.profile == PortProfile::Many)
        .map(BenchCase::measure_bytes_per_subscriber)
        .transpose()?;
    report::build_suite_report(&bench_cases, bytes_per_subscriber)
}
