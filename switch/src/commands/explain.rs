//! `fairswitch explain` and `fairswitch ctl explain`: show which rule classifies a packet, or each packet of a capture.

use std::{
    cmp::Reverse,
    collections::HashMap,
    fmt,
    path::{Path, PathBuf},
};

use anyhow::{Result, ensure};
use fairswitch_cli as cli;
use fairswitch_cli::{
    ConfigArgs,
    capture::CaptureReader,
    make_input_error,
    protocol::{ControlClient, Request},
};
use fairswitch_pipelines::{
    Plan,
    explain::{
        self, Classification, ConfigSource, Dissector, Explanation, MAX_CLASSIFY_PACKETS, PacketFields,
    },
};
use fairswitch_units::{Nanos, Time};
use serde::Serialize;

use super::json_output::print_json;

#[derive(Debug, clap::Args)]
pub(super) struct ExplainArgs {
    #[command(flatten)]
    input: ConfigArgs,
    #[command(flatten)]
    query: ExplainQueryArgs,
}

#[derive(Debug, clap::Args)]
pub(super) struct ExplainQueryArgs {
    /// The packet's egress port
    port: String,
    /// The packet's fields, as in `match`: dst_ip=192.0.2.1 proto=udp dst_port=5060
    #[arg(value_name = "FIELD=VALUE", required_unless_present = "capture")]
    fields: Vec<String>,
    /// Explain the packets of this pcap or pcapng file, grouped by class and rule
    #[arg(long, value_name = "FILE")]
    capture: Option<PathBuf>,
    /// Maximum number of a capture's groups to explain, largest first
    #[arg(long, value_name = "N", default_value_t = 20, requires = "capture")]
    groups: usize,
    /// As JSON
    #[arg(long)]
    json: bool,
}

/// The source of the classification rules: a configuration file or a running switch.
enum RuleSource {
    File(Box<Plan>, ConfigSource),
    Switch(ControlClient),
}

impl RuleSource {
    /// Explains the classification of `packet` on the egress port `port`.
    fn explain_packet(&mut self, port: &str, packet: PacketFields) -> Result<Explanation> {
        match self {
            RuleSource::File(plan, source) => {
                Ok(explain::explain_packet(plan, port, &packet, plan.config(), source)
                    .map_err(make_input_error)?
                    .resolve_locations())
            }
            RuleSource::Switch(client) => client.call(&Request::Explain { port: port.into(), packet }),
        }
    }

    /// Returns the class and the rule for each of `packets` on the egress port `port`.
    fn classify_packets(&mut self, port: &str, packets: &[PacketFields]) -> Result<Vec<Classification>> {
        match self {
            RuleSource::File(plan, _) => {
                explain::classify_packets(plan, port, packets).map_err(make_input_error)
            }
            RuleSource::Switch(client) => {
                client.call(&Request::Classify { port: port.into(), packets: packets.into() })
            }
        }
    }
}

/// The packets of a capture that matched one rule. `first` holds the fields or the explanation of the first such
/// packet.
#[derive(Serialize)]
struct PacketGroup<T> {
    packets: u64,
    bytes: u64,
    /// The number of the first packet in the capture, starting at 1 as in Wireshark.
    first_packet: u64,
    first: T,
}

/// The result of `--capture`: the largest groups, and the totals of the omitted ones.
#[derive(Serialize)]
struct CaptureSummary {
    packets: u64,
    groups: Vec<PacketGroup<Explanation>>,
    other_groups: usize,
    other_packets: u64,
}

impl fmt::Display for CaptureSummary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let format_count =
            |count: u64, noun: &str| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
        let groups = (self.groups.len() + self.other_groups) as u64;
        writeln!(f, "{} in {}", format_count(self.packets, "packet"), format_count(groups, "group"))?;
        for PacketGroup { packets, bytes, first_packet, first } in &self.groups {
            let size = format!("{}, {}", format_count(*packets, "packet"), format_count(*bytes, "byte"));
            write!(f, "\n{size}; the first is number {first_packet}\n{first}")?;
        }
        if self.other_groups > 0 {
            let packets = format_count(self.other_packets, "packet");
            let groups = format_count(self.other_groups as u64, "more group");
            writeln!(f, "\n{packets} in {groups}, which --groups shows")?;
        }
        Ok(())
    }
}

impl ExplainQueryArgs {
    /// Groups the packets of the capture at `path` by their classification under `rules`. `given_fields` holds the
    /// fields from the command line. Memory use grows with the number of matched rules, not with the file size.
    fn group_packets(
        &self,
        rules: &mut RuleSource,
        path: &Path,
        given_fields: &PacketFields,
    ) -> Result<HashMap<Classification, PacketGroup<PacketFields>>> {
        let mut dissector = Dissector::new(given_fields).map_err(make_input_error)?;
        let mut reader = CaptureReader::open(path)?;
        let mut groups = HashMap::new();
        loop {
            let mut packets = Vec::new();
            let mut numbers_and_lengths = Vec::new();
            while packets.len() < MAX_CLASSIFY_PACKETS
                && let Some(record) = reader.next_record()?
            {
                packets.push(dissector.dissect_frame(
                    record.data,
                    record.length,
                    Time::ZERO + Nanos(record.timestamp),
                ));
                numbers_and_lengths.push((record.number, u64::from(record.length)));
            }
            let classifications = rules.classify_packets(&self.port, &packets)?;
            let is_last_batch = packets.len() < MAX_CLASSIFY_PACKETS;
            for ((classification, first), (number, length)) in
                classifications.into_iter().zip(packets).zip(numbers_and_lengths)
            {
                let group = groups.entry(classification).or_insert(PacketGroup {
                    packets: 0,
                    bytes: 0,
                    first_packet: number,
                    first,
                });
                group.packets += 1;
                group.bytes += length;
            }
            if is_last_batch {
                return Ok(groups);
            }
        }
    }

    /// Groups the capture at `path` as [`ExplainQueryArgs::group_packets`] does with `rules` and `given_fields`, and
    /// explains the first packet of each of the `--groups` largest groups.
    fn summarize_capture(
        &self,
        rules: &mut RuleSource,
        path: &Path,
        given_fields: &PacketFields,
    ) -> Result<CaptureSummary> {
        let mut groups: Vec<_> = self.group_packets(rules, path, given_fields)?.into_iter().collect();
        groups.sort_unstable_by_key(|(_, group)| (Reverse(group.packets), group.first_packet));
        let sum_packets = |groups: &[(Classification, PacketGroup<PacketFields>)]| {
            groups.iter().map(|(_, group)| group.packets).sum()
        };
        let packets = sum_packets(&groups);
        let omitted_groups = groups.split_off(self.groups.min(groups.len()));
        let explain = |(classification, PacketGroup { packets, bytes, first_packet, first })| {
            let first = rules.explain_packet(&self.port, first)?;
            ensure!(
                first.to_classification() == classification,
                "the rules changed while the capture was read: try again"
            );
            Ok(PacketGroup { packets, bytes, first_packet, first })
        };
        let groups = groups.into_iter().map(explain).collect::<Result<_>>()?;
        Ok(CaptureSummary {
            packets,
            groups,
            other_groups: omitted_groups.len(),
            other_packets: sum_packets(&omitted_groups),
        })
    }

    /// Prints the explanation under the rules that `load_rules` returns. The fields are parsed first, so that a typo is
    /// reported before a large configuration is loaded.
    fn run_query(&self, load_rules: impl FnOnce() -> Result<RuleSource>) -> Result<()> {
        let given_fields = PacketFields::parse(&self.fields).map_err(make_input_error)?;
        let mut rules = load_rules()?;
        match &self.capture {
            Some(path) => self.print_result(&self.summarize_capture(&mut rules, path, &given_fields)?),
            None => self.print_result(&rules.explain_packet(&self.port, given_fields)?),
        }
    }

    fn print_result(&self, result: &(impl Serialize + fmt::Display)) -> Result<()> {
        if self.json { print_json(result) } else { cli::print_output(result) }
    }
}

/// Runs `fairswitch explain` on the configuration file in `args`.
pub(super) fn run_explain(args: &ExplainArgs) -> Result<()> {
    args.query.run_query(|| {
        let (config, file) = args.input.load_config()?;
        let plan = Plan::new(config, 0).map_err(|error| file.make_input_error(error))?;
        Ok(RuleSource::File(plan.into(), file.into_source()))
    })
}

/// Runs `query` on the running switch to which `connect` connects.
pub(super) fn run_ctl_explain(
    query: &ExplainQueryArgs,
    connect: impl FnOnce() -> Result<ControlClient>,
) -> Result<()> {
    query.run_query(|| connect().map(RuleSource::Switch))
}
