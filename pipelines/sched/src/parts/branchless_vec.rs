//! A fixed-capacity vector with a branchless conditional push.

/// Holds up to `N` items, where `N` is a power of two. The push condition is often unpredictable, so every item is
/// written, and the length is incremented only if the condition holds.
#[derive(Debug)]
pub struct BranchlessVec<T, const N: usize> {
    items: [T; N],
    count: usize,
}

impl<T: Copy + Default, const N: usize> Default for BranchlessVec<T, N> {
    fn default() -> Self {
        Self { items: [T::default(); N], count: 0 }
    }
}

impl<T, const N: usize> BranchlessVec<T, N> {
    /// Returns how many more items can be pushed without overwriting any.
    #[inline(always)]
    pub fn remaining_capacity(&self) -> usize {
        N.saturating_sub(self.count)
    }

    /// Appends `item` if `condition` is true. If the vector is full, an earlier item is overwritten regardless of
    /// `condition`.
    #[inline(always)]
    pub fn push_if(&mut self, item: T, condition: bool) {
        self.items[self.count % N] = item;
        self.count += usize::from(condition);
    }

    /// Returns the stored items.
    #[inline(always)]
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.items[..self.count.min(N)].iter()
    }

    /// Clears the vector, and returns the items that it held.
    #[inline(always)]
    pub fn take_all(&mut self) -> &[T] {
        &self.items[..std::mem::take(&mut self.count).min(N)]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn push_beyond_capacity_overwrites_oldest_items() {
        let mut list = BranchlessVec::<u32, 4>::default();
        for item in 0..6 {
            list.push_if(item, true);
        }
        assert_eq!((list.remaining_capacity(), list.iter().count()), (0, 4));
        assert_eq!(list.take_all(), [4, 5, 2, 3]);
        assert_eq!(list.remaining_capacity(), 4);
    }
}
