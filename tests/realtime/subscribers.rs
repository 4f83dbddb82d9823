//! Live subscriber changes and CSV reloads under load.

use std::{
    fs::File,
    process::Command,
    sync::atomic::{AtomicBool, Ordering},
    thread::sleep,
    time::Duration,
};

use etherparse::PacketBuilder;
use pcap_file::pcap::{PcapPacket, PcapWriter};
use serde_json::json;

use crate::support::{
    TestEnv,
    control::ControlSession,
    expect_array, expect_u64, run_to_completion,
    subscribers::{get_subscriber_address, write_subscriber_csv},
    sum_drops,
};

/// Writes pcap bursts that exceed their subscribers' `max_rate` to `pipe`, until `should_stop` is set.
/// Returns the number of packets.
fn send_bursts(pipe: File, should_stop: &AtomicBool) -> u64 {
    let mut writer = PcapWriter::new(std::io::BufWriter::new(pipe)).unwrap();
    let mut sent = 0;
    while !should_stop.load(Ordering::Relaxed) && sent < 3_000_000 {
        let destination = get_subscriber_address(sent as u32 / 32 % 200).octets();
        for port in 0..32 {
            let mut frame = Vec::new();
            PacketBuilder::ethernet2([2; 6], [4; 6])
                .ipv4([192, 0, 2, 1], destination, 64)
                .udp(port % 3, 9)
                .write(&mut frame, &[0; 100])
                .unwrap();
            writer
                .write_packet(&PcapPacket::new(Duration::ZERO, frame.len() as u32, frame).unwrap())
                .unwrap();
            sent += 1;
        }
        writer.flush().unwrap();
        sleep(Duration::from_millis(1));
    }
    sent
}

/// Edits and reloads a list of `subscriber_count` subscribers during traffic, and asserts that no packet or
/// count is lost.
fn change_plans_under_load(subscriber_count: u32) {
    let env = TestEnv::new_exclusive();
    // A pipe paces the traffic: the pcap port reads only what has been written.
    run_to_completion(Command::new("mkfifo").arg(env.resolve_path("in.pcap"))).assert_success();
    write_subscriber_csv(&env, subscriber_count, 20);
    let config = "[[port]]\nname = 'router'\ndevice = 'net_pcap0,rx_pcap=in.pcap'\nforward_to = 'access'\nrate = '10Gbit'
                  [[port]]\nname = 'access'\ndevice = 'net_null0,no-rx=1'\nforward_to = 'router'\nrate = '10Gbit'
                  [subscribers]\ndownload = 'access'\nupload = 'router'\ncsv = 'list.csv'\ninterval = '60s'";
    let should_stop = AtomicBool::new(false);
    let pipe = env.resolve_path("in.pcap");
    let (report, sent) = std::thread::scope(|scope| {
        let source = scope.spawn(|| send_bursts(File::create(&pipe).unwrap(), &should_stop));
        let switch = env.start_switch("s", config, "");
        let mut session = ControlSession::new(&env);
        for index in 0..600 {
            let values = json!({ "download": 10 + index % 50, "upload": "5Mbit", "download_min": 0.001 * f64::from(index % 2) });
            let reply = session.send_request(
                &json!({ "command": "set_subscriber", "name": format!("s{}", index % 150), "values": values }),
            );
            assert_eq!(reply["result"]["warnings"], json!([]), "{reply}");
        }
        assert!(env.run_ctl("reload").assert_success().stdout.contains("140 more classes lose live edits"));
        assert_eq!(env.run_ctl("reload").assert_success().stdout, "nothing has changed\n");

        env.run_ctl("subscriber set s1 download=70 upload=2,5").assert_success();
        env.run_ctl("subscriber set s1 download=5 download_min=6")
            .assert_failure(2, "minimum would be above its maximum");
        env.run_ctl("subscriber set s1 dowload=5").assert_failure(2, "did you mean `download`?");
        env.run_ctl("subscriber set site/site0 download=5").assert_failure(2, "is not a subscriber");
        assert!(
            env.run_ctl("subscriber set s2 upload=20Gbit")
                .assert_success()
                .stderr
                .contains("exceeds the limit of its parent or port; using 10")
        );
        env.run_ctl("subscriber remove s300").assert_success();
        write_subscriber_csv(&env, subscriber_count, 30);
        let output = env.run_ctl("reload").assert_success().stdout;
        for line in [
            "port \"access\": class \"s7\": `weight` from 20 to 30, `max_rate` from 20Mbit to 30Mbit\n",
            "undid a live edit: port \"router\": class \"s1\": `weight` from 2.5 to 10, `max_rate` from 2.5Mbit to 10Mbit\n",
            "undid a live edit: port \"access\": class \"s300\" had been removed, and is back\n",
        ] {
            assert!(
                output.contains(line) && !output.contains("edit: port \"access\": class \"s7\""),
                "{line} in {output}"
            );
        }
        should_stop.store(true, Ordering::Relaxed);
        let sent = source.join().unwrap();
        sleep(Duration::from_millis(300));
        (switch.stop(), sent)
    });
    // If a counter had been reset, the leaves' totals would be less than `sent`.
    let leaves =
        || expect_array(&report["ports"][1]["classes"]).iter().filter(|class| class["is_parent"] != true);
    assert_eq!(
        (
            leaves().map(|class| expect_u64(&class["tx_packets"])).sum::<u64>(),
            leaves().map(sum_drops).sum::<u64>()
        ),
        (sent, 0)
    );
    assert!(sent > 1_000);
}

#[test]
fn subscriber_changes_and_csv_reloads_cause_no_loss() {
    change_plans_under_load(1_000);
}

#[test]
#[ignore = "it is part of `make soak`"]
fn soak_changes_among_100000_subscribers_cause_no_loss() {
    change_plans_under_load(100_000);
}
