//! `fairswitch-lab replay`.

use std::{fs, io::Write, process::Command};

use crate::support::{
    TestEnv, assert_near,
    captures::{self, CapturedPacket, build_udp_frame},
    configs::format_cross_connect,
    expect_u64,
    replay::{REPLAY_COMMAND, run_replay},
    run_to_completion,
};

#[test]
fn shaper_is_accurate_for_all_rates_and_frame_sizes() {
    let env = TestEnv::new_shared();
    for length in [60, 61, 1514, 9000] {
        let packet = CapturedPacket {
            timestamp_ns: 1_700_000_000_000_000_000,
            data: build_udp_frame(1, 60, 0),
            original_length: length,
        };
        captures::write_pcap(&env.resolve_path("in.pcap"), vec![packet; 3000]);
        for rate in [8e3, 9600.0, 1e6, 1e9, 10e9, 34.4e9, 68.8e9, 100e9, 333e9, 400e9] {
            let (transmitted, ..) = run_replay(
                &env,
                &format!("rate = '{rate}bit'\nmtu = 9000\nclass = [{{ name = 'all', limit = 3000 }}]"),
            );
            assert_eq!(transmitted.len(), 3000);
            let achieved = 2999.0 * f64::from(length + 24) * 8e9
                / (transmitted[2999].timestamp_ns - transmitted[0].timestamp_ns) as f64;
            assert_near(achieved, rate, 0.001, (length, rate));
        }
    }
}

#[test]
fn packets_with_equal_timestamps_are_enqueued_before_first_dequeue() {
    let env = TestEnv::new_shared();
    captures::write_pcap(
        &env.resolve_path("in.pcap"),
        (0..100).map(|index| {
            CapturedPacket::new(5_000, build_udp_frame(if index < 99 { 1 } else { 2 }, 101, index))
        }),
    );
    let classes = "class = [{ name = 'urgent', match.dst_port = 2 }, { name = 'rest', priority = 1 }]";
    let (transmitted, report, _) =
        run_replay(&env, &format!("rate = '1Mbit'\nscheduler = 'priority'\n{classes}"));
    assert_eq!(
        [
            (transmitted[0].timestamp_ns, transmitted[0].parse_port_and_sequence()),
            (transmitted[1].timestamp_ns, transmitted[1].parse_port_and_sequence())
        ],
        [(5_000, (2, 99)), (1_005_000, (1, 0))]
    );
    let delay = &report["ports"][1]["classes"][1]["delay_ns"];
    assert_eq!([expect_u64(&delay["min"]), expect_u64(&delay["max"])], [1_000_000, 99_000_000]);
    assert_near(expect_u64(&delay["p50"]) as f64, 50e6, 0.002, "the median");
}

#[test]
fn backward_timestamp_jump_preserves_intervals_and_warns_once() {
    let env = TestEnv::new_shared();
    let times =
        [1, 40 * 365 * 86_400].into_iter().chain(2..40_000).map(|seconds: u64| seconds * 1_000_000_000);
    captures::write_pcap(
        &env.resolve_path("in.pcap"),
        times.map(|ns| CapturedPacket::new(ns, build_udp_frame(1, 60, 0))),
    );
    let (transmitted, _, log) = run_replay(&env, "");
    assert_eq!(
        (transmitted.len(), transmitted[39_999].timestamp_ns),
        (40_000, transmitted[1].timestamp_ns + 39_997_000_000_000)
    );
    assert_eq!(log.matches("run backwards").count(), 1, "{log}");
}

#[test]
fn gzipped_and_truncated_captures_are_read() {
    let env = TestEnv::new_shared();
    let packets: Vec<CapturedPacket> =
        (0..5000).map(|index| CapturedPacket::new(index.into(), build_udp_frame(1, 700, index))).collect();
    captures::write_pcap(&env.resolve_path("in.pcap"), packets.clone());
    let plain = fs::read(env.resolve_path("in.pcap")).unwrap();
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(&plain).unwrap();
    env.write_file("in.pcap", gzip.finish().unwrap());
    assert_eq!(run_replay(&env, "").0, packets);

    env.write_file("in.pcap", &plain[..plain.len() - 100]);
    let (transmitted, _, log) = run_replay(&env, "");
    assert!(transmitted == packets[..4999] && log.contains("ends in the middle"), "{log}");
    env.write_file("in.pcap", &plain[..24]);
    assert_eq!(run_replay(&env, "").0, []);
}

#[test]
fn non_ethernet_link_types_get_ethernet_header() {
    let env = TestEnv::new_shared();
    let ip = build_udp_frame(7, 80, 0).split_off(14);
    let cooked = [0, 0, 0, 1, 0, 6, 2, 0, 0, 0, 0, 9, 0, 0, 8, 0];
    let cooked2 = [8, 0, 0, 0, 0, 0, 0, 3, 0, 1, 0, 6, 2, 0, 0, 0, 0, 9, 0, 0];
    for (link, header) in
        [(101u32, &[][..]), (0, &[2, 0, 0, 0]), (108, &[0, 0, 0, 2]), (113, &cooked), (276, &cooked2)]
    {
        let data = [header, &ip].concat();
        let file = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, link, 1, 0, data.len() as u32, data.len() as u32];
        env.write_file("in.pcap", [file.map(u32::to_le_bytes).as_flattened(), &data].concat());
        let (transmitted, report, _) = run_replay(&env, "class = [{ name = 'seven', match.dst_port = 7 }]");
        assert_eq!(
            (&transmitted[0].data[12..14], &transmitted[0].data[14..], transmitted[0].original_length),
            (&[8, 0][..], &ip[..], 80),
            "{link}"
        );
        assert_eq!(report["ports"][1]["classes"][0]["tx_packets"], 1);
    }
}

#[test]
fn invalid_arguments_are_rejected_without_modifying_files() {
    let env = TestEnv::new_shared();
    env.write_file("c.toml", format_cross_connect(""));
    env.write_file("r.json", "kept");
    env.write_file("in.pcap", "not a capture, but long enough to have been one");
    env.run_command(REPLAY_COMMAND).assert_failure(2, "not a pcap");
    captures::write_pcap(&env.resolve_path("in.pcap"), [CapturedPacket::new(0, build_udp_frame(1, 60, 0))]);
    for (arguments, cause) in [
        ("--in c=in.pcap", "unknown port"),
        ("--in in.pcap", "PORT=FILE"),
        ("--in a=absent.pcap", "absent.pcap"),
        ("--in a=in.pcap --out b=./in.pcap", "also an input"),
        ("--in a=in.pcap --out a=x.pcap --out b=x.pcap", "another output"),
        ("--in a=in.pcap --out b=nowhere/x.pcap", "cannot write"),
    ] {
        env.run_command(&format!("fairswitch-lab replay c.toml --report r.json {arguments}"))
            .assert_failure(2, cause);
    }
    assert_eq!(fs::read_to_string(env.resolve_path("r.json")).unwrap(), "kept");
    assert_eq!(fs::read_dir(env.resolve_path("")).unwrap().count(), 3);
}

/// Returns tshark's link type, length and MD5 hash of each packet in the capture at `path`.
fn dissect_with_tshark(path: &std::path::Path) -> Vec<String> {
    let fields =
        "-o frame.generate_md5_hash:TRUE -n -T fields -e frame.encap_type -e frame.len -e frame.md5_hash";
    run_to_completion(Command::new("tshark").args(fields.split(' ')).arg("-r").arg(path))
        .assert_success()
        .stdout
        .lines()
        .map(String::from)
        .collect()
}

#[test]
fn public_captures_replay_unchanged() {
    let env = TestEnv::new_shared();
    let Some(directory) = crate::support::prerequisites::find_capture_directory() else { return };
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let paths: Vec<_> = paths
        .filter(|path| path.extension().is_some_and(|extension| extension == "pcap" || extension == "pcapng"))
        .collect();
    assert!(!paths.is_empty());
    for path in paths {
        env.write_file("in.pcap", fs::read(&path).unwrap());
        run_replay(&env, "mtu = 9000\nclass = [{ name = 'web', match.dst_port = 80 }]");
        let before = dissect_with_tshark(&path);
        let after = dissect_with_tshark(&env.resolve_path("out.pcap"));
        assert_eq!(before.len(), after.len(), "{path:?}");
        for (before, after) in before.iter().zip(&after).filter(|(before, _)| before.starts_with("1\t")) {
            assert_eq!(before, after, "{path:?}");
        }
    }
}

#[test]
fn replay_terminates_with_permanently_bad_channel() {
    let env = TestEnv::new_shared();
    captures::write_pcap(
        &env.resolve_path("in.pcap"),
        (0..3).map(|index| CapturedPacket::new(index, build_udp_frame(1, 100, 0))),
    );
    let class = "class = [{ name = 'far', channel.outages = [['0s', '1000h']] }]";
    let (_, report, log) = run_replay(&env, &format!("rate = '1Gbit'\nscheduler = 'priority-fifo'\n{class}"));
    assert_eq!(expect_u64(&report["ports"][1]["classes"][0]["queued_packets"]), 3);
    assert!(log.contains("a channel stays bad"), "{log}");
}
