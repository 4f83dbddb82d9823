//! Explains a plan: what each class is guaranteed, and why a packet gets its class (see docs/explain.md).

mod classify;
mod describe;
mod dissector;
mod explanation;
mod origin;
mod packet_fields;
mod packet_types;
mod resolved_packet;
mod rule_match;
mod source;
#[cfg(test)]
mod tests;

pub use self::{
    classify::{MAX_CLASSIFY_PACKETS, classify_packets, explain_packet},
    describe::{describe_class, describe_ports, summarize_ports},
    dissector::Dissector,
    explanation::{Classification, Explanation},
    origin::UnresolvedExplanation,
    packet_fields::PacketFields,
    source::ConfigSource,
};
