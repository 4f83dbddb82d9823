//! GRE, IP-in-IP, GTP-U, VXLAN and Geneve packets, through flow queueing and as the kernel's offloaded frames.
#![no_main]

use fairswitch_fuzz::{build_multicast_frame, segment_and_coalesce};

fairswitch_fuzz::frames_target!(fairswitch_fuzz::BRIDGE_CONFIG, |bytes| {
    let Some((&[kind, start], inner)) = bytes.split_first_chunk() else { return Vec::new() };
    let udp = |port: u16| {
        let header = [port, port, 8 + inner.len() as u16, 0].map(u16::to_be_bytes);
        (17, [header.as_flattened(), inner].concat())
    };
    let (protocol, payload) = match kind % 6 {
        bare @ 0..3 => ([47, 4, 41][usize::from(bare)], inner.to_vec()),
        in_udp => udp([2152, 4789, 6081][usize::from(in_udp - 3)]),
    };
    let frame = build_multicast_frame(kind & 0x80 != 0, protocol, &payload);
    // This header asks for TCP segments of 16 bytes, with the TCP header at `start`.
    segment_and_coalesce(&[1, if kind & 0x40 == 0 { 1 } else { 4 }, 0, 0, 16, 0, start, 0, 16, 0], &frame);
    frame
});
