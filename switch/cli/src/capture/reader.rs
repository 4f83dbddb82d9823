//! Reads pcap and pcapng files, optionally gzipped, in bounded memory.

use std::{
    collections::{BTreeMap, VecDeque},
    fs::File,
    io::{self, BufRead, BufReader, Read},
    path::{Path, PathBuf},
};

use anyhow::Result;
use pcap_parser::{Linktype, PcapError, traits::PcapReaderIterator};

use super::{
    clock::MonotonicClock,
    section::{BlockContent, Section},
};
use crate::error::make_input_error;

/// Wireshark's own limit on a block.
const MAX_BLOCK_BYTES: usize = 16 << 20;
/// The limits on the packets before the first timestamp, which are buffered until it is known.
const MAX_UNTIMED_PACKETS: usize = 500_000;
const MAX_UNTIMED_BYTES: usize = 256 << 20;

/// A packet as an Ethernet frame.
pub struct CaptureRecord {
    /// The packet's number in the file, counted from 1 as Wireshark does.
    pub number: u64,
    /// Nanoseconds since 1970. Never less than the previous record's timestamp.
    pub timestamp: u64,
    /// The bytes that were captured.
    pub data: Vec<u8>,
    /// The original frame length, which exceeds that of `data` if the snap length truncated the frame.
    pub length: u32,
}

/// A reader that fills the whole buffer on each read, and treats a truncated gzip stream as the end of the file.
struct FullReader(Box<dyn Read + Send>);

impl Read for FullReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() {
            match self.0.read(&mut buffer[filled..]) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => break,
                Err(error) => return Err(error),
            }
        }
        Ok(filled)
    }
}

/// An open capture.
pub struct CaptureReader {
    path: PathBuf,
    blocks: Box<dyn PcapReaderIterator>,
    buffer_bytes: usize,
    section: Section,
    /// Packets at the start that have no timestamp wait here for the first that has.
    pending_records: VecDeque<CaptureRecord>,
    untimed_bytes: usize,
    clock: MonotonicClock,
    /// Includes the skipped packets.
    packet_count: u64,
    /// Packets of link types that have no Ethernet form, by type.
    skipped_counts: BTreeMap<i32, u64>,
    is_at_eof: bool,
}

impl CaptureReader {
    /// Opens the capture at `path`. Fails if the file is not in pcap or pcapng format.
    pub fn open(path: &Path) -> Result<CaptureReader> {
        let make_error =
            |cause: &dyn std::fmt::Display| make_input_error(format!("{}: {cause}", path.display()));
        let mut file = BufReader::new(File::open(path).map_err(|error| make_error(&error))?);
        let is_gzip = file.fill_buf().map_err(|error| make_error(&error))?.starts_with(b"\x1f\x8b");
        let bytes: Box<dyn Read + Send> =
            if is_gzip { Box::new(flate2::bufread::MultiGzDecoder::new(file)) } else { Box::new(file) };
        let capacity = 1 << 20;
        let blocks =
            pcap_parser::create_reader(capacity, FullReader(bytes)).map_err(|error| match error {
                PcapError::Eof => make_error(&"the file is empty"),
                PcapError::ReadError => make_error(&"the file cannot be read: it is damaged"),
                _ => make_error(
                    &"this is not a pcap or pcapng capture (`editcap -F pcapng` converts other formats)",
                ),
            })?;
        Ok(CaptureReader {
            path: path.into(),
            blocks,
            buffer_bytes: capacity,
            section: Section::default(),
            pending_records: VecDeque::new(),
            untimed_bytes: 0,
            clock: MonotonicClock::default(),
            packet_count: 0,
            skipped_counts: BTreeMap::new(),
            is_at_eof: false,
        })
    }

    /// Returns the next packet, or `None` at the end of the file.
    pub fn next_record(&mut self) -> Result<Option<CaptureRecord>> {
        while !self.is_at_eof && (self.pending_records.is_empty() || !self.clock.has_started()) {
            self.read_block()?;
        }
        Ok(self.pending_records.pop_front())
    }

    fn make_error(&self, cause: &str) -> anyhow::Error {
        make_input_error(format!("{}: after {} packets, {cause}", self.path.display(), self.packet_count))
    }

    /// Decodes the next block into `pending_records`, or refills or grows the parser's buffer.
    fn read_block(&mut self) -> Result<()> {
        let (size, block) = match self.blocks.next() {
            Ok(block) => block,
            Err(PcapError::Eof) => return self.handle_eof(),
            Err(PcapError::UnexpectedEof) => {
                self.section
                    .check_truncated_block(self.blocks.data())
                    .map_err(|cause| self.make_error(&cause))?;
                tracing::warn!(
                    "{}: the file ends in the middle of a record, after {} packets",
                    self.path.display(),
                    self.packet_count
                );
                return self.handle_eof();
            }
            Err(PcapError::Incomplete(_)) => {
                let failed = self.blocks.refill().is_err();
                return if failed { Err(self.make_error("the file cannot be read")) } else { Ok(()) };
            }
            Err(PcapError::BufferTooSmall) if self.buffer_bytes < MAX_BLOCK_BYTES => {
                self.buffer_bytes *= 2;
                self.blocks.grow(self.buffer_bytes);
                return Ok(());
            }
            Err(PcapError::BufferTooSmall) => {
                let limit = MAX_BLOCK_BYTES >> 20;
                return Err(self.make_error(&format!(
                    "a block exceeds the limit of {limit} MiB: the capture is damaged"
                )));
            }
            Err(_) => return Err(self.make_error("the capture is damaged")),
        };
        match self.section.decode_block(block).map_err(|cause| self.make_error(&cause))? {
            BlockContent::Frame { interface_index, timestamp, data, length } => {
                let was_started = self.clock.has_started();
                let timestamp = self.clock.advance(interface_index, timestamp);
                match timestamp {
                    None => self.count_untimed_packet(data.len())?,
                    Some(first) if !was_started => {
                        self.pending_records.iter_mut().for_each(|record| record.timestamp = first)
                    }
                    Some(_) => {}
                }
                self.packet_count += 1;
                self.pending_records.push_back(CaptureRecord {
                    number: self.packet_count,
                    timestamp: timestamp.unwrap_or(0),
                    data,
                    length,
                });
            }
            BlockContent::Unsupported(link_type) => {
                self.packet_count += 1;
                *self.skipped_counts.entry(link_type.0).or_default() += 1;
            }
            BlockContent::Metadata => {}
        }
        self.blocks.consume_noshift(size);
        Ok(())
    }

    /// Counts a packet of `captured_length` against the limits on packets before the first timestamp.
    fn count_untimed_packet(&mut self, captured_length: usize) -> Result<()> {
        self.untimed_bytes += captured_length;
        if self.pending_records.len() < MAX_UNTIMED_PACKETS && self.untimed_bytes <= MAX_UNTIMED_BYTES {
            return Ok(());
        }
        Err(self.make_error(&format!(
            "none has had a timestamp, and the limit for such packets is {MAX_UNTIMED_PACKETS} or {} MiB \
             (`editcap -F pcap` gives every packet a timestamp)",
            MAX_UNTIMED_BYTES >> 20
        )))
    }

    /// Logs warnings about corrected timestamps and skipped packets. Fails if every packet was skipped.
    fn handle_eof(&mut self) -> Result<()> {
        self.is_at_eof = true;
        let path = self.path.display();
        let corrected_count = self.clock.get_corrected_count();
        if corrected_count > 0 {
            tracing::warn!(
                "{path}: {corrected_count} timestamps are missing or run backwards, and each takes the one before it"
            );
        }
        for (&link_type, count) in &self.skipped_counts {
            let cause = format!(
                "{path}: {count} packets have link type {link_type} ({}), which has no Ethernet form",
                Linktype(link_type)
            );
            if self.packet_count == self.skipped_counts.values().sum::<u64>() {
                return Err(make_input_error(format!(
                    "{cause}: capture on an Ethernet, raw IP, loopback or Linux cooked interface"
                )));
            }
            tracing::warn!("{cause}, and were left out");
        }
        Ok(())
    }
}
