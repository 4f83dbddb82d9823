//! The set of classes that one instance of a discipline schedules.

use fairswitch_units::{Nanos, Size};

use crate::{ClassSpec, Link, Weights};

/// The classes that compete for one link: those of a flat port, or the children of one parent.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct Level<'a> {
    /// For the children of a parent, the link has the parent's rate.
    pub link: Link,
    /// The classes, indexed by class id.
    pub classes: &'a [ClassSpec],
    /// The scale that converts the classes' weights to integers.
    pub weights: Weights,
    /// In a tree, how far the service of the classes' parent can lag behind the link's rate.
    pub stall: Nanos,
    /// Whether the level is part of a tree. A tree may have thousands of levels, and rebuilds one when a weight in
    /// it changes.
    pub(crate) is_in_tree: bool,
}

impl<'a> Level<'a> {
    /// Creates the level of a flat port with `classes` on `link`.
    pub fn new(link: Link, classes: &'a [ClassSpec]) -> Self {
        let weights =
            Weights::from_weights(classes.iter().filter(|class| class.is_live()).map(|class| class.weight));
        Self::with_weights(link, classes, weights)
    }

    /// Creates the level of a flat port with `classes` on `link`, reusing the existing scale `weights`.
    pub fn with_weights(link: Link, classes: &'a [ClassSpec], weights: Weights) -> Self {
        Level { link, classes, weights, stall: Nanos(0), is_in_tree: false }
    }

    /// Returns the number of class ids, including unused ones.
    pub fn class_count(&self) -> usize {
        self.classes.len()
    }

    /// Returns the weights in class id order.
    pub fn each_weight(&self) -> impl Iterator<Item = f64> + use<'a> {
        self.classes.iter().map(|class| class.weight)
    }

    /// Returns the maximum FIFO count of a calendar queue, so that a tree's memory is proportional to its class
    /// count rather than its level count.
    pub(crate) fn max_calendar_fifos(&self) -> u64 {
        if self.is_in_tree { (2 * self.class_count() as u64).max(256).next_power_of_two() } else { u64::MAX }
    }

    /// Returns the number of classes that have a `delay`.
    pub(crate) fn count_real_time_classes(&self) -> usize {
        self.classes.iter().filter(|class| class.timing.is_some()).count()
    }

    /// Returns the transmission time of the largest packet at the lowest reserved rate, or 0 without reservations.
    /// This is the longest time that a reservation needs to accumulate tokens for one packet.
    pub(crate) fn compute_max_grant_interval(&self) -> Nanos {
        let min_rate = self.classes.iter().filter_map(|class| Some(class.contract?.rate)).min();
        min_rate.map_or(Nanos(0), |rate| rate.compute_tx_time(Size(self.link.max_cost.into())))
    }
}
