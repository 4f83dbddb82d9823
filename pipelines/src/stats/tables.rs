//! Formats a report as tables for a terminal.
//!
//! A sweep is one periodic reading of the counters of all of a port's classes.

use std::{collections::HashMap, fmt};

use fairswitch_units::{Nanos, Rate, Size, text::escape_control_chars};

use super::{
    format,
    interval::RecentStats,
    report::{ClassReport, DropCounts, PortReport, Report},
};
use crate::config::text::format_table;

const MAX_LISTED_CLASSES: usize = 100;
/// The headings of the columns from the latest sweep, which only a running switch has.
const RECENT_HEADINGS: [&str; 3] = ["rate now", "loss now", "delay now"];

/// Formats the reasons and counts of `drops` on one line, or a dash if there are none.
fn format_drops(drops: &DropCounts) -> String {
    let reasons: Vec<String> = drops.iter().map(|(reason, count)| format!("{reason} {count}")).collect();
    if reasons.is_empty() { "-".into() } else { reasons.join(", ") }
}

/// Formats the rate, loss and mean delay in `recent`. `None` is formatted as an interval without traffic.
fn format_recent_cells(recent: Option<RecentStats>) -> [String; 3] {
    let recent = recent.unwrap_or_default();
    [
        format::format_rate(recent.rate_bps.into()),
        format::format_percent(recent.loss_ratio().into()),
        format::format_sampled_delay(recent.delay_mean_ns),
    ]
}

impl Report {
    /// Returns the number of [`RECENT_HEADINGS`] to show: all for a running switch, and otherwise none.
    fn count_recent_columns(&self) -> usize {
        let is_running = self.buffers_leaked.is_none() && self.ports.iter().any(|port| port.recent.is_some());
        if is_running { RECENT_HEADINGS.len() } else { 0 }
    }

    fn format_port_table(&self) -> String {
        let row = |port: &PortReport| {
            let violations = Some(port.broken_promises.total())
                .filter(|&count| count > 0)
                .map(|count| format!("{count} guarantee violations"));
            let errors = port.device.map(|device| device.format_errors()).filter(|errors| !errors.is_empty());
            let mut row = vec![
                port.name.clone(),
                port.scheduler.clone(),
                port.rx_packets.to_string(),
                port.tx_packets.to_string(),
            ];
            row.extend(format_recent_cells(port.recent).into_iter().take(self.count_recent_columns()));
            row.extend([
                format_drops(&port.drops),
                errors.into_iter().chain(violations).collect::<Vec<_>>().join(", "),
            ]);
            row
        };
        let headings = [
            &["port", "scheduler", "received", "sent"],
            &RECENT_HEADINGS[..self.count_recent_columns()],
            &["drops", ""],
        ]
        .concat();
        format_table(&headings, 2, self.ports.iter().map(row))
    }

    /// Formats `classes` as a table, with mean rates over `elapsed`. In a search result, each class is indented below
    /// its parent.
    fn format_class_table(&self, classes: &[(&PortReport, &ClassReport)], elapsed: Nanos) -> String {
        let mut depths = HashMap::new();
        let row = |&(port, class): &(&'_ PortReport, &'_ ClassReport)| {
            let is_search_result = port.classes.iter().any(|class| class.is_found);
            let parent_depth = match &class.parent {
                Some(parent) if is_search_result => depths.get(&(port.name.clone(), parent.clone())),
                _ => None,
            };
            let depth = parent_depth.map_or(0, |depth| depth + 1);
            depths.insert((port.name.clone(), class.name.clone()), depth);
            let mut row = vec![port.name.clone(), "  ".repeat(depth) + &class.name];
            row.extend(format_recent_cells(class.recent).into_iter().take(self.count_recent_columns()));
            row.extend(
                [class.offered_packets, class.tx_packets, class.queued_packets]
                    .map(|count| count.to_string()),
            );
            row.push(if elapsed.0 > 0 {
                format!("{:#}", Rate::from_size_and_duration(Size(class.tx_cost_bytes), elapsed))
            } else {
                "-".into()
            });
            row.extend(class.format_delays());
            row.push(format_drops(&class.drops));
            row
        };
        let totals = ["offered", "sent", "queued", "rate", "delay p50", "p99", "max", "drops"];
        format_table(
            &[&["port", "class"], &RECENT_HEADINGS[..self.count_recent_columns()], &totals].concat(),
            2,
            classes.iter().map(row),
        )
    }
}

impl ClassReport {
    /// Returns the lines that follow the table for this class: its guarantee, its violations and its channel.
    fn format_notes(&self) -> Vec<String> {
        let mut notes = Vec::new();
        if let Some(guaranteed) = &self.guaranteed
            && self.is_found
        {
            let parts = [
                Some(
                    guaranteed
                        .rate
                        .map_or("guaranteed no rate".into(), |rate| format!("guaranteed {rate:#}")),
                ),
                guaranteed.delay.map(|delay| format!("within {delay:#}")),
                self.max_rate_bps.map(|rate| format!("at most {:#}", Rate(rate))),
                (!self.addresses.is_empty()).then(|| format!("for {}", self.addresses.join(" "))),
            ];
            notes.push(parts.into_iter().flatten().collect::<Vec<_>>().join(", "));
        }
        if let Some(violations) = self.broken_promises
            && !self.is_parent
        {
            notes.push(format!(
                "guarantee violations: {} conforming packets were late, and {} dropped",
                violations.late, violations.dropped
            ));
        }
        notes.extend(self.channel.map(|channel| channel.to_string()));
        notes
    }
}

impl fmt::Display for Report {
    /// Writes a table of the ports, one of the queried classes (or else of all that were offered a packet), and one of
    /// the lcores.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let elapsed = Nanos((self.elapsed_s * 1e9) as u64);
        if let Some(reason) = &self.fallback_reason {
            writeln!(f, "Running the last accepted configuration: {reason}\n")?;
        }
        if let Some(error) = &self.state_error {
            writeln!(f, "The state directory has failed: {error}\n")?;
        }
        f.write_str(&self.format_port_table())?;
        let all_classes =
            self.ports.iter().flat_map(|port| port.classes.iter().map(move |class| (port, class)));
        let mut shown: Vec<_> =
            all_classes.filter(|(port, class)| port.matched.is_some() || class.offered_packets > 0).collect();
        let matched =
            self.ports.iter().map(|port| port.matched).sum::<Option<u64>>().map(|count| count as usize);
        let count = matched.unwrap_or(shown.len());
        shown.truncate(matched.unwrap_or(MAX_LISTED_CLASSES));
        if !shown.is_empty() {
            write!(f, "\n{}", self.format_class_table(&shown, elapsed))?;
        }
        if count > shown.len() {
            writeln!(
                f,
                "... and {} more classes: the JSON report of the whole switch has them all",
                count - shown.len()
            )?;
        }
        for (port, class) in shown {
            for note in class.format_notes() {
                writeln!(
                    f,
                    "{}/{}: {note}",
                    escape_control_chars(&port.name),
                    escape_control_chars(&class.name)
                )?;
            }
        }
        if self.count_recent_columns() > 0 && !self.lcores.is_empty() {
            let rows = self.lcores.iter().map(|lcore| {
                let [recent, longest] = [lcore.recent_stall_ns, lcore.longest_stall_ns]
                    .map(|stall| format::format_time(stall as f64, 3));
                vec![lcore.lcore.to_string(), format::format_percent(lcore.recent_busy), recent, longest]
            });
            write!(
                f,
                "\n{}",
                format_table(&["lcore", "busy now", "longest stall in a minute", "ever"], 1, rows)
            )?;
        }
        write!(f, "\n{elapsed:#} elapsed")?;
        match self.buffers_leaked {
            Some(leaked) => writeln!(f, ", {leaked} buffers leaked"),
            None => writeln!(f),
        }
    }
}
