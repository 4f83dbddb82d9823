//! Settings that many classes have in common. Each *profile* is stored once, and a class keeps only its index.

use std::ops::{Deref, DerefMut};

use super::Table;

/// The profiles of a running port, with preallocated spare slots for live changes.
pub struct ProfileTable<T> {
    table: Table<T>,
    /// The number of used slots. The remaining slots are spare.
    used_count: u32,
}

impl<T: Copy> ProfileTable<T> {
    /// Creates a table of `profiles` followed by `spare_slots` unused slots. If `profiles` is empty, the table has
    /// no slots.
    pub fn new(profiles: &[T], spare_slots: usize) -> Self {
        let spare_slots =
            profiles.first().into_iter().flat_map(|first| std::iter::repeat_n(first, spare_slots));
        Self {
            table: profiles.iter().chain(spare_slots).copied().collect(),
            used_count: profiles.len() as u32,
        }
    }

    /// Copies `profiles` into spare slots, and returns the index of the first.
    ///
    /// # Panics
    /// If fewer than `profiles.len()` spare slots remain.
    pub fn append(&mut self, profiles: &[T]) -> u32 {
        let first = self.used_count;
        (*self.table)[first as usize..][..profiles.len()].copy_from_slice(profiles);
        self.used_count += profiles.len() as u32;
        first
    }
}

impl<T> Deref for ProfileTable<T> {
    type Target = Table<T>;

    #[inline(always)]
    fn deref(&self) -> &Table<T> {
        &self.table
    }
}

impl<T> DerefMut for ProfileTable<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Table<T> {
        &mut self.table
    }
}
