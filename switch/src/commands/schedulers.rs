//! `fairswitch schedulers`: lists the registered disciplines.
//!
//! A discipline is a packet scheduling algorithm.

use anyhow::Result;
use fairswitch_cli as cli;
use fairswitch_sched::{Key, Scheduler};
use serde::Serialize;

use super::json_output::print_json;

#[derive(Debug, clap::Args)]
pub(super) struct SchedulersArgs {
    /// Print the list as JSON
    #[arg(long)]
    json: bool,
}

/// The main purpose of a discipline, derived from the configuration keys that it reads.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
enum SchedulerCategory {
    Shares,
    Deadlines,
    Channels,
}

/// One discipline in the listing. The field names are those of the JSON output.
#[derive(Serialize)]
struct SchedulerEntry {
    name: &'static str,
    summary: &'static str,
    keys: &'static [&'static str],
    group: SchedulerCategory,
    recommended: bool,
}

impl SchedulerEntry {
    fn from_scheduler(scheduler: Scheduler) -> SchedulerEntry {
        let group = if scheduler.reads_key(Key::RetryPeriod) {
            SchedulerCategory::Channels
        } else if scheduler.reads_key(Key::Delay) || !scheduler.definition().is_work_conserving {
            SchedulerCategory::Deadlines
        } else {
            SchedulerCategory::Shares
        };
        SchedulerEntry {
            name: scheduler.name(),
            summary: scheduler.summary(),
            keys: scheduler.keys(),
            group,
            recommended: scheduler.is_recommended(),
        }
    }

    /// Returns the section of the listing. `None`, which sorts first, is the section of recommended disciplines.
    fn get_section(&self) -> Option<SchedulerCategory> {
        (!self.recommended).then_some(self.group)
    }

    /// Formats two lines: the name and the summary, then the keys.
    fn format_entry(&self) -> String {
        let keys = if self.keys.is_empty() { "no keys".into() } else { self.keys.join(", ") };
        format!("{:<15}{}\n{:<15}reads {keys}\n", self.name, self.summary, "")
    }
}

/// Prints the disciplines, as text or as JSON according to `args`.
pub(super) fn run_schedulers(args: &SchedulersArgs) -> Result<()> {
    let mut entries: Vec<SchedulerEntry> = Scheduler::all().map(SchedulerEntry::from_scheduler).collect();
    entries.sort_by_key(SchedulerEntry::get_section);
    if args.json {
        return print_json(&entries);
    }
    // Scripts expect two lines per discipline, and parse any unindented word as a name. The categories are therefore
    // listed in an indented index at the end, which is also the part that remains on the screen.
    let index = entries.chunk_by(|a, b| a.get_section() == b.get_section()).map(|members| {
        let heading = match members[0].get_section() {
            None => "For most ports:",
            Some(SchedulerCategory::Shares) => "More for order and shares:",
            Some(SchedulerCategory::Deadlines) => "More for delay and jitter:",
            Some(SchedulerCategory::Channels) => "More for channels that fail:",
        };
        let names: Vec<&str> = members.iter().map(|entry| entry.name).collect();
        format!("  {heading:<30}{}\n", names.join(", "))
    });
    cli::print_output(
        entries
            .iter()
            .map(SchedulerEntry::format_entry)
            .chain(["\n".into()])
            .chain(index)
            .collect::<String>(),
    )
}
