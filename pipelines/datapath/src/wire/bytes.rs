//! Bounds-checked reads from a frame.

/// Returns the `N` bytes of `frame` at `offset`, or `None` if the frame is too short.
#[inline(always)]
pub(super) fn read_array<const N: usize>(frame: &[u8], offset: usize) -> Option<&[u8; N]> {
    frame.get(offset..)?.first_chunk()
}

/// Returns the big-endian 16-bit value of `frame` at `offset`, or `None` if the frame is too short.
#[inline(always)]
pub(super) fn read_be16(frame: &[u8], offset: usize) -> Option<u16> {
    read_array(frame, offset).map(|bytes| u16::from_be_bytes(*bytes))
}
