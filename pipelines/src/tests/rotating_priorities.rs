//! Tests of the service order of the rotating-priority disciplines `rpq`, `rpq+` and `dfq`.

use std::collections::VecDeque;

use fairswitch_units::Time;
use rand::SeedableRng;
use rand_pcg::Pcg64;

use super::{deadlines::assert_within_windows, make_fixture, offer_random_traffic};
use crate::tests::fixture::{PortFixture, time_from_ms};

/// Creates a port under `scheduler` with the rotation `period` and the given `classes`, without admission errors.
fn make_periodic_fixture(scheduler: &str, period: &str, classes: &[impl AsRef<str>]) -> PortFixture {
    make_fixture(scheduler, &format!("admission = 'warn'\nperiod = '{period}'"), classes)
}

/// Ten packets come just before a rotation, and are due at 3.9 ms. One comes just after it, and is due at 3.01 ms.
#[test]
fn rpq_has_rotation_anomaly_and_rpq_plus_does_not() {
    let find_urgent_index = |scheduler| {
        let mut fixture = make_periodic_fixture(scheduler, "1ms", &["delay = '3ms'", "delay = '2ms'"]);
        (0..10).for_each(|_| fixture.offer_packet(0, 1000, Time(900_000)));
        fixture.offer_packet(1, 1000, Time(1_010_000));
        fixture.drain();
        fixture.collect_service_order().iter().position(|&class| class == 1).unwrap()
    };
    assert_eq!(["rpq", "rpq+", "jedd"].map(find_urgent_index), [10, 2, 2]);
}

/// Returns the packet order of a reference model whose FIFOs rotate every millisecond, given the arrival and
/// transmission times in `fixture`. `levels` has each class's FIFO index. `has_second_fifos` selects RPQ+.
fn simulate_rotating_fifos(fixture: &PortFixture, levels: &[usize], has_second_fifos: bool) -> Vec<usize> {
    let mut fifos: VecDeque<[VecDeque<usize>; 2]> = vec![Default::default(); 64].into();
    let mut period = 0;
    let mut arrived = 0;
    let mut order = Vec::new();
    let mut rotate_until = |fifos: &mut VecDeque<[VecDeque<usize>; 2]>, time: Time| {
        while time_from_ms(period + 1) <= time {
            period += 1;
            assert!(fifos.pop_front().unwrap().iter().all(VecDeque::is_empty));
            fifos.push_back(Default::default());
            if has_second_fifos {
                for [first, second] in fifos.iter_mut() {
                    first.append(second);
                    std::mem::swap(first, second);
                }
            }
        }
    };
    for now in fixture.iter_sent().map(|packet| packet.tx_start_time.unwrap()) {
        while let Some(packet) = fixture.offered.get(arrived).filter(|packet| packet.arrival_time <= now) {
            rotate_until(&mut fifos, packet.arrival_time);
            fifos[levels[packet.class]][0].push_back(arrived);
            arrived += 1;
        }
        rotate_until(&mut fifos, now);
        order.extend(fifos.iter_mut().flatten().find_map(VecDeque::pop_front));
    }
    order
}

#[test]
fn rpq_and_rpq_plus_match_rotating_fifo_order() {
    let classes = ["40ms", "41ms", "41.7ms", "43ms", "46ms"].map(|delay| format!("delay = '{delay}'"));
    for seed in 0..5 {
        let orders = [("rpq", false), ("rpq+", true)].map(|(scheduler, has_second_fifos)| {
            let mut fixture = make_periodic_fixture(scheduler, "1ms", &classes);
            offer_random_traffic(&mut fixture, &mut Pcg64::seed_from_u64(seed), 5, 1500, 1.1);
            fixture.drain();
            assert_eq!(fixture.tx_order.len(), 1500);
            assert_eq!(
                fixture.tx_order,
                simulate_rotating_fifos(&fixture, &[40, 41, 41, 43, 46], has_second_fifos)
            );
            fixture.tx_order
        });
        assert_ne!(orders[0], orders[1]);
    }
}

#[test]
fn rpq_converges_to_edf_as_period_shrinks() {
    let starts = |scheduler, period| {
        let mut fixture =
            make_periodic_fixture(scheduler, period, &["delay = '40ms'", "delay = '44ms'", "delay = '48ms'"]);
        offer_random_traffic(&mut fixture, &mut Pcg64::seed_from_u64(1), 3, 1500, 1.1);
        fixture.drain();
        fixture.offered.iter().map(|packet| packet.tx_start_time.unwrap().0).collect::<Vec<_>>()
    };
    let exact = starts("jedd", "1ms");
    for scheduler in ["rpq", "rpq+"] {
        let errors = ["4ms", "500us", "20us"].map(|period| {
            starts(scheduler, period)
                .iter()
                .zip(&exact)
                .map(|(actual, exact)| actual.abs_diff(*exact))
                .sum::<u64>()
        });
        assert!(errors.is_sorted_by(|coarse, fine| *coarse > 3 * fine), "{scheduler}: {errors:?}");
    }
}

/// All packets' windows end with the same period, and the link is busy until they are all open.
#[test]
fn dfq_serves_tightest_jitter_level_first_within_period() {
    let service = |scheduler| {
        let classes = ["6ms", "4ms", "2ms"].map(|jitter| format!("delay = '10ms'\njitter = '{jitter}'"));
        let mut fixture = make_periodic_fixture(scheduler, "1ms", &classes);
        [(0, 60), (1, 3), (2, 3)].into_iter().for_each(|(class, count)| {
            (0..count).for_each(|_| fixture.offer_packet(class, 1000, Time::ZERO));
        });
        fixture.drain();
        let after = |time| fixture.iter_sent().filter(move |packet| packet.tx_start_time >= Some(time));
        [6, 8].map(|time| after(time_from_ms(time)).take(4).map(|packet| packet.class).collect::<Vec<_>>())
    };
    assert_eq!(service("dfq"), [[1, 1, 1, 0], [2, 2, 2, 0]]);
    assert_eq!(service("mgfq"), [[0, 1, 0, 1], [0, 2, 0, 2]]);
}

#[test]
fn dfq_meets_windows_with_more_jitter_values_than_levels() {
    let class = |level: u64| format!("delay = '{}ms'\njitter = '{}us'", 8 + level % 3, 500 * (level + 1));
    let classes: Vec<String> = (0..12).map(class).collect();
    for (load, is_light) in [(0.1, true), (2.0, false)] {
        let mut fixture = make_periodic_fixture("dfq", "50us", &classes);
        offer_random_traffic(&mut fixture, &mut Pcg64::seed_from_u64(3), 12, 3000, load);
        fixture.drain();
        assert_within_windows(&fixture, load);
        let late: u64 = (0..12).map(|class| fixture.count_drops(class, "late")).sum();
        assert_eq!(late + fixture.tx_order.len() as u64, 3000);
        assert_eq!(late < 30, is_light, "{late} were late at a load of {load}");
    }
}
