//! Tests of emulated channels with outages: retries, compensation, and isolation of other classes.

use fairswitch_sched::{Key, Scheduler};
use fairswitch_units::Time;
use rand::{Rng, SeedableRng, seq::IndexedRandom};
use rand_pcg::Pcg64;

use super::{deadlines::assert_within_windows, iter_schedulers_with_key, make_fixture};
use crate::{
    stats::{ChannelReport, ChannelState},
    tests::fixture::{PortFixture, assert_near, parse_settings, time_from_ms},
};

/// Returns the channel statistics of `class`.
pub(super) fn get_channel_report(fixture: &PortFixture, class: usize) -> ChannelReport {
    fixture.build_checked_report().ports[0].classes[class].channel.unwrap()
}

#[test]
fn channel_unaware_discipline_loses_packets_during_outage() {
    for scheduler in Scheduler::all() {
        let mut fixture =
            make_fixture(scheduler, "period = '10us'", &["channel = { outages = [['10ms', '20ms']] }"]);
        fixture.offer_constant_rate(&[(0, 1000, 8e6)], time_from_ms(30));
        fixture.drain();
        let lost = if scheduler.reads_key(Key::RetryPeriod) { 0 } else { 10 };
        assert_eq!(
            (fixture.count_drops(0, "channel"), fixture.tx_order.len() as u64),
            (lost, 30 - lost),
            "{scheduler}"
        );
        assert!(
            fixture
                .iter_sent()
                .all(|packet| !(Some(time_from_ms(10))..Some(time_from_ms(20)))
                    .contains(&packet.tx_start_time))
                && get_channel_report(&fixture, 0).failed_tries >= 5
        );
    }
}

#[test]
fn failed_attempt_consumes_air_time_and_retries_after_retry_period() {
    for scheduler in iter_schedulers_with_key(Key::RetryPeriod) {
        let mut fixture = make_fixture(
            scheduler,
            "",
            &["min_rate = '50Mbit'\nretry_period = '1ms'\nchannel = { outages = [['0s', '2500us']] }", ""],
        );
        (0..2).for_each(|class| fixture.offer_packet(class, 1000, Time::ZERO));
        fixture.drain();
        assert_eq!(
            fixture
                .iter_sent()
                .map(|packet| (packet.class, packet.tx_start_time.unwrap()))
                .collect::<Vec<_>>(),
            [(1, Time(80_000)), (0, time_from_ms(3))],
            "{scheduler}"
        );
        assert_eq!(
            (get_channel_report(&fixture, 0).failed_tries, get_channel_report(&fixture, 0).state),
            (3, ChannelState::Good)
        );
    }
}

#[test]
fn credit_compensates_failed_attempts_up_to_credit_limit() {
    for scheduler in ["wdfq", "gwdfq"] {
        for (limit, expected_credit) in [(0, 0.0), (20_000, 20_000.0), (500_000, 100_000.0)] {
            let station = format!(
                "min_rate = '20Mbit'\nretry_period = '1ms'\ncredit_limit = {limit}\nchannel = {{ outages = [['100ms', '200ms']] }}"
            );
            let mut fixture = make_fixture(scheduler, "period = '500us'", &[&station, "min_rate = '20Mbit'"]);
            fixture.offer_constant_rate(&[(0, 1000, 90e6), (1, 1000, 120e6)], time_from_ms(199));
            assert!(
                (get_channel_report(&fixture, 0).credit_bytes as f64 - expected_credit).abs()
                    <= 0.08 * expected_credit,
                "{scheduler}: {:?}",
                get_channel_report(&fixture, 0)
            );
            fixture.offer_constant_rate(&[(0, 1000, 90e6), (1, 1000, 120e6)], time_from_ms(300));
            let lead_bytes = (fixture.measure_rate(0, time_from_ms(202), time_from_ms(300))
                - fixture.measure_rate(1, time_from_ms(202), time_from_ms(300)))
                * 0.098
                / 8.0;
            assert!(
                (lead_bytes - expected_credit).abs() <= 14_000.0
                    && get_channel_report(&fixture, 0).credit_bytes <= 0,
                "{scheduler}: {lead_bytes} for {expected_credit}"
            );
        }
    }
}

#[test]
fn random_outages_preserve_windows_and_good_channel_keeps_rate() {
    for scheduler in
        iter_schedulers_with_key(Key::RetryPeriod).filter(|scheduler| scheduler.reads_key(Key::MinRate))
    {
        for seed in 0..40 {
            let mut rng = Pcg64::seed_from_u64(seed);
            let timings = ["", "delay = '20ms'", "delay = '20ms'\njitter = '8ms'"];
            let limits: Vec<i64> =
                (0..4).map(|_| *[0, 500, 30_000, 1_000_000].choose(&mut rng).unwrap()).collect();
            let station = |limit: &i64| {
                let good = rng.random_range(200..50_000);
                let bad = rng.random_range(100..50_000);
                let retry = rng.random_range(10..3_000);
                let channel = format!(
                    "channel = {{ good = '{good}us', bad = '{bad}us', seed = {seed} }}\nretry_period = '{retry}us'"
                );
                format!(
                    "{}\n{channel}\ncredit_limit = {limit}\nmin_rate = '17Mbit'\nweight = {}\nlimit = 99999",
                    timings.choose(&mut rng).unwrap(),
                    rng.random_range(0..9)
                )
            };
            let mut classes: Vec<String> = limits.iter().map(station).collect();
            classes.push(format!(
                "{}\nmin_rate = '32Mbit'\nburst = '10KB'\nweight = 0\nlimit = 99999",
                timings[seed as usize % 3]
            ));
            let mut fixture = make_fixture(scheduler, "buffer = 50000\nperiod = '500us'", &classes);
            let sources: Vec<_> = (0..5).map(|class| (class, rng.random_range(300..1538), 45e6)).collect();
            for step in 1..=50 {
                fixture.offer_constant_rate(&sources, time_from_ms(10 * step));
                assert!(
                    (0..4)
                        .all(|class| get_channel_report(&fixture, class).credit_bytes.abs() <= limits[class]),
                    "{scheduler} {seed}"
                );
            }
            assert!(
                fixture.measure_rate(4, time_from_ms(30), time_from_ms(500)) >= 0.98 * 32e6,
                "{scheduler} {seed}: {}",
                fixture.measure_rate(4, time_from_ms(30), time_from_ms(500))
            );
            fixture.drain();
            assert_within_windows(&fixture, (scheduler, seed));
            let specs = fixture.plan.ports()[0].tree().class_specs();
            assert!(
                fixture
                    .offered
                    .iter()
                    .all(|packet| packet.tx_start_time.is_some() || specs[packet.class].timing.is_some()),
                "{scheduler} {seed}"
            );
        }
    }
}

#[test]
fn permanently_bad_channel_cannot_exhaust_shared_buffer() {
    for scheduler in iter_schedulers_with_key(Key::RetryPeriod) {
        let mut fixture = make_fixture(
            scheduler,
            "buffer = 100",
            &["limit = 9999\nweight = 4\nmin_rate = '30Mbit'", "limit = 9999"],
        );
        fixture.apply_change(|plan| plan.set_channel_state("p", "c0", true));
        fixture.offer_constant_rate(&[(0, 100, 200e6), (1, 1000, 80e6)], time_from_ms(300));
        assert!(fixture.build_checked_report().ports[0].classes[1].drops.is_empty(), "{scheduler}");
        assert_near(fixture.measure_rate(1, time_from_ms(0), time_from_ms(300)), 80e6, 0.01, scheduler);
        fixture.apply_change(|plan| plan.set_channel_state("p", "c0", false));
        fixture.drain();
        assert_eq!(fixture.egress.queued(), 0);
    }
}

/// Reproduces Tables 6.3 and 6.4 of the thesis, in which real-time packets wait at most 24 ms and the delay of other
/// packets is unbounded.
#[test]
fn priority_fifo_gives_unreserved_rate_to_class_with_largest_limit() {
    let class = |limit| format!("min_rate = '2Mbit'\nburst = 3160\nlimit = {limit}");
    let mut fixture =
        PortFixture::new("rate = '10Mbit'\nscheduler = 'priority-fifo'", &[38, 38, 3000].map(class));
    fixture.offer_constant_rate(&[(0, 158, 2.2e6), (1, 158, 5e6), (2, 158, 9.2e6)], time_from_ms(2000));
    for (class, rate) in [2e6, 2e6, 6e6].into_iter().enumerate() {
        assert_near(fixture.measure_rate(class, time_from_ms(1000), time_from_ms(2000)), rate, 0.01, class);
    }
}

#[test]
fn optional_counters_are_allocated_on_demand_and_survive_resize() {
    for port in ["", "tx_lcores = [1, 2]"] {
        let mut fixture = make_fixture("drr", port, &["", ""]);
        let name = fixture.plan.get_class_info(0, 0).name.to_string();
        let offer = |fixture: &mut PortFixture| {
            (0..3).for_each(|_| fixture.offer_packet(0, 1000, fixture.now));
            fixture.drain();
        };
        fixture.apply_change(|plan| plan.set_channel_state("p", &name, true));
        offer(&mut fixture);
        // Adding 20 classes forces a resize of the counter tables, although no key requires these counters.
        for n in 0..20 {
            fixture.apply_change(|plan| {
                plan.add_class("p", &format!("more{n}"), &parse_settings(&format!("match.vlan = {}", n + 1)))
            });
        }
        offer(&mut fixture);
        assert_eq!(
            (fixture.count_drops(0, "channel"), get_channel_report(&fixture, 0).failed_tries),
            (6, 6),
            "{port}"
        );

        let mut fixture = super::make_fixture("drr", port, &["", ""]);
        fixture.set_keys(Some(0), "police = { rate = '8kbit', burst = 2000 }");
        offer(&mut fixture);
        assert_eq!(fixture.count_drops(0, "policed"), 1, "{port}");
    }
}
