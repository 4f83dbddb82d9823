//! Devices that reject frames, the ownership of device sockets, and clock drift.

use std::{
    os::unix::fs::MetadataExt,
    time::{Duration, Instant},
};

use fairswitch_cli::protocol::{ControlClient, Request};
use serde_json::Value;

use crate::support::{
    TestEnv,
    captures::{self, CapturedPacket, build_udp_frame},
    configs::{NULL_SINK_DEVICE, format_receiver_config, format_sender_config},
    expect_f64,
    netns::TestNetwork,
    polling::wait_for_tx_packets,
    skip_test,
};

/// Writes `in.pcap` with seven frames, three of which exceed an MTU of 1500.
fn write_mixed_frames(env: &TestEnv) {
    let lengths = [100, 3000, 1514, 3000, 9000, 60, 200];
    captures::write_pcap(
        &env.resolve_path("in.pcap"),
        lengths
            .into_iter()
            .zip(0..)
            .map(|(length, index)| CapturedPacket::new(0, build_udp_frame(1, length, index))),
    );
}

#[test]
fn frame_rejected_by_tap_is_dropped_without_blocking_tx() {
    let env = TestEnv::new_shared();
    let Some(hosts) = TestNetwork::new() else { return };
    write_mixed_frames(&env);
    let switch = hosts.start_switch(&env, &format_sender_config("device = 'net_tap0,iface=tap'\nmtu = 9000"));
    // Since 23.11, the driver takes jumbo frames.
    let oversize_count = if switch.log().contains("takes an MTU of at most") { 3 } else { 0 };
    wait_for_tx_packets(&env, 7 - oversize_count);
    if oversize_count > 0 {
        switch.wait_for_log("does not take a frame of 3000 bytes");
    }
    let port = switch.stop()["ports"][1].take();
    assert_eq!(
        (port["classes"][0]["drops"]["oversize"].as_u64().unwrap_or(0), &port["device"]["tx_errors"]),
        (oversize_count, &0.into())
    );
    assert_eq!(port["tx_packets"], 7 - oversize_count);
}

#[test]
fn frame_exceeding_guest_buffer_is_dropped_without_blocking_tx() {
    let env = TestEnv::new_shared();
    write_mixed_frames(&env);
    let socket = env.resolve_path("vhost").display().to_string();
    let switch = env.start_switch(
        "s",
        &format_sender_config(&format!("device = 'net_vhost0,iface={socket}'\nmtu = 9000")),
        "",
    );
    // Without a guest, all frames wait.
    std::thread::sleep(Duration::from_millis(300));
    assert_eq!(env.fetch_stats()["ports"][1]["classes"][0]["queued_packets"], 7);
    let guest = format_receiver_config(&format!("device = 'net_virtio_user0,path={socket},mrg_rxbuf=0'"), "");
    let guest = env.start_switch("guest", &guest, "-- --no-huge");
    wait_for_tx_packets(&env, 4);
    switch.wait_for_log("does not take a frame of 3000 bytes");
    guest.stop();
    assert_eq!(switch.log().matches("does not take").count(), 1);
    assert_eq!(switch.stop()["ports"][1]["classes"][0]["drops"]["oversize"], 3);
    assert!(
        captures::read_pcap(&env.resolve_path("out.pcap"))
            .iter()
            .map(|packet| packet.parse_port_and_sequence().1)
            .eq([0, 2, 5, 6])
    );
}

/// Each reading of the switch's clock lies between two readings of the test's clock, so a stall only widens
/// the bounds.
#[test]
fn switch_clock_drift_is_within_100_ppm() {
    let env = TestEnv::new_shared();
    let switch = env.start_switch("s", &format!("[[port]]\nname = 'p'\n{NULL_SINK_DEVICE}"), "");
    let mut client = ControlClient::connect(Some(&env.resolve_path("s.sock"))).unwrap();
    let start = Instant::now();
    // Returns the lower and upper bounds of the test clock's lead over the switch's, in seconds.
    let mut measure_offset_bounds = || {
        (0..100).fold((f64::MIN, f64::MAX), |(min_offset, max_offset), _| {
            let before = start.elapsed().as_secs_f64();
            let switch_seconds = expect_f64(&client.call::<Value>(&Request::Stats {}).unwrap()["elapsed_s"]);
            (
                min_offset.max(before - switch_seconds),
                max_offset.min(start.elapsed().as_secs_f64() - switch_seconds),
            )
        })
    };
    let first = measure_offset_bounds();
    std::thread::sleep(Duration::from_secs(2));
    let last = measure_offset_bounds();
    let max_drift = 1e-4 * start.elapsed().as_secs_f64();
    switch.stop();
    assert!(last.0 - first.1 <= max_drift && first.0 - last.1 <= max_drift, "{first:?}, then {last:?}");
}

#[test]
fn duplicate_device_is_rejected() {
    let env = TestEnv::new_shared();
    env.write_file(
        "c.toml",
        "port = [{ name = 'a', device = 'net_null0' }, { name = 'b', device = ' net_null0' }]",
    );
    env.run_command("fairswitch run c.toml --duration 10ms").assert_failure(1, "is open already");
}

#[test]
fn socket_owner_and_mode_are_applied() {
    let env = TestEnv::new_shared();
    let port = |device: &str, owner: &str| {
        format!("[[port]]\nname = 'p'\ndevice = '{device}'\nsocket_owner = '{owner}'\nsocket_mode = '0660'")
    };
    let memif =
        format!("net_memif0,role=server,socket={},socket-abstract=no", env.resolve_path("peer").display());
    for (text, cause) in [
        (port("net_null0", "0"), "is for a vhost-user server"),
        (port(&memif, "no-such-user"), "there is no user \"no-such-user\""),
        (port(&memif, "0").replace("0660", "rw"), "is octal"),
    ] {
        env.write_file("c.toml", text);
        env.run_command("fairswitch run c.toml --duration 10ms").assert_failure(2, cause);
    }
    if !rustix::process::geteuid().is_root() {
        return skip_test("root, to change a file's owner");
    }
    for device in [memif, format!("net_vhost0,iface={}", env.resolve_path("peer").display())] {
        let switch = env.start_switch("s", &port(&device, "nobody:4321"), "");
        let socket = std::fs::metadata(env.resolve_path("peer")).unwrap();
        assert_eq!((socket.uid(), socket.gid(), socket.mode() & 0o777), (65534, 4321, 0o660));
        switch.stop();
    }
}
