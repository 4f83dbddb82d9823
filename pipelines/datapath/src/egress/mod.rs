//! The sending half of the data path: one port's queues, discipline, shaper and counters.
//!
//! ```text
//! arrivals -> inspect -> enqueue -> queues -> dequeue -> staged -> TX ring
//!                    \________ on an idle, unshaped port ________/
//! ```

mod aqm;
mod balance;
mod batch;
mod channel;
mod cold;
mod conditioner;
mod cost;
mod counters;
mod dequeue;
mod drops;
mod enqueue;
mod frames;
mod inspect;
mod intake;
mod look_ahead;
mod pass_through;
mod policy;
mod poll_gaps;
mod push_out;
mod queues;
mod reprofiling;
mod samples;
mod shaper;
mod shards;
mod spec;
#[cfg(feature = "testing")]
mod test_hooks;
mod update;
mod watch;

use fairswitch_sched::{AnyDiscipline, ClassId, Discipline};
use fairswitch_units::Time;

pub use self::{
    aqm::{AqmSpec, Law},
    channel::Channel,
    conditioner::Conditioner,
    cost::{Encapsulation, Framing, MIN_FRAME},
    counters::ColdCounters,
    frames::ImportanceBy,
    shards::Moves,
    spec::{LeafSpec, LinkSpec, PortSpec},
    watch::MonitoredGuarantee,
};
use self::{
    balance::Balance,
    batch::{Batch, Flag, Sequence},
    intake::Intake,
    policy::Policy,
    poll_gaps::PollGaps,
    queues::{Chosen, Queues},
    shaper::Shaper,
    shards::{Hold, Seat},
};
pub use self::{
    counters::ClassCounters,
    poll_gaps::PollGap,
    samples::Samples,
    shards::{Migration, Shards, Step},
    update::Update,
    watch::BrokenPromises,
};
use crate::{
    classified::{ClassifiedBurst, ClassifiedPacket},
    packet::{Burst, DropReason, Packet},
    wire::due_date::{self, Slack},
};

/// With more packets waiting than this, their buffers have left the core's cache, and take long enough to be asked for early.
const COLD_BUFFERS: u32 = 1 << 13;

/// A port's sending side, or one of its [`Shards`]. One thread owns it, and calls [`Egress::enqueue`] and [`Egress::transmit`]
/// in any order, with a time that never runs backwards. No call allocates.
pub struct Egress<P> {
    queues: Queues<P>,
    discipline: AnyDiscipline,
    shaper: Shaper,
    /// The burst that is being taken in. It is empty between calls.
    incoming: Intake<P>,
    /// The burst that is being chosen. It means nothing between calls.
    chosen: Chosen,
    /// Packets that the discipline has chosen, until the TX ring takes them.
    staged: Batch<P>,
    /// The time of the last arrivals, and the number that puts the next behind them.
    sequence: (Time, Sequence),
    next_turn: Time,
    balance: Balance,
    samples: Samples,
    poll_gaps: PollGaps,
    /// Only a shard has these. It has the second while classes move to it.
    seat: Option<Seat>,
    hold: Option<Box<Hold<P>>>,
}

impl<P: Packet> Egress<P> {
    pub fn new(spec: PortSpec) -> Self {
        let (link, capacity) = (spec.link.clone(), spec.capacity);
        let (policy, discipline) = Policy::new(spec);
        Self {
            queues: Queues::new(&link, capacity, policy),
            discipline,
            shaper: Shaper::new(&link),
            incoming: Intake::new(),
            chosen: Chosen::default(),
            staged: Batch::new(),
            sequence: (Time::ZERO, Sequence::default()),
            next_turn: Time::NEVER,
            balance: Balance::NEW,
            samples: Samples::default(),
            poll_gaps: PollGaps::default(),
            seat: None,
            hold: None,
        }
    }

    /// Its index among its port's shards.
    fn shard(&self) -> u8 {
        self.seat.as_ref().map_or(0, |seat| seat.index)
    }

    /// The earliest time at which [`Egress::transmit`] may have something to do.
    #[inline]
    pub fn next_turn(&self) -> Time {
        if self.is_blocked() {
            Time::ZERO
        } else {
            self.seat.as_ref().map_or(self.next_turn, Seat::next_turn)
        }
    }

    /// Whether packets have been chosen that the wire has not taken.
    #[inline]
    pub fn is_blocked(&self) -> bool {
        !self.staged.packets.is_empty()
    }

    /// The packets that the port holds.
    pub fn queued(&self) -> u32 {
        self.queues.packets
    }

    /// The packets that the port holds although no class counts them as queued. It takes a scan.
    pub fn stray_packets(&self) -> usize {
        let counted: usize = self.queues.classes.iter().map(|queue| queue.packets as usize).sum();
        let stored = self.queues.entries.iter().filter(|entry| entry.packet.is_some()).count();
        (stored + self.staged.packets.len()).abs_diff(counted)
    }

    /// Queues or drops each of at most [`crate::packet::BURST_SIZE`] arrivals.
    #[inline(always)]
    pub fn enqueue(&mut self, arrivals: impl Iterator<Item = ClassifiedPacket<P>>, now: Time) {
        let longest = self.incoming.fill(arrivals, self.queues.link.encapsulation);
        self.take_in(longest);
        self.enqueue_incoming(now);
    }

    /// The same for a burst that has just been received.
    #[inline]
    pub fn enqueue_burst(&mut self, arrivals: ClassifiedBurst<P>) {
        let now = arrivals.arrival_time;
        let longest = self.incoming.fill_from_burst(arrivals, self.queues.link.encapsulation);
        self.take_in(longest);
        self.enqueue_incoming(now);
    }

    /// Leaves in `incoming` the arrivals that pass inspection. None is longer than `longest`.
    #[inline(always)]
    fn take_in(&mut self, longest: u32) {
        let batch = &mut self.incoming.batch;
        let descriptors = &mut batch.descriptors[..batch.packets.len()];
        self.balance.count_arrived(descriptors.len());
        let (last_arrival, mut offset) = self.sequence;
        // A ring can deliver one received burst in two parts, and a simulation many bursts at one time.
        if descriptors.first().is_some_and(|first| first.arrival == last_arrival) {
            offset = offset.with_room_for_burst();
            descriptors.iter_mut().for_each(|descriptor| descriptor.follow(offset));
        } else {
            offset = Sequence::default();
        }
        if let Some(last) = descriptors.last() {
            self.sequence = (last.arrival, offset.after(descriptors.len()));
        }
        if longest >= self.queues.policy.inspect_from {
            self.queues.inspect(self.incoming.edit());
        }
        let batch = &self.incoming.batch;
        if self.queues.policy.watch.is_catching_up(batch.descriptors[0].arrival) {
            self.queues.judge_stalled(batch);
        }
        if self.hold.is_some() {
            self.hold_incoming();
        }
    }

    #[inline]
    fn enqueue_incoming(&mut self, now: Time) {
        self.seat.iter().for_each(Seat::prefetch);
        // A processor may drop prefetches while it is busy with others, so those of a prepared burst are repeated.
        if self.queues.has_long_backlog() {
            self.staged.packets.iter().for_each(P::prefetch_handle);
        }
        let was_empty = self.queues.packets == 0;
        enqueue::enqueue(&mut self.queues, &mut self.discipline, &mut self.incoming, now);
        // The rest of a burst then need not wait for the lcore's next round, if the link could have sent it by this one.
        self.wake(was_empty && self.queues.packets > 0 && self.queues.policy.sends_at_once, now);
    }

    /// There may be something new to send. If it `is_ready` for certain, an idle link starts now.
    #[inline(always)]
    fn wake(&mut self, is_ready: bool, now: Time) {
        if let Some(seat) = &mut self.seat {
            return seat.review(&mut self.discipline, now);
        }
        if is_ready {
            self.shaper.wake(now);
        }
        self.next_turn = self.shaper.free_at().max(now);
    }

    /// On a port with a long backlog, chooses the packets that may start at `now` and begins to fetch them into the
    /// cache, for the next [`Egress::transmit`] to send. A caller that has a microsecond of other work can do that
    /// meanwhile. Says whether any packet was chosen.
    #[inline]
    pub fn prepare(&mut self, now: Time) -> bool {
        self.has_cold_buffers() && self.stage(now)
    }

    /// Whether [`Egress::prepare`] can have anything to do.
    #[inline]
    pub fn has_cold_buffers(&self) -> bool {
        self.queues.packets > COLD_BUFFERS
    }

    /// Whether the buffers of packets that arrive now will be read soon, and so are worth fetching from another lcore's cache.
    #[inline]
    pub fn reads_arrivals(&self) -> bool {
        self.queues.policy.reads_packets || !self.has_cold_buffers()
    }

    #[inline]
    fn stage(&mut self, now: Time) -> bool {
        if self.is_blocked() {
            return false;
        }
        let Egress { queues, discipline, shaper, chosen, staged, .. } = self;
        if let Some(seat) = &mut self.seat {
            let Some(from) = seat.claim(discipline, now) else { return false };
            shaper.follow(from);
            dequeue::dequeue(queues, discipline, shaper, (chosen, staged), now);
            seat.spend(shaper.free_at() - from);
            seat.review(discipline, now);
        } else if now >= self.next_turn {
            self.next_turn = dequeue::dequeue(queues, discipline, shaper, (chosen, staged), now);
        }
        self.is_blocked()
    }

    /// Offers `wire` the packets that may start at `now`, at most a burst, and returns how many it took.
    /// `wire` takes from the front; what it leaves stays queued, and is offered first next time.
    #[inline]
    pub fn transmit(&mut self, now: Time, wire: impl FnOnce(&mut Burst<P>)) -> usize {
        if self.is_blocked() && self.queues.policy.tightest_delay.is_some() {
            self.drop_late_staged(now);
        }
        self.stage(now);
        let offered = self.staged.packets.len();
        if offered == 0 {
            return 0;
        }
        if self.queues.link.sends_due_dates {
            self.write_due_dates(now);
        }
        if !self.queues.has_fresh_backlog() {
            self.staged.packets.iter().for_each(P::prefetch_frame);
        }
        wire(&mut self.staged.packets);
        let taken = offered - self.staged.packets.len();
        self.queues.count_sent::<true>(&self.staged, taken, now, &self.poll_gaps, &mut self.samples);
        self.staged.skip(taken);
        self.balance.count_sent(taken);
        taken
    }

    /// If the wire has left packets, asks whether it `never_takes` the first, which has that length. Such a packet is
    /// dropped as oversize, so that it does not stop the port. Says whether one was.
    #[inline(always)]
    pub fn give_up(&mut self, never_takes: impl FnOnce(u32) -> bool) -> bool {
        let gives_up = self.staged.packets.first().is_some_and(|first| never_takes(first.length()));
        if gives_up {
            self.queues.lose_staged(self.staged.class_ids[0], DropReason::Oversize);
            self.staged.packets.remove(0);
            self.staged.skip(1);
        }
        gives_up
    }

    /// A TX ring that does not take a packet in time makes it as late as a queue would.
    #[inline(never)]
    fn drop_late_staged(&mut self, now: Time) {
        let (queues, staged) = (&mut self.queues, &mut self.staged);
        let oldest = staged.first(staged.packets.len()).map(|(_, descriptor)| descriptor.arrival).min();
        if oldest.is_some_and(|oldest| queues.policy.may_be_late(oldest, now)) {
            staged.retain(|_, class_id, descriptor| {
                let is_late = queues.policy.due(class_id, descriptor).is_some_and(|due| due < now);
                if is_late {
                    queues.judge_dropped(class_id, descriptor, DropReason::Late);
                    queues.lose_staged(class_id, DropReason::Late);
                }
                !is_late
            });
        }
    }

    #[inline(never)]
    fn write_due_dates(&mut self, now: Time) {
        let Batch { packets, class_ids, descriptors } = &mut self.staged;
        for ((packet, &class_id), descriptor) in packets.iter_mut().zip(&*class_ids).zip(&*descriptors) {
            if let Some(due) =
                self.queues.policy.due(class_id, descriptor).filter(|_| descriptor.has(Flag::Tagged))
            {
                due_date::write_slack(packet, Slack::new(due - now));
            }
        }
    }

    /// Adds the wait through `gap` to the measured delay of the packets that were received after it.
    pub fn record_poll_gap(&mut self, gap: PollGap) {
        self.poll_gaps.record(gap, self.queues.packets == 0);
    }

    /// The delay samples gathered so far.
    pub fn samples(&self) -> &Samples {
        &self.samples
    }

    /// Hands over the delay samples in exchange for an empty batch.
    pub fn exchange_samples(&mut self, empty: &mut Samples) {
        self.samples.exchange(empty);
        empty.shard = self.shard();
    }

    /// The counters of the classes from the id `first` on.
    pub fn counters(&self, first: usize) -> impl ExactSizeIterator<Item = ClassCounters> {
        (first..self.queues.policy.class_count).map(|class_id| self.counters_of(class_id as ClassId))
    }

    fn counters_of(&self, class_id: ClassId) -> ClassCounters {
        self.queues.counters(class_id, self.discipline.credit(class_id))
    }
}
