//! A QEMU guest with two NICs, which are connected only to Unix sockets in the test's directory.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    os::unix::net::UnixStream,
    path::{Path, PathBuf},
    process::Command,
    thread,
    time::{Duration, Instant},
};

use serde_json::{Value, json};

use crate::support::{BackgroundProcess, TestEnv, get_binary_path, resolve_project_path, run_to_completion};

/// Each NIC's name and PCI address, as in `switch.toml`. The virtual functions of two igb in adjacent slots would collide.
pub(crate) const NICS: [(&str, &str); 2] = [("lan", "0000:00:04.0"), ("wan", "0000:00:06.0")];
/// Without these options the device would bypass the IOMMU.
pub(crate) const VIRTIO_MODEL: &str = "virtio-net-pci,disable-legacy=on,iommu_platform=on";
/// A busy host can starve the guest's timer just while the kernel checks it.
const KERNEL_ARGUMENTS: &str = "console=ttyS0 quiet panic=-1 no_timer_check intel_iommu=on hugepages=128";
/// The timeout of each poll and of each read from QEMU.
const STEP_TIMEOUT: Duration = Duration::from_secs(90);

/// Calls `attempt` until it returns `Some`, and returns that value. Panics with `description` after
/// [`STEP_TIMEOUT`].
#[track_caller]
pub(crate) fn poll_until_some<T>(description: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + STEP_TIMEOUT;
    loop {
        if let Some(value) = attempt() {
            return value;
        }
        assert!(Instant::now() < deadline, "timed out waiting for {description}");
        thread::sleep(Duration::from_millis(100));
    }
}

/// A line-oriented connection to a Unix socket on which QEMU listens.
struct LineSocket(BufReader<UnixStream>);

impl LineSocket {
    fn connect(path: &Path, qemu: &BackgroundProcess) -> LineSocket {
        let stream = poll_until_some("QEMU to listen", || {
            let log = qemu.log();
            assert!(log.lines().all(|line| line.contains("info:") || line.contains("warning:")), "{log}");
            UnixStream::connect(path).ok()
        });
        stream.set_read_timeout(Some(STEP_TIMEOUT)).unwrap();
        LineSocket(BufReader::new(stream))
    }

    fn write_line(&mut self, line: &str) {
        self.0.get_mut().write_all(format!("{line}\n").as_bytes()).unwrap();
    }

    fn read_line(&mut self) -> String {
        let mut line = String::new();
        assert_ne!(self.0.read_line(&mut line).expect("the guest does not answer"), 0, "QEMU has ended");
        line
    }
}

/// A running QEMU guest, with connections to its shell and its QMP monitor.
pub(crate) struct Guest {
    qemu: BackgroundProcess,
    shell: LineSocket,
    monitor: LineSocket,
    console: PathBuf,
}

impl Guest {
    /// `model` is QEMU's name for the NICs, with any options. NIC `n` receives what is sent to the socket
    /// `n.nic`, and sends to `n.peer`.
    pub(crate) fn boot(env: &TestEnv, model: &str) -> Guest {
        Guest::boot_with_devices(env, &Guest::format_nic_arguments(model), |_| {})
    }

    /// Boots the system on `disk`, without modifying the image. `model` is QEMU's name for the NICs, with any
    /// options.
    pub(crate) fn boot_from_disk(env: &TestEnv, model: &str, disk: &Path) -> Guest {
        Guest::boot_with_devices(env, &Guest::format_nic_arguments(model), |qemu| {
            qemu.args(["-drive", &format!("file={},format=raw,if=virtio,snapshot=on", disk.display())]);
            qemu.args(["-append", &format!("{KERNEL_ARGUMENTS} root=/dev/vda")]);
        })
    }

    fn format_nic_arguments(model: &str) -> String {
        let mut devices = String::from("-device intel-iommu,intremap=on");
        for (name, address) in NICS {
            let slot = address.trim_start_matches("0000:00:");
            devices += &format!(
                " -device {model},id={name},netdev={name}-cable,addr={slot},romfile= -netdev dgram,id={name}-cable,\
                 local.type=unix,local.path={name}.nic,remote.type=unix,remote.path={name}.peer"
            );
        }
        devices
    }

    /// Boots a guest with the QEMU arguments `devices`. `prepare` can modify the command before it is
    /// spawned.
    pub(crate) fn boot_with_devices(
        env: &TestEnv,
        devices: &str,
        prepare: impl FnOnce(&mut Command),
    ) -> Guest {
        let kernel = resolve_project_path("target/unpacked/kernel");
        assert!(kernel.is_dir(), "there is no kernel for the guest: `make test-nic` unpacks one");
        let inputs = [
            kernel,
            get_binary_path("fairswitch"),
            resolve_project_path("tests/nic/switch.toml"),
            env.resolve_path(""),
        ];
        run_to_completion(Command::new(resolve_project_path("tools/nic/make-guest")).args(inputs))
            .assert_success();

        let machine = "-accel tcg -machine q35,kernel-irqchip=split -cpu max -smp 2 -m 1024 \
             -nodefaults -no-user-config -nic none -display none -no-reboot -kernel vmlinuz -initrd initramfs \
             -serial file:console -serial unix:shell,server=on,wait=on -qmp unix:monitor,server=on,wait=off";
        let mut command = Command::new("qemu-system-x86_64");
        command
            .args(machine.split_whitespace().chain(devices.split_whitespace()))
            .current_dir(env.resolve_path(""));
        command.args(["-append", KERNEL_ARGUMENTS]);
        prepare(&mut command);

        let qemu = BackgroundProcess::spawn(command);
        let shell = LineSocket::connect(&env.resolve_path("shell"), &qemu);
        let monitor = LineSocket::connect(&env.resolve_path("monitor"), &qemu);
        let mut guest = Guest { qemu, shell, monitor, console: env.resolve_path("console") };
        guest.execute_qmp(json!({ "execute": "qmp_capabilities" }));
        guest.read_command_output("booting");
        guest
    }

    /// Reads the output of `command` up to its exit status line, and asserts that the status is 0.
    #[track_caller]
    fn read_command_output(&mut self, command: &str) -> String {
        let mut output = String::new();
        loop {
            let line = self.shell.read_line();
            if let Some(status) = line.strip_prefix("@@ ") {
                assert_eq!(status.trim(), "0", "{command}: {output}");
                return output;
            }
            output += &line;
        }
    }

    /// Runs a shell command that must succeed, and returns its output.
    #[track_caller]
    pub(crate) fn run_command(&mut self, command: &str) -> String {
        self.shell.write_line(command);
        self.read_command_output(command)
    }

    #[track_caller]
    pub(crate) fn run_json_command(&mut self, command: &str) -> Value {
        let output = self.run_command(command);
        serde_json::from_str(&output).unwrap_or_else(|error| panic!("{command}: {error}: {output}"))
    }

    fn execute_qmp(&mut self, request: Value) {
        self.monitor.write_line(&request.to_string());
        loop {
            let reply: Value = serde_json::from_str(&self.monitor.read_line()).unwrap();
            assert!(reply.get("error").is_none(), "{request}: {reply}");
            if reply.get("return").is_some() {
                return;
            }
        }
    }

    pub(crate) fn set_link(&mut self, nic: &str, up: bool) {
        self.execute_qmp(json!({ "execute": "set_link", "arguments": { "name": nic, "up": up } }));
    }

    pub(crate) fn read_console(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.console).unwrap_or_default()).into_owned()
    }

    /// Waits until the console has a line after byte `offset` that contains all of `words`. Panics if the
    /// guest's background job exits first.
    #[track_caller]
    pub(crate) fn wait_for_console_line(&mut self, offset: usize, words: &[&str]) {
        poll_until_some(&format!("{words:?} on the console"), || {
            let console = self.read_console();
            self.run_command("test -e /proc/$!/exe || { echo the job has ended; false; }");
            console[offset..].lines().any(|line| words.iter().all(|word| line.contains(word))).then_some(())
        });
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("QEMU's log:\n{}\nThe guest's console:\n{}", self.qemu.log(), self.read_console());
        }
    }
}
