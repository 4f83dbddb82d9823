//! The conformance tests that every scheduling discipline must pass, built-in or external. They drive the real data path
//! in virtual time. To use them, enable the feature `conformance` in a crate's dev-dependencies.

pub(crate) mod guarantees;
pub(crate) mod port;
mod service;
mod suite;
pub(crate) mod traffic;

pub use self::suite::check;
