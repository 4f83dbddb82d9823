//! Fair queueing over channels that fail, as section 2.3 of the thesis surveys it.
//!
//! The papers mostly assume that the scheduler knows each channel's state. Here it detects a bad channel only by a
//! failed attempt, and then suspends the class until its retry. The disciplines differ in how they compensate the
//! class for the missed service.

pub(super) mod cif_q;
pub(super) mod csdp;
pub(super) mod elf;
mod guarantees;
pub(super) mod iwfq;
mod retry_pacer;
