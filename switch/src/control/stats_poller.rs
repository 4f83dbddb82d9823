//! Polls the class counters and the lcores' load incrementally, to maintain the statistics of the last few seconds.

use std::collections::VecDeque;

use fairswitch_datapath::packet::PortId;
use fairswitch_pipelines::stats::LcoreReport;
use fairswitch_units::{Nanos, Time};

use super::running_switch::RunningSwitch;

/// The maximum sweep rate. A sweep reads all class counters of one port, and starts at most once per second.
const SWEEP_CLASSES_PER_SECOND: usize = 50_000;
/// The time budget per tick for one port's sweep, which bounds the delay of waiting requests.
const SWEEP_BUDGET: Nanos = Nanos::MILLISECOND;
/// The window over which `recent_stall_ns` is the maximum.
const RECENT_STALL_WINDOW: Nanos = Nanos(60 * Nanos::SECOND.0);

/// The progress of the sweep over one port's classes.
#[derive(Clone, Copy)]
struct SweepProgress {
    /// The scheduled start of the sweep, which may be in the future.
    start_time: Time,
    /// The first class id that the sweep has not read.
    next_class: usize,
}

/// Schedules the periodic reads of class counters and lcore statistics.
#[derive(Default)]
pub(super) struct StatsPoller {
    /// Indexed by port.
    sweeps: Vec<SweepProgress>,
    lcore_reports: Vec<LcoreReport>,
    /// For each poll within [`RECENT_STALL_WINDOW`]: its time, and each lcore's longest stall since the previous poll.
    stall_history: VecDeque<(Time, Vec<Nanos>)>,
}

impl StatsPoller {
    /// The load and the stalls of each lcore, as of the latest poll.
    pub(super) fn lcore_reports(&self) -> &[LcoreReport] {
        &self.lcore_reports
    }

    /// Advances the sweep of each port of `switch`, and polls the lcores' statistics once per second.
    pub(super) fn poll_stats(&mut self, switch: &mut RunningSwitch) {
        let first_sweep = SweepProgress { start_time: Time::ZERO + Nanos::SECOND, next_class: 0 };
        self.sweeps.resize(switch.port_count(), first_sweep);
        for port in 0..switch.port_count() {
            self.sweep_port(switch, port);
        }
        if self.stall_history.back().is_none_or(|(poll_time, _)| switch.now() - *poll_time >= Nanos::SECOND) {
            self.poll_lcore_stats(switch);
        }
    }

    /// Reads the counter chunks of `port` that are due, within [`SWEEP_BUDGET`].
    fn sweep_port(&mut self, switch: &mut RunningSwitch, port: PortId) {
        let sweep = &mut self.sweeps[port];
        let tick_time = switch.now();
        let compute_duration = |class_count: usize| {
            Nanos(class_count as u64 * Nanos::SECOND.0 / SWEEP_CLASSES_PER_SECOND as u64)
        };
        while sweep.start_time + compute_duration(sweep.next_class) <= tick_time
            && switch.now() - tick_time < SWEEP_BUDGET
        {
            let (chunk_length, class_count) = switch.sweep_counter_chunk(port, sweep.next_class);
            sweep.next_class += chunk_length;
            if sweep.next_class >= class_count {
                // A late sweep delays the next one, which would otherwise measure rates over too short an interval.
                let period = compute_duration(class_count).max(Nanos::SECOND);
                let lateness = tick_time - (sweep.start_time + compute_duration(class_count));
                *sweep = SweepProgress { start_time: sweep.start_time + period + lateness, next_class: 0 };
            }
        }
    }

    /// Fetches the busy time and the longest stall of each lcore of `switch`, and updates `lcore_reports`.
    fn poll_lcore_stats(&mut self, switch: &mut RunningSwitch) {
        let lcore_stats = switch.lcores_mut().fetch_lcore_stats();
        let now = switch.now();
        let previous_poll_time = self.stall_history.back().map_or(Time::ZERO, |&(poll_time, _)| poll_time);
        let interval_s = (now - previous_poll_time).as_secs_f64().max(1e-6);
        self.stall_history.push_back((now, lcore_stats.iter().map(|stats| stats.max_stall).collect()));
        self.stall_history.retain(|&(poll_time, _)| now - poll_time < RECENT_STALL_WINDOW);
        self.lcore_reports.resize(lcore_stats.len(), LcoreReport::default());
        for (index, (report, stats)) in self.lcore_reports.iter_mut().zip(lcore_stats).enumerate() {
            report.lcore = switch.lcores_mut().cpus()[index];
            report.recent_busy = ((stats.busy_time.as_secs_f64() - report.busy_s) / interval_s).min(1.0);
            report.busy_s = stats.busy_time.as_secs_f64();
            report.longest_stall_ns = report.longest_stall_ns.max(stats.max_stall.0);
            report.recent_stall_ns =
                self.stall_history.iter().map(|(_, stalls)| stalls[index].0).max().unwrap_or(0);
        }
    }
}
