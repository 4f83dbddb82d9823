//! Initializes DPDK's Environment Abstraction Layer (EAL), and runs closures on its lcores.

use std::{
    ffi::{CString, c_char, c_int, c_void},
    marker::PhantomData,
    sync::atomic::{AtomicBool, Ordering},
};

use anyhow::{Context, Result, bail, ensure};

use crate::{
    error::{check_return_code, get_errno, make_dpdk_error},
    external_heap, host, log,
};

const MIB: u64 = 1 << 20;
/// The memory that DPDK and its drivers need in addition to the packet buffers.
const EAL_OVERHEAD_BYTES: u64 = 32 * MIB;
/// DPDK's `SOCKET_ID_ANY`.
const SOCKET_ID_ANY: i32 = -1;

/// The settings from which the EAL arguments are built.
#[derive(Debug, Default)]
pub struct EalOptions {
    /// The CPU of each lcore; lcore 0 is the calling thread.
    pub cpus: Vec<u32>,
    /// The devargs of the PCI devices to probe. No other is touched.
    pub pci_devargs: Vec<String>,
    /// Bytes of packet buffers.
    pub pool_bytes: u64,
    /// Whether `dpdk-dumpcap` may attach, which needs hugepages that are shared through files.
    pub allows_capture: bool,
    /// The user's EAL arguments. Each overrides the corresponding generated argument.
    pub extra_args: Vec<String>,
}

impl EalOptions {
    /// Whether any of `extra_args` starts with one of `options`, so that an option with an attached value also matches.
    fn has_any_argument(&self, options: &[&str]) -> bool {
        self.extra_args.iter().any(|argument| options.iter().any(|option| argument.starts_with(option)))
    }

    /// Whether `extra_args` assigns the lcores, in which case `cpus` is ignored.
    pub fn has_lcore_arguments(&self) -> bool {
        self.has_any_argument(&["--lcores", "-l", "-c"])
    }

    /// Whether a PCI device, which accesses the buffers by DMA, may be probed.
    fn has_pci(&self) -> bool {
        !self.pci_devargs.is_empty() || self.has_any_argument(&["-a", "--allow"])
    }

    /// Returns the total memory that DPDK needs, rounded up to 2 MiB.
    fn compute_required_bytes(&self) -> u64 {
        (self.pool_bytes + self.pool_bytes / 16 + EAL_OVERHEAD_BYTES).next_multiple_of(2 * MIB)
    }

    /// Returns the argument vector for `rte_eal_init`, starting with the program name.
    fn build_arguments(&self) -> Result<Vec<String>> {
        let mut arguments = vec!["fairswitch".to_owned()];
        if !self.has_lcore_arguments() {
            let lcore_map: Vec<String> =
                self.cpus.iter().enumerate().map(|(lcore, cpu)| format!("{lcore}@{cpu}")).collect();
            arguments.push(format!("--lcores={}", lcore_map.join(",")));
        }
        arguments.extend(self.pci_devargs.iter().map(|devargs| format!("--allow={devargs}")));
        if !self.has_pci() && !self.has_any_argument(&["--no-pci"]) {
            arguments.push("--no-pci".into());
        }
        if !self.has_pci() && !self.has_any_argument(&["--iova-mode"]) {
            arguments.push("--iova-mode=va".into());
        }
        if !self.has_any_argument(&["--telemetry", "--no-telemetry"]) {
            arguments.push("--no-telemetry".into());
        }
        arguments.extend(self.build_memory_arguments()?);
        arguments.extend(self.extra_args.iter().cloned());
        Ok(arguments)
    }

    /// Returns the arguments that select hugepages or ordinary pages. Fails if the host has too little memory. Logs a
    /// hint if it falls back to ordinary pages.
    fn build_memory_arguments(&self) -> Result<Vec<String>> {
        let required_bytes = self.compute_required_bytes();
        ensure!(
            !self.allows_capture || host::read_free_hugepage_bytes() >= required_bytes,
            "`capture` needs {} MiB of hugepages and a mounted hugetlbfs: `fairswitch devices` says how to get them",
            required_bytes / MIB
        );
        let requires_hugepages =
            self.allows_capture || self.has_any_argument(&["--huge", "--socket-", "--numa-", "--legacy-mem"]);
        let is_private =
            !self.has_any_argument(&["--in-memory", "--no-shconf", "--file-prefix", "--proc-type"]);
        if !self.has_any_argument(&["--no-huge"])
            && (requires_hugepages || host::read_free_hugepage_bytes() >= required_bytes)
        {
            return Ok((is_private && !requires_hugepages)
                .then(|| "--in-memory".into())
                .into_iter()
                .collect());
        }
        let hugepage_count = required_bytes / (2 * MIB);
        // A buffer for DMA takes a whole small page.
        let required_bytes = if self.has_pci() { 2 * required_bytes } else { required_bytes };
        if let Some(available) = host::read_available_memory()
            && available < required_bytes
        {
            bail!(
                "too little memory: the packet buffers need {} MiB, and {} MiB is available; lower the ports' `buffer`",
                required_bytes / MIB,
                available / MIB
            );
        }
        let mut arguments = Vec::new();
        if !self.has_any_argument(&["--no-huge"]) {
            tracing::info!(
                "too few hugepages are reserved, which can cost speed: `sysctl vm.nr_hugepages={hugepage_count}` would do"
            );
            arguments.push("--no-huge".into());
        }
        if !self.has_any_argument(&["-m"]) {
            arguments.push(format!("-m{}", required_bytes / MIB));
        }
        if is_private {
            arguments.push("--no-shconf".into());
        }
        Ok(arguments)
    }
}

/// A handle to the initialized EAL. It is not `Send`, so it stays on the initializing thread, which is the main lcore.
pub struct Eal {
    has_pci: bool,
    allows_capture: bool,
    /// The size of the heap that may be created in transparent hugepages. `None` if the user's arguments configure
    /// DPDK's memory.
    transparent_hugepage_bytes: Option<u64>,
    socket_id: i32,
    thread: PhantomData<*const ()>,
}

impl Eal {
    /// Initializes DPDK with `options`, in hugepages if enough are free. Fails if it is called twice in a process.
    pub fn start(options: &EalOptions) -> Result<Eal> {
        static STARTED: AtomicBool = AtomicBool::new(false);
        ensure!(!STARTED.swap(true, Ordering::Relaxed), "DPDK can be started only once in a process");
        let arguments = options.build_arguments()?;
        tracing::debug!("EAL arguments: {}", arguments.join(" "));
        // DPDK keeps pointers into its arguments, so they are never freed.
        let pointers = arguments.into_iter().map(|argument| CString::new(argument).map(CString::into_raw));
        let mut pointers: Vec<*mut c_char> =
            pointers.collect::<Result<_, _>>().context("bad EAL argument")?;
        let count = pointers.len() as c_int;
        pointers.push(std::ptr::null_mut());
        // SAFETY: `count` valid C strings that are never freed, and this is the process's only call.
        let start = || unsafe { dpdk_sys::rte_eal_init(count, pointers.leak().as_mut_ptr()) };
        if log::redirect_log(options.has_any_argument(&["-h", "--help"]), start) < 0 {
            let context = match get_errno() {
                libc::ENOMEM => {
                    "too little memory to start DPDK (lower the ports' `buffer`, or add hugepages)"
                }
                _ if options.has_pci()
                    && !host::has_iommu()
                    && host::read_free_hugepage_bytes() < options.pool_bytes =>
                {
                    "cannot start DPDK (without an IOMMU, a NIC needs hugepages: `fairswitch devices` says how to get them)"
                }
                _ => "cannot start DPDK (`--log-level debug` shows its log)",
            };
            return Err(make_dpdk_error(context, get_errno()));
        }
        if options.allows_capture {
            // SAFETY: DPDK is running, and this is the only call.
            check_return_code(unsafe { dpdk_sys::rte_pdump_init() }, "cannot initialize packet capture")?;
        }
        Ok(Eal {
            has_pci: options.has_pci(),
            allows_capture: options.allows_capture,
            transparent_hugepage_bytes: (!options.has_any_argument(&["--no-huge", "-m", "--vdev"]))
                .then(|| options.compute_required_bytes()),
            socket_id: SOCKET_ID_ANY,
            thread: PhantomData,
        })
    }

    /// Creates an external heap in transparent hugepages, which [`Eal::socket_id`] then selects for new pools. Does
    /// nothing if DPDK has hugepages, a PCI device may have been probed, `extra_args` has `--no-huge`, `-m` or
    /// `--vdev`, or the heap exists. On failure, pools stay in ordinary pages. The heap is private to this process, so
    /// the caller must not open a device that shares its buffers with another process, such as `virtio_user`.
    pub fn use_transparent_hugepages(&mut self) {
        if let Some(bytes) = self.transparent_hugepage_bytes.take()
            && !self.can_use_dma()
        {
            self.socket_id = external_heap::create_external_heap(bytes).unwrap_or(SOCKET_ID_ANY);
        }
    }

    /// The socket id to give DPDK for large allocations that need no particular NUMA node. It is negative for any.
    pub fn socket_id(&self) -> i32 {
        self.socket_id
    }

    /// Whether a PCI device may have been probed.
    pub(super) fn has_pci(&self) -> bool {
        self.has_pci
    }

    /// Whether `dpdk-dumpcap` may attach.
    pub(super) fn allows_capture(&self) -> bool {
        self.allows_capture
    }

    /// Whether a device may access the buffers by their I/O addresses.
    pub(super) fn can_use_dma(&self) -> bool {
        // SAFETY: reads a setting that is fixed once DPDK has started.
        self.has_pci || unsafe { dpdk_sys::rte_eal_has_hugepages() } != 0
    }

    /// Returns the lcore ids, with the main lcore first.
    pub fn list_lcores(&self) -> Vec<u32> {
        // SAFETY: reads DPDK's table of lcores, which is fixed after initialization.
        let main = unsafe { dpdk_sys::rte_get_main_lcore() };
        // SAFETY: reads the same table.
        let get_next_lcore = |after| unsafe { dpdk_sys::rte_get_next_lcore(after, 1, 0) };
        let others =
            std::iter::successors(Some(get_next_lcore(u32::MAX)), |&lcore| Some(get_next_lcore(lcore)));
        std::iter::once(main).chain(others.take_while(|&lcore| lcore < dpdk_sys::RTE_MAX_LCORE)).collect()
    }

    /// Whether `lcore`, which is one of [`Eal::list_lcores`], may run on `cpu`.
    pub fn has_cpu_affinity(&self, lcore: u32, cpu: u32) -> bool {
        assert!(lcore < dpdk_sys::RTE_MAX_LCORE);
        // SAFETY: reads DPDK's table of lcores, within its bounds.
        unsafe { dpdk_sys::fs_lcore_runs_on(lcore, cpu) }
    }

    /// Calls `run_job` for each `(lcore, job)` of `jobs` on that lcore, and waits for all calls to return. An lcore may
    /// appear only once. A panic on an lcore other than the main one aborts the process.
    pub fn run_on_lcores<T: Send>(&self, jobs: &mut [(u32, T)], run_job: impl Fn(&mut T) + Sync) {
        type Task<'a> = Box<dyn FnMut() + Send + 'a>;

        unsafe extern "C" fn run_task(task: *mut c_void) -> c_int {
            // SAFETY: `run_on_lcores` passes a task that nothing else uses until this lcore has returned.
            unsafe { (*task.cast::<Task>())() };
            0
        }

        /// Waits for the lcores also when the main one panics, since they borrow from its stack.
        struct LcoreJoinGuard(Vec<u32>);

        impl Drop for LcoreJoinGuard {
            fn drop(&mut self) {
                for &lcore in &self.0 {
                    // SAFETY: called on the main lcore, for one that was launched.
                    unsafe { dpdk_sys::rte_eal_wait_lcore(lcore) };
                }
            }
        }

        let lcores = self.list_lcores();
        let run_job = &run_job;
        let mut tasks: Vec<(u32, Task)> =
            jobs.iter_mut().map(|(lcore, job)| (*lcore, Box::new(move || run_job(job)) as Task)).collect();
        let mut launched = LcoreJoinGuard(Vec::new());
        let mut main_task = None;
        for (lcore, task) in &mut tasks {
            assert!(lcores.contains(lcore), "lcore {lcore} does not exist");
            if *lcore == lcores[0] {
                main_task = Some(task);
                continue;
            }
            // SAFETY: the lcore exists, and `launched` waits for it before `tasks` is dropped.
            let code = unsafe {
                dpdk_sys::rte_eal_remote_launch(Some(run_task), std::ptr::from_mut(task).cast(), *lcore)
            };
            assert_eq!(code, 0, "lcore {lcore} was given two jobs");
            launched.0.push(*lcore);
        }
        if let Some(task) = main_task {
            task();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nic_in_extra_arguments_gets_dma_memory() {
        let extra = ["--no-huge", "-a", "0000:03:00.0"].map(String::from).into();
        let options =
            EalOptions { cpus: vec![0], pool_bytes: 64 * MIB, extra_args: extra, ..EalOptions::default() };
        let arguments = options.build_arguments().unwrap().join(" ");
        assert!(options.has_pci() && !arguments.contains("--no-pci") && !arguments.contains("--iova-mode"));
        assert!(arguments.contains(" -m200 "), "{arguments}");
    }
}
