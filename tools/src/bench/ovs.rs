//! Measures Open vSwitch with DPDK, using private daemons in a temporary directory and a network namespace.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    process::Command,
    thread::sleep,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};

use super::{
    args::BenchArgs,
    load::PcapLoad,
    load::WARM_UP_DURATION,
    namespace::{Namespace, ServerProcess},
    rounds::{Candidate, SampleSeries, make_candidate},
    testpmd::has_hugepages,
};

const VSWITCHD_PATH: &str = "usr/lib/openvswitch-switch-dpdk/ovs-vswitchd-dpdk";

/// The flow caches that can precede the classifier, each with its settings. Which is fastest depends on the load.
const FLOW_CACHE_SETTINGS: [(&str, &[&str]); 3] = [
    ("EMC", &["other_config:emc-insert-inv-prob=1"]),
    ("SMC", &["other_config:emc-insert-inv-prob=0", "other_config:smc-enable=true"]),
    ("neither", &["other_config:emc-insert-inv-prob=0"]),
];

/// The buffers that each port's pool has beyond those for its rings. The capture must fit in them.
const SPARE_BUFFER_COUNT: u32 = 16_384;

/// The devargs of Open vSwitch's ports 1 and 2, and its OpenFlow rules.
pub(super) struct OvsConfig {
    pub(super) devices: [String; 2],
    pub(super) rules: String,
}

/// Returns a candidate that runs `config` for each flow cache setting.
pub(super) fn make_candidates<'a>(
    args: &'a BenchArgs,
    load: &'a PcapLoad,
    config: &'a OvsConfig,
) -> [Candidate<'a>; 3] {
    FLOW_CACHE_SETTINGS.map(|(name, cache_settings)| {
        make_candidate(format!("Open vSwitch, {name}"), move || {
            measure_mpps(args, load, config, cache_settings)
        })
    })
}

/// Returns the series in `settings` with the highest median, or an empty series if all are empty.
pub(super) fn select_fastest(settings: &[SampleSeries]) -> SampleSeries {
    let successful = settings.iter().filter(|series| !series.values.is_empty());
    successful.max_by(|a, b| a.median().total_cmp(&b.median())).cloned().unwrap_or_default()
}

/// Returns the directory given by `--ovs` if it holds the daemon, and otherwise `/`.
fn find_install_root(args: &BenchArgs) -> PathBuf {
    args.ovs.canonicalize().ok().filter(|root| root.join(VSWITCHD_PATH).exists()).unwrap_or("/".into())
}

/// Runs the daemon with `--version` and returns the version number, or `None` if it cannot be run.
pub(super) fn read_version(args: &BenchArgs) -> Option<String> {
    let output = Command::new(find_install_root(args).join(VSWITCHD_PATH)).arg("--version").output().ok()?;
    Some(String::from_utf8_lossy(&output.stdout).lines().next()?.rsplit(' ').next()?.to_owned())
}

/// The files and the namespace of one run of Open vSwitch.
struct OvsInstance<'a> {
    install_root: PathBuf,
    run_directory: &'a Path,
    /// Isolates the tap device that Open vSwitch creates for each bridge.
    namespace: Namespace,
}

impl OvsInstance<'_> {
    /// Builds a command for `program`, a path below `install_root`, that keeps its files in `run_directory`.
    fn build_command(&self, program: &str) -> Command {
        let mut command = Command::new(self.install_root.join(program));
        let variables = ["OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR", "RUNTIME_DIRECTORY"];
        command.current_dir(self.run_directory).envs(variables.map(|name| (name, self.run_directory)));
        command
    }

    fn run_tool(&self, name: &str, arguments: &[&str]) -> Result<String> {
        self.namespace.run_command(self.build_command(&format!("usr/bin/{name}")).args(arguments))
    }

    fn run_vsctl(&self, arguments: &[&str]) -> Result<String> {
        self.run_tool("ovs-vsctl", &[&["--no-wait", "--retry", "--timeout=10"], arguments].concat())
    }

    /// Writes the DPDK settings, `cache_settings`, the bridge and the ports of `config` to the database.
    fn configure(&self, load: &PcapLoad, config: &OvsConfig, cache_settings: &[&str]) -> Result<()> {
        // Without `--legacy-mem` it adds `--in-memory`, which DPDK rejects together with `--no-huge`.
        let memory = if has_hugepages() { "--in-memory" } else { "--no-huge --legacy-mem -m512 --no-shconf" };
        let eal = format!("other_config:dpdk-extra=\"--no-pci --no-telemetry {memory}\"");
        let [main, pmd] = [("dpdk-lcore-mask", load.control_cpu), ("pmd-cpu-mask", load.forwarding_cpu)].map(
            |(key, cpu)| format!("other_config:{key}=0x{:x}{}", 1 << (cpu % 4), "0".repeat(cpu as usize / 4)),
        );
        let common = ["other_config:dpdk-init=true", "other_config:per-port-memory=true", &eal, &main, &pmd];
        self.run_vsctl(&[&["init", "--", "set", "Open_vSwitch", "."], &common[..], cache_settings].concat())?;
        self.run_vsctl(&[
            "add-br",
            "br",
            "--",
            "set",
            "Bridge",
            "br",
            "datapath_type=netdev",
            "fail_mode=secure",
        ])?;
        for (number, device) in (1..).zip(&config.devices) {
            let name = format!("p{number}");
            let request = format!("ofport_request={number}");
            let devargs = format!("options:dpdk-devargs=\"{device}\"");
            self.run_vsctl(&[
                "add-port",
                "br",
                &name,
                "--",
                "set",
                "Interface",
                &name,
                "type=dpdk",
                &request,
                &devargs,
            ])?;
        }
        Ok(())
    }

    /// Returns the packets that all ports have sent, and the time of the reading.
    fn read_tx_packets(&self) -> Result<(f64, Instant)> {
        let text = self.run_tool("ovs-ofctl", &["--no-names", "dump-ports", "br"])?;
        let counts =
            text.split("tx pkts=").skip(1).filter_map(|suffix| suffix.split(',').next()?.parse::<f64>().ok());
        Ok((counts.sum(), Instant::now()))
    }

    /// Installs the rules once `daemon` is ready, and returns the TX rate in Mpps over `duration`.
    fn measure_forwarding(&self, daemon: &mut ServerProcess, duration: Duration) -> Result<f64> {
        let deadline = Instant::now() + Duration::from_secs(15);
        while let Err(error) =
            self.run_tool("ovs-ofctl", &["--timeout=10", "--bundle", "add-flows", "br", "rules"])
        {
            ensure!(daemon.is_running() && Instant::now() < deadline, error);
            sleep(Duration::from_millis(50));
        }
        // Until the rules have reached its caches.
        sleep(WARM_UP_DURATION);
        let first = self.read_tx_packets()?;
        sleep(duration);
        let last = self.read_tx_packets()?;
        ensure!(last.0 > first.0, "Open vSwitch forwarded no packets");
        Ok((last.0 - first.0) / (last.1 - first.1).as_secs_f64() / 1e6)
    }
}

/// Starts Open vSwitch with `config` and `cache_settings`, and returns its TX rate in Mpps.
fn measure_mpps(
    args: &BenchArgs,
    load: &PcapLoad,
    config: &OvsConfig,
    cache_settings: &[&str],
) -> Result<f64> {
    let root = find_install_root(args);
    let directory = tempfile::tempdir()?;
    ensure!(root.join(VSWITCHD_PATH).exists(), "Open vSwitch is not installed: `make bench` unpacks it");
    ensure!(
        load.frame_count <= SPARE_BUFFER_COUNT,
        "Open vSwitch's pool cannot hold a capture of {} frames",
        load.frame_count
    );
    let schema = root.join("usr/share/openvswitch/vswitch.ovsschema");
    let ovs =
        OvsInstance { install_root: root, run_directory: directory.path(), namespace: Namespace::new()? };
    let log = ovs.run_directory.join("log");
    fs::write(ovs.run_directory.join("rules"), &config.rules)?;
    ovs.run_tool("ovsdb-tool", &["create", "conf.db", &schema.to_string_lossy()])?;
    let mut database = ovs.build_command("usr/sbin/ovsdb-server");
    let _database =
        ovs.namespace.spawn_server(database.args(["conf.db", "--remote=punix:db.sock", "-vany:off"]))?;
    let deadline = Instant::now() + Duration::from_secs(5);
    while !ovs.run_directory.join("db.sock").exists() && Instant::now() < deadline {
        sleep(Duration::from_millis(10));
    }
    ovs.configure(load, config, cache_settings)?;
    let mut daemon = ovs.build_command(VSWITCHD_PATH);
    daemon.args(["--disable-system", "-vsyslog:off", "-vconsole:warn"]).stderr(File::create(&log)?);
    let mut daemon = ovs.namespace.spawn_server(&mut daemon)?;
    ovs.measure_forwarding(&mut daemon, args.duration.into())
        .with_context(|| fs::read_to_string(&log).unwrap_or_default())
}
