//! Counts of 64 bits in five bytes each.
//!
//! A class keeps the low 40 bits of each count. What overflows goes into one short list for the whole port. An entry there
//! takes 2^40 packets, so an lcore that did nothing but drop 100 million a second would fill it in eleven years.

use fairswitch_sched::{ClassId, parts::allocate_prefaulted_vec};

/// So many counts has a class.
pub(super) const COUNTS: usize = 7;
const OWN_BITS: u32 = u32::BITS + u8::BITS;
const MOST_CARRIES: usize = 1 << 15;

/// The low bits of a class's counts.
#[derive(Clone, Copy, Default)]
pub(super) struct Tallies {
    low: [u32; COUNTS],
    high: [u8; COUNTS],
    has_carried: bool,
}

#[derive(Clone, Copy)]
struct Carry {
    class_id: ClassId,
    /// The place of the count among its class's, above the bits that have overflowed.
    bits: u32,
}

impl Carry {
    const BITS: u32 = u64::BITS - OWN_BITS;

    fn place(&self) -> usize {
        (self.bits >> Self::BITS) as usize
    }

    fn value(&self) -> u64 {
        u64::from(self.bits) << OWN_BITS
    }
}

/// The high bits of a port's counts, where there are any. It never outgrows its capacity.
pub(super) struct Carries(Vec<Carry>);

impl Carries {
    pub(super) fn new(classes: usize) -> Self {
        Self(allocate_prefaulted_vec(
            Carry { class_id: ClassId::MAX, bits: 0 },
            MOST_CARRIES.min(classes * COUNTS),
        ))
    }

    /// Moves into an `empty` one if that is larger, and leaves its own memory in that one's place.
    pub(super) fn grow_into(&mut self, empty: &mut Carries) {
        if empty.0.capacity() > self.0.capacity() {
            empty.0.append(&mut self.0);
            std::mem::swap(self, empty);
        }
    }

    /// Adds `packets` to the count at `place` in the `tallies` of a class.
    #[inline(always)]
    pub(super) fn add(&mut self, class_id: ClassId, tallies: &mut Tallies, place: usize, packets: u32) {
        let overflows;
        (tallies.low[place], overflows) = tallies.low[place].overflowing_add(packets);
        if overflows {
            self.carry(class_id, tallies, place);
        }
    }

    #[cold]
    #[inline(never)]
    fn carry(&mut self, class_id: ClassId, tallies: &mut Tallies, place: usize) {
        tallies.high[place] = tallies.high[place].wrapping_add(1);
        if tallies.high[place] > 0 {
            return;
        }
        tallies.has_carried = true;
        if let Some(carry) =
            self.0.iter_mut().find(|carry| (carry.class_id, carry.place()) == (class_id, place))
        {
            carry.bits += 1;
        } else if self.0.len() < self.0.capacity() {
            self.0.push(Carry { class_id, bits: (place as u32) << Carry::BITS | 1 });
        }
    }

    /// The whole counts of a class.
    pub(super) fn counts(&self, class_id: ClassId, tallies: &Tallies) -> [u64; COUNTS] {
        let own = |place: usize| u64::from(tallies.high[place]) << u32::BITS | u64::from(tallies.low[place]);
        let mut counts = std::array::from_fn(own);
        if tallies.has_carried {
            for carry in self.0.iter().filter(|carry| carry.class_id == class_id) {
                counts[carry.place()] += carry.value();
            }
        }
        counts
    }

    /// Frees the entries of a class whose `tallies` are given up.
    pub(super) fn forget(&mut self, class_id: ClassId, tallies: Tallies) {
        if tallies.has_carried {
            self.0.retain(|carry| carry.class_id != class_id);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_are_exact_beyond_40_bits_and_across_growth() {
        let (mut carries, mut tallies, mut expected) =
            (Carries::new(2), [Tallies::default(); 2], [[0; COUNTS]; 2]);
        for (class, place, times) in [(0, 6, 600), (1, 6, 300), (0, 0, 1_000), (1, 2, 3)] {
            (0..times).for_each(|_| carries.add(class as ClassId, &mut tallies[class], place, u32::MAX));
            expected[class][place] = times * u64::from(u32::MAX);
        }
        carries.grow_into(&mut Carries::new(3));
        assert_eq!([carries.counts(0, &tallies[0]), carries.counts(1, &tallies[1])], expected);
        carries.forget(0, tallies[0]);
        assert_eq!((carries.0.len(), carries.counts(1, &tallies[1])), (1, expected[1]));
    }
}
