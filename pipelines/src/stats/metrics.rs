//! Encodes a report in the Prometheus text format, version 0.0.4.
//!
//! No client crate is used, because neither keeps both the released series and streaming. `prometheus-client` 0.26
//! writes the bucket label `le="0.0000025"` as `le="2.5e-06"`, which is a different series. `prometheus` builds every
//! sample in memory before encoding, and a port with 100,000 classes has millions of samples.

use std::fmt::{self, Display};

use fairswitch_datapath::egress::BrokenPromises;

use super::{
    delay_buckets::BUCKET_BOUNDS,
    report::{
        ChannelReport, ChannelState, ClassReport, DeviceReport, DropCounts, LcoreReport, PortReport, Report,
    },
};

/// Displays a report as metrics. Classes have histograms only if the report's [`super::ReportOptions`] included them.
pub struct PrometheusMetrics<'a>(pub &'a Report);

/// Displays a label value with backslashes, quotes and newlines escaped.
struct EscapedLabel<'a>(&'a str);

impl Display for EscapedLabel<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c {
            '\\' | '"' => write!(f, "\\{c}"),
            '\n' => f.write_str("\\n"),
            _ => write!(f, "{c}"),
        })
    }
}

/// A metric's name after `fairswitch_`, its help text, and the function that reads its value from a `T`.
type MetricFamily<T, V = u64> = (&'static str, &'static str, fn(&T) -> V);

const PORT_METRICS: &[MetricFamily<PortReport>] = &[
    ("port_rx_packets_total", "Frames received.", |port| port.rx_packets),
    ("port_rx_bytes_total", "Bytes of the frames received.", |port| port.rx_bytes),
    ("port_tx_packets_total", "Frames sent.", |port| port.tx_packets),
    ("port_tx_bytes_total", "Bytes of the frames sent.", |port| port.tx_bytes),
];

const DEVICE_METRICS: &[MetricFamily<DeviceReport>] = &[
    ("port_link_up", "1 while the link is up.", |device| device.link_up.into()),
    ("port_rx_missed_total", "Frames dropped because the RX ring was full.", |device| device.rx_missed),
    ("port_rx_errors_total", "Frames that arrived damaged.", |device| device.rx_errors),
    ("port_tx_errors_total", "Frames that the device accepted but failed to send.", |device| {
        device.tx_errors
    }),
];

const LCORE_METRICS: &[MetricFamily<LcoreReport, f64>] = &[
    ("lcore_busy_seconds_total", "Time in which the lcore had packets to work on.", |lcore| lcore.busy_s),
    ("lcore_recent_stall_seconds", "The lcore's longest stall in the last minute.", |lcore| {
        lcore.recent_stall_ns as f64 / 1e9
    }),
    ("lcore_longest_stall_seconds", "The lcore's longest stall since the start.", |lcore| {
        lcore.longest_stall_ns as f64 / 1e9
    }),
];

const CLASS_METRICS: &[MetricFamily<ClassReport>] = &[
    ("class_offered_packets_total", "Packets classified into the class.", |class| class.offered_packets),
    ("class_tx_packets_total", "Packets sent.", |class| class.tx_packets),
    ("class_tx_bytes_total", "Bytes of the frames sent.", |class| class.tx_bytes),
    ("class_queued_packets", "Packets waiting.", |class| class.queued_packets),
];

const ECN_MARK_METRICS: &[MetricFamily<u64>] =
    &[("class_marked_packets_total", "Packets marked with ECN.", |marked| *marked)];

const MAX_RATE_METRICS: &[MetricFamily<u64>] =
    &[("class_max_rate_bytes_per_second", "The class's ceiling.", |bits| bits / 8)];

const CHANNEL_METRICS: &[MetricFamily<ChannelReport, i64>] = &[
    ("class_channel_good", "1 while the channel is good.", |channel| {
        (channel.state == ChannelState::Good).into()
    }),
    ("class_failed_tries_total", "Transmission attempts on a bad channel.", |channel| {
        channel.failed_tries as i64
    }),
    ("class_credit_bytes", "Compensation due for failed attempts.", |channel| channel.credit_bytes),
];

/// Writes the `# HELP` and `# TYPE` lines of the metric `name`. The type is derived from the name.
fn write_header(f: &mut fmt::Formatter<'_>, name: &str, help: &str) -> fmt::Result {
    let kind = match name {
        "class_delay_seconds" => "histogram",
        _ if name.ends_with("_total") => "counter",
        _ => "gauge",
    };
    writeln!(f, "# HELP fairswitch_{name} {help}\n# TYPE fairswitch_{name} {kind}")
}

impl PrometheusMetrics<'_> {
    /// Writes a metric without labels. Its `name` is what follows `fairswitch_`.
    pub fn write_unlabeled(
        f: &mut fmt::Formatter<'_>,
        name: &str,
        help: &str,
        value: impl Display,
    ) -> fmt::Result {
        write_header(f, name, help)?;
        writeln!(f, "fairswitch_{name} {value}")
    }
}

impl Display for PrometheusMetrics<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ports: Vec<_> = self
            .0
            .ports
            .iter()
            .map(|port| (format!("port=\"{}\"", EscapedLabel(&port.name)), port))
            .collect();
        let classes = ports.iter().flat_map(|(labels, port)| {
            port.classes
                .iter()
                .map(move |class| (format!("{labels},class=\"{}\"", EscapedLabel(&class.name)), class))
        });
        let classes: Vec<_> = classes.collect();

        Self::write_unlabeled(f, "uptime_seconds", "Time since forwarding started.", self.0.elapsed_s)?;
        write_header(f, "port_info", "The active scheduling discipline.")?;
        for (labels, port) in &ports {
            writeln!(f, "fairswitch_port_info{{{labels},scheduler=\"{}\"}} 1", port.scheduler)?;
        }
        write_families(f, PORT_METRICS, &ports)?;
        let devices = ports.iter().filter_map(|(labels, port)| Some((labels.clone(), port.device.as_ref()?)));
        write_families(f, DEVICE_METRICS, &devices.collect::<Vec<_>>())?;
        let lcores = self.0.lcores.iter().map(|lcore| (format!("lcore=\"{}\"", lcore.lcore), lcore));
        write_families(f, LCORE_METRICS, &lcores.collect::<Vec<_>>())?;
        write_violations(f, "port", ports.iter().map(|(labels, port)| (labels, port.broken_promises)))?;
        write_violations(
            f,
            "class",
            classes.iter().filter_map(|(labels, class)| Some((labels, class.broken_promises?))),
        )?;
        write_families(f, CLASS_METRICS, &classes)?;
        let collect_optional = |field: fn(&ClassReport) -> Option<&u64>| -> Vec<_> {
            classes.iter().filter_map(|(labels, class)| Some((labels.clone(), field(class)?))).collect()
        };
        write_families(f, ECN_MARK_METRICS, &collect_optional(|class| class.marked_packets.as_ref()))?;
        write_families(f, MAX_RATE_METRICS, &collect_optional(|class| class.max_rate_bps.as_ref()))?;
        write_header(
            f,
            "class_tree_info",
            "A class's parent and role. A parent's metrics are the sums of its children's.",
        )?;
        for (labels, class) in classes.iter().filter(|(_, class)| class.is_parent || class.parent.is_some()) {
            let parent = EscapedLabel(class.parent.as_deref().unwrap_or(""));
            let role = if class.is_parent { "parent" } else { "leaf" };
            writeln!(f, "fairswitch_class_tree_info{{{labels},parent=\"{parent}\",role=\"{role}\"}} 1")?;
        }
        let channels =
            classes.iter().filter_map(|(labels, class)| Some((labels.clone(), class.channel.as_ref()?)));
        write_families(f, CHANNEL_METRICS, &channels.collect::<Vec<_>>())?;
        write_drops(
            f,
            "port_drops_total",
            "Drops that no class counts.",
            ports.iter().map(|(labels, port)| (labels, &port.drops)),
        )?;
        write_drops(
            f,
            "class_drops_total",
            "Packets dropped.",
            classes.iter().map(|(labels, class)| (labels, &class.drops)),
        )?;

        write_header(
            f,
            "class_delay_seconds",
            "Time from arrival to the start of transmission, sampled at high packet rates.",
        )?;
        for (labels, histogram) in
            classes.iter().filter_map(|(labels, class)| Some((labels, class.histogram.as_ref()?)))
        {
            for (bound, count) in BUCKET_BOUNDS.iter().zip(histogram.iter_cumulative()) {
                writeln!(
                    f,
                    "fairswitch_class_delay_seconds_bucket{{{labels},le=\"{}\"}} {count}",
                    bound.as_secs_f64()
                )?;
            }
            writeln!(
                f,
                "fairswitch_class_delay_seconds_bucket{{{labels},le=\"+Inf\"}} {}",
                histogram.total_count()
            )?;
            writeln!(f, "fairswitch_class_delay_seconds_sum{{{labels}}} {}", histogram.sum_seconds())?;
            writeln!(f, "fairswitch_class_delay_seconds_count{{{labels}}} {}", histogram.total_count())?;
        }
        Ok(())
    }
}

/// Writes each of `families`, with one sample for each of `sources`, which are pairs of labels and a report.
fn write_families<T, V: Display>(
    f: &mut fmt::Formatter<'_>,
    families: &[MetricFamily<T, V>],
    sources: &[(String, &T)],
) -> fmt::Result {
    for (name, help, read_value) in families {
        write_header(f, name, help)?;
        for (labels, source) in sources {
            writeln!(f, "fairswitch_{name}{{{labels}}} {}", read_value(source))?;
        }
    }
    Ok(())
}

/// Writes the guarantee violation counters of `sources`, which are pairs of labels and counts. `scope` is `port` or
/// `class`.
fn write_violations<'a>(
    f: &mut fmt::Formatter<'_>,
    scope: &str,
    sources: impl Iterator<Item = (&'a String, BrokenPromises)>,
) -> fmt::Result {
    let name = format!("{scope}_broken_promises_total");
    write_header(f, &name, "Packets within their class's guarantee that were late or dropped.")?;
    for (labels, violations) in sources {
        for (kind, count) in [("late", violations.late), ("dropped", violations.dropped)] {
            writeln!(f, "fairswitch_{name}{{{labels},kind=\"{kind}\"}} {count}")?;
        }
    }
    Ok(())
}

/// Writes the counter `name`, with one sample for each drop reason in `sources`, which are pairs of labels and counts.
fn write_drops<'a>(
    f: &mut fmt::Formatter<'_>,
    name: &str,
    help: &str,
    sources: impl Iterator<Item = (&'a String, &'a DropCounts)>,
) -> fmt::Result {
    write_header(f, name, help)?;
    for (labels, drops) in sources {
        for (reason, count) in drops {
            writeln!(f, "fairswitch_{name}{{{labels},reason=\"{reason}\"}} {count}")?;
        }
    }
    Ok(())
}
