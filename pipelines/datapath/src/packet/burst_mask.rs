//! A subset of a burst's packets, built without branches.

use super::handle::BURST_SIZE;

/// A set of indices into a burst: bit `n` is index `n`.
#[derive(Clone, Copy, Default)]
pub(crate) struct BurstMask(u32);

const _: () = assert!(BURST_SIZE == u32::BITS as usize);

impl BurstMask {
    /// Calls `fast_path` on each of `items`, and returns the indices for which it returned false.
    ///
    /// When IPv4 and IPv6 are interleaved, a branch on the result is mispredicted half of the time. The loop is
    /// therefore branchless after the first miss.
    #[inline(always)]
    pub(crate) fn run_fast_path<T>(
        items: impl Iterator<Item = T>,
        mut fast_path: impl FnMut(T) -> bool,
    ) -> BurstMask {
        let mut items = items.enumerate();
        let mut misses = BurstMask::default();
        for (index, item) in items.by_ref() {
            if !fast_path(item) {
                misses.insert_if(index, true);
                break;
            }
        }
        for (index, item) in items {
            misses.insert_if(index, !fast_path(item));
        }
        misses
    }

    /// Returns the indices of the `items` that satisfy `predicate`.
    #[inline(always)]
    pub(crate) fn from_predicate<T>(
        items: impl DoubleEndedIterator<Item = T>,
        predicate: impl Fn(T) -> bool,
    ) -> BurstMask {
        BurstMask(items.rfold(0, |bits, item| 2 * bits + u32::from(predicate(item))))
    }

    #[inline(always)]
    pub(crate) fn is_empty(self) -> bool {
        self.0 == 0
    }

    #[inline(always)]
    pub(crate) fn insert_if(&mut self, index: usize, condition: bool) {
        self.0 |= u32::from(condition) << (index % BURST_SIZE);
    }

    /// Yields the indices in ascending order.
    #[inline(always)]
    pub(crate) fn iter(self) -> impl Iterator<Item = usize> {
        let mut remaining = self.0;
        std::iter::from_fn(move || {
            let index = std::num::NonZero::new(remaining)?.trailing_zeros();
            remaining &= remaining - 1;
            Some(index as usize)
        })
    }
}
