//! The transport from an ingress to the egress ports.
//!
//! A shard is the subset of a port's classes that one lcore schedules. Only a port with `tx_lcores` is sharded.

use crate::{
    classified::{ClassifiedBurst, ClassifiedPacket},
    egress::Shards,
    packet::{Packet, PortId},
};

/// Delivers classified packets to their egress ports.
pub trait Fabric<P> {
    /// Delivers `arrivals` to `port`, and returns the number of packets dropped for lack of capacity.
    fn deliver_packets(&mut self, port: PortId, arrivals: ClassifiedBurst<P>) -> usize;

    /// Delivers at most [`crate::packet::BURST_SIZE`] `arrivals`, each with its shard index, to a `port` that has
    /// `tx_lcores`. Returns the number of packets dropped for lack of capacity.
    fn deliver_to_shards(
        &mut self,
        port: PortId,
        arrivals: impl ExactSizeIterator<Item = (u8, ClassifiedPacket<P>)>,
    ) -> usize;
}

/// All ports on one thread, which enqueues each arrival at its timestamp.
impl<P: Packet> Fabric<P> for Vec<Shards<P>> {
    fn deliver_packets(&mut self, port: PortId, arrivals: ClassifiedBurst<P>) -> usize {
        self[port].enqueue_burst(arrivals);
        0
    }

    fn deliver_to_shards(
        &mut self,
        port: PortId,
        arrivals: impl ExactSizeIterator<Item = (u8, ClassifiedPacket<P>)>,
    ) -> usize {
        for (_, arrival) in arrivals {
            let now = arrival.arrival_time;
            self[port].enqueue([arrival].into_iter(), now);
        }
        0
    }
}

/// Only records the egress port of each arrival.
impl<P> Fabric<P> for Vec<(PortId, ClassifiedPacket<P>)> {
    fn deliver_packets(&mut self, port: PortId, arrivals: ClassifiedBurst<P>) -> usize {
        self.extend(arrivals.drain().map(|arrival| (port, arrival)));
        0
    }

    fn deliver_to_shards(
        &mut self,
        port: PortId,
        arrivals: impl ExactSizeIterator<Item = (u8, ClassifiedPacket<P>)>,
    ) -> usize {
        self.extend(arrivals.map(|(_, arrival)| (port, arrival)));
        0
    }
}
