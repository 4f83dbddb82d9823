//! Measures the startup time, memory and instructions for subscribers that each have a ceiling (`max_rate`).

use std::{
    thread::sleep,
    time::{Duration, Instant},
};

use anyhow::Result;
use fairswitch_pipelines::text::format_table;
use fairswitch_units::Nanos;

use super::{
    args::BenchArgs,
    instructions::count_instructions_per_packet,
    load::PcapLoad,
    rounds::SampleSeries,
    subscriber_classes::{compute_ceiling_bps, prepare_csv_classes},
};
use crate::live::child::SwitchProcess;

const SUBSCRIBER_COUNTS: [u32; 2] = [500, 50_000];
/// Starts and stops a switch on `config`. Returns the seconds until it forwards, and its resident bytes 3 s later, when
/// every subscriber has had traffic.
pub(super) fn measure_startup(load: &PcapLoad, config: &str) -> Result<(f64, f64)> {
    let start_time = Instant::now();
    let switch = SwitchProcess::start(config, &load.join_path("switch.toml"), Nanos(60 * Nanos::SECOND.0))?;
    let startup_seconds = start_time.elapsed().as_secs_f64();
    sleep(Duration::from_secs(3));
    let resident_bytes = switch.read_resident_bytes()? as f64;
    switch.stop()?;
    Ok((startup_seconds, resident_bytes))
}

/// Returns a table that compares 50,000 subscribers with 500.
pub(super) fn run_suite(args: &BenchArgs) -> Result<String> {
    let load = PcapLoad::new(SUBSCRIBER_COUNTS[1], &[60])?;
    let scheduler = args.scheduler[0];
    let start = |subscriber_count| {
        let classes =
            prepare_csv_classes(&load, subscriber_count, |_| compute_ceiling_bps(subscriber_count), "")?;
        measure_startup(&load, &format!("{}buffer = 131072\n{classes}", load.format_ports(scheduler)))
    };
    let mut small_startup_times = SampleSeries::default();
    let mut large_startup_times = SampleSeries::default();
    let mut bytes_per_subscriber = SampleSeries::default();
    for _ in 0..args.rounds {
        let small = start(SUBSCRIBER_COUNTS[0])?;
        let large = start(SUBSCRIBER_COUNTS[1])?;
        small_startup_times.values.push(small.0);
        large_startup_times.values.push(large.0);
        bytes_per_subscriber
            .values
            .push((large.1 - small.1) / f64::from(SUBSCRIBER_COUNTS[1] - SUBSCRIBER_COUNTS[0]));
    }
    let row = |(count, seconds, bytes): (u32, &SampleSeries, String)| {
        let instructions = count_instructions_per_packet(scheduler, count, true)?;
        Ok(vec![count.to_string(), seconds.format_summary(2), bytes, format!("{instructions:.0}")])
    };
    let rows = [
        (SUBSCRIBER_COUNTS[0], &small_startup_times, "-".into()),
        (SUBSCRIBER_COUNTS[1], &large_startup_times, bytes_per_subscriber.format_summary(0)),
    ]
    .map(row);
    let rows = rows.into_iter().collect::<Result<Vec<_>>>()?;
    Ok(format_table(&["subscribers", "start, s", "bytes for each more", "instructions a packet"], 0, rows))
}
