//! Converts floating-point weights to the integers that disciplines compute with.
//!
//! A *tag* is a packet's start or finish time in the virtual time of a fair queueing discipline.

/// The largest ratio between the weights of classes that compete.
pub const MAX_WEIGHT_RATIO: f64 = 1e9;

/// The scale of a set of weights. All fields except `min_weight` keep their values from when the discipline was
/// built, so that changing one weight affects only one class.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Weights {
    reference_weight: f64,
    min_weight: f64,
    total_weight: f64,
    weighted_class_count: u32,
}

impl Weights {
    /// The integer units of the reference weight. Rounding a weight to units has a relative error below 10^-6.
    const REFERENCE_UNITS: f64 = (1u64 << 20) as f64;

    /// The inverse of the reference weight.
    const REFERENCE_INVERSE: f64 = 32.0 * 26_771_144_400.0;
    /// The product of [`Weights::inverse`] and [`Weights::weight_to_units`], which is independent of the weight.
    pub(crate) const INVERSE_TIMES_UNITS: u128 = (Self::REFERENCE_INVERSE * Self::REFERENCE_UNITS) as u128;

    /// Creates the scale for `weights`, ignoring those that are 0.
    pub fn from_weights(weights: impl Iterator<Item = f64>) -> Self {
        let add = |(min_weight, total, count): (f64, f64, u32), weight: f64| {
            (min_weight.min(weight), total + weight, count + 1)
        };
        let (min_weight, total, count) = weights.filter(|&weight| weight > 0.0).fold((f64::MAX, 0.0, 0), add);
        let (min_weight, total) = if count > 0 { (min_weight, total) } else { (1.0, 1.0) };
        Self { reference_weight: min_weight, min_weight, total_weight: total, weighted_class_count: count }
    }

    /// Returns the minimum positive weight at the time when the discipline was built.
    pub(crate) fn reference_weight(&self) -> f64 {
        self.reference_weight
    }

    /// The sum of the weights when the discipline was built.
    pub fn total_weight(&self) -> f64 {
        self.total_weight
    }

    /// Returns the number of positive weights.
    pub(crate) fn weighted_class_count(&self) -> f64 {
        self.weighted_class_count.into()
    }

    /// Returns whether `max_weight / min_weight` is at most [`MAX_WEIGHT_RATIO`].
    pub fn is_ratio_valid(min_weight: f64, max_weight: f64) -> bool {
        max_weight <= min_weight * MAX_WEIGHT_RATIO * (1.0 + 1e-9)
    }

    /// Returns this scale with a new `min_weight`, or `None` if that differs from the reference weight by more than
    /// a factor of 64, beyond which the integers lose range or precision.
    pub fn with_min_weight(self, min_weight: f64) -> Option<Self> {
        (1.0 / 64.0..=64.0)
            .contains(&(min_weight / self.reference_weight))
            .then_some(Self { min_weight, ..self })
    }

    /// Returns the minimum positive weight.
    pub fn min_weight(&self) -> f64 {
        self.min_weight
    }

    /// Returns the tag increment per byte for a class of `weight`: from 2^10 for the maximum weight to 2^46 for the
    /// minimum. The scale is a multiple of every integer up to 26, so small integer weights give exact tags and
    /// exact ties. Weight 0 has no tags, and is treated as the minimum weight.
    pub fn inverse(&self, weight: f64) -> u64 {
        ((Self::REFERENCE_INVERSE * self.reference_weight
            / if weight > 0.0 { weight } else { self.min_weight })
        .round() as u64)
            .max(1)
    }

    /// Converts `weight` to integer units, where the reference weight is `REFERENCE_UNITS`.
    pub(crate) fn weight_to_units(&self, weight: f64) -> u64 {
        (weight / self.reference_weight * Self::REFERENCE_UNITS).round() as u64
    }
}

/// The initial virtual time. It is just below 2^64, so that every run exercises the wraparound.
pub(crate) const INITIAL_TAG: u64 = u64::MAX - 1000;

/// Returns the *finish key* of a packet of `cost` bytes with the start tag `start`: its finish tag, `start + cost *
/// inverse_weight`, plus a tie-breaking offset of about 10^-8 bytes. Ties go to the smaller `inverse_weight`, which
/// spaces packets most evenly.
#[inline(always)]
pub(crate) fn compute_finish_key(start: u64, cost: u32, inverse_weight: u64) -> u64 {
    start.wrapping_add(u64::from(cost) * inverse_weight + (inverse_weight >> 26))
}
