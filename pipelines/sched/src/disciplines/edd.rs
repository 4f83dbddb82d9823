//! Earliest due date first, in three forms that sort exactly.
//!
//! A *contract* is a class's reserved rate and burst; a packet *conforms* if that token bucket covers it. A
//! *real-time* class has a `delay`, which gives each of its packets a deadline. A packet's *window* is the interval
//! from its eligibility time to its deadline. A *cell* is the permission, issued under a contract, to send one
//! packet.
//!
//! Delay-EDD (Ferrari and Verma, 1990) spaces a class's deadlines by its contract, so excess traffic delays only
//! that class. Jitter-EDD (Verma, Zhang and Ferrari, 1991) holds each packet until its window opens. Priority JEDD
//! (thesis 5.4.1) also holds packets, and serves conforming packets before all others.
//!
//! Classes without `delay` are served after those with one: conforming packets first, and then the others by `drr`.
//!
//! D. Ferrari and D. Verma, "A Scheme for Real-Time Channel Establishment in Wide-Area Networks", IEEE J. Select.
//! Areas Commun. 8(4), pp. 368-379, 1990.
//!
//! D. Verma, H. Zhang and D. Ferrari, "Guaranteeing Delay Jitter Bounds in Packet Switching Networks", Proc. Tricom
//! '91, pp. 35-46.

use fairswitch_units::{Nanos, Time};

use crate::{
    ClassId, ClassSpec, Contract, Decision, DemandBound, Discipline, Guarantee, Head, Level, Timing, Weights,
    algorithms::{BestEffortDrr, CellRegulator, ServiceWindow},
    find_overloads,
    parts::TimerHeap,
};

/// Returns the guarantees of a deadline discipline without contracts: every packet that is sent is on time, but a
/// class has a guaranteed rate only if it is the only real-time class. `rounding` is the period of a discipline that
/// rounds windows.
pub(super) fn compute_unprotected_guarantees(level: &Level, rounding: Option<Nanos>) -> Vec<Guarantee> {
    let link = &level.link;
    let real_time_count = level.count_real_time_classes();
    if real_time_count == 0 {
        return crate::disciplines::drr::compute_guarantees(level);
    }
    let guarantee = |class: &ClassSpec| {
        let Some(timing) = class.timing else { return Guarantee::default() };
        let on_time = Guarantee { delay: Some(timing.delay), ..Guarantee::default() };
        if real_time_count > 1 {
            return on_time;
        }
        // The only real-time class gets the whole link, if its window allows for one frame of another class at that
        // rate.
        let full_rate_class =
            ClassSpec { contract: Some(Contract { rate: link.rate, burst: 0 }), ..class.clone() };
        let fits = find_overloads(
            link,
            0,
            DemandBound::from_class(&full_rate_class, link, rounding).into_iter().collect(),
        )
        .next()
        .is_none();
        let wait = level.compute_tx_time(level.largest()).0 + 2 * rounding.unwrap_or_default().0;
        Guarantee {
            rate: if fits { link.rate } else { class.min_rate() },
            latency: timing.delay.min(Nanos(timing.hold_time().0 + wait)),
            limited_by: (!fits).then_some(crate::GuaranteeLimitation::ShortWindow),
            ..on_time
        }
    };
    level.classes.iter().map(guarantee).collect()
}

/// The three forms of EDD that the module documentation describes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum EddVariant {
    Delay,
    Jitter,
    PriorityJitter,
}

/// The parameters of one class, and the windows of its head and its cell.
#[derive(Clone, Copy, Debug)]
struct EddClass {
    timing: Option<Timing>,
    regulator: Option<CellRegulator>,
    packet_window: ServiceWindow,
    cell_window: Option<ServiceWindow>,
}

/// The EDD discipline in one of its variants.
pub(super) struct Edd {
    variant: EddVariant,
    classes: Vec<EddClass>,
    /// Heads that are not yet eligible and cells that are not yet issued, keyed by the time at which they will be.
    ineligible: TimerHeap,
    /// Eligible heads that have a deadline, keyed by that deadline.
    eligible: TimerHeap,
    /// Issued cells. Index 0 is keyed by deadline; index 1, for classes without `delay`, by issue time.
    conforming: [TimerHeap; 2],
    best_effort: BestEffortDrr,
    /// Whether the last `peek` selected from `conforming`, so that `dequeued` charges the contract and not the
    /// deficit.
    is_cell_selected: bool,
}

impl Edd {
    pub(super) fn new(level: &Level, variant: EddVariant) -> Self {
        let state = |class: &ClassSpec| EddClass {
            timing: class.timing,
            regulator: if variant == EddVariant::Jitter { None } else { CellRegulator::new(class) },
            packet_window: ServiceWindow::default(),
            cell_window: None,
        };
        let timers = || TimerHeap::new(level.class_count());
        let classes = level.classes.iter().map(state).collect();
        Self {
            variant,
            classes,
            ineligible: timers(),
            eligible: timers(),
            conforming: [timers(), timers()],
            best_effort: BestEffortDrr::new(level),
            is_cell_selected: false,
        }
    }

    /// Computes the windows of `head`, the new head of `class_id`, and queues the class as eligible or ineligible at
    /// `now`.
    fn insert_head(&mut self, class_id: ClassId, head: &Head, now: Time) {
        let state = &mut self.classes[class_id as usize];
        state.packet_window = ServiceWindow::from_head(head, state.timing);
        state.cell_window =
            state.regulator.as_mut().map(|regulator| regulator.issue_cell(state.packet_window, head.cost));
        if state.packet_window.eligible_time > now
            && state.timing.is_some_and(|timing| timing.jitter.is_some())
        {
            self.ineligible.schedule(class_id, state.packet_window.eligible_time);
        } else {
            self.make_eligible(class_id, now);
        }
    }

    /// Queues the eligible head of `class_id`, and its cell if that has been issued by `now`.
    fn make_eligible(&mut self, class_id: ClassId, now: Time) {
        let EddClass { timing, packet_window: packet, cell_window: cell, .. } =
            self.classes[class_id as usize];
        if timing.is_some() {
            self.eligible.cancel(class_id);
            self.eligible.schedule(class_id, packet.deadline);
        }
        match (cell, timing) {
            (_, Some(_)) if self.variant == EddVariant::Delay => {
                self.conforming[0].schedule(class_id, cell.unwrap_or(packet).deadline)
            }
            (Some(cell), _) if cell.eligible_time > now.max(packet.eligible_time) => {
                self.ineligible.schedule(class_id, cell.eligible_time)
            }
            (Some(cell), Some(_)) => self.conforming[0].schedule(class_id, cell.deadline),
            (Some(cell), None) => self.conforming[1].schedule(class_id, cell.eligible_time),
            (None, _) => {}
        }
    }

    /// Removes the head of `class_id`, charges `cell_bytes` to its contract and `best_effort_bytes` to its deficit,
    /// and queues the new head `next`.
    fn advance_class(
        &mut self,
        class_id: ClassId,
        [cell_bytes, best_effort_bytes]: [u32; 2],
        next: Option<&Head>,
        now: Time,
    ) {
        let state = &mut self.classes[class_id as usize];
        match &mut state.regulator {
            Some(regulator) if cell_bytes > 0 => regulator.consume_cell(cell_bytes),
            Some(regulator) => regulator.cancel_cell(now),
            None => {}
        }
        if state.timing.is_none() {
            self.best_effort.advance_class(class_id, best_effort_bytes, next.map(|head| head.cost));
        }
        self.conforming[usize::from(state.timing.is_none())].cancel(class_id);
        self.eligible.cancel(class_id);
        self.ineligible.cancel(class_id);
        if let Some(head) = next {
            self.insert_head(class_id, head, now);
        }
    }
}

impl Discipline for Edd {
    fn activate(&mut self, class_id: ClassId, head: &Head, now: Time) {
        let state = &mut self.classes[class_id as usize];
        if state.timing.is_none() {
            self.best_effort.activate_class(class_id, head.cost);
            if let Some(regulator) = &mut state.regulator {
                regulator.restart_at(now);
            }
        }
        self.insert_head(class_id, head, now);
    }

    fn peek(&mut self, now: Time) -> Decision {
        while let Some(class_id) = self.ineligible.pop_due(now) {
            self.make_eligible(class_id, now);
        }
        let earliest = self.eligible.first();
        if let Some((class_id, _)) = earliest.filter(|&(_, due)| due < now) {
            return Decision::Late(class_id);
        }
        let cell = self.conforming[0].first().or_else(|| self.conforming[1].first());
        self.is_cell_selected = cell.is_some();
        let class_id = cell.or(earliest).map(|(class_id, _)| class_id).or_else(|| self.best_effort.peek());
        Decision::send_or_wait(class_id, self.ineligible.next_time())
    }

    fn dequeued(&mut self, class_id: ClassId, cost: u32, next: Option<&Head>, now: Time) {
        self.advance_class(class_id, if self.is_cell_selected { [cost, 0] } else { [0, cost] }, next, now);
    }

    fn head_dropped(&mut self, class_id: ClassId, next: Option<&Head>, now: Time) {
        self.advance_class(class_id, [0, 0], next, now);
    }

    fn set_weight(&mut self, class_id: ClassId, weight: f64, _: &Weights) {
        self.best_effort.set_weight(class_id, weight);
    }
}
