//! A hierarchical bitmap that finds the next set bit without a linear scan: each level has one bit for every
//! non-zero word of the level below.

use super::Table;

/// A set of indices below a fixed size.
#[derive(Debug)]
pub struct Bitmap {
    /// One bit per index.
    words: Table<u64>,
    /// One bit for each non-zero word of `words`.
    summary: Table<u64>,
    /// The non-zero words of `summary`. Present only if `summary` has more than one word.
    upper_level: Option<Box<Bitmap>>,
}

/// Returns the word index and the bit offset of `index`.
#[inline(always)]
fn split_bit_index(index: usize) -> (u32, u32) {
    (index as u32 / 64, index as u32 % 64)
}

/// Returns the lowest set bit at or after `start`, searching only the word that contains `start`.
#[inline(always)]
fn find_next_in_word(words: &Table<u64>, start: usize) -> Option<usize> {
    let (word, bit) = split_bit_index(start);
    let remaining_bits = words.get(word)? >> bit;
    (remaining_bits != 0).then(|| start + remaining_bits.trailing_zeros() as usize)
}

/// Returns the index of the lowest set bit of `words[word]`, which must be non-zero.
#[inline(always)]
fn find_first_in_word(words: &Table<u64>, word: usize) -> usize {
    word * 64 + words[word as u32].trailing_zeros() as usize
}

impl Bitmap {
    /// Creates an empty set for the indices `0..size`.
    pub fn new(size: usize) -> Self {
        let [words, summary] = [64, 64 * 64].map(|covered| size.div_ceil(covered).max(1));
        Self {
            words: Table::filled(0, words),
            summary: Table::filled(0, summary),
            upper_level: (summary > 1).then(|| Box::new(Bitmap::new(summary))),
        }
    }

    /// Adds `index`, which may already be a member.
    #[inline(always)]
    pub fn insert(&mut self, index: usize) {
        let (word, bit) = split_bit_index(index);
        let (group, member) = split_bit_index(index / 64);
        self.words[word] |= 1 << bit;
        let old_summary = self.summary[group];
        self.summary[group] = old_summary | 1 << member;
        if old_summary == 0 {
            self.update_upper_level(group, true);
        }
    }

    /// Removes `index`, if it is a member.
    #[inline(always)]
    pub fn remove(&mut self, index: usize) {
        let (word, bit) = split_bit_index(index);
        let (group, member) = split_bit_index(index / 64);
        self.words[word] &= !(1 << bit);
        if self.words[word] == 0 {
            self.summary[group] &= !(1 << member);
            if self.summary[group] == 0 {
                self.update_upper_level(group, false);
            }
        }
    }

    /// Records in `upper_level` whether the summary word `group` is non-zero.
    #[inline(never)]
    fn update_upper_level(&mut self, group: u32, is_occupied: bool) {
        match &mut self.upper_level {
            Some(upper_level) if is_occupied => upper_level.insert(group as usize),
            Some(upper_level) => upper_level.remove(group as usize),
            None => {}
        }
    }

    /// Returns the smallest member that is at least `start`.
    #[inline(always)]
    pub fn next(&self, start: usize) -> Option<usize> {
        find_next_in_word(&self.words, start).or_else(|| {
            let word = find_next_in_word(&self.summary, start / 64 + 1)
                .or_else(|| self.find_word_after_group(start / 64 + 1))?;
            Some(find_first_in_word(&self.words, word))
        })
    }

    /// Returns the first non-zero word in any group of 64 words after the group that contains `word`.
    #[inline(never)]
    fn find_word_after_group(&self, word: usize) -> Option<usize> {
        Some(find_first_in_word(&self.summary, self.upper_level.as_ref()?.next(word / 64 + 1)?))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn bitmap_matches_btree_set_model() {
        let mut rng = rand_pcg::Pcg64::seed_from_u64(1);
        for size in [1, 64, 65, 5_000, 300_000] {
            let mut bitmap = Bitmap::new(size);
            let mut model = BTreeSet::new();
            for _ in 0..20_000 {
                let index = rng.random_range(0..size);
                assert_eq!(bitmap.next(index), model.range(index..).next().copied());
                if let Some(member) = bitmap.next(index)
                    && rng.random_bool(0.6)
                {
                    bitmap.remove(member);
                    model.remove(&member);
                } else {
                    bitmap.insert(index);
                    model.insert(index);
                }
            }
        }
    }
}
