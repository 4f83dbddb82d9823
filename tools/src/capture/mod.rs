//! Reading and writing packet captures.

mod write;

pub(crate) use fairswitch_cli::capture::{CaptureReader, CaptureRecord};

pub(crate) use self::write::CaptureWriter;
