//! Tests of a port with many classes on an lcore whose RX is saturated. The port throttles TX to build up a backlog,
//! which makes dequeuing cheaper.

use fairswitch_datapath::packet::{BURST_SIZE, Burst};
use fairswitch_units::{Nanos, Time};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

use crate::tests::fixture::{PortFixture, time_from_ms};

const CLASS_COUNT: usize = 2100;
/// At 800 Mbit/s, one packet takes 1 µs.
const PACKET_COST_BYTES: u32 = 100;
/// The capacity of the device's RX ring, in packets.
const RX_RING_SIZE: u64 = 512;

/// A model of an lcore, which takes 150 ns to receive a packet and 400 ns to send one.
struct LcoreModel {
    fixture: PortFixture,
    rng: Pcg64,
    /// The additional CPU time for a packet of another class than the previous packet.
    class_switch_cost: Nanos,
    /// The additional CPU time for a packet of the same class as the previous packet.
    same_class_cost: Nanos,
    is_rx_saturated: bool,
    /// The packets that each shard gets in a round.
    rx_burst_size: usize,
    /// The arrival rate, or `None` if the RX ring is always full.
    offered_mpps: Option<f64>,
    /// The arrival time of the oldest packet in the RX ring.
    oldest_arrival_time: Time,
    /// The start time of each backlog build-up.
    build_up_start_times: Vec<Time>,
    max_backlog: u32,
    is_building_backlog: bool,
}

impl LcoreModel {
    /// Creates a model for a port with the TOML keys `port`. It sends 0.83 Mpps without a backlog, and slightly more
    /// than 1 Mpps with one.
    fn new(port: &str) -> LcoreModel {
        LcoreModel::with_buffer(port, 40_000)
    }

    fn with_buffer(port: &str, buffer: u32) -> LcoreModel {
        LcoreModel {
            fixture: PortFixture::new(
                &format!("buffer = {buffer}\nadmission = 'warn'\n{port}"),
                &["limit = 100"; CLASS_COUNT],
            ),
            rng: Pcg64::seed_from_u64(0),
            class_switch_cost: Nanos(650),
            same_class_cost: Nanos(250),
            is_rx_saturated: true,
            rx_burst_size: BURST_SIZE,
            offered_mpps: None,
            oldest_arrival_time: Time::ZERO,
            build_up_start_times: Vec::new(),
            max_backlog: 0,
            is_building_backlog: false,
        }
    }

    /// Runs the lcore loop up to `end`, and returns the transmit rate in Mpps.
    fn run_until(&mut self, end: Time) -> f64 {
        let fixture = &mut self.fixture;
        let mut sent = 0;
        let mut last_class = CLASS_COUNT;
        let start_time = fixture.now;
        let shards = fixture.egress.each().len();
        while fixture.now < end {
            if let Some(offered) = self.offered_mpps {
                let gap = (1e3 / offered) as u64;
                let ring_count = ((fixture.now - self.oldest_arrival_time).0 / gap).min(RX_RING_SIZE);
                self.rx_burst_size = BURST_SIZE.min(ring_count as usize);
                self.is_rx_saturated = self.rx_burst_size == BURST_SIZE;
                self.oldest_arrival_time =
                    Time(fixture.now.0 - (ring_count - self.rx_burst_size as u64) * gap);
            }
            for _ in 0..shards {
                let classes = (0..self.rx_burst_size).map(|_| self.rng.random_range(0..CLASS_COUNT));
                let arrivals: Burst<_> =
                    classes.map(|class| fixture.make_arrival(class, PACKET_COST_BYTES, &[])).collect();
                fixture.egress.enqueue(arrivals.into_iter(), fixture.now);
                fixture.now = fixture.now + Nanos(150 * BURST_SIZE as u64);
            }
            for (index, egress) in fixture.egress.each_mut().iter_mut().enumerate() {
                let tx_limit = egress.most_to_send(self.is_rx_saturated, fixture.now);
                if index == 0
                    && !std::mem::replace(&mut self.is_building_backlog, tx_limit.is_some())
                    && tx_limit.is_some()
                {
                    self.build_up_start_times.push(fixture.now);
                }
                let tx_limit = sent + tx_limit.unwrap_or(8 * BURST_SIZE);
                let mut elapsed_ns = 0;
                while sent < tx_limit {
                    let sent_count = egress.transmit(fixture.now, |packets| {
                        for class in packets.drain(..).map(|packet| fixture.offered[packet.label.0].class) {
                            let is_new = std::mem::replace(&mut last_class, class) != class;
                            elapsed_ns +=
                                400 + if is_new { self.class_switch_cost.0 } else { self.same_class_cost.0 };
                        }
                    });
                    sent += sent_count;
                    fixture.now = fixture.now + Nanos(std::mem::take(&mut elapsed_ns));
                    if sent_count < BURST_SIZE {
                        break;
                    }
                }
            }
            self.max_backlog = self.max_backlog.max(fixture.egress.queued());
        }
        sent as f64 / (fixture.now - start_time).as_secs_f64() / 1e6
    }
}

#[test]
fn port_builds_backlog_once_to_reach_rate() {
    for port in ["rate = '800Mbit'", "rate = '800Mbit'\ntx_lcores = [1, 2]"] {
        let mut lcore = LcoreModel { is_rx_saturated: false, ..LcoreModel::new(port) };
        let baseline_mpps = lcore.run_until(time_from_ms(100));
        assert!(baseline_mpps < 0.85 && lcore.build_up_start_times.is_empty(), "{port}: {baseline_mpps}");
        lcore.is_rx_saturated = true;
        // Lost link time is not recovered, since that would exceed the port's rate.
        let peak_mpps = (101..300).map(|end| lcore.run_until(time_from_ms(end))).fold(0.0, f64::max);
        assert!(peak_mpps < 1.08, "{port}: {peak_mpps}");
        let final_mpps = lcore.run_until(time_from_ms(600));
        assert!((0.995..1.005).contains(&final_mpps), "{port}: {final_mpps}");
        assert_eq!(lcore.build_up_start_times.len(), 1, "{port}");
    }
}

#[test]
fn ineffective_build_up_drops_nothing_and_backs_off() {
    let mut lcore =
        LcoreModel { same_class_cost: Nanos(650), ..LcoreModel::with_buffer("rate = '800Mbit'", 4096) };
    let rate = lcore.run_until(time_from_ms(1600));
    let gaps: Vec<f64> =
        lcore.build_up_start_times.windows(2).map(|pair| (pair[1] - pair[0]).as_secs_f64()).collect();
    assert!(gaps.len() >= 2 && gaps.windows(2).all(|pair| pair[1] > pair[0] + 0.04), "{gaps:?}");
    assert!(rate > 0.82 && lcore.max_backlog < 2400, "{rate}, {}", lcore.max_backlog);
    assert!(lcore.fixture.egress.counters().iter().all(|class| class.cold.drops.sum_counts() == 0));
}

#[test]
fn build_up_backs_off_under_mild_overload_and_resets_afterwards() {
    let mut lcore = LcoreModel {
        same_class_cost: Nanos(650),
        offered_mpps: Some(0.95),
        ..LcoreModel::new("rate = '800Mbit'")
    };
    lcore.run_until(time_from_ms(500));
    assert_eq!(lcore.build_up_start_times.len(), 3, "{:?}", lcore.build_up_start_times);
    lcore.offered_mpps = Some(0.1);
    lcore.run_until(time_from_ms(1300));
    lcore.offered_mpps = Some(0.95);
    lcore.run_until(time_from_ms(1800));
    assert_eq!(lcore.build_up_start_times.len(), 6, "{:?}", lcore.build_up_start_times);
}

#[test]
fn build_up_is_skipped_when_it_cannot_raise_rate() {
    let cases = [
        ("far below its rate", LcoreModel::new("rate = '2Gbit'")),
        ("at its rate", LcoreModel::new("rate = '400Mbit'")),
        (
            "busy for another port",
            LcoreModel { rx_burst_size: BURST_SIZE / 4, ..LcoreModel::new("rate = '600Mbit'") },
        ),
    ];
    for (case, mut lcore) in cases {
        lcore.run_until(time_from_ms(100));
        assert_eq!(lcore.build_up_start_times, [], "{case}");
    }
}

#[test]
fn port_keeps_sending_when_arrivals_stop_during_build_up() {
    let mut lcore = LcoreModel::new("rate = '800Mbit'");
    lcore.run_until(time_from_ms(40));
    lcore.rx_burst_size = 0;
    let rates: Vec<f64> = (41..45).map(|end| lcore.run_until(time_from_ms(end))).collect();
    assert!(lcore.build_up_start_times.len() == 1 && rates.iter().all(|&rate| rate > 0.1), "{rates:?}");
}
