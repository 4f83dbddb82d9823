//! Converts a report into the table rows of `top`.

use std::collections::HashMap;

use fairswitch_pipelines::{
    stats::{ClassReport, PortReport, RecentStats, Report, format},
    text::escape_control_chars,
};
use fairswitch_units::Rate;

/// A guarantee violation highlights its class for this number of seconds.
const RECENT_VIOLATION_WINDOW_S: f64 = 60.0;

/// The table row of one port or class.
#[derive(Clone, Debug, Default)]
pub(super) struct StatsRow {
    pub(super) name: String,
    pub(super) recent: RecentStats,
    pub(super) queued_packets: Option<u64>,
    /// The number of drops since the switch started. `None` for a port.
    pub(super) drop_count: Option<u64>,
    /// The formatted 99th percentile of delay since the switch started. Empty for a port.
    pub(super) p99_delay: String,
    pub(super) has_recent_violation: bool,
    /// The last column: a class's most frequent drop reason and its position in the tree, or a port's discipline and
    /// totals.
    pub(super) details: String,
}

/// The displayed content of one report.
#[derive(Debug, Default)]
pub(super) struct Snapshot {
    pub(super) elapsed_s: f64,
    pub(super) lcore_summary: String,
    pub(super) ports: Vec<StatsRow>,
    pub(super) classes: Vec<StatsRow>,
    /// The number of classes that match the search. `classes` may hold only the first of them.
    pub(super) match_count: u64,
    /// Whether `classes` holds exact matches in tree order, each after its parents and before its children.
    pub(super) is_hierarchical: bool,
}

impl Snapshot {
    pub(super) fn from_report(report: &Report) -> Snapshot {
        let lcores = report.lcores.iter().map(|lcore| {
            let busy = format::format_percent(lcore.recent_busy);
            let stall = format::format_time(lcore.recent_stall_ns as f64, 2);
            format!("lcore {}: {busy} busy, stalled {stall}", lcore.lcore)
        });
        let is_hierarchical = report.ports.iter().flat_map(|port| &port.classes).any(|class| class.is_found);
        let mut classes = Vec::new();
        for port in &report.ports {
            let mut depths: HashMap<&str, usize> = HashMap::new();
            for class in &port.classes {
                let depth = match class.parent.as_deref() {
                    Some(parent) if is_hierarchical => depths.get(parent).map_or(0, |depth| depth + 1),
                    _ => 0,
                };
                depths.insert(&class.name, depth);
                classes.push(StatsRow {
                    name: format!(
                        "{}{}/{}",
                        "  ".repeat(depth),
                        escape_control_chars(&port.name),
                        escape_control_chars(&class.name)
                    ),
                    recent: class.recent.unwrap_or_default(),
                    queued_packets: Some(class.queued_packets),
                    drop_count: Some(class.drops.values().sum()),
                    p99_delay: class.format_delays()[1].clone(),
                    has_recent_violation: class.last_broken_s.is_some_and(|violation_time_s| {
                        report.elapsed_s - violation_time_s < RECENT_VIOLATION_WINDOW_S
                    }),
                    details: format_class_details(class),
                });
            }
        }
        Snapshot {
            elapsed_s: report.elapsed_s,
            lcore_summary: lcores.collect::<Vec<_>>().join("; "),
            ports: report.ports.iter().map(build_port_row).collect(),
            classes,
            match_count: report.ports.iter().filter_map(|port| port.matched).sum(),
            is_hierarchical,
        }
    }
}

/// Formats `count` guarantee violations, or returns `None` if `count` is zero.
fn format_violation_count(count: u64) -> Option<String> {
    (count > 0).then(|| format!("{} guarantee violations", self::format_count(count as f64)))
}

fn build_port_row(port: &PortReport) -> StatsRow {
    let recent = port.recent.unwrap_or_default();
    let drop_count = port.drops.values().sum::<u64>();
    let details = [
        Some(port.scheduler.clone()),
        format_violation_count(port.broken_promises.total()),
        port.device.map(|device| device.format_errors()).filter(|errors| !errors.is_empty()),
        Some(format!("{} received", format_count(port.rx_packets as f64))),
        (drop_count > 0).then(|| format!("{} dropped outside classes", format_count(drop_count as f64))),
    ];
    StatsRow {
        name: escape_control_chars(&port.name).into(),
        recent,
        has_recent_violation: recent.broken_promises > 0,
        details: details.into_iter().flatten().collect::<Vec<_>>().join(", "),
        ..StatsRow::default()
    }
}

/// Formats the `details` column of `class`: its violations, channel state or most frequent drop reason, marked packets,
/// maximum rate and parent.
fn format_class_details(class: &ClassReport) -> String {
    let reason = class.drops.iter().max_by_key(|&(_, count)| count).map(|(reason, _)| reason.clone());
    let details = [
        class.broken_promises.and_then(|violations| format_violation_count(violations.total())),
        class.channel.map(|channel| channel.to_string()).or(reason),
        class
            .marked_packets
            .filter(|&marked| marked > 0)
            .map(|marked| format!("{} marked", format_count(marked as f64))),
        class.max_rate_bps.map(|rate| format!("max {:#}", Rate(rate))),
        class.is_parent.then(|| "parent".into()),
        class.parent.as_deref().map(|parent| format!("in {}", escape_control_chars(parent))),
    ];
    details.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

/// Formats `value` in at most six characters, with an SI suffix from 10,000 up.
pub(super) fn format_count(value: f64) -> String {
    let scaled = [(1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")]
        .into_iter()
        .find(|&(scale, _)| value >= f64::max(scale, 1e4));
    scaled.map_or(format!("{value:.0}"), |(scale, suffix)| format!("{:.1}{suffix}", value / scale))
}
