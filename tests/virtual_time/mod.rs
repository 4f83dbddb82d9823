//! Tests that need no running switch: `check`, `explain`, and the lab's `sim`, `replay` and `verify`.
//! `no_allocation.rs` is the root of a separate test binary, which includes `footprint.rs`,
//! `inline_packet.rs` and `counting_allocator.rs`.

mod capture_formats;
mod check;
mod deadlines;
mod doc_examples;
mod explain;
mod external_discipline;
mod flows;
mod limits;
mod links;
mod lint;
mod packaging;
mod replay;
mod sim;
mod subscribers;
mod sweeps;
mod tcp;
mod timing_retries;
mod verify;
