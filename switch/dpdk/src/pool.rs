//! A pool of packet buffers.

use std::{
    ffi::CString,
    ptr::NonNull,
    sync::atomic::{AtomicU32, Ordering},
};

use anyhow::Result;
use arrayvec::ArrayVec;
use dpdk_sys as sys;
use fairswitch_datapath::packet::{BURST_SIZE, Burst};

use crate::{
    eal::Eal,
    error::{get_errno, make_dpdk_error},
    mbuf::Mbuf,
};

/// The size of each lcore's buffer cache, which can grow to 1.5 times this before it is flushed. It is DPDK's maximum,
/// since buffers from the pool's shared ring are no longer in the CPU cache.
const CACHE_SIZE: u32 = 512;
/// The mbuf, its headroom and the pool's header, rounded up for alignment.
const BUFFER_OVERHEAD_BYTES: u64 = 128 + sys::RTE_PKTMBUF_HEADROOM as u64 + 192;

/// A handle to a pool of mbufs. The pool lives as long as the process, so that no buffer can outlive it.
#[derive(Clone, Copy, Debug)]
pub struct MbufPool {
    pub(super) raw: NonNull<sys::rte_mempool>,
    frame_size: u16,
}

// SAFETY: a pool's ring serves any number of threads, and each lcore has its own cache.
unsafe impl Send for MbufPool {}
// SAFETY: as above.
unsafe impl Sync for MbufPool {}

impl MbufPool {
    /// Returns `buffer_count` plus the buffers that the caches of `lcore_count` lcores can hold.
    fn compute_pool_size(buffer_count: u32, lcore_count: usize) -> u32 {
        buffer_count + 2 * CACHE_SIZE * (lcore_count as u32 + 1)
    }

    /// Returns the memory in bytes that [`MbufPool::new`] allocates, including the caches of `lcore_count` lcores.
    pub fn compute_memory_bytes(buffer_count: u32, frame_size: u16, lcore_count: usize) -> u64 {
        u64::from(MbufPool::compute_pool_size(buffer_count, lcore_count))
            * (u64::from(frame_size) + BUFFER_OVERHEAD_BYTES)
    }

    /// Creates a pool that can have `buffer_count` buffers in use at once, each for a frame of up to `frame_size`
    /// bytes. It is allocated on `numa_node` if that node has enough memory.
    pub fn new(eal: &Eal, buffer_count: u32, frame_size: u16, numa_node: Option<u32>) -> Result<MbufPool> {
        static POOL_COUNT: AtomicU32 = AtomicU32::new(0);
        let name = CString::new(format!("packets{}", POOL_COUNT.fetch_add(1, Ordering::Relaxed)))?;
        let lcore_count = eal.list_lcores().len();
        let data_room_size = frame_size.saturating_add(sys::RTE_PKTMBUF_HEADROOM as u16);
        // For DMA a buffer may not cross a page. In 4 KiB pages that puts every buffer at the same offset,
        // where they contend for a few cache sets, so the rule is dropped when nothing does DMA.
        let flags = if eal.can_use_dma() { 0 } else { sys::RTE_MEMPOOL_F_NO_IOVA_CONTIG };
        let count = MbufPool::compute_pool_size(buffer_count, lcore_count);
        let create = |numa_node| {
            // SAFETY: DPDK is running, and copies the name.
            NonNull::new(unsafe {
                sys::fs_pool_create(name.as_ptr(), count, CACHE_SIZE, data_room_size, numa_node, flags)
            })
        };
        let create_on_any_node = || {
            if let Some(numa_node) = numa_node {
                tracing::warn!(
                    "NUMA node {numa_node} has too little memory for its ports' buffers, which costs speed"
                );
            }
            create(eal.socket_id())
        };
        numa_node.and_then(|numa_node| create(numa_node as i32)).or_else(create_on_any_node).map(|raw| MbufPool { raw, frame_size }).ok_or_else(|| {
            let mib = MbufPool::compute_memory_bytes(buffer_count, frame_size, lcore_count) >> 20;
            make_dpdk_error(format!("too little memory for {buffer_count} packet buffers ({mib} MiB): lower the ports' `buffer`, or give DPDK more"), get_errno())
        })
    }

    /// Creates a pool of `buffer_count` mbufs, each followed by `extra_bytes`, with per-lcore caches of `cache_size`.
    /// The buffers cannot be used for DMA.
    pub(super) fn with_extra_bytes(
        eal: &Eal,
        buffer_count: u32,
        cache_size: u32,
        extra_bytes: u32,
    ) -> Result<MbufPool> {
        let flags = sys::RTE_MEMPOOL_F_NO_IOVA_CONTIG;
        // SAFETY: DPDK is running, and copies the name.
        let raw = NonNull::new(unsafe {
            sys::fs_pool_with_extra(
                c"large".as_ptr(),
                buffer_count,
                cache_size,
                0,
                extra_bytes,
                eal.socket_id(),
                flags,
            )
        });
        raw.map(|raw| MbufPool { raw, frame_size: 0 })
            .ok_or_else(|| make_dpdk_error("too little memory for offloaded frames", get_errno()))
    }

    /// The maximum frame length in bytes that a buffer holds, or 0 for a pool of GSO buffers.
    pub fn frame_size(&self) -> u16 {
        self.frame_size
    }

    /// Allocates a frame of `length` bytes, which `fill` writes. Returns `None` if the pool is exhausted or `length`
    /// does not fit.
    #[inline]
    pub fn allocate_frame(&self, length: u16, fill: impl FnOnce(&mut [u8])) -> Option<Mbuf> {
        // SAFETY: the pool is alive. `rte_pktmbuf_append` returns `length` bytes inside the new buffer,
        // which nothing else refers to, or null.
        unsafe {
            let mbuf = Mbuf(NonNull::new(sys::rte_pktmbuf_alloc(self.raw.as_ptr()))?);
            let data = NonNull::new(sys::rte_pktmbuf_append(mbuf.0.as_ptr(), length))?;
            fill(std::slice::from_raw_parts_mut(data.as_ptr().cast(), length.into()));
            Some(mbuf)
        }
    }

    /// Fills the empty burst `packets` with uninitialized frames of `length` bytes. It stays empty if the pool has too
    /// few buffers.
    #[inline]
    pub fn allocate_burst(&self, packets: &mut Burst<Mbuf>, length: u16) {
        assert!(packets.is_empty());
        self.allocate_frames(packets, BURST_SIZE, length);
    }

    /// Appends `count` uninitialized frames of `length` bytes to `packets`, which must have the capacity. Returns
    /// `false` and appends none if the pool has too few buffers.
    #[inline]
    pub fn allocate_frames(&self, packets: &mut Burst<Mbuf>, count: usize, length: u16) -> bool {
        assert!(count <= packets.remaining_capacity() && length <= self.frame_size);
        // SAFETY: the pool is alive, and its buffers hold `length` bytes. On success the call has written
        // `count` mbuf pointers behind the others, which have the layout of `Mbuf` and no other owner.
        unsafe {
            let end = packets.as_mut_ptr().add(packets.len());
            let is_allocated = sys::fs_alloc_frames(self.raw.as_ptr(), end.cast(), count as u32, length);
            packets.set_len(packets.len() + if is_allocated { count } else { 0 });
            is_allocated
        }
    }

    /// Frees all of `packets` in bulk.
    #[inline]
    pub fn free_burst(packets: &mut Burst<Mbuf>) {
        MbufPool::free_prefix(packets, packets.len());
    }

    /// Frees the first `count` of `packets` in bulk, and moves the others to the front.
    #[inline]
    pub fn free_prefix<const N: usize>(packets: &mut ArrayVec<Mbuf, N>, count: usize) {
        Mbuf::free_prefix(packets, count);
    }

    /// The buffers that are neither in the pool nor in a cache. Exact while no lcore is running.
    pub fn count_in_use(&self) -> u32 {
        // SAFETY: the pool is alive.
        unsafe { sys::rte_mempool_in_use_count(self.raw.as_ptr()) }
    }
}
