//! Runs `fairswitch-lab replay` through a cross-connect.

use serde_json::Value;

use super::{
    accounting::{assert_packet_conservation, assert_sent_packet_conservation},
    captures::{self, CapturedPacket},
    configs::format_cross_connect,
    test_env::TestEnv,
};

pub(crate) const REPLAY_COMMAND: &str =
    "fairswitch-lab replay c.toml --in a=in.pcap --out b=out.pcap --report r.json";

/// Replays `in.pcap` through a cross-connect whose egress port has `egress_keys`, and asserts packet
/// conservation. Returns the transmitted packets, the report and the log.
pub(crate) fn run_replay(env: &TestEnv, egress_keys: &str) -> (Vec<CapturedPacket>, Value, String) {
    env.write_file("c.toml", format_cross_connect(egress_keys));
    let log = env.run_command(REPLAY_COMMAND).assert_success().stderr;
    let report = env.read_json("r.json");
    // Some tests write other formats or damaged files, and check the counts themselves.
    match captures::count_packets(&env.resolve_path("in.pcap")) {
        Some(sent_count) => assert_sent_packet_conservation(&report, sent_count),
        None => assert_packet_conservation(&report),
    }
    (captures::read_pcap(&env.resolve_path("out.pcap")), report, log)
}
