//! Writes and reads pcap files with a library that is independent of the product's reader.

use std::{fs::File, io::BufWriter, path::Path, time::Duration};

use pcap_file::pcap::{PcapHeader, PcapPacket, PcapReader, PcapTsResolution, PcapWriter};

/// A pcap record. `data` is shorter than `original_length` if the packet was truncated.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct CapturedPacket {
    pub(crate) timestamp_ns: u64,
    pub(crate) data: Vec<u8>,
    pub(crate) original_length: u32,
}

impl CapturedPacket {
    pub(crate) fn new(timestamp_ns: u64, data: Vec<u8>) -> CapturedPacket {
        CapturedPacket { timestamp_ns, original_length: data.len() as u32, data }
    }

    /// Returns the UDP destination port and the sequence number of a frame from [`build_udp_frame`].
    pub(crate) fn parse_port_and_sequence(&self) -> (u16, u32) {
        (
            u16::from_be_bytes([self.data[36], self.data[37]]),
            u32::from_be_bytes(self.data[42..46].try_into().unwrap()),
        )
    }
}

/// Builds an Ethernet frame of `length` bytes to UDP `port`, whose payload starts with `sequence`.
pub(crate) fn build_udp_frame(port: u16, length: usize, sequence: u32) -> Vec<u8> {
    let mut payload = sequence.to_be_bytes().to_vec();
    payload.extend((46..length).map(|index| index as u8));
    let builder = etherparse::PacketBuilder::ethernet2([2, 0, 0, 0, 0, 1], [2, 0, 0, 0, 0, 2]);
    let mut frame = Vec::new();
    builder.ipv4([198, 18, 0, 1], [198, 19, 0, 1], 64).udp(9, port).write(&mut frame, &payload).unwrap();
    frame
}

/// Writes `packets` to a pcap file at `path`, with nanosecond timestamps.
pub(crate) fn write_pcap(path: &Path, packets: impl IntoIterator<Item = CapturedPacket>) {
    let header =
        PcapHeader { ts_resolution: PcapTsResolution::NanoSecond, snaplen: 262_144, ..PcapHeader::default() };
    let mut writer = PcapWriter::with_header(BufWriter::new(File::create(path).unwrap()), header).unwrap();
    for CapturedPacket { timestamp_ns: ns, data, original_length: length } in packets {
        writer.write_packet(&PcapPacket::new(Duration::from_nanos(ns), length, data).unwrap()).unwrap();
    }
}

/// The number of packets in the file at `path`, if it is an intact, uncompressed pcap file.
pub(crate) fn count_packets(path: &Path) -> Option<usize> {
    let mut reader = PcapReader::new(File::open(path).unwrap()).ok()?.into_iter();
    reader.try_fold(0, |packet_count, packet| packet.map(|_| packet_count + 1)).ok()
}

/// Reads all packets of the pcap file at `path`.
pub(crate) fn read_pcap(path: &Path) -> Vec<CapturedPacket> {
    let packets = PcapReader::new(File::open(path).unwrap()).unwrap().into_iter().map(Result::unwrap);
    packets
        .map(|packet| CapturedPacket {
            timestamp_ns: packet.timestamp().as_nanos() as u64,
            original_length: packet.orig_len(),
            data: packet.data().to_vec(),
        })
        .collect()
}
