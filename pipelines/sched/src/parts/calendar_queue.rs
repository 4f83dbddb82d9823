//! A calendar queue: each class is queued in the FIFO of a bucket, such as a period, and the earliest bucket is
//! found in constant time without comparing classes.
//!
//! The FIFOs form a circular array that covers a fixed number of buckets, starting at the current bucket or at the
//! oldest overdue class. A class for a later bucket is stored in the last FIFO, and is reinserted when that FIFO
//! becomes the first. Bucket numbers may wrap.

use super::{Bitmap, Links};
use crate::ClassId;

/// The maximum FIFO count. A class that is queued further ahead is reinserted at least once.
const MAX_BUCKETS: u64 = 1 << 16;

/// The distance from the front of the queue, in entries, of the class that `predict` returns.
const PREFETCH_DISTANCE: usize = 5;
/// The number of predictions after which the distance is measured from the front again.
const PREDICTION_RESYNC_INTERVAL: u32 = 16;

/// A priority queue of classes, ordered by bucket and in FIFO order within a bucket.
#[derive(Debug)]
pub(crate) struct CalendarQueue {
    /// One list per FIFO. Each class's value is its bucket.
    fifos: Links<u64>,
    /// The FIFO count, which is a power of two, minus one.
    bucket_mask: u64,
    occupied_fifos: Bitmap,
    /// The first bucket that the FIFOs cover.
    base_bucket: u64,
    /// An offset from `base_bucket` below which every FIFO is empty.
    scan_offset: u64,
    class_count: u32,
    /// The result of the last prediction.
    last_predicted: Option<ClassId>,
    prediction_count: u32,
}

/// Returns the wrapping distance from bucket `from` to bucket `to`, or 0 if `to` is earlier.
#[inline(always)]
fn compute_bucket_distance(from: u64, to: u64) -> u64 {
    (to.wrapping_sub(from) as i64).max(0) as u64
}

impl CalendarQueue {
    /// Creates an empty calendar for `class_count` classes, most of which are queued within `bucket_count` buckets
    /// of the current one.
    pub(crate) fn new(class_count: usize, bucket_count: u64) -> Self {
        let bucket_count = bucket_count.clamp(64, MAX_BUCKETS).next_power_of_two();
        Self {
            fifos: Links::new(class_count, bucket_count as usize),
            bucket_mask: bucket_count - 1,
            occupied_fifos: Bitmap::new(bucket_count as usize),
            base_bucket: 0,
            scan_offset: 0,
            class_count: 0,
            last_predicted: None,
            prediction_count: 0,
        }
    }

    /// Returns the index of the FIFO that is `offset` buckets after `base_bucket`.
    #[inline(always)]
    fn get_fifo_index(&self, offset: u64) -> usize {
        (self.base_bucket.wrapping_add(offset) & self.bucket_mask) as usize
    }

    #[inline(always)]
    pub(crate) fn is_empty(&self) -> bool {
        self.class_count == 0
    }

    /// Inserts `class_id`, which must not be queued, under `bucket`. A class that is more overdue than all others,
    /// relative to `current_bucket`, may be appended to the oldest FIFO.
    #[inline(always)]
    pub(crate) fn insert(&mut self, class_id: ClassId, bucket: u64, current_bucket: u64) {
        if self.class_count == 0 {
            self.base_bucket = current_bucket.wrapping_sub(compute_bucket_distance(bucket, current_bucket));
            self.scan_offset = self.bucket_mask;
        }
        self.class_count += 1;
        let mut offset = bucket.wrapping_sub(self.base_bucket);
        if offset > self.bucket_mask {
            offset = self.rotate_and_clamp_offset(bucket, current_bucket);
        }
        self.scan_offset = self.scan_offset.min(offset);
        let fifo = self.get_fifo_index(offset);
        if self.fifos.push_back_with(fifo, class_id, |stored_bucket| *stored_bucket = bucket) {
            self.occupied_fifos.insert(fifo);
        }
    }

    /// Returns the bucket under which `class_id` was inserted, if it is queued.
    #[inline(always)]
    pub(crate) fn get_bucket(&self, class_id: ClassId) -> Option<u64> {
        self.fifos.is_listed(class_id).then(|| self.fifos[class_id])
    }

    /// Inserts or moves `class_id` to `bucket`. If it is already in that bucket, it keeps its position.
    #[inline(always)]
    pub(crate) fn move_to_bucket(&mut self, class_id: ClassId, bucket: u64, current_bucket: u64) {
        if self.get_bucket(class_id) != Some(bucket) {
            self.remove(class_id);
            self.insert(class_id, bucket, current_bucket);
        }
    }

    /// Rotates the FIFOs as far as `current_bucket` allows, and returns the offset of `bucket`, clamped to the
    /// covered range.
    #[cold]
    fn rotate_and_clamp_offset(&mut self, bucket: u64, current_bucket: u64) -> u64 {
        self.rotate_to_first_occupied(current_bucket);
        compute_bucket_distance(self.base_bucket, bucket).min(self.bucket_mask)
    }

    /// Returns the earliest non-empty FIFO, and advances `base_bucket` towards it, but not beyond `current_bucket`.
    #[inline(always)]
    fn rotate_to_first_occupied(&mut self, current_bucket: u64) -> Option<usize> {
        let from = self.get_fifo_index(self.scan_offset);
        let fifo = self.occupied_fifos.next(from).or_else(|| self.occupied_fifos.next(0))?;
        self.scan_offset += fifo.wrapping_sub(from) as u64 & self.bucket_mask;
        let rotation = self.scan_offset.min(compute_bucket_distance(self.base_bucket, current_bucket));
        self.base_bucket = self.base_bucket.wrapping_add(rotation);
        self.scan_offset -= rotation;
        Some(fifo)
    }

    /// Removes `class_id`. Returns whether it was queued.
    #[inline(always)]
    pub(crate) fn remove(&mut self, class_id: ClassId) -> bool {
        if !self.fifos.is_listed(class_id) {
            return false;
        }
        if let Some(emptied) = self.fifos.remove(class_id) {
            self.occupied_fifos.remove(emptied);
        }
        self.class_count -= 1;
        true
    }

    /// Returns the first class of the earliest non-empty FIFO, and that FIFO's bucket. If that bucket is at most
    /// `current_bucket`, the class's own bucket is no later. May rotate the FIFOs up to `current_bucket`; the class
    /// stays queued.
    #[inline(always)]
    pub(crate) fn first(&mut self, current_bucket: u64) -> Option<(ClassId, u64)> {
        if self.class_count == 0 {
            return None;
        }
        let bucket = self.base_bucket.wrapping_add(self.scan_offset);
        match self.fifos.first(self.get_fifo_index(self.scan_offset)) {
            Some(class_id) if compute_bucket_distance(bucket, self.fifos[class_id]) == 0 => {
                Some((class_id, bucket))
            }
            _ => self.find_first_slow(current_bucket),
        }
    }

    /// The slow path of [`CalendarQueue::first`]: skips empty FIFOs, and reinserts classes that belong to a later
    /// rotation.
    #[inline(never)]
    fn find_first_slow(&mut self, current_bucket: u64) -> Option<(ClassId, u64)> {
        let mut moved_count = 0;
        let mut earliest = 0;
        loop {
            let fifo = self.rotate_to_first_occupied(current_bucket)?;
            let class_id = self.fifos.first(fifo)?;
            let bucket = self.base_bucket.wrapping_add(self.scan_offset);
            let own_bucket = self.fifos[class_id];
            if compute_bucket_distance(bucket, own_bucket) == 0 || self.scan_offset == self.bucket_mask {
                return Some((class_id, bucket));
            }
            self.remove(class_id);
            self.insert(class_id, own_bucket, self.base_bucket);
            earliest = if moved_count == 0 || compute_bucket_distance(own_bucket, earliest) > 0 {
                own_bucket
            } else {
                earliest
            };
            moved_count = (moved_count + 1) % self.class_count;
            if moved_count == 0 {
                // Every class belongs to a later rotation, as after a stall. Skip the empty rotations.
                let last = self.base_bucket.wrapping_add(self.bucket_mask);
                let gap = compute_bucket_distance(last, earliest)
                    .min(compute_bucket_distance(self.base_bucket, current_bucket));
                self.base_bucket = self.base_bucket.wrapping_add(gap & !self.bucket_mask);
            }
        }
    }

    #[inline(always)]
    pub(crate) fn prefetch(&self, class_id: ClassId) {
        self.fifos.prefetch(class_id);
    }

    /// Returns a class about `PREFETCH_DISTANCE` entries after the last result of [`CalendarQueue::first`]. It is a
    /// prefetch hint, and each call advances the prediction by one entry.
    #[inline(always)]
    pub(crate) fn predict(&mut self) -> Option<ClassId> {
        self.prediction_count = self.prediction_count.wrapping_add(1);
        let last = if self.prediction_count.is_multiple_of(PREDICTION_RESYNC_INTERVAL) {
            None
        } else {
            self.last_predicted
        };
        let next = last.and_then(|last| self.fifos.get_next(last));
        self.last_predicted =
            next.or_else(|| self.fifos.predict(self.get_fifo_index(self.scan_offset), PREFETCH_DISTANCE));
        self.last_predicted
    }

    /// Removes and returns the first class whose bucket is at most `current_bucket`.
    #[inline(always)]
    pub(crate) fn pop_due(&mut self, current_bucket: u64) -> Option<ClassId> {
        let (class_id, _) = self
            .first(current_bucket)
            .filter(|&(_, bucket)| compute_bucket_distance(current_bucket, bucket) == 0)?;
        let fifo = self.get_fifo_index(self.scan_offset);
        if self.fifos.remove_first(fifo, class_id).is_none() {
            self.occupied_fifos.remove(fifo);
        }
        self.class_count -= 1;
        Some(class_id)
    }

    /// Returns the first class and its bucket, and makes that bucket the current one.
    #[inline(always)]
    pub(crate) fn rotate_to_first(&mut self) -> Option<(ClassId, u64)> {
        self.first(self.base_bucket.wrapping_add(i64::MAX as u64))
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn entries_expire_on_time_beyond_horizon_and_across_wraparound() {
        const START: u64 = u64::MAX - 5_000;
        let mut rng = rand_pcg::Pcg64::seed_from_u64(8);
        let mut calendar = CalendarQueue::new(50, 64);
        let mut due = [None; 50];
        let mut current_bucket = 0u64;
        for _ in 0..100_000 {
            let class_id = rng.random_range(0..50);
            assert_eq!(calendar.remove(class_id as ClassId), due[class_id].take().is_some());
            let bucket = current_bucket
                + if rng.random_bool(0.8) { rng.random_range(0..20) } else { rng.random_range(0..1_000) };
            calendar.insert(
                class_id as ClassId,
                START.wrapping_add(bucket),
                START.wrapping_add(current_bucket),
            );
            due[class_id] = Some(bucket);
            current_bucket += if rng.random_bool(0.01) { 300 } else { rng.random_range(0..2) };
            while let Some((class_id, bucket)) = calendar.first(START.wrapping_add(current_bucket)) {
                let bucket = bucket.wrapping_sub(START);
                let earliest = *due.iter().flatten().min().unwrap();
                if bucket > current_bucket {
                    assert!(bucket <= earliest);
                    break;
                }
                assert!(
                    due[class_id as usize].take().unwrap() <= current_bucket && calendar.remove(class_id)
                );
            }
            assert!(due.iter().flatten().all(|&bucket| bucket > current_bucket));
        }
    }

    #[test]
    fn search_skips_empty_rotations_after_long_overdue_entry() {
        const PRESENT: u64 = 1 << 60;
        let mut calendar = CalendarQueue::new(4, 64);
        calendar.insert(0, 3, 0);
        for (class_id, bucket) in [(1, PRESENT + 9), (2, PRESENT + 2), (3, PRESENT + 5)] {
            calendar.insert(class_id, bucket, PRESENT);
        }
        let mut due = |current_bucket| calendar.pop_due(current_bucket);
        assert_eq!(
            [0, 1, 2, 5, 8, 9].map(|bucket_count| due(PRESENT + bucket_count)),
            [Some(0), None, Some(2), Some(3), None, Some(1)]
        );
    }
}
