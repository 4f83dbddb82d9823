//! Exact virtual time of generalized processor sharing (Parekh and Gallager, 1993), and the tags that
//! it gives packets.
//!
//! The *fluid server* is the ideal GPS link, which serves all backlogged classes at once in proportion to their
//! weights. A packet's *start tag* and *finish tag* are the virtual times at which its service there starts and ends.
//! A class's *head* is its first queued packet. A packet's *cost* is its length plus link overhead, in bytes.
//!
//! The fluid server is driven by the bytes that the real link transmits, rather than by the clock. On an ideal link
//! the two are equivalent, and this method stays correct on an unshaped port and during a stall.
//!
//! Virtual time has 128 bits and does not wrap; heaps use the low 64. A byte advances a class's tags by its inverse
//! weight (below 2^46). The *scaled weight* is 2^96 divided by the inverse weight, so one byte of work is 2^96 in
//! units of virtual time times scaled weight, and rounding errors are too small to accumulate.

use fairswitch_units::{Rate, Time};

use crate::{
    ArrivalAware, ClassId, Head, INITIAL_TAG, Level, Weights, compute_finish_key,
    parts::{Table, TagHeap},
};

const WORK_FRACTION_BITS: u32 = 96;
/// The maximum distance of a heap key from virtual time. A later finish tag is clamped, and re-evaluated when the
/// key is reached.
const MAX_TAG_DISTANCE: u128 = 1 << 61;

/// The state of one class in the fluid server.
#[derive(Clone, Copy, Debug, Default)]
struct GpsClass {
    inverse_weight: u64,
    scaled_weight: u128,
    /// The start tag of the head packet; while the class is idle, the last one's finish tag.
    start_tag: u128,
    /// The virtual time at which the class's backlog in the fluid server ends.
    backlog_finish_tag: u128,
    head_cost: u32,
    /// Whether the class is backlogged in the fluid server, and so counts in `total_scaled_weight`.
    is_backlogged: bool,
}

/// The packet that the link is transmitting. Work is in bytes shifted left by `WORK_FRACTION_BITS`.
#[derive(Clone, Copy, Debug, Default)]
struct PacketInService {
    start_time: Time,
    work: u128,
    /// The part of `work` that has been passed to the fluid server.
    served_work: u128,
}

/// Simulates the GPS fluid server, and computes start and finish tags from its virtual time.
#[derive(Debug)]
pub(crate) struct GpsClock {
    classes: Vec<GpsClass>,
    /// The virtual time at which each packet arrived, indexed by slot.
    virtual_arrival_times: Table<u128>,
    /// The classes that are backlogged in the fluid server, keyed by a lower bound on `backlog_finish_tag`.
    backlog_finish_tags: TagHeap,
    virtual_time: u128,
    total_scaled_weight: u128,
    /// Work that the link has done and the fluid server has not yet applied.
    pending_work: u128,
    /// The packet whose transmission drives the fluid server.
    packet_in_service: PacketInService,
    link_rate: Rate,
}

/// Returns 2^96 divided by `inverse_weight`.
fn compute_scaled_weight(inverse_weight: u64) -> u128 {
    (1 << WORK_FRACTION_BITS) / u128::from(inverse_weight)
}

impl GpsClock {
    /// A bound in bytes on the lag of any class that is able to send.
    pub(crate) const DEFAULT_MAX_LAG_BYTES: u64 = 1 << 16;

    pub(crate) fn new(level: &Level) -> Self {
        let class = |weight| {
            let inverse_weight = level.weights.inverse(weight);
            GpsClass {
                inverse_weight,
                scaled_weight: compute_scaled_weight(inverse_weight),
                ..GpsClass::default()
            }
        };
        Self {
            classes: level.each_weight().map(class).collect(),
            virtual_arrival_times: Table::filled(0, level.link.slot_count),
            backlog_finish_tags: TagHeap::new(level.class_count()),
            virtual_time: INITIAL_TAG.into(),
            total_scaled_weight: 0,
            pending_work: 0,
            packet_in_service: PacketInService::default(),
            link_rate: level.link.rate,
        }
    }

    /// Returns the low 64 bits of virtual time, plus a margin of 2 for rounding in the scaled weights.
    pub(crate) fn virtual_time(&self) -> u64 {
        (self.virtual_time as u64).wrapping_add(2)
    }

    /// Returns `(start_tag, finish_key)` for the head of `class_id`, as wrapping 64-bit virtual times. The *finish
    /// key* is the finish tag plus a small offset that breaks ties in favour of the larger weight.
    pub(crate) fn get_head_tags(&self, class_id: ClassId) -> (u64, u64) {
        let class = &self.classes[class_id as usize];
        (
            class.start_tag as u64,
            compute_finish_key(class.start_tag as u64, class.head_cost, class.inverse_weight),
        )
    }

    /// Advances virtual time to the end of the packet in service.
    pub(crate) fn finish_packet(&mut self) {
        self.serve_work(self.packet_in_service.work);
    }

    /// Advances virtual time to `now` when the link has had no eligible packet since its last one. The fluid server
    /// has no channel failures, and so has continued to serve.
    pub(crate) fn advance_idle_until(&mut self, now: Time) {
        const MAX_IDLE_BYTES: u64 = 1 << 29;
        let bytes =
            self.link_rate.compute_size_in(now - self.packet_in_service.start_time).0.min(MAX_IDLE_BYTES);
        let target_work = u128::from(bytes) << WORK_FRACTION_BITS;
        if target_work > self.packet_in_service.work {
            self.packet_in_service.work = target_work;
            self.serve_work(target_work);
        }
        if bytes == MAX_IDLE_BYTES {
            self.packet_in_service = PacketInService { start_time: now, work: 0, served_work: 0 };
        }
    }

    /// Advances virtual time to `now`, which may be within the packet in service.
    fn advance_time(&mut self, now: Time) {
        let PacketInService { start_time, work, served_work } = self.packet_in_service;
        if served_work < work {
            let fixed_point_bytes =
                ((u128::from((now - start_time).0.min(1 << 48)) * u128::from(self.link_rate.0)) << 24)
                    / 8_000_000_000;
            self.serve_work((fixed_point_bytes.min(1 << 48) << (WORK_FRACTION_BITS - 24)).min(work));
        }
    }

    /// Runs the fluid server until it has applied `target_work` of the packet in service.
    fn serve_work(&mut self, target_work: u128) {
        self.pending_work +=
            target_work - std::mem::replace(&mut self.packet_in_service.served_work, target_work);
        while let Some((class_id, key)) = self.backlog_finish_tags.first() {
            let distance = (key.wrapping_sub(self.virtual_time as u64) as i64).max(0) as u128;
            let Some(work) =
                distance.checked_mul(self.total_scaled_weight).filter(|&work| work <= self.pending_work)
            else {
                let distance = self.pending_work / self.total_scaled_weight;
                self.virtual_time += distance;
                self.pending_work -= distance * self.total_scaled_weight;
                return;
            };
            self.virtual_time += distance;
            self.pending_work -= work;
            self.update_backlog_state(class_id);
        }
        self.pending_work = 0;
    }

    /// Adds `class_id` to the backlogged set or removes it, depending on whether its `backlog_finish_tag` is after
    /// virtual time.
    fn update_backlog_state(&mut self, class_id: ClassId) {
        let class = &mut self.classes[class_id as usize];
        if self.backlog_finish_tags.remove(class_id) {
            self.total_scaled_weight -= class.scaled_weight;
        }
        class.is_backlogged = class.backlog_finish_tag > self.virtual_time;
        if class.is_backlogged {
            self.total_scaled_weight += class.scaled_weight;
            self.backlog_finish_tags
                .insert(class_id, class.backlog_finish_tag.min(self.virtual_time + MAX_TAG_DISTANCE) as u64);
        }
    }

    /// Adds `bytes` that arrived at `now` to the fluid backlog of `class_id`.
    fn add_backlog(&mut self, class_id: ClassId, bytes: u64, now: Time) {
        self.advance_time(now);
        let class = &mut self.classes[class_id as usize];
        class.backlog_finish_tag = class.backlog_finish_tag.max(self.virtual_time)
            + u128::from(bytes) * u128::from(class.inverse_weight);
        if !class.is_backlogged {
            self.update_backlog_state(class_id);
        }
    }

    /// Removes `span` of virtual time from the end of the backlog of `class_id`. Work that the fluid server has
    /// already applied to that part is redistributed to the other classes.
    fn cancel_backlog(&mut self, class_id: ClassId, span: u128) {
        let class = &mut self.classes[class_id as usize];
        class.backlog_finish_tag = class.backlog_finish_tag.saturating_sub(span);
        let served = self.virtual_time.saturating_sub(class.backlog_finish_tag).min(span);
        self.pending_work =
            self.pending_work.saturating_add(served.saturating_mul(class.scaled_weight)).min(1 << 126);
        self.update_backlog_state(class_id);
    }

    /// Adds the backlog of the newly active class `class_id` at `now`, and computes the start tag of `head`.
    pub(crate) fn activate(&mut self, class_id: ClassId, head: &Head, now: Time) {
        self.add_backlog(class_id, head.backlog, now);
        let class = &mut self.classes[class_id as usize];
        class.start_tag =
            class.backlog_finish_tag - u128::from(head.backlog) * u128::from(class.inverse_weight);
        class.head_cost = head.cost;
    }

    /// Records that the head of `class_id` left its queue at `now`. A positive `cost` means that it was sent: it
    /// becomes the packet in service, and the class's start tag advances by `cost` bytes. A `cost` of 0 means that it
    /// was dropped. If there is a new head `next`, the start tag is then raised to at least its virtual arrival time.
    pub(crate) fn advance_class(&mut self, class_id: ClassId, cost: u32, next: Option<&Head>, now: Time) {
        if cost > 0 {
            self.packet_in_service = PacketInService {
                start_time: now,
                work: u128::from(cost) << WORK_FRACTION_BITS,
                served_work: 0,
            };
        }
        let class = &mut self.classes[class_id as usize];
        class.start_tag += u128::from(cost) * u128::from(class.inverse_weight);
        if let Some(head) = next {
            class.start_tag = class.start_tag.max(self.virtual_arrival_times[head.slot]);
            class.head_cost = head.cost;
        }
    }

    /// Like [`GpsClock::advance_class`], but a class that is behind virtual time keeps that lag across drops. After a
    /// drop (`cost` 0), `next` inherits the dropped head's start tag. After a transmission, the start tag is raised
    /// to the virtual arrival time of `next`, but only as far as the queued bytes still end by `backlog_finish_tag`.
    pub(crate) fn advance_class_keeping_tags(
        &mut self,
        class_id: ClassId,
        cost: u32,
        next: Option<&Head>,
        now: Time,
    ) {
        self.advance_class(class_id, cost, None, now);
        let Some(head) = next else { return };
        let class = &mut self.classes[class_id as usize];
        let latest = class
            .backlog_finish_tag
            .saturating_sub(u128::from(head.backlog) * u128::from(class.inverse_weight));
        if cost > 0 {
            class.start_tag = class.start_tag.max(self.virtual_arrival_times[head.slot].min(latest));
        }
        class.head_cost = head.cost;
    }

    /// Returns the finish key of the head of `class_id`, with its start tag clamped to within `MAX_TAG_DISTANCE` of
    /// virtual time.
    pub(crate) fn compute_clamped_finish_key(&self, class_id: ClassId) -> u64 {
        let class = &self.classes[class_id as usize];
        let start =
            class.start_tag.clamp(self.virtual_time - MAX_TAG_DISTANCE, self.virtual_time + MAX_TAG_DISTANCE);
        compute_finish_key(start as u64, class.head_cost, class.inverse_weight)
    }

    /// Returns the bytes by which the head of the backlogged class `class_id` lags virtual time.
    pub(crate) fn compute_lag_bytes(&self, class_id: ClassId) -> u64 {
        let class = &self.classes[class_id as usize];
        (self.virtual_time.saturating_sub(class.start_tag) / u128::from(class.inverse_weight))
            .min(i64::MAX as u128) as u64
    }

    /// Advances the tags of `class_id`, which has `backlog` bytes queued, until it lags by at most `max_bytes`. The
    /// fluid server then serves part of the backlog again.
    pub(crate) fn limit_lag(&mut self, class_id: ClassId, max_bytes: u64, backlog: u64) {
        let class = &mut self.classes[class_id as usize];
        let [max_bytes, backlog] =
            [max_bytes, backlog].map(|bytes| u128::from(bytes) * u128::from(class.inverse_weight));
        class.start_tag = class.start_tag.max(self.virtual_time.saturating_sub(max_bytes));
        class.backlog_finish_tag = class.backlog_finish_tag.max(class.start_tag + backlog);
        self.update_backlog_state(class_id);
    }

    /// Moves the tags of `class_id` back until it leads by at most `max_bytes`.
    pub(crate) fn limit_lead(&mut self, class_id: ClassId, max_bytes: u64) {
        let class = &mut self.classes[class_id as usize];
        let excess = class
            .start_tag
            .saturating_sub(self.virtual_time + u128::from(max_bytes) * u128::from(class.inverse_weight));
        if excess > 0 {
            class.start_tag -= excess;
            class.backlog_finish_tag = class.backlog_finish_tag.saturating_sub(excess);
            self.update_backlog_state(class_id);
        }
    }

    /// Sets the `weight` of `class_id`, and rescales its tags to preserve its lead or lag in bytes. The lag is
    /// capped at `max_lag_bytes`.
    pub(crate) fn set_weight(
        &mut self,
        class_id: ClassId,
        weight: f64,
        weights: &Weights,
        max_lag_bytes: u64,
    ) {
        let class = &mut self.classes[class_id as usize];
        let time = self.virtual_time;
        let old = u128::from(class.inverse_weight);
        let new = u128::from(weights.inverse(weight));
        let scale = |span: u128| span / old * new + span % old * new / old;
        let rescale_tag = |tag: u128| {
            if tag >= time {
                time + scale(tag - time)
            } else {
                time.saturating_sub(scale((time - tag).min(old * u128::from(max_lag_bytes))))
            }
        };
        if self.backlog_finish_tags.remove(class_id) {
            self.total_scaled_weight -= class.scaled_weight;
        }
        class.start_tag = rescale_tag(class.start_tag);
        class.backlog_finish_tag = rescale_tag(class.backlog_finish_tag);
        class.inverse_weight = new as u64;
        class.scaled_weight = compute_scaled_weight(new as u64);
        self.update_backlog_state(class_id);
    }
}

impl ArrivalAware for GpsClock {
    fn enqueued(&mut self, class_id: ClassId, packet: &Head, now: Time) {
        self.add_backlog(class_id, packet.cost.into(), now);
        self.virtual_arrival_times[packet.slot] = self.virtual_time;
    }

    /// Removes `packet.backlog` bytes, which left the queue of `class_id` unsent, from the class's backlog in the
    /// fluid server. The head's start tag is unchanged.
    fn withdrawn(&mut self, class_id: ClassId, packet: &Head) {
        self.cancel_backlog(
            class_id,
            u128::from(packet.backlog) * u128::from(self.classes[class_id as usize].inverse_weight),
        );
    }
}
