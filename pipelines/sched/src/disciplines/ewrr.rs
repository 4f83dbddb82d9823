//! Elastic weighted round robin (Yokota, Kato and Tominaga, 2002).
//!
//! In each scheduling window a class earns its quantum W (eq. 1), and sends while its balance is positive, so the
//! last packet may overdraw. An idle class also earns, up to W max (eq. 2), which is its `burst`. Balances are
//! updated lazily, when a class is visited. While the whole link is idle, one window passes for each quantum that
//! the link could have sent.
//!
//! H. Yokota, T. Kato and H. Tominaga, "A New Round Robin Scheduling Algorithm for Multimedia Traffic and
//! Differentiated Services Router Implementation", accepted in November 2001.

use fairswitch_units::{Nanos, Time};

use crate::{
    ClassId, ClassSpec, Decision, Discipline, Guarantee, Head, Level, QuantumScale, Weights,
    algorithms::DeferredClasses,
    parts::{ClassRing, RingEntry, Table},
};

/// Returns guarantees like those of `drr`, except that each other class may first spend its saved `burst`.
pub(super) fn compute_guarantees(level: &Level) -> Vec<Guarantee> {
    let round = QuantumScale::in_bytes(level).round_size();
    let max_cost = level.largest();
    let saved_bytes =
        level.classes.iter().map(|class| class.burst as f64).sum::<f64>() + level.competitors() * max_cost;
    level.by_share(|class, share| {
        level.compute_deficit_guarantee(
            class,
            share,
            (1.0 - share) * 2.0 * round + saved_bytes - class.burst as f64,
        )
    })
}

/// The byte balance of one class.
#[derive(Clone, Debug)]
struct EwrrClass {
    /// `balance`, `quantum` and `burst` are bytes in fixed point.
    balance: i64,
    quantum: i64,
    burst: i64,
    /// The window up to which `balance` has been replenished.
    last_update_window: u64,
    membership: RingEntry,
}

/// The EWRR discipline.
pub(crate) struct Ewrr {
    classes: Table<EwrrClass>,
    quantum: QuantumScale,
    fraction_bits: u32,
    /// The classes that may still send in the current window. `next_ring` holds those that wait for the next.
    current_ring: ClassRing,
    next_ring: ClassRing,
    /// The classes whose overdraft lasts for many windows.
    deferred: DeferredClasses,
    backlogged_count: u32,
    current_window: u64,
    /// The time of the last transmission. `idle_window_duration` is the length of a window on an idle link.
    last_tx_time: Time,
    idle_window_duration: Nanos,
}

impl Ewrr {
    pub(super) fn new(level: &Level) -> Self {
        let quantum = QuantumScale::in_bytes(level);
        let max_burst = level.classes.iter().map(|class| class.burst).fold(u16::MAX.into(), u64::max);
        let fraction_bits = quantum.compute_fraction_bits(max_burst as f64);
        let state = |class: &ClassSpec| EwrrClass {
            balance: 0,
            quantum: quantum.compute_fixed_point_quantum(class.weight, fraction_bits),
            burst: (class.burst << fraction_bits) as i64,
            last_update_window: 0,
            membership: RingEntry::Absent,
        };
        Self {
            classes: level.classes.iter().map(state).collect(),
            quantum,
            fraction_bits,
            current_ring: ClassRing::new(level.class_count()),
            next_ring: ClassRing::new(level.class_count()),
            deferred: DeferredClasses::new(level.class_count()),
            backlogged_count: 0,
            current_window: 1,
            last_tx_time: Time::ZERO,
            idle_window_duration: level.compute_tx_time(
                quantum.compute_quantum(level.weights.reference_weight()).max(level.largest()),
            ),
        }
    }

    /// Advances the window count over an idle interval that ends at `now`. Clears the rings' tombstones, whose
    /// positions are stale.
    #[inline(never)]
    fn resume_from_idle(&mut self, now: Time) {
        self.current_window =
            self.current_window.wrapping_add((now - self.last_tx_time).0 / self.idle_window_duration.0);
        self.last_tx_time = now;
        for ring in [&mut self.current_ring, &mut self.next_ring] {
            while let Some(class_id) = ring.first() {
                ring.remove_first(&mut self.classes[class_id].membership);
            }
        }
    }

    /// Advances to the next window in which a class can send.
    #[inline(never)]
    fn start_next_window(&mut self) {
        std::mem::swap(&mut self.current_ring, &mut self.next_ring);
        self.current_window = self.current_window.wrapping_add(1);
        if self.current_ring.first().is_none() {
            self.current_window = self.deferred.find_next_due_round(self.current_window);
        }
        while let Some(class_id) = self.deferred.pop_due(self.current_window) {
            self.current_ring.push_back(class_id);
        }
    }
}

impl EwrrClass {
    /// Adds the quanta earned up to the window number `window`, and caps the balance at the larger of `quantum` and
    /// `burst`. Returns whether the balance is positive.
    #[inline(always)]
    fn replenish_balance(&mut self, window: u64) -> bool {
        if self.last_update_window != window {
            let windows = window.wrapping_sub(std::mem::replace(&mut self.last_update_window, window));
            let headroom = self.quantum.max(self.burst) - self.balance;
            self.balance += (self.quantum as u64).saturating_mul(windows).min(headroom as u64) as i64;
        }
        self.balance > 0
    }
}

impl Discipline for Ewrr {
    #[inline(always)]
    fn prefetch(&self, class_id: ClassId) {
        self.classes.prefetch(class_id);
    }

    #[inline(always)]
    fn predict(&mut self, ahead: usize) -> Option<ClassId> {
        self.current_ring.get(ahead).inspect(|&class_id| self.prefetch(class_id))
    }

    #[inline(always)]
    fn activate(&mut self, class_id: ClassId, _: &Head, now: Time) {
        if self.backlogged_count == 0 {
            self.resume_from_idle(now);
        }
        self.backlogged_count += 1;
        let state = &mut self.classes[class_id];
        // A class that still has a tombstone reuses it, in either ring.
        if state.replenish_balance(self.current_window) {
            self.current_ring.insert(class_id, &mut state.membership);
        } else {
            self.next_ring.insert(class_id, &mut state.membership);
        }
    }

    #[inline(always)]
    fn peek(&mut self, _: Time) -> Decision {
        loop {
            let Some(class_id) = self.current_ring.first() else {
                if self.backlogged_count == 0 {
                    return Decision::Idle;
                }
                self.start_next_window();
                continue;
            };
            let state = &mut self.classes[class_id];
            let is_backlogged = state.membership == RingEntry::Active;
            if is_backlogged && state.replenish_balance(self.current_window) {
                return Decision::Send(class_id);
            }
            if !is_backlogged {
                self.current_ring.remove_first(&mut state.membership);
                continue;
            }
            self.current_ring.pop_front();
            if -state.balance / DeferredClasses::MIN_DEFERRED_ROUNDS > state.quantum {
                let windows = -state.balance / state.quantum + 1;
                self.deferred.insert(class_id, self.current_window.wrapping_add(windows as u64));
            } else {
                self.next_ring.push_back(class_id);
            }
        }
    }

    #[inline(always)]
    fn dequeued(&mut self, class_id: ClassId, cost: u32, next: Option<&Head>, now: Time) {
        let state = &mut self.classes[class_id];
        state.balance -= i64::from(cost) << self.fraction_bits;
        self.last_tx_time = now;
        if next.is_none() {
            self.backlogged_count -= 1;
            self.current_ring.remove_first(&mut state.membership);
        }
    }

    fn head_dropped(&mut self, class_id: ClassId, next: Option<&Head>, _: Time) {
        if next.is_none() {
            self.backlogged_count -= 1;
            self.current_ring.remove(class_id, &mut self.classes[class_id].membership);
        }
    }

    fn set_weight(&mut self, class_id: ClassId, weight: f64, _: &Weights) {
        let state = &mut self.classes[class_id];
        state.quantum = self.quantum.compute_fixed_point_quantum(weight, self.fraction_bits);
        state.balance = state.balance.min(state.quantum.max(state.burst));
    }
}
