//! The state of a class's channel, when the configuration gives it one. There is no radio here: the
//! state is a function of the time alone, so `run`, `replay` and `sim` all see the same.

use std::sync::Arc;

use fairswitch_units::{Nanos, Time};

use crate::packet::hash;

/// The two-state chain starts afresh after this many mean cycles, so that finding its state after a
/// long silence takes a bounded number of steps. That shortens the mean durations by under 0.5%.
const CYCLES: u64 = 64;

#[derive(Clone, Debug)]
enum Model {
    /// In order and apart.
    Outages(Arc<[(Nanos, Nanos)]>),
    /// The mean durations of the good and the bad state.
    Markov { means: [u64; 2], seed: u64 },
}

/// A spell of one state, and the number of the draw that gave its length.
#[derive(Clone, Copy, Debug, Default)]
struct Spell {
    is_bad: bool,
    until: Time,
    epoch: u64,
    draw: u64,
}

#[derive(Clone, Debug)]
pub struct Channel {
    model: Model,
    spell: Spell,
}

impl Channel {
    /// A channel that is bad during `outages`, which are in order and apart.
    pub fn with_outages(outages: Arc<[(Nanos, Nanos)]>) -> Channel {
        Channel::new(Model::Outages(outages))
    }

    /// A two-state Markov chain with these mean durations. `name` sets classes apart that have the same seed.
    pub fn markov(good: Nanos, bad: Nanos, seed: u64, name: &str) -> Channel {
        let seed = name.bytes().fold(seed, |seed, byte| hash::hash_words(seed, &[byte.into()]));
        Channel::new(Model::Markov { means: [good.0, bad.0], seed })
    }

    fn new(model: Model) -> Channel {
        Channel { model, spell: Spell { epoch: u64::MAX, ..Spell::default() } }
    }

    /// `now` never runs backwards from one call to the next.
    #[inline]
    pub fn is_bad(&mut self, now: Time) -> bool {
        while now >= self.spell.until {
            self.step(now);
        }
        self.spell.is_bad
    }

    /// The bad spells that start before `end`, in order.
    pub fn outages(mut self, end: Time) -> impl Iterator<Item = (Time, Time)> {
        let mut now = Time::ZERO;
        std::iter::from_fn(move || {
            while now < end {
                let (start, is_bad) = (now, self.is_bad(now));
                now = self.spell.until;
                if is_bad {
                    return Some((start, now.min(end)));
                }
            }
            None
        })
    }

    fn step(&mut self, now: Time) {
        match self.model {
            Model::Outages(ref outages) => {
                let next = outages.get(outages.partition_point(|&(_, end)| Time::ZERO + end <= now));
                (self.spell.is_bad, self.spell.until) = match next {
                    Some(&(start, end)) if Time::ZERO + start <= now => (true, Time::ZERO + end),
                    Some(&(start, _)) => (false, Time::ZERO + start),
                    None => (false, Time::NEVER),
                };
            }
            Model::Markov { means, seed } => {
                let length = (means[0] + means[1]).saturating_mul(CYCLES);
                let epoch = now.0 / length;
                let uniform = |draw: u64| {
                    ((hash::hash_words(seed, &[epoch, draw]) >> 11) as f64 + 0.5) / (1u64 << 53) as f64
                };
                let spell = &mut self.spell;
                if spell.epoch == epoch {
                    spell.is_bad = !spell.is_bad;
                } else {
                    let is_bad = epoch > 0 && uniform(0) * ((means[0] + means[1]) as f64) < means[1] as f64;
                    *spell = Spell { is_bad, until: Time(epoch * length), epoch, draw: 0 };
                }
                spell.draw += 1;
                let lasts = -uniform(spell.draw).ln() * means[usize::from(spell.is_bad)] as f64;
                spell.until =
                    (spell.until + Nanos(lasts.ceil() as u64)).min(Time((epoch + 1).saturating_mul(length)));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    fn time_from_ms(milliseconds: u64) -> Time {
        Time(milliseconds * 1_000_000)
    }

    fn markov(name: &str) -> Channel {
        Channel::markov(Nanos(9_000_000), Nanos::MILLISECOND, 0, name)
    }

    #[test]
    fn the_chain_has_its_mean_durations_and_differs_by_class() {
        let outages: Vec<_> = markov("a").outages(time_from_ms(1_000_000)).collect();
        let bad_seconds: f64 = outages.iter().map(|&(start, end)| (end - start).as_secs_f64()).sum();
        assert!((98_000..=102_000).contains(&outages.len()), "{} outages", outages.len());
        assert!((98.0..=102.0).contains(&bad_seconds), "{bad_seconds} s");
        assert_ne!(markov("b").outages(time_from_ms(1000)).next(), Some(outages[0]));
    }

    #[test]
    fn the_state_does_not_depend_on_when_it_was_last_asked_for() {
        let mut watched = markov("a");
        for step in 0..20_000 {
            assert_eq!(watched.is_bad(Time(step * 317_000)), markov("a").is_bad(Time(step * 317_000)));
        }
        watched.is_bad(Time(1 << 62));
    }
}
