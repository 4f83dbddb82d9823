//! Validates the ports' devices and sizes the packet buffer pools before DPDK starts.

use std::{collections::BTreeMap, path::PathBuf};

use anyhow::{Result, anyhow};
use fairswitch_cli::{OutputFile, TextFile, make_input_error};
use fairswitch_datapath::packet::{BURST_SIZE, PortId};
use fairswitch_dpdk::{Device, compute_buffer_size};
use fairswitch_pipelines::{ConfigError, Plan, ensure_valid};

use super::{devargs::Devargs, placement::LcoreAssignment, socket_permissions::SocketPermissions};
use crate::{af_packet::KernelInterface, lcore::RING_SIZE};

/// The validated device arguments and buffer requirements of all ports.
pub(super) struct DeviceRequirements {
    /// Indexed by port. `None` for a kernel interface.
    devargs: Vec<Option<Devargs>>,
    /// Indexed by port.
    socket_permissions: Vec<SocketPermissions>,
    /// The number of frame bytes that each mbuf must hold.
    frame_size: u16,
    /// The maximum number of mbufs per NUMA node.
    max_buffers: u32,
}

/// Returns an error with `message`, located at the line of `file` that names the device of port `port_id` in `plan`.
pub(super) fn make_device_error(
    plan: &Plan,
    file: &TextFile,
    port_id: PortId,
    message: impl std::fmt::Display,
) -> anyhow::Error {
    let port = &plan.config().ports[port_id];
    let key = match (&port.device, &port.bond) {
        (Some(_), _) => "device",
        (_, Some(_)) => "bond",
        _ => "interface",
    };
    anyhow!(file.format_error(
        &ConfigError::for_key(key, format!("{message:#}")).with_list_entry("port", port_id, &port.name)
    ))
}

impl DeviceRequirements {
    /// Validates the devices of `plan`, which was parsed from `file`. `max_buffers` is the value of `--buffers`.
    /// Appends the capture files that the devices read or write to `paths`.
    pub(super) fn from_plan(
        plan: &Plan,
        file: &TextFile,
        max_buffers: Option<u32>,
        paths: &mut Vec<PathBuf>,
    ) -> Result<DeviceRequirements> {
        let ports = &plan.config().ports;
        // All mbufs have the same size, so a frame is never segmented and any port can send it.
        let min_buffer_size = (0..ports.len())
            .map(|port_id| compute_buffer_size(plan.get_device_mtu(port_id)))
            .fold(0, u32::max);
        let mut requirements = DeviceRequirements {
            devargs: Vec::new(),
            socket_permissions: Vec::new(),
            frame_size: min_buffer_size as u16,
            max_buffers: max_buffers.unwrap_or(u32::MAX).min(1 << 30),
        };
        for (port_id, port) in ports.iter().enumerate() {
            let make_port_error = |error: ConfigError| {
                file.make_input_error(error.with_list_entry("port", port_id, &port.name))
            };
            ensure_valid(
                port.device.is_some() || port.interface.is_some() || port.bond.is_some(),
                "",
                || "`run` needs a `device` or an `interface` for every port".into(),
            )
            .map_err(make_port_error)?;
            let get_bond_devargs =
                || port.bond.as_ref().map(|bond| Devargs::from_bond(bond, port_id, min_buffer_size));
            let devargs = port
                .device
                .as_deref()
                .map(|device| Devargs::new(device, min_buffer_size))
                .or_else(get_bond_devargs);
            let devargs = devargs.transpose().map_err(make_port_error)?;
            let iter_devargs = || devargs.iter().flat_map(Devargs::iter_with_members);
            let mut interfaces = port
                .interface
                .as_deref()
                .into_iter()
                .chain(iter_devargs().filter_map(Devargs::get_interface_name));
            if let Some(name) = interfaces.find(|name| KernelInterface::find_ifindex(name).is_none()) {
                return Err(make_device_error(
                    plan,
                    file,
                    port_id,
                    format!("there is no interface {name:?}: `ip link` lists them"),
                ));
            }
            drop(interfaces);
            for devargs in iter_devargs() {
                devargs
                    .check_prerequisites()
                    .map_err(|message| make_device_error(plan, file, port_id, message))?;
                requirements.frame_size = requirements.frame_size.max(devargs.get_frame_size());
                paths.extend(devargs.get_paths("rx_pcap"));
            }
            let mut permissions = SocketPermissions::from_port_config(
                port,
                iter_devargs().filter_map(Devargs::get_socket_path).collect(),
            )
            .map_err(make_port_error)?;
            for earlier in &requirements.socket_permissions {
                permissions.remove_granted_sockets(earlier);
            }
            requirements.socket_permissions.push(permissions);
            requirements.devargs.push(devargs);
        }
        let output_paths = requirements
            .devargs
            .iter()
            .flatten()
            .flat_map(Devargs::iter_with_members)
            .flat_map(|devargs| devargs.get_paths("tx_pcap"));
        output_paths
            .filter(|path| !path.starts_with("/dev"))
            .try_for_each(|path| OutputFile::reserve_path(&path, paths))?;
        Ok(requirements)
    }

    pub(super) fn devargs(&self) -> &[Option<Devargs>] {
        &self.devargs
    }

    pub(super) fn socket_permissions(&self) -> &[SocketPermissions] {
        &self.socket_permissions
    }

    pub(super) fn frame_size(&self) -> u16 {
        self.frame_size
    }

    /// Returns the NUMA node of the PCI device of `port`, if it has one.
    pub(super) fn get_numa_node(&self, port: PortId) -> Option<u32> {
        self.devargs[port].as_ref()?.read_numa_node()
    }

    /// Shrinks the largest default port buffers of `plan` until all queues fit into `--buffers` at once. Otherwise
    /// congested ports could empty the pool and stop every port from receiving.
    pub(super) fn shrink_buffers_to_limit(
        &self,
        plan: &mut Plan,
        placement: &LcoreAssignment,
        file: &TextFile,
    ) -> Result<()> {
        let get_buffer =
            |port: PortId, cap: u32| cap.clamp(plan.compute_min_buffer(port), plan.get_buffer_packets(port));
        let get_pool_size = |cap: u32| {
            self.count_buffers(plan, placement, |port| get_buffer(port, cap)).into_values().max().unwrap_or(0)
        };
        let required_count = get_pool_size(0);
        if required_count > self.max_buffers {
            return Err(make_input_error(format!(
                "--buffers {} is too small: the ports' queues and rings need {required_count} packet buffers, or congested ports \
                 would starve the others; raise --buffers to {required_count}, or lower the ports' `buffer`",
                self.max_buffers
            )));
        }
        // Finds the largest cap that fits, from its highest bit down.
        let mut cap = 0;
        for bit in (0..u32::BITS).rev() {
            if get_pool_size(cap | 1 << bit) <= self.max_buffers {
                cap |= 1 << bit;
            }
        }
        let buffers: Vec<u32> = (0..self.devargs.len()).map(|port| get_buffer(port, cap)).collect();
        for (port, buffer) in buffers.into_iter().enumerate() {
            if buffer < plan.get_buffer_packets(port) {
                plan.shrink_buffer(port, buffer).map_err(|error| file.make_input_error(error))?;
                let name = &plan.config().ports[port].name;
                tracing::info!("port {name:?}: using a buffer of {buffer} packets to fit --buffers");
            }
        }
        Ok(())
    }

    /// Returns the number of mbufs for each NUMA node: enough to fill every queue and ring that the node's ports feed
    /// under `plan` and `placement`, so that reception never exhausts the pool. `get_buffer` returns a port's queue
    /// capacity in packets.
    pub(super) fn count_buffers(
        &self,
        plan: &Plan,
        placement: &LcoreAssignment,
        get_buffer: impl Fn(PortId) -> u32,
    ) -> BTreeMap<Option<u32>, u32> {
        let ports = 0..self.devargs.len();
        let rings = placement.list_rings(plan);
        let count_for_node = |node: Option<u32>| {
            let local_ports: Vec<PortId> =
                ports.clone().filter(|&port| self.get_numa_node(port) == node).collect();
            let iter_devices = |port: PortId| self.devargs[port].iter().flat_map(Devargs::iter_with_members);
            // A bond has descriptor rings on each member, and none of its own.
            let count_links = |port: PortId| iter_devices(port).skip(1).count().max(1) as u32;
            let rx_counts = local_ports.iter().map(|&port| {
                let rx_ring_buffers =
                    count_links(port) * Device::MAX_RX_BUFFERS * placement.get_rx_lcores(port).len() as u32;
                iter_devices(port)
                    .map(Devargs::count_retained_buffers)
                    .fold(rx_ring_buffers, u32::saturating_add)
            });
            let egress_ports = ports.clone().filter(|egress| {
                local_ports.iter().any(|&port| plan.get_egress_ports(port).contains(egress))
            });
            let count_ring_buffers = |egress: PortId| {
                (rings.iter().filter(|ring| ring.1 == egress).count() * (RING_SIZE + BURST_SIZE)) as u32
            };
            let count_shard_buffers = |egress: PortId| {
                placement.get_tx_lcores(egress).len() as u32
                    * (2 * BURST_SIZE as u32 + count_links(egress) * Device::MAX_TX_BUFFERS)
            };
            // After a migration, a shard can temporarily exceed its share of the port's buffer.
            let count_migration_buffers = |egress: PortId| match placement.get_tx_lcores(egress).len() as u32
            {
                1 => 0,
                shards => get_buffer(egress) / shards,
            };
            let tx_counts = egress_ports.map(|egress| {
                get_buffer(egress)
                    + count_migration_buffers(egress)
                    + count_shard_buffers(egress)
                    + count_ring_buffers(egress)
            });
            (node, rx_counts.chain(tx_counts).fold(0, u32::saturating_add))
        };
        ports
            .clone()
            .map(|port| self.get_numa_node(port))
            .collect::<std::collections::BTreeSet<_>>()
            .into_iter()
            .map(count_for_node)
            .collect()
    }
}
