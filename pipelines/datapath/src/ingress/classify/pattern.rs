//! Sets of match keys, given by a mask and a value.

use super::address_field::AddressField;
use crate::wire::{KEY_WORD_COUNT, KeyField, MatchKey};

/// Matches the keys that equal `value` where `mask` is set.
#[derive(Clone, Copy, Debug, Default)]
pub struct MatchPattern {
    pub mask: MatchKey,
    pub value: MatchKey,
}

/// Whether some key matches both the pattern given by `mask` and `value`, and `other`.
pub fn has_overlap((mask, value): (&MatchKey, &MatchKey), other: &MatchPattern) -> bool {
    let conflicts = |word: usize| (value.0[word] ^ other.value.0[word]) & mask.0[word] & other.mask.0[word];
    (0..KEY_WORD_COUNT).fold(0, |bits, word| bits | conflicts(word)) == 0
}

impl MatchPattern {
    /// Returns the number of source and destination IP address bits in the mask.
    pub fn count_address_bits(&self) -> u32 {
        AddressField::ALL.iter().map(|address| address.read_address(&self.mask).count_ones()).sum()
    }

    /// Adds the condition that the top `length` bits of `field` equal those of `value`.
    pub fn with_prefix(mut self, field: KeyField, value: u64, length: u32) -> MatchPattern {
        let ones = |count: u32| u64::MAX.checked_shr(64 - count).unwrap_or(0);
        let mask = ones(field.width) & !ones(field.width - length);
        self.mask.set_field(field, mask);
        self.value.set_field(field, value & mask);
        self
    }

    /// Returns the pattern of the keys that have `field` with exactly `value`.
    pub fn from_exact_value(field: KeyField, value: u64) -> MatchPattern {
        MatchPattern::default().with_prefix(field, value, field.width)
    }

    /// Returns the pattern of the keys that match both `self` and `other`, which must overlap.
    pub fn intersect(mut self, other: &MatchPattern) -> MatchPattern {
        for (key, other_key) in [(&mut self.mask, &other.mask), (&mut self.value, &other.value)] {
            for (word, other_word) in key.0.iter_mut().zip(other_key.0) {
                *word |= other_word;
            }
        }
        self
    }

    pub fn overlaps(&self, other: &MatchPattern) -> bool {
        has_overlap((&self.mask, &self.value), other)
    }

    /// Whether `self` matches every key that `other` matches.
    pub fn contains(&self, other: &MatchPattern) -> bool {
        self.overlaps(other) && self.count_extra_fixed_bits(other) == 0
    }

    /// Returns the number of bits that are in the mask of `self` and not in that of `other`.
    pub fn count_extra_fixed_bits(&self, other: &MatchPattern) -> u32 {
        (0..KEY_WORD_COUNT).map(|word| (self.mask.0[word] & !other.mask.0[word]).count_ones()).sum()
    }

    /// Returns the narrowest pattern that contains both `self` and `other`.
    pub fn compute_hull(mut self, other: &MatchPattern) -> MatchPattern {
        for word in 0..KEY_WORD_COUNT {
            self.mask.0[word] &= other.mask.0[word] & !(self.value.0[word] ^ other.value.0[word]);
            self.value.0[word] &= self.mask.0[word];
        }
        self
    }

    /// Appends to `parts` disjoint patterns that cover `self` minus `removed`, which must overlap `self`. The largest
    /// part comes last.
    ///
    /// Bits are fixed from the top of the first word down. A field's presence bit thus precedes its value, and no part
    /// has a value for an absent field.
    pub fn subtract(mut self, removed: &MatchPattern, parts: &mut Vec<MatchPattern>) {
        let first = parts.len();
        for word in 0..KEY_WORD_COUNT {
            while let Some(bit) = (removed.mask.0[word] & !self.mask.0[word]).checked_ilog2() {
                self.mask.0[word] |= 1 << bit;
                self.value.0[word] |= removed.value.0[word] & 1 << bit;
                let mut part = self;
                part.value.0[word] ^= 1 << bit;
                parts.push(part);
            }
        }
        parts[first..].reverse();
    }

    /// Adds the condition that a packet has all of `fields` if `is_present`, and otherwise none of them.
    pub fn with_field_presence(mut self, fields: &[KeyField], is_present: bool) -> MatchPattern {
        for field in fields {
            self.mask.0[field.word_index] |= field.presence_bit;
            self.value.0[field.word_index] |= if is_present { field.presence_bit } else { 0 };
        }
        self
    }
}
