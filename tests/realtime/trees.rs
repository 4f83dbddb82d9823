//! Class trees, ceilings, templates and AQM in the real switch.

use crate::support::{
    TestEnv, assert_near, assert_timing, expect_array, expect_u64, latency::measure_latency_under_load,
    netns::TestNetwork, run_to_completion, subscribers::prepare_template_tree,
};

#[test]
fn fq_codel_keeps_rtt_low_in_tcp_saturated_class() {
    TestEnv::run_timing_test(|env| {
        let Some(hosts) = TestNetwork::new().map(TestNetwork::without_offloads) else { return };
        let config = "[[port]]\nname = 'left'\ninterface = 'left'\n[[port]]\nname = 'right'\ninterface = 'right'\n\
                  rate = '1Gbit'\nclass = [{ name = 'site' }, { name = 'home', parent = 'site', max_rate = '100Mbit' }]";
        let switch = hosts.start_switch(env, config);
        let (tail_drop_increase_ms, tail_drop_rate) = measure_latency_under_load(env, &hosts, "tail drop");
        env.run_ctl("set right home aqm=fq_codel").assert_success();
        let (fq_codel_increase_ms, rate) = measure_latency_under_load(env, &hosts, "fq_codel");

        let fetch_home_class = || env.fetch_stats()["ports"][1]["classes"][1].take();
        let dropped = expect_u64(&fetch_home_class()["drops"]["aqm"]);
        hosts.left.run_command("sysctl -w net.ipv4.tcp_ecn=1");
        let _server = hosts.right.start_iperf_server(5201);
        hosts.run_iperf(5201, "--parallel 4 --time 5 --congestion cubic");
        assert!(
            dropped > 0
                && expect_u64(&fetch_home_class()["marked_packets"])
                    > 10 * (expect_u64(&fetch_home_class()["drops"]["aqm"]) - dropped)
        );
        switch.stop();
        env.assert_rate(tail_drop_rate, 100e6, 0.05, "the ceiling");
        assert_timing(
            tail_drop_increase_ms > 20.0 && fq_codel_increase_ms < 2.0,
            format!("ping rose by {tail_drop_increase_ms} ms, then by {fq_codel_increase_ms} ms"),
        );
        assert_timing(
            rate > (0.95 - env.measure_steal_fraction()) * tail_drop_rate,
            format!("{rate} under fq_codel"),
        );
    });
}

/// Measures latency under load with a Linux bridge and HTB instead of the switch, for the table in
/// docs/trees.md.
#[test]
#[ignore = "it measures a peer"]
fn measure_linux_htb_baseline() {
    let env = TestEnv::new_exclusive();
    let Some(hosts) = TestNetwork::new().map(TestNetwork::without_offloads) else { return };
    for line in [
        "ip link add bridge0 up type bridge",
        "ip link set left master bridge0",
        "ip link set right master bridge0",
        "tc qdisc add dev right root handle 1: htb default 1",
        "tc class add dev right parent 1: classid 1:1 htb rate 100mbit overhead 24 quantum 1514 burst 15k cburst 15k",
    ] {
        hosts.switch.run_command(line);
    }
    for queue in ["bfifo limit 1250000", "fq_codel"] {
        let line = format!("tc qdisc replace dev right parent 1:1 {queue}");
        if run_to_completion(&mut hosts.switch.build_command(&line)).exit_code != Some(0) {
            println!("HTB, {queue}: this kernel does not have it");
            continue;
        }
        assert_near(measure_latency_under_load(&env, &hosts, &format!("HTB, {queue}")).1, 100e6, 0.1, queue);
    }
}

#[test]
fn template_tree_accepts_live_edits_and_reloads_from_csv() {
    let env = TestEnv::new_shared();
    let config = prepare_template_tree(&env);
    let csv = std::fs::read_to_string(env.resolve_path("subscribers.csv")).unwrap();

    let config =
        config.replace("0000:03:00.0", "net_null0,no-rx=1").replace("0000:03:00.1", "net_null1,no-rx=1");
    let switch = env.start_switch("s", &config.replace("[switch]", ""), "");
    let class = |name: &str| {
        expect_array(&env.fetch_stats()["ports"][0]["classes"])
            .iter()
            .find(|class| class["name"] == name)
            .cloned()
    };
    env.run_ctl("set access circuit-2001 max_rate=70Mbit").assert_success();
    assert_eq!(class("circuit-2001").unwrap()["max_rate_bps"], 70_000_000);
    env.write_file("subscribers.csv", format!("{csv}late,west,100.64.2.1,,5,1\n"));
    env.run_ctl("reload").assert_failure(2, "unknown class \"west\"");
    env.write_file("subscribers.csv", format!("{csv}late,south,100.64.2.1,,5,1\n"));
    env.run_ctl("reload").assert_success();
    assert!(class("late").is_some_and(|late| late["parent"] == "south" && late["is_parent"] == true));
    switch.stop();
}
