//! The data path of fairswitch, without DPDK, a clock, threads or I/O.
//!
//! It is generic over the [`packet::Packet`] handle and takes the time as an argument, so the switch and the lab drive the
//! same code. Each module uses only those before it: `packet`, `wire`, `classified`, `egress`, `ingress`. The crate is
//! internal: its items are public for the other crates of this workspace.

#![forbid(unsafe_code)]
#![doc(hidden)]

pub mod classified;
pub mod egress;
pub mod ingress;
pub mod packet;
#[cfg(any(test, feature = "testing"))]
pub mod testing;
pub mod wire;
