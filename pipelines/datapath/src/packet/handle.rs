//! The handle through which the data path holds a frame, and the bursts that it works on.

use arrayvec::ArrayVec;

/// The maximum number of packets in a burst.
pub const BURST_SIZE: usize = 32;

/// Up to [`BURST_SIZE`] packets that are processed together.
pub type Burst<P> = ArrayVec<P, BURST_SIZE>;

/// A port's index in the configuration.
pub type PortId = usize;

/// An Ethernet frame without its FCS. The handle owns the frame, and frees it when dropped.
pub trait Packet: Sized {
    /// The frame's contiguous bytes: all of them, unless a capture truncated the frame or a driver chained its
    /// buffers.
    fn bytes(&self) -> &[u8];

    /// The length of the whole frame in bytes.
    fn length(&self) -> u32;

    /// Returns [`Packet::bytes`] for writing. A frame that other handles share is copied first. Returns `None` if no
    /// memory is available for the copy.
    fn bytes_mut(&mut self) -> Option<&mut [u8]>;

    /// Adds `count` bytes in front, and returns the bytes as [`Packet::bytes_mut`] does.
    fn grow_front(&mut self, count: usize) -> Option<&mut [u8]>;

    /// Removes the first `count` of the bytes that [`Packet::bytes_mut`] has just returned.
    fn trim_front(&mut self, count: usize);

    /// Appends zeroes to a frame that is shorter than `length`, and returns false if there is no memory for
    /// that. The default leaves the frame as it is, for handles whose frames never reach a wire.
    fn pad_to(&mut self, _length: u32) -> bool {
        true
    }

    /// Returns another handle to this frame, without copying its bytes.
    fn share(&self) -> Self;

    /// Prefetches all that sending or freeing the frame reads.
    #[inline(always)]
    fn prefetch(&self) {
        self.prefetch_handle();
        self.prefetch_frame();
    }

    /// Prefetches the metadata that sending reads. A port calls it for a whole burst as soon as that is dequeued.
    #[inline(always)]
    fn prefetch_handle(&self) {}

    /// Prefetches the frame's first bytes, which are needed when the buffer is reused. A port calls it as it sends the burst,
    /// since a core has only a few dozen outstanding cache misses.
    #[inline(always)]
    fn prefetch_frame(&self) {}

    /// Frees all `packets` in bulk, and leaves the burst empty.
    #[inline]
    fn free_all(packets: &mut Burst<Self>) {
        packets.clear();
    }
}
