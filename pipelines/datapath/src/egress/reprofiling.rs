//! New shared settings for the leaves of a branch.

use std::hash::Hash;

use fairswitch_sched::{
    ClassId,
    parts::{Interner, ProfileTable},
};

use super::LeafSpec;

pub(super) struct Reprofiling<T> {
    profiles: Vec<T>,
    /// Each class, and its index into `profiles`.
    classes: Vec<(ClassId, u32)>,
}

impl<T: Copy + Eq + Hash> Reprofiling<T> {
    /// It leaves out the leaves that have no `profile`.
    pub(super) fn new(leaves: &[LeafSpec], profile: impl Fn(&LeafSpec) -> Option<T>) -> Self {
        let mut profiles = Interner::default();
        let class = |leaf: &LeafSpec| Some((leaf.class_id, profiles.intern(profile(leaf)?)));
        Reprofiling { classes: leaves.iter().filter_map(class).collect(), profiles: profiles.into_vec() }
    }

    /// How many spare places it takes.
    pub(super) fn size(&self) -> usize {
        self.profiles.len()
    }

    /// Adds its profiles to those of the `running` port, and gives each class with its index among them.
    pub(super) fn add_to(
        &self,
        running: &mut ProfileTable<T>,
    ) -> impl Iterator<Item = (ClassId, u32)> + use<'_, T> {
        let first = running.append(&self.profiles);
        self.classes.iter().map(move |&(class_id, profile)| (class_id, first + profile))
    }
}
