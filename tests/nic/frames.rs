//! Long frames, tagged frames and several receive queues, on the drivers of emulated NICs.

use std::process::Command;

use crate::{
    guest::{Guest, NICS, VIRTIO_MODEL},
    support::{TestEnv, assert_packet_conservation, captures::build_udp_frame, run_to_completion},
    switch::{bind_nics, wait_for_link_states},
    traffic::{FrameSink, connect_to_nic},
};

/// Starts a switch in `guest` whose ports have `keys`, sends `frames` to `lan`, and asserts that `wan`
/// receives them all unchanged.
fn assert_frames_forwarded(
    env: &TestEnv,
    guest: &mut Guest,
    wan: &FrameSink,
    keys: &str,
    frames: &[Vec<u8>],
) {
    let [(_, lan_address), (_, wan_address)] = NICS;
    let config = format!(
        "switch.control_socket = \"/run/ctl.sock\"\\nport = [{{ name = \"lan\", device = \"{lan_address}\", forward_to = \"wan\", buffer = 500, {keys} }}, \
         {{ name = \"wan\", device = \"{wan_address}\", forward_to = \"lan\", buffer = 500, {keys} }}]"
    );
    let console_offset = guest.read_console().len();
    guest.run_command(&format!("printf '{config}' >/own.toml"));
    guest.run_command("fairswitch run /own.toml --duration 100s --report /report.json >/dev/console 2>&1 &");
    guest.wait_for_console_line(console_offset, &["forwarding on"]);
    wait_for_link_states(guest, [true, true]);
    let before = wan.frame_count();
    let lan = connect_to_nic(env, "lan");
    for frame in frames {
        lan.send(frame).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
    crate::guest::poll_until_some("every frame to arrive", || {
        (wan.frame_count() >= before + frames.len()).then_some(())
    });
    guest.run_command("kill -TERM $! && wait $!");
    let mut received: Vec<Vec<u8>> = wan.frames().drain(before..).map(|frame| frame.data).collect();
    let mut sent = frames.to_vec();
    received.sort();
    sent.sort();
    assert!(received == sent, "lengths {:?}", received.iter().map(Vec::len).collect::<Vec<_>>());
    assert_packet_conservation(&guest.run_json_command("cat /report.json"));
    assert!(!guest.read_console().contains("pause frames"), "the switch warned about pause frames");
}

/// A frame with a payload of `mtu` and two VLAN tags.
fn build_double_tagged_frame(mtu: usize) -> Vec<u8> {
    let frame = build_udp_frame(1, mtu + 14, 0);
    [&frame[..12], &[0x88, 0xa8, 0, 5, 0x81, 0, 0, 6], &frame[12..]].concat()
}

/// Asserts that the NIC `model` forwards jumbo and double-tagged frames with `queues` as `rx_lcores`. The
/// frames have many source addresses, so that RSS feeds every queue.
fn check_jumbo_and_qinq_forwarding(model: &str, queues: &str) {
    let env = TestEnv::new_exclusive();
    let _lan = FrameSink::bind(&env, "lan");
    let wan = FrameSink::bind(&env, "wan");
    let mut guest = Guest::boot(&env, model);
    bind_nics(&mut guest);
    assert_frames_forwarded(
        &env,
        &mut guest,
        &wan,
        "mtu = 1500",
        &[build_double_tagged_frame(1500), build_udp_frame(1, 1514, 1)],
    );
    let build_host_frame = |host: u8| {
        let mut frame = build_udp_frame(1, [9014, 8193, 60, 2049][usize::from(host % 4)], host.into());
        frame[29] = host;
        frame
    };
    let frames: Vec<Vec<u8>> =
        (0..64).map(build_host_frame).chain([build_double_tagged_frame(9000)]).collect();
    assert_frames_forwarded(&env, &mut guest, &wan, &format!("mtu = 9000, rx_lcores = {queues}"), &frames);
}

#[test]
#[ignore = "boots a guest under QEMU: run `make test-nic`"]
fn e1000e_forwards_jumbo_and_qinq_frames() {
    check_jumbo_and_qinq_forwarding("e1000e", "[1]");
}

#[test]
#[ignore = "boots a guest under QEMU: run `make test-nic`"]
fn igb_forwards_jumbo_and_qinq_frames_on_two_queues() {
    if !run_to_completion(Command::new("qemu-system-x86_64").args(["-device", "help"]))
        .stdout
        .contains("\"igb\"")
    {
        return println!("skipped: it needs QEMU 8 or later, which `make test-debian13` has");
    }
    check_jumbo_and_qinq_forwarding("igb", "[0, 1]");
}

#[test]
#[ignore = "boots a guest under QEMU: run `make test-nic`"]
fn virtio_starts_with_mtu_below_1500() {
    let env = TestEnv::new_exclusive();
    let _lan = FrameSink::bind(&env, "lan");
    let wan = FrameSink::bind(&env, "wan");
    let mut guest = Guest::boot(&env, &format!("{VIRTIO_MODEL},host_mtu=1450"));
    bind_nics(&mut guest);
    let error = guest.run_command("! fairswitch run /switch.toml --duration 1s");
    assert!(error.contains("an MTU of at most 1450: set the port's `mtu`"), "{error}");
    assert_frames_forwarded(&env, &mut guest, &wan, "mtu = 1450", &[build_udp_frame(1, 1464, 0)]);
}
