//! Measures steal time: CPU time that the hypervisor withholds from this machine. Neither a switch nor a
//! traffic source runs during steal time, so real-time tests widen their tolerances by it.

use std::time::{Duration, Instant};

/// The maximum wait for a period of high steal time to end.
const LOW_STEAL_TIMEOUT: Duration = Duration::from_secs(20);

/// Measures the steal time since its creation.
pub(super) struct StealTimeMonitor {
    start_time: Instant,
    initial_steal_seconds: Vec<f64>,
}

/// Returns each CPU's steal time since boot, in seconds.
fn read_steal_seconds() -> Vec<f64> {
    let stat = std::fs::read_to_string("/proc/stat").unwrap_or_default();
    let cpus = stat.lines().filter(|line| line.starts_with("cpu")).skip(1);
    cpus.filter_map(|line| Some(line.split(' ').nth(8)?.parse::<f64>().ok()? / 100.0)).collect()
}

impl StealTimeMonitor {
    pub(super) fn start() -> StealTimeMonitor {
        StealTimeMonitor { start_time: Instant::now(), initial_steal_seconds: read_steal_seconds() }
    }

    /// Starts a monitor after 500 ms with under 3% steal time, or after [`LOW_STEAL_TIMEOUT`]. A period of
    /// high steal time can outlast several attempts of a test.
    pub(super) fn start_after_low_steal() -> StealTimeMonitor {
        let wait_start = Instant::now();
        loop {
            let probe = StealTimeMonitor::start();
            // A CPU accrues steal time only while it is runnable, mostly on wakeup.
            while probe.start_time.elapsed() < Duration::from_millis(500) {
                std::thread::sleep(Duration::from_micros(100));
            }
            if probe.measure_steal_fraction() < 0.03 || wait_start.elapsed() > LOW_STEAL_TIMEOUT {
                return StealTimeMonitor::start();
            }
        }
    }

    /// Returns the steal time of the two most affected CPUs, which may have run the switch and its peer, as a
    /// fraction of the elapsed time. Returns 0 on dedicated CPUs.
    pub(super) fn measure_steal_fraction(&self) -> f64 {
        let mut steal_seconds: Vec<f64> = read_steal_seconds()
            .iter()
            .zip(&self.initial_steal_seconds)
            .map(|(now, before)| now - before)
            .collect();
        steal_seconds.sort_by(|a, b| b.total_cmp(a));
        steal_seconds.iter().take(2).sum::<f64>() / self.start_time.elapsed().as_secs_f64()
    }
}
