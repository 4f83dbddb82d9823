//! The data path neither allocates nor frees memory, from its first packet on. This is a program of its own
//! because it replaces the global allocator.

mod counting_allocator;
mod footprint;
mod inline_packet;

use std::hint::black_box;

use fairswitch_datapath::{
    egress::{Samples, Shards},
    ingress::Ingress,
    packet::{BURST_SIZE, Burst},
};
use fairswitch_pipelines::{
    Config, ConfigError, KeyUpdates, Plan, PlanChange, hosts,
    stats::{Report, Statistics},
};
use fairswitch_sched::Scheduler;
use fairswitch_units::{Nanos, Time};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

use crate::{
    counting_allocator::ALLOCATOR_CALL_COUNT,
    inline_packet::{InlinePacket, generate_random_frame},
};

/// Runs `work` and returns its result. Panics with `case_name` if `work` allocates or frees memory.
#[track_caller]
fn assert_no_allocation<T>(case_name: &str, work: impl FnOnce() -> T) -> T {
    let before = ALLOCATOR_CALL_COUNT.get();
    let result = work();
    let calls = ALLOCATOR_CALL_COUNT.get() - before;
    assert!(calls == 0, "{case_name}: the allocator was called {calls} times");
    result
}

#[test]
#[should_panic(expected = "the allocator was called 2 times")]
fn allocation_and_deallocation_are_both_counted() {
    assert_no_allocation("a box", || drop(black_box(Box::new(1))));
}

/// Ports 0 and 1 are bridged with `out`, which is under test, and port 2 is cross-connected to it.
const PORTS_CONFIG: &str = "[[port]]\nname = 'access'\nvlan = 10\nmtu = 9000
    [[port]]\nname = 'trunk'\ntrunk = 10\nmtu = 9000
    [[port]]\nname = 'upstream'\nforward_to = 'out'\ndue_date_tag = true
    [[port]]\nname = 'out'\ntrunk = 10\nrate = '100Mbit'\nbuffer = 512\nadmission = 'warn'";
const EGRESS_PORT: usize = 3;

/// A complete switch in virtual time, which asserts that no call into its data path allocates.
struct SimulatedSwitch {
    case_name: String,
    plan: Plan,
    ingress: Ingress,
    egresses: Vec<Shards<InlinePacket>>,
    statistics: Statistics,
    samples: Samples,
    rng: Pcg64,
    now: Time,
}

impl SimulatedSwitch {
    fn new(scheduler: Scheduler, keys: &str) -> Result<SimulatedSwitch, ConfigError> {
        let plan = Plan::new(
            Config::parse(&format!("{PORTS_CONFIG}\nscheduler = '{scheduler}'\n{keys}")).unwrap(),
            1,
        )?;
        Ok(SimulatedSwitch {
            case_name: scheduler.to_string(),
            ingress: plan.build_ingress(),
            egresses: (0..=EGRESS_PORT).map(|port| plan.build_shards(port)).collect(),
            statistics: Statistics::new(&plan),
            samples: Samples::default(),
            rng: Pcg64::seed_from_u64(1),
            now: Time::ZERO,
            plan,
        })
    }

    /// Runs for `milliseconds`, with up to `max_burst` packets arriving every 250 µs. Full bursts offer about
    /// three times the rate of `out`. One in 16 transmissions accepts no packet.
    fn run_traffic(&mut self, milliseconds: u32, max_burst: usize) {
        for _ in 0..4 * milliseconds {
            self.now = self.now + Nanos(250_000);
            let SimulatedSwitch { case_name, plan, ingress, egresses, statistics, samples, rng, now } = self;
            let port = rng.random_range(0..EGRESS_PORT);
            let count = rng.random_range(0..=2 * max_burst).min(max_burst);
            let mut burst: Burst<InlinePacket> =
                (0..count).map(|_| generate_random_frame(rng, port, *now)).collect();
            assert_no_allocation(case_name, || ingress.receive_burst(port, &mut burst, *now, egresses));
            for (port, egress) in egresses.iter_mut().enumerate() {
                let tx_capacity = if rng.random_ratio(1, 16) { 0 } else { BURST_SIZE };
                let wire =
                    |burst: &mut Burst<InlinePacket>| drop(burst.drain(..tx_capacity.min(burst.len())));
                assert_no_allocation(case_name, || while egress.transmit(*now, wire) > 0 {});
                if rng.random_ratio(1, 64) {
                    assert_no_allocation(case_name, || egress.each_mut()[0].exchange_samples(samples));
                    statistics.record_samples(plan, port, samples);
                }
            }
        }
    }

    /// Applies the result of `build_change` while packets are queued, then overloads the port for 10 ms.
    #[track_caller]
    fn apply_change(&mut self, build_change: impl FnOnce(&mut Plan) -> Result<PlanChange, ConfigError>) {
        let mut change = build_change(&mut self.plan).unwrap();
        assert!(!change.updates.is_empty() && self.egresses[EGRESS_PORT].queued() > 0, "{}", self.case_name);
        for (port, update) in &mut change.updates {
            assert_no_allocation(&self.case_name, || self.egresses[*port].apply(update, self.now));
        }
        if let Some(rerouting) = &mut change.rerouting {
            assert_no_allocation(&self.case_name, || self.ingress.swap_forwarding_tables(rerouting));
        }
        self.run_traffic(10, BURST_SIZE);
    }

    /// Overloads the port, applies each kind of live change, drains the port and overloads it again. The port
    /// must have the leaves `a` and `b`.
    fn run_workload(mut self) -> WorkloadReport {
        self.run_traffic(200, BURST_SIZE);
        self.apply_change(|plan| plan.set_keys("out", Some("a"), &parse_settings("weight = 3")));
        self.apply_change(|plan| plan.set_channel_state("out", "a", true));
        self.apply_change(|plan| plan.set_channel_state("out", "a", false));
        self.apply_change(|plan| {
            plan.set_keys("out", None, &parse_settings("rate = '80Mbit'\noverhead = 4"))
        });
        self.apply_change(|plan| {
            plan.add_class("out", "new", &parse_settings("match.dst_port = 12\naqm = 'fq_codel'"))
        });
        // This many classes outgrow the port's arrays of counters.
        self.apply_change(|plan| {
            let template =
                "[[port.class]]\neach.prefix = '10.0.0.0/23'\nname = '{index}'\nmatch.dst_ip = '{address}'";
            let mut config = Config::parse(&format!("{}\n{template}", plan.config().to_toml()))?;
            config.ports[EGRESS_PORT]
                .expand_templates(&mut |_| unreachable!("the template reads no CSV file"))?;
            plan.replace_config(config)
        });
        self.apply_change(|plan| plan.remove_class("out", "b"));
        self.run_traffic(100, 0);
        self.run_traffic(50, 2);
        self.run_traffic(20, BURST_SIZE);
        let scheduler = self.plan.get_scheduler(EGRESS_PORT);
        let other = if scheduler.name() == "drr" { "wf2q+" } else { "drr" };
        for name in [other, scheduler.name()] {
            self.apply_change(|plan| {
                plan.set_keys("out", None, &parse_settings(&format!("scheduler = '{name}'")))
            });
        }

        let counters: Vec<Vec<_>> = self.egresses.iter().map(Shards::counters).collect();
        let report = self.statistics.build_report(
            Default::default(),
            &self.plan,
            self.now,
            &[self.ingress.counters().to_vec()],
            &counters,
        );
        assert!(
            !hosts::list_hosts(&self.plan, self.now).is_empty(),
            "{}: the bridge learned nothing",
            self.case_name
        );
        assert!(
            [0, 1, EGRESS_PORT].iter().all(|&port| report.ports[port].tx_packets > 100),
            "{}: {report}",
            self.case_name
        );
        WorkloadReport(report)
    }
}

/// Parses the TOML text `keys` into updates that set each key.
fn parse_settings(keys: &str) -> KeyUpdates {
    KeyUpdates(
        keys.parse::<toml::Table>().unwrap().into_iter().map(|(key, value)| (key, Some(value))).collect(),
    )
}

/// The counters after a run, which show that the traffic reached the code that it was meant for.
struct WorkloadReport(Report);

impl WorkloadReport {
    #[track_caller]
    fn assert_dropped(&self, reasons: &[&str]) {
        for &reason in reasons {
            let occurred =
                self.0.ports[EGRESS_PORT].classes.iter().any(|class| class.drops.contains_key(reason));
            assert!(occurred, "nothing was dropped as {reason}: {}", self.0);
        }
    }

    #[track_caller]
    fn assert_marked(&self) {
        assert!(
            self.0.ports[EGRESS_PORT].classes.iter().any(|class| class.marked_packets > Some(0)),
            "{}",
            self.0
        );
    }
}

/// Runs the workload under each discipline on a port with `keys`, and passes each report to `check`.
fn run_for_each_discipline(keys: &str, check: impl Fn(Scheduler, WorkloadReport)) {
    for scheduler in Scheduler::all() {
        check(scheduler, SimulatedSwitch::new(scheduler, keys).unwrap().run_workload());
    }
}

#[test]
fn flooding_and_push_out_do_not_allocate() {
    let classes = "class = [
        { name = 'a', match.dst_port = '1-3', min_rate = '10Mbit', burst = '8KB' },
        { name = 'b', match.dst_port = 4, weight = 4, priority = 1 },
        { name = 'short', match.dst_port = 5, limit = 2 },
        { name = 'idle', match.dst_port = 6, weight = 0 }]";
    run_for_each_discipline(classes, |_, report| {
        report.assert_dropped(&["buffer_full", "queue_full", "oversize"])
    });
}

#[test]
fn deadlines_video_frames_and_channels_do_not_allocate() {
    let classes = "due_date_tag = true\nclass = [
        { name = 'a', match.dst_port = 1, min_rate = '10Mbit', burst = '8KB', delay = '10ms', jitter = '4ms' },
        { name = 'b', match.dst_port = 2, min_rate = '5Mbit', delay = '20ms' },
        { name = 'h264', match.dst_port = '3-7', min_rate = '5Mbit', delay = '5ms', frames = 'h264' },
        { name = 'dscp', match.dst_port = 8, delay = '5ms', frames = 'dscp' },
        { name = 'fading', match.dst_port = 9, min_rate = '5Mbit', channel = { good = '10ms', bad = '5ms' } },
        { name = 'cut', match.dst_port = 10, min_rate = '1Mbit', channel.outages = [['20ms', '90ms']] }]";
    run_for_each_discipline(classes, |scheduler, report| {
        let reads = |key| scheduler.keys().contains(&key);
        let expected =
            [("late", reads("delay")), ("frame", reads("frames")), ("channel", !reads("retry_period"))];
        report.assert_dropped(
            &expected.iter().filter(|case_name| case_name.1).map(|case_name| case_name.0).collect::<Vec<_>>(),
        );
    });
}

#[test]
fn ceilings_policers_and_aqm_do_not_allocate() {
    let classes = "class = [
        { name = 'a', match.dst_port = '1-2', min_rate = '1Mbit', max_rate = '5Mbit', aqm = 'codel', target = '1ms', interval = '5ms' },
        { name = 'b', match.dst_port = 3, max_rate = '2Mbit' },
        { name = 'flows', match.dst_port = '4-7', min_rate = '5Mbit', aqm = 'fq_codel', target = '1ms', interval = '5ms' },
        { name = 'policed', match.dst_port = 8, police = { rate = '1Mbit', burst = '4KB' } },
        { name = 'demoted', match.dst_port = 9, set_dscp = 'af11', police = { rate = '1Mbit', burst = '4KB', exceed.dscp = 'af13' } }]";
    run_for_each_discipline(classes, |_, report| {
        report.assert_dropped(&["policed", "aqm"]);
        report.assert_marked();
    });
}

#[test]
fn class_trees_do_not_allocate() {
    let classes = "class = [
        { name = 'site', max_rate = '60Mbit' },
        { name = 'home', parent = 'site', scheduler = 'priority', max_rate = '20Mbit' },
        { name = 'a', parent = 'home', match.dst_port = '1-2', min_rate = '5Mbit', max_rate = '10Mbit' },
        { name = 'b', parent = 'home', match.dst_port = 3, priority = 1 },
        { name = 'flows', parent = 'site', match.dst_port = '4-7', aqm = 'fq_codel', target = '1ms', interval = '5ms' },
        { name = 'policed', parent = 'site', match.dst_port = 8, police = { rate = '1Mbit', burst = '4KB' } },
        { name = 'fading', parent = 'site', match.dst_port = 9, channel = { good = '10ms', bad = '5ms' } }]";
    for scheduler in Scheduler::all() {
        match SimulatedSwitch::new(scheduler, classes) {
            Ok(switch) => switch.run_workload().assert_dropped(&["buffer_full", "policed", "aqm", "channel"]),
            Err(error) => {
                let supports_trees =
                    ["priority", "drr", "ewrr", "wf2q+", "scfq", "gfq"].contains(&scheduler.name());
                assert!(!supports_trees, "{scheduler}: {error}");
            }
        }
    }
}
