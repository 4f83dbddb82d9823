//! Reading `/sys` and `/proc`. A file that is absent or unreadable counts as empty, as it often is in a container.

use std::{fs, path::Path};

/// Returns the trimmed contents of the file at `path`.
pub fn read_text(path: impl AsRef<Path>) -> String {
    fs::read_to_string(path).unwrap_or_default().trim().to_owned()
}

/// Returns the sorted names of the entries of `directory`.
pub fn list_directory(directory: impl AsRef<Path>) -> Vec<String> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    let mut names: Vec<String> = entries.filter_map(|entry| entry.file_name().into_string().ok()).collect();
    names.sort();
    names
}

/// The hugepages of one size, on one NUMA node if the kernel supports NUMA.
pub struct HugepagePool {
    pub numa_node: Option<u32>,
    pub page_size_kib: u64,
    pub total_pages: u64,
    /// The pages that are neither in use nor reserved by a process.
    pub free_pages: u64,
}

impl HugepagePool {
    /// Reads the pools of `numa_node` from the sysfs `directory`, sorted by page size.
    pub fn read_all(directory: &Path, numa_node: Option<u32>) -> Vec<HugepagePool> {
        let read_pool = |name: &String| {
            let read_count = |file| read_text(directory.join(name).join(file)).parse().ok();
            let page_size_kib = name.strip_prefix("hugepages-")?.strip_suffix("kB")?.parse().ok()?;
            let free_pages =
                u64::saturating_sub(read_count("free_hugepages")?, read_count("resv_hugepages").unwrap_or(0));
            Some(HugepagePool {
                numa_node,
                page_size_kib,
                total_pages: read_count("nr_hugepages")?,
                free_pages,
            })
        };
        let mut pools: Vec<HugepagePool> = list_directory(directory).iter().filter_map(read_pool).collect();
        pools.sort_by_key(|pool| pool.page_size_kib);
        pools
    }
}
