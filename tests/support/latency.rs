//! Round-trip time measurements between the hosts of a [`TestNetwork`].

use super::{netns::TestNetwork, test_env::TestEnv};

/// Returns the median RTT in milliseconds of 50 pings, after discarding the slowest in proportion to steal time. Steal
/// time is CPU time that the hypervisor withholds from this machine.
pub(crate) fn measure_median_rtt_ms(env: &TestEnv, hosts: &TestNetwork) -> f64 {
    let output = hosts.left.run_command("ping -c 50 -i 0.04 -w 20 198.18.0.2").stdout;
    let parse_rtt = |line: &str| line.split_once("time=")?.1.split(' ').next()?.parse().ok();
    let mut rtts_ms: Vec<f64> = output.lines().filter_map(parse_rtt).collect();
    rtts_ms.sort_by(f64::total_cmp);
    rtts_ms[(rtts_ms.len() as f64 * (1.0 - env.measure_steal_fraction()) / 2.0) as usize]
}

/// Runs four TCP flows for 5 s. Returns the increase of the median ping RTT in milliseconds and the flows'
/// wire rate in bit/s, and prints both under `label`.
pub(crate) fn measure_latency_under_load(env: &TestEnv, hosts: &TestNetwork, label: &str) -> (f64, f64) {
    let idle_rtt_ms = measure_median_rtt_ms(env, hosts);
    let _server = hosts.right.start_iperf_server(5201);
    let (rtt_increase_ms, rate) = std::thread::scope(|scope| {
        let flows = scope.spawn(|| hosts.run_iperf(5201, "--parallel 4 --time 5 --congestion cubic"));
        std::thread::sleep(std::time::Duration::from_secs(2));
        (
            measure_median_rtt_ms(env, hosts) - idle_rtt_ms,
            TestNetwork::compute_median_wire_rate(&flows.join().unwrap()),
        )
    });
    println!(
        "{label}: ping rises by {rtt_increase_ms:.2} ms, goodput is {:.1} Mbit/s",
        rate * 1448.0 / 1538.0 / 1e6
    );
    (rtt_increase_ms, rate)
}
