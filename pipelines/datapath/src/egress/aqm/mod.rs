//! Active queue management within a class: `codel` and `fq_codel`.
//!
//! A discipline counts on the head that it was told of. So a class's next packet is chosen, and judged, when
//! the one before it leaves; it then moves to the front of the class's queue. Behind it the queue stays in
//! the order of arrival.
//!
//! Under `fq_codel` a class mostly has packets of one flow at a time, and then needs no more than `codel` does. It is
//! *split* when a second flow arrives: from then until its queue has emptied, its packets are also listed by flow.
//!
//! Nothing is dropped or marked while the packets that a class has kept are within its guaranteed rate and burst. Their wait
//! is the discipline's doing, and no sender can shorten it. Only `ce_threshold` marks regardless.

mod circles;
mod codel;
mod departures;
mod flows;
mod overload;
mod rounds;
mod tick;
mod update;

use fairswitch_sched::{
    ClassId, ClassSpec, ClassSpecSource, SharedClassSpecs,
    parts::{Interner, ProfileTable, Table},
};
use fairswitch_units::{BucketState, Nanos, TokenBucket};

pub use self::codel::Law;
use self::{
    codel::Codel,
    flows::{Flows, Origin},
    overload::{Long, Overload},
    rounds::Round,
};
use super::{
    LinkSpec,
    intake::Intake,
    queues::{Entry, Queues, Slot},
};
use crate::{
    packet::Packet,
    wire::flow::{self, AddressSide, FragmentFlowCache},
};

/// The flows whose packets can join a queue without a look at its AQM: all, one or none. Hashes have their top bit
/// cleared, so that it can tell these apart.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct PlainFlows(u32);

impl PlainFlows {
    pub(super) const ALL: PlainFlows = PlainFlows(u32::MAX);
    const NONE: PlainFlows = PlainFlows(u32::MAX - 1);

    #[inline(always)]
    pub(super) fn has(self, flow: u32) -> bool {
        self.0 == flow || self == Self::ALL
    }
}

/// How a class keeps its queue short.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct AqmSpec {
    pub law: Law,
    pub queues_flows: bool,
    /// The address by which hosts share the class before their flows do.
    pub fair_hosts: Option<AddressSide>,
    /// An L4S packet that has waited longer is marked.
    pub ce_threshold: Option<Nanos>,
}

/// What the subscribers of one plan have in common. There are few, so they stay in the cache.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Profile {
    spec: AqmSpec,
    /// It meters the packets that are sent against the class's guarantee, if that has a rate.
    guarantee: Option<TokenBucket>,
    long: Long,
}

/// How a class chooses its next packet.
#[derive(Clone, Copy)]
enum Order {
    /// In the order of arrival, with one CoDel for the whole queue.
    Whole(Codel),
    Split(Round),
}

#[derive(Clone, Copy)]
#[repr(align(64))]
struct Class {
    order: Order,
    fill: BucketState,
    /// It is beyond the table for a class without AQM.
    profile: u32,
    /// The hash of its only flow, while the class is not split.
    flow: u32,
    overload: Overload,
    queues_flows: bool,
    has_ce_threshold: bool,
}

const _: () = assert!(size_of::<Class>() == 64);

pub(super) struct Aqm {
    classes: Table<Class>,
    profiles: ProfileTable<Profile>,
    /// It is empty if no class has `fq_codel`.
    flows: Flows,
    fragments: FragmentFlowCache,
    seed: u64,
    full_frame: u64,
    queues_flows: bool,
}

impl Aqm {
    /// There is none if no class of the port has a spec. It has room for `spare` more profiles.
    pub(super) fn new(
        link: &LinkSpec,
        classes: &SharedClassSpecs,
        specs: &[Option<AqmSpec>],
        spare: usize,
        seed: u64,
    ) -> Option<Box<Aqm>> {
        specs.iter().flatten().next()?;
        let mut profiles = Interner::default();
        let class = |(class, spec): (&ClassSpec, &Option<AqmSpec>)| {
            let profile = spec.map_or(u32::MAX, |spec| profiles.intern(Profile::new(class, spec, link)));
            Class {
                order: Order::Whole(Codel::default()),
                fill: BucketState::default(),
                profile,
                flow: 0,
                overload: Overload::default(),
                queues_flows: spec.is_some_and(|spec| spec.queues_flows),
                has_ce_threshold: spec.is_some_and(|spec| spec.ce_threshold.is_some()),
            }
        };
        let states: Table<Class> = classes.iter().zip(specs).map(class).collect();
        let any = |has: fn(&AqmSpec) -> bool| specs.iter().flatten().any(has);
        let (slots, class_count) =
            if any(|spec| spec.queues_flows) { (link.slots(), classes.class_count()) } else { (0, 0) };
        Some(Box::new(Aqm {
            classes: states,
            profiles: ProfileTable::new(&profiles.into_vec(), spare),
            flows: Flows::new(slots, class_count, any(|spec| spec.fair_hosts.is_some()), link.full_frame()),
            fragments: FragmentFlowCache::default(),
            seed,
            full_frame: link.full_frame().into(),
            queues_flows: any(|spec| spec.queues_flows),
        }))
    }

    /// Sees to the hashes of an `intake`'s flows if any class queues by flow, and says whether one does.
    #[inline(always)]
    pub(super) fn hash_flows<P: Packet>(&self, intake: &mut Intake<P>) -> bool {
        if self.queues_flows && !intake.knows_flows {
            flow::hash_burst_flows(&intake.batch.packets, self.seed, &mut intake.flows);
        }
        self.queues_flows
    }

    /// Returns the flow hash of `packet`. The packet is read only if `known_flow` is absent or that of a fragment.
    #[inline(always)]
    fn resolve_flow(&self, packet: &impl Packet, known_flow: Option<u32>) -> u32 {
        let flow = known_flow
            .unwrap_or_else(|| flow::hash_flow(packet.bytes(), packet.length() as usize, self.seed));
        if flow != flow::FRAGMENT_HASH {
            return flow;
        }
        flow::resolve_fragment(packet.bytes(), packet.length() as usize, self.seed, &self.fragments)
    }

    /// Returns the flow hash of the packet in `entry`.
    fn resolve_entry_flow<P: Packet>(&self, entry: &Entry<P>) -> u32 {
        entry.packet.as_ref().map_or(0, |packet| self.resolve_flow(packet, None))
    }

    /// The port's flows, and the round and the `fair_hosts` of a class, if that is split.
    #[inline(always)]
    fn split(&mut self, class_id: ClassId) -> Option<(&mut Flows, &mut Round, Option<AddressSide>)> {
        let Class { order: Order::Split(round), profile, .. } = &mut self.classes[class_id] else {
            return None;
        };
        Some((&mut self.flows, round, self.profiles[*profile].spec.fair_hosts))
    }

    #[inline(always)]
    pub(super) fn prefetch(&self, class_id: ClassId) {
        self.classes.prefetch(class_id);
    }
}

impl<P: Packet> Queues<P> {
    /// Returns the hash of an arrival's flow, if its class lists packets by flow from now on. If it is `known` already,
    /// the packet is not read.
    #[inline(always)]
    pub(super) fn identify(&mut self, class_id: ClassId, packet: &P, known: Option<u32>) -> Option<u32> {
        let queue = &mut self.classes[class_id];
        if queue.threshold.generation == self.generation
            && known.is_some_and(|flow| queue.plain_flows.has(flow))
        {
            return None;
        }
        queue.plain_flows = PlainFlows::ALL;
        let aqm = self.policy.aqm.as_ref().filter(|aqm| aqm.classes[class_id].queues_flows)?;
        let class = &aqm.classes[class_id];
        let flow = aqm.resolve_flow(packet, known);
        queue.plain_flows = PlainFlows(flow);
        let is_other = flow != class.flow || matches!(class.order, Order::Split(_));
        if is_other { self.meet_other_flow(class_id, flow) } else { None }
    }

    /// A packet has come for a class that is split, or that last had another flow.
    #[inline(never)]
    fn meet_other_flow(&mut self, class_id: ClassId, flow: u32) -> Option<u32> {
        let (queue, class) = (&self.classes[class_id], &mut self.policy.aqm.as_mut()?.classes[class_id]);
        if queue.is_empty() {
            (class.order, class.flow) = (Order::Whole(Codel::default()), flow);
            return None;
        }
        let (standing, head, tail) = (class.flow, queue.head, queue.tail);
        self.classes[class_id].plain_flows = PlainFlows::NONE;
        if let Order::Whole(codel) = class.order {
            self.split(class_id, |_, _| standing);
            let (flows, round, _) = self.policy.aqm.as_mut()?.split(class_id)?;
            if tail != head {
                flows.make_old(round, tail, codel);
            }
        }
        Some(flow)
    }

    /// Lists the packets behind the head of a backlogged class, each under the flow that `flow_of` says it is of.
    fn split(&mut self, class_id: ClassId, flow_of: impl Fn(&Aqm, &Entry<P>) -> u32) {
        let Some(aqm) = &mut self.policy.aqm else { return };
        aqm.classes[class_id].order = Order::Split(Round::default());
        let mut slot = self.classes[class_id].head;
        while let Some(next) = self.behind(slot)
            && let Some(aqm) = &self.policy.aqm
        {
            let flow = flow_of(aqm, &self.entries[next]);
            self.add_to_flow(class_id, flow, next);
            slot = next;
        }
    }

    /// Lists a packet that is queued behind the head of a split class.
    pub(super) fn add_to_flow(&mut self, class_id: ClassId, flow: u32, slot: Slot) {
        let Some(aqm) = &mut self.policy.aqm else { return };
        let (seed, entry) = (aqm.seed, &self.entries[slot]);
        if let Some((flows, round, fair_hosts)) = aqm.split(class_id) {
            let origin = Origin {
                flow,
                host: fair_hosts
                    .map(|end| flow::hash_host(entry.bytes(), entry.get_frame_length(), flow, end, seed)),
            };
            flows.add(class_id, round, origin, (slot, entry.descriptor.cost(), entry.descriptor.arrival));
        }
    }

    /// Takes a packet out of its flow's list, if it is in one.
    pub(super) fn remove_from_flow(&mut self, class_id: ClassId, slot: Slot) {
        if let Some((flows, round, _)) = self.policy.aqm.as_mut().and_then(|aqm| aqm.split(class_id)) {
            flows.remove(round, slot);
        }
    }

    /// The packet that has to go when a split class has no room: the first of its largest flow, or of a flood.
    #[inline]
    pub(super) fn victim_among_flows(&mut self, class_id: ClassId) -> Option<Slot> {
        let (flows, round, fair_hosts) = self.policy.aqm.as_mut()?.split(class_id)?;
        flows.victim(class_id, round, fair_hosts.is_some()).map(|(slot, _)| slot)
    }

    /// Tells a new policy's AQM of the packets that a backlogged class already has. It is split only if they are of
    /// several flows.
    pub(super) fn adopt_flows(&mut self, class_id: ClassId) {
        let Some(aqm) = self.policy.aqm.as_mut().filter(|aqm| aqm.classes[class_id].queues_flows) else {
            return;
        };
        let head = self.classes[class_id].head;
        let flow = aqm.resolve_entry_flow(&self.entries[head]);
        aqm.classes[class_id].flow = flow;
        let Some(aqm) = &self.policy.aqm else { return };
        let mut others = std::iter::successors(self.behind(head), |&slot| self.behind(slot));
        if others.any(|slot| aqm.resolve_entry_flow(&self.entries[slot]) != flow) {
            self.split(class_id, Aqm::resolve_entry_flow);
        }
    }
}
