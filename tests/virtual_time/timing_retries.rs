//! Which failures of a real-time test are retried.

use std::{
    cell::Cell,
    panic::{AssertUnwindSafe, catch_unwind},
};

use crate::support::{TestEnv, assert_timing, timing::retry_timing_failures};

/// Runs `test`, which receives the attempt number, with a simulated `steal_fraction`. Returns the number of
/// attempts and whether the last passed.
fn run_with_retries(steal_fraction: f64, test: impl Fn(u32)) -> (u32, bool) {
    let attempt_count = Cell::new(0);
    let create_fixture = || attempt_count.replace(attempt_count.get() + 1) + 1;
    let result = catch_unwind(AssertUnwindSafe(|| {
        retry_timing_failures(create_fixture, |_| steal_fraction, |&attempt| test(attempt))
    }));
    (attempt_count.get(), result.is_ok())
}

#[test]
fn timing_failure_is_retried_at_most_twice_and_only_after_steal_time() {
    assert_eq!(run_with_retries(0.1, |attempt| assert_timing(attempt == 2, "a delay")), (2, true));
    assert_eq!(run_with_retries(0.1, |_| assert_timing(false, "a delay")), (3, false));
    assert_eq!(run_with_retries(0.0, |attempt| assert_timing(attempt == 2, "a delay")), (1, false));
}

#[test]
fn timing_failure_under_high_steal_time_gets_extra_retries_and_still_fails() {
    assert_eq!(run_with_retries(0.4, |attempt| assert_timing(attempt == 5, "a delay")), (5, true));
    assert_eq!(run_with_retries(0.4, |_| assert_timing(false, "a delay")), (8, false));
}

#[test]
fn non_timing_failure_is_not_retried() {
    assert_eq!(run_with_retries(0.1, |attempt| assert_eq!(attempt, 2, "a leak")), (1, false));
    let leak_after_timing_failure = |attempt| {
        assert_timing(attempt > 1, "a delay");
        assert_eq!(attempt, 3, "a leak");
    };
    assert_eq!(run_with_retries(0.1, leak_after_timing_failure), (2, false));
}

#[test]
fn out_of_range_rate_is_timing_failure() {
    let env = TestEnv::new_shared();
    assert_eq!(run_with_retries(0.1, |_| env.assert_rate(1.0, 100.0, 0.05, "a rate")), (3, false));
}
