//! Records the flow hash of first fragments, so that later fragments, which have no ports, join the same flow.

use std::cell::Cell;

const ENTRY_COUNT: usize = 2048;

/// A direct-mapped cache. Each entry has the upper half of a datagram's key, and its flow hash.
pub(crate) struct FragmentFlowCache(Box<[Cell<(u32, u32)>]>);

impl Default for FragmentFlowCache {
    fn default() -> Self {
        Self(vec![Cell::new((0, 0)); ENTRY_COUNT].into())
    }
}

impl FragmentFlowCache {
    /// Records `flow` for the datagram whose addresses and identification hash to `key`.
    pub(super) fn insert(&self, key: u64, flow: u32) {
        self.0[key as usize % ENTRY_COUNT].set(((key >> 32) as u32, flow));
    }

    /// Returns the flow hash that was recorded for `key`, unless another datagram has evicted it.
    pub(super) fn get(&self, key: u64) -> Option<u32> {
        let (tag, flow) = self.0[key as usize % ENTRY_COUNT].get();
        (tag == (key >> 32) as u32).then_some(flow)
    }
}
