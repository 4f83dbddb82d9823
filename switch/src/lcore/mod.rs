//! The code that runs on the forwarding threads (lcores), and the mailbox through which the control thread calls them.

mod dispatch;
mod forwarding;
mod idle_sleep;
pub(crate) mod mailbox;
mod poll_gaps;
mod stall_detector;
mod tx_port;

pub(crate) use self::{
    forwarding::{Lcore, SharedLcoreState},
    tx_port::{RING_SIZE, TxPort},
};
