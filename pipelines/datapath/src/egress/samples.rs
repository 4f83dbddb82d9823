//! Delay samples, which a port gathers and another thread turns into histograms.

use arrayvec::ArrayVec;
use fairswitch_sched::ClassId;
use fairswitch_units::Nanos;

const CAPACITY: usize = 2048;
/// A class's first packets are all sampled, so that a quiet class has figures beside busy ones.
pub(super) const ALWAYS: u64 = 64;

#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub class_id: ClassId,
    /// The low bits of the class's count of sent packets: a sample stands for all since the last one.
    pub count: u32,
    pub delay: Nanos,
}

/// A bounded batch of delay samples. It takes every packet until that would overfill it.
#[derive(Debug, Default)]
pub struct Samples {
    taken: Box<ArrayVec<Sample, CAPACITY>>,
    /// The packets of one burst in 2^`thinning` are sampled.
    thinning: u32,
    /// It moves on by the golden ratio with each burst. Those multiples fall evenly, and lock onto no pattern.
    phase: u32,
    /// The shard that has handed the batch over.
    pub shard: u8,
}

impl Samples {
    /// Whether it is time to exchange this batch, to have every packet sampled.
    pub fn is_half_full(&self) -> bool {
        self.taken.len() >= CAPACITY / 2
    }

    /// Whether the next burst is to be sampled.
    #[inline(always)]
    pub(super) fn takes_burst(&mut self) -> bool {
        self.phase = self.phase.wrapping_add(0x9e37_79b9);
        self.phase <= u32::MAX >> self.thinning && !self.taken.is_full()
    }

    #[inline]
    pub(super) fn take(&mut self, class_id: ClassId, count: u64, delay: Nanos) {
        let _ = self.taken.try_push(Sample { class_id, count: count as u32, delay });
    }

    /// Changes places with an empty batch, which samples more thinly if this one overflowed.
    pub(super) fn exchange(&mut self, empty: &mut Samples) {
        empty.thinning = match self.taken.len() {
            CAPACITY.. => (self.thinning + 1).min(16),
            taken if taken < CAPACITY / 4 => self.thinning.saturating_sub(1),
            _ => self.thinning,
        };
        empty.phase = self.phase;
        std::mem::swap(self, empty);
    }

    pub fn drain(&mut self) -> impl Iterator<Item = Sample> {
        self.taken.drain(..)
    }
}
