//! Jump pointers for prefetching along a linked list (Luk and Mowry, 1996).
//!
//! Traversing a list serializes its cache misses. So each node records the id that is appended `JUMP_DISTANCE`
//! entries after it, and that id is prefetched when the node reaches the front.

/// The distance in list entries between a node and the target of its jump pointer.
const JUMP_DISTANCE: usize = 8;

/// A circular buffer of the last `JUMP_DISTANCE` ids that were appended to a list.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct JumpPointers {
    recent_ids: [u32; JUMP_DISTANCE],
    push_count: u32,
}

impl JumpPointers {
    /// Records that `id` is appended, and returns the earlier id whose jump pointer should be set to `id`. The
    /// result is initially 0, and may no longer be in the list.
    #[inline(always)]
    pub(crate) fn push(&mut self, id: u32) -> u32 {
        self.push_count = self.push_count.wrapping_add(1);
        std::mem::replace(&mut self.recent_ids[self.push_count as usize % JUMP_DISTANCE], id)
    }
}
