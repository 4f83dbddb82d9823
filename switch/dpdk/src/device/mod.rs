//! Ethernet devices and their RX and TX queues.

mod ethdev;
mod memif;
mod queues;
mod quirks;
mod rejected_frame;
mod settings;
mod start;
#[cfg(test)]
mod tests;

pub use self::{
    ethdev::{Device, DeviceConfig},
    queues::{RxQueue, TxQueue},
    settings::compute_buffer_size,
};
