//! Software prefetching. A large port's tables and the packets of a long backlog are evicted from the cache before
//! they are needed, and overlapping cache misses cost little more than one.

/// Prefetches the cache line at `address`, which need not be valid.
#[inline(always)]
#[allow(unsafe_code, reason = "the standard library has no safe prefetch")]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: the instruction is a hint that cannot fault, and every x86-64 processor has it.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address.cast())
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}
