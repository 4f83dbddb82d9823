//! Tests of IGMP and MLD snooping.

use fairswitch_datapath::{
    ingress::Ingress,
    packet::PortId,
    testing::{
        insert_bytes,
        multicast::{ALLOW, BLOCK, MulticastNode, TO_EXCLUDE},
    },
};

use crate::{
    Config, Plan, PlanChange,
    tests::fixture::{parse_settings, parse_unchecked_plan, receive_frame, time_from_ms},
};

/// Multicast data arrives on port 0, and the querier is on port 1.
const PORTS_CONFIG: &str =
    "port = [{ name = 'source' }, { name = 'querier' }, { name = 'a' }, { name = 'b' }]";
const FLOOD_PORTS: [PortId; 3] = [1, 2, 3];
const GROUP: u16 = 7;
const SUPPRESS_FLAG: u8 = 8;
const TO_INCLUDE: u8 = 3;

/// A four-port bridge that snoops one IP version.
struct SnoopingFixture {
    plan: Plan,
    ingress: Ingress,
    is_ipv6: bool,
}

impl SnoopingFixture {
    fn new(is_ipv6: bool) -> SnoopingFixture {
        let plan = parse_unchecked_plan(PORTS_CONFIG);
        SnoopingFixture { ingress: plan.build_ingress(), plan, is_ipv6 }
    }

    /// Returns, for IPv4 and IPv6, a bridge that received a general query at time 0, and a node on its LAN.
    fn build_with_querier() -> [(SnoopingFixture, MulticastNode); 2] {
        [false, true].map(|is_ipv6| {
            let mut lan = SnoopingFixture::new(is_ipv6);
            let node = MulticastNode { is_ipv6, host_id: 5 };
            assert_eq!(lan.send_frame(1, &node.build_legacy_query(None, 100), 0), [0, 2, 3]);
            (lan, node)
        })
    }

    /// Receives `frame` on `port` at the time `second`, and returns its egress ports.
    fn send_frame(&mut self, port: PortId, frame: &[u8], second: u64) -> Vec<PortId> {
        receive_frame(&mut self.ingress, port, frame, time_from_ms(1000 * second))
            .into_iter()
            .map(|(port, _)| port)
            .collect()
    }

    /// Receives data for [`GROUP`] from the host `source` at the time `second`, and returns its egress ports.
    fn send_data_from(&mut self, source: u8, second: u64) -> Vec<PortId> {
        self.send_frame(
            0,
            &MulticastNode { is_ipv6: self.is_ipv6, host_id: source }.build_group_data(GROUP),
            second,
        )
    }

    fn send_data(&mut self, second: u64) -> Vec<PortId> {
        self.send_data_from(100, second)
    }

    /// Asserts that data for [`GROUP`] goes to the ports `before` at `second - 1`, and to the ports `after` at
    /// `second`.
    #[track_caller]
    fn assert_ports_change_at(&mut self, second: u64, before: &[PortId], after: &[PortId]) {
        assert_eq!(
            [self.send_data(second - 1), self.send_data(second)],
            [before, after],
            "IPv6: {}",
            self.is_ipv6
        );
    }

    fn apply_change(&mut self, change: PlanChange) {
        self.ingress.swap_forwarding_tables(&mut change.rerouting.unwrap());
    }
}

#[test]
fn group_traffic_reaches_querier_and_members_until_leave_or_timeout() {
    for is_legacy in [true, false] {
        for (mut lan, node) in SnoopingFixture::build_with_querier() {
            let [join, leave] = if is_legacy {
                [node.build_join(GROUP), node.build_leave(GROUP)]
            } else {
                [TO_EXCLUDE, TO_INCLUDE].map(|kind| node.build_report(kind, GROUP, &[]))
            };
            assert_eq!(lan.send_frame(2, &join, 2), [1]);
            lan.assert_ports_change_at(10, &FLOOD_PORTS, &[1, 2]);
            assert_eq!(lan.send_frame(0, &node.build_group_data(GROUP + 1), 11), [1]);
            assert_eq!(lan.send_frame(0, &node.build_link_local_data(), 11), FLOOD_PORTS);
            assert_eq!(
                lan.send_frame(0, &insert_bytes(&node.build_group_data(GROUP), 12, &[0x81, 0, 0, 5]), 11),
                FLOOD_PORTS
            );
            assert_eq!(lan.send_frame(2, &leave, 20), [1]);
            lan.assert_ports_change_at(22, &[1, 2], &[1]);
            lan.send_frame(3, &join, 30);
            lan.send_frame(1, &node.build_legacy_query(None, 100), 200);
            lan.assert_ports_change_at(290, &[1, 3], &[1]);
            lan.assert_ports_change_at(455, &[1], &FLOOD_PORTS);
        }
    }
}

#[test]
fn non_querier_router_receives_reports_and_data_for_hold_time() {
    for (mut lan, node) in SnoopingFixture::build_with_querier() {
        for (frame, start, end) in
            [(node.build_pim_hello(35), 20, 55), (node.build_router_advertisement(20), 60, 122)]
        {
            assert_eq!(lan.send_frame(3, &frame, start), [0, 1, 2]);
            assert_eq!(lan.send_frame(2, &node.build_join(GROUP), start), [1, 3]);
            lan.assert_ports_change_at(end, &[1, 2, 3], &[1, 2]);
        }
    }
}

#[test]
fn zero_hold_time_removes_only_sender_and_router_overflow_floods() {
    for (mut lan, node) in SnoopingFixture::build_with_querier() {
        let other = MulticastNode { host_id: 6, ..node };
        lan.send_frame(3, &node.build_pim_hello(0xffff), 20);
        lan.send_frame(3, &other.build_pim_hello(30), 20);
        lan.send_frame(3, &node.build_pim_hello(0), 21);
        lan.assert_ports_change_at(50, &[1, 3], &[1]);
        for number in 10..40 {
            lan.send_frame(3, &MulticastNode { host_id: number, ..node }.build_pim_hello(30), 60);
        }
        lan.assert_ports_change_at(90, &FLOOD_PORTS, &[1]);
    }
}

#[test]
fn group_query_sets_last_member_timeout() {
    for (mut lan, node) in SnoopingFixture::build_with_querier() {
        for port in [2, 3] {
            lan.send_frame(port, &node.build_join(GROUP), 1);
            lan.send_frame(port, &node.build_leave(GROUP), 20);
        }
        lan.send_frame(1, &node.build_legacy_query(Some(GROUP), 100), 20);
        lan.send_frame(2, &node.build_leave(GROUP), 21);
        assert_eq!(lan.send_data(27), [1, 2, 3]);
        lan.send_frame(2, &node.build_join(GROUP), 28);
        lan.send_frame(1, &node.build_query(Some(GROUP), 10, SUPPRESS_FLAG | 2, 125, &[]), 30);
        lan.assert_ports_change_at(40, &[1, 2, 3], &[1, 2]);
        lan.send_frame(1, &node.build_query(Some(GROUP), 10, 3, 125, &[]), 50);
        lan.assert_ports_change_at(53, &[1, 2], &[1]);
    }
}

#[test]
fn timers_use_general_queries_of_elected_querier() {
    for is_ipv6 in [false, true] {
        let mut lan = SnoopingFixture::new(is_ipv6);
        let node = MulticastNode { is_ipv6, host_id: 5 };
        // The code 0x92 stands for 288 s.
        lan.send_frame(1, &node.build_query(None, 40, 3, 0x92, &[]), 0);
        lan.send_frame(1, &MulticastNode { host_id: 9, ..node }.build_query(None, 10, 1, 1, &[]), 0);
        lan.send_frame(2, &node.build_join(GROUP), 1);
        lan.assert_ports_change_at(4, &FLOOD_PORTS, &[1, 2]);
        lan.send_frame(1, &node.build_query(None, 40, 3, 0x92, &[]), 800);
        lan.assert_ports_change_at(1 + 3 * 288 + 4, &[1, 2], &[1]);
        lan.assert_ports_change_at(800 + 3 * 288 + 2, &[1], &FLOOD_PORTS);
    }
}

#[test]
fn blocked_source_expires_after_query_without_affecting_other_listeners() {
    for (mut lan, node) in SnoopingFixture::build_with_querier() {
        lan.send_frame(2, &node.build_report(ALLOW, GROUP, &[100]), 1);
        lan.send_frame(2, &MulticastNode { host_id: 6, ..node }.build_report(ALLOW, GROUP, &[101]), 1);
        lan.send_frame(3, &node.build_join(GROUP), 1);
        lan.send_frame(2, &node.build_report(BLOCK, GROUP, &[100]), 20);
        lan.send_frame(1, &node.build_query(Some(GROUP), 30, 2, 125, &[100]), 20);
        lan.assert_ports_change_at(26, &[1, 2, 3], &[1, 3]);
        assert_eq!([lan.send_data_from(101, 200), lan.send_data_from(102, 200)], [vec![1, 2, 3], vec![1, 3]]);
    }
}

#[test]
fn group_specific_and_invalid_queries_do_not_start_snooping() {
    let [ipv4, ipv6] = [false, true].map(|is_ipv6| MulticastNode { is_ipv6, host_id: 5 });
    let mut routed_query = ipv6.build_legacy_query(None, 10);
    routed_query[21] = 64;
    for (is_ipv6, query) in [
        (false, ipv4.build_legacy_query(Some(GROUP), 10)),
        (true, ipv6.build_legacy_query(Some(GROUP), 10)),
        (true, MulticastNode { host_id: 0, ..ipv6 }.build_legacy_query(None, 10)),
        (true, routed_query),
    ] {
        let mut lan = SnoopingFixture::new(is_ipv6);
        assert_eq!(lan.send_frame(1, &query, 0), [0, 2, 3]);
        assert_eq!(lan.send_data(20), FLOOD_PORTS);
    }
}

#[test]
fn corrupt_report_is_dropped_and_unspecified_source_is_accepted() {
    for (mut lan, node) in SnoopingFixture::build_with_querier() {
        for offset in [25, node.build_join(GROUP).len() - 9] {
            let mut corrupt = node.build_join(GROUP);
            corrupt[offset] ^= 1;
            assert_eq!(lan.send_frame(2, &corrupt, 1), [0; 0]);
        }
        lan.send_frame(3, &MulticastNode { host_id: 0, ..node }.build_join(GROUP), 1);
        assert_eq!(lan.send_data(20), [1, 3]);
    }
}

#[test]
fn zero_address_querier_receives_reports_and_igmpv1_membership_ignores_leave() {
    let mut lan = SnoopingFixture::new(false);
    let node = MulticastNode { is_ipv6: false, host_id: 0 };
    lan.send_frame(1, &node.build_legacy_query(None, 0), 0);
    assert_eq!(lan.send_frame(2, &node.build_legacy_message([0x12, 0], GROUP), 1), [1]);
    lan.send_frame(2, &node.build_leave(GROUP), 20);
    lan.send_frame(1, &node.build_legacy_query(Some(GROUP), 10), 20);
    assert_eq!(lan.send_data(100), [1, 2]);
}

#[test]
fn link_down_flushes_members_routers_and_querier() {
    for (mut lan, node) in SnoopingFixture::build_with_querier() {
        for frame in
            [node.build_join(GROUP), node.build_report(ALLOW, GROUP, &[100]), node.build_pim_hello(105)]
        {
            lan.send_frame(2, &frame, 1);
        }
        crate::hosts::flush_hosts(&lan.plan, 2);
        assert_eq!(lan.send_data(20), [1]);
        crate::hosts::flush_hosts(&lan.plan, 1);
        assert_eq!(lan.send_data(20), FLOOD_PORTS);
    }
}

#[test]
fn snooping_and_router_ports_change_live() {
    for (mut lan, node) in SnoopingFixture::build_with_querier() {
        let change = lan.plan.set_keys("b", None, &parse_settings("multicast_router=true")).unwrap();
        lan.apply_change(change);
        assert_eq!([lan.send_data(20), lan.send_frame(2, &node.build_join(9), 20)], [[1, 3]; 2]);
        for snooping in [false, true] {
            let config = Config::parse(&format!("switch.snooping = {snooping}\n{PORTS_CONFIG}")).unwrap();
            let change = lan.plan.replace_config(config).unwrap();
            lan.apply_change(change);
            assert_eq!(lan.send_data(30), FLOOD_PORTS);
            assert_eq!(
                lan.send_frame(2, &node.build_join(9), 30),
                if snooping { vec![1] } else { vec![0, 1, 3] }
            );
        }
        lan.send_frame(1, &node.build_legacy_query(None, 100), 40);
        lan.assert_ports_change_at(50, &FLOOD_PORTS, &[1]);
    }
}

#[test]
fn querier_in_one_inner_vlan_does_not_filter_another() {
    for (mut lan, node) in SnoopingFixture::build_with_querier() {
        let add_tags = |frame: &[u8], inner| insert_bytes(frame, 12, &[0x81, 0, 0, 5, 0x81, 0, 0, inner]);
        lan.send_frame(1, &add_tags(&node.build_legacy_query(None, 100), 1), 0);
        assert_eq!(lan.send_frame(0, &add_tags(&node.build_group_data(GROUP), 2), 20), FLOOD_PORTS);
    }
}

#[test]
fn membership_table_overflow_still_forwards_to_members() {
    for (mut lan, node) in SnoopingFixture::build_with_querier() {
        for group in 0..20_000 {
            lan.send_frame(2, &node.build_report(ALLOW, group, &[node.host_id]), 1);
        }
        assert!((0..20_000).all(|group| lan.send_frame(0, &node.build_group_data(group), 20).contains(&2)));
    }
}
