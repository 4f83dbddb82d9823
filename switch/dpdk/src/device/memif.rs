//! Keeps DPDK's memif driver from unmapping a departed peer's memory under an lcore.
//!
//! The driver marks the port as disconnected and at once unmaps, on DPDK's interrupt thread. It has no hook between
//! the two but `munmap` itself, which `dpdk-sys/unmap.c` therefore passes to [`wait_for_bursts`]. A burst that begins after
//! the mark touches nothing, so it is enough to wait for those that are under way, however long they take.

use std::sync::{
    Mutex, PoisonError,
    atomic::{AtomicU64, Ordering, fence},
};

/// A sequence counter that is incremented at the start and the end of each burst of one queue, so it is odd during a
/// burst.
#[derive(Debug)]
#[repr(align(128))]
pub(super) struct BurstSequence(AtomicU64);

static BURST_SEQUENCES: Mutex<Vec<&'static BurstSequence>> = Mutex::new(Vec::new());

impl BurstSequence {
    /// Creates the counter of a new memif queue, and installs the `munmap` hook.
    pub(super) fn register() -> &'static BurstSequence {
        let sequence = Box::leak(Box::new(BurstSequence(AtomicU64::new(0))));
        BURST_SEQUENCES.lock().unwrap_or_else(PoisonError::into_inner).push(sequence);
        // SAFETY: it stores a function that any thread may call.
        unsafe { dpdk_sys::fs_call_before_unmap(Some(wait_for_bursts)) };
        sequence
    }

    /// Calls `burst` while the counter is odd.
    #[inline]
    pub(super) fn run_burst<T>(&self, burst: impl FnOnce() -> T) -> T {
        // The driver's read of its connection flag must not be reordered before this increment.
        let count = self.0.fetch_add(1, Ordering::SeqCst);
        let result = burst();
        self.0.store(count + 2, Ordering::Release);
        result
    }
}

/// Blocks until every burst that is in progress has ended.
extern "C" fn wait_for_bursts() {
    fence(Ordering::SeqCst);
    for sequence in BURST_SEQUENCES.lock().unwrap_or_else(PoisonError::into_inner).iter() {
        let count = sequence.0.load(Ordering::Acquire);
        while count % 2 == 1 && sequence.0.load(Ordering::Acquire) == count {
            std::thread::sleep(std::time::Duration::from_micros(50));
        }
    }
}
