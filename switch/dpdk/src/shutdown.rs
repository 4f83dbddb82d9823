//! Shuts DPDK down, which involves both the EAL and the pools that were created with it.

use crate::{eal::Eal, pool::MbufPool};

impl Eal {
    /// Frees `pools` and releases file-backed hugepages, which exist only if capture is enabled. Other memory is
    /// released when the process exits.
    ///
    /// # Safety
    /// No pool, buffer or device may be used afterwards.
    pub unsafe fn shut_down(self, pools: impl Iterator<Item = MbufPool>) {
        if self.allows_capture() {
            // SAFETY: the caller guarantees that no DPDK object is in use.
            unsafe {
                dpdk_sys::rte_pdump_uninit();
                for pool in pools {
                    dpdk_sys::rte_mempool_free(pool.raw.as_ptr());
                }
                dpdk_sys::rte_eal_cleanup();
            }
        }
    }
}
