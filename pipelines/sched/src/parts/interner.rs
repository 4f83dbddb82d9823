//! Deduplication of values, so that classes with equal settings store one index each.

use std::hash::Hash;

use foldhash::HashMap;

/// Assigns consecutive indices to distinct values. Unlike the other containers, it allocates on insertion.
pub struct Interner<T> {
    values: Vec<T>,
    indices: HashMap<T, u32>,
}

impl<T> Default for Interner<T> {
    fn default() -> Self {
        Self { values: Vec::new(), indices: HashMap::default() }
    }
}

impl<T: Copy + Eq + Hash> Interner<T> {
    /// Returns the index of `value`, adding it if it is new.
    pub fn intern(&mut self, value: T) -> u32 {
        *self.indices.entry(value).or_insert_with(|| {
            self.values.push(value);
            self.values.len() as u32 - 1
        })
    }

    /// Returns the distinct values in index order.
    pub fn into_vec(self) -> Vec<T> {
        self.values
    }
}
