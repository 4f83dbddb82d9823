//! Due-date tags, late drops and channel state in running switches.

use std::{thread::sleep, time::Duration};

use rustix::process::Signal;

use crate::support::{
    TestEnv, assert_timing, assert_timing_near,
    captures::{self, CapturedPacket, build_udp_frame},
    configs::{NULL_SINK_DEVICE, prepare_overload_config},
    expect_u64,
};

#[test]
fn due_date_tag_crosses_two_switches_and_frames_are_unchanged() {
    TestEnv::run_timing_test(|env| {
        let packets: Vec<CapturedPacket> = (0..200)
            .map(|index| CapturedPacket::new(0, build_udp_frame(1, 60 + 7 * index as usize, index)))
            .collect();
        captures::write_pcap(&env.resolve_path("in.pcap"), packets.clone());
        let memif = |role| {
            format!(
                "device = 'net_memif0,role={role},socket={},socket-abstract=no'\ndue_date_tag = true",
                env.resolve_path("memif").display()
            )
        };
        let class = |keys| {
            format!(
                "scheduler = 'dmgfq'\nrate = '100Mbit'\nclass = [{{ name = 'all', min_rate = '10Mbit', burst = '200KB', {keys} }}]"
            )
        };
        let last = format!(
            "[[port]]\nname = 'in'\nforward_to = 'out'\n{}\n[[port]]\nname = 'out'\ndevice = 'net_pcap0,tx_pcap=out.pcap'\n{}",
            memif("server"),
            class("delay = '300ms', jitter = '200ms'")
        );
        let first = format!(
            "[[port]]\nname = 'in'\nforward_to = 'out'\ndevice = 'net_pcap0,rx_pcap=in.pcap'\n[[port]]\nname = 'out'\n{}\n{}",
            memif("client"),
            class("delay = '1s'")
        );
        let last = env.start_switch("last", &last, "");
        let first = env.start_switch("first", &first, "");
        sleep(Duration::from_millis(1600));
        let first = first.stop();
        let last = last.stop();
        // A stall can make packets late, or leave them waiting when the switches stop. Nothing else may lose one.
        let overdue_counts = [&first, &last].map(|report| {
            let class = &report["ports"][1]["classes"][0];
            class["drops"]["late"].as_u64().unwrap_or(0) + expect_u64(&class["queued_packets"])
        });
        assert_timing(
            overdue_counts == [0, 0],
            format!("{overdue_counts:?} packets were late or still queued"),
        );
        assert_eq!(
            expect_u64(&first["ports"][1]["tx_bytes"]),
            expect_u64(&last["ports"][1]["tx_bytes"]) + 4 * 200
        );
        assert!(
            captures::read_pcap(&env.resolve_path("out.pcap"))
                .iter()
                .map(|packet| &packet.data)
                .eq(packets.iter().map(|packet| &packet.data))
        );
        // The last switch spends the slack that the first one left.
        let delay = &last["ports"][1]["classes"][0]["delay_ns"];
        assert_timing(expect_u64(&delay["min"]) > 600_000_000, delay);
    });
}

#[test]
fn suspended_switch_drops_late_packets_and_resumes() {
    TestEnv::run_timing_test(|env| {
        let class = "scheduler = 'dmgfq'\nrate = '20Mbit'\nclass = [{ name = 'all', min_rate = '10Mbit', delay = '20ms', jitter = '10ms' }]";
        let switch = env.start_switch(
            "s",
            &prepare_overload_config(env, 1, &format!("{NULL_SINK_DEVICE}\n{class}")),
            "",
        );
        sleep(Duration::from_millis(100));
        switch.send_signal(Signal::STOP);
        sleep(Duration::from_millis(300));
        switch.send_signal(Signal::CONT);
        let rate = env.measure_class_rates(1, 300)[0];
        let class = &switch.stop()["ports"][1]["classes"][0];
        assert!(
            expect_u64(&class["drops"]["late"]) > 0
                && expect_u64(&class["delay_ns"]["p50"]) <= 20_000_000
                // The packets that were received first after the stall count it as their delay.
                && expect_u64(&class["delay_ns"]["max"]) >= 280_000_000
                && expect_u64(&class["delay_ns"]["min"]) >= 10_000_000,
            "{class}"
        );
        assert_timing(rate > 1e6, format!("{rate} bit/s after SIGCONT"));
    });
}

#[test]
fn bad_channel_share_is_redistributed_and_restored_on_recovery() {
    TestEnv::run_timing_test(|env| {
        let classes = "class = [{ name = 'a', match.dst_port = 1, min_rate = '20Mbit' }, { name = 'b' }]";
        let switch = env.start_switch(
            "s",
            &prepare_overload_config(
                env,
                2,
                &format!("{NULL_SINK_DEVICE}\nrate = '100Mbit'\nscheduler = 'wdfq'\n{classes}"),
            ),
            "",
        );
        let before = env.measure_class_rates(1, 600);
        env.run_ctl("channel out a bad").assert_success();
        let rates = env.measure_class_rates(1, 400);
        assert_eq!(rates[0], 0.0);
        let channel = &env.fetch_stats()["ports"][1]["classes"][0]["channel"];
        assert!(
            channel["state"] == "bad"
                && expect_u64(&channel["failed_tries"]) > 10
                && expect_u64(&channel["credit_bytes"]) > 0,
            "{channel}"
        );
        assert!(env.run_ctl("stats").assert_success().stdout.contains("out/a: channel bad"));
        env.run_ctl("channel out a good").assert_success();
        let after = env.measure_class_rates(1, 600);
        switch.stop();
        env.assert_rate(rates[1], 95e6, 0.1, "the other class");
        for shared in [before, after] {
            let [a, b] = shared[..] else { panic!("there are two classes") };
            assert_timing_near(
                a,
                20e6 + (a + b - 20e6) / 2.0,
                0.02,
                "its reservation and half of the excess",
            );
        }
    });
}
