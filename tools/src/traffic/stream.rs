//! The packet stream of one copy of a source, limited to its active intervals and shaped by its leaky bucket.
//!
//! A copy is one of the `count` instances of a `[[source]]`. An active interval is a `(start, stop)` time range in
//! which the source sends. A frame's cost is its length plus link overhead, in bytes.

use std::{collections::BTreeMap, rc::Rc};

use anyhow::Result;
use fairswitch_datapath::packet::HeapPacket;
use fairswitch_units::{Nanos, Time};
use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;

use super::{egress_port::EgressPortRef, headers, process::ArrivalProcess, stamp::PacketStamp};
use crate::{
    capture::CaptureReader,
    scenario::{SourceConfig, SourceKind},
};

/// Returns the random number generator of copy `copy_index` of source `source_index` under `seed`. Each is
/// independent, so adding a source does not change the packets of the others.
pub(crate) fn create_source_rng(seed: u64, source_index: usize, copy_index: u16) -> Pcg64Mcg {
    Pcg64Mcg::seed_from_u64(
        seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ ((source_index as u64) << 16 | u64::from(copy_index)),
    )
}

/// Where a stream's packets come from.
enum PacketOrigin<'a> {
    /// An arrival process, with a cache of headers by frame length.
    Synthetic(ArrivalProcess<'a>, BTreeMap<u32, Rc<Vec<u8>>>),
    /// An open capture, with the timestamp of its first packet.
    Capture(Box<CaptureReader>, Option<u64>),
    UnopenedCapture,
}

/// Generates the stamped frames of one copy of a source, one frame ahead.
pub(super) struct PacketStream<'a> {
    source: &'a SourceConfig,
    source_index: usize,
    copy_index: u16,
    egress_port: EgressPortRef<'a>,
    origin: PacketOrigin<'a>,
    /// The remaining active intervals in reverse order: the last is the current one.
    active_intervals: Vec<(Time, Time)>,
    /// The time at which the leaky bucket will be full, in nanoseconds multiplied by the bucket's rate in bit/s.
    bucket_full_time: u128,
    next_stamp: PacketStamp,
    ready_frame: Option<HeapPacket<PacketStamp>>,
}

impl<'a> PacketStream<'a> {
    /// Creates stream `id` for copy `copy_index` of `source`, which has `source_index` in its scenario.
    pub(super) fn new(
        source: &'a SourceConfig,
        (source_index, copy_index): (usize, u16),
        id: u16,
        egress_port: EgressPortRef<'a>,
        seed: u64,
        duration: Nanos,
    ) -> Result<Self> {
        let rng = create_source_rng(seed, source_index, copy_index);
        let origin = if source.file.is_some() {
            PacketOrigin::UnopenedCapture
        } else {
            PacketOrigin::Synthetic(
                ArrivalProcess::new(source, copy_index, egress_port, rng),
                BTreeMap::new(),
            )
        };
        // A TCP source's stream only reserves a stream id. `TcpHosts` generates its packets.
        let active_intervals = if source.kind == SourceKind::Tcp {
            Vec::new()
        } else {
            source.compute_active_intervals(duration).into_iter().rev().collect()
        };
        let next_stamp = PacketStamp { stream_id: id, ..PacketStamp::default() };
        let mut stream = PacketStream {
            source,
            source_index,
            copy_index,
            egress_port,
            origin,
            active_intervals,
            bucket_full_time: 0,
            next_stamp,
            ready_frame: None,
        };
        stream.restart()?;
        Ok(stream)
    }

    /// Returns the index of the stream's source.
    pub(super) fn source(&self) -> usize {
        self.source_index
    }

    /// Refills the leaky bucket and restarts the origin for the current active interval.
    fn restart(&mut self) -> Result<()> {
        self.bucket_full_time = 0;
        self.next_stamp.send_time = Time::ZERO;
        match (&mut self.origin, &self.source.file, self.active_intervals.last()) {
            (PacketOrigin::Synthetic(process, _), _, Some(&(start, _))) => process.restart(start),
            (origin, Some(file), Some(_)) => {
                *origin = PacketOrigin::Capture(Box::new(CaptureReader::open(file)?), None)
            }
            _ => {}
        }
        Ok(())
    }

    /// Generates the frame that `take_ready_frame` will return. Returns its send time, or `None` if the stream has
    /// ended.
    pub(super) fn prepare_next_frame(&mut self) -> Result<Option<Time>> {
        while let Some(&(start, stop)) = self.active_intervals.last() {
            if let Some(HeapPacket { data, length, label: ready_time }) = self.generate_frame(start, stop)? {
                self.next_stamp.send_time = self.apply_leaky_bucket(
                    ready_time.max(self.next_stamp.send_time),
                    self.egress_port.compute_cost(length),
                );
                if self.next_stamp.send_time < stop {
                    self.ready_frame = Some(HeapPacket { data, length, label: self.next_stamp });
                    self.next_stamp.sequence = self.next_stamp.sequence.wrapping_add(1);
                    return Ok(Some(self.next_stamp.send_time));
                }
            }
            self.active_intervals.pop();
            self.restart()?;
        }
        Ok(None)
    }

    pub(super) fn take_ready_frame(&mut self) -> Option<HeapPacket<PacketStamp>> {
        self.ready_frame.take()
    }

    /// Returns the origin's next frame in the active interval from `start` to `stop`, labelled with its time before
    /// shaping. Advances the origin. Returns `None` at the end of a capture, or if a video frame would end after
    /// `stop`.
    fn generate_frame(&mut self, start: Time, stop: Time) -> Result<Option<HeapPacket<Time>>> {
        Ok(match &mut self.origin {
            PacketOrigin::UnopenedCapture => None,
            PacketOrigin::Capture(reader, first_timestamp) => reader.next_record()?.map(|record| {
                let label =
                    start + Nanos(record.timestamp - *first_timestamp.get_or_insert(record.timestamp));
                HeapPacket { data: Rc::new(record.data), length: record.length, label }
            }),
            PacketOrigin::Synthetic(process, header_cache) => {
                let packet = process.generate_packet();
                if process.is_frame_past_stop(&packet, stop) {
                    return Ok(None);
                }
                let headers = || {
                    Rc::new(headers::build_udp_headers(
                        self.source,
                        self.source_index,
                        self.copy_index,
                        packet.length,
                    ))
                };
                let mut data = Rc::clone(header_cache.entry(packet.length).or_insert_with(headers));
                self.next_stamp.video_tag = packet.video_tag;
                if packet.video_tag.frame_type().is_some() {
                    Rc::make_mut(&mut data).extend(headers::build_rtp_header(
                        packet.video_tag,
                        self.next_stamp.sequence,
                        packet.rtp_timestamp,
                        self.next_stamp.stream_id,
                    ));
                }
                Some(HeapPacket { data, length: packet.length, label: packet.send_time })
            }
        })
    }

    /// Returns the earliest time from `ready_time` at which the bucket holds `cost` bytes of tokens, and consumes them.
    /// Returns `ready_time` if the source has no `bucket`.
    fn apply_leaky_bucket(&mut self, ready_time: Time, cost: u32) -> Time {
        let Some(bucket) = self.source.bucket else { return ready_time };
        let rate = u128::from(bucket.rate.0);
        let scale_bytes = |bytes: u64| u128::from(bytes) * 8_000_000_000;
        let burst_allowance = scale_bytes(bucket.burst.0.saturating_sub(cost.into()));
        let ready_time = ready_time.max(Time(
            self.bucket_full_time
                .saturating_sub(burst_allowance)
                .div_ceil(rate)
                .try_into()
                .unwrap_or(u64::MAX),
        ));
        self.bucket_full_time =
            self.bucket_full_time.max(u128::from(ready_time.0) * rate) + scale_bytes(cost.into());
        ready_time
    }
}
