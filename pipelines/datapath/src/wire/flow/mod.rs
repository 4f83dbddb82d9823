//! Keyed hashes that identify the flow and the host of a frame.

mod fragments;
#[cfg(test)]
mod tests;

use arrayvec::ArrayVec;

pub(crate) use self::fragments::FragmentFlowCache;
use super::{
    ethernet::{EthernetHeader, MacAddress},
    ip::{FastPathIpv4, FastPathIpv6, FragmentKind, ICMPV6, IpAddressPair, IpHeader, TCP, UDP},
    tunnel::{GTP_U_PORT, InnerPacket},
};
use crate::packet::{
    BURST_SIZE, Burst, BurstMask, Packet,
    hash::{self, mix_word},
};

/// The maximum number of nested tunnels that are parsed.
const MAX_TUNNEL_DEPTH: usize = 3;

/// Link control frames get hashes below this value, which bounds the number of flows that a sender can create with
/// them.
const LINK_CONTROL_FLOW_COUNT: u32 = 64;

/// The hash of every fragment, until [`resolve_fragment`] replaces it.
pub(crate) const FRAGMENT_HASH: u32 = LINK_CONTROL_FLOW_COUNT;

/// The placeholder for a hash that has not been computed. No flow hash has the top bit set.
pub(crate) const UNKNOWN_HASH: u32 = 1 << 31;

/// One of the two addresses of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum AddressSide {
    Source,
    Destination,
}

/// Whether `hash` belongs to link control frames: IPv6 neighbour discovery, and everything that is not IP, such as
/// ARP.
#[inline(always)]
pub(crate) fn is_link_control_flow(hash: u32) -> bool {
    hash < LINK_CONTROL_FLOW_COUNT
}

/// Returns a 31-bit hash of the VLANs, addresses, protocol and ports of `frame` and of any packet tunnelled in it.
/// `length` is that of the whole frame. A fragment gives [`FRAGMENT_HASH`].
pub(crate) fn hash_flow(frame: &[u8], length: usize, seed: u64) -> u32 {
    match hash_ipv4_fast_path(frame, seed) {
        (hash, true) => hash,
        _ => hash_fallback(frame, || length, seed),
    }
}

/// Writes the [`hash_flow`] of each of `packets` to `hashes`.
#[inline(never)]
pub(crate) fn hash_burst_flows<P: Packet>(packets: &Burst<P>, seed: u64, hashes: &mut [u32; BURST_SIZE]) {
    let misses = BurstMask::run_fast_path(
        packets.iter().zip(&mut *hashes),
        #[inline(always)]
        |(packet, hash)| {
            let is_fast_path;
            (*hash, is_fast_path) = hash_ipv4_fast_path(packet.bytes(), seed);
            is_fast_path
        },
    );
    for index in misses.iter() {
        hashes[index] = hash_fallback(packets[index].bytes(), || packets[index].length() as usize, seed);
    }
}

/// Returns the flow hash of `frame`, and whether it is valid. It is valid for TCP or UDP, other than GTP-U, in
/// untagged, unfragmented IPv4 without options.
#[inline(always)]
fn hash_ipv4_fast_path(frame: &[u8], seed: u64) -> (u32, bool) {
    let Some(header) = FastPathIpv4::from_frame(frame) else { return (0, false) };
    let protocol = header.protocol();
    let ports = header.ports();
    let is_fast_path =
        header.is_valid() & ((protocol == TCP) | (protocol == UDP)) & (ports as u16 != GTP_U_PORT);
    (finish_flow_hash(mix_word(seed, header.addresses()), protocol, ports), is_fast_path)
}

/// Returns the flow hash of a `frame` that the IPv4 fast path rejected. `get_length` returns the whole frame's length.
#[inline(always)]
fn hash_fallback(frame: &[u8], get_length: impl FnOnce() -> usize, seed: u64) -> u32 {
    hash_ipv6_fast_path(frame, seed).unwrap_or_else(|| hash_slow_path(frame, get_length(), seed, None))
}

/// Returns the flow hash of `frame` if it is TCP or UDP, other than GTP-U, in untagged IPv6 without extension headers.
#[inline(always)]
fn hash_ipv6_fast_path(frame: &[u8], seed: u64) -> Option<u32> {
    let FastPathIpv6 { source, destination, protocol, ports, .. } =
        FastPathIpv6::parse(frame).filter(|header| header.ports as u16 != GTP_U_PORT)?;
    Some(finish_flow_hash(mix_addresses(seed, IpAddressPair::V6 { source, destination }), protocol, ports))
}

/// Returns the hash that the unfragmented packets of a fragment's flow have. `length` is that of the whole `frame`. A first
/// fragment is recorded in `fragments`, and a later one that has no record there is hashed by its addresses.
#[cold]
pub(crate) fn resolve_fragment(frame: &[u8], length: usize, seed: u64, fragments: &FragmentFlowCache) -> u32 {
    hash_slow_path(frame, length, seed, Some(fragments))
}

/// Returns the flow hash of any `frame`. Without a `fragments` cache, a fragment gives [`FRAGMENT_HASH`].
#[inline(never)]
fn hash_slow_path(frame: &[u8], length: usize, seed: u64, fragments: Option<&FragmentFlowCache>) -> u32 {
    let headers =
        EthernetHeader::parse(frame).and_then(|link| Some((link, IpHeader::parse(frame, length, &link)?)));
    let Some((link, mut ip)) = headers.filter(|(_, ip)| !is_neighbour_discovery(ip, frame)) else {
        let mac_addresses =
            MacAddress::parse_pair(frame).map_or([0; 2], |(destination, source)| [destination.0, source.0]);
        return hash::hash_words(seed, &mac_addresses) as u32 % LINK_CONTROL_FLOW_COUNT;
    };
    let mut state = mix_addresses(mix_vlans(seed, &link), ip.addresses);
    let mut bytes = frame;
    let mut length = Some(length);
    let mut datagram_keys = ArrayVec::<u64, { MAX_TUNNEL_DEPTH + 1 }>::new();
    let mut depth = 0;
    let flow = loop {
        match (ip.fragment, fragments) {
            (FragmentKind::Unfragmented, _) => {}
            (_, None) => return FRAGMENT_HASH,
            (FragmentKind::First(id), Some(_)) => datagram_keys.push(mix_word(state, id.into())),
            (FragmentKind::NonFirst(id), Some(fragments)) => {
                break fragments.get(mix_word(state, id.into())).unwrap_or(finish_flow_hash(state, 0, 0));
            }
        }
        if depth < MAX_TUNNEL_DEPTH
            && let Some(inner) = InnerPacket::from_outer(&ip, bytes, length)
        {
            state = mix_addresses(mix_word(state, inner.tunnel_id.into()), inner.ip.addresses);
            bytes = inner.bytes;
            length = inner.length;
            ip = inner.ip;
            depth += 1;
        } else {
            let (source, destination) = ip.read_ports(bytes).unwrap_or_default();
            break finish_flow_hash(state, ip.protocol, u32::from(source) << 16 | u32::from(destination));
        }
    };
    if let Some(fragments) = fragments {
        for key in datagram_keys {
            fragments.insert(key, flow);
        }
    }
    flow
}

/// Returns a hash of the VLANs and of the address on `side` of `frame`, whose flow hash is `flow`. The outermost
/// address is used, since a tunnel's owner can forge any number of inner ones. Link control frames count as one host.
/// Their hash is 0.
pub(crate) fn hash_host(frame: &[u8], length: usize, flow: u32, side: AddressSide, seed: u64) -> u32 {
    let headers =
        EthernetHeader::parse(frame).and_then(|link| Some((link, IpHeader::parse(frame, length, &link)?)));
    let Some((link, ip)) = headers else { return 0 };
    if is_link_control_flow(flow) {
        return 0;
    }
    let address = match (ip.addresses, side) {
        (IpAddressPair::V4 { source, .. }, AddressSide::Source) => source.into(),
        (IpAddressPair::V4 { destination, .. }, AddressSide::Destination) => destination.into(),
        (IpAddressPair::V6 { source, .. }, AddressSide::Source) => source,
        (IpAddressPair::V6 { destination, .. }, AddressSide::Destination) => destination,
    };
    hash::hash_words(mix_vlans(seed, &link), &split_address(address)) as u32
}

/// Whether `frame` is a router or neighbour solicitation or advertisement, or a redirect.
fn is_neighbour_discovery(ip: &IpHeader, frame: &[u8]) -> bool {
    ip.protocol == ICMPV6
        && ip.fragment == FragmentKind::Unfragmented
        && matches!(frame.get(ip.transport_offset), Some(133..=137))
}

#[inline(always)]
fn split_address(address: u128) -> [u64; 2] {
    [(address >> 64) as u64, address as u64]
}

fn mix_vlans(state: u64, link: &EthernetHeader) -> u64 {
    link.vlan_tags.iter().flatten().fold(state, |state, tag| mix_word(state, (tag & 0xfff).into()))
}

#[inline(always)]
fn mix_addresses(state: u64, addresses: IpAddressPair) -> u64 {
    match addresses {
        IpAddressPair::V4 { source, destination } => {
            mix_word(state, u64::from(source) << 32 | u64::from(destination))
        }
        IpAddressPair::V6 { source, destination } => [split_address(source), split_address(destination)]
            .as_flattened()
            .iter()
            .fold(state, |state, &half| mix_word(state, half)),
    }
}

/// Mixes `protocol` and `ports` (source above destination) into the hash `state`, and returns the 31-bit flow hash.
#[inline(always)]
fn finish_flow_hash(state: u64, protocol: u8, ports: u32) -> u32 {
    mix_word(state, u64::from(protocol) << 32 | u64::from(ports)) as u32 >> 1
}
