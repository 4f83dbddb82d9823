//! Start-time fair queueing: the smallest start tag is served first, and virtual time is the start tag that was
//! served last.
//!
//! P. Goyal, H. M. Vin and H. Chen, "Start-time Fair Queueing: A Scheduling Algorithm for Integrated Services", Proc.
//! ACM SIGCOMM '96, pp. 157-168.
//!
//! Tags have 128 bits, so that the tag of a long-idle class is never mistaken for a future one. The heap uses the
//! low 64: members' tags are within one packet, at most 2^60, of virtual time.

use crate::{
    ClassId, INITIAL_TAG,
    parts::{Table, TagHeap},
};

#[derive(Clone, Copy, Debug, Default)]
struct StartTagEntry {
    start_tag: u128,
    is_member: bool,
}

/// A set of classes, the *members*, ordered by start tag.
#[derive(Debug)]
pub(crate) struct StartTagQueue {
    entries: Table<StartTagEntry>,
    heap: TagHeap,
    virtual_time: u128,
    /// The greatest tag so far, to which virtual time jumps when the last member leaves.
    max_tag: u128,
}

impl StartTagQueue {
    pub(crate) fn new(class_count: usize) -> Self {
        let entries = Table::filled(StartTagEntry::default(), class_count);
        Self {
            entries,
            heap: TagHeap::new(class_count),
            virtual_time: INITIAL_TAG.into(),
            max_tag: INITIAL_TAG.into(),
        }
    }

    /// Returns the member with the smallest start tag.
    pub(crate) fn first(&self) -> Option<ClassId> {
        self.heap.first().map(|(class_id, _)| class_id)
    }

    /// Adds or removes `class_id` according to `is_member`. If its membership is unchanged, it keeps its position.
    pub(crate) fn set_membership(&mut self, class_id: ClassId, is_member: bool) {
        let entry = &mut self.entries[class_id];
        if std::mem::replace(&mut entry.is_member, is_member) == is_member {
            return;
        }
        if is_member {
            entry.start_tag = entry.start_tag.max(self.virtual_time);
            self.heap.insert(class_id, entry.start_tag as u64);
        } else {
            self.heap.remove(class_id);
            if self.first().is_none() {
                self.virtual_time = self.max_tag;
            }
        }
    }

    /// Records that the member `class_id` was served: sets virtual time to its start tag, then advances that tag by
    /// `span` of virtual time.
    pub(crate) fn charge_class(&mut self, class_id: ClassId, span: u64) {
        let entry = &mut self.entries[class_id];
        self.virtual_time = entry.start_tag;
        entry.start_tag += u128::from(span);
        self.max_tag = self.max_tag.max(entry.start_tag);
        self.heap.remove(class_id);
        self.heap.insert(class_id, entry.start_tag as u64);
    }

    /// Rescales the tag of `class_id` from `old_inverse_weight` to `new_inverse_weight`, preserving its lead in
    /// bytes.
    pub(crate) fn rescale_tag(
        &mut self,
        class_id: ClassId,
        old_inverse_weight: u64,
        new_inverse_weight: u64,
    ) {
        let entry = &mut self.entries[class_id];
        entry.start_tag = self.virtual_time
            + entry.start_tag.saturating_sub(self.virtual_time) * u128::from(new_inverse_weight)
                / u128::from(old_inverse_weight);
        self.max_tag = self.max_tag.max(entry.start_tag);
        if self.heap.remove(class_id) {
            self.heap.insert(class_id, entry.start_tag as u64);
        }
    }
}
