//! The constraints that a configuration must satisfy beyond its syntax.

mod checks;
mod class;
mod device;
mod port;
mod root;

pub(super) use self::root::validate_config;
