//! Assigns the ports' RX queues and shards to lcores, and allocates memory on NUMA nodes.
//!
//! A shard is the part of a port's egress scheduler that one lcore runs, with its own TX queue.

use std::path::Path;

use fairswitch_datapath::packet::PortId;
use fairswitch_pipelines::{Config, ConfigError, Plan, PortConfig};

/// The lcores that receive and transmit for each port, identified by their numbers in the configuration.
pub(super) struct LcoreAssignment {
    /// Indexed by port: the lcore that owns each shard.
    tx_lcores: Vec<Vec<u32>>,
    /// Indexed by port: the lcore that polls each RX queue.
    rx_lcores: Vec<Vec<u32>>,
    /// Every lcore in use, in ascending order.
    lcores: Vec<u32>,
}

impl LcoreAssignment {
    /// Assigns lcores to the ports of `config`. A port without `lcore` uses the lcore of its `forward_to` port, or else
    /// of the first port that has one, or else `fallback_lcore`. Until it is saturated, one lcore is faster than two
    /// that pass packets to each other.
    pub(super) fn new(config: &Config, fallback_lcore: u32) -> LcoreAssignment {
        let get_configured_lcore = |port: &PortConfig| port.lcore.or(port.tx_lcores.first().copied());
        let default_lcore = config.ports.iter().find_map(get_configured_lcore).unwrap_or(fallback_lcore);
        let get_peer_lcore =
            |name: &str| get_configured_lcore(&config.ports[config.find_port_id(name).ok()?]);
        let resolve_lcores = |port: &PortConfig, configured_lcores: &[u32]| match configured_lcores {
            [] => vec![
                get_configured_lcore(port)
                    .or_else(|| get_peer_lcore(port.forward_to.as_deref()?))
                    .unwrap_or(default_lcore),
            ],
            _ => configured_lcores.to_vec(),
        };
        let tx_lcores: Vec<_> =
            config.ports.iter().map(|port| resolve_lcores(port, &port.tx_lcores)).collect();
        let rx_lcores: Vec<_> =
            config.ports.iter().map(|port| resolve_lcores(port, &port.rx_lcores)).collect();
        let mut lcores = [tx_lcores.concat(), rx_lcores.concat()].concat();
        lcores.sort_unstable();
        lcores.dedup();
        LcoreAssignment { tx_lcores, rx_lcores, lcores }
    }

    pub(super) fn lcores(&self) -> &[u32] {
        &self.lcores
    }

    /// Returns the lcore that owns each shard of `port`.
    pub(super) fn get_tx_lcores(&self, port: PortId) -> &[u32] {
        &self.tx_lcores[port]
    }

    /// Returns the lcore that polls each RX queue of `port`.
    pub(super) fn get_rx_lcores(&self, port: PortId) -> &[u32] {
        &self.rx_lcores[port]
    }

    /// Returns the index of `lcore` in [`LcoreAssignment::lcores`].
    pub(super) fn get_lcore_index(&self, lcore: u32) -> usize {
        self.lcores.partition_point(|&other| other < lcore)
    }

    /// Returns the rings that `plan` needs, as (receiving lcore, egress port, shard), for shards that another lcore
    /// owns.
    pub(super) fn list_rings(&self, plan: &Plan) -> Vec<(u32, PortId, usize)> {
        let mut rings = Vec::new();
        for (port, rx_lcores) in self.rx_lcores.iter().enumerate() {
            for egress in plan.get_egress_ports(port) {
                for (shard, tx_lcore) in self.tx_lcores[egress].iter().enumerate() {
                    rings.extend(
                        rx_lcores
                            .iter()
                            .filter(|&lcore| lcore != tx_lcore)
                            .map(|&lcore| (lcore, egress, shard)),
                    );
                }
            }
        }
        rings.sort_unstable();
        rings.dedup();
        rings
    }
}

const CPU_SYSFS_PATH: &str = "/sys/devices/system/cpu";

/// Returns whether sysfs lists `cpu` as online. Returns `true` if sysfs is unavailable.
pub(super) fn is_cpu_present(cpu: u32) -> bool {
    !Path::new(CPU_SYSFS_PATH).exists()
        || Path::new(CPU_SYSFS_PATH).join(format!("cpu{cpu}/topology")).exists()
}

/// Returns the last of `allowed_cpus` on the NUMA node `node`, or else the last of all, or 0 if there is none. The
/// first CPU is avoided because the kernel does most of its work there.
pub(super) fn select_default_cpu(allowed_cpus: &[u32], node: Option<u32>) -> u32 {
    let is_local = |cpu: &&u32| {
        node.is_some_and(|node| Path::new(CPU_SYSFS_PATH).join(format!("cpu{cpu}/node{node}")).exists())
    };
    allowed_cpus.iter().rfind(is_local).or(allowed_cpus.last()).copied().unwrap_or(0)
}

/// Runs `build` under a memory policy that prefers the NUMA node `node` for newly touched pages, and returns its
/// result. The thread's policy is then reset to the default. If `node` is `None`, the policy is not changed.
pub(super) fn run_on_numa_node<T>(node: Option<u32>, build: impl FnOnce() -> T) -> T {
    let Some(mask) = node.and_then(|node| 1u64.checked_shl(node)) else { return build() };
    // SAFETY: the kernel reads the 64 bits of the mask. A failure leaves the default policy, which works.
    unsafe { libc::syscall(libc::SYS_set_mempolicy, libc::MPOL_PREFERRED, &raw const mask, 65) };
    let result = build();
    // SAFETY: the default policy takes no mask.
    unsafe { libc::syscall(libc::SYS_set_mempolicy, libc::MPOL_DEFAULT, 0, 0) };
    result
}

/// Rejects the first port of `config` that names an lcore for which `is_usable` is false. `hint` is appended to the
/// error message.
pub(super) fn check_lcores(
    config: &Config,
    is_usable: impl Fn(u32) -> bool,
    hint: &str,
) -> Result<(), ConfigError> {
    for (id, port) in config.ports.iter().enumerate() {
        let configured_lcores = port
            .lcore
            .iter()
            .map(|&lcore| ("lcore", lcore))
            .chain(port.rx_lcores.iter().map(|&lcore| ("rx_lcores", lcore)))
            .chain(port.tx_lcores.iter().map(|&lcore| ("tx_lcores", lcore)));
        if let Some((key, lcore)) = configured_lcores.into_iter().find(|&(_, lcore)| !is_usable(lcore)) {
            return Err(ConfigError::for_key(key, format!("there is no lcore {lcore}: {hint}"))
                .with_list_entry("port", id, &port.name));
        }
    }
    Ok(())
}
