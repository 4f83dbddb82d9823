//! Tests of a sender and a receiver on a path with no queue, where each test selects the packets to drop, mark or
//! delay.

use std::collections::BTreeSet;

use fairswitch_units::{Nanos, Time};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::{
    congestion::CongestionWindow,
    ranges::RangeSet,
    receiver::TcpReceiver,
    segment::{AckSegment, DataSegment},
    sender::TcpSender,
};
use crate::{
    event_queue::EventQueue,
    measure::TcpEvent,
    scenario::CongestionControl::{self, Cubic, Reno},
};

const RTT: Nanos = Nanos(100 * Nanos::MILLISECOND.0);

enum PathAction {
    Deliver,
    Mark,
    Drop,
    Delay(Nanos),
}

enum TestPacket {
    Data(DataSegment, bool),
    Ack(AckSegment),
}

#[derive(Default)]
struct TransferResult {
    sent_segments: Vec<(Time, DataSegment)>,
    timeout_count: u32,
    ecn_reduction_count: u32,
    end_time: Time,
}

impl TransferResult {
    fn list_retransmitted_segments(&self) -> Vec<u32> {
        self.sent_segments
            .iter()
            .filter(|(_, data)| data.is_retransmission)
            .map(|(_, data)| data.sequence)
            .collect()
    }

    /// The mean number of segments sent in a round trip, over the second half of the run.
    fn compute_mean_window(&self) -> f64 {
        let half = self.sent_segments.len() / 2;
        half as f64 * RTT.as_secs_f64() / (self.end_time - self.sent_segments[half].0).as_secs_f64()
    }
}

/// Runs a transfer of `segment_count` segments to completion. `select_action` is called with each data segment, and
/// with `None` for each ACK.
fn run_transfer(
    algorithm: CongestionControl,
    segment_count: u32,
    mut select_action: impl FnMut(Option<DataSegment>) -> PathAction,
) -> TransferResult {
    let mut sender = TcpSender::new(algorithm, segment_count, 10_000);
    let mut receiver = TcpReceiver::default();
    let mut in_flight = EventQueue::<TestPacket, ()>::new();
    let mut outcome = TransferResult::default();
    let mut now = Time::ZERO;
    let mut acks = Vec::new();
    while !sender.is_done() {
        let segments: Vec<DataSegment> = std::iter::from_fn(|| sender.poll_transmit(now)).collect();
        outcome.sent_segments.extend(segments.iter().map(|&data| (now, data)));
        for packet in segments.into_iter().map(|data| TestPacket::Data(data, false)).chain(acks.drain(..)) {
            let data = if let TestPacket::Data(data, _) = packet { Some(data) } else { None };
            let arrival = now + Nanos(RTT.0 / 2);
            match (select_action(data), data) {
                (PathAction::Drop, _) => continue,
                (PathAction::Mark, Some(data)) => {
                    in_flight.schedule((), TestPacket::Data(data, true), arrival)
                }
                (PathAction::Delay(delay), _) => in_flight.schedule((), packet, arrival + delay),
                _ => in_flight.schedule((), packet, arrival),
            };
        }
        now = in_flight.next_time().min(sender.next_deadline()).min(receiver.next_deadline());
        assert!(now != Time::NEVER, "the connection is stuck");
        let record_event = |event| match event {
            TcpEvent::Timeout => outcome.timeout_count += 1,
            TcpEvent::EcnReduction => outcome.ecn_reduction_count += 1,
            _ => {}
        };
        match in_flight.pop_due(now) {
            Some(((), TestPacket::Data(data, mark))) => {
                acks.extend(receiver.receive_segment(data, mark, now).map(TestPacket::Ack))
            }
            Some(((), TestPacket::Ack(ack))) => sender.handle_ack(&ack, now, record_event),
            None => {
                sender.handle_timer(now, record_event);
                acks.extend(receiver.handle_timer(now).map(TestPacket::Ack));
            }
        }
    }
    assert_eq!(receiver.rcv_nxt(), segment_count);
    TransferResult { end_time: now, ..outcome }
}

/// Returns a path that drops the first transmission of each segment whose number satisfies `should_drop`.
fn drop_first_transmissions(
    should_drop: impl Fn(u32) -> bool,
) -> impl FnMut(Option<DataSegment>) -> PathAction {
    move |data| match data {
        Some(data) if !data.is_retransmission && should_drop(data.sequence) => PathAction::Drop,
        _ => PathAction::Deliver,
    }
}

#[test]
fn slow_start_doubles_from_ten_segments() {
    let outcome = run_transfer(Reno, 1 + 10 + 20 + 40, drop_first_transmissions(|_| false));
    let flights: Vec<usize> = outcome.sent_segments.chunk_by(|a, b| a.0 == b.0).map(<[_]>::len).collect();
    assert_eq!(flights, [1, 10, 20, 40]);
}

#[test]
fn multiple_losses_in_window_are_retransmitted_once_without_timeout() {
    let lost = [40, 41, 45, 52, 60];
    let outcome = run_transfer(Cubic, 300, drop_first_transmissions(|number| lost.contains(&number)));
    assert_eq!((outcome.list_retransmitted_segments(), outcome.timeout_count), (lost.to_vec(), 0));
    assert_eq!(
        outcome.sent_segments.iter().filter(|(_, data)| data.cwr).count(),
        1,
        "the window is reduced once"
    );
}

#[test]
fn tlp_detects_tail_loss_and_rack_detects_lost_retransmission() {
    let outcome = run_transfer(Cubic, 11, drop_first_transmissions(|number| number >= 8));
    assert_eq!((outcome.list_retransmitted_segments(), outcome.timeout_count), (vec![10, 8, 9], 0));
    let mut losses = 0..2;
    let twice = |data: Option<DataSegment>| match data {
        Some(DataSegment { sequence: 50, .. }) if losses.next().is_some() => PathAction::Drop,
        _ => PathAction::Deliver,
    };
    let outcome = run_transfer(Cubic, 1000, twice);
    assert_eq!((outcome.list_retransmitted_segments(), outcome.timeout_count), (vec![50, 50], 0));
}

#[test]
fn syn_timeout_starts_at_one_second_and_doubles() {
    let mut losses = 0..3;
    let outcome = run_transfer(Reno, 2, |_| losses.next().map_or(PathAction::Deliver, |_| PathAction::Drop));
    let seconds: Vec<f64> =
        outcome.sent_segments.iter().map(|(time, _)| (*time - Time::ZERO).as_secs_f64()).collect();
    assert_eq!(seconds, [0.0, 1.0, 3.0, 7.0, 7.1]);
}

#[test]
fn ecn_marks_reduce_cwnd_once_per_rtt_without_retransmission() {
    let marking = |data: Option<DataSegment>| match data {
        Some(DataSegment { sequence: 35..45 | 500, .. }) => PathAction::Mark,
        _ => PathAction::Deliver,
    };
    let outcome = run_transfer(Cubic, 1000, marking);
    assert_eq!((outcome.ecn_reduction_count, outcome.list_retransmitted_segments()), (2, vec![]));
}

/// The mean windows are those of RFC 9438, 5.1: Reno's 1.2 / sqrt(p), and CUBIC's own, which takes no
/// account of fast convergence and so is somewhat high.
#[test]
fn mean_cwnd_under_periodic_loss_matches_response_function() {
    let cubic = |p: f64| 1.054 * (RTT.as_secs_f64() / p).powf(0.75);
    for (algorithm, period, expected) in
        [(Reno, 1_000, 38.0), (Cubic, 1_000, 38.0), (Cubic, 20_000, cubic(5e-5))]
    {
        let window =
            run_transfer(algorithm, 20 * period, drop_first_transmissions(|number| number % period == 200))
                .compute_mean_window();
        println!("{algorithm:?}, 1 in {period}: {window:.1}, expected {expected:.1}");
        assert!(
            (window / expected - 1.0).abs() < 0.2,
            "{algorithm:?}, 1 in {period}: {window}, not {expected}"
        );
    }
}

#[test]
fn cubic_reaches_w_max_after_k_seconds_then_exceeds_it() {
    let mut window = CongestionWindow::new(Cubic);
    window.cwnd = 1000.0;
    window.reduce_ssthresh();
    window.cwnd = window.ssthresh;
    assert_eq!(window.cwnd, 700.0);
    // At the very start the curve is still below Reno's window, which it must not be slower than.
    window.increase_cwnd(1, RTT, Time::ZERO);
    for round in 1..150 {
        window.increase_cwnd(window.cwnd as u32, RTT, Time(round * RTT.0));
        let expected = 0.4 * ((round + 1) as f64 / 10.0 - 750f64.cbrt()).powi(3) + 1000.0;
        assert!((window.cwnd - expected).abs() < 1.0, "round {round}: {}, not {expected}", window.cwnd);
    }
}

#[test]
fn hystart_exits_slow_start_five_rounds_after_rtt_increase() {
    for (rise, last_round) in [(11, None), (13, Some(8))] {
        let mut window = CongestionWindow::new(Cubic);
        let ended = (0..20).find(|&round| {
            let rtt = Nanos(RTT.0 + if round >= 3 { rise * Nanos::MILLISECOND.0 } else { 0 });
            (1..=10).for_each(|ack| window.record_rtt_sample(rtt, 10 * round + ack, 10 * round + 10));
            window.ssthresh.is_finite()
        });
        assert_eq!(ended, last_round);
    }
}

#[test]
fn transfers_complete_under_random_loss_marking_and_reordering() {
    for seed in 0..300 {
        let mut rng = Pcg64Mcg::seed_from_u64(seed);
        let segment_count = rng.random_range(1..400);
        let impairment_probability = rng.random_range(0.0..0.6);
        run_transfer([Reno, Cubic][seed as usize % 2], segment_count, |_| {
            match (rng.random_bool(impairment_probability), rng.random_range(0..3)) {
                (false, _) => PathAction::Deliver,
                (_, 0) => PathAction::Drop,
                (_, 1) => PathAction::Mark,
                _ => PathAction::Delay(Nanos(rng.random_range(0..5 * RTT.0))),
            }
        });
    }
}

#[test]
fn range_set_reports_each_inserted_number_once() {
    let mut rng = Pcg64Mcg::seed_from_u64(1);
    for _ in 0..200 {
        let mut ranges = RangeSet::default();
        let mut set = BTreeSet::new();
        for _ in 0..30 {
            let start = rng.random_range(0..100);
            let mut added = Vec::new();
            let range = start..start + rng.random_range(0..12);
            ranges.insert(range.clone(), |number| added.push(number));
            assert_eq!(added, Vec::from_iter(range.filter(|&number| set.insert(number))));
            assert_eq!(
                ranges.find_containing_range(start).map_or(start, |range| range.end),
                (start..).find(|n| !set.contains(n)).unwrap()
            );
        }
    }
}
