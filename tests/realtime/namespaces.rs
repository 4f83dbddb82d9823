//! Real TCP/IP hosts on kernel interfaces.

use crate::support::{
    TestEnv, assert_timing, assert_timing_near, configs::VETH_PORTS_CONFIG, expect_array, expect_f64,
    expect_u64, netns::TestNetwork, run_to_completion,
};

#[test]
fn hosts_ping_and_tcp_flows_share_port_by_weight() {
    TestEnv::run_timing_test(|env| {
        let Some(hosts) = TestNetwork::new() else { return };
        let config = "[[port]]\nname = 'left'\ninterface = 'left'\n[[port]]\nname = 'right'\ninterface = 'right'\nrate = '200Mbit'
        class = [{ name = 'one', match.dst_port = 5201 }, { name = 'three', match.dst_port = 5203, weight = 3 }]";
        let switch = hosts.start_switch(env, config);
        hosts.left.run_command("ping -c 3 -i 0.1 -w 10 198.18.0.2");
        hosts.right.run_command("ping -c 3 -i 0.1 -w 10 198.18.0.1");

        let _servers = [5201, 5203].map(|port| hosts.right.start_iperf_server(port));
        let flows = std::thread::scope(|scope| {
            let hosts = &hosts;
            [5201, 5203]
                .map(|port| scope.spawn(move || hosts.run_iperf(port, "--time 4 --congestion cubic")))
                .map(|flow| flow.join().unwrap())
        });
        let [light_rate, heavy_rate] = flows.each_ref().map(TestNetwork::compute_median_wire_rate);
        assert!(expect_f64(&switch.stop()["ports"][1]["classes"][1]["delay_ns"]["p50"]) > 0.0);
        env.assert_rate(light_rate + heavy_rate, 200e6, 0.05, "the port");
        assert_timing_near(light_rate / (light_rate + heavy_rate), 0.25, 0.05, "the lighter flow's share");
    });
}

#[test]
fn tcp_udp_and_fragments_are_forwarded_with_default_veth_offloads() {
    TestEnv::run_timing_test(|env| {
        let Some(hosts) = TestNetwork::new() else { return };
        for (host, host_id) in [(&hosts.left, 1), (&hosts.right, 2)] {
            host.run_command(&format!("ip address add 2001:2::{host_id}/64 dev eth0 nodad"));
        }
        let switch = hosts.start_switch(env, &format!("{VETH_PORTS_CONFIG}rate = '300Mbit'"));
        for target in ["198.18.0.2", "2001:2::2"] {
            hosts.left.run_command(&format!("ping -c 3 -i 0.1 -w 10 -s 20000 {target}"));
        }
        let _server = hosts.right.start_iperf_server(5201);
        let tcp =
            TestNetwork::compute_median_wire_rate(&hosts.run_iperf(5201, "--time 3 --congestion cubic"));
        let _server = hosts.right.start_iperf_server(5202);
        let udp = hosts.run_iperf(5202, "--udp --bitrate 20M --time 1");
        let _server = hosts.right.start_iperf_server(5203);
        hosts.left.run_command("timeout 20 iperf3 --client 2001:2::2 --port 5203 --bytes 20M --reverse");

        let report = switch.stop();
        assert!(
            expect_array(&report["ports"])
                .iter()
                .all(|port| port["device"]["rx_errors"] == 0 && port["device"]["tx_errors"] == 0),
            "{report}"
        );
        assert!(report["ports"][1]["classes"][0]["drops"]["oversize"].is_null());
        env.assert_rate(tcp, 300e6, 0.05, "TCP");
        assert_timing(
            expect_f64(&udp["end"]["sum"]["packets"]) > 1000.0
                && expect_f64(&udp["end"]["sum"]["lost_percent"])
                    < 5.0 + 100.0 * env.measure_steal_fraction(),
            &udp["end"],
        );
    });
}

#[test]
fn jumbo_frames_within_mtu_are_forwarded_and_link_state_is_tracked() {
    let env = TestEnv::new_shared();
    let Some(hosts) = TestNetwork::new() else { return };
    for host in [&hosts.left, &hosts.right] {
        host.run_command("ip link set eth0 mtu 9000");
    }
    let switch = hosts.start_switch(
        &env,
        &format!("{}mtu = 5000", VETH_PORTS_CONFIG.replacen("'left'\ni", "'left'\nmtu = 9000\ni", 1)),
    );
    hosts.left.run_command("ping -c 2 -i 0.1 -w 10 -M do -s 4972 198.18.0.2");
    assert_ne!(
        run_to_completion(&mut hosts.left.build_command("ping -c 1 -W 0.3 -M do -s 4973 198.18.0.2"))
            .exit_code,
        Some(0)
    );
    hosts.right.run_command("ip link set eth0 down");
    switch.wait_for_log("port \"right\": link is down");
    assert_eq!(env.fetch_stats()["ports"][1]["device"]["link_up"], false);
    hosts.right.run_command("ip link set eth0 up");
    switch.wait_for_log("port \"right\": link is up at 10.00 Gbit/s");
    hosts.left.run_command("ping -c 2 -i 0.1 -w 10 198.18.0.2");
    assert_eq!(switch.stop()["ports"][1]["classes"][0]["drops"]["oversize"], 1);
    assert!(hosts.switch.run_command("ip link show right").stdout.contains("mtu 1500"));
}

#[test]
fn packets_queue_without_carrier_and_tx_resumes_on_recreated_interface() {
    let env = TestEnv::new_shared();
    let Some(hosts) = TestNetwork::new() else { return };
    let switch = hosts.start_switch(&env, VETH_PORTS_CONFIG);
    hosts.left.run_command("ping -c 1 -w 10 198.18.0.2");
    hosts.right.run_command("ip link set eth0 down");
    switch.wait_for_log("port \"right\": link is down");
    run_to_completion(&mut hosts.left.build_command("ping -c 5 -i 0.01 -W 0.1 198.18.0.2"));
    assert!(expect_u64(&env.fetch_stats()["ports"][1]["classes"][0]["queued_packets"]) >= 5);
    hosts.switch.run_command("ip link delete right");
    hosts.connect_host(&hosts.right, "right", 2);
    hosts.left.run_command("ip neighbour flush all");
    hosts.left.run_command("ping -c 2 -i 0.1 -w 10 198.18.0.2");
    assert_eq!(switch.stop()["ports"][1]["device"]["tx_errors"], 0);
}

#[test]
fn vlan_tag_is_preserved_across_kernel_interfaces() {
    let env = TestEnv::new_shared();
    let Some(hosts) = TestNetwork::new() else { return };
    // A second switch on the right host's side removes the VLAN tag and forwards the frames to a new interface.
    for line in [
        "address flush dev eth0",
        "link add inner type veth peer name host",
        "link set inner up",
        "link set host up",
        "address add 198.18.0.2/24 dev host",
    ] {
        hosts.right.run_command(&format!("ip {line}"));
    }
    hosts.right.run_command("ip link set eth0 arp off");
    let far = "switch = { control_socket = 'far.sock', rest = '100us' }
        port = [{ name = 'trunk', interface = 'eth0', trunk = 7 }, { name = 'access', interface = 'inner', vlan = 7 }]";
    let far = hosts.right.start_switch(&env, "far", far);
    let near = hosts.start_switch(
        &env,
        &format!(
            "switch.rest = '100us'\n{}trunk = [7]",
            VETH_PORTS_CONFIG.replacen("'left'\ni", "'left'\nvlan = 7\ni", 1)
        ),
    );
    hosts.left.run_command("ping -c 2 -i 0.1 -w 10 -s 1472 198.18.0.2");
    assert!(env.run_ctl("macs --json").assert_success().stdout.matches("\"vlan\": 7").count() >= 2);
    near.stop();
    far.stop();
}

/// A sender that runs out of tokens loses its whole window and waits for a retransmission timeout, so the default
/// burst must hold the tokens that come in meanwhile.
#[test]
fn tcp_reaches_80_percent_of_policed_rate_with_default_burst() {
    TestEnv::run_timing_test(|env| {
        let Some(hosts) = TestNetwork::new() else { return };
        let class = "class = [{ name = 'policed', police = { rate = '10Mbit' } }]";
        let switch = hosts.start_switch(env, &format!("switch.rest = '100us'\n{VETH_PORTS_CONFIG}{class}"));
        let _server = hosts.right.start_iperf_server(5201);
        let report = hosts.run_iperf(5201, "--time 6 --congestion cubic");
        assert!(expect_u64(&switch.stop()["ports"][1]["classes"][0]["drops"]["policed"]) > 0);

        // The first second is left out, because it spends the full bucket.
        let intervals = &expect_array(&report["server_output_json"]["intervals"])[1..];
        let sum_field =
            |field: &str| intervals.iter().map(|interval| expect_f64(&interval["sum"][field])).sum::<f64>();
        let goodput = 8.0 * sum_field("bytes") / sum_field("seconds");
        assert_timing((8e6..11e6).contains(&goodput), format!("TCP got {goodput:.0} bit/s"));
    });
}
