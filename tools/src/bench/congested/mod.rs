//! The congested rate: the highest packet rate that a port sustains while its classes are offered 1.25 times that rate and
//! its buffer is full.

mod case;
mod forwarder;
mod interval;
mod lcores;
mod port;
mod report;
mod search;
mod shares;
mod suite;

pub(super) use self::{
    forwarder::run_forwarder_process, lcores::run_suite as run_lcores_suite, suite::run_suite,
};
