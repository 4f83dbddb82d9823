//! Rounds service windows to whole periods, and sizes the calendars that are indexed by period.
//!
//! A packet's *window* is the interval from its eligibility time to its deadline. A *period* is the fixed time step
//! of the discipline; periods are numbered from time zero.

use fairswitch_units::{Nanos, Time};

use crate::{
    Head, Level, Timing,
    algorithms::{PeriodClock, ServiceWindow},
};

/// A period that is never reached, such as the deadline of a packet without `delay`.
pub(super) const INFINITE_PERIOD: u64 = u64::MAX;

/// The whole periods inside a window: a packet may start in `first_period..end_period`.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct PeriodWindow {
    pub(super) first_period: u64,
    pub(super) end_period: u64,
}

impl PeriodWindow {
    /// Rounds `window`, which belongs to `head`, inward to whole `periods`. Without `jitter`, only the end is
    /// rounded.
    #[inline(always)]
    pub(super) fn from_window(
        window: ServiceWindow,
        head: &Head,
        timing: Option<Timing>,
        periods: &PeriodClock,
    ) -> PeriodWindow {
        let Some(timing) = timing else {
            return PeriodWindow { first_period: 0, end_period: INFINITE_PERIOD };
        };
        let end_period = periods.time_to_period(window.deadline);
        if timing.jitter.is_none() {
            return PeriodWindow { first_period: 0, end_period };
        }
        // Due-date tags round slack down, which would open the window a little early.
        let guard =
            if timing.has_guard_period { (head.slack.0 / 1024).min(periods.period_to_time(1).0) } else { 0 };
        PeriodWindow {
            first_period: periods.count_periods_in(window.eligible_time + Nanos(guard) - Time::ZERO),
            end_period,
        }
    }
}

/// Returns the number of periods that the calendars of `level` must cover: twice the longest delay, to allow for
/// slack.
pub(super) fn compute_horizon_periods(level: &Level, periods: &PeriodClock) -> u64 {
    let max_delay = level.classes.iter().filter_map(|class| Some(class.timing?.delay)).max();
    periods.count_periods_in(max_delay.unwrap_or_default()).saturating_mul(2) + 4
}

/// Returns the shortest window of any class of `level`, or 0 if none has a `delay`.
pub(super) fn find_min_window(level: &Level) -> Nanos {
    level.classes.iter().filter_map(|class| Some(class.timing?.window_length())).min().unwrap_or_default()
}
