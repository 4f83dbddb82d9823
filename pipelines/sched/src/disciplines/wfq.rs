//! The two disciplines that follow a fluid GPS server exactly. Weighted fair queueing (Demers, Keshav
//! and Shenker, 1989) sends the head that GPS would finish first. Worst-case fair WFQ (Bennett and Zhang,
//! 1996) does so among the heads that GPS has started.
//!
//! Generalized processor sharing (GPS) is an ideal link that serves all backlogged classes at once, by weight. A
//! class's *head* is its first queued packet, and its *tags* are its start and finish times in GPS virtual time.
//!
//! A. Demers, S. Keshav and S. Shenker, "Analysis and Simulation of a Fair Queueing Algorithm", Proc. ACM SIGCOMM
//! '89, pp. 1-12.
//!
//! A. K. Parekh and R. G. Gallager, "A Generalized Processor Sharing Approach to Flow Control in Integrated
//! Services Networks: The Single Node Case", IEEE/ACM Trans. Networking 1(3), pp. 344-357, 1993.
//!
//! J. C. R. Bennett and H. Zhang, "WF2Q: Worst-Case Fair Weighted Fair Queueing", Proc. IEEE INFOCOM '96, pp.
//! 120-128.

use fairswitch_units::Time;

use crate::{
    ArrivalAware, ClassId, Decision, Discipline, Guarantee, Head, Level, Weights,
    algorithms::{GpsClock, SeffQueue},
};

/// Returns each class's guarantee. GPS serves a burst at the class's share. The packet system is at most one packet
/// behind GPS, and a packet of weight 0 may occupy the link before that.
pub(super) fn compute_guarantees(level: &Level) -> Vec<Guarantee> {
    level.by_share(|class, share| level.latency_rate(class, share, 2.0 * level.largest()))
}

/// The WFQ discipline, or WF2Q if `WAITS_FOR_START` is set.
pub(super) struct Wfq<const WAITS_FOR_START: bool> {
    gps: GpsClock,
    heads: SeffQueue,
}

impl<const WAITS_FOR_START: bool> Wfq<WAITS_FOR_START> {
    pub(super) fn new(level: &Level) -> Self {
        Self { gps: GpsClock::new(level), heads: SeffQueue::new(level.class_count()) }
    }

    /// Queues `class_id` by its head's GPS tags.
    fn insert_head(&mut self, class_id: ClassId) {
        let (start, finish) = self.gps.get_head_tags(class_id);
        let time = self.gps.virtual_time();
        self.heads.insert(class_id, if WAITS_FOR_START { start } else { time }, finish, time);
    }
}

impl<const WAITS_FOR_START: bool> Discipline for Wfq<WAITS_FOR_START> {
    fn activate(&mut self, class_id: ClassId, head: &Head, now: Time) {
        self.gps.activate(class_id, head, now);
        self.insert_head(class_id);
    }

    fn arrival_aware(&mut self) -> Option<&mut dyn ArrivalAware> {
        Some(&mut self.gps)
    }

    fn peek(&mut self, _: Time) -> Decision {
        self.gps.finish_packet();
        self.heads.peek(self.gps.virtual_time()).map(|(class_id, _)| class_id).into()
    }

    fn dequeued(&mut self, class_id: ClassId, cost: u32, next: Option<&Head>, now: Time) {
        self.heads.remove(class_id);
        self.gps.advance_class(class_id, cost, next, now);
        if next.is_some() {
            self.insert_head(class_id);
        }
    }

    fn head_dropped(&mut self, class_id: ClassId, next: Option<&Head>, now: Time) {
        self.dequeued(class_id, 0, next, now);
    }

    fn set_weight(&mut self, class_id: ClassId, weight: f64, weights: &Weights) {
        self.gps.set_weight(class_id, weight, weights, GpsClock::DEFAULT_MAX_LAG_BYTES);
        if self.heads.remove(class_id) {
            self.insert_head(class_id);
        }
    }
}
