//! The transmit side of a port, or of one shard of a port, on the lcore that owns it.
//!
//! A shard is the part of a port's egress scheduler that one lcore runs, for a subset of the traffic classes.

use fairswitch_datapath::{
    classified::{ClassifiedBurst, ClassifiedPacket},
    egress::{ClassCounters, Egress, Migration, Samples, Step},
    packet::{BURST_SIZE, PortId},
};
use fairswitch_dpdk::{Mbuf, TscClock};
use fairswitch_sched::parts::prefetch;
use fairswitch_units::Time;

use super::{poll_gaps::PollGapTracker, stall_detector::StallDetector};
use crate::port::PortTxQueue;

/// The capacity in packets of a ring between two lcores.
pub(crate) const RING_SIZE: usize = 2048;
/// The number of packets that a port may send per burst that the lcore receives. Under overload, reception therefore
/// falls behind first, and the port maintains its rate.
pub(super) const TX_BUDGET_PER_RX_BURST: usize = 8 * BURST_SIZE;

/// One shard of an egress port, with its scheduler, its TX queue and its input rings. A port that is not sharded has a
/// single shard.
pub(crate) struct TxPort<'a> {
    port: PortId,
    egress: Egress<Mbuf>,
    tx_queue: PortTxQueue<'a>,
    /// One ring from each other lcore that receives packets for this shard.
    rings: Vec<rtrb::Consumer<ClassifiedPacket<Mbuf>>>,
    /// The end time of the last stall that `egress` has recorded.
    last_stall_end: Time,
    /// The `last_burst` of the last poll gap that `egress` has recorded.
    last_gap_burst: Time,
}

impl<'a> TxPort<'a> {
    /// Creates a shard of `port` that schedules packets in `egress`, sends them on `tx_queue`, and receives the packets
    /// of other lcores through `rings`.
    pub(crate) fn new(
        port: PortId,
        egress: Egress<Mbuf>,
        tx_queue: PortTxQueue<'a>,
        rings: Vec<rtrb::Consumer<ClassifiedPacket<Mbuf>>>,
    ) -> Self {
        Self { port, egress, tx_queue, rings, last_stall_end: Time::ZERO, last_gap_burst: Time::ZERO }
    }

    #[inline(always)]
    pub(crate) fn port(&self) -> PortId {
        self.port
    }

    #[inline(always)]
    pub(super) fn egress(&self) -> &Egress<Mbuf> {
        &self.egress
    }

    #[inline(always)]
    pub(super) fn egress_mut(&mut self) -> &mut Egress<Mbuf> {
        &mut self.egress
    }

    pub(super) fn ring_count(&self) -> usize {
        self.rings.len()
    }

    /// Passes `packets`, which arrive at `now`, to the egress, which sends or enqueues them.
    #[inline(always)]
    pub(super) fn forward_packets(
        &mut self,
        packets: impl ExactSizeIterator<Item = ClassifiedPacket<Mbuf>>,
        now: Time,
    ) {
        let TxPort { egress, tx_queue, .. } = self;
        egress.forward(packets, now, |burst| tx_queue.send_burst(burst));
    }

    /// Passes `burst`, which this lcore has just received, to the egress, which sends or enqueues its packets.
    #[inline(always)]
    pub(super) fn forward_burst(&mut self, burst: ClassifiedBurst<Mbuf>) {
        let TxPort { egress, tx_queue, .. } = self;
        egress.forward_burst(burst, |packets| tx_queue.send_burst(packets));
    }

    /// Notifies the TX queue of the end of an iteration of the forwarding loop.
    #[inline(always)]
    pub(super) fn finish_iteration(&mut self) {
        self.tx_queue.finish_iteration();
    }

    /// Executes `step` of `migration`, which moves classes between shards. Packets in the rings and in the TX queue are
    /// processed before a handover, which preserves packet order.
    pub(super) fn run_migration_step(
        &mut self,
        migration: &mut Migration<Mbuf>,
        step: Step,
        clock: &TscClock,
    ) {
        if matches!(step, Step::HandOver) {
            self.drain_rings(clock);
            self.tx_queue.flush();
        }
        self.egress.migrate(migration, step, clock.now());
    }

    /// Empties the rings and flushes the TX queue after all lcores have stopped. Returns the remaining delay samples
    /// and the counters of every class.
    pub(crate) fn collect_final_stats(&mut self, clock: &TscClock) -> (Samples, Vec<ClassCounters>) {
        while self.prefetch_rings() > 0 {
            self.dequeue_rings(clock);
        }
        self.tx_queue.flush();
        let mut samples = Samples::default();
        self.egress.exchange_samples(&mut samples);
        (samples, self.egress.counters(0).collect())
    }
    /// Records in the egress any new stall from `stall_detector` and any new gap from `poll_gaps` that affects this
    /// port.
    #[inline(always)]
    pub(super) fn poll_stalls(&mut self, stall_detector: &StallDetector, poll_gaps: &PollGapTracker) {
        if let Some((start_time, end_time)) = stall_detector.poll_stall(self.port, &mut self.last_stall_end) {
            self.egress.note_stall(start_time, end_time);
        }
        if let Some(gap) = poll_gaps.poll_gap(self.port, &mut self.last_gap_burst) {
            self.egress.record_poll_gap(gap);
        }
    }

    /// Prefetches the next burst of each ring from the producer's cache. Returns the length of the longest such burst.
    #[inline]
    pub(super) fn prefetch_rings(&mut self) -> usize {
        let mut max_burst_length = 0;
        for ring in &mut self.rings {
            let burst_length =
                if ring.cached_slots() >= BURST_SIZE { BURST_SIZE } else { ring.slots().min(BURST_SIZE) };
            if let (Ok(chunk), 1..) = (ring.read_chunk(burst_length), burst_length) {
                let (first, second) = chunk.as_slices();
                first.iter().chain(second).for_each(|packet| prefetch(packet));
                max_burst_length = max_burst_length.max(burst_length);
            }
        }
        max_burst_length
    }

    /// Passes the bursts that [`TxPort::prefetch_rings`] has found to the egress, with the current time of `clock`.
    #[inline]
    pub(super) fn dequeue_rings(&mut self, clock: &TscClock) {
        for ring in &mut self.rings {
            let burst_length = ring.cached_slots().min(BURST_SIZE);
            if let (Ok(chunk), 1..) = (ring.read_chunk(burst_length), burst_length) {
                // The mbufs are also in the producer's cache.
                if self.egress.reads_arrivals() {
                    let (first, second) = chunk.as_slices();
                    first.iter().chain(second).for_each(ClassifiedPacket::prefetch);
                }
                self.egress
                    .forward(chunk.into_iter(), clock.now(), |packets| self.tx_queue.send_burst(packets));
            }
        }
    }

    /// Returns whether a ring holds another full burst. Reads only cached indexes, which causes no cross-core traffic.
    #[inline]
    pub(super) fn has_ring_backlog(&self) -> bool {
        self.rings.iter().any(|ring| ring.cached_slots() >= BURST_SIZE)
    }

    /// Dequeues every packet that other lcores have written to the rings so far, transmitting between bursts.
    pub(super) fn drain_rings(&mut self, clock: &TscClock) {
        for _ in 0..RING_SIZE / BURST_SIZE {
            if self.prefetch_rings() == 0 {
                break;
            }
            self.dequeue_rings(clock);
            self.send_bursts(clock, TX_BUDGET_PER_RX_BURST * self.rings.len());
        }
    }

    /// Transmits bursts until `max_packets` are sent or the port cannot send more at the time of `clock`. Returns
    /// whether any packet was sent, dropped as unsendable, or dequeued for the next burst.
    #[inline]
    pub(super) fn send_bursts(&mut self, clock: &TscClock, max_packets: usize) -> bool {
        let mut sent_count = 0;
        while sent_count < max_packets && self.egress.next_turn() != Time::NEVER {
            let now = clock.now();
            let burst_length = self.egress.transmit(now, |packets| self.tx_queue.send_burst(packets));
            sent_count += burst_length;
            if self.egress.give_up(|length| self.tx_queue.should_drop_unsent(length, now)) {
                sent_count += 1;
            } else if burst_length < BURST_SIZE || sent_count >= max_packets {
                // Packets dequeued now are prefetched while the lcore receives its next burst.
                let has_cold_buffers = self.egress.has_cold_buffers();
                return (has_cold_buffers && (self.egress.prepare(now) || self.egress.prepare(clock.now())))
                    || sent_count > 0;
            }
        }
        sent_count > 0
    }
}
