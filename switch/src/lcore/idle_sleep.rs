//! Puts an idle lcore to sleep, if the configuration key `rest` is set.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use fairswitch_units::{Nanos, Time};

/// The time for which an lcore keeps polling after its last packet.
const BUSY_POLL_DURATION: Nanos = Nanos(50_000);
/// The time by which a sleep ends before the next transmission, to allow for wakeup latency.
const WAKEUP_MARGIN: Nanos = Nanos(100_000);

/// Tracks one lcore's idle time and decides how long the lcore sleeps.
pub(super) struct IdleSleep {
    /// The maximum duration of one sleep, or 0 to disable sleeping. The control thread updates it.
    max_sleep_ns: Arc<AtomicU64>,
    idle_since: Option<Time>,
}

impl IdleSleep {
    pub(super) fn new(max_sleep_ns: Arc<AtomicU64>) -> IdleSleep {
        IdleSleep { max_sleep_ns, idle_since: None }
    }

    /// Sets the calling thread's timer slack to 1 ns, which minimizes its wakeup latency.
    pub(super) fn minimize_timer_slack() {
        let _ = rustix::thread::set_current_timer_slack(Some(std::num::NonZeroU64::MIN));
    }

    /// Records that the lcore has processed packets.
    #[inline(always)]
    pub(super) fn reset_idle_time(&mut self) {
        self.idle_since = None;
    }

    #[inline(always)]
    pub(super) fn is_enabled(&self) -> bool {
        self.max_sleep_ns.load(Ordering::Relaxed) != 0
    }

    /// Sleeps if, at `now`, the lcore has been idle for [`BUSY_POLL_DURATION`], and wakes before `next_tx_time`. A
    /// sleep never exceeds the idle time so far, so a short pause in steady traffic adds little delay. Returns the
    /// requested sleep duration, or zero.
    pub(super) fn sleep_if_idle(&mut self, now: Time, next_tx_time: Time) -> Nanos {
        let idle_duration = now - *self.idle_since.get_or_insert(now);
        let sleep_duration = Nanos(self.max_sleep_ns.load(Ordering::Relaxed))
            .min(idle_duration)
            .min(next_tx_time - (now + WAKEUP_MARGIN));
        if idle_duration < BUSY_POLL_DURATION || sleep_duration == Nanos(0) {
            return Nanos(0);
        }
        std::thread::sleep(sleep_duration.into());
        sleep_duration
    }
}
