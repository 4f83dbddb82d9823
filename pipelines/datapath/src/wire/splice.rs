//! Inserts bytes into a frame's headers, and removes them.

use super::ethernet::{MIN_FRAME_LENGTH, VLAN_TAG_OFFSET};
use crate::packet::Packet;

/// A packet could not be modified, because no buffer was available for a private or larger copy.
#[derive(Debug)]
pub struct NoBufferError;

/// Inserts `bytes` into `packet` at `offset`, by moving the preceding bytes towards the front.
pub(super) fn insert_bytes(
    packet: &mut impl Packet,
    offset: usize,
    bytes: &[u8],
) -> Result<(), NoBufferError> {
    let frame = packet
        .grow_front(bytes.len())
        .and_then(|frame| frame.get_mut(..offset + bytes.len()))
        .ok_or(NoBufferError)?;
    frame.copy_within(bytes.len().., 0);
    frame[offset..].copy_from_slice(bytes);
    Ok(())
}

/// Inserts an outer VLAN `tag`, given as TPID and TCI, into `packet`. Returns false if no buffer was available.
pub fn push_vlan_tag(packet: &mut impl Packet, tag: [u16; 2]) -> bool {
    insert_bytes(packet, VLAN_TAG_OFFSET, tag.map(u16::to_be_bytes).as_flattened()).is_ok()
}

/// Removes `count` bytes at `offset` from `packet`, and pads the result to the minimum Ethernet frame length.
pub(crate) fn remove_bytes(
    packet: &mut impl Packet,
    offset: usize,
    count: usize,
) -> Result<(), NoBufferError> {
    packet
        .bytes_mut()
        .and_then(|frame| frame.get_mut(..offset + count))
        .ok_or(NoBufferError)?
        .copy_within(..offset, count);
    packet.trim_front(count);
    let is_long_enough = packet.length() >= MIN_FRAME_LENGTH || packet.pad_to(MIN_FRAME_LENGTH);
    is_long_enough.then_some(()).ok_or(NoBufferError)
}
