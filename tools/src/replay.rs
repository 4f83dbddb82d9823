//! `fairswitch-lab replay`: runs packet captures through the data path in virtual time.

use std::{
    path::{Path, PathBuf},
    rc::Rc,
};

use anyhow::Result;
use fairswitch_cli as cli;
use fairswitch_cli::{ConfigArgs, OutputFile, make_input_error};
use fairswitch_datapath::packet::{HeapPacket, PortId};
use fairswitch_pipelines::{Config, Plan, lint, stats::Report};
use fairswitch_units::Time;

use crate::{
    capture::{CaptureReader, CaptureRecord, CaptureWriter},
    model::SwitchModel,
};

/// After the captures end, this number of consecutive polls without a transmission means that an emulated channel
/// never recovers.
const MAX_EMPTY_TX_POLLS: u32 = 10_000_000;

#[derive(Debug, clap::Args)]
pub(crate) struct ReplayArgs {
    #[command(flatten)]
    config: ConfigArgs,
    /// A capture of the packets that arrive on a port
    #[arg(long = "in", required = true, value_name = "PORT=FILE")]
    inputs: Vec<String>,
    /// Write the packets that leave by a port to a pcap file
    #[arg(long = "out", value_name = "PORT=FILE")]
    outputs: Vec<String>,
    /// Write the counters to this file, as JSON
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
}

/// An input capture, its ingress port and one record of lookahead.
struct ReplayInput {
    port: PortId,
    reader: CaptureReader,
    next_record: Option<CaptureRecord>,
}

/// Splits `value`, of the form `PORT=FILE`, at the first `=` that follows the name of a port in `config`. Both parts
/// may contain `=`. `flag` is for error messages.
fn parse_port_and_file<'a>(config: &Config, flag: &str, value: &'a str) -> Result<(PortId, &'a Path)> {
    let splits = || {
        value
            .match_indices('=')
            .map(|(index, _)| (config.find_port_id(&value[..index]), Path::new(&value[index + 1..])))
    };
    match splits().find(|(port, _)| port.is_ok()).or_else(|| splits().next()) {
        Some((Ok(port), file)) => Ok((port, file)),
        Some((Err(error), _)) => Err(make_input_error(format!("{flag}: {error}"))),
        None => Err(make_input_error(format!("{flag} takes PORT=FILE, not {value:?}"))),
    }
}

/// Replays the captures that `args` names, writes the output captures and prints the report.
pub(crate) fn run_replay(args: &ReplayArgs) -> Result<()> {
    let (config, file) = args.config.load_config()?;
    let plan = Plan::new(config, 0).map_err(|error| file.make_input_error(error))?;
    cli::log_warnings(lint::collect_warnings(&plan));
    let mut paths = file.list_paths();
    let mut inputs = Vec::new();
    for value in &args.inputs {
        let (port, path) = parse_port_and_file(plan.config(), "--in", value)?;
        let mut reader = CaptureReader::open(path)?;
        inputs.push(ReplayInput { port, next_record: reader.next_record()?, reader });
        paths.push(path.into());
    }
    let mut writers: Vec<(PortId, CaptureWriter)> = Vec::new();
    for value in &args.outputs {
        let (port, path) = parse_port_and_file(plan.config(), "--out", value)?;
        writers.push((port, CaptureWriter::new(OutputFile::create(path, &mut paths)?)?));
    }
    let output = OutputFile::create_optional(args.report.as_deref(), &mut paths)?;

    let report = replay_captures(&plan, &mut inputs, &mut writers)?;
    writers.into_iter().try_for_each(|(_, writer)| writer.commit())?;
    output.map_or(Ok(()), |output| output.commit_json(&report))?;
    for port in report
        .ports
        .iter()
        .filter(|port| port.classes.iter().any(|class| class.drops.contains_key("oversize")))
    {
        tracing::warn!(
            "port {:?} dropped frames above its `mtu`; a capture made with offloads on needs a larger one",
            port.name
        );
    }
    cli::print_output(&report)
}

/// Feeds `inputs` through the switch of `plan` in timestamp order, writes each transmitted frame to the `writers` of
/// its port, and returns the final report.
fn replay_captures(
    plan: &Plan,
    inputs: &mut [ReplayInput],
    writers: &mut [(PortId, CaptureWriter)],
) -> Result<Report> {
    let timestamp = |input: &ReplayInput| input.next_record.as_ref().map(|record| record.timestamp);
    let first_timestamp = inputs.iter().filter_map(timestamp).min().unwrap_or(0);
    // A port with neither `rate` nor `buffer` would drop only when many packets share a timestamp, as after a clock
    // step backwards. Such a port transmits early instead.
    let lossless =
        |&port: &PortId| plan.get_shaped_rate(port).is_none() && plan.config().ports[port].buffer.is_none();
    let lossless: Vec<PortId> = (0..plan.config().ports.len()).filter(lossless).collect();
    let mut model = SwitchModel::new(plan);
    let mut now = Time::ZERO;
    let mut sent = Vec::new();
    let mut empty_poll_count = 0;
    loop {
        let input = inputs
            .iter_mut()
            .filter(|input| input.next_record.is_some())
            .min_by_key(|input| timestamp(input));
        let arrival = input
            .as_deref()
            .and_then(timestamp)
            .map_or(Time::NEVER, |timestamp| Time(timestamp - first_timestamp));
        let tx_time = model.next_tx_time();
        if arrival <= tx_time
            && let Some(input) = input
        {
            now = arrival;
            if let Some(CaptureRecord { data, length, .. }) =
                std::mem::replace(&mut input.next_record, input.reader.next_record()?)
            {
                model.receive(input.port, HeapPacket { data: Rc::new(data), length, label: () }, now);
            }
            for &port in &lossless {
                if model.count_queued_packets(port) >= plan.get_buffer_packets(port) / 2 {
                    model.transmit_on_port(port, now, |frame| sent.push((port, frame)));
                }
            }
        } else if tx_time == Time::NEVER {
            return Ok(model.build_report(now));
        } else if empty_poll_count == MAX_EMPTY_TX_POLLS {
            tracing::warn!(
                "a channel stays bad long after the captures end; its packets are reported as queued"
            );
            return Ok(model.build_report(now));
        } else {
            now = tx_time;
            model.transmit(now, |port, frame| sent.push((port, frame)));
            empty_poll_count =
                if arrival == Time::NEVER && sent.is_empty() { empty_poll_count + 1 } else { 0 };
        }
        for (port, frame) in sent.drain(..) {
            for (_, writer) in writers.iter_mut().filter(|(writer_port, _)| *writer_port == port) {
                writer.write_packet(first_timestamp.saturating_add(now.0), &frame.data, frame.length)?;
            }
        }
    }
}
