//! FIFO lists for where there are far more lists than members. A list is one word, its first member, which is half of what
//! [`fairswitch_sched::parts::Links`] takes. In return, whoever takes a member out must know its list.

use fairswitch_sched::parts::Table;

const NONE: u32 = u32::MAX;

#[derive(Clone, Copy)]
struct Neighbours {
    previous: u32,
    /// `NONE` while the member is in no list.
    next: u32,
}

/// Each list is a circle, so its last member comes before its first.
pub(super) struct Circles {
    members: Table<Neighbours>,
    firsts: Table<u32>,
}

impl Circles {
    pub(super) fn new(members: usize, lists: usize) -> Self {
        Self {
            members: Table::filled(Neighbours { previous: NONE, next: NONE }, members),
            firsts: Table::filled(NONE, lists),
        }
    }

    #[inline]
    pub(super) fn is_listed(&self, id: u32) -> bool {
        self.members[id].next != NONE
    }

    #[inline]
    pub(super) fn first(&self, list: u32) -> Option<u32> {
        Some(self.firsts[list]).filter(|&id| id != NONE)
    }

    #[inline]
    pub(super) fn push_back(&mut self, list: u32, id: u32) {
        debug_assert!(!self.is_listed(id));
        self.members[id] = match self.first(list) {
            Some(first) => {
                let last = std::mem::replace(&mut self.members[first].previous, id);
                self.members[last].next = id;
                Neighbours { previous: last, next: first }
            }
            None => {
                self.firsts[list] = id;
                Neighbours { previous: id, next: id }
            }
        };
    }

    /// Takes a member out of `list`, which it is in.
    #[inline]
    pub(super) fn remove(&mut self, list: u32, id: u32) {
        let Neighbours { previous, next } = self.members[id];
        self.members[previous].next = next;
        self.members[next].previous = previous;
        self.members[id].next = NONE;
        if self.firsts[list] == id {
            self.firsts[list] = if next == id { NONE } else { next };
        }
    }
}
