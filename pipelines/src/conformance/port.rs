//! A test fixture that drives one port in virtual time and records the outcome of every packet.
//!
//! A packet's cost is its length plus the port's per-frame `overhead`, in bytes.

use std::rc::Rc;

use fairswitch_datapath::{
    classified::ClassifiedPacket,
    egress::Shards,
    packet::{Burst, HeapPacket},
    wire::due_date::Slack,
};
use fairswitch_sched::ClassId;
use fairswitch_units::Time;

use crate::{
    config::{Config, ConfigError, KeyUpdates},
    plan::{Plan, PlanChange},
    stats::{Report, Statistics},
};

/// A packet labelled with its index in [`PortFixture::offered`] and a clone of the leak token, whose reference count
/// reveals how many packets exist.
pub(crate) type TestPacket = HeapPacket<(usize, Rc<()>)>;

/// Parses and plans the TOML `text`, and panics on an error.
pub(crate) fn parse_plan(text: &str) -> Plan {
    Config::parse(text)
        .and_then(|config| Plan::new(config, 7))
        .unwrap_or_else(|error| panic!("{error}\n{text}"))
}

/// Returns the TOML of a port `p` that forwards to itself and has the keys `port`. Class `n` is named `c{n}`, has the
/// keys `classes[n]`, and matches UDP port `n`. Classes with a `scheduler` have no rule, and neither has the last
/// class, which is the default.
pub(crate) fn format_port_config(port: &str, classes: &[impl AsRef<str>]) -> String {
    let mut text = format!("[[port]]\nname = 'p'\nforward_to = 'p'\n{port}\n");
    for (index, keys) in classes.iter().enumerate() {
        let rule = if index + 1 < classes.len() && !keys.as_ref().contains("scheduler") {
            format!("match = {{ dst_port = {index} }}")
        } else {
            String::new()
        };
        text += &format!("[[port.class]]\nname = 'c{index}'\n{rule}\n{}\n", keys.as_ref());
    }
    text
}

/// A packet that a test has offered to a [`PortFixture`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct PacketRecord {
    pub(crate) class: usize,
    pub(crate) cost_bytes: u32,
    pub(crate) arrival_time: Time,
    /// When its transmission started, or `None` if it is queued or was dropped.
    pub(crate) tx_start_time: Option<Time>,
}

/// The egress of a [`format_port_config`] port on an ideal link, with a virtual clock and a record of all packets.
pub(crate) struct PortFixture {
    pub(crate) plan: Plan,
    pub(crate) egress: Shards<TestPacket>,
    pub(crate) now: Time,
    pub(crate) offered: Vec<PacketRecord>,
    /// Indexes into `offered`, in transmission order.
    pub(crate) tx_order: Vec<usize>,
    leak_token: Rc<()>,
    /// The number of packets offered to classes whose counters the test has retired.
    pub(crate) retired_packet_count: u64,
    /// The due-date slack that subsequently offered packets carry.
    pub(crate) slack: Slack,
}

impl PortFixture {
    /// Creates a port with the TOML keys `port`, and one class for each element of `classes`.
    pub(crate) fn new(port: &str, classes: &[impl AsRef<str>]) -> PortFixture {
        let plan = parse_plan(&format_port_config(port, classes));
        PortFixture {
            egress: plan.build_shards(0),
            plan,
            now: Time::ZERO,
            offered: Vec::new(),
            tx_order: Vec::new(),
            leak_token: Rc::default(),
            retired_packet_count: 0,
            slack: Slack::default(),
        }
    }

    /// Transmits every packet whose transmission starts before `until`.
    pub(crate) fn run_until(&mut self, until: Time) {
        while self.egress.next_turn() < until {
            self.now = self.now.max(self.egress.next_turn());
            self.egress.transmit(self.now, |packets| {
                for packet in packets.drain(..) {
                    self.offered[packet.label.0].tx_start_time = Some(self.now);
                    self.tx_order.push(packet.label.0);
                }
            });
        }
    }

    /// Transmits until no packet is queued.
    pub(crate) fn drain(&mut self) {
        self.run_until(Time::NEVER);
    }

    /// Enqueues a packet of `cost` bytes for `class` at `arrival_time`. `cost` includes the port's `overhead`, but not
    /// its `min_cost` or `framing`.
    pub(crate) fn offer_packet(&mut self, class: usize, cost: u32, arrival_time: Time) {
        self.offer_frame(class, cost, &[], arrival_time);
    }

    /// Enqueues a packet of `cost` bytes, whose data starts with `bytes`, for `class` at `arrival_time`.
    pub(crate) fn offer_frame(&mut self, class: usize, cost: u32, bytes: &[u8], arrival_time: Time) {
        self.offer_burst(&[(class, cost)], bytes, arrival_time);
    }

    /// Enqueues the `(class, cost)` `packets` as one burst at `arrival_time`. The data of each starts with `bytes`. The
    /// port first runs up to `arrival_time`, and the clock advances to it.
    pub(crate) fn offer_burst(&mut self, packets: &[(usize, u32)], bytes: &[u8], arrival_time: Time) {
        self.run_until(arrival_time);
        self.now = self.now.max(arrival_time);
        let arrivals: Burst<_> =
            packets.iter().map(|&(class, cost)| self.make_arrival(class, cost, bytes)).collect();
        self.egress.enqueue(arrivals.into_iter(), self.now);
    }

    /// Records and returns a packet of `cost` bytes for `class` that arrives now and starts with `bytes`. It is not
    /// enqueued.
    pub(crate) fn make_arrival(
        &mut self,
        class: usize,
        cost: u32,
        bytes: &[u8],
    ) -> ClassifiedPacket<TestPacket> {
        let label = (self.offered.len(), Rc::clone(&self.leak_token));
        let length = cost.saturating_add_signed(-self.plan.ports()[0].tree().link().encapsulation.overhead);
        let packet = HeapPacket { data: Rc::new(bytes.to_vec()), length, label };
        self.offered.push(PacketRecord {
            class,
            cost_bytes: cost,
            arrival_time: self.now,
            tx_start_time: None,
        });
        ClassifiedPacket { slack: self.slack, ..ClassifiedPacket::new(packet, class as ClassId, self.now) }
    }

    /// Offers evenly spaced packets from each of the `(class, cost, bits per second)` `sources`, and runs the port up
    /// to `until`.
    pub(crate) fn offer_constant_rate(&mut self, sources: &[(usize, u32, f64)], until: Time) {
        let mut arrivals: Vec<(Time, usize, u32)> = Vec::new();
        for &(class, cost, rate) in sources {
            let times =
                (0..).map(|n| Time(self.now.0 + (f64::from(n) * f64::from(cost) * 8e9 / rate) as u64));
            arrivals.extend(times.take_while(|&time| time < until).map(|time| (time, class, cost)));
        }
        arrivals.sort_by_key(|arrival| arrival.0);
        for (time, class, cost) in arrivals {
            self.offer_packet(class, cost, time);
        }
        self.run_until(until);
        self.now = until;
    }

    /// Calls `change` on the plan, and applies the resulting updates to the egress.
    pub(crate) fn apply_change(&mut self, change: impl FnOnce(&mut Plan) -> Result<PlanChange, ConfigError>) {
        for (_, mut update) in change(&mut self.plan).unwrap().updates {
            self.egress.apply(&mut update, self.now);
        }
    }

    /// Sets the TOML `keys` on the class at index `class`, or on the port if that is `None`.
    pub(crate) fn set_keys(&mut self, class: Option<usize>, keys: &str) {
        self.apply_change(|plan| {
            plan.set_keys("p", class.map(|class| format!("c{class}")).as_deref(), &parse_settings(keys))
        });
    }

    /// Iterates over the transmitted packets in transmission order.
    pub(crate) fn iter_sent(&self) -> impl Iterator<Item = &PacketRecord> {
        self.tx_order.iter().map(|&id| &self.offered[id])
    }

    /// Returns the transmit rate of `class` in bit/s over the interval `from..to`.
    pub(crate) fn measure_rate(&self, class: usize, from: Time, to: Time) -> f64 {
        let packets = self
            .iter_sent()
            .filter(|packet| packet.class == class && (Some(from)..Some(to)).contains(&packet.tx_start_time));
        packets.map(|packet| f64::from(packet.cost_bytes)).sum::<f64>() * 8.0 / (to - from).as_secs_f64()
    }

    /// Returns the statistics report, after asserting that it accounts for every offered packet and that no packet has
    /// leaked.
    pub(crate) fn build_checked_report(&self) -> Report {
        let idle =
            (1..self.plan.ports().len()).map(|port| self.plan.build_shards::<TestPacket>(port).counters());
        let egresses: Vec<_> = [self.egress.counters()].into_iter().chain(idle).collect();
        let report = Statistics::new(&self.plan).build_report(
            Default::default(),
            &self.plan,
            self.now,
            &[],
            &egresses,
        );
        let counted: u64 = egresses[0].iter().map(|counters| counters.offered()).sum();
        assert_eq!(
            counted + self.retired_packet_count,
            self.offered.len() as u64,
            "sent, queued and dropped packets"
        );
        assert_eq!(report.ports[0].tx_packets, self.tx_order.len() as u64);
        assert_eq!(Rc::strong_count(&self.leak_token) - 1, self.egress.queued() as usize);
        report
    }
}

/// Creates a 100 Mbit/s port under `scheduler`, with the additional TOML keys `port` and the given `classes`.
pub(crate) fn make_fixture(
    scheduler: impl std::fmt::Display,
    port: &str,
    classes: &[impl AsRef<str>],
) -> PortFixture {
    PortFixture::new(&format!("rate = '100Mbit'\nscheduler = '{scheduler}'\n{port}"), classes)
}

/// Returns the instant `milliseconds` after virtual time zero.
pub(crate) fn time_from_ms(milliseconds: u64) -> Time {
    Time(milliseconds * 1_000_000)
}

/// Asserts that `value` is within the relative `tolerance` of `expected`. `context` identifies the case in a failure.
#[track_caller]
pub(crate) fn assert_near(value: f64, expected: f64, tolerance: f64, context: impl std::fmt::Debug) {
    assert!(
        (value - expected).abs() <= tolerance * expected.abs(),
        "{context:?}: {value} is not within {tolerance} of {expected}"
    );
}

/// Parses the TOML `keys` as live updates.
pub(crate) fn parse_settings(keys: &str) -> KeyUpdates {
    KeyUpdates(
        keys.parse::<toml::Table>().unwrap().into_iter().map(|(key, value)| (key, Some(value))).collect(),
    )
}
