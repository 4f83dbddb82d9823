//! Counts the packets for which a guarantee was not kept.
//!
//! Each class has a meter at the rate that it is promised. A packet that passes it is flagged as conforming, and that
//! is all that the fast path does. Only when a flagged packet is dropped, or has waited longer than any class is
//! promised, is its own class's promise looked up.
//!
//! A packet gets its arrival time when it is received, so a wait in the device would go unseen. An lcore that has stalled
//! therefore says so, and the packets that it then finds are taken to have come as early as they could have conformed.

use std::hint::select_unpredictable;

use fairswitch_sched::{
    ClassId,
    parts::{Table, prefetch},
};
use fairswitch_units::{Nanos, Rate, Size, Time};

use super::{
    Egress,
    batch::{Batch, Descriptor, Flag},
    cold::Event,
    queues::{Queue, Queues},
};
use crate::packet::{BURST_SIZE, DropReason, Packet};

/// Meters count time in nanoseconds shifted left by this, and wrap.
const FINE: u32 = 8;
/// A meter's depth is shifted right by this, to about microseconds.
const COARSE: u32 = 18;
/// After a stall, the device is taken to be emptied in this part of its length, or else in a millisecond.
const CATCH_UP_PART: u64 = 16;
/// No class stays in debt for longer than this.
const LONGEST_DEBT: Nanos = Nanos(24 * 3600 * Nanos::SECOND.0);
/// So many bits hold twice that, as a meter counts it.
const DEBT_BITS: u32 = (LONGEST_DEBT.0 << FINE).ilog2() + 2;

/// What is promised to the packets of a class that keep within `rate` and `burst`.
#[derive(Clone, Copy, Debug)]
pub struct MonitoredGuarantee {
    pub rate: Rate,
    pub burst: Size,
    /// The longest that one waits.
    pub wait: Nanos,
    pub is_lossless: bool,
    /// The most that the class can have queued. An excess bears on later packets until that has left.
    pub backlog: Size,
}

/// The conforming packets for which a guarantee was not kept.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct BrokenPromises {
    /// Those that waited longer than was promised.
    pub late: u64,
    /// Those that were dropped.
    pub dropped: u64,
}

impl BrokenPromises {
    /// Both kinds together.
    pub fn total(&self) -> u64 {
        self.late + self.dropped
    }
}

#[derive(Clone, Copy)]
struct Meter {
    /// When a link of the promised rate would have sent all that the class has offered.
    paid_at: u64,
    per_byte: u32,
    depth: u32,
}

/// The longest wait in nanoseconds, above a bit that says whether no packet may be lost.
#[derive(Clone, Copy)]
struct Terms(u64);

impl Terms {
    const NONE: Terms = Terms::new(Nanos(u64::MAX), false);

    const fn new(wait: Nanos, is_lossless: bool) -> Terms {
        Terms(wait.0.saturating_mul(2) & !1 | is_lossless as u64)
    }

    #[inline(always)]
    fn wait(self) -> Nanos {
        Nanos(self.0 >> 1)
    }

    #[inline(always)]
    fn is_lossless(self) -> bool {
        self.0 & 1 == 1
    }
}

pub(super) struct Watch {
    meters: Table<Meter>,
    terms: Table<Terms>,
    /// The shortest wait that any class is promised.
    pub(super) least_wait: u64,
    most_debt: u64,
    /// Packets that came before this were admitted under other promises, and are not judged.
    since: Time,
    /// When the last stall began, and until when arrivals are taken to have waited through it.
    stall: (Time, Time),
}

impl Meter {
    /// What the class owes `at` a time. Any difference that no debt can reach is that of a time long past, however the
    /// count has wrapped since.
    #[inline(always)]
    fn debt(&self, at: u64) -> u64 {
        let ahead = self.paid_at.wrapping_sub(at);
        select_unpredictable(ahead < 1 << DEBT_BITS, ahead, 0)
    }

    /// Charges for a packet that came `at` a time, and says whether it conforms.
    #[inline(always)]
    fn take(&mut self, cost: u32, at: u64, most_debt: u64) -> bool {
        let own = u64::from(self.per_byte) * u64::from(cost);
        let debt = self.debt(at) + own;
        self.paid_at = at.wrapping_add(debt.min(most_debt));
        debt <= own.max(u64::from(self.depth) << COARSE)
    }
}

impl Watch {
    /// `promises` are by class id, and may end before the `classes` do.
    pub(super) fn new(classes: usize, promises: &[Option<MonitoredGuarantee>]) -> Watch {
        let mut watch = Watch {
            meters: Table::filled(Meter { paid_at: 0, per_byte: u32::MAX, depth: 0 }, classes),
            terms: Table::filled(Terms::NONE, classes),
            least_wait: u64::MAX,
            most_debt: Nanos::SECOND.0 << FINE,
            since: Time::ZERO,
            stall: (Time::ZERO, Time::ZERO),
        };
        promises.iter().zip(0..).for_each(|(&promise, class_id)| watch.promise(class_id, promise));
        watch
    }

    pub(super) fn promise(&mut self, class_id: ClassId, promise: Option<MonitoredGuarantee>) {
        let per_byte = |promise: &MonitoredGuarantee| {
            u32::try_from(((8 * Nanos::SECOND.0) << FINE).div_ceil(promise.rate.0.max(1))).ok()
        };
        let (meter, terms) = (&mut self.meters[class_id], &mut self.terms[class_id]);
        let Some((per_byte, promise)) = promise.as_ref().and_then(per_byte).zip(promise) else {
            (meter.per_byte, meter.depth, *terms) = (u32::MAX, 0, Terms::NONE);
            return;
        };
        let depth = promise.rate.compute_tx_time(promise.burst).0 >> (COARSE - FINE);
        (meter.per_byte, meter.depth) = (per_byte, depth.try_into().unwrap_or(u32::MAX));
        *terms = Terms::new(promise.wait, promise.is_lossless);
        self.least_wait = self.least_wait.min(promise.wait.0);
        let drain = promise.rate.compute_tx_time(Size(promise.backlog.0.saturating_add(promise.burst.0)));
        self.most_debt =
            self.most_debt.max(drain.0.saturating_add(promise.wait.0).min(LONGEST_DEBT.0) << FINE);
    }

    /// The port's promises have changed at `now`.
    pub(super) fn restart(&mut self, now: Time) {
        self.since = now;
    }

    /// Charges a class for `bytes` that it has queued, and that its meter has not seen at its present rate.
    pub(super) fn charge_backlog(&mut self, class_id: ClassId, bytes: u64, now: Time) {
        if bytes > 0 {
            self.meters[class_id].take(
                bytes.try_into().unwrap_or(u32::MAX >> 1).min(u32::MAX >> 1),
                now.0 << FINE,
                self.most_debt,
            );
        }
    }

    /// Whether packets that are received `at` a time may have waited through a stall.
    #[inline(always)]
    pub(super) fn is_catching_up(&self, at: Time) -> bool {
        at < self.stall.1
    }

    #[inline(always)]
    pub(super) fn prefetch(&self, class_id: ClassId) {
        prefetch(self.meters.as_ptr().wrapping_add(class_id as usize));
    }

    /// Flags the conforming packets of `batch`, unless they are judged for a stall. Their `queues` are fetched meanwhile.
    #[inline(never)]
    pub(super) fn meter<P>(&mut self, batch: &mut Batch<P>, queues: &Table<Queue>) {
        if self.is_catching_up(batch.descriptors[0].arrival) {
            return;
        }
        let (count, meters, most_debt) =
            (batch.packets.len().min(BURST_SIZE), &mut *self.meters, self.most_debt);
        for (&class_id, descriptor) in batch.class_ids[..count].iter().zip(&mut batch.descriptors) {
            queues.prefetch_existing(class_id);
            let conforms =
                meters[class_id as usize].take(descriptor.cost(), descriptor.arrival.0 << FINE, most_debt);
            descriptor.add_if(Flag::Conforming, conforms);
        }
    }
}

impl<P: Packet> Queues<P> {
    fn terms_for(&self, class_id: ClassId, descriptor: &Descriptor) -> Option<Terms> {
        let watch = &self.policy.watch;
        (descriptor.has(Flag::Conforming) && descriptor.arrival >= watch.since).then(|| watch.terms[class_id])
    }

    /// Judges a packet that leaves at `now`.
    #[inline(always)]
    pub(super) fn judge_sent(&mut self, class_id: ClassId, descriptor: &Descriptor, now: Time) {
        let waited = now - (descriptor.arrival + descriptor.slack());
        if self.terms_for(class_id, descriptor).is_some_and(|terms| waited > terms.wait()) {
            self.cold.count_if(class_id, Event::ConformingLate, true);
        }
    }

    /// Judges a packet that is dropped. AQM and the shedding of video frames answer to what came later, and the
    /// other reasons to the user's own settings.
    #[inline(always)]
    pub(super) fn judge_dropped(&mut self, class_id: ClassId, descriptor: &Descriptor, reason: DropReason) {
        if let (Some(terms), DropReason::QueueFull | DropReason::BufferFull | DropReason::Late) =
            (self.terms_for(class_id, descriptor), reason)
        {
            self.cold.count_if(class_id, Event::ConformingDropped, terms.is_lossless());
        }
    }

    /// Meters and judges packets that may have waited in the device through a stall. None is left flagged.
    #[cold]
    pub(super) fn judge_stalled(&mut self, batch: &Batch<P>) {
        let watch = &mut self.policy.watch;
        let began = watch.stall.0;
        for (class_id, descriptor) in batch.first(batch.packets.len()) {
            let meter = &mut watch.meters[class_id];
            let debt = meter.debt(began.0 << FINE);
            let earliest = began + Nanos(debt.saturating_sub(u64::from(meter.depth) << COARSE) >> FINE);
            meter.take(descriptor.cost(), began.0 << FINE, watch.most_debt);
            let is_late = descriptor.arrival - earliest > watch.terms[class_id].wait();
            self.cold.count_if(class_id, Event::ConformingLate, is_late);
        }
    }
}

impl<P: Packet> Egress<P> {
    /// Tells the port that nothing was received for it from `began` until `now`, because an lcore stalled.
    pub fn note_stall(&mut self, began: Time, now: Time) {
        let watch = &mut self.queues.policy.watch;
        let until = now + Nanos((now - began).0 / CATCH_UP_PART).min(Nanos::MILLISECOND);
        watch.stall = (
            if watch.is_catching_up(began) { watch.stall.0.min(began) } else { began },
            until.max(watch.stall.1),
        );
    }
}
