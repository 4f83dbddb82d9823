//! The forwarding loop. It takes no lock, allocates nothing and logs nothing. It makes system calls only to sleep when
//! idle, and for kernel interfaces.
//!
//! A shard is the part of a port's egress scheduler that one lcore runs, with its own TX queue.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, Ordering},
};

use fairswitch_datapath::{
    classified::ClassifiedPacket,
    ingress::{Ingress, IngressCounters},
    packet::{BURST_SIZE, Burst, PortId},
};
use fairswitch_dpdk::{Mbuf, TscClock};
use fairswitch_units::{Nanos, Time};

use super::{
    dispatch::{Dispatcher, Route, ShardBatch},
    idle_sleep::IdleSleep,
    mailbox::{LcoreInbox, LcoreRequest, MAX_CLASSES_PER_REQUEST},
    poll_gaps::{PollGapTracker, SharedPollGaps},
    stall_detector::{STALL_THRESHOLD, SharedStalls, StallDetector},
    tx_port::{TX_BUDGET_PER_RX_BURST, TxPort},
};
use crate::port::PortRxQueue;

/// The maximum number of bursts dequeued from each ring per received burst. An overloaded lcore therefore loses packets
/// in its own devices, at no CPU cost, instead of in its rings after other lcores have classified them.
const RING_BURSTS_PER_RX_BURST: usize = 4;
/// The time since the last poll after which only one burst per ring is dequeued, so that many rings or slow ports do
/// not cause a stall.
const MAX_RING_DRAIN_TIME: Nanos = Nanos(STALL_THRESHOLD.0 / 4);
/// The maximum number of iterations over which a shard's packets are batched while full bursts arrive.
const MAX_BATCHING_ITERATIONS: usize = 8;

/// The atomic variables that all lcores share.
pub(crate) struct SharedLcoreState {
    stalls: SharedStalls,
    poll_gaps: SharedPollGaps,
    max_idle_sleep_ns: Arc<AtomicU64>,
}

impl SharedLcoreState {
    /// Creates the variables for `port_count` ports. The control thread updates `max_idle_sleep_ns`.
    pub(crate) fn new(port_count: usize, max_idle_sleep_ns: Arc<AtomicU64>) -> Self {
        Self {
            stalls: (0..port_count).map(|_| Default::default()).collect(),
            poll_gaps: (0..port_count).map(|_| Default::default()).collect(),
            max_idle_sleep_ns,
        }
    }
}

/// The state of one forwarding thread: the RX queues that it polls and the port shards that it owns.
pub(crate) struct Lcore<'a> {
    ingress: Ingress,
    rx_queues: Vec<(PortId, PortRxQueue<'a>)>,
    /// Indexed by ingress port: the bit set of its possible egress ports.
    egress_masks: Vec<u64>,
    tx_ports: Vec<TxPort<'a>>,
    /// Indexed by egress port, then by shard.
    shard_batches: Vec<Vec<ShardBatch>>,
    inbox: LcoreInbox,
    idle_sleep: IdleSleep,
    stall_detector: StallDetector,
    poll_gaps: PollGapTracker,
}

impl<'a> Lcore<'a> {
    /// Creates an lcore without queues or routes, which classifies packets with `ingress`. `egress_masks` holds the bit
    /// set of each port's possible egress ports, and `shard_counts` each port's number of shards. Requests from the
    /// control thread arrive in `inbox`. `shared` is common to all lcores.
    pub(crate) fn new(
        ingress: Ingress,
        egress_masks: Vec<u64>,
        shard_counts: &[usize],
        inbox: LcoreInbox,
        shared: &SharedLcoreState,
    ) -> Self {
        let create_batches =
            |&shard_count: &usize| (0..shard_count).map(|_| ShardBatch::from(Route::Unreachable)).collect();
        Self {
            ingress,
            rx_queues: Vec::new(),
            egress_masks,
            tx_ports: Vec::new(),
            shard_batches: shard_counts.iter().map(create_batches).collect(),
            inbox,
            idle_sleep: IdleSleep::new(Arc::clone(&shared.max_idle_sleep_ns)),
            stall_detector: StallDetector::new(Arc::clone(&shared.stalls)),
            poll_gaps: PollGapTracker::new(Arc::clone(&shared.poll_gaps)),
        }
    }

    /// Makes this lcore poll `rx_queue` of `port`, whose packets can be forwarded to `egress_ports`.
    pub(crate) fn add_rx_queue(
        &mut self,
        port: PortId,
        rx_queue: PortRxQueue<'a>,
        egress_ports: impl IntoIterator<Item = PortId>,
    ) {
        self.rx_queues.push((port, rx_queue));
        self.stall_detector.add_egress_ports(egress_ports);
    }

    /// Makes this lcore the owner of `tx_port`, which is shard number `shard` of its port.
    pub(crate) fn add_tx_port(&mut self, shard: usize, tx_port: TxPort<'a>) {
        self.shard_batches[tx_port.port()][shard] = Route::Local(self.tx_ports.len()).into();
        self.tx_ports.push(tx_port);
    }

    /// Routes the packets for `shard` of `port`, which another lcore owns, through `ring`.
    pub(crate) fn add_ring(
        &mut self,
        port: PortId,
        shard: usize,
        ring: rtrb::Producer<ClassifiedPacket<Mbuf>>,
    ) {
        self.shard_batches[port][shard] = Route::Ring(ring).into();
    }

    pub(crate) fn tx_ports_mut(&mut self) -> &mut [TxPort<'a>] {
        &mut self.tx_ports
    }

    /// This lcore's receive counters, indexed by port.
    pub(crate) fn rx_counters(&self) -> &[IngressCounters] {
        self.ingress.counters()
    }

    /// Receives, classifies and transmits packets until `stop` is set, reading the time from `clock`.
    pub(crate) fn run(&mut self, clock: &TscClock, stop: &AtomicBool) {
        let mut packets = Burst::new();
        let source_count =
            self.rx_queues.len() + self.tx_ports.iter().map(|tx_port| tx_port.ring_count()).sum::<usize>();
        let max_shard_count = self.shard_batches.iter().map(Vec::len).max().unwrap_or(1);
        let mut batching_iterations = 0;
        let mut saturated_at = None;
        IdleSleep::minimize_timer_slack();
        self.stall_detector.start(clock.now());
        self.poll_gaps.start(clock.now());
        while !stop.load(Ordering::Relaxed) {
            // A port's bit is set in `saturated_ports` if a device or a ring that feeds it has returned a full burst.
            let mut has_worked = false;
            let mut is_rx_saturated = false;
            let mut saturated_ports = 0;
            let mut has_ring_packets = false;
            for tx_port in &mut self.tx_ports {
                let max_burst_length = tx_port.prefetch_rings();
                saturated_ports |= u64::from(max_burst_length == BURST_SIZE) << tx_port.port();
                has_ring_packets |= max_burst_length > 0;
            }
            for (port, rx_queue) in &mut self.rx_queues {
                rx_queue.receive_burst(&mut packets, saturated_at);
                if !packets.is_empty() {
                    let now = clock.now();
                    self.stall_detector.record_poll(now, false, true);
                    self.poll_gaps.record_burst(now, self.egress_masks[*port]);
                    self.tx_ports
                        .iter_mut()
                        .for_each(|tx_port| tx_port.poll_stalls(&self.stall_detector, &self.poll_gaps));
                    has_worked = true;
                    is_rx_saturated |= packets.is_full();
                    saturated_ports |= if packets.is_full() { self.egress_masks[*port] } else { 0 };
                    let mut dispatcher =
                        Dispatcher::new(&mut self.tx_ports, &mut self.shard_batches, *port, now);
                    self.ingress.receive_burst(*port, &mut packets, now, &mut dispatcher);
                }
            }
            self.poll_gaps.end_polling(is_rx_saturated);
            saturated_at = is_rx_saturated.then_some(self.stall_detector.last_poll_time());
            if max_shard_count > 1 && (has_worked || batching_iterations > 0) {
                batching_iterations += 1;
                if !is_rx_saturated || batching_iterations > max_shard_count.min(MAX_BATCHING_ITERATIONS) {
                    self.flush_shard_batches(clock);
                    batching_iterations = 0;
                }
            }
            let has_received = has_worked;
            for tx_port in &mut self.tx_ports {
                tx_port.poll_stalls(&self.stall_detector, &self.poll_gaps);
                for _ in 0..RING_BURSTS_PER_RX_BURST {
                    tx_port.dequeue_rings(clock);
                    let is_port_saturated = saturated_ports >> tx_port.port() & 1 == 1;
                    let tx_limit = tx_port
                        .egress_mut()
                        .most_to_send(is_port_saturated, self.stall_detector.last_poll_time());
                    has_worked |= has_ring_packets
                        | tx_port.send_bursts(
                            clock,
                            tx_limit.unwrap_or(TX_BUDGET_PER_RX_BURST * source_count.max(1)),
                        );
                    if !tx_port.has_ring_backlog()
                        || clock.now() - self.stall_detector.last_poll_time() > MAX_RING_DRAIN_TIME
                    {
                        break;
                    }
                    tx_port.prefetch_rings();
                }
                tx_port.finish_iteration();
            }
            if !has_received {
                self.stall_detector.record_poll(clock.now(), has_worked, false);
                self.poll_gaps.record_idle_iteration(self.stall_detector.last_poll_time());
            }
            if has_worked {
                self.idle_sleep.reset_idle_time();
            } else if self.idle_sleep.is_enabled() {
                let next_tx_times = self
                    .tx_ports
                    .iter()
                    .filter(|tx_port| !tx_port.egress().is_blocked())
                    .map(|tx_port| tx_port.egress().next_turn());
                let sleep_duration =
                    self.idle_sleep.sleep_if_idle(clock.now(), next_tx_times.min().unwrap_or(Time::NEVER));
                if sleep_duration > Nanos(0) {
                    self.stall_detector.record_sleep(sleep_duration);
                    self.poll_gaps.record_sleep();
                }
            }
            if let Some(mut request) = self.inbox.poll_request() {
                let start_time = clock.now();
                self.handle_request(&mut request, clock);
                self.inbox.send_reply(request, clock.now() - start_time);
            }
        }
    }

    /// Delivers the packets batched for every shard, at the current time of `clock`.
    pub(crate) fn flush_shard_batches(&mut self, clock: &TscClock) {
        Dispatcher::new(&mut self.tx_ports, &mut self.shard_batches, 0, clock.now()).flush(&mut self.ingress);
    }

    /// Returns this lcore's shard of `port`. Panics if it owns none.
    fn get_tx_port(&mut self, port: PortId) -> &mut TxPort<'a> {
        self.tx_ports
            .iter_mut()
            .find(|tx_port| tx_port.port() == port)
            .expect("requests for a port go only to the lcores that own its shards")
    }

    /// Executes `request` at the time of `clock`, and stores the result in `request`.
    #[cold]
    fn handle_request(&mut self, request: &mut LcoreRequest, clock: &TscClock) {
        match request {
            LcoreRequest::SwapSamples(port, samples) => {
                self.get_tx_port(*port).egress_mut().exchange_samples(samples)
            }
            LcoreRequest::ReadClassCounters(port, first_class, counters) => counters.extend(
                self.get_tx_port(*port).egress().counters(*first_class).take(MAX_CLASSES_PER_REQUEST),
            ),
            LcoreRequest::ReadSelectedCounters(port, class_ids, counters) => {
                let egress = self.get_tx_port(*port).egress();
                counters.extend(
                    class_ids.iter().filter_map(|&class_id| egress.counters(class_id as usize).next()),
                );
            }
            LcoreRequest::ReadLcoreStats(stats) => *stats = self.stall_detector.take_stats(),
            LcoreRequest::ReadRxCounters(counters) => counters.extend_from_slice(self.ingress.counters()),
            LcoreRequest::UpdatePort(port, update) => {
                self.get_tx_port(*port).egress_mut().apply(update, clock.now())
            }
            LcoreRequest::Reroute(update) => {
                self.flush_shard_batches(clock);
                self.ingress.swap_forwarding_tables(update);
            }
            LcoreRequest::Migrate(port, migration, step) => {
                self.get_tx_port(*port).run_migration_step(migration, *step, clock);
            }
            LcoreRequest::FindDrained(port, class_ids) => {
                // No ingress classifies into these classes any more, but a ring may still hold packets for them.
                let tx_port = self.get_tx_port(*port);
                tx_port.drain_rings(clock);
                class_ids.retain(|&class_id| tx_port.egress().is_drained(class_id));
            }
            LcoreRequest::RetireClasses(port, class_ids) => {
                let egress = self.get_tx_port(*port).egress_mut();
                for (class_id, total) in class_ids {
                    if let Some(counters) = egress.retire(*class_id) {
                        total.absorb(&counters);
                    }
                }
            }
        }
    }
}
