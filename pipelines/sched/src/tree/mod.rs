//! Class trees and ceilings. To its port a tree is one discipline over the leaves; inside, each parent
//! has a discipline of its own over its children. A flat port with a `max_rate` is a tree of one level,
//! and one without is no tree at all.
//!
//! A packet is chosen from the top down at the moment that it can leave, so a parent cannot say how large
//! its next one will be. It announces a full frame, and is charged what it sends. A class that is at its
//! ceiling is *throttled*: it is idle to its parent's discipline, and costs nothing until a timer releases it.

mod build;
mod ceiling;
mod family;
mod forecast;
mod gauge;
mod node;
#[cfg(test)]
mod tests;
mod visit;
mod wheel;

use fairswitch_units::Time;

pub use self::{
    build::Branch,
    family::Family,
    gauge::{Gauge, Part, Sharing, Tier},
    visit::Service,
};
use self::{
    ceiling::Ceiling,
    forecast::{Forecast, Prediction},
    node::{NO_GROUP, Node, Profile, State},
    wheel::Wheel,
};
use crate::{
    AnyDiscipline, ArrivalAware, ChannelAware, ClassId, Decision, Discipline, Head, Upcoming, parts::Table,
};

/// The children of one parent, or the port's topmost classes.
struct Group {
    discipline: AnyDiscipline,
    /// The members' ids on the port, by their places.
    class_ids: Table<ClassId>,
    parent: Option<ClassId>,
    /// How many members are active.
    active: u32,
    /// Whether all members are leaves, so that a choice here needs no look at the chosen one's node.
    has_only_leaves: bool,
}

/// A discipline over the leaves of a class tree, which also keeps every class below its ceiling.
pub struct Tree {
    nodes: Table<Node>,
    profiles: Table<Profile>,
    /// The profiles from this one on are spare, for the branches to come.
    used_profiles: u32,
    /// The topmost comes first.
    groups: Table<Group>,
    throttled: Wheel,
    /// By class id, the whole heads of throttled classes. It is empty if the disciplines need only the cost.
    heads: Table<Head>,
    /// The group whose leaf was chosen last.
    last_group: u32,
    forecast: Forecast,
    /// The places that a group names on their way to the forecast. It is empty between calls.
    upcoming: Upcoming,
    /// What a parent announces.
    full_frame: u32,
    /// Only a shard of a port has one.
    gauge: Option<Box<Gauge>>,
}

impl Tree {
    /// For a shard: its gauge, the tier of the packet that it would send next if it has one, and the time at which
    /// that can change without a packet's coming or going.
    #[inline]
    pub fn standing(&mut self, now: Time) -> Option<(&mut Gauge, Option<Tier>, Time)> {
        if self.throttled.is_due(now) {
            self.release(now);
        }
        let (gauge, top) = (self.gauge.as_deref_mut()?, &mut self.groups[0].discipline);
        let tier = match top.peek(now) {
            Decision::Send(_) if top.is_reserved() => Some(Tier::Reserved),
            Decision::Send(place) => Some(gauge.tier_of(place)),
            _ => None,
        };
        let changes = [self.throttled.next_time(), tier.and_then(|_| gauge.next_grant(now))];
        Some((gauge, tier, changes.into_iter().flatten().min().unwrap_or(Time::NEVER)))
    }

    /// For a shard whose turn begins, with the next shard's weighted level `gap` above its own. It answers
    /// [`Decision::Idle`] once it is well past that, or else a burst of a light class would cost its siblings dear.
    #[inline]
    pub fn limit_turn(&mut self, gap: Option<u64>) {
        self.gauge.iter_mut().for_each(|gauge| gauge.limit_turn(gap));
    }

    /// Keeps the whole head with which a throttled class will be activated, if its discipline needs more than the cost.
    #[inline(always)]
    fn keep(&mut self, class_id: ClassId, head: &Head) {
        if let Some(kept) = self.heads.get_mut(class_id) {
            *kept = Head { is_new: false, ..*head };
        }
    }

    /// Throttles a class that has `head` if it is at its ceiling, and says whether it is.
    #[inline(always)]
    fn throttle(&mut self, class_id: ClassId, head: &Head, now: Time) -> bool {
        let node = &mut self.nodes[class_id];
        let Some(ceiling) = &self.profiles[node.profile].ceiling else { return false };
        let is_throttled = node.throttle((class_id, ceiling), head.cost, &mut self.throttled, now);
        if is_throttled {
            self.keep(class_id, head);
        }
        is_throttled
    }

    /// Activates a class in its parent's discipline, and likewise each parent that had nothing to send. Those have
    /// earned nothing before the time `since`.
    #[inline(always)]
    fn activate_upwards(&mut self, class_id: ClassId, head: &Head, since: Time, now: Time) {
        if let Some(parent) = self.join(class_id, head, now) {
            self.activate_parents(parent, since, now);
        }
    }

    /// Activates a class in its parent's discipline, and returns that parent if it had nothing to send.
    #[inline(always)]
    fn join(&mut self, class_id: ClassId, head: &Head, now: Time) -> Option<ClassId> {
        let node = &mut self.nodes[class_id];
        node.state = State::Active;
        let group = &mut self.groups[self.profiles[node.profile].group];
        group.discipline.activate(node.place, head, now);
        group.active += 1;
        group.parent.filter(|_| group.active == 1)
    }

    #[inline]
    fn activate_parents(&mut self, first: ClassId, since: Time, now: Time) {
        let (mut next, head) = (Some(first), Head::with_cost(self.full_frame));
        while let Some(parent) = next {
            self.nodes[parent].paid_at = self.nodes[parent].paid_at.max_with_time(since);
            next = if self.throttle(parent, &head, now) { None } else { self.join(parent, &head, now) };
        }
    }

    /// Charges a class, to its ceiling and in its parent's discipline. Returns that parent, and whether it has more to send.
    #[inline(always)]
    fn charge(
        &mut self,
        class_id: ClassId,
        cost: u32,
        next: Option<Head>,
        now: Time,
    ) -> Option<(ClassId, bool)> {
        let node = &mut self.nodes[class_id];
        let (profile, place) = (&self.profiles[node.profile], node.place);
        let group = profile.group;
        let stays =
            node.charge((class_id, profile), cost, next.map(|head| head.cost), &mut self.throttled, now);
        if let Some(head) = next.filter(|_| !stays && !self.heads.is_empty()) {
            self.keep(class_id, &head);
            if let Some(aware) = self.groups[group].discipline.arrival_aware() {
                aware.withdrawn(place, &head);
            }
        }
        let group = &mut self.groups[group];
        match next.filter(|_| stays) {
            Some(head) => group.discipline.dequeued(place, cost, Some(&head), now),
            None => {
                group.discipline.dequeued(place, cost, None, now);
                group.active -= 1;
            }
        }
        if group.parent.is_none()
            && let Some(gauge) = &mut self.gauge
        {
            gauge.charge(place, cost, group.discipline.is_reserved());
        }
        Some((group.parent?, group.active > 0))
    }

    /// Charges each class above one that has sent `cost`, beginning with what [`Tree::charge`] returns for that one.
    #[inline(always)]
    fn charge_parents(&mut self, mut above: Option<(ClassId, bool)>, cost: u32, now: Time) {
        while let Some((parent, has_more)) = above {
            above = self.charge(parent, cost, has_more.then_some(Head::with_cost(self.full_frame)), now);
        }
    }

    /// Starts to fetch what the tree itself has for a leaf, and returns that leaf.
    #[inline(always)]
    fn fetch(&self, leaf: Prediction) -> ClassId {
        let group = &self.groups[leaf.group];
        let class_id = group.class_ids.get(leaf.place).copied().unwrap_or(0);
        group.discipline.prefetch(leaf.place);
        self.nodes.prefetch_existing(class_id);
        class_id
    }

    /// Activates the throttled classes whose time has come.
    #[inline(never)]
    fn release(&mut self, now: Time) {
        while self.throttled.is_due(now) {
            let mut class_id = self.throttled.take_first();
            self.nodes.prefetch(self.throttled.peek());
            while let Some(node) = self.nodes.get_mut(class_id) {
                node.is_in_wheel = false;
                let node = *node;
                self.nodes.prefetch(node.below);
                if node.state == State::Throttled {
                    let head = self.heads.get(class_id).copied().unwrap_or(Head::with_cost(node.cost.into()));
                    if !self.throttle(class_id, &head, now) {
                        let ceiling = self.profiles[node.profile].ceiling.unwrap_or_default();
                        self.activate_upwards(class_id, &head, ceiling.ready(node.paid_at), now);
                    }
                }
                class_id = node.below;
            }
        }
    }

    /// The discipline that a class is in, and its place there.
    fn owner(&mut self, class_id: ClassId) -> (&mut AnyDiscipline, ClassId) {
        let node = &self.nodes[class_id];
        (&mut self.groups[self.profiles[node.profile].group].discipline, node.place)
    }

    /// Takes over the debts of an idle class and its idle parents, as far as they could have come about at the new rates.
    pub(crate) fn inherit(&mut self, class_id: ClassId, old: &Tree, now: Time) {
        let mut next = Some(class_id);
        while let Some(class_id) = next.filter(|&class_id| self.nodes[class_id].state == State::Idle) {
            let node = &mut self.nodes[class_id];
            let profile = &self.profiles[node.profile];
            if let Some((ceiling, old)) = profile.ceiling.zip(old.nodes.get(class_id)) {
                node.paid_at = node
                    .paid_at
                    .max_with_time(old.paid_at.floor().min(ceiling.most_owed(self.full_frame, now)));
            }
            next = self.groups[profile.group].parent;
        }
    }
}

impl Discipline for Tree {
    #[inline(always)]
    fn prefetch(&self, class_id: ClassId) {
        let node = &self.nodes[class_id];
        self.groups[self.profiles[node.profile].group].discipline.prefetch(node.place);
    }

    #[inline(always)]
    fn predict(&mut self, ahead: usize) -> Option<ClassId> {
        let (index, group) = (self.last_group, &mut self.groups[self.last_group]);
        let place = group.discipline.predict(self.forecast.begin_turn(index, ahead as u32) as usize);
        let new = place.filter(|&place| group.class_ids.get(place).is_some()).map(|place| {
            group.class_ids.prefetch_existing(place);
            Prediction { group: index, place }
        });
        // A turn without a prediction keeps the first class, since each answer also moves the caller's earlier ones on to their next stage.
        self.forecast.keep(new.unwrap_or_default());
        let due = self.forecast.take_latest();
        Some(self.fetch(due))
    }

    #[inline(always)]
    fn foresee(&mut self, turns: usize, upcoming: &mut Upcoming) {
        for number in self.forecast.take_due(turns as u32, upcoming.remaining_capacity() as u32) {
            upcoming.push_if(self.fetch(self.forecast.get(number)), true);
        }
    }

    #[inline(always)]
    fn activate(&mut self, class_id: ClassId, head: &Head, now: Time) {
        let node = &mut self.nodes[class_id];
        node.paid_at = node.paid_at.max_with_time(now);
        if !self.throttle(class_id, head, now) {
            self.activate_upwards(class_id, head, now, now);
        }
    }

    #[inline(always)]
    fn peek(&mut self, now: Time) -> Decision {
        if self.throttled.is_due(now) {
            self.release(now);
        }
        if self.gauge.as_ref().is_some_and(|gauge| gauge.is_turn_over()) {
            return Decision::Idle;
        }
        let mut index = 0;
        loop {
            let group = &mut self.groups[index];
            let class_id = match group.discipline.peek(now) {
                Decision::Send(place) => group.class_ids[place],
                Decision::Late(place) => return Decision::Late(group.class_ids[place]),
                Decision::Wait(until) => {
                    return Decision::Wait(self.throttled.next_time().map_or(until, |time| time.min(until)));
                }
                Decision::Idle => return Decision::send_or_wait(None, self.throttled.next_time()),
            };
            let children = if group.has_only_leaves {
                NO_GROUP
            } else {
                self.profiles[self.nodes[class_id].profile].children
            };
            if children == NO_GROUP {
                self.last_group = index;
                return Decision::Send(class_id);
            }
            index = children;
        }
    }

    #[inline(always)]
    fn dequeued(&mut self, class_id: ClassId, cost: u32, next: Option<&Head>, now: Time) {
        let above = self.charge(class_id, cost, next.copied(), now);
        self.charge_parents(above, cost, now);
    }

    fn head_dropped(&mut self, mut class_id: ClassId, next: Option<&Head>, now: Time) {
        if let Some(head) = next {
            self.nodes[class_id].cost = head.cost as u16;
            self.keep(class_id, head);
        }
        loop {
            let node = &mut self.nodes[class_id];
            let state = node.state;
            if next.is_none() {
                node.state = State::Idle;
            }
            if state == State::Throttled {
                return;
            }
            let group = &mut self.groups[self.profiles[node.profile].group];
            group.discipline.head_dropped(node.place, next, now);
            group.active -= u32::from(next.is_none());
            let Some(parent) = group.parent.filter(|_| group.active == 0) else { return };
            class_id = parent;
        }
    }

    #[inline(always)]
    fn arrival_aware(&mut self) -> Option<&mut dyn ArrivalAware> {
        if self.heads.is_empty() { None } else { Some(self) }
    }

    fn channel_aware(&mut self) -> Option<&mut dyn ChannelAware> {
        self.groups[self.last_group].discipline.channel_aware()?;
        Some(self)
    }

    fn credit(&self, class_id: ClassId) -> i64 {
        let node = &self.nodes[class_id];
        self.groups[self.profiles[node.profile].group].discipline.credit(node.place)
    }
}

impl ArrivalAware for Tree {
    fn enqueued(&mut self, class_id: ClassId, packet: &Head, now: Time) {
        if self.nodes[class_id].state == State::Throttled {
            self.heads[class_id].backlog += u64::from(packet.cost);
        } else if let (discipline, place) = self.owner(class_id)
            && let Some(aware) = discipline.arrival_aware()
        {
            aware.enqueued(place, packet, now);
        }
    }

    fn withdrawn(&mut self, class_id: ClassId, packet: &Head) {
        if self.nodes[class_id].state == State::Throttled {
            self.heads[class_id].backlog -= packet.backlog;
        } else if let (discipline, place) = self.owner(class_id)
            && let Some(aware) = discipline.arrival_aware()
        {
            aware.withdrawn(place, packet);
        }
    }
}

impl ChannelAware for Tree {
    fn failed(&mut self, class_id: ClassId, head: &Head, now: Time) {
        let (discipline, place) = self.owner(class_id);
        if let Some(aware) = discipline.channel_aware() {
            aware.failed(place, head, now);
        }
    }
}
