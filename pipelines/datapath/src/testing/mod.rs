//! Frames for the tests of this crate and of the crates above it.

pub mod multicast;

use etherparse::PacketBuilder;

use crate::packet::HeapPacket;

/// A packet without a label.
pub type TestPacket = HeapPacket<()>;

/// Builds a 60-byte IPv4 UDP frame. `ports` are the source and destination ports.
pub fn build_udp4_frame(source: [u8; 4], destination: [u8; 4], ports: (u16, u16)) -> Vec<u8> {
    let mut frame = Vec::new();
    let builder =
        PacketBuilder::ethernet2([2, 0, 0, 0, 0, 1], [2, 0, 0, 0, 0, 2]).ipv4(source, destination, 64);
    builder.udp(ports.0, ports.1).write(&mut frame, &[0; 18]).unwrap();
    frame
}

/// Builds an 80-byte IPv6 UDP frame. `ports` are the source and destination ports.
pub fn build_udp6_frame(source: &str, destination: &str, ports: (u16, u16)) -> Vec<u8> {
    let [source, destination] =
        [source, destination].map(|text| text.parse::<std::net::Ipv6Addr>().unwrap().octets());
    let mut frame = Vec::new();
    let builder =
        PacketBuilder::ethernet2([2, 0, 0, 0, 0, 1], [2, 0, 0, 0, 0, 2]).ipv6(source, destination, 64);
    builder.udp(ports.0, ports.1).write(&mut frame, &[0; 18]).unwrap();
    frame
}

/// Returns a copy of `frame` with `bytes` inserted at `offset`.
pub fn insert_bytes(frame: &[u8], offset: usize, bytes: &[u8]) -> Vec<u8> {
    [&frame[..offset], bytes, &frame[offset..]].concat()
}
