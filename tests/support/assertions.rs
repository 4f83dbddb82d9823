//! Assertions with a relative tolerance.

use std::fmt::Debug;

use super::timing::assert_timing;

/// Asserts that `value` is within the relative `tolerance` of `expected`. `label` identifies the value in the
/// failure message.
#[track_caller]
pub(crate) fn assert_near(value: f64, expected: f64, tolerance: f64, label: impl Debug) {
    assert!(
        (value - expected).abs() <= tolerance * expected.abs(),
        "{label:?}: {value} is not within {tolerance} of {expected}"
    );
}

/// Asserts that `value`, a share or delay measured in real time, is within the relative `tolerance` of
/// `expected`. Fails through [`assert_timing`], because a stall can move `value` in either direction.
#[track_caller]
pub(crate) fn assert_timing_near(value: f64, expected: f64, tolerance: f64, label: impl Debug) {
    assert_timing(
        (value - expected).abs() <= tolerance * expected.abs(),
        format!("{label:?}: {value} is not within {tolerance} of {expected}"),
    );
}
