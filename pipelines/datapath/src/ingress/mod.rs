//! The receive side of the data path: forwards and classifies bursts of frames, and delivers them to egress ports.
//!
//! A cross-connect is a port that forwards every frame to one fixed port. A shard is the subset of a port's classes
//! that one lcore schedules. A due-date tag carries a packet's slack: how early it left the previous switch.

pub mod bridge;
pub mod classify;
mod fabric;

use std::sync::Arc;

use fairswitch_units::Time;

pub use self::fabric::Fabric;
use self::{
    bridge::{Bridge, PortMask},
    classify::{Classifier, ClassifierScratch},
};
use crate::{
    classified::ClassifiedBurst,
    packet::{BURST_SIZE, Burst, DropReason, Packet, PortDropCounters, PortId},
    wire::due_date::{self, Slack},
};

/// The switch-wide forwarding state that all ingresses share. Each vector is indexed by port.
#[derive(Clone)]
pub struct ForwardingTables {
    /// The egress port of each cross-connect, or `None` for a bridge port.
    pub forward_to: Vec<Option<PortId>>,
    /// Whether the port strips and honours due-date tags on received frames.
    pub trusts_due_dates: Vec<bool>,
    pub classifiers: Vec<Arc<Classifier>>,
    /// The shard index of each class. The list is empty if the port is not sharded.
    pub shard_by_class: Vec<Arc<[u8]>>,
    /// The flow hash seed, if any class of the port queues by flow.
    pub flow_seeds: Vec<Option<u64>>,
    pub bridge: Bridge,
}

impl ForwardingTables {
    /// Delivers `arrivals` to `port` through `fabric`, and returns the number of packets dropped for lack of capacity.
    #[inline(always)]
    fn deliver_burst<P: Packet>(
        &self,
        fabric: &mut impl Fabric<P>,
        port: PortId,
        arrivals: ClassifiedBurst<P>,
    ) -> usize {
        match &*self.shard_by_class[port] {
            [] => fabric.deliver_packets(port, arrivals),
            shard_by_class => {
                // A separate loop lets the cache misses of these lookups overlap.
                let mut shards = [0; BURST_SIZE];
                for (shard, &class_id) in shards.iter_mut().zip(&arrivals.class_ids[..arrivals.packets.len()])
                {
                    *shard = shard_by_class[class_id as usize];
                }
                let arrivals = arrivals.drain_with_metadata().enumerate();
                fabric.deliver_to_shards(
                    port,
                    arrivals.map(|(index, arrival)| (shards[index % BURST_SIZE], arrival)),
                )
            }
        }
    }
}

/// New tables for an ingress. After the swap it holds the old tables, so that the control thread frees them.
#[derive(Clone)]
pub struct ForwardingUpdate(pub Arc<ForwardingTables>);

/// The packets and bytes that one ingress has received on one port, and its drops.
#[derive(Clone, Copy, Debug, Default)]
pub struct IngressCounters {
    pub packets: u64,
    pub bytes: u64,
    pub drops: PortDropCounters,
}

/// The receive state of one thread. A switch may have any number of ingresses.
pub struct Ingress {
    forwarding_tables: Arc<ForwardingTables>,
    counters: Vec<IngressCounters>,
    scratch: ClassifierScratch,
}

/// A burst that was received on `port` at `now`, and the slack of each packet.
struct RxBatch<'a, P> {
    port: PortId,
    packets: &'a mut Burst<P>,
    slacks: &'a [Slack; BURST_SIZE],
    now: Time,
}

/// Applies `modify` to each of `packets` and its entry in `labels`. If it fails, the packet and its label are removed,
/// and the reason is counted in `drops`.
#[inline(never)]
fn modify_or_drop_packets<P, L: Copy>(
    packets: &mut Burst<P>,
    labels: &mut [L; BURST_SIZE],
    drops: &mut PortDropCounters,
    modify: impl Fn(&mut P, &mut L) -> Result<(), DropReason>,
) {
    let mut read_index = 0;
    let mut write_index = 0;
    packets.retain(|packet| {
        labels[write_index] = labels[read_index];
        read_index += 1;
        match modify(packet, &mut labels[write_index]) {
            Ok(()) => {
                write_index += 1;
                true
            }
            Err(reason) => {
                drops.record_drops(reason, 1);
                false
            }
        }
    });
}

impl Ingress {
    /// Returns the classifier of the egress `port`.
    #[cfg(feature = "testing")]
    pub fn get_classifier(&self, port: PortId) -> &Classifier {
        &self.forwarding_tables.classifiers[port]
    }

    pub fn new(forwarding_tables: Arc<ForwardingTables>, seed: u64) -> Self {
        Self {
            counters: vec![IngressCounters::default(); forwarding_tables.forward_to.len()],
            forwarding_tables,
            scratch: ClassifierScratch::new(seed),
        }
    }

    /// Exchanges the tables in use with those in `update`.
    pub fn swap_forwarding_tables(&mut self, update: &mut ForwardingUpdate) {
        std::mem::swap(&mut self.forwarding_tables, &mut update.0);
    }

    /// The counters, by port.
    pub fn counters(&self) -> &[IngressCounters] {
        &self.counters
    }

    /// Counts `packets` from `port` that the fabric accepted, and later dropped because a ring was full.
    pub fn record_ring_full_drops(&mut self, port: PortId, packets: usize) {
        self.counters[port].drops.record_drops(DropReason::RingFull, packets as u64);
    }

    /// Drains `packets`, received on `port` at `now`. Each is delivered to `fabric` or counted as dropped.
    #[inline]
    pub fn receive_burst<P: Packet>(
        &mut self,
        port: PortId,
        packets: &mut Burst<P>,
        now: Time,
        fabric: &mut impl Fabric<P>,
    ) {
        let counters = &mut self.counters[port];
        counters.packets += packets.len() as u64;
        counters.bytes += packets.iter().map(|packet| u64::from(packet.length())).sum::<u64>();
        let mut slacks = [Slack::default(); BURST_SIZE];
        if self.forwarding_tables.trusts_due_dates[port] {
            modify_or_drop_packets(packets, &mut slacks, &mut counters.drops, |packet, slack| {
                *slack = due_date::strip_tag(packet).map_err(|_| DropReason::NoBuffer)?;
                Ok(())
            });
        }
        let batch = RxBatch { port, packets, slacks: &slacks, now };
        match self.forwarding_tables.forward_to[port] {
            Some(egress) => self.classify_and_deliver(batch, egress, fabric),
            None => self.bridge_burst(batch, fabric),
        }
    }

    /// Routes each packet through the bridge, and delivers one burst to each egress port that gets any.
    fn bridge_burst<P: Packet>(
        &mut self,
        RxBatch { port, packets, slacks, now }: RxBatch<P>,
        fabric: &mut impl Fabric<P>,
    ) {
        let mut targets: [PortMask; BURST_SIZE] = [0; BURST_SIZE];
        let mut remaining_ports: PortMask = 0;
        let mut common_ports = PortMask::MAX;
        // Consecutive frames often have the same addresses and VLAN, which are in the first 16 bytes.
        let mut cached_route: Option<([u8; 16], PortMask)> = None;
        for (packet, target) in packets.iter().zip(&mut targets) {
            let header = packet.bytes().first_chunk::<18>().and_then(|header| header.first_chunk());
            match cached_route.filter(|(cached_header, _)| header == Some(cached_header)) {
                Some((_, ports)) => *target = ports,
                None => match self.forwarding_tables.bridge.route_frame(packet.bytes(), port, now) {
                    Ok(ports) => {
                        let is_unicast = |header: &&[u8; 16]| header[0] & 1 == 0;
                        *target = ports;
                        cached_route = header.filter(is_unicast).map(|&header| (header, ports));
                    }
                    Err(reason) => {
                        self.counters[port].drops.record_drops(reason, 1);
                        // The bridge may have learned from the frame.
                        cached_route = None;
                    }
                },
            }
            remaining_ports |= *target;
            common_ports &= *target;
        }
        if remaining_ports == common_ports
            && remaining_ports.is_power_of_two()
            && !self.forwarding_tables.bridge.vlans.needs_retagging
        {
            return self.classify_and_deliver(
                RxBatch { port, packets, slacks, now },
                remaining_ports.trailing_zeros() as PortId,
                fabric,
            );
        }
        let mut pending_packets: Burst<Option<P>> = packets.drain(..).map(Some).collect();
        while remaining_ports != 0 {
            let egress = remaining_ports.trailing_zeros() as PortId;
            remaining_ports &= remaining_ports - 1;
            let mut egress_slacks = [Slack::default(); BURST_SIZE];
            for (index, packet) in
                pending_packets.iter_mut().enumerate().filter(|&(index, _)| targets[index] >> egress & 1 == 1)
            {
                egress_slacks[packets.len()] = slacks[index];
                // The last port to get a packet gets the handle itself.
                packets.extend(if targets[index] & remaining_ports == 0 {
                    packet.take()
                } else {
                    packet.as_ref().map(P::share)
                });
            }
            if self.forwarding_tables.bridge.vlans.needs_retagging {
                self.retag_classify_and_deliver(
                    RxBatch { port, packets, slacks: &egress_slacks, now },
                    egress,
                    fabric,
                );
            } else {
                self.classify_and_deliver(
                    RxBatch { port, packets, slacks: &egress_slacks, now },
                    egress,
                    fabric,
                );
            }
        }
    }

    /// Classifies and delivers packets to `egress`, changing their VLAN tags. A tag is added before classification and
    /// removed after it, so that rules see the tag if the frame has it on either port.
    fn retag_classify_and_deliver<P: Packet>(
        &mut self,
        RxBatch { port, packets, slacks, now }: RxBatch<P>,
        egress: PortId,
        fabric: &mut impl Fabric<P>,
    ) {
        let vlans = &self.forwarding_tables.bridge.vlans;
        let drops = &mut self.counters[port].drops;
        let mut slacks = *slacks;
        modify_or_drop_packets(packets, &mut slacks, drops, |packet, _| {
            vlans.tag_frame(packet, port, egress)
        });
        let class_ids =
            self.forwarding_tables.classifiers[egress].classify_burst(packets, port, &mut self.scratch, now);
        let mut labels: [_; BURST_SIZE] = std::array::from_fn(|index| (class_ids[index], slacks[index]));
        modify_or_drop_packets(packets, &mut labels, drops, |packet, _| vlans.untag_frame(packet, egress));
        let class_ids = &labels.map(|(class_id, _)| class_id);
        let slacks = &labels.map(|(_, slack)| slack);
        let arrivals = ClassifiedBurst {
            packets,
            class_ids,
            slacks: Some(slacks),
            arrival_time: now,
            flow_seed: self.forwarding_tables.flow_seeds[egress],
        };
        drops.record_drops(
            DropReason::RingFull,
            self.forwarding_tables.deliver_burst(fabric, egress, arrivals) as u64,
        );
    }

    /// Classifies packets by the rules of the port `egress`, and delivers them to that port.
    fn classify_and_deliver<P: Packet>(
        &mut self,
        RxBatch { port, packets, slacks, now }: RxBatch<P>,
        egress: PortId,
        fabric: &mut impl Fabric<P>,
    ) {
        let class_ids =
            &self.forwarding_tables.classifiers[egress].classify_burst(packets, port, &mut self.scratch, now);
        let slacks = self.forwarding_tables.trusts_due_dates[port].then_some(slacks);
        let arrivals = ClassifiedBurst {
            packets,
            class_ids,
            slacks,
            arrival_time: now,
            flow_seed: self.forwarding_tables.flow_seeds[egress],
        };
        let dropped_count = self.forwarding_tables.deliver_burst(fabric, egress, arrivals);
        self.counters[port].drops.record_drops(DropReason::RingFull, dropped_count as u64);
    }
}
