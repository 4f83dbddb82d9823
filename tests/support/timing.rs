//! Timing failures, which steal time can cause, and the policy for retrying them. Steal time is CPU time that the
//! hypervisor withholds from this machine.

use std::{fmt::Display, panic};

/// The maximum that steal time adds to a relative tolerance. A much larger value would let a wrong rate pass.
pub(crate) const MAX_STALL_TOLERANCE: f64 = 0.1;

/// The panic payload of a failed assertion on a real-time rate or delay.
struct TimingFailure;

/// If `condition` is false, prints `message` and panics with a payload that [`retry_timing_failures`]
/// retries.
#[track_caller]
pub(crate) fn assert_timing(condition: bool, message: impl Display) {
    if !condition {
        // The panic hook can print only a payload that is a string.
        eprintln!("timing assertion failed at {}: {message}", panic::Location::caller());
        panic::panic_any(TimingFailure);
    }
}

/// Runs `test` on a new fixture from `create_fixture`, and retries while it fails through [`assert_timing`]
/// and `measure_steal` returns a nonzero fraction. Makes at most 3 attempts, or 8 while the fraction exceeds
/// [`MAX_STALL_TOLERANCE`].
pub(crate) fn retry_timing_failures<R>(
    create_fixture: impl Fn() -> R,
    measure_steal: impl Fn(&R) -> f64,
    test: impl Fn(&R),
) {
    for attempt in 1.. {
        let fixture = create_fixture();
        let Err(failure) = panic::catch_unwind(panic::AssertUnwindSafe(|| test(&fixture))) else { return };
        let steal_fraction = measure_steal(&fixture);
        let max_attempts = if steal_fraction > MAX_STALL_TOLERANCE { 8 } else { 3 };
        if !failure.is::<TimingFailure>() || attempt >= max_attempts || steal_fraction == 0.0 {
            panic::resume_unwind(failure);
        }
        println!("retrying: steal time was {:.1}%", 100.0 * steal_fraction);
    }
}
