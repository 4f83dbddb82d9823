//! The schema of a scenario file, which `fairswitch check` and `fairswitch-lab` both read.

mod schema;
mod source;

pub use self::{
    schema::{LinkConfig, NodeConfig, ScenarioConfig, ScenarioSettings},
    source::{CongestionControl, LeakyBucketConfig, SourceConfig, SourceKind, VariedField},
};
