//! Generates the configuration of a congested port at a given rate. A ceiling is a class's `max_rate`, and an even
//! share is the port's rate divided by the number of classes.

use anyhow::Result;
use fairswitch_pipelines::{Config, Plan};
use fairswitch_sched::Scheduler;
use fairswitch_units::Nanos;

use crate::bench::{
    isp,
    load::{PcapLoad, format_class_keys, format_class_tables},
    port_profile::PortProfile,
    subscriber_classes,
};

/// The number of packets that are offered for each packet sent.
pub(super) const OVERLOAD_RATIO: f64 = 1.25;

/// The classes' `delay`: so long that the buffer fills before any packet is late.
const CLASS_DELAY: Nanos = Nanos(200 * Nanos::MILLISECOND.0);

/// With its usual `interval`, CoDel would take over the dropping within seconds, and the buffer would empty.
const CODEL_INTERVAL_TOML: &str = "interval = '1s'\n";

/// The subscribers' ceilings, assigned round-robin, in even shares of the port. Each subscriber is offered 1.25 shares,
/// so the first is limited by its ceiling. The port limits each of the others to 1.125 shares.
const CEILING_FACTORS: [f64; 3] = [0.75, 2.0, 4.0];

/// Returns the total backlog in packets to aim for with `profile` and `load`. librte_sched's queue sizes only approximate it.
pub(super) fn compute_target_backlog(profile: PortProfile, load: &PcapLoad) -> Result<u32> {
    Ok(match profile {
        PortProfile::Flat | PortProfile::Subscribers | PortProfile::Listed => 16 * profile.class_count(),
        PortProfile::Many => 3 * profile.class_count(),
        PortProfile::DefaultBuffer => {
            let port = CongestedPort::new(profile, load, Scheduler::DEFAULT, 0);
            Plan::new(Config::parse(&port.prepare_config(port.compute_rate_bps(5e6))?)?, 0)?
                .get_buffer_packets(1)
        }
    })
}

/// The ceiling of a subscriber, in even shares of the port.
pub(super) fn get_ceiling_factor(subscriber: u32) -> f64 {
    CEILING_FACTORS[subscriber as usize % CEILING_FACTORS.len()]
}

/// The parameters of the switch's TX port in one benchmark case.
#[derive(Clone, Copy)]
pub(super) struct CongestedPort<'a> {
    pub(super) profile: PortProfile,
    pub(super) load: &'a PcapLoad,
    pub(super) scheduler: Scheduler,
    /// The port's `buffer`.
    pub(super) buffer_packets: u32,
    /// Whether two lcores share it. Each then receives the whole load.
    pub(super) is_sharded: bool,
}

impl<'a> CongestedPort<'a> {
    /// Returns a port that runs on one lcore.
    pub(super) fn new(
        profile: PortProfile,
        load: &'a PcapLoad,
        scheduler: Scheduler,
        buffer_packets: u32,
    ) -> Self {
        CongestedPort { profile, load, scheduler, buffer_packets, is_sharded: false }
    }

    /// Returns the TOML of both ports, ending within the TX port's table. If `is_sharded`, both use two lcores.
    fn format_ports(&self) -> String {
        let load = self.load;
        let lcores = [self.load.forwarding_cpu, self.load.control_cpu];
        if !self.is_sharded {
            return load.format_ports(self.scheduler);
        }
        let queues = format!("rx_pcap={},", load.join_path("load.pcap").display()).repeat(2);
        let source = format!("net_pcap0,{queues}infinite_rx=1");
        load.format_ports_with_source(&source, &format!("rx_lcores = {lcores:?}\n"), self.scheduler)
            + &format!("tx_lcores = {lcores:?}\n")
    }

    /// Converts `pps` of the load's frames to bits per second, including frame overhead.
    pub(super) fn compute_rate_bps(&self, pps: f64) -> u64 {
        (pps * self.load.mean_cost_bytes * 8.0) as u64
    }

    /// Returns the configuration for a port rate of `rate_bps`, to which reservations and ceilings are proportional. It
    /// also writes the subscribers' CSV file.
    pub(super) fn prepare_config(&self, rate_bps: u64) -> Result<String> {
        let class_count = self.profile.class_count();
        let buffer = if self.profile == PortProfile::DefaultBuffer {
            String::new()
        } else {
            format!("buffer = {}\n", self.buffer_packets)
        };
        let ceiling =
            |subscriber| (rate_bps as f64 / f64::from(class_count) * get_ceiling_factor(subscriber)) as u64;
        let (ports, tables) = match self.profile {
            PortProfile::Listed => {
                let format_cells = |subscriber| {
                    format!(
                        "site{},{}bit,10",
                        subscriber % subscriber_classes::SITE_COUNT,
                        ceiling(subscriber)
                    )
                };
                isp::write_subscriber_csv(self.load, class_count, "site,download,upload", format_cells)?;
                (
                    isp::prepare_dual_stack_ports(self.load, "", self.scheduler)?,
                    format!("{}{CODEL_INTERVAL_TOML}", isp::SUBSCRIBERS_TOML),
                )
            }
            PortProfile::Subscribers | PortProfile::Many => (
                self.format_ports(),
                subscriber_classes::prepare_csv_classes(
                    self.load,
                    class_count,
                    ceiling,
                    &format!("aqm = 'fq_codel'\n{CODEL_INTERVAL_TOML}"),
                )?,
            ),
            PortProfile::Flat | PortProfile::DefaultBuffer => (
                self.format_ports(),
                format_class_tables(class_count, |class| {
                    format_class_keys(
                        self.scheduler,
                        class,
                        rate_bps / 2 / u64::from(class_count),
                        CLASS_DELAY,
                    )
                }),
            ),
        };
        Ok(format!("{ports}rate = '{rate_bps}bit'\nadmission = 'warn'\n{buffer}{tables}"))
    }
}
