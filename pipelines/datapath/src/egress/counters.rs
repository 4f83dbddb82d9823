//! A class's counters. Those that most packets touch are in its queue's cache line, and the rest are apart.

use std::{hint::select_unpredictable, ops::Range};

use fairswitch_sched::{ClassId, parts::prefetch};
use fairswitch_units::{Nanos, Time};

use super::{
    BrokenPromises, MIN_FRAME, Samples,
    batch::{Batch, Descriptor, Flag, Sequence},
    cold::{Common, Extremes},
    poll_gaps::PollGaps,
    queues::Queues,
    samples::ALWAYS,
};
use crate::packet::{BURST_SIZE, BurstMask, ClassDropCounters, DropReason, Packet};

/// What a class has sent. The counts lie apart, or the compiler would add them as a vector, in more instructions.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub(super) struct Sent {
    packets: u64,
    /// The start and the length of a range of delays that are neither the least nor the greatest so far. [`Common`]
    /// has those themselves. The range is empty while every packet is to be sampled.
    usual_delays: (u32, u32),
    bytes: u64,
}

impl Sent {
    pub(super) const NOTHING: Sent = Sent { packets: 0, bytes: 0, usual_delays: (0, 0) };

    #[inline(always)]
    fn is_usual(&self, delay: u64) -> bool {
        delay.wrapping_sub(self.usual_delays.0.into()) < self.usual_delays.1.into()
    }

    /// Takes in a delay that may be the least or the greatest so far.
    #[inline]
    fn note_extreme(&mut self, delay: Nanos, cold: &mut Common) {
        let (least, greatest) = if self.packets == 1 { (delay.0, delay.0) } else { cold.delays.get() };
        let (least, greatest) = (least.min(delay.0), greatest.max(delay.0));
        cold.delays = Extremes::new(least, greatest);
        if let (Ok(start), ALWAYS..) = (least.try_into(), self.packets) {
            self.usual_delays = (start, (greatest - least + 1).try_into().unwrap_or(u32::MAX));
        }
    }
}

/// The counters that few packets touch.
#[derive(Clone, Copy, Debug, Default)]
pub struct ColdCounters {
    pub drops: ClassDropCounters,
    /// What sent frames cost beyond their lengths and the present overhead: their padding, what `min_cost` and
    /// `framing` added, and the difference of an earlier overhead.
    pub extra_cost: i64,
    pub failed_tries: u64,
    /// The packets that AQM has marked with ECN.
    pub marked: u64,
    pub broken: BrokenPromises,
    /// Whether `ctl channel` has said that its channel is bad.
    pub is_reported_bad: bool,
}

/// One class's counters at one moment.
#[derive(Clone, Copy, Debug, Default)]
pub struct ClassCounters {
    pub queued: u32,
    pub tx_packets: u64,
    pub tx_bytes: u64,
    pub min_delay: u64,
    pub max_delay: u64,
    pub credit: i64,
    pub cold: ColdCounters,
}

impl ClassCounters {
    /// Those of no packets, to which others can be added.
    pub fn none() -> Self {
        Self { min_delay: u64::MAX, ..Self::default() }
    }

    /// Each packet that was offered is sent, queued or dropped, so it needs no counter of its own.
    pub fn offered(&self) -> u64 {
        self.tx_packets + u64::from(self.queued) + self.cold.drops.sum_counts()
    }

    /// The cost of what was sent, on a port that now has `overhead`.
    pub fn tx_cost(&self, overhead: i32) -> u64 {
        self.tx_bytes
            .saturating_add_signed(self.tx_packets as i64 * i64::from(overhead) + self.cold.extra_cost)
    }

    /// The counters of a port's classes, from those that each of its shards has for them.
    pub fn merge(shards: impl Iterator<Item = Vec<ClassCounters>>) -> Vec<ClassCounters> {
        let add = |mut sums: Vec<ClassCounters>, more: Vec<ClassCounters>| {
            for (sum, more) in sums.iter_mut().zip(&more) {
                sum.absorb(more);
                sum.cold.failed_tries += more.cold.failed_tries;
            }
            sums
        };
        shards.reduce(add).unwrap_or_default()
    }

    /// Adds the counters of another class, or of another shard.
    pub fn absorb(&mut self, other: &ClassCounters) {
        self.queued += other.queued;
        self.tx_packets += other.tx_packets;
        self.tx_bytes += other.tx_bytes;
        self.min_delay = self.min_delay.min(other.min_delay);
        self.max_delay = self.max_delay.max(other.max_delay);
        self.cold.drops.add_counters(&other.cold.drops);
        self.cold.extra_cost += other.cold.extra_cost;
        self.cold.marked += other.cold.marked;
        self.cold.broken.late += other.cold.broken.late;
        self.cold.broken.dropped += other.cold.broken.dropped;
    }

    /// Takes away the counts of `other`, which were added earlier.
    pub fn release(&mut self, other: &ClassCounters) {
        let cold = &mut self.cold;
        for (count, less) in [
            (&mut self.tx_packets, other.tx_packets),
            (&mut self.tx_bytes, other.tx_bytes),
            (&mut cold.marked, other.cold.marked),
            (&mut cold.broken.late, other.cold.broken.late),
            (&mut cold.broken.dropped, other.cold.broken.dropped),
        ] {
            *count = count.saturating_sub(less);
        }
        cold.drops.subtract_counters(&other.cold.drops);
        cold.extra_cost -= other.cold.extra_cost;
    }
}

impl<P: Packet> Queues<P> {
    /// Counts the first `taken` packets of `batch` as sent. If they `WERE_QUEUED`, they also stop counting as that.
    #[inline(never)]
    pub(super) fn count_sent<const WERE_QUEUED: bool>(
        &mut self,
        batch: &Batch<P>,
        taken: usize,
        now: Time,
        poll_gaps: &PollGaps,
        samples: &mut Samples,
    ) {
        let is_sampled = samples.takes_burst();
        let (mut index, mut unusual) = (0, 0);
        while index < taken {
            if !is_sampled {
                index = self.count_usual::<WERE_QUEUED>(batch, index..taken, now, poll_gaps);
            }
            if index < taken {
                unusual += 1;
                if unusual == 2 && self.policy.is_large {
                    self.prefetch_extremes(batch, index..taken, now);
                }
                let (class_id, descriptor) = (batch.class_ids[index], &batch.descriptors[index]);
                self.classes[class_id].packets -= u32::from(WERE_QUEUED);
                let delay = now - poll_gaps.get_wait_start(descriptor.arrival);
                self.count_any(class_id, descriptor, now, delay, is_sampled, samples);
                index += 1;
            }
        }
        self.packets -= u32::from(WERE_QUEUED) * taken as u32;
    }

    /// Counts packets of `lengths` that have left at the moment that they came. The link is plain.
    #[inline(never)]
    pub(super) fn count_passed(&mut self, class_ids: &[ClassId], lengths: &[u32], samples: &mut Samples) {
        let (is_sampled, mut passed) = (samples.takes_burst(), class_ids.iter().zip(lengths));
        loop {
            let classes = &mut self.classes;
            let is_remarkable = |&(&class_id, &length): &(&ClassId, &u32)| {
                let sent = &mut classes[class_id].sent;
                let is_usual = !is_sampled && sent.is_usual(0) && length >= MIN_FRAME;
                if is_usual {
                    (sent.packets, sent.bytes) = (sent.packets + 1, sent.bytes + u64::from(length));
                }
                !is_usual
            };
            let Some((&class_id, &length)) = passed.find(is_remarkable) else { return };
            let descriptor = Descriptor::new(Time::ZERO, length, self.link.cost(length), Sequence::default());
            self.count_any(class_id, &descriptor, Time::ZERO, Nanos(0), is_sampled, samples);
        }
    }

    /// Fetches the least and the greatest delays of the classes whose packets may set new ones. Among many classes that each
    /// send little, most packets do.
    #[inline(never)]
    fn prefetch_extremes(&self, batch: &Batch<P>, indices: Range<usize>, now: Time) {
        let is_unusual = |index: usize| {
            !self.classes[batch.class_ids[index]].sent.is_usual((now - batch.descriptors[index].arrival).0)
        };
        for offset in BurstMask::from_predicate(indices.clone(), is_unusual).iter() {
            prefetch(&self.cold[batch.class_ids[indices.start + offset]].delays);
        }
    }

    /// Counts packets for as long as nothing is remarkable about them, and returns the index at which that ends.
    #[inline(never)]
    fn count_usual<const WERE_QUEUED: bool>(
        &mut self,
        batch: &Batch<P>,
        indices: Range<usize>,
        now: Time,
        poll_gaps: &PollGaps,
    ) -> usize {
        let (overhead, least_wait) = (self.link.encapsulation.overhead, self.policy.watch.least_wait);
        for index in indices.start..indices.end.min(BURST_SIZE) {
            let (queue, descriptor) = (&mut self.classes[batch.class_ids[index]], &batch.descriptors[index]);
            // An arrival that another lcore stamped a moment ahead wraps, and so is not usual.
            let (delay, length) = (now.0.wrapping_sub(descriptor.arrival.0), descriptor.length());
            if !queue.sent.is_usual(delay)
                || poll_gaps.may_cover(descriptor.arrival)
                || descriptor.cost() != length.wrapping_add_signed(overhead)
            {
                return index;
            }
            if WERE_QUEUED && select_unpredictable(descriptor.has(Flag::Conforming), delay, 0) > least_wait {
                return index;
            }
            queue.packets -= u32::from(WERE_QUEUED);
            queue.sent.packets += 1;
            queue.sent.bytes += u64::from(length);
        }
        indices.end
    }

    #[inline(always)]
    fn count_any(
        &mut self,
        class_id: ClassId,
        descriptor: &Descriptor,
        now: Time,
        delay: Nanos,
        is_sampled: bool,
        samples: &mut Samples,
    ) {
        let sent = &mut self.classes[class_id].sent;
        let length = descriptor.length();
        (sent.packets, sent.bytes) = (sent.packets + 1, sent.bytes + u64::from(length));
        if !sent.is_usual(delay.0) {
            sent.note_extreme(delay, &mut self.cold[class_id]);
        }
        if is_sampled || sent.packets <= ALWAYS {
            samples.take(class_id, sent.packets, delay);
        }
        let extra = descriptor.cost() as i32 - length as i32 - self.link.encapsulation.overhead;
        if extra != 0 {
            self.cold[class_id].extra_cost += i64::from(extra);
        }
        if descriptor.has(Flag::Conforming) && delay.0 > self.policy.watch.least_wait {
            self.judge_sent(class_id, descriptor, now);
        }
    }

    /// A class's counters, given the `credit` that its discipline owes it.
    pub(super) fn counters(&self, class_id: ClassId, credit: i64) -> ClassCounters {
        let queue = &self.classes[class_id];
        let (Sent { packets: tx_packets, bytes: tx_bytes, .. }, mut cold) =
            (queue.sent, self.cold.counters(class_id));
        let (min_delay, max_delay) =
            if tx_packets == 0 { (u64::MAX, 0) } else { self.cold[class_id].delays.get() };
        cold.drops.record_drops(DropReason::BufferFull, queue.refused.into());
        ClassCounters { queued: queue.packets, tx_packets, tx_bytes, min_delay, max_delay, credit, cold }
    }

    /// Keeps the cost of what has been sent as it is, when the overhead changes from `old` to the link's.
    pub(super) fn keep_sent_costs(&mut self, old: i32) {
        let difference = i64::from(old - self.link.encapsulation.overhead);
        for (queue, class_id) in self.classes.iter().zip(0..) {
            self.cold[class_id].extra_cost += queue.sent.packets as i64 * difference;
        }
    }
}
