//! The output of `check --json`. docs/commands.md describes the fields.

use fairswitch_datapath::packet::PortId;
use fairswitch_pipelines::EffectiveGuarantee;
use serde::Serialize;

use super::planned_switch::PlannedSwitch;

#[derive(Serialize)]
pub(super) struct CheckJson<'a> {
    ports: Vec<PortJson<'a>>,
    warnings: &'a [String],
}

#[derive(Serialize)]
struct PortJson<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    node: Option<&'a str>,
    name: &'a str,
    scheduler: &'static str,
    classes: Vec<ClassJson<'a>>,
}

#[derive(Serialize)]
struct ClassJson<'a> {
    name: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    lcore: Option<u32>,
    guaranteed: EffectiveGuarantee,
}

impl<'a> CheckJson<'a> {
    /// Describes every port of `switches`, together with the formatted `warnings`.
    pub(super) fn new(switches: &'a [PlannedSwitch], warnings: &'a [String]) -> Self {
        let ports = switches
            .iter()
            .flat_map(|switch| (0..switch.plan.config().ports.len()).map(|port| PortJson::new(switch, port)));
        CheckJson { ports: ports.collect(), warnings }
    }
}

impl<'a> PortJson<'a> {
    fn new(PlannedSwitch { node, plan }: &'a PlannedSwitch, port: PortId) -> Self {
        let class = |(index, guarantee): (usize, EffectiveGuarantee)| ClassJson {
            name: plan.get_class_info(port, index).name,
            lcore: plan.get_class_info(port, index).lcore,
            guaranteed: guarantee,
        };
        PortJson {
            node: node.as_deref(),
            name: &plan.config().ports[port].name,
            scheduler: plan.get_scheduler(port).name(),
            classes: plan.compute_effective_guarantees(port).into_iter().enumerate().map(class).collect(),
        }
    }
}
