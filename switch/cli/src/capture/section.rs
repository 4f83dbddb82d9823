//! Decodes the blocks of a capture into packets, by the interfaces of the current section.

use pcap_parser::{
    Block, EPB_MAGIC, EnhancedPacketBlock, Linktype, PcapBlockOwned, PcapNGOption, UnknownBlock,
    parse_enhancedpacketblock_be, parse_enhancedpacketblock_le,
};

use super::{ethernet::Framing, interface::CaptureInterface};

/// The limit of libpcap and Wireshark on the captured bytes of a packet.
const MAX_CAPTURED_LENGTH: usize = 262_144;
const MAX_INTERFACE_COUNT: usize = 65_536;
const OBSOLETE_PACKET_BLOCK: u32 = 2;

/// What a block holds.
pub(super) enum BlockContent {
    /// An Ethernet frame without its FCS. `length` is that before truncation, and `timestamp` is in nanoseconds.
    Frame {
        interface_index: usize,
        timestamp: Option<u64>,
        data: Vec<u8>,
        length: u32,
    },
    /// A packet of a link type that has no Ethernet form.
    Unsupported(Linktype),
    Metadata,
}

/// A pcapng section, or a whole pcap file.
#[derive(Default)]
pub(super) struct Section {
    interfaces: Vec<CaptureInterface>,
    is_pcapng: bool,
    is_big_endian: bool,
}

impl Section {
    /// Decodes `block`, or returns the cause of its rejection. A file or section header resets the byte order and the
    /// interface list, and an interface description extends that list.
    pub(super) fn decode_block(&mut self, block: PcapBlockOwned) -> Result<BlockContent, String> {
        match block {
            PcapBlockOwned::LegacyHeader(header) => {
                self.interfaces = vec![CaptureInterface::from_pcap(&header)];
                self.is_big_endian = header.is_bigendian();
            }
            PcapBlockOwned::NG(Block::SectionHeader(header)) => {
                *self =
                    Section { interfaces: Vec::new(), is_pcapng: true, is_big_endian: header.big_endian() };
            }
            PcapBlockOwned::NG(Block::InterfaceDescription(description)) => {
                if self.interfaces.len() == MAX_INTERFACE_COUNT {
                    return Err(format!("a section exceeds the limit of {MAX_INTERFACE_COUNT} interfaces"));
                }
                self.interfaces.push(CaptureInterface::from_pcapng(&description, self.is_big_endian));
            }
            PcapBlockOwned::Legacy(record) => {
                let timestamp =
                    self.get_interface(0)?.convert_timestamp(record.ts_sec, record.ts_usec.into());
                return self.decode_packet(0, timestamp, record.data, record.origlen, &[]);
            }
            PcapBlockOwned::NG(Block::EnhancedPacket(record)) => return self.decode_enhanced_packet(&record),
            PcapBlockOwned::NG(Block::SimplePacket(record)) => {
                let captured_length = self.get_interface(0)?.get_captured_length(record.origlen);
                let data = &record.data[..record.data.len().min(captured_length)];
                return self.decode_packet(0, None, data, record.origlen, &[]);
            }
            // The parser reads every block type as little-endian.
            PcapBlockOwned::NG(Block::Unknown(block))
                if self.decode_word(block.block_type.to_le_bytes()) == OBSOLETE_PACKET_BLOCK =>
            {
                return self.decode_obsolete_packet(&block);
            }
            PcapBlockOwned::NG(_) => {}
        }
        Ok(BlockContent::Metadata)
    }

    /// Checks the `remainder` of a file, which does not parse as a block. Returns an error unless it is the start of a
    /// block that the end of the file has truncated.
    pub(super) fn check_truncated_block(&self, remainder: &[u8]) -> Result<(), String> {
        let length_offset = if self.is_pcapng { 4 } else { 8 };
        let Some(field) = remainder.get(length_offset..).and_then(<[u8]>::first_chunk) else { return Ok(()) };
        let declared_length = self.decode_word(*field) as usize;
        if !self.is_pcapng {
            return check_captured_length(declared_length);
        }
        if declared_length <= remainder.len() {
            return Err("the capture is damaged: a block is shorter than its contents".into());
        }
        Ok(())
    }

    /// Decodes `bytes` in the section's byte order.
    fn decode_word(&self, bytes: [u8; 4]) -> u32 {
        if self.is_big_endian { u32::from_be_bytes(bytes) } else { u32::from_le_bytes(bytes) }
    }

    fn get_interface(&self, index: usize) -> Result<&CaptureInterface, String> {
        let describe_error =
            || format!("a packet names interface {index}, which the capture does not describe");
        self.interfaces.get(index).ok_or_else(describe_error)
    }

    /// An obsolete Packet Block is an Enhanced Packet Block whose interface field has 16 bits and a drop count after it.
    fn decode_obsolete_packet(&self, block: &UnknownBlock) -> Result<BlockContent, String> {
        let describe_error =
            || "the capture is damaged: a Packet Block is shorter than its contents".to_string();
        let (&[first, second, _, _], body) = block.data.split_first_chunk().ok_or_else(describe_error)?;
        let encode_word = if self.is_big_endian { u32::to_be_bytes } else { u32::to_le_bytes };
        let interface = if self.is_big_endian { [0, 0, first, second] } else { [first, second, 0, 0] };
        let header = [encode_word(EPB_MAGIC), encode_word(block.block_len1), interface];
        let bytes = [header.as_flattened(), body, &encode_word(block.block_len2)].concat();
        let parse =
            if self.is_big_endian { parse_enhancedpacketblock_be } else { parse_enhancedpacketblock_le };
        let (_, record) = parse(&bytes).map_err(|_| describe_error())?;
        self.decode_enhanced_packet(&record)
    }

    fn decode_enhanced_packet(&self, record: &EnhancedPacketBlock) -> Result<BlockContent, String> {
        let interface_index = record.if_id as usize;
        let ticks = u64::from(record.ts_high) << 32 | u64::from(record.ts_low);
        let timestamp = self.get_interface(interface_index)?.convert_timestamp(0, ticks);
        let data = &record.data[..record.data.len().min(record.caplen as usize)];
        self.decode_packet(interface_index, timestamp, data, record.origlen, &record.options)
    }

    /// Converts the captured `data` of a packet of `original_length` to an Ethernet frame without an FCS.
    fn decode_packet(
        &self,
        interface_index: usize,
        timestamp: Option<u64>,
        data: &[u8],
        original_length: u32,
        options: &[PcapNGOption],
    ) -> Result<BlockContent, String> {
        check_captured_length(data.len())?;
        let interface = self.get_interface(interface_index)?;
        let Some(framing) = Framing::from_link_type(interface.get_link_type()) else {
            return Ok(BlockContent::Unsupported(interface.get_link_type()));
        };
        let length = original_length.max(data.len() as u32).saturating_sub(interface.get_fcs_length(options));
        let (data, length) = framing.convert_to_ethernet(&data[..data.len().min(length as usize)], length);
        Ok(BlockContent::Frame { interface_index, timestamp, data, length })
    }
}

fn check_captured_length(length: usize) -> Result<(), String> {
    if length > MAX_CAPTURED_LENGTH {
        return Err(format!(
            "a packet has {length} captured bytes, above the limit of {MAX_CAPTURED_LENGTH}: the capture is damaged"
        ));
    }
    Ok(())
}
