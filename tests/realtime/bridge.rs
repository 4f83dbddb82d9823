//! Compares the switch with the Linux bridge: both receive identical frames and must choose identical egress
//! ports.

use std::{
    fs::File,
    io::{ErrorKind, Read, Write},
    thread::sleep,
    time::{Duration, Instant},
};

use fairswitch_datapath::testing::multicast::{ALLOW, MulticastNode, TO_EXCLUDE};

use crate::support::{
    TestEnv,
    netns::{Namespace, TestNetwork},
};

const PORT_COUNT: usize = 5;
/// A `virtio_net_hdr` that requests no offload.
const EMPTY_VIRTIO_NET_HEADER: [u8; 10] = [0; 10];
const BROADCAST_MAC: [u8; 6] = [0xff; 6];

fn build_host_mac(host_id: u8) -> [u8; 6] {
    [2, 0, 0, 0, 1, host_id]
}

fn build_ethernet_frame(source: [u8; 6], destination: [u8; 6]) -> Vec<u8> {
    [&destination[..], &source, &[0x88, 0xb6], &[0; 46]].concat()
}

/// The tap files of one bridge's ports, which are named `p0`, `p1` and so on.
struct BridgeTaps(Vec<File>);

impl BridgeTaps {
    fn new(namespace: &Namespace) -> BridgeTaps {
        let taps: Vec<File> = (0..PORT_COUNT).map(|port| namespace.create_tap(&format!("p{port}"))).collect();
        for tap in &taps {
            rustix::io::ioctl_fionbio(tap, true).unwrap();
        }
        BridgeTaps(taps)
    }

    /// Injects `frame` at `port` and returns the other ports that transmitted it. A broadcast marker follows
    /// the frame, so that no timeout is needed to detect a port without a copy.
    fn probe_egress_ports(&self, port: usize, frame: &[u8]) -> Vec<usize> {
        let marker = build_ethernet_frame(build_host_mac(200 + port as u8), BROADCAST_MAC);
        for frame in [frame, &marker] {
            (&self.0[port]).write_all(&[&EMPTY_VIRTIO_NET_HEADER, frame].concat()).unwrap();
        }
        let deadline = Instant::now() + Duration::from_secs(5);
        let mut egress_ports = Vec::new();
        let mut buffer = [0; 2048];
        for (other, mut tap) in self.0.iter().enumerate().filter(|&(other, _)| other != port) {
            loop {
                match tap.read(&mut buffer).map(|length| &buffer[EMPTY_VIRTIO_NET_HEADER.len()..length]) {
                    Ok(copy) if copy == marker => break,
                    // Linux may cut the padding off an IP packet, and sends reports of its own.
                    Ok(copy) => egress_ports.extend(frame.starts_with(copy).then_some(other)),
                    Err(error) => {
                        assert_eq!(error.kind(), ErrorKind::WouldBlock);
                        assert!(Instant::now() < deadline, "no broadcast came from p{port} to p{other}");
                        sleep(Duration::from_millis(1));
                    }
                }
            }
        }
        egress_ports
    }
}

/// The Linux bridge and the switch under comparison.
struct BridgePair {
    linux: BridgeTaps,
    fairswitch: BridgeTaps,
}

impl BridgePair {
    /// Injects `frame` at `port` of both bridges without comparing, since Linux floods leaves and
    /// IGMPv3/MLDv2 reports.
    fn inject_frame(&self, port: usize, frame: &[u8]) {
        self.linux.probe_egress_ports(port, frame);
        self.fairswitch.probe_egress_ports(port, frame);
    }

    #[track_caller]
    fn assert_egress_ports(&self, port: usize, frame: &[u8], expected: &[usize]) {
        let egress_ports = [&self.linux, &self.fairswitch].map(|taps| taps.probe_egress_ports(port, frame));
        assert_eq!(egress_ports, [expected; 2], "Linux and the switch, for {frame:02x?}");
    }
}

/// Creates a snooping Linux bridge in `namespace`, and waits until all its ports forward.
fn create_linux_bridge(namespace: &Namespace) -> BridgeTaps {
    let taps = BridgeTaps::new(namespace);
    namespace
        .run_command("ip link add br0 type bridge mcast_snooping 1 mcast_igmp_version 3 mcast_mld_version 2");
    namespace.run_command("ip link set br0 addrgenmode none");
    namespace.run_command("ip link set br0 up");
    let deadline = Instant::now() + Duration::from_secs(5);
    for port in 0..PORT_COUNT {
        namespace.run_command(&format!("ip link set p{port} master br0"));
        while !namespace
            .run_command(&format!("ip -details link show p{port}"))
            .stdout
            .contains("state forwarding")
        {
            assert!(Instant::now() < deadline, "p{port} does not forward");
        }
    }
    taps
}

/// Asserts that both `bridges` learn and move MAC addresses, and drop invalid and link-local frames.
fn compare_learning(bridges: &BridgePair) {
    bridges.assert_egress_ports(
        0,
        &build_ethernet_frame(build_host_mac(1), build_host_mac(2)),
        &[1, 2, 3, 4],
    );
    bridges.assert_egress_ports(1, &build_ethernet_frame(build_host_mac(2), build_host_mac(1)), &[0]);
    bridges.assert_egress_ports(0, &build_ethernet_frame(build_host_mac(3), build_host_mac(1)), &[]);
    bridges.assert_egress_ports(2, &build_ethernet_frame(build_host_mac(1), BROADCAST_MAC), &[0, 1, 3, 4]);
    bridges.assert_egress_ports(1, &build_ethernet_frame(build_host_mac(2), build_host_mac(1)), &[2]);
    bridges.assert_egress_ports(0, &build_ethernet_frame([0; 6], BROADCAST_MAC), &[]);
    bridges.assert_egress_ports(0, &build_ethernet_frame(BROADCAST_MAC, build_host_mac(2)), &[]);
    bridges.assert_egress_ports(
        0,
        &build_ethernet_frame(build_host_mac(3), [1, 0x80, 0xc2, 0, 0, 0x0e]),
        &[],
    );
}

/// Asserts that both `bridges` snoop MLD if `is_ipv6`, or else IGMP. Streams enter at port 0, the querier is
/// behind port 1, and another router appears behind port 4.
fn compare_snooping(bridges: &BridgePair, is_ipv6: bool) {
    let [querier, member, router, source, other_source] =
        [1, 2, 4, 100, 101].map(|host_id| MulticastNode { is_ipv6, host_id });
    bridges.assert_egress_ports(0, &source.build_group_data(1), &[1, 2, 3, 4]);
    bridges.assert_egress_ports(1, &querier.build_query(None, 5, 2, 125, &[]), &[0, 2, 3, 4]);
    sleep(Duration::from_secs(1));
    bridges.assert_egress_ports(0, &source.build_group_data(1), &[1]);
    bridges.assert_egress_ports(0, &source.build_link_local_data(), &[1, 2, 3, 4]);

    bridges.assert_egress_ports(2, &member.build_join(1), &[1]);
    bridges.inject_frame(3, &member.build_report(TO_EXCLUDE, 1, &[]));
    bridges.assert_egress_ports(0, &source.build_group_data(1), &[1, 2, 3]);
    bridges.inject_frame(3, &member.build_report(ALLOW, 2, &[source.host_id]));
    bridges.assert_egress_ports(0, &source.build_group_data(2), &[1, 3]);
    bridges.assert_egress_ports(0, &other_source.build_group_data(2), &[1]);

    // The query allows twice 2.5 s, which is well beyond the default of 2 s. Only port 3 answers.
    bridges.inject_frame(2, &member.build_leave(1));
    bridges.inject_frame(1, &querier.build_legacy_query(Some(1), 25));
    sleep(Duration::from_millis(2500));
    bridges.assert_egress_ports(0, &source.build_group_data(1), &[1, 2, 3]);
    bridges.inject_frame(3, &member.build_join(1));
    sleep(Duration::from_millis(3500));
    bridges.assert_egress_ports(0, &source.build_group_data(1), &[1, 3]);

    // Linux reads PIM hellos only over IPv4.
    bridges.inject_frame(
        4,
        &if is_ipv6 { router.build_router_advertisement(20) } else { router.build_pim_hello(105) },
    );
    bridges.assert_egress_ports(0, &source.build_group_data(1), &[1, 3, 4]);
    bridges.assert_egress_ports(2, &member.build_join(3), &[1, 4]);
}

/// Compares MAC learning, and multicast snooping for one IP version. Some Linux releases share one list of router
/// ports between both versions, so each version gets new bridges.
fn compare_with_linux_bridge(is_ipv6: bool) {
    let env = TestEnv::new_shared();
    let Some(hosts) = TestNetwork::new() else { return };
    let bridges =
        BridgePair { linux: create_linux_bridge(&hosts.left), fairswitch: BridgeTaps::new(&hosts.switch) };
    let ports: String =
        (0..PORT_COUNT).map(|port| format!("[[port]]\nname = 'p{port}'\ninterface = 'p{port}'\n")).collect();
    let switch = hosts.start_switch(&env, &format!("switch.rest = '100us'\n{ports}"));
    compare_learning(&bridges);
    compare_snooping(&bridges, is_ipv6);
    switch.stop();
}

#[test]
fn egress_ports_match_linux_bridge_for_ipv4() {
    compare_with_linux_bridge(false);
}

#[test]
fn egress_ports_match_linux_bridge_for_ipv6() {
    compare_with_linux_bridge(true);
}
