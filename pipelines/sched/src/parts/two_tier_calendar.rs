//! A two-level calendar queue that covers a long range with few FIFOs, like a hierarchical timing wheel (Varghese
//! and Lauck, 1987).
//!
//! Buckets are grouped into *spans*. A class is queued under its span until that span starts and all earlier classes
//! have left, and is then moved to its bucket. So it is moved once, and the service order equals that of one large
//! calendar.

use super::CalendarQueue;
use crate::ClassId;

/// A priority queue of classes by bucket. Bucket numbers must not wrap.
#[derive(Debug)]
pub(crate) struct TwoTierCalendar {
    /// The classes whose buckets are before `horizon_bucket`, keyed by bucket.
    near: CalendarQueue,
    /// The other classes, keyed by span. `None` if `near` covers the whole range.
    far: Option<Box<CalendarQueue>>,
    horizon_bucket: u64,
    /// A span is 2^`span_shift` buckets.
    span_shift: u32,
}

impl TwoTierCalendar {
    /// Creates a calendar for `class_count` classes, most of which are queued within `buckets` of the current
    /// bucket. Each tier has about `max_fifos` FIFOs, or the square root of `buckets` if that is larger.
    pub(crate) fn new(class_count: usize, buckets: u64, max_fifos: u64) -> Self {
        if buckets <= max_fifos {
            return Self {
                near: CalendarQueue::new(class_count, buckets),
                far: None,
                horizon_bucket: u64::MAX,
                span_shift: 0,
            };
        }
        let span_shift = max_fifos.max(buckets.isqrt()).ilog2().min(u16::BITS);
        let far = Some(Box::new(CalendarQueue::new(class_count, buckets.div_ceil(1 << span_shift))));
        Self { near: CalendarQueue::new(class_count, 1 << span_shift), far, horizon_bucket: 0, span_shift }
    }

    #[inline(always)]
    pub(crate) fn is_empty(&self) -> bool {
        self.near.is_empty() && self.far.as_ref().is_none_or(|far| far.is_empty())
    }

    /// Inserts `class_id`, which must not be queued, under `bucket`.
    #[inline(always)]
    pub(crate) fn insert(&mut self, class_id: ClassId, bucket: u64, current_bucket: u64) {
        match &mut self.far {
            Some(far) if bucket >= self.horizon_bucket => {
                far.insert(class_id, bucket >> self.span_shift, current_bucket >> self.span_shift)
            }
            _ => self.near.insert(class_id, bucket, current_bucket),
        }
    }

    /// Removes `class_id`, if it is queued.
    #[inline(always)]
    pub(crate) fn remove(&mut self, class_id: ClassId) {
        if !self.near.remove(class_id)
            && let Some(far) = &mut self.far
        {
            far.remove(class_id);
        }
    }

    /// Returns the first class and its bucket. If the earliest span starts after `current_bucket`, returns any class
    /// of that span and the span's last bucket. `get_bucket` returns the bucket under which a class was inserted. If
    /// `near` is empty, first moves the earliest span into it, provided that the span has started.
    #[inline(always)]
    pub(crate) fn first(
        &mut self,
        current_bucket: u64,
        get_bucket: impl Fn(ClassId) -> u64,
    ) -> Option<(ClassId, u64)> {
        match self.near.first(current_bucket) {
            None if self.far.is_some() => self.cascade_span(current_bucket, get_bucket),
            first => first,
        }
    }

    /// Moves the earliest span's classes into the empty near tier if that span has started, and returns the result
    /// for [`TwoTierCalendar::first`].
    #[inline(never)]
    fn cascade_span(
        &mut self,
        current_bucket: u64,
        get_bucket: impl Fn(ClassId) -> u64,
    ) -> Option<(ClassId, u64)> {
        let far = self.far.as_mut()?;
        let span_shift = self.span_shift;
        let first = far.first(current_bucket >> span_shift);
        let span = first.map_or(u64::MAX, |(_, span)| span).min(current_bucket >> span_shift);
        self.horizon_bucket = self.horizon_bucket.max((span + 1) << span_shift);
        while let Some(class_id) = far.pop_due(span) {
            self.near.insert(class_id, get_bucket(class_id), span << span_shift);
        }
        self.near
            .first(current_bucket)
            .or(first.map(|(class_id, span)| (class_id, ((span + 1) << span_shift) - 1)))
    }

    #[inline(always)]
    pub(crate) fn prefetch(&self, class_id: ClassId) {
        self.near.prefetch(class_id);
        if let Some(far) = &self.far {
            far.prefetch(class_id);
        }
    }

    /// Returns a class of the near tier that is likely to be first soon, for prefetching.
    #[inline(always)]
    pub(crate) fn predict(&mut self) -> Option<ClassId> {
        self.near.predict()
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn expiry_order_matches_single_tier_calendar_when_overdue() {
        let mut rng = rand_pcg::Pcg64::seed_from_u64(3);
        let mut tiers = TwoTierCalendar::new(50, 4096, 64);
        let mut reference = CalendarQueue::new(50, 1 << 16);
        let mut buckets = [0; 50];
        let mut current_bucket = 0;
        let mut served = 0;
        for _ in 0..30_000 {
            let class_id = rng.random_range(0..50);
            let max_distance = if rng.random_bool(0.5) { 20 } else { 2_000 };
            let bucket = current_bucket + rng.random_range(0..max_distance);
            buckets[class_id as usize] = bucket;
            tiers.remove(class_id);
            tiers.insert(class_id, bucket, current_bucket);
            reference.remove(class_id);
            reference.insert(class_id, bucket, current_bucket);
            current_bucket += if rng.random_bool(0.01) { 1_000 } else { rng.random_range(0..8) };
            let first = tiers.first(current_bucket, |class_id| buckets[class_id as usize]);
            let due = first.filter(|&(_, bucket)| bucket <= current_bucket);
            assert_eq!(due, reference.first(current_bucket).filter(|&(_, bucket)| bucket <= current_bucket));
            if let Some((class_id, _)) = due {
                tiers.remove(class_id);
                served += u32::from(reference.remove(class_id));
            }
        }
        assert!(served > 10_000);
    }
}
