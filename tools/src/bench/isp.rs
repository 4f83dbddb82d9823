//! Measures checking and changing a long `[subscribers]` list with IPv4 and IPv6 prefixes of several lengths.

use std::{
    fmt::Write,
    fs,
    net::{Ipv4Addr, Ipv6Addr},
    process::{Command, Stdio},
    thread::sleep,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use fairswitch_cli::protocol::{ControlClient, Request, SettingValues};
use fairswitch_pipelines::text::format_table;
use fairswitch_sched::Scheduler;
use fairswitch_units::Nanos;

use super::{args::BenchArgs, control, load::PcapLoad, rounds::SampleSeries};
use crate::live::child::{SwitchProcess, find_switch_executable};

/// The table that reads the lists, for the ports of a [`PcapLoad`].
pub(super) const SUBSCRIBERS_TOML: &str =
    "[subscribers]\ndownload = 'out'\nupload = 'in'\ncsv = 'list.csv'\n";
const CAPTURE_FILE: &str = "mixed.pcap";
const SUBSCRIBER_COUNT: u32 = 100_000;
const SUBSCRIBERS_PER_SITE: u32 = 100;
const PLAN_RATES_MBPS: [u32; 4] = [25, 50, 100, 300];

/// The first addresses of a subscriber's two prefixes.
fn compute_addresses(subscriber: u32) -> (Ipv4Addr, Ipv6Addr) {
    (
        Ipv4Addr::from_bits(0x6440_0000 + (subscriber << 4)),
        Ipv6Addr::from_bits((0x3fff << 112) + (u128::from(subscriber) << 80)),
    )
}

/// Writes `list.csv` with `subscriber_count` rows. `columns` names the columns after the name and prefixes, and
/// `format_cells` returns their values for a subscriber's index.
pub(super) fn write_subscriber_csv(
    load: &PcapLoad,
    subscriber_count: u32,
    columns: &str,
    format_cells: impl Fn(u32) -> String,
) -> Result<()> {
    let mut list = format!("name,ipv4,ipv6,{columns}\n");
    for subscriber in 0..subscriber_count {
        let (v4, v6) = compute_addresses(subscriber);
        let pair_index = subscriber as usize / 2;
        let v4_length = [32, 32, 32, 30, 29, 28][pair_index % 6];
        let v6_length = [56, 56, 64, 60, 48][pair_index % 5];
        writeln!(
            list,
            "subscriber-{subscriber},{v4}/{v4_length},{v6}/{v6_length},{}",
            format_cells(subscriber)
        )?;
    }
    Ok(fs::write(load.join_path("list.csv"), list)?)
}

/// Writes a capture of minimum-size frames in which odd-numbered subscribers use IPv6, and returns the TOML of the
/// ports that replay it under `scheduler`. `source_keys` is added to the RX port's table.
pub(super) fn prepare_dual_stack_ports(
    load: &PcapLoad,
    source_keys: &str,
    scheduler: Scheduler,
) -> Result<String> {
    if !load.join_path(CAPTURE_FILE).exists() {
        load.write_capture_with(CAPTURE_FILE, &[60], |subscriber, length, frame| {
            let builder = etherparse::PacketBuilder::ethernet2([2, 0, 0, 0, 0, 1], [2, 0, 0, 0, 0, 2]);
            let (v4, v6) = compute_addresses(subscriber);
            Ok(if subscriber % 2 == 0 {
                builder.ipv4([192, 0, 2, 1], v4.octets(), 64).udp(9, 9).write(frame, &vec![0; length - 42])
            } else {
                builder
                    .ipv6(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1).octets(), v6.octets(), 64)
                    .udp(9, 9)
                    .write(frame, &[])
            }?)
        })?;
    }
    Ok(load.format_ports_with_source(
        &format!("net_pcap0,rx_pcap={},infinite_rx=1", load.join_path(CAPTURE_FILE).display()),
        source_keys,
        scheduler,
    ))
}

/// Writes the site list and a list of `subscriber_count` subscribers, about 1% of whose plans depend on `revision`.
fn write_site_and_subscriber_csvs(load: &PcapLoad, subscriber_count: u32, revision: u32) -> Result<()> {
    let sites: String =
        (0..subscriber_count / SUBSCRIBERS_PER_SITE).map(|site| format!("site{site},1000,500\n")).collect();
    fs::write(load.join_path("sites.csv"), format!("name,download,upload\n{sites}"))?;
    write_subscriber_csv(
        load,
        subscriber_count,
        "site,download,upload,download min,upload min",
        |subscriber| {
            let plan = PLAN_RATES_MBPS[(subscriber + if subscriber % 101 == 0 { revision } else { 0 })
                as usize
                % PLAN_RATES_MBPS.len()];
            format!("site{},{plan},{},0.5,0.25", subscriber / SUBSCRIBERS_PER_SITE, plan / 5)
        },
    )
}

/// Runs `fairswitch check` on the configuration of `load`. Returns its duration in seconds and its peak resident
/// megabytes.
fn measure_check_command(load: &PcapLoad) -> Result<(f64, f64)> {
    let start_time = Instant::now();
    let mut command = Command::new(find_switch_executable());
    let mut child = command
        .args(["check", "--strict"])
        .arg(load.join_path("switch.toml"))
        .stdout(Stdio::null())
        .spawn()?;
    // The peak that `wait4` reports would include our own, from before the child's `exec`.
    let path = format!("/proc/{}/status", child.id());
    let mut peak_kib = 0.0;
    while child.try_wait()?.is_none() {
        let status = fs::read_to_string(&path).unwrap_or_default();
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next());
        peak_kib = peak.map_or(Ok(peak_kib), str::parse)?;
        sleep(Duration::from_millis(1));
    }
    ensure!(child.wait()?.success(), "`fairswitch check` rejected the list");
    Ok((start_time.elapsed().as_secs_f64(), peak_kib * 1024.0 / 1e6))
}

/// Times the whole command `fairswitch ctl stats ADDRESS`, and returns a row for the timing table.
fn time_address_lookup(load: &PcapLoad) -> Result<Vec<String>> {
    let mut elapsed = SampleSeries::default();
    for subscriber in (0..SUBSCRIBER_COUNT).step_by(SUBSCRIBER_COUNT as usize / 20) {
        let mut command = Command::new(find_switch_executable());
        let start_time = Instant::now();
        command.args(["ctl", "--socket"]).arg(load.join_path("switch.sock"));
        let output = command.args(["stats", &compute_addresses(subscriber).0.to_string()]).output()?;
        elapsed.values.push(start_time.elapsed().as_secs_f64() * 1e6);
        let is_found = String::from_utf8_lossy(&output.stdout).contains(&format!("subscriber-{subscriber} "));
        ensure!(is_found, "`ctl stats` did not find subscriber {subscriber}");
    }
    Ok(vec![
        "ctl stats ADDRESS".into(),
        elapsed.values.len().to_string(),
        elapsed.format_summary(0),
        "-".into(),
    ])
}

/// Times `check` on two list sizes, and then lookups, edits and reloads on a running switch.
pub(super) fn run_suite(args: &BenchArgs) -> Result<String> {
    let load = PcapLoad::new(SUBSCRIBER_COUNT, &[60])?;
    let rate = "rate = '100Gbit'\n";
    let ports = prepare_dual_stack_ports(&load, rate, Scheduler::FOR_RATES)?;
    let config = format!("{ports}{rate}{SUBSCRIBERS_TOML}sites = 'sites.csv'\n");
    let path = load.join_path("switch.toml");
    fs::write(&path, &config)?;
    let mut checks = Vec::new();
    for subscriber_count in [SUBSCRIBER_COUNT / 10, SUBSCRIBER_COUNT] {
        write_site_and_subscriber_csvs(&load, subscriber_count, 0)?;
        let mut seconds = SampleSeries::default();
        let mut megabytes = SampleSeries::default();
        for _ in 0..args.rounds {
            let (elapsed, peak_megabytes) = measure_check_command(&load)?;
            seconds.values.push(elapsed);
            megabytes.values.push(peak_megabytes);
        }
        checks.push(vec![
            subscriber_count.to_string(),
            seconds.format_summary(2),
            megabytes.format_summary(0),
        ]);
    }
    let switch = SwitchProcess::start(&config, &path, Nanos(600 * Nanos::SECOND.0))?;
    let client = &mut ControlClient::connect(Some(&load.join_path("switch.sock")))?;
    // The first packets of every class are sampled, which keeps the control thread busy for a while.
    sleep(Duration::from_secs(2));
    let name = |index: u32| format!("subscriber-{}", index * 331 % SUBSCRIBER_COUNT);
    let make_plan_request = |index: u32| {
        let rates = [("download", 500), ("upload", 100), ("download_min", 2), ("upload_min", 1)];
        Ok(Request::SetSubscriber {
            name: name(index),
            values: SettingValues::from_iter(rates.map(|(key, rate)| (key.into(), rate.into()))),
        })
    };
    let make_reload_request = |revision: u32| {
        write_site_and_subscriber_csvs(&load, SUBSCRIBER_COUNT, revision)
            .map(|()| Request::Reload { dry_run: false, force: false })
    };
    let changes = [
        time_address_lookup(&load)?,
        control::time_requests(client, "one plan", (0..200).map(make_plan_request))?,
        control::time_requests(
            client,
            "remove one",
            (0..args.rounds).map(|index| Ok(Request::RemoveSubscriber { name: name(index) })),
        )?,
        control::time_requests(client, "reload, 1% changed", (1..=args.rounds).map(make_reload_request))?,
    ];
    switch.stop_and_read_report::<serde::de::IgnoredAny>()?;
    Ok(format!(
        "{}\n{}",
        format_table(&["subscribers", "check, s", "check, MB"], 0, checks),
        format_table(&control::TIMING_HEADINGS, 1, changes)
    ))
}
