//! Weighted round robin (Katevenis, Sidiropoulos and Courcoubetis, 1991): in each round the class with the minimum
//! weight sends one packet and the others in proportion, regardless of packet size. If a round would exceed a few
//! packets per class, all quanta are scaled down together.
//!
//! M. Katevenis, S. Sidiropoulos and C. Courcoubetis, "Weighted Round-Robin Cell Multiplexing in a General-Purpose
//! ATM Switch Chip", IEEE J. Select. Areas Commun. 9(8), pp. 1265-1279, 1991.

use crate::{Guarantee, Level, QuantumScale, disciplines::drr};

/// Returns each class's guarantee for the worst case: it sends minimum-size packets, and all others maximum-size
/// ones.
pub(super) fn compute_guarantees(level: &Level) -> Vec<Guarantee> {
    let min_cost = f64::from(level.link.min_cost);
    let max_cost = level.largest();
    let quantum = QuantumScale::in_packets(level);
    let carried_packets = level.competitors();
    level.by_share(|class, share| {
        let byte_share = share * min_cost / (share * min_cost + (1.0 - share) * max_cost);
        let round =
            quantum.round_size() * drr::compute_max_wait_rounds(quantum.compute_quantum(class.weight), 1.0);
        level.latency_rate(
            class,
            byte_share,
            ((1.0 - share) * (round + 1.0 / share) + carried_packets) * max_cost,
        )
    })
}
