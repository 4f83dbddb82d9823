//! The third planning stage: sizes the buffer and the queues to fit the guarantees.
//!
//! A class that stays within its guaranteed rate or its contract has a bounded backlog, its *allowance*. The default
//! `limit` and `buffer` grow to hold it, and a full buffer never takes it away. It is counted in frames of the
//! minimum size, since the buffer is counted in packets.
//!
//! A *contract* is a class's token bucket: its `min_rate` and `burst`.

use fairswitch_datapath::egress::LinkSpec;
use fairswitch_sched::{ClassId, ClassSpec, Guarantee};
use fairswitch_units::Rate;

use super::{
    buffer_requirement::{BufferRequirement, apply_guarantee},
    buffer_split::BufferSplit,
    class_tree::ClassTree,
    defaults::{MIN_DEFAULT_BUFFER_PACKETS, compute_base_buffer},
    guarantees::Guarantees,
};
use crate::config::{ClassConfig, PortConfig};

/// The most packets by which a default buffer grows, unless the per-class growth adds up to more. It is doubled on a
/// port with several lcores, where waits are longer. More would cost too much, as each lcore has tables for all packets.
const MAX_BUFFER_GROWTH_PACKETS: u64 = 1 << 18;
/// The per-class growth is two packets, or the contract's backlog in full frames up to this limit.
const MAX_GROWTH_FRAMES_PER_CLASS: u64 = 4;
/// At most `1 / SHARED_BUFFER_DIVISOR` of a buffer is withheld from allowances.
const SHARED_BUFFER_DIVISOR: u32 = 8;

/// The accounting of a port's packet buffer. Each class's allowance is in its spec.
pub(crate) struct BufferPlan {
    is_default_size: bool,
    required_packets: u64,
    default_packets: u32,
    spare_packets: u64,
    top_level_split: BufferSplit,
}

impl BufferPlan {
    /// Sizes the buffer of `port` for `guarantees`. Returns the plan, and `tree` with the buffer size, queue limits and
    /// allowances filled in. `running_max_packets` is the size that the running port was allocated with. It is `None`
    /// before the port starts, and only then can a default buffer grow.
    pub(super) fn new(
        mut tree: ClassTree,
        guarantees: Guarantees,
        port: &PortConfig,
        running_max_packets: Option<u32>,
    ) -> (Self, ClassTree) {
        let is_default_size = port.buffer.is_none();
        let mut requirements = Vec::with_capacity(tree.members().len());
        for index in 0..tree.members().len() {
            let curve = guarantees.get_curve(tree.members()[index].class_id);
            let requirement =
                tree.update_spec(index, |spec, class, link| apply_guarantee(spec, curve, class, link));
            requirements.push(if tree.members()[index].is_parent {
                BufferRequirement::default()
            } else {
                requirement
            });
        }
        let required_packets =
            compute_required_buffer(sum_packets(&requirements, BufferRequirement::max_packets));
        let default_packets =
            compute_default_buffer(&tree, &requirements, required_packets, port.shard_count());
        let packets = port.buffer.or(running_max_packets).unwrap_or(default_packets);
        tree.set_buffer_size(packets, running_max_packets.unwrap_or(packets));

        let capacity = compute_allowance_capacity(tree.link());
        let (allowances, unallocated) = allocate_allowances(&requirements, capacity.into(), is_default_size);
        for (index, allowance) in allowances.into_iter().enumerate() {
            tree.update_spec(index, |spec, _, _| spec.buffer_reservation.packets = allowance as u32);
        }
        let plan = Self {
            is_default_size,
            required_packets,
            default_packets,
            spare_packets: unallocated + u64::from(packets - capacity) / 2,
            top_level_split: BufferSplit::for_top_level(&tree),
        };
        (plan, tree)
    }

    /// Whether the port has no `buffer` key.
    pub(crate) fn is_default_size(&self) -> bool {
        self.is_default_size
    }

    /// The buffer size that would hold every allowance in full.
    pub(crate) fn required_packets(&self) -> u64 {
        self.required_packets
    }

    /// The buffer size that the port would get by default if it started now.
    pub(crate) fn default_packets(&self) -> u32 {
        self.default_packets
    }

    /// The packets by which incremental edits may still raise allowances.
    pub(super) fn spare_packets(&self) -> u64 {
        self.spare_packets
    }

    /// Undoes calls of [`Self::resize_allowance`]. `packets` is the earlier value of [`Self::spare_packets`].
    pub(super) fn restore_spare_packets(&mut self, packets: u64) {
        self.spare_packets = packets;
    }

    /// Changes one allowance from `current` to `required` packets, and returns the new allowance. Returns `None` if too
    /// few packets are spare. If the buffer of `link` is already too small, the allowance stays `current`.
    pub(super) fn resize_allowance(&mut self, link: &LinkSpec, current: u32, required: u64) -> Option<u32> {
        let packets = if self.required_packets > link.buffer.into() { current.into() } else { required };
        self.spare_packets = (self.spare_packets + u64::from(current)).checked_sub(packets)?;
        Some(packets as u32)
    }

    /// Returns the spec `old` with the weight of `class`, and with its guaranteed rate and allowance scaled to match.
    /// Reserves the new allowance, or returns `None` if too few packets are spare.
    pub(super) fn resize_for_weight(
        &mut self,
        old: &ClassSpec,
        class: &ClassConfig,
        link: &LinkSpec,
    ) -> Option<ClassSpec> {
        let ratio = class.weight() / old.weight;
        let reserved = if ratio < 1.0 { old.min_rate().min(old.guarantee.rate).0 } else { 0 };
        let rate = Rate(reserved + ((old.guarantee.rate.0 - reserved) as f64 * ratio) as u64).min(link.rate);
        let mut spec = old.clone();
        spec.weight = class.weight();
        let required =
            apply_guarantee(&mut spec, Guarantee { rate, ..old.guarantee }, class, link).max_packets();
        spec.buffer_reservation.packets =
            self.resize_allowance(link, old.buffer_reservation.packets, required)?;
        Some(spec)
    }

    /// Returns, by class id, each class's fraction of the buffer beyond the allowances. The leaves' add up to about 1.
    pub(super) fn compute_shares(&self, tree: &ClassTree) -> Vec<f64> {
        let mut shares: Vec<f64> =
            tree.class_specs().iter().map(|spec| self.top_level_split.compute_share(spec)).collect();
        for group in tree.sibling_groups() {
            let Some(parent) = group.parent else { continue };
            let split = BufferSplit::for_group(tree, group, shares[parent as usize]);
            for &class_id in &group.class_ids {
                shares[class_id as usize] = split.compute_share(tree.get_spec(class_id));
            }
        }
        shares
    }

    /// Returns the entry of [`Self::compute_shares`] for `class_id`, without visiting other branches of `tree`.
    pub(super) fn compute_share(&self, tree: &ClassTree, class_id: ClassId) -> f64 {
        let spec = tree.get_spec(class_id);
        match spec.parent {
            Some(parent) => self.compute_child_split(tree, parent).compute_share(spec),
            None => self.top_level_split.compute_share(spec),
        }
    }

    /// Returns the division of the share of `parent` among its children.
    pub(super) fn compute_child_split(&self, tree: &ClassTree, parent: ClassId) -> BufferSplit {
        let group = &tree.sibling_groups()[tree.find_group_index(Some(parent))];
        BufferSplit::for_group(tree, group, self.compute_share(tree, parent))
    }
}

/// Returns the packets of the buffer of `link` that may be reserved for allowances.
pub(crate) fn compute_allowance_capacity(link: &LinkSpec) -> u32 {
    link.buffer - (link.buffer / SHARED_BUFFER_DIVISOR).min(MIN_DEFAULT_BUFFER_PACKETS)
}

/// Returns the smallest buffer size whose allowance capacity is `capacity` packets.
fn compute_required_buffer(capacity: u64) -> u64 {
    capacity + capacity.div_ceil((SHARED_BUFFER_DIVISOR - 1).into()).min(MIN_DEFAULT_BUFFER_PACKETS.into())
}

/// Returns the saturating sum of `get_packets` over `requirements`.
fn sum_packets(requirements: &[BufferRequirement], get_packets: fn(&BufferRequirement) -> u64) -> u64 {
    requirements.iter().map(get_packets).fold(0, u64::saturating_add)
}

/// Returns the allowance that keeps a class with `requirement` backlogged: at most two packets.
fn get_min_packets(requirement: &BufferRequirement) -> u64 {
    requirement.packets.min(2)
}

/// Returns the default buffer size: the base size for the link, grown towards `required_packets` within the growth
/// limits. `requirements` are those of the members of `tree`.
fn compute_default_buffer(
    tree: &ClassTree,
    requirements: &[BufferRequirement],
    required_packets: u64,
    shard_count: usize,
) -> u32 {
    let base = u64::from(compute_base_buffer(tree.link(), shard_count));
    let contract_packets = sum_packets(requirements, |requirement| requirement.contract_packets);
    let target = required_packets.max(base.saturating_add(contract_packets));
    let per_class_growth = tree.iter_classes().zip(requirements).map(|((_, spec), requirement)| {
        let frames = spec.max_conforming_backlog_bytes.div_ceil(tree.link().max_cost().into());
        get_min_packets(requirement).max(frames.min(MAX_GROWTH_FRAMES_PER_CLASS))
    });
    let max_growth = (MAX_BUFFER_GROWTH_PACKETS * shard_count.min(2) as u64).max(per_class_growth.sum());
    target.min(base + max_growth) as u32
}

/// Divides `capacity` packets among `requirements`. Returns the allowances and the number of unallocated packets.
///
/// The division goes in rounds, and the round that does not fit is divided max-min fairly. Two packets for each class
/// come first. If `is_default_size`, reserved rates come next, then shares by weight, then bursts. In a buffer that
/// the user has sized, contracts come before shares.
fn allocate_allowances(
    requirements: &[BufferRequirement],
    mut capacity: u64,
    is_default_size: bool,
) -> (Vec<u64>, u64) {
    let rounds: &[fn(&BufferRequirement) -> u64] = if is_default_size {
        &[
            get_min_packets,
            |requirement| requirement.reserved_packets,
            |requirement| requirement.packets,
            BufferRequirement::max_packets,
        ]
    } else {
        &[get_min_packets, |requirement| requirement.contract_packets, BufferRequirement::max_packets]
    };
    let mut allowances = vec![0u64; requirements.len()];
    for get_target in rounds {
        let deficits: Vec<u64> = requirements
            .iter()
            .zip(&allowances)
            .map(|(requirement, &allowance)| get_target(requirement).saturating_sub(allowance))
            .collect();
        let max_grant = compute_max_min_share(deficits.clone(), capacity);
        for (allowance, deficit) in allowances.iter_mut().zip(deficits) {
            *allowance += deficit.min(max_grant);
            capacity -= deficit.min(max_grant);
        }
    }
    (allowances, capacity)
}

/// Returns the largest cap on each of `demands` at which their sum fits `capacity`, or `u64::MAX` if all fit.
fn compute_max_min_share(mut demands: Vec<u64>, mut capacity: u64) -> u64 {
    demands.sort_unstable();
    for (index, &demand) in demands.iter().enumerate() {
        let equal_share = capacity / (demands.len() - index) as u64;
        if demand > equal_share {
            return equal_share;
        }
        capacity -= demand;
    }
    u64::MAX
}
