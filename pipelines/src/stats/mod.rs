//! Statistics: collects counters and delay samples, and presents them as JSON reports, tables and metrics.

mod class_map;
mod delay_buckets;
mod delays;
pub mod format;
mod history;
mod history_ring;
mod interval;
mod metrics;
mod parent_offsets;
mod query;
mod report;
mod report_options;
mod statistics;
mod tables;

pub use fairswitch_datapath::egress::BrokenPromises;

pub use self::{
    interval::{HistoryPoint, RecentStats},
    metrics::PrometheusMetrics,
    query::{ClassQuery, ClassSortOrder},
    report::{
        ChannelReport, ChannelState, ClassReport, DelaySummary, DeviceReport, DropCounts, LcoreReport,
        PortReport, Report,
    },
    report_options::ReportOptions,
    statistics::Statistics,
};
pub use crate::plan::{EffectiveGuarantee, LearnedHost};
