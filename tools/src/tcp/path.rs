//! The properties of the path between a TCP sender and its receiver.

use fairswitch_pipelines::{ConfigError, ensure_valid, text::format_suggestion};
use fairswitch_units::{Nanos, Rate, Size};

use super::segment::TCP_HEADER_BYTES;
use crate::{
    scenario::{Network, PortAddress},
    traffic::headers::FlowEndpoints,
};

/// The delays, rates and segment size that all connections of one TCP source share.
pub(super) struct TcpPath {
    /// The ingress port of ACKs, or `None` if they bypass the switches.
    pub(super) ack_ingress_port: Option<PortAddress>,
    /// The delay between the sender and the switches, in each direction.
    pub(super) one_way_delay: Nanos,
    /// The width of the uniform random variation of `one_way_delay`. Without it, flows phase-lock and a full queue
    /// always drops the same ones.
    pub(super) jitter: Nanos,
    /// The rate of the sender's access link.
    pub(super) access_rate: Rate,
    /// The payload bytes of a full-sized segment.
    pub(super) mss: u32,
    /// The length plus link overhead of a full-sized frame on the slowest port of the path.
    pub(super) full_frame_cost_bytes: u32,
}

impl TcpPath {
    /// Traces the path of the source at `source_index` in `network`. Fails if the path branches or loops.
    pub(super) fn new(network: &Network, source_index: usize) -> Result<TcpPath, ConfigError> {
        let source = &network.scenario.sources[source_index];
        let ack_ingress_port =
            source.return_port.as_deref().map(|name| find_return_port(network, name)).transpose()?;
        if let Some(ingress) = ack_ingress_port {
            trace_egress_ports(network, source_index, ingress, "return_port")?;
        }
        let rate = |egress: &PortAddress| network.plans[egress.node].get_link_rate(egress.port);
        let egress_ports =
            trace_egress_ports(network, source_index, network.ingress_ports[source_index], "port")?;
        let slowest = egress_ports.into_iter().min_by_key(rate).expect("a path leaves by some port");
        let frame_length = source.tcp_frame_length();
        let full_cost = network.plans[slowest.node].compute_frame_cost(slowest.port, frame_length);
        let rtt = source.rtt.unwrap_or_default();
        Ok(TcpPath {
            ack_ingress_port,
            one_way_delay: Nanos(rtt.0 / 2),
            jitter: rate(&slowest).compute_tx_time(Size(full_cost.into())).min(Nanos(rtt.0 / 4)),
            access_rate: source.peak.unwrap_or(Rate(rate(&slowest).0.saturating_mul(10))),
            mss: frame_length
                - FlowEndpoints::new(source, source_index, 0).header_length()
                - TCP_HEADER_BYTES,
            full_frame_cost_bytes: full_cost,
        })
    }
}

/// Resolves `name`, the value of `return_port`, in `network`.
fn find_return_port(network: &Network, name: &str) -> Result<PortAddress, ConfigError> {
    let addresses = || {
        let plans = network.plans.iter().enumerate();
        plans.flat_map(|(node, plan)| {
            (0..plan.config().ports.len()).map(move |port| PortAddress { node, port })
        })
    };
    addresses().find(|&address| network.get_port_name(address) == name).ok_or_else(|| {
        let hint = format_suggestion(name, addresses().map(|address| network.get_port_name(address)));
        ConfigError::for_key("return_port", format!("unknown `return_port` {name:?}: {hint}"))
    })
}

/// Returns the egress port at each switch for packets of `source` that arrive at `ingress`. `key` is the scenario key
/// to report in errors.
fn trace_egress_ports(
    network: &Network,
    source: usize,
    mut ingress: PortAddress,
    key: &'static str,
) -> Result<Vec<PortAddress>, ConfigError> {
    let mut egress_ports = Vec::new();
    loop {
        let next_ports = network.plans[ingress.node].get_egress_ports(ingress.port);
        let name = network.get_port_name(ingress);
        ensure_valid(next_ports.len() == 1, key, || {
            format!(
                "TCP needs one path, but port {name:?} leads to {} ports: give it `forward_to`",
                next_ports.len()
            )
        })?;
        let egress = PortAddress { port: next_ports[0], ..ingress };
        ensure_valid(!egress_ports.contains(&egress), key, || {
            format!("the links form a loop through port {name:?}")
        })?;
        egress_ports.push(egress);
        match network.find_next_hop(egress, source) {
            Some((next, _)) => ingress = next,
            None => return Ok(egress_ports),
        }
    }
}
