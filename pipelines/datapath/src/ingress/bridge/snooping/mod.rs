//! IGMP and MLD snooping (RFC 4541), in tables that all lcores read and write without a lock.
//!
//! A port is a member of a whole group, or of individual sources of it. Excluded sources are not stored, since another
//! host behind the port may want them. When a table overflows, traffic goes to more ports, never fewer.

mod membership_table;
mod querier;
mod router_table;

use fairswitch_units::{Nanos, Time};

use self::{
    membership_table::MembershipTable,
    querier::{Querier, QuerierTimers},
    router_table::RouterTable,
};
use super::{port_mask::PortMask, vlans::VLAN_COUNT};
use crate::{
    packet::{DropReason, PortId, hash},
    wire::{
        GroupRecord, GroupRecordType, IpAddressBits, MembershipQuery, MulticastMessage, MulticastPacket,
        is_snooped,
    },
};

/// A leave takes effect after the protocols' default last member query time, unless a query gives another.
const DEFAULT_LAST_MEMBER_QUERY_TIME: Nanos = Nanos(2 * Nanos::SECOND.0);

/// ORed into a VLAN id to form the key of a group's IGMPv1 members.
const IGMPV1_KEY_FLAG: u16 = 1 << 15;

/// The configuration of IGMP and MLD snooping.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SnoopingSpec {
    pub is_enabled: bool,
    /// The ports with `multicast_router`.
    pub static_router_ports: PortMask,
}

/// The querier and the routers of one IP version in one VLAN.
#[derive(Default)]
struct SnoopingDomain {
    querier: Querier,
    routers: RouterTable,
}

/// The VLAN, ingress port and arrival time of a packet.
#[derive(Clone, Copy)]
pub(super) struct RxContext {
    pub(super) vlan: u16,
    pub(super) port: PortId,
    pub(super) now: Time,
}

/// The group members, routers and queriers that snooping has learned.
pub struct SnoopingTables {
    /// By VLAN, and then by IP version.
    domains: Box<[[SnoopingDomain; 2]]>,
    groups: MembershipTable,
    sources: MembershipTable,
    seed: u64,
}

impl SnoopingTables {
    pub(super) fn new(port_count: usize, seed: u64) -> Self {
        let domains = (0..VLAN_COUNT).map(|_| Default::default()).collect();
        Self {
            domains,
            groups: MembershipTable::new(port_count),
            sources: MembershipTable::new(port_count),
            seed,
        }
    }

    fn compute_group_key(&self, vlan: u16, group: IpAddressBits) -> u64 {
        self.compute_scoped_key(vlan.into(), group)
    }

    /// Returns the key of `address` within `scope`, such as a source within its group's key.
    fn compute_scoped_key(&self, scope: u64, address: IpAddressBits) -> u64 {
        hash::hash_words(self.seed, &[scope, address as u64, (address >> 64) as u64])
    }

    /// Learns from a multicast packet, and returns its egress ports. `static_routers` are the configured router ports.
    pub(super) fn route_packet(
        &self,
        MulticastPacket { message, source, is_ipv6 }: MulticastPacket,
        context @ RxContext { vlan, port, now }: RxContext,
        static_routers: PortMask,
    ) -> Result<PortMask, DropReason> {
        let SnoopingDomain { querier, routers } = &self.domains[usize::from(vlan)][usize::from(is_ipv6)];
        // A router has a separate hold time for each kind of message.
        let learn_router = |kind: u64, hold_time| {
            routers.learn_router(self.compute_scoped_key(kind, source), port, now, hold_time)
        };
        match message {
            MulticastMessage::Data(group) if querier.is_membership_complete(now) => {
                let key = self.compute_group_key(vlan, group);
                if !self.groups.has_overflowed(key, now) {
                    let members = self.groups.get_member_ports(key, now)
                        | self.sources.get_member_ports(self.compute_scoped_key(key, source), now);
                    return Ok(members | routers.get_router_ports(now) | static_routers);
                }
            }
            MulticastMessage::Report(records) => {
                let expiry = now + querier.get_timers(now).compute_membership_interval();
                for record in records.filter(|record| is_snooped(record.group)) {
                    self.handle_group_record(record, context, expiry);
                }
                // Reports go only to routers, since a host that receives another's report suppresses its own.
                let ports = routers.get_router_ports(now) | static_routers;
                return Ok(if ports == 0 { PortMask::MAX } else { ports });
            }
            // An IGMP query from 0.0.0.0 is from a switch, which needs the reports and the data as a router
            // does.
            MulticastMessage::MembershipQuery(query @ MembershipQuery { group: None, .. }) => {
                let timers = QuerierTimers::DEFAULT.with_query(&query);
                querier.handle_general_query(timers, source, port, now);
                learn_router(0, timers.compute_querier_present_interval());
            }
            MulticastMessage::MembershipQuery(query @ MembershipQuery { group: Some(group), .. }) => {
                let timers = querier.get_timers(now);
                self.handle_group_query(
                    group,
                    &query,
                    context,
                    now + timers.with_query(&query).compute_last_member_query_time(),
                );
                learn_router(0, timers.compute_querier_present_interval());
            }
            MulticastMessage::PimHello(hold_time) => learn_router(1, hold_time),
            MulticastMessage::RouterAdvertisement(hold_time) => learn_router(2, hold_time),
            MulticastMessage::BadChecksum => return Err(DropReason::Malformed),
            MulticastMessage::Data(_) | MulticastMessage::Flood => {}
        }
        Ok(PortMask::MAX)
    }

    /// Whether `group` has an IGMPv1 member in `vlan`. Such a member takes up to 10 s to answer any query, so the
    /// group's timers are never lowered (RFC 2236, 5).
    fn has_igmpv1_member(&self, vlan: u16, group: IpAddressBits, now: Time) -> bool {
        self.groups.get_member_ports(self.compute_group_key(vlan | IGMPV1_KEY_FLAG, group), now) != 0
    }

    /// Applies one `record` of a report. The memberships that it adds last until `expiry`.
    fn handle_group_record(
        &self,
        record: GroupRecord,
        RxContext { vlan, port, now }: RxContext,
        expiry: Time,
    ) {
        let key = self.compute_group_key(vlan, record.group);
        let join_group = |entry| {
            if !self.groups.add_member(entry, port, now, expiry) {
                self.groups.record_overflow(key, expiry);
            }
        };
        // Another host behind the port may still want the group, and the querier will ask.
        if record.record_type == GroupRecordType::ChangeToInclude
            && !self.has_igmpv1_member(vlan, record.group, now)
        {
            self.groups.handle_leave(key, port, now, now + DEFAULT_LAST_MEMBER_QUERY_TIME);
        }
        match record.record_type {
            GroupRecordType::Exclude => join_group(key),
            GroupRecordType::Igmpv1Report => {
                join_group(key);
                join_group(self.compute_group_key(vlan | IGMPV1_KEY_FLAG, record.group));
            }
            GroupRecordType::Include | GroupRecordType::ChangeToInclude => {
                for source in record.sources.iter_addresses() {
                    if !self.sources.add_member(self.compute_scoped_key(key, source), port, now, expiry) {
                        join_group(key);
                    }
                }
            }
            // A blocked source expires only through the subsequent query. A querier that knows of older hosts sends
            // none (RFC 3376, 7.3.2), and then the source's other listeners do not report.
            GroupRecordType::Other => {}
        }
    }

    /// Applies a `query` for `group` or for some of its sources, which hosts must answer by `deadline` (RFC 3376,
    /// 6.6.1).
    fn handle_group_query(
        &self,
        group: IpAddressBits,
        query: &MembershipQuery,
        RxContext { vlan, now, .. }: RxContext,
        deadline: Time,
    ) {
        let key = self.compute_group_key(vlan, group);
        if query.sources.is_empty() && !self.has_igmpv1_member(vlan, group, now) {
            self.groups.handle_query(key, now, deadline, query.suppresses_timer_updates);
        }
        for source in query.sources.iter_addresses() {
            self.sources.handle_query(
                self.compute_scoped_key(key, source),
                now,
                deadline,
                query.suppresses_timer_updates,
            );
        }
    }

    /// Removes the members, routers and queriers on `port`.
    pub fn flush_port(&self, port: PortId) {
        self.groups.flush_port(port);
        self.sources.flush_port(port);
        for SnoopingDomain { querier, routers } in self.domains.as_flattened() {
            routers.flush_port(port);
            if querier.is_on_port(port) {
                querier.clear_presence();
            }
        }
    }

    /// Floods every group until hosts have answered the next general query.
    pub fn reset_queriers(&self) {
        for domain in self.domains.as_flattened() {
            domain.querier.clear_presence();
        }
    }
}
