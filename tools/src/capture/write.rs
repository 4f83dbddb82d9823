//! Writes a nanosecond Ethernet pcap file.

use std::time::Duration;

use anyhow::{Context, Result};
use fairswitch_cli::OutputFile;
use pcap_file::{
    DataLink, Endianness,
    pcap::{PcapHeader, PcapPacket, PcapTsResolution, PcapWriter},
};

/// A pcap output file, which appears at its path on `commit`.
pub(crate) struct CaptureWriter(PcapWriter<OutputFile>);

impl CaptureWriter {
    pub(crate) fn new(output: OutputFile) -> Result<CaptureWriter> {
        let header = PcapHeader {
            snaplen: 262_144,
            datalink: DataLink::ETHERNET,
            ts_resolution: PcapTsResolution::NanoSecond,
            endianness: Endianness::Little,
            ..PcapHeader::default()
        };
        Ok(CaptureWriter(PcapWriter::with_header(output, header)?))
    }

    /// Appends the captured bytes `data` of a frame of `length` bytes. `timestamp` is in nanoseconds since the Unix
    /// epoch.
    pub(crate) fn write_packet(&mut self, timestamp: u64, data: &[u8], length: u32) -> Result<()> {
        let packet = PcapPacket::new(Duration::from_nanos(timestamp), length, data)?;
        self.0.write_packet(&packet).context("cannot write a capture")?;
        Ok(())
    }

    pub(crate) fn commit(self) -> Result<()> {
        self.0.into_inner().commit()
    }
}
