//! Computes the quantum: how much a class may send per round. The data path, the guarantees and the ceilings all use
//! these values.
//!
//! Without `quantum` in the configuration, the class with the minimum weight gets one full frame per round, unless
//! the round would then be so long that the buffer could not hold its arrivals. In that case all quanta are scaled
//! down together, to fractions of a byte if necessary.

use crate::Level;

/// A default round is limited to the larger of `ROUND_FRAMES_PER_CLASS` minimum-size frames per class and
/// `BASE_ROUND_FRAMES` in total.
const ROUND_FRAMES_PER_CLASS: f64 = 4.0;
const BASE_ROUND_FRAMES: f64 = 1024.0;
/// Replaces `BASE_ROUND_FRAMES` for a round that is counted in packets, which may be large.
const BASE_ROUND_PACKETS: f64 = 256.0;

/// Converts weights to quanta, in bytes or in packets.
#[derive(Clone, Copy, Debug)]
pub(crate) struct QuantumScale {
    quantum_per_weight: f64,
    /// The quantum of classes of weight 0, which have a separate round.
    zero_weight_quantum: f64,
    /// The sum of the quanta of all classes with a positive weight.
    round_size: f64,
}

impl QuantumScale {
    /// Gives the reference weight `min_quantum`, or less if a round would then exceed `max_round_size`.
    fn new(level: &Level, min_quantum: f64, max_round_size: f64) -> Self {
        let weights = &level.weights;
        let quantum_per_weight =
            (min_quantum / weights.reference_weight()).min(max_round_size / weights.total_weight());
        Self {
            quantum_per_weight,
            zero_weight_quantum: min_quantum,
            round_size: quantum_per_weight * level.each_weight().sum::<f64>(),
        }
    }

    /// Creates the scale of `level` for a discipline that counts bytes.
    pub(crate) fn in_bytes(level: &Level) -> Self {
        match level.link.quantum {
            Some(quantum) => Self::new(level, quantum.into(), f64::INFINITY),
            None => {
                Self::new(level, level.link.full_frame_cost.into(), compute_max_default_round_bytes(level))
            }
        }
    }

    /// Creates the scale of `level` for a discipline that counts packets.
    pub(crate) fn in_packets(level: &Level) -> Self {
        Self::new(
            level,
            1.0,
            BASE_ROUND_PACKETS.max(ROUND_FRAMES_PER_CLASS * level.weights.weighted_class_count()),
        )
    }

    /// Returns the quantum of a class of `weight`.
    pub(crate) fn compute_quantum(self, weight: f64) -> f64 {
        if weight > 0.0 { weight * self.quantum_per_weight } else { self.zero_weight_quantum }
    }

    pub(crate) fn round_size(self) -> f64 {
        self.round_size
    }

    /// Returns the number of fraction bits available in a counter that must also hold `max_units`.
    pub(crate) fn compute_fraction_bits(self, max_units: f64) -> u32 {
        let max_units = max_units.max(2.0 * self.round_size).max(self.zero_weight_quantum);
        (60.0 - max_units.log2().ceil()).clamp(0.0, 40.0) as u32
    }

    /// Returns the quantum of `weight` in fixed point with `fraction_bits`. Nearly integral values are rounded,
    /// because weights such as 0.1 are inexact in binary.
    pub(crate) fn compute_fixed_point_quantum(self, weight: f64, fraction_bits: u32) -> i64 {
        let units = self.compute_quantum(weight);
        let units = if (units - units.round()).abs() < 1e-9 * units { units.round() } else { units };
        (units * (1u64 << fraction_bits) as f64).ceil() as i64
    }
}

/// Returns the maximum size of a round in bytes when the configuration sets no `quantum`.
fn compute_max_default_round_bytes(level: &Level) -> f64 {
    BASE_ROUND_FRAMES.max(ROUND_FRAMES_PER_CLASS * level.weights.weighted_class_count())
        * f64::from(level.link.min_cost)
}

/// Returns the bytes per slot of a precomputed service order. A class gets one slot at a time, regardless of its
/// weight.
pub(crate) fn compute_slot_bytes(level: &Level) -> f64 {
    let compute_max_slot_bytes =
        || (compute_max_default_round_bytes(level) / level.weights.weighted_class_count().max(1.0)).floor();
    level
        .link
        .quantum
        .map_or_else(|| compute_max_slot_bytes().min(level.link.full_frame_cost.into()), f64::from)
}

/// Returns each class's quantum in bytes, indexed by class id.
pub(crate) fn compute_class_quanta(level: &Level) -> Vec<f64> {
    let quantum = QuantumScale::in_bytes(level);
    level.each_weight().map(|weight| quantum.compute_quantum(weight)).collect()
}
