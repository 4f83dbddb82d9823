//! The load on a scheduler alone: a port's queues and discipline, with no devices and no classifier.
//!
//! Bursts arrive for random classes and as many leave, over a standing backlog of a packet for each
//! class, and at least 128.

use anyhow::Result;
use fairswitch_datapath::{
    classified::ClassifiedPacket,
    egress::Egress,
    packet::{BURST_SIZE, Burst, Packet},
};
use fairswitch_dpdk::{Mbuf, MbufPool};
use fairswitch_pipelines::{Config, Plan};
use fairswitch_sched::Scheduler;
use fairswitch_units::{Nanos, Time};

use super::{load, subscriber_classes};

pub(super) const PACKET_LENGTH: u16 = 60;

/// The transmission time of a burst of minimum-size frames at 10 Gbit/s.
const BURST_TIME: Nanos = Nanos(2_150);

/// A packet with no memory behind it.
#[derive(Clone, Copy)]
pub(super) struct NullPacket;

impl Packet for NullPacket {
    fn bytes(&self) -> &[u8] {
        &[]
    }

    fn length(&self) -> u32 {
        PACKET_LENGTH.into()
    }

    fn bytes_mut(&mut self) -> Option<&mut [u8]> {
        None
    }

    fn grow_front(&mut self, _: usize) -> Option<&mut [u8]> {
        None
    }

    fn trim_front(&mut self, _: usize) {}

    fn share(&self) -> Self {
        NullPacket
    }
}

/// Allocates and frees packets a burst at a time.
pub(super) trait PacketAllocator {
    type Packet: Packet;

    fn allocate_burst(&self) -> Burst<Self::Packet>;

    fn free_burst(packets: &mut Burst<Self::Packet>);
}

impl PacketAllocator for NullPacket {
    type Packet = NullPacket;

    fn allocate_burst(&self) -> Burst<NullPacket> {
        [NullPacket; BURST_SIZE].into()
    }

    fn free_burst(packets: &mut Burst<NullPacket>) {
        packets.clear();
    }
}

impl PacketAllocator for MbufPool {
    type Packet = Mbuf;

    #[inline(always)]
    fn allocate_burst(&self) -> Burst<Mbuf> {
        let mut packets = Burst::new();
        self.allocate_burst(&mut packets, PACKET_LENGTH);
        packets
    }

    #[inline(always)]
    fn free_burst(packets: &mut Burst<Mbuf>) {
        MbufPool::free_burst(packets);
    }
}

/// A pseudo-random sequence of the classes of arriving packets, identical for every candidate.
pub(super) struct ClassSequence {
    class_count: u32,
    rng_state: u64,
}

impl ClassSequence {
    pub(super) fn new(class_count: u32) -> Self {
        Self { class_count, rng_state: 1 }
    }

    #[inline(always)]
    pub(super) fn next_class(&mut self) -> u32 {
        self.rng_state =
            self.rng_state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (((self.rng_state >> 32) * u64::from(self.class_count)) >> 32) as u32
    }
}

/// Returns the size of the standing backlog for `class_count` classes.
pub(super) fn compute_backlog_packets(class_count: u32) -> u32 {
    class_count.max(128)
}

/// Returns the port's `buffer` for `class_count` classes. It is larger if `has_ceilings` (each class has a `max_rate`),
/// since rate limits delay packets.
pub(super) fn compute_buffer_packets(class_count: u32, has_ceilings: bool) -> u32 {
    (if has_ceilings { 8 } else { 2 }) * compute_backlog_packets(class_count) + 4096
}

/// The packets that are queued at the start, each with its class.
pub(super) fn allocate_initial_backlog<B: PacketAllocator>(
    allocator: &B,
    class_count: u32,
) -> impl Iterator<Item = (u32, B::Packet)> {
    let packets = (0..compute_backlog_packets(class_count).div_ceil(BURST_SIZE as u32))
        .flat_map(|_| allocator.allocate_burst());
    (0..compute_backlog_packets(class_count)).map(move |packet| packet % class_count).zip(packets)
}

/// A scheduler under this load.
pub(super) trait SchedulerBenchmark {
    /// Enqueues `burst_count` bursts, dequeuing after each, and returns the number of packets sent.
    fn run_bursts(&mut self, burst_count: u32) -> usize;

    /// The memory of the scheduler and its queues, without packet buffers.
    fn memory_bytes(&self) -> usize;

    /// Runs until every class is past the packets whose delay is always sampled.
    fn warm_up(&mut self, class_count: u32) {
        self.run_bursts((4 * class_count).max(10_000));
    }
}

/// Returns the bytes that are allocated from the C heap.
fn read_heap_usage() -> usize {
    // SAFETY: only reads the allocator's counters.
    let heap = unsafe { libc::mallinfo2() };
    heap.uordblks + heap.hblkhd
}

/// The switch's egress under the scheduler-only workload.
pub(super) struct EgressWorkload<B: PacketAllocator> {
    egress: Egress<B::Packet>,
    memory_bytes: usize,
    allocator: B,
    class_sequence: ClassSequence,
    now: Time,
}

impl<B: PacketAllocator> EgressWorkload<B> {
    /// Builds a port with `scheduler` and `class_count` classes, which are subscribers if `has_ceilings`, and queues
    /// the standing backlog from `allocator`.
    pub(super) fn new(
        scheduler: Scheduler,
        class_count: u32,
        has_ceilings: bool,
        allocator: B,
    ) -> Result<Self> {
        let tables = if has_ceilings {
            subscriber_classes::format_subscriber_classes(class_count)
        } else {
            load::format_class_tables(class_count, |class| {
                load::format_uncongested_keys(scheduler, class, class_count)
            })
        };
        let text = format!(
            "[[port]]\nname = 'p'\nscheduler = '{scheduler}'\nadmission = 'warn'\nbuffer = {}\n{tables}",
            compute_buffer_packets(class_count, has_ceilings)
        );
        let plan = Plan::new(Config::parse(&text)?, 0)?;
        let before = read_heap_usage();
        let mut egress = plan.build_shards(0).into_each().swap_remove(0);
        let memory_bytes = read_heap_usage().saturating_sub(before);
        for (class, packet) in allocate_initial_backlog(&allocator, class_count) {
            egress.enqueue([ClassifiedPacket::new(packet, class, Time::ZERO)].into_iter(), Time::ZERO);
        }
        Ok(Self {
            egress,
            memory_bytes,
            allocator,
            class_sequence: ClassSequence::new(class_count),
            now: Time::ZERO,
        })
    }
}

impl<B: PacketAllocator> SchedulerBenchmark for EgressWorkload<B> {
    fn run_bursts(&mut self, burst_count: u32) -> usize {
        let mut sent = 0;
        for _ in 0..burst_count {
            self.now = self.now + BURST_TIME;
            let mut packets = self.allocator.allocate_burst();
            let classify = |packet| ClassifiedPacket::new(packet, self.class_sequence.next_class(), self.now);
            self.egress.enqueue(packets.drain(..).map(classify), self.now);
            sent += self.egress.transmit(self.now, B::free_burst);
        }
        sent
    }

    fn memory_bytes(&self) -> usize {
        self.memory_bytes
    }
}
