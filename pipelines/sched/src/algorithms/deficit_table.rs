//! Deficit rounds (Shreedhar and Varghese, 1995) over any number of active lists.
//!
//! A class's *quantum* is added to its *deficit* once per round, and the *cost* of each packet that it sends is
//! deducted. All three are in the *units* of the [`QuantumScale`]: bytes on the link, or packets.
//!
//! Deficits are in fixed point, since a quantum can be a fraction of a byte. A class that needs many rounds to cover
//! its head receives all those quanta at once, and is deferred until the rounds have passed.

use super::DeferredClasses;
use crate::{
    ClassId, QuantumScale, Turn, Upcoming,
    parts::{ClassRing, RingEntry, Table},
};

/// The ring entry that marks the end of a round. It is present only while a class is deferred.
const END_OF_ROUND: ClassId = ClassRing::SENTINEL;

/// The approximate number of ring entries over which the ratio of hints to scanned entries is averaged.
const PREDICTION_SAMPLE_SIZE: u32 = 256;

/// The DRR state of one class. Sizes are in fixed point.
#[derive(Clone, Debug)]
#[repr(align(32))]
struct DrrClass {
    /// The amount that the class may still send, including the current quantum. In a tree it can become negative,
    /// when a parent sends a larger packet than it announced.
    deficit: i64,
    quantum: i64,
    /// The cost of the head packet.
    head_cost: i64,
    membership: RingEntry,
    is_deferred: bool,
    is_zero_weight: bool,
}

/// The backlogged classes of one round, in service order.
#[derive(Debug)]
pub(crate) struct ActiveList {
    ring: ClassRing,
    deferred: DeferredClasses,
    /// The current round. It advances only while a class is deferred.
    round_number: u64,
    /// The entries that [`ActiveList::predict_batch`] has recently scanned, and the hints that it found among them.
    scanned_count: u32,
    hint_count: u32,
}

impl ActiveList {
    /// Creates an empty list for up to `class_count` classes. Unless `can_defer` is set, each is visited in every
    /// round.
    pub(crate) fn new(class_count: usize, can_defer: bool) -> Self {
        Self {
            ring: ClassRing::new(class_count),
            deferred: DeferredClasses::new(if can_defer { class_count } else { 0 }),
            round_number: 0,
            scanned_count: 1,
            hint_count: 1,
        }
    }

    #[inline(always)]
    pub(crate) fn is_empty(&self) -> bool {
        self.ring.first().is_none()
    }

    /// Returns the class that is `distance` entries from the front.
    #[inline(always)]
    pub(crate) fn predict(&self, distance: usize) -> Option<ClassId> {
        self.ring.get(distance).filter(|&class_id| class_id != END_OF_ROUND)
    }

    /// Appends to `hints` the classes of about the next `turn_count` selections.
    /// A class whose deficit does not cover its head is skipped, so the scan extends further when packets are larger
    /// than the quantum.
    #[inline(always)]
    pub(crate) fn predict_batch(&mut self, turn_count: usize, hints: &mut Upcoming) {
        let scan_distance = turn_count as u32 * self.scanned_count / self.hint_count;
        let hint_capacity = hints.remaining_capacity();
        let unscanned = self.ring.scan_ahead(scan_distance as usize, hint_capacity);
        self.scanned_count += unscanned.len() as u32;
        unscanned.for_each(|(class_id, will_send)| hints.push_if(class_id, will_send));
        self.hint_count += (hint_capacity - hints.remaining_capacity()) as u32;
        if self.scanned_count > PREDICTION_SAMPLE_SIZE {
            self.scanned_count = self.scanned_count.div_ceil(2);
            self.hint_count = self.hint_count.div_ceil(2);
        }
    }
}

/// The deficit counters of all classes. Each method takes the [`ActiveList`] that the class belongs to.
#[derive(Debug)]
pub(crate) struct DeficitTable {
    classes: Table<DrrClass>,
    quantum: QuantumScale,
    fraction_bits: u32,
}

impl DeficitTable {
    /// Creates one counter for each of `weights`, with quanta on the scale `quantum`.
    pub(crate) fn new(quantum: QuantumScale, weights: impl Iterator<Item = f64>) -> Self {
        let fraction_bits = quantum.compute_fraction_bits(u16::MAX.into());
        let class = |weight| DrrClass {
            deficit: 0,
            quantum: quantum.compute_fixed_point_quantum(weight, fraction_bits),
            head_cost: 0,
            membership: RingEntry::Absent,
            is_deferred: false,
            is_zero_weight: weight == 0.0,
        };
        Self { classes: weights.map(class).collect(), quantum, fraction_bits }
    }

    #[inline(always)]
    pub(crate) fn is_zero_weight(&self, class_id: ClassId) -> bool {
        self.classes[class_id].is_zero_weight
    }

    #[inline(always)]
    pub(crate) fn prefetch(&self, class_id: ClassId) {
        self.classes.prefetch_existing(class_id);
    }

    /// Appends `class_id`, whose head is `cost` units, to `list`. Its deficit is reset to one quantum unless it is
    /// still deferred.
    #[inline(always)]
    pub(crate) fn activate_class(&mut self, list: &mut ActiveList, class_id: ClassId, cost: u32) {
        let class = &mut self.classes[class_id];
        class.head_cost = i64::from(cost) << self.fraction_bits;
        if !class.is_deferred {
            class.deficit = class.quantum;
        }
        list.ring.insert(class_id, &mut class.membership);
    }

    /// Rotates `list` until the first class's deficit covers its head packet, and returns that class. Each class that
    /// is skipped gains a quantum or is deferred. Returns `None` if `list` has no backlogged class.
    #[inline(always)]
    pub(crate) fn peek(&mut self, list: &mut ActiveList) -> Option<ClassId> {
        loop {
            let class_id = list.ring.first()?;
            let Some(class) = self.classes.get_mut(class_id) else {
                self.end_round(list);
                continue;
            };
            if class.membership == RingEntry::Tombstone {
                list.ring.remove_first(&mut class.membership);
            } else if class.deficit >= class.head_cost {
                return Some(class_id);
            } else if (class.head_cost - class.deficit) >> DeferredClasses::MIN_DEFERRED_ROUNDS.ilog2()
                > class.quantum
                && list.deferred.has_capacity()
            {
                self.defer_class(list, class_id);
            } else {
                class.deficit += class.quantum;
                list.ring.rotate(class_id, class.deficit < class.head_cost);
            }
        }
    }

    /// Returns the remaining deficit of `class_id`, which `peek` has selected, as a quota.
    #[inline(always)]
    pub(crate) fn get_quota(&self, class_id: ClassId) -> Turn {
        Turn::of((self.classes[class_id].deficit >> self.fraction_bits).min(u32::MAX.into()) as u32)
    }

    /// Gives `class_id`, the first class of `list`, the quanta that its head needs, and removes it from the ring for
    /// that number of rounds.
    #[inline(never)]
    fn defer_class(&mut self, list: &mut ActiveList, class_id: ClassId) {
        let class = &mut self.classes[class_id];
        let rounds = (class.head_cost - class.deficit + class.quantum - 1) / class.quantum;
        class.deficit += rounds * class.quantum;
        class.is_deferred = true;
        list.ring.pop_front();
        if list.deferred.is_empty() {
            list.ring.push_back(END_OF_ROUND);
            // The marker reaches the front one round from now, and a class that it resumes waits one more round.
            list.round_number = list.round_number.wrapping_add(1);
            list.deferred.insert(class_id, list.round_number.wrapping_add(rounds as u64 - 1));
        } else {
            list.deferred.insert(class_id, list.round_number.wrapping_add(rounds as u64));
        }
    }

    /// Processes the end-of-round marker of `list`, and resumes the deferred classes that are due. Skips rounds in
    /// which no class could send.
    #[inline(never)]
    fn end_round(&mut self, list: &mut ActiveList) {
        list.ring.pop_front();
        list.round_number = list.round_number.wrapping_add(1);
        if list.is_empty() {
            list.round_number = list.deferred.find_next_due_round(list.round_number);
        }
        while let Some(class_id) = list.deferred.pop_due(list.round_number) {
            self.classes[class_id].is_deferred = false;
            list.ring.push_back(class_id);
        }
        if !list.deferred.is_empty() {
            list.ring.push_back(END_OF_ROUND);
        }
    }

    /// Charges `charge` units to `class_id` and sets its head cost to `next_cost`. `None` removes the class from
    /// `list`.
    #[inline(always)]
    pub(crate) fn advance_class(
        &mut self,
        list: &mut ActiveList,
        class_id: ClassId,
        charge: u32,
        next_cost: Option<u32>,
    ) {
        let class = &mut self.classes[class_id];
        match next_cost {
            Some(cost) => {
                class.deficit -= i64::from(charge) << self.fraction_bits;
                class.head_cost = i64::from(cost) << self.fraction_bits;
            }
            None => list.ring.remove(class_id, &mut class.membership),
        }
    }

    /// A faster [`DeficitTable::advance_class`] for the class that `peek` has just selected.
    #[inline(always)]
    pub(crate) fn advance_first_class(
        &mut self,
        list: &mut ActiveList,
        class_id: ClassId,
        charge: u32,
        next_cost: Option<u32>,
    ) {
        match next_cost {
            Some(_) => self.advance_class(list, class_id, charge, next_cost),
            None => list.ring.remove_first(&mut self.classes[class_id].membership),
        }
    }

    /// Sets the quantum of `class_id` from `weight`. The deficit is capped too; otherwise a class whose weight is
    /// reduced would still send its old quantum.
    pub(crate) fn set_weight(&mut self, class_id: ClassId, weight: f64) {
        let class = &mut self.classes[class_id];
        class.quantum = self.quantum.compute_fixed_point_quantum(weight, self.fraction_bits);
        class.deficit = class.deficit.min(class.quantum + class.head_cost);
    }
}
