//! Reads the packet captures that users supply.

mod clock;
mod ethernet;
mod interface;
mod reader;
mod section;

pub use self::reader::{CaptureReader, CaptureRecord};
