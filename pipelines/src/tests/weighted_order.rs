//! Tests of the exact service order of each weight-based discipline.

use fairswitch_units::Time;

use super::make_fixture;
use crate::tests::fixture::{PortFixture, assert_near, time_from_ms};

/// Returns the 1-based classes of the first `count` packets that `scheduler` transmits on a port with the keys `port`.
/// All classes are backlogged, with the given `weights` and packet `costs`; `costs` repeats cyclically.
fn record_service_order(
    scheduler: &str,
    port: &str,
    weights: &[f64],
    costs: &[u32],
    count: usize,
) -> Vec<usize> {
    let mut fixture = make_fixture(
        scheduler,
        port,
        &weights.iter().map(|weight| format!("weight = {weight}")).collect::<Vec<_>>(),
    );
    for (class, &cost) in (0..weights.len()).zip(costs.iter().cycle()) {
        (0..count).for_each(|_| fixture.offer_packet(class, cost, Time::ZERO));
    }
    fixture.drain();
    fixture.collect_service_order().iter().take(count).map(|class| class + 1).collect()
}

#[test]
fn wrr_counts_packets_and_carries_fractions() {
    assert_eq!(record_service_order("wrr", "", &[1.0, 1.5], &[1538, 84], 10), [1, 2, 1, 2, 2, 1, 2, 1, 2, 2]);
}

#[test]
fn ewrr_allows_negative_deficit_unlike_drr() {
    assert_eq!(
        record_service_order("ewrr", "quantum = 1000", &[1.0, 1.0], &[600, 1000], 9),
        [1, 1, 2, 1, 1, 2, 1, 2, 1]
    );
    assert_eq!(
        record_service_order("drr", "quantum = 1000", &[1.0, 1.0], &[600, 1000], 9),
        [1, 2, 1, 1, 2, 1, 1, 2, 1]
    );
}

#[test]
fn ewrr_idle_class_accumulates_credit_up_to_burst() {
    for (burst, longest_run) in [(0, 1), (5000, 5), (50_000, 12)] {
        let mut fixture = make_fixture("ewrr", "quantum = 1000", &[&format!("burst = {burst}"), ""]);
        (0..100).for_each(|_| fixture.offer_packet(1, 1000, Time::ZERO));
        (0..12).for_each(|_| fixture.offer_packet(0, 1000, time_from_ms(4)));
        fixture.drain();
        let service = fixture.collect_service_order();
        assert_eq!(
            service.chunk_by(|a, b| a == b).filter(|run| run[0] == 0).map(<[usize]>::len).max(),
            Some(longest_run)
        );
    }
}

/// The example of Bennett and Zhang: one class with half the link, and ten with a twentieth each.
#[test]
fn wfq_bursts_high_weight_class_and_wf2q_interleaves_it() {
    let weights = [&[10.0][..], &[1.0; 10]].concat();
    let heavy = |scheduler| {
        record_service_order(scheduler, "", &weights, &[1000], 20)
            .iter()
            .map(|&class| if class == 1 { 'H' } else { '.' })
            .collect::<String>()
    };
    assert_eq!(heavy("wfq"), "HHHHHHHHHH..........");
    assert_eq!([heavy("wf2q"), heavy("wf2q+")], ["H.H.H.H.H.H.H.H.H.H."; 2]);
}

/// The low-weight classes have equal finish tags, which are also the virtual time while they are served.
#[test]
fn scfq_serves_newly_active_class_after_all_others() {
    let position = |scheduler| {
        let mut fixture = make_fixture(scheduler, "", &[&["weight = 10"][..], &[""; 10]].concat());
        (1..=10).for_each(|class| fixture.offer_packet(class, 1000, Time::ZERO));
        fixture.offer_packet(0, 1000, Time(1));
        fixture.drain();
        fixture.collect_service_order().iter().position(|&class| class == 0).unwrap()
    };
    assert_eq!([position("scfq"), position("wfq"), position("wf2q+")], [10, 1, 1]);
}

#[test]
fn ewfq_service_orders_match_papers() {
    for weights in [[1.0, 2.0, 2.0, 1.0, 2.0, 2.0], [0.1, 0.2, 0.2, 0.1, 0.2, 0.2]] {
        assert_eq!(
            record_service_order("ewfq", "quantum = 500", &weights, &[500], 20),
            [[2, 3, 5, 6, 1, 2, 4, 3, 5, 6]; 2].concat()
        );
        assert_eq!(
            record_service_order("ewfq-enhanced", "quantum = 500", &weights, &[500], 20),
            [[2, 3, 5, 6, 1, 2, 3, 5, 6, 4]; 2].concat()
        );
    }
}

/// By finish tags alone, the last class would get slots 24 and 25.
#[test]
fn ewfq_enhanced_spaces_class_slots_by_window() {
    let order =
        record_service_order("ewfq-enhanced", "quantum = 500", &[10.0, 6.0, 3.0, 3.0, 2.0, 2.0], &[500], 26);
    let slots = |class| (0..26).filter(|&slot| order[slot] == class).collect::<Vec<_>>();
    assert_eq!([slots(3), slots(5), slots(6)], [&[2, 11, 20][..], &[7, 17], &[15, 25]]);
}

#[test]
fn gfq_serves_reservations_before_excess_in_each_period() {
    // A period is ten packets. The first class earns three in each, and has no weight.
    let mut fixture = make_fixture("gfq", "period = '800us'", &["min_rate = '30Mbit'\nweight = 0", ""]);
    (0..60).for_each(|n| fixture.offer_packet(n % 2, 1000, Time::ZERO));
    fixture.drain();
    assert_eq!(fixture.collect_service_order()[..30], [[0, 0, 0, 1, 1, 1, 1, 1, 1, 1]; 3].concat());
}

#[test]
fn gfq_gates_newly_active_class_until_next_period() {
    let mut fixture = make_fixture("gfq", "period = '800us'", &["", ""]);
    (0..30).for_each(|_| fixture.offer_packet(0, 1000, Time::ZERO));
    fixture.offer_packet(1, 1000, Time(100_000));
    fixture.drain();
    assert!(
        (10..=11).contains(&fixture.collect_service_order().iter().position(|&class| class == 1).unwrap())
    );
}

#[test]
fn oversubscribed_gfq_port_shares_in_proportion_to_reservations() {
    let classes = ["min_rate = '100Mbit'", "min_rate = '50Mbit'", "min_rate = '2Mbit'"];
    let mut fixture: PortFixture = make_fixture("gfq", "admission = 'warn'\nperiod = '1ms'", &classes);
    fixture.offer_constant_rate(&[(0, 1000, 100e6), (2, 1000, 10e6)], time_from_ms(3000));
    fixture.offer_constant_rate(&[(0, 1000, 100e6), (1, 1000, 100e6), (2, 1000, 10e6)], time_from_ms(5000));
    for (class, reserved) in [100.0, 50.0, 2.0].into_iter().enumerate() {
        assert_near(
            fixture.measure_rate(class, time_from_ms(3500), time_from_ms(5000)),
            100e6 * reserved / 152.0,
            0.03,
            class,
        );
    }
}
