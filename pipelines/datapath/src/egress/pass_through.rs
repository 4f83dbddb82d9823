//! Line-rate forwarding: on an unshaped port where nothing waits, a burst goes straight to the wire.
//!
//! Its packets are metered, marked and counted as ever, but never meet the queues or the discipline. What the wire leaves is
//! queued.

use fairswitch_sched::ClassId;
use fairswitch_units::Time;

use super::Egress;
use crate::{
    classified::{ClassifiedBurst, ClassifiedPacket},
    packet::{BURST_SIZE, Burst, Packet},
};

impl<P: Packet> Egress<P> {
    /// As [`Egress::enqueue`], but if the port is unshaped, and nothing waits or would have to be held, the arrivals are
    /// offered to `wire` at once, as in [`Egress::transmit`]. They are metered, marked and counted as ever, and what `wire`
    /// leaves is queued.
    #[inline(always)]
    pub fn forward(
        &mut self,
        arrivals: impl Iterator<Item = ClassifiedPacket<P>>,
        now: Time,
        wire: impl FnOnce(&mut Burst<P>),
    ) {
        let longest = self.incoming.fill(arrivals, self.queues.link.encapsulation);
        self.forward_incoming(longest, now, wire);
    }

    /// The same for a burst that has just been received.
    #[inline(always)]
    pub fn forward_burst(&mut self, arrivals: ClassifiedBurst<P>, wire: impl FnOnce(&mut Burst<P>)) {
        let (policy, now) = (&self.queues.policy, arrivals.arrival_time);
        if self.is_clear()
            && policy.inspect_from > 0
            && self.hold.is_none()
            && !self.poll_gaps.may_cover(now)
            && !policy.watch.is_catching_up(now)
        {
            let (mut lengths, mut longest) = ([0; BURST_SIZE], 0);
            for (length, packet) in lengths.iter_mut().zip(&*arrivals.packets) {
                *length = packet.length();
                longest = longest.max(*length);
            }
            if longest < policy.inspect_from {
                return self.pass_untouched(arrivals, &lengths, wire);
            }
        }
        let longest = self.incoming.fill_from_burst(arrivals, self.queues.link.encapsulation);
        self.forward_incoming(longest, now, wire);
    }

    #[inline(always)]
    fn is_clear(&self) -> bool {
        self.queues.policy.may_pass_through && self.queues.packets == 0 && self.queues.reported_bad == 0
    }

    /// Fetches the counters of classes while the wire takes their packets.
    #[inline(always)]
    fn prefetch_counters(&self, class_ids: &[ClassId]) {
        if !self.queues.policy.is_small {
            class_ids.iter().for_each(|&class_id| self.queues.classes.prefetch_existing(class_id));
        }
    }

    /// Packets that need no inspection need no descriptors either, since their `lengths` are all that is counted.
    #[inline(always)]
    fn pass_untouched(
        &mut self,
        arrivals: ClassifiedBurst<P>,
        lengths: &[u32; BURST_SIZE],
        wire: impl FnOnce(&mut Burst<P>),
    ) {
        let offered = arrivals.packets.len();
        self.prefetch_counters(&arrivals.class_ids[..offered]);
        wire(arrivals.packets);
        let taken = offered - arrivals.packets.len();
        self.queues.count_passed(&arrivals.class_ids[..taken], lengths, &mut self.samples);
        if taken < offered {
            self.enqueue_left(arrivals, taken);
        }
    }

    /// Queues what is left of `arrivals`, from whose packets the first `taken` have gone.
    #[cold]
    fn enqueue_left(&mut self, arrivals: ClassifiedBurst<P>, taken: usize) {
        let (mut class_ids, mut slacks) = (*arrivals.class_ids, arrivals.slacks.copied());
        class_ids.rotate_left(taken);
        slacks.iter_mut().for_each(|slacks| slacks.rotate_left(taken));
        self.enqueue_burst(ClassifiedBurst { class_ids: &class_ids, slacks: slacks.as_ref(), ..arrivals });
    }

    #[inline(always)]
    fn forward_incoming(&mut self, longest: u32, now: Time, wire: impl FnOnce(&mut Burst<P>)) {
        self.take_in(longest);
        if self.is_clear() && !self.queues.policy.may_be_late(self.incoming.batch.descriptors[0].arrival, now)
        {
            let offered = self.incoming.batch.packets.len();
            self.prefetch_counters(&self.incoming.batch.class_ids[..offered]);
            let batch = &mut self.incoming.batch;
            wire(&mut batch.packets);
            let taken = offered - batch.packets.len();
            self.queues.count_sent::<false>(batch, taken, now, &self.poll_gaps, &mut self.samples);
            if taken == offered {
                return;
            }
            self.incoming.edit().skip(taken);
        }
        self.enqueue_incoming(now);
    }
}
