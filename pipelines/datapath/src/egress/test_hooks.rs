//! Access to an egress's private state, for tests of conditions that traffic alone would take too long to reach.

use fairswitch_sched::ClassId;

use super::{Egress, batch::Flag, queues::LONG_BACKLOG};

impl<P> Egress<P> {
    /// The backlog in packets above which a port prefetches whole bursts.
    pub const LONG_BACKLOG_PACKETS: u32 = LONG_BACKLOG;

    /// Flags the head packet of `class_id` for an ECN mark.
    pub fn flag_head_congested(&mut self, class_id: ClassId) {
        let head = self.queues.classes[class_id].head;
        self.queues.entries[head].descriptor.add_if(Flag::Congested, true);
    }

    /// Returns the queue length in packets up to which `class_id` is admitted on the fast path.
    pub fn get_threshold_packets(&self, class_id: ClassId) -> u32 {
        self.queues.classes[class_id].threshold.packets
    }

    /// Returns the wrapping count of the port's policies.
    pub fn generation_mut(&mut self) -> &mut u16 {
        &mut self.queues.generation
    }

    /// Sets the 32-bit counter of `buffer_full` drops of `class_id`.
    pub fn set_drop_count(&mut self, class_id: ClassId, drop_count: u32) {
        self.queues.classes[class_id].refused = drop_count;
    }

    /// Returns whether every record of a video frame is back in the free list.
    pub fn are_video_frames_released(&self) -> bool {
        self.queues.policy.frames.as_ref().is_some_and(|frames| frames.is_fully_released())
    }
}
