//! Scenarios: loading a file, applying `--set` and `--sweep` overrides, and resolving the result into a network.

mod loaded;
mod network;
mod overrides;

pub(crate) use fairswitch_cli::scenario::{
    CongestionControl, LeakyBucketConfig, SourceConfig, SourceKind, VariedField,
};

pub(crate) use self::{
    loaded::Scenario,
    network::{Network, PortAddress},
    overrides::{KeyOverride, KeySweep},
};
