//! What a port's specification says of its classes, in the form that the queues work with. A live change
//! replaces it whole.

use fairswitch_sched::{AnyDiscipline, ClassId, ClassSpecSource};
use fairswitch_units::{Nanos, Time};

use super::{
    Channel, Conditioner, PortSpec, aqm::Aqm, batch::Descriptor, frames::Frames, push_out::PushOut,
    watch::Watch,
};
use crate::wire::ETHERNET_HEADER_LENGTH;

/// So many classes fit a core's nearest cache. A larger port prefetches those that it is about to count, and
/// expects a burst that finds it idle to be of different classes.
const NEAR_CLASSES: usize = 128;
/// So many fit its second cache. A larger port also prefetches what only some packets need.
const CACHED_CLASSES: usize = 2048;

/// The tables are by class id. One for something that no class of the port has is empty.
pub(super) struct Policy {
    pub(super) class_count: usize,
    pub(super) is_small: bool,
    pub(super) is_large: bool,
    pub(super) push_out: PushOut,
    pub(super) watch: Watch,
    pub(super) conditioners: Vec<Option<Conditioner>>,
    pub(super) channels: Vec<Option<Channel>>,
    pub(super) frames: Option<Box<Frames>>,
    pub(super) aqm: Option<Box<Aqm>>,
    delays: Vec<Option<Nanos>>,
    /// The least `delay` of any class, if the discipline drops what is late.
    pub(super) tightest_delay: Option<Nanos>,
    /// The length from which a packet must be inspected: that of an oversize one, if the link is plain and there is no
    /// meter, marker or tag. On a port with video it is never reached, since each packet is inspected as it is queued.
    pub(super) inspect_from: u32,
    /// Whether admission reads more of a packet than its length and its flow.
    pub(super) reads_packets: bool,
    /// Whether the discipline must hear of every packet.
    pub(super) is_arrival_aware: bool,
    /// Whether a packet that finds the port empty waits for nothing but the link, whatever its class.
    pub(super) sends_at_once: bool,
    /// Whether a packet that finds the port empty could leave at once, whatever its class.
    pub(super) may_pass_through: bool,
    pub(super) needs_special_counters: bool,
}

impl Policy {
    /// The policy and the discipline of a port.
    pub(super) fn new(mut spec: PortSpec) -> (Self, AnyDiscipline) {
        let is_tree = spec.discipline.as_tree_mut().is_some();
        let (link, classes) = (&spec.link, spec.classes);
        let timings = || classes.iter().filter_map(|class| class.timing);
        let holds_packets = !spec.is_work_conserving
            || classes.iter().any(|class| class.max_rate.is_some())
            || timings().any(|timing| timing.jitter.is_some());
        let is_inspected =
            !spec.conditioners.is_empty() || link.sends_due_dates || !link.encapsulation.is_plain();
        let frames = Frames::new(link, classes, &spec.video);
        let policy = Self {
            class_count: classes.class_count(),
            is_small: classes.class_count() <= NEAR_CLASSES,
            is_large: classes.class_count() > CACHED_CLASSES,
            push_out: PushOut::new(&spec, is_tree),
            watch: Watch::new(classes.class_count(), &spec.guarantees),
            aqm: Aqm::new(link, classes, &spec.aqm, spec.branch_capacity, spec.seed),
            tightest_delay: timings().map(|timing| timing.delay).min(),
            inspect_from: match (&frames, is_inspected) {
                (Some(_), _) => u32::MAX,
                (None, true) => 0,
                (None, false) => link.mtu + ETHERNET_HEADER_LENGTH as u32 + 1,
            },
            reads_packets: is_inspected
                || frames.is_some()
                || spec.aqm.iter().flatten().any(|aqm| aqm.fair_hosts.is_some()),
            frames,
            is_arrival_aware: spec.discipline.as_dyn_mut().arrival_aware().is_some(),
            sends_at_once: !holds_packets,
            may_pass_through: !holds_packets
                && !link.shaped
                && !link.sends_due_dates
                && spec.channels.is_empty()
                && spec.video.is_empty(),
            needs_special_counters: spec.needs_special_counters(),
            conditioners: spec.conditioners,
            channels: spec.channels,
            delays: spec.delays,
        };
        (policy, spec.discipline)
    }

    pub(super) fn delay(&self, class_id: ClassId) -> Option<Nanos> {
        *self.delays.get(class_id as usize)?
    }

    /// When a packet is due, if its class has a `delay`.
    pub(super) fn due(&self, class_id: ClassId, descriptor: &Descriptor) -> Option<Time> {
        Some(descriptor.arrival + self.delay(class_id)? + descriptor.slack())
    }

    /// Whether a packet that came at `arrival` could be late by `now`, in some class.
    #[inline(always)]
    pub(super) fn may_be_late(&self, arrival: Time, now: Time) -> bool {
        self.tightest_delay.is_some_and(|delay| now - arrival > delay)
    }
}
