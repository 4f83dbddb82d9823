//! The guarantee of a class: its service curve, reduced by its queue limit, policer, channel and AQM.
//!
//! A *service curve* is a rate and the latency by which service can lag behind it. A *contract* is a class's token
//! bucket (`min_rate` and `burst`), and traffic within it *conforms*.

use fairswitch_sched::{ClassSpec, Guarantee, GuaranteeLimitation, Timing};
use fairswitch_units::{Nanos, Rate, Size};
use serde::{Deserialize, Serialize};

use super::{buffer_requirement::BufferRequirement, class_tree::ClassTree};
use crate::config::{AqmKind, ClassConfig, Exceed};

/// Defines `$module` for `#[serde(with)]`. It represents an `Option<$quantity>` as a plain integer or `null`.
macro_rules! define_integer_format {
    ($module:ident, $quantity:ident) => {
        mod $module {
            use fairswitch_units::$quantity;
            use serde::{Deserialize, Deserializer, Serialize, Serializer};

            pub(super) fn serialize<S: Serializer>(
                value: &Option<$quantity>,
                serializer: S,
            ) -> Result<S::Ok, S::Error> {
                value.map(|value| value.0).serialize(serializer)
            }

            pub(super) fn deserialize<'de, D: Deserializer<'de>>(
                deserializer: D,
            ) -> Result<Option<$quantity>, D::Error> {
                Ok(Option::<u64>::deserialize(deserializer)?.map($quantity))
            }
        }
    };
}

define_integer_format!(bits_per_second, Rate);
define_integer_format!(nanoseconds, Nanos);

/// The service that a class gets, whatever the other classes send.
///
/// It serializes as the `guaranteed` object of `check`, `explain` and reports, where `null` means no guarantee.
/// The fields that are not in that object deserialize as their defaults.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct EffectiveGuarantee {
    /// A class that offers at most this rate, evenly, loses no packet. A class that always has an eligible packet
    /// gets at least this rate.
    #[serde(rename = "rate_bps", default, with = "bits_per_second")]
    pub rate: Option<Rate>,
    /// How far the service of a backlogged class can lag behind `rate`, apart from the size of its own packets.
    #[serde(skip)]
    pub latency: Nanos,
    /// The longest wait of a packet before its transmission starts, while the class conforms to its contract.
    #[serde(rename = "delay_ns", default, with = "nanoseconds")]
    pub delay: Option<Nanos>,
    /// The largest difference between the waits of two conforming packets.
    #[serde(rename = "jitter_ns", default, with = "nanoseconds")]
    pub jitter: Option<Nanos>,
    /// The class's `min_rate` and `burst`. A burst of 0 lets packets conform one at a time.
    #[serde(skip)]
    pub contract: Option<(Rate, Size)>,
    /// Whether traffic within the contract is never dropped.
    #[serde(skip)]
    pub is_contract_lossless: bool,
    /// Why `rate` is less than the class's share of the link, if it is.
    pub limited_by: Option<String>,
}

/// Lowers the rate of `curve` to `max_rate` if it is higher, and then records `cause`.
fn clamp_rate(curve: &mut Guarantee, max_rate: Rate, cause: Option<GuaranteeLimitation>) {
    if max_rate < curve.rate {
        curve.rate = max_rate;
        curve.limited_by = cause;
    }
}

/// Returns `rate` scaled by `available / required`, but at most `rate`.
fn scale_rate(rate: Rate, available: u64, required: u64) -> Rate {
    Rate((u128::from(rate.0) * u128::from(available.min(required)) / u128::from(required.max(1))) as u64)
}

impl EffectiveGuarantee {
    /// Computes the guarantee of the class of `tree` that has the configuration `class`, `spec` and service `curve`.
    pub(super) fn new(tree: &ClassTree, class: &ClassConfig, spec: &ClassSpec, mut curve: Guarantee) -> Self {
        let link = tree.link();
        let required = BufferRequirement::new(spec, curve, link);
        let full_rate = curve.rate;
        let max_cost = u64::from(link.max_cost());
        let mut is_lossless = !spec.is_parent;
        if !spec.is_parent {
            let rate_for_packets = |packets: u32| scale_rate(full_rate, packets.into(), required.packets);
            // Below two frames, a limit in bytes is sure to hold only the one packet that always fits.
            let limited_rate = scale_rate(
                full_rate,
                spec.limit.bytes.saturating_sub(2 * max_cost),
                curve.compute_lag_bytes(),
            )
            .max(rate_for_packets(1));
            let rate_for_bytes = if class.limit.is_none() || spec.limit.bytes >= required.bytes {
                full_rate
            } else {
                limited_rate
            };
            let queue_rate = rate_for_bytes.min(rate_for_packets(spec.limit.packets));
            clamp_rate(&mut curve, queue_rate, Some(GuaranteeLimitation::QueueLimit));
            let buffer_rate = rate_for_packets(spec.buffer_reservation.packets);
            clamp_rate(&mut curve, buffer_rate, Some(GuaranteeLimitation::BufferSize));
            let packets = u64::from(spec.limit.packets.min(spec.buffer_reservation.packets));
            is_lossless =
                packets >= required.contract_packets && spec.limit.bytes >= spec.max_conforming_backlog_bytes;
        }
        if let Some(police) = class.police.as_ref().filter(|police| police.exceed == Exceed::Drop) {
            let burst = police.compute_bucket_depth(class, link.full_frame());
            clamp_rate(&mut curve, police.rate, None);
            if burst < 2 * max_cost {
                clamp_rate(&mut curve, Rate(police.rate.0 / 2), Some(GuaranteeLimitation::MeterBurst));
            }
            is_lossless &= burst >= spec.burst;
        }
        if spec.has_lossy_channel {
            clamp_rate(&mut curve, Rate(0), Some(GuaranteeLimitation::LossyChannel));
        }
        // Any number of other flows' packets can overtake one flow's, and retries can take any time.
        let is_unbounded =
            class.aqm == Some(AqmKind::FqCodel) || (spec.has_lossy_channel && spec.timing.is_none());
        let delay = if is_unbounded { None } else { curve.delay };
        let add_idle_sleep = |wait: Nanos| Nanos(wait.0.saturating_add(tree.max_idle_sleep().0));
        EffectiveGuarantee {
            rate: Some(curve.rate).filter(|rate| rate.0 > 0),
            latency: add_idle_sleep(curve.latency),
            delay: delay.map(add_idle_sleep),
            jitter: spec.timing.map(Timing::window_length).or(delay).map(add_idle_sleep),
            contract: spec.contract.map(|contract| (contract.rate, Size(contract.burst))),
            is_contract_lossless: is_lossless
                && spec.contract.is_some_and(|contract| contract.rate <= curve.rate),
            limited_by: curve.limited_by.map(|cause| cause.to_string()),
        }
    }
}
