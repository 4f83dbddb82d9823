//! A packet type without heap storage, and random traffic of that type.

use etherparse::{PacketBuilder, VlanId};
use fairswitch_datapath::packet::Packet;
use fairswitch_units::{Nanos, Time};
use rand::Rng;
use rand_pcg::Pcg64;

const HEADROOM: usize = 16;

const SNAP_LENGTH: usize = 80;

/// A packet that stores its first [`SNAP_LENGTH`] bytes inline, so that it needs no heap.
#[derive(Clone)]
pub(crate) struct InlinePacket {
    buffer: [u8; HEADROOM + SNAP_LENGTH],
    data_offset: usize,
    length: u32,
}

impl Packet for InlinePacket {
    fn bytes(&self) -> &[u8] {
        &self.buffer[self.data_offset..self.buffer.len().min(self.data_offset + self.length as usize)]
    }

    fn length(&self) -> u32 {
        self.length
    }

    fn bytes_mut(&mut self) -> Option<&mut [u8]> {
        let length = self.bytes().len();
        Some(&mut self.buffer[self.data_offset..][..length])
    }

    fn grow_front(&mut self, count: usize) -> Option<&mut [u8]> {
        self.data_offset = self.data_offset.checked_sub(count)?;
        self.length += count as u32;
        self.bytes_mut()
    }

    fn trim_front(&mut self, count: usize) {
        self.data_offset += count;
        self.length -= count as u32;
    }

    fn share(&self) -> Self {
        self.clone()
    }
}

/// Generates a frame that arrives at `port` at `now`: usually H.264 over RTP to one of twelve UDP ports,
/// occasionally a fragment or an IGMP message.
pub(crate) fn generate_random_frame(rng: &mut Pcg64, port: usize, now: Time) -> InlinePacket {
    let source = [2, 0, 0, 0, port as u8, rng.random()];
    let destination = match rng.random_range(0..16) {
        0 => [0xff; 6],
        1 => [1, 0, 0x5e, 1, 1, rng.random_range(0..4)],
        2 => [2, 0, 0, 0, rng.random_range(0..2), rng.random()],
        _ => [2, 0, 0, 0, 9, 9],
    };
    let length = if rng.random_ratio(1, 100) { 2000 } else { [64, 64, 300, 1500][rng.random_range(0..4)] };
    let mut payload = vec![0; length - 42];
    let picture_index = (now.0 / Nanos::MILLISECOND.0) as u32;
    payload[..2].copy_from_slice(&[0x80, 96]);
    payload[4..8].copy_from_slice(&picture_index.to_be_bytes());
    payload[12] = [0x65, 0x41, 0x01][picture_index as usize % 3];

    let mut bytes = Vec::new();
    let link = PacketBuilder::ethernet2(source, destination);
    let from = [198, 18, 0, 1];
    let to = [198, 19, 0, 1];
    let (ip, start) = match port {
        0 => (link.ipv4(from, to, 64), 14),
        _ => (link.single_vlan(VlanId::try_new(10).unwrap()).ipv4(from, to, 64), 18),
    };
    ip.udp(rng.random_range(0..16), rng.random_range(1..=12)).write(&mut bytes, &payload).unwrap();
    let ip = &mut bytes[start..];
    // Half of the packets allow ECN.
    ip[1] = rng.random_range(0..2);
    match rng.random_range(0..64) {
        // The first fragment of a datagram is followed at some time by a later one.
        0 => ip[4..8].copy_from_slice(&[0, rng.random(), 0x20, 0]),
        1 => ip[4..8].copy_from_slice(&[0, rng.random(), 0, 9]),
        // A host joins or leaves a group by IGMP.
        2 => {
            let group = rng.random_range(0..4);
            ip[9] = 2;
            ip[20..28].copy_from_slice(&[rng.random_range(0x16..=0x17), 0, 0, 0, 239, 1, 1, group]);
            bytes[..6].copy_from_slice(&[1, 0, 0x5e, 1, 1, group]);
        }
        _ => {}
    }
    if port == 2 && rng.random() {
        bytes.splice(12..12, [0x88, 0xb5, 0x10, 0x04]);
    }
    let mut packet = InlinePacket {
        buffer: [0; HEADROOM + SNAP_LENGTH],
        data_offset: HEADROOM,
        length: bytes.len() as u32,
    };
    let captured_length = bytes.len().min(SNAP_LENGTH);
    packet.buffer[HEADROOM..][..captured_length].copy_from_slice(&bytes[..captured_length]);
    packet
}
