//! Doubly linked FIFO lists of ids, stored in one array. An id is in at most one list, and can be removed in
//! constant time. Each list is circular with a sentinel node, so neither end is a special case.

use std::ops::{Index, IndexMut};

use super::Table;
use crate::ClassId;

const UNLINKED: u32 = u32::MAX;

#[derive(Clone, Debug)]
struct ListNode<T> {
    previous: u32,
    /// `UNLINKED` while the id is in no list.
    next: u32,
    value: T,
}

/// A set of lists, numbered from 0. Each id also has a small value `T`, stored in the cache line of its links.
#[derive(Clone, Debug)]
pub struct Links<T = ()> {
    /// One node per id, followed by one sentinel per list.
    nodes: Table<ListNode<T>>,
    id_count: u32,
}

impl<T: Default> Links<T> {
    /// Creates `list_count` empty lists for the ids `0..id_count`.
    pub fn new(id_count: usize, list_count: usize) -> Self {
        let node = |index: usize| {
            let link = if index < id_count { UNLINKED } else { index as u32 };
            ListNode { previous: link, next: link, value: T::default() }
        };
        Self { nodes: (0..id_count + list_count).map(node).collect(), id_count: id_count as u32 }
    }
}

impl<T> Links<T> {
    /// Returns whether `class_id` is in any list.
    #[inline(always)]
    pub fn is_listed(&self, class_id: ClassId) -> bool {
        self.nodes[class_id].next != UNLINKED
    }

    /// Appends `class_id`, which must be unlinked, to `list`. Returns whether the list was empty.
    #[inline(always)]
    pub fn push_back(&mut self, list: usize, class_id: ClassId) -> bool {
        self.push_back_with(list, class_id, |_| {})
    }

    /// Appends `class_id` to `list`, and calls `update_value` on its value. Returns whether the list was empty.
    #[inline(always)]
    pub(crate) fn push_back_with(
        &mut self,
        list: usize,
        class_id: ClassId,
        update_value: impl FnOnce(&mut T),
    ) -> bool {
        debug_assert!(class_id < self.id_count && !self.is_listed(class_id));
        let sentinel = self.id_count + list as u32;
        let mut nodes = self.nodes.as_rows_mut();
        let last = std::mem::replace(&mut nodes.row_mut(sentinel).previous, class_id);
        nodes.row_mut(last).next = class_id;
        let node = nodes.row_mut(class_id);
        node.previous = last;
        node.next = sentinel;
        update_value(&mut node.value);
        last == sentinel
    }

    /// Inserts `class_id`, which must be unlinked, at the front of `list`.
    #[inline(always)]
    pub(crate) fn push_front(&mut self, list: usize, class_id: ClassId) {
        debug_assert!(class_id < self.id_count && !self.is_listed(class_id));
        let sentinel = self.id_count + list as u32;
        let mut nodes = self.nodes.as_rows_mut();
        let first = std::mem::replace(&mut nodes.row_mut(sentinel).next, class_id);
        nodes.row_mut(first).previous = class_id;
        let node = nodes.row_mut(class_id);
        node.previous = sentinel;
        node.next = first;
    }

    /// Removes `class_id`, which must be linked. Returns the index of its list if that is now empty.
    #[inline(always)]
    pub fn remove(&mut self, class_id: ClassId) -> Option<usize> {
        let mut nodes = self.nodes.as_rows_mut();
        let node = nodes.row_mut(class_id);
        let previous = node.previous;
        let next = std::mem::replace(&mut node.next, UNLINKED);
        nodes.row_mut(previous).next = next;
        nodes.row_mut(next).previous = previous;
        (previous == next).then(|| (next - self.id_count) as usize)
    }

    /// Removes `first`, which must be the front of `list`. Returns the value of the new front, if any.
    #[inline(always)]
    pub(crate) fn remove_first(&mut self, list: usize, first: ClassId) -> Option<&T> {
        debug_assert_eq!(self.first(list), Some(first));
        let sentinel = self.id_count + list as u32;
        let mut nodes = self.nodes.as_rows_mut();
        let next = std::mem::replace(&mut nodes.row_mut(first).next, UNLINKED);
        nodes.row_mut(sentinel).next = next;
        let node = nodes.into_row(next);
        node.previous = sentinel;
        (next != sentinel).then_some(&node.value)
    }

    /// Returns `link` as an id, or `None` if it is a sentinel or `UNLINKED`.
    #[inline(always)]
    fn link_to_id(&self, link: u32) -> Option<ClassId> {
        (link < self.id_count).then_some(link)
    }

    /// The id at the front of `list`.
    #[inline(always)]
    pub fn first(&self, list: usize) -> Option<ClassId> {
        self.link_to_id(self.nodes[self.id_count + list as u32].next)
    }

    /// The id at the back of `list`.
    #[inline]
    pub fn last(&self, list: usize) -> Option<ClassId> {
        self.link_to_id(self.nodes[self.id_count + list as u32].previous)
    }

    /// Returns the id that is `distance` entries from the front of `list`. For a shorter list, the result is
    /// arbitrary.
    #[inline(always)]
    pub(crate) fn predict(&self, list: usize, distance: usize) -> Option<ClassId> {
        self.link_to_id((0..=distance).fold(self.id_count + list as u32, |link, _| self.nodes[link].next))
    }

    /// Returns the successor of `class_id`, or `None` if it is last or unlinked.
    #[inline(always)]
    pub(crate) fn get_next(&self, class_id: ClassId) -> Option<ClassId> {
        self.link_to_id(self.nodes.get(class_id)?.next)
    }

    /// The ids in `list`, from the front.
    #[inline]
    pub fn iter(&self, list: usize) -> impl Iterator<Item = ClassId> {
        std::iter::successors(self.first(list), |&class_id| self.get_next(class_id))
    }

    /// Prefetches the links and the value of `class_id`.
    #[inline(always)]
    pub fn prefetch(&self, class_id: ClassId) {
        self.nodes.prefetch_existing(class_id);
    }
}

impl<T> Index<ClassId> for Links<T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, class_id: ClassId) -> &T {
        &self.nodes[class_id].value
    }
}

impl<T> IndexMut<ClassId> for Links<T> {
    #[inline(always)]
    fn index_mut(&mut self, class_id: ClassId) -> &mut T {
        &mut self.nodes[class_id].value
    }
}
