//! Parses RTP (RFC 3550) and the importance of an H.264 payload (RFC 6184).

use super::{
    FragmentKind,
    bytes::{read_array, read_be16},
    ethernet::EthernetHeader,
    ip::{IpAddressPair, IpHeader},
};
use crate::packet::hash;

/// The importance of a video frame to the decoder, in ascending order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum FrameImportance {
    /// No other frame refers to it: usually a B frame.
    Disposable,
    /// Other frames refer to it: usually a P frame.
    Reference,
    /// Decoding can start from it: an IDR frame, or one with a sequence parameter set.
    Key,
}

/// The fields of an RTP packet that video frame discard needs.
#[derive(Clone, Copy, Debug)]
pub struct RtpPacket<'a> {
    /// A hash of the addresses, the ports and the SSRC.
    pub stream_hash: u64,
    pub timestamp: u32,
    dscp: u8,
    /// Empty if a capture truncated it.
    payload: &'a [u8],
}

impl<'a> RtpPacket<'a> {
    /// Parses `frame` as RTP over UDP. Returns `None` for anything else, including RTCP and STUN on the same port (RFC
    /// 5761). `length` is that of the whole frame, and `seed` keys `stream_hash`.
    pub fn parse(frame: &'a [u8], length: usize, seed: u64) -> Option<RtpPacket<'a>> {
        let ip = IpHeader::parse(frame, length, &EthernetHeader::parse(frame)?)
            .filter(|ip| ip.protocol == 17 && !matches!(ip.fragment, FragmentKind::NonFirst(_)))?;
        let udp = read_array::<8>(frame, ip.transport_offset)?;
        let start = ip.transport_offset + 8;
        // Ethernet's padding is no part of the datagram.
        let frame = &frame[..frame.len().min(ip.transport_offset + usize::from(read_be16(udp, 4)?))];
        let header = read_array::<12>(frame, start)
            .filter(|header| header[0] >> 6 == 2 && !(192..=223).contains(&header[1]))?;
        let read_word =
            |bytes: &[u8], offset| read_array(bytes, offset).map(|bytes| u32::from_be_bytes(*bytes));
        let mut payload_offset = start + 12 + 4 * usize::from(header[0] & 0xf);
        if header[0] & 0x10 != 0 {
            payload_offset += 4 + 4 * usize::from(read_be16(frame, payload_offset + 2).unwrap_or(0));
        }
        let (source, destination) = match ip.addresses {
            IpAddressPair::V4 { source, destination } => (source.into(), destination.into()),
            IpAddressPair::V6 { source, destination } => (source, destination),
        };
        let ports_and_ssrc = u64::from(read_word(udp, 0)?) << 32 | u64::from(read_word(header, 8)?);
        let identity = [
            source as u64,
            (source >> 64) as u64,
            destination as u64,
            (destination >> 64) as u64,
            ports_and_ssrc,
        ];
        Some(RtpPacket {
            stream_hash: hash::hash_words(seed, &identity),
            timestamp: read_word(header, 4)?,
            dscp: ip.traffic_class >> 2,
            payload: frame.get(payload_offset..).unwrap_or_default(),
        })
    }

    /// Returns the importance by the drop precedence of assured forwarding (RFC 2597). Any other code point gives
    /// `Key`.
    pub(crate) fn get_dscp_importance(&self) -> FrameImportance {
        match (self.dscp >> 3, self.dscp & 7) {
            (1..=4, 6) => FrameImportance::Disposable,
            (1..=4, 4) => FrameImportance::Reference,
            _ => FrameImportance::Key,
        }
    }

    /// Returns the highest importance of the NAL units in the payload, or `None` if none has one, as with a delimiter
    /// or SEI.
    pub fn get_h264_importance(&self) -> Option<FrameImportance> {
        const STAP_A: u8 = 24;
        const FU_A: u8 = 28;
        const FU_B: u8 = 29;
        let (&header, mut remaining) = self.payload.split_first()?;
        match header & 0x1f {
            FU_A | FU_B => get_nal_unit_importance(header & 0x60 | remaining.first()? & 0x1f),
            STAP_A => {
                let mut max_importance = None;
                while let [high, low, unit, ..] = *remaining {
                    max_importance = max_importance.max(get_nal_unit_importance(unit));
                    remaining =
                        remaining.get(2 + usize::from(u16::from_be_bytes([high, low]))..).unwrap_or_default();
                }
                max_importance
            }
            _ => get_nal_unit_importance(header),
        }
    }
}

/// Returns the importance of the NAL unit whose first byte is `header`, or `None` unless it is a slice or a sequence
/// parameter set.
fn get_nal_unit_importance(header: u8) -> Option<FrameImportance> {
    match header & 0x1f {
        5 | 7 => Some(FrameImportance::Key),
        1..=4 if header & 0x60 != 0 => Some(FrameImportance::Reference),
        1..=4 => Some(FrameImportance::Disposable),
        _ => None,
    }
}
