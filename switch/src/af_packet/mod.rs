//! Ports on kernel interfaces, using AF_PACKET sockets.
//!
//! DPDK's af_packet driver is unsuitable for a default veth or tap device: it cannot identify frames with partial
//! checksums or GSO frames, it truncates long frames, and it makes the kernel reassemble fragments. Like that driver,
//! these ports make system calls from the lcore.

mod interface;
mod receive;
mod rx_errors;
mod send;
mod socket;

pub(crate) use self::{interface::KernelInterface, receive::KernelReceiver, send::KernelSender};
