//! Finds problems in the host's setup for DPDK, and suggests the commands that fix them.

use std::collections::BTreeSet;

use super::host_info::{HostInfo, IommuMode, Nic};

/// The suggested number of 2 MiB pages: enough for a few ports with their default buffers.
const SUGGESTED_HUGEPAGE_COUNT: u64 = 512;

/// A problem in the host's setup, and the commands or instructions that fix it.
pub(super) struct Suggestion {
    pub(super) problem: String,
    pub(super) fix: String,
}

fn make_suggestion(problem: impl Into<String>, fix: impl Into<String>) -> Suggestion {
    Suggestion { problem: problem.into(), fix: fix.into() }
}

impl Nic {
    /// For a NIC that DPDK drives through its kernel driver, returns that driver's name and the arguments for
    /// `modprobe`.
    fn get_bifurcated_driver(&self) -> Option<(&'static str, &'static str)> {
        match self.pci_id.split_once(':')? {
            ("15b3", "1003" | "1004" | "1007") => Some(("mlx4_core", "mlx4_core")),
            ("15b3", _) => Some(("mlx5_core", "mlx5_core")),
            ("1414", "00ba") => Some(("mana", "-a mana mana_ib")),
            _ => None,
        }
    }

    fn is_bound_to(&self, driver: &str) -> bool {
        self.driver.as_deref() == Some(driver)
    }

    /// Returns whether DPDK needs vfio-pci for this NIC: it has no bifurcated driver and is not bound to a UIO driver.
    fn needs_vfio(&self) -> bool {
        self.get_bifurcated_driver().is_none()
            && !self.is_bound_to("igb_uio")
            && !self.is_bound_to("uio_pci_generic")
    }

    /// Returns how to bind this NIC to the driver that DPDK needs, or `None` if no change is necessary.
    fn suggest_driver_binding(&self) -> Option<Suggestion> {
        let address = &self.pci_address;
        if let Some((driver, modules)) = self.get_bifurcated_driver() {
            return (!self.is_bound_to(driver)).then(|| {
                make_suggestion(
                    format!("{address} must stay on {driver}, through which DPDK drives it"),
                    format!("modprobe {modules} && dpdk-devbind.py --bind={driver} {address}"),
                )
            });
        }
        if !self.needs_vfio() || (self.is_bound_to("vfio-pci") && self.conflicting_devices.is_empty()) {
            return None;
        }
        let mut problems = Vec::new();
        let mut addresses_to_bind = self.conflicting_devices.clone();
        let mut fix = String::new();
        if !self.is_bound_to("vfio-pci") {
            problems.push("is not on vfio-pci".to_owned());
            addresses_to_bind.insert(0, address.clone());
        }
        if !self.conflicting_devices.is_empty() {
            problems.push(format!(
                "shares its IOMMU group with {}, which the kernel must release too",
                self.conflicting_devices.join(", ")
            ));
        }
        let mut problem = format!("{address} {}", problems.join(" and "));
        if self.is_up {
            problem +=
                &format!("; {} is up, and its connections will be interrupted", self.interfaces.join(", "));
            fix.extend(self.interfaces.iter().map(|name| format!("ip link set {name} down && ")));
        }
        Some(make_suggestion(
            problem,
            format!("{fix}dpdk-devbind.py --bind=vfio-pci {}", addresses_to_bind.join(" ")),
        ))
    }
}

impl HostInfo {
    /// Returns all suggestions, in the order in which to apply them.
    pub(super) fn collect_suggestions(&self) -> Vec<Suggestion> {
        let mut suggestions = Vec::new();
        let needs_vfio = self.nics.iter().any(Nic::needs_vfio);
        if needs_vfio && self.iommu == IommuMode::Off {
            let options = if self.is_intel { "intel_iommu=on iommu=pt" } else { "iommu=pt" };
            suggestions.push(make_suggestion(
                "vfio-pci needs an IOMMU",
                format!(
                    "enable it in the firmware or hypervisor, add `{options}` to the kernel command line, and \
                     reboot\nor, giving up protection from DMA: modprobe vfio && \
                     echo 1 > /sys/module/vfio/parameters/enable_unsafe_noiommu_mode"
                ),
            ));
        }
        if needs_vfio && !self.has_vfio {
            suggestions.push(make_suggestion("vfio-pci is not loaded", "modprobe vfio-pci"));
        }
        suggestions.extend(self.nics.iter().filter_map(Nic::suggest_driver_binding));
        suggestions.extend(self.suggest_hugepages());
        suggestions.extend(self.suggest_cpu_isolation());
        suggestions
    }

    /// Suggests reserving hugepages if none are free on the host, or on the NUMA node of a NIC.
    fn suggest_hugepages(&self) -> Vec<Suggestion> {
        let pools = |node: Option<u32>| {
            self.hugepages.iter().filter(move |pool| node.is_none() || pool.numa_node == node)
        };
        let has_free_pages = |node| pools(node).any(|pool| pool.free_pages > 0);
        // `nr_hugepages` is a total, so it must include the pages that other processes use.
        let compute_page_count = |node| {
            SUGGESTED_HUGEPAGE_COUNT
                + pools(node)
                    .filter(|pool| pool.page_size_kib == 2048)
                    .map(|pool| pool.total_pages)
                    .sum::<u64>()
        };
        if !has_free_pages(None) {
            let consequence = if self.iommu == IommuMode::On || self.nics.is_empty() {
                "forwarding can be slower without them"
            } else {
                "without an IOMMU a NIC needs them"
            };
            return vec![make_suggestion(
                format!("no hugepages are free, and {consequence}"),
                format!("sysctl vm.nr_hugepages={}", compute_page_count(None)),
            )];
        }
        let nodes: BTreeSet<u32> = self.nics.iter().filter_map(|nic| nic.numa_node).collect();
        let is_exhausted = |&node: &u32| pools(Some(node)).next().is_some() && !has_free_pages(Some(node));
        let suggest_for_node = |node: u32| {
            make_suggestion(
                format!("node {node} has a NIC but no free hugepages"),
                format!(
                    "echo {} > /sys/devices/system/node/node{node}/hugepages/hugepages-2048kB/nr_hugepages",
                    compute_page_count(Some(node))
                ),
            )
        };
        nodes.into_iter().filter(is_exhausted).map(suggest_for_node).collect()
    }

    /// Suggests isolating a CPU for forwarding, unless one is isolated already.
    fn suggest_cpu_isolation(&self) -> Option<Suggestion> {
        if !self.isolated_cpus.is_empty() {
            return None;
        }
        let last_cpu = self.allowed_cpus.last()?;
        Some(if self.allowed_cpus.len() == 1 {
            make_suggestion(
                "forwarding must share the only CPU with the control thread",
                "give the process a second one, by `taskset`, its cpuset or the machine's size",
            )
        } else {
            make_suggestion(
                "no CPU is isolated, so other tasks can delay packets",
                format!(
                    "add `isolcpus={last_cpu} nohz_full={last_cpu} rcu_nocbs={last_cpu}` to the kernel command line, reboot, \
                     and give the ports `lcore = {last_cpu}`"
                ),
            )
        })
    }
}
