//! Limits the link time that failed transmission attempts can use.

use fairswitch_units::{Nanos, Rate};

use crate::{ClassId, Level, parts::Table};

/// Computes retry delays for a discipline that does not charge for failed attempts. A lagging class is served first
/// at each retry, so with a short `retry_period` a dead channel would otherwise occupy the whole link.
pub(super) struct RetryPacer {
    link_rate: Rate,
    weights: Table<f64>,
    total_weight: f64,
}

impl RetryPacer {
    pub(super) fn new(level: &Level) -> Self {
        Self {
            link_rate: level.link.rate,
            weights: level.each_weight().collect(),
            total_weight: level.each_weight().sum(),
        }
    }

    /// Returns the transmission time of `cost` bytes at the weighted share of `class_id`, capped at one hour.
    pub(super) fn compute_retry_delay(&self, class_id: ClassId, cost: u32) -> Nanos {
        let rate = self.link_rate.0 as f64 * self.weights[class_id] / self.total_weight;
        Nanos(((f64::from(cost) * 8e9 / rate).ceil() as u64).min(3600 * Nanos::SECOND.0))
    }

    pub(super) fn set_weight(&mut self, class_id: ClassId, weight: f64) {
        self.total_weight += weight - std::mem::replace(&mut self.weights[class_id], weight);
    }
}
