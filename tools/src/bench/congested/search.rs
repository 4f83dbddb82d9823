//! Finds the rate at which a running switch takes in 1.25 packets for each that it sends.
//!
//! The pcap port offers whatever the lcore has time for, so the more the port sends, the less it is offered.
//! The two lie on a nearly straight line, and secant steps along it find the rate. A few percent of the machine's speed
//! move the overload far, so near that rate the steps are halved, and the measurement interval slides forward until it is congested as defined.

use std::{ops::RangeInclusive, thread::sleep, time::Duration};

use anyhow::{Context, Result, anyhow, ensure};
use fairswitch_units::Nanos;

use super::{
    interval::{CounterSnapshot, MeasurementInterval},
    port::{CongestedPort, OVERLOAD_RATIO},
};
use crate::bench::{
    load::LOSS_TOLERANCE,
    port_profile::PortProfile,
    switch_binary::{RunningSwitch, SwitchBinary},
};

/// The overload ratios that are close enough to [`OVERLOAD_RATIO`] for the result to be corrected.
const ACCEPTED_OVERLOAD_RANGE: RangeInclusive<f64> = 1.17..=1.35;
/// The overload ratios that a fluctuation of the machine's speed can explain.
const NOISE_OVERLOAD_RANGE: RangeInclusive<f64> = 1.03..=2.0;
/// The minimum fraction of its rate that a port must send.
const MIN_UTILIZATION: f64 = 0.98;
/// The minimum fraction of the buffer that must be in use, at both ends of an interval.
const MIN_BUFFER_OCCUPANCY: f64 = 0.9;

/// In a tree, the minimum cost of a sent packet relative to a dropped one. A lower estimate overshoots.
const MIN_TREE_SLOPE: f64 = 2.5;

const SHORT_STEP_DURATION: Duration = Duration::from_millis(60);
const SETTLING_TIME: Duration = Duration::from_millis(60);
const MAX_SHORT_STEPS: usize = 5;
const MAX_RATE_STEPS: usize = 12;
/// How far an interval may slide at one rate, in multiples of its duration.
const MAX_SLIDE_LENGTHS: usize = 2;

/// The estimate of one candidate's line of offered against sent rate. It is kept between rounds, so later searches are
/// short.
pub(super) struct RateSearch {
    /// The packets a second to try next.
    next_pps: f64,
    /// How many fewer packets are offered for each further one sent.
    slope: f64,
    min_slope: f64,
    /// The sent and offered packets per second in the last overloaded interval.
    last_overloaded_point: Option<(f64, f64)>,
}

impl RateSearch {
    /// Starts a search for `port` at a low rate, since a port without a backlog is much faster than a congested one.
    pub(super) fn new(port: &CongestedPort) -> RateSearch {
        let (pps, min_slope) = if port.profile.is_tree() { (1e6, MIN_TREE_SLOPE) } else { (2e6, 0.5) };
        RateSearch { next_pps: pps, slope: f64::max(min_slope, 1.0), min_slope, last_overloaded_point: None }
    }

    /// Returns the packet rate to try next, given the `sent` and `offered` packets per second at the current rate. If
    /// the port is overloaded, it also updates `last_overloaded_point` and possibly `slope`.
    fn estimate_next_pps(&mut self, sent: f64, offered: f64) -> f64 {
        let is_overloaded = offered > 1.05 * sent;
        match self.last_overloaded_point {
            Some((lower, _)) if !is_overloaded && lower < 0.8 * sent => return f64::midpoint(lower, sent),
            // Between points that are close together, the slope would be mostly noise.
            Some((previous_sent, previous_offered))
                if is_overloaded && (sent / previous_sent - 1.0).abs() > 0.2 =>
            {
                self.slope =
                    ((previous_offered - offered) / (sent - previous_sent)).clamp(self.min_slope, 4.0);
            }
            _ => {}
        }
        if is_overloaded {
            self.last_overloaded_point = Some((sent, offered));
        }
        let target_pps = (offered + self.slope * sent) / (OVERLOAD_RATIO + self.slope);
        if NOISE_OVERLOAD_RANGE.contains(&(offered / sent)) {
            f64::midpoint(target_pps, sent)
        } else {
            target_pps
        }
    }

    /// Updates `next_pps` from `interval`, reloads `switch` with that port rate, and waits for the buffer to fill.
    fn adjust_rate(
        &mut self,
        switch: &mut RunningSwitch,
        port: &CongestedPort,
        interval: &MeasurementInterval,
    ) -> Result<()> {
        let sent = interval.compute_rate(|class| class.tx_packets);
        ensure!(sent > 0.0, "the port sent nothing");
        let target_pps = self.estimate_next_pps(sent, interval.compute_rate(|class| class.offered_packets));
        // The frames that are sent need not have the mean length of those that are offered.
        self.next_pps *= interval.utilization() * target_pps / sent;
        switch.reload(&port.prepare_config(port.compute_rate_bps(self.next_pps))?)?;
        // With no CPU to spare, the reload has kept an lcore from receiving.
        self.wait_for_full_buffer(port, if port.is_sharded { 0.0 } else { interval.endpoint_backlogs()[1] });
        Ok(())
    }

    /// Sleeps until the excess load should have filled the buffer of `port`, which holds `backlog` packets now.
    fn wait_for_full_buffer(&self, port: &CongestedPort, backlog: f64) {
        let fill_seconds = (f64::from(port.buffer_packets) - backlog).max(0.0)
            / ((ACCEPTED_OVERLOAD_RANGE.start() - 1.0) * self.next_pps);
        sleep(SETTLING_TIME + Duration::from_secs_f64(fill_seconds.min(2.0)));
    }

    /// Measures an interval of `duration`. While it fails [`check_congestion`] and noise can explain that, it slides
    /// forward by one subinterval, for up to `max_slide_lengths` times `duration`.
    fn measure_interval(
        &self,
        switch: &mut RunningSwitch,
        port: &CongestedPort,
        duration: Duration,
        max_slide_lengths: usize,
    ) -> Result<MeasurementInterval> {
        let subinterval_count = if max_slide_lengths == 0 { 1 } else { get_subinterval_count(port.profile) };
        let mut snapshots = vec![CounterSnapshot::fetch(&mut switch.client, port.profile)?];
        loop {
            sleep(duration / subinterval_count as u32);
            snapshots.push(CounterSnapshot::fetch(&mut switch.client, port.profile)?);
            let Some(first) = snapshots.len().checked_sub(subinterval_count + 1) else { continue };
            let interval = MeasurementInterval::from_snapshots(
                &snapshots[first..],
                port.compute_rate_bps(self.next_pps),
            );
            tracing::debug!(
                "at {:.2} Mpps for {:.2} s: overload {:.3}, {:.3} of the rate, backlogs {:.0?}",
                self.next_pps / 1e6,
                interval.duration_s,
                interval.overload_ratio(),
                interval.utilization(),
                interval.endpoint_backlogs()
            );
            let should_slide = first < max_slide_lengths * subinterval_count
                && NOISE_OVERLOAD_RANGE.contains(&interval.overload_ratio());
            if !should_slide || check_congestion(&interval, port.buffer_packets).is_ok() {
                return Ok(interval);
            }
        }
    }

    /// Starts `binary`, and returns the first interval of `duration` in which `port` passes [`check_congestion`]. It
    /// adjusts the port's rate between attempts, fails after `MAX_RATE_STEPS` of them, and stops the switch.
    pub(super) fn find_congested_interval(
        &mut self,
        binary: &SwitchBinary,
        port: &CongestedPort,
        duration: Nanos,
    ) -> Result<MeasurementInterval> {
        let nanos_per_step =
            duration.0.saturating_mul(1 + MAX_SLIDE_LENGTHS as u64).saturating_add(30 * Nanos::SECOND.0);
        let time_limit = Nanos(nanos_per_step.saturating_mul(MAX_RATE_STEPS as u64));
        let mut switch = binary.start(
            port.load,
            &port.prepare_config(port.compute_rate_bps(self.next_pps))?,
            time_limit,
        )?;
        self.wait_for_full_buffer(port, 0.0);
        let mut result = Err(anyhow!("no interval was measured"));
        for remaining_steps in (0..MAX_RATE_STEPS).rev() {
            // A tree takes longer to settle than a short step lasts, so there every step is a full interval.
            for _ in 0..if port.profile.is_tree() { 0 } else { MAX_SHORT_STEPS } {
                let step = self.measure_interval(&mut switch, port, SHORT_STEP_DURATION, 0)?;
                if ACCEPTED_OVERLOAD_RANGE.contains(&step.overload_ratio()) {
                    break;
                }
                self.adjust_rate(&mut switch, port, &step)?;
            }
            let interval = self.measure_interval(&mut switch, port, duration.into(), MAX_SLIDE_LENGTHS)?;
            let mpps = interval.compute_rate(|class| class.tx_packets) / 1e6;
            let check_result = check_congestion(&interval, port.buffer_packets)
                .with_context(|| format!("at {mpps:.2} Mpps"));
            if remaining_steps > 0 && check_result.is_err() {
                self.adjust_rate(&mut switch, port, &interval)?;
            }
            result = check_result.map(|()| interval);
            if result.is_ok() {
                break;
            }
        }
        switch.stop()?;
        result
    }
}

/// Returns the number of subintervals for `profile`: fewer where a snapshot takes longer.
fn get_subinterval_count(profile: PortProfile) -> usize {
    match profile {
        PortProfile::Flat | PortProfile::DefaultBuffer => 5,
        PortProfile::Subscribers | PortProfile::Listed => 2,
        PortProfile::Many => 1,
    }
}

/// Returns an error with the reason unless `interval` meets the definition of congestion for a buffer of
/// `buffer_packets`.
fn check_congestion(interval: &MeasurementInterval, buffer_packets: u32) -> Result<()> {
    let overload = interval.overload_ratio();
    let utilization = interval.utilization();
    let [first, last] = interval.endpoint_backlogs();
    ensure!(
        ACCEPTED_OVERLOAD_RANGE.contains(&overload),
        "the port was offered {overload:.2} times what it sent"
    );
    ensure!(
        (utilization - 1.0).abs() <= 1.0 - MIN_UTILIZATION,
        "the port sent {:.1}% of its rate",
        100.0 * utilization
    );
    let backlog = first.min(last);
    ensure!(
        backlog >= MIN_BUFFER_OCCUPANCY * f64::from(buffer_packets),
        "only {backlog:.0} packets waited in a buffer of {buffer_packets}"
    );
    let late_packets = interval.sum_counter(|class| class.late_packets);
    ensure!(
        late_packets <= LOSS_TOLERANCE * interval.sum_counter(|class| class.tx_packets),
        "{late_packets} packets were dropped as late"
    );
    Ok(())
}

/// Returns the congested rate in packets per second that `interval` demonstrates. Excess overload does not raise it.
/// With too little overload, the port could at least have received the same load and sent less.
pub(super) fn compute_congested_pps(interval: &MeasurementInterval) -> f64 {
    let [sent, offered] = [
        interval.compute_rate(|class| class.tx_packets),
        interval.compute_rate(|class| class.offered_packets),
    ];
    sent.min(offered / OVERLOAD_RATIO) / interval.utilization().max(1.0)
}

#[cfg(test)]
mod tests {
    use super::{super::interval::ClassDelta, *};

    #[test]
    fn rate_search_converges_within_12_steps() {
        for (rx_cost, tx_cost) in [(30e-9, 10e-9), (60e-9, 120e-9), (100e-9, 300e-9)] {
            let mut search =
                RateSearch { next_pps: 0.5e6, slope: 1.0, min_slope: 0.5, last_overloaded_point: None };
            let mut sent = search.next_pps;
            for _ in 0..MAX_RATE_STEPS {
                sent = sent.min(1.0 / (rx_cost + tx_cost));
                sent = search.estimate_next_pps(sent, (1.0 - tx_cost * sent) / rx_cost);
            }
            assert!(
                (sent * (OVERLOAD_RATIO * rx_cost + tx_cost) - 1.0).abs() < 0.01,
                "{rx_cost} {tx_cost}: {sent}"
            );
        }
    }

    #[test]
    fn congested_rate_requires_congestion_and_is_never_corrected_upward() {
        let compute_pps = |offered, sent: f64, queued| {
            let class = ClassDelta {
                offered_packets: offered,
                tx_packets: sent,
                tx_cost_bytes: 84.0 * sent,
                late_packets: 0.0,
                queued_packets: [queued, 100.0],
            };
            let interval = MeasurementInterval {
                duration_s: 1.0,
                rate_bps: 672_000.0,
                classes: vec![class],
                subintervals: Vec::new(),
            };
            check_congestion(&interval, 100).ok().map(|()| compute_congested_pps(&interval).round())
        };
        assert_eq!(compute_pps(1300.0, 1000.0, 100.0), Some(1000.0));
        assert_eq!(compute_pps(1200.0, 1000.0, 100.0), Some(960.0));
        assert_eq!(compute_pps(1300.0, 1010.0, 100.0), Some(1000.0));
        assert_eq!(compute_pps(1050.0, 1000.0, 100.0), None);
        assert_eq!(compute_pps(1125.0, 900.0, 100.0), None);
        assert_eq!(compute_pps(1250.0, 1000.0, 50.0), None);
    }
}
