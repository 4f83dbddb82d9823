//! The hash behind the data path's fixed-size tables.

/// Folds `word` into `state`, mixing every bit of both into every bit of the result.
#[inline(always)]
pub(crate) fn mix_word(state: u64, word: u64) -> u64 {
    let product = u128::from(state ^ word) * 0x9e37_79b9_7f4a_7c15;
    (product >> 64) as u64 ^ product as u64
}

/// Returns a hash of `words`, keyed by `seed`.
#[inline]
pub(crate) fn hash_words(seed: u64, words: &[u64]) -> u64 {
    mix_word(words.iter().fold(seed, |state, &word| mix_word(state, word)), seed)
}
