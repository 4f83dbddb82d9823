//! Starts the switch: loads the configuration, opens the devices, builds the lcores and launches the threads.

mod devargs;
mod device_requirements;
mod device_set;
mod listeners;
mod loader;
mod placement;
mod reexec;
mod run;
mod socket_permissions;
mod wiring;

pub(crate) use self::run::{RunArgs, run_switch};
