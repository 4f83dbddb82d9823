//! Arrival processes, which determine the send time and length of a source's packets.
//!
//! A copy is one of the `count` instances of a `[[source]]`. An active interval is a `(start, stop)` time range in
//! which the source sends. A packet's cost is its length plus link overhead, in bytes.

use fairswitch_units::{Nanos, Rate, Time};
use rand::{Rng, seq::IndexedRandom};
use rand_distr::{Distribution, Exp1, LogNormal};
use rand_pcg::Pcg64Mcg;

use super::{
    egress_port::EgressPortRef,
    stamp::{VideoFrameType, VideoTag},
};
use crate::scenario::{SourceConfig, SourceKind};

const DEFAULT_FRAME_BYTES: u32 = 1000;

/// A send clock that advances by transmission times, carrying the sub-nanosecond `remainder` so that no error
/// accumulates.
#[derive(Clone, Copy, Debug, Default)]
struct Pacer {
    time: Time,
    remainder: u64,
}

impl Pacer {
    /// Advances `time` by the transmission time of `cost` bytes at `rate`.
    fn advance(&mut self, cost: u32, rate: Rate) {
        let scaled_bits = u64::from(cost) * 8 * Nanos::SECOND.0 + self.remainder;
        self.time = self.time + Nanos(scaled_bits / rate.0);
        self.remainder = scaled_bits % rate.0;
    }
}

/// The timing and size of one packet, before its headers are built.
pub(super) struct GeneratedPacket {
    pub(super) send_time: Time,
    pub(super) length: u32,
    pub(super) video_tag: VideoTag,
    /// In units of the 90 kHz RTP clock.
    pub(super) rtp_timestamp: u32,
}

/// The random process of one copy of a synthetic source.
pub(super) struct ArrivalProcess<'a> {
    source: &'a SourceConfig,
    copy_index: u16,
    egress_port: EgressPortRef<'a>,
    rng: Pcg64Mcg,
    pacer: Pacer,
    /// The end of the current on period, or the start of the next burst or video frame.
    period_end: Time,
    /// The packets not yet generated of the current burst or video frame, out of `total_packets`.
    remaining_packets: u32,
    total_packets: u32,
    frame_number: u64,
}

impl<'a> ArrivalProcess<'a> {
    pub(super) fn new(
        source: &'a SourceConfig,
        copy_index: u16,
        egress_port: EgressPortRef<'a>,
        rng: Pcg64Mcg,
    ) -> Self {
        Self {
            source,
            copy_index,
            egress_port,
            rng,
            pacer: Pacer::default(),
            period_end: Time::ZERO,
            remaining_packets: 0,
            total_packets: 0,
            frame_number: 0,
        }
    }

    /// Returns the source's `rate`, or 1 bit/s if it has none.
    fn get_rate(&self) -> Rate {
        self.source.rate.unwrap_or(Rate(1))
    }

    /// Returns a frame length in bytes, sampled uniformly from the source's `size`.
    fn sample_length(&mut self) -> u32 {
        match self.source.size.as_slice() {
            [size] => size.0 as u32,
            sizes => sizes.choose(&mut self.rng).map_or(DEFAULT_FRAME_BYTES, |size| size.0 as u32),
        }
    }

    /// Returns an exponentially distributed duration with a mean of `mean` nanoseconds.
    fn sample_exponential(&mut self, mean: f64) -> Nanos {
        Nanos((mean * self.rng.sample::<f64, _>(Exp1)).round() as u64)
    }

    /// Returns the transmission time of a frame of `length` bytes at the source's rate.
    fn compute_interval_ns(&self, length: u32) -> f64 {
        f64::from(self.egress_port.compute_cost(length)) * 8e9 / self.get_rate().0 as f64
    }

    /// Returns the time between video frames; `fps` defaults to 25.
    fn compute_frame_period_ns(&self) -> f64 {
        1e9 / self.source.fps.unwrap_or(25.0)
    }

    /// Returns the repeating sequence of video frame types (group of pictures), as ASCII `I`, `P` and `B`.
    fn get_gop_pattern(&self) -> &'a [u8] {
        self.source.gop.as_deref().unwrap_or("IBBPBBPBBPBB").as_bytes()
    }

    /// Resets the process for an active interval that begins at `start`. Copies are staggered so that they do not
    /// send simultaneously.
    pub(super) fn restart(&mut self, start: Time) {
        let phase_offset = f64::from(self.copy_index) / f64::from(self.source.copy_count());
        let length = self.sample_length();
        let [on, off, every] = [self.source.on, self.source.off, self.source.every]
            .map(|time| time.unwrap_or_default().0 as f64);
        let wait = match self.source.kind {
            SourceKind::Poisson => self.sample_exponential(self.compute_interval_ns(length)),
            SourceKind::OnOff if self.rng.random_bool(off / (on + off)) => self.sample_exponential(off),
            SourceKind::OnOff => Nanos((self.compute_interval_ns(length) * self.rng.random::<f64>()) as u64),
            SourceKind::Burst => Nanos((phase_offset * every) as u64),
            SourceKind::Video if self.copy_index > 0 => {
                self.frame_number += self.rng.random_range(0..self.get_gop_pattern().len() as u64);
                Nanos((self.compute_frame_period_ns() * self.rng.random::<f64>()) as u64)
            }
            _ => Nanos((phase_offset * self.compute_interval_ns(length)) as u64),
        };
        self.pacer = Pacer { time: start + wait, remainder: 0 };
        self.remaining_packets = 0;
        self.period_end = self.pacer.time + self.sample_exponential(on);
    }

    /// Returns the next packet and advances the process.
    pub(super) fn generate_packet(&mut self) -> GeneratedPacket {
        let length = self.sample_length();
        let cost = self.egress_port.compute_cost(length);
        let mut packet = GeneratedPacket {
            send_time: self.pacer.time,
            length,
            video_tag: VideoTag::default(),
            rtp_timestamp: 0,
        };
        match self.source.kind {
            SourceKind::Constant | SourceKind::Capture | SourceKind::Tcp => {
                self.pacer.advance(cost, self.get_rate())
            }
            SourceKind::Poisson => {
                self.pacer.time = self.pacer.time + self.sample_exponential(self.compute_interval_ns(length))
            }
            SourceKind::OnOff => {
                self.pacer.advance(cost, self.get_rate());
                if self.pacer.time >= self.period_end {
                    let [on, off] =
                        [self.source.on, self.source.off].map(|time| time.unwrap_or_default().0 as f64);
                    self.pacer.time = self.pacer.time.max(self.period_end + self.sample_exponential(off));
                    self.period_end = self.pacer.time + self.sample_exponential(on);
                }
            }
            SourceKind::Burst => {
                if self.remaining_packets == 0 {
                    self.start_burst(self.source.packets.unwrap_or(1), self.source.every.unwrap_or_default());
                }
                self.remaining_packets -= 1;
                packet.send_time = self.pacer.time;
                if let Some(rate) = self.source.rate {
                    self.pacer.advance(cost, rate);
                }
            }
            SourceKind::Video => self.generate_video_packet(cost, &mut packet),
        }
        packet
    }

    /// Returns whether `packet`, the last one generated, begins a video frame whose period ends after `stop`.
    pub(super) fn is_frame_past_stop(&self, packet: &GeneratedPacket, stop: Time) -> bool {
        packet.video_tag.is_first() && self.period_end > stop
    }

    /// Starts a burst or video frame of `packets` packets at `period_end`, or when the previous one finishes if that
    /// is later. The next is due `period` after `period_end`.
    fn start_burst(&mut self, packets: u32, period: Nanos) {
        self.remaining_packets = packets;
        self.total_packets = packets;
        self.pacer.time = self.pacer.time.max(self.period_end);
        self.period_end = self.period_end + period;
    }

    /// Sets the send time, video tag and RTP timestamp of `packet`, which costs `cost` bytes. Starts a new video
    /// frame if the previous one is complete.
    fn generate_video_packet(&mut self, cost: u32, packet: &mut GeneratedPacket) {
        let parse_frame_type = |letter: u8| match letter {
            b'I' => VideoFrameType::I,
            b'P' => VideoFrameType::P,
            _ => VideoFrameType::B,
        };
        let gop = self.get_gop_pattern();
        let kind = parse_frame_type(gop[(self.frame_number % gop.len() as u64) as usize]);
        if self.remaining_packets == 0 {
            let ratio =
                |kind: VideoFrameType| self.source.frame_ratio.unwrap_or([5.0, 2.0, 1.0])[kind as usize - 1];
            let mean_ratio =
                gop.iter().map(|&letter| ratio(parse_frame_type(letter))).sum::<f64>() / gop.len() as f64;
            let mean = self.compute_frame_period_ns() / self.compute_interval_ns(packet.length) * ratio(kind)
                / mean_ratio;
            let sizes = LogNormal::from_mean_cv(mean, self.source.variation.unwrap_or(0.2));
            let packets = sizes.map_or(mean, |sizes| sizes.sample(&mut self.rng));
            self.start_burst((packets.round() as u32).max(1), Nanos(self.compute_frame_period_ns() as u64));
        }
        self.remaining_packets -= 1;
        packet.send_time = self.pacer.time;
        packet.video_tag = VideoTag::new(
            self.frame_number,
            kind,
            self.remaining_packets + 1 == self.total_packets,
            self.remaining_packets == 0,
        );
        packet.rtp_timestamp =
            (self.frame_number as f64 * self.compute_frame_period_ns() * 9e-5) as u64 as u32;
        self.frame_number += u64::from(self.remaining_packets == 0);
        match self.source.peak {
            Some(peak) => self.pacer.advance(cost, peak),
            None => {
                self.pacer.time = self.pacer.time
                    + Nanos((self.compute_frame_period_ns() / f64::from(self.total_packets)) as u64)
            }
        }
    }
}
