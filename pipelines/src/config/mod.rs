//! Parses and validates the configuration file, and expands its templates and subscriber lists into classes. Unset
//! keys stay unset: [`crate::plan`] applies the defaults.

mod bond;
mod class;
mod csv;
mod diff;
mod error;
pub(crate) mod error_list;
mod key_updates;
mod limits;
pub(crate) mod link;
mod name;
mod numbers;
mod parse;
mod port;
pub(crate) mod provenance;
mod root;
pub(crate) mod rule;
pub(crate) mod scalar;
mod schema;
pub(crate) mod subscribers;
mod template;
#[cfg(test)]
mod tests;
pub mod text;
mod validate;
mod values;

pub use self::{
    bond::{Bond, BondMode},
    diff::ConfigDiff,
    error::{ConfigError, ensure_valid},
    key_updates::KeyUpdates,
    limits::check_toml_size,
    name::check_name,
    parse::parse_with_ports,
    port::PortConfig,
    root::{Config, SwitchConfig},
    rule::Dscp,
    subscribers::Subscribers,
};
pub(crate) use self::{
    class::{ClassConfig, SharedClass},
    values::{
        Admission, AqmKind, ChannelConfig, Exceed, FairHosts, FrameKind, MatchOrder, Police, QueueLimit,
        VlanRange, Weight,
    },
};
