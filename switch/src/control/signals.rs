//! Converts Unix signals into flags that a loop can poll.

use std::{
    ffi::c_int,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use anyhow::Result;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

/// Replaces the default action of each of `signals` with a handler that sets the returned flag.
pub(crate) fn register_signal_flag(signals: &[c_int]) -> Result<Arc<AtomicBool>> {
    let flag = Arc::default();
    for &signal in signals {
        signal_hook::flag::register(signal, Arc::clone(&flag))?;
    }
    Ok(flag)
}

/// The pending stop and reload signals.
pub(crate) struct SignalFlags {
    stop: Arc<AtomicBool>,
    reload: Arc<AtomicBool>,
}

impl SignalFlags {
    /// Installs handlers for SIGINT and SIGTERM (stop) and for SIGHUP (reload).
    pub(crate) fn register_handlers() -> Result<SignalFlags> {
        Ok(SignalFlags {
            stop: register_signal_flag(&[SIGINT, SIGTERM])?,
            reload: register_signal_flag(&[SIGHUP])?,
        })
    }

    pub(crate) fn is_stop_requested(&self) -> bool {
        self.stop.load(Ordering::Relaxed)
    }

    /// Returns whether SIGHUP has arrived since the previous call.
    pub(super) fn take_reload_request(&self) -> bool {
        self.reload.swap(false, Ordering::Relaxed)
    }
}
