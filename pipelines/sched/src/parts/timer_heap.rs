//! Per-class timers with exact expiry times.

use fairswitch_units::Time;

use super::TagHeap;
use crate::ClassId;

/// A priority queue of classes by expiry time. Times stay below 2^63, where the heap's wrapping order equals numeric
/// order.
#[derive(Debug)]
pub(crate) struct TimerHeap(TagHeap);

impl TimerHeap {
    pub(crate) fn new(class_count: usize) -> Self {
        Self(TagHeap::new(class_count))
    }

    /// Starts a timer for `class_id`, which must have none, that expires at `time`.
    #[inline(always)]
    pub(crate) fn schedule(&mut self, class_id: ClassId, time: Time) {
        self.0.insert(class_id, time.0);
    }

    /// Cancels the timer of `class_id`. Returns whether it had one.
    #[inline(always)]
    pub(crate) fn cancel(&mut self, class_id: ClassId) -> bool {
        self.0.remove(class_id)
    }

    /// Returns the class whose timer expires first, and the expiry time.
    #[inline(always)]
    pub(crate) fn first(&self) -> Option<(ClassId, Time)> {
        self.0.first().map(|(class_id, time)| (class_id, Time(time)))
    }

    /// Removes and returns a class whose timer has expired by `now`.
    #[inline(always)]
    pub(crate) fn pop_due(&mut self, now: Time) -> Option<ClassId> {
        let (class_id, _) = self.first().filter(|&(_, time)| time <= now)?;
        self.cancel(class_id);
        Some(class_id)
    }

    /// Returns the earliest expiry time.
    #[inline(always)]
    pub(crate) fn next_time(&self) -> Option<Time> {
        self.first().map(|(_, time)| time)
    }
}
