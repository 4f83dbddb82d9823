//! Shaping, weighted sharing and link recovery on the drivers of emulated NICs.

use std::{thread, time::Duration};

use serde_json::Value;

use crate::{
    guest::{Guest, VIRTIO_MODEL, poll_until_some},
    support::{
        TestEnv, assert_near, assert_packet_conservation, captures::build_udp_frame, expect_array,
        expect_u64, sum_drops,
    },
    switch::{LAN_PORT, WAN_PORT, bind_nics, fetch_stats, wait_for_link_states},
    traffic::{FRAME_LENGTH, FrameSink, FrameSource},
};

/// The `rate` of `wan` in `switch.toml`, in bits per second.
const WAN_RATE_BPS: f64 = 2e6;
/// A packet rate that offers each of the two classes more than [`WAN_RATE_BPS`].
const OVERLOAD_PPS: u32 = 600;

#[test]
#[ignore = "boots a guest under QEMU: run `make test-nic`"]
fn e1000e_shapes_traffic_and_recovers_from_link_down() {
    check_nic_model("e1000e");
}

#[test]
#[ignore = "boots a guest under QEMU: run `make test-nic`"]
fn virtio_net_shapes_traffic_and_recovers_from_link_down() {
    check_nic_model(VIRTIO_MODEL);
}

/// Overloads a shaped port on the NIC `model`. Asserts shares and packet conservation before and after a link
/// outage.
fn check_nic_model(model: &str) {
    let env = TestEnv::new_exclusive();
    let lan = FrameSink::bind(&env, "lan");
    let wan = FrameSink::bind(&env, "wan");
    let mut guest = Guest::boot(&env, model);
    bind_nics(&mut guest);
    guest.run_command(
        "fairswitch run /switch.toml --duration 200s --report /report.json >/dev/console 2>&1 &",
    );
    guest.wait_for_console_line(0, &["forwarding on"]);
    wait_for_link_states(&mut guest, [true, true]);

    // While the links stay up, the external packet counts equal the switch's.
    let forward_source = FrameSource::start(&env, "lan", OVERLOAD_PPS);
    let reverse_source = FrameSource::start(&env, "wan", 20);
    assert_shares(&wan, &format!("{model}, at first"));
    let mut sent = [forward_source.stop(), reverse_source.stop()];
    let stats = wait_until_drained(&mut guest, sent);
    poll_until_some("all that was sent to arrive", || {
        let arrived =
            |port: usize, sink: &FrameSink| stats["ports"][port]["tx_packets"] == sink.frame_count();
        (arrived(LAN_PORT, &lan) && arrived(WAN_PORT, &wan)).then_some(())
    });
    assert_eq!(lan.frame_count() as u64, sent[WAN_PORT], "the unshaped direction loses nothing");
    assert_intact_and_in_order(&lan);
    assert_intact_and_in_order(&wan);

    let forward_source = FrameSource::start(&env, "lan", OVERLOAD_PPS);
    wan.wait_for_frames(100);
    for (up, message) in [(false, "link is down"), (true, "link is up")] {
        let console_offset = guest.read_console().len();
        guest.set_link("wan", up);
        guest.wait_for_console_line(console_offset, &["wan", message]);
        wait_for_link_states(&mut guest, [true, up]);
        // Long enough for the TX ring to fill, if the NIC stops taking frames.
        thread::sleep(Duration::from_secs(1));
    }
    assert_shares(&wan, &format!("{model}, after the link came back"));

    // At this rate packets are still queued at the end, which shows that their buffers come back too.
    guest.run_command("fairswitch ctl --socket /run/ctl.sock set wan rate=9600bit");
    sent[LAN_PORT] += forward_source.stop();
    poll_until_some("all that was offered to be received", || {
        has_received(&fetch_stats(&mut guest), sent).then_some(())
    });
    guest.run_command("kill -TERM $! && wait $!");
    let report = guest.run_json_command("cat /report.json");
    assert_packet_conservation(&report);
    assert!(has_received(&report, sent), "{sent:?} were offered: {report}");
    for class in expect_array(&report["ports"][WAN_PORT]["classes"]) {
        assert!(sum_drops(class) > 0 && expect_u64(&class["queued_packets"]) > 0, "not overloaded: {class}");
    }
    for port in expect_array(&report["ports"]) {
        let errors = ["rx_missed", "rx_errors", "tx_errors"].map(|name| expect_u64(&port["device"][name]));
        assert_eq!(errors, [0; 3], "{port}");
    }
    println!("{model}: {sent:?} frames offered to lan and wan, all accounted for");
}

/// Returns whether the `rx_packets` of both ports in `stats` equal `sent`.
fn has_received(stats: &Value, sent: [u64; 2]) -> bool {
    [LAN_PORT, WAN_PORT].iter().all(|&port| stats["ports"][port]["rx_packets"] == sent[port])
}

/// Waits until the switch has received the `sent` packets of each port and its queues are empty. Returns its
/// statistics.
fn wait_until_drained(guest: &mut Guest, sent: [u64; 2]) -> Value {
    poll_until_some(&format!("{sent:?} frames to be received and the queues to drain"), || {
        let stats = fetch_stats(guest);
        let mut classes =
            expect_array(&stats["ports"]).iter().flat_map(|port| expect_array(&port["classes"]));
        let is_drained = classes.all(|class| class["queued_packets"] == 0);
        (is_drained && has_received(&stats, sent)).then_some(stats)
    })
}

/// Asserts shares of 1:3 and the port rate, measured at the sink `wan` independently of the switch's
/// counters. `label` identifies the measurement in messages.
fn assert_shares(wan: &FrameSink, label: &str) {
    // The queues must fill first, and any backlog from before must leave.
    wan.wait_for_frames(300);
    let frames = wan.wait_for_frames(1200);
    let light_share = frames.iter().filter(|frame| frame.parse_port_and_sequence().0 == 1).count() as f64
        / frames.len() as f64;
    let seconds = (frames[frames.len() - 1].timestamp_ns - frames[0].timestamp_ns) as f64 / 1e9;
    let rate = ((frames.len() - 1) * (FRAME_LENGTH + 24) * 8) as f64 / seconds;
    println!("{label}: shares {light_share:.4} and {:.4} of {:.3} Mbit/s", 1.0 - light_share, rate / 1e6);
    assert_near(light_share, 0.25, 0.05, (label, "the light class's share"));
    assert_near(1.0 - light_share, 0.75, 0.05, (label, "the heavy class's share"));
    // A busy host takes time from the guest that the shaper does not make up, so the floor is low.
    assert!((0.5 * WAN_RATE_BPS..1.05 * WAN_RATE_BPS).contains(&rate), "{label}: {rate} bit/s");
}

/// Asserts that each frame in `sink` is unmodified, and that sequence numbers increase for each UDP port.
fn assert_intact_and_in_order(sink: &FrameSink) {
    let mut last = [None; 2];
    for frame in sink.frames() {
        let (port, sequence) = frame.parse_port_and_sequence();
        assert_eq!(frame.data, build_udp_frame(port, FRAME_LENGTH, sequence));
        assert!(
            last[usize::from(port) - 1].replace(sequence) < Some(sequence),
            "frame {sequence} is out of order"
        );
    }
}
