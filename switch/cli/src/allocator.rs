//! An allocator that asks the kernel to keep the data path's large tables in transparent hugepages.
//!
//! A congested port reads its queues' entries at random. In pages of 4 KiB, each would also miss the TLB.

use std::alloc::{GlobalAlloc, Layout, System};

use fairswitch_units::HUGEPAGE_BYTES;

/// Only the data path's tables are aligned to half a cache line or more. They are written whole when they are built, so
/// no lcore ever waits for a hugepage to be found and cleared.
const TABLE_ALIGNMENT: usize = 32;

/// The system's allocator, with the data path's large tables in transparent hugepages. A program that calls `main` makes
/// it its `#[global_allocator]`, to be as fast as `fairswitch` on a congested port.
pub struct Allocator;

/// Returns free memory to the system. Planning a large port frees much that the allocator would otherwise keep.
pub fn release_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it touches no block that is in use.
    unsafe {
        libc::malloc_trim(0);
    }
}

fn is_large_table(layout: Layout) -> bool {
    layout.align() >= TABLE_ALIGNMENT && layout.size() >= HUGEPAGE_BYTES
}

/// Returns the layout to request from the system for `layout`. A large table is aligned to a hugepage, since only an
/// aligned range can become one.
fn align_layout(layout: Layout) -> Layout {
    if is_large_table(layout) { layout.align_to(HUGEPAGE_BYTES).unwrap_or(layout) } else { layout }
}

// SAFETY: every block comes from the system's allocator and goes back to it under the same layout, which `align_layout` derives
// from the caller's and which is as large and at least as aligned.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the size is the caller's. The advice covers only the new block, and changes no contents. A kernel
        // that rejects it costs only speed.
        unsafe {
            let block = System.alloc(align_layout(layout));
            if is_large_table(layout) && !block.is_null() {
                libc::madvise(
                    block.cast(),
                    layout.size() / HUGEPAGE_BYTES * HUGEPAGE_BYTES,
                    libc::MADV_HUGEPAGE,
                );
            }
            block
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the size is the caller's.
        unsafe { System.alloc_zeroed(align_layout(layout)) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the block was allocated under this layout.
        unsafe { System.dealloc(block, align_layout(layout)) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller guarantees a valid block and size. A block that is no table keeps its layout, and
        // any other is copied to a new one, which cannot overlap it.
        unsafe {
            if layout.align() < TABLE_ALIGNMENT {
                return System.realloc(block, layout, size);
            }
            let new_block = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
            if !new_block.is_null() {
                new_block.copy_from_nonoverlapping(block, size.min(layout.size()));
                self.dealloc(block, layout);
            }
            new_block
        }
    }
}

#[cfg(test)]
mod tests {
    #[global_allocator]
    static ALLOCATOR: super::Allocator = super::Allocator;

    #[derive(Clone, Copy, PartialEq, Debug)]
    #[repr(align(64))]
    struct CacheLine(usize);

    #[test]
    fn realloc_preserves_contents_across_hugepage_threshold() {
        let mut table = Vec::new();
        (0..100_000).for_each(|index| table.push(CacheLine(index)));
        assert_eq!(table.as_ptr().addr() % super::HUGEPAGE_BYTES, 0);
        assert!(table.iter().copied().eq((0..100_000).map(CacheLine)));
        table.truncate(10);
        table.shrink_to_fit();
        assert!(table.into_iter().eq((0..10).map(CacheLine)));
    }
}
