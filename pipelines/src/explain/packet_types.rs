//! The packet types that can have a given field value.
//!
//! A set of types is a mask of five bits: non-IP, and IPv4 and IPv6 each with and without port numbers. Two values
//! with disjoint sets, such as an IPv4 source and an IPv6 destination, never occur in one packet.

use super::packet_fields::get_field_name;
use crate::{
    config::{
        ConfigError,
        rule::{Field, FieldValue},
    },
    plan::rule_analysis::{IP_ENCAPSULATION_ETHERTYPES, PROTOCOLS_WITH_PORTS},
};

/// A bit mask of packet types.
pub(super) type PacketTypes = u8;

const TYPES_NON_IP: PacketTypes = 0b00001;
const TYPES_IPV4: PacketTypes = 0b00110;
const TYPES_IPV6: PacketTypes = 0b11000;
const TYPES_WITH_PORTS: PacketTypes = 0b10100;
const TYPES_IP: PacketTypes = TYPES_IPV4 | TYPES_IPV6;
const TYPES_ALL: PacketTypes = TYPES_NON_IP | TYPES_IP;

/// Returns the types of packet whose `field` can match `value`.
pub(super) fn compute_packet_types(field: Field, value: &FieldValue) -> PacketTypes {
    let contains =
        |number: u16| matches!(*value, FieldValue::Range(low, high) if (low..=high).contains(&number));
    let include_if = |condition: bool, types: PacketTypes| if condition { types } else { 0 };
    match (field, value) {
        (_, FieldValue::Prefix(prefix)) if prefix.address.is_ipv4() => TYPES_IPV4,
        (_, FieldValue::Prefix(_)) => TYPES_IPV6,
        (Field::Ethertype, _) => {
            TYPES_NON_IP
                | include_if(contains(0x0800), TYPES_IPV4)
                | include_if(contains(0x86dd), TYPES_IPV6)
                | include_if(IP_ENCAPSULATION_ETHERTYPES.into_iter().any(contains), TYPES_IP)
        }
        (Field::Proto, _) => {
            TYPES_IP & !TYPES_WITH_PORTS
                | include_if(PROTOCOLS_WITH_PORTS.map(u16::from).into_iter().any(contains), TYPES_WITH_PORTS)
        }
        (Field::Dscp, _) => TYPES_IP,
        (Field::SrcPort | Field::DstPort, _) => TYPES_WITH_PORTS,
        _ => TYPES_ALL,
    }
}

/// Returns the types of packet that can have all of `terms`. Fails if two terms contradict each other.
pub(super) fn intersect_packet_types(terms: &[(Field, FieldValue)]) -> Result<PacketTypes, ConfigError> {
    let mut common_types = TYPES_ALL;
    for (field, value) in terms {
        let types = compute_packet_types(*field, value);
        common_types &= types;
        if common_types == 0
            && let Some((other, _)) =
                terms.iter().find(|(other, value)| compute_packet_types(*other, value) & types == 0)
        {
            let message = format!(
                "no packet has both this `{}` and this `{}`",
                get_field_name(*other),
                get_field_name(*field)
            );
            return Err(ConfigError::new(message));
        }
    }
    Ok(common_types)
}
