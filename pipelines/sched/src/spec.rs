//! The parameters of a link and of its classes, from which a discipline is built.
//!
//! A *ceiling* is the shaper for a class's `max_rate`. A packet *conforms* if its class's [`Contract`] has tokens for
//! it, and is otherwise *excess*. A packet's *window* is the interval from its eligibility time to its deadline. A
//! class's *channel* is the path to its receiver, such as a wireless station.

use fairswitch_units::{Nanos, Rate, Size};

use crate::{ClassId, Guarantee};

/// The longest lcore stall that shapers and ceilings compensate for. A longer one would cause too large a burst.
pub const MAX_CATCH_UP: Nanos = Nanos(10 * Nanos::MILLISECOND.0);
/// The timer granularity of ceilings, and so the maximum delay in releasing a throttled class.
pub(crate) const CEILING_TICK: Nanos = Nanos(1 << 12);

/// The parameters of a link. All sizes are *costs*: the bytes that a frame occupies on the link, including padding,
/// overhead and framing.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Link {
    /// The transmission rate.
    pub rate: Rate,
    /// The cost of the smallest frame.
    pub min_cost: u32,
    /// The cost of an untagged frame that fills the MTU.
    pub full_frame_cost: u32,
    /// The maximum cost of any frame. It must fit 16 bits.
    pub max_cost: u32,
    /// The maximum number of packets that all classes together may queue.
    pub buffer_packets: u32,
    /// The exclusive upper bound of [`crate::Head::slot`].
    pub slot_count: usize,
    /// The configured bytes per round for the class with the minimum weight, if any.
    pub quantum: Option<u32>,
    /// The time step of the gated disciplines.
    pub period: Nanos,
    /// Conforming packets precede excess ones if they are due within this number of periods. `None` means always.
    pub protection_periods: Option<u32>,
}

impl Link {
    /// Ethernet at `rate`, with an MTU of 1,500, a buffer of 4,096 packets and a period of 16 full frames.
    pub fn ethernet(rate: Rate) -> Link {
        Link {
            rate,
            min_cost: 84,
            full_frame_cost: 1538,
            max_cost: 1546,
            buffer_packets: 4096,
            slot_count: 4096,
            quantum: None,
            period: rate.compute_tx_time(Size(16 * 1538)),
            protection_periods: None,
        }
    }
}

/// A token-bucket traffic contract: in any interval, `burst` bytes plus `rate` times its length are guaranteed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Contract {
    /// The class's `min_rate`.
    pub rate: Rate,
    /// The bucket depth in bytes. 0 means not configured: packets then conform one at a time, regardless of size.
    pub burst: u64,
}

impl Contract {
    /// Returns the maximum bytes that can conform at once on `link`. A frame larger than `burst` conforms when the
    /// bucket is full.
    pub fn bucket_depth(&self, link: &Link) -> u64 {
        self.burst.max(link.max_cost.into())
    }
}

/// The delay and jitter bounds of a class, limited to those that its discipline enforces.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Timing {
    /// The maximum time from a packet's arrival to the start of its transmission.
    pub delay: Nanos,
    /// A packet becomes eligible `jitter` before its deadline.
    pub jitter: Option<Nanos>,
    /// Whether the window opens up to a period later, to offset the rounding in due-date tags.
    pub has_guard_period: bool,
}

impl Timing {
    /// Returns the minimum time between a packet's eligibility and its deadline.
    pub fn window_length(self) -> Nanos {
        self.delay.min(self.jitter.unwrap_or(self.delay))
    }

    /// Returns the time from a packet's arrival until `jitter` makes it eligible.
    pub fn hold_time(self) -> Nanos {
        Nanos(self.delay.0 - self.window_length().0)
    }
}

/// An amount of queued traffic, or a bound on one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Backlog {
    /// The number of packets.
    pub packets: u32,
    /// The total cost of the packets.
    pub bytes: u64,
}

impl Backlog {
    /// Returns whether neither `packets` nor `bytes` exceeds the corresponding field of `limit`.
    #[inline(always)]
    pub fn is_within(self, limit: Backlog) -> bool {
        self.packets <= limit.packets && self.bytes <= limit.bytes
    }
}

/// The parameters of a class, with all defaults resolved.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct ClassSpec {
    /// The class's index in the configuration, which breaks ties, or [`ClassSpec::REMOVED_RANK`] after its removal.
    pub rank: u32,
    /// Whether the id is unassigned, and so is never activated.
    pub is_unused: bool,
    /// The parent class's id on the port.
    pub parent: Option<ClassId>,
    /// Whether the class has children. A parent has no packets of its own.
    pub is_parent: bool,
    /// The relative share. A class of weight 0 gets only the capacity that the others leave unused.
    pub weight: f64,
    /// The strict priority. Lower values are served first.
    pub priority: u32,
    /// The reserved rate and burst, if any.
    pub contract: Option<Contract>,
    /// The value of the key `burst` in bytes, or 0.
    pub burst: u64,
    /// The delay and jitter bounds, if they are configured and the discipline reads them.
    pub timing: Option<Timing>,
    /// The class's own ceiling.
    pub max_rate: Option<Rate>,
    /// The minimum of the link rate and all ceilings that apply to the class.
    pub effective_max_rate: Rate,
    /// Whether the class's channel is known to be lossy.
    pub has_lossy_channel: bool,
    /// The maximum compensation for failed transmission attempts, in bytes.
    pub credit_limit: u64,
    /// The delay between a failed transmission attempt and the retry.
    pub retry_period: Nanos,
    /// The maximum factor by which failed attempts can raise the effective weight. It is at least 1.
    pub power_factor: f64,
    /// The fraction of its service, from 0 to 1, that a leading class keeps while a lagging class is compensated.
    pub lead_share: f64,
    /// Whether packets can leave the queue out of arrival order, as under flow queueing.
    pub is_reordered: bool,
    /// Whether active queue management can drop packets from the front of the queue.
    pub has_aqm: bool,
    /// The capacity of the queue.
    pub limit: Backlog,
    /// The guarantee under all disciplines and ceilings above the class. `guarantee`, `buffer_reservation` and
    /// `max_conforming_backlog_bytes` are derived from [`crate::Definition::guarantees`], and are unset when that
    /// first runs.
    pub guarantee: Guarantee,
    /// The backlog up to which the class loses no packet to a full buffer.
    pub buffer_reservation: Backlog,
    /// The maximum backlog in bytes of traffic that conforms to the contract.
    pub max_conforming_backlog_bytes: u64,
}

impl ClassSpec {
    /// The rank of a class that is no longer in the configuration.
    pub const REMOVED_RANK: u32 = u32::MAX;

    /// Creates a class of `weight` on `link`, with defaults for all other fields.
    pub fn with_weight(weight: f64, link: &Link) -> ClassSpec {
        ClassSpec {
            rank: 0,
            is_unused: false,
            parent: None,
            is_parent: false,
            weight,
            priority: 0,
            contract: None,
            burst: 0,
            timing: None,
            max_rate: None,
            effective_max_rate: link.rate,
            has_lossy_channel: false,
            credit_limit: 0,
            retry_period: link.period,
            power_factor: 2.0,
            lead_share: 0.5,
            is_reordered: false,
            has_aqm: false,
            limit: Backlog { packets: u32::MAX, bytes: u64::MAX },
            guarantee: Guarantee::default(),
            buffer_reservation: Backlog::default(),
            max_conforming_backlog_bytes: 0,
        }
    }

    /// Returns the reserved rate, or 0 without a contract.
    pub fn min_rate(&self) -> Rate {
        self.contract.map_or(Rate(0), |contract| contract.rate)
    }

    /// Returns whether the class is in the configuration. Only live classes count in weights and guarantees: a
    /// removed class competes only until its queue has drained.
    pub fn is_live(&self) -> bool {
        self.rank != Self::REMOVED_RANK
    }

    /// Returns the maximum delay with which the ceiling releases the class, or 0 without a ceiling.
    pub fn ceiling_lag(&self) -> Nanos {
        if self.max_rate.is_some() { CEILING_TICK } else { Nanos(0) }
    }

    /// Returns the maximum service lag of a parent on `link`, measured from any point of a backlog. The parent may be
    /// one frame ahead at that point, must accumulate credit for a full frame before it sends, and may have overdrawn
    /// its ceiling by one more. Returns 0 if it has no guaranteed rate.
    pub fn compute_max_service_lag(&self, link: &Link) -> Nanos {
        let frames = self.guarantee.rate.compute_tx_time(Size(3 * u64::from(link.max_cost)));
        let stall = self.guarantee.latency.0.saturating_add(frames.0);
        if self.guarantee.rate.0 > 0 { Nanos(stall) } else { Nanos(0) }
    }
}
