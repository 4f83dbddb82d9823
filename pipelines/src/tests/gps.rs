//! Compares the disciplines that approximate Generalized Processor Sharing (GPS) with an independent fluid simulation.

use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

use super::{NS_PER_BYTE, make_fixture, offer_random_traffic};
use crate::tests::fixture::PacketRecord;

/// Returns the start and finish time in nanoseconds of each of `packets` under GPS with the class `weights`.
fn simulate_gps(packets: &[PacketRecord], weights: &[f64]) -> Vec<(f64, f64)> {
    let mut times = vec![(0.0, 0.0); packets.len()];
    // For each class: the queued packets, and the remaining transmission time of the first.
    let mut queues = vec![(std::collections::VecDeque::<usize>::new(), 0.0); weights.len()];
    let mut now = 0.0;
    let mut next = 0;
    let get_tx_time_ns = |id: usize| (u64::from(packets[id].cost_bytes) * NS_PER_BYTE) as f64;
    loop {
        let busy: Vec<usize> = (0..weights.len()).filter(|&class| !queues[class].0.is_empty()).collect();
        let total: f64 = busy.iter().map(|&class| weights[class]).sum();
        let to_end =
            busy.iter().map(|&class| queues[class].1 * total / weights[class]).fold(f64::INFINITY, f64::min);
        let to_arrival = packets.get(next).map_or(f64::INFINITY, |packet| packet.arrival_time.0 as f64 - now);
        let step = to_end.min(to_arrival);
        if step == f64::INFINITY {
            return times;
        }
        now += step;
        for class in busy {
            let (queue, remaining_ns) = &mut queues[class];
            *remaining_ns -= step * weights[class] / total;
            if *remaining_ns < 1e-6 {
                times[queue.pop_front().unwrap()].1 = now;
                if let Some(&id) = queue.front() {
                    times[id].0 = now;
                    *remaining_ns = get_tx_time_ns(id);
                }
            }
        }
        if step == to_arrival {
            let (queue, remaining_ns) = &mut queues[packets[next].class];
            if queue.is_empty() {
                times[next].0 = now;
                *remaining_ns = get_tx_time_ns(next);
            }
            queue.push_back(next);
            next += 1;
        }
    }
}

/// Returns the maximum time by which a packet under `scheduler` starts earlier than under GPS, and the maximum by which
/// it finishes later, in nanoseconds.
fn measure_max_gps_offsets(scheduler: &str) -> (f64, f64) {
    let mut early = 0.0f64;
    let mut late = 0.0f64;
    for seed in 0..150 {
        let mut rng = Pcg64::seed_from_u64(seed);
        let weights: Vec<f64> =
            (0..rng.random_range(2..16)).map(|_| 10f64.powf(rng.random_range(-1.5..1.5))).collect();
        let mut fixture = make_fixture(
            scheduler,
            "",
            &weights.iter().map(|weight| format!("weight = {weight}\nlimit = 9999")).collect::<Vec<_>>(),
        );
        let load = rng.random_range(0.6..1.4);
        offer_random_traffic(&mut fixture, &mut rng, weights.len(), 2000, load);
        fixture.drain();
        for (packet, (start, end)) in fixture.offered.iter().zip(simulate_gps(&fixture.offered, &weights)) {
            let tx_start = packet.tx_start_time.unwrap().0 as f64;
            early = early.max(start - tx_start);
            late = late.max(tx_start + (u64::from(packet.cost_bytes) * NS_PER_BYTE) as f64 - end);
        }
    }
    (early, late)
}

const MAX_PACKET_TIME_NS: f64 = (1538 * NS_PER_BYTE) as f64;

#[test]
fn wfq_finishes_within_one_max_packet_of_gps() {
    let (early, late) = measure_max_gps_offsets("wfq");
    assert!(late <= MAX_PACKET_TIME_NS + 1.0 && early > MAX_PACKET_TIME_NS, "{early} early, {late} late");
}

#[test]
fn wf2q_finishes_within_one_max_packet_and_never_starts_before_gps() {
    let (early, late) = measure_max_gps_offsets("wf2q");
    assert!(late <= MAX_PACKET_TIME_NS + 1.0 && early <= 1.0, "{early} early, {late} late");
}

#[test]
fn gps_oracle_detects_scfq_approximation_error() {
    assert!(measure_max_gps_offsets("scfq").1 > 2.0 * MAX_PACKET_TIME_NS);
}
