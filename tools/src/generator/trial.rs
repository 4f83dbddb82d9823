//! One generator trial: sends at a fixed rate for a fixed time, and receives until the traffic has drained.

use fairswitch_datapath::packet::{BURST_SIZE, Burst, Packet};
use fairswitch_dpdk::{Device, Mbuf, MbufPool, RxQueue, TscClock, TxQueue};
use fairswitch_units::{Nanos, Time};

use super::{
    frames::{FrameTemplates, HEADER_BYTES, get_class_address},
    results::{ClassPacketCounts, LimitingFactor, TrialResult},
    sink::TrafficSink,
};
use crate::traffic::PacketStamp;

/// A trial that achieves less than this fraction of the requested rate is reported as limited.
const MIN_ACHIEVED_RATE_FRACTION: f64 = 0.99;
/// The maximum time to keep receiving after the last packet was sent, in addition to `--wait`.
const DRAIN_TIMEOUT: Nanos = Nanos(10 * Nanos::SECOND.0);

/// The queues, pool, clock and frames that all trials use.
pub(super) struct TrialRunner<'a> {
    pub(super) tx: TxQueue<'a>,
    pub(super) rx: RxQueue<'a>,
    pub(super) rx_device: &'a Device,
    pub(super) pool: MbufPool,
    pub(super) clock: TscClock,
    pub(super) frames: &'a FrameTemplates,
}

/// The transmit-side counters of one trial.
#[derive(Default)]
struct TxStats {
    packet_count: u64,
    packets_per_flow: Vec<u64>,
    elapsed: Nanos,
    /// The total time for which the TX ring was full.
    blocked_time: Nanos,
}

impl TrialRunner<'_> {
    /// Sends `pps` packets a second, or at the maximum rate for `None`, for `duration`. Then receives until all
    /// packets have arrived or none has for `wait`.
    pub(super) fn run_trial(&mut self, pps: Option<f64>, duration: Nanos, wait: Nanos) -> TrialResult {
        let initial_rx_missed = self.rx_device.fetch_status().rx_missed;
        let mut sink = TrafficSink::new(self.frames.flow_count, self.clock.now());
        let sent = self.send_traffic(pps, duration, &mut sink);
        let end = self.clock.now();
        while sink.received_packets < sent.packet_count {
            // Read the clock before polling, so that a stall of this process is not mistaken for idle time.
            let now = self.clock.now();
            let is_idle = self.receive_burst(&mut sink) == 0 && now > sink.last_rx_time.max(end) + wait;
            if is_idle || now > end + DRAIN_TIMEOUT + wait {
                break;
            }
        }
        let rx_missed = self.rx_device.fetch_status().rx_missed.saturating_sub(initial_rx_missed);
        TrialResult { rx_missed, ..self.summarize_trial(pps, &sent, sink) }
    }

    /// Sends `pps` packets a second for `duration`, receiving into `sink` meanwhile. Packets delayed by a stall or a
    /// full TX ring are sent as soon as possible.
    fn send_traffic(&mut self, pps: Option<f64>, duration: Nanos, sink: &mut TrafficSink) -> TxStats {
        let mut sent = TxStats { packets_per_flow: vec![0; self.frames.flow_count], ..TxStats::default() };
        let mut burst = Burst::<Mbuf>::new();
        let mut template_index = 0;
        let templates = &self.frames.templates[..];
        let per_nanosecond = pps.map(|pps| pps / 1e9);
        let start = self.clock.now();
        let mut blocked_since = None::<Time>;
        loop {
            let now = self.clock.now();
            sent.elapsed = now - start;
            sent.blocked_time.0 += blocked_since.map_or(0, |since| (now - since).0);
            if sent.elapsed >= duration {
                break;
            }
            let due = per_nanosecond.map_or(u64::MAX, |rate| (sent.elapsed.0 as f64 * rate) as u64 + 1);
            for _ in 0..due.saturating_sub(sent.packet_count).min((BURST_SIZE - burst.len()) as u64) {
                let frame = &templates[template_index];
                let count = &mut sent.packets_per_flow[usize::from(frame.flow_index)];
                let stamp = PacketStamp {
                    send_time: now,
                    sequence: *count as u32,
                    stream_id: frame.flow_index,
                    route_id: sink.run_id,
                    ..PacketStamp::default()
                };
                let Some(packet) = self.pool.allocate_frame(frame.length, |bytes| {
                    bytes[..HEADER_BYTES].copy_from_slice(&frame.headers);
                    stamp.write_to_frame(bytes);
                }) else {
                    break;
                };
                burst.push(packet);
                *count += 1;
                sent.packet_count += 1;
                template_index = if template_index + 1 == templates.len() { 0 } else { template_index + 1 };
            }
            if !burst.is_empty() {
                self.tx.send_burst(&mut burst);
            }
            blocked_since = (!burst.is_empty()).then_some(now);
            // Poll RX more often than TX, so that an RX backlog shrinks.
            for _ in 0..4 {
                if self.receive_burst(sink) < BURST_SIZE {
                    break;
                }
            }
        }
        for stamp in burst.iter().filter_map(|unsent| PacketStamp::from_frame(unsent.bytes())) {
            sent.packets_per_flow[usize::from(stamp.stream_id)] -= 1;
            sent.packet_count -= 1;
        }
        sent
    }

    /// Receives one burst into `sink`, and returns its packet count.
    #[inline]
    fn receive_burst(&mut self, sink: &mut TrafficSink) -> usize {
        let mut burst = Burst::new();
        self.rx.receive_burst(&mut burst);
        if !burst.is_empty() {
            let now = self.clock.now();
            burst.iter().for_each(|packet| sink.record_frame(packet.bytes(), now));
        }
        burst.len()
    }

    /// Combines the counters in `sent` and `sink` into the result of a trial at `asked_pps`.
    fn summarize_trial(&self, asked_pps: Option<f64>, sent: &TxStats, mut sink: TrafficSink) -> TrialResult {
        let seconds = sent.elapsed.as_secs_f64();
        let flows_per_class = self.frames.flows_per_class;
        let classes =
            (0..).zip(sent.packets_per_flow.chunks(flows_per_class).zip(sink.flows.chunks(flows_per_class)));
        let classes = classes.map(|(class, (sent, received))| ClassPacketCounts {
            address: get_class_address(class),
            sent_packets: sent.iter().sum(),
            received_packets: received.iter().map(|flow| flow.received_packets).sum(),
        });
        let flows = sent.packets_per_flow.iter().zip(&sink.flows);
        let lost_packets = flows.map(|(sent, flow)| sent.saturating_sub(flow.received_packets)).sum();
        let is_below_rate = asked_pps
            .is_none_or(|pps| (sent.packet_count + 1) as f64 / seconds < MIN_ACHIEVED_RATE_FRACTION * pps);
        let limit = if sent.blocked_time.0 > sent.elapsed.0 / 10 {
            LimitingFactor::TxRing
        } else {
            LimitingFactor::Generator
        };
        TrialResult {
            asked_pps,
            held_back_by: is_below_rate.then_some(limit),
            duration_s: seconds,
            sent_packets: sent.packet_count,
            sent_pps: sent.packet_count as f64 / seconds,
            sent_bps: self.frames.sum_wire_bits(sent.packet_count) as f64 / seconds,
            received_packets: sink.received_packets,
            received_bps: sink.received_wire_bits as f64 / seconds,
            lost_packets,
            loss: lost_packets as f64 / sent.packet_count.max(1) as f64,
            reordered_packets: sink.reordered_packets,
            duplicate_packets: sink.duplicate_packets,
            foreign_packets: sink.foreign_packets,
            rx_missed: 0,
            classes: classes.collect(),
            latency_ns: sink.summarize_latency(),
        }
    }
}
