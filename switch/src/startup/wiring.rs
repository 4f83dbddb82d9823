//! Builds the lcores, assigns the ports' queues to them, and connects them with rings.
//!
//! A shard is the part of a port's egress scheduler that one lcore runs, with its own TX queue.

use std::sync::{Arc, atomic::AtomicU64};

use fairswitch_pipelines::Plan;

use super::{device_set::DeviceSet, placement::run_on_numa_node};
use crate::{
    control::LcoreHandles,
    lcore::{Lcore, RING_SIZE, SharedLcoreState, TxPort, mailbox},
    port::PortQueues,
};

/// Builds the lcores that execute `plan` on `devices`. `queues` holds the started queues of each port. Returns each
/// lcore with its DPDK lcore id, and the control thread's handles to the lcores.
pub(super) fn build_lcores<'a>(
    plan: &Plan,
    devices: &DeviceSet,
    queues: Vec<PortQueues<'a>>,
) -> (Vec<(u32, Lcore<'a>)>, LcoreHandles) {
    let placement = devices.placement();
    let port_count = queues.len();
    let max_idle_sleep_ns = Arc::new(AtomicU64::new(plan.get_max_idle_sleep().0));
    let shared = SharedLcoreState::new(port_count, Arc::clone(&max_idle_sleep_ns));
    let shard_lcores: Vec<Vec<usize>> = (0..port_count)
        .map(|port| {
            placement.get_tx_lcores(port).iter().map(|&lcore| placement.get_lcore_index(lcore)).collect()
        })
        .collect();
    let shard_counts: Vec<usize> = shard_lcores.iter().map(Vec::len).collect();
    let egress_masks: Vec<u64> = (0..port_count)
        .map(|port| plan.get_egress_ports(port).into_iter().map(|egress_port| 1u64 << egress_port).sum())
        .collect();

    let mut lcores = Vec::new();
    let mut clients = Vec::new();
    for &lcore_id in devices.lcore_ids() {
        let (client, inbox) = mailbox::create_channel(devices.list_lcore_cpus(lcore_id));
        let lcore = Lcore::new(plan.build_ingress(), egress_masks.clone(), &shard_counts, inbox, &shared);
        lcores.push((lcore_id, lcore));
        clients.push(client);
    }

    let rings = placement.list_rings(plan);
    for (port, (rx_queues, tx_queues)) in queues.into_iter().enumerate() {
        let numa_node = devices.numa_nodes()[port];
        let shards = run_on_numa_node(numa_node, || plan.build_shards(port).into_each());
        for (shard, (egress, tx_queue)) in shards.into_iter().zip(tx_queues).enumerate() {
            let mut consumers = Vec::new();
            for &(source_lcore, ..) in rings.iter().filter(|ring| (ring.1, ring.2) == (port, shard)) {
                let (producer, consumer) = run_on_numa_node(numa_node, || rtrb::RingBuffer::new(RING_SIZE));
                let (_, source) = &mut lcores[placement.get_lcore_index(source_lcore)];
                source.add_ring(port, shard, producer);
                consumers.push(consumer);
            }
            let (_, owner) = &mut lcores[shard_lcores[port][shard]];
            owner.add_tx_port(shard, TxPort::new(port, egress, tx_queue, consumers));
        }
        for (rx_queue, &rx_lcore) in rx_queues.into_iter().zip(placement.get_rx_lcores(port)) {
            let (_, receiver) = &mut lcores[placement.get_lcore_index(rx_lcore)];
            receiver.add_rx_queue(port, rx_queue, plan.get_egress_ports(port));
        }
    }
    (lcores, LcoreHandles::new(clients, placement.lcores().to_vec(), shard_lcores, max_idle_sleep_ns))
}
