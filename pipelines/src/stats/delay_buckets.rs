//! The fixed-bucket delay histogram that the Prometheus metrics export.

use fairswitch_units::Nanos;

/// The inclusive upper bound of each bucket. One more bucket counts the delays above the last bound.
pub(super) const BUCKET_BOUNDS: [Nanos; 14] = [
    Nanos(2_500),
    Nanos(10_000),
    Nanos(25_000),
    Nanos(100_000),
    Nanos(250_000),
    Nanos(1_000_000),
    Nanos(2_500_000),
    Nanos(5_000_000),
    Nanos(10_000_000),
    Nanos(25_000_000),
    Nanos(50_000_000),
    Nanos(100_000_000),
    Nanos(250_000_000),
    Nanos(1_000_000_000),
];

/// Packet counts by delay, in the buckets of [`BUCKET_BOUNDS`].
#[derive(Clone, Debug, Default)]
pub(super) struct DelayBuckets {
    /// The packets in each bucket, not cumulative.
    counts: [u64; BUCKET_BOUNDS.len() + 1],
    sum_seconds: f64,
}

impl DelayBuckets {
    /// Counts `packet_count` packets that were each delayed by `delay`.
    pub(super) fn record_delay(&mut self, delay: Nanos, packet_count: u32) {
        self.counts[BUCKET_BOUNDS.partition_point(|&bound| bound < delay)] += u64::from(packet_count);
        self.sum_seconds += delay.as_secs_f64() * f64::from(packet_count);
    }

    /// Yields the number of packets at or below each bound, and then the total.
    pub(super) fn iter_cumulative(&self) -> impl Iterator<Item = u64> {
        self.counts.iter().scan(0, |sum, count| {
            *sum += count;
            Some(*sum)
        })
    }

    pub(super) fn total_count(&self) -> u64 {
        self.counts.iter().sum()
    }

    /// The sum of the delays of all packets, in seconds.
    pub(super) fn sum_seconds(&self) -> f64 {
        self.sum_seconds
    }

    /// Adds the packets of `other`.
    pub(super) fn add(&mut self, other: &DelayBuckets) {
        self.sum_seconds += other.sum_seconds;
        for (count, other_count) in self.counts.iter_mut().zip(other.counts) {
            *count += other_count;
        }
    }

    /// Subtracts the packets of `other`, saturating at 0.
    pub(super) fn subtract(&mut self, other: &DelayBuckets) {
        self.sum_seconds = (self.sum_seconds - other.sum_seconds).max(0.0);
        for (count, other_count) in self.counts.iter_mut().zip(other.counts) {
            *count = count.saturating_sub(other_count);
        }
    }

    /// Returns the lowest bound, in nanoseconds, that covers the fraction `quantile` of the packets, or `u64::MAX`
    /// if no bound does.
    pub(super) fn find_quantile_bound(&self, quantile: f64) -> u64 {
        let rank = quantile * self.total_count() as f64;
        let bucket =
            BUCKET_BOUNDS.iter().zip(self.iter_cumulative()).find(|&(_, count)| count as f64 >= rank);
        bucket.map_or(u64::MAX, |(bound, _)| bound.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bucket_counts_exceed_32_bits() {
        let mut buckets = DelayBuckets::default();
        for _ in 0..4 {
            buckets.record_delay(Nanos(1), 1 << 31);
        }
        buckets.record_delay(Nanos::SECOND, 3);
        let counts: Vec<u64> = buckets.iter_cumulative().collect();
        assert_eq!((counts[0], counts[BUCKET_BOUNDS.len()]), (1 << 33, (1 << 33) + 3));
    }
}
