//! Packet scheduling disciplines, class trees, and what they guarantee.
//!
//! A [`Discipline`] decides which class sends next. It holds no packets and no queues: it receives the [`Head`] of
//! each backlogged class, and returns a [`Decision`]. So one implementation schedules either the classes of a port
//! or the children of a class, and can be replaced while packets are queued.
//!
//! A discipline is built from a [`Level`]: a [`Link`], and the [`ClassSpec`]s that compete for it. Its
//! [`Definition`] gives its name, the keys that it reads and its [`Guarantee`]s, and a [`Scheduler`] is a handle
//! to that. [`Scheduler::register`] adds a discipline from another crate, as `examples/sfq` does.
//!
//! Where a comment cites "the thesis", it means the dissertation that docs/disciplines.md names, by chapter or equation.
//! Those citations are for checking the code against it, and none is needed to follow the code.
//!
//! ```
//! use fairswitch_sched::{ClassSpec, Decision, Discipline, Head, Level, Link, Scheduler};
//! use fairswitch_units::{Rate, Time};
//!
//! let link = Link::ethernet(Rate(100_000_000));
//! let classes = [1.0, 2.0].map(|weight| ClassSpec::with_weight(weight, &link));
//! let scheduler: Scheduler = "drr".parse()?;
//! let level = Level::new(link, &classes);
//! assert_eq!(scheduler.compute_guarantees(&level)[1].rate, Rate(66_666_666));
//!
//! // Both classes stay backlogged with full frames, and the second gets two turns for each of the first's.
//! let mut drr = scheduler.build(&level);
//! let head = Head::with_cost(link.full_frame_cost);
//! let now = Time::ZERO;
//! drr.activate(0, &head, now);
//! drr.activate(1, &head, now);
//! for expected in [0, 1, 1, 0, 1, 1] {
//!     assert_eq!(drr.peek(now), Decision::Send(expected));
//!     drr.dequeued(expected, head.cost, Some(&head), now);
//! }
//! # Ok::<(), String>(())
//! ```

#![deny(unsafe_code)]

mod algorithms;
mod definition;
mod demand;
mod discipline;
mod disciplines;
mod guarantee;
mod guarantee_formulas;
mod level;
pub mod parts;
mod quantum;
mod scheduler;
mod shared_specs;
mod spec;
mod tree;
mod weights;

pub use crate::{
    definition::{Definition, Key, Keys, Nesting},
    discipline::{ArrivalAware, ChannelAware, ClassId, Decision, Discipline, Head, Turn, Upcoming},
    disciplines::{AnyDiscipline, weight_zero_last},
    guarantee::{Guarantee, GuaranteeLimitation},
    level::Level,
    scheduler::Scheduler,
    spec::{Backlog, ClassSpec, Contract, Link, Timing},
    weights::{MAX_WEIGHT_RATIO, Weights},
};
use crate::{
    discipline::CLASS_ID_BITS,
    quantum::QuantumScale,
    spec::CEILING_TICK,
    weights::{INITIAL_TAG, compute_finish_key},
};
// For the other crates of this workspace only.
#[doc(hidden)]
pub use crate::{
    demand::{DemandBound, DemandOverload, find_overloads},
    disciplines::DisciplineVisitor,
    shared_specs::{ClassSpecSource, SharedClassSpecs},
    spec::MAX_CATCH_UP,
    tree::{Branch, Family, Gauge, Part, Service, Sharing, Tier, Tree},
};
