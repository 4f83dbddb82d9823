//! The request channel from the control thread to an lcore. A request carries all the memory that it needs, and returns
//! as the reply with the result or the replaced data, so the lcore neither allocates nor frees.
//!
//! Neither side blocks on a channel, because waking a blocked thread would take a lock and a system call.
//!
//! A class is a traffic class of an egress port. A shard is the part of a port's scheduler that one lcore runs.

use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};
use fairswitch_datapath::{
    egress::{ClassCounters, Migration, Samples, Step, Update},
    ingress::{ForwardingUpdate, IngressCounters},
    packet::PortId,
};
use fairswitch_dpdk::Mbuf;
use fairswitch_units::Nanos;

/// The maximum number of classes in one request, which bounds the pause in forwarding that a request causes.
pub(crate) const MAX_CLASSES_PER_REQUEST: usize = 256;

/// The utilization of one lcore.
#[derive(Clone, Copy, Default)]
pub(crate) struct LcoreStats {
    /// The total time spent processing packets since the lcore started.
    pub(crate) busy_time: Nanos,
    /// The longest interval between two polls since the previous [`LcoreRequest::ReadLcoreStats`].
    pub(crate) max_stall: Nanos,
}

/// An operation for an lcore. The lcore modifies the value in place and returns it as the reply.
pub(crate) enum LcoreRequest {
    /// Exchanges the port's delay samples for the given empty buffer.
    SwapSamples(PortId, Samples),
    /// Appends the counters of up to [`MAX_CLASSES_PER_REQUEST`] class ids of the port, starting at the given id, to
    /// the preallocated vector.
    ReadClassCounters(PortId, usize, Vec<ClassCounters>),
    /// Appends the counters of the listed class ids, at most [`MAX_CLASSES_PER_REQUEST`], to the preallocated vector.
    ReadSelectedCounters(PortId, Vec<u32>, Vec<ClassCounters>),
    /// Overwrites the value with the lcore's statistics.
    ReadLcoreStats(LcoreStats),
    /// Appends the lcore's receive counters of every port to the preallocated vector.
    ReadRxCounters(Vec<IngressCounters>),
    /// Applies a live change to the lcore's shard of the port.
    UpdatePort(PortId, Update),
    /// Swaps the ingress's forwarding and classification tables.
    Reroute(ForwardingUpdate),
    /// Executes one step of moving classes between the port's shards.
    Migrate(PortId, Migration<Mbuf>, Step),
    /// Retains only those of the listed removed classes that have no queued packets.
    FindDrained(PortId, Vec<u32>),
    /// Adds the final counters of each listed drained class to its entry, and clears them in the shard.
    RetireClasses(PortId, Vec<(u32, ClassCounters)>),
}

/// The control thread's end of one lcore's mailbox.
pub(crate) struct LcoreClient {
    requests: Sender<LcoreRequest>,
    replies: Receiver<(LcoreRequest, Nanos)>,
    /// The CPUs that the lcore runs on.
    cpus: Vec<u32>,
}

/// The lcore's end of its mailbox.
pub(crate) struct LcoreInbox {
    requests: Receiver<LcoreRequest>,
    replies: Sender<(LcoreRequest, Nanos)>,
}

/// Creates the mailbox of an lcore that runs on `cpus`.
pub(crate) fn create_channel(cpus: Vec<u32>) -> (LcoreClient, LcoreInbox) {
    let (request_sender, request_receiver) = crossbeam_channel::bounded(1);
    let (reply_sender, reply_receiver) = crossbeam_channel::bounded(1);
    (
        LcoreClient { requests: request_sender, replies: reply_receiver, cpus },
        LcoreInbox { requests: request_receiver, replies: reply_sender },
    )
}

impl LcoreClient {
    /// Sends `request` and waits for the reply. Returns the reply and the time that the lcore spent handling it. There
    /// is no timeout, because the lcores outlive the control loop.
    pub(crate) fn call(&mut self, request: LcoreRequest) -> (LcoreRequest, Nanos) {
        /// The time to spin before sleeping. A running lcore replies within one or two bursts.
        const SPIN_TIMEOUT: Duration = Duration::from_micros(100);
        assert!(self.requests.try_send(request).is_ok(), "at most one request may be outstanding");
        // Spinning on the lcore's CPU would prevent the lcore from replying.
        let send_time = Instant::now();
        let may_spin = !self.cpus.contains(&(rustix::thread::sched_getcpu() as u32));
        loop {
            match self.replies.try_recv() {
                Ok(reply) => return reply,
                Err(_) if may_spin && send_time.elapsed() < SPIN_TIMEOUT => std::hint::spin_loop(),
                Err(_) => std::thread::sleep(SPIN_TIMEOUT),
            }
        }
    }
}

impl LcoreInbox {
    /// Returns the pending request, if any, without blocking.
    #[inline(always)]
    pub(super) fn poll_request(&self) -> Option<LcoreRequest> {
        if self.requests.is_empty() { None } else { self.requests.try_recv().ok() }
    }

    /// Returns the completed `request` to the control thread, with its `handling_time`.
    pub(super) fn send_reply(&self, request: LcoreRequest, handling_time: Nanos) {
        assert!(
            self.replies.try_send((request, handling_time)).is_ok(),
            "at most one request may be outstanding"
        );
    }
}
