//! Serves a group of sibling leaves for as long as their parents have the turn, which is a *visit*.
//!
//! The parents are asked once how much they may send, and are charged once for all of it. In between, only the siblings'
//! own discipline and ceilings are at work. The packets leave just as if each had been chosen from the top of the tree.

use fairswitch_units::Time;

use super::{Group, NO_GROUP, Node, Prediction, Profile, Tree, Wheel};
use crate::{ClassId, Decision, Discipline, Head, Turn, parts::Table};

/// A leaf is prefetched once more when so many others are before it in its round.
const NEAR: usize = 2;

/// The port that holds the queues of a tree's leaves, and the burst that it is filling.
pub trait Service {
    /// Whether the burst or the link has no room for another packet.
    fn is_full(&self) -> bool;

    /// A class will have its turn in a moment.
    fn prefetch(&self, class_id: ClassId);

    /// Sends a class's head, and the packets behind it as far as `turn` and the room go. Returns their cost, and the
    /// head that is left.
    fn send(&mut self, class_id: ClassId, turn: Turn) -> (u32, Option<Head>);
}

/// What a visit works on.
struct Siblings<'a> {
    nodes: &'a mut Table<Node>,
    profiles: &'a Table<Profile>,
    throttled: &'a mut Wheel,
    class_ids: &'a Table<ClassId>,
}

/// What a visit has come to.
#[derive(Default)]
struct Outcome {
    sent: u32,
    turns: u32,
    /// How many of the siblings are no longer active.
    retired: u32,
}

impl Siblings<'_> {
    /// Gives at most `most_turns` turns. A packet may start while no more than `allowance` has been sent.
    #[inline(never)]
    fn serve<D: Discipline>(
        self,
        discipline: &mut D,
        port: &mut impl Service,
        (allowance, most_turns): (u32, u32),
        now: Time,
    ) -> Outcome {
        let mut visit = Outcome::default();
        while let Decision::Send(place) = discipline.peek(now) {
            let class_id = self.class_ids[place];
            // What the forecast has fetched can have left the nearest cache again.
            if let Some(&near) = discipline.predict(NEAR).and_then(|place| self.class_ids.get(place)) {
                self.nodes.prefetch_existing(near);
                port.prefetch(near);
            }
            let node = &mut self.nodes[class_id];
            let profile = &self.profiles[node.profile];
            if profile.children != NO_GROUP {
                break;
            }
            let before_last = (allowance - visit.sent).min(node.room(profile, now));
            let (sent, next) = port
                .send(class_id, Turn { max_bytes_before_last: before_last, ..discipline.turn(place, now) });
            if node.charge((class_id, profile), sent, next.map(|head| head.cost), self.throttled, now) {
                discipline.dequeued(place, sent, next.as_ref(), now);
            } else {
                discipline.dequeued(place, sent, None, now);
                visit.retired += 1;
            }
            (visit.sent, visit.turns) = (visit.sent + sent, visit.turns + 1);
            if visit.sent > allowance || visit.turns == most_turns || port.is_full() {
                break;
            }
        }
        visit
    }
}

impl Tree {
    /// Has `port` send from the leaf that [`Discipline::peek`] has just chosen, and then from its siblings, for as long as
    /// `peek` would choose among those. Nothing is left to report with [`Discipline::dequeued`]. It does nothing and returns
    /// false if the siblings' discipline gives turns of one packet, or if the tree must keep the heads of throttled classes.
    #[inline(always)]
    pub fn visit_siblings(&mut self, class_id: ClassId, port: &mut impl Service, now: Time) -> bool {
        let index = self.last_group;
        if !self.groups[index].discipline.has_multi_packet_quota() || !self.heads.is_empty() {
            return false;
        }
        let allowance = self.allowance(class_id, now);
        let Group { discipline, class_ids, parent, active, .. } = &mut self.groups[index];
        // A shard's gauge follows each of the topmost classes by itself.
        let gauge = self.gauge.as_mut().filter(|_| parent.is_none());
        let limits = (allowance, if gauge.is_some() { 1 } else { u32::MAX });
        let siblings = Siblings {
            nodes: &mut self.nodes,
            profiles: &self.profiles,
            throttled: &mut self.throttled,
            class_ids,
        };
        let visit = match discipline.as_drr_mut() {
            Some(drr) => siblings.serve(drr, port, limits, now),
            None => siblings.serve(discipline, port, limits, now),
        };
        *active -= visit.retired;
        if let Some(gauge) = gauge {
            gauge.charge(self.nodes[class_id].place, visit.sent, false);
        }
        let above = parent.map(|parent| (parent, *active > 0));
        self.charge_parents(above, visit.sent, now);
        if self.forecast.is_wanted() {
            self.foresee_next_visit(index, visit.turns);
        }
        true
    }

    /// The most that can be sent from a leaf and its siblings at `now`, with every class above them still chosen afterwards.
    #[inline(always)]
    fn allowance(&self, class_id: ClassId, now: Time) -> u32 {
        let (mut node, mut allowance) = (&self.nodes[class_id], u32::MAX);
        let mut group = &self.groups[self.last_group];
        while let Some(parent) = group.parent {
            node = &self.nodes[parent];
            let profile = &self.profiles[node.profile];
            group = &self.groups[profile.group];
            // A parent is chosen only while it could send a full frame.
            let own = group.discipline.turn(node.place, now).max_bytes.saturating_sub(self.full_frame);
            allowance = allowance.min(own).min(node.room(profile, now));
        }
        self.gauge.as_ref().map_or(allowance, |gauge| allowance.min(gauge.room(node.place)))
    }

    /// The group at `index` has just had so many `turns`, so it is still in the cache, and can tell who has the next ones.
    #[inline(never)]
    fn foresee_next_visit(&mut self, index: u32, turns: u32) {
        let (group, forecast) = (&mut self.groups[index], &mut self.forecast);
        group.discipline.foresee(forecast.count_turns(index, turns) as usize, &mut self.upcoming);
        for &place in self.upcoming.take_all() {
            group.class_ids.prefetch_existing(place);
            forecast.keep(Prediction { group: index, place });
        }
    }
}
