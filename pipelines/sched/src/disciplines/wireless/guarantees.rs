//! Computes how lossy channels reduce the guarantees of the wireless disciplines.
//!
//! A class's *channel* is the path to its receiver; it is *lossy* if transmission attempts on it can fail. A class's
//! *share* is its weight divided by the total weight.

use crate::{ClassSpec, Guarantee, GuaranteeLimitation, Level};

/// Returns the classes of `level` that have a positive weight and a lossy channel.
pub(super) fn iter_lossy_classes<'a>(level: &Level<'a>) -> impl Iterator<Item = &'a ClassSpec> + use<'a> {
    level.classes.iter().filter(|class| class.has_lossy_channel && class.weight > 0.0)
}

/// Returns the fraction of the link that remains when every lossy class retries as often as the `RetryPacer` allows.
pub(super) fn compute_usable_link_fraction(level: &Level) -> f64 {
    let total_weight: f64 = level.each_weight().sum();
    let wasted = |class: &ClassSpec| {
        let bytes_per_retry_period = class.retry_period.as_secs_f64() * level.link.rate.0 as f64 / 8.0;
        (level.largest() / bytes_per_retry_period).min(class.weight / total_weight)
    };
    1.0 - iter_lossy_classes(level).map(wasted).sum::<f64>()
}

/// Returns the guarantee of `class` if it receives `retained_fraction` of its `share` after `latency` bytes of link
/// time.
pub(super) fn compute_reduced_guarantee(
    level: &Level,
    class: &ClassSpec,
    share: f64,
    retained_fraction: f64,
    latency: f64,
) -> Guarantee {
    let limited_by = (retained_fraction < 1.0).then_some(GuaranteeLimitation::OtherLossyChannels);
    // The threshold absorbs rounding errors in shares that should sum to 1.
    if retained_fraction > 1e-9 {
        Guarantee { limited_by, ..level.latency_rate(class, share * retained_fraction, latency) }
    } else {
        Guarantee { limited_by, ..Guarantee::default() }
    }
}
