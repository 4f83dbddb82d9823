//! The packet handle, bursts, and drop reasons.

mod burst_mask;
mod drops;
mod handle;
pub(crate) mod hash;
mod heap_packet;

pub(crate) use self::burst_mask::BurstMask;
pub use self::{
    drops::{ClassDropCounters, DropCounters, DropReason, PortDropCounters},
    handle::{BURST_SIZE, Burst, Packet, PortId},
    heap_packet::HeapPacket,
};
