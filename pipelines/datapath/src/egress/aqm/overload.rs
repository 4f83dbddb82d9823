//! Notices that a class's queue stays long in spite of CoDel, which means that some of its traffic does not respond.
//!
//! CoDel's drops come closer together only slowly, its marks remove nothing, and it never sees a flow of one packet
//! twice. Any of these would leave the class at its limit.

use fairswitch_sched::{Backlog, ClassSpec};
use fairswitch_units::{Nanos, Time};

use super::{Law, tick::Tick};
use crate::egress::{LinkSpec, queues::Queue};

/// A queue is long beyond this part of its limit.
const LIMIT_PART: u32 = 4;
/// Senders get so many of CoDel's intervals to respond.
const PATIENCE: u8 = 10;
/// A flow may keep so many full frames. Many TCP flows on a slow link make a long queue with fewer each, and cannot
/// do otherwise.
pub(super) const SPARED_FRAMES: u64 = 8;

/// The backlog beyond which a class's queue is long.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Long {
    packets: u32,
    bytes: u64,
}

impl Long {
    /// A queue that can leave within twice the target is not long, however small its limit.
    pub(super) fn new(class: &ClassSpec, law: Law, link: &LinkSpec) -> Long {
        let Backlog { packets, bytes } = class.limit;
        let least = class.effective_max_rate.compute_size_in(Nanos(2 * law.target.0)).0;
        let least_packets = (least / u64::from(link.full_frame())).try_into().unwrap_or(u32::MAX);
        Long {
            packets: (packets.min(link.buffer) / LIMIT_PART).max(least_packets),
            bytes: (bytes / u64::from(LIMIT_PART)).max(least),
        }
    }
}

/// For how many intervals in a row a class's queue has been long. It is packed to fit the class's cache line.
#[derive(Clone, Copy, Default)]
#[repr(C, packed)]
pub(super) struct Overload {
    counted_at: Tick,
    intervals: u8,
}

impl Overload {
    /// Whether the senders have had their time to respond, when the queue was last looked at.
    #[inline(always)]
    pub(super) fn has_persisted(&self) -> bool {
        self.intervals >= PATIENCE
    }

    /// Looks at a queue from which a packet has left. Says whether it is long, and its senders have had their time to
    /// respond. Bursts between which it falls to half of that length are no overload.
    #[inline(always)]
    pub(super) fn persists(&mut self, queue: &Queue, long: Long, law: Law, now: Time) -> bool {
        if (queue.bytes <= long.bytes / 2) & (queue.packets <= long.packets / 2) {
            self.intervals = 0;
            return false;
        }
        ((queue.bytes > long.bytes) | (queue.packets > long.packets)) && self.count(law, now)
    }

    #[inline(never)]
    fn count(&mut self, law: Law, now: Time) -> bool {
        let now = Tick::at(now);
        let elapsed = now.distance(self.counted_at);
        if elapsed >= law.interval {
            let is_in_a_row = elapsed.0 < 2 * law.interval.0;
            self.intervals = if is_in_a_row { self.intervals.saturating_add(1) } else { 0 };
            self.counted_at = now;
        }
        self.has_persisted()
    }
}
