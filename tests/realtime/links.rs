//! Real TCP flows over ports with ATM framing or a very low rate.

use crate::support::{
    TestEnv, assert_timing, configs::VETH_PORTS_CONFIG, expect_f64, expect_u64, netns::TestNetwork,
};

#[test]
fn offloaded_tcp_is_charged_atm_cells_per_segment_across_live_changes() {
    TestEnv::run_timing_test(|env| {
        let Some(hosts) = TestNetwork::new() else { return };
        let switch = hosts.start_switch(env, &format!("{VETH_PORTS_CONFIG}rate = '50Mbit'"));
        // A full segment takes 32 cells, and then 33.
        for (settings, cost) in [("overhead=-4 framing=atm", 1696.0), ("overhead=26 min_cost=64", 1749.0)] {
            env.run_ctl(&format!("set right {settings}")).assert_success();
            let _server = hosts.right.start_iperf_server(5201);
            let rate =
                TestNetwork::compute_median_wire_rate(&hosts.run_iperf(5201, "--time 4 --congestion cubic"));
            env.assert_rate(rate / 1538.0 * cost, 50e6, 0.015, settings);
        }
        assert_eq!(expect_u64(&switch.stop()["ports"][1]["classes"][0]["tx_cost_bytes"]) % 53, 0);
    });
}

#[test]
fn tcp_saturates_64_kbit_class_with_default_queue() {
    TestEnv::run_timing_test(|env| {
        let Some(hosts) = TestNetwork::new() else { return };
        let class = "{ name = 'slow', match.dst_port = 5201, max_rate = '64kbit' }";
        let switch =
            hosts.start_switch(env, &format!("{VETH_PORTS_CONFIG}rate = '100Mbit'\nclass = [{class}]"));
        let _server = hosts.right.start_iperf_server(5201);
        let report = hosts.run_iperf(5201, "--time 20 --length 1448 --congestion cubic");
        let goodput = expect_f64(&report["end"]["sum_received"]["bits_per_second"]);
        let slow = switch.stop()["ports"][1]["classes"][0].take();
        println!("goodput is {goodput:.0} bit/s: {slow}");
        assert_timing(goodput > 0.9 * 64e3 * 1448.0 / 1538.0, format!("{goodput} bit/s: {slow}"));
        assert_timing(expect_u64(&slow["delay_ns"]["max"]) < 1_000_000_000, format!("{slow}"));
    });
}
