//! What users of each release rely on. A directory that is named for a release's commit holds its input files and
//! its programs' output, with lists cut to the entries that differ in their fields. Those files are never edited: a
//! later release may add to what they hold, and may take nothing away. `examples/sfq/tests/compat.rs` compiles the
//! stored example discipline.

mod commands;
mod fields;
mod inputs;
mod metrics;
mod protocol;
mod release;
mod reports;
