//! Reads the host's NICs, IOMMU, hugepages and CPUs from `/sys` and `/proc`.

use std::{collections::BTreeSet, fs, path::Path};

use fairswitch_dpdk::sysfs::{HugepagePool, list_directory, read_text};

pub(super) type CpuSet = BTreeSet<u32>;

/// The properties of the host that matter to DPDK.
pub(super) struct HostInfo {
    pub(super) nics: Vec<Nic>,
    /// Whether the vfio-pci driver is loaded.
    pub(super) has_vfio: bool,
    pub(super) iommu: IommuMode,
    pub(super) hugepages: Vec<HugepagePool>,
    /// The CPUs of each NUMA node.
    pub(super) numa_nodes: Vec<(u32, CpuSet)>,
    /// The online CPUs in this process's affinity mask.
    pub(super) allowed_cpus: CpuSet,
    pub(super) isolated_cpus: CpuSet,
    pub(super) is_intel: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum IommuMode {
    On,
    Off,
    /// There is no IOMMU, and VFIO's `enable_unsafe_noiommu_mode` is set.
    UnsafeNoIommu,
}

/// One PCI network device.
pub(super) struct Nic {
    pub(super) pci_address: String,
    /// Vendor and device, as `lspci -n` writes them.
    pub(super) pci_id: String,
    pub(super) driver: Option<String>,
    pub(super) numa_node: Option<u32>,
    /// The names of the device's kernel interfaces.
    pub(super) interfaces: Vec<String>,
    /// Whether any of `interfaces` is administratively up.
    pub(super) is_up: bool,
    pub(super) iommu_group: Option<String>,
    /// The other devices in the IOMMU group whose kernel drivers prevent VFIO from opening the group.
    pub(super) conflicting_devices: Vec<String>,
}

/// Reads the hexadecimal number in the file at `path`. Returns 0 on any error.
fn read_hex(path: impl AsRef<Path>) -> u32 {
    u32::from_str_radix(read_text(path).trim_start_matches("0x"), 16).unwrap_or(0)
}

/// Returns the last component of the target of the symbolic link `link`.
fn read_link_name(link: impl AsRef<Path>) -> Option<String> {
    Some(fs::read_link(link).ok()?.file_name()?.to_str()?.to_owned())
}

/// Parses `list` in the kernel's CPU list format, such as `0-3,8`.
fn parse_cpu_list(list: &str) -> CpuSet {
    let parse_range = |part: &str| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        Some(first.parse::<u32>().ok()?..=last.parse().ok()?)
    };
    list.trim().split(',').filter_map(parse_range).flatten().collect()
}

impl Nic {
    /// Reads the PCI device `address` in `pci_directory`. Returns `None` if it is not a network device.
    fn from_sysfs(pci_directory: &Path, address: String) -> Option<Nic> {
        const PCI_CLASS_ETHERNET: u32 = 0x0200;
        // A ConnectX card may have this class and yet carry Ethernet.
        const PCI_CLASS_INFINIBAND: u32 = 0x0207;
        const IFF_UP: u32 = 1;

        let device = pci_directory.join(&address);
        if ![PCI_CLASS_ETHERNET, PCI_CLASS_INFINIBAND].contains(&(read_hex(device.join("class")) >> 8)) {
            return None;
        }
        // A virtio interface belongs to a virtio child of the PCI device.
        let virtio_devices = list_directory(&device).into_iter().filter(|name| name.starts_with("virtio"));
        let net_directories =
            virtio_devices.map(|name| device.join(name).join("net")).chain([device.join("net")]);
        let mut interfaces = Vec::new();
        let mut is_up = false;
        for directory in net_directories {
            for name in list_directory(&directory) {
                is_up |= read_hex(directory.join(&name).join("flags")) & IFF_UP != 0;
                interfaces.push(name);
            }
        }
        let is_conflicting = |other: &String| {
            let is_vfio_compatible = |driver: &str| ["vfio-pci", "pci-stub", "pcieport"].contains(&driver);
            *other != address
                && read_link_name(pci_directory.join(other).join("driver"))
                    .is_some_and(|driver| !is_vfio_compatible(&driver))
        };
        Some(Nic {
            pci_id: format!(
                "{:04x}:{:04x}",
                read_hex(device.join("vendor")),
                read_hex(device.join("device"))
            ),
            driver: read_link_name(device.join("driver")),
            numa_node: read_text(device.join("numa_node")).parse().ok(),
            interfaces,
            is_up,
            iommu_group: read_link_name(device.join("iommu_group")),
            conflicting_devices: list_directory(device.join("iommu_group/devices"))
                .into_iter()
                .filter(is_conflicting)
                .collect(),
            pci_address: address,
        })
    }
}

impl HostInfo {
    /// Reads the host's properties from the directories `sys` and `proc` under `root`.
    pub(super) fn from_sysfs(root: &Path) -> HostInfo {
        let sys = root.join("sys");
        let proc = root.join("proc");
        let pci_directory = sys.join("bus/pci/devices");
        let system = sys.join("devices/system");

        let get_node_path = |node: u32, file| system.join(format!("node/node{node}/{file}"));
        let nodes: BTreeSet<u32> = list_directory(system.join("node"))
            .iter()
            .filter_map(|name| name.strip_prefix("node")?.parse().ok())
            .collect();
        let mut hugepages: Vec<HugepagePool> = nodes
            .iter()
            .flat_map(|&node| HugepagePool::read_all(&get_node_path(node, "hugepages"), Some(node)))
            .collect();
        if hugepages.is_empty() {
            hugepages = HugepagePool::read_all(&sys.join("kernel/mm/hugepages"), None);
        }

        // IOMMU groups do not prove that there is an IOMMU: VFIO creates fake groups in no-IOMMU mode.
        let iommu = if !list_directory(sys.join("class/iommu")).is_empty() {
            IommuMode::On
        } else if read_text(sys.join("module/vfio/parameters/enable_unsafe_noiommu_mode")) == "Y" {
            IommuMode::UnsafeNoIommu
        } else {
            IommuMode::Off
        };

        let status = read_text(proc.join("self/status"));
        let online_cpus = parse_cpu_list(&read_text(system.join("cpu/online")));
        let mask = status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:"));
        let mut allowed_cpus = mask.map_or_else(|| online_cpus.clone(), parse_cpu_list);
        allowed_cpus.retain(|cpu| online_cpus.is_empty() || online_cpus.contains(cpu));

        HostInfo {
            nics: list_directory(&pci_directory)
                .into_iter()
                .filter_map(|address| Nic::from_sysfs(&pci_directory, address))
                .collect(),
            has_vfio: sys.join("bus/pci/drivers/vfio-pci").exists(),
            iommu,
            hugepages,
            numa_nodes: nodes
                .iter()
                .map(|&node| (node, parse_cpu_list(&read_text(get_node_path(node, "cpulist")))))
                .collect(),
            allowed_cpus,
            isolated_cpus: parse_cpu_list(&read_text(system.join("cpu/isolated"))),
            is_intel: read_text(proc.join("cpuinfo")).contains("GenuineIntel"),
        }
    }
}
