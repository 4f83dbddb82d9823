//! The flow queues of `fq_codel`, for all classes of a port.
//!
//! A class's round robin is among its flows. Under `fair_hosts` it is among its hosts, and each host has another among
//! its own flows.

use fairswitch_sched::{ClassId, parts::Links};
use fairswitch_units::Time;

use super::{
    codel::Codel,
    rounds::{GroupId, MemberId, Round, Rounds},
    tick::Tick,
};
use crate::egress::queues::Slot;

/// The hashes that say where a packet belongs.
#[derive(Clone, Copy)]
pub(super) struct Origin {
    pub(super) flow: u32,
    /// It is there if the class has `fair_hosts`.
    pub(super) host: Option<u32>,
}

pub(super) struct Flows {
    /// A flow's group is its class's id, or else `first_host` plus its host's id.
    flows: Rounds<Codel>,
    /// It has no records unless a class has `fair_hosts`.
    hosts: Rounds<Round>,
    first_host: GroupId,
    /// Slots, in a list for each flow. Each has its flow and its cost.
    packets: Links<(MemberId, u32)>,
}

impl Flows {
    pub(super) fn new(slots: usize, classes: usize, has_hosts: bool, quantum: u32) -> Self {
        let (hosts, classes_of_hosts) = if has_hosts { (slots, classes) } else { (0, 0) };
        Self {
            flows: Rounds::new(slots, classes + hosts, quantum),
            hosts: Rounds::new(hosts, classes_of_hosts, quantum),
            first_host: classes as GroupId,
            packets: Links::new(slots, slots),
        }
    }

    /// Inserts a packet behind the others of its flow. `round` is its class's, here and below.
    pub(super) fn add(
        &mut self,
        class_id: ClassId,
        round: &mut Round,
        origin: Origin,
        (slot, cost, arrival): (Slot, u32, Time),
    ) {
        // A flow is told to be empty by its bytes, so no packet may be free.
        let (now, cost) = (Tick::at(arrival), cost.max(1));
        let host = origin.host.map(|hash| self.hosts.add(class_id, round, hash, cost, now));
        let (flows, group, round) = self.flows_of(class_id, round, host);
        let id = flows.add(group, round, origin.flow, cost, now);
        self.packets[slot] = (id, cost);
        self.packets.push_back(id as usize, slot);
    }

    /// The group and the round of the flows of a host, or else of the class.
    fn flows_of<'a>(
        &'a mut self,
        class_id: ClassId,
        round: &'a mut Round,
        host: Option<MemberId>,
    ) -> (&'a mut Rounds<Codel>, GroupId, &'a mut Round) {
        match host {
            Some(host) => (&mut self.flows, self.first_host + host, &mut self.hosts[host]),
            None => (&mut self.flows, class_id, round),
        }
    }

    /// Calls `change_host` on the host of a listed packet, if it has one, and `change_flow` on its flow.
    fn for_owners(
        &mut self,
        round: &mut Round,
        slot: Slot,
        change_host: impl FnOnce(&mut Rounds<Round>, &mut Round, MemberId, u32),
        change_flow: impl FnOnce(&mut Rounds<Codel>, &mut Round, MemberId, u32),
    ) {
        let (id, cost) = self.packets[slot];
        let Some(host) = self.flows.group_of(id).checked_sub(self.first_host) else {
            return change_flow(&mut self.flows, round, id, cost);
        };
        change_host(&mut self.hosts, round, host, cost);
        change_flow(&mut self.flows, &mut self.hosts[host], id, cost);
    }

    /// Makes the flow of a listed packet, which was there before its class was split, an old one with the state that
    /// it had.
    pub(super) fn make_old(&mut self, round: &mut Round, slot: Slot, codel: Codel) {
        self.set_state(slot, codel);
        self.for_owners(
            round,
            slot,
            |hosts, round, id, _| hosts.make_old(round, id),
            |flows, round, id, _| flows.make_old(round, id),
        );
    }

    /// The state of a packet's flow, if it is in one.
    pub(super) fn state_of(&self, slot: Slot) -> Option<Codel> {
        self.packets.is_listed(slot).then(|| self.flows[self.packets[slot].0])
    }

    /// Sets that for a listed packet.
    pub(super) fn set_state(&mut self, slot: Slot, codel: Codel) {
        self.flows[self.packets[slot].0] = codel;
    }

    /// Takes a packet out of its flow, if it is in one.
    pub(super) fn remove(&mut self, round: &mut Round, slot: Slot) {
        if self.packets.is_listed(slot) {
            self.packets.remove(slot);
            self.for_owners(round, slot, Rounds::remove, Rounds::remove);
        }
    }

    /// The packet that [`Flows::next`] gave is to be sent.
    pub(super) fn take(&mut self, round: &mut Round, slot: Slot) {
        self.for_owners(round, slot, Rounds::charge, Rounds::charge);
        self.remove(round, slot);
    }

    /// The packet whose turn it is, and its flow's backlog and state.
    pub(super) fn next(
        &mut self,
        class_id: ClassId,
        round: &mut Round,
        has_hosts: bool,
    ) -> Option<(Slot, u64, &mut Codel)> {
        let host = if has_hosts { Some(self.hosts.next(class_id, round)?) } else { None };
        let (flows, group, round) = self.flows_of(class_id, round, host);
        let id = flows.next(group, round)?;
        Some((self.packets.first(id as usize)?, self.flows.backlog(id), &mut self.flows[id]))
    }

    /// The packet that has to go if one of the class must: the first of its largest host's largest flow. With it comes
    /// the backlog of that flow, or of the flood that it is part of.
    pub(super) fn victim(
        &mut self,
        class_id: ClassId,
        round: &mut Round,
        has_hosts: bool,
    ) -> Option<(Slot, u64)> {
        let host = if has_hosts { Some(self.hosts.loser(class_id, round)?) } else { None };
        let (flows, group, round) = self.flows_of(class_id, round, host.map(|host| host.id));
        let flow = flows.loser(group, round)?;
        let bytes = host.filter(|host| host.is_flood).unwrap_or(flow).bytes;
        Some((self.packets.first(flow.id as usize)?, bytes))
    }
}
