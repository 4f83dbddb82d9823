//! Reads the fields of captured frames, with the data path's own parser.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use fairswitch_datapath::{
    ingress::classify::FragmentKeyCache,
    packet::{HeapPacket, Packet},
    wire::{KeyField, MacAddress, MatchKey, due_date, is_vlan_tag},
};
use fairswitch_units::Time;

use super::packet_fields::{PacketFields, build_rule, get_field_name};
use crate::config::{
    ConfigError,
    rule::{Field, FieldValue, Prefix},
};

/// Converts the frames of one capture to [`PacketFields`]. A later fragment gets the port numbers of its first
/// fragment.
pub struct Dissector {
    in_port: Option<(Field, FieldValue)>,
    fragments: FragmentKeyCache,
}

/// Returns the value of `key_field` in `key`, or `None` if the packet lacks that field.
fn extract_field(key: &MatchKey, key_field: KeyField) -> Option<u64> {
    let word = key.0[key_field.word_index];
    (word & key_field.presence_bit == key_field.presence_bit)
        .then(|| word >> key_field.shift & u64::MAX.unbounded_shr(64 - key_field.width))
}

/// Returns the address in `key` as a host prefix: from `v4` if that is present, else from the IPv6 halves `high` and
/// `low`.
fn extract_address(key: &MatchKey, v4: KeyField, [high, low]: [KeyField; 2]) -> Option<FieldValue> {
    let (address, length) = match extract_field(key, v4) {
        Some(bits) => (IpAddr::V4(Ipv4Addr::from_bits(bits as u32)), 32),
        None => {
            extract_field(key, KeyField::IPV6)?;
            let bits = u128::from(extract_field(key, high)?) << 64 | u128::from(extract_field(key, low)?);
            (IpAddr::V6(Ipv6Addr::from_bits(bits)), 128)
        }
    };
    Some(FieldValue::Prefix(Prefix { address, length }))
}

impl Dissector {
    /// Creates a dissector. `given` may hold only `in_port`, the one field that a capture does not contain.
    pub fn new(given: &PacketFields) -> Result<Dissector, ConfigError> {
        if let Some(&(field, _)) = given.terms().iter().find(|(field, _)| *field != Field::InPort) {
            let message = format!(
                "`{}` is read from the capture: only `in_port` can be given with one",
                get_field_name(field)
            );
            return Err(ConfigError::new(message));
        }
        Ok(Dissector { in_port: given.terms().first().cloned(), fragments: FragmentKeyCache::new(0) })
    }

    /// Returns the fields of `frame`, which arrived at `now`. `length` is its length before the capture truncated it.
    /// Records the port numbers of a first fragment for later calls, and parses past a due-date (deadline) tag.
    pub fn dissect_frame(&mut self, frame: Vec<u8>, length: u32, now: Time) -> PacketFields {
        let mut frame = HeapPacket::<()> { length, ..HeapPacket::from(frame) };
        let has_due_date =
            due_date::has_tag_ethertype(frame.bytes()) && due_date::strip_tag(&mut frame).is_ok();
        let (mut key, fragment) = MatchKey::from_frame(frame.bytes(), frame.length as usize, 0);
        self.fragments.track_fragment(&mut key, fragment, now);
        let extract_mac = |key_field| {
            extract_field(&key, key_field).map(|extract_mac| FieldValue::Mac(MacAddress(extract_mac)))
        };
        let extract_number = |key_field| {
            extract_field(&key, key_field).map(|number| FieldValue::Range(number as u16, number as u16))
        };
        // A frame that ends inside a VLAN tag has no type behind its tags.
        let has_ethertype =
            extract_field(&key, KeyField::ETHERTYPE).is_some_and(|number| !is_vlan_tag(number as u16));
        let values = [
            (Field::SrcMac, extract_mac(KeyField::SRC_MAC)),
            (Field::DstMac, extract_mac(KeyField::DST_MAC)),
            (Field::Ethertype, if has_ethertype { extract_number(KeyField::ETHERTYPE) } else { None }),
            (Field::Vlan, extract_number(KeyField::VLAN)),
            (Field::InnerVlan, extract_number(KeyField::INNER_VLAN)),
            (Field::Pcp, extract_number(KeyField::PCP)),
            (Field::SrcIp, extract_address(&key, KeyField::SRC_IP4, KeyField::SRC_IP6)),
            (Field::DstIp, extract_address(&key, KeyField::DST_IP4, KeyField::DST_IP6)),
            (Field::Dscp, extract_number(KeyField::DSCP)),
            (Field::Proto, extract_number(KeyField::PROTO)),
            (Field::SrcPort, extract_number(KeyField::SRC_PORT)),
            (Field::DstPort, extract_number(KeyField::DST_PORT)),
        ];
        let present = values.into_iter().filter_map(|(field, value)| Some((field, value?)));
        PacketFields {
            fields: build_rule(self.in_port.clone().into_iter().chain(present).collect()),
            is_captured: true,
            has_due_date,
        }
    }
}
