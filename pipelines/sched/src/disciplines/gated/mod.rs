//! The thesis's gated disciplines for real-time traffic. They round each packet's window to whole
//! periods, and so can order packets with rotating FIFOs instead of a sorter.

mod class_state;
mod dfq;
mod dmgfq;
mod grader;
pub(super) mod guarantees;
mod mgfq;
mod period_window;
mod queues;
mod wdfq;

pub(crate) use self::{dfq::JitterLevels, dmgfq::Dmgfq, mgfq::Mgfq, wdfq::Wdfq};
