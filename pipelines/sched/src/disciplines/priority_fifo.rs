//! The thesis's baseline for wireless links (6.3): a FIFO for the packets that conform to their class's contract,
//! followed by one for all other packets. A class whose attempt has failed is suspended until its retry.
//!
//! A *contract* is a class's reserved rate and burst; a packet *conforms* if that token bucket covers it. A *cell* is
//! the permission, issued under a contract, to send one packet.
//!
//! The thesis also drops real-time packets that are late. This does not, so the queues' limits decide which class
//! has the oldest packets and gets what is not reserved.
//!
//! The thesis's chapter 6 appeared as F.-M. Tsou, H.-B. Chiou and Z. Tsai, "WDFQ: An Efficient Traffic Scheduler
//! with Fair Bandwidth-Sharing for Wireless Multimedia Services", IEICE Trans. Commun. E84-B(4), pp. 823-835, 2001.

use fairswitch_units::{Nanos, Time};

use crate::{
    ChannelAware, ClassId, Decision, Discipline, Head, Level,
    algorithms::{CellRegulator, RetryTable, ServiceWindow},
    parts::{TagHeap, TimerHeap},
};

/// The priority FIFO discipline.
pub(super) struct PriorityFifo {
    regulators: Vec<Option<CellRegulator>>,
    /// Classes keyed by the issue time of their cells. A cell is served only once that time is reached.
    conforming: TimerHeap,
    /// The heads of all classes that are not suspended, keyed by arrival order.
    heads_by_arrival: TagHeap,
    retries: RetryTable,
    /// Whether the last `peek` selected from `conforming`, so that the packet is charged to its class's contract.
    is_cell_selected: bool,
}

impl PriorityFifo {
    pub(super) fn new(level: &Level) -> Self {
        let class_count = level.class_count();
        Self {
            regulators: level.classes.iter().map(CellRegulator::new).collect(),
            conforming: TimerHeap::new(class_count),
            heads_by_arrival: TagHeap::new(class_count),
            retries: RetryTable::new(level),
            is_cell_selected: false,
        }
    }

    /// Inserts the recorded head of `class_id` into the arrival FIFO and, if it has a contract, into `conforming`.
    fn insert_head(&mut self, class_id: ClassId) {
        let Some(head) = self.retries.get_head(class_id) else { return };
        self.heads_by_arrival.insert(class_id, head.order);
        if let Some(regulator) = &mut self.regulators[class_id as usize] {
            self.conforming.schedule(
                class_id,
                regulator.issue_cell(ServiceWindow::from_head(head, None), head.cost).eligible_time,
            );
        }
    }

    /// Queues `class_id` at `now`, without cells for the time in which it was idle or suspended.
    fn resume_class(&mut self, class_id: ClassId, now: Time) {
        if let Some(regulator) = &mut self.regulators[class_id as usize] {
            regulator.restart_at(now);
        }
        self.insert_head(class_id);
    }

    /// Removes `class_id` from both FIFOs, and charges `cell_bytes` to its contract. Returns whether it was queued. A
    /// `cell_bytes` of 0 cancels the class's cell instead.
    fn remove_head(&mut self, class_id: ClassId, cell_bytes: u32, now: Time) -> bool {
        if let Some(regulator) = &mut self.regulators[class_id as usize] {
            if cell_bytes > 0 { regulator.consume_cell(cell_bytes) } else { regulator.cancel_cell(now) }
        }
        self.conforming.cancel(class_id);
        self.heads_by_arrival.remove(class_id)
    }

    /// Replaces the head of `class_id` with `next`, and charges `cell_bytes` to its contract. An empty queue cancels
    /// a pending retry.
    fn advance_class(&mut self, class_id: ClassId, cell_bytes: u32, next: Option<&Head>, now: Time) {
        let was_queued = self.remove_head(class_id, cell_bytes, now);
        self.retries.set_head(class_id, next);
        if next.is_none() {
            self.retries.cancel_retry(class_id);
        } else if was_queued {
            self.insert_head(class_id);
        }
    }
}

impl Discipline for PriorityFifo {
    fn activate(&mut self, class_id: ClassId, head: &Head, now: Time) {
        self.retries.set_head(class_id, Some(head));
        self.resume_class(class_id, now);
    }

    fn peek(&mut self, now: Time) -> Decision {
        while let Some((class_id, _)) = self.retries.pop_due_retry(now) {
            self.resume_class(class_id, now);
        }
        let cell = self.conforming.first().filter(|&(_, issued)| issued <= now).map(|(class_id, _)| class_id);
        self.is_cell_selected = cell.is_some();
        Decision::send_or_wait(
            cell.or(self.heads_by_arrival.first().map(|(class_id, _)| class_id)),
            self.retries.next_retry_time(),
        )
    }

    fn dequeued(&mut self, class_id: ClassId, cost: u32, next: Option<&Head>, now: Time) {
        self.advance_class(class_id, if self.is_cell_selected { cost } else { 0 }, next, now);
    }

    fn channel_aware(&mut self) -> Option<&mut dyn ChannelAware> {
        Some(self)
    }

    fn head_dropped(&mut self, class_id: ClassId, next: Option<&Head>, now: Time) {
        self.advance_class(class_id, 0, next, now);
    }
}

impl ChannelAware for PriorityFifo {
    fn failed(&mut self, class_id: ClassId, head: &Head, now: Time) {
        self.remove_head(class_id, if self.is_cell_selected { head.cost } else { 0 }, now);
        self.retries.suspend_class(class_id, Nanos(0), now);
    }
}
