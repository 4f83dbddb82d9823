//! The packet buffer pool: its size, its hugepages, and capture by a secondary process that maps it.

use std::{fs, process::Command};

use crate::support::{
    BackgroundProcess, TestEnv, captures,
    configs::{NULL_SINK_DEVICE, prepare_overload_config},
    expect_u64, run_to_completion, skip_test,
};

/// Returns a configuration of two 100 kbit/s ports and one 10 Mbit/s port, each of which overloads itself.
/// The slow ports also have `slow_keys`.
fn format_flooded_ports(slow_keys: &str) -> String {
    let slow_port_keys =
        format!("rate = '100kbit'\n{slow_keys}\nclass = [{{ name = 'all', limit = 16000 }}]");
    let fast_port_keys = "rate = '10Mbit'\nclass = [{ name = 'all', min_rate = '10Mbit' }]";
    let format_port = |(index, keys)| {
        format!("[[port]]\nname = 'p{index}'\nforward_to = 'p{index}'\ndevice = 'net_null{index}'\n{keys}\n")
    };
    [&slow_port_keys, &slow_port_keys, fast_port_keys].into_iter().enumerate().map(format_port).collect()
}

#[test]
fn insufficient_buffers_are_rejected_with_required_count() {
    let env = TestEnv::new_exclusive();
    env.write_file("c.toml", format_flooded_ports("buffer = 16000"));
    let run = |buffers: u32| {
        env.run_command(&format!("fairswitch run c.toml --duration 10ms --buffers {buffers} -- --no-pci"))
    };
    let log = run(30_000).stderr;
    let (_, suggestion) = log.split_once("raise --buffers to ").expect(&log);
    let required: u32 = suggestion.split(',').next().unwrap().parse().unwrap();
    run(required - 1).assert_failure(2, "is too small");
    run(required).assert_success();
}

#[test]
fn default_buffers_shrink_to_prevent_pool_exhaustion_by_slow_ports() {
    let env = TestEnv::new_exclusive();
    let switch = env.start_switch("s", &format_flooded_ports(""), "--buffers 16000 -- --no-pci");
    switch.wait_for_log("to fit --buffers");
    env.run_ctl("set p0 buffer=4096").assert_failure(2, "needs a restart");
    let rate = env.measure_class_rates(2, 500)[0];
    assert!(rate > 1e6, "{rate}");
    switch.stop();
}

/// Returns the resident KiB of the mappings for which `switch` has requested transparent hugepages.
fn read_thp_advised_kib(switch: &BackgroundProcess) -> u64 {
    let maps = fs::read_to_string(format!("/proc/{}/smaps", switch.pid())).unwrap();
    let fields = |name| maps.lines().filter_map(move |line| line.strip_prefix(name));
    let advised = fields("Rss:").zip(fields("VmFlags:")).filter(|(_, flags)| flags.contains(" hg"));
    advised.map(|(resident, _)| resident.trim_end_matches("kB").trim().parse::<u64>().unwrap()).sum()
}

/// The KiB of reserved hugepages that `switch` uses.
fn read_hugetlb_kib(switch: &BackgroundProcess) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", switch.pid())).unwrap();
    let field = status.lines().find_map(|line| line.strip_prefix("HugetlbPages:"));
    field.map_or(0, |kib| kib.trim_end_matches("kB").trim().parse().unwrap())
}

#[test]
fn buffers_use_hugepages_unless_eal_memory_is_configured() {
    const BUFFER_PACKETS: u64 = 8192;
    let env = TestEnv::new_exclusive();
    let config = prepare_overload_config(
        &env,
        1,
        &format!("{NULL_SINK_DEVICE}\nrate = '10Mbit'\nbuffer = {BUFFER_PACKETS}"),
    );
    let has_thp = fs::exists("/sys/kernel/mm/transparent_hugepage").unwrap();

    let switch = env.start_switch("s", &config, "");
    let reserved_kib = read_hugetlb_kib(&switch);
    if reserved_kib > 0 {
        assert!(reserved_kib > 2 * BUFFER_PACKETS, "only {reserved_kib} KiB are in reserved hugepages");
    } else {
        assert!(switch.log().contains("too few hugepages are reserved"), "{}", switch.log());
    }
    assert_eq!(
        read_thp_advised_kib(&switch) > 2 * BUFFER_PACKETS,
        has_thp && reserved_kib == 0,
        "{}",
        switch.log()
    );
    assert!(expect_u64(&switch.stop()["ports"][0]["rx_packets"]) > 0);

    let switch = env.start_switch("s", &config, "-- --no-huge");
    assert!(
        read_hugetlb_kib(&switch) == 0 && read_thp_advised_kib(&switch) <= 2 * BUFFER_PACKETS,
        "{}",
        switch.log()
    );
    assert!(expect_u64(&switch.stop()["ports"][0]["rx_packets"]) > 0);
}

const NR_HUGEPAGES_PATH: &str = "/proc/sys/vm/nr_hugepages";

/// A private hugetlbfs mount with 200 additional reserved pages. Dropping it unmounts and releases them.
struct HugetlbfsMount {
    mount_point: std::path::PathBuf,
    original_page_count: String,
}

impl HugetlbfsMount {
    fn new(env: &TestEnv) -> Option<HugetlbfsMount> {
        let pages = HugetlbfsMount {
            mount_point: env.resolve_path("huge"),
            original_page_count: fs::read_to_string(NR_HUGEPAGES_PATH).ok()?,
        };
        fs::create_dir(&pages.mount_point).unwrap();
        fs::write(
            NR_HUGEPAGES_PATH,
            (pages.original_page_count.trim().parse::<u32>().ok()? + 200).to_string(),
        )
        .ok()?;
        Command::new("mount")
            .args(["-t", "hugetlbfs", "none"])
            .arg(&pages.mount_point)
            .status()
            .ok()?
            .success()
            .then_some(pages)
    }
}

impl Drop for HugetlbfsMount {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg(&self.mount_point).output();
        let _ = fs::write(NR_HUGEPAGES_PATH, &self.original_page_count);
    }
}

#[test]
fn dumpcap_captures_when_capture_is_enabled() {
    let env = TestEnv::new_exclusive();
    let Some(pages) = HugetlbfsMount::new(&env) else { return skip_test("root, for hugepages") };
    let prefix = format!("fairswitch-test-{}", std::process::id());
    let config = format!(
        "switch.capture = true\n{}",
        prepare_overload_config(&env, 1, &format!("{NULL_SINK_DEVICE}\nrate = '10Mbit'"))
    );
    let switch: BackgroundProcess = env.start_switch(
        "s",
        &config,
        &format!("-- --file-prefix {prefix} --huge-dir {}", pages.mount_point.display()),
    );
    let arguments = format!("20 dpdk-dumpcap --file-prefix {prefix} -i net_null0 -c 50 -P -w");
    run_to_completion(Command::new("timeout").args(arguments.split(' ')).arg(env.resolve_path("dump.pcap")))
        .assert_success();
    switch.stop();
    let _ = fs::remove_dir_all(format!("/var/run/dpdk/{prefix}"));
    let dumped = captures::read_pcap(&env.resolve_path("dump.pcap"));
    assert!(
        dumped.len() >= 50
            && dumped
                .iter()
                .all(|packet| packet.original_length == 500 && packet.parse_port_and_sequence().0 == 1)
    );
}
