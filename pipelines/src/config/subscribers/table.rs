//! The `[subscribers]` table.

use std::path::PathBuf;

use fairswitch_units::{Nanos, Rate};
use serde::{Deserialize, Serialize};

/// A value for downloads, and then one for uploads.
pub(crate) type PerDirection<T> = [T; 2];
/// The name of each direction in messages and keys.
pub(crate) const DIRECTIONS: PerDirection<&str> = ["download", "upload"];

/// The `[subscribers]` table.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a [subscribers] table")]
pub struct Subscribers {
    /// The port that transmits to the subscribers.
    pub(super) download: String,
    /// The port that transmits the subscribers' upstream traffic.
    pub(super) upload: String,
    /// The list of subscribers.
    pub(super) csv: Option<PathBuf>,
    /// The list of sites.
    pub(super) sites: Option<PathBuf>,
    /// A directory with `ShapedDevices.csv` and `network.json`, instead of `csv` and `sites`.
    pub(super) libreqos: Option<PathBuf>,
    /// The maximum total rate of all addresses that are not in the list.
    pub(super) unlisted_rate: Option<Rate>,
    /// The maximum rate of link control and routing protocols.
    pub(super) link_rate: Option<Rate>,
    /// Whether a subscriber's addresses get equal shares of its rate, before their flows do.
    pub(super) fair_hosts: Option<bool>,
    /// The target queueing delay of each subscriber's AQM.
    pub(super) target: Option<Nanos>,
    /// How long the queueing delay may exceed `target` before the AQM drops or marks.
    pub(super) interval: Option<Nanos>,
    /// ECT(1) packets that have waited longer than this are marked.
    pub(super) ce_threshold: Option<Nanos>,
}
