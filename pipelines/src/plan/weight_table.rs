//! The sum and range of a port's weights, which a live change of one weight updates without visiting the classes.

use std::collections::BTreeMap;

use fairswitch_sched::{MAX_WEIGHT_RATIO, Weights};

use super::{
    buffer_requirement::WEIGHT_DRIFT_DIVISOR,
    class_list::{PlannedClass, compute_implicit_weight},
};
use crate::config::ConfigError;

/// A summary of the weights of a port's members: its configured classes and any implicit default class.
pub(crate) struct WeightTable {
    /// The scale that the discipline uses. Its total is the sum at the time when the port was planned.
    scale: Weights,
    /// The current sum of the weights.
    total_weight: f64,
    /// The number of members with each weight above 0. The keys are `f64::to_bits`, which sort as the weights do.
    counts: BTreeMap<u64, u32>,
    has_changed: bool,
}

impl WeightTable {
    /// Summarizes the weights of `members`. Fails if two nonzero weights differ by more than [`MAX_WEIGHT_RATIO`].
    pub(super) fn new(members: &[PlannedClass]) -> Result<Self, ConfigError> {
        let iter_weights = || members.iter().map(|member| member.class.weight());
        let mut counts = BTreeMap::new();
        for weight in iter_weights().filter(|&weight| weight > 0.0) {
            *counts.entry(weight.to_bits()).or_default() += 1;
        }
        let scale = Weights::from_weights(iter_weights());
        let table = Self { scale, total_weight: scale.total_weight(), counts, has_changed: false };
        let [min_weight, _] = table.get_range();
        if let Some(index) = iter_weights().position(|weight| !Weights::is_ratio_valid(min_weight, weight)) {
            let message = format!(
                "its weight is more than {MAX_WEIGHT_RATIO:e} times the lightest, {min_weight}: give the lightest 0 instead"
            );
            let name = &members[index].class.name;
            return Err(ConfigError::for_key("weight", message).with_list_entry("class", index, name));
        }
        Ok(table)
    }

    pub(super) fn scale(&self) -> Weights {
        self.scale
    }

    /// Whether a weight has changed since the port was planned, which makes the guarantees in its specs stale.
    pub(super) fn has_changed(&self) -> bool {
        self.has_changed
    }

    /// Returns the smallest and the largest weight above 0. Both are 1 if there is none.
    pub(crate) fn get_range(&self) -> [f64; 2] {
        [self.counts.first_key_value(), self.counts.last_key_value()]
            .map(|entry| entry.map_or(1.0, |(&bits, _)| f64::from_bits(bits)))
    }

    /// Whether changing one weight from `old` to `new` would change `implicit`, the weight of the implicit default class.
    pub(super) fn would_change_implicit_weight(&self, old: f64, new: f64, implicit: f64) -> bool {
        // Find the weight range of the classes that are neither changing nor implicit.
        let is_other = |&(&bits, &count): &(&u64, &u32)| {
            count > u32::from(bits == old.to_bits()) + u32::from(bits == implicit.to_bits())
        };
        let range = [self.counts.iter().find(is_other), self.counts.iter().rfind(is_other)];
        let others = range.into_iter().flatten().map(|(&bits, _)| f64::from_bits(bits));
        compute_implicit_weight(others.chain([new])) != implicit
    }

    /// Changes one weight from `old` to `new`, both above 0, if the scale permits that and `admit` then returns a
    /// value, which is returned. Otherwise the table is unchanged. The sum of the weights must stay within `0.5 /
    /// WEIGHT_DRIFT_DIVISOR` of the planned sum, as a fraction.
    pub(super) fn try_change_weight<T>(
        &mut self,
        old: f64,
        new: f64,
        admit: impl FnOnce() -> Option<T>,
    ) -> Option<T> {
        // The other classes' allowances and the default quantum were computed from the sum of the weights.
        let total_weight = self.total_weight + new - old;
        if (total_weight / self.scale.total_weight() - 1.0).abs() > 0.5 / WEIGHT_DRIFT_DIVISOR as f64 {
            return None;
        }
        self.move_count(old, new);
        let [min_weight, max_weight] = self.get_range();
        if let Some(scale) = self.scale.with_min_weight(min_weight)
            && Weights::is_ratio_valid(min_weight, max_weight)
            && let Some(admitted) = admit()
        {
            self.scale = scale;
            self.total_weight = total_weight;
            self.has_changed = true;
            return Some(admitted);
        }
        self.move_count(new, old);
        None
    }

    /// Counts one member under the weight `new` instead of `old`.
    fn move_count(&mut self, old: f64, new: f64) {
        *self.counts.entry(new.to_bits()).or_default() += 1;
        if let Some(count) = self.counts.remove(&old.to_bits()).filter(|&count| count > 1) {
            self.counts.insert(old.to_bits(), count - 1);
        }
    }
}
