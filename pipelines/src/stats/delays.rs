//! The delay histograms of one port's classes, built from the egress's delay samples.
//!
//! A sweep is one periodic reading of the counters of all of a port's classes.

use fairswitch_datapath::egress::{ClassCounters, Samples};
use fairswitch_sched::ClassId;
use hdrhistogram::Histogram;

use super::{class_map::ClassMap, delay_buckets::DelayBuckets, report::DelaySummary};
use crate::plan::PortPlan;

/// The mean and maximum of a class's delay samples since the last sweep, in nanoseconds.
#[derive(Clone, Copy, Default)]
pub(super) struct DelayWindow {
    mean: f32,
    max: f32,
    packet_count: f32,
}

impl DelayWindow {
    /// The mean delay, or `None` if the window has no samples.
    pub(super) fn mean(&self) -> Option<f32> {
        (self.packet_count > 0.0).then_some(self.mean)
    }

    /// The maximum delay, or `None` if the window has no samples.
    pub(super) fn max(&self) -> Option<f32> {
        (self.packet_count > 0.0).then_some(self.max)
    }

    /// Adds a delay of `delay_ns` that represents `packet_count` packets, and is weighted so in the mean.
    fn add_sample(&mut self, delay_ns: f32, packet_count: f32) {
        self.packet_count += packet_count;
        self.mean += (delay_ns - self.mean) * (packet_count / self.packet_count.max(1.0));
        self.max = self.max.max(delay_ns);
    }
}

/// The delay statistics of one class.
#[derive(Default)]
struct ClassDelays {
    buckets: DelayBuckets,
    /// Gives finer quantiles than `buckets`. The port's class count at the class's first sample sets its precision.
    histogram: Option<Box<Histogram<u64>>>,
    window: DelayWindow,
    /// The low 32 bits of the class's count of sent packets at its last sample.
    last_tx_count: u32,
    /// The shard that took the last sample. Each shard has its own count of sent packets.
    last_shard: u8,
}

impl ClassDelays {
    /// Returns empty statistics for a class on a port with `class_count` classes. A histogram of three significant
    /// digits takes about 100 KB, so a larger port gets fewer digits, and above 8,192 classes no histogram.
    fn new(class_count: usize) -> Self {
        let (resolution_ns, digits) = match class_count {
            ..=64 => (1, 3),
            65..=1024 => (16, 2),
            1025..=8192 => (64, 1),
            _ => return Self::default(),
        };
        let mut histogram = Histogram::new_with_bounds(resolution_ns, 2 * resolution_ns, digits)
            .expect("the bounds are valid");
        histogram.auto(true);
        Self { histogram: Some(Box::new(histogram)), ..Self::default() }
    }

    /// Adds the delays of `child`. The histogram is discarded if `child` has none.
    fn add(&mut self, child: &ClassDelays) {
        self.buckets.add(&child.buckets);
        match (&mut self.histogram, child.histogram.as_deref()) {
            (Some(histogram), Some(other)) => histogram.add(other).expect("the histogram grows as needed"),
            _ => self.histogram = None,
        }
    }
}

/// The delay statistics of each class of a port that has had a sample.
#[derive(Default)]
pub(super) struct DelayHistograms {
    classes: ClassMap<ClassDelays>,
}

impl DelayHistograms {
    /// Drains `samples`, from a port with `class_count` classes. Each sample is weighted by the packets that its
    /// class has sent since the previous sample.
    pub(super) fn record_samples(&mut self, samples: &mut Samples, class_count: usize) {
        let shard = samples.shard;
        for sample in samples.drain() {
            let class = self.classes.get_or_insert_with(sample.class_id, || ClassDelays::new(class_count));
            let packet_count =
                if class.last_shard == shard { sample.count.wrapping_sub(class.last_tx_count) } else { 1 };
            class.last_tx_count = sample.count;
            class.last_shard = shard;
            class.window.add_sample(sample.delay.0 as f32, packet_count as f32);
            class.buckets.record_delay(sample.delay, packet_count);
            if let Some(histogram) = &mut class.histogram {
                histogram
                    .record_n(sample.delay.0, packet_count.into())
                    .expect("the histogram grows as needed");
            }
        }
    }

    /// Returns, for each parent class of `port`, the merged delays of all its descendants.
    pub(super) fn aggregate_parents(&self, port: &PortPlan) -> DelayHistograms {
        let mut parents = ClassMap::default();
        for (parent, children) in port.tree().iter_bottom_up() {
            let mut sum = None;
            for &child in children.iter() {
                if let Some(delays) = parents.get(child).or(self.classes.get(child)) {
                    sum.get_or_insert_with(|| ClassDelays::new(port.tree().class_count())).add(delays);
                }
            }
            if let Some(sum) = sum {
                parents.get_or_insert_with(parent, || sum);
            }
        }
        DelayHistograms { classes: parents }
    }

    pub(super) fn remove_class(&mut self, class_id: ClassId) {
        self.classes.remove(class_id);
    }

    /// Returns the delay window of `class_id` and starts an empty one.
    pub(super) fn take_window(&mut self, class_id: ClassId) -> DelayWindow {
        self.classes.get_mut(class_id).map(|class| std::mem::take(&mut class.window)).unwrap_or_default()
    }

    fn get_histogram(&self, class_id: ClassId) -> Option<&Histogram<u64>> {
        self.classes.get(class_id)?.histogram.as_deref()
    }

    /// Returns the significant digits of the percentiles of `class_id`, or 0 if they are only upper bounds.
    pub(super) fn get_significant_digits(&self, class_id: ClassId) -> u8 {
        self.get_histogram(class_id).map_or(0, Histogram::sigfig)
    }

    /// Returns the buckets of `class_id`, which are empty if the class has had no sample.
    pub(super) fn get_buckets(&self, class_id: ClassId) -> DelayBuckets {
        self.classes.get(class_id).map(|class| class.buckets.clone()).unwrap_or_default()
    }

    /// Returns the percentiles of `class_id`, clamped to the exact minimum and maximum delay in `counters`. Without a
    /// histogram they are bucket bounds, and without samples the maximum. All are 0 if no packet was sent.
    pub(super) fn summarize_class(&self, class_id: ClassId, counters: &ClassCounters) -> DelaySummary {
        if counters.tx_packets == 0 {
            return DelaySummary::default();
        }
        let min = counters.min_delay;
        let max = counters.max_delay;
        let buckets = self.get_buckets(class_id);
        let find_quantile = |quantile| match self.get_histogram(class_id) {
            Some(histogram) => histogram.value_at_quantile(quantile).clamp(min, max),
            None if buckets.total_count() > 0 => buckets.find_quantile_bound(quantile).clamp(min, max),
            None => max,
        };
        DelaySummary { min, p50: find_quantile(0.5), p99: find_quantile(0.99), max }
    }
}
