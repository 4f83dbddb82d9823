//! Queries the host's CPUs and memory.

use std::path::Path;

use crate::sysfs::{HugepagePool, list_directory, read_text};

/// The CPUs on which this thread may run, in order.
pub fn get_allowed_cpus() -> Vec<u32> {
    core_affinity::get_core_ids().unwrap_or_default().iter().map(|core| core.id as u32).collect()
}

/// Bytes in free hugepages, of all sizes.
pub fn read_free_hugepage_bytes() -> u64 {
    let pools = HugepagePool::read_all(Path::new("/sys/kernel/mm/hugepages"), None);
    pools.iter().map(|pool| pool.free_pages * pool.page_size_kib * 1024).sum()
}

/// Whether devices can be given virtual addresses. Otherwise they need physical ones, which only hugepages keep.
pub(super) fn has_iommu() -> bool {
    !list_directory("/sys/class/iommu").is_empty()
}

/// Returns the lower of `MemAvailable` and this process's cgroup limits in bytes, or `None` if `/proc/meminfo` is
/// unreadable.
pub(crate) fn read_available_memory() -> Option<u64> {
    let meminfo = read_text("/proc/meminfo");
    let line = meminfo.lines().find_map(|line| line.strip_prefix("MemAvailable:"))?;
    let host_bytes = line.trim().strip_suffix("kB")?.trim().parse::<u64>().ok()? * 1024;
    let cgroups = read_text("/proc/self/cgroup");
    let cgroup = Path::new("/sys/fs/cgroup")
        .join(cgroups.lines().find_map(|line| line.strip_prefix("0::/")).unwrap_or(""));
    Some(
        cgroup
            .ancestors()
            .filter_map(|cgroup| read_text(cgroup.join("memory.max")).parse().ok())
            .fold(host_bytes, u64::min),
    )
}
