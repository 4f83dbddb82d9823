//! Configuration fragments that several test files use.

use super::{
    captures::{self, CapturedPacket, build_udp_frame},
    test_env::TestEnv,
};

/// The `device` key of a port that discards all transmitted packets and receives none.
pub(crate) const NULL_SINK_DEVICE: &str = "device = 'net_null0,no-rx=1'";

/// Writes `loop.pcap` with equal traffic to UDP ports 1 to `flow_count`. Returns a configuration whose port
/// `in` replays that file endlessly into port `out`, which has `egress_keys`.
pub(crate) fn prepare_overload_config(env: &TestEnv, flow_count: u32, egress_keys: &str) -> String {
    captures::write_pcap(
        &env.resolve_path("loop.pcap"),
        (0..60 * flow_count).map(|index| {
            CapturedPacket::new(0, build_udp_frame((1 + index % flow_count) as u16, 500, index))
        }),
    );
    format!(
        "[[port]]\nname = 'in'\ndevice = 'net_pcap0,rx_pcap=loop.pcap,infinite_rx=1'\nforward_to = 'out'\n\
             [[port]]\nname = 'out'\nforward_to = 'in'\n{egress_keys}\n"
    )
}

/// Two bridged ports on the interfaces of a `TestNetwork`. Keys appended to it belong to port `right`.
pub(crate) const VETH_PORTS_CONFIG: &str =
    "[[port]]\nname = 'left'\ninterface = 'left'\n[[port]]\nname = 'right'\ninterface = 'right'\n";

/// Returns a configuration that forwards `in.pcap` to the port `link`, which has `link_keys`.
pub(crate) fn format_sender_config(link_keys: &str) -> String {
    format!(
        "[[port]]\nname = 'in'\ndevice = 'net_pcap0,rx_pcap=in.pcap'\nforward_to = 'link'\n[[port]]\nname = 'link'\n{link_keys}\n"
    )
}

/// Returns a configuration that forwards from the port `link`, which has `link_keys`, to a port that writes
/// `out.pcap` and has `output_keys`.
pub(crate) fn format_receiver_config(link_keys: &str, output_keys: &str) -> String {
    format!(
        "[[port]]\nname = 'link'\nforward_to = 'out'\n{link_keys}\n[[port]]\nname = 'out'\ndevice = 'net_pcap0,tx_pcap=out.pcap'\n{output_keys}\n"
    )
}

/// Returns a configuration of the cross-connected ports `a` and `b`, where `b` has `egress_keys`.
pub(crate) fn format_cross_connect(egress_keys: &str) -> String {
    format!("[[port]]\nname = 'a'\nforward_to = 'b'\n[[port]]\nname = 'b'\nforward_to = 'a'\n{egress_keys}\n")
}

/// Port keys in which the rule of class `udp` shadows that of class `sip`.
pub(crate) const SHADOWED_SIP_CLASSES: &str = "scheduler = 'dmgfq'
[[port.class]]\nname = 'udp'\nmatch.proto = 'udp'
[[port.class]]\nname = 'sip'\nmatch = { proto = 'udp', dst_port = 5060 }\nmin_rate = '1Mbit'\ndelay = '5ms'\n";

/// Port keys for the example discipline, with class weights of 3 and 1.
pub(crate) const SFQ_PORT_KEYS: &str = "rate = '20Mbit'\nscheduler = 'sfq'\n\
    class = [{ name = 'gold', weight = 3, match = { dst_port = 1 } }, { name = 'rest' }]";
