//! Passes the length of a frame that a device cannot send from an lcore to the control thread.

use std::sync::atomic::{AtomicU32, Ordering};

/// The length of the first frame that a device rejected permanently, or 0 if there is none.
#[derive(Debug, Default)]
pub(super) struct RejectedFrame(AtomicU32);

impl RejectedFrame {
    const LOGGED: u32 = u32::MAX;

    /// Stores `length`, unless a length was stored before.
    pub(super) fn record_length(&self, length: u32) {
        let _ = self.0.compare_exchange(0, length, Ordering::Relaxed, Ordering::Relaxed);
    }

    /// Returns the stored length once, and `None` from then on.
    pub(super) fn take_length(&self) -> Option<u32> {
        let mark_logged = |length| (!matches!(length, 0 | Self::LOGGED)).then_some(Self::LOGGED);
        self.0.fetch_update(Ordering::Relaxed, Ordering::Relaxed, mark_logged).ok()
    }
}
