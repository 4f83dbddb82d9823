//! The defaults of a port and its classes, and the specs that they complete.
//!
//! A *full frame* is an Ethernet frame that fills the port's `mtu`. A *period* is the time slot of a discipline that
//! schedules in slots. A class's *window* is the smaller of its `delay` and `jitter`.

use fairswitch_datapath::egress::{Encapsulation, Law, LinkSpec};
use fairswitch_sched::{Backlog, ClassSpec, Contract, Key, Scheduler, Timing};
use fairswitch_units::{Nanos, Rate, Size};

use crate::config::{AqmKind, ClassConfig, Config, PortConfig, QueueLimit};

/// The Ethernet preamble, FCS and interframe gap.
const DEFAULT_OVERHEAD_BYTES: i32 = 24;
/// The speed that is used until the device reports one.
const ASSUMED_LINK_SPEED: Rate = Rate(10_000_000_000);
/// The default queue limit as a drain time: a long round trip, so that one TCP flow can fill the link.
const DEFAULT_QUEUE_TIME: Nanos = Nanos(100 * Nanos::MILLISECOND.0);
/// The default queue limit in full frames on a slow link, which holds the bursts of a few flows.
const BURST_QUEUE_FRAMES: u64 = 100;
/// The longest drain time of [`BURST_QUEUE_FRAMES`]. A wait near TCP's initial timeout of one second makes TCP send
/// every segment twice.
const MAX_BURST_QUEUE_TIME: Nanos = Nanos(500 * Nanos::MILLISECOND.0);
/// The smallest default queue limit. TCP needs a lost segment and three after it to detect the loss without a
/// timeout.
const MIN_QUEUE_FRAMES: u64 = 4;
/// The number of full frames that the link sends in a default period.
const DEFAULT_PERIOD_FRAMES: u64 = 16;
/// The shortest default period that follows from the rate. An lcore would miss shorter periods.
const MIN_DEFAULT_PERIOD: Nanos = Nanos(20_000);
/// The fewest default periods in the narrowest window, so that rounding costs that window at most an eighth.
const MIN_PERIODS_PER_WINDOW: u64 = 16;
/// RFC 8289's default target and interval.
const DEFAULT_CODEL_PARAMS: Law =
    Law { target: Nanos(5 * Nanos::MILLISECOND.0), interval: Nanos(100 * Nanos::MILLISECOND.0) };
/// The default `credit_limit` in full frames, as in the thesis (see docs/disciplines.md).
const DEFAULT_CREDIT_FRAMES: u64 = 20;

/// The range of a default buffer, before it grows for contracts.
pub(super) const MIN_DEFAULT_BUFFER_PACKETS: u32 = 4_096;
const MAX_DEFAULT_BUFFER_PACKETS: u32 = 16_384;

/// Builds the link of `port`, whose device reports `speed`. `running_max_packets` is the buffer size that the running
/// port was allocated with. A default buffer has its base size here, and grows in the buffer plan.
pub(super) fn build_link_spec(
    config: &Config,
    port: &PortConfig,
    speed: Option<Rate>,
    running_max_packets: Option<u32>,
) -> LinkSpec {
    let mut link = LinkSpec {
        rate: port.rate.or(speed).unwrap_or(ASSUMED_LINK_SPEED),
        shaped: port.rate.is_some(),
        is_known: port.rate.or(speed).is_some(),
        encapsulation: Encapsulation {
            overhead: port.overhead.map_or(DEFAULT_OVERHEAD_BYTES, |overhead| overhead.0 as i32),
            min_cost: port.min_cost.map_or(0, |size| size.0 as u32),
            framing: port.framing,
        },
        mtu: port.mtu(),
        buffer: 0,
        quantum: port.quantum.map(|size| size.0 as u32),
        period: Nanos(0),
        protection: port.protection,
        sends_due_dates: port.has_due_dates(),
        meets_slack: config.ports.iter().any(PortConfig::has_due_dates),
        largest_buffer: 0,
    };
    let period_for_rate = link
        .rate
        .compute_tx_time(Size(DEFAULT_PERIOD_FRAMES * u64::from(link.full_frame())))
        .max(MIN_DEFAULT_PERIOD);
    let windows = port
        .classes
        .iter()
        .filter_map(|class| class.delay.map(|delay| delay.min(class.jitter.unwrap_or(delay))));
    link.period = port.period.unwrap_or(
        windows
            .map(|window| Nanos((window.0 / MIN_PERIODS_PER_WINDOW).max(1_000)))
            .fold(period_for_rate, Nanos::min),
    );
    link.buffer =
        port.buffer.or(running_max_packets).unwrap_or(compute_base_buffer(&link, port.shard_count()));
    link
}

/// Returns the default buffer size in packets for `link` with `shard_count` lcores, before it grows for guarantees.
pub(super) fn compute_base_buffer(link: &LinkSpec, shard_count: usize) -> u32 {
    let min_size_frames = link.rate.compute_size_in(DEFAULT_QUEUE_TIME).0 / u64::from(link.min_cost());
    let packets =
        min_size_frames.clamp(MIN_DEFAULT_BUFFER_PACKETS.into(), MAX_DEFAULT_BUFFER_PACKETS.into()) as u32;
    packets.max(shard_count as u32 * MIN_DEFAULT_BUFFER_PACKETS)
}

/// Returns the default limit in bytes of a queue that drains at `rate`. It covers twice `delay`, so that a packet
/// with a deadline is dropped for lateness and not by the limit.
pub(crate) fn compute_default_limit(link: &LinkSpec, rate: Rate, delay: Nanos) -> u64 {
    let frame = u64::from(link.max_cost());
    let burst_bytes = rate
        .compute_size_in(MAX_BURST_QUEUE_TIME)
        .0
        .clamp(MIN_QUEUE_FRAMES * frame, BURST_QUEUE_FRAMES * frame);
    rate.compute_size_in(DEFAULT_QUEUE_TIME.max(Nanos(2 * delay.0))).0.max(burst_bytes)
}

/// Builds the spec of an unused class id.
pub(super) fn build_free_class_spec(link: &LinkSpec) -> ClassSpec {
    let mut spec = ClassSpec::with_weight(0.0, &link.scheduled());
    spec.rank = ClassSpec::REMOVED_RANK;
    spec.is_unused = true;
    spec
}

/// Builds the spec of `class` from its own keys. `rank` is its index in the configuration, and `scheduler` is the
/// port's discipline.
pub(super) fn build_class_spec(
    class: &ClassConfig,
    rank: u32,
    link: &LinkSpec,
    scheduler: Scheduler,
) -> ClassSpec {
    let mut spec = ClassSpec::with_weight(class.weight(), &link.scheduled());
    spec.rank = rank;
    spec.priority = class.priority.unwrap_or(0);
    spec.max_rate = class.max_rate;
    spec.burst = class.burst.map_or(0, |size| size.0);
    spec.contract = class.min_rate.filter(|rate| rate.0 > 0).map(|rate| Contract { rate, burst: spec.burst });
    if let Some(delay) = class.delay
        && scheduler.reads_key(Key::Delay)
    {
        let jitter = if scheduler.reads_key(Key::Jitter) { class.jitter } else { None };
        let mut timing = Timing { delay, jitter, has_guard_period: false };
        timing.has_guard_period = link.meets_slack && timing.window_length().0 >= 3 * link.period.0;
        spec.timing = Some(timing);
    }
    spec.has_lossy_channel = class.channel.is_some();
    spec.is_reordered = class.aqm == Some(AqmKind::FqCodel);
    spec.has_aqm = class.aqm.is_some();
    let frames = |count: u64| Size(count * u64::from(link.full_frame()));
    spec.credit_limit = class.credit_limit.unwrap_or(frames(DEFAULT_CREDIT_FRAMES)).0;
    spec.retry_period = class
        .retry_period
        .unwrap_or(link.rate.compute_tx_time(frames(DEFAULT_PERIOD_FRAMES)).max(link.period));
    spec.power_factor = class.power_factor.map_or(spec.power_factor, |factor| factor.0);
    spec.lead_share = class.lead_share.map_or(spec.lead_share, |share| share.0);
    apply_rate_limit(&mut spec, link.rate, class, link);
    spec
}

/// Sets the effective maximum rate and the queue limit in `spec`, given that the ancestors of `class` allow at most
/// `rate`.
pub(super) fn apply_rate_limit(spec: &mut ClassSpec, rate: Rate, class: &ClassConfig, link: &LinkSpec) {
    spec.effective_max_rate = rate.min(spec.max_rate.unwrap_or(rate));
    let (packets, bytes) = match class.limit {
        Some(QueueLimit::Packets(packets)) => (packets, u64::MAX),
        Some(QueueLimit::Size(size)) => (u32::MAX, size.0),
        Some(QueueLimit::Time(time)) => (u32::MAX, spec.effective_max_rate.compute_size_in(time).0),
        None => (
            u32::MAX,
            compute_default_limit(
                link,
                spec.effective_max_rate,
                spec.timing.map_or(Nanos(0), |timing| timing.delay),
            ),
        ),
    };
    spec.limit = Backlog { packets, bytes };
}

/// Returns the CoDel target and interval of `class`. The default target is at least the transmission time of 1.5 full
/// frames, since a slow class cannot wait less than one (RFC 8290 section 5.2.2).
pub(crate) fn compute_codel_params(spec: &ClassSpec, class: &ClassConfig, link: &LinkSpec) -> Law {
    let frames = spec.effective_max_rate.compute_tx_time(Size(u64::from(link.full_frame()) * 3 / 2));
    let target =
        class.target.unwrap_or(frames.clamp(DEFAULT_CODEL_PARAMS.target, Nanos(60 * Nanos::SECOND.0)));
    let interval =
        Nanos(DEFAULT_CODEL_PARAMS.interval.0 + target.0.saturating_sub(DEFAULT_CODEL_PARAMS.target.0));
    Law { target, interval: class.interval.unwrap_or(interval) }
}

#[cfg(test)]
mod tests {
    use crate::tests::fixture::{format_port_config, parse_unchecked_plan};

    fn get_limit_bytes(port: &str, class: &str) -> u64 {
        parse_unchecked_plan(&format_port_config(port, &[class])).ports()[0].tree().class_specs()[0]
            .limit
            .bytes
    }

    #[test]
    fn default_limit_scales_with_rate() {
        // The largest frame costs 1,546 bytes.
        for (rate, bytes) in [
            ("64kbit", 4 * 1546),
            ("256kbit", 16_000),
            ("1Mbit", 62_500),
            ("10Mbit", 100 * 1546),
            ("100Mbit", 1_250_000),
        ] {
            assert_eq!(
                get_limit_bytes("rate = '1Gbit'", &format!("max_rate = '{rate}'")),
                bytes,
                "a ceiling of {rate}"
            );
            assert_eq!(
                get_limit_bytes(&format!("rate = '{rate}'\nscheduler = 'fifo'"), ""),
                bytes,
                "a port of {rate}"
            );
        }
    }

    #[test]
    fn default_limit_covers_burst_and_delay_of_slow_class() {
        let class = "max_rate = '64kbit'\nmin_rate = '64kbit'\nburst = '30KB'";
        assert!(get_limit_bytes("rate = '1Gbit'\nscheduler = 'gfq'", class) > 30_000);
        assert_eq!(
            get_limit_bytes("rate = '64kbit'\nscheduler = 'dmgfq'", "min_rate = '8kbit'\ndelay = '3s'"),
            48_000
        );
    }
}
