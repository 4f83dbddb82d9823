//! The `fairswitch` program: the lcore loop, the control thread and the operator's commands. A program that registers
//! its own discipline calls [`main`] after the registration.
//!
//! Each module uses only those before it in this order: `af_packet`, `port`, `lcore`, `state`, `control`, `http`,
//! `startup`, `commands`.

mod af_packet;
mod commands;
mod control;
mod http;
mod lcore;
mod port;
mod startup;
mod state;

pub use commands::main;
pub use fairswitch_cli::allocator::Allocator;
