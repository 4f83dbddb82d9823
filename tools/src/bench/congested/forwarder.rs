//! A forwarder built on librte_sched, with the switch's ports and classifier. It is the peer in the congested
//! benchmarks.

use std::{
    process::{Command, Stdio},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use fairswitch_datapath::{
    classified::{ClassifiedBurst, ClassifiedPacket},
    ingress::{Fabric, Ingress},
    packet::{BURST_SIZE, Burst, PortId},
};
use fairswitch_dpdk::{Device, DeviceConfig, Eal, EalOptions, Mbuf, MbufPool, RxQueue, TscClock, TxQueue};
use fairswitch_pipelines::{Config, Plan};
use fairswitch_units::Nanos;
use serde::{Deserialize, Serialize};

use super::port::OVERLOAD_RATIO;
use crate::{
    bench::{
        args::BenchArgs,
        load::{PcapLoad, SINK_DEVARGS, WARM_UP_DURATION, format_class_tables},
        rte_sched::RteSchedPort,
    },
    live::child::terminate_on_parent_exit,
};

pub(super) const PEER_NAME: &str = "librte_sched";

/// The packets that are enqueued together. DPDK's qos_sched example also takes 64, and dequeues 32.
const ENQUEUE_BATCH_SIZE: usize = 2 * BURST_SIZE;
/// The size of the switch's own buffers.
const MBUF_DATA_BYTES: u16 = 2048;

/// The mean occupancy of a queue. librte_sched empties a queue each time it serves it, so a queue is filling for four
/// fifths of the time and full for the remainder.
const MEAN_QUEUE_OCCUPANCY: f64 = 1.0 - 0.5 / OVERLOAD_RATIO;

/// The parameters of the forwarder process, passed as JSON in `--job`.
#[derive(Deserialize, Serialize)]
struct ForwarderConfig {
    source: String,
    frame_count: u32,
    cpu: u32,
    class_count: u32,
    queue_size: u16,
}

/// The measurements of one run of the forwarder.
#[derive(Clone, Copy, Deserialize, Serialize)]
pub(super) struct ForwarderResult {
    pub(super) pps: f64,
    /// The packets taken in for each one sent.
    pub(super) overload: f64,
    /// The mean number of packets that waited.
    pub(super) backlog: f64,
}

/// Returns the power-of-two queue size with which the total backlog of `class_count` classes is nearest to
/// `target_backlog` packets.
pub(super) fn compute_queue_size(target_backlog: u32, class_count: u32) -> u16 {
    1 << (f64::from(target_backlog) / f64::from(class_count) / MEAN_QUEUE_OCCUPANCY)
        .log2()
        .round()
        .clamp(1.0, 15.0) as u32
}

/// Returns the mean total backlog in packets of `class_count` queues of `queue_size`.
pub(super) fn compute_mean_backlog(queue_size: u16, class_count: u32) -> u32 {
    (MEAN_QUEUE_OCCUPANCY * f64::from(queue_size) * f64::from(class_count)) as u32
}

/// Runs the forwarder on `load` for `duration` in a child process, with queues of `queue_size` packets.
pub(super) fn measure_forwarder(
    load: &PcapLoad,
    queue_size: u16,
    duration: Nanos,
) -> Result<ForwarderResult> {
    let config = ForwarderConfig {
        source: load.format_source_devargs(),
        frame_count: load.frame_count,
        cpu: load.forwarding_cpu,
        class_count: load.class_count,
        queue_size,
    };
    let mut command = Command::new(std::env::current_exe()?);
    command.args(["bench", "peer", "--job", &serde_json::to_string(&config)?]);
    command.args(["--duration", &duration.to_string(), "--log-level", "warn"]);
    let output = terminate_on_parent_exit(&mut command).stderr(Stdio::inherit()).output()?;
    ensure!(output.status.success(), "the forwarder failed ({})", output.status);
    let result: ForwarderResult = serde_json::from_slice(&output.stdout)?;
    let overload = result.overload;
    ensure!(
        (overload - OVERLOAD_RATIO).abs() < 0.01,
        "the forwarder received {overload:.2} times what it sent"
    );
    Ok(result)
}

/// Classified packets that have yet to be enqueued, and the pipe of each.
struct ClassifiedBatch {
    packets: Vec<Mbuf>,
    pipe_ids: Vec<u32>,
}

impl Fabric<Mbuf> for ClassifiedBatch {
    fn deliver_to_shards(
        &mut self,
        _: PortId,
        arrivals: impl ExactSizeIterator<Item = (u8, ClassifiedPacket<Mbuf>)>,
    ) -> usize {
        for (_, arrival) in arrivals {
            let (packet, class) = arrival.into_parts();
            self.packets.push(packet);
            self.pipe_ids.push(class);
        }
        0
    }

    #[inline(always)]
    fn deliver_packets(&mut self, _: PortId, arrivals: ClassifiedBurst<Mbuf>) -> usize {
        let (packets, class_ids) = arrivals.into_parts();
        self.pipe_ids.extend_from_slice(class_ids);
        self.packets.extend(packets.drain(..));
        0
    }
}

/// Receives, classifies, schedules with librte_sched and transmits, on one lcore.
struct RteSchedForwarder<'a> {
    rx: RxQueue<'a>,
    tx: TxQueue<'a>,
    ingress: Ingress,
    sched_port: RteSchedPort,
    clock: TscClock,
    backlog_packets: usize,
}

impl RteSchedForwarder<'_> {
    /// Forwards for at least `duration` and `min_rx_packets` received packets, sending one packet per
    /// [`OVERLOAD_RATIO`] received.
    fn forward_packets(&mut self, duration: Duration, min_rx_packets: usize) -> ForwarderResult {
        let mut classified = ClassifiedBatch {
            packets: Vec::with_capacity(ENQUEUE_BATCH_SIZE),
            pipe_ids: Vec::with_capacity(ENQUEUE_BATCH_SIZE),
        };
        let mut packets = Burst::new();
        let mut credit = 0.0;
        let mut rx_packets = 0;
        let mut tx_packets = 0;
        let mut iteration_count = 0;
        let mut backlog_sum = 0;
        let start_time = self.clock.now();
        let mut now = start_time;
        let end = start_time + Nanos(duration.as_nanos() as u64);
        while now < end || rx_packets < min_rx_packets {
            for _ in 0..ENQUEUE_BATCH_SIZE / BURST_SIZE {
                self.rx.receive_burst(&mut packets);
                self.ingress.receive_burst(0, &mut packets, now, &mut classified);
            }
            let count = classified.packets.len();
            if count == 0 {
                break;
            }
            self.backlog_packets +=
                self.sched_port.enqueue_all(&mut classified.packets, &classified.pipe_ids);
            classified.pipe_ids.clear();
            rx_packets += count;
            credit += count as f64 / OVERLOAD_RATIO;
            while credit >= BURST_SIZE as f64 {
                self.sched_port.dequeue(&mut packets, BURST_SIZE);
                let count = packets.len();
                if count == 0 {
                    break;
                }
                self.tx.send_burst(&mut packets);
                tx_packets += count - packets.len();
                credit -= count as f64;
                self.backlog_packets -= count;
                packets.clear();
            }
            iteration_count += 1;
            backlog_sum += self.backlog_packets;
            now = self.clock.now();
        }
        ForwarderResult {
            pps: tx_packets as f64 / Duration::from(now - start_time).as_secs_f64(),
            overload: rx_packets as f64 / tx_packets as f64,
            backlog: backlog_sum as f64 / f64::from(iteration_count),
        }
    }
}

/// The entry point of the forwarder process. Returns its [`ForwarderResult`] as JSON.
pub(in crate::bench) fn run_forwarder_process(args: &BenchArgs) -> Result<String> {
    let config: ForwarderConfig =
        serde_json::from_str(args.job.as_deref().context("the forwarder needs `--job`")?)?;
    let switch_config = format!(
        "[[port]]\nname = 'in'\nforward_to = 'out'\n[[port]]\nname = 'out'\nforward_to = 'in'\n{}",
        format_class_tables(config.class_count, |_| String::new())
    );
    let ingress = Plan::new(Config::parse(&switch_config)?, 0)?.build_ingress();
    let queue_capacity = config.class_count * u32::from(config.queue_size);
    let buffer_count =
        queue_capacity + config.frame_count + 2 * (Device::MAX_RX_BUFFERS + Device::MAX_TX_BUFFERS);
    let pool_bytes = MbufPool::compute_memory_bytes(buffer_count, MBUF_DATA_BYTES, 1)
        + 2048 * u64::from(config.class_count)
        + 16 * u64::from(queue_capacity);
    let mut eal = Eal::start(&EalOptions { cpus: vec![config.cpu], pool_bytes, ..EalOptions::default() })?;
    eal.use_transparent_hugepages();
    let device_config = DeviceConfig {
        can_fast_free: true,
        ..DeviceConfig::new("peer", MbufPool::new(&eal, buffer_count, MBUF_DATA_BYTES, None)?)
    };
    let source = Device::open(&eal, &config.source)?;
    let sink = Device::open(&eal, SINK_DEVARGS)?;
    let mut forwarder = RteSchedForwarder {
        rx: source.start(device_config)?.0.pop().context("the pcap port has no queue")?,
        tx: sink.start(device_config)?.1.pop().context("the null port has no queue")?,
        ingress,
        sched_port: RteSchedPort::new(&eal, config.class_count, config.queue_size)?,
        clock: TscClock::start(&eal),
        backlog_packets: 0,
    };
    // A fifth of the received packets stay queued, so this warm-up fills every queue.
    forwarder.forward_packets(WARM_UP_DURATION, 6 * queue_capacity as usize);
    Ok(serde_json::to_string(&forwarder.forward_packets(args.duration.into(), 0))?)
}
