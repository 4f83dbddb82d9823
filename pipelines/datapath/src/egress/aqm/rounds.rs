//! The round robin of `fq_codel` (RFC 8290 section 4), with its lists of new and old flows.
//!
//! It serves the *members* of a *group*: the flows of a class, the hosts of a class, or the flows of a host. No group
//! has a table of its own. The port has a record for each packet that its buffer can hold, which is all that can ever
//! be active, and a new member takes one that is empty.
//!
//! In the RFC new flows always go first, so a flood of them starves all others. Three rules prevent that:
//!
//! - New members may get a few frames ahead of the old, and from there the two lists share equally.
//! - While the new list is crowded, a member that is known to be no part of a flood joins the old list instead.
//! - When a packet has to go, a crowded new list counts as one member.

use std::ops::{Index, IndexMut};

use fairswitch_sched::parts::{Links, Table};
use fairswitch_units::Nanos;

use super::{circles::Circles, tick::Tick};
use crate::{packet::hash, wire::flow};

pub(super) type MemberId = u32;
pub(super) type GroupId = u32;

/// The new list may get so many quanta ahead of the old.
const MOST_LEAD: u32 = 8;
/// With more members than this waiting in it, the new list is crowded.
const CROWD: u32 = 8;
/// A member is known for this long after a packet. It is longer than the gaps in a call or a game.
const RECENT: Nanos = Nanos(100 * Nanos::MILLISECOND.0);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum List {
    #[default]
    New,
    Old,
}

impl List {
    fn of(self, group: GroupId) -> u32 {
        2 * group + self as u32
    }
}

/// The state of one group's round robin. Whoever owns the group keeps it. It is packed to fit a class's cache line.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C, packed(4))]
pub(super) struct Round {
    bytes: u64,
    /// The part of `bytes` that is in the new list.
    new_bytes: u64,
    /// The members of the new list that have packets.
    new_members: u32,
    /// The bytes that the new list has sent and the old has not matched.
    lead: u32,
    /// The largest member, as far as was seen when each last grew or had its turn.
    fattest: MemberId,
}

#[derive(Clone, Debug, Default)]
struct Member<T> {
    group: GroupId,
    hash: u32,
    bytes: u64,
    deficit: i32,
    last_arrival: Tick,
    /// Which of its group's lists it is in, if it is listed.
    list: List,
    /// Whether its last packet came while it was known.
    is_regular: bool,
    state: T,
}

/// Who loses a packet if a group must.
#[derive(Clone, Copy)]
pub(super) struct Loser {
    pub(super) id: MemberId,
    /// Its backlog, or that of the flood that it is part of.
    pub(super) bytes: u64,
    pub(super) is_flood: bool,
}

/// The members of many groups. Each has a `T`, which indexing gives.
pub(super) struct Rounds<T> {
    members: Table<Member<T>>,
    /// Members, in a list for each group and [`List`].
    lists: Circles,
    /// Members, in a list for each bucket of the hash table.
    chains: Links,
    buckets: usize,
    /// The members that have no packets, by how long: the regular ones in list 1, and the others in list 0.
    empty: Links,
    quantum: u32,
}

impl<T: Clone + Default> Rounds<T> {
    pub(super) fn new(members: usize, groups: usize, quantum: u32) -> Self {
        let (buckets, mut empty) = (members.next_power_of_two(), Links::new(members, 2));
        for id in 0..members as MemberId {
            empty.push_back(0, id);
        }
        Self {
            members: Table::filled(Member::default(), members),
            lists: Circles::new(members, 2 * groups),
            chains: Links::new(members, buckets),
            buckets,
            empty,
            quantum,
        }
    }

    pub(super) fn group_of(&self, id: MemberId) -> GroupId {
        self.members[id].group
    }

    pub(super) fn backlog(&self, id: MemberId) -> u64 {
        self.members[id].bytes
    }

    fn bucket(&self, group: GroupId, hash: u32) -> usize {
        hash::mix_word(group.into(), u64::from(hash) << 32) as usize & (self.buckets - 1)
    }

    fn find(&self, group: GroupId, hash: u32) -> Option<MemberId> {
        let mut chain = self.chains.iter(self.bucket(group, hash));
        chain.find(|&id| (self.members[id].group, self.members[id].hash) == (group, hash))
    }

    /// A flood takes over its own records, and leaves those of regular members for as long as they are known.
    fn create(&mut self, group: GroupId, hash: u32, now: Tick) -> MemberId {
        let regular = self.empty.first(1);
        let forgotten = regular.filter(|&id| self.members[id].last_arrival.distance(now) > RECENT);
        let id = forgotten.or(self.empty.first(0)).or(regular).expect("there are more records than packets");
        if self.chains.is_listed(id) {
            self.chains.remove(id);
        }
        if self.lists.is_listed(id) {
            self.lists.remove(self.members[id].list.of(self.members[id].group), id);
        }
        self.chains.push_back(self.bucket(group, hash), id);
        self.members[id] = Member { group, hash, ..Member::default() };
        id
    }

    /// Counts an arrival of `cost` bytes for the member with this hash, and returns that.
    pub(super) fn add(
        &mut self,
        group: GroupId,
        round: &mut Round,
        hash: u32,
        cost: u32,
        now: Tick,
    ) -> MemberId {
        let found = self.find(group, hash);
        let id = found.unwrap_or_else(|| self.create(group, hash, now));
        let member = &mut self.members[id];
        member.is_regular = found.is_some() && member.last_arrival.distance(now) <= RECENT;
        member.last_arrival = now;
        if !self.lists.is_listed(id) {
            let is_known = member.is_regular || flow::is_link_control_flow(hash);
            member.list = if is_known && round.is_crowded() { List::Old } else { List::New };
            member.deficit = self.quantum as i32;
            self.lists.push_back(member.list.of(group), id);
        }
        if member.bytes == 0 {
            self.empty.remove(id);
        }
        round.uncount(member);
        member.bytes += u64::from(cost);
        round.count(member);
        self.weigh(round, id);
        id
    }

    /// A packet of `cost` bytes has been sent or dropped.
    pub(super) fn remove(&mut self, round: &mut Round, id: MemberId, cost: u32) {
        let member = &mut self.members[id];
        round.uncount(member);
        member.bytes -= u64::from(cost);
        round.count(member);
        if member.bytes == 0 {
            self.empty.push_back(member.is_regular.into(), id);
        }
    }

    /// The member that [`Rounds::next`] gave sends `cost` bytes.
    pub(super) fn charge(&mut self, round: &mut Round, id: MemberId, cost: u32) {
        let member = &mut self.members[id];
        member.deficit -= cost as i32;
        round.lead = match member.list {
            List::New => round.lead.min(MOST_LEAD * self.quantum) + cost,
            List::Old => round.lead.saturating_sub(cost),
        };
        self.weigh(round, id);
    }

    /// Moves a listed member to the back of the old list.
    pub(super) fn make_old(&mut self, round: &mut Round, id: MemberId) {
        let member = &mut self.members[id];
        round.uncount(member);
        self.lists.remove(member.list.of(member.group), id);
        member.list = List::Old;
        round.count(member);
        self.lists.push_back(List::Old.of(member.group), id);
    }

    /// The member whose turn it is.
    pub(super) fn next(&mut self, group: GroupId, round: &mut Round) -> Option<MemberId> {
        if round.lead >= MOST_LEAD * self.quantum
            && let Some(id) = self.first_in(List::Old, group, round)
        {
            return Some(id);
        }
        self.first_in(List::New, group, round).or_else(|| self.first_in(List::Old, group, round))
    }

    /// The first member of a list that has a packet and may send. Those before it end their turns.
    fn first_in(&mut self, list: List, group: GroupId, round: &mut Round) -> Option<MemberId> {
        loop {
            let id = self.lists.first(list.of(group))?;
            let member = &mut self.members[id];
            if member.deficit <= 0 {
                member.deficit += self.quantum as i32;
                self.make_old(round, id);
            } else if member.bytes > 0 {
                return Some(id);
            } else if list == List::New {
                // Straight out of the lists, it could come back as new again and again.
                self.make_old(round, id);
            } else {
                self.lists.remove(list.of(group), id);
            }
        }
    }

    fn fattest(&self, group: GroupId, round: &Round) -> Option<Loser> {
        let member = &self.members[round.fattest];
        (member.group == group && member.bytes > 0).then_some(Loser {
            id: round.fattest,
            bytes: member.bytes,
            is_flood: false,
        })
    }

    fn weigh(&self, round: &mut Round, id: MemberId) {
        let member = &self.members[id];
        if self.fattest(member.group, round).is_none_or(|fattest| fattest.bytes < member.bytes) {
            round.fattest = id;
        }
    }

    /// The first of a flood of new members, if that holds half of the group's backlog, and else the largest member.
    /// There is one as long as the group has a packet.
    pub(super) fn loser(&mut self, group: GroupId, round: &mut Round) -> Option<Loser> {
        let fattest = self.fattest(group, round);
        let is_flood = round.is_crowded()
            && 2 * round.new_bytes >= round.bytes
            && fattest.is_none_or(|fattest| 2 * fattest.bytes < round.new_bytes);
        if is_flood && let Some(id) = self.first_in(List::New, group, round) {
            return Some(Loser { id, bytes: round.new_bytes, is_flood: true });
        }
        fattest.or_else(|| {
            let id = self.first_in(List::Old, group, round).or_else(|| self.next(group, round))?;
            round.fattest = id;
            self.fattest(group, round)
        })
    }
}

impl Round {
    fn is_crowded(&self) -> bool {
        self.new_members > CROWD
    }

    fn count<T>(&mut self, member: &Member<T>) {
        self.bytes += member.bytes;
        if member.list == List::New {
            self.new_bytes += member.bytes;
            self.new_members += u32::from(member.bytes > 0);
        }
    }

    fn uncount<T>(&mut self, member: &Member<T>) {
        self.bytes -= member.bytes;
        if member.list == List::New {
            self.new_bytes -= member.bytes;
            self.new_members -= u32::from(member.bytes > 0);
        }
    }
}

impl<T> Index<MemberId> for Rounds<T> {
    type Output = T;

    fn index(&self, id: MemberId) -> &T {
        &self.members[id].state
    }
}

impl<T> IndexMut<MemberId> for Rounds<T> {
    fn index_mut(&mut self, id: MemberId) -> &mut T {
        &mut self.members[id].state
    }
}
