//! Selects the multiplier of a multiplicative hash.

use crate::packet::hash;

/// Calls `build` with several multipliers, and returns the table with the fewest collisions. `build` returns a table
/// of `rule_count` rules and its collision count.
pub(super) fn build_with_best_multiplier<T>(rule_count: usize, build: impl Fn(u64) -> (T, usize)) -> T {
    // A collision costs a mispredicted branch, so several multipliers are tried. The golden ratio
    // comes first: it spreads consecutive addresses evenly.
    const MAX_ATTEMPTS: u64 = 8;
    let mut best = build(0x9e37_79b9_7f4a_7c15);
    for attempt in 1..MAX_ATTEMPTS {
        if best.1 <= rule_count / 64 {
            break;
        }
        let candidate = build(hash::hash_words(attempt, &[1]) | 1);
        if candidate.1 < best.1 {
            best = candidate;
        }
    }
    best.0
}
