//! The locations of the IP addresses in a match key.

use crate::wire::{KeyField, MatchKey, parts};

/// The location of one of the four IP addresses in a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum AddressField {
    /// The low 32 bits of the word at this index.
    V4(usize),
    /// The word at this index and the next.
    V6(usize),
}

impl AddressField {
    pub(super) const ALL: [AddressField; 4] = [
        AddressField::V4(KeyField::DST_IP4.word_index),
        AddressField::V6(KeyField::DST_IP6[0].word_index),
        AddressField::V4(KeyField::SRC_IP4.word_index),
        AddressField::V6(KeyField::SRC_IP6[0].word_index),
    ];

    #[inline(always)]
    pub(super) fn read_address(self, key: &MatchKey) -> u128 {
        match self {
            AddressField::V4(word) => (key.0[word] as u32).into(),
            AddressField::V6(word) => u128::from(key.0[word]) << 64 | u128::from(key.0[word + 1]),
        }
    }

    /// Returns the [`parts`] flag of this address: `DESTINATION` or `SOURCE`.
    pub(super) fn get_key_part(self) -> u8 {
        if AddressField::ALL[..2].contains(&self) { parts::DESTINATION } else { parts::SOURCE }
    }

    /// Returns `key` with this address zeroed.
    pub(super) fn clear_address(self, mut key: MatchKey) -> MatchKey {
        match self {
            AddressField::V4(word) => key.0[word] &= !u64::from(u32::MAX),
            AddressField::V6(word) => key.0[word..][..2].fill(0),
        }
        key
    }
}
