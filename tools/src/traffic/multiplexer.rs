//! Merges the packet streams of all open-loop sources in time order.
//!
//! An open-loop source does not react to loss or delay (any kind but TCP). A copy is one of the `count` instances of a
//! `[[source]]`. A frame's cost is its length plus link overhead, in bytes.

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, binary_heap::PeekMut},
};

use anyhow::Result;
use fairswitch_datapath::packet::HeapPacket;
use fairswitch_units::{Nanos, Time};

use super::{egress_port::EgressPortRef, stamp::PacketStamp, stream::PacketStream};
use crate::scenario::{Network, SourceConfig};

/// Yields the packets of all streams in order of send time. A stream is one copy of one source.
pub(crate) struct TrafficMultiplexer<'a> {
    streams: Vec<PacketStream<'a>>,
    /// The send time and stream id of each stream's next packet, earliest first.
    ready_heap: BinaryHeap<Reverse<(Time, u16)>>,
}

impl<'a> TrafficMultiplexer<'a> {
    /// Creates the traffic of all sources of `network`.
    pub(crate) fn new(network: &'a Network) -> Result<Self> {
        let egress_port = |source: usize| {
            let ingress = network.ingress_ports[source];
            let plan = &network.plans[ingress.node];
            EgressPortRef {
                plan,
                port: plan.get_egress_ports(ingress.port).first().copied().unwrap_or(ingress.port),
            }
        };
        let settings = &network.scenario.settings;
        Self::from_sources(&network.scenario.sources, egress_port, settings.seed, settings.duration)
    }

    /// Creates the traffic of `sources` for `duration` from `seed`. `egress_port` maps a source index to the port
    /// that defines its frame costs.
    pub(crate) fn from_sources(
        sources: &'a [SourceConfig],
        egress_port: impl Fn(usize) -> EgressPortRef<'a>,
        seed: u64,
        duration: Nanos,
    ) -> Result<Self> {
        let mut traffic = TrafficMultiplexer { streams: Vec::new(), ready_heap: BinaryHeap::new() };
        for (index, source) in sources.iter().enumerate() {
            let egress_port = egress_port(index);
            for copy in 0..source.copy_count() {
                let id = traffic.streams.len() as u16;
                let mut stream = PacketStream::new(source, (index, copy), id, egress_port, seed, duration)?;
                traffic.ready_heap.extend(stream.prepare_next_frame()?.map(|time| Reverse((time, id))));
                traffic.streams.push(stream);
            }
        }
        Ok(traffic)
    }

    /// Returns the index of the source that generated the packet with `stamp`.
    pub(crate) fn get_source_index(&self, stamp: &PacketStamp) -> Option<usize> {
        self.streams.get(usize::from(stamp.stream_id)).map(PacketStream::source)
    }

    /// Returns the send time of the next packet, or `Time::NEVER` if all streams have ended.
    pub(crate) fn next_time(&self) -> Time {
        self.ready_heap.peek().map_or(Time::NEVER, |first| first.0.0)
    }

    /// Removes the next packet and returns it with its source index, if its send time is at or before `now`.
    pub(crate) fn pop_due_frame(&mut self, now: Time) -> Result<Option<(usize, HeapPacket<PacketStamp>)>> {
        let Some(mut first) = self.ready_heap.peek_mut().filter(|first| first.0.0 <= now) else {
            return Ok(None);
        };
        let stream = &mut self.streams[usize::from(first.0.1)];
        let frame = stream.take_ready_frame();
        match stream.prepare_next_frame()? {
            Some(time) => first.0.0 = time,
            None => drop(PeekMut::pop(first)),
        }
        Ok(frame.map(|frame| (stream.source(), frame)))
    }
}
