//! The input files of the `explain` and `ctl explain` tests.

use super::{
    captures::{self, CapturedPacket, build_udp_frame},
    test_env::TestEnv,
};

/// A configuration with a literal class, a CSV template and a prefix rule. Tests assert its line numbers.
pub(crate) const EXPLAIN_CONFIG: &str = "[[port]]
name = 'lan'
device = 'net_null0,no-rx=1'
forward_to = 'wan'
[[port]]
name = 'wan'
device = 'net_null1,no-rx=1'
forward_to = 'lan'
rate = '100Mbit'
[[port.class]]
name = 'voice'
match = { proto = 'udp', dst_port = 5060 }
[[port.class]]
name = 'low {port}'
each = { csv = 'ports.csv' }
match = { dst_port = '{port}' }
[[port.class]]
name = 'lab'
match = { dst_ip = '198.19.0.0/16' }
";

/// Creates an environment with [`EXPLAIN_CONFIG`] as `c.toml`, its `ports.csv`, and the capture `c.pcap`.
pub(crate) fn create_explain_env() -> TestEnv {
    let env = TestEnv::new_shared();
    env.write_file("c.toml", EXPLAIN_CONFIG);
    env.write_file("ports.csv", "port\n22\n53\n");
    // The voice datagram's second fragment follows its first by more than one batch of packets.
    let fragment = |port, flags: [u8; 2]| {
        let mut frame = build_udp_frame(port, 100, 0);
        frame[20..22].copy_from_slice(&flags);
        frame
    };
    let other_frames =
        (0..600).map(|index| build_udp_frame(if index % 6 == 0 { 53 } else { 1000 + index }, 60, 0));
    let frames = [fragment(5060, [0x20, 0])].into_iter().chain(other_frames).chain([fragment(7, [0, 10])]);
    captures::write_pcap(
        &env.resolve_path("c.pcap"),
        frames.zip(0..).map(|(frame, ns)| CapturedPacket::new(ns, frame)),
    );
    env
}
