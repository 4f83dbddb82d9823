//! Holds a discipline of any type, and calls the common ones without dynamic dispatch.

use fairswitch_units::Time;

use super::{
    drr::Drr, ewfq::Ewfq, ewrr::Ewrr, fifo, gated, gfq::Gfq, priority::Priority, scfq::Scfq,
    wf2q_plus::Wf2qPlus,
};
use crate::{ArrivalAware, ChannelAware, ClassId, Decision, Discipline, Head, Tree, Turn, Upcoming, Weights};

/// An operation that is monomorphized for each discipline type, such as a loop over a burst.
pub trait DisciplineVisitor: Sized {
    /// The operation's result.
    type Output;

    /// Runs the operation on `discipline`.
    fn visit<D: Discipline + ?Sized>(self, discipline: &mut D) -> Self::Output;

    /// Runs the operation on `tree`. Override this to use [`Tree::visit_siblings`].
    #[inline(always)]
    fn visit_tree(self, tree: &mut Tree) -> Self::Output {
        self.visit(tree)
    }
}

/// A discipline of any type.
///
/// Its [`Discipline`] methods use static dispatch for the disciplines that can be in a tree.
/// [`AnyDiscipline::visit`] dispatches once for a whole burst, and covers more types statically. All other types use
/// dynamic dispatch.
pub struct AnyDiscipline(DisciplineVariant);

/// Defines `DisciplineVariant`, with the `inline` types stored by value and the `boxed` types on the heap, and the
/// conversions and accessors of [`AnyDiscipline`] that match on it.
macro_rules! define_variants {
    (inline: $($inline:ident($inline_type:ty)),*; boxed: $($boxed:ident($boxed_type:ty)),* $(,)?) => {
        enum DisciplineVariant {
            $($inline($inline_type),)*
            $($boxed(Box<$boxed_type>),)*
            Tree(Box<Tree>),
            Other(Box<dyn Discipline>),
        }

        $(impl From<$inline_type> for AnyDiscipline {
            fn from(discipline: $inline_type) -> Self {
                Self(DisciplineVariant::$inline(discipline))
            }
        })*

        $(impl From<$boxed_type> for AnyDiscipline {
            fn from(discipline: $boxed_type) -> Self {
                Self(DisciplineVariant::$boxed(Box::new(discipline)))
            }
        })*

        impl AnyDiscipline {
            /// Calls `visitor` with the discipline as its concrete type.
            #[inline(always)]
            pub fn visit<V: DisciplineVisitor>(&mut self, visitor: V) -> V::Output {
                match &mut self.0 {
                    $(DisciplineVariant::$inline(discipline) => visitor.visit(discipline),)*
                    $(DisciplineVariant::$boxed(discipline) => visitor.visit(&mut **discipline),)*
                    DisciplineVariant::Tree(tree) => visitor.visit_tree(tree),
                    DisciplineVariant::Other(discipline) => visitor.visit(&mut **discipline),
                }
            }

            /// Returns the discipline as a trait object, for calls outside the fast path.
            pub fn as_dyn(&self) -> &dyn Discipline {
                match &self.0 {
                    $(DisciplineVariant::$inline(discipline) => discipline,)*
                    $(DisciplineVariant::$boxed(discipline) => &**discipline,)*
                    DisciplineVariant::Tree(tree) => &**tree,
                    DisciplineVariant::Other(discipline) => &**discipline,
                }
            }

            /// Returns the discipline as a mutable trait object, for calls outside the fast path.
            pub fn as_dyn_mut(&mut self) -> &mut dyn Discipline {
                match &mut self.0 {
                    $(DisciplineVariant::$inline(discipline) => discipline,)*
                    $(DisciplineVariant::$boxed(discipline) => &mut **discipline,)*
                    DisciplineVariant::Tree(tree) => &mut **tree,
                    DisciplineVariant::Other(discipline) => &mut **discipline,
                }
            }
        }
    };
}

define_variants! {
    inline: Drr(Drr), Priority(Priority), Ewrr(Ewrr);
    boxed: Wf2qPlus(Wf2qPlus), Scfq(Scfq), Gfq(Gfq),
        SingleClassFifo(fifo::SingleClassFifo), Fifo(fifo::Fifo), Ewfq(Ewfq), Mgfq(gated::Mgfq), Dmgfq(gated::Dmgfq),
        Wdfq(gated::Wdfq<false>), Gwdfq(gated::Wdfq<true>),
}

impl From<Tree> for AnyDiscipline {
    fn from(tree: Tree) -> Self {
        Self(DisciplineVariant::Tree(Box::new(tree)))
    }
}

/// Evaluates `$call` on the discipline in `$any`. DRR, the default, is tested first and is the only inlined case,
/// which keeps a tree's loops short. The other cases get a copy of the `copying` argument, so that the original can
/// stay in registers.
macro_rules! dispatch {
    ($any:expr, $discipline:ident => $call:expr, $dynamic:ident $(, $mutable:tt)? $(; copying $head:ident = $copy:expr)?) => {{
        #[inline(never)]
        fn call_out_of_line<T>(call: impl FnOnce() -> T) -> T {
            call()
        }
        match &$($mutable)? $any.0 {
            DisciplineVariant::Drr($discipline) => $call,
            _ => {
                $(let $head = $copy;)?
                call_out_of_line(move || match &$($mutable)? $any.0 {
                    DisciplineVariant::Priority($discipline) => $call,
                    DisciplineVariant::Ewrr($discipline) => $call,
                    DisciplineVariant::Wf2qPlus($discipline) => $call,
                    DisciplineVariant::Scfq($discipline) => $call,
                    DisciplineVariant::Gfq($discipline) => $call,
                    _ => {
                        let $discipline = $any.$dynamic();
                        $call
                    }
                })
            }
        }
    }};
}

impl AnyDiscipline {
    /// Wraps `discipline`, which is then called by dynamic dispatch.
    pub fn boxed(discipline: impl Discipline + 'static) -> Self {
        Self(DisciplineVariant::Other(Box::new(discipline)))
    }

    /// Returns the discipline as a tree, if it is one.
    #[inline(always)]
    pub fn as_tree_mut(&mut self) -> Option<&mut Tree> {
        if let DisciplineVariant::Tree(tree) = &mut self.0 { Some(tree) } else { None }
    }

    #[inline(always)]
    pub(crate) fn as_drr_mut(&mut self) -> Option<&mut Drr> {
        if let DisciplineVariant::Drr(drr) = &mut self.0 { Some(drr) } else { None }
    }

    /// Returns whether [`Discipline::turn`] on `self` can allow more than one packet.
    #[inline(always)]
    pub(crate) fn has_multi_packet_quota(&self) -> bool {
        matches!(self.0, DisciplineVariant::Drr(_) | DisciplineVariant::Priority(_))
    }

    /// Copies the state of the ceilings (`max_rate` shapers) of `class_id` and its ancestors from `old`, which this
    /// discipline replaces. Does nothing unless both are trees. Call this before the class is activated.
    pub fn inherit_ceiling_state(&mut self, class_id: ClassId, old: &AnyDiscipline, now: Time) {
        if let (DisciplineVariant::Tree(new), DisciplineVariant::Tree(old)) = (&mut self.0, &old.0) {
            new.inherit(class_id, old, now);
        }
    }
}

impl Discipline for AnyDiscipline {
    #[inline(always)]
    fn activate(&mut self, class_id: ClassId, head: &Head, now: Time) {
        dispatch!(self, discipline => discipline.activate(class_id, head, now), as_dyn_mut, mut; copying head = &{ *head })
    }

    #[inline(always)]
    fn peek(&mut self, now: Time) -> Decision {
        dispatch!(self, discipline => discipline.peek(now), as_dyn_mut, mut)
    }

    #[inline(always)]
    fn turn(&self, class_id: ClassId, now: Time) -> Turn {
        match &self.0 {
            DisciplineVariant::Drr(discipline) => discipline.turn(class_id, now),
            DisciplineVariant::Priority(discipline) => discipline.turn(class_id, now),
            _ => Turn::ONE_PACKET,
        }
    }

    #[inline(always)]
    fn dequeued(&mut self, class_id: ClassId, cost: u32, next: Option<&Head>, now: Time) {
        let copy;
        dispatch!(self, discipline => discipline.dequeued(class_id, cost, next, now), as_dyn_mut, mut; copying next = {
            copy = next.copied();
            copy.as_ref()
        })
    }

    #[inline(always)]
    fn predict(&mut self, ahead: usize) -> Option<ClassId> {
        dispatch!(self, discipline => discipline.predict(ahead), as_dyn_mut, mut)
    }

    #[inline(always)]
    fn foresee(&mut self, turn_count: usize, hints: &mut Upcoming) {
        dispatch!(self, discipline => discipline.foresee(turn_count, hints), as_dyn_mut, mut)
    }

    #[inline(always)]
    fn prefetch(&self, class_id: ClassId) {
        dispatch!(self, discipline => discipline.prefetch(class_id), as_dyn)
    }

    #[inline(always)]
    fn is_reserved(&self) -> bool {
        dispatch!(self, discipline => discipline.is_reserved(), as_dyn)
    }

    fn head_dropped(&mut self, class_id: ClassId, next: Option<&Head>, now: Time) {
        self.as_dyn_mut().head_dropped(class_id, next, now);
    }

    fn set_weight(&mut self, class_id: ClassId, weight: f64, weights: &Weights) {
        self.as_dyn_mut().set_weight(class_id, weight, weights);
    }

    fn arrival_aware(&mut self) -> Option<&mut dyn ArrivalAware> {
        self.as_dyn_mut().arrival_aware()
    }

    fn channel_aware(&mut self) -> Option<&mut dyn ChannelAware> {
        self.as_dyn_mut().channel_aware()
    }

    fn credit(&self, class_id: ClassId) -> i64 {
        self.as_dyn().credit(class_id)
    }
}
