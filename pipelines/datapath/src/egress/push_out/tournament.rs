//! Finds a class of the highest grade among any number of them.
//!
//! It is a tournament tree with a cache line for each match. A class that rises writes only its own line, unless it passes
//! all others there, and the few lines above that stay in the cache.

use std::cmp::Ordering;

use fairswitch_sched::{ClassId, parts::Table};

/// So many grades fill a cache line.
const PLAYERS: u32 = 32;

/// The grades are signed, since every x86 processor can find the greatest of those with vector instructions.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Match([i16; PLAYERS as usize]);

pub(super) struct Tournament {
    /// The first round has the classes, by their ids. Each later one has the winners of the matches before it.
    rounds: Box<[Table<Match>]>,
    highest: i16,
    /// The class that was found last. A search goes on from there, so that no id is found more often than another.
    found: ClassId,
}

#[inline(always)]
fn split(player: u32) -> (u32, usize) {
    (player / PLAYERS, (player % PLAYERS) as usize)
}

impl Tournament {
    /// All of the `classes` begin with grade 0.
    pub(super) fn new(classes: usize) -> Self {
        let matches = |players: usize| players.div_ceil(PLAYERS as usize).max(1);
        let sizes = std::iter::successors(Some(matches(classes)), |&size| (size > 1).then(|| matches(size)));
        Self {
            rounds: sizes.map(|size| Table::filled(Match::default(), size)).collect(),
            highest: 0,
            found: 0,
        }
    }

    #[inline(always)]
    pub(super) fn highest(&self) -> u16 {
        self.highest as u16
    }

    #[inline(always)]
    pub(super) fn prefetch(&self, class_id: ClassId) {
        self.rounds[0].prefetch_existing(class_id / PLAYERS);
    }

    /// Gives a class a `grade`, which is below 2^15.
    #[inline]
    pub(super) fn set(&mut self, class_id: ClassId, grade: u16) {
        let (index, place) = split(class_id);
        match (grade as i16).cmp(&self.rounds[0][index].0[place]) {
            Ordering::Greater => self.raise(class_id, grade as i16),
            Ordering::Less => self.lower(class_id, grade as i16),
            Ordering::Equal => {}
        }
    }

    #[inline(always)]
    fn raise(&mut self, mut player: u32, grade: i16) {
        for round in &mut self.rounds {
            let (index, place) = split(player);
            let held = &mut round[index].0[place];
            if *held >= grade {
                return;
            }
            (*held, player) = (grade, index);
        }
        self.highest = self.highest.max(grade);
    }

    fn lower(&mut self, mut player: u32, mut grade: i16) {
        for round in &mut self.rounds {
            let (index, place) = split(player);
            let grades = &mut round[index].0;
            let old = std::mem::replace(&mut grades[place], grade);
            (grade, player) = (grades.iter().copied().fold(0, i16::max), index);
            if grade >= old {
                return;
            }
        }
        self.highest = grade;
    }

    /// The first class with the highest grade, from the one that was found last.
    #[inline]
    pub(super) fn winner(&mut self) -> ClassId {
        let (rounds, highest) = (&self.rounds, self.highest);
        let next_in_match = |round: usize, player: u32| {
            let (index, place) = split(player);
            let ahead = rounds[round].get(index)?.0[place..].iter().position(|&grade| grade == highest)?;
            Some(player + ahead as u32)
        };
        // The search climbs until a later match has that grade, and begins again at id 0 if none has.
        let (mut round, mut player) = (0, self.found);
        while round < rounds.len() {
            if let Some(next) = next_in_match(round, player) {
                player = next;
                break;
            }
            (round, player) = (round + 1, if round + 1 < rounds.len() { player / PLAYERS + 1 } else { 0 });
        }
        self.found = (0..round).rev().fold(player, |player, round| {
            next_in_match(round, player * PLAYERS).expect("a match has its winner")
        });
        self.found
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn the_classes_of_the_highest_grade_are_found_in_turn() {
        let mut rng = rand_pcg::Pcg64::seed_from_u64(4);
        for classes in [1, 31, 32, 33, 1024, 1025, 2500] {
            let (mut tournament, mut grades, mut last) = (Tournament::new(classes), vec![0; classes], 0);
            for _ in 0..5_000 {
                let class_id = if rng.random_bool(0.6) { last } else { rng.random_range(0..classes) };
                grades[class_id] = rng.random_range(0..12);
                tournament.set(class_id as ClassId, grades[class_id]);
                let highest = *grades.iter().max().unwrap();
                last = (last..classes).chain(0..last).find(|&class_id| grades[class_id] == highest).unwrap();
                assert_eq!((tournament.highest(), tournament.winner()), (highest, last as ClassId));
            }
        }
    }
}
