//! Anonymous network namespaces, which cannot outlive this process and its children.

use std::{
    fs::File,
    io,
    os::fd::{AsFd, AsRawFd},
    process::{Child, Command, Stdio},
};

use anyhow::{Context, Result, ensure};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use crate::live::child::terminate_on_parent_exit;

/// A network namespace, kept alive by its open file.
pub(super) struct Namespace(File);

impl Namespace {
    fn open_current() -> io::Result<Namespace> {
        File::open("/proc/thread-self/ns/net").map(Namespace)
    }

    /// Creates an empty network namespace. This requires root.
    pub(super) fn new() -> Result<Namespace> {
        let create = || {
            // SAFETY: moves only this thread, which ends right after.
            if unsafe { libc::unshare(libc::CLONE_NEWNET) } != 0 {
                return Err(io::Error::last_os_error());
            }
            Namespace::open_current()
        };
        let result = std::thread::spawn(create).join().expect("the thread does not panic");
        result.context("cannot make a network namespace, which needs root")
    }

    /// Moves the calling thread into the namespace.
    fn enter(&self) -> Result<()> {
        move_into_link_name_space(self.0.as_fd(), Some(LinkNameSpaceType::Network))
            .context("cannot enter a network namespace")
    }

    /// Calls `action` on this thread inside the namespace. The processes that it starts stay in the namespace.
    pub(super) fn run_inside<T>(&self, action: impl FnOnce() -> Result<T>) -> Result<T> {
        let original = Namespace::open_current()?;
        self.enter()?;
        let result = action();
        original.enter()?;
        result
    }

    /// The path by which `ip` can refer to the namespace.
    pub(super) fn proc_path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }

    /// Runs `command` in the namespace, and returns its standard output. Fails if it exits with an error.
    pub(super) fn run_command(&self, command: &mut Command) -> Result<String> {
        let output = self.run_inside(|| {
            terminate_on_parent_exit(command)
                .output()
                .with_context(|| format!("cannot start {:?}", command.get_program()))
        })?;
        let [stdout, stderr] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
        ensure!(
            output.status.success(),
            "{:?} failed: {}",
            command.get_program(),
            format!("{stderr}{stdout}").trim()
        );
        Ok(stdout.into_owned())
    }

    /// Splits `line` at whitespace, runs it in the namespace, and returns its standard output.
    pub(super) fn run_command_line(&self, line: &str) -> Result<String> {
        let mut words = line.split_whitespace();
        self.run_command(Command::new(words.next().unwrap_or_default()).args(words))
    }

    /// Starts `command` in the namespace, without waiting for it.
    pub(super) fn spawn_server(&self, command: &mut Command) -> Result<ServerProcess> {
        let command = terminate_on_parent_exit(command).stdin(Stdio::null()).stdout(Stdio::null());
        self.run_inside(|| {
            command
                .spawn()
                .map(ServerProcess)
                .with_context(|| format!("cannot start {:?}", command.get_program()))
        })
    }
}

/// A process that ends when this is dropped.
pub(super) struct ServerProcess(Child);

impl ServerProcess {
    pub(super) fn is_running(&mut self) -> bool {
        matches!(self.0.try_wait(), Ok(None))
    }
}

impl Drop for ServerProcess {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
