//! The load of the forwarding benchmarks: a capture that a pcap port loops into a null port.

use std::{fmt::Write, path::PathBuf, time::Duration};

use anyhow::Result;
use fairswitch_cli::OutputFile;
use fairswitch_dpdk::get_allowed_cpus;
use fairswitch_sched::Scheduler;
use fairswitch_units::Nanos;
use rand::{SeedableRng, seq::SliceRandom};

use crate::capture::CaptureWriter;
pub(super) use crate::generator::get_class_address;

pub(super) const SINK_DEVARGS: &str = "net_null0,no-rx=1";

/// The number of classes in the suites that have a flat list of classes.
pub(super) const CLASS_COUNT: u32 = 1024;
/// The fraction of its packets that a run may lose, as in a stall of the machine, and still count as lossless.
pub(super) const LOSS_TOLERANCE: f64 = 0.001;

/// How long each candidate forwards before it is measured.
pub(super) const WARM_UP_DURATION: Duration = Duration::from_millis(500);

/// The minimum capture length. The branch predictor learns a shorter cycle, which makes some candidates three times as
/// fast.
const MIN_FRAME_COUNT: u32 = 8192;
/// The bytes that a port charges beyond a frame's length: preamble, FCS and inter-frame gap.
const FRAME_OVERHEAD_BYTES: f64 = 24.0;

/// A temporary directory with a generated capture, and the CPUs on which a benchmark replays it.
pub(super) struct PcapLoad {
    pub(super) directory: tempfile::TempDir,
    pub(super) class_count: u32,
    /// The length of the capture. The pcap port keeps a packet buffer for each frame.
    pub(super) frame_count: u32,
    /// The mean frame length plus [`FRAME_OVERHEAD_BYTES`]: what a shaped port charges for a frame.
    pub(super) mean_cost_bytes: f64,
    /// The CPU of the forwarding lcore.
    pub(super) forwarding_cpu: u32,
    /// The CPU of all other threads.
    pub(super) control_cpu: u32,
}

impl PcapLoad {
    /// Writes a shuffled capture in which each of `class_count` classes gets each of the frame `lengths` equally often.
    pub(super) fn new(class_count: u32, lengths: &[u16]) -> Result<PcapLoad> {
        let cpus = get_allowed_cpus();
        let [forwarding_cpu, control_cpu] = [cpus.last(), cpus.first()].map(|cpu| cpu.copied().unwrap_or(0));
        let frame_count = MIN_FRAME_COUNT.next_multiple_of(class_count * lengths.len() as u32);
        let mean_cost_bytes =
            FRAME_OVERHEAD_BYTES + lengths.iter().copied().map(f64::from).sum::<f64>() / lengths.len() as f64;
        let load = PcapLoad {
            directory: tempfile::tempdir()?,
            class_count,
            frame_count,
            mean_cost_bytes,
            forwarding_cpu,
            control_cpu,
        };
        load.write_udp_capture("load.pcap", [1, 2], lengths)?;
        Ok(load)
    }

    /// Writes the capture `name` with UDP frames of `lengths`. `source_host` and `destination_host` are the last bytes
    /// of the MAC addresses.
    pub(super) fn write_udp_capture(
        &self,
        name: &str,
        [source_host, destination_host]: [u8; 2],
        lengths: &[u16],
    ) -> Result<()> {
        self.write_capture_with(name, lengths, |class, length, frame| {
            let builder = etherparse::PacketBuilder::ethernet2(
                [2, 0, 0, 0, 0, source_host],
                [2, 0, 0, 0, 0, destination_host],
            );
            Ok(builder
                .ipv4([192, 0, 2, 1], get_class_address(class).octets(), 64)
                .udp(9, 9)
                .write(frame, &vec![0; length - 42])?)
        })
    }

    /// Writes the shuffled capture `name`. `build_frame(class, length, frame)` writes each frame, with a length from
    /// `lengths`.
    pub(super) fn write_capture_with(
        &self,
        name: &str,
        lengths: &[u16],
        build_frame: impl Fn(u32, usize, &mut Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        let frame = |index: u32| {
            (index % self.class_count, lengths[(index / self.class_count) as usize % lengths.len()])
        };
        let mut order: Vec<(u32, u16)> = (0..self.frame_count).map(frame).collect();
        order.shuffle(&mut rand_pcg::Pcg64::seed_from_u64(1));
        let mut writer = CaptureWriter::new(OutputFile::create(&self.join_path(name), &mut Vec::new())?)?;
        for (class, length) in order {
            let mut frame = Vec::new();
            build_frame(class, length.into(), &mut frame)?;
            writer.write_packet(0, &frame, frame.len() as u32)?;
        }
        writer.commit()
    }

    /// Writes a capture with frames of `lengths` in the reverse direction, and returns the devargs of a port that loops
    /// it.
    pub(super) fn prepare_reverse_source(&self, lengths: &[u16]) -> Result<String> {
        self.write_udp_capture("answers.pcap", [2, 1], lengths)?;
        Ok(format!("net_pcap1,rx_pcap={},infinite_rx=1", self.join_path("answers.pcap").display()))
    }

    /// Returns the path of the file `name` in the temporary directory.
    pub(super) fn join_path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// Returns the devargs of the pcap port that loops the capture.
    pub(super) fn format_source_devargs(&self) -> String {
        format!("net_pcap0,rx_pcap={},infinite_rx=1", self.join_path("load.pcap").display())
    }

    /// Returns the TOML of two cross-connected ports. It ends within the table of the TX port, which uses `scheduler`.
    pub(super) fn format_ports(&self, scheduler: Scheduler) -> String {
        self.format_ports_with_source(&self.format_source_devargs(), "", scheduler)
    }

    /// Returns the TOML of two cross-connected ports: the RX port has the devargs `source` and the extra `keys`. It
    /// ends within the table of the TX port, which uses `scheduler`.
    pub(super) fn format_ports_with_source(&self, source: &str, keys: &str, scheduler: Scheduler) -> String {
        format!(
            "switch.control_socket = '{}'\n[[port]]\nname = 'in'\ndevice = '{source}'\nlcore = {}\nforward_to = 'out'\n{keys}\
             [[port]]\nname = 'out'\ndevice = '{SINK_DEVARGS}'\nforward_to = 'in'\nscheduler = '{scheduler}'\n",
            self.join_path("switch.sock").display(),
            self.forwarding_cpu
        )
    }

    /// Returns a configuration with `scheduler` and a weighted class for each address.
    pub(super) fn format_weighted_config(&self, scheduler: Scheduler) -> String {
        self.format_ports(scheduler)
            + &format_class_tables(self.class_count, |class| {
                format!("weight = {}\n", get_class_weight(class))
            })
    }

    /// Returns a configuration whose classes set every key that `scheduler` schedules by. `port_keys` is added to the
    /// TX port's table.
    pub(super) fn format_full_config(&self, scheduler: Scheduler, port_keys: &str) -> String {
        let class_count = format_class_tables(self.class_count, |class| {
            format_uncongested_keys(scheduler, class, self.class_count)
        });
        format!("{}admission = 'warn'\n{port_keys}{class_count}", self.format_ports(scheduler))
    }
}

/// Returns the weight of the class with index `class`, from 1 to 4.
pub(super) fn get_class_weight(class: u32) -> u32 {
    1 + class % 4
}

/// Returns the TOML of `count` classes that each match one address. `keys` returns the extra keys for a class's index.
pub(super) fn format_class_tables(count: u32, keys: impl Fn(u32) -> String) -> String {
    let table = |class| {
        format!(
            "[[port.class]]\nname = 'c{class}'\nmatch.dst_ip = '{}'\n{}",
            get_class_address(class),
            keys(class)
        )
    };
    (0..count).map(table).collect()
}

/// Returns the TOML keys of `class`: its weight and, if `scheduler` reads them, a `min_rate` of `reserved_bps` and
/// `delay`.
pub(super) fn format_class_keys(scheduler: Scheduler, class: u32, reserved_bps: u64, delay: Nanos) -> String {
    let mut keys = format!("weight = {}\n", get_class_weight(class));
    if scheduler.keys().contains(&"min_rate") || scheduler.keys().contains(&"delay") {
        let _ = writeln!(keys, "min_rate = '{reserved_bps}bit'");
    }
    if scheduler.keys().contains(&"delay") {
        let _ = writeln!(keys, "delay = '{delay}'");
    }
    keys
}

/// Returns the TOML keys of `class`, one of `class_count` on a 10 Gbit/s link. Half of the link is reserved, and the
/// deadlines are too long to be missed.
pub(super) fn format_uncongested_keys(scheduler: Scheduler, class: u32, class_count: u32) -> String {
    let delay = Nanos(u64::from(20 + class_count / 64) * Nanos::MILLISECOND.0);
    format_class_keys(scheduler, class, 5_000_000_000 / u64::from(class_count), delay)
}
