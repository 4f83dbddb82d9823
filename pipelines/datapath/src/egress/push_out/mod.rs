//! Decides whether a class has room for a packet, and which class loses one when the buffer is full.
//!
//! A class's *load* is the packets that it holds beyond its allowance, divided by its share of the buffer. The class
//! with the greatest load is the loser. To find it without a look at every class, they are listed by the logarithm
//! of their loads, sixteen *grades* to a doubling. The list is lazy: a class moves up when it outgrows its
//! grade, but down only when a search finds it too high.
//!
//! Pushing out a queued packet costs several cache misses, and refusing an arrival costs none. So once the buffer
//! has overflowed, the most loaded classes are refused a little before it is full again, which leaves room for the
//! others. In that *headroom* no class may rise above the highest grade, and in its last half none may rise to it. This
//! takes no search, so under a steady overload every class keeps its threshold, and the list is left alone.
//!
//! A short queue would outgrow its grade with every packet, each time that a search has found it drained. So in a buffer that is
//! half full, a class beyond its allowance *leaps*: it is listed just below the highest grade at once, and can grow to that
//! without another look. The many classes that stay within their allowances keep grade 0, so no search visits them.

mod tournament;

use fairswitch_sched::{
    Backlog, ClassId, ClassSpec, ClassSpecSource,
    parts::{Interner, ProfileTable, Table},
};

use self::tournament::Tournament;
use super::{
    PortSpec,
    queues::{Queue, Threshold},
    reprofiling::Reprofiling,
};
use crate::packet::DropReason;

const STEP_BITS: u32 = 4;
/// The load of one packet in a class that has the whole link.
const WHOLE: f64 = 4096.0;
/// With 24 bits of packets, a load stays below 2^63.
const MOST: f64 = (1u64 << 38) as f64;
/// The part of the buffer that is headroom.
const HEADROOM_PART: u32 = 64;
/// A class leaps to so many grades below the highest.
const LEAP_GAP: u32 = 2;
/// A class that is listed for no more packets than these would soon be back, so a search moves it down by only one.
const FEW_PACKETS: u64 = 4;
/// A search takes at most so many such steps, and then regrades each class that it visits.
const MOST_STEPS: u32 = 32;

/// What a class may have of the buffer.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Quota {
    limit_bytes: u64,
    allowed_bytes: u64,
    load_per_packet: u64,
    limit_packets: u32,
    allowed_packets: u32,
}

impl Quota {
    pub(super) fn new(class: &ClassSpec, share: f64) -> Quota {
        Quota {
            limit_bytes: class.limit.bytes,
            limit_packets: class.limit.packets,
            allowed_bytes: class.buffer_reservation.bytes,
            allowed_packets: class.buffer_reservation.packets,
            load_per_packet: (WHOLE / share).clamp(32.0, MOST) as u64,
        }
    }

    /// An allowance is in bytes too, so it covers fewer packets if they are large.
    #[inline(always)]
    fn grade(&self, held: Backlog) -> u32 {
        let mut beyond = u64::from(held.packets.saturating_sub(self.allowed_packets));
        if held.bytes > self.allowed_bytes {
            beyond = beyond
                .max(((held.bytes - self.allowed_bytes) * u64::from(held.packets)).div_ceil(held.bytes));
        }
        grade(self.load_per_packet * beyond)
    }
}

/// What the buffer makes of an arrival.
#[derive(Clone, Copy)]
pub(super) enum Room {
    Free,
    /// It fits only if this other class loses a packet.
    InsteadOf(ClassId),
    None(DropReason),
}

pub(super) struct PushOut {
    grades: Tournament,
    /// In a tree, classes that are alike share one. On other ports weights change in place, so each has its own, under its id.
    quotas: ProfileTable<Quota>,
    /// By class id, the index of its quota.
    quota_indices: Table<u32>,
    buffer: u32,
    headroom: u32,
    /// With so many packets in the buffer, a class is refused that would rise above the highest grade, or to it.
    refuse_from: [u32; 2],
    min_cost: u64,
    max_cost: u64,
}

#[inline(always)]
fn grade(load: u64) -> u32 {
    let load = load.max(1 << STEP_BITS);
    let shift = load.ilog2() - STEP_BITS;
    (shift << STEP_BITS) + (load >> shift) as u32 - (1 << STEP_BITS)
}

fn least_load_of(grade: u32) -> u64 {
    u64::from(grade % (1 << STEP_BITS) + (1 << STEP_BITS)) << (grade >> STEP_BITS)
}

impl PushOut {
    pub(super) fn new(spec: &PortSpec, is_tree: bool) -> Self {
        let link = &spec.link;
        let each =
            spec.classes.iter().zip(&spec.buffer_shares).map(|(class, &share)| Quota::new(class, share));
        let (quota_indices, quotas): (Table<u32>, Vec<Quota>) = if is_tree {
            let mut distinct = Interner::default();
            (each.map(|quota| distinct.intern(quota)).collect(), distinct.into_vec())
        } else {
            ((0..each.len() as ClassId).collect(), each.collect())
        };
        Self {
            grades: Tournament::new(spec.classes.class_count()),
            quotas: ProfileTable::new(&quotas, spec.branch_capacity),
            quota_indices,
            buffer: link.buffer,
            headroom: link.buffer / HEADROOM_PART,
            refuse_from: [link.buffer; 2],
            min_cost: link.cost(0).into(),
            max_cost: link.max_cost().into(),
        }
    }

    #[inline(always)]
    fn quota(&self, class_id: ClassId) -> &Quota {
        &self.quotas[self.quota_indices[class_id]]
    }

    /// Follows a change of one class's weight, on a port that is no tree. The class is then to be regraded.
    pub(super) fn reshare(&mut self, class_id: ClassId, quota: Quota) {
        self.quotas[class_id] = quota;
    }

    /// The same for the leaves of a branch.
    pub(super) fn reprofile(&mut self, new: &Reprofiling<Quota>) {
        new.add_to(&mut self.quotas).for_each(|(class_id, quota)| self.quota_indices[class_id] = quota);
    }

    #[inline(always)]
    pub(super) fn prefetch(&self, class_id: ClassId) {
        self.grades.prefetch(class_id);
        self.quota_indices.prefetch_existing(class_id);
        self.quotas.prefetch(class_id);
    }

    pub(super) fn limit(&self, class_id: ClassId) -> Backlog {
        let quota = self.quota(class_id);
        Backlog { packets: quota.limit_packets, bytes: quota.limit_bytes }
    }

    /// The rule of the headroom: with so many `packets` in the buffer, one is refused that would give its class a grade above this.
    #[inline(always)]
    pub(super) fn highest_admitted(&self, packets: u32) -> u16 {
        match self.refuse_from.map(|from| packets >= from) {
            [_, true] => self.grades.highest().saturating_sub(1),
            [true, _] => self.grades.highest(),
            _ => u16::MAX,
        }
    }

    /// Decides on a packet of `cost` for a class that is at its threshold, or for a buffer that is full, with
    /// `packets` in it. If the packet fits, the class gets a new threshold.
    #[inline]
    pub(super) fn room_for(
        &mut self,
        class_id: ClassId,
        cost: u32,
        classes: &mut Table<Queue>,
        packets: u32,
        generation: u16,
    ) -> Room {
        let (queue, quota) = (&classes[class_id], *self.quota(class_id));
        let held = Backlog { packets: queue.packets + 1, bytes: queue.bytes + u64::from(cost) };
        // A limit smaller than a frame still lets one frame wait, or the class could never send.
        if held.packets > quota.limit_packets || (held.bytes > quota.limit_bytes && queue.packets > 0) {
            return Room::None(DropReason::QueueFull);
        }
        let (own, mut room) = (quota.grade(held), Room::Free);
        if packets >= self.buffer {
            self.refuse_from = [self.buffer - self.headroom, self.buffer - self.headroom / 2];
            let Some(victim) = self.more_loaded(own, classes) else {
                return Room::None(DropReason::BufferFull);
            };
            room = Room::InsteadOf(victim);
        } else if own > self.highest_admitted(packets).into() {
            return Room::None(DropReason::BufferFull);
        } else if packets + 2 * self.headroom < self.buffer {
            self.refuse_from = [self.buffer; 2];
        }
        let near_top = u32::from(self.grades.highest()).saturating_sub(LEAP_GAP);
        let leaps = (1..near_top).contains(&own)
            && 2 * packets >= self.buffer
            && quota.load_per_packet < least_load_of(near_top);
        let size = held.bytes / u64::from(held.packets);
        classes[class_id].threshold =
            Threshold { generation, ..self.list(class_id, if leaps { near_top } else { own }, size, leaps) };
        room
    }

    /// Lists a class as high as it can get within the grade `most`. Returns the threshold at which it would outgrow that, in
    /// packets of this `size`. If it `leaps`, it is not there yet.
    #[inline(always)]
    fn list(&mut self, class_id: ClassId, most: u32, size: u64, leaps: bool) -> Threshold {
        let quota = *self.quota(class_id);
        let beyond = ((least_load_of(most + 1) - 1) / quota.load_per_packet).min(1 << 24);
        // A short queue skips many grades with each packet, and one that no class can have must not become the highest.
        self.grades.set(class_id, grade(quota.load_per_packet * beyond) as u16);
        let bytes = quota.allowed_bytes + beyond * size;
        let bytes = if beyond == 0 { bytes.saturating_sub(self.max_cost) } else { bytes };
        // Over a leap the sizes may change, so it counts only on the packets that the allowance holds at this size.
        let is_bound_by_bytes = leaps && quota.allowed_bytes < size * u64::from(quota.allowed_packets);
        let allowed =
            if is_bound_by_bytes { quota.allowed_bytes / size } else { quota.allowed_packets.into() };
        let packets = (allowed + beyond).min(quota.limit_packets.into()) as u32;
        let is_open = is_bound_by_bytes || packets == quota.limit_packets;
        Threshold {
            packets,
            next_grade: if is_open { 0 } else { grade(quota.load_per_packet * (beyond + 1)) as u16 },
            bytes: bytes.min(quota.limit_bytes.saturating_sub(self.max_cost)).try_into().unwrap_or(u32::MAX),
            generation: 0,
        }
    }

    /// The most loaded class, if its grade is above `own`.
    #[inline(always)]
    fn more_loaded(&mut self, own: u32, classes: &mut Table<Queue>) -> Option<ClassId> {
        let mut steps = 0;
        loop {
            let highest = Some(u32::from(self.grades.highest())).filter(|&highest| highest > own)?;
            let suspect = self.grades.winner();
            let (queue, quota) = (&mut classes[suspect], self.quota(suspect));
            if !queue.is_empty() && quota.grade(queue.held()) >= highest {
                return Some(suspect);
            }
            if steps < MOST_STEPS && least_load_of(highest) <= FEW_PACKETS * quota.load_per_packet {
                steps += 1;
                let size = queue.bytes.checked_div(queue.packets.into()).unwrap_or(0).max(self.min_cost);
                let generation = queue.threshold.generation;
                queue.threshold = Threshold { generation, ..self.list(suspect, highest - 1, size, true) };
            } else {
                self.regrade(suspect, queue);
            }
        }
    }

    /// Lists a class under the grade that it has now. Its next packet gets it a new threshold.
    #[inline(never)]
    pub(super) fn regrade(&mut self, class_id: ClassId, queue: &mut Queue) {
        let grade = if queue.is_empty() { 0 } else { self.quota(class_id).grade(queue.held()) };
        self.grades.set(class_id, grade as u16);
        queue.threshold = Threshold { generation: queue.threshold.generation, ..Threshold::default() };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn grades_rise_with_the_load_and_begin_where_they_say() {
        for step in 16..900 {
            let least = least_load_of(step + 1);
            assert_eq!((grade(least - 1), grade(least)), (step, step + 1));
        }
    }
}
