//! The plan of one port.
//!
//! A *member* is a configured class, addressed by its index. A *shard* is the part of a port that one lcore serves.

mod edits;

use fairswitch_datapath::{egress::PortSpec, packet::PortId};
use fairswitch_sched::{Branch, ClassId};
use fairswitch_units::Rate;

use super::{
    admission::enforce_admission, buffer_plan::BufferPlan, class_list::ClassList, class_tree::ClassTree,
    deadlines::check_windows, defaults::build_link_spec, effective_guarantee::EffectiveGuarantee,
    guarantees::Guarantees, port_spec::build_port_spec, rule_analysis::RuleAnalysis, rule_set::RuleSet,
    schedulers::PortSchedulers, shard_plan::ShardPlan,
};
use crate::config::{AqmKind, Config, ConfigError};

/// The finished planning stages of one port, and the capacities that its data path was allocated with.
pub(crate) struct PortPlan {
    rules: RuleSet,
    tree: ClassTree,
    shards: ShardPlan,
    buffer: BufferPlan,
    /// The speed that the device has reported.
    link_speed: Option<Rate>,
    /// The number of classes for which the running port has counters.
    class_capacity: usize,
    /// The capacity that the running tree has left for incremental branch updates.
    subtree_update_budget: usize,
}

impl PortPlan {
    /// Plans port `port_id` of `config`, whose device reports `link_speed`. If the port is running under the plan
    /// `previous`, its classes keep their ids.
    pub(super) fn new(
        config: &Config,
        port_id: PortId,
        link_speed: Option<Rate>,
        previous: Option<&PortPlan>,
    ) -> Result<Self, ConfigError> {
        let port = &config.ports[port_id];
        Self::run_stages(config, port_id, link_speed, previous)
            .map_err(|error| error.with_class_origin(port).with_list_entry("port", port_id, &port.name))
    }

    /// Runs the planning pipeline for [`PortPlan::new`]. The errors do not name the port.
    fn run_stages(
        config: &Config,
        port_id: PortId,
        link_speed: Option<Rate>,
        previous: Option<&PortPlan>,
    ) -> Result<Self, ConfigError> {
        let port = &config.ports[port_id];
        port.validate()?;
        let classes = ClassList::new(port, previous.map(|plan| plan.tree.classes()));
        let schedulers = PortSchedulers::select(port, classes.members())?;
        let previous_rules = previous.map(|plan| (&plan.rules, plan.tree.members()));
        let rules =
            RuleSet::new(config, classes.members(), port.match_order.unwrap_or_default(), previous_rules)?;
        let running_max_packets = previous.map(|plan| plan.tree.link().largest_buffer);
        let link = build_link_spec(config, port, link_speed, running_max_packets);
        let idle_sleep = config.switch.rest.unwrap_or_default();

        let tree = ClassTree::new(link, classes, schedulers, idle_sleep, port.shard_count() > 1)?;
        let shards =
            ShardPlan::new(&tree, port.shard_count(), previous.map(|plan| (&plan.shards, &plan.tree)));
        check_windows(&tree)?;
        enforce_admission(&tree, port.admission)?;
        let guarantees = Guarantees::new(&tree, &shards);
        let (buffer, tree) = BufferPlan::new(tree, guarantees, port, running_max_packets);
        // Where classes share one FIFO, their bounds depend on the queue limits and the buffer size, which are now final.
        let mut tree = Guarantees::new(&tree, &shards).store_in(tree);

        let class_count = tree.class_count();
        tree.deduplicate_specs(0..class_count as ClassId);
        // Growing the counters makes the lcore copy them, so they get spare capacity.
        let class_capacity = previous
            .map(|plan| plan.class_capacity)
            .filter(|&capacity| capacity >= class_count)
            .unwrap_or(class_count + class_count / 64 + 16);
        let subtree_update_budget = Branch::compute_capacity(tree.sibling_groups());
        Ok(Self { rules, tree, shards, buffer, link_speed, class_capacity, subtree_update_budget })
    }

    pub(crate) fn rules(&self) -> &RuleSet {
        &self.rules
    }

    pub(crate) fn tree(&self) -> &ClassTree {
        &self.tree
    }

    pub(crate) fn shards(&self) -> &ShardPlan {
        &self.shards
    }

    pub(crate) fn buffer(&self) -> &BufferPlan {
        &self.buffer
    }

    pub(super) fn link_speed(&self) -> Option<Rate> {
        self.link_speed
    }

    pub(super) fn class_capacity(&self) -> usize {
        self.class_capacity
    }

    /// Whether any member uses `fq_codel`, for which the ingress must hash flows.
    pub(super) fn has_flow_queues(&self) -> bool {
        self.tree.members().iter().any(|member| member.class.aqm == Some(AqmKind::FqCodel))
    }

    /// Returns the cached analysis of the rules of this port, which is port `port_id` of `config`. The first call
    /// computes it.
    pub(crate) fn analyze_rules(&self, config: &Config, port_id: PortId) -> &RuleAnalysis {
        self.rules.get_or_analyze(config, port_id, self.tree.members())
    }

    /// Computes the service curves for the current weights.
    pub(crate) fn compute_guarantees(&self) -> Guarantees {
        Guarantees::new(&self.tree, &self.shards)
    }

    /// Computes the guarantee of each member, in member order.
    pub(crate) fn compute_effective_guarantees(&self) -> Vec<EffectiveGuarantee> {
        let guarantees = self.compute_guarantees();
        let indexes = 0..self.tree.members().len();
        indexes.map(|index| self.compute_member_guarantee(index, Some(&guarantees))).collect()
    }

    /// Returns a function from a member index to that member's guarantee. It is built in constant time, unless a weight
    /// was changed incrementally: that moves every share of the port and leaves the stored curves stale.
    pub(crate) fn build_guarantee_lookup(&self) -> impl Fn(usize) -> EffectiveGuarantee {
        let recomputed = self.tree.weights().has_changed().then(|| self.compute_guarantees());
        move |index| self.compute_member_guarantee(index, recomputed.as_ref())
    }

    /// Computes the guarantee of member `index` from its curve in `guarantees`, or from its stored curve for `None`.
    fn compute_member_guarantee(&self, index: usize, guarantees: Option<&Guarantees>) -> EffectiveGuarantee {
        let member = &self.tree.members()[index];
        let spec = self.tree.get_spec(member.class_id);
        let curve = guarantees.map_or(spec.guarantee, |guarantees| guarantees.get_curve(member.class_id));
        EffectiveGuarantee::new(&self.tree, &member.class, spec, curve)
    }

    /// Yields the data path's spec for each shard. `seed` keys the flow hash.
    pub(super) fn build_shard_specs(&self, seed: u64) -> impl ExactSizeIterator<Item = PortSpec<'_>> {
        (0..self.shards.shard_count()).map(move |shard| {
            build_port_spec(&self.tree, &self.shards, &self.buffer, shard, self.class_capacity, seed)
        })
    }
}
