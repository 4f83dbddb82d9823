//! Virtual cells (thesis 5.2.3). A *cell* is the permission, issued under a class's contract, to send one packet
//! within a time window.
//!
//! A *contract* is a class's reserved rate and burst; a packet *conforms* if that token bucket covers it. Other
//! traffic is *excess*. A packet's *cost* is its length plus link overhead, in bytes.
//!
//! A cell is issued for the head packet as soon as the token bucket has enough tokens (eq. 5.3). For a conforming
//! packet, the cell's window equals the packet's window. For excess traffic, the cell is issued later with a window
//! of equal length, and is used by whichever packet is then at the head. So packets stay in order, and no class has
//! more bytes due in any interval than its contract allows.

use fairswitch_units::{BucketState, Nanos, Time, TokenBucket};

use crate::{ClassSpec, Head, MAX_CATCH_UP, Timing};

/// The time interval in which a packet's transmission may start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ServiceWindow {
    pub(crate) eligible_time: Time,
    /// [`Time::NEVER`] for a class without `delay`.
    pub(crate) deadline: Time,
}

impl ServiceWindow {
    /// Returns the window of `head` under the bounds in `timing`.
    #[inline(always)]
    pub(crate) fn from_head(head: &Head, timing: Option<Timing>) -> ServiceWindow {
        let Some(timing) = timing else {
            return ServiceWindow { eligible_time: head.arrival, deadline: Time::NEVER };
        };
        let deadline = head.arrival + timing.delay + head.slack;
        let eligible_time =
            timing.jitter.map_or(Time::ZERO, |jitter| Time(deadline.0.saturating_sub(jitter.0)));
        ServiceWindow { eligible_time: eligible_time.max(head.arrival), deadline }
    }
}

/// The cell parameters of a contract. Classes with equal contracts can share one value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct CellParams {
    bucket: TokenBucket,
    /// The length of a window; 0 without `delay`.
    window_length: Nanos,
    /// The maximum time by which a cell's issue may precede its packet's eligibility. It is non-zero under AQM,
    /// where a head can be much newer than its class's backlog.
    max_backdating: Nanos,
}

/// The token bucket and the current cell of one class.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct CellState {
    bucket_state: BucketState,
    /// The time at which the current cell is issued.
    issue_time: Time,
    /// The lower bound on the issue time of later cells.
    min_issue_time: Time,
}

impl CellParams {
    /// Returns the parameters of `class`, or `None` if it has no contract.
    pub(crate) fn new(class: &ClassSpec) -> Option<CellParams> {
        class.contract.map(|contract| CellParams {
            bucket: TokenBucket::new(contract.rate, contract.burst),
            window_length: class.timing.map_or(Nanos(0), Timing::window_length),
            max_backdating: Nanos(if class.has_aqm {
                class.guarantee.latency.0.saturating_add(MAX_CATCH_UP.0)
            } else {
                0
            }),
        })
    }
}

impl CellState {
    /// Issues a cell for a head of `cost` bytes whose window is `packet`. Returns the cell's window, which equals
    /// `packet` if the packet conforms.
    #[inline(always)]
    pub(crate) fn issue_cell(
        &mut self,
        params: &CellParams,
        packet: ServiceWindow,
        cost: u32,
    ) -> ServiceWindow {
        // The deadline of a packet larger than `burst` is extended by the time to accumulate the missing tokens.
        let (conforming_time, deficit_time) =
            params.bucket.compute_conforming_time_and_deficit(self.bucket_state, cost);
        self.issue_time = Time(packet.eligible_time.0.saturating_sub(params.max_backdating.0))
            .max(conforming_time)
            .max(self.min_issue_time);
        ServiceWindow {
            eligible_time: self.issue_time,
            deadline: packet.deadline.max(self.issue_time + params.window_length + deficit_time),
        }
    }

    /// Returns the time at which the current cell is issued.
    #[inline(always)]
    pub(crate) fn issue_time(&self) -> Time {
        self.issue_time
    }

    /// Uses the current cell for a packet of `cost` bytes, and consumes its tokens.
    #[inline(always)]
    pub(crate) fn consume_cell(&mut self, params: &CellParams, cost: u32) {
        params.bucket.consume_tokens(&mut self.bucket_state, cost, self.issue_time);
        if params.max_backdating.0 > 0 {
            self.min_issue_time = self.issue_time;
        }
    }

    /// Discards the current cell at `now`, because the head left without using it. If the issue time was in the
    /// future, a smaller packet behind the head must not get a cell dated before `now`.
    #[inline(always)]
    pub(crate) fn cancel_cell(&mut self, now: Time) {
        if self.issue_time > now {
            self.min_issue_time = now;
        }
    }

    /// Prevents cells from being issued before `now`, so that packets delayed for other reasons get no cells for the
    /// elapsed time.
    #[inline(always)]
    pub(crate) fn restart_at(&mut self, now: Time) {
        self.min_issue_time = now;
    }
}

/// A [`CellState`] with its own [`CellParams`]. Each method forwards to the state's method of that name.
#[derive(Clone, Copy, Debug)]
pub(crate) struct CellRegulator(CellParams, CellState);

impl CellRegulator {
    pub(crate) fn new(class: &ClassSpec) -> Option<CellRegulator> {
        CellParams::new(class).map(|params| CellRegulator(params, CellState::default()))
    }

    pub(crate) fn issue_cell(&mut self, packet: ServiceWindow, cost: u32) -> ServiceWindow {
        self.1.issue_cell(&self.0, packet, cost)
    }

    pub(crate) fn consume_cell(&mut self, cost: u32) {
        self.1.consume_cell(&self.0, cost);
    }

    pub(crate) fn cancel_cell(&mut self, now: Time) {
        self.1.cancel_cell(now);
    }

    pub(crate) fn restart_at(&mut self, now: Time) {
        self.1.restart_at(now);
    }
}
