//! The optional features of pcap and pcapng files, and the limits on captures.

use std::io::Write;

use crate::support::{
    TestEnv,
    capture_encoder::{
        ENCODERS, ENHANCED_PACKET_BLOCK, LINKTYPE_ETHERNET, LITTLE_ENDIAN, OBSOLETE_PACKET_BLOCK,
    },
    captures::{CapturedPacket, build_udp_frame},
    configs::format_cross_connect,
    replay::run_replay,
};

const NS_PER_SECOND: u64 = 1_000_000_000;
const LINKTYPE_IEEE802_11: u16 = 105;
const IF_TSRESOL: u16 = 9;
const IF_FCSLEN: u16 = 13;
const IF_TSOFFSET: u16 = 14;
const PACKET_FLAGS: u16 = 2;

/// Replays the capture whose bytes are `file`, and returns the transmitted packets.
fn replay_file(env: &TestEnv, file: &[u8]) -> Vec<CapturedPacket> {
    env.write_file("in.pcap", file);
    run_replay(env, "").0
}

/// Compresses `bytes` into one gzip member.
fn compress_bytes(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// Asserts that `explain` and `replay` both reject `file` with `cause`.
#[track_caller]
fn assert_rejected(env: &TestEnv, file: &[u8], cause: &str) {
    env.write_file("in.pcap", file);
    env.write_file("c.toml", format_cross_connect(""));
    env.run_command("fairswitch explain c.toml b --capture in.pcap").assert_failure(2, cause);
    env.run_command("fairswitch-lab replay c.toml --in a=in.pcap").assert_failure(2, cause);
}

#[test]
fn declared_fcs_is_stripped_from_untruncated_frame() {
    let env = TestEnv::new_shared();
    let frame = build_udp_frame(1, 1514, 0);
    let with_fcs = [&frame[..], &[0xfc; 4]].concat();
    for encoder in ENCODERS {
        let encode_pcapng = |block_type, interface_options: &[u8], packet_options: &[u8]| {
            let packet = encoder.encode_packet(block_type, 0, 0, &with_fcs, packet_options);
            [encoder.encode_section(0, interface_options), packet].concat()
        };
        let flags = encoder.encode_option(PACKET_FLAGS, 4 << 5 | 1, 4);
        let files = [
            encoder.encode_pcap(0x2400_0001, &with_fcs, 1518, 1518),
            encode_pcapng(ENHANCED_PACKET_BLOCK, &encoder.encode_option(IF_FCSLEN, 4, 1), &[]),
            encode_pcapng(ENHANCED_PACKET_BLOCK, &encoder.encode_option(IF_FCSLEN, 32, 1), &[]),
            encode_pcapng(ENHANCED_PACKET_BLOCK, &[], &flags),
            encode_pcapng(OBSOLETE_PACKET_BLOCK, &[], &flags),
        ];
        for (index, file) in files.iter().enumerate() {
            assert!(
                replay_file(&env, file) == [CapturedPacket::new(0, frame.clone())],
                "{encoder:?}, file {index}"
            );
        }
        let truncated = replay_file(&env, &encoder.encode_pcap(0x2400_0001, &frame[..96], 96, 1518));
        assert_eq!(
            truncated,
            [CapturedPacket { timestamp_ns: 0, data: frame[..96].to_vec(), original_length: 1514 }]
        );
    }
}

#[test]
fn timestamps_use_interface_resolution_and_offset() {
    let env = TestEnv::new_shared();
    for encoder in ENCODERS {
        for (resolution, ticks) in
            [(0x80 | 10, 3 << 9), (0x80 | 32, 3 << 31), (3, 1500), (12, 1_500_000_000_000)]
        {
            let options = [
                encoder.encode_option(IF_TSRESOL, resolution, 1),
                encoder.encode_option(IF_TSOFFSET, 1000, 8),
            ];
            let packet =
                encoder.encode_packet(ENHANCED_PACKET_BLOCK, 0, ticks, &build_udp_frame(1, 60, 0), &[]);
            let output = replay_file(&env, &[encoder.encode_section(0, &options.concat()), packet].concat());
            assert_eq!(
                output[0].timestamp_ns,
                1001 * NS_PER_SECOND + NS_PER_SECOND / 2,
                "{encoder:?}, if_tsresol = {resolution:#x}"
            );
        }
    }
}

#[test]
fn obsolete_and_simple_packet_blocks_are_read_in_both_byte_orders() {
    let env = TestEnv::new_shared();
    let frame = build_udp_frame(1, 101, 0);
    let mut file = Vec::new();
    let mut expected = Vec::new();
    for (encoder, seconds) in ENCODERS.into_iter().zip([5, 6]) {
        file.extend(encoder.encode_section(61, &[]));
        file.extend(encoder.encode_interface(LINKTYPE_ETHERNET, 0, &encoder.encode_option(IF_TSRESOL, 0, 1)));
        file.extend(encoder.encode_packet(OBSOLETE_PACKET_BLOCK, 1, seconds, &frame, &[]));
        file.extend(encoder.encode_simple_packet(&frame[..61], 101));
        expected.push(CapturedPacket::new(seconds * NS_PER_SECOND, frame.clone()));
        expected.push(CapturedPacket {
            timestamp_ns: seconds * NS_PER_SECOND,
            data: frame[..61].to_vec(),
            original_length: 101,
        });
    }
    assert_eq!(replay_file(&env, &file), expected);
}

#[test]
fn packet_numbers_include_other_link_types() {
    let env = TestEnv::new_shared();
    let blocks = [
        LITTLE_ENDIAN.encode_section(0, &[]),
        LITTLE_ENDIAN.encode_interface(LINKTYPE_IEEE802_11, 0, &[]),
        LITTLE_ENDIAN.encode_packet(ENHANCED_PACKET_BLOCK, 1, 0, &[0; 60], &[]),
        LITTLE_ENDIAN.encode_packet(ENHANCED_PACKET_BLOCK, 0, 0, &build_udp_frame(1, 60, 0), &[]),
    ];
    env.write_file("in.pcap", blocks.concat());
    env.write_file("c.toml", format_cross_connect(""));
    let output = env.run_command("fairswitch explain c.toml b --capture in.pcap").assert_success().stdout;
    assert!(output.contains("the first is number 2"), "{output}");
}

#[test]
fn corrupt_length_is_rejected_not_treated_as_eof() {
    let env = TestEnv::new_shared();
    let packet = LITTLE_ENDIAN.encode_packet(ENHANCED_PACKET_BLOCK, 0, 0, &build_udp_frame(1, 60, 0), &[]);
    let mut corrupt_packet = packet.clone();
    corrupt_packet[20] = 200;
    let file = [LITTLE_ENDIAN.encode_section(0, &[]), corrupt_packet, packet].concat();
    assert_rejected(&env, &file, "a block is shorter than its contents");
    assert_rejected(&env, &LITTLE_ENDIAN.encode_pcap(1, &[0; 600], 300_000, 60), "limit of 262144");
}

#[test]
fn capture_exceeding_limit_is_rejected_with_limit_value() {
    let env = TestEnv::new_shared();
    let encoder = LITTLE_ENDIAN;
    // A gzip file may consist of several members, so a large one is built by repetition.
    let encode_file = |block: Vec<u8>, block_count: usize, member_count: usize| {
        let members = compress_bytes(&block.repeat(block_count)).repeat(member_count);
        [compress_bytes(&encoder.encode_section(0, &[])), members].concat()
    };
    let cases = [
        (encode_file(encoder.encode_simple_packet(&[0; 60], 60), 10_000, 1000), "is 500000 or 256 MiB"),
        (encode_file(encoder.encode_simple_packet(&[0; 60_000], 60_000), 10, 1000), "is 500000 or 256 MiB"),
        (
            encode_file(encoder.encode_interface(LINKTYPE_ETHERNET, 0, &[]), 1000, 100),
            "limit of 65536 interfaces",
        ),
        (encode_file(encoder.encode_simple_packet(&vec![0; 300_000], 300_000), 1, 1), "limit of 262144"),
        (encode_file(encoder.encode_block(0x99, &vec![0; 17 << 20]), 1, 1), "limit of 16 MiB"),
    ];
    for (file, cause) in cases {
        assert_rejected(&env, &file, cause);
    }
}
