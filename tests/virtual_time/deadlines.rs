//! Due-date tags, channel outages and video frames in `replay` and `sim`.

use crate::support::{
    TestEnv, assert_simulation_packet_conservation,
    captures::{self, CapturedPacket, build_udp_frame},
    configs::format_cross_connect,
    expect_array, expect_f64, expect_u64,
    replay::run_replay,
    resolve_project_path,
};

/// Returns `frame` with a due-date tag of `value` after its MAC addresses.
fn insert_due_date_tag(frame: &[u8], value: [u8; 2]) -> Vec<u8> {
    [&frame[..12], &[0x88, 0xb5], &value, &frame[12..]].concat()
}

#[test]
fn due_date_tag_is_added_trusted_and_stripped_only_where_configured() {
    let env = TestEnv::new_shared();
    let voice = build_udp_frame(1, 97, 0);
    let data = build_udp_frame(2, 101, 1);
    let forged = insert_due_date_tag(&data, [0xff, 0xff]);
    captures::write_pcap(
        &env.resolve_path("in.pcap"),
        [&voice, &voice, &data, &forged].map(|frame| CapturedPacket::new(0, frame.clone())),
    );
    let format_class = |keys| {
        format!(
            "rate = '1Mbit'\nscheduler = 'jedd'\nadmission = 'warn'\nclass = [{{ name = 'voice', match.dst_port = 1, {keys} }}]"
        )
    };
    let (sent, ..) = run_replay(&env, &format!("due_date_tag = true\n{}", format_class("delay = '6ms'")));
    // 6 ms is 3750 * 2^4 * 100 ns. The second packet starts a millisecond later, since the tag counts in the cost.
    let expected = [
        insert_due_date_tag(&voice, [0xea, 0x64]),
        insert_due_date_tag(&voice, [0xc3, 0x54]),
        data.clone(),
        insert_due_date_tag(&forged, [0, 0]),
    ];
    assert!(sent.iter().map(|packet| &packet.data).eq(&expected));

    captures::write_pcap(&env.resolve_path("in.pcap"), sent);
    assert!(
        run_replay(&env, &format_class("delay = '6ms'")).0.iter().map(|packet| &packet.data).eq(&expected)
    );
    env.write_file(
        "c.toml",
        format_cross_connect(&format_class("delay = '4ms', jitter = '3ms'")).replacen(
            "forward_to",
            "due_date_tag = true\nforward_to",
            1,
        ),
    );
    env.run_command("fairswitch-lab replay c.toml --in a=in.pcap --out b=out.pcap").assert_success();
    let received = captures::read_pcap(&env.resolve_path("out.pcap"));
    assert!(received.iter().map(|packet| &packet.data).eq([&data, &forged, &voice, &voice]));
    assert_eq!(received[2].timestamp_ns, 7_000_000);
}

#[test]
fn scenario_reports_outages_and_failed_transmissions() {
    let env = TestEnv::new_shared();
    env.write_file("s.toml", std::fs::read(resolve_project_path("conf/scenarios/wdfq-shares.toml")).unwrap());
    env.run_command("fairswitch-lab sim s.toml --report r.json --html page.html").assert_success();
    let run = &env.read_json("r.json")["runs"][0];
    assert_simulation_packet_conservation(run);
    assert_eq!(
        expect_array(&run["classes"][0]["outages_s"][0]).iter().map(expect_f64).collect::<Vec<_>>(),
        [2.0, 3.0]
    );
    assert!(expect_u64(&run["switches"][0]["ports"][1]["classes"][0]["channel"]["failed_tries"]) > 700);
}

#[test]
fn jitter_delayed_video_frames_are_not_dropped_at_low_load() {
    let env = TestEnv::new_shared();
    let scenario = resolve_project_path("conf/scenarios/mgfq-video.toml");
    let flags = "--set duration=2s --set source.loose.count=5 --seeds 3 --report r.json";
    env.run_command(&format!("fairswitch-lab sim {} {flags}", scenario.display())).assert_success();
    let metrics = &env.read_json("r.json")["points"][0]["results"][0]["figures"];
    let [complete_frames, sent] =
        ["whole", "sent"].map(|count| expect_f64(&metrics[format!("frames.B.{count}")]["mean"]));
    assert!(complete_frames > 0.97 * sent, "{complete_frames} of {sent}");
}
