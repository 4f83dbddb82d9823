//! Closed-loop sources: the hosts at both ends of a scenario's TCP connections, in virtual time.
//!
//! A sender is half of its `rtt` from the switches, and its receiver is at the last egress port of its segments.
//! docs/tcp.md lists what the model omits.

mod application;
mod congestion;
mod hosts;
mod path;
mod ranges;
mod receiver;
mod rtt;
mod scoreboard;
mod segment;
mod sender;
#[cfg(test)]
mod tests;

pub(crate) use self::hosts::TcpHosts;
