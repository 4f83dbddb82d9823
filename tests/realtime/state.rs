//! A rejected configuration never interrupts forwarding: truncated lists, dry runs, and fallback to the state
//! directory.

use std::{
    fs::{self, File},
    io::Write,
    os::unix::{fs::PermissionsExt, net::UnixDatagram},
    process::Command,
    time::{Duration, Instant},
};

use etherparse::PacketBuilder;
use pcap_file::pcap::{PcapPacket, PcapWriter};
use rustix::process::Signal;
use serde_json::Value;

use crate::support::{
    BackgroundProcess, TestEnv, expect_array, expect_f64, expect_u64, get_binary_path,
    http::{HttpSwitch, get_metric_value},
    run_to_completion, skip_test,
    subscribers::get_subscriber_address,
};

const STATE_KEY: &str = "switch.state_directory = 'state'\n";
const FALLBACK_TEXT: &str = "Running the last accepted configuration";
const CONFIG: &str = "
[[port]]\nname = 'router'\ndevice = 'net_null0,no-rx=1'\nforward_to = 'access'\nrate = '10Gbit'
[[port]]\nname = 'access'\ndevice = 'net_null1,no-rx=1'\nforward_to = 'router'\nrate = '10Gbit'
[subscribers]\ndownload = 'access'\nupload = 'router'\ncsv = 'list.csv'\n";
/// A `max_rate` above the port's `rate` draws a warning.
const CLASS_WITH_WARNING: &str =
    "[[port.class]]\nname = 'dns'\nmatch.dst_port = 53\nmax_rate = '20Gbit'\n[subscribers]";

/// Returns a subscriber list of `row_count` rows, each with 20 Mbit/s upload and 12 Mbit/s download.
fn build_subscriber_csv(row_count: u32) -> String {
    let rows = (0..row_count).map(|index| format!("s{index},{},20,12\n", get_subscriber_address(index)));
    format!("Name,IPv4,Upload,Download\n{}", rows.collect::<String>())
}

/// Starts a switch on the existing `s.toml`, with the additional `arguments`.
fn restart_switch(env: &TestEnv, arguments: &str) -> BackgroundProcess {
    let command =
        env.build_command(&format!("fairswitch run s.toml --duration 60s --report s.json {arguments}"));
    BackgroundProcess::spawn_switch(command, env.resolve_path("s.json"))
}

/// Runs a switch with 20 subscribers once, so that its configuration is stored. Returns what `ctl config` printed.
fn store_config(env: &TestEnv) -> String {
    env.write_file("list.csv", build_subscriber_csv(20));
    let switch = env.start_switch("s", &format!("{STATE_KEY}{CONFIG}"), "");
    let config = get_config(env);
    switch.stop();
    config
}

/// Returns the output of `ctl config`.
fn get_config(env: &TestEnv) -> String {
    env.run_ctl("config").assert_success().stdout
}

/// Replaces the first occurrence of `old` in `s.toml` with `new`.
fn replace_in_config(env: &TestEnv, old: &str, new: &str) {
    env.write_file("s.toml", fs::read_to_string(env.resolve_path("s.toml")).unwrap().replacen(old, new, 1));
}

#[track_caller]
fn assert_contains(text: &Value, expected: &str) {
    assert!(text.as_str().is_some_and(|text| text.contains(expected)), "no {expected:?} in {text}");
}

#[test]
fn truncated_csv_reload_requires_force() {
    let env = TestEnv::new_shared();
    let full_list = build_subscriber_csv(1000);
    env.write_file("list.csv", &full_list);
    let switch = env.start_switch("s", CONFIG, "");
    let expected = get_config(&env);
    for (text, cause) in [
        (build_subscriber_csv(400), "list.csv: it has 400 rows, and the last accepted version had 1000"),
        (build_subscriber_csv(0), "list.csv"),
        (build_subscriber_csv(990), "it lacks the last 10 rows"),
        (full_list[..full_list.len() - 2].into(), "it ends in the middle of line 1001"),
    ] {
        env.write_file("list.csv", text);
        env.run_ctl("reload").assert_failure(2, cause);
    }
    switch.send_signal(Signal::HUP);
    switch.wait_for_log("was not reloaded");
    assert!(get_config(&env) == expected);

    env.write_file("list.csv", build_subscriber_csv(997).trim_end());
    assert!(env.run_ctl("reload").assert_success().stdout.contains("class \"s999\" is removed"));
    env.write_file("list.csv", build_subscriber_csv(400));
    assert!(env.run_ctl("reload --force").assert_success().stdout.contains("class \"s400\" is removed"));
    assert_eq!(env.run_ctl("reload").assert_success().stdout, "nothing has changed\n");
    switch.stop();
}

#[test]
fn truncated_template_csv_is_rejected() {
    let env = TestEnv::new_shared();
    env.write_file("list.csv", build_subscriber_csv(20));
    let config = "[[port]]\nname = 'p'\ndevice = 'net_null0,no-rx=1'\nrate = '1Gbit'
                  [[port.class]]\neach.csv = 'list.csv'\nname = '{Name}'\nmatch.dst_ip = '{IPv4}'";
    let switch = env.start_switch("s", config, "");
    env.write_file("list.csv", build_subscriber_csv(8));
    env.run_ctl("reload").assert_failure(2, "list.csv: it has 8 rows");
    switch.stop();
}

#[test]
fn file_modified_during_read_is_rejected() {
    let env = TestEnv::new_shared();
    env.write_file("list.csv", build_subscriber_csv(20));
    let switch = env.start_switch("s", CONFIG, "");
    // The switch waits at this pipe, after it has read s.toml.
    fs::remove_file(env.resolve_path("list.csv")).unwrap();
    run_to_completion(Command::new("mkfifo").arg(env.resolve_path("list.csv"))).assert_success();
    let reload = std::thread::scope(|scope| {
        let mut command = env.build_command("fairswitch ctl --socket s.sock reload");
        let reload = scope.spawn(move || run_to_completion(&mut command));
        let mut pipe = File::create(env.resolve_path("list.csv")).unwrap();
        replace_in_config(&env, "10Gbit", "9Gbit");
        pipe.write_all(build_subscriber_csv(20).as_bytes()).unwrap();
        drop(pipe);
        reload.join().unwrap()
    });
    reload.assert_failure(2, "s.toml changed while it was read");
    switch.stop();
}

#[test]
fn dry_run_prints_changes_without_applying_them() {
    let env = TestEnv::new_shared();
    store_config(&env);
    let switch = restart_switch(&env, "");
    assert_eq!(env.run_ctl("reload --dry-run").assert_success().stdout, "nothing would change\n");
    env.run_ctl("subscriber set s1 download=70").assert_success();
    let expected = get_config(&env);
    let database = fs::read(env.resolve_path("state/state.db")).unwrap();

    env.write_file("list.csv", build_subscriber_csv(8));
    env.run_ctl("reload --dry-run").assert_failure(2, "it has 8 rows");
    let output = env.run_ctl("reload --dry-run --force").assert_success().stdout;
    assert!(output.contains("class \"s8\" is removed"), "{output}");
    assert!(output.contains("would undo a live edit: port \"access\": class \"s1\""), "{output}");
    env.run_ctl("reload").assert_failure(2, "it has 8 rows");
    replace_in_config(&env, "net_null1", "net_null2");
    env.run_ctl("reload --dry-run --force").assert_failure(2, "needs a restart");

    assert_eq!(get_config(&env), expected);
    assert!(fs::read(env.resolve_path("state/state.db")).unwrap() == database);
    switch.stop();
}

#[test]
fn dry_run_prints_reload_warnings() {
    let env = TestEnv::new_shared();
    env.write_file("list.csv", build_subscriber_csv(20));
    let switch = env.start_switch("s", CONFIG, "");
    replace_in_config(&env, "[subscribers]", CLASS_WITH_WARNING);
    for command in ["reload --dry-run", "reload"] {
        let log = env.run_ctl(command).assert_success().stderr;
        assert!(log.contains("class \"dns\""), "{command}: {log}");
    }
    switch.stop();
}

#[test]
fn stored_csv_unreadable_at_startup_is_not_overwritten_by_truncated_csv() {
    let env = TestEnv::new_shared();
    let expected = store_config(&env);
    fs::rename(env.resolve_path("state/state.db"), env.resolve_path("saved.db")).unwrap();
    fs::create_dir(env.resolve_path("state/state.db")).unwrap();
    env.write_file("list.csv", build_subscriber_csv(8));
    let switch = restart_switch(&env, "");
    fs::remove_dir(env.resolve_path("state/state.db")).unwrap();
    fs::rename(env.resolve_path("saved.db"), env.resolve_path("state/state.db")).unwrap();
    env.run_ctl("reload").assert_success();
    assert_contains(&switch.stop()["state_error"], "it has 8 rows");

    let switch = restart_switch(&env, "");
    assert_eq!(get_config(&env), expected);
    switch.stop();
}

#[test]
fn forced_start_reassigns_state_directory_without_error() {
    let env = TestEnv::new_shared();
    store_config(&env);
    fs::rename(env.resolve_path("s.toml"), env.resolve_path("moved.toml")).unwrap();
    for arguments in ["--force", ""] {
        let command = format!("fairswitch run moved.toml --duration 60s --report s.json {arguments}");
        let switch = BackgroundProcess::spawn_switch(env.build_command(&command), env.resolve_path("s.json"));
        assert_eq!(switch.stop()["state_error"], Value::Null);
    }
}

#[test]
fn rejected_config_falls_back_to_stored_config() {
    let env = TestEnv::new_shared();
    let expected = store_config(&env);
    let valid_config = fs::read_to_string(env.resolve_path("s.toml")).unwrap();
    let assert_fallback = |arguments: &str, cause: &str| {
        let switch = restart_switch(&env, arguments);
        assert_eq!(get_config(&env), expected, "{cause}");
        assert_contains(&switch.stop()["fallback_reason"], cause);
    };
    for (config, arguments, cause) in [
        (format!("broken = [\"\n{valid_config}"), "", "s.toml:2: missing comma"),
        (valid_config.replace("10Gbit", "fast"), "", "fast"),
        (valid_config.replace("forward_to = 'access'", "forward_to = 'acess'"), "", "acess"),
        (valid_config.replace("name = 'access'", "name = 'access'\nlcore = 100"), "", "100"),
        (valid_config.replace("[subscribers]", CLASS_WITH_WARNING), "--strict", "--strict"),
        // A reload could not undo these edits, which fail after DPDK has started.
        (
            valid_config.replace("[subscribers]", CLASS_WITH_WARNING).replace("net_null1", "net_null2"),
            "--strict",
            "--strict",
        ),
        (valid_config.replace("net_null1,no-rx=1", "net_null1,no-rx=7"), "", "port \"access\""),
    ] {
        env.write_file("s.toml", config);
        assert_fallback(arguments, cause);
    }
    env.write_file("s.toml", valid_config);
    fs::remove_file(env.resolve_path("list.csv")).unwrap();
    assert_fallback("", "list.csv: No such file");
    env.write_file("list.csv", build_subscriber_csv(8));
    assert_fallback("", "it has 8 rows");

    for arguments in ["--force", ""] {
        let switch = restart_switch(&env, arguments);
        assert!(!get_config(&env).contains("\"s8\""));
        assert_eq!(switch.stop()["fallback_reason"], Value::Null);
    }
}

#[test]
fn fallback_is_reported_until_reload_succeeds() {
    let env = TestEnv::new_shared();
    store_config(&env);
    let config = format!("{STATE_KEY}{CONFIG}");
    HttpSwitch::start(&env, &config, "").switch.stop();
    env.write_file("list.csv", build_subscriber_csv(8));
    let server = HttpSwitch::start(&env, &config, "");
    assert!(server.switch.log().contains("running the last accepted configuration"));
    let get_indicators = || {
        [
            server.get(&server.page_path).decode_body().contains(FALLBACK_TEXT),
            env.run_ctl("stats").assert_success().stdout.contains(FALLBACK_TEXT),
            get_metric_value(&server.get("/metrics").decode_body(), "config_fallback") == 1.0,
        ]
    };
    env.run_ctl("reload").assert_failure(2, "it has 8 rows");
    env.run_ctl("reload --dry-run --force").assert_success();
    assert_eq!(get_indicators(), [true; 3]);
    env.run_ctl("reload --force").assert_success();
    assert_eq!(get_indicators(), [false; 3]);
    server.switch.stop();
    assert_eq!(restart_switch(&env, "").stop()["fallback_reason"], Value::Null);
}

#[test]
fn systemd_provides_state_directory_and_is_notified_of_fallback() {
    let env = TestEnv::new_shared();
    let manager = UnixDatagram::bind(env.resolve_path("notify")).unwrap();
    manager.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    let receive_message = || {
        let mut message = [0; 256];
        let length = manager.recv(&mut message).unwrap();
        String::from_utf8(message[..length].into()).unwrap()
    };
    let start_service = || {
        let mut command = env.build_command("fairswitch run s.toml --duration 60s --report s.json");
        command
            .env("NOTIFY_SOCKET", env.resolve_path("notify"))
            .env("STATE_DIRECTORY", env.resolve_path("state"));
        BackgroundProcess::spawn_switch(command, env.resolve_path("s.json"))
    };
    let config = format!("switch.control_socket = 's.sock'{CONFIG}");
    env.write_file("s.toml", &config);
    env.write_file("list.csv", build_subscriber_csv(20));
    start_service().stop();
    assert_eq!(receive_message(), "READY=1\n");
    for (path, expected) in [("state", 0o700), ("state/state.db", 0o600)] {
        assert_eq!(fs::metadata(env.resolve_path(path)).unwrap().permissions().mode() & 0o777, expected);
    }

    env.write_file("s.toml", "");
    let switch = start_service();
    assert!(receive_message().starts_with(&format!("STATUS={FALLBACK_TEXT}")));
    assert_eq!(receive_message(), "READY=1\n");
    env.write_file("s.toml", &config);
    env.run_ctl("reload").assert_success();
    assert_eq!(receive_message(), "STATUS=\n");
    switch.stop();
}

#[test]
fn corrupt_database_is_reported_and_replaced() {
    let env = TestEnv::new_shared();
    let expected = store_config(&env);
    let valid_database = fs::read(env.resolve_path("state/state.db")).unwrap();
    let mut changed_rate = valid_database.clone();
    changed_rate[valid_database.windows(5).position(|bytes| bytes == b"20,12").unwrap()] = b'9';
    for database in [vec![b'x'; 8192], valid_database[..5000].into(), changed_rate] {
        env.write_file("state/state.db", &database);
        let switch = restart_switch(&env, "");
        assert_contains(&switch.stop()["state_error"], "the database is damaged");
        assert!(fs::read(env.resolve_path("state/state.db.damaged")).unwrap() == database);
    }
    fs::remove_file(env.resolve_path("list.csv")).unwrap();
    let switch = restart_switch(&env, "");
    assert_eq!(get_config(&env), expected);
    assert_eq!(switch.stop()["state_error"], Value::Null);
}

#[test]
fn database_with_newer_schema_is_not_modified() {
    const USER_VERSION_OFFSET: usize = 60;
    let env = TestEnv::new_shared();
    store_config(&env);
    let mut database = fs::read(env.resolve_path("state/state.db")).unwrap();
    database[USER_VERSION_OFFSET..][..4].copy_from_slice(&99_u32.to_be_bytes());
    env.write_file("state/state.db", &database);
    assert_contains(&restart_switch(&env, "").stop()["state_error"], "schema version 99");
    assert!(fs::read(env.resolve_path("state/state.db")).unwrap() == database);
}

#[test]
fn full_disk_is_reported_and_reload_is_applied() {
    let env = TestEnv::new_shared();
    if !Command::new("unshare").args(["--mount", "true"]).output().is_ok_and(|output| output.status.success())
    {
        return skip_test("root, to mount a small file system");
    }
    store_config(&env);
    let script =
        "mount -t tmpfs -o size=64k tmpfs state && exec \"$0\" run s.toml --duration 60s --report s.json";
    let mut command = Command::new("unshare");
    command
        .args(["--mount", "sh", "-c", script])
        .arg(get_binary_path("fairswitch"))
        .current_dir(env.resolve_path(""));
    let switch = BackgroundProcess::spawn_switch(command, env.resolve_path("s.json"));
    env.write_file("list.csv", build_subscriber_csv(3000));
    assert!(env.run_ctl("reload").assert_success().stderr.contains("disk is full"));
    assert!(get_config(&env).contains("\"s2999\""));
    assert_contains(&env.fetch_stats()["state_error"], "disk is full");
    env.write_file("list.csv", build_subscriber_csv(20));
    env.run_ctl("reload --force").assert_success();
    assert_eq!(switch.stop()["state_error"], Value::Null);
}

#[test]
fn state_directory_is_exclusive_to_one_switch() {
    let env = TestEnv::new_shared();
    store_config(&env);
    let other_config = format!("{STATE_KEY}{CONFIG}");
    env.write_file("other.toml", format!("switch.control_socket = 'other.sock'\n{other_config}"));
    let switch = restart_switch(&env, "");
    env.run_command("fairswitch run other.toml --duration 1s")
        .assert_failure(1, "choose another `state_directory`");
    switch.stop();

    assert_contains(
        &env.start_switch("other", &other_config, "").stop()["state_error"],
        "belongs to the switch of",
    );
    fs::remove_file(env.resolve_path("list.csv")).unwrap();
    assert_eq!(env.run_command("fairswitch run other.toml --duration 1s").exit_code, Some(2));
    assert_contains(&restart_switch(&env, "").stop()["fallback_reason"], "list.csv");
}

/// The subscribers that receive traffic: the first, one that two of the truncations remove, and the last.
const ACTIVE_SUBSCRIBERS: [u32; 3] = [0, 995, 999];

/// Writes `in.pcap` with one packet to each of [`ACTIVE_SUBSCRIBERS`].
fn write_capture(env: &TestEnv) {
    let mut writer = PcapWriter::new(File::create(env.resolve_path("in.pcap")).unwrap()).unwrap();
    for subscriber in ACTIVE_SUBSCRIBERS {
        let mut frame = Vec::new();
        PacketBuilder::ethernet2([2; 6], [4; 6])
            .ipv4([192, 0, 2, 1], get_subscriber_address(subscriber).octets(), 64)
            .udp(9, 9)
            .write(&mut frame, &[0; 1000])
            .unwrap();
        writer.write_packet(&PcapPacket::new(Duration::ZERO, frame.len() as u32, frame).unwrap()).unwrap();
    }
}

/// Asserts that the running configuration equals `expected_config`, that each active subscriber's class
/// transmits within its rate, and that no packet is classified as unlisted.
fn assert_subscriber_rates_enforced(env: &TestEnv, expected_config: &str) {
    let get_counter = |report: &Value, name: &str, counter: &str| {
        let class = expect_array(&report["ports"][1]["classes"]).iter().find(|class| class["name"] == name);
        expect_u64(&class.unwrap_or_else(|| panic!("no class {name}"))[counter])
    };
    assert!(get_config(env) == expected_config);
    let before = env.fetch_stats();
    let deadline = Instant::now() + Duration::from_secs(20);
    for name in ACTIVE_SUBSCRIBERS.map(|subscriber| format!("s{subscriber}")) {
        let mut after = env.fetch_stats();
        while get_counter(&after, &name, "tx_bytes") < get_counter(&before, &name, "tx_bytes") + 500_000 {
            assert!(Instant::now() < deadline, "{name} gets no traffic");
            after = env.fetch_stats();
        }
        let rate = get_counter(&after, &name, "tx_bytes") as f64 * 8.0 / expect_f64(&after["elapsed_s"]);
        assert!(rate < 12e6 * 1.1, "{name} gets {rate} bit/s");
        assert_eq!(get_counter(&after, "other/unlisted", "offered_packets"), 0);
    }
}

#[test]
fn subscriber_rates_persist_across_truncated_csv_reload_and_restart() {
    let env = TestEnv::new_exclusive();
    write_capture(&env);
    let full_list = build_subscriber_csv(1000);
    env.write_file("list.csv", &full_list);
    let config = CONFIG.replace("net_null0,no-rx=1", "net_pcap0,rx_pcap=in.pcap,infinite_rx=1");
    let mut switch = env.start_switch("s", &format!("{STATE_KEY}{config}"), "");
    let expected = get_config(&env);
    assert_subscriber_rates_enforced(&env, &expected);
    // After a row; inside a rate, with 6 rows lost; inside the last rate.
    for length in [build_subscriber_csv(400).len(), build_subscriber_csv(994).len() - 2, full_list.len() - 2]
    {
        env.write_file("list.csv", &full_list[..length]);
        env.run_ctl("reload").assert_failure(2, "list.csv");
        assert_subscriber_rates_enforced(&env, &expected);
        // This is SIGKILL, so the state cannot depend on an orderly stop.
        drop(switch);
        switch = restart_switch(&env, "");
        assert_subscriber_rates_enforced(&env, &expected);
    }
    env.write_file("list.csv", &full_list);
    assert_eq!(env.run_ctl("reload").assert_success().stdout, "nothing has changed\n");
    assert_eq!(switch.stop()["fallback_reason"], Value::Null);
}
