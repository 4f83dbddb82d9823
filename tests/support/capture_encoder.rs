//! Encodes pcap and pcapng files field by field, including features that pcap libraries do not write.

pub(crate) const LINKTYPE_ETHERNET: u16 = 1;

pub(crate) const OBSOLETE_PACKET_BLOCK: u32 = 2;

pub(crate) const ENHANCED_PACKET_BLOCK: u32 = 6;

/// Encodes the parts of a capture in one byte order.
#[derive(Clone, Copy, Debug)]
pub(crate) struct CaptureEncoder {
    is_big_endian: bool,
}

pub(crate) const LITTLE_ENDIAN: CaptureEncoder = CaptureEncoder { is_big_endian: false };

pub(crate) const ENCODERS: [CaptureEncoder; 2] = [LITTLE_ENDIAN, CaptureEncoder { is_big_endian: true }];

/// Returns `bytes` padded with zeros to a multiple of 4 bytes.
fn pad_to_word(bytes: &[u8]) -> Vec<u8> {
    [bytes, &[0; 3][..bytes.len().next_multiple_of(4) - bytes.len()]].concat()
}

impl CaptureEncoder {
    /// Encodes each `(value, width in bytes)` of `fields`.
    fn encode_fields(self, fields: &[(u64, usize)]) -> Vec<u8> {
        let encode_field = |&(value, width): &(u64, usize)| {
            if self.is_big_endian {
                value.to_be_bytes()[8 - width..].to_vec()
            } else {
                value.to_le_bytes()[..width].to_vec()
            }
        };
        fields.iter().flat_map(encode_field).collect()
    }

    /// Encodes a pcapng block of `block_type` around `body`.
    pub(crate) fn encode_block(self, block_type: u32, body: &[u8]) -> Vec<u8> {
        let body = pad_to_word(body);
        let length = self.encode_fields(&[(body.len() as u64 + 12, 4)]);
        [self.encode_fields(&[(block_type.into(), 4)]), length.clone(), body, length].concat()
    }

    /// Encodes the pcapng option `code` with a `value` of `width` bytes.
    pub(crate) fn encode_option(self, code: u16, value: u64, width: usize) -> Vec<u8> {
        pad_to_word(&self.encode_fields(&[(code.into(), 2), (width as u64, 2), (value, width)]))
    }

    /// Encodes an Interface Description Block.
    pub(crate) fn encode_interface(self, link_type: u16, snap_length: u64, options: &[u8]) -> Vec<u8> {
        let fields = self.encode_fields(&[(link_type.into(), 2), (0, 2), (snap_length, 4)]);
        self.encode_block(1, &[&fields, options].concat())
    }

    /// Encodes a section header and one Ethernet interface with `options`.
    pub(crate) fn encode_section(self, snap_length: u64, options: &[u8]) -> Vec<u8> {
        let header = self.encode_fields(&[(0x1a2b_3c4d, 4), (1, 2), (0, 2), (u64::MAX, 8)]);
        [
            self.encode_block(0x0a0d_0d0a, &header),
            self.encode_interface(LINKTYPE_ETHERNET, snap_length, options),
        ]
        .concat()
    }

    /// Encodes an Enhanced Packet Block, or an obsolete Packet Block with a drop count of 7. `interface` is an index
    /// within the section, and `ticks` is the timestamp in that interface's resolution.
    pub(crate) fn encode_packet(
        self,
        block_type: u32,
        interface: u64,
        ticks: u64,
        data: &[u8],
        options: &[u8],
    ) -> Vec<u8> {
        let interface = match block_type {
            OBSOLETE_PACKET_BLOCK => self.encode_fields(&[(interface, 2), (7, 2)]),
            _ => self.encode_fields(&[(interface, 4)]),
        };
        let length = data.len() as u64;
        let fields = self.encode_fields(&[(ticks >> 32, 4), (ticks, 4), (length, 4), (length, 4)]);
        self.encode_block(block_type, &[interface, fields, pad_to_word(data), options.to_vec()].concat())
    }

    /// Encodes a Simple Packet Block.
    pub(crate) fn encode_simple_packet(self, data: &[u8], original_length: u64) -> Vec<u8> {
        self.encode_block(3, &[&self.encode_fields(&[(original_length, 4)]), data].concat())
    }

    /// Encodes a pcap file of one packet at second 0. `link_field` is the header's whole 32-bit link type field. The
    /// lengths are written as given, even if `data` differs.
    pub(crate) fn encode_pcap(
        self,
        link_field: u64,
        data: &[u8],
        captured_length: u64,
        original_length: u64,
    ) -> Vec<u8> {
        let header = [(0xa1b2_c3d4, 4), (2, 2), (4, 2), (0, 8), (65_535, 4), (link_field, 4)];
        let record = [(0, 8), (captured_length, 4), (original_length, 4)];
        [self.encode_fields(&header), self.encode_fields(&record), data.to_vec()].concat()
    }
}
