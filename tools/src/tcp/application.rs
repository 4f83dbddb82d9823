//! The application of one copy of a TCP source: when it opens connections, and the size of each transfer.
//!
//! A copy is one of the `count` instances of a `[[source]]`. An active interval is a `(start, stop)` time range in
//! which the source sends. A transfer is a connection with a fixed size; a bulk flow sends until its active interval
//! ends.

use fairswitch_units::{Nanos, Size, Time};
use rand::{Rng, seq::IndexedRandom};
use rand_distr::{Exp1, Pareto};
use rand_pcg::Pcg64Mcg;

use super::path::TcpPath;
use crate::{
    scenario::{SourceConfig, VariedField},
    traffic::{create_source_rng, headers::FlowEndpoints},
};

/// One simulated client: decides when its connections open and how many bytes each sends, and models the access link
/// from the sender to the first switch, which those connections share.
pub(super) struct TcpApplication<'a> {
    pub(super) source: &'a SourceConfig,
    pub(super) source_index: usize,
    pub(super) copy_index: u16,
    /// The remaining active intervals in reverse order: the last is the current one.
    active_intervals: Vec<(Time, Time)>,
    /// Used only for transfer sizes and arrival times, so that every discipline gets identical transfers.
    rng: Pcg64Mcg,
    transfer_count: u64,
    /// The time at which the last segment sent reaches the switch.
    link_busy_until: Time,
    link_rng: Pcg64Mcg,
}

impl<'a> TcpApplication<'a> {
    /// Creates instance `copy_index` of `source`, which has `source_index` in a scenario that runs for `duration`.
    pub(super) fn new(
        source: &'a SourceConfig,
        source_index: usize,
        copy_index: u16,
        seed: u64,
        duration: Nanos,
    ) -> Self {
        let mut rng = create_source_rng(seed, source_index, copy_index);
        Self {
            source,
            source_index,
            copy_index,
            active_intervals: source.compute_active_intervals(duration).into_iter().rev().collect(),
            link_rng: create_source_rng(rng.random(), source_index, copy_index),
            rng,
            transfer_count: 0,
            link_busy_until: Time::ZERO,
        }
    }

    /// Returns the end of the current active interval, or `Time::ZERO` if none remains.
    pub(super) fn get_stop_time(&self) -> Time {
        self.active_intervals.last().map_or(Time::ZERO, |&(_, stop)| stop)
    }

    /// Returns an exponentially distributed duration of at least 1 ns, with a mean of `mean` nanoseconds.
    fn sample_exponential(&mut self, mean: f64) -> Nanos {
        Nanos((mean * self.rng.sample::<f64, _>(Exp1)).round().max(1.0) as u64)
    }

    /// Returns a Poisson inter-arrival time such that transfers over `path` offer the source's `rate`, or `None`
    /// without `rate`.
    fn sample_poisson_interval(&mut self, path: &TcpPath) -> Option<Nanos> {
        let rate = self.source.rate?;
        let sizes = &self.source.transfer;
        let overhead = f64::from(path.full_frame_cost_bytes) - f64::from(path.mss);
        let cost = |size: &Size| size.0 as f64 + size.0.div_ceil(path.mss.into()) as f64 * overhead;
        let mean_cost = sizes.iter().map(cost).sum::<f64>() / sizes.len() as f64;
        Some(self.sample_exponential(mean_cost * 8e9 / rate.0 as f64))
    }

    /// Samples when the first connection of the current active interval opens, staggered between copies. Discards
    /// intervals that end before that time, and returns `None` if none remains. The caller enqueues the event.
    pub(super) fn schedule_first_connection(&mut self, path: &TcpPath) -> Option<Time> {
        while let Some(&(start, stop)) = self.active_intervals.last() {
            let phase_offset = f64::from(self.copy_index) / f64::from(self.source.copy_count());
            let wait = match (self.sample_poisson_interval(path), self.source.off, self.source.every) {
                (Some(gap), ..) => gap,
                (_, Some(off), _) => self.sample_exponential(off.0 as f64),
                (.., Some(every)) => Nanos((phase_offset * every.0 as f64) as u64),
                _ => Nanos((phase_offset * 2.0 * path.one_way_delay.0 as f64) as u64),
            };
            if start + wait < stop {
                return Some(start + wait);
            }
            self.active_intervals.pop();
        }
        None
    }

    /// Samples when the next connection opens, advancing to a later active interval if necessary; `None` if none
    /// remains. `now` is when the previous one opened or, for a source with `off` (a mean idle time), closed. The
    /// caller enqueues the event.
    pub(super) fn schedule_next_connection(&mut self, path: &TcpPath, now: Time) -> Option<Time> {
        let pause = self.source.off.map(|off| self.sample_exponential(off.0 as f64));
        let gap = pause.or(self.source.every).or_else(|| self.sample_poisson_interval(path));
        let next = gap.map(|gap| now + gap);
        if next.is_some_and(|next| next < self.get_stop_time()) {
            return next;
        }
        self.active_intervals.pop();
        // A long transfer can outlast entire active intervals.
        self.active_intervals.truncate(self.active_intervals.partition_point(|&(_, stop)| stop > now));
        if let Some((start, _)) = self.active_intervals.last_mut() {
            *start = now.max(*start);
        }
        self.schedule_first_connection(path)
    }

    /// Allocates the endpoints of a new connection and samples its transfer size in bytes, which is `None` for a bulk
    /// flow.
    pub(super) fn open_connection(&mut self) -> (FlowEndpoints, Option<u64>) {
        let source = self.source;
        let mut endpoints = FlowEndpoints::new(self.source, self.source_index, self.copy_index);
        let Some(&Size(size)) = source.transfer.choose(&mut self.rng) else { return (endpoints, None) };
        // Each transfer is a separate flow, with a port number that no other copy uses.
        let stride = if matches!(source.vary, VariedField::SrcPort | VariedField::DstPort) {
            source.copy_count()
        } else {
            1
        };
        let port = &mut endpoints.ports[usize::from(source.vary == VariedField::DstPort)];
        *port += (self.transfer_count % (u64::from((u16::MAX - *port) / stride) + 1)) as u16 * stride;
        self.transfer_count += 1;
        let sizes =
            source.pareto.and_then(|shape| Pareto::new(size as f64 * (shape - 1.0) / shape, shape).ok());
        let size = sizes.map_or(size, |sizes| self.rng.sample(sizes).round() as u64);
        (endpoints, Some(size.clamp(1, SourceConfig::MAX_TRANSFER_BYTES)))
    }

    /// Occupies the access link with a frame of `length` bytes sent at `now`, and returns when it reaches the switch,
    /// after the delay and random jitter of `path`. Frames are not reordered.
    pub(super) fn transmit_frame(&mut self, path: &TcpPath, length: u32, now: Time) -> Time {
        let delay = path.one_way_delay.0 - path.jitter.0 / 2 + self.link_rng.random_range(0..=path.jitter.0);
        let cost = (length + path.full_frame_cost_bytes).saturating_sub(self.source.tcp_frame_length());
        let earliest = self.link_busy_until + path.access_rate.compute_tx_time(Size(cost.into()));
        self.link_busy_until = earliest.max(now + Nanos(delay));
        self.link_busy_until
    }
}
