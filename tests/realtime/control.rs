//! Live changes and the control socket.

use std::{
    fs::{self, File},
    io::{Read, Write},
    os::unix::{fs::PermissionsExt, net::UnixStream},
    process::Command,
    sync::atomic::{AtomicBool, Ordering},
    thread::sleep,
    time::Duration,
};

use pcap_file::pcap::{PcapPacket, PcapWriter};
use rand::{Rng, SeedableRng, seq::IndexedRandom};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{
    BackgroundProcess, TestEnv, assert_near,
    captures::{self, build_udp_frame},
    configs::{NULL_SINK_DEVICE, prepare_overload_config},
    control::ControlSession,
    expect_u64,
    http::start_isp_switch,
    list_schedulers, run_to_completion,
};

/// Starts a switch whose 100 Mbit/s `drr` port `out` has the overloaded classes `a` and `b`.
fn start_two_class_switch(env: &TestEnv) -> BackgroundProcess {
    let classes = "class = [{ name = 'a', match.dst_port = 1, min_rate = '10Mbit' }, { name = 'b' }]";
    env.start_switch(
        "s",
        &prepare_overload_config(
            env,
            2,
            &format!("{NULL_SINK_DEVICE}\nrate = '100Mbit'\nscheduler = 'drr'\n{classes}"),
        ),
        "",
    )
}

/// Asserts that class `a` gets the fraction `expected` of the port's rate, within 2%.
#[track_caller]
fn assert_first_class_share(env: &TestEnv, expected: f64) {
    let rates = env.measure_class_rates(1, 600);
    assert_near(rates[0] / rates.iter().sum::<f64>(), expected, 0.02, &rates);
}

#[test]
fn weight_change_updates_shares_and_rejected_change_has_no_effect() {
    let env = TestEnv::new_exclusive();
    let switch = start_two_class_switch(&env);
    assert_first_class_share(&env, 0.5);
    env.run_ctl("set out a weight=3").assert_success();
    assert_first_class_share(&env, 0.75);

    let config = env.run_ctl("config").assert_success().stdout;
    env.run_ctl("set out b weight=9 min_rate=95Mbit").assert_failure(2, "leave 90Mbit");
    env.run_ctl("set out rate=50Mbit lcore=7").assert_failure(2, "`lcore` needs a restart");
    env.run_ctl("scheduler out nonesuch").assert_failure(2, "unknown scheduler");
    env.run_ctl("set out a weight").assert_failure(2, "KEY=VALUE");
    assert_eq!(env.run_ctl("config").assert_success().stdout, config);
    assert_first_class_share(&env, 0.75);
    assert!(
        env.run_ctl("set out a weight= ").assert_success().stderr.is_empty()
            && env.run_ctl("set out b weight=99").assert_success().stderr.contains("class \"a\"")
    );
    switch.stop();

    env.write_file("again.toml", config);
    assert!(
        env.run_command("fairswitch run again.toml --duration 50ms").assert_success().stdout.contains("drr")
    );
}

#[test]
fn reload_is_atomic() {
    let env = TestEnv::new_exclusive();
    let switch = start_two_class_switch(&env);
    let original = fs::read_to_string(env.resolve_path("s.toml")).unwrap();
    env.write_file(
        "s.toml",
        original.replace("name = 'b'", "name = 'b', weight = 4").replace("net_null0", "net_null1"),
    );
    env.run_ctl("reload").assert_failure(2, "s.toml:9: port \"out\": a change of `device` needs a restart");
    switch.send_signal(Signal::HUP);
    switch.wait_for_log("was not reloaded");
    assert_first_class_share(&env, 0.5);
    env.write_file("s.toml", original.replace("name = 'b'", "name = 'b', weight = 4"));
    switch.send_signal(Signal::HUP);
    switch.wait_for_log("applied");
    assert_first_class_share(&env, 0.2);
    switch.stop();
}

/// Returns a random valid control request. `has_extra` tracks whether the class `extra` exists.
fn generate_random_request(rng: &mut impl Rng, schedulers: &[String], has_extra: &mut bool) -> Value {
    let class = format!("c{}", rng.random_range(1..=3));
    let set = |values: Value| json!({ "command": "set", "port": "out", "class": class, "values": values });
    match rng.random_range(0..7) {
        0 => json!({ "command": "scheduler", "port": "out", "name": schedulers.choose(rng) }),
        1 => set(
            json!({ "min_rate": format!("{}Mbit", rng.random_range(0..20)), "priority": rng.random_range(0..3) }),
        ),
        2 => {
            json!({ "command": "set", "port": "out", "values": { "rate": format!("{}Mbit", rng.random_range(100..200)) } })
        }
        3 if std::mem::take(has_extra) => json!({ "command": "remove", "port": "out", "class": "extra" }),
        3 => {
            *has_extra = true;
            json!({ "command": "add", "port": "out", "class": "extra", "values": { "match": { "dst_port": 4 } } })
        }
        4 if !*has_extra => json!({ "command": "reload" }),
        _ => set(json!({ "weight": rng.random_range(0..10) })),
    }
}

#[test]
fn ten_thousand_live_changes_cause_no_loss_or_reordering() {
    let env = TestEnv::new_exclusive();
    // A pipe paces the traffic: the pcap port reads only what has been written.
    run_to_completion(Command::new("mkfifo").arg(env.resolve_path("in.pcap"))).assert_success();
    let class = |index: u32| format!("{{ name = 'c{index}', match.dst_port = {index} }}");
    let config = format!(
        "[[port]]\nname = 'in'\ndevice = 'net_pcap0,rx_pcap=in.pcap'\nforward_to = 'out'\n[[port]]\nname = 'out'\nforward_to = 'in'\n\
         device = 'net_pcap1,tx_pcap=out.pcap'\nrate = '100Mbit'\nscheduler = 'drr'\nclass = [{}, {}, {}]",
        class(1),
        class(2),
        class(3)
    );
    let schedulers = list_schedulers(&env);
    let should_stop = AtomicBool::new(false);
    let pipe = env.resolve_path("in.pcap");
    let (report, sent) = std::thread::scope(|scope| {
        let source = scope.spawn(|| {
            let mut writer = PcapWriter::new(std::io::BufWriter::new(File::create(&pipe).unwrap())).unwrap();
            let mut sent = 0;
            // Bursts that queue up, at a third of the port's rate at most.
            while !should_stop.load(Ordering::Relaxed) && sent < 3_000_000 {
                for _ in 0..32 {
                    writer
                        .write_packet(
                            &PcapPacket::new(
                                Duration::ZERO,
                                100,
                                build_udp_frame(1 + sent as u16 % 4, 100, sent),
                            )
                            .unwrap(),
                        )
                        .unwrap();
                    sent += 1;
                }
                writer.flush().unwrap();
                sleep(Duration::from_millis(1));
            }
            sent
        });
        let switch = env.start_switch("s", &config, "--log-level info");
        let mut session = ControlSession::new(&env);
        let mut rng = rand_pcg::Pcg64::seed_from_u64(1);
        let mut has_extra = false;
        let mut rss_kib = Vec::new();
        for _ in 0..5 {
            for _ in 0..2000 {
                let request = generate_random_request(&mut rng, &schedulers, &mut has_extra);
                assert_eq!(session.send_request(&request)["ok"], true, "{request}");
            }
            rss_kib.push(switch.read_rss_kib());
        }
        should_stop.store(true, Ordering::Relaxed);
        let sent = source.join().unwrap();
        assert!(rss_kib[4] < rss_kib[1] + 2048, "{rss_kib:?} KiB");
        sleep(Duration::from_millis(300));
        (switch.stop(), sent)
    });
    assert_eq!(expect_u64(&report["ports"][1]["tx_packets"]), u64::from(sent));
    let mut last_sequences = [None; 5];
    // The flow to port 4 moves between two classes, and order is guaranteed only within one.
    for (port, sequence) in captures::read_pcap(&env.resolve_path("out.pcap"))
        .iter()
        .map(|packet| packet.parse_port_and_sequence())
    {
        assert!(
            last_sequences[usize::from(port)].replace(sequence) < Some(sequence) || port == 4,
            "packet {sequence} is out of order"
        );
    }
}

#[test]
fn misbehaving_clients_do_not_affect_forwarding_or_other_clients() {
    let env = TestEnv::new_exclusive();
    let switch = start_two_class_switch(&env);
    assert_eq!(fs::metadata(env.resolve_path("s.sock")).unwrap().permissions().mode() & 0o777, 0o600);
    let mut session = ControlSession::new(&env);
    for invalid_request in [
        &b"\xff\xfe\0"[..],
        b"{}",
        b"{\"command\":\"stats\",\"x\":1}",
        &[b'['; 100_000],
        b"{\"command\":\"set\",\"port\":\"out\",\"values\":{\"rate\":[null]}}",
    ] {
        assert_eq!(session.send_raw_request(&[invalid_request, b"\n"].concat())["ok"], false);
    }
    assert!(
        ControlSession::new(&env).send_raw_request(&vec![b' '; 8 << 20])["error"]
            .as_str()
            .unwrap()
            .contains("at most")
    );
    let _idle_sessions: Vec<ControlSession> = (0..200).map(|_| ControlSession::new(&env)).collect();
    let mut non_reading_stream = UnixStream::connect(env.resolve_path("s.sock")).unwrap();
    non_reading_stream.set_write_timeout(Some(Duration::from_millis(500))).unwrap();
    assert!(non_reading_stream.write_all(&b"{\"command\":\"stats\"}\n".repeat(100_000)).is_err());
    env.run_ctl("set out a weight=3").assert_success();
    assert_first_class_share(&env, 0.75);
    switch.stop();
    assert!(!env.resolve_path("s.sock").exists());
}

#[test]
fn non_reading_stats_clients_use_less_memory_than_reply_size() {
    let env = TestEnv::new_shared();
    let server = start_isp_switch(&env, 2_000);
    let reply_bytes =
        ControlSession::new(&env).send_request(&json!({ "command": "stats" })).to_string().len() as u64;
    let rss_before_kib = server.switch.read_rss_kib();
    let mut streams: Vec<_> =
        (0..40).map(|_| UnixStream::connect(env.resolve_path("s.sock")).unwrap()).collect();
    for stream in &mut streams {
        stream.write_all(b"{\"command\":\"stats\"}\n").unwrap();
    }
    let mut growth_bytes = 0;
    for stream in &mut streams {
        stream.read_exact(&mut [0]).unwrap();
        growth_bytes = growth_bytes.max(server.switch.read_rss_kib().saturating_sub(rss_before_kib) << 10);
    }
    println!("40 unread replies of {reply_bytes} bytes took {growth_bytes} bytes");
    assert!(growth_bytes < 25 * reply_bytes, "{growth_bytes} bytes for replies of {reply_bytes} bytes");
    env.run_ctl("stats").assert_success();
    server.switch.stop();
}

#[test]
fn stale_socket_is_replaced_and_active_socket_is_kept() {
    let env = TestEnv::new_shared();
    drop(start_two_class_switch(&env));
    assert!(env.resolve_path("s.sock").exists());
    env.run_ctl("stats").assert_failure(1, "cannot reach a switch");
    let switch = start_two_class_switch(&env);
    env.run_command("fairswitch run s.toml --duration 10ms")
        .assert_failure(1, "another switch is using s.sock");
    assert!(env.run_ctl("stats").assert_success().stdout.contains("drr"));
    switch.stop();
    env.write_file("s.sock", "a file of the user's");
    env.run_command("fairswitch run s.toml --duration 10ms").assert_failure(1, "is not a socket");
}

#[test]
fn learned_mac_addresses_are_listed() {
    let env = TestEnv::new_exclusive();
    let switch = env.start_switch(
        "s",
        &prepare_overload_config(&env, 1, NULL_SINK_DEVICE).replace("forward_to", "# forward_to"),
        "",
    );
    let hosts: Value = serde_json::from_str(&env.run_ctl("macs --json").assert_success().stdout).unwrap();
    assert_eq!(hosts, json!([{ "mac": "02:00:00:00:00:01", "vlan": 0, "port": "in", "age_s": 0 }]));
    switch.stop();
}
