//! Predicts the leaves of a tree that are to be served some turns from now, so that they can be prefetched.
//!
//! Only a group of siblings can tell which of them come next. But a group has a few turns in a row, its *visit*, and then
//! waits for a round of all the others. Whatever was fetched for its next visit would have left the cache by then. So
//! one visit predicts the next, and its predictions are kept back until the round is nearly over.

use crate::{ClassId, parts::Table};

/// So many predictions can be kept back. A round of the default quantum has no more turns, under up to 256 parents.
const KEPT: u32 = 1024;
/// The delay can grow again after so many turns, which span several rounds.
const REVIEW: u32 = 4 * KEPT;

/// A leaf's group, and its place in that group's discipline.
#[derive(Clone, Copy, Default)]
pub(super) struct Prediction {
    pub(super) group: u32,
    pub(super) place: ClassId,
}

/// What is known of one group's visits.
#[derive(Clone, Copy, Default)]
struct Visits {
    /// The turn with which the last began.
    began: u32,
    /// The most turns that one has lately had.
    longest: u32,
}

pub(super) struct Forecast {
    /// By group.
    visits: Table<Visits>,
    /// By their numbers.
    kept: Box<[Prediction; KEPT as usize]>,
    /// The number of the next prediction, and of the first that has not been taken. They count on and wrap, as `turn` does.
    made: u32,
    taken: u32,
    /// The group that is being visited.
    group: u32,
    turn: u32,
    /// How many turns ahead the port has last asked for all predictions that are due, and the turn in which it did.
    ahead: u32,
    asked_at: u32,
    /// So many predictions are kept back. It follows the shortest round that any group has.
    delay: u32,
    /// The most that it could have been since it was last reviewed, and the turn of that review.
    most: u32,
    reviewed: u32,
}

impl Forecast {
    pub(super) fn new(groups: usize) -> Self {
        Self {
            visits: Table::filled(Visits::default(), groups),
            kept: Box::new([Prediction::default(); KEPT as usize]),
            made: 0,
            taken: 0,
            group: 0,
            turn: 0,
            ahead: 0,
            asked_at: 0,
            delay: 0,
            most: 0,
            reviewed: 0,
        }
    }

    /// Whether the port has lately asked for predictions. One with a short backlog does not.
    #[inline(always)]
    pub(super) fn is_wanted(&self) -> bool {
        self.turn.wrapping_sub(self.asked_at) < self.ahead
    }

    /// A leaf of `group` has a turn, and the one that is wanted is `ahead` turns of the whole tree later. Returns how far
    /// ahead to predict within the group.
    #[inline(always)]
    pub(super) fn begin_turn(&mut self, group: u32, ahead: u32) -> u32 {
        self.advance(group, 1, ahead)
    }

    /// The same after so many `turns` of a group in a row, for a port that takes all predictions that are due.
    #[inline(always)]
    pub(super) fn count_turns(&mut self, group: u32, turns: u32) -> u32 {
        let longest = self.advance(group, turns, self.ahead);
        // Packets of mixed sizes make visits uneven. What is predicted too early is still in an outer cache.
        (longest + longest / 2).min(self.ahead)
    }

    #[inline(always)]
    fn advance(&mut self, group: u32, turns: u32, ahead: u32) -> u32 {
        if group != self.group {
            self.begin_visit(group, ahead);
        }
        self.turn = self.turn.wrapping_add(turns);
        // Of the turns until then, the group has at least its even part, which a shift gives nearly enough.
        let even_part = ahead >> self.visits.len().ilog2();
        self.visits[group].longest.max(even_part).clamp(1, ahead.max(1))
    }

    /// Each change of a distance skips or repeats a prediction, so they move to the safe side at once, and back seldom.
    #[inline]
    fn begin_visit(&mut self, group: u32, ahead: u32) {
        let last = &mut self.visits[std::mem::replace(&mut self.group, group)];
        let turns = self.turn.wrapping_sub(last.began).min(KEPT);
        let is_much_shorter = 3 * turns < 2 * last.longest;
        last.longest = turns.max(last.longest - u32::from(is_much_shorter));
        let is_long = last.longest > ahead;
        let round = self.turn.wrapping_sub(std::mem::replace(&mut self.visits[group].began, self.turn));
        // A prediction that stays within its visit cannot wait at all.
        let most = if is_long { 0 } else { round.saturating_sub(ahead).min(KEPT - 1) };
        (self.delay, self.most) = (self.delay.min(most), self.most.min(most));
        if self.turn.wrapping_sub(self.reviewed) > REVIEW {
            (self.delay, self.most, self.reviewed) = (self.most, u32::MAX, self.turn);
        }
    }

    #[inline(always)]
    pub(super) fn keep(&mut self, prediction: Prediction) {
        self.kept[(self.made % KEPT) as usize] = prediction;
        self.made = self.made.wrapping_add(1);
    }

    #[inline(always)]
    pub(super) fn get(&self, number: u32) -> Prediction {
        self.kept[(number % KEPT) as usize]
    }

    /// Takes the prediction that has last come due, and passes over any before it.
    #[inline(always)]
    pub(super) fn take_latest(&mut self) -> Prediction {
        self.taken = self.made.wrapping_sub(self.delay);
        self.get(self.taken.wrapping_sub(1))
    }

    /// Takes the numbers of the `most` predictions that have last come due, for a port that wants them `ahead` turns early.
    #[inline(always)]
    pub(super) fn take_due(&mut self, ahead: u32, most: u32) -> impl Iterator<Item = u32> + use<> {
        (self.ahead, self.asked_at) = (ahead, self.turn);
        let end = self.made.wrapping_sub(self.delay);
        let count = (end.wrapping_sub(self.taken) as i32).clamp(0, most as i32) as u32;
        if count > 0 {
            self.taken = end;
        }
        (0..count).map(move |offset| end.wrapping_sub(count - offset))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_leaf_is_predicted_shortly_before_its_turn_however_the_visits_differ() {
        const AHEAD: u32 = 64;
        let lengths: Vec<u32> = (0..20).map(|group| 4 + 7 * group % 30).collect();
        let (mut forecast, mut served) = (Forecast::new(lengths.len()), vec![0; lengths.len()]);
        let (mut predicted, mut turn) = (std::collections::HashMap::new(), 0);
        for round in 0..40 {
            for (group, &length) in (0..).zip(&lengths) {
                for _ in 0..length {
                    let place = served[group as usize];
                    let later = place + forecast.begin_turn(group, AHEAD);
                    forecast.keep(Prediction { group, place: later });
                    let due = forecast.take_latest();
                    predicted.insert((due.group, due.place), turn);
                    let lead = predicted.get(&(group, place)).map(|then| turn - then);
                    assert!(
                        round < 30 || lead.is_some_and(|lead| (AHEAD..2 * AHEAD).contains(&lead)),
                        "{lead:?}"
                    );
                    (served[group as usize], turn) = (place + 1, turn + 1);
                }
            }
        }
    }
}
