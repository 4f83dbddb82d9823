//! Heap usage per subscriber and per site. This module is in the `no_allocation` binary for its counting
//! allocator.

use std::{fmt::Write, net::Ipv4Addr, rc::Rc};

use etherparse::PacketBuilder;
use fairswitch_datapath::{
    egress::{Samples, Shards},
    packet::{BURST_SIZE, Burst, HeapPacket},
};
use fairswitch_pipelines::{Config, Plan, stats::Statistics};
use fairswitch_units::{Nanos, Time};

use crate::counting_allocator::ALLOCATED_BYTES;

/// On a port with fewer classes, each class gets a finer histogram. With 100,000 classes, each would take
/// about 45 bytes less, because sites would have no spare profiles and the address table smaller slots.
const SUBSCRIBER_COUNT: u32 = 12_500;

const PORTS_CONFIG: &str = "[[port]]\nname = 'in'\nforward_to = 'out'\nrate = '10Gbit'\nbuffer = 64
    [[port]]\nname = 'out'\nforward_to = 'in'\nrate = '10Gbit'\nbuffer = 64\n";
const EGRESS_PORT: usize = 1;
/// The heap budget of one subscriber, excluding its queued packets.
const MAX_SUBSCRIBER_BYTES: isize = 1024;

fn get_subscriber_address(subscriber: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(0x0a00_0000 + subscriber)
}

/// Builds a configuration of `subscriber_count` classes with `max_rate` and `fq_codel`, with three rates and
/// 20 sites.
fn build_config(subscriber_count: u32) -> Config {
    let mut csv = String::from("name,address,site,rate\n");
    for index in 0..subscriber_count {
        writeln!(
            csv,
            "subscriber-{index},{},site{},{}",
            get_subscriber_address(index),
            index % 20,
            10 << (index % 3)
        )
        .unwrap();
    }
    let template = "[[port.class]]\neach.csv = 'list'\nname = '{name}'\nmatch.dst_ip = '{address}'
        parent = '{site}'\nmax_rate = '{rate}Mbit'\naqm = 'fq_codel'\n";
    let sites: String = (0..20).map(|site| format!("[[port.class]]\nname = 'site{site}'\n")).collect();
    let mut config = Config::parse(&format!("{PORTS_CONFIG}{template}{sites}")).unwrap();
    config.ports[EGRESS_PORT].expand_templates(&mut |_| Ok(csv.clone())).unwrap();
    config
}

/// Builds a 60-byte UDP frame to the subscriber at index `subscriber`.
fn build_frame(subscriber: u32) -> HeapPacket<()> {
    let mut bytes = Vec::new();
    let link = PacketBuilder::ethernet2([2, 0, 0, 0, 0, 1], [2, 0, 0, 0, 0, 2]);
    link.ipv4([192, 0, 2, 1], get_subscriber_address(subscriber).octets(), 64)
        .udp(9, 9)
        .write(&mut bytes, &[0; 18])
        .unwrap();
    HeapPacket { length: bytes.len() as u32, data: Rc::new(bytes), label: () }
}

/// Returns the heap bytes of a switch with `subscriber_count` subscribers, after one packet to each and one
/// counter sweep.
fn measure_heap_bytes(subscriber_count: u32) -> isize {
    let before = ALLOCATED_BYTES.get();
    let plan = Plan::new(build_config(subscriber_count), 1).unwrap();
    let _stored = plan.config().clone();
    let mut egresses: Vec<Shards<_>> = (0..=EGRESS_PORT).map(|port| plan.build_shards(port)).collect();
    let mut ingress = plan.build_ingress();
    let mut statistics = Statistics::new(&plan);
    let mut samples = Samples::default();
    let mut now = Time::ZERO;
    let mut sent = 0;
    for first in (0..subscriber_count).step_by(BURST_SIZE) {
        let mut burst: Burst<_> = (first..subscriber_count).take(BURST_SIZE).map(build_frame).collect();
        ingress.receive_burst(0, &mut burst, now, &mut egresses);
        while egresses[EGRESS_PORT].queued() > 0 {
            now = now + Nanos::MILLISECOND;
            sent += egresses[EGRESS_PORT].transmit(now, |burst| burst.clear());
        }
        egresses[EGRESS_PORT].each_mut()[0].exchange_samples(&mut samples);
        statistics.record_samples(&plan, EGRESS_PORT, &mut samples);
    }
    assert_eq!(sent, subscriber_count as usize);
    statistics.record_sweep_chunk(&plan, EGRESS_PORT, 0, &egresses[EGRESS_PORT].counters(), now);
    ALLOCATED_BYTES.get() - before
}

#[test]
fn heap_per_subscriber_is_within_budget() {
    let bytes_each = (measure_heap_bytes(2 * SUBSCRIBER_COUNT) - measure_heap_bytes(SUBSCRIBER_COUNT))
        / SUBSCRIBER_COUNT as isize;
    assert!((1..=MAX_SUBSCRIBER_BYTES).contains(&bytes_each), "a subscriber takes {bytes_each} bytes");
}

#[test]
fn gfq_heap_per_small_site_is_under_50_kb_with_skewed_weights() {
    const SITE_COUNT: isize = 20;
    let mut text = format!("{PORTS_CONFIG}scheduler = 'gfq'\nadmission = 'warn'\n");
    for site in 0..SITE_COUNT {
        writeln!(text, "[[port.class]]\nname = 'site{site}'\nmin_rate = '1Mbit'").unwrap();
        for weight in [1, 1000] {
            let name = format!("c{site}-{weight}");
            let address = get_subscriber_address(site as u32 * 1000 + weight);
            writeln!(
                text,
                "[[port.class]]\nname = '{name}'\nparent = 'site{site}'\nmatch.dst_ip = '{address}'"
            )
            .unwrap();
            writeln!(text, "min_rate = '10kbit'\nweight = {weight}").unwrap();
        }
    }
    let plan = Plan::new(Config::parse(&text).unwrap(), 1).unwrap();
    let before = ALLOCATED_BYTES.get();
    let _egress: Shards<HeapPacket<()>> = plan.build_shards(EGRESS_PORT);
    let bytes_each = (ALLOCATED_BYTES.get() - before) / SITE_COUNT;
    assert!(bytes_each < 50_000, "a site takes {bytes_each} bytes");
}
