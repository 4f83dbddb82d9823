//! The service order of a round, in a ring buffer. Insertion and rotation access no other class's memory, and
//! upcoming classes can be read by offset. A class that is removed from the middle leaves a tombstone until its
//! entry reaches the front.

use crate::ClassId;

/// The state of a class's entry in a ring. The caller stores it with the class's other state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum RingEntry {
    #[default]
    Absent,
    Active,
    /// The class has been removed, and its entry must be popped when it reaches the front.
    Tombstone,
}

/// Marks an entry whose class will probably be skipped when it reaches the front.
const SKIP_FLAG: u32 = 1 << 31;

/// A FIFO ring buffer of class ids, with lazy removal.
#[derive(Debug)]
pub(crate) struct ClassRing {
    /// The length is a power of two. Each entry may have `SKIP_FLAG` set.
    entries: Box<[ClassId]>,
    /// `front`, `back` and `scan_cursor` are free-running, wrapping counters.
    front: usize,
    back: usize,
    /// The position at which [`ClassRing::scan_ahead`] continues.
    scan_cursor: usize,
}

impl ClassRing {
    /// A value that can be stored in the ring, and is not a valid class id.
    pub(crate) const SENTINEL: ClassId = !SKIP_FLAG;

    /// Creates an empty ring for up to `class_count` classes.
    pub(crate) fn new(class_count: usize) -> ClassRing {
        // Fill with a non-zero value: zeroed pages are mapped lazily, which would cause page faults on the data
        // path.
        ClassRing {
            entries: vec![ClassId::MAX; class_count.next_power_of_two()].into(),
            front: 0,
            back: 0,
            scan_cursor: 0,
        }
    }

    /// Converts the free-running counter `count` to an index in `entries`.
    #[inline(always)]
    fn wrap_index(&self, count: usize) -> usize {
        count & self.entries.len().wrapping_sub(1)
    }

    /// Returns the front entry, which may be a tombstone or `SENTINEL`, or `None` if the ring is empty.
    #[inline(always)]
    pub(crate) fn first(&self) -> Option<ClassId> {
        (self.front != self.back).then(|| self.entries[self.wrap_index(self.front)] & !SKIP_FLAG)
    }

    /// Returns the class that is `offset` entries from the front.
    #[inline(always)]
    pub(crate) fn get(&self, offset: usize) -> Option<ClassId> {
        (offset < self.back.wrapping_sub(self.front))
            .then(|| self.entries[self.wrap_index(self.front.wrapping_add(offset))] & !SKIP_FLAG)
    }

    /// Returns up to `max_count` of the first `distance` entries, excluding those returned by earlier calls. Each is
    /// paired with whether the class is expected to send, so that the caller need not load the class's state.
    #[inline(always)]
    pub(crate) fn scan_ahead(
        &mut self,
        distance: usize,
        max_count: usize,
    ) -> impl ExactSizeIterator<Item = (ClassId, bool)> {
        let front = self.front;
        let length = self.back.wrapping_sub(self.front);
        let from = Some(self.scan_cursor.wrapping_sub(front)).filter(|&offset| offset <= length).unwrap_or(0);
        let to = distance.min(length).clamp(from, from + max_count);
        self.scan_cursor = front.wrapping_add(to);
        let distance =
            (from..to).map(move |offset| self.entries[self.wrap_index(front.wrapping_add(offset))]);
        distance.map(|entry| (entry, entry < Self::SENTINEL))
    }

    /// Appends `class_id`, or revives its tombstone. `entry` is the class's ring state.
    #[inline(always)]
    pub(crate) fn insert(&mut self, class_id: ClassId, entry: &mut RingEntry) {
        if std::mem::replace(entry, RingEntry::Active) == RingEntry::Absent {
            self.push_back(class_id);
        }
    }

    #[inline(always)]
    pub(crate) fn push_back(&mut self, class_id: ClassId) {
        let back = self.wrap_index(self.back);
        self.entries[back] = class_id;
        self.back = self.back.wrapping_add(1);
    }

    /// Removes the first class without changing its [`RingEntry`], because it will be pushed again.
    #[inline(always)]
    pub(crate) fn pop_front(&mut self) {
        self.front = self.front.wrapping_add(1);
    }

    /// Removes `class_id` if it is first, and otherwise marks its `entry` as a tombstone.
    #[inline(always)]
    pub(crate) fn remove(&mut self, class_id: ClassId, entry: &mut RingEntry) {
        if self.first() == Some(class_id) {
            self.remove_first(entry);
        } else {
            *entry = RingEntry::Tombstone;
        }
    }

    /// Removes the first class, whose ring state is `entry`.
    #[inline(always)]
    pub(crate) fn remove_first(&mut self, entry: &mut RingEntry) {
        self.front = self.front.wrapping_add(1);
        *entry = RingEntry::Absent;
    }

    /// Moves `first`, the front class, to the back. `will_skip` records that it is not expected to send on its next
    /// visit.
    #[inline(always)]
    pub(crate) fn rotate(&mut self, first: ClassId, will_skip: bool) {
        self.pop_front();
        self.push_back(first | (u32::from(will_skip) * SKIP_FLAG));
    }
}
