//! Turns a configuration into a [`Plan`], from which the data path is built.
//!
//! Each port is planned by a pipeline of values, `ClassTree -> Guarantees -> BufferPlan -> PortSpec`, in which each
//! stage is built from the stages before it. `PortPlan::new` runs the pipeline.

pub(crate) mod admission;
mod buffer_plan;
mod buffer_requirement;
mod buffer_split;
mod change;
pub(crate) mod checks;
mod class_list;
mod class_tree;
mod deadlines;
pub(crate) mod defaults;
mod effective_guarantee;
mod forwarding;
mod guarantees;
pub mod hosts;
pub(crate) mod patterns;
mod port;
mod port_spec;
mod restart_keys;
pub(crate) mod rule_analysis;
mod rule_set;
mod schedulers;
mod shard_plan;
mod sibling_groups;
mod subscriber_rates;
mod switch;
#[cfg(test)]
mod tests;
mod weight_table;

pub(crate) use self::{
    buffer_plan::compute_allowance_capacity, class_list::PlannedClass, class_tree::ClassTree,
    deadlines::has_deadlines, forwarding::list_ingress_ports, guarantees::Guarantees, port::PortPlan,
    port_spec::build_emulated_channel, shard_plan::ShardPlan,
};
pub use self::{
    change::PlanChange,
    effective_guarantee::EffectiveGuarantee,
    hosts::LearnedHost,
    switch::{ClassInfo, Plan},
};
