//! How far one shard of a port has got with its classes, so that the shards can be kept level.
//!
//! A port that several lcores share is cut into *shards*, each with some of the topmost classes and an instance of the
//! discipline. Classes are served fairly across shards if the link always goes to the shard whose *level* is lowest.
//! The level is a virtual time: the bytes for each unit of weight that the shard's best-served class has had. A class
//! may run ahead of the level by its *slack* without raising it, since no discipline serves its classes quite evenly.

use fairswitch_units::{Nanos, Rate, Size, Time};

use crate::{ClassId, ClassSpec, Guarantee, Key, Level, Link, Scheduler, parts::Table};

/// The right by which a shard's next packet would go. An earlier tier goes first, and each has levels of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tier {
    /// Its class's `min_rate`.
    Reserved,
    /// Its class's weight.
    Weighted,
    /// Its class has weight 0.
    Weightless,
}

/// What a byte adds to the level, at the least. Rounding a weight then costs under one part in 4,000.
const LEAST_STEP: f64 = 4096.0;
/// The same at the most, so that levels which are compared lie well within 64 bits of each other.
const MOST_STEP: f64 = (1u64 << 36) as f64;
/// A shard that comes back from idle can still be ahead by so many of the lightest class's packets.
const MOST_LEAD: u64 = 64;
/// The implicit default class shares the meter of a sibling that is at least this much heavier, but only if its share
/// of the port is below the second figure. With more, its siblings' wait is bearable, and exact shares matter more.
const HOST_RATIO: f64 = 100.0;
const LEAST_OWN_SHARE: f64 = 1.0 / 2048.0;

/// Two classes, by their places, that are gauged as one. By itself, one packet of a very light `guest` would raise the
/// level so far that its siblings waited for a whole round of the port.
#[derive(Clone, Copy, Debug)]
struct Pair {
    guest: usize,
    host: usize,
}

/// By place, the `amounts` with the guest's added to its host's.
fn pooled(pair: Option<Pair>, mut amounts: Vec<f64>) -> Vec<f64> {
    if let Some(Pair { guest, host }) = pair {
        amounts[host] += amounts[guest];
    }
    amounts
}

#[derive(Clone, Copy)]
struct Meter {
    /// The level that the class itself has reached.
    tag: u128,
    step: u64,
    /// In bytes.
    slack: u32,
    tier: Tier,
}

/// The levels of one shard.
pub struct Gauge {
    /// By the topmost classes' places.
    meters: Table<Meter>,
    pair: Option<Pair>,
    /// By tier. Other shards see the low 64 bits.
    levels: [u128; 3],
    /// By tier: whether the level has been set from the port's.
    has_joined: [bool; 3],
    reserved_step: u64,
    most_lead: u64,
    /// How far a turn may raise the weighted level past the next shard's, and the level at which this turn ends.
    overrun: u128,
    turn_ends: u128,
    /// How often a reservation can come due, if there is any.
    period: Option<Nanos>,
}

/// The bytes by which each class can be ahead of its siblings under `scheduler`.
fn slacks(scheduler: Scheduler, level: &Level) -> Vec<f64> {
    let definition = scheduler.definition();
    let slack = |(class, turn): (&ClassSpec, f64)| {
        let turn = match (class.weight > 0.0, definition.has_rounds) {
            (false, _) => level.link.quantum.unwrap_or(level.link.full_frame_cost).into(),
            (true, true) => turn,
            (true, false) => level.link.min_cost.into(),
        };
        2.0 * turn + level.largest() + if scheduler.reads_key(Key::Burst) { class.burst as f64 } else { 0.0 }
    };
    level.classes.iter().zip((definition.turns)(level)).map(slack).collect()
}

impl Gauge {
    /// The gauge of the shard that has `part` of the link, over all the topmost classes of a port.
    pub(super) fn new(scheduler: Scheduler, level: &Level, part: Part) -> Self {
        let lightest = level.weights.min_weight();
        let longest_step =
            (LEAST_STEP * level.each_weight().fold(lightest, f64::max) / lightest).min(MOST_STEP);
        let meter = |(weight, slack): (f64, f64)| {
            let (tier, step) = if weight > 0.0 {
                (Tier::Weighted, longest_step * lightest / weight)
            } else {
                (Tier::Weightless, LEAST_STEP)
            };
            Meter { tag: 0, step: step.round().max(1.0) as u64, slack: slack as u32, tier }
        };
        let reserved_step = (LEAST_STEP * level.link.rate.0 as f64 / part.rate.0 as f64).min(MOST_STEP);
        let [weights, slacks] =
            [level.each_weight().collect(), slacks(scheduler, level)].map(|each| pooled(part.pair, each));
        Self {
            meters: weights.into_iter().zip(slacks).map(meter).collect(),
            pair: part.pair,
            levels: [0; 3],
            has_joined: [false; 3],
            reserved_step: reserved_step as u64,
            most_lead: MOST_LEAD * u64::from(level.link.max_cost) * longest_step.max(reserved_step) as u64,
            overrun: (part.overrun * longest_step * lightest) as u128,
            turn_ends: u128::MAX,
            period: (scheduler.reads_key(Key::MinRate) && level.sum_reserved_rates().0 > 0)
                .then_some(level.link.period),
        }
    }

    pub(super) fn tier_of(&self, place: ClassId) -> Tier {
        self.meters[place].tier
    }

    pub(super) fn limit_turn(&mut self, gap: Option<u64>) {
        let end = |gap| self.levels[Tier::Weighted as usize] + u128::from(gap) + self.overrun;
        self.turn_ends = gap.map_or(u128::MAX, end);
    }

    #[inline(always)]
    pub(super) fn is_turn_over(&self) -> bool {
        self.levels[Tier::Weighted as usize] > self.turn_ends
    }

    /// The bytes that the topmost class at `place` can send with the turn sure to last.
    #[inline(always)]
    pub(super) fn room(&self, place: ClassId) -> u32 {
        let rise = self.turn_ends.saturating_sub(self.levels[Tier::Weighted as usize]);
        (u64::try_from(rise).unwrap_or(u64::MAX) / self.meters[place].step).try_into().unwrap_or(u32::MAX)
    }

    /// When a reservation can next come due.
    pub(super) fn next_grant(&self, now: Time) -> Option<Time> {
        self.period.map(|period| Time((now.0 / period.0 + 1) * period.0))
    }

    /// The topmost class at `place` has sent `cost`.
    #[inline(always)]
    pub(super) fn charge(&mut self, place: ClassId, cost: u32, is_reserved: bool) {
        if is_reserved {
            self.levels[Tier::Reserved as usize] += u128::from(self.reserved_step * u64::from(cost));
            return;
        }
        let host = self.pair.filter(|pair| pair.guest == place as usize).map(|pair| pair.host as ClassId);
        let meter = &mut self.meters[host.unwrap_or(place)];
        let (level, step) = (&mut self.levels[meter.tier as usize], u128::from(meter.step));
        meter.tag =
            meter.tag.max(level.saturating_sub(step * u128::from(meter.slack))) + step * u128::from(cost);
        *level = meter.tag.max(*level);
    }

    /// Raises the level of `tier` to the `port`'s if it is below that, and returns it. Both wrap. A shard that
    /// `was_away` from the tier may have been so for several wraps.
    #[inline]
    pub fn follow(&mut self, tier: Tier, port: u64, was_away: bool) -> u64 {
        let (level, has_joined) = (&mut self.levels[tier as usize], &mut self.has_joined[tier as usize]);
        let behind = port.wrapping_sub(*level as u64);
        if !std::mem::replace(has_joined, true) {
            // It starts high, so that every class has its slack.
            *level = 1 << 96 | u128::from(port);
        } else if behind as i64 > 0 || (was_away && behind.wrapping_neg() > self.most_lead) {
            *level += u128::from(behind);
        }
        *level as u64
    }
}

/// What one shard is sure of while all are busy.
#[derive(Clone, Copy, Debug)]
pub struct Part {
    /// Its classes' reservations and shares.
    rate: Rate,
    /// How late its reservations can be served.
    pub(super) stall: Nanos,
    /// The most slack that any of its classes has for a unit of weight.
    overrun: f64,
    pair: Option<Pair>,
}

/// The topmost classes of a port, and the shard that has each.
pub struct Sharing<'a> {
    /// The discipline over them.
    pub scheduler: Scheduler,
    /// The classes, on the whole link.
    pub level: &'a Level<'a>,
    /// By their places in the level.
    pub owners: &'a [u8],
    /// The number of shards.
    pub count: usize,
    /// The place of the default class, if the user has not written it, and so has not chosen its weight.
    pub implicit: Option<usize>,
}

impl Sharing<'_> {
    /// A shard takes the link out of turn once that has been idle for this long, for each shard that is before it.
    pub const PATIENCE: Nanos = Nanos(10_000);

    fn reserved(&self, class: &ClassSpec) -> u64 {
        if self.scheduler.reads_key(Key::MinRate) { class.min_rate().0 } else { 0 }
    }

    /// What the reservations leave.
    fn rest(&self) -> Rate {
        self.level.compute_residual_rate(|class| self.reserved(class) > 0)
    }

    fn places(&self, shard: usize) -> impl Iterator<Item = usize> {
        (0..self.owners.len()).filter(move |&place| usize::from(self.owners[place]) == shard)
    }

    /// The implicit default class, if it is very light, and the lightest of its far heavier siblings in `shard`.
    fn pair(&self, shard: usize) -> Option<Pair> {
        let weight = |place: usize| self.level.classes[place].weight;
        let guest = self.implicit.filter(|&place| usize::from(self.owners[place]) == shard)?;
        let hosts = self.places(shard).filter(|&place| weight(place) >= HOST_RATIO * weight(guest));
        let host = hosts.min_by(|&a, &b| weight(a).total_cmp(&weight(b)))?;
        let share = weight(guest) / self.level.each_weight().sum::<f64>();
        (share > 0.0 && share < LEAST_OWN_SHARE).then_some(Pair { guest, host })
    }

    /// The most that any meter of `shard` has of `amounts` for a unit of its weight.
    fn most_per_weight(&self, shard: usize, amounts: Vec<f64>) -> f64 {
        let pair = self.pair(shard);
        let [weights, amounts] = [self.level.each_weight().collect(), amounts].map(|each| pooled(pair, each));
        let is_used = |&place: &usize| weights[place] > 0.0 && pair.is_none_or(|pair| pair.guest != place);
        self.places(shard).filter(is_used).map(|place| amounts[place] / weights[place]).fold(0.0, f64::max)
    }

    /// The part of `shard`. Its reservations wait for a packet of each other shard, and for it to notice them.
    pub fn part(&self, shard: usize) -> Part {
        let (level, link) = (self.level, &self.level.link);
        let classes = || self.places(shard).map(|place| &level.classes[place]);
        let share = classes().map(|class| class.weight).sum::<f64>() / level.each_weight().sum::<f64>();
        // Rounded up, so that the classes' own rates come out as on one lcore.
        let shared = (share * self.rest().0 as f64).ceil() as u64;
        let rate = Rate((classes().map(|class| self.reserved(class)).sum::<u64>() + shared).max(1));
        let turns = level.compute_tx_time(self.count as f64 * level.largest()).0
            + self.count as u64 * Self::PATIENCE.0;
        let frames = rate.compute_tx_time(Size(2 * u64::from(link.max_cost)));
        let overrun = self.most_per_weight(shard, slacks(self.scheduler, level));
        Part {
            rate,
            stall: Nanos(frames.0.saturating_add(turns + link.period.0)),
            overrun,
            pair: self.pair(shard),
        }
    }

    /// What each class is guaranteed, by its place. A share is served late by all classes' slack, by what
    /// reservations can have pending, and by how far a sibling on the same shard can raise the level at once.
    pub fn guarantees(&self) -> Vec<Guarantee> {
        let (level, rest) = (self.level, self.rest());
        let (slacks, weights) = (slacks(self.scheduler, level), level.each_weight().sum::<f64>());
        let lead = |place: usize| slacks[place] + level.largest();
        let weighted = |place: &usize| level.classes[*place].weight > 0.0;
        let caught_up = Nanos(2 * level.link.period.0 + self.count as u64 * Self::PATIENCE.0);
        let pending = |class: &ClassSpec| match self.reserved(class) {
            0 => 0.0,
            rate => 3.0 * level.largest() + Rate(rate).compute_size_in(caught_up).0 as f64,
        };
        let pile = (0..slacks.len()).filter(weighted).map(lead).sum::<f64>()
            + level.classes.iter().map(pending).sum::<f64>()
            + self.count as f64 * level.largest();
        let mut all = vec![Guarantee::default(); slacks.len()];
        for shard in 0..self.count {
            let (part, places) = (self.part(shard), self.places(shard).collect::<Vec<_>>());
            let jump = self.most_per_weight(shard, (0..slacks.len()).map(lead).collect());
            let waited = rest.compute_tx_time(Size((pile + weights * jump) as u64));
            let of_share = Nanos(waited.0.saturating_add(self.count as u64 * Self::PATIENCE.0));
            let classes: Vec<ClassSpec> = places.iter().map(|&place| level.classes[place].clone()).collect();
            let own = Level {
                link: Link { rate: part.rate, ..level.link },
                classes: &classes,
                stall: part.stall,
                ..*level
            };
            for ((&place, class), guarantee) in
                places.iter().zip(&classes).zip(self.scheduler.compute_guarantees(&own))
            {
                let reserved = Rate(self.reserved(class).min(guarantee.rate.0));
                let shared = Rate(guarantee.rate.0 - reserved.0);
                let lag = Size(
                    reserved.compute_size_in(part.stall).0.saturating_add(shared.compute_size_in(of_share).0),
                );
                let (stall, latency) = match reserved.0 {
                    0 => (of_share, if shared.0 > 0 { of_share } else { Nanos(0) }),
                    _ => (part.stall, guarantee.rate.compute_tx_time(lag)),
                };
                all[place] = Guarantee {
                    latency: Nanos(guarantee.latency.0.saturating_add(latency.0)),
                    delay: guarantee.delay.map(|delay| Nanos(delay.0.saturating_add(stall.0))),
                    ..guarantee
                };
            }
        }
        all
    }
}
