//! Link aggregation between two switches, each with a bond of two taps.

use std::{thread::sleep, time::Duration};

use crate::support::{
    BackgroundProcess, TestEnv, expect_array, expect_u64, netns::TestNetwork, run_to_completion,
};

/// Starts the switch `name` (`left` or `right`), which cross-connects the host of that name to a bond in
/// `mode`.
fn start_bonded_switch(env: &TestEnv, hosts: &TestNetwork, name: &str, mode: &str) -> BackgroundProcess {
    let config = format!(
        "switch = {{ control_socket = '{name}.sock', rest = '1ms' }}
        [[port]]\nname = 'host'\ninterface = '{name}'\nforward_to = 'bond'
        [[port]]\nname = 'bond'\nforward_to = 'host'\nmtu = 9000
        bond = {{ mode = '{mode}', members = ['net_tap0,iface={name}0', 'net_tap1,iface={name}1'] }}"
    );
    hosts.switch.start_switch(env, name, &config)
}

/// Starts both switches with bonds in `mode`. Members with equal indexes are connected by a kernel bridge
/// that forwards LACP.
fn start_bonded_pair(env: &TestEnv, hosts: &TestNetwork, mode: &str) -> [BackgroundProcess; 2] {
    hosts.switch.run_command("sysctl -w net.ipv6.conf.default.disable_ipv6=1");
    let switches = ["left", "right"].map(|name| start_bonded_switch(env, hosts, name, mode));
    for link_index in 0..2 {
        hosts.switch.run_command(&format!(
            "ip link add name cable{link_index} up type bridge ageing_time 0 mcast_snooping 0"
        ));
        for side in ["left", "right"] {
            hosts.switch.run_command(&format!("ip link set {side}{link_index} master cable{link_index}"));
            hosts
                .switch
                .run_command(&format!("ip link set {side}{link_index} type bridge_slave group_fwd_mask 4"));
        }
    }
    switches
}

/// Returns the number of frames that the left switch has transmitted on the bond member at index `member`.
fn read_member_tx_packets(hosts: &TestNetwork, member: usize) -> u64 {
    hosts
        .switch
        .run_command(&format!("cat /sys/class/net/left{member}/statistics/rx_packets"))
        .stdout
        .trim()
        .parse()
        .unwrap()
}

/// Takes down the member that carries a ping stream, asserts that at most 10 of 100 pings are lost, and stops
/// `switches`.
fn assert_member_failover(hosts: &TestNetwork, switches: [BackgroundProcess; 2]) {
    let before = [0, 1].map(|member| read_member_tx_packets(hosts, member));
    hosts.left.run_command("ping -c 20 -i 0.01 -w 10 198.18.0.2");
    let active_member = usize::from(
        read_member_tx_packets(hosts, 1) - before[1] > read_member_tx_packets(hosts, 0) - before[0],
    );
    let output = std::thread::scope(|scope| {
        let pings = scope.spawn(|| {
            run_to_completion(&mut hosts.left.build_command("ping -c 100 -i 0.02 -W 1 198.18.0.2")).stdout
        });
        sleep(Duration::from_millis(500));
        // This simulates a loss of carrier. A tap that is set down instead can come up again: DPDK writes back the
        // flags that it read while the kernel was closing it. The state is set too, since the kernel takes up to a
        // second to derive it from the carrier.
        for side in ["left", "right"] {
            hosts.switch.run_command(&format!("ip link set {side}{active_member} carrier off state dormant"));
        }
        pings.join().unwrap()
    });
    assert!(
        output.matches("time=").count() >= 90 && output.contains("icmp_seq=100 ") && !output.contains("DUP"),
        "{output}"
    );
    switches[0].wait_for_log(&format!("member \"net_tap{active_member}\" is down"));
    for switch in switches {
        assert!(
            expect_array(&switch.stop()["ports"]).iter().all(|port| expect_u64(&port["tx_packets"]) >= 110)
        );
    }
}

#[test]
fn lacp_bond_negotiates_while_idle_and_fails_over() {
    let env = TestEnv::new_exclusive();
    let Some(hosts) = TestNetwork::new() else { return };
    for host in [&hosts.left, &hosts.right] {
        host.run_command("sysctl -w net.ipv6.conf.eth0.disable_ipv6=1");
    }
    let switches = start_bonded_pair(&env, &hosts, "lacp");
    sleep(Duration::from_secs(6));
    assert!((0..2).all(|member| read_member_tx_packets(&hosts, member) >= 2), "no LACP");
    // The first packet already crosses, so no traffic was needed to negotiate.
    hosts.left.run_command("ping -c 1 -W 1 198.18.0.2");
    assert_member_failover(&hosts, switches);
}

#[test]
fn active_backup_bond_fails_over() {
    let env = TestEnv::new_exclusive();
    let Some(hosts) = TestNetwork::new() else { return };
    let switches = start_bonded_pair(&env, &hosts, "active-backup");
    // DPDK 22.11's taps reject this frame, which must not stop the bond.
    hosts.left.run_command("ping -c 1 -w 10 198.18.0.2");
    hosts.left.run_command("ip link set eth0 mtu 9000");
    hosts.switch.run_command("ip link set left mtu 9000");
    run_to_completion(&mut hosts.left.build_command("ping -c 1 -W 0.1 -s 3000 198.18.0.2"));
    assert_member_failover(&hosts, switches);
}
