//! Delivers classified packets to the shard of their egress port, either on this lcore or through a ring to another.
//!
//! A shard is the part of a port's egress scheduler that one lcore runs, with its own TX queue.

use arrayvec::ArrayVec;
use fairswitch_datapath::{
    classified::{ClassifiedBurst, ClassifiedPacket},
    ingress::{Fabric, Ingress},
    packet::{BURST_SIZE, PortId},
};
use fairswitch_dpdk::Mbuf;
use fairswitch_units::Time;

use super::tx_port::TxPort;

/// The path from an lcore to one shard of a port.
pub(super) enum Route {
    /// This lcore owns the shard, at the given index in its `tx_ports`.
    Local(usize),
    /// Another lcore owns the shard and consumes this ring.
    Ring(rtrb::Producer<ClassifiedPacket<Mbuf>>),
    /// No packet that this lcore receives can be forwarded to the shard.
    Unreachable,
}

/// The route to one shard, and the packets batched for it.
///
/// A received burst is spread over all shards of a port. Each write to a ring moves cache lines between two cores, so a
/// busy lcore batches a shard's packets over several bursts.
pub(super) struct ShardBatch {
    route: Route,
    pending_packets: ArrayVec<ClassifiedPacket<Mbuf>, BURST_SIZE>,
    /// The ingress port of the last pending packet, to which drops at a full ring are attributed.
    ingress_port: PortId,
}

impl From<Route> for ShardBatch {
    fn from(route: Route) -> Self {
        Self { route, pending_packets: ArrayVec::new(), ingress_port: 0 }
    }
}

/// Borrows an lcore's routes to deliver the packets of one received burst.
pub(super) struct Dispatcher<'a, 'b> {
    tx_ports: &'a mut [TxPort<'b>],
    /// Indexed by egress port, then by shard.
    shard_batches: &'a mut [Vec<ShardBatch>],
    /// The port that received the burst.
    ingress_port: PortId,
    now: Time,
}

impl Route {
    /// Sends `packets` along this route at `now`. `tx_ports` holds the lcore's own shards. Returns the number of
    /// packets dropped because the ring is full or the shard is unreachable.
    #[inline(always)]
    fn send_batch(
        &mut self,
        packets: impl ExactSizeIterator<Item = ClassifiedPacket<Mbuf>>,
        tx_ports: &mut [TxPort],
        now: Time,
    ) -> usize {
        let count = packets.len();
        match self {
            Route::Local(index) => {
                tx_ports[*index].forward_packets(packets, now);
                0
            }
            Route::Ring(ring) => {
                let writable_count =
                    if ring.cached_slots() >= count { count } else { ring.slots().min(count) };
                count
                    - ring.write_chunk_uninit(writable_count).map_or(0, |chunk| chunk.fill_from_iter(packets))
            }
            Route::Unreachable => count,
        }
    }
}

impl ShardBatch {
    /// Sends the pending packets along the route at `now`; `tx_ports` holds the lcore's own shards. Returns the number
    /// of dropped packets.
    #[inline(never)]
    fn flush(&mut self, tx_ports: &mut [TxPort], now: Time) -> usize {
        self.route.send_batch(self.pending_packets.drain(..), tx_ports, now)
    }
}

impl<'a, 'b> Dispatcher<'a, 'b> {
    /// Borrows an lcore's `tx_ports` and `shard_batches` to deliver packets that `ingress_port` received at `now`.
    #[inline(always)]
    pub(super) fn new(
        tx_ports: &'a mut [TxPort<'b>],
        shard_batches: &'a mut [Vec<ShardBatch>],
        ingress_port: PortId,
        now: Time,
    ) -> Self {
        Self { tx_ports, shard_batches, ingress_port, now }
    }
    /// Sends the pending packets of every batch, and counts any drops in `ingress`.
    pub(super) fn flush(&mut self, ingress: &mut Ingress) {
        for batch in self.shard_batches.iter_mut().flatten().filter(|batch| !batch.pending_packets.is_empty())
        {
            let drop_count = batch.flush(self.tx_ports, self.now);
            ingress.record_ring_full_drops(batch.ingress_port, drop_count);
        }
    }
}

impl Fabric<Mbuf> for Dispatcher<'_, '_> {
    #[inline(always)]
    fn deliver_packets(&mut self, port: PortId, packets: ClassifiedBurst<Mbuf>) -> usize {
        let Route::Local(index) = self.shard_batches[port][0].route else {
            return self.shard_batches[port][0].route.send_batch(
                packets.drain_with_metadata(),
                self.tx_ports,
                self.now,
            );
        };
        self.tx_ports[index].forward_burst(packets);
        0
    }

    #[inline(never)]
    fn deliver_to_shards(
        &mut self,
        port: PortId,
        packets: impl ExactSizeIterator<Item = (u8, ClassifiedPacket<Mbuf>)>,
    ) -> usize {
        let batches = &mut self.shard_batches[port][..];
        let ingress_port = self.ingress_port;
        let mut drop_count = 0;
        for (shard, packet) in packets {
            let batch = &mut batches[usize::from(shard)];
            batch.pending_packets.push(packet);
            batch.ingress_port = ingress_port;
            if batch.pending_packets.is_full() {
                drop_count += batch.flush(self.tx_ports, self.now);
            }
        }
        drop_count
    }
}
