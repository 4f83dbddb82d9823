//! The shape of a class tree.

use fairswitch_units::{Nanos, Rate};

use crate::{ClassId, ClassSpec, ClassSpecSource, Level, Link, Scheduler};

/// The children of one parent, or a port's topmost classes.
#[derive(Clone)]
pub struct Family {
    /// It is absent for the topmost classes.
    pub parent: Option<ClassId>,
    /// The discipline that chooses among them.
    pub scheduler: Scheduler,
    /// Their ids on the port. Their discipline knows them by their places in this list.
    pub class_ids: Vec<ClassId>,
}

impl Family {
    /// Calls `with` on the family as a flat port that is served at `rate`, late by at most `stall`. `classes` are
    /// those of the whole port.
    pub fn as_level<T>(
        &self,
        link: &Link,
        classes: &(impl ClassSpecSource + ?Sized),
        (rate, stall): (Rate, Nanos),
        with: impl FnOnce(&Level) -> T,
    ) -> T {
        let mut classes: Vec<ClassSpec> = self.class_ids.iter().map(|&id| classes.get_spec(id)).collect();
        let weights = Level::new(*link, &classes).weights;
        for class in classes.iter_mut().filter(|class| !class.is_live() && !class.is_unused) {
            class.weight = class.weight.clamp(weights.min_weight(), weights.total_weight());
        }
        with(&Level { link: Link { rate, ..*link }, classes: &classes, weights, stall, is_in_tree: true })
    }

    /// The most that the family can send.
    pub fn fastest(&self, link: &Link, classes: &(impl ClassSpecSource + ?Sized)) -> Rate {
        self.parent.map_or(link.rate, |parent| classes.get_spec(parent).effective_max_rate)
    }

    /// The sum of its reservations.
    pub fn reserved(&self, classes: &(impl ClassSpecSource + ?Sized)) -> Rate {
        Rate(self.class_ids.iter().map(|&id| classes.get_spec(id).min_rate().0).fold(0, u64::saturating_add))
    }
}
