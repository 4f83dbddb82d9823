//! The last five minutes of one class, in a ring buffer of fixed size.

use fairswitch_units::{Nanos, Time};

use super::interval::HistoryPoint;

/// The time that a ring covers.
const DURATION: Nanos = Nanos(300 * Nanos::SECOND.0);

/// The four values of a [`HistoryPoint`] as bfloat16 (the upper half of an `f32`), which keeps two decimal digits.
pub(super) type PackedPoint = [u16; 4];

fn pack_point(point: HistoryPoint) -> PackedPoint {
    [point.rate_bps, point.loss, point.delay_max_ns, point.broken_promises]
        .map(|value| ((value.to_bits() + 0x8000) >> 16) as u16)
}

/// Decodes `packed` as the point whose interval ends `elapsed_s` seconds after forwarding started.
fn unpack_point(packed: PackedPoint, elapsed_s: f64) -> HistoryPoint {
    let [rate_bps, loss, delay_max_ns, broken_promises] =
        packed.map(|half| f32::from_bits(u32::from(half) << 16));
    HistoryPoint { elapsed_s, rate_bps, loss, delay_max_ns, broken_promises }
}

/// A class's history. Time is divided into equal steps, and step `n` is stored at index `n % points.len()`.
pub(super) struct HistoryRing {
    points: Box<[PackedPoint]>,
    /// The number of the step that holds the latest sample.
    latest_step: u64,
    /// The samples merged into `latest_step`. It is 0 only while the ring is empty.
    step_sample_count: u32,
}

impl HistoryRing {
    pub(super) fn new(point_count: usize) -> Self {
        Self { points: vec![[0; 4]; point_count].into(), latest_step: 0, step_sample_count: 0 }
    }

    pub(super) fn point_count(&self) -> usize {
        self.points.len()
    }

    fn step_duration_ns(&self) -> u64 {
        DURATION.0 / self.points.len() as u64
    }

    /// Merges `point` into the step that contains `now`.
    pub(super) fn add_point(&mut self, point: HistoryPoint, now: Time) {
        let step = now.0 / self.step_duration_ns();
        let length = self.points.len() as u64;
        // The interval of `point` also covers the steps since the previous sample, so they get its rates.
        let max_filled_steps = if self.step_sample_count == 0 { 1 } else { self.points.len() };
        for filled_step in (self.latest_step + 1..=step).rev().take(max_filled_steps) {
            self.points[(filled_step % length) as usize] =
                pack_point(HistoryPoint { broken_promises: 0.0, ..point });
        }
        if self.latest_step != step {
            self.latest_step = step;
            self.step_sample_count = 0;
        }
        let packed = &mut self.points[(step % length) as usize];
        *packed = pack_point(unpack_point(*packed, 0.0).merge_with(self.step_sample_count, &point));
        self.step_sample_count += 1;
    }

    /// Returns the points, oldest first. The last one ends at `sampled_at`, the time of the latest sample.
    pub(super) fn unpack_points(&self, sampled_at: Time) -> Vec<HistoryPoint> {
        let length = self.points.len() as u64;
        let unpack_step = |step: u64| {
            let end = Nanos(sampled_at.0.min((step + 1) * self.step_duration_ns()));
            unpack_point(self.points[(step % length) as usize], end.as_secs_f64())
        };
        ((self.latest_step + 1).saturating_sub(length)..=self.latest_step).map(unpack_step).collect()
    }
}
