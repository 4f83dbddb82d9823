//! Safe wrappers over the parts of DPDK that the switch and the traffic generator use.

#![doc(hidden)]

mod clock;
mod device;
mod eal;
mod error;
mod external_heap;
mod gso;
mod host;

mod log;
mod mbuf;
mod memif_socket;
mod pool;
mod shutdown;
pub mod sysfs;
mod umask;

pub use self::{
    clock::TscClock,
    device::{Device, DeviceConfig, RxQueue, TxQueue, compute_buffer_size},
    eal::{Eal, EalOptions},
    gso::{GsoBuffer, GsoPool, SharedGsoBuffer},
    host::{get_allowed_cpus, read_free_hugepage_bytes},
    mbuf::Mbuf,
    memif_socket::add_memif_socket_defaults,
    pool::MbufPool,
    umask::PrivateUmask,
};
