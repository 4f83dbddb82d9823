//! Generates the packets of a scenario's open-loop (non-TCP) sources. The output is determined by the seed.

mod egress_port;
pub(crate) mod headers;
mod multiplexer;
mod process;
mod stamp;
mod stream;

pub(crate) use self::{
    egress_port::EgressPortRef, multiplexer::TrafficMultiplexer, stamp::PacketStamp,
    stream::create_source_rng,
};
