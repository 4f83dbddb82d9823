//! A class template as it is stored between parsing and expansion.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use toml::Table;

/// The value of `each`: the source of a template's instances.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, schemars::JsonSchema)]
#[serde(
    deny_unknown_fields,
    expecting = "a table such as { prefix = \"10.0.0.0/24\" } or { csv = \"plans.csv\" }"
)]
pub(in crate::config) struct Each {
    /// The IP prefix whose subnets each get a class.
    pub(super) prefix: Option<String>,
    /// The prefix length of each subnet.
    pub(super) length: Option<u8>,
    /// A file with a row for each class.
    pub(super) csv: Option<PathBuf>,
}

/// A template's `each` value, and its other keys as unparsed TOML.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields, expecting = "a template, which belongs in the file")]
pub(crate) struct Template {
    pub(super) each: Each,
    pub(super) keys: Table,
}
