//! Measures the cost of live changes and statistics on a port with 65,536 classes that forwards at full speed.

use std::{
    thread::sleep,
    time::{Duration, Instant},
};

use anyhow::Result;
use fairswitch_cli::protocol::{ChangeResult, ControlClient, Request, SettingValues};
use fairswitch_pipelines::{stats::Report, text::format_table};
use fairswitch_sched::Scheduler;
use fairswitch_units::Nanos;

use super::{
    args::BenchArgs,
    forward::{compute_mpps, subtract_report},
    load::PcapLoad,
    rounds::SampleSeries,
};
use crate::live::child::SwitchProcess;

const CLASS_COUNT: u32 = 65_536;
/// The column headings of the rows that [`time_requests`] returns.
pub(super) const TIMING_HEADINGS: [&str; 4] = ["change", "times", "until answered, us", "lcore's pause, us"];

/// Sends each of `requests`, and returns a table row labelled `name`: their count, response times and lcore pauses in
/// microseconds.
pub(super) fn time_requests(
    client: &mut ControlClient,
    name: &str,
    requests: impl Iterator<Item = Result<Request>>,
) -> Result<Vec<String>> {
    let mut response_times = SampleSeries::default();
    let mut pause_times = SampleSeries::default();
    for request in requests {
        let request = request?;
        let start_time = Instant::now();
        let change: ChangeResult = client.call(&request)?;
        response_times.values.push(start_time.elapsed().as_secs_f64() * 1e6);
        pause_times.values.push(change.pause_ns as f64 / 1e3);
        sleep(Duration::from_millis(5));
    }
    Ok(vec![
        name.into(),
        response_times.values.len().to_string(),
        response_times.format_summary(0),
        pause_times.format_summary(1),
    ])
}

/// Returns the TX rate in Mpps over `seconds`. If `is_polled`, statistics are also fetched every second meanwhile.
fn measure_mpps(client: &mut ControlClient, seconds: u32, is_polled: bool) -> Result<f64> {
    let mut fetch_report = || client.call::<Report>(&Request::Stats {});
    let first = fetch_report()?;
    let start_time = Instant::now();
    for second in 1..=seconds {
        sleep(Duration::from_secs(second.into()).saturating_sub(start_time.elapsed()));
        if is_polled && second < seconds {
            fetch_report()?;
        }
    }
    Ok(compute_mpps(&subtract_report(&first, fetch_report()?)))
}

/// Times weight changes, discipline swaps and reloads, and measures the slowdown from polling statistics.
pub(super) fn run_suite(args: &BenchArgs) -> Result<String> {
    let load = PcapLoad::new(CLASS_COUNT, &[60])?;
    let config = load.format_weighted_config(Scheduler::DEFAULT);
    let path = load.join_path("switch.toml");
    let switch = SwitchProcess::start(&config, &path, Nanos(3600 * Nanos::SECOND.0))?;
    let client = &mut ControlClient::connect(Some(&load.join_path("switch.sock")))?;
    // The first packets of every class are sampled, which keeps the control thread busy for a while.
    sleep(Duration::from_secs(2));

    let make_weight_request = |index: u32| {
        let values = SettingValues::from_iter([("weight".into(), (1 + index % 7).into())]);
        Ok(Request::Set {
            port: "out".into(),
            class: Some(format!("c{}", index * 331 % CLASS_COUNT)),
            values,
        })
    };
    let make_swap_request =
        |scheduler: &Scheduler| Ok(Request::Scheduler { port: "out".into(), name: scheduler.to_string() });
    let make_reload_request = |index: u32| {
        std::fs::write(&path, format!("{config}[[port.class]]\nname = 'extra'\nmatch.vlan = {index}\n"))?;
        Ok(Request::Reload { dry_run: false, force: false })
    };
    let rows = [
        time_requests(client, "weight", (0..200).map(make_weight_request))?,
        time_requests(client, "swap", Scheduler::all().collect::<Vec<_>>().iter().map(make_swap_request))?,
        time_requests(client, "reload", (0..args.rounds).map(make_reload_request))?,
    ];
    let mut rate_ratios = SampleSeries { name: String::new(), values: Vec::new() };
    for _ in 0..args.rounds {
        rate_ratios.values.push(measure_mpps(client, 5, true)? / measure_mpps(client, 5, false)?);
    }
    switch.stop()?;
    let changes = format_table(&TIMING_HEADINGS, 1, rows);
    Ok(format!(
        "{changes}\nPacket rate with statistics read every second, over that with a reading every five: {}\n",
        rate_ratios.format_summary(3)
    ))
}
