//! How an lcore that is short of time divides it between receiving for a port and sending on it.
//!
//! Sending comes first, so that a port keeps its rate however much is offered. With many classes that has a trap. Once their
//! queues have run empty, each packet takes a turn of its own, which costs about a quarter more than one of several in a turn.
//! So an lcore that could hold the port's rate with a backlog can be too slow ever to get one: it sends all that it receives,
//! the link idles, and the device drops the rest. To get out of that, the port *builds up* a backlog: for a moment, it sends
//! only three packets for every four that arrive.

use fairswitch_units::{Nanos, Time};

use super::{Egress, shards::Seat};
use crate::packet::{BURST_SIZE, Packet};

/// An lcore that has found a full burst in every round for so long is behind its device, and not just behind a burst.
const BEHIND: Nanos = Nanos(10 * Nanos::MILLISECOND.0);
/// One in so many arrivals is kept back.
const KEPT_PART: u64 = 4;
/// The packets that are kept back for each class, as far as they fit half of the buffer.
const BACKLOG: usize = 8;
/// The percent of that time for which the link must have been idle. With more, no backlog would bring it to its rate.
const IDLE_PERCENT: std::ops::RangeInclusive<u64> = 1..=35;
/// The pause between two build-ups. It doubles from the first to the second while they make the port no faster.
const PAUSES: [Nanos; 2] = [Nanos(50 * Nanos::MILLISECOND.0), Nanos(10 * Nanos::SECOND.0)];

#[derive(Clone, Copy)]
enum Phase {
    /// The last round had no full burst for the port.
    Easy,
    /// Each round has had one. The link had been idle for so long in all before that.
    Watching { idle_before: Nanos },
    /// So many packets are to be kept back. The port sent `speed_before` packets a second until it began.
    Building { goal: u64, speed_before: f64 },
}

pub(super) struct Balance {
    phase: Phase,
    /// It rises with each arrival and falls by half a burst each time that the lcore asks what to send. While it is above 0,
    /// the lcore's load is this port's. A bridge's full bursts may be for others.
    load: usize,
    /// When the phase began, and the packets since then.
    began: Time,
    arrived: u64,
    sent: u64,
    /// When the port may build up a backlog again, and the pause that ends then.
    next_try: Time,
    pause: Nanos,
}

impl Balance {
    pub(super) const NEW: Balance = Balance {
        phase: Phase::Easy,
        began: Time::ZERO,
        load: 0,
        arrived: 0,
        sent: 0,
        next_try: Time::ZERO,
        pause: PAUSES[0],
    };

    #[inline(always)]
    pub(super) fn count_arrived(&mut self, packets: usize) {
        self.arrived += packets as u64;
        self.load = (self.load + packets).min(8 * BURST_SIZE);
    }

    #[inline(always)]
    pub(super) fn count_sent(&mut self, packets: usize) {
        self.sent += packets as u64;
    }

    fn begin(&mut self, phase: Phase, now: Time) {
        *self = Balance { phase, began: now, arrived: 0, sent: 0, ..*self };
    }

    /// The packets a second that have been sent in this phase.
    fn speed(&self, now: Time) -> f64 {
        self.sent as f64 / (now - self.began).as_secs_f64()
    }
}

impl<P: Packet> Egress<P> {
    /// The most packets that an lcore should send now, if the port is building up a backlog. The lcore asks once for each
    /// burst that it looks for, and says whether it `is_pressed`: whether a device or a ring that feeds the port had a full burst.
    #[inline(always)]
    pub fn most_to_send(&mut self, is_pressed: bool, now: Time) -> Option<usize> {
        let is_pressed = is_pressed && self.queues.policy.is_large && self.queues.link.shaped;
        if is_pressed || !matches!(self.balance.phase, Phase::Easy) {
            self.keep_balance(is_pressed, now)
        } else {
            None
        }
    }

    #[inline(never)]
    fn keep_balance(&mut self, is_pressed: bool, now: Time) -> Option<usize> {
        let balance = &mut self.balance;
        balance.load = balance.load.saturating_sub(BURST_SIZE / 2);
        match balance.phase {
            Phase::Building { goal, speed_before } => {
                let kept = balance.arrived / KEPT_PART;
                if is_pressed && kept < goal && balance.load > 0 {
                    return Some((balance.arrived - kept).saturating_sub(balance.sent) as usize);
                }
                // Catching up with the device proves nothing, since any lcore does that by sending less.
                let has_helped = balance.speed(now) > speed_before;
                balance.pause =
                    if has_helped { PAUSES[0] } else { Nanos(2 * balance.pause.0).min(PAUSES[1]) };
                balance.next_try = now + balance.pause;
                balance.begin(Phase::Easy, now);
                // Making up for the link's lost time would spend the backlog again.
                self.shaper.forfeit();
                self.seat.iter_mut().for_each(|seat| seat.forfeit(now));
            }
            _ if !is_pressed => balance.phase = Phase::Easy,
            Phase::Watching { .. } if now - balance.began < BEHIND => {}
            Phase::Watching { .. } | Phase::Easy => self.review_balance(now),
        }
        None
    }

    /// Begins to build up a backlog if the port has been watched and needs one, and else watches it anew.
    fn review_balance(&mut self, now: Time) {
        let idle = self.seat.as_ref().map_or(self.shaper.idle_time(now), Seat::idle_time);
        let (balance, mut next) = (&mut self.balance, Phase::Watching { idle_before: idle });
        if let Phase::Watching { idle_before } = balance.phase
            && IDLE_PERCENT.contains(&(100 * idle.0.saturating_sub(idle_before.0) / (now - balance.began).0))
            && now >= balance.next_try
            && balance.load > 0
        {
            if now - balance.next_try > balance.pause {
                // The port has done without for twice the pause, so this is a new overload.
                balance.pause = PAUSES[0];
            }
            let classes = self.queues.policy.class_count / self.seat.as_ref().map_or(1, Seat::count);
            let goal = (BACKLOG * classes).min(self.queues.link.buffer as usize / 2) as u64;
            next = Phase::Building { goal, speed_before: balance.speed(now) };
        }
        balance.begin(next, now);
    }
}
