//! A clock based on the CPU's time stamp counter (TSC).

use std::{
    sync::OnceLock,
    time::{Duration, Instant},
};

use fairswitch_units::{TickScale, Time};

use crate::eal::Eal;

/// A monotonic clock that is read without a system call.
#[derive(Clone, Copy, Debug)]
pub struct TscClock(TickScale);

#[inline(always)]
fn read_tsc() -> u64 {
    // SAFETY: reads a CPU register.
    unsafe { dpdk_sys::rte_rdtsc() }
}

/// Returns simultaneous readings of the TSC and the system clock: of 32 samples, the one that took the fewest ticks.
fn sample_clocks() -> (u64, Instant) {
    let take_sample = |_| {
        let before = read_tsc();
        let now = Instant::now();
        let after = read_tsc();
        (after.wrapping_sub(before), before, now)
    };
    let (elapsed_ticks, before, now) = (0..32).map(take_sample).min().expect("the range is not empty");
    (before.wrapping_add(elapsed_ticks / 2), now)
}

/// Measures the TSC frequency against the system clock. DPDK's own value is rounded to 10 MHz, which would give every
/// shaped rate an error of up to a few parts per thousand.
fn measure_tsc_hz() -> u64 {
    let (start_ticks, start_time) = sample_clocks();
    std::thread::sleep(Duration::from_millis(20));
    let (end_ticks, end_time) = sample_clocks();
    (end_ticks.wrapping_sub(start_ticks) as f64 / (end_time - start_time).as_secs_f64()) as u64
}

impl TscClock {
    /// Returns a clock whose time zero is now. The first call blocks for 20 ms to measure the TSC frequency.
    pub fn start(_: &Eal) -> TscClock {
        static TSC_HZ: OnceLock<u64> = OnceLock::new();
        let hz = *TSC_HZ.get_or_init(measure_tsc_hz);
        TscClock(TickScale::new(read_tsc(), hz))
    }

    /// The time since [`TscClock::start`].
    #[inline(always)]
    pub fn now(&self) -> Time {
        self.0.ticks_to_time(read_tsc())
    }
}
