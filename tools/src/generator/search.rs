//! The binary search for throughput (RFC 2544, section 26.1).

use anyhow::{Result, ensure};

use super::results::{LimitingFactor, ThroughputResult, TrialResult};

/// The search stops at a rate at which a trial would send fewer packets than this.
const MIN_TRIAL_PACKETS: f64 = 10.0;

/// A binary search over `run_trial`, which takes a packet rate. Searches for different loss thresholds share
/// `trials`.
pub(super) struct ThroughputSearch<F> {
    run_trial: F,
    resolution: f64,
    trials: Vec<TrialResult>,
}

/// Returns the requested rate of `trial`, or its achieved rate if it was unlimited.
fn get_nominal_pps(trial: &TrialResult) -> f64 {
    trial.asked_pps.unwrap_or(trial.sent_pps)
}

/// Returns why `trial` is an upper bound for the search at `allowed_loss`, or `None` if it is not.
fn find_limiting_factor(trial: &TrialResult, allowed_loss: f64) -> Option<LimitingFactor> {
    if trial.loss > allowed_loss { Some(LimitingFactor::Loss) } else { trial.held_back_by }
}

impl<F: FnMut(Option<f64>) -> TrialResult> ThroughputSearch<F> {
    /// Runs the first trial, at `max_search_pps` or else at the maximum rate. `resolution` is the relative precision
    /// at which a search ends.
    pub(super) fn start(max_search_pps: Option<f64>, resolution: f64, mut run: F) -> Result<Self> {
        let first = run(max_search_pps);
        ensure!(
            first.received_packets > 0,
            "none of {} packets came back: check `--rx`, and that `--size` fits the path's MTU",
            first.sent_packets
        );
        Ok(ThroughputSearch { run_trial: run, resolution, trials: vec![first] })
    }

    /// Runs trials to find the highest rate with a loss fraction of at most `allowed_loss`.
    pub(super) fn find_throughput(&mut self, allowed_loss: f64) -> ThroughputResult {
        loop {
            let passed = self.trials.iter().filter(|trial| trial.loss <= allowed_loss);
            let best = passed.max_by(|a, b| a.sent_pps.total_cmp(&b.sent_pps));
            let (pps, bps) = best.map_or((0.0, 0.0), |trial| (trial.sent_pps, trial.sent_bps));
            // A short trial may send slightly below its requested rate; that rate is not tried again.
            let reached =
                self.trials.iter().filter(|trial| find_limiting_factor(trial, allowed_loss).is_none());
            let low = reached.map(get_nominal_pps).fold(pps, f64::max);
            let above = self.trials.iter().filter(|trial| get_nominal_pps(trial) >= low);
            let limited_trials = above.filter_map(|trial| {
                Some((get_nominal_pps(trial), find_limiting_factor(trial, allowed_loss)?))
            });
            let (high, limited_by) = limited_trials
                .min_by(|a, b| a.0.total_cmp(&b.0))
                .unwrap_or((low, self.get_ceiling_limit(allowed_loss)));
            let seconds = self.trials[0].duration_s;
            if high - low <= self.resolution * high
                || (high - low) * seconds < 1.0
                || high * seconds < MIN_TRIAL_PACKETS
            {
                return ThroughputResult { allowed_loss, pps, bps, limited_by };
            }
            let middle = Some(f64::midpoint(low, high));
            let mut trial = (self.run_trial)(middle);
            // Retry once, because a single stall at the end of a trial lowers its rate and must not cap the search.
            if trial.held_back_by.is_some() && trial.loss <= allowed_loss {
                trial = (self.run_trial)(middle);
            }
            self.trials.push(trial);
        }
    }

    /// Returns the limiting factor for when no trial above the best one has failed.
    fn get_ceiling_limit(&self, allowed_loss: f64) -> LimitingFactor {
        find_limiting_factor(&self.trials[0], allowed_loss).unwrap_or(LimitingFactor::Rate)
    }

    pub(super) fn into_trials(self) -> Vec<TrialResult> {
        self.trials
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns a one-second trial of a generator limited to `max_pps`, through a device that forwards `capacity`
    /// packets a second.
    fn simulate_trial(asked_pps: Option<f64>, max_pps: f64, capacity: f64) -> TrialResult {
        let sent_pps = asked_pps.unwrap_or(max_pps).min(max_pps);
        TrialResult {
            asked_pps,
            held_back_by: asked_pps.is_none_or(|pps| pps > max_pps).then_some(LimitingFactor::Generator),
            duration_s: 1.0,
            sent_pps,
            received_packets: sent_pps.min(capacity) as u64,
            loss: (1.0 - capacity / sent_pps).max(0.0),
            ..TrialResult::default()
        }
    }

    #[track_caller]
    fn assert_throughput(result: ThroughputResult, pps: f64, limit: LimitingFactor) {
        assert!((0.999 * pps..=pps).contains(&result.pps) && result.limited_by == limit, "{result:?}");
    }

    #[test]
    fn search_finds_rate_for_each_loss_threshold() {
        for max_search_pps in [None, Some(5e6), Some(1e9)] {
            let mut search =
                ThroughputSearch::start(max_search_pps, 0.001, |pps| simulate_trial(pps, 1e7, 1.234e6))
                    .unwrap();
            assert_throughput(search.find_throughput(0.0), 1.234e6, LimitingFactor::Loss);
            let first = search.trials.len();
            assert_throughput(search.find_throughput(0.005), 1.234e6 / 0.995, LimitingFactor::Loss);
            assert!(first <= 22 && search.trials.len() <= first + 5, "{first}, {}", search.trials.len());
        }
    }

    #[test]
    fn search_reports_generator_and_rate_limits() {
        let find = |max_search_pps| {
            ThroughputSearch::start(max_search_pps, 0.001, |pps| simulate_trial(pps, 1e6, 1e7))
                .unwrap()
                .find_throughput(0.0)
        };
        assert_throughput(find(None), 1e6, LimitingFactor::Generator);
        assert_throughput(find(Some(5e6)), 1e6, LimitingFactor::Generator);
        assert_throughput(find(Some(5e5)), 5e5, LimitingFactor::Rate);
    }

    #[test]
    fn single_stall_does_not_cap_search() {
        let mut speeds = [1e7, 1e6].into_iter();
        let run = |pps| simulate_trial(pps, speeds.next().unwrap_or(1e7), 8e6);
        assert_throughput(
            ThroughputSearch::start(None, 0.001, run).unwrap().find_throughput(0.0),
            8e6,
            LimitingFactor::Loss,
        );
    }

    #[test]
    fn constant_loss_yields_zero_throughput() {
        let lossy = |pps| TrialResult { loss: 0.1, ..simulate_trial(pps, 1e6, 1e7) };
        assert_throughput(
            ThroughputSearch::start(None, 0.001, lossy).unwrap().find_throughput(0.005),
            0.0,
            LimitingFactor::Loss,
        );
        assert!(ThroughputSearch::start(None, 0.001, |pps| simulate_trial(pps, 1e6, 0.0)).is_err());
    }
}
