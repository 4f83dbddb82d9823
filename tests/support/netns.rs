//! Network namespaces for two hosts and the switch that connects them.

use std::{
    fs::File,
    os::{
        fd::{AsFd, AsRawFd},
        unix::fs::OpenOptionsExt,
    },
    process::Command,
    sync::atomic::{AtomicU32, Ordering},
    time::{Duration, Instant},
};

use super::{
    BackgroundProcess, ProcessOutput, TestEnv, delay_line::DelayLine, expect_array, expect_f64,
    get_binary_path, run_to_completion, skip_test,
};

/// A named network namespace, which is deleted on drop.
pub(crate) struct Namespace(String);

impl Namespace {
    /// Creates a namespace with a unique name. Returns `None` if `ip netns add` fails, as it does without root.
    fn new() -> Option<Namespace> {
        static NEXT_NAMESPACE_ID: AtomicU32 = AtomicU32::new(0);
        let name = format!(
            "fairswitch-test-{}-{}",
            std::process::id(),
            NEXT_NAMESPACE_ID.fetch_add(1, Ordering::Relaxed)
        );
        let is_created = Command::new("ip")
            .args(["netns", "add", &name])
            .output()
            .is_ok_and(|output| output.status.success());
        is_created.then(|| Namespace(name))
    }

    /// Builds a command that runs `line`, split at whitespace, in the namespace.
    pub(crate) fn build_command(&self, line: &str) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.0]).args(line.split_whitespace());
        command
    }

    /// Runs `line`, split at whitespace, in the namespace. Panics unless it exits with status 0.
    #[track_caller]
    pub(crate) fn run_command(&self, line: &str) -> ProcessOutput {
        run_to_completion(&mut self.build_command(line)).assert_success()
    }

    /// Runs `work` on a thread that is in the namespace.
    pub(crate) fn run_in_namespace<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let enter = || {
            let namespace = File::open(format!("/run/netns/{}", self.0)).unwrap();
            rustix::thread::move_into_link_name_space(namespace.as_fd(), None).unwrap();
            work()
        };
        std::thread::scope(|scope| scope.spawn(enter).join().unwrap())
    }

    /// Makes a tap device that is up. Each frame that is written to the file or read from it has a
    /// `virtio_net_hdr` in front. Reading never blocks.
    pub(crate) fn create_tap(&self, name: &str) -> File {
        let tap = self.run_in_namespace(|| {
            File::options()
                .read(true)
                .write(true)
                .custom_flags(libc::O_NONBLOCK)
                .open("/dev/net/tun")
                .unwrap()
        });
        // SAFETY: all zeroes is a valid `ifreq`, and the kernel touches nothing else.
        unsafe {
            let mut request: libc::ifreq = std::mem::zeroed();
            for (slot, byte) in request.ifr_name.iter_mut().zip(name.bytes()) {
                *slot = byte as _;
            }
            request.ifr_ifru.ifru_flags = (libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR) as _;
            assert_eq!(libc::ioctl(tap.as_raw_fd(), libc::TUNSETIFF, &raw mut request), 0);
        }
        self.run_command(&format!("ip link set {name} addrgenmode none"));
        self.run_command(&format!("ip link set {name} up"));
        tap
    }

    /// Starts a switch `name` on `config` in the namespace, and waits until it forwards. It exits after 60 s.
    pub(crate) fn start_switch(&self, env: &TestEnv, name: &str, config: &str) -> BackgroundProcess {
        env.write_file(&format!("{name}.toml"), config);
        let mut command = self.build_command("");
        let arguments = format!("run {name}.toml --duration 60s --report {name}.json");
        command
            .arg(get_binary_path("fairswitch"))
            .args(arguments.split(' '))
            .current_dir(env.resolve_path(""));
        BackgroundProcess::spawn_switch(command, env.resolve_path(&format!("{name}.json")))
    }

    /// Starts an iperf3 server for one test, and waits until it listens.
    pub(crate) fn start_iperf_server(&self, port: u16) -> BackgroundProcess {
        let server = BackgroundProcess::spawn(
            self.build_command(&format!("iperf3 --server --json --one-off --idle-timeout 30 --port {port}")),
        );
        let deadline = Instant::now() + Duration::from_secs(10);
        while self.run_command(&format!("ss -Hltn sport = {port}")).stdout.is_empty() {
            assert!(Instant::now() < deadline, "iperf3 did not start: {}", server.log());
        }
        server
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        let _ = Command::new("ip").args(["netns", "delete", &self.0]).status();
    }
}

/// Two hosts and a switch namespace. Host `left` is 198.18.0.1, behind the switch's interface `left`; host
/// `right` is 198.18.0.2, behind the interface `right`.
pub(crate) struct TestNetwork {
    delay_line: Option<DelayLine>,
    pub(crate) left: Namespace,
    pub(crate) switch: Namespace,
    pub(crate) right: Namespace,
}

impl TestNetwork {
    /// Creates the three namespaces. Without the privilege to do so, reports the test as skipped and returns
    /// `None`.
    fn new_unconnected() -> Option<TestNetwork> {
        let (Some(left), Some(switch), Some(right)) = (Namespace::new(), Namespace::new(), Namespace::new())
        else {
            skip_test("root, for network namespaces");
            return None;
        };
        Some(TestNetwork { delay_line: None, left, switch, right })
    }

    /// Creates a network whose left host reaches the switch over a delay line with RTT `round_trip` and no
    /// offloads. Returns `None` if the test is skipped.
    pub(crate) fn with_rtt(round_trip: Duration) -> Option<TestNetwork> {
        let mut hosts = TestNetwork::new_unconnected()?;
        let taps = [hosts.left.create_tap("eth0"), hosts.switch.create_tap("left")];
        hosts.delay_line = Some(DelayLine::new(taps, round_trip / 2));
        hosts.left.run_command("ip address add 198.18.0.1/24 dev eth0");
        hosts.connect_host(&hosts.right, "right", 2);
        Some(hosts)
    }

    /// Creates a network whose hosts are on veth pairs. Returns `None` if the test is skipped.
    pub(crate) fn new() -> Option<TestNetwork> {
        let hosts = TestNetwork::new_unconnected()?;
        hosts.connect_host(&hosts.left, "left", 1);
        hosts.connect_host(&hosts.right, "right", 2);
        Some(hosts)
    }

    /// Creates a veth pair between the switch's interface `name` and `eth0` of `host`, which gets the address
    /// 198.18.0.`host_id`.
    pub(crate) fn connect_host(&self, host: &Namespace, name: &str, host_id: u8) {
        self.switch.run_command(&format!("ip link add {name} type veth peer name eth0 netns {}", host.0));
        self.switch.run_command(&format!("ip link set {name} addrgenmode none"));
        self.switch.run_command(&format!("ip link set {name} up"));
        host.run_command(&format!("ip address add 198.18.0.{host_id}/24 dev eth0"));
        host.run_command("ip link set eth0 up");
    }

    /// Disables checksum and segmentation offloads on both hosts.
    pub(crate) fn without_offloads(self) -> TestNetwork {
        for host in [&self.left, &self.right] {
            host.run_command("ethtool --offload eth0 tx off tso off gso off");
        }
        self
    }

    /// Starts the switch called `s` between the hosts.
    pub(crate) fn start_switch(&self, env: &TestEnv, config: &str) -> BackgroundProcess {
        self.switch.start_switch(env, "s", &format!("switch.control_socket = 's.sock'\n{config}"))
    }

    /// Runs an iperf3 client with `arguments` from the left host to `port` of 198.18.0.2, and returns its
    /// JSON report.
    pub(crate) fn run_iperf(&self, port: u16, arguments: &str) -> serde_json::Value {
        self.run_iperf_to("198.18.0.2", port, arguments)
    }

    /// Runs an iperf3 client with `arguments` from the left host to `address` and `port`, and returns its
    /// JSON report.
    pub(crate) fn run_iperf_to(&self, address: &str, port: u16, arguments: &str) -> serde_json::Value {
        let line = format!(
            "timeout 40 iperf3 --client {address} --port {port} --json --get-server-output {arguments}"
        );
        serde_json::from_str(&self.left.run_command(&line).stdout).unwrap()
    }

    /// Returns the median of the receiver's per-second rates in the iperf3 `report`, which excludes startup
    /// and shutdown. The unit is bit/s on the wire: a full segment carries 1448 bytes and costs 1538.
    pub(crate) fn compute_median_wire_rate(report: &serde_json::Value) -> f64 {
        let intervals = expect_array(&report["server_output_json"]["intervals"]).iter();
        let mut rates: Vec<f64> =
            intervals.map(|interval| expect_f64(&interval["sum"]["bits_per_second"])).collect();
        rates.sort_by(f64::total_cmp);
        rates[rates.len() / 2] * 1538.0 / 1448.0
    }
}
