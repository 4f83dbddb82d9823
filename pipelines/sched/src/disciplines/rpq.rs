//! Rotating priority queues: earliest deadline first, approximated by FIFOs.
//!
//! Under `rpq`, a packet whose `delay` is k whole periods joins FIFO k, the lowest FIFO is served first, and in each
//! period every FIFO moves up by one. A new, urgent packet can then stand behind older ones that are due later, which
//! is the *rotation anomaly*. Under `rpq+` there is a second FIFO behind each. Arrivals join the first, and at a
//! rotation the two are joined and become the second of the level above. So a new packet goes ahead of all that have
//! come to its level by rotation.
//!
//! A discipline holds no packets, so this one sends in the order of those FIFOs without building them. The classes with
//! the same k form a *band*, whose packets leave in the order of their arrival. A FIFO holds one period's arrivals of
//! each band: the longest k first under `rpq`, and the shortest first under `rpq+`.
//!
//! Classes without `delay` share what is left by `drr`.
//!
//! J. Liebeherr, D. E. Wrege and D. Ferrari, "Exact Admission Control for Networks with a Bounded Delay Service",
//! IEEE/ACM Trans. Networking 4(6), pp. 885-901, 1996. J. Liebeherr and D. E. Wrege, "Priority Queue Schedulers with
//! Approximate Sorting in Output Buffered Switches", IEEE J. Select. Areas Commun. 17(6), pp. 1127-1144, 1999. This
//! follows the description in section 4.4 of the thesis.

use fairswitch_units::Time;

use crate::{
    ClassId, ClassSpec, Decision, Discipline, Head, Level, Timing, Weights,
    algorithms::{BestEffortDrr, PeriodClock, ServiceWindow},
    parts::{Table, TagHeap},
};

/// The position of a new packet relative to the packets that reached its FIFO by rotation.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ArrivalPosition {
    BehindRotated,
    AheadOfRotated,
}

/// The state of a class that has a `delay`.
#[derive(Clone, Copy, Debug)]
struct RpqClass {
    class_id: ClassId,
    timing: Timing,
    /// The period in which the head arrived.
    arrival_period: u64,
    deadline: Time,
}

/// The classes whose `delay` is an equal number of whole periods.
struct DelayBand {
    /// The `delay` in whole periods (k).
    delay_periods: u64,
    classes: Vec<RpqClass>,
    /// The indices in `classes` of the backlogged members, keyed by their heads' arrival order.
    heads: TagHeap,
}

/// The RPQ or RPQ+ discipline.
pub(super) struct Rpq {
    periods: PeriodClock,
    /// Ordered by their position within a FIFO.
    bands: Vec<DelayBand>,
    /// Each class's band index and index within that band, or `None` for a class without `delay`.
    class_positions: Table<Option<(u32, u32)>>,
    /// The backlogged bands, by the period in which their oldest packet reaches FIFO 0, and then by their order.
    active_bands: TagHeap,
    best_effort: BestEffortDrr,
}

impl Rpq {
    pub(super) fn new(level: &Level, arrival_position: ArrivalPosition) -> Self {
        let whole_periods = |timing: Timing| timing.delay.0 / level.link.period.0;
        let member = |(class_id, class): (ClassId, &ClassSpec)| {
            Some(RpqClass { class_id, timing: class.timing?, arrival_period: 0, deadline: Time::NEVER })
        };
        let mut members: Vec<RpqClass> = (0..).zip(level.classes).filter_map(member).collect();
        members.sort_by_key(|member| whole_periods(member.timing));
        if arrival_position == ArrivalPosition::BehindRotated {
            members.reverse();
        }
        let mut bands = Vec::new();
        let mut class_positions = Table::filled(None, level.class_count());
        for members in members.chunk_by(|a, b| whole_periods(a.timing) == whole_periods(b.timing)) {
            for (index, member) in (0..).zip(members) {
                class_positions[member.class_id] = Some((bands.len() as u32, index));
            }
            let periods = whole_periods(members[0].timing);
            let heads = TagHeap::new(members.len());
            bands.push(DelayBand { delay_periods: periods, classes: members.to_vec(), heads });
        }
        Self {
            periods: PeriodClock::new(level.link.period),
            active_bands: TagHeap::new(bands.len()),
            bands,
            class_positions,
            best_effort: BestEffortDrr::new(level),
        }
    }

    /// Sets the head of the class at `index` in the band `band_index` to `next`, and requeues the band.
    fn set_head(&mut self, (band_index, index): (u32, u32), next: Option<&Head>) {
        let band_count = self.bands.len() as u64;
        let band = &mut self.bands[band_index as usize];
        band.heads.remove(index);
        if let Some(head) = next {
            let member = &mut band.classes[index as usize];
            member.arrival_period = self.periods.time_to_period(head.arrival);
            member.deadline = ServiceWindow::from_head(head, Some(member.timing)).deadline;
            band.heads.insert(index, head.order);
        }
        self.active_bands.remove(band_index);
        if let Some((oldest, _)) = band.heads.first() {
            let fifo = band.classes[oldest as usize].arrival_period + band.delay_periods;
            self.active_bands
                .insert(band_index, fifo.wrapping_mul(band_count).wrapping_add(band_index.into()));
        }
    }

    /// Returns the class at the front of the lowest FIFO. Returns `None` if no class with a `delay` is backlogged.
    fn peek_real_time_class(&self) -> Option<&RpqClass> {
        let band = &self.bands[self.active_bands.first()?.0 as usize];
        Some(&band.classes[band.heads.first()?.0 as usize])
    }
}

impl Discipline for Rpq {
    fn activate(&mut self, class_id: ClassId, head: &Head, _: Time) {
        match self.class_positions[class_id] {
            Some(position) => self.set_head(position, Some(head)),
            None => self.best_effort.activate_class(class_id, head.cost),
        }
    }

    fn peek(&mut self, now: Time) -> Decision {
        match self.peek_real_time_class() {
            Some(member) if member.deadline < now => Decision::Late(member.class_id),
            Some(member) => Decision::Send(member.class_id),
            None => self.best_effort.peek().into(),
        }
    }

    fn dequeued(&mut self, class_id: ClassId, cost: u32, next: Option<&Head>, _: Time) {
        match self.class_positions[class_id] {
            Some(position) => self.set_head(position, next),
            None => self.best_effort.advance_class(class_id, cost, next.map(|head| head.cost)),
        }
    }

    fn head_dropped(&mut self, class_id: ClassId, next: Option<&Head>, now: Time) {
        self.dequeued(class_id, 0, next, now);
    }

    fn set_weight(&mut self, class_id: ClassId, weight: f64, _: &Weights) {
        self.best_effort.set_weight(class_id, weight);
    }
}
