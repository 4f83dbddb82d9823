//! Kernel offloads: GSO and LRO frames, tunnels, partial checksums, and frames that cannot be forwarded.

use std::{
    io::{Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    os::{
        linux::net::SocketAddrExt,
        unix::net::{SocketAddr, UnixDatagram},
    },
    time::{Duration, Instant},
};

use crate::support::{
    TestEnv, assert_timing,
    captures::{self, build_udp_frame},
    configs::VETH_PORTS_CONFIG,
    expect_f64, expect_u64,
    latency::measure_latency_under_load,
    netns::TestNetwork,
    polling::wait_for_tx_packets,
    run_to_completion, sum_drops,
};

#[test]
fn gso_frames_are_forwarded_unsegmented_and_counted_per_segment() {
    let env = TestEnv::new_exclusive();
    let Some(hosts) = TestNetwork::new() else { return };
    let switch = hosts.start_switch(&env, VETH_PORTS_CONFIG);
    let _server = hosts.right.start_iperf_server(5201);
    let bytes = expect_f64(&hosts.run_iperf(5201, "--bytes 200M")["end"]["sum_received"]["bytes"]);
    let port = switch.stop()["ports"][1].take();
    let received_frames: f64 = hosts
        .right
        .run_command("cat /sys/class/net/eth0/statistics/rx_packets")
        .stdout
        .trim()
        .parse()
        .unwrap();
    let sent = expect_f64(&port["tx_packets"]);
    assert!(
        bytes > 1e8 && sent >= bytes / 1448.0 && received_frames < sent / 10.0,
        "{bytes} B as {received_frames} frames: {port}"
    );
    assert!(expect_f64(&port["tx_bytes"]) <= 1514.0 * sent && port["device"]["tx_errors"] == 0, "{port}");
}

#[test]
fn delay_bound_holds_with_competing_gso_frames() {
    TestEnv::run_timing_test(|env| {
        let Some(hosts) = TestNetwork::new() else { return };
        // A frame of 64 KiB would take 2.8 ms on this link.
        let port = "rate = '200Mbit'\nscheduler = 'dmgfq'
            class = [{ name = 'ping', match.proto = 'icmp', min_rate = '1Mbit', burst = '2KB', delay = '1ms' }]";
        let switch = hosts.start_switch(env, &format!("{VETH_PORTS_CONFIG}{port}"));
        let (rtt_increase_ms, rate) = measure_latency_under_load(env, &hosts, "dmgfq");
        let ping = switch.stop()["ports"][1]["classes"][0].take();
        assert!(
            expect_u64(&ping["tx_packets"]) >= 90 && expect_u64(&ping["delay_ns"]["p50"]) <= 1_000_000,
            "{ping}"
        );
        assert_timing(
            sum_drops(&ping) <= 1 && rtt_increase_ms < 0.5,
            format!("ping rose by {rtt_increase_ms} ms: {ping}"),
        );
        env.assert_rate(rate, 200e6, 0.05, "TCP");
    });
}

#[test]
fn tcp_over_vxlan_reaches_port_rate() {
    TestEnv::run_timing_test(|env| {
        let Some(hosts) = TestNetwork::new() else { return };
        for (host, local_id, peer_id) in [(&hosts.left, 1, 2), (&hosts.right, 2, 1)] {
            host.run_command(&format!(
                "ip link add tunnel up type vxlan id 7 dev eth0 dstport 4789 udpcsum remote 198.18.0.{peer_id}"
            ));
            host.run_command(&format!("ip address add 198.19.0.{local_id}/24 dev tunnel"));
        }
        let switch = hosts.start_switch(env, &format!("{VETH_PORTS_CONFIG}rate = '50Mbit'"));
        let _server = hosts.right.start_iperf_server(5201);
        let report = hosts.run_iperf_to("198.19.0.2", 5201, "--time 3 --congestion cubic");
        assert_eq!(switch.stop()["ports"][0]["device"]["rx_errors"], 0);
        // The tunnel's headers take 50 bytes of each segment.
        env.assert_rate(TestNetwork::compute_median_wire_rate(&report) * 1448.0 / 1398.0, 50e6, 0.05, "TCP");
    });
}

/// Builds a `virtio_net_hdr` with `flags`, `gso_type` and `gso_size`. Its checksum offsets are those of UDP
/// over IPv4.
fn build_virtio_net_header(flags: u8, gso_type: u8, gso_size: u16) -> Vec<u8> {
    [[flags, gso_type], 0u16.to_ne_bytes(), gso_size.to_ne_bytes(), 34u16.to_ne_bytes(), 6u16.to_ne_bytes()]
        .concat()
}

/// Builds a TCP/IPv6 frame with `payload` and `sequence`. `traffic_class` must be below 16.
fn build_tcp_frame(payload: &[u8], sequence: u32, traffic_class: u8) -> Vec<u8> {
    let builder = etherparse::PacketBuilder::ethernet2([2; 6], [4; 6]).ipv6([1; 16], [2; 16], 9);
    let mut frame = Vec::new();
    builder.tcp(5, 6, sequence, 7).write(&mut frame, payload).unwrap();
    frame[15] |= traffic_class << 4;
    frame
}

/// The copies share their payload. The kernel segments and checksums them for a tap without offloads.
#[test]
fn flooded_gso_frame_marked_on_one_port_is_intact_on_both() {
    let env = TestEnv::new_shared();
    let Some(hosts) = TestNetwork::new() else { return };
    let [mut input, plain, marked] = ["in", "plain", "marked"].map(|name| hosts.switch.create_tap(name));
    let config = "port = [{ name = 'in', interface = 'in' }, { name = 'marked', interface = 'marked', class = [{ name = 'all', set_dscp = 3 }] },
        { name = 'plain', interface = 'plain' }]";
    let switch = hosts.start_switch(&env, config);
    let payload = (0..60_003).map(|n| n as u8).collect::<Vec<u8>>();
    input
        .write_all(&[build_virtio_net_header(2, 4, 1000), build_tcp_frame(&payload, 0, 0)].concat())
        .unwrap();
    wait_for_tx_packets(&env, 61);
    switch.stop();
    for (mut tap, traffic_class) in [(plain, 0), (marked, 3 << 2)] {
        let mut frame = [0; 2000];
        let frames =
            std::iter::from_fn(|| tap.read(&mut frame).ok().map(|length| frame[10..length].to_vec()));
        assert!(frames.eq(payload.chunks(1000).zip(0..).map(|(chunk, n)| build_tcp_frame(
            chunk,
            1000 * n,
            traffic_class
        ))));
    }
}

/// A UFO frame makes the kernel stop filling a packet ring.
#[test]
fn lro_frames_are_forwarded_and_ufo_is_logged_once_without_blocking_rx() {
    const NEEDS_CHECKSUM: u8 = 1;
    const DATA_VALID: u8 = 2;
    let env = TestEnv::new_shared();
    let Some(hosts) = TestNetwork::new() else { return };
    let mut tap = hosts.switch.create_tap("tap");
    let config = "port = [{ name = 'in', interface = 'tap', forward_to = 'out' }, { name = 'out', device = 'net_pcap0,tx_pcap=out.pcap' }]";
    let switch = hosts.start_switch(&env, config);
    let payload: Vec<u8> = (0..5000).map(|n| n as u8).collect();
    for _ in 0..2 {
        tap.write_all(
            &[build_virtio_net_header(NEEDS_CHECKSUM, 3, 1400), build_udp_frame(1, 5000, 0)].concat(),
        )
        .unwrap();
        tap.write_all(
            &[build_virtio_net_header(DATA_VALID, 4, 1000), build_tcp_frame(&payload, 0, 0)].concat(),
        )
        .unwrap();
        switch.wait_for_log("ethtool -K DEVICE tx-udp-fragmentation off");
    }
    wait_for_tx_packets(&env, 10);
    assert_eq!(env.fetch_stats()["ports"][0]["device"]["rx_errors"], 2);
    assert_eq!(switch.log().matches("ethtool -K DEVICE").count(), 1);
    switch.stop();
    let expected =
        payload.chunks(1000).zip(0..).map(|(chunk, n)| build_tcp_frame(chunk, 1000 * n, 0)).cycle().take(10);
    assert!(
        captures::read_pcap(&env.resolve_path("out.pcap")).into_iter().map(|packet| packet.data).eq(expected)
    );
}

#[test]
fn second_switch_on_same_interface_is_rejected() {
    let env = TestEnv::new_shared();
    let Some(hosts) = TestNetwork::new() else { return };
    let _first = hosts.start_switch(&env, VETH_PORTS_CONFIG);
    env.write_file("second.toml", format!("switch.control_socket = 'second.sock'\n{VETH_PORTS_CONFIG}"));
    let mut command = env.build_command("fairswitch run second.toml --duration 1s");
    let second = hosts.switch.run_in_namespace(|| run_to_completion(&mut command));
    second.assert_failure(1, "interface \"left\" is already a port");
}

#[test]
fn unprivileged_socket_with_interface_lock_name_does_not_block_startup() {
    let env = TestEnv::new_shared();
    let Some(hosts) = TestNetwork::new() else { return };
    let index = hosts.switch.run_command("cat /sys/class/net/left/ifindex").stdout;
    let address = SocketAddr::from_abstract_name(format!("fairswitch/interface/{}", index.trim())).unwrap();
    let _socket = hosts.switch.run_in_namespace(|| UnixDatagram::bind_addr(&address).unwrap());
    assert_eq!(hosts.start_switch(&env, VETH_PORTS_CONFIG).stop()["ports"][0]["device"]["link_up"], true);
}

/// Sends on `stream` for `duration` while reading it to its end, and returns the number of bytes read.
fn exchange_data(mut stream: &TcpStream, duration: Duration) -> u64 {
    let timeout = Some(Duration::from_secs(20));
    stream.set_read_timeout(timeout).unwrap();
    stream.set_write_timeout(timeout).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            let start = Instant::now();
            while start.elapsed() < duration {
                stream.write_all(&[0; 1 << 16]).unwrap();
            }
            stream.shutdown(Shutdown::Write).unwrap();
        });
        std::io::copy(&mut stream, &mut std::io::sink()).unwrap()
    })
}

/// Returns how many CE marks were reported to the TCP senders in this thread's network namespace.
fn read_reported_ce_count() -> u64 {
    let table = std::fs::read_to_string("/proc/thread-self/net/netstat").unwrap();
    let rows: Vec<&str> = table.lines().filter(|row| row.starts_with("TcpExt:")).collect();
    let mut counters = rows[0].split(' ').zip(rows[1].split(' '));
    counters.find(|&(name, _)| name == "TCPDeliveredCE").unwrap().1.parse().unwrap()
}

/// Data segments carry the CE counter of the opposite direction, so the connection sends both ways.
#[test]
fn accurate_ecn_with_tso_reports_no_spurious_marks() {
    let env = TestEnv::new_exclusive();
    let Some(hosts) = TestNetwork::new() else { return };
    for host in [&hosts.left, &hosts.right] {
        if host.run_in_namespace(|| std::fs::write("/proc/sys/net/ipv4/tcp_ecn", "3")).is_err() {
            return eprintln!("skipped: this kernel has no Accurate ECN");
        }
        host.run_command("ip route replace 198.18.0.0/24 dev eth0 congctl cubic");
    }
    let shaper = "rate = '100Mbit', class = [{ name = 'all', aqm = 'fq_codel' }]";
    let ports =
        ["left", "right"].map(|name| format!("{{ name = '{name}', interface = '{name}', {shaper} }}"));
    let switch = hosts.start_switch(&env, &format!("port = [{}]", ports.join(", ")));
    let listener = hosts.right.run_in_namespace(|| TcpListener::bind("198.18.0.2:5201").unwrap());
    let client = hosts.left.run_in_namespace(|| TcpStream::connect("198.18.0.2:5201").unwrap());
    let (server, _) = listener.accept().unwrap();
    let start = Instant::now();
    let duration = Duration::from_secs(4);
    let byte_count = std::thread::scope(|scope| {
        let server_thread = scope.spawn(|| exchange_data(&server, duration));
        exchange_data(&client, duration) + server_thread.join().unwrap()
    });
    let rate = byte_count as f64 * 8.0 / 2.0 / start.elapsed().as_secs_f64();
    let report = switch.stop();
    let marked_count: u64 =
        (0..2).map(|port| expect_u64(&report["ports"][port]["classes"][0]["marked_packets"])).sum();
    let reported_count = hosts.left.run_in_namespace(read_reported_ce_count)
        + hosts.right.run_in_namespace(read_reported_ce_count);
    println!("{rate:.0} bit/s each way; {marked_count} marks were made and {reported_count} reported");
    assert!(marked_count > 0 && (1..=2 * marked_count).contains(&reported_count));
}
