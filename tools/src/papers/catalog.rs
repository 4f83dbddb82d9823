//! The list of all experiments.

use super::{
    dmgfq, ewfq, ewrr, experiment::Experiment, gfq, mgfq_video, mgfq_voice, protection, rotation, wdfq,
};

const EXPERIMENTS: &[&[Experiment]] = &[
    ewrr::EXPERIMENTS,
    ewfq::EXPERIMENTS,
    gfq::EXPERIMENTS,
    rotation::EXPERIMENTS,
    mgfq_voice::EXPERIMENTS,
    mgfq_video::EXPERIMENTS,
    dmgfq::EXPERIMENTS,
    protection::EXPERIMENTS,
    wdfq::EXPERIMENTS,
];

/// Iterates over all experiments, in the order of the page.
pub(super) fn iter_experiments() -> impl Iterator<Item = &'static Experiment> {
    EXPERIMENTS.iter().copied().flatten()
}
