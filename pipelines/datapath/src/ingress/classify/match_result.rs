//! The result of matching a key against rules.
//!
//! A rule's rank is its precedence: of the rules that match a key, the one with the lowest rank applies.

use fairswitch_sched::ClassId;

use crate::wire::MatchKey;

/// The value and the result of each rule that has one mask, in ascending order of result.
pub(super) type SubtableRules = Vec<(MatchKey, MatchResult)>;

/// A rule's rank in the upper 32 bits and its class id in the lower 32. Of several matches, the smallest wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct MatchResult(u64);

impl MatchResult {
    /// No match. It is greater than any other result.
    pub(super) const NONE: MatchResult = MatchResult(u64::MAX);

    pub(super) fn new(rank: u32, class_id: ClassId) -> MatchResult {
        MatchResult(u64::from(rank) << 32 | u64::from(class_id))
    }

    #[inline(always)]
    pub(super) fn from_bits(bits: u64) -> MatchResult {
        MatchResult(bits)
    }

    #[inline(always)]
    pub(super) const fn to_bits(self) -> u64 {
        self.0
    }

    #[inline(always)]
    pub(super) fn class_id(self) -> ClassId {
        self.0 as ClassId
    }
}
