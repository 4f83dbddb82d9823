//! Rewriting a packet's DSCP and ECN bits.

use super::{
    bytes::read_array,
    checksum,
    encapsulation::{find_payload_end, locate_ip},
    ethernet::{EthernetHeader, IPV4},
    splice::NoBufferError,
    untyped::Access,
};
use crate::packet::Packet;

/// Sets the DSCP of `packet` to `dscp` and keeps its ECN bits. A frame without a writable IP header is unchanged.
pub fn set_dscp(packet: &mut impl Packet, dscp: u8) -> Result<(), NoBufferError> {
    rewrite_traffic_class(packet, |class| dscp << 2 | class & 0b11).map(drop)
}

/// An IP header that may be modified.
struct WritableHeader {
    ethertype: u16,
    offset: usize,
    traffic_class: u8,
}

/// Returns the outermost IP header of `packet`, if its version and lengths agree with the frame around it.
#[inline(always)]
fn find_writable_header(packet: &impl Packet) -> Option<WritableHeader> {
    let frame = packet.bytes();
    let length = packet.length() as usize;
    let link = EthernetHeader::parse(frame)?;
    let (ethertype, offset) = locate_ip(frame, Some(length), &link, Access::Write)?;
    let header: &[u8; 20] = read_array(frame, offset)?;
    let read_length = |index: usize| usize::from(u16::from_be_bytes([header[index], header[index + 1]]));
    let available_length = find_payload_end(frame, length, &link)?.checked_sub(offset)?;
    if ethertype == IPV4 {
        let header_length = 4 * usize::from(header[0] & 0xf);
        let is_valid = (0x45..=0x4f).contains(&header[0])
            && (header_length..=available_length).contains(&read_length(2));
        is_valid.then_some(WritableHeader { ethertype, offset, traffic_class: header[1] })
    } else {
        let is_valid = header[0] >> 4 == 6 && 40 + read_length(4) <= available_length;
        is_valid.then_some(WritableHeader {
            ethertype,
            offset,
            traffic_class: header[0] << 4 | header[1] >> 4,
        })
    }
}

/// Returns the ECN bits of `packet`, which are 0 unless it has an IP header that may be modified.
fn read_ecn(packet: &impl Packet) -> u8 {
    find_writable_header(packet).map_or(0, |header| header.traffic_class & 0b11)
}

/// Whether [`mark_congestion`] can mark `packet`: it is IP, and its sender understands ECN (RFC 3168).
pub fn is_ecn_capable(packet: &impl Packet) -> bool {
    read_ecn(packet) != 0
}

/// Whether `packet` has ECT(1), by which an L4S sender asks for early marks (RFC 9331).
#[inline(never)]
pub(crate) fn is_l4s(packet: &impl Packet) -> bool {
    read_ecn(packet) == 0b01
}

/// Sets ECN to CE (congestion experienced) if `packet` is ECN-capable. Returns whether `packet` now has CE.
pub(crate) fn mark_congestion(packet: &mut impl Packet) -> bool {
    let marked = rewrite_traffic_class(packet, |class| if class & 0b11 == 0 { class } else { class | 0b11 });
    marked.is_ok_and(|class| class.is_some_and(|class| class & 0b11 != 0))
}

/// Replaces the traffic class of `packet` with `change(old)`. Returns the new value, or `None` if `packet` has no
/// writable IP header.
fn rewrite_traffic_class(
    packet: &mut impl Packet,
    change: impl FnOnce(u8) -> u8,
) -> Result<Option<u8>, NoBufferError> {
    let Some(WritableHeader { ethertype, offset, traffic_class: old }) = find_writable_header(packet) else {
        return Ok(None);
    };
    let new = change(old);
    if new == old {
        return Ok(Some(new));
    }
    let header: &mut [u8; 20] = packet
        .bytes_mut()
        .and_then(|frame| frame.get_mut(offset..)?.first_chunk_mut())
        .ok_or(NoBufferError)?;
    if ethertype == IPV4 {
        // RFC 1624, eq. 3. A checksum that was wrong stays wrong.
        let changed = u32::from(!u16::from(old)) + u32::from(new);
        [header[10], header[11]] =
            (!checksum::compute_sum(changed, &[!header[10], !header[11]])).to_be_bytes();
        header[1] = new;
    } else {
        header[0] = 0x60 | new >> 4;
        header[1] = new << 4 | header[1] & 0x0f;
    }
    Ok(Some(new))
}

#[cfg(test)]
mod tests {
    use etherparse::{Ipv4Header, Ipv6Header};
    use rand::{Rng, SeedableRng};

    use super::*;
    use crate::testing::TestPacket;
    use crate::testing::{build_udp4_frame, build_udp6_frame, insert_bytes};

    #[test]
    fn ipv4_dscp_marking_updates_checksum_and_preserves_ecn() {
        let mut rng = rand_pcg::Pcg64::seed_from_u64(6);
        for _ in 0..200_000 {
            let mut frame = build_udp4_frame(rng.random(), rng.random(), (1, 2));
            let (mut header, _) = Ipv4Header::from_slice(&frame[14..]).unwrap();
            header.dscp = rng.random_range(0..64).try_into().unwrap();
            header.ecn = rng.random_range(0..4).try_into().unwrap();
            header.header_checksum = header.calc_header_checksum();
            frame[14..34].copy_from_slice(&header.to_bytes());
            let mut packet = TestPacket::from(insert_bytes(&frame, 12, &[0x81, 0, 0, 1]));
            let dscp = rng.random_range(0..64);
            set_dscp(&mut packet, dscp).unwrap();
            header.dscp = dscp.try_into().unwrap();
            header.header_checksum = header.calc_header_checksum();
            assert_eq!(packet.data[18..38], header.to_bytes()[..]);
        }
    }

    #[test]
    fn ipv6_dscp_marking_preserves_flow_label_and_shared_copies() {
        let mut frame = build_udp6_frame("::1", "::2", (1, 2));
        frame[15..18].copy_from_slice(&[0x1a, 0xbc, 0xde]);
        let original = TestPacket::from(frame.clone());
        let mut copy = original.share();
        set_dscp(&mut copy, 46).unwrap();
        let (header, _) = Ipv6Header::from_slice(&copy.data[14..]).unwrap();
        assert_eq!((header.traffic_class, header.flow_label.value()), (46 << 2 | 1, 0xabcde));
        assert_eq!(*original.data, frame);
    }
}
