//! Compares the simulator's TCP sources with Linux TCP through a real switch.

use std::time::Duration;

use serde_json::Value;

use crate::support::{
    TestEnv, assert_timing, expect_array, expect_f64,
    netns::TestNetwork,
    scenarios::{format_tcp_source, get_goodput_bps, simulate_scenario},
};

/// Compares goodput and median queueing delay between Linux and the simulator, for a class with `queue_keys`.
/// Four CUBIC flows run for 10 s at 20 Mbit/s with an RTT of 20 ms. Goodput excludes the first 2 s.
fn compare_with_linux(queue_keys: &str) {
    TestEnv::run_timing_test(|env| {
        let Some(hosts) = TestNetwork::with_rtt(Duration::from_millis(20)) else { return };
        let config = format!(
            "[[port]]\nname = 'a'\ninterface = 'left'\n[[port]]\nname = 'b'\ninterface = 'right'\nrate = '20Mbit'
            class = [{{ name = 'all', {queue_keys} }}]\n"
        );
        let switch = hosts.start_switch(env, &config);
        let _server = hosts.right.start_iperf_server(5201);
        let iperf = hosts.run_iperf(5201, "--parallel 4 --time 10 --congestion cubic --length 16K");
        let report = switch.stop();
        assert_eq!(iperf["end"]["sender_tcp_congestion"], "cubic");
        let intervals = &expect_array(&iperf["server_output_json"]["intervals"])[2..10];
        let sum = |key: &str| intervals.iter().map(|interval| expect_f64(&interval["sum"][key])).sum::<f64>();
        let delay = |report: &Value| expect_f64(&report["ports"][1]["classes"][0]["delay_ns"]["p50"]) / 1e6;
        let real_goodput = sum("bytes") * 8.0 / sum("seconds");
        let real_delay = delay(&report);

        let flows = format_tcp_source("rtt = '20ms'\ncount = 4\nreturn_port = 'b'");
        let run = simulate_scenario(
            env,
            &format!("scenario = {{ duration = '10s', settle = '2s' }}\n{config}{flows}"),
        );
        let goodput = get_goodput_bps(&run, 0);
        let delay = delay(&run["switches"][0]);
        println!(
            "{queue_keys}: Linux {real_goodput:.0} bit/s, {real_delay:.2} ms, {} retransmissions; \
             simulated {goodput:.0} bit/s, {delay:.2} ms, {}",
            iperf["end"]["sum_sent"]["retransmits"], run["tcp"][0]["retransmitted_segments"]
        );
        env.assert_rate(real_goodput, goodput, 0.05, "Linux's goodput");
        let tolerance_ms = f64::max(real_delay / 4.0, 2.0);
        assert_timing(
            (delay - real_delay).abs() <= tolerance_ms,
            format!("delays of {delay} and {real_delay} ms"),
        );
    });
}

#[test]
fn four_cubic_flows_match_linux_under_tail_drop() {
    compare_with_linux("limit = '50ms'");
}

#[test]
fn four_cubic_flows_match_linux_under_fq_codel() {
    compare_with_linux("aqm = 'fq_codel'");
}
