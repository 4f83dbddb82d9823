//! End-to-end tests of the built binaries.

mod compat;
mod realtime;
mod support;
mod virtual_time;
