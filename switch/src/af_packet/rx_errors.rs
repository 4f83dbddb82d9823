//! Counts received frames that cannot be forwarded. An lcore increments the counters, and the control thread logs each
//! kind of error once.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

/// The reason why a received GSO frame cannot be segmented.
#[derive(Clone, Copy)]
pub(super) enum RxError {
    /// A `virtio_net_hdr` cannot describe the frame's offload.
    UnsupportedOffload,
    /// The frame is not TCP or UDP, either plain or in a supported tunnel.
    UnknownHeaders,
    /// The frame exceeds 64 KiB.
    TooLong,
}

impl RxError {
    const ALL: [RxError; 3] = [RxError::UnsupportedOffload, RxError::UnknownHeaders, RxError::TooLong];

    /// Returns a description of the affected frames, and the command that stops a sender from producing them.
    fn get_description_and_fix(self) -> [&'static str; 2] {
        match self {
            RxError::UnsupportedOffload => [
                "frames with UDP fragmentation or SCTP offload",
                "ethtool -K DEVICE tx-udp-fragmentation off tx-sctp-segmentation off",
            ],
            RxError::UnknownHeaders => [
                "offloaded frames with headers that cannot be segmented",
                "ethtool -K DEVICE tso off gso off",
            ],
            RxError::TooLong => {
                ["offloaded frames of over 64 KiB (BIG TCP)", "ethtool -K DEVICE tso off gso off"]
            }
        }
    }
}

/// The error counters of one interface, indexed by [`RxError`].
#[derive(Default)]
pub(super) struct RxErrorCounters {
    counts: [AtomicU64; RxError::ALL.len()],
    is_logged: [AtomicBool; RxError::ALL.len()],
}

impl RxErrorCounters {
    /// Counts one frame that was lost because of `error`.
    pub(super) fn record_error(&self, error: RxError) {
        self.counts[error as usize].fetch_add(1, Relaxed);
    }

    /// Logs each kind of error that has occurred for the first time on the interface `name`. Returns the total number
    /// of lost frames.
    pub(super) fn log_and_count_errors(&self, name: &str) -> u64 {
        let count = |error: RxError| {
            let count = self.counts[error as usize].load(Relaxed);
            if count > 0 && !self.is_logged[error as usize].swap(true, Relaxed) {
                let [description, fix_command] = error.get_description_and_fix();
                tracing::warn!(
                    "interface {name:?}: {description} are lost, and counted as `rx_errors`: run `{fix_command}` where they are \
                     sent, or `ethtool -K {name} gro off lro off` if this interface coalesces them"
                );
            }
            count
        };
        RxError::ALL.into_iter().map(count).sum()
    }
}
