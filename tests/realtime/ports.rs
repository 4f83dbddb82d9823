//! Jumbo frames, vhost-user ports, multiple RX queues, MAC flapping and idle sleep.

use std::{thread::sleep, time::Duration};

use crate::support::{
    TestEnv, assert_timing,
    captures::{self, CapturedPacket, build_udp_frame},
    configs::{format_receiver_config, format_sender_config},
    expect_u64,
    polling::wait_for_tx_packets,
};

#[test]
fn memif_forwards_jumbo_frames_and_counts_oversize_drops() {
    let env = TestEnv::new_shared();
    let packets: Vec<CapturedPacket> = [9014, 60, 2049, 9230, 4096, 9015, 9014]
        .iter()
        .zip(0..)
        .map(|(&length, index)| CapturedPacket::new(0, build_udp_frame(1, length, index)))
        .collect();
    captures::write_pcap(&env.resolve_path("in.pcap"), packets.clone());
    let memif = |role| {
        format!(
            "device = 'net_memif0,role={role},socket={},socket-abstract=no'\nmtu = 9216",
            env.resolve_path("memif").display()
        )
    };
    let receiver = env.start_switch("s", &format_receiver_config(&memif("server"), "mtu = 9000"), "");
    let sender = env.start_switch("first", &format_sender_config(&memif("client")), "");
    wait_for_tx_packets(&env, 5);
    assert_eq!(sender.stop()["ports"][1]["tx_packets"], 7);
    assert_eq!(receiver.stop()["ports"][1]["classes"][0]["drops"]["oversize"], 2);
    let expected = packets.iter().filter(|packet| packet.original_length <= 9014).map(|packet| &packet.data);
    assert!(
        captures::read_pcap(&env.resolve_path("out.pcap")).iter().map(|packet| &packet.data).eq(expected)
    );
}

#[test]
fn vhost_port_forwards_across_virtio_reconnects() {
    let env = TestEnv::new_shared();
    captures::write_pcap(
        &env.resolve_path("in.pcap"),
        (0..200).map(|index| CapturedPacket::new(0, build_udp_frame(1, 300, index))),
    );
    let socket = env.resolve_path("vhost").display().to_string();
    let config = format_receiver_config(&format!("device = 'net_vhost0,iface={socket}'"), "");
    drop(env.start_switch("s", &config, ""));
    let switch = env.start_switch("s", &config, "");
    for connection in 1..=3 {
        let guest = env.start_switch(
            "guest",
            &format_sender_config(&format!("device = 'net_virtio_user0,path={socket}'")),
            "-- --no-huge",
        );
        wait_for_tx_packets(&env, 200 * connection);
        assert_eq!(env.fetch_stats()["ports"][0]["device"]["link_up"], true);
        // The second guest is killed without an orderly disconnect.
        if connection == 2 { drop(guest) } else { drop(guest.stop()) }
    }
    switch.wait_for_log("link is down");
    switch.stop();
    assert!(
        captures::read_pcap(&env.resolve_path("out.pcap"))
            .iter()
            .map(|packet| packet.parse_port_and_sequence().1)
            .eq((0..600).map(|index| index % 200))
    );
}

#[test]
fn multiple_rx_lcores_preserve_flow_order() {
    let env = TestEnv::new_shared();
    for flow in 1..=3 {
        captures::write_pcap(
            &env.resolve_path(&format!("{flow}.pcap")),
            (0..2000).map(|index| CapturedPacket::new(0, build_udp_frame(flow, 100, index))),
        );
    }
    let queues =
        "device = 'net_pcap1,rx_pcap=1.pcap,rx_pcap=2.pcap,rx_pcap=3.pcap'\nrx_lcores = [1, 2, 3]\nlcore = 1";
    let switch = env.start_switch(
        "s",
        &format_receiver_config(
            queues,
            "lcore = 0\nscheduler = 'wf2q+'\nclass = [{ name = 'one', match.dst_port = 1 }]",
        ),
        "-- --lcores (0-3)@0",
    );
    wait_for_tx_packets(&env, 6000);
    switch.stop();
    let out = captures::read_pcap(&env.resolve_path("out.pcap"));
    for flow in 1..=3 {
        assert!(
            out.iter()
                .map(CapturedPacket::parse_port_and_sequence)
                .filter(|packet| packet.0 == flow)
                .map(|packet| packet.1)
                .eq(0..2000)
        );
    }
    env.write_file(
        "c.toml",
        format_receiver_config("device = 'net_pcap1,rx_pcap=1.pcap'\nrx_lcores = [0, 0]", ""),
    );
    env.run_command("fairswitch run c.toml --duration 10ms")
        .assert_failure(1, "asks for 2 queues, and the device has 1");
}

#[test]
fn mac_flapping_log_names_port_and_is_rate_limited() {
    let env = TestEnv::new_exclusive();
    captures::write_pcap(&env.resolve_path("loop.pcap"), [CapturedPacket::new(0, build_udp_frame(1, 60, 0))]);
    let port = |index| {
        format!("[[port]]\nname = 'p{index}'\ndevice = 'net_pcap{index},rx_pcap=loop.pcap,infinite_rx=1'\n")
    };
    let switch = env.start_switch("s", &(port(0) + &port(1)), "");
    switch.wait_for_log("02:00:00:00:00:01 in VLAN 0 is flapping");
    sleep(Duration::from_millis(500));
    assert!(
        switch.log().matches("flapping").count() <= 2 && switch.log().contains("\"p1\""),
        "{}",
        switch.log()
    );
    switch.stop();
}

#[test]
fn idle_sleep_reduces_cpu_time_and_meets_deadlines() {
    TestEnv::run_timing_test(|env| {
        captures::write_pcap(
            &env.resolve_path("in.pcap"),
            (0..20).map(|index| CapturedPacket::new(0, build_udp_frame(1, 100, index))),
        );
        let output = "rate = '10Mbit'\nscheduler = 'dmgfq'\nclass = [{ name = 'all', min_rate = '1Mbit', burst = '4KB', delay = '1s', jitter = '100ms' }]";
        let switch = env.start_switch(
            "s",
            &format!(
                "switch.rest = '1ms'\n{}",
                format_receiver_config("device = 'net_pcap1,rx_pcap=in.pcap'", output)
            ),
            "",
        );
        let before = switch.read_cpu_seconds();
        sleep(Duration::from_millis(1500));
        assert!(switch.read_cpu_seconds() - before < 0.5, "{} s", switch.read_cpu_seconds() - before);
        let class = &switch.stop()["ports"][1]["classes"][0];
        assert_eq!(class["offered_packets"], 20, "{class}");
        assert!(class["tx_packets"] == 0 || expect_u64(&class["delay_ns"]["min"]) >= 900_000_000, "{class}");
        assert_timing(class["tx_packets"] == 20, class);
    });
}
