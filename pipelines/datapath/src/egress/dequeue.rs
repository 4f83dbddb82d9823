//! Takes a burst out of the queues, in the order that the discipline chooses.
//!
//! The loop is compiled once for each common discipline, so a burst costs one choice among them and no packet an
//! indirect call. It leaves late packets and failed channels to the slower loop around it.

use fairswitch_sched::{
    AnyDiscipline, ArrivalAware, ClassId, Decision, Discipline, DisciplineVisitor, Head, Service, Tree, Turn,
};
use fairswitch_units::Time;

use super::{
    batch::Batch,
    drops::{drop_queued, purge},
    queues::{Chosen, Queues},
    shaper::{Budget, Shaper},
};
use crate::packet::{BURST_SIZE, DropReason, Packet};

/// After a stall a whole buffer can be late. So many packets are lost at a time, to keep the lcore's
/// other ports going.
const MOST_LOST: usize = 8 * BURST_SIZE;

/// Fills the empty batch `out` with what may start at `now`, by way of `chosen`, and returns when to call again.
#[inline(never)]
pub(super) fn dequeue<P: Packet>(
    queues: &mut Queues<P>,
    discipline: &mut AnyDiscipline,
    shaper: &mut Shaper,
    (chosen, out): (&mut Chosen, &mut Batch<P>),
    now: Time,
) -> Time {
    let (mut budget, mut waits_until) = (shaper.resume(now), None);
    chosen.begin(queues);
    for _ in 0..MOST_LOST {
        match discipline.visit(Serve { queues, chosen, budget: &mut budget, now }) {
            Decision::Late(class_id) => drop_queued(
                discipline,
                queues,
                class_id,
                queues.classes[class_id].head,
                DropReason::Late,
                now,
            ),
            Decision::Send(class_id) => budget.spend(fail(queues, discipline, class_id, now)),
            Decision::Wait(until) => {
                waits_until = Some(until);
                break;
            }
            Decision::Idle => break,
        }
    }
    queues.collect(chosen, out);
    queues.free_dropped();
    let waits_until =
        if queues.packets as usize == out.packets.len() { Some(Time::NEVER) } else { waits_until };
    shaper.finish(budget, waits_until.is_some());
    waits_until.unwrap_or(shaper.free_at().max(now))
}

/// Adds to `chosen` until something stops it, and says what: `Send` if that class's channel is bad, and `Idle` also if
/// the burst or the link is full.
struct Serve<'a, P> {
    queues: &'a mut Queues<P>,
    chosen: &'a mut Chosen,
    budget: &'a mut Budget,
    now: Time,
}

impl<P: Packet> DisciplineVisitor for Serve<'_, P> {
    type Output = Decision;

    #[inline(always)]
    fn visit<D: Discipline + ?Sized>(self, discipline: &mut D) -> Decision {
        let Serve { queues, chosen, budget, now } = self;
        if queues.policy.aqm.is_some() || queues.is_uncertain() {
            serve::<P, D, true, false>(queues, discipline, chosen, budget, now, |_, _, _| false)
        } else if queues.has_fresh_backlog() {
            serve::<P, D, false, true>(queues, discipline, chosen, budget, now, |_, _, _| false)
        } else {
            serve::<P, D, false, false>(queues, discipline, chosen, budget, now, |_, _, _| false)
        }
    }

    #[inline(always)]
    fn visit_tree(self, tree: &mut Tree) -> Decision {
        let Serve { queues, chosen, budget, now } = self;
        if queues.policy.aqm.is_some() || queues.is_uncertain() {
            serve::<P, _, true, false>(queues, tree, chosen, budget, now, |tree, class_id, sender| {
                tree.visit_siblings(class_id, sender, now)
            })
        } else {
            serve::<P, _, false, false>(queues, tree, chosen, budget, now, |tree, class_id, sender| {
                tree.visit_siblings(class_id, sender, now)
            })
        }
    }
}

/// Takes packets off their queues for one burst. Without `HAS_EXTRAS`, the port has no AQM, video or channels.
struct Sender<'a, P, const HAS_EXTRAS: bool> {
    queues: &'a mut Queues<P>,
    chosen: &'a mut Chosen,
    budget: Budget,
    now: Time,
}

impl<P: Packet, const HAS_EXTRAS: bool> Sender<'_, P, HAS_EXTRAS> {
    /// Chooses the packets of a class's `turn`, and returns their cost. AQM tells an `aware` discipline of those that it drops.
    #[inline(always)]
    fn take(&mut self, class_id: ClassId, turn: Turn, aware: Option<&mut (dyn ArrivalAware + '_)>) -> u32 {
        let sent = if HAS_EXTRAS && self.queues.policy.aqm.is_some() {
            self.queues.choose_with_aqm(aware, class_id, turn, self.chosen, self.now)
        } else {
            self.queues.choose(class_id, turn, self.chosen)
        };
        self.budget.spend(sent);
        sent
    }
}

impl<P: Packet, const HAS_EXTRAS: bool> Service for Sender<'_, P, HAS_EXTRAS> {
    #[inline(always)]
    fn is_full(&self) -> bool {
        self.chosen.is_full() || self.budget.is_spent()
    }

    #[inline(always)]
    fn prefetch(&self, class_id: ClassId) {
        self.queues.prefetch_class::<HAS_EXTRAS>(class_id);
    }

    #[inline(always)]
    fn send(&mut self, class_id: ClassId, turn: Turn) -> (u32, Option<Head>) {
        (self.take(class_id, self.budget.limit(turn), None), self.queues.head(class_id))
    }
}

/// The loop itself. If the port `IS_FRESH`, it has next to no backlog. `visit` may serve the class that was chosen together
/// with its siblings, and says whether it has.
#[inline(never)]
fn serve<P: Packet, D: Discipline + ?Sized, const HAS_EXTRAS: bool, const IS_FRESH: bool>(
    queues: &mut Queues<P>,
    discipline: &mut D,
    chosen: &mut Chosen,
    budget: &mut Budget,
    now: Time,
    visit: impl Fn(&mut D, ClassId, &mut Sender<P, HAS_EXTRAS>) -> bool,
) -> Decision {
    let (is_uncertain, is_cold) =
        (HAS_EXTRAS && queues.is_uncertain(), !IS_FRESH && queues.has_cold_backlog());
    let (before, mut sender) = (chosen.count, Sender { queues, chosen, budget: *budget, now });
    let stop = loop {
        if sender.is_full() {
            break Decision::Idle;
        }
        let decision = discipline.peek(now);
        let Decision::Send(class_id) = decision else { break decision };
        if is_uncertain && !try_channel(sender.queues, class_id, now) {
            break decision;
        }
        // On a port with little backlog most queues hold one packet, and asking for a turn would only take time.
        let is_alone = !is_cold && sender.queues.classes[class_id].has_one_packet();
        if IS_FRESH && is_alone {
            let sent = sender.queues.choose_only(class_id, sender.chosen);
            sender.budget.spend(sent);
            discipline.dequeued(class_id, sent, None, now);
            continue;
        }
        let is_single = is_uncertain || is_alone;
        if !is_single && visit(discipline, class_id, &mut sender) {
            continue;
        }
        let mut turn = if is_single { Turn::ONE_PACKET } else { discipline.turn(class_id, now) };
        if turn != Turn::ONE_PACKET {
            turn = sender.budget.limit(turn);
        } else if is_cold {
            sender.queues.look_near::<D, HAS_EXTRAS>(discipline);
        }
        let sent = sender.take(class_id, turn, discipline.arrival_aware());
        discipline.dequeued(class_id, sent, sender.queues.head(class_id).as_ref(), now);
    };
    *budget = sender.budget;
    if is_cold && !is_uncertain {
        queues.look_far::<D, HAS_EXTRAS>(discipline, chosen.count - before);
    }
    stop
}

impl<P> Queues<P> {
    /// Whether a packet that is chosen can fail to leave, or take others with it. Each is then chosen by itself.
    #[inline(always)]
    fn is_uncertain(&self) -> bool {
        self.policy.frames.is_some() || !self.policy.channels.is_empty() || self.reported_bad > 0
    }
}

/// Says whether a class's head gets through its channel. If it does, its video frame has begun to leave.
#[inline(never)]
fn try_channel<P>(queues: &mut Queues<P>, class_id: ClassId, now: Time) -> bool {
    let channel = queues.policy.channels.get_mut(class_id as usize).and_then(Option::as_mut);
    let is_bad = queues.cold.is_reported_bad(class_id) || channel.is_some_and(|channel| channel.is_bad(now));
    if let Some(frames) = queues.policy.frames.as_mut().filter(|_| !is_bad) {
        frames.sent(queues.classes[class_id].head);
    }
    !is_bad
}

/// A class has sent its head into a bad channel. The packet is lost, unless the discipline tries it again. Returns
/// the link time that the try took, in bytes.
#[inline(never)]
fn fail<P: Packet>(
    queues: &mut Queues<P>,
    discipline: &mut AnyDiscipline,
    class_id: ClassId,
    now: Time,
) -> u32 {
    let head = queues.head(class_id).expect("a class that was chosen has a head");
    queues.cold.special[class_id].failed_tries += 1;
    match discipline.channel_aware() {
        Some(aware) => aware.failed(class_id, &head, now),
        None => {
            queues.discard(class_id, head.slot, DropReason::Channel);
            queues.judge_head(class_id, discipline.arrival_aware(), now);
            discipline.dequeued(class_id, head.cost, queues.head(class_id).as_ref(), now);
            purge(discipline, queues, now);
        }
    }
    head.cost
}
