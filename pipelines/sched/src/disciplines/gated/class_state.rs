//! The per-class state of DMGFQ and the WDFQs. [`super::grader`] defines the terminology.

use fairswitch_units::Time;

use super::period_window::{INFINITE_PERIOD, PeriodWindow};
use crate::{
    ClassSpec, Head, Timing,
    algorithms::{CellParams, CellState, PeriodClock, ServiceWindow},
    parts::RingEntry,
};

/// The queue in which a class competes for the residual rate with its non-conforming traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ExcessState {
    None,
    Beta,
    Gamma,
    ZeroWeight,
}

/// The configured parameters of a class. Classes with equal parameters share one value, which keeps it in the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct ClassParams {
    pub(super) cell_params: Option<CellParams>,
    timing: Option<Timing>,
}

impl ClassParams {
    pub(super) fn new(class: &ClassSpec) -> Self {
        Self { cell_params: CellParams::new(class), timing: class.timing }
    }
}

/// The mutable state of one class: a data record that [`super::grader`] and [`super::queues`] update.
#[derive(Clone, Copy, Debug)]
#[repr(align(16))]
pub(super) struct GatedClass {
    /// The index of the class's [`ClassParams`].
    pub(super) params_index: u32,
    pub(super) cell_state: CellState,
    /// The period in which the head's window ends.
    pub(super) packet_end_period: u64,
    /// The deadline of the head's cell.
    cell_deadline: Time,
    pub(super) head_cost: u16,
    pub(super) is_real_time: bool,
    /// Whether the class's window is longer than the shortest on the port.
    pub(super) has_wide_window: bool,
    pub(super) has_contract: bool,
    pub(super) has_weight: bool,
    pub(super) excess_state: ExcessState,
    pub(super) is_conforming: bool,
    /// Whether the class has an eligible head. Such a head can expire even while the class is suspended.
    pub(super) is_eligible: bool,
    pub(super) is_alpha: bool,
    pub(super) is_suspended: bool,
    /// The class's entry in `GatedQueues::pending_inserts`.
    pub(super) pending_membership: RingEntry,
    /// The periods under which the class is queued in the gate and expiry calendars, or `INFINITE_PERIOD`. They are
    /// cached here because each calendar lookup would load another cache line.
    pub(super) gate_period: u64,
    pub(super) expiry_period: u64,
}

const _: () = assert!(size_of::<GatedClass>() == 80);

impl GatedClass {
    /// Creates the idle state of `class`, whose parameters are at `params_index`.
    pub(super) fn new(class: &ClassSpec, params_index: u32, has_wide_window: bool) -> Self {
        Self {
            params_index,
            cell_state: CellState::default(),
            packet_end_period: 0,
            cell_deadline: Time::ZERO,
            head_cost: 0,
            is_real_time: class.timing.is_some(),
            has_wide_window,
            has_contract: class.contract.is_some(),
            has_weight: class.weight > 0.0,
            excess_state: ExcessState::None,
            is_conforming: false,
            is_eligible: false,
            is_alpha: false,
            is_suspended: false,
            pending_membership: RingEntry::Absent,
            gate_period: INFINITE_PERIOD,
            expiry_period: INFINITE_PERIOD,
        }
    }

    /// Returns whether the head is eligible and the class is not suspended.
    #[inline(always)]
    pub(super) fn can_send(&self) -> bool {
        self.is_eligible && !self.is_suspended
    }

    /// Computes the windows of the new `head` and of its cell. Returns the first period in which `head` is eligible.
    /// Stores the head's cost, its end period and whether it conforms, and issues its cell if the class has a
    /// contract.
    #[inline(always)]
    pub(super) fn set_head(&mut self, head: &Head, params: &ClassParams, periods: &PeriodClock) -> u64 {
        let window = ServiceWindow::from_head(head, params.timing);
        let packet = PeriodWindow::from_window(window, head, params.timing, periods);
        self.packet_end_period = packet.end_period;
        self.head_cost = head.cost as u16;
        self.is_conforming = false;
        if let Some(params) = &params.cell_params {
            let cell = self.cell_state.issue_cell(params, window, head.cost);
            self.is_conforming = cell == window;
            self.cell_deadline = cell.deadline;
        }
        packet.first_period
    }

    /// Returns the period in which the cell's window ends or, for a class without `delay`, in which the cell is
    /// issued.
    #[inline(always)]
    pub(super) fn compute_cell_end_period(&self, periods: &PeriodClock) -> u64 {
        match (self.is_real_time, self.is_conforming) {
            (true, true) => self.packet_end_period,
            (true, false) => periods.time_to_period(self.cell_deadline),
            (false, _) => periods.time_to_period(self.cell_state.issue_time()),
        }
    }
}
