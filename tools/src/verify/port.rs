//! The port under verification, with its classes' guarantees.
//!
//! A frame's cost is its length plus link overhead, in bytes. A due-date tag is a header that carries a packet's
//! deadline information to the next switch.

use anyhow::Result;
use fairswitch_datapath::packet::PortId;
use fairswitch_pipelines::{EffectiveGuarantee, KeyUpdates, Plan};
use fairswitch_units::Rate;

/// A class and the properties that determine how it is tested.
pub(super) struct ClassUnderTest {
    pub(super) name: String,
    pub(super) guarantee: EffectiveGuarantee,
    /// The bytes that a due-date tag adds to each frame.
    pub(super) tag_length: u32,
    /// Whether a packet is dropped once it has waited for its `delay`.
    pub(super) drops_late_packets: bool,
}

/// A read-only view of one port of `plan`.
pub(crate) struct PortUnderTest<'a> {
    pub(super) plan: &'a Plan,
    pub(super) port: PortId,
    pub(super) name: String,
    pub(super) rate: Rate,
    pub(super) buffer_packets: u32,
    pub(super) max_frame_length: u32,
    pub(super) classes: Vec<ClassUnderTest>,
    /// The indices of the classes that have no children.
    pub(super) leaf_classes: Vec<usize>,
}

/// Sets `rate` on each unshaped port of `plan` to the link rate that its guarantees assume, because virtual time has
/// no physical link to limit it.
pub(crate) fn shape_unshaped_ports(plan: &mut Plan) -> Result<()> {
    for port in 0..plan.config().ports.len() {
        if plan.get_shaped_rate(port).is_none() {
            let keys = [("rate", plan.get_link_rate(port).to_string()), ("admission", "warn".into())];
            let settings = KeyUpdates(keys.map(|(key, value)| (key.into(), Some(value.into()))).into());
            let name = plan.config().ports[port].name.clone();
            drop(plan.set_keys(&name, None, &settings)?);
        }
    }
    Ok(())
}

impl<'a> PortUnderTest<'a> {
    pub(crate) fn new(plan: &'a Plan, port: PortId) -> Self {
        let class = |(index, guarantee)| {
            let info = plan.get_class_info(port, index);
            ClassUnderTest {
                name: info.name.into(),
                guarantee,
                tag_length: info.tag_length,
                drops_late_packets: info.drops_late,
            }
        };
        let classes: Vec<ClassUnderTest> =
            plan.compute_effective_guarantees(port).into_iter().enumerate().map(class).collect();
        Self {
            plan,
            port,
            name: plan.config().ports[port].name.clone(),
            rate: plan.get_link_rate(port),
            buffer_packets: plan.get_buffer_packets(port),
            max_frame_length: plan.get_max_frame_length(port),
            leaf_classes: (0..classes.len())
                .filter(|&index| !plan.get_class_info(port, index).is_parent)
                .collect(),
            classes,
        }
    }

    /// Returns the cost in bytes on this port of a frame of `length` bytes.
    pub(super) fn compute_cost(&self, length: u32) -> u32 {
        self.plan.compute_frame_cost(self.port, length)
    }

    /// Returns the cost in bytes of the longest frame of `class`, including its due-date tag.
    pub(super) fn compute_max_frame_cost(&self, class: &ClassUnderTest) -> u32 {
        self.compute_cost(self.max_frame_length + class.tag_length)
    }

    /// Returns the indices of the leaf classes that have a rate or delay guarantee.
    pub(super) fn list_guaranteed_classes(&self) -> Vec<usize> {
        let has_any = |guarantee: &EffectiveGuarantee| guarantee.rate.is_some() || guarantee.delay.is_some();
        self.leaf_classes.iter().copied().filter(|&class| has_any(&self.classes[class].guarantee)).collect()
    }
}
