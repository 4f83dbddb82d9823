//! The interface between a discipline and the owner of the packet queues.
//!
//! A packet's *cost* is its length plus link overhead, in bytes. A class's *head* is its first queued packet, and its
//! *ceiling* is the shaper for its `max_rate`.

use fairswitch_units::{Nanos, Time};

use crate::{Weights, parts::BranchlessVec};

/// A class's index among the classes of a [`crate::Level`]. It stays the same for as long as the class exists.
pub type ClassId = u32;
/// The width of a class id in bits. The remaining bits of a word can hold a counter.
pub(crate) const CLASS_ID_BITS: u32 = 24;

/// Classes that are expected to be served soon, in service order.
pub type Upcoming = BranchlessVec<ClassId, 64>;

/// The metadata that a discipline receives about a queued packet, usually the first in its class's queue.
#[derive(Clone, Copy, Debug, Default)]
pub struct Head {
    /// The time at which the switch received the packet.
    pub arrival: Time,
    /// A wrapping sequence number that increases with each arrival at the port.
    pub order: u64,
    /// The bytes that the packet occupies on the link.
    pub cost: u32,
    /// An index that is unique among the queued packets, and less than [`crate::Link::slot_count`].
    pub slot: u32,
    /// The total cost in bytes of all packets in the class's queue.
    pub backlog: u64,
    /// How long before its deadline the packet left the upstream switch. The local deadline is extended by this
    /// time.
    pub slack: Nanos,
    /// Whether the packet has just been enqueued. It is `false` when a class is activated with older packets: on
    /// release by its ceiling, or when the discipline replaces another.
    pub is_new: bool,
}

impl Head {
    /// Creates a head of `cost` bytes that is alone in its queue. All other fields are zero.
    #[inline(always)]
    pub const fn with_cost(cost: u32) -> Head {
        Head {
            arrival: Time::ZERO,
            order: 0,
            cost,
            slot: 0,
            backlog: cost as u64,
            slack: Nanos(0),
            is_new: false,
        }
    }
}

/// The action that [`Discipline::peek`] requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    /// This class's head is to be sent.
    Send(ClassId),
    /// This class's head has missed its deadline, and is to be dropped.
    Late(ClassId),
    /// Packets are queued, but none is eligible before this future time.
    Wait(Time),
    /// No class is backlogged.
    Idle,
}

impl Decision {
    /// Returns `Send` if `class_id` is set, otherwise `Wait` if `time` is set, otherwise `Idle`.
    #[inline(always)]
    pub fn send_or_wait(class_id: Option<ClassId>, time: Option<Time>) -> Decision {
        class_id.map_or(time.map_or(Decision::Idle, Decision::Wait), Decision::Send)
    }
}

impl From<Option<ClassId>> for Decision {
    #[inline(always)]
    fn from(class_id: Option<ClassId>) -> Decision {
        class_id.map_or(Decision::Idle, Decision::Send)
    }
}

/// Limits the packets that a selected class may send consecutively. The first packet is always allowed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Turn {
    /// The maximum total cost of the packets.
    pub max_bytes: u32,
    /// The maximum total cost of the packets, excluding the last one.
    pub max_bytes_before_last: u32,
}

impl Turn {
    /// A quota of one packet, after which `peek` is called again.
    pub const ONE_PACKET: Turn = Turn::of(0);

    /// Creates a quota of packets whose total cost is at most `bytes`.
    #[inline(always)]
    pub const fn of(bytes: u32) -> Turn {
        Turn { max_bytes: bytes, max_bytes_before_last: bytes }
    }

    /// Returns whether a packet of `cost` bytes fits the quota after `sent` bytes have been sent.
    #[inline(always)]
    pub fn can_send(self, sent: u32, cost: u32) -> bool {
        sent + cost <= self.max_bytes && sent <= self.max_bytes_before_last
    }
}

/// A packet scheduling algorithm, which selects the class that sends next.
///
/// A class is *backlogged* from [`activate`](Self::activate) until [`dequeued`](Self::dequeued) or
/// [`head_dropped`](Self::head_dropped) is called with `next` set to `None`. Whenever the link is free, the caller
/// calls [`peek`](Self::peek) and executes the [`Decision`]. `now` never decreases between calls. No method may
/// allocate, since all of them run on an lcore.
pub trait Discipline: Send {
    /// Reports that the idle class `class_id` became backlogged at `now`, with `head` as its first packet.
    fn activate(&mut self, class_id: ClassId, head: &Head, now: Time);

    /// Selects a backlogged class at `now` without charging it. A repeated call may return a different decision.
    fn peek(&mut self, now: Time) -> Decision;

    /// Returns a lower bound on how much `peek` would let the class that it just selected send, if no time passed
    /// and no packet arrived. The caller can send those packets and report them in one `dequeued` call, which is
    /// faster.
    #[inline(always)]
    fn turn(&self, _class_id: ClassId, _now: Time) -> Turn {
        Turn::ONE_PACKET
    }

    /// Reports that `class_id`, just selected by `peek`, sent `cost` bytes in one packet or within its
    /// [`turn`](Self::turn). `next` is its new head, if any. For a parent in a tree, `cost` can differ from the cost
    /// of the announced head.
    fn dequeued(&mut self, class_id: ClassId, cost: u32, next: Option<&Head>, now: Time);

    /// Reports that the head of the backlogged class `class_id` was dropped. `next` is its new head, if any.
    fn head_dropped(&mut self, class_id: ClassId, next: Option<&Head>, now: Time);

    /// Returns whether the last `peek` selected a class for its `min_rate` rather than its weight. Called only if
    /// [`crate::Definition::can_be_split`] is set.
    #[inline(always)]
    fn is_reserved(&self) -> bool {
        false
    }

    /// Changes a class's weight from one positive value to another, on the scale of the given [`Weights`]. The
    /// current head may keep its position. Called only if [`crate::Definition::sets_weights`] is set.
    fn set_weight(&mut self, _class_id: ClassId, _weight: f64, _weights: &Weights) {}

    /// Predicts the class that will be served `ahead` selections from now, and prefetches the discipline's state for
    /// it. A port with a long backlog calls this for each one-packet quota, and prefetches the class's queue. A
    /// wrong prediction costs only time, and need not be a valid class id.
    #[inline(always)]
    fn predict(&mut self, _ahead: usize) -> Option<ClassId> {
        None
    }

    /// Appends to `hints` the classes of approximately the next `turn_count` selections that earlier calls have not
    /// reported, up to the capacity of `hints`. It replaces [`predict`](Self::predict) for quotas of several
    /// packets, which need earlier prefetching. A port calls it once per burst.
    #[inline(always)]
    fn foresee(&mut self, _turn_count: usize, _hints: &mut Upcoming) {}

    /// Prefetches a class's state. A port whose tables exceed the cache calls this shortly before it activates the
    /// class.
    #[inline(always)]
    fn prefetch(&self, _class_id: ClassId) {}

    /// Returns `Some(self)` if the discipline must be notified of every packet, and not only of heads.
    #[inline(always)]
    fn arrival_aware(&mut self) -> Option<&mut dyn ArrivalAware> {
        None
    }

    /// Returns `Some(self)` if the discipline retries a packet after a channel failure.
    fn channel_aware(&mut self) -> Option<&mut dyn ChannelAware> {
        None
    }

    /// Returns the compensation in bytes that is due to a class for channel failures. It is negative if the class
    /// has received more than its share.
    fn credit(&self, _class_id: ClassId) -> i64 {
        0
    }
}

/// A discipline that tracks every queued packet, as a fluid model does. It cannot be in a tree.
pub trait ArrivalAware {
    /// Reports that `packet` joined the queue of the backlogged class `class_id` at `now`. The first packet of a
    /// queue is reported by [`Discipline::activate`] instead.
    fn enqueued(&mut self, class_id: ClassId, packet: &Head, now: Time);

    /// Reports that `packet.backlog` bytes of `class_id`, starting at `packet`, are withdrawn temporarily or
    /// permanently. If they include the head, [`Discipline::head_dropped`] or [`Discipline::dequeued`] follows.
    fn withdrawn(&mut self, class_id: ClassId, packet: &Head);
}

/// A discipline for classes whose channels can fail, such as wireless stations.
pub trait ChannelAware {
    /// Reports that `class_id`, just selected by `peek`, failed to transmit `head` at `now` because its channel is
    /// bad. The packet stays at the head of its queue.
    fn failed(&mut self, class_id: ClassId, head: &Head, now: Time);
}
