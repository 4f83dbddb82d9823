//! A class's own part of a tree, and what its ceiling does to it.

use fairswitch_units::{FixedPointTime, Time};

use super::{Ceiling, Wheel};
use crate::ClassId;

/// In place of a group, for a leaf's children.
pub(super) const NO_GROUP: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// It has nothing that it could send.
    Idle,
    /// It is backlogged in its parent's discipline.
    Active,
    /// It has something to send, but is at its ceiling.
    Throttled,
}

/// It fits half a cache line.
#[derive(Clone, Copy)]
#[repr(align(32))]
pub(super) struct Node {
    /// When it will have paid its ceiling for all that it has sent.
    pub(super) paid_at: FixedPointTime,
    pub(super) profile: u32,
    /// Its id in its parent's discipline.
    pub(super) place: ClassId,
    /// The class below it in its bucket of the timing wheel.
    pub(super) below: ClassId,
    /// The cost of the head that it will be activated with, while it is throttled.
    pub(super) cost: u16,
    pub(super) state: State,
    /// It stays in the wheel until its time, even if it has lost its packets meanwhile.
    pub(super) is_in_wheel: bool,
}

/// What the nodes of siblings on one plan have in common. There are few, so they stay in the cache.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Profile {
    /// The group that the class is in.
    pub(super) group: u32,
    /// The group of its children, if it is a parent.
    pub(super) children: u32,
    pub(super) ceiling: Option<Ceiling>,
}

impl Node {
    /// Throttles a class whose head has this `cost` if it is at its `ceiling`, and says whether it is.
    #[inline(always)]
    pub(super) fn throttle(
        &mut self,
        (class_id, ceiling): (ClassId, &Ceiling),
        cost: u32,
        wheel: &mut Wheel,
        now: Time,
    ) -> bool {
        let ready = ceiling.ready(self.paid_at);
        if ready <= now {
            return false;
        }
        (self.state, self.cost) = (State::Throttled, cost as u16);
        if !std::mem::replace(&mut self.is_in_wheel, true) {
            self.below = wheel.push(class_id, ready, now);
        }
        true
    }

    /// Charges an active class for what it has `sent`, and says whether it stays active. `next` is the cost of its new head.
    #[inline(always)]
    pub(super) fn charge(
        &mut self,
        (class_id, profile): (ClassId, &Profile),
        sent: u32,
        next: Option<u32>,
        wheel: &mut Wheel,
        now: Time,
    ) -> bool {
        if let Some(ceiling) = &profile.ceiling {
            self.paid_at = ceiling.charge(self.paid_at, sent, now);
        }
        let Some(cost) = next else {
            self.state = State::Idle;
            return false;
        };
        !profile.ceiling.as_ref().is_some_and(|ceiling| self.throttle((class_id, ceiling), cost, wheel, now))
    }

    /// The bytes that it can send at `now` and still be below its ceiling.
    #[inline(always)]
    pub(super) fn room(&self, profile: &Profile, now: Time) -> u32 {
        profile.ceiling.as_ref().map_or(u32::MAX, |ceiling| ceiling.room(self.paid_at, now))
    }
}
