//! The last planning stage: the specs from which the data path builds or updates an egress port.
//!
//! A *shard* is the part of a port that one lcore serves. A *contract* is a class's `min_rate` and `burst`.

use fairswitch_datapath::{
    egress::{AqmSpec, Channel, Conditioner, ImportanceBy, LeafSpec, LinkSpec, MonitoredGuarantee, PortSpec},
    wire::flow::AddressSide,
};
use fairswitch_sched::{AnyDiscipline, Branch, ClassSpec, ClassSpecSource, Key, Tree};
use fairswitch_units::{Nanos, Rate, Size, TokenBucket};

use super::{
    buffer_plan::BufferPlan, buffer_requirement::WEIGHT_DRIFT_DIVISOR, class_list::PlannedClass,
    class_tree::ClassTree, defaults, effective_guarantee::EffectiveGuarantee, shard_plan::ShardPlan,
};
use crate::config::{AqmKind, ClassConfig, Exceed, FairHosts, FrameKind};

/// Builds the spec of `shard` from the finished stages. `class_capacity` is the number of classes to allocate counters
/// for, and `seed` keys the flow hash.
pub(super) fn build_port_spec<'a>(
    tree: &'a ClassTree,
    shards: &ShardPlan,
    buffer: &BufferPlan,
    shard: usize,
    class_capacity: usize,
    seed: u64,
) -> PortSpec<'a> {
    let iter_schedulers =
        || tree.sibling_groups().iter().map(|group| group.scheduler).chain([tree.scheduler()]);
    PortSpec {
        link: shards.build_shard_link(tree, shard),
        classes: tree.class_specs(),
        capacity: class_capacity,
        branch_capacity: Branch::compute_capacity(tree.sibling_groups()),
        seed,
        discipline: build_discipline(tree, shards, shard),
        is_work_conserving: iter_schedulers().all(|scheduler| scheduler.definition().is_work_conserving),
        may_drop_late: iter_schedulers()
            .any(|scheduler| scheduler.reads_key(Key::Delay) || !scheduler.is_built_in()),
        buffer_shares: buffer.compute_shares(tree),
        conditioners: build_class_table(tree, |class, _| build_conditioner(class, tree.link())),
        channels: build_class_table(tree, |class, _| build_emulated_channel(class)),
        aqm: build_class_table(tree, |class, spec| build_aqm_spec(class, spec, tree.link())),
        guarantees: build_class_table(tree, |class, spec| build_monitored_guarantee(tree, class, spec)),
        video: build_class_table(tree, |class, _| get_video_importance(tree, class)),
        delays: build_class_table(tree, |class, _| class.delay),
    }
}

/// Builds the spec for an incremental update of the leaf `member`, whose fraction of the buffer is `buffer_share`.
pub(super) fn build_leaf_spec(tree: &ClassTree, member: &PlannedClass, buffer_share: f64) -> LeafSpec {
    let class = tree.class_specs().get_spec(member.class_id);
    let aqm = build_aqm_spec(&member.class, &class, tree.link());
    let guarantee = build_monitored_guarantee(tree, &member.class, &class);
    LeafSpec { class_id: member.class_id, class, buffer_share, aqm, guarantee }
}

/// Builds the policer and DSCP marker of `class`, if it has either.
pub(super) fn build_conditioner(class: &ClassConfig, link: &LinkSpec) -> Option<Conditioner> {
    let police = class.police.as_deref();
    (police.is_some() || class.set_dscp.is_some()).then(|| Conditioner {
        meter: police.map(|police| {
            TokenBucket::new(police.rate, police.compute_bucket_depth(class, link.full_frame()))
        }),
        mark: class.set_dscp.map(|dscp| dscp.0),
        remark: police.and_then(|police| match police.exceed {
            Exceed::Drop => None,
            Exceed::Dscp(dscp) => Some(dscp.0),
        }),
    })
}

/// Builds the emulated channel of `class`, if it has a `channel` key. It models a link, such as a radio link, that is
/// unusable during outages.
pub(crate) fn build_emulated_channel(class: &ClassConfig) -> Option<Channel> {
    let channel = class.channel.as_deref()?;
    Some(match (&channel.outages, channel.good.zip(channel.bad)) {
        (None, Some((good, bad))) => Channel::markov(good, bad, channel.seed.unwrap_or(0), &class.name),
        (outages, _) => Channel::with_outages(outages.clone().unwrap_or_default()),
    })
}

/// Returns how the video frames of `class` are ranked, if it sets `frames` and the discipline reads that key.
fn get_video_importance(tree: &ClassTree, class: &ClassConfig) -> Option<ImportanceBy> {
    let importance = match class.frames? {
        FrameKind::H264 => ImportanceBy::H264,
        FrameKind::Dscp => ImportanceBy::Dscp,
    };
    tree.scheduler().reads_key(Key::Frames).then_some(importance)
}

/// Builds the AQM settings of `class`, if it has an `aqm` key.
fn build_aqm_spec(class: &ClassConfig, spec: &ClassSpec, link: &LinkSpec) -> Option<AqmSpec> {
    Some(AqmSpec {
        queues_flows: class.aqm? == AqmKind::FqCodel,
        law: defaults::compute_codel_params(spec, class, link),
        fair_hosts: class.fair_hosts.map(|hosts| match hosts {
            FairHosts::Src => AddressSide::Source,
            FairHosts::Dst => AddressSide::Destination,
        }),
        ce_threshold: class.ce_threshold,
    })
}

/// Returns what the data path monitors for a leaf: its contract if a delay bound or losslessness depends on that, and
/// otherwise its guaranteed rate. Returns `None` for a parent, a removed class, a class with a lossy channel, or one
/// with no guarantee.
fn build_monitored_guarantee(
    tree: &ClassTree,
    class: &ClassConfig,
    spec: &ClassSpec,
) -> Option<MonitoredGuarantee> {
    if !spec.is_live() || spec.is_parent || spec.has_lossy_channel {
        return None;
    }
    let guarantee = EffectiveGuarantee::new(tree, class, spec, spec.guarantee);
    let contract =
        if guarantee.delay.is_some() || guarantee.is_contract_lossless { guarantee.contract } else { None };
    // Changes of other classes' weights can lower a share slightly before the port is replanned.
    let share = guarantee.rate.map(|rate| (Rate(rate.0 - rate.0 / (2 * WEIGHT_DRIFT_DIVISOR)), Size(0)));
    let (rate, burst) = contract.or(share)?;
    let max_cost = u64::from(tree.link().max_cost());
    // A packet can wait for one frame at either end of its class's latency, and for one whose credit is accumulating.
    let max_wait =
        Nanos(guarantee.latency.0.saturating_add(rate.compute_tx_time(Size(burst.0 + 3 * max_cost)).0));
    Some(MonitoredGuarantee {
        rate,
        burst,
        wait: guarantee.delay.unwrap_or(max_wait),
        is_lossless: contract.is_none() || guarantee.is_contract_lossless,
        backlog: Size(spec.limit.bytes.min(max_cost * u64::from(spec.limit.packets.min(tree.link().buffer)))),
    })
}

/// Builds the discipline of `shard`: the port's own if `tree` has no sibling groups, and otherwise a hierarchy.
fn build_discipline(tree: &ClassTree, shards: &ShardPlan, shard: usize) -> AnyDiscipline {
    if tree.sibling_groups().is_empty() {
        return tree.scheduler().build(&tree.build_level(&tree.class_specs().to_vec()));
    }
    let link_share = shards.compute_link_share(tree, shard);
    Tree::new(&tree.link().scheduled(), tree.class_specs(), tree.sibling_groups(), link_share).into()
}

/// Returns the result of `build_entry` for each class of `tree`, indexed by class id. Empty if every result is `None`.
fn build_class_table<T: Clone>(
    tree: &ClassTree,
    build_entry: impl Fn(&ClassConfig, &ClassSpec) -> Option<T>,
) -> Vec<Option<T>> {
    let mut table = Vec::new();
    for member in tree.members().iter().chain(tree.draining_members()) {
        if let Some(entry) = build_entry(&member.class, tree.get_spec(member.class_id)) {
            table.resize(tree.class_count(), None);
            table[member.class_id as usize] = Some(entry);
        }
    }
    table
}
