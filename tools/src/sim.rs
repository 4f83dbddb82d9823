//! `fairswitch-lab sim`: a discrete-event simulation of a scenario.

use anyhow::Result;
use fairswitch_units::{Nanos, Time};

use crate::{
    event_queue::EventQueue,
    measure::{RunRecorder, RunResult},
    model::SwitchModel,
    progress::ProgressReporter,
    scenario::{Network, PortAddress},
    tcp::TcpHosts,
    traffic::{PacketStamp, TrafficMultiplexer},
};

/// The time after the sources stop for queues to drain and transfers to finish. Packets that remain count as lost.
const DRAIN_TIMEOUT: Nanos = Nanos(60 * Nanos::SECOND.0);

/// Simulates `network` until no event is left or `DRAIN_TIMEOUT` expires, and returns the measurements.
pub(crate) fn run_simulation(network: &Network) -> Result<RunResult> {
    let mut models: Vec<SwitchModel<PacketStamp>> = network.plans.iter().map(SwitchModel::new).collect();
    let mut traffic = TrafficMultiplexer::new(network)?;
    let mut recorder = RunRecorder::new(network);
    let mut link_events = EventQueue::<_>::new();
    let mut hosts = TcpHosts::new(network)?;
    let progress = ProgressReporter::new(format!("simulating {}", network.format_scheduler_names()));
    let mut now = Time::ZERO;
    for step in 0u64.. {
        let next = models
            .iter()
            .map(SwitchModel::next_tx_time)
            .fold(traffic.next_time().min(link_events.next_time()), Time::min);
        let next = hosts.as_ref().map_or(next, |hosts| next.min(hosts.next_time()));
        if next > network.end_time() + DRAIN_TIMEOUT {
            break;
        }
        now = next;
        while let Some((source, mut frame)) = traffic.pop_due_frame(now)? {
            let ingress = network.ingress_ports[source];
            recorder.record_offered(source, &mut frame);
            models[ingress.node].receive(ingress.port, frame, now);
        }
        while let Some((ingress, frame)) =
            hosts.as_mut().and_then(|hosts| hosts.poll_frame(now, &mut recorder))
        {
            models[ingress.node].receive(ingress.port, frame, now);
        }
        for node in 0..models.len() {
            while let Some((ingress, frame)) = link_events.pop_due(now) {
                models[ingress.node].receive(ingress.port, frame, now);
            }
            // A switch's delay is measured from first bit in to first bit out, so the end-to-end delay is the sum of
            // the switch delays and the link delays.
            models[node].transmit(now, |port, frame| {
                let egress = PortAddress { node, port };
                match traffic
                    .get_source_index(&frame.label)
                    .and_then(|source| network.find_next_hop(egress, source))
                {
                    Some((next, delay)) => _ = link_events.schedule(next, frame, now + delay),
                    None => match &mut hosts {
                        Some(hosts) if frame.label.tcp_header_length > 0 => {
                            hosts.deliver_frame(egress, &frame, now, &mut recorder)
                        }
                        _ => recorder.record_delivered(egress, &frame.label, frame.length, now),
                    },
                }
            });
        }
        if step % (1 << 16) == 0 {
            progress.report_progress(now.0 as f64 / network.end_time().0 as f64);
        }
    }
    Ok(recorder.into_result(
        models.iter_mut().map(|model| model.build_report(now.max(network.end_time()))).collect(),
    ))
}
