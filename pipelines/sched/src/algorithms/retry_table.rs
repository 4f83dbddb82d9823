//! Suspends a class after a failed transmission attempt, and resumes it when its retry timer expires. Every
//! [`crate::ChannelAware`] discipline uses this table; they differ only in how they compensate the class.

use fairswitch_units::{Nanos, Time};

use crate::{
    ClassId, Head, Level,
    parts::{Table, TimerHeap},
};

/// The retry state of one class.
#[derive(Clone, Copy, Debug)]
struct RetryEntry {
    /// The head packet that was last passed to [`RetryTable::set_head`].
    head: Option<Head>,
    retry_period: Nanos,
    /// Whether the retry timer is running. The timer continues if the queue becomes empty.
    is_suspended: bool,
}

/// The head packet and the retry timer of each class.
pub(crate) struct RetryTable {
    entries: Table<RetryEntry>,
    timers: TimerHeap,
}

impl RetryTable {
    /// Creates a table for the classes of `level`, all idle and not suspended.
    pub(crate) fn new(level: &Level) -> Self {
        let entries = level.classes.iter().map(|class| RetryEntry {
            head: None,
            retry_period: class.retry_period,
            is_suspended: false,
        });
        Self { entries: entries.collect(), timers: TimerHeap::new(level.class_count()) }
    }

    /// Records `head` for `class_id`; `None` means an empty queue. Returns `false` if the class is suspended.
    pub(crate) fn set_head(&mut self, class_id: ClassId, head: Option<&Head>) -> bool {
        let entry = &mut self.entries[class_id];
        entry.head = head.copied();
        !entry.is_suspended
    }

    /// Returns the recorded head packet of `class_id`.
    pub(crate) fn get_head(&self, class_id: ClassId) -> Option<&Head> {
        self.entries[class_id].head.as_ref()
    }

    /// Returns whether `class_id` has a recorded head packet.
    pub(crate) fn is_backlogged(&self, class_id: ClassId) -> bool {
        self.entries[class_id].head.is_some()
    }

    /// Returns whether `class_id` is backlogged and not suspended.
    pub(crate) fn can_send(&self, class_id: ClassId) -> bool {
        self.is_backlogged(class_id) && !self.entries[class_id].is_suspended
    }

    /// Suspends `class_id` from `now` for the longer of its `retry_period` and `min_delay`.
    pub(crate) fn suspend_class(&mut self, class_id: ClassId, min_delay: Nanos, now: Time) {
        let entry = &mut self.entries[class_id];
        entry.is_suspended = true;
        self.timers.schedule(class_id, now + entry.retry_period.max(min_delay));
    }

    /// Ends the suspension of `class_id`, if any, without reporting a retry.
    pub(crate) fn cancel_retry(&mut self, class_id: ClassId) {
        self.entries[class_id].is_suspended = false;
        self.timers.cancel(class_id);
    }

    /// Resumes and returns one class, backlogged or idle, whose timer has expired by `now`.
    #[inline(always)]
    pub(crate) fn pop_expired(&mut self, now: Time) -> Option<ClassId> {
        let class_id = self.timers.pop_due(now)?;
        self.entries[class_id].is_suspended = false;
        Some(class_id)
    }

    /// Resumes classes whose timers have expired by `now` until one is backlogged. Returns that class and the cost
    /// of its head packet.
    pub(crate) fn pop_due_retry(&mut self, now: Time) -> Option<(ClassId, u32)> {
        loop {
            let class_id = self.pop_expired(now)?;
            if let Some(head) = self.get_head(class_id) {
                return Some((class_id, head.cost));
            }
        }
    }

    /// Returns the earliest expiry time of any timer, or `None` if no class is suspended.
    #[inline(always)]
    pub(crate) fn next_retry_time(&self) -> Option<Time> {
        self.timers.next_time()
    }
}
