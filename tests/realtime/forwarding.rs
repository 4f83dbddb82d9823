//! `fairswitch run` on DPDK's software ports.

use std::{thread::sleep, time::Duration};

use rustix::process::Signal;

use crate::support::{
    TestEnv, assert_sent_packet_conservation, assert_timing_near,
    captures::{self, CapturedPacket, build_udp_frame},
    configs::{NULL_SINK_DEVICE, prepare_overload_config},
    expect_array, expect_f64, expect_u64,
    polling::wait_until,
    sum_drops,
};

#[test]
fn frames_are_forwarded_unchanged_until_duration_expires() {
    TestEnv::run_timing_test(|env| {
        let packets: Vec<CapturedPacket> = (0..5000)
            .map(|index| CapturedPacket::new(0, build_udp_frame(1, 60 + index as usize % 1455, index)))
            .collect();
        captures::write_pcap(&env.resolve_path("in.pcap"), packets.clone());
        env.write_file("c.toml", "port = [{ name = 'a', device = 'net_pcap0,rx_pcap=in.pcap', forward_to = 'b' }, { name = 'b', device = 'net_pcap1,tx_pcap=out.pcap' }]");
        let run = env.run_command("fairswitch run c.toml --duration 500ms --report r.json").assert_success();
        assert!(run.stdout.contains("5000") && !run.stderr.contains("EAL"), "{run:?}");
        assert_sent_packet_conservation(&env.read_json("r.json"), packets.len());
        assert!(
            captures::read_pcap(&env.resolve_path("out.pcap"))
                .iter()
                .map(|packet| &packet.data)
                .eq(packets.iter().map(|packet| &packet.data))
        );
        assert_timing_near(expect_f64(&env.read_json("r.json")["elapsed_s"]), 0.6, 0.17, "elapsed");
    });
}

#[test]
fn overloaded_port_maintains_rate_and_shares() {
    TestEnv::run_timing_test(|env| {
        let classes = "class = [{ name = 'one', match.dst_port = 1 }, { name = 'three', weight = 3 }]";
        let switch = env.start_switch(
            "s",
            &prepare_overload_config(env, 2, &format!("{NULL_SINK_DEVICE}\nrate = '400Mbit'\n{classes}")),
            "",
        );
        sleep(Duration::from_secs(1));
        let report = switch.stop_with_signal(Signal::INT);
        let classes = expect_array(&report["ports"][1]["classes"]);
        let [light_rate, heavy_rate] = [0, 1].map(|class| {
            expect_f64(&classes[class]["tx_cost_bytes"]) * 8.0 / expect_f64(&report["elapsed_s"])
        });
        assert!(classes.iter().all(|class| sum_drops(class) > 0));
        env.assert_rate(light_rate + heavy_rate, 400e6, 0.05, "the port");
        assert_timing_near(light_rate / (light_rate + heavy_rate), 0.25, 0.02, "the lighter class's share");
    });
}

#[test]
fn packets_stay_queued_without_memif_peer() {
    let env = TestEnv::new_shared();
    let peerless_memif = format!(
        "device = 'net_memif0,role=server,socket={},socket-abstract=no'\nbuffer = 300",
        env.resolve_path("memif").display()
    );
    let switch = env.start_switch("s", &prepare_overload_config(&env, 1, &peerless_memif), "");
    wait_until(&env, |stats| expect_u64(&stats["ports"][0]["rx_packets"]) > 10_000);
    let port = &switch.stop()["ports"][1];
    assert_eq!(
        [expect_u64(&port["tx_packets"]), expect_u64(&port["classes"][0]["queued_packets"])],
        [0, 300]
    );
}

#[test]
fn bridge_on_three_lcores_floods_in_order() {
    let env = TestEnv::new_shared();
    captures::write_pcap(
        &env.resolve_path("in.pcap"),
        (0..1500).map(|index| CapturedPacket::new(0, build_udp_frame(1 + index as u16 % 7, 200, index))),
    );
    let config = "port = [{ name = 'a', lcore = 0, device = 'net_pcap0,rx_pcap=in.pcap' },
        { name = 'b', lcore = 1, device = 'net_pcap1,tx_pcap=b.pcap' }, { name = 'c', lcore = 2, device = 'net_pcap2,tx_pcap=c.pcap' },
        { name = 'd', lcore = 2, device = 'net_pcap3,tx_pcap=d.pcap', rate = '50Mbit' }]";
    let switch = env.start_switch("s", config, "-- --lcores (0-2)@0");
    wait_until(&env, |stats| (1..=3).all(|port| expect_u64(&stats["ports"][port]["tx_packets"]) >= 1500));
    switch.stop();
    for name in ["b.pcap", "c.pcap", "d.pcap"] {
        assert!(
            captures::read_pcap(&env.resolve_path(name))
                .iter()
                .map(|packet| packet.parse_port_and_sequence().1)
                .eq(0..1500),
            "{name}"
        );
    }
}

#[test]
fn cross_lcore_overload_counts_ring_full_drops() {
    let env = TestEnv::new_shared();
    let config = prepare_overload_config(&env, 2, &format!("{NULL_SINK_DEVICE}\nlcore = 1\nrate = '1Gbit'"))
        .replacen("forward_to", "lcore = 0\nforward_to", 1);
    let switch = env.start_switch("s", &config, "-- --lcores (0,1)@0");
    wait_until(&env, |stats| {
        stats["ports"][0]["drops"]["ring_full"].as_u64() > Some(0)
            && expect_u64(&stats["ports"][1]["tx_packets"]) > 0
    });
    switch.stop();
}
