//! The [`Definition`] of each discipline in this crate. The algorithms' files do not depend on this one.

use super::{
    drr::{self, Drr},
    edd::{self, Edd, EddVariant},
    ewfq::{self, Ewfq, SlotPlacement},
    ewrr::{self, Ewrr},
    fifo::{self, Fifo, SingleClassFifo},
    gated::{self, Dmgfq, JitterLevels, Mgfq, Wdfq, guarantees::ServiceOrder},
    gfq::{self, Gfq},
    priority::{self, Priority},
    priority_fifo::PriorityFifo,
    rcsp::{self, Rcsp},
    rpq::{ArrivalPosition, Rpq},
    scfq::{self, Scfq},
    stop_and_go::{self, StopAndGo},
    wf2q_plus::{self, Wf2qPlus},
    wfq::{self, Wfq},
    wireless::{
        cif_q::{self, CifQ},
        csdp::Csdp,
        elf::{self, Elf},
        iwfq::{self, Iwfq},
    },
    wrr,
};
use crate::{
    AnyDiscipline, Definition, Key, Keys, Nesting, QuantumScale, algorithms::ResidualAllocator, quantum,
    weight_zero_last,
};

/// All disciplines of this crate, in display order.
pub(crate) const BUILT_IN: &[&Definition] = &[
    &FIFO,
    &PRIORITY,
    &WRR,
    &DRR,
    &EWRR,
    &WFQ,
    &WF2Q,
    &WF2Q_PLUS,
    &SCFQ,
    &EWFQ,
    &EWFQ_ENHANCED,
    &GFQ,
    &EDD,
    &JEDD,
    &PRIORITY_JEDD,
    &STOP_AND_GO,
    &RCSP,
    &MGFQ,
    &DMGFQ,
    &PRIORITY_FIFO,
    &WDFQ,
    &GWDFQ,
    &IWFQ,
    &CSDP,
    &ELF,
    &CIF_Q,
    &RPQ,
    &RPQ_PLUS,
    &DFQ,
];

/// One discipline for each common use case in docs/disciplines.md.
pub(crate) const RECOMMENDED: &[&Definition] = &[&PRIORITY, &DRR, &WF2Q_PLUS, &GFQ, &DMGFQ, &GWDFQ];

const FIFO: Definition = Definition {
    name: "fifo",
    summary: "Arrival order; no class is protected from another",
    build: |level| {
        if level.class_count() == 1 { SingleClassFifo::default().into() } else { Fifo::new(level).into() }
    },
    guarantees: fifo::compute_guarantees,
    ..Definition::BUILT_IN
};

pub(crate) const PRIORITY: Definition = Definition {
    name: "priority",
    summary: "Strict priority, drr among equals; a busy class starves those below it",
    reads: Keys::of(&[Key::Priority, Key::Weight, Key::Quantum]),
    build: |level| Priority::new(level).into(),
    guarantees: priority::compute_guarantees,
    turns: quantum::compute_class_quanta,
    has_rounds: true,
    nesting: Nesting::Allowed,
    ..Definition::BUILT_IN
};

const WRR: Definition = Definition {
    name: "wrr",
    summary: "Shares in packets, so a class with larger packets gets more bytes",
    reads: Keys::of(&[Key::Weight]),
    build: |level| weight_zero_last(level, AnyDiscipline::boxed(Drr::<true>::new(level))),
    guarantees: wrr::compute_guarantees,
    turns: |level| {
        let quantum = QuantumScale::in_packets(level);
        level.each_weight().map(|weight| quantum.compute_quantum(weight) * level.largest()).collect()
    },
    nesting: Nesting::Refused("it counts packets, so a parent's share would depend on its children's sizes"),
    ..Definition::BUILT_IN
};

pub(crate) const DRR: Definition = Definition {
    name: "drr",
    summary: "Shares in bytes, at constant cost; a class waits up to a round of all the others",
    reads: Keys::of(&[Key::Weight, Key::Quantum]),
    build: |level| weight_zero_last(level, <Drr>::new(level).into()),
    guarantees: drr::compute_guarantees,
    turns: quantum::compute_class_quanta,
    has_rounds: true,
    nesting: Nesting::Allowed,
    can_be_split: true,
    ..Definition::BUILT_IN
};

const EWRR: Definition = Definition {
    name: "ewrr",
    summary: "Shares in bytes; a class that was idle may send up to its `burst` at once",
    reads: Keys::of(&[Key::Weight, Key::Quantum, Key::Burst]),
    build: |level| weight_zero_last(level, Ewrr::new(level).into()),
    guarantees: ewrr::compute_guarantees,
    turns: quantum::compute_class_quanta,
    has_rounds: true,
    nesting: Nesting::Allowed,
    can_be_split: true,
    ..Definition::BUILT_IN
};

const WFQ: Definition = Definition {
    name: "wfq",
    summary: "Exact fair queueing: a packet ends at most one largest packet later than under fluid GPS",
    reads: Keys::of(&[Key::Weight]),
    build: |level| weight_zero_last(level, AnyDiscipline::boxed(Wfq::<false>::new(level))),
    guarantees: wfq::compute_guarantees,
    nesting: Nesting::Refused("it follows a fluid model of a link of fixed rate, and a parent's rate varies"),
    ..Definition::BUILT_IN
};

const WF2Q: Definition = Definition {
    name: "wf2q",
    summary: "As wfq, and a packet never starts before GPS starts it, so a heavy class is not bunched",
    build: |level| weight_zero_last(level, AnyDiscipline::boxed(Wfq::<true>::new(level))),
    ..WFQ
};

const WF2Q_PLUS: Definition = Definition {
    name: "wf2q+",
    summary: "wf2q's fairness and delay at a fraction of its cost: the one to choose for weights",
    reads: Keys::of(&[Key::Weight]),
    build: |level| weight_zero_last(level, Wf2qPlus::new(level).into()),
    guarantees: wf2q_plus::compute_guarantees,
    nesting: Nesting::Allowed,
    can_be_split: true,
    ..Definition::BUILT_IN
};

const SCFQ: Definition = Definition {
    name: "scfq",
    summary: "Fair queueing by finish tags, self-clocked; a packet may wait for one of every other class",
    reads: Keys::of(&[Key::Weight]),
    build: |level| weight_zero_last(level, Scfq::new(level).into()),
    guarantees: scfq::compute_guarantees,
    nesting: Nesting::Allowed,
    can_be_split: true,
    ..Definition::BUILT_IN
};

const EWFQ: Definition = Definition {
    name: "ewfq",
    summary: "Shares in bytes, evenly spaced, from a service order that is built beforehand by stamps",
    reads: Keys::of(&[Key::Weight, Key::Quantum]),
    build: |level| weight_zero_last(level, Ewfq::new(level, SlotPlacement::Sorted).into()),
    guarantees: |level| ewfq::compute_guarantees(level, SlotPlacement::Sorted),
    turns: |level| vec![quantum::compute_slot_bytes(level); level.class_count()],
    sets_weights: false,
    nesting: Nesting::Refused(
        "it precomputes a whole cycle for each set of weights, which is too costly for every parent",
    ),
    ..Definition::BUILT_IN
};

const EWFQ_ENHANCED: Definition = Definition {
    name: "ewfq-enhanced",
    summary: "As ewfq, with each packet in the free slot nearest its stamp, heaviest class first",
    build: |level| weight_zero_last(level, Ewfq::new(level, SlotPlacement::Nearest).into()),
    guarantees: |level| ewfq::compute_guarantees(level, SlotPlacement::Nearest),
    ..EWFQ
};

pub(crate) const GFQ: Definition = Definition {
    name: "gfq",
    summary: "Each class its `min_rate`, and the rest by weight; granted by period, at constant cost",
    reads: Keys::of(&[Key::MinRate, Key::Weight, Key::Period]),
    build: |level| Gfq::new(level).into(),
    guarantees: gfq::compute_guarantees,
    turns: ResidualAllocator::compute_max_quotas,
    nesting: Nesting::Allowed,
    can_be_split: true,
    ..Definition::BUILT_IN
};

const EDD: Definition = Definition {
    name: "edd",
    summary: "Earliest deadline first, deadlines spaced by the contract; nothing is held back, so no jitter bound",
    reads: Keys::of(&[Key::Delay, Key::MinRate, Key::Burst, Key::Weight]),
    build: |level| AnyDiscipline::boxed(Edd::new(level, EddVariant::Delay)),
    // Any packet with a deadline goes before one without.
    guarantees: |level| {
        let has_deadlines = level.count_real_time_classes() > 0;
        level.compute_deadline_guarantees(|class| class.timing.is_some() || !has_deadlines)
    },
    turns: quantum::compute_class_quanta,
    has_rounds: true,
    nesting: Nesting::NEEDS_DEADLINES,
    ..Definition::BUILT_IN
};

const JEDD: Definition = Definition {
    name: "jedd",
    summary: "Holds a packet until its jitter window opens, then earliest deadline first; a flood hurts everyone",
    reads: Keys::of(&[Key::Delay, Key::Jitter, Key::Weight]),
    build: |level| AnyDiscipline::boxed(Edd::new(level, EddVariant::Jitter)),
    guarantees: |level| edd::compute_unprotected_guarantees(level, None),
    turns: quantum::compute_class_quanta,
    has_rounds: true,
    nesting: Nesting::NEEDS_DEADLINES,
    ..Definition::BUILT_IN
};

const PRIORITY_JEDD: Definition = Definition {
    name: "priority-jedd",
    summary: "jedd with conforming packets first; keeps contracts, but the excess is not shared by weight",
    reads: Keys::of(&[Key::Delay, Key::Jitter, Key::MinRate, Key::Burst, Key::Weight]),
    build: |level| AnyDiscipline::boxed(Edd::new(level, EddVariant::PriorityJitter)),
    guarantees: |level| level.compute_deadline_guarantees(|_| true),
    turns: quantum::compute_class_quanta,
    has_rounds: true,
    nesting: Nesting::NEEDS_DEADLINES,
    ..Definition::BUILT_IN
};

const STOP_AND_GO: Definition = Definition {
    name: "stop-and-go",
    summary: "What arrives in one period leaves in the next, so traffic keeps its shape; no class is protected",
    reads: Keys::of(&[Key::Period]),
    build: |level| AnyDiscipline::boxed(StopAndGo::new(level)),
    guarantees: stop_and_go::compute_guarantees,
    is_work_conserving: false,
    ..Definition::BUILT_IN
};

const RCSP: Definition = Definition {
    name: "rcsp",
    summary: "Holds each class to its contract, then strict priority; what a class does not reserve it does not get",
    reads: Keys::of(&[Key::MinRate, Key::Burst, Key::Priority]),
    build: |level| AnyDiscipline::boxed(Rcsp::new(level)),
    guarantees: rcsp::compute_guarantees,
    is_work_conserving: false,
    ..Definition::BUILT_IN
};

const MGFQ: Definition = Definition {
    name: "mgfq",
    summary: "jedd's delay and jitter bounds from rotating FIFOs, at constant cost; a flood hurts everyone",
    reads: Keys::of(&[Key::Delay, Key::Jitter, Key::Period, Key::Frames, Key::Weight]),
    build: |level| <Mgfq>::new(level).into(),
    guarantees: |level| edd::compute_unprotected_guarantees(level, Some(level.link.period)),
    turns: quantum::compute_class_quanta,
    has_rounds: true,
    nesting: Nesting::NEEDS_DEADLINES,
    ..Definition::BUILT_IN
};

pub(crate) const DMGFQ: Definition = Definition {
    name: "dmgfq",
    summary: "Delay and jitter bounds, `min_rate`, and the rest by weight; a conforming class loses nothing to others",
    reads: Keys::of(&[
        Key::Delay,
        Key::Jitter,
        Key::MinRate,
        Key::Burst,
        Key::Weight,
        Key::Period,
        Key::Protection,
        Key::Frames,
    ]),
    build: |level| Dmgfq::new(level).into(),
    guarantees: |level| gated::guarantees::compute_guarantees(level, ServiceOrder::ContractsFirst),
    turns: ResidualAllocator::compute_max_quotas,
    nesting: Nesting::NEEDS_DEADLINES,
    ..Definition::BUILT_IN
};

const PRIORITY_FIFO: Definition = Definition {
    name: "priority-fifo",
    summary: "Conforming packets in order of arrival, then the rest; skips bad channels, and repays nothing",
    reads: Keys::of(&[Key::MinRate, Key::Burst, Key::RetryPeriod]),
    build: |level| AnyDiscipline::boxed(PriorityFifo::new(level)),
    guarantees: |level| level.compute_deadline_guarantees(|_| true),
    ..Definition::BUILT_IN
};

const WDFQ: Definition = Definition {
    name: "wdfq",
    summary: "`min_rate` and weights over channels that fail: a bad channel lends its share, and is repaid; two real-time groups",
    reads: Keys::of(&[
        Key::Delay,
        Key::Jitter,
        Key::MinRate,
        Key::Burst,
        Key::Weight,
        Key::Period,
        Key::Channel,
        Key::CreditLimit,
        Key::RetryPeriod,
    ]),
    build: |level| Wdfq::<false>::new(level).into(),
    guarantees: |level| gated::guarantees::compute_guarantees(level, ServiceOrder::ByGroup),
    turns: ResidualAllocator::compute_max_quotas,
    nesting: Nesting::NEEDS_DEADLINES,
    ..Definition::BUILT_IN
};

pub(crate) const GWDFQ: Definition = Definition {
    name: "gwdfq",
    summary: "As wdfq, with any number of jitter levels served earliest first",
    reads: Keys::of(&[
        Key::Delay,
        Key::Jitter,
        Key::MinRate,
        Key::Burst,
        Key::Weight,
        Key::Period,
        Key::Protection,
        Key::Channel,
        Key::CreditLimit,
        Key::RetryPeriod,
    ]),
    build: |level| Wdfq::<true>::new(level).into(),
    guarantees: |level| gated::guarantees::compute_guarantees(level, ServiceOrder::ByDeadline),
    ..WDFQ
};

const IWFQ: Definition = Definition {
    name: "iwfq",
    summary: "wfq on good channels; after an outage the lagging class has the link until it has caught up",
    reads: Keys::of(&[Key::Weight, Key::CreditLimit, Key::RetryPeriod]),
    build: |level| weight_zero_last(level, AnyDiscipline::boxed(Iwfq::new(level))),
    guarantees: iwfq::compute_guarantees,
    nesting: Nesting::NEEDS_CHANNELS,
    ..Definition::BUILT_IN
};

const CSDP: Definition = Definition {
    name: "csdp",
    summary: "drr among the classes whose channels are good: a bad channel blocks nobody, and nothing is repaid",
    reads: Keys::of(&[Key::Weight, Key::Quantum, Key::RetryPeriod]),
    build: |level| weight_zero_last(level, AnyDiscipline::boxed(Csdp::new(level))),
    // For the other classes, a suspended class is equivalent to an idle one.
    guarantees: drr::compute_guarantees,
    turns: quantum::compute_class_quanta,
    has_rounds: true,
    nesting: Nesting::NEEDS_CHANNELS,
    ..Definition::BUILT_IN
};

pub(crate) const ELF: Definition = Definition {
    name: "elf",
    summary: "A class whose tries fail gets more link time to keep its outcome, up to `power_factor` times its weight",
    reads: Keys::of(&[Key::Weight, Key::PowerFactor, Key::RetryPeriod]),
    build: |level| weight_zero_last(level, AnyDiscipline::boxed(Elf::new(level))),
    guarantees: elf::compute_guarantees,
    nesting: Nesting::NEEDS_CHANNELS,
    ..Definition::BUILT_IN
};

pub(crate) const CIF_Q: Definition = Definition {
    name: "cif-q",
    summary: "Repays in full what a bad channel has missed, while each class that gained keeps its `lead_share`",
    reads: Keys::of(&[Key::Weight, Key::LeadShare, Key::RetryPeriod]),
    build: |level| weight_zero_last(level, AnyDiscipline::boxed(CifQ::new(level))),
    guarantees: cif_q::compute_guarantees,
    nesting: Nesting::NEEDS_CHANNELS,
    ..Definition::BUILT_IN
};

const RPQ: Definition = Definition {
    name: "rpq",
    summary: "Nearly earliest deadline first, from rotating FIFOs; an urgent packet can wait behind older ones",
    reads: Keys::of(&[Key::Delay, Key::Period, Key::Weight]),
    build: |level| AnyDiscipline::boxed(Rpq::new(level, ArrivalPosition::BehindRotated)),
    guarantees: |level| edd::compute_unprotected_guarantees(level, None),
    turns: quantum::compute_class_quanta,
    has_rounds: true,
    // Both the arrival and the `delay` are rounded down.
    periods_lost: 2,
    nesting: Nesting::NEEDS_DEADLINES,
    ..Definition::BUILT_IN
};

const RPQ_PLUS: Definition = Definition {
    name: "rpq+",
    summary: "As rpq, with a second FIFO at each level, so that an urgent packet goes ahead of older ones",
    build: |level| AnyDiscipline::boxed(Rpq::new(level, ArrivalPosition::AheadOfRotated)),
    ..RPQ
};

const DFQ: Definition = Definition {
    name: "dfq",
    summary: "mgfq's bounds from a set of FIFOs for each jitter level; within a period the tightest level goes first",
    reads: Keys::of(&[Key::Delay, Key::Jitter, Key::Period, Key::Weight]),
    build: |level| AnyDiscipline::boxed(Mgfq::<JitterLevels>::new(level)),
    ..MGFQ
};
