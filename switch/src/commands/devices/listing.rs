//! Formats the output of `fairswitch devices`.

use std::{fmt, path::Path};

use anyhow::Result;
use fairswitch_cli as cli;
use fairswitch_dpdk::sysfs::HugepagePool;
use fairswitch_pipelines::text::{escape_control_chars, format_table};

use super::host_info::{CpuSet, HostInfo, IommuMode, Nic};

/// Prints this host's NICs, IOMMU, hugepages and CPUs, and the suggested fixes.
pub(in crate::commands) fn run_devices() -> Result<()> {
    cli::print_output(HostInfo::from_sysfs(Path::new("/")))
}

fn format_optional(value: Option<impl ToString>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

/// Formats `cpus` in the kernel's CPU list format, such as `0-3,8`.
fn format_cpu_list(cpus: &CpuSet) -> String {
    let cpus: Vec<u32> = cpus.iter().copied().collect();
    let format_range = |run: &[u32]| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    };
    let runs: Vec<String> = cpus.chunk_by(|a, b| a + 1 == *b).map(format_range).collect();
    if runs.is_empty() { "none".into() } else { runs.join(",") }
}

fn format_nic_row(nic: &Nic) -> Vec<String> {
    let interfaces = nic.interfaces.join(",") + if nic.is_up { " (up)" } else { "" };
    vec![
        nic.pci_address.clone(),
        nic.pci_id.clone(),
        format_optional(nic.driver.as_ref()),
        format_optional((!interfaces.is_empty()).then_some(interfaces)),
        format_optional(nic.numa_node),
        format_optional(nic.iommu_group.as_ref()),
    ]
}

fn format_hugepage_pool(pool: &HugepagePool) -> String {
    let size = match pool.page_size_kib {
        kib if kib >= 1 << 20 => format!("{} GiB", kib >> 20),
        kib if kib >= 1 << 10 => format!("{} MiB", kib >> 10),
        kib => format!("{kib} KiB"),
    };
    let node_suffix = pool.numa_node.map(|node| format!(" on node {node}")).unwrap_or_default();
    format!("{} of {} free, {size} each{node_suffix}", pool.free_pages, pool.total_pages)
}

impl fmt::Display for HostInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.nics.is_empty() {
            writeln!(
                f,
                "There is no PCI NIC. A port can take a kernel interface instead, by `interface`.\n"
            )?;
        } else {
            let headings = ["NIC", "id", "driver", "interface", "node", "IOMMU group"];
            writeln!(f, "{}", format_table(&headings, headings.len(), self.nics.iter().map(format_nic_row)))?;
        }

        let mut write_item =
            |name: &str, lines: &[String]| writeln!(f, "{name:<11}{}", lines.join("\n           "));
        let iommu = match self.iommu {
            IommuMode::On => "on",
            IommuMode::Off => "off",
            IommuMode::UnsafeNoIommu => "off; VFIO is in no-IOMMU mode, so a NIC can reach all memory",
        };
        write_item("IOMMU", &[iommu.into()])?;
        let pools: Vec<String> =
            self.hugepages.iter().filter(|pool| pool.total_pages > 0).map(format_hugepage_pool).collect();
        write_item("Hugepages", &if pools.is_empty() { vec!["none".into()] } else { pools })?;
        let mut cpus = vec![format!(
            "{} usable, {} isolated",
            format_cpu_list(&self.allowed_cpus),
            format_cpu_list(&self.isolated_cpus)
        )];
        if self.numa_nodes.len() > 1 {
            cpus.extend(
                self.numa_nodes
                    .iter()
                    .map(|(node, cpus)| format!("{} on node {node}", format_cpu_list(cpus))),
            );
        }
        write_item("CPUs", &cpus)?;

        let suggestions = self.collect_suggestions();
        if !suggestions.is_empty() {
            writeln!(f, "\nSuggested fixes (run as root, and only for the NICs that the switch will use):")?;
        }
        for suggestion in suggestions {
            writeln!(f, "- {}:", escape_control_chars(&suggestion.problem))?;
            suggestion.fix.lines().try_for_each(|line| writeln!(f, "    {}", escape_control_chars(line)))?;
        }
        Ok(())
    }
}
