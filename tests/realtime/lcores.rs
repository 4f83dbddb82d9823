//! A port that transmits from several lcores of a running switch.

use crate::support::{
    TestEnv, assert_timing_near,
    captures::{self, CapturedPacket, build_udp_frame},
    configs::{NULL_SINK_DEVICE, prepare_overload_config},
    polling::wait_for_tx_packets,
};

const CLASSES_CONFIG: &str = "class = [{ name = 'c1', match.dst_port = 1, limit = 500 }, { name = 'c2', match.dst_port = 2, limit = 500 },
    { name = 'c3', match.dst_port = 3, limit = 500 }, { name = 'c4', match.dst_port = 4, limit = 500 }]";

#[test]
fn class_migration_between_lcores_preserves_packet_order() {
    let env = TestEnv::new_exclusive();
    captures::write_pcap(
        &env.resolve_path("in.pcap"),
        (0..2000).map(|index| CapturedPacket::new(0, build_udp_frame(1 + index as u16 % 4, 976, index / 4))),
    );
    let config = format!(
        "[[port]]\nname = 'in'\ndevice = 'net_pcap0,rx_pcap=in.pcap'\nforward_to = 'out'\n[[port]]\nname = 'out'
        device = 'net_pcap1,tx_pcap=0.pcap,tx_pcap=1.pcap'\ntx_lcores = [0, 1]\nrate = '6Mbit'\n{CLASSES_CONFIG}"
    );
    let switch = env.start_switch("s", &config, "-- --lcores (0-1)@0");
    for class in [1, 2, 3, 4] {
        env.run_ctl(&format!("set out c{class} weight=6")).assert_success();
        std::thread::sleep(std::time::Duration::from_millis(100));
        env.run_ctl(&format!("set out c{class} weight=1")).assert_success();
    }
    wait_for_tx_packets(&env, 2000);
    switch.stop();
    let queues = ["0.pcap", "1.pcap"].map(|name| captures::read_pcap(&env.resolve_path(name)));
    let contains_class = |queue: &[CapturedPacket], class| {
        queue.iter().any(|packet| packet.parse_port_and_sequence().0 == class)
    };
    assert!(
        (1..=4).any(|class| queues.iter().all(|queue| contains_class(queue, class))),
        "no class has moved"
    );
    let mut merged = queues.concat();
    merged.sort_by_key(|packet| packet.timestamp_ns);
    for class in 1..=4 {
        let class_packets =
            merged.iter().map(CapturedPacket::parse_port_and_sequence).filter(|packet| packet.0 == class);
        assert!(class_packets.map(|packet| packet.1).eq(0..500), "class {class}");
    }
}

#[test]
fn rate_and_weights_hold_across_lcores_after_live_changes() {
    TestEnv::run_timing_test(|env| {
        let port = format!("{NULL_SINK_DEVICE}\ntx_lcores = [0, 1]\nrate = '200Mbit'\n{CLASSES_CONFIG}");
        let switch = env.start_switch(
            "s",
            &prepare_overload_config(env, 4, &port).replace("name = 'in'", "name = 'in'\nlcore = 0"),
            "",
        );
        for change in ["set out c1 weight=9", "remove out c4", "set out c1 weight=1", "set out c3 weight=5"] {
            env.run_ctl(change).assert_success();
        }
        let rates = env.measure_class_rates(1, 1000);
        switch.stop();
        env.assert_rate(rates.iter().sum(), 200e6, 0.02, "the port");
        for (rate, weight) in rates.iter().zip([1.0, 1.0, 5.0, 1.0]) {
            assert_timing_near(rate / rates.iter().sum::<f64>(), weight / 8.0, 0.05, &rates);
        }
    });
}

#[test]
fn device_with_too_few_tx_queues_is_rejected() {
    let env = TestEnv::new_shared();
    env.write_file(
        "c.toml",
        "[[port]]\nname = 'p'\ndevice = 'net_pcap0,tx_pcap=out.pcap'\nrate = '1Gbit'\ntx_lcores = [0, 1]",
    );
    let run = env.run_command("fairswitch run c.toml --duration 10ms -- --lcores (0-1)@0");
    run.assert_failure(1, "`tx_lcores` asks for 2 TX queues, and the device has 1");
}
