//! A set of segment numbers stored as ranges, for a receiver's out-of-order data and a sender's SACK state.

use std::{collections::BTreeMap, ops::Range};

/// Disjoint, non-adjacent half-open ranges, as a map from start to end.
#[derive(Default)]
pub(super) struct RangeSet(BTreeMap<u32, u32>);

impl RangeSet {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn find_containing_range(&self, number: u32) -> Option<Range<u32>> {
        let (&start, &end) = self.0.range(..=number).next_back()?;
        (number < end).then_some(start..end)
    }

    /// Adds `range`, and calls `on_added` in ascending order with each number that was not in the set. Numbers
    /// already present cost no time.
    pub(super) fn insert(&mut self, range: Range<u32>, mut on_added: impl FnMut(u32)) {
        if range.is_empty() {
            return;
        }
        let preceding = self.0.range(..=range.start).next_back().filter(|&(_, &end)| end >= range.start);
        let start = preceding.map_or(range.start, |(&start, _)| start);
        let mut covered = start;
        while let Some((&from, &to)) = self.0.range(start..=range.end).next() {
            (covered..from).for_each(&mut on_added);
            covered = to;
            self.0.remove(&from);
        }
        (covered..range.end).for_each(on_added);
        self.0.insert(start, covered.max(range.end));
    }

    /// Removes the range that starts at `first` and returns its end. Returns `first` if no range starts there.
    pub(super) fn remove_range_at(&mut self, first: u32) -> u32 {
        self.0.remove(&first).unwrap_or(first)
    }
}
