//! Tests of `fairswitch devices` on mock sysfs trees.

use std::{fs, os::unix::fs::symlink, path::PathBuf};

use super::host_info::HostInfo;

const INTEL_X710: (&str, &str) = ("0x8086", "0x1572");
const CONNECTX_5: (&str, &str) = ("0x15b3", "0x1017");

/// A temporary directory with mock `sys` and `proc` trees.
struct MockSysfs(tempfile::TempDir);

impl MockSysfs {
    fn new() -> MockSysfs {
        MockSysfs(tempfile::tempdir().unwrap())
    }

    /// Creates a host with two NUMA nodes that needs no fix.
    fn with_complete_setup() -> MockSysfs {
        let sysfs = MockSysfs::new();
        sysfs.write_file("sys/class/iommu/dmar0/uevent", "");
        sysfs.write_file("sys/bus/pci/drivers/vfio-pci/bind", "");
        sysfs.write_file("sys/devices/system/cpu/online", "0-7");
        sysfs.write_file("sys/devices/system/cpu/isolated", "3");
        sysfs.write_file("proc/self/status", "Name:\tfairswitch\nCpus_allowed_list:\t0-2,4-63");
        for (node, cpus) in [(0, "0-3"), (1, "4-7")] {
            sysfs.write_file(&format!("sys/devices/system/node/node{node}/cpulist"), cpus);
            sysfs.set_hugepages(node, 100, 60);
        }
        sysfs.add_nic("0000:03:00.0", INTEL_X710, "vfio-pci", 7);
        sysfs
    }

    /// Returns the absolute form of `path` in the mock tree, after creating its parent directories.
    fn prepare_path(&self, path: &str) -> PathBuf {
        let path = self.0.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        path
    }

    fn write_file(&self, path: &str, line: &str) {
        fs::write(self.prepare_path(path), format!("{line}\n")).unwrap();
    }

    fn set_hugepages(&self, node: u32, total: u32, free: u32) {
        let pool = format!("sys/devices/system/node/node{node}/hugepages/hugepages-2048kB");
        self.write_file(&format!("{pool}/nr_hugepages"), &total.to_string());
        self.write_file(&format!("{pool}/free_hugepages"), &free.to_string());
    }

    fn add_device(&self, address: &str, class: &str, driver: &str, group: u32) {
        let device = format!("sys/bus/pci/devices/{address}");
        let group = format!("sys/kernel/iommu_groups/{group}");
        self.write_file(&format!("{device}/class"), class);
        self.write_file(&format!("{group}/devices/{address}"), "");
        symlink(self.prepare_path(&group), self.prepare_path(&format!("{device}/iommu_group"))).unwrap();
        symlink(format!("../../drivers/{driver}"), self.prepare_path(&format!("{device}/driver"))).unwrap();
    }

    fn add_nic(&self, address: &str, (vendor, device): (&str, &str), driver: &str, group: u32) {
        self.add_device(address, "0x020000", driver, group);
        for (file, value) in [("vendor", vendor), ("device", device), ("numa_node", "1")] {
            self.write_file(&format!("sys/bus/pci/devices/{address}/{file}"), value);
        }
    }

    fn format_listing(&self) -> String {
        HostInfo::from_sysfs(self.0.path()).to_string()
    }

    fn collect_fixes(&self) -> Vec<String> {
        HostInfo::from_sysfs(self.0.path())
            .collect_suggestions()
            .into_iter()
            .map(|suggestion| suggestion.fix)
            .collect()
    }
}

#[test]
fn configured_host_is_listed_without_suggestions() {
    let sysfs = MockSysfs::with_complete_setup();
    sysfs.add_device("0000:00:01.0", "0x060400", "pcieport", 7);
    sysfs.add_nic("0000:81:00.0", CONNECTX_5, "mlx5_core", 9);
    sysfs.write_file("sys/bus/pci/devices/0000:81:00.0/net/ens1/flags", "0x1003");
    let expected = "\
NIC           id         driver     interface  node  IOMMU group
0000:03:00.0  8086:1572  vfio-pci   -          1     7
0000:81:00.0  15b3:1017  mlx5_core  ens1 (up)  1     9

IOMMU      on
Hugepages  60 of 100 free, 2 MiB each on node 0
           60 of 100 free, 2 MiB each on node 1
CPUs       0-2,4-7 usable, 3 isolated
           0-3 on node 0
           4-7 on node 1
";
    assert_eq!(sysfs.format_listing(), expected);
}

#[test]
fn unconfigured_host_gets_all_suggestions_in_order() {
    let sysfs = MockSysfs::new();
    sysfs.write_file("proc/cpuinfo", "vendor_id\t: GenuineIntel");
    sysfs.write_file("sys/devices/system/cpu/online", "0-3");
    sysfs.add_nic("0000:00:03.0", ("0x1af4", "0x1041"), "virtio-pci", 0);
    sysfs.write_file("sys/bus/pci/devices/0000:00:03.0/virtio0/net/eth0/flags", "0x1003");
    let expected_fixes = [
        "`intel_iommu=on iommu=pt`",
        "modprobe vfio-pci",
        "ip link set eth0 down && dpdk-devbind.py --bind=vfio-pci 0000:00:03.0",
        "sysctl vm.nr_hugepages=512",
        "isolcpus=3 ",
    ];
    let fixes = sysfs.collect_fixes();
    let listing = sysfs.format_listing();
    assert_eq!(fixes.len(), expected_fixes.len(), "{listing}");
    assert!(
        fixes
            .iter()
            .zip(expected_fixes)
            .all(|(fix, expected_fix)| fix.contains(expected_fix) && listing.contains(expected_fix)),
        "{listing}"
    );
    assert!(listing.contains("eth0 is up, and its connections will be interrupted"), "{listing}");

    sysfs.write_file("sys/module/vfio/parameters/enable_unsafe_noiommu_mode", "Y");
    assert_eq!(sysfs.collect_fixes(), fixes[1..]);
}

#[test]
fn connectx_on_vfio_gets_kernel_driver_suggestion() {
    let sysfs = MockSysfs::with_complete_setup();
    sysfs.add_nic("0000:81:00.0", CONNECTX_5, "vfio-pci", 9);
    assert_eq!(
        sysfs.collect_fixes(),
        ["modprobe mlx5_core && dpdk-devbind.py --bind=mlx5_core 0000:81:00.0"]
    );
}

#[test]
fn conflicting_device_in_iommu_group_is_reported() {
    let sysfs = MockSysfs::with_complete_setup();
    sysfs.add_device("0000:03:00.1", "0x0c0330", "xhci_hcd", 7);
    assert_eq!(sysfs.collect_fixes(), ["dpdk-devbind.py --bind=vfio-pci 0000:03:00.1"]);
}

#[test]
fn hugepage_suggestion_includes_used_pages_on_nic_node() {
    let sysfs = MockSysfs::with_complete_setup();
    sysfs.set_hugepages(1, 100, 0);
    assert_eq!(
        sysfs.collect_fixes(),
        ["echo 612 > /sys/devices/system/node/node1/hugepages/hugepages-2048kB/nr_hugepages"]
    );
    sysfs.set_hugepages(0, 100, 0);
    assert_eq!(sysfs.collect_fixes(), ["sysctl vm.nr_hugepages=712"]);
}

#[test]
fn empty_sysfs_gets_no_vfio_suggestion() {
    let listing = MockSysfs::new().format_listing();
    assert!(listing.contains("no PCI NIC") && !listing.contains("vfio"), "{listing}");
}

#[test]
fn mana_nic_requires_kernel_driver() {
    const MANA: (&str, &str) = ("0x1414", "0x00ba");
    let sysfs = MockSysfs::with_complete_setup();
    sysfs.add_nic("0000:81:00.0", MANA, "mana", 9);
    assert!(sysfs.collect_fixes().is_empty());
    sysfs.add_nic("0000:82:00.0", MANA, "vfio-pci", 10);
    assert_eq!(
        sysfs.collect_fixes(),
        ["modprobe -a mana mana_ib && dpdk-devbind.py --bind=mana 0000:82:00.0"]
    );
}
