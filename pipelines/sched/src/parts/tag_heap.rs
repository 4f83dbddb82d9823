//! A priority queue of classes by tag, which supports removal of any class.
//!
//! Tags are compared by wrapping difference, so queued tags must be within 2^63 of each other. Equal tags are served
//! in insertion order, except across every 2^40th insertion.
//!
//! Packets of equal size and weight get increasing tags. So a tag is appended to one of a few sorted lists, the
//! *runs*, if possible, and only the remaining tags go into the heap. The minimum is stored separately, so a queue
//! of one entry uses neither. Its successor is at the front of a run or of the heap.

use std::{hint::select_unpredictable, num::NonZero};

use super::{JumpPointers, Links, allocate_prefaulted_vec};
use crate::{CLASS_ID_BITS, ClassId};

const ARITY: usize = 4;
const RUN_COUNT: usize = 4;

/// A queued class with its sort key.
#[derive(Clone, Copy, Debug, Default)]
struct HeapEntry {
    tag: u64,
    /// The class id in the low `CLASS_ID_BITS`, and above it an insertion sequence number that breaks ties.
    sequence_and_class: u64,
}

impl HeapEntry {
    const SEQUENCE_INCREMENT: u64 = 1 << CLASS_ID_BITS;

    #[inline(always)]
    fn class_id(&self) -> ClassId {
        (self.sequence_and_class % Self::SEQUENCE_INCREMENT) as ClassId
    }

    /// Returns whether `self` sorts before `other`, by tag and then by sequence number.
    #[inline(always)]
    fn is_before(&self, other: &HeapEntry) -> bool {
        let borrow = self.sequence_and_class < other.sequence_and_class;
        (self.tag.wrapping_sub(other.tag).wrapping_sub(borrow.into()) as i64) < 0
    }
}

/// The per-class storage for runs and for the heap index.
#[derive(Clone, Copy, Debug, Default)]
struct RunNode {
    entry: HeapEntry,
    /// A class further back in the run, to be prefetched when this one is first.
    prefetch_class_id: ClassId,
    /// The class's index in `heap`. Valid only while it is in the heap.
    heap_index: u32,
}

/// A priority queue of classes, smallest tag first. Tags may wrap, and equal tags are served in insertion order.
#[derive(Debug)]
pub struct TagHeap {
    /// The minimum, which is in neither a run nor the heap.
    min_entry: Option<HeapEntry>,
    runs: Links<RunNode>,
    /// The first entry of each run. The next two arrays hold each run's last tag and most recent classes.
    run_heads: [HeapEntry; RUN_COUNT],
    run_tail_tags: [u64; RUN_COUNT],
    jump_pointers: [JumpPointers; RUN_COUNT],
    /// A bit for each run that is not empty.
    occupied_run_mask: u32,
    heap: Vec<HeapEntry>,
    sequence: u64,
}

impl TagHeap {
    /// Creates an empty queue for the class ids `0..class_count`.
    pub fn new(class_count: usize) -> Self {
        Self {
            min_entry: None,
            runs: Links::new(class_count, RUN_COUNT),
            run_heads: Default::default(),
            run_tail_tags: Default::default(),
            jump_pointers: Default::default(),
            occupied_run_mask: 0,
            heap: allocate_prefaulted_vec(HeapEntry { tag: u64::MAX, sequence_and_class: 0 }, class_count),
            sequence: 0,
        }
    }

    /// Prefetches the queue node of `class_id`.
    #[inline(always)]
    pub fn prefetch(&self, class_id: ClassId) {
        self.runs.prefetch(class_id);
    }

    /// Returns the class with the smallest tag, and that tag.
    #[inline(always)]
    pub fn first(&self) -> Option<(ClassId, u64)> {
        self.min_entry.map(|item| (item.class_id(), item.tag))
    }

    /// Returns a class that is likely to be first soon, for prefetching. The hint may be stale, and is `None` if the
    /// queue is empty.
    #[inline(always)]
    pub(crate) fn predict(&self) -> Option<ClassId> {
        Some(self.runs[self.min_entry?.class_id()].prefetch_class_id)
    }

    /// Inserts `class_id`, which must not be queued, with `tag`.
    #[inline(always)]
    pub fn insert(&mut self, class_id: ClassId, tag: u64) {
        self.sequence = self.sequence.wrapping_add(HeapEntry::SEQUENCE_INCREMENT);
        let item = HeapEntry { tag, sequence_and_class: self.sequence | u64::from(class_id) };
        match self.min_entry {
            None => self.min_entry = Some(item),
            Some(min_entry) if (tag.wrapping_sub(min_entry.tag) as i64) < 0 => {
                self.min_entry = Some(item);
                self.prepend_entry(min_entry);
            }
            Some(_) => self.append_entry(item),
        }
    }

    /// Inserts `item`, which must precede all entries of all runs, at the front of run 0.
    #[inline(always)]
    fn prepend_entry(&mut self, item: HeapEntry) {
        self.run_tail_tags[0] =
            select_unpredictable(self.occupied_run_mask & 1 == 1, self.run_tail_tags[0], item.tag);
        self.run_heads[0] = item;
        self.occupied_run_mask |= 1;
        self.runs[item.class_id()].entry = item;
        self.runs.push_front(0, item.class_id());
    }

    /// Appends `item` to a run that stays sorted, or pushes it on the heap if there is none.
    #[inline(always)]
    fn append_entry(&mut self, item: HeapEntry) {
        let Some(run) = self.select_run(item.tag) else { return self.push_heap(item) };
        let run = run % RUN_COUNT;
        let class_id = item.class_id();
        self.run_tail_tags[run] = item.tag;
        self.runs[self.jump_pointers[run].push(class_id)].prefetch_class_id = class_id;
        if self.runs.push_back_with(run, class_id, |node| node.entry = item) {
            self.run_heads[run] = item;
            self.occupied_run_mask |= 1 << run;
        }
    }

    /// Returns the run whose last tag is closest below `tag`, otherwise an empty run, otherwise `None`.
    #[inline(always)]
    fn select_run(&self, tag: u64) -> Option<usize> {
        const EMPTY_RUN_GAP: u64 = i64::MAX as u64;
        let gap = |run: usize| {
            (
                select_unpredictable(
                    self.occupied_run_mask >> run & 1 == 1,
                    tag.wrapping_sub(self.run_tail_tags[run]),
                    EMPTY_RUN_GAP,
                ),
                run,
            )
        };
        let select_closer = |a: (u64, usize), b: (u64, usize)| select_unpredictable(b.0 < a.0, b, a);
        let (gap, run) = (1..RUN_COUNT).map(gap).fold(gap(0), select_closer);
        (gap <= EMPTY_RUN_GAP).then_some(run)
    }

    /// Removes `class_id`. Returns whether it was queued.
    #[inline(always)]
    pub fn remove(&mut self, class_id: ClassId) -> bool {
        match self.min_entry {
            Some(min_entry) if min_entry.class_id() == class_id => {
                self.remove_first();
                true
            }
            Some(_) => self.remove_non_min(class_id),
            None => false,
        }
    }

    /// Removes the class with the smallest tag.
    #[inline(always)]
    pub(crate) fn remove_first(&mut self) {
        let Some(run) = self.find_min_run() else {
            self.min_entry = if self.heap.is_empty() { None } else { Some(self.pop_heap()) };
            return;
        };
        let front = self.run_heads[run % RUN_COUNT];
        if self.heap.first().is_some_and(|top| top.is_before(&front)) {
            self.min_entry = Some(self.pop_heap());
            return;
        }
        self.min_entry = Some(front);
        match self.runs.remove_first(run, front.class_id()) {
            Some(next) => self.run_heads[run % RUN_COUNT] = next.entry,
            None => self.occupied_run_mask &= !(1 << run),
        }
    }

    /// Returns the non-empty run whose first entry is smallest.
    #[inline(always)]
    fn find_min_run(&self) -> Option<usize> {
        let mut min_index = NonZero::new(self.occupied_run_mask)?.trailing_zeros() as usize % RUN_COUNT;
        let mut remaining_mask = self.occupied_run_mask;
        let mut front = self.run_heads[min_index];
        loop {
            remaining_mask &= remaining_mask - 1;
            let Some(run) = NonZero::new(remaining_mask)
                .map(|remaining_mask| remaining_mask.trailing_zeros() as usize % RUN_COUNT)
            else {
                return Some(min_index);
            };
            let other = self.run_heads[run];
            let is_less = other.is_before(&front);
            min_index = select_unpredictable(is_less, run, min_index);
            front.tag = select_unpredictable(is_less, other.tag, front.tag);
            front.sequence_and_class =
                select_unpredictable(is_less, other.sequence_and_class, front.sequence_and_class);
        }
    }

    /// Removes `class_id`, which is not `min_entry`, from its run or from the heap. Returns whether it was queued.
    #[inline(never)]
    fn remove_non_min(&mut self, class_id: ClassId) -> bool {
        if self.runs.is_listed(class_id) {
            self.runs.remove(class_id);
            for run in 0..RUN_COUNT {
                match self.runs.first(run) {
                    Some(first) => self.run_heads[run] = self.runs[first].entry,
                    None => self.occupied_run_mask &= !(1 << run),
                }
            }
            return true;
        }
        let index = self.runs[class_id].heap_index as usize;
        let is_queued = self.heap.get(index).is_some_and(|item| item.class_id() == class_id);
        if is_queued {
            self.remove_heap_entry(index);
        }
        is_queued
    }

    #[inline(never)]
    fn push_heap(&mut self, item: HeapEntry) {
        self.heap.push(item);
        self.sift_up(self.heap.len() - 1, item);
    }

    #[inline(never)]
    fn pop_heap(&mut self) -> HeapEntry {
        let top = self.heap[0];
        self.remove_heap_entry(0);
        top
    }

    /// Removes the heap entry at `index`. The gap is moved down to a leaf, where the last entry usually belongs.
    fn remove_heap_entry(&mut self, mut index: usize) {
        let Some(last) = self.heap.pop() else { return };
        if index >= self.heap.len() {
            return;
        }
        while let Some(children @ [_, ..]) = self.heap.get(ARITY * index + 1..) {
            let select_min =
                |a: usize, b: usize| select_unpredictable(children[b].is_before(&children[a]), b, a);
            let min_index = match children.len() {
                ARITY.. => select_min(select_min(0, 1), select_min(2, 3)),
                count => (1..count).fold(0, select_min),
            };
            self.set_heap_entry(index, children[min_index]);
            index = ARITY * index + 1 + min_index;
        }
        self.sift_up(index, last);
    }

    /// Stores `item` at `index` or at the ancestor that restores heap order.
    #[inline]
    fn sift_up(&mut self, mut index: usize, item: HeapEntry) {
        while index > 0 && item.is_before(&self.heap[(index - 1) / ARITY]) {
            self.set_heap_entry(index, self.heap[(index - 1) / ARITY]);
            index = (index - 1) / ARITY;
        }
        self.set_heap_entry(index, item);
    }

    /// Stores `item` at `index` of the heap, and records that index for its class.
    #[inline(always)]
    fn set_heap_entry(&mut self, index: usize, item: HeapEntry) {
        self.heap[index] = item;
        self.runs[item.class_id()].heap_index = index as u32;
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn heap_order_matches_stable_sort_across_wraparound() {
        const BASE: u64 = u64::MAX - 20;
        let mut rng = rand_pcg::Pcg64::seed_from_u64(2);
        let mut heap = TagHeap::new(200);
        let mut model: Vec<(ClassId, u64)> = Vec::new();
        for _ in 0..50_000 {
            let class_id = match heap.first() {
                Some((first, _)) if rng.random_bool(0.2) => first,
                _ => rng.random_range(0..200),
            };
            let queued =
                model.iter().position(|&(other, _)| other == class_id).map(|index| model.remove(index));
            assert_eq!(heap.remove(class_id), queued.is_some());
            if rng.random_bool(0.7) {
                let offset = rng.random_range(0..40);
                heap.insert(class_id, BASE.wrapping_add(offset));
                model.push((class_id, offset));
            }
            let expected = model.iter().min_by_key(|&&(_, offset)| offset);
            assert_eq!(
                heap.first(),
                expected.map(|&(class_id, offset)| (class_id, BASE.wrapping_add(offset)))
            );
        }
    }
}
