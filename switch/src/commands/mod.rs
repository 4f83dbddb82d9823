//! The `fairswitch` command line and its subcommands.

mod check;
mod command_line;
mod ctl;
mod devices;
mod explain;
mod json_output;
mod schedulers;
mod top;

pub use self::command_line::main;
