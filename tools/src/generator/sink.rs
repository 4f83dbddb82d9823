//! Counts the packets received in one trial and measures their latency.

use fairswitch_units::Time;
use hdrhistogram::Histogram;

use super::{frames::compute_wire_bits, results::LatencySummary};
use crate::traffic::PacketStamp;

/// The received packet count and duplicate detection window of one flow.
#[derive(Clone, Copy, Default)]
pub(super) struct FlowRxState {
    pub(super) received_packets: u64,
    /// One more than the highest sequence number seen.
    expected_sequence: u32,
    /// Which of the 32 sequence numbers below `expected_sequence` were received, the highest in bit 0.
    received_bitmap: u32,
}

/// The receive-side counters of one trial.
pub(super) struct TrafficSink {
    start_time: Time,
    /// Distinguishes this process's packets from those that an earlier process left in the device under test.
    pub(super) run_id: u16,
    pub(super) flows: Vec<FlowRxState>,
    pub(super) received_packets: u64,
    pub(super) received_wire_bits: u64,
    pub(super) reordered_packets: u64,
    pub(super) duplicate_packets: u64,
    /// Received packets that this trial did not send.
    pub(super) foreign_packets: u64,
    pub(super) last_rx_time: Time,
    latency_histogram: Histogram<u64>,
    /// The most recent latency in nanoseconds, and the number of consecutive packets that had it, as in one burst.
    latency_batch: (u64, u64),
}

impl TrafficSink {
    /// Creates a sink for `flows` flows, which accepts packets sent at or after `start`.
    pub(super) fn new(flows: usize, start: Time) -> TrafficSink {
        TrafficSink {
            start_time: start,
            run_id: std::process::id() as u16,
            flows: vec![FlowRxState::default(); flows],
            received_packets: 0,
            received_wire_bits: 0,
            reordered_packets: 0,
            duplicate_packets: 0,
            foreign_packets: 0,
            last_rx_time: start,
            latency_histogram: Histogram::new_with_max(1 << 42, 3).expect("valid bounds"),
            latency_batch: (0, 0),
        }
    }

    /// Counts `frame`, received at `now`, as in order, reordered, duplicate or foreign.
    #[inline]
    pub(super) fn record_frame(&mut self, frame: &[u8], now: Time) {
        // Foreign traffic and packets of an earlier trial have no stamp with this `run_id` and a send time within
        // this trial.
        let stamp = PacketStamp::from_frame(frame).filter(|stamp| {
            stamp.route_id == self.run_id && (self.start_time..=now).contains(&stamp.send_time)
        });
        let Some((stamp, flow)) =
            stamp.and_then(|stamp| Some((stamp, self.flows.get_mut(usize::from(stamp.stream_id))?)))
        else {
            self.foreign_packets += 1;
            return;
        };
        let sequence_delta = stamp.sequence.wrapping_sub(flow.expected_sequence);
        if sequence_delta.cast_signed() >= 0 {
            flow.received_bitmap = flow.received_bitmap.unbounded_shl(sequence_delta + 1) | 1;
            flow.expected_sequence = stamp.sequence.wrapping_add(1);
        } else {
            let bit = 1u32.unbounded_shl(!sequence_delta);
            if flow.received_bitmap & bit != 0 {
                self.duplicate_packets += 1;
                return;
            }
            flow.received_bitmap |= bit;
            self.reordered_packets += 1;
        }
        flow.received_packets += 1;
        self.received_packets += 1;
        self.received_wire_bits += compute_wire_bits(frame.len() as u32);
        self.last_rx_time = now;
        let latency = (now - stamp.send_time).0;
        if latency != self.latency_batch.0 {
            self.flush_latency_batch(latency);
        }
        self.latency_batch.1 += 1;
    }

    /// Adds `latency_batch` to the histogram, and starts a new batch for `next_latency`.
    fn flush_latency_batch(&mut self, next_latency: u64) {
        let (latency, count) = std::mem::replace(&mut self.latency_batch, (next_latency, 0));
        if count > 0 {
            self.latency_histogram.saturating_record_n(latency, count);
        }
    }

    /// Flushes `latency_batch`, and returns the latency percentiles in nanoseconds, or `None` if no packet was
    /// received.
    pub(super) fn summarize_latency(&mut self) -> Option<LatencySummary> {
        self.flush_latency_batch(0);
        let histogram = &self.latency_histogram;
        let [p50, p99, p999] = [0.5, 0.99, 0.999].map(|quantile| histogram.value_at_quantile(quantile));
        (!histogram.is_empty()).then(|| LatencySummary {
            min: histogram.min(),
            p50,
            p99,
            p999,
            max: histogram.max(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn build_stamped_frame(stream: u16, sequence: u32, sent: u64) -> [u8; 60] {
        let mut frame = [0; 60];
        PacketStamp {
            send_time: Time(sent),
            sequence,
            stream_id: stream,
            route_id: std::process::id() as u16,
            ..PacketStamp::default()
        }
        .write_to_frame(&mut frame);
        frame
    }

    #[test]
    fn reordering_and_duplicates_are_counted_per_flow() {
        let mut sink = TrafficSink::new(2, Time(100));
        for (flow, sequence) in [(0, 0), (0, 2), (1, 0), (0, 1), (0, 1), (0, 2), (1, 90), (1, 1)] {
            sink.record_frame(&build_stamped_frame(flow, sequence, 100), Time(200));
        }
        assert_eq!((sink.received_packets, sink.reordered_packets, sink.duplicate_packets), (6, 2, 2));
    }

    #[test]
    fn latency_excludes_foreign_packets() {
        let mut sink = TrafficSink::new(1, Time(100));
        for (sequence, (flow, sent)) in
            (0..).zip([(0, 99), (0, 1001), (1, 500), (0, 900), (0, 900), (0, 200)])
        {
            sink.record_frame(&build_stamped_frame(flow, sequence, sent), Time(1000));
        }
        sink.run_id ^= 1;
        sink.record_frame(&build_stamped_frame(0, 9, 500), Time(1000));
        let latency = sink.summarize_latency().unwrap();
        assert_eq!((sink.foreign_packets, latency.min, latency.p50, latency.max), (4, 100, 100, 800));
    }
}
