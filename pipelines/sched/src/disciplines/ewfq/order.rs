//! EWFQ's service order: a cycle of slots, each of which belongs to a class.

use std::collections::BTreeSet;

use crate::{ClassId, Level};

/// A cycle has at most this many slots, or eight for each class if that is more.
const MAX_CYCLE_SLOTS: usize = 1 << 16;

/// Under `ewfq-enhanced`, a class's first slot lies within one even spacing of the cycle's start (eq. 2). Each later one
/// follows the one before by that spacing, give or take this many slots (eq. 3).
const SPACING_TOLERANCE_SLOTS: f64 = 2.0;

/// The rule that assigns slots from the packets' stamps (their start times under GPS).
#[derive(Clone, Copy)]
pub(crate) enum SlotPlacement {
    /// In the order of their stamps.
    Sorted,
    /// In order of decreasing weight, each in the free slot nearest its stamp that its window allows.
    Nearest,
}

/// The number and size of one class's slots in the cycle.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct SlotAllocation {
    pub(super) slot_count: u32,
    /// The size of a slot in quanta: 1, unless `slot_count` was rounded. It compensates for the rounding, so that
    /// only the spacing is affected and not the share.
    pub(super) quanta_per_slot: f64,
}

/// Returns the allocation of each class of `level`. The slot counts are the smallest integers in the ratio of the
/// weights, if they fit the maximum cycle length. Otherwise each is within one of its exact share of that length.
pub(super) fn allocate_slots(level: &Level) -> Vec<SlotAllocation> {
    let min_weight = level.weights.min_weight();
    let total = level.each_weight().sum::<f64>();
    let max_slots = MAX_CYCLE_SLOTS.max(8 * level.class_count()) as f64;
    let is_whole = |slots: f64| (slots - slots.round()).abs() < 1e-9 * slots.max(1.0);
    // The minimum weight gets the smallest slot count that makes every class's count an integer.
    let mut min_slots = 1.0;
    for ratio in level.each_weight().map(|weight| weight / min_weight) {
        let multiples = (1..).map(|factor| min_slots * f64::from(factor));
        min_slots = multiples
            .take_while(|slots| slots * total / min_weight <= max_slots)
            .find(|slots| is_whole(slots * ratio))
            .unwrap_or(f64::INFINITY);
    }
    let per_weight = if min_slots.is_finite() {
        min_slots / min_weight
    } else {
        (max_slots - level.class_count() as f64) / total
    };
    let allocation = |weight: f64| {
        let slots = (weight * per_weight).round().max(1.0);
        SlotAllocation { slot_count: slots as u32, quanta_per_slot: weight * per_weight / slots }
    };
    level
        .each_weight()
        .map(|weight| if weight > 0.0 { allocation(weight) } else { SlotAllocation::default() })
        .collect()
}

/// Returns the class of each slot of the cycle, given the classes' `allocations` and the `placement` rule.
pub(super) fn build_service_order(
    level: &Level,
    allocations: &[SlotAllocation],
    placement: SlotPlacement,
) -> Vec<ClassId> {
    // The session order: by decreasing weight, and then by configuration order.
    let mut sessions: Vec<usize> =
        (0..level.class_count()).filter(|&class_id| allocations[class_id].slot_count > 0).collect();
    sessions.sort_by(|&a, &b| {
        let a = &level.classes[a];
        let b = &level.classes[b];
        b.weight.total_cmp(&a.weight).then(a.rank.cmp(&b.rank))
    });
    let length: u64 = allocations.iter().map(|allocation| u64::from(allocation.slot_count)).sum();
    // A stamp is a packet's start under GPS, delayed by a slot for each session before its own (eq. 7).
    // One division of whole numbers gives equal stamps the same value.
    let stamps = sessions.iter().zip(0u64..).flat_map(|(&class_id, position)| {
        let slots = u64::from(allocations[class_id].slot_count);
        (0..slots).map(move |packet| {
            ((packet * length + position * slots) as f64 / slots as f64, class_id as ClassId)
        })
    });
    match placement {
        SlotPlacement::Sorted => {
            let mut stamps: Vec<(f64, ClassId)> = stamps.collect();
            stamps.sort_by(|a, b| a.0.total_cmp(&b.0));
            stamps.into_iter().map(|(_, class_id)| class_id).collect()
        }
        SlotPlacement::Nearest => {
            let mut free_slots: BTreeSet<u32> = (0..length as u32).collect();
            let mut cycle = vec![0; length as usize];
            let mut previous = None;
            for (stamp, class_id) in stamps {
                let spacing = length as f64 / f64::from(allocations[class_id as usize].slot_count);
                let window = match previous {
                    Some((slot, owner)) if owner == class_id => {
                        let even = f64::from(slot) + spacing;
                        (even - SPACING_TOLERANCE_SLOTS, even + SPACING_TOLERANCE_SLOTS)
                    }
                    _ => (0.0, spacing - 1.0),
                };
                let slot = find_nearest_free_slot(&free_slots, stamp, window);
                free_slots.remove(&slot);
                cycle[slot as usize] = class_id;
                previous = Some((slot, class_id));
            }
            cycle
        }
    }
}

/// Returns the slot of `free_slots` that is nearest `stamp` in the window `first..=last`. The paper does not cover a
/// window that is already full: the free slot nearest the window is then used. Ties go to the earlier slot.
fn find_nearest_free_slot(free_slots: &BTreeSet<u32>, stamp: f64, (first, last): (f64, f64)) -> u32 {
    let target = stamp.clamp(first, last) as u32;
    let distance = |slot: u32| {
        let slot = f64::from(slot);
        let outside = (first - slot).max(slot - last);
        if outside > 0.0 { (true, outside) } else { (false, (slot - stamp).abs()) }
    };
    let neighbours = [free_slots.range(..=target).next_back(), free_slots.range(target + 1..).next()];
    let best = neighbours
        .into_iter()
        .flatten()
        .copied()
        .reduce(|earlier, later| if distance(later) < distance(earlier) { later } else { earlier });
    best.expect("there is a slot for each stamp")
}
