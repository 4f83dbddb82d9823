//! The switch on DPDK's PCI drivers, in a QEMU guest whose emulated NICs are bound to vfio-pci.

mod frames;
mod guest;
mod package;
mod shaping;
#[expect(dead_code, reason = "the other end-to-end tests use the rest")]
#[path = "../support/mod.rs"]
mod support;
mod switch;
mod traffic;
mod vhost;
