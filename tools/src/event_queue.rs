//! A priority queue of timed events, such as packets in flight on a link.

use std::collections::BTreeMap;

use fairswitch_units::Time;

use crate::scenario::PortAddress;

/// The due time and insertion sequence number of a scheduled event. Identifies the event for `EventQueue::cancel`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct EventKey(Time, u64);

impl EventKey {
    pub(crate) fn time(self) -> Time {
        self.0
    }
}

/// Events of type `P` with destinations of type `To`, ordered by due time and then by insertion order.
pub(crate) struct EventQueue<P, To = PortAddress> {
    pending: BTreeMap<EventKey, (To, P)>,
    last_sequence: u64,
}

impl<P, To> EventQueue<P, To> {
    pub(crate) fn new() -> Self {
        Self { pending: BTreeMap::new(), last_sequence: 0 }
    }

    /// Schedules `event` for `destination` at `due_time`, and returns its key.
    pub(crate) fn schedule(&mut self, destination: To, event: P, due_time: Time) -> EventKey {
        self.last_sequence += 1;
        let key = EventKey(due_time, self.last_sequence);
        self.pending.insert(key, (destination, event));
        key
    }

    pub(crate) fn cancel(&mut self, key: EventKey) {
        self.pending.remove(&key);
    }

    /// Returns the earliest due time, or `Time::NEVER` if the queue is empty.
    pub(crate) fn next_time(&self) -> Time {
        self.pending.first_key_value().map_or(Time::NEVER, |(key, _)| key.time())
    }

    /// Removes and returns the earliest event and its destination, if the event is due at or before `now`.
    pub(crate) fn pop_due(&mut self, now: Time) -> Option<(To, P)> {
        self.pending.first_entry().filter(|first| first.key().0 <= now).map(|first| first.remove())
    }
}
