//! `fairswitch-lab live`: runs a scenario through real switch processes. Every port becomes a memif port whose peer
//! is this process, which acts as all sources, sinks and links.

pub(crate) mod child;

use std::{
    collections::VecDeque,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use fairswitch_cli::protocol::{ControlClient, Request};
use fairswitch_datapath::packet::{BURST_SIZE, Burst, Packet};
use fairswitch_dpdk::{
    Device, DeviceConfig, Eal, EalOptions, Mbuf, MbufPool, RxQueue, TscClock, TxQueue, get_allowed_cpus,
};
use fairswitch_pipelines::stats::Report;
use fairswitch_units::{Nanos, Time};

use self::child::SwitchProcess;
use crate::{
    event_queue::EventQueue,
    experiment::{ExecutionMode, ExperimentArgs, run_experiment},
    measure::{RunRecorder, RunResult},
    progress::ProgressReporter,
    scenario::{Network, PortAddress, SourceKind},
    traffic::{PacketStamp, TrafficMultiplexer},
};

const MBUF_COUNT: u32 = 16_384;
/// The run ends once the sources have stopped, no packet has been received for this long and the switches' queues are
/// empty.
const IDLE_TIMEOUT: Nanos = Nanos(200 * Nanos::MILLISECOND.0);
/// How long to keep receiving after the queues are found empty, for packets that were already in flight.
const RX_GRACE_PERIOD: Nanos = Nanos(20 * Nanos::MILLISECOND.0);
/// The maximum time that the run continues after the sources stop.
const DRAIN_TIMEOUT: Nanos = Nanos(10 * Nanos::SECOND.0);

/// The DPDK state that successive runs share, because the EAL can be initialized only once per process.
#[derive(Default)]
struct LiveRunner {
    dpdk: Option<(Eal, MbufPool)>,
    /// This thread's CPU affinity before DPDK pinned it to the first of these CPUs.
    cpus: Vec<u32>,
    created_device_count: usize,
}

/// The lab's end of the memif link to one switch port.
struct MemifEndpoint<'a> {
    port_address: PortAddress,
    rx: RxQueue<'a>,
    tx: TxQueue<'a>,
    /// Packets that did not fit in the TX ring yet.
    tx_backlog: VecDeque<Mbuf>,
}

/// Returns the devargs of memif device `name`, with `role` `client` or `server`, for the port at `address`. The
/// socket is in `directory`.
fn format_memif_devargs(name: &str, role: &str, directory: &Path, address: PortAddress) -> String {
    let socket = directory.join(format!("memif{}", address.node));
    let ring = if role == "client" { ",rsize=12" } else { "" };
    format!(
        "net_memif{name},role={role},id={},socket={},socket-abstract=no{ring}",
        address.port,
        socket.display()
    )
}

fn build_control_socket_path(directory: &Path, node: usize) -> PathBuf {
    directory.join(format!("switch{node}.sock"))
}

/// Returns whether any of the `node_count` switches, whose control sockets are in `directory`, has a queued packet.
fn has_queued_packets(directory: &Path, node_count: usize) -> Result<bool> {
    for node in 0..node_count {
        let report: Report = ControlClient::connect(Some(&build_control_socket_path(directory, node)))?
            .call(&Request::Stats {})?;
        if report.ports.iter().flat_map(|port| &port.classes).any(|class| class.queued_packets > 0) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Runs the experiment that `args` describes through real switch processes.
pub(crate) fn run_live(args: &ExperimentArgs) -> Result<()> {
    let mut runner = LiveRunner::default();
    run_experiment(args, ExecutionMode::Live(&mut |network| runner.run_scenario(network)))
}

impl LiveRunner {
    /// Starts a switch for each node of `network`, sends the scenario's traffic, and returns the measurements.
    /// Initializes the EAL on first use. Fails if the scenario has a TCP source.
    fn run_scenario(&mut self, network: &Network) -> Result<RunResult> {
        if let Some(source) = network.scenario.sources.iter().find(|source| source.kind == SourceKind::Tcp) {
            bail!(
                "source {:?} is TCP, which runs only in virtual time: use `fairswitch-lab sim`",
                source.name
            );
        }
        let addresses: Vec<PortAddress> = (network.plans.iter().enumerate())
            .flat_map(|(node, plan)| {
                (0..plan.config().ports.len()).map(move |port| PortAddress { node, port })
            })
            .collect();
        if self.dpdk.is_none() {
            self.cpus = get_allowed_cpus();
            let frame = addresses
                .iter()
                .map(|address| network.plans[address.node].get_device_mtu(address.port) as u16 + 128)
                .fold(2048, u16::max);
            let cpus = vec![self.cpus.first().copied().unwrap_or(0)];
            let eal = Eal::start(&EalOptions {
                cpus,
                pool_bytes: MbufPool::compute_memory_bytes(MBUF_COUNT, frame, 1),
                ..EalOptions::default()
            })?;
            let pool = MbufPool::new(&eal, MBUF_COUNT, frame, None)?;
            self.dpdk = Some((eal, pool));
        }
        let directory = tempfile::tempdir()?;
        let switches = (0..network.plans.len())
            .map(|node| self.start_switch(network, node, directory.path()))
            .collect::<Result<Vec<_>>>()?;
        let (eal, pool) = self.dpdk.as_ref().context("DPDK is not running")?;
        let mut devices = Vec::new();
        for &address in &addresses {
            self.created_device_count += 1;
            devices.push(Device::open(
                eal,
                &format_memif_devargs(
                    &self.created_device_count.to_string(),
                    "client",
                    directory.path(),
                    address,
                ),
            )?);
        }
        let mut endpoints = Vec::new();
        for (device, &address) in devices.iter().zip(&addresses) {
            let (mut rx, mut tx_queues) = device.start(DeviceConfig::new("memif", *pool))?;
            let tx = tx_queues.remove(0);
            endpoints.push(MemifEndpoint {
                port_address: address,
                rx: rx.remove(0),
                tx,
                tx_backlog: VecDeque::new(),
            });
        }
        let are_up = devices.iter().all(|device| device.wait_for_link(Duration::from_secs(5)));
        ensure!(are_up, "the memif links to the switch did not come up");

        let mut recorder = RunRecorder::new(network);
        let are_packets_queued = || has_queued_packets(directory.path(), switches.len());
        run_traffic_loop(network, &mut endpoints, *pool, eal, &mut recorder, are_packets_queued)?;
        drop(endpoints);
        Ok(recorder.into_result(switches.into_iter().map(SwitchProcess::stop).collect::<Result<_>>()?))
    }

    /// Starts the switch of `node` with its ports replaced by memif servers. Its files and sockets are in
    /// `directory`.
    fn start_switch(&self, network: &Network, node: usize, directory: &Path) -> Result<SwitchProcess> {
        let mut config = network.plans[node].config().clone();
        config.switch.control_socket = Some(build_control_socket_path(directory, node));
        // Switches that share a CPU must sleep while idle.
        config.switch.rest = (network.plans.len() >= self.cpus.len()).then_some(Nanos(20_000));
        let switch_cpus =
            self.cpus.get(1..).filter(|switch_cpus| !switch_cpus.is_empty()).unwrap_or(&self.cpus);
        for (port, port_config) in config.ports.iter_mut().enumerate() {
            port_config.bond = Default::default();
            port_config.flow_control = Default::default();
            port_config.socket_owner = Default::default();
            port_config.socket_mode = Default::default();
            port_config.device = Some(format_memif_devargs(
                &port.to_string(),
                "server",
                directory,
                PortAddress { node, port },
            ));
            port_config.interface = None;
            port_config.rx_lcores = Vec::new();
            port_config.lcore = switch_cpus.iter().cycle().nth(node).copied();
        }
        let lifetime = network.end_time() + DRAIN_TIMEOUT + DRAIN_TIMEOUT - Time::ZERO;
        SwitchProcess::start(&config.to_toml(), &directory.join(format!("switch{node}.toml")), lifetime)
    }
}

/// Sends the traffic of `network` through `endpoints` in real time, relays packets over the links, and records them
/// in `recorder` until the network has drained. `are_packets_queued` queries the switches.
fn run_traffic_loop(
    network: &Network,
    endpoints: &mut [MemifEndpoint],
    pool: MbufPool,
    eal: &Eal,
    recorder: &mut RunRecorder,
    are_packets_queued: impl Fn() -> Result<bool>,
) -> Result<()> {
    let mut traffic = TrafficMultiplexer::new(network)?;
    let mut link_events = EventQueue::<_>::new();
    let progress = ProgressReporter::new(format!("running {}", network.format_scheduler_names()));
    let find_endpoint = |endpoints: &[MemifEndpoint], address| {
        endpoints.iter().position(|endpoint| endpoint.port_address == address).unwrap_or(0)
    };
    let mut burst = Burst::new();
    let mut unsent_count = 0u64;
    let mut lag = Nanos(0);
    let clock = TscClock::start(eal);
    let mut last_rx_time = network.end_time();
    let mut last_queued_time = Time::ZERO;
    let mut empty_since = None;
    for step in 0u64.. {
        let now = clock.now();
        if now <= last_rx_time.max(last_queued_time) + IDLE_TIMEOUT || link_events.next_time() != Time::NEVER
        {
            empty_since = None;
        } else if empty_since.is_none() && are_packets_queued()? {
            last_queued_time = now;
        } else if now > *empty_since.get_or_insert(clock.now()) + RX_GRACE_PERIOD {
            break;
        }
        if now > network.end_time() + DRAIN_TIMEOUT {
            break;
        }
        for _ in 0..if now < network.end_time() + IDLE_TIMEOUT { BURST_SIZE } else { 0 } {
            let Some((source, mut frame)) = traffic.pop_due_frame(now)? else { break };
            lag = lag.max(now - frame.label.send_time);
            frame.label.send_time = now;
            frame.length = frame.length.max(60);
            recorder.record_offered(source, &mut frame);
            // A frame that is truncated to the mbuf size still exceeds every MTU.
            let packet = pool.allocate_frame(frame.length.min(pool.frame_size().into()) as u16, |bytes| {
                let (headers, payload) = bytes.split_at_mut(frame.data.len().min(bytes.len()));
                headers.copy_from_slice(&frame.data[..headers.len()]);
                payload.fill(0);
                frame.label.write_to_frame(bytes);
            });
            unsent_count += u64::from(packet.is_none());
            endpoints[find_endpoint(endpoints, network.ingress_ports[source])].tx_backlog.extend(packet);
        }
        while let Some((ingress, packet)) = link_events.pop_due(now) {
            endpoints[find_endpoint(endpoints, ingress)].tx_backlog.push_back(packet);
        }
        for endpoint in endpoints.iter_mut() {
            if !endpoint.tx_backlog.is_empty() {
                burst.extend(endpoint.tx_backlog.drain(..endpoint.tx_backlog.len().min(BURST_SIZE)));
                endpoint.tx.send_burst(&mut burst);
                burst.drain(..).rev().for_each(|packet| endpoint.tx_backlog.push_front(packet));
            }
            endpoint.rx.receive_burst(&mut burst);
            let rx_time = if burst.is_empty() { last_rx_time } else { clock.now() };
            last_rx_time = last_rx_time.max(rx_time);
            for packet in burst.drain(..) {
                let Some(stamp) = PacketStamp::from_frame(packet.bytes()) else { continue };
                match traffic
                    .get_source_index(&stamp)
                    .map(|source| network.find_next_hop(endpoint.port_address, source))
                {
                    Some(Some((next, delay))) => _ = link_events.schedule(next, packet, rx_time + delay),
                    Some(None) => {
                        recorder.record_delivered(endpoint.port_address, &stamp, packet.length(), rx_time)
                    }
                    None => {}
                }
            }
        }
        if step % (1 << 16) == 0 && now < network.end_time() {
            progress.report_progress(now.0 as f64 / network.end_time().0 as f64);
        }
    }
    if lag > Nanos(10 * Nanos::MILLISECOND.0) || unsent_count > 0 {
        tracing::warn!(
            "the sources fell up to {lag:#} behind, and {unsent_count} packets were not sent because the mbuf pool was empty: the machine is too busy for this scenario"
        );
    }
    Ok(())
}
