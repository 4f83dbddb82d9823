//! The class configurations whose congested rate is measured.

use super::load::CLASS_COUNT;

/// The classes and buffer size of a congested port.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(super) enum PortProfile {
    /// 1,024 classes with weights from 1 to 4, under each discipline
    Flat,
    /// 1,024 weighted classes under `drr`, with the default `buffer`
    DefaultBuffer,
    /// 10,000 subscribers under 20 sites, each with `max_rate` and `fq_codel`
    Subscribers,
    /// 100,000 subscribers under 20 sites, each with `max_rate` and `fq_codel`
    Many,
    /// 10,000 subscribers from a `[subscribers]` list. It runs within the `Subscribers` case, with 64-byte frames only.
    #[value(skip)]
    Listed,
}

impl PortProfile {
    /// The number of leaf classes.
    pub(super) fn class_count(self) -> u32 {
        match self {
            PortProfile::Flat | PortProfile::DefaultBuffer => CLASS_COUNT,
            PortProfile::Subscribers | PortProfile::Listed => 10_000,
            PortProfile::Many => 100_000,
        }
    }

    /// Whether the classes have parents.
    pub(super) fn is_tree(self) -> bool {
        matches!(self, PortProfile::Subscribers | PortProfile::Many | PortProfile::Listed)
    }
}
