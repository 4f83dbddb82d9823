//! Test helpers for this crate, in addition to the conformance suite's [`PortFixture`].

use fairswitch_datapath::{
    classified::ClassifiedPacket,
    ingress::Ingress,
    packet::{Burst, PortId},
};
use fairswitch_units::Time;

pub(crate) use crate::conformance::port::{
    PacketRecord, PortFixture, TestPacket, assert_near, format_port_config, parse_settings, time_from_ms,
};
use crate::{Config, Plan};

impl PortFixture {
    /// Returns the class of each transmitted packet, in transmission order.
    pub(crate) fn collect_service_order(&self) -> Vec<usize> {
        self.iter_sent().map(|packet| packet.class).collect()
    }

    /// Returns the number of packets of `class` that were dropped for `reason`.
    pub(crate) fn count_drops(&self, class: usize, reason: &str) -> u64 {
        self.build_checked_report().ports[0].classes[class].drops.get(reason).copied().unwrap_or(0)
    }
}

/// Plans the TOML `text` without linting, so that randomly generated rules may shadow each other.
pub(crate) fn parse_unchecked_plan(text: &str) -> Plan {
    Config::parse(text)
        .and_then(|config| Plan::build_without_lint(config, 7))
        .unwrap_or_else(|error| panic!("{error}\n{text}"))
}

/// Returns the formatted error for the TOML `text` as the file `test.toml`. Panics if `text` is accepted.
pub(crate) fn expect_config_error(text: &str) -> String {
    let error = Config::parse(text).and_then(|config| Plan::new(config, 7)).err();
    error.unwrap_or_else(|| panic!("accepted:\n{text}")).format_with_source("test.toml", text)
}

/// Passes `frame` to `ingress` as received on `port` at `now`, and returns each copy with its egress port.
pub(crate) fn receive_frame(
    ingress: &mut Ingress,
    port: PortId,
    frame: &[u8],
    now: Time,
) -> Vec<(PortId, ClassifiedPacket<TestPacket>)> {
    let mut delivered = Vec::new();
    ingress.receive_burst(
        port,
        &mut Burst::from_iter([TestPacket::from(frame.to_vec())]),
        now,
        &mut delivered,
    );
    delivered
}
