//! Executes the program again after a failed start, since DPDK can be initialized only once in a process.

use std::{
    env, fs, io,
    os::{
        fd::{AsFd, OwnedFd, RawFd},
        unix::process::CommandExt,
    },
    process::Command,
};

use anyhow::{Context, Result};
use fairswitch_cli as cli;
use fairswitch_dpdk::get_allowed_cpus;

/// The environment variable that passes the error of the failed start to the new program image.
const REJECTION_VARIABLE: &str = "FAIRSWITCH_START_REJECTION";
/// Keeps the variable below the kernel's limit of 128 KiB.
const MAX_REJECTION_CHARS: usize = 16_384;

/// Returns the error that was passed to [`InitialProcess::reexec`], if that has started this program image.
pub(super) fn read_inherited_rejection() -> Option<anyhow::Error> {
    env::var(REJECTION_VARIABLE).ok().map(cli::make_input_error)
}

/// The initial values of the process attributes that starting DPDK changes and that `exec` preserves.
pub(super) struct InitialProcess {
    /// DPDK pins the main thread to one CPU.
    cpus: Vec<u32>,
    /// DPDK opens descriptors without `O_CLOEXEC`.
    descriptors: Vec<RawFd>,
    /// `--report -` redirects standard output.
    stdout: OwnedFd,
}

impl InitialProcess {
    /// Records the current attributes. Call this before DPDK starts.
    pub(super) fn capture() -> Result<InitialProcess> {
        let descriptors = list_inheritable_descriptors().context("cannot list /proc/self/fd")?;
        let stdout = io::stdout().as_fd().try_clone_to_owned()?;
        Ok(InitialProcess { cpus: get_allowed_cpus(), descriptors, stdout })
    }

    /// Restores the attributes and runs the same command line again, passing `rejection`. Returns only on failure.
    pub(super) fn reexec(self, rejection: &anyhow::Error) -> Result<()> {
        for descriptor in list_inheritable_descriptors()? {
            if !self.descriptors.contains(&descriptor) {
                // SAFETY: the call takes no pointers and closes nothing.
                unsafe { libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC) };
            }
        }
        set_affinity(&self.cpus)?;
        let message = format!("{rejection:#}").replace('\0', " ");
        let mut command = Command::new(env::current_exe()?);
        command.args(env::args_os().skip(1)).stdout(self.stdout);
        command.env(REJECTION_VARIABLE, message.chars().take(MAX_REJECTION_CHARS).collect::<String>());
        cli::flush_log_queue();
        Err(command.exec().into())
    }
}

/// Lists the open descriptors that lack `FD_CLOEXEC`.
fn list_inheritable_descriptors() -> io::Result<Vec<RawFd>> {
    let entries = fs::read_dir("/proc/self/fd")?;
    let descriptors = entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    // SAFETY: the call takes no pointers and changes nothing.
    Ok(descriptors.filter(|&descriptor| unsafe { libc::fcntl(descriptor, libc::F_GETFD) } == 0).collect())
}

/// Lets the calling thread run on `cpus`.
fn set_affinity(cpus: &[u32]) -> io::Result<()> {
    // SAFETY: all zeros is the empty set, `CPU_SET` checks its index, and the size passed is that of the set.
    let result = unsafe {
        let mut set: libc::cpu_set_t = std::mem::zeroed();
        for &cpu in cpus {
            libc::CPU_SET(cpu as usize, &mut set);
        }
        libc::sched_setaffinity(0, size_of_val(&set), &set)
    };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
