//! Tests of how `iwfq`, `csdp`, `elf` and `cif-q` compensate a class for service lost to channel errors.

use fairswitch_datapath::testing::build_udp4_frame;
use fairswitch_units::Time;
use rand::{Rng, SeedableRng, seq::IndexedRandom};
use rand_pcg::Pcg64;

use super::{
    channels::get_channel_report, deadlines::assert_within_windows, make_fixture, offer_random_traffic,
};
use crate::tests::fixture::{
    PortFixture, assert_near, expect_config_error, format_port_config, time_from_ms,
};

/// Runs two equal-weight classes with `keys` under `scheduler`, both backlogged with 1,000-byte packets for 600 ms. The
/// first class's channel is bad from 100 to 200 ms, which costs it 625,000 bytes minus half of its failed attempts.
fn run_outage_scenario(scheduler: &str, keys: &str) -> PortFixture {
    let good_channel_keys = format!("{keys}\nlimit = 9999\nretry_period = '2ms'");
    let bad_channel_keys = format!("{good_channel_keys}\nchannel = {{ outages = [['100ms', '200ms']] }}");
    let mut fixture = make_fixture(scheduler, "buffer = 30000", &[bad_channel_keys, good_channel_keys]);
    fixture.offer_constant_rate(&[(0, 1000, 110e6), (1, 1000, 110e6)], time_from_ms(600));
    assert_eq!(fixture.measure_rate(0, time_from_ms(100), time_from_ms(200)), 0.0);
    // The good channel has all but the 4 Mbit/s of failed tries.
    assert_near(fixture.measure_rate(1, time_from_ms(100), time_from_ms(200)), 96e6, 0.01, scheduler);
    fixture
}

/// Returns the bytes that class 0 sent minus those that class 1 sent, between `from` and `to` milliseconds.
fn measure_lead_bytes(fixture: &PortFixture, from: u64, to: u64) -> f64 {
    (fixture.measure_rate(0, time_from_ms(from), time_from_ms(to))
        - fixture.measure_rate(1, time_from_ms(from), time_from_ms(to)))
        * (time_from_ms(to) - time_from_ms(from)).as_secs_f64()
        / 8.0
}

#[test]
fn iwfq_gives_lagging_class_full_link_after_outage() {
    let fixture = run_outage_scenario("iwfq", "credit_limit = '1MB'");
    assert_eq!(fixture.measure_rate(1, time_from_ms(203), time_from_ms(295)), 0.0);
    assert_near(
        fixture.measure_rate(0, time_from_ms(203), time_from_ms(295)),
        100e6,
        0.01,
        "while it catches up",
    );
    assert!(
        measure_lead_bytes(&fixture, 0, 310).abs() <= 2000.0
            && measure_lead_bytes(&fixture, 310, 600).abs() <= 2000.0
    );
}

#[test]
fn iwfq_caps_lag_and_lead_at_credit_limit() {
    for limit in [0.0, 20_000.0, 100_000.0] {
        let fixture = run_outage_scenario("iwfq", &format!("credit_limit = {limit:.0}"));
        let recovered = fixture
            .iter_sent()
            .find(|packet| packet.class == 0 && packet.tx_start_time >= Some(time_from_ms(200)));
        let since =
            fixture.iter_sent().filter(|packet| packet.tx_start_time >= recovered.unwrap().tx_start_time);
        let compensation: f64 = since.map(|packet| if packet.class == 0 { 1000.0 } else { -1000.0 }).sum();
        // One class makes up its lag, and the other gives up its lead.
        assert!((compensation - 2.0 * limit).abs() <= 3000.0, "{compensation} at a limit of {limit}");
    }
}

#[test]
fn iwfq_lagging_class_keeps_tags_of_dropped_packets() {
    let bad_channel_keys = "aqm = 'fq_codel'\ncredit_limit = '1MB'\nretry_period = '2ms'\nchannel = { outages = [['0s', '20ms']] }";
    let mut fixture =
        make_fixture("iwfq", "", &[&format!("{bad_channel_keys}\nlimit = 50"), "credit_limit = '1MB'"]);
    // A full class of several flows drops its oldest packets, which have the oldest tags.
    for n in 0..800 {
        let at = Time(n * 75_000);
        fixture.offer_frame(0, 1000, &build_udp4_frame([10, 0, 0, 1], [10, 0, 0, 2], (n as u16 % 2, 9)), at);
        fixture.offer_packet(1, 1000, at);
    }
    assert!(fixture.count_drops(0, "queue_full") > 100);
    let service = fixture.collect_service_order().into_iter().skip_while(|&class| class == 1);
    let compensation = service.take_while(|&class| class == 0).count();
    // Its 50 packets keep the first 50 tags, and the other class has a lead of as many.
    assert!((97..=102).contains(&compensation), "{compensation}");
}

#[test]
fn iwfq_low_weight_class_meets_delay_bound_after_outage_with_idle_link() {
    let bad_channel_keys = "weight = 9\nlimit = 500\nchannel = { outages = [['50ms', '500ms']] }";
    let mut fixture = make_fixture("iwfq", "", &[bad_channel_keys, "min_rate = '2Mbit'"]);
    fixture.offer_constant_rate(&[(0, 1538, 110e6), (1, 224, 1.5e6)], time_from_ms(600));
    let waits = fixture
        .iter_sent()
        .filter(|packet| packet.class == 1)
        .map(|packet| packet.tx_start_time.unwrap() - packet.arrival_time);
    let max_delay = waits.max().unwrap();
    let bound = fixture.plan.ports()[0].compute_effective_guarantees()[1].delay.unwrap();
    assert!(max_delay <= bound, "{max_delay} against {bound}");
}

#[test]
fn iwfq_matches_wfq_order_without_channel_errors() {
    for seed in 0..5 {
        let [actual, expected] = ["iwfq", "wfq"].map(|scheduler| {
            let classes =
                [seed % 2, 1, 2, 5, 30].map(|weight| format!("weight = {weight}\ncredit_limit = 0"));
            let mut fixture = make_fixture(scheduler, "", &classes);
            offer_random_traffic(&mut fixture, &mut Pcg64::seed_from_u64(seed), 5, 2000, 1.05);
            fixture.drain();
            fixture.tx_order
        });
        assert_eq!(actual, expected, "{seed}");
    }
}

#[test]
fn cif_q_keeps_lead_share_and_fully_compensates_after_outage() {
    for (keys, share) in [("", 0.5), ("lead_share = 0.2", 0.2), ("lead_share = 0", 0.0)] {
        let fixture = run_outage_scenario("cif-q", keys);
        let kept = fixture.measure_rate(1, time_from_ms(203), time_from_ms(290));
        assert!((kept - share * 50e6).abs() < 0.3e6, "{kept} at a share of {share}");
        assert!(
            measure_lead_bytes(&fixture, 0, 420).abs() <= 2000.0
                && measure_lead_bytes(&fixture, 420, 600).abs() <= 2000.0,
            "{share}"
        );
        assert_eq!(get_channel_report(&fixture, 0).credit_bytes, 0);
    }
}

#[test]
fn cif_q_compensates_by_weight_and_lags_sum_to_zero() {
    let class =
        |weight, outage| format!("weight = {weight}\nlimit = 9999\nchannel = {{ outages = [{outage}] }}");
    let outage = "['0s', '100ms']";
    let mut fixture =
        make_fixture("cif-q", "buffer = 30000", &[class(1, outage), class(3, outage), class(4, "")]);
    for step in 1..=20 {
        fixture.offer_constant_rate(
            &[(0, 500, 40e6), (1, 1500, 80e6), (2, 900, 110e6)],
            time_from_ms(10 * step),
        );
        let lags = [0, 1, 2].map(|class| get_channel_report(&fixture, class).credit_bytes);
        assert!(lags.iter().sum::<i64>() == 0 && lags[2] < 0, "{lags:?}");
    }
    for (class, rate) in [18.75e6, 56.25e6, 25e6].into_iter().enumerate() {
        assert_near(fixture.measure_rate(class, time_from_ms(105), time_from_ms(200)), rate, 0.02, class);
    }
}

#[test]
fn cif_q_clears_lead_when_lagging_class_becomes_idle() {
    let mut fixture = make_fixture(
        "cif-q",
        "",
        &["channel = { outages = [['0s', '50ms']] }", "channel = { outages = [] }"],
    );
    fixture.offer_packet(0, 1000, Time::ZERO);
    fixture.offer_constant_rate(&[(1, 1000, 110e6)], time_from_ms(49));
    assert!(get_channel_report(&fixture, 1).credit_bytes < -250_000);
    fixture.offer_constant_rate(&[(1, 1000, 110e6)], time_from_ms(60));
    assert_eq!([0, 1].map(|class| get_channel_report(&fixture, class).credit_bytes), [0, 0]);
}

#[test]
fn csdp_does_not_compensate_after_outage() {
    let fixture = run_outage_scenario("csdp", "");
    for (from, to) in [(203, 210), (203, 600)] {
        assert!(
            measure_lead_bytes(&fixture, from, to).abs() <= 3000.0,
            "{}",
            measure_lead_bytes(&fixture, from, to)
        );
    }
    assert_eq!((fixture.count_drops(0, "channel"), get_channel_report(&fixture, 0).credit_bytes), (0, 0));
}

/// The channel's state changes far faster than a packet time, so every attempt fails with the same probability.
#[test]
fn elf_preserves_class_outcome_up_to_power_factor() {
    for (factor, percent) in [(2.0, 20), (2.0, 35), (2.0, 75), (5.0, 65), (3.0, 90), (1.0, 35)] {
        let bad_channel_keys = format!(
            "power_factor = {factor}\nretry_period = '1us'\nchannel = {{ good = '{}us', bad = '{percent}us' }}",
            100 - percent
        );
        let mut fixture = make_fixture("elf", "", &[&bad_channel_keys, ""]);
        fixture.offer_constant_rate(&[(0, 1500, 100e6), (1, 1500, 100e6)], time_from_ms(3000));
        let [outcome, other] = [0, 1].map(|class| fixture.measure_rate(class, Time::ZERO, fixture.now));
        let effort = outcome + get_channel_report(&fixture, 0).failed_tries as f64 * 1500.0 * 8.0 / 3.0;
        if factor * f64::from(100 - percent) > 100.0 {
            assert_near(outcome, other, 0.02, (factor, percent));
        } else {
            assert_near(effort, factor * other, 0.02, (factor, percent));
            assert!(outcome < 0.7 * other);
        }
    }
}

#[test]
fn random_outages_cause_no_loss_and_good_channel_keeps_guarantee() {
    for scheduler in ["iwfq", "csdp", "elf", "cif-q"] {
        for seed in 0..12 {
            let mut rng = Pcg64::seed_from_u64(seed);
            let station = |_| {
                let good = rng.random_range(100..30_000);
                let bad = rng.random_range(100..30_000);
                let weight = rng.random_range(0..4);
                let retry = [1, 200, 3000].choose(&mut rng).unwrap();
                format!(
                    "weight = {weight}\nretry_period = '{retry}us'\nlimit = 9999\n\
                     channel = {{ good = '{good}us', bad = '{bad}us', seed = {seed} }}"
                )
            };
            let classes: Vec<String> =
                (0..3).map(station).chain(["weight = 3\nlimit = 9999".into()]).collect();
            let mut fixture = make_fixture(scheduler, "buffer = 50000", &classes);
            let sources: Vec<_> = (0..4).map(|class| (class, rng.random_range(700..1538), 100e6)).collect();
            fixture.offer_constant_rate(&sources, time_from_ms(300));
            let guarantee = &fixture.plan.ports()[0].compute_effective_guarantees()[3];
            let min_rate = guarantee.rate.unwrap().0 as f64 * (0.299 - guarantee.latency.as_secs_f64()) / 0.3;
            assert!(fixture.measure_rate(3, Time::ZERO, fixture.now) >= min_rate, "{scheduler} {seed}");
            fixture.drain();
            assert_within_windows(&fixture, (scheduler, seed));
            assert_eq!(fixture.tx_order.len(), fixture.offered.len(), "{scheduler} {seed}");
        }
    }
}

#[test]
fn out_of_range_factor_is_rejected() {
    for (keys, cause) in [
        ("power_factor = 0.5", "`power_factor` is 0.5, but goes from 1 to 100"),
        ("power_factor = nan", "goes from 1 to 100"),
        ("lead_share = 2", "`lead_share` is 2, but goes from 0 to 1"),
        ("lead_share = 'half'", "half is not a number"),
    ] {
        let message = expect_config_error(&format_port_config("", &[keys]));
        assert!(message.contains(cause), "{message}");
    }
}
