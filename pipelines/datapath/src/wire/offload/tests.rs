use etherparse::PacketBuilder;
use rand::{Rng, SeedableRng};

use super::*;
use crate::wire::checksum;

/// Builds the packet that a host without offloads would send for `payload`, at `offset` in its stream.
fn build_packet(ipv6: bool, tcp: bool, payload: &[u8], offset: usize, id: u16, is_last: bool) -> Vec<u8> {
    let builder = PacketBuilder::ethernet2([2; 6], [4; 6]);
    let builder = if ipv6 { builder.ipv6([1; 16], [2; 16], 9) } else { builder.ipv4([1; 4], [2; 4], 9) };
    let mut frame = Vec::new();
    match (tcp, is_last) {
        (false, _) => builder.udp(5, 6).write(&mut frame, payload),
        (true, false) => {
            builder.tcp(5, 6, (u32::MAX - 999).wrapping_add(offset as u32), 7).write(&mut frame, payload)
        }
        (true, true) => builder
            .tcp(5, 6, (u32::MAX - 999).wrapping_add(offset as u32), 7)
            .psh()
            .fin()
            .write(&mut frame, payload),
    }
    .unwrap();
    if !ipv6 {
        let mut header = etherparse::Ipv4Header::from_slice(&frame[14..]).unwrap().0;
        header.identification = id;
        header.header_checksum = header.calc_header_checksum();
        frame[14..34].copy_from_slice(&header.to_bytes());
    }
    frame
}

fn segment_frame(offload: VirtioNetHeader, frame: &[u8]) -> Option<Vec<Vec<u8>>> {
    let plan = offload.plan_segmentation(frame)?;
    let segment = |index| {
        let mut out = vec![0; plan.get_segment_length(index)];
        plan.write_segment(frame, index, &mut out);
        out
    };
    Some((0..plan.count_segments()).map(segment).collect())
}

#[test]
fn segments_match_packets_built_without_offloads() {
    let payload: Vec<u8> = (0..30_001).map(|n| (n % 251) as u8).collect();
    for (ipv6, tcp, segment) in [
        (false, true, 1448),
        (true, true, 1001),
        (false, false, 1200),
        (true, false, 1200),
        (false, true, 0),
        (true, false, 0),
    ] {
        let mut frame = build_packet(ipv6, tcp, &payload, 0, 0, true);
        let start = if ipv6 { 54 } else { 34 };
        let field = if tcp { 16 } else { 6 };
        let pseudo_header = checksum::compute_sum(
            (frame.len() - start) as u32 + if tcp { 6 } else { 17 },
            &frame[if ipv6 { 22 } else { 26 }..start],
        );
        write_be16(&mut frame, start + field, pseudo_header);
        let size = if segment == 0 { payload.len() } else { segment };
        let expected = payload.chunks(size).enumerate().map(|(n, chunk)| {
            build_packet(ipv6, tcp, chunk, n * size, n as u16, (n + 1) * size >= payload.len())
        });
        assert!(
            segment_frame(build_offload(Some((start, field)), segment), &frame)
                .unwrap()
                .into_iter()
                .eq(expected),
            "{ipv6} {tcp} {segment}"
        );
    }
}

#[test]
fn inconsistent_offload_header_is_rejected_without_panic() {
    let mut rng = rand_pcg::Pcg64::seed_from_u64(10);
    let frames =
        [build_packet(false, true, &[1; 90], 0, 0, true), build_packet(true, false, &[1; 90], 0, 0, true)];
    let rejected = (0..200_000).filter(|n| {
        let mut frame = frames[n % 2].clone();
        frame[rng.random_range(12..70)] = rng.random();
        frame.truncate(rng.random_range(0..200));
        let checksum = Some((
            [34, 54, rng.random_range(0..200)][rng.random_range(0..3)],
            [6, 16, 8][rng.random_range(0..3)],
        ));
        segment_frame(build_offload(if n % 5 > 0 { checksum } else { None }, rng.random_range(0..50)), &frame)
            .is_none()
    });
    assert!((1..200_000).contains(&rejected.count()));
}

fn build_offload(checksum: Option<(usize, usize)>, segment: usize) -> VirtioNetHeader {
    let is_udp = checksum.is_some_and(|(_, field)| field == UDP_CHECKSUM_OFFSET);
    VirtioNetHeader { checksum_offsets: checksum, gso_size: segment, is_udp, has_classic_ecn: false }
}

fn build_payload() -> Vec<u8> {
    (0..20_000).map(|n| (n % 251) as u8).collect()
}

/// Returns the header and the GSO frame that a kernel would deliver for [`build_payload`], and the expected segments.
fn build_gso_frame(ipv6: bool, tcp: bool) -> (VirtioNetHeader, Vec<u8>, Vec<Vec<u8>>) {
    let payload = build_payload();
    let start = if ipv6 { 54 } else { 34 };
    let field = if tcp { 16 } else { 6 };
    let mut frame = build_packet(ipv6, tcp, &payload, 0, 0, true);
    let length_and_protocol = (frame.len() - start) as u32 + if tcp { 6 } else { 17 };
    let pseudo_header = checksum::compute_sum(length_and_protocol, &frame[if ipv6 { 22 } else { 26 }..start]);
    write_be16(&mut frame, start + field, pseudo_header);
    let build_segment =
        |(n, chunk)| build_packet(ipv6, tcp, chunk, n * 1200, n as u16, (n + 1) * 1200 >= payload.len());
    (
        build_offload(Some((start, field)), 1200),
        frame,
        payload.chunks(1200).enumerate().map(build_segment).collect(),
    )
}

const PROTOCOL_COMBINATIONS: [(bool, bool); 4] = [(false, true), (true, true), (false, false), (true, false)];

#[test]
fn lro_frame_is_segmented_regardless_of_checksum_field() {
    for (ipv6, tcp) in PROTOCOL_COMBINATIONS {
        let (offload, mut frame, packets) = build_gso_frame(ipv6, tcp);
        let (start, field) = offload.checksum_offsets.unwrap();
        write_be16(&mut frame, start + field, 0x1234);
        // The flag is DATA_VALID.
        let [low, high] = 1200u16.to_ne_bytes();
        let header = [
            2,
            [[GSO_UDP_L4; 2], [GSO_TCPV4, GSO_TCPV6]][usize::from(tcp)][usize::from(ipv6)],
            0,
            0,
            low,
            high,
            0,
            0,
            0,
            0,
        ];
        assert!(segment_frame(VirtioNetHeader::parse(&header), &frame).unwrap() == packets, "{ipv6} {tcp}");
    }
}

#[test]
fn tunneled_tcp_lro_frame_is_not_segmented_as_outer_udp() {
    assert!(
        segment_frame(
            build_offload(None, 1200),
            &encapsulate_frame("vxlan", &build_gso_frame(false, true).1, 0)
        )
        .is_none()
    );
}

/// Encapsulates `inner` in a tunnel of `kind`, with IPv4 identification `id` and full tunnel checksums.
fn encapsulate_frame(kind: &str, inner: &[u8], id: u16) -> Vec<u8> {
    let builder = PacketBuilder::ethernet2([6; 6], [8; 6]);
    let mut frame = Vec::new();
    let builder =
        if kind == "geneve" { builder.ipv6([3; 16], [4; 16], 9) } else { builder.ipv4([3; 4], [4; 4], 9) };
    match kind {
        "vxlan" | "bare vxlan" => {
            builder.udp(7, 8472).write(&mut frame, &[&[8, 0, 0, 0, 0, 0, 1, 0], inner].concat())
        }
        "geneve" => {
            let header = [1, 0, 0x65, 0x58, 0, 0, 1, 0, 1, 2, 3, 0];
            builder.udp(7, 6081).write(&mut frame, &[&header, inner].concat())
        }
        "gre" => {
            let mut gre = [&[0x80, 0, inner[12], inner[13], 0, 0, 0, 0], &inner[14..]].concat();
            let sum = !checksum::compute_sum(0, &gre);
            write_be16(&mut gre, 4, sum);
            builder.write(&mut frame, 47.into(), &gre)
        }
        _ => builder.write(&mut frame, if inner[12] == 8 { 4 } else { 41 }.into(), &inner[14..]),
    }
    .unwrap();
    if kind == "bare vxlan" {
        write_be16(&mut frame, 40, 0);
    }
    if kind != "geneve" {
        let mut header = etherparse::Ipv4Header::from_slice(&frame[14..]).unwrap().0;
        header.identification = id;
        header.header_checksum = header.calc_header_checksum();
        frame[14..34].copy_from_slice(&header.to_bytes());
    }
    frame
}

#[test]
fn tunneled_frame_segments_into_valid_tunneled_packets() {
    for kind in ["vxlan", "bare vxlan", "geneve", "gre", "ipip"] {
        for (ipv6, tcp) in PROTOCOL_COMBINATIONS {
            let (plain, inner, packets) = build_gso_frame(ipv6, tcp);
            let frame = encapsulate_frame(kind, &inner, 0);
            let checksum =
                plain.checksum_offsets.map(|(start, field)| (start + frame.len() - inner.len(), field));
            let expected: Vec<_> =
                packets.iter().zip(0..).map(|(packet, id)| encapsulate_frame(kind, packet, id)).collect();
            assert!(
                segment_frame(VirtioNetHeader { checksum_offsets: checksum, ..plain }, &frame).unwrap()
                    == expected,
                "{kind} {ipv6} {tcp}"
            );
        }
    }
}

fn segment_with_partial_checksums(
    offload: VirtioNetHeader,
    frame: &[u8],
) -> Vec<(Vec<u8>, Option<PartialChecksum>)> {
    let plan = offload.plan_segmentation(frame).unwrap();
    let segment = |index| {
        let mut out = vec![0; plan.get_segment_length(index)];
        let partial = plan.write_segment_with_partial_checksum(frame, index, &mut out);
        (out, partial.map(|partial| PartialChecksum::from_bits(partial.to_bits())))
    };
    (0..plan.count_segments()).map(segment).collect()
}

/// Coalesces `packets` into the frames that the kernel would receive.
fn coalesce_segments(mut packets: &[(Vec<u8>, Option<PartialChecksum>)]) -> Vec<(VirtioNetHeader, Vec<u8>)> {
    let mut frames = Vec::new();
    while let [(first, partial), others @ ..] = packets {
        let mut gso_frame = GsoFrame::new(first, first.len(), *partial);
        let count = 1 + others
            .iter()
            .take_while(|(frame, partial)| gso_frame.try_append(frame, frame.len(), *partial))
            .count();
        gso_frame.finalize_headers();
        let (header, headers) = gso_frame.prefix().split_first_chunk().unwrap();
        let payloads =
            packets[..count].iter().flat_map(|(frame, _)| &frame[gso_frame.get_shared_header_length()..]);
        frames.push((VirtioNetHeader::parse(header), headers.iter().chain(payloads).copied().collect()));
        packets = &packets[count..];
    }
    frames
}

#[test]
fn coalescing_all_segments_restores_original_frame() {
    for (ipv6, tcp) in PROTOCOL_COMBINATIONS {
        let (offload, frame, _) = build_gso_frame(ipv6, tcp);
        let [(coalesced_offload, coalesced)] =
            &coalesce_segments(&segment_with_partial_checksums(offload, &frame))[..]
        else {
            panic!("{ipv6} {tcp}")
        };
        assert!(
            *coalesced == frame
                && (coalesced_offload.checksum_offsets, coalesced_offload.gso_size)
                    == (offload.checksum_offsets, offload.gso_size)
        );
    }
}

#[test]
fn gso_frames_resegment_exactly_after_drops_marking_and_tagging() {
    use crate::testing::TestPacket;
    use crate::{
        packet::HeapPacket,
        wire::{push_vlan_tag, set_dscp},
    };
    let mut rng = rand_pcg::Pcg64::seed_from_u64(3);
    let mut frames = 0;
    for iteration in 0..400 {
        let (offload, frame, packets) = build_gso_frame(iteration & 1 == 1, iteration & 2 == 2);
        let mut forwarded = Vec::new();
        let mut expected = Vec::new();
        for ((segment, partial), expected_packet) in
            segment_with_partial_checksums(offload, &frame).into_iter().zip(packets)
        {
            let action = rng.random_range(0..12);
            let [segment, expected_packet] = [segment, expected_packet].map(|bytes| {
                let mut packet: TestPacket = HeapPacket::from(bytes);
                assert!(iteration & 4 == 0 || push_vlan_tag(&mut packet, [0x8100, 5]));
                assert!(action != 1 || set_dscp(&mut packet, 46).is_ok());
                packet.data.to_vec()
            });
            if action > 0 {
                forwarded.push((segment, partial));
                expected.push(expected_packet);
            }
        }
        let gso_frames = coalesce_segments(&forwarded);
        frames += gso_frames.len();
        assert!(
            gso_frames
                .iter()
                .flat_map(|(offload, frame)| segment_frame(*offload, frame).unwrap())
                .eq(expected),
            "{iteration}"
        );
    }
    assert!((800..3000).contains(&frames), "{frames}");
}

/// Returns a large TCP frame with CWR, and its offload as read from a `virtio_net_hdr` whose type has `gso_flags`.
fn build_large_frame_with_cwr(is_ipv6: bool, gso_flags: u8) -> (VirtioNetHeader, Vec<u8>) {
    let (offload, mut frame, _) = build_gso_frame(is_ipv6, true);
    let (start, field) = offload.checksum_offsets.unwrap();
    frame[start + TCP_FLAGS_OFFSET] |= CWR;
    let gso_type = if is_ipv6 { GSO_TCPV6 } else { GSO_TCPV4 };
    let fields = [0, offload.gso_size, start, field].map(|value| (value as u16).to_ne_bytes());
    let header = [&[NEEDS_CHECKSUM, gso_type | gso_flags], fields.as_flattened()].concat();
    (VirtioNetHeader::parse(&header.try_into().unwrap()), frame)
}

fn has_cwr(frame: &[u8]) -> bool {
    match etherparse::SlicedPacket::from_ethernet(frame).unwrap().transport {
        Some(etherparse::TransportSlice::Tcp(tcp)) => tcp.cwr(),
        other => panic!("expected TCP, got {other:?}"),
    }
}

#[test]
fn cwr_is_cleared_on_later_segments_only_with_gso_ecn() {
    for is_ipv6 in [false, true] {
        for (gso_flags, expected_on_later) in [(GSO_ECN, false), (0, true)] {
            let (offload, frame) = build_large_frame_with_cwr(is_ipv6, gso_flags);
            let segments = segment_frame(offload, &frame).unwrap();
            assert!(has_cwr(&segments[0]));
            let later_flags: Vec<bool> = segments[1..].iter().map(|segment| has_cwr(segment)).collect();
            assert_eq!(later_flags, [expected_on_later; 16], "gso_flags = {gso_flags:#x}");
        }
    }
}

#[test]
fn coalescing_preserves_cwr_flag_of_every_segment() {
    for is_ipv6 in [false, true] {
        for (gso_flags, expected_frame_count) in [(GSO_ECN, 1), (0, 17)] {
            let (offload, frame) = build_large_frame_with_cwr(is_ipv6, gso_flags);
            let frames = coalesce_segments(&segment_with_partial_checksums(offload, &frame));
            assert_eq!(frames.len(), expected_frame_count, "gso_flags = {gso_flags:#x}");
            let segments = frames.iter().flat_map(|(offload, frame)| segment_frame(*offload, frame).unwrap());
            assert!(segments.eq(segment_frame(offload, &frame).unwrap()), "gso_flags = {gso_flags:#x}");
        }
    }
}
