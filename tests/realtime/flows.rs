//! Per-host fairness of `fq_codel` with real TCP flows.

use crate::support::{
    TestEnv, assert_timing, assert_timing_near, latency::measure_median_rtt_ms, netns::TestNetwork,
};

#[test]
fn fair_hosts_equalizes_host_rates_and_keeps_rtt_low() {
    TestEnv::run_timing_test(|env| {
        let Some(hosts) = TestNetwork::new().map(TestNetwork::without_offloads) else { return };
        hosts.right.run_command("ip address add 198.18.0.3/24 dev eth0");
        let config = "[[port]]\nname = 'left'\ninterface = 'left'\n[[port]]\nname = 'right'\ninterface = 'right'\n\
                      rate = '1Gbit'\nclass = [{ name = 'home', max_rate = '50Mbit', aqm = 'fq_codel', fair_hosts = 'dst' }]";
        let switch = hosts.start_switch(env, config);
        let idle_rtt_ms = measure_median_rtt_ms(env, &hosts);
        let _servers = [5201, 5202].map(|port| hosts.right.start_iperf_server(port));
        let measure_download_rate = |address, port, flows| {
            let arguments = format!("--parallel {flows} --time 5 --congestion cubic");
            TestNetwork::compute_median_wire_rate(&hosts.run_iperf_to(address, port, &arguments))
        };
        // The ping goes to the host that has eight flows.
        let (rtt_increase_ms, eight_flow_rate, one_flow_rate) = std::thread::scope(|scope| {
            let eight_flow_rate = scope.spawn(|| measure_download_rate("198.18.0.2", 5201, 8));
            let one_flow_rate = scope.spawn(|| measure_download_rate("198.18.0.3", 5202, 1));
            std::thread::sleep(std::time::Duration::from_secs(2));
            (
                measure_median_rtt_ms(env, &hosts) - idle_rtt_ms,
                eight_flow_rate.join().unwrap(),
                one_flow_rate.join().unwrap(),
            )
        });
        switch.stop();
        println!(
            "eight flows get {eight_flow_rate:.0} bit/s, one gets {one_flow_rate:.0}, and ping rises by {rtt_increase_ms:.2} ms"
        );
        env.assert_rate(eight_flow_rate + one_flow_rate, 50e6, 0.05, "the ceiling");
        assert_timing_near(one_flow_rate, eight_flow_rate, 0.1, "the host with one flow");
        assert_timing(rtt_increase_ms < 2.0, format!("ping rose by {rtt_increase_ms} ms"));
    });
}
