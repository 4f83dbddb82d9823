//! `fairswitch devices`. The command reads `/sys` and `/proc`; it does not start DPDK or open a device.

mod host_info;
mod listing;
mod suggestions;
#[cfg(test)]
mod tests;

pub(super) use self::listing::run_devices;
