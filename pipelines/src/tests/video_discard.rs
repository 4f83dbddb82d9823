//! Tests of dropping RTP video by whole frames, lowest priority first.

use std::collections::BTreeMap;

use fairswitch_datapath::testing::build_udp4_frame;
use fairswitch_units::Time;
use rand::{Rng, SeedableRng};

use crate::tests::fixture::{PortFixture, time_from_ms};

const KEY: u8 = 0x65;
const REFERENCE: u8 = 0x41;
const DISPOSABLE: u8 = 0x01;

/// Builds an RTP packet of `stream` with `timestamp` that starts a fragment of an H.264 NAL unit with the header
/// `unit`. Its DSCP reflects the unit's priority.
fn build_rtp_frame(stream: u32, timestamp: u32, unit: u8) -> Vec<u8> {
    let mut frame = build_udp4_frame([1; 4], [2; 4], (3, 4));
    let words = [0x8060_0000, timestamp, stream].map(u32::to_be_bytes);
    frame[42..56].copy_from_slice(&[words.as_flattened(), &[unit & 0x60 | 28, unit & 0x1f]].concat());
    frame[15] = 4 * match unit {
        KEY => 34,
        REFERENCE => 36,
        _ => 38,
    };
    frame
}

/// Offers one four-packet video frame for each NAL header in `units` to a port with the TOML keys `port` and `class`.
/// Returns the indexes of the delivered frames, and panics if one is incomplete.
fn list_delivered_frames(port: &str, class: &str, units: &[u8]) -> Vec<usize> {
    let mut fixture = PortFixture::new(
        &format!("rate = '8Mbit'\nscheduler = 'mgfq'\nadmission = 'warn'\nperiod = '100us'\n{port}"),
        &[class],
    );
    for (frame, &unit) in units.iter().enumerate() {
        (0..4)
            .for_each(|_| fixture.offer_frame(0, 1000, &build_rtp_frame(1, frame as u32, unit), Time::ZERO));
    }
    fixture.drain();
    fixture.build_checked_report();
    let frames: Vec<usize> = fixture.tx_order.iter().map(|packet| packet / 4).collect();
    frames
        .chunk_by(|a, b| a == b)
        .map(|packets| (packets.len() == 4).then_some(packets[0]).expect("a broken frame"))
        .collect()
}

#[test]
fn unstarted_frames_are_dropped_lowest_priority_first() {
    let units = [REFERENCE, DISPOSABLE, DISPOSABLE, KEY, REFERENCE, DISPOSABLE, KEY];
    for kind in ["h264", "dscp"] {
        assert_eq!(
            list_delivered_frames("", &format!("frames = '{kind}'\nlimit = 14"), &units),
            [0, 3, 6],
            "{kind}"
        );
        assert_eq!(
            list_delivered_frames("", &format!("frames = '{kind}'\ndelay = '13ms'"), &units),
            [0, 3, 6],
            "{kind}"
        );
        assert_eq!(
            list_delivered_frames("", &format!("frames = '{kind}'\ndelay = '30ms'"), &units).len(),
            7,
            "{kind}"
        );
    }
}

#[test]
fn drop_discards_remainder_of_frame_without_leaking_records() {
    let mut rng = rand_pcg::Pcg64::seed_from_u64(9);
    let classes = [
        "frames = 'h264'\ndelay = '4ms'\npolice = { rate = '60Mbit', burst = '30KB' }",
        "frames = 'dscp'\nlimit = 40",
        "weight = 3",
    ];
    let mut fixture =
        PortFixture::new("rate = '100Mbit'\nscheduler = 'dmgfq'\nadmission = 'warn'\nbuffer = 64", &classes);
    let mut frames: BTreeMap<(usize, u32, u32), Vec<usize>> = BTreeMap::new();
    let mut latest = vec![(0, KEY); 20_000];
    for packet in 0..300_000 {
        // Most packets belong to 12 streams; the others to more streams than the table holds.
        let stream =
            if rng.random_bool(0.8) { rng.random_range(0..12) } else { rng.random_range(12..latest.len()) };
        if stream >= 12 || rng.random_bool(0.2) {
            latest[stream] = (latest[stream].0 + 1, [KEY, REFERENCE, DISPOSABLE][rng.random_range(0..3)]);
        }
        let class = stream % 3;
        let (timestamp, unit) = latest[stream];
        fixture.offer_frame(
            class,
            rng.random_range(100..1500),
            &build_rtp_frame(stream as u32, timestamp, unit),
            Time(packet as u64 * 40_000),
        );
        frames.entry((class, stream as u32, timestamp)).or_default().push(packet);
    }
    fixture.run_until(time_from_ms(20_000));
    assert!(
        fixture.count_drops(0, "frame") > 1000
            && fixture.count_drops(1, "frame") > 1000
            && fixture.count_drops(2, "frame") == 0
    );
    for (_, packets) in frames.iter().filter(|((class, ..), _)| *class < 2) {
        assert!(
            packets.iter().map(|&packet| fixture.offered[packet].tx_start_time.is_none()).is_sorted(),
            "part of a frame was sent after a drop"
        );
    }
    assert!(fixture.egress.each()[0].are_video_frames_released());
}

#[test]
fn frame_boundaries_and_types_match_tshark() {
    use fairswitch_datapath::wire::{FrameImportance, RtpPacket};
    let Some(directory) = crate::tests::prerequisites::find_capture_directory() else { return };
    let path = directory.join("rtp-video-h264.pcap");
    let mut actual: Vec<(u32, usize, Option<FrameImportance>)> = Vec::new();
    for packet in pcap_file::pcap::PcapReader::new(std::fs::File::open(&path).unwrap()).unwrap() {
        let packet = packet.unwrap();
        let rtp = RtpPacket::parse(packet.data(), packet.data().len(), 0).unwrap();
        actual.push((rtp.timestamp, 1, rtp.get_h264_importance()));
    }
    let options = "-n -d udp.port==1-65535,rtp -o h264.dynamic.payload.type:96-127 -T fields -e rtp.timestamp -e h264.slice_type -e h264.nal_nri -e h264.profile_idc";
    let output =
        std::process::Command::new("tshark").args(options.split(' ')).arg("-r").arg(&path).output().unwrap();
    // tshark goes by the slice header, which we do not read: types 2 and 7 are I slices. One
    // timestamp has parameter sets and no slice; tshark shows those by their profile.
    let expected = String::from_utf8(output.stdout)
        .unwrap()
        .lines()
        .map(|line| {
            let [timestamp, slices, reference, profile] = line.split('\t').collect::<Vec<_>>()[..] else {
                panic!("{line}")
            };
            let importance = match slices.split(',').next() {
                Some("2" | "7") => FrameImportance::Key,
                Some("") if !profile.is_empty() => FrameImportance::Key,
                _ if reference.starts_with('0') => FrameImportance::Disposable,
                _ => FrameImportance::Reference,
            };
            (timestamp.parse().unwrap(), 1, (!slices.is_empty() || !profile.is_empty()).then_some(importance))
        })
        .collect();
    let by_frame = |packets: Vec<(u32, usize, Option<FrameImportance>)>| -> Vec<_> {
        packets
            .chunk_by(|a, b| a.0 == b.0)
            .map(|frame| (frame[0].0, frame.len(), frame.iter().filter_map(|packet| packet.2).max()))
            .collect()
    };
    let actual = by_frame(actual);
    let expected = by_frame(expected);
    assert!(actual.len() > 100 && actual.iter().any(|frame| frame.2 == Some(FrameImportance::Key)));
    assert_eq!(actual, expected);
}

#[test]
fn frame_priority_ignores_local_remarking_and_due_date_tag() {
    let units = [REFERENCE, DISPOSABLE, DISPOSABLE, KEY, REFERENCE, DISPOSABLE, KEY];
    assert_eq!(
        list_delivered_frames("", "frames = 'dscp'\nlimit = 14\nset_dscp = 'af41'", &units),
        [0, 3, 6]
    );
    assert_eq!(
        list_delivered_frames("due_date_tag = true", "frames = 'h264'\nlimit = 14\ndelay = '30ms'", &units),
        [0, 3, 6]
    );
}

#[test]
fn policed_packet_discards_its_frame_when_another_ends_in_same_burst() {
    let class = "frames = 'h264'\npolice = { rate = '1kbit', burst = 1000 }";
    let mut fixture = PortFixture::new("rate = '8Mbit'\nscheduler = 'mgfq'", &[class]);
    let burst = [(0, 500), (1, 900), (1, 100)]
        .map(|(frame, cost)| fixture.make_arrival(0, cost, &build_rtp_frame(1, frame, KEY)));
    fixture.egress.enqueue(burst.into_iter(), Time::ZERO);
    fixture.drain();
    assert_eq!(
        (fixture.tx_order.as_slice(), fixture.count_drops(0, "policed"), fixture.count_drops(0, "frame")),
        (&[0][..], 1, 1)
    );
}
