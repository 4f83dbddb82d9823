//! What a port's sending side is built from.

use fairswitch_sched::{AnyDiscipline, ClassId, ClassSpec, Link, SharedClassSpecs};
use fairswitch_units::{Nanos, Rate};

use super::{AqmSpec, Channel, Conditioner, Encapsulation, ImportanceBy, MonitoredGuarantee};
use crate::{
    packet::BURST_SIZE,
    wire::{ETHERNET_HEADER_LENGTH, due_date},
};

/// Two VLAN tags come on top of the MTU.
const TAG_ALLOWANCE: u32 = 8;

/// A port's link, with every default filled in.
#[derive(Clone, Debug, PartialEq)]
pub struct LinkSpec {
    /// The shaper's rate, or else the link's speed.
    pub rate: Rate,
    pub shaped: bool,
    /// It is false while the rate is only assumed.
    pub is_known: bool,
    pub encapsulation: Encapsulation,
    pub mtu: u32,
    pub buffer: u32,
    /// It is absent unless the configuration sets it.
    pub quantum: Option<u32>,
    pub period: Nanos,
    /// It is absent for full protection.
    pub protection: Option<u32>,
    pub sends_due_dates: bool,
    /// Whether any port of the switch trusts due-date tags, so that packets may bring slack.
    pub meets_slack: bool,
    /// The buffer that the port started with, and that its arena and the packet pool were made for.
    pub largest_buffer: u32,
}

impl LinkSpec {
    /// The link as a discipline sees it.
    pub fn scheduled(&self) -> Link {
        let mut link = Link::ethernet(self.rate);
        (link.min_cost, link.full_frame_cost, link.max_cost) =
            (self.min_cost(), self.full_frame(), self.max_cost());
        (link.buffer_packets, link.slot_count) = (self.buffer, self.slots());
        (link.quantum, link.period, link.protection_periods) = (self.quantum, self.period, self.protection);
        link
    }

    /// The size of the port's arena. A packet of video has its slot before the buffer decides on it.
    pub fn slots(&self) -> usize {
        self.largest_buffer as usize + BURST_SIZE
    }

    /// The bytes that a frame of `length` takes on the link.
    #[inline(always)]
    pub fn cost(&self, length: u32) -> u32 {
        self.encapsulation.cost(length)
    }

    /// The cost of the smallest frame. The key `min_cost` is only one of the things that decide it.
    pub fn min_cost(&self) -> u32 {
        self.cost(0)
    }

    /// The length of an untagged frame that fills the MTU.
    pub fn longest_frame(&self) -> u32 {
        self.mtu + ETHERNET_HEADER_LENGTH as u32
    }

    /// The cost of that frame.
    pub fn full_frame(&self) -> u32 {
        self.cost(self.longest_frame())
    }

    /// The most that any frame can cost.
    pub fn max_cost(&self) -> u32 {
        self.cost(
            self.longest_frame() + TAG_ALLOWANCE + u32::from(self.sends_due_dates) * due_date::TAG_LENGTH,
        )
    }
}

/// A port. Its tables are by class id, and one for something that no class has is empty.
pub struct PortSpec<'a> {
    /// For a shard, its `buffer` is the shard's part.
    pub link: LinkSpec,
    pub classes: &'a SharedClassSpecs,
    /// The classes for which the port has counters, which leaves room for some to be added.
    pub capacity: usize,
    /// The profiles of each kind that branches may bring, until the port is rebuilt.
    pub branch_capacity: usize,
    /// It keys the hash of flows.
    pub seed: u64,
    pub discipline: AnyDiscipline,
    /// Whether the discipline sends whenever a class without `jitter` has a packet.
    pub is_work_conserving: bool,
    /// Whether the discipline may answer that a packet is late.
    pub may_drop_late: bool,
    /// Each class's part of what the allowances leave of a full buffer.
    pub buffer_shares: Vec<f64>,
    pub conditioners: Vec<Option<Conditioner>>,
    pub channels: Vec<Option<Channel>>,
    pub aqm: Vec<Option<AqmSpec>>,
    pub guarantees: Vec<Option<MonitoredGuarantee>>,
    pub video: Vec<Option<ImportanceBy>>,
    /// The key `delay`, which due-date tags count from even if the discipline does not keep it.
    pub delays: Vec<Option<Nanos>>,
}

impl PortSpec<'_> {
    /// Whether anything on it can touch the special counters of [`super::cold`].
    ///
    /// A packet is late only by its discipline's word or, once staged, by `delays`. It is policed only by a conditioner, lacks
    /// a buffer only for that or a due-date tag, and is lost with its frame only by `video`. A channel fails only by `channels`
    /// or by a report, which brings the counters itself. Each shard has them before the policy that needs them is in force,
    /// and never gives them up, so it does not matter under which policy or in which shard a packet arrived.
    pub(super) fn needs_special_counters(&self) -> bool {
        let has_no_tables = self.conditioners.is_empty()
            && self.channels.is_empty()
            && self.video.is_empty()
            && self.delays.is_empty();
        self.may_drop_late || self.link.sends_due_dates || !has_no_tables
    }
}

/// What a [`PortSpec`] says of one leaf, as far as it follows from rates.
pub struct LeafSpec {
    pub class_id: ClassId,
    pub class: ClassSpec,
    pub buffer_share: f64,
    pub aqm: Option<AqmSpec>,
    pub guarantee: Option<MonitoredGuarantee>,
}
