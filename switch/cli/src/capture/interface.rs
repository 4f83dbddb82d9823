//! What a capture declares about an interface: its link type, snap length, FCS and clock.

use pcap_parser::{InterfaceDescriptionBlock, Linktype, PcapHeader, PcapNGOption};

const IF_TSRESOL: u16 = 9;
const IF_FCSLEN: u16 = 13;
const IF_TSOFFSET: u16 = 14;
/// The code of `epb_flags`, and of `pack_flags` in an obsolete Packet Block.
const PACKET_FLAGS: u16 = 2;
/// In a pcap header's link type field: the top four bits give the FCS length in 16-bit words.
const PCAP_HAS_FCS_LENGTH: u32 = 0x0400_0000;
const NANOS_PER_SECOND: u64 = 1_000_000_000;

/// One interface of a pcapng section, or the only one of a pcap file.
pub(super) struct CaptureInterface {
    link_type: Linktype,
    /// 0 means no limit.
    snap_length: u32,
    fcs_length: u32,
    ticks_per_second: u128,
    offset_seconds: i64,
    is_big_endian: bool,
}

/// Returns the value of the option `code` in big-endian order, if it is present with `N` bytes.
fn find_option<const N: usize>(options: &[PcapNGOption], code: u16, is_big_endian: bool) -> Option<[u8; N]> {
    let option = options.iter().find(|option| option.code.0 == code)?;
    let mut value: [u8; N] = option.as_bytes().ok()?.try_into().ok()?;
    if !is_big_endian {
        value.reverse();
    }
    Some(value)
}

impl CaptureInterface {
    pub(super) fn from_pcap(header: &PcapHeader) -> CaptureInterface {
        let link_field = header.network.0 as u32;
        CaptureInterface {
            link_type: Linktype(header.network.0 & 0xffff),
            snap_length: header.snaplen,
            fcs_length: if link_field & PCAP_HAS_FCS_LENGTH == 0 { 0 } else { 2 * (link_field >> 28) },
            ticks_per_second: if header.is_nanosecond_precision() { 1_000_000_000 } else { 1_000_000 },
            offset_seconds: 0,
            is_big_endian: header.is_bigendian(),
        }
    }

    /// Reads a `block` of a section with the byte order `is_big_endian`.
    pub(super) fn from_pcapng(block: &InterfaceDescriptionBlock, is_big_endian: bool) -> CaptureInterface {
        let [resolution] = find_option(&block.options, IF_TSRESOL, is_big_endian).unwrap_or([6]);
        let base: u128 = if resolution & 0x80 == 0 { 10 } else { 2 };
        let [fcs_length] = find_option(&block.options, IF_FCSLEN, is_big_endian).unwrap_or([0]);
        CaptureInterface {
            link_type: block.linktype,
            snap_length: block.snaplen,
            // The specification defines the value in bits and gives its example in bytes, so both are in use.
            fcs_length: u32::from(if fcs_length < 8 { fcs_length } else { fcs_length / 8 }),
            ticks_per_second: base.saturating_pow(u32::from(resolution & 0x7f)),
            offset_seconds: find_option(&block.options, IF_TSOFFSET, is_big_endian)
                .map_or(0, i64::from_be_bytes),
            is_big_endian,
        }
    }

    pub(super) fn get_link_type(&self) -> Linktype {
        self.link_type
    }

    /// Returns the captured length of a Simple Packet Block, which states only its `original_length`.
    pub(super) fn get_captured_length(&self, original_length: u32) -> usize {
        (if self.snap_length == 0 { original_length } else { original_length.min(self.snap_length) }) as usize
    }

    /// Returns the FCS length in bytes of a packet with `packet_options`, whose flags override the interface's.
    pub(super) fn get_fcs_length(&self, packet_options: &[PcapNGOption]) -> u32 {
        let flags =
            find_option(packet_options, PACKET_FLAGS, self.is_big_endian).map_or(0, u32::from_be_bytes);
        match flags >> 5 & 0xf {
            0 => self.fcs_length,
            fcs_length => fcs_length,
        }
    }

    /// Converts `seconds` and `ticks` to nanoseconds since 1970. Returns `None` outside the range of a pcap file, which
    /// ends in 2106.
    pub(super) fn convert_timestamp(&self, seconds: u32, ticks: u64) -> Option<u64> {
        let tick_nanos = u128::from(ticks) * u128::from(NANOS_PER_SECOND) / self.ticks_per_second;
        let seconds = i128::from(seconds) + i128::from(self.offset_seconds);
        let nanos = u64::try_from(tick_nanos as i128 + seconds * i128::from(NANOS_PER_SECOND)).ok()?;
        (nanos / NANOS_PER_SECOND <= u32::MAX.into()).then_some(nanos)
    }
}
