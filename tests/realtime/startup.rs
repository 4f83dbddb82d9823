//! Startup of `fairswitch run`: error messages, unprivileged use and systemd notification.

use std::{
    fs,
    os::unix::{net::UnixDatagram, process::CommandExt},
    time::Duration,
};

use crate::support::{
    BackgroundProcess, TestEnv, assert_packet_conservation, captures, configs::SHADOWED_SIP_CLASSES,
    expect_u64, get_binary_path, run_to_completion,
};

#[test]
fn startup_failure_prints_single_error_with_cause() {
    let env = TestEnv::new_exclusive();
    env.write_file("junk.pcap", "this is not a capture, whatever its name says");
    captures::write_pcap(&env.resolve_path("empty.pcap"), []);
    for (keys, status, cause) in [
        ("device = 'net_null0'\nrte = '1Gbit'", 2, "c.toml:4: unknown key `rte`: did you mean `rate`?"),
        ("", 2, "c.toml:1: port \"a\": `run` needs a `device`"),
        ("device = 'net_null0'\nlcore = 9999", 2, "c.toml:4: port \"a\": there is no lcore 9999"),
        ("device = 'net_nonesuch0'", 1, "c.toml:3: port \"a\": cannot open"),
        ("device = 'ffff:fe:1f.7'", 1, "there is no PCI device"),
        ("interface = 'nonesuch0'", 1, "there is no interface"),
        ("device = 'net_pcap0,rx_pcap=absent.pcap'", 1, "cannot read absent.pcap"),
        ("device = 'net_pcap0,rx_pcap=junk.pcap'", 1, "unknown file format"),
        ("device = 'net_pcap0,rx_pcap=empty.pcap,infinite_rx=1'", 1, "has no packet"),
        ("device = 'net_pcap0,rx_pcap=junk.pcap,tx_pcap=junk.pcap'", 2, "also an input"),
    ] {
        env.write_file("c.toml", format!("[[port]]\nname = 'a'\n{keys}"));
        env.run_command("fairswitch run c.toml --duration 10ms").assert_failure(status, cause);
    }
    env.run_command("fairswitch run absent.toml").assert_failure(2, "absent.toml");
    env.write_file("c.toml", "switch.control_socket = 's'\n[[port]]\nname = 'a'\ndevice = 'net_null0'");
    env.run_command("fairswitch run c.toml --duration 10ms --report s").assert_failure(2, "also an input");
    env.run_command("fairswitch run c.toml --duration 10ms -- --bogus").assert_failure(1, "--bogus");
    let log = env.build_command("fairswitch run absent.toml --log-format json").output().unwrap().stderr;
    assert_eq!(serde_json::from_slice::<serde_json::Value>(&log).unwrap()["level"], "ERROR");
}

#[test]
fn insufficient_memory_is_reported_at_startup() {
    let env = TestEnv::new_exclusive();
    let port = |index: u32| {
        format!("[[port]]\nname = '{index}'\ndevice = 'net_null{index}'\nmtu = 9000\nbuffer = 16000000\n")
    };
    env.write_file("huge.toml", (0..30).map(port).collect::<String>());
    env.run_command("fairswitch run huge.toml --duration 10ms").assert_failure(1, "too little memory");
    env.write_file("c.toml", "[[port]]\nname = 'a'\ndevice = 'net_null0'\nforward_to = 'a'");
    env.run_command("fairswitch run c.toml --duration 10ms -- --no-huge -m 16")
        .assert_failure(1, "too little memory");
}

#[test]
fn switch_runs_without_root() {
    let env = TestEnv::new_exclusive();
    env.write_file("c.toml", "[[port]]\nname = 'a'\ndevice = 'net_null0'\nforward_to = 'a'");
    // Another user may not be able to reach the build directory.
    fs::copy(get_binary_path("fairswitch"), env.resolve_path("fairswitch")).unwrap();
    fs::set_permissions(env.resolve_path(""), std::os::unix::fs::PermissionsExt::from_mode(0o777)).unwrap();
    let mut command = std::process::Command::new(env.resolve_path("fairswitch"));
    command
        .args("run c.toml --duration 100ms --report r.json".split(' '))
        .current_dir(env.resolve_path(""))
        .env("XDG_RUNTIME_DIR", env.resolve_path(""));
    if rustix::process::geteuid().is_root() {
        command.uid(65_534).gid(65_534);
    }
    run_to_completion(&mut command).assert_success();
    assert_packet_conservation(&env.read_json("r.json"));
    assert!(expect_u64(&env.read_json("r.json")["ports"][0]["tx_packets"]) > 1000);
}

#[test]
fn startup_and_ctl_add_reject_shadowed_class() {
    let env = TestEnv::new_exclusive();
    let port = "[[port]]\nname = 'p'\nforward_to = 'p'\nrate = '1Gbit'\ndevice = 'net_null0,no-rx=1'\n";
    env.write_file("c.toml", format!("{port}{SHADOWED_SIP_CLASSES}"));
    env.run_command("fairswitch run c.toml --duration 10ms")
        .assert_failure(2, "class \"sip\": no packet can reach it");
    let switch =
        env.start_switch("s", &format!("{port}class = [{{ name = 'udp', match.proto = 'udp' }}]"), "");
    env.run_ctl("add p dns match.proto=udp match.dst_port=53")
        .assert_failure(2, "class \"dns\": no packet can reach it");
    assert!(!env.run_ctl("config").assert_success().stdout.contains("dns"));
    switch.stop();
}

#[test]
fn systemd_is_notified_when_control_socket_is_ready() {
    let env = TestEnv::new_shared();
    let manager = UnixDatagram::bind(env.resolve_path("notify")).unwrap();
    manager.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    env.write_file(
        "s.toml",
        "switch.control_socket = 's.sock'\nport = [{ name = 'p', device = 'net_null0,no-rx=1' }]",
    );
    let mut command = env.build_command("fairswitch run s.toml --duration 60s --report s.json");
    command.env("NOTIFY_SOCKET", env.resolve_path("notify"));
    let switch = BackgroundProcess::spawn_switch(command, env.resolve_path("s.json"));
    let mut message = [0; 64];
    let length = manager.recv(&mut message).unwrap();
    assert_eq!(&message[..length], b"READY=1\n");
    env.run_ctl("reload").assert_success();
    switch.stop();
}
