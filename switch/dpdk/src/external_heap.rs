//! Transparent hugepages for packet buffers, on a machine that has no hugepages reserved.
//!
//! DPDK's own memory is then a file in ordinary pages, so nearly every buffer of a backlog has a page of its own, and misses
//! the TLB. The kernel gives transparent hugepages to anonymous memory, which DPDK can use as an *external heap*.

use std::{ffi::CStr, ptr};

use dpdk_sys as sys;

use fairswitch_units::HUGEPAGE_BYTES;

const HEAP_NAME: &CStr = c"transparent";

/// Creates a heap of at least `bytes` in transparent hugepages, which is never freed. Returns its DPDK socket id, or
/// `None` on failure. DPDK must be initialized, and only the first call can succeed.
pub(super) fn create_external_heap(bytes: u64) -> Option<i32> {
    let length = usize::try_from(bytes).ok()?.next_multiple_of(HUGEPAGE_BYTES);
    let protection = libc::PROT_READ | libc::PROT_WRITE;
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    // SAFETY: the mapping is new, and never unmapped once DPDK has it. It has a hugepage to spare, so the aligned part lies
    // within it. No device reaches it by DMA, so it needs no I/O addresses.
    unsafe {
        let mapping = libc::mmap(ptr::null_mut(), length + HUGEPAGE_BYTES, protection, flags, -1, 0);
        if mapping == libc::MAP_FAILED {
            return None;
        }
        let start = mapping.map_addr(|address| address.next_multiple_of(HUGEPAGE_BYTES));
        let is_created = libc::madvise(start, length, libc::MADV_HUGEPAGE) == 0
            && sys::rte_malloc_heap_create(HEAP_NAME.as_ptr()) == 0
            && sys::rte_malloc_heap_memory_add(
                HEAP_NAME.as_ptr(),
                start,
                length,
                ptr::null_mut(),
                0,
                HUGEPAGE_BYTES,
            ) == 0;
        if !is_created {
            libc::munmap(mapping, length + HUGEPAGE_BYTES);
        }
        is_created.then(|| sys::rte_malloc_heap_get_socket(HEAP_NAME.as_ptr()))
    }
}
