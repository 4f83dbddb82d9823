//! The due-date tag, by which one fairswitch tells the next how early a packet is (thesis 4.2.1).
//!
//! The tag follows the MAC addresses and any VLAN tags: EtherType 0x88B5, then 12 bits `x` and 4 bits `y` for a slack
//! of x * 2^y * 100 ns.
//!
//! A packet's due date is its scheduling deadline, and its slack is the time by which it was sent ahead of that.

use fairswitch_units::Nanos;

use super::{
    bytes::read_be16,
    ethernet::EthernetHeader,
    splice::{self, NoBufferError},
};
use crate::packet::Packet;

pub const ETHERTYPE: u16 = 0x88b5;
pub const TAG_LENGTH: u32 = 4;
const SLACK_UNIT_NS: u64 = 100;

/// A tag's encoded value: the time by which a packet left the previous switch ahead of its due date.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Slack(pub u16);

impl Slack {
    /// Encodes `duration`, rounding down by less than 1/2,000 and saturating at 13.4 s.
    pub fn new(duration: Nanos) -> Slack {
        let units = (duration.0 / SLACK_UNIT_NS).min(0xfff << 15);
        let exponent = (units | 0x800).ilog2() - 11;
        Slack(((units >> exponent) << 4) as u16 | exponent as u16)
    }

    #[inline(always)]
    pub fn to_nanos(self) -> Nanos {
        Nanos((u64::from(self.0 >> 4) << (self.0 & 0xf)) * SLACK_UNIT_NS)
    }
}

/// Returns the offset for a tag in `frame`, and whether the tag's EtherType is at that offset.
fn locate_tag(frame: &[u8]) -> Option<(usize, bool)> {
    EthernetHeader::parse(frame).map(|link| (link.payload_offset - 2, link.ethertype == ETHERTYPE))
}

/// Whether `frame` has the tag's EtherType, so that the next switch would parse its payload as a tag.
pub fn has_tag_ethertype(frame: &[u8]) -> bool {
    locate_tag(frame).is_some_and(|(_, is_tag)| is_tag)
}

/// Inserts a tag with zero slack into `packet`. Returns false if the frame is shorter than an Ethernet header.
pub(crate) fn insert_tag(packet: &mut impl Packet) -> Result<bool, NoBufferError> {
    let Some((offset, _)) = locate_tag(packet.bytes()) else { return Ok(false) };
    splice::insert_bytes(packet, offset, [ETHERTYPE.to_be_bytes(), [0; 2]].as_flattened()).map(|()| true)
}

/// Writes `slack` into the tag that [`insert_tag`] added to `packet`.
pub(crate) fn write_slack(packet: &mut impl Packet, slack: Slack) {
    if let Some(((offset, true), frame)) = locate_tag(packet.bytes()).zip(packet.bytes_mut()) {
        for (byte, value) in frame.iter_mut().skip(offset + 2).zip(slack.0.to_be_bytes()) {
            *byte = value;
        }
    }
}

/// Removes the tag from `packet` and returns its slack. Returns zero slack if there is no tag followed by an
/// EtherType.
pub fn strip_tag(packet: &mut impl Packet) -> Result<Slack, NoBufferError> {
    let frame = packet.bytes();
    let tag = locate_tag(frame)
        .filter(|&(offset, is_tag)| is_tag && frame.len() >= offset + 6)
        .and_then(|(offset, _)| Some((offset, read_be16(frame, offset + 2)?)));
    let Some((offset, value)) = tag else { return Ok(Slack::default()) };
    splice::remove_bytes(packet, offset, TAG_LENGTH as usize).map(|()| Slack(value))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::TestPacket;
    use crate::testing::{build_udp4_frame, insert_bytes};

    #[test]
    fn slack_rounds_down_to_nearest_encodable_value() {
        for (nanoseconds, bits) in [
            (0, 0),
            (199, 0x0010),
            (409_500, 0xfff0),
            (409_600, 0x8001),
            (6_000_000, 0xea64),
            (u64::MAX, 0xffff),
        ] {
            assert_eq!(Slack::new(Nanos(nanoseconds)), Slack(bits), "{nanoseconds}");
        }
        for duration in (0..13_000_000_000).step_by(999_983) {
            assert!(
                (duration - duration / 2048 - duration.min(100)..=duration)
                    .contains(&Slack::new(Nanos(duration)).to_nanos().0)
            );
        }
    }

    #[test]
    fn tag_follows_vlan_tags_and_stripping_restores_frame() {
        let frame =
            insert_bytes(&build_udp4_frame([1; 4], [2; 4], (3, 4)), 12, &[0x88, 0xa8, 0, 1, 0x81, 0, 0, 2]);
        let mut packet = TestPacket::from(frame.clone());
        assert!(insert_tag(&mut packet).unwrap());
        write_slack(&mut packet, Slack(0xea64));
        assert_eq!(
            (&*packet.data, packet.length),
            (&insert_bytes(&frame, 20, &[0x88, 0xb5, 0xea, 0x64]), 72)
        );
        assert_eq!(strip_tag(&mut packet).unwrap().to_nanos(), Nanos(6_000_000));
        assert_eq!(
            (&*packet.data, packet.length, strip_tag(&mut packet.clone()).unwrap()),
            (&frame, 68, Slack(0))
        );
    }
}
