//! The plan of a whole switch.

mod edits;

use std::sync::Arc;

use fairswitch_datapath::{
    classified::ClassifiedPacket,
    egress::Shards,
    ingress::{
        ForwardingTables, Ingress,
        bridge::{Bridge, LearnedTables},
    },
    packet::{Packet, PortId},
    wire::due_date,
};
use fairswitch_sched::Scheduler;
use fairswitch_units::{Nanos, Rate, Time};

use super::{
    checks::check_port,
    class_tree::ClassTree,
    effective_guarantee::EffectiveGuarantee,
    forwarding::{build_snooping_spec, build_vlans},
    patterns::check_total_patterns,
    port::PortPlan,
    port_spec::{build_conditioner, build_emulated_channel},
};
use crate::config::{Config, ConfigError, error_list};

/// An accepted configuration with its defaults filled in, from which the data path is built.
pub struct Plan {
    config: Config,
    ports: Vec<PortPlan>,
    forwarding_tables: Arc<ForwardingTables>,
    seed: u64,
}

/// The planned properties of one class.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct ClassInfo<'a> {
    /// The name in the configuration.
    pub name: &'a str,
    /// The configured or default weight.
    pub weight: f64,
    /// The reserved rate, or 0 if the class has none.
    pub min_rate: Rate,
    /// Whether the class is a parent, which has no queue of its own.
    pub is_parent: bool,
    /// The CPU that schedules the class, on a port with several lcores.
    pub lcore: Option<u32>,
    /// The cost of each frame beyond its length: the port's `overhead` plus `tag_length`, or 0 if that sum is negative.
    /// It excludes `min_cost` and `framing`, which [`Plan::compute_frame_cost`] includes.
    pub overhead_bytes: u32,
    /// The bytes that a due-date tag adds to each frame, or 0 if the class's frames are not tagged.
    pub tag_length: u32,
    /// Whether the discipline drops a packet that has waited for the class's `delay`.
    pub drops_late: bool,
}

impl Plan {
    /// Validates and plans `config`. `seed` keys the hash tables that traffic fills, and must be unpredictable on a
    /// real switch.
    pub fn new(config: Config, seed: u64) -> Result<Plan, ConfigError> {
        let plan = Plan::build_without_lint(config, seed)?;
        error_list::collect_results(
            plan.ports.iter().enumerate().map(|(id, port)| check_port(&plan.config, id, port)),
        )?;
        Ok(plan)
    }

    /// Plans `config` as [`Plan::new`] does, but accepts the likely mistakes that [`check_port`] rejects.
    pub(crate) fn build_without_lint(config: Config, seed: u64) -> Result<Plan, ConfigError> {
        config.validate()?;
        check_total_patterns(&config)?;
        let ports = error_list::collect_results(
            (0..config.ports.len()).map(|id| PortPlan::new(&config, id, None, None)),
        )?;
        let forwarding_tables =
            build_forwarding_tables(&config, &ports, LearnedTables::new(ports.len(), seed), seed);
        Ok(Plan { config, ports, forwarding_tables, seed })
    }

    /// The current configuration, including live edits.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// The plan of each port, indexed by port id.
    pub(crate) fn ports(&self) -> &[PortPlan] {
        &self.ports
    }

    pub(crate) fn forwarding_tables(&self) -> &ForwardingTables {
        &self.forwarding_tables
    }

    #[cfg(test)]
    pub(crate) fn seed(&self) -> u64 {
        self.seed
    }

    fn get_tree(&self, port: PortId) -> &ClassTree {
        self.ports[port].tree()
    }

    /// Yields the ids of the removed classes of `port` whose queues may still hold packets.
    pub fn iter_draining_class_ids(&self, port: PortId) -> impl Iterator<Item = u32> {
        self.get_tree(port).draining_members().iter().map(|member| member.class_id)
    }

    /// Returns how long an idle lcore may sleep at a time. A packet that arrives during the sleep is seen late, so with
    /// deadlines this is at most one period.
    pub fn get_max_idle_sleep(&self) -> Nanos {
        self.ports.iter().map(|port| port.tree().max_idle_sleep()).min().unwrap_or_default()
    }

    /// Returns the size of the buffer of `port`, in packets.
    pub fn get_buffer_packets(&self, port: PortId) -> u32 {
        self.get_tree(port).link().buffer
    }

    /// Returns the smallest buffer of `port` that [`Plan::shrink_buffer`] may be given: its `buffer` key if that is set,
    /// and otherwise a size that lowers no guarantee.
    pub fn compute_min_buffer(&self, port: PortId) -> u32 {
        const MIN_PACKETS_PER_SHARD: u64 = 1024;
        let packets = self.get_buffer_packets(port);
        let port = &self.ports[port];
        if !port.buffer().is_default_size() {
            return packets;
        }
        let min_packets = MIN_PACKETS_PER_SHARD * port.shards().shard_count() as u64;
        port.buffer().required_packets().max(min_packets).min(packets.into()) as u32
    }

    /// Returns the largest payload that the device of `port` must carry, including a due-date tag.
    pub fn get_device_mtu(&self, port: PortId) -> u32 {
        let link = self.get_tree(port).link();
        link.mtu + u32::from(link.sends_due_dates) * due_date::TAG_LENGTH
    }

    /// Returns the rate to which `port` is shaped, or `None` if it has no `rate` key.
    pub fn get_shaped_rate(&self, port: PortId) -> Option<Rate> {
        self.config.ports[port].rate
    }

    /// Returns the rate that the guarantees of `port` are computed from: its `rate`, or else its known or assumed speed.
    pub fn get_link_rate(&self, port: PortId) -> Rate {
        self.get_tree(port).link().rate
    }

    /// Returns the length of an untagged frame that fills the `mtu` of `port`.
    pub fn get_max_frame_length(&self, port: PortId) -> u32 {
        self.get_tree(port).link().longest_frame()
    }

    /// Returns the cost of a frame of `length` bytes: the bytes that count against the rate of `port`, after its
    /// `overhead`, `min_cost` and `framing`.
    pub fn compute_frame_cost(&self, port: PortId, length: u32) -> u32 {
        self.get_tree(port).link().cost(length)
    }

    /// Returns the ports by which a frame received on `port` can leave.
    pub fn get_egress_ports(&self, port: PortId) -> Vec<PortId> {
        let forward_to = &self.forwarding_tables.forward_to;
        match forward_to[port] {
            Some(egress) => vec![egress],
            None => {
                (0..self.ports.len()).filter(|&other| other != port && forward_to[other].is_none()).collect()
            }
        }
    }

    /// Builds the receive state for one thread.
    pub fn build_ingress(&self) -> Ingress {
        Ingress::new(Arc::clone(&self.forwarding_tables), self.seed)
    }

    /// Builds a receive state with its own MAC table, to trace packets without affecting what the switch has learned.
    pub fn build_isolated_ingress(&self) -> Ingress {
        let tables = self.forwarding_tables();
        let bridge =
            Bridge { learned: LearnedTables::new(self.ports.len(), self.seed), ..tables.bridge.clone() };
        Ingress::new(Arc::new(ForwardingTables { bridge, ..tables.clone() }), self.seed)
    }

    /// Returns the index, in configuration order, of the class that `arrival` has on `port`, and the packet with the
    /// DSCP that this class sets on traffic within its policer's rate. No policer state changes.
    pub fn classify_and_mark<P: Packet>(&self, port: PortId, arrival: ClassifiedPacket<P>) -> (usize, P) {
        let tree = self.get_tree(port);
        let members = tree.members();
        let class_id = arrival.class_id;
        // Until a live change, each id equals its member's index.
        let index = if members.get(class_id as usize).is_some_and(|member| member.class_id == class_id) {
            class_id as usize
        } else {
            members.iter().position(|member| member.class_id == class_id).unwrap_or(0)
        };
        let mut packet = arrival.packet;
        if let Some(conditioner) = build_conditioner(&members[index].class, tree.link()) {
            // With a full bucket every packet conforms.
            let _ = conditioner.apply(&mut packet, 0, arrival.arrival_time, &mut Default::default());
        }
        (index, packet)
    }

    /// Returns the properties of the class of `port` at `index` in configuration order.
    pub fn get_class_info(&self, port: PortId, index: usize) -> ClassInfo<'_> {
        let tree = self.get_tree(port);
        let member = &tree.members()[index];
        let spec = tree.get_spec(member.class_id);
        let link = tree.link();
        let tag_length =
            u32::from(link.sends_due_dates && member.class.delay.is_some()) * due_date::TAG_LENGTH;
        let shard = self.ports[port].shards().shard_by_class().get(member.class_id as usize);
        ClassInfo {
            name: &member.class.name,
            weight: spec.weight,
            min_rate: spec.min_rate(),
            is_parent: member.is_parent,
            lcore: shard.map(|&shard| self.config.ports[port].tx_lcores[usize::from(shard)]),
            overhead_bytes: tag_length.saturating_add_signed(link.encapsulation.overhead),
            tag_length,
            drops_late: spec.timing.is_some(),
        }
    }

    /// Computes the guarantees of the classes of `port`, indexed as for [`Plan::get_class_info`].
    pub fn compute_effective_guarantees(&self, port: PortId) -> Vec<EffectiveGuarantee> {
        self.ports[port].compute_effective_guarantees()
    }

    /// Yields the intervals before `end` in which the emulated channel of the class of `port` at `index` is bad. A bad
    /// channel cannot transmit. Yields nothing for a class without a `channel` key.
    pub fn iter_outages(&self, port: PortId, index: usize, end: Time) -> impl Iterator<Item = (Time, Time)> {
        let channel = build_emulated_channel(&self.get_tree(port).members()[index].class);
        channel.into_iter().flat_map(move |channel| channel.outages(end))
    }

    /// Whether no class of `port` is a parent or has a `max_rate`, so that its discipline alone decides the shares.
    pub fn is_flat(&self, port: PortId) -> bool {
        let tree = self.get_tree(port);
        !tree.has_parents() && tree.class_specs().iter().all(|spec| spec.max_rate.is_none())
    }

    /// Returns the discipline of `port`.
    pub fn get_scheduler(&self, port: PortId) -> Scheduler {
        self.get_tree(port).scheduler()
    }

    /// Builds the queues and the scheduler of `port`, with one shard for each lcore that serves it.
    pub fn build_shards<P: Packet>(&self, port: PortId) -> Shards<P> {
        let port = &self.ports[port];
        Shards::new(port.build_shard_specs(self.seed), Arc::clone(port.shards().shard_by_class()))
    }
}

/// Builds the tables that every ingress reads, from a validated `config` and the plans of its `ports`. The bridge
/// learns into `learned`, and `seed` keys the flow hash.
fn build_forwarding_tables(
    config: &Config,
    ports: &[PortPlan],
    learned: Arc<LearnedTables>,
    seed: u64,
) -> Arc<ForwardingTables> {
    Arc::new(ForwardingTables {
        trusts_due_dates: config.ports.iter().map(|port| port.has_due_dates()).collect(),
        forward_to: config
            .ports
            .iter()
            .map(|port| config.find_port_id(port.forward_to.as_deref()?).ok())
            .collect(),
        classifiers: ports.iter().map(|port| Arc::clone(port.rules().classifier())).collect(),
        shard_by_class: ports.iter().map(|port| Arc::clone(port.shards().shard_by_class())).collect(),
        flow_seeds: ports.iter().map(|port| port.has_flow_queues().then_some(seed)).collect(),
        bridge: Bridge {
            learned,
            vlans: Arc::new(build_vlans(&config.ports)),
            snooping: build_snooping_spec(config),
        },
    })
}
