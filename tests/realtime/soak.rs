//! Long overloads of every discipline and of a subscriber tree, with live changes, stalls and peer crashes.

use std::{
    thread::sleep,
    time::{Duration, Instant},
};

use rand::{Rng, SeedableRng, seq::IndexedRandom};
use rustix::process::Signal;
use serde_json::Value;

use crate::support::{
    BackgroundProcess, TestEnv,
    browser::{Browser, find_free_port},
    captures::{self, CapturedPacket, build_udp_frame},
    expect_array, expect_u64, list_schedulers,
    subscribers::get_subscriber_address,
    sum_drops,
};

/// The number of frames in `flood.pcap`.
const FLOOD_FRAME_COUNT: u32 = 200_000;

/// Generates first fragments with distinct source MAC addresses and datagram ids, enough to overflow both the
/// MAC table and the fragment table.
fn generate_flood_frames() -> impl Iterator<Item = CapturedPacket> {
    (0..FLOOD_FRAME_COUNT).map(|index| {
        let mut frame = build_udp_frame(7, 60, index);
        frame[8..12].copy_from_slice(&(index + 16).to_be_bytes());
        frame[18..22].copy_from_slice(&[(index >> 8) as u8, index as u8, 0x20, 0]);
        frame[29] = (index >> 16) as u8;
        CapturedPacket::new(0, frame)
    })
}

/// Returns a configuration in which the generator's traffic goes from `in` to `out`. The flood is bridged to
/// `sink`, and to `stuck`, which has no peer and cannot transmit.
fn format_config(env: &TestEnv) -> String {
    let classes = "admission = 'warn'\nclass = [
        { name = 'a', match.dst_ip = '198.18.0.0', min_rate = '2Mbit', burst = '9KB', delay = '80ms', jitter = '70ms' },
        { name = 'b', match.dst_ip = '198.18.0.1', min_rate = '3Mbit', aqm = 'fq_codel' },
        { name = 'c', match.dst_ip = '198.18.0.2', max_rate = '4Mbit', channel = { good = '90ms', bad = '10ms' } },
        { name = 'd', match.dst_port = 7, limit = 6000 }]";
    format!(
        "[[port]]\nname = 'in'\ndevice = '{}'\nforward_to = 'out'\nbuffer = 1
         [[port]]\nname = 'out'\ndevice = '{}'\nforward_to = 'in'\nrate = '20Mbit'\nbuffer = 2000\n{classes}
         [[port]]\nname = 'flood'\ndevice = 'net_pcap0,rx_pcap=flood.pcap,infinite_rx=1'\nbuffer = 1
         [[port]]\nname = 'sink'\ndevice = 'net_null0,no-rx=1'\nrate = '20Mbit'\nbuffer = 2000\n{classes}
         [[port]]\nname = 'stuck'\ndevice = '{}'\nbuffer = 30000\nclass = [{{ name = 'all', limit = 10 }}]",
        env.format_memif_device(0, "server"),
        env.format_memif_device(1, "server"),
        env.format_memif_device(2, "server")
    )
}

/// Starts a 2 s trial at twice the rate of port `out`, which writes its report to `gen.json`.
fn start_generator(env: &TestEnv) -> BackgroundProcess {
    let load = "--size imix --classes 4 --flows 50 --rate 40Mbit --duration 2s --wait 100ms";
    BackgroundProcess::spawn(env.build_generator_command(&format!("{load} --report gen.json")))
}

/// Changes a weight, a port rate, the class list or a channel state, chosen by `rng`.
fn apply_random_change(env: &TestEnv, rng: &mut impl Rng) {
    let port = ["out", "sink"].choose(rng).unwrap();
    let class = ["a", "b", "c", "d"].choose(rng).unwrap();
    let lines = match rng.random_range(0..4) {
        0 => vec![format!("set {port} {class} weight={}", rng.random_range(0..9))],
        1 => vec![format!("set {port} rate={}Mbit", rng.random_range(15..30))],
        2 => {
            vec![format!("add sink extra match.vlan={}", rng.random_range(1..9)), "remove sink extra".into()]
        }
        _ => ["bad", "good"].map(|state| format!("channel {port} {class} {state}")).into(),
    };
    for line in lines {
        env.run_ctl(&line).assert_success();
    }
}

/// Returns the number of packets that the report `port` counts as transmitted, dropped or queued.
fn sum_offered_packets(port: &Value) -> u64 {
    let classes = expect_array(&port["classes"]).iter();
    expect_u64(&port["tx_packets"])
        + sum_drops(port)
        + classes.map(|class| expect_u64(&class["queued_packets"]) + sum_drops(class)).sum::<u64>()
}

/// Fills the buffer of the port `stuck`, asserts that reception continues, and connects a peer that drains
/// the port.
fn fill_and_drain_blocked_port(env: &TestEnv) {
    env.run_ctl("set stuck all limit=30000").assert_success();
    let get_received = || expect_u64(&env.fetch_stats()["ports"][2]["rx_packets"]);
    let before = get_received();
    assert!((0..200).any(|_| get_received() > before + 60_000), "a full port stopped reception");
    env.run_ctl("set stuck all limit=10").assert_success();
    env.run_command(&format!(
        "fairswitch-lab gen --tx net_null0 --rx {} --rate 1kpps --duration 500ms --wait 1ms",
        env.format_memif_device(2, "client")
    ))
    .assert_success();
}

/// Returns the duration of each soak test: `FAIRSWITCH_SOAK_SECONDS`, or 300.
fn get_soak_seconds() -> u64 {
    std::env::var("FAIRSWITCH_SOAK_SECONDS").map_or(300, |seconds| seconds.parse().unwrap())
}

/// Asserts that the maximum of the second half of `rss_samples_kib` exceeds that of the first half by less
/// than `max_growth_kib`.
fn assert_rss_stable(rss_samples_kib: &[u64], max_growth_kib: u64) {
    let (first, second) = rss_samples_kib.split_at(rss_samples_kib.len() / 2);
    let [first, second] = [first, second].map(|part| *part.iter().max().unwrap());
    println!("{} rounds; resident {first} then {second} KiB", rss_samples_kib.len());
    assert!(second < first + max_growth_kib);
}

/// Asserts that the generator's last trial had no reordered or duplicate packets, and returns the number
/// received. `label` identifies the trial in the failure message.
fn assert_received_in_order(env: &TestEnv, label: impl std::fmt::Display) -> u64 {
    let trial = env.read_json("gen.json")["trials"][0].take();
    let anomaly_count = expect_u64(&trial["reordered_packets"]) + expect_u64(&trial["duplicate_packets"]);
    assert!(anomaly_count == 0 && expect_u64(&trial["received_packets"]) > 0, "{label}: {trial}");
    expect_u64(&trial["received_packets"])
}

#[test]
#[ignore = "it takes five minutes: `make soak`"]
fn soak_all_disciplines_with_live_changes_and_faults() {
    let seconds = get_soak_seconds();
    let env = TestEnv::new_exclusive();
    let mut rng = rand_pcg::Pcg64::seed_from_u64(10);
    captures::write_pcap(&env.resolve_path("flood.pcap"), generate_flood_frames());
    env.write_file("s.toml", format!("switch.control_socket = 's.sock'\n{}", format_config(&env)));
    let line = format!("fairswitch run s.toml --duration {}s --report s.json", seconds + 300);
    let switch = BackgroundProcess::spawn_switch(env.build_command(&line), env.resolve_path("s.json"));
    let schedulers = list_schedulers(&env);
    let deadline = Instant::now() + Duration::from_secs(seconds);
    let mut rss_samples_kib = Vec::new();
    let mut checked_count = 0;
    for (round, scheduler) in schedulers.iter().cycle().enumerate().take_while(|_| Instant::now() < deadline)
    {
        for port in ["out", "sink"] {
            env.run_ctl(&format!("scheduler {port} {scheduler}")).assert_success();
        }
        let peer = start_generator(&env);
        for _ in 0..8 {
            apply_random_change(&env, &mut rng);
            sleep(Duration::from_millis(150));
        }
        if round % 3 == 1 {
            switch.suspend_for_ms(rng.random_range(20..400));
        }
        if round % 5 == 4 {
            peer.send_signal(Signal::KILL);
            drop(peer);
            fill_and_drain_blocked_port(&env);
        } else {
            peer.wait_for_success();
            checked_count += assert_received_in_order(&env, scheduler);
        }
        rss_samples_kib.push(switch.read_rss_kib());
    }
    assert!(
        expect_array(&serde_json::from_str(&env.run_ctl("macs --json").assert_success().stdout).unwrap())
            .len()
            > 100_000
    );

    let report = switch.stop();
    let ports = expect_array(&report["ports"]);
    let received = |port: usize| expect_u64(&ports[port]["rx_packets"]);
    assert_eq!(
        [1, 3, 4].map(|port| sum_offered_packets(&ports[port])),
        [received(0), received(2), received(2)]
    );
    println!("{} packets, {checked_count} checked for order", received(0) + received(2));
    assert_rss_stable(&rss_samples_kib, 2048);
}

const SUBSCRIBER_COUNT: u32 = 2_000;

/// Writes a list in which a few subscribers are missing, and a few are on another plan or in another site.
fn write_random_subscriber_csv(env: &TestEnv, rng: &mut impl Rng) {
    let row = |n: u32| {
        let (site, plan) = if rng.random_ratio(1, 20) {
            (rng.random_range(0..20), rng.random_range(1..90))
        } else {
            (n % 20, 2)
        };
        (n == 0 || rng.random_ratio(99, 100))
            .then(|| format!("s{n},site{site},{},{plan},1,0.01\n", get_subscriber_address(n)))
    };
    let rows: String = (0..SUBSCRIBER_COUNT).filter_map(row).collect();
    env.write_file("list.csv", format!("name,site,ip,download,upload,download min\n{rows}"));
}

#[test]
#[ignore = "it takes five minutes: `make soak`"]
fn soak_subscribers_on_two_lcores_with_status_page_open() {
    let env = TestEnv::new_exclusive();
    let mut rng = rand_pcg::Pcg64::seed_from_u64(21);
    let Some(browser) = Browser::start(&env) else { return };
    let frames = (0..8 * SUBSCRIBER_COUNT).map(|n| {
        let mut frame = build_udp_frame(n as u16 % 3, 300, n);
        frame[30..34].copy_from_slice(&get_subscriber_address(n % SUBSCRIBER_COUNT).octets());
        CapturedPacket::new(0, frame)
    });
    captures::write_pcap(&env.resolve_path("loop.pcap"), frames);
    write_random_subscriber_csv(&env, &mut rng);
    let port = find_free_port();
    env.write_file(
        "s.toml",
        format!(
            "switch = {{ control_socket = 's.sock', metrics = '127.0.0.1:{port}' }}
             [[port]]\nname = 'router'\ndevice = 'net_pcap0,rx_pcap=loop.pcap,infinite_rx=1'\nforward_to = 'access'
             rate = '200Mbit'\nbuffer = 8000
             [[port]]\nname = 'access'\ndevice = 'net_null0,no-rx=1'\nforward_to = 'router'\ntx_lcores = [0, 1]
             rate = '200Mbit'\nbuffer = 30000
             [subscribers]\ndownload = 'access'\nupload = 'router'\ncsv = 'list.csv'"
        ),
    );
    let line = format!(
        "fairswitch run s.toml --duration {}s --report s.json -- --lcores (0-1)@0",
        get_soak_seconds() + 300
    );
    let switch = BackgroundProcess::spawn_switch(env.build_command(&line), env.resolve_path("s.json"));
    let deadline = Instant::now() + Duration::from_secs(get_soak_seconds());
    let mut rss_samples_kib = Vec::new();
    let mut sent = 0;
    while Instant::now() < deadline {
        let search = if rss_samples_kib.len() % 2 == 0 {
            String::new()
        } else {
            format!("?search={}", get_subscriber_address(0))
        };
        browser.open_url(&format!("{}{search}", env.run_ctl("page").assert_success().stdout.trim()));
        for _ in 0..5 {
            env.run_ctl(&format!("subscriber set s0 download={}", rng.random_range(1..90))).assert_success();
            sleep(Duration::from_millis(200));
        }
        env.run_ctl("subscriber remove s0").assert_success();
        write_random_subscriber_csv(&env, &mut rng);
        env.run_ctl("reload").assert_success();
        if rss_samples_kib.len() % 3 == 1 {
            switch.suspend_for_ms(rng.random_range(20..400));
        }
        sleep(Duration::from_millis(1_500));
        let text = browser.get_page_text();
        assert!(text.contains("site/site") || text.contains("other/unlisted"), "{text}");
        let before = std::mem::replace(&mut sent, expect_u64(&env.fetch_stats()["ports"][1]["tx_packets"]));
        assert!(sent > before, "the port has stopped");
        rss_samples_kib.push(switch.read_rss_kib());
    }
    assert_eq!(browser.take_console_errors(), [] as [Value; 0]);
    drop(browser);
    switch.stop();
    println!("{sent} packets sent");
    // Histories and histograms are still being filled at half time.
    assert_rss_stable(&rss_samples_kib, 16 << 10);
}
