//! A packet in a DPDK buffer.

use std::ptr::NonNull;

use arrayvec::ArrayVec;
use dpdk_sys as sys;
use fairswitch_datapath::packet::{Burst, Packet};
use fairswitch_sched::parts::prefetch;

/// The usual offset in bytes from an mbuf to its frame data. Prefetching uses this estimate, since reading the real
/// address would wait for the mbuf to be loaded.
const DEFAULT_FRAME_OFFSET: usize = size_of::<sys::rte_mbuf>() + sys::RTE_PKTMBUF_HEADROOM as usize;

/// A counted reference to an mbuf, released on drop. Its pool is freed only when DPDK shuts down.
#[repr(transparent)]
#[derive(Debug)]
pub struct Mbuf(pub(super) NonNull<sys::rte_mbuf>);

// SAFETY: reference counts are atomic, pools take buffers back from any thread, and a frame is written
// only through its sole reference.
unsafe impl Send for Mbuf {}

impl Mbuf {
    /// # Safety
    /// `offset` must be that of a field of type `T`.
    #[inline(always)]
    pub(super) unsafe fn read_field<T>(&self, offset: u32) -> T {
        // SAFETY: the mbuf is alive, and the caller guarantees the field's type.
        unsafe { self.0.byte_add(offset as usize).cast().read() }
    }

    /// # Safety
    /// As for [`Mbuf::read_field`], and the mbuf must have no other reference.
    #[inline(always)]
    pub(super) unsafe fn write_field<T>(&mut self, offset: u32, value: T) {
        // SAFETY: the mbuf is alive, and the caller guarantees the field's type.
        unsafe { self.0.byte_add(offset as usize).cast().write(value) }
    }

    /// Makes this the only reference to its frame, by copying a shared one. Returns `None` if the copy fails. A
    /// reference count of 1 cannot rise concurrently, since creating a reference requires one.
    fn unshare(&mut self) -> Option<()> {
        // SAFETY: the mbuf is alive.
        if unsafe { sys::rte_mbuf_refcnt_read(self.0.as_ptr()) } > 1 {
            *self = self.copy_packet()?;
        }
        Some(())
    }

    /// Moves a newly received chained frame into its first segment. A frame that does not fit exceeds every MTU.
    #[inline]
    pub(super) fn linearize(&mut self) {
        if self.bytes().len() < self.length() as usize {
            // SAFETY: the mbuf is alive and has no other reference. The call checks the tailroom.
            unsafe { sys::rte_pktmbuf_linearize(self.0.as_ptr()) };
        }
    }

    /// Frees the first `count` of `packets` in bulk, and moves the others to the front.
    #[inline]
    pub(super) fn free_prefix<const N: usize>(packets: &mut ArrayVec<Mbuf, N>, count: usize) {
        let start = packets.as_mut_ptr();
        let remaining_count = packets[count..].len();
        // SAFETY: each handle owns one count of its mbuf, and is overwritten or cut off without being dropped.
        unsafe {
            sys::rte_pktmbuf_free_bulk(start.cast(), count as u32);
            std::ptr::copy(start.add(count), start, remaining_count);
            packets.set_len(remaining_count);
        }
    }

    /// The data of the first segment.
    #[inline(always)]
    fn get_data_pointer(&self) -> *mut [u8] {
        // SAFETY: these are the fields' types in every supported DPDK, every mbuf has a buffer, and `data_off` lies in it.
        unsafe {
            let start = self
                .read_field::<NonNull<u8>>(sys::FS_MBUF_BUF_ADDR)
                .add(self.read_field::<u16>(sys::FS_MBUF_DATA_OFF).into());
            std::ptr::slice_from_raw_parts_mut(
                start.as_ptr(),
                self.read_field::<u16>(sys::FS_MBUF_DATA_LEN).into(),
            )
        }
    }
}

impl Packet for Mbuf {
    #[inline(always)]
    fn bytes(&self) -> &[u8] {
        // SAFETY: the data is valid while this reference is held, and is not written while it is shared.
        unsafe { &*self.get_data_pointer() }
    }

    #[inline(always)]
    fn length(&self) -> u32 {
        // SAFETY: `pkt_len` is a `uint32_t`.
        unsafe { self.read_field(sys::FS_MBUF_PKT_LEN) }
    }

    fn bytes_mut(&mut self) -> Option<&mut [u8]> {
        self.unshare()?;
        // SAFETY: this is the only reference, and it is borrowed mutably.
        Some(unsafe { &mut *self.get_data_pointer() })
    }

    fn grow_front(&mut self, count: usize) -> Option<&mut [u8]> {
        self.unshare()?;
        // SAFETY: this is the only reference. The call checks the headroom.
        NonNull::new(unsafe { sys::rte_pktmbuf_prepend(self.0.as_ptr(), count.try_into().ok()?) })?;
        self.bytes_mut()
    }

    fn trim_front(&mut self, count: usize) {
        if self.unshare().is_some() {
            // SAFETY: this is the only reference. The call checks the length.
            unsafe { sys::rte_pktmbuf_adj(self.0.as_ptr(), count as u16) };
        }
    }

    fn pad_to(&mut self, length: u32) -> bool {
        let Ok(count) = u16::try_from(length.saturating_sub(self.length())) else { return false };
        // SAFETY: this is the only reference. The call checks the tailroom, and returns `count` bytes of it.
        self.unshare().is_some_and(|()| unsafe {
            let tail = NonNull::new(sys::rte_pktmbuf_append(self.0.as_ptr(), count));
            tail.inspect(|tail| tail.write_bytes(0, count.into())).is_some()
        })
    }

    /// An mbuf has two cache lines.
    #[inline(always)]
    fn prefetch_handle(&self) {
        prefetch(self.0.as_ptr());
        prefetch(self.0.as_ptr().wrapping_byte_add(64));
    }

    #[inline(always)]
    fn prefetch_frame(&self) {
        prefetch(self.0.as_ptr().wrapping_byte_add(DEFAULT_FRAME_OFFSET));
    }

    #[inline]
    fn free_all(packets: &mut Burst<Mbuf>) {
        Mbuf::free_prefix(packets, packets.len());
    }

    #[inline]
    fn share(&self) -> Mbuf {
        // SAFETY: the mbuf is alive, and the new handle owns the count that is added to every segment.
        unsafe { sys::rte_pktmbuf_refcnt_update(self.0.as_ptr(), 1) };
        Mbuf(self.0)
    }
}

impl Drop for Mbuf {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: this handle owns one count of the mbuf.
        unsafe { sys::rte_pktmbuf_free(self.0.as_ptr()) }
    }
}
