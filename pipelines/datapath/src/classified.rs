//! Classified packets on their way from an ingress to an egress.
//!
//! A class is a traffic class of the egress port. Slack is the time by which a packet left the previous switch ahead of
//! its due date (its scheduling deadline there).

use fairswitch_units::Time;

use crate::{
    packet::{BURST_SIZE, Burst, Packet},
    wire::{due_date::Slack, flow},
};

/// A packet and its class, in transit to its egress port.
#[derive(Debug)]
pub struct ClassifiedPacket<P> {
    pub packet: P,
    pub arrival_time: Time,
    pub class_id: u32,
    /// The slack from the packet's due-date tag, or 0.
    pub slack: Slack,
    /// The frame's length, saturating, or 0 if it was not read. The receiving lcore fills in `length` and `flow_hash`
    /// while the packet is in its cache, so that another lcore can enqueue the packet without reading it. A saturated
    /// length is oversize on any port.
    pub length: u16,
    /// The flow hash, or `flow::UNKNOWN_HASH` if it was not computed.
    pub flow_hash: u32,
}

impl<P> ClassifiedPacket<P> {
    /// Assigns `packet` to `class_id` without a classifier, for measuring a scheduler alone. Until the first live
    /// change, class ids follow the order of the configuration file.
    #[inline(always)]
    pub fn new(packet: P, class_id: u32, arrival_time: Time) -> Self {
        Self {
            packet,
            arrival_time,
            class_id,
            slack: Slack::default(),
            length: 0,
            flow_hash: flow::UNKNOWN_HASH,
        }
    }

    /// Prefetches the packet, on an lcore that did not receive it.
    #[inline(always)]
    pub fn prefetch(&self)
    where
        P: Packet,
    {
        self.packet.prefetch();
    }

    /// Returns the packet and its class id, for a scheduler other than the port's own.
    #[inline(always)]
    pub fn into_parts(self) -> (P, u32) {
        (self.packet, self.class_id)
    }
}

/// Classified packets that were received together and go to one egress port. `packets` borrows the receiver's burst,
/// which the consumer must leave empty.
pub struct ClassifiedBurst<'a, P> {
    pub packets: &'a mut Burst<P>,
    pub class_ids: &'a [u32; BURST_SIZE],
    /// The slack of each packet, or `None` if the ingress port does not trust due-date tags.
    pub slacks: Option<&'a [Slack; BURST_SIZE]>,
    pub arrival_time: Time,
    /// The egress port's flow hash seed, or `None` if the port does not queue by flow.
    pub flow_seed: Option<u64>,
}

impl<'a, P> ClassifiedBurst<'a, P> {
    /// Drains the burst into individual packets.
    #[inline(always)]
    pub fn drain(self) -> impl ExactSizeIterator<Item = ClassifiedPacket<P>> + use<'a, P> {
        let ClassifiedBurst { packets, class_ids, slacks, arrival_time, .. } = self;
        let slacks = slacks.unwrap_or(&[Slack(0); BURST_SIZE]);
        let labels = class_ids.iter().zip(slacks);
        packets.drain(..).zip(labels).map(move |(packet, (&class_id, &slack))| ClassifiedPacket {
            slack,
            ..ClassifiedPacket::new(packet, class_id, arrival_time)
        })
    }

    /// Drains the burst into individual packets with `length` and `flow_hash` filled in, for a port on another lcore.
    #[inline(always)]
    pub fn drain_with_metadata(self) -> impl ExactSizeIterator<Item = ClassifiedPacket<P>> + use<'a, P>
    where
        P: Packet,
    {
        let mut flow_hashes = [flow::UNKNOWN_HASH; BURST_SIZE];
        if let Some(seed) = self.flow_seed {
            flow::hash_burst_flows(self.packets, seed, &mut flow_hashes);
        }
        self.drain().enumerate().map(move |(index, arrival)| ClassifiedPacket {
            length: arrival.packet.length().try_into().unwrap_or(u16::MAX),
            flow_hash: flow_hashes[index % BURST_SIZE],
            ..arrival
        })
    }

    /// Returns the burst and the class id of each packet.
    #[inline(always)]
    pub fn into_parts(self) -> (&'a mut Burst<P>, &'a [u32]) {
        let class_ids = &self.class_ids[..self.packets.len()];
        (self.packets, class_ids)
    }
}
