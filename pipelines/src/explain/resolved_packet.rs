//! A packet as the rules of one port see it: its given, inferred and unknown fields.

use fairswitch_datapath::{
    packet::{HeapPacket, Packet, PortId},
    wire::{ETHERNET_HEADER_LENGTH, EthernetHeader, KeyField, MatchKey, due_date, push_vlan_tag},
};

use super::{
    packet_fields::{FIELD_NAMES, PacketFields, build_rule, get_field_name},
    packet_types::{PacketTypes, intersect_packet_types},
};
use crate::{
    config::{
        Config, ConfigError, ensure_valid,
        rule::{Field, FieldValue, Rule},
    },
    plan::{Plan, patterns},
};

/// The fields of a packet at the time when an egress port classifies it.
pub(super) struct ResolvedPacket<'a> {
    values: [Option<FieldValue>; FIELD_NAMES.len()],
    is_captured: bool,
    /// Whether `ethertype` was inferred from an address, although PPPoE or MPLS could also carry that address.
    is_ethertype_assumed: bool,
    packet_types: PacketTypes,
    /// The names of the ports on which the packet can have been received.
    ingress_ports: Vec<&'a str>,
    assumptions: Vec<String>,
}

/// Returns the range that contains only `number`.
fn to_exact_value(number: u16) -> FieldValue {
    FieldValue::Range(number, number)
}

impl<'a> ResolvedPacket<'a> {
    /// Resolves `fields` for port `egress` of `plan`. Fails if the fields contradict each other or the forwarding.
    pub(super) fn new(plan: &'a Plan, egress: PortId, fields: &PacketFields) -> Result<Self, ConfigError> {
        let ports = &plan.config().ports;
        let ingress_ports = (0..ports.len()).filter(|&port| plan.get_egress_ports(port).contains(&egress));
        let mut packet = ResolvedPacket {
            values: fields.to_field_values()?,
            is_captured: fields.is_captured,
            is_ethertype_assumed: false,
            packet_types: intersect_packet_types(fields.terms())?,
            ingress_ports: ingress_ports.map(|port| &*ports[port].name).collect(),
            assumptions: Vec::new(),
        };
        packet.infer_ethertype();
        if let Some(port) = packet.resolve_in_port(plan, egress)? {
            if fields.has_due_date && !ports[port].has_due_dates() {
                packet.truncate_at_due_date_tag();
            }
            if ports[port].forward_to.is_none() && plan.forwarding_tables().bridge.vlans.needs_retagging {
                packet.apply_bridge_tagging(plan, port, egress);
            }
        }
        Ok(packet)
    }

    /// The types that the packet can have.
    pub(super) fn packet_types(&self) -> PacketTypes {
        self.packet_types
    }

    /// A sentence for each way in which the fields differ from those that were given.
    pub(super) fn assumptions(&self) -> &[String] {
        &self.assumptions
    }

    /// Whether the packet can have been received on the port called `port_name`.
    pub(super) fn can_arrive_on(&self, port_name: &str) -> bool {
        self.ingress_ports.contains(&port_name)
    }

    /// Returns the given or inferred value of `field`.
    pub(super) fn get_value(&self, field: Field) -> Option<&FieldValue> {
        self.values[field as usize].as_ref()
    }

    /// Whether the packet could have another value of `field` than [`Self::get_value`] returns.
    pub(super) fn is_unconstrained(&self, field: Field) -> bool {
        match self.get_value(field) {
            Some(_) => field == Field::Ethertype && self.is_ethertype_assumed,
            None => field == Field::InPort || !self.is_captured,
        }
    }

    /// Returns the value of `field`, or `None` if it has no value or is not numeric.
    fn get_number(&self, field: Field) -> Option<u16> {
        self.get_value(field)
            .and_then(|value| if let FieldValue::Range(number, _) = value { Some(*number) } else { None })
    }

    /// Sets an unknown `ethertype` from the version of a given IP address.
    fn infer_ethertype(&mut self) {
        let address = self.get_value(Field::DstIp).or(self.get_value(Field::SrcIp));
        if let (None, Some(FieldValue::Prefix(prefix))) = (self.get_value(Field::Ethertype), address) {
            let (name, number) = if prefix.address.is_ipv4() { ("ipv4", 0x0800) } else { ("ipv6", 0x86dd) };
            self.values[Field::Ethertype as usize] = Some(to_exact_value(number));
            self.is_ethertype_assumed = true;
            self.assumptions.push(format!("ethertype is {name}, as the address is"));
        }
    }

    /// Returns the ingress port, if it was given or only one port sends to `egress`. An inferred port is stored as
    /// `in_port` and recorded as an assumption. Fails if the given port does not send to `egress`.
    fn resolve_in_port(&mut self, plan: &Plan, egress: PortId) -> Result<Option<PortId>, ConfigError> {
        let egress_name = &plan.config().ports[egress].name;
        match (self.get_value(Field::InPort), &self.ingress_ports[..]) {
            (Some(FieldValue::Port(from)), ingress_ports) => {
                let port = plan.config().find_port_id(from)?;
                ensure_valid(ingress_ports.contains(&&**from), "", || {
                    format!(
                        "nothing that comes in by {from:?} leaves by {egress_name:?}: name the port that sends the packet out"
                    )
                })?;
                Ok(Some(port))
            }
            (_, &[only]) => {
                self.values[Field::InPort as usize] = Some(FieldValue::Port(only.into()));
                self.assumptions
                    .push(format!("in_port is {only:?}, the only port that sends to {egress_name:?}"));
                plan.config().find_port_id(only).map(Some)
            }
            (_, []) => {
                self.assumptions
                    .push(format!("the packet gets to {egress_name:?}, though no port sends to that one"));
                Ok(None)
            }
            _ => Ok(None),
        }
    }

    /// Makes the due-date tag (a header that carries the packet's deadline) the EtherType and removes the IP fields, as
    /// a port without `due_date_tag` parses the frame.
    fn truncate_at_due_date_tag(&mut self) {
        self.values[Field::SrcIp as usize..].fill(None);
        self.values[Field::Ethertype as usize] = Some(to_exact_value(due_date::ETHERTYPE));
        self.assumptions.push("its due-date tag hides what follows, as in_port has no `due_date_tag`".into());
    }

    /// Updates the VLAN fields as the bridge retags a frame that goes from `port` to `egress`.
    fn apply_bridge_tagging(&mut self, plan: &Plan, port: PortId, egress: PortId) {
        let [vlan, inner, pcp] =
            [Field::Vlan, Field::InnerVlan, Field::Pcp].map(|field| self.get_number(field));
        if vlan.is_none() && (inner.is_some() || pcp.is_some()) {
            // The frame has a tag, and what becomes of it depends on the VLAN that was not given.
            return;
        }
        let mut frame = HeapPacket::<()>::from(vec![0; ETHERNET_HEADER_LENGTH]);
        let original_tags = [vlan.map(|vlan| pcp.unwrap_or(0) << 13 | vlan), inner];
        for control in original_tags.into_iter().rev().flatten() {
            push_vlan_tag(&mut frame, [0x8100, control]);
        }
        let length = frame.length();
        let tagged = plan.forwarding_tables().bridge.vlans.tag_frame(&mut frame, port, egress).ok();
        let header = tagged
            .and_then(|()| EthernetHeader::parse(frame.bytes()))
            .filter(|header| header.vlan_tags != original_tags);
        let Some(EthernetHeader { vlan_tags: [Some(outer), inner], .. }) = header else { return };
        self.values[Field::Vlan as usize] = Some(to_exact_value(outer & 0xfff));
        self.values[Field::InnerVlan as usize] = inner.map(|control| to_exact_value(control & 0xfff));
        if frame.length() > length {
            self.values[Field::Pcp as usize] = Some(to_exact_value(outer >> 13));
        }
        let cause = if vlan.is_none() { "it comes in untagged, so " } else { "" };
        self.assumptions.push(format!("{cause}the bridge tags it with in_port's VLAN, {}", outer & 0xfff));
    }

    /// Returns the known fields as a rule, or `None` if no field is known.
    pub(super) fn to_rule(&self) -> Option<Rule> {
        build_rule(
            FIELD_NAMES
                .iter()
                .filter_map(|&(field, _)| Some((field, self.get_value(field)?.clone())))
                .collect(),
        )
    }

    /// Returns the names of the fields that have no value but could have one.
    pub(super) fn list_unspecified_fields(&self) -> Vec<String> {
        let is_unknown = |field| self.get_value(field).is_none() && self.is_unconstrained(field);
        FIELD_NAMES
            .iter()
            .filter(|&&(field, _)| is_unknown(field))
            .map(|&(field, _)| get_field_name(field).into())
            .collect()
    }

    /// Returns the key that the data path would extract from this captured packet.
    pub(super) fn build_key(&self, config: &Config) -> Result<MatchKey, ConfigError> {
        let mut key = match self.to_rule() {
            // Single values multiply out to one pattern.
            Some(fields) => patterns::expand_rule(&fields, config, 1)?[0].value,
            None => MatchKey::default(),
        };
        if self.get_value(Field::InPort).is_none() {
            // No port has this number, so no rule on `in_port` matches.
            key.set_field(KeyField::IN_PORT, u8::MAX);
        }
        Ok(key)
    }
}
