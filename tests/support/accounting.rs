//! Packet conservation. A class's `offered_packets` is computed from its other counters, so these checks compare
//! those with independent counts: the ports' `rx_packets`, and what the test or the lab's sources sent.

use serde_json::Value;

use super::json::{expect_array, expect_u64, sum_drops};

/// Sums the integer `field` over the JSON array `entries`.
fn sum_field(entries: &Value, field: &str) -> u64 {
    expect_array(entries).iter().map(|entry| expect_u64(&entry[field])).sum()
}

/// Checks that a switch's final `report` accounts for every received packet and every buffer.
#[track_caller]
pub(crate) fn assert_packet_conservation(report: &Value) {
    assert_eq!(report["buffers_leaked"], 0, "{report}");
    let ports = expect_array(&report["ports"]);
    assert!(!ports.is_empty(), "{report}");
    let received = sum_field(&report["ports"], "rx_packets");
    let at_ports: u64 = ports.iter().map(|port| expect_u64(&port["tx_packets"]) + sum_drops(port)).sum();
    let leaves = ports
        .iter()
        .flat_map(|port| expect_array(&port["classes"]))
        .filter(|class| class["is_parent"] != true);
    let accounted =
        at_ports + leaves.map(|class| expect_u64(&class["queued_packets"]) + sum_drops(class)).sum::<u64>();
    // A flooded packet counts once on each egress port, so with over two ports the total can exceed `received`.
    assert!(
        accounted == received || (ports.len() > 2 && accounted > received),
        "{received} received, {accounted} accounted for: {report}"
    );
}

/// Checks that `report` accounts for exactly the `sent_count` packets that the test sent.
#[track_caller]
pub(crate) fn assert_sent_packet_conservation(report: &Value, sent_count: usize) {
    assert_packet_conservation(report);
    assert_eq!(sum_field(&report["ports"], "rx_packets"), sent_count as u64, "{report}");
}

/// Checks the switches' reports in `run`, a run of `fairswitch-lab sim`, against the counts of its sources and sinks.
#[track_caller]
pub(crate) fn assert_simulation_packet_conservation(run: &Value) {
    let switches = expect_array(&run["switches"]);
    for switch in switches {
        assert_packet_conservation(switch);
    }
    let received: u64 = switches.iter().map(|switch| sum_field(&switch["ports"], "rx_packets")).sum();
    let transmitted: u64 = switches.iter().map(|switch| sum_field(&switch["ports"], "tx_packets")).sum();
    let offered = sum_field(&run["classes"], "offered_packets");
    let delivered = sum_field(&run["classes"], "delivered_packets");
    let counts =
        format!("{offered} offered, {received} received, {transmitted} transmitted, {delivered} delivered");
    assert!(offered > 0 && received > 0, "{counts}");
    if run["tcp"].as_array().is_some_and(|sources| !sources.is_empty()) {
        // The results omit ACKs that no class measures, and segments after the scenario's `duration`.
        assert!(received >= offered && transmitted >= delivered, "{counts}");
    } else if switches.iter().all(|switch| expect_array(&switch["ports"]).len() <= 2) {
        // A packet on a link counts once as transmitted and once as received.
        assert_eq!(received + delivered, transmitted + offered, "{counts}");
        assert!(switches.len() > 1 || received == offered, "{counts}");
    } else {
        // The results count each copy of a flooded packet as offered.
        assert!(transmitted == delivered || (switches.len() > 1 && transmitted > delivered), "{counts}");
    }
}
