//! The egress port that defines the cost of a source's frames.
//!
//! A frame's cost is its length plus link overhead, in bytes.

use fairswitch_datapath::packet::PortId;
use fairswitch_pipelines::Plan;

/// The egress port whose per-frame overhead counts towards a source's `rate` and `bucket`.
#[derive(Clone, Copy)]
pub(crate) struct EgressPortRef<'a> {
    pub(crate) plan: &'a Plan,
    pub(crate) port: PortId,
}

impl EgressPortRef<'_> {
    /// Returns the cost in bytes on this port of a frame of `length` bytes.
    pub(super) fn compute_cost(self, length: u32) -> u32 {
        self.plan.compute_frame_cost(self.port, length)
    }
}
