//! The state that persists between runs: the last accepted configuration and its subscriber lists.

mod database;
mod directory;
mod store;
mod truncation;

pub(crate) use self::{
    database::StoredConfig, directory::find_state_directory, store::StateStore,
    truncation::reject_truncated_lists,
};
