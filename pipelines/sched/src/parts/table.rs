//! An array that the data path indexes by class id or by slot.

use std::ops::{Deref, DerefMut, Index, IndexMut};

use super::prefetch;

/// A fixed-length array with 32-bit indices, and bounds checks that are optimized for code size.
#[derive(Clone, Debug)]
pub struct Table<T>(Box<[T]>);

/// Reports a failed bounds check. It takes no arguments, so loops need not keep the index and length in registers
/// for it.
#[cold]
#[inline(never)]
fn panic_out_of_range() -> ! {
    panic!("table index (class id or packet slot) is out of range")
}

impl<T> FromIterator<T> for Table<T> {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        Self(items.into_iter().collect())
    }
}

impl<T> Table<T> {
    /// Creates a table of `length` copies of `item`. Every page is written, so that no lcore takes a page fault.
    pub fn filled(item: T, length: usize) -> Self
    where
        T: Clone,
    {
        // Without `black_box`, a zero fill could become a lazily mapped allocation.
        std::iter::repeat_n(std::hint::black_box(item), length).collect()
    }

    /// The item at `index`, if there is one.
    #[inline(always)]
    pub fn get(&self, index: u32) -> Option<&T> {
        self.0.get(index as usize)
    }

    /// Returns a mutable reference to the item at `index`, if there is one.
    #[inline(always)]
    pub fn get_mut(&mut self, index: u32) -> Option<&mut T> {
        self.0.get_mut(index as usize)
    }

    /// Borrows the items for several consecutive writes. The compiler cannot prove that a write leaves the table's
    /// pointer and length unchanged, and would otherwise reload both after each write.
    #[inline(always)]
    pub(crate) fn as_rows_mut(&mut self) -> RowsMut<'_, T> {
        RowsMut(&mut self.0)
    }

    /// Prefetches the item at `index`, which may be out of range.
    #[inline(always)]
    pub fn prefetch(&self, index: u32) {
        // An address that is not mapped would cost a walk of the page tables each time.
        self.prefetch_existing(index.min(self.0.len() as u32));
    }

    /// Prefetches the item at `index` without clamping, which saves instructions. An out-of-range index costs only
    /// time.
    #[inline(always)]
    pub fn prefetch_existing(&self, index: u32) {
        let item = self.0.as_ptr().wrapping_add(index as usize);
        for offset in (0..size_of::<T>()).step_by(64) {
            prefetch(item.wrapping_byte_add(offset));
        }
    }
}

impl<T> Deref for Table<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T> DerefMut for Table<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

impl<T> Index<u32> for Table<T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, index: u32) -> &T {
        self.0.get(index as usize).unwrap_or_else(|| panic_out_of_range())
    }
}

impl<T> IndexMut<u32> for Table<T> {
    #[inline(always)]
    fn index_mut(&mut self, index: u32) -> &mut T {
        self.0.get_mut(index as usize).unwrap_or_else(|| panic_out_of_range())
    }
}

/// A mutable borrow of the items of a [`Table`].
pub(crate) struct RowsMut<'a, T>(&'a mut [T]);

impl<'a, T> RowsMut<'a, T> {
    /// Returns the item at `index` for the lifetime of the borrow. Panics if `index` is out of range.
    #[inline(always)]
    pub(crate) fn into_row(self, index: u32) -> &'a mut T {
        self.0.get_mut(index as usize).unwrap_or_else(|| panic_out_of_range())
    }

    #[inline(always)]
    pub(crate) fn row_mut(&mut self, index: u32) -> &mut T {
        RowsMut(self.0).into_row(index)
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    /// Returns the calling thread's minor page fault count.
    fn read_page_fault_count() -> u64 {
        let status = std::fs::read_to_string("/proc/thread-self/stat").unwrap();
        status.rsplit_once(')').unwrap().1.split_whitespace().nth(7).unwrap().parse().unwrap()
    }

    #[test]
    fn zero_filled_table_is_prefaulted() {
        let mut table = Table::filled(0u64, 8 << 20);
        let before = read_page_fault_count();
        for word in table.iter_mut().step_by(512) {
            *word = 1;
        }
        std::hint::black_box(&table);
        assert!(read_page_fault_count() - before < 16);
    }
}
