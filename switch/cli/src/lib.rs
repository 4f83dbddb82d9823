//! What the two command lines share: exit statuses, logging, and reading and writing files.

#![doc(hidden)]

pub mod allocator;
pub mod capture;
mod error;
mod input;
mod logging;
mod manuals;
mod output;
pub mod protocol;
pub mod scenario;
mod strict;
mod terminal;

pub use self::{
    error::{is_input_error, make_input_error},
    input::{ConfigArgs, ListContents, TextFile},
    logging::{LogArgs, flush_log_queue, get_dropped_line_count, log_fatal_error, start_log_queue},
    manuals::ManualsArgs,
    output::OutputFile,
    strict::StrictArgs,
    terminal::{finish_command, log_warnings, print_final_report, print_output},
};
