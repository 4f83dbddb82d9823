//! A global allocator that counts calls and allocated bytes for each thread.

use std::{
    alloc::{GlobalAlloc, Layout, System},
    cell::Cell,
};

thread_local! {
    /// The counters are thread-local, so that tests can run concurrently.
    pub(crate) static ALLOCATOR_CALL_COUNT: Cell<u64> = const { Cell::new(0) };
    pub(crate) static ALLOCATED_BYTES: Cell<isize> = const { Cell::new(0) };
}

/// The system allocator, with updates of [`ALLOCATOR_CALL_COUNT`] and [`ALLOCATED_BYTES`].
struct CountingAllocator;

// SAFETY: Every request goes unchanged to the system's allocator, and counting does not allocate.
unsafe impl GlobalAlloc for CountingAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATOR_CALL_COUNT.set(ALLOCATOR_CALL_COUNT.get() + 1);
        ALLOCATED_BYTES.set(ALLOCATED_BYTES.get() + layout.size() as isize);
        // SAFETY: The caller keeps the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        ALLOCATOR_CALL_COUNT.set(ALLOCATOR_CALL_COUNT.get() + 1);
        ALLOCATED_BYTES.set(ALLOCATED_BYTES.get() - layout.size() as isize);
        // SAFETY: The block came from `System`, with this layout.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator;
