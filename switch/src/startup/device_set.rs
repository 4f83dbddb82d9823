//! Initializes DPDK, creates the mbuf pools, and opens and starts the ports' devices.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::Result;
use fairswitch_cli::TextFile;
use fairswitch_datapath::packet::PortId;
use fairswitch_dpdk::{DeviceConfig, Eal, EalOptions, GsoPool, MbufPool, get_allowed_cpus};
use fairswitch_pipelines::Plan;

use super::{
    devargs::Devargs,
    device_requirements::{DeviceRequirements, make_device_error},
    placement::{self, LcoreAssignment},
};
use crate::{
    af_packet::{KernelInterface, KernelReceiver},
    port::{PortDevice, PortQueues},
};

/// The initialized EAL, the mbuf pools, and the opened device of each port.
pub(super) struct DeviceSet {
    eal: Eal,
    /// One pool per NUMA node. The key `None` serves the devices that have no node.
    pools: BTreeMap<Option<u32>, MbufPool>,
    /// Present if there is an `interface` port.
    gso_pool: Option<GsoPool>,
    ports: Arc<[PortDevice]>,
    /// Indexed by port: the NUMA node of its device, if any.
    numa_nodes: Vec<Option<u32>>,
    placement: LcoreAssignment,
    /// The DPDK lcore id of each lcore in `placement`.
    lcore_ids: Vec<u32>,
    /// A CPU on which no lcore forwards, if there is one.
    control_cpu: Option<u32>,
}

impl DeviceSet {
    /// Starts the EAL with the additional `eal_arguments`, and opens the devices in `requirements`. May shrink the port
    /// buffers of `plan` to fit `--buffers`. Errors refer to lines of `file`.
    pub(super) fn open(
        requirements: &DeviceRequirements,
        plan: &mut Plan,
        file: &TextFile,
        eal_arguments: Vec<String>,
    ) -> Result<DeviceSet> {
        let allowed_cpus = get_allowed_cpus();
        let numa_nodes: Vec<Option<u32>> =
            (0..requirements.devargs().len()).map(|port| requirements.get_numa_node(port)).collect();
        let mut placement = LcoreAssignment::new(
            plan.config(),
            placement::select_default_cpu(&allowed_cpus, numa_nodes.iter().copied().flatten().next()),
        );
        requirements.shrink_buffers_to_limit(plan, &placement, file)?;
        let plan = &*plan;
        let config = plan.config();
        let buffers = requirements.count_buffers(plan, &placement, |port| plan.get_buffer_packets(port));
        let interface_count = requirements.devargs().iter().filter(|devargs| devargs.is_none()).count();
        let gso_buffer_count = Some((interface_count * KernelReceiver::GSO_BATCH_SIZE) as u32)
            .filter(|&gso_buffer_count| gso_buffer_count > 0);
        let options = EalOptions {
            pool_bytes: buffers
                .values()
                .map(|&buffers| {
                    MbufPool::compute_memory_bytes(
                        buffers,
                        requirements.frame_size(),
                        placement.lcores().len(),
                    )
                })
                .chain(gso_buffer_count.map(|gso_buffer_count| {
                    GsoPool::compute_memory_bytes(gso_buffer_count, placement.lcores().len())
                }))
                .sum(),
            cpus: placement.lcores().to_vec(),
            pci_devargs: requirements
                .devargs()
                .iter()
                .flatten()
                .flat_map(Devargs::list_pci_devargs)
                .collect(),
            allows_capture: config.switch.capture == Some(true),
            extra_args: eal_arguments,
        };
        if !options.has_lcore_arguments() {
            placement::check_lcores(config, placement::is_cpu_present, "`fairswitch devices` lists the CPUs")
                .map_err(|error| file.make_input_error(error))?;
        }
        let mut eal = Eal::start(&options)?;
        if !requirements
            .devargs()
            .iter()
            .flatten()
            .flat_map(Devargs::iter_with_members)
            .any(Devargs::has_shared_buffers)
        {
            eal.use_transparent_hugepages();
        }
        let mut lcore_ids = eal.list_lcores();
        if options.has_lcore_arguments() {
            let hint = format!("the EAL arguments give {lcore_ids:?}");
            placement::check_lcores(config, |lcore| lcore_ids.contains(&lcore), &hint)
                .map_err(|error| file.make_input_error(error))?;
            placement = LcoreAssignment::new(config, lcore_ids[lcore_ids.len() - 1]);
            lcore_ids = placement.lcores().to_vec();
        }
        let control_cpu = allowed_cpus
            .into_iter()
            .find(|&cpu| !lcore_ids.iter().any(|&lcore| eal.has_cpu_affinity(lcore, cpu)));

        let pools = buffers
            .into_iter()
            .map(|(node, buffers)| Ok((node, MbufPool::new(&eal, buffers, requirements.frame_size(), node)?)))
            .collect::<Result<_>>()?;
        let open_port = |(id, devargs): (PortId, &Option<Devargs>)| {
            let port = match devargs {
                Some(devargs) => devargs.open_device(&eal).map(PortDevice::Dpdk),
                None => KernelInterface::open(
                    config.ports[id].interface.as_deref().unwrap_or_default(),
                    plan.get_device_mtu(id) as u16,
                )
                .map(PortDevice::Kernel),
            };
            port.map_err(|error| make_device_error(plan, file, id, error))
        };
        let ports = requirements.devargs().iter().enumerate().map(open_port).collect::<Result<_>>()?;
        let gso_pool =
            gso_buffer_count.map(|gso_buffer_count| GsoPool::new(&eal, gso_buffer_count)).transpose()?;
        Ok(DeviceSet { eal, pools, gso_pool, ports, numa_nodes, placement, lcore_ids, control_cpu })
    }

    pub(super) fn eal(&self) -> &Eal {
        &self.eal
    }

    pub(super) fn ports(&self) -> &Arc<[PortDevice]> {
        &self.ports
    }

    pub(super) fn numa_nodes(&self) -> &[Option<u32>] {
        &self.numa_nodes
    }

    pub(super) fn placement(&self) -> &LcoreAssignment {
        &self.placement
    }

    pub(super) fn lcore_ids(&self) -> &[u32] {
        &self.lcore_ids
    }

    pub(super) fn control_cpu(&self) -> Option<u32> {
        self.control_cpu
    }

    /// Returns the CPUs in the affinity mask of the DPDK lcore `id`.
    pub(super) fn list_lcore_cpus(&self, id: u32) -> Vec<u32> {
        (0..libc::CPU_SETSIZE as u32).filter(|&cpu| self.eal.has_cpu_affinity(id, cpu)).collect()
    }

    /// Starts each port as `plan` specifies, and applies its socket permissions from `requirements`. Returns the queues
    /// of each port. Errors refer to lines of `file`.
    pub(super) fn start_ports(
        &self,
        requirements: &DeviceRequirements,
        plan: &Plan,
        file: &TextFile,
    ) -> Result<Vec<PortQueues<'_>>> {
        let can_flood = (0..self.ports.len()).any(|port| plan.get_egress_ports(port).len() > 1);
        let start_port = |id: PortId| {
            let config = &plan.config().ports[id];
            let device_config = DeviceConfig {
                tx_queue_count: self.placement.get_tx_lcores(id).len() as u16,
                has_flow_control: config.flow_control == Some(true),
                mtu: plan.get_device_mtu(id) as u16,
                rx_queue_count: self.placement.get_rx_lcores(id).len() as u16,
                is_shaped: plan.get_shaped_rate(id).is_some(),
                can_fast_free: !can_flood && self.pools.len() == 1,
                ..DeviceConfig::new(&config.name, self.pools[&self.numa_nodes[id]])
            };
            let has_only_kernel_egress = plan
                .get_egress_ports(id)
                .into_iter()
                .all(|egress| matches!(self.ports[egress], PortDevice::Kernel(_)));
            let gso_pool = if has_only_kernel_egress { self.gso_pool } else { None };
            self.ports[id]
                .start(device_config, gso_pool)
                .and_then(|queues| requirements.socket_permissions()[id].apply_permissions().map(|()| queues))
                .map_err(|error| make_device_error(plan, file, id, error))
        };
        (0..self.ports.len()).map(start_port).collect()
    }

    /// Closes the devices and shuts down the EAL. Returns the number of mbufs that were never returned to their pools.
    pub(super) fn close(self) -> u64 {
        drop(self.ports);
        let pools = || self.pools.values().copied().chain(self.gso_pool.map(|gso_pool| gso_pool.0));
        let leaked_count = pools().map(|pool| u64::from(pool.count_in_use())).sum();
        // SAFETY: the lcores have returned and the devices are closed, so no mbuf is referenced any more.
        unsafe { self.eal.shut_down(pools()) };
        leaked_count
    }
}
