//! The delays of whole video frames, which a run's results do not hold.

use std::collections::HashMap;

use anyhow::Result;
use fairswitch_units::Time;

use crate::{
    model::SwitchModel,
    scenario::{Network, PortAddress},
    traffic::{PacketStamp, TrafficMultiplexer},
};

/// Simulates `network`, and returns the sorted delays in milliseconds of the first source's complete video frames. A
/// delay runs from the start of a frame's first packet to the arrival of its last. The switches must form a chain, in
/// the file's order, whose links have no delay.
pub(super) fn measure_frame_delays(network: &Network) -> Result<Vec<f64>> {
    let mut switches: Vec<SwitchModel<PacketStamp>> = network.plans.iter().map(SwitchModel::new).collect();
    let mut traffic = TrafficMultiplexer::new(network)?;
    let mut forwarded_packets = Vec::new();
    let mut delays = Vec::new();
    // By stream, for a video frame with no loss so far: its start time and the next expected sequence number.
    let mut incomplete_frames: HashMap<u16, (Time, u32)> = HashMap::new();
    loop {
        let now = switches.iter().map(SwitchModel::next_tx_time).fold(traffic.next_time(), Time::min);
        if now == Time::NEVER {
            delays.sort_by(f64::total_cmp);
            return Ok(delays);
        }
        while let Some((source, frame)) = traffic.pop_due_frame(now)? {
            switches[network.ingress_ports[source].node].receive(
                network.ingress_ports[source].port,
                frame,
                now,
            );
        }
        for (node, switch) in switches.iter_mut().enumerate() {
            for (port, frame) in forwarded_packets.drain(..) {
                switch.receive(port, frame, now);
            }
            switch.transmit(now, |port, frame| {
                let PacketStamp { stream_id, sequence, video_tag, send_time, .. } = frame.label;
                if traffic.get_source_index(&frame.label) != Some(0) {
                    return;
                }
                if let Some((next, _)) = network.find_next_hop(PortAddress { node, port }, 0) {
                    return forwarded_packets.push((next.port, frame));
                }
                let progress = incomplete_frames
                    .remove(&stream_id)
                    .filter(|&(_, expected_sequence)| expected_sequence == sequence);
                match if video_tag.is_first() {
                    Some(send_time)
                } else {
                    progress.map(|(start_time, _)| start_time)
                } {
                    Some(start_time) if video_tag.is_last() => {
                        delays.push((now - start_time).as_secs_f64() * 1e3)
                    }
                    Some(start_time) => _ = incomplete_frames.insert(stream_id, (start_time, sequence + 1)),
                    None => {}
                }
            });
        }
    }
}
