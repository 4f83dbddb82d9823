//! A wrapper of DPDK's scheduler, librte_sched, and the scheduler-only workload for it.

use std::ptr::NonNull;

use anyhow::{Context, Result};
use dpdk_sys as sys;
use fairswitch_datapath::packet::{BURST_SIZE, Burst};
use fairswitch_dpdk::{Eal, Mbuf, MbufPool};

use super::workload::{
    ClassSequence, PacketAllocator, SchedulerBenchmark, allocate_initial_backlog, compute_backlog_packets,
};

/// A port with a pipe for each class. It lasts as long as the process.
pub(super) struct RteSchedPort {
    port: NonNull<sys::rte_sched_port>,
    pipe_count: u32,
    memory_bytes: u32,
}

impl RteSchedPort {
    /// Creates a port with a pipe for each of `class_count` classes. Each pipe uses one queue of `queue_size` packets,
    /// which must be a power of two.
    pub(super) fn new(eal: &Eal, class_count: u32, queue_size: u16) -> Result<RteSchedPort> {
        let count = class_count.next_power_of_two();
        let mut memory_bytes = 0;
        // SAFETY: `memory_bytes` is valid for the call, which fails if DPDK has no memory to give.
        let port = unsafe { sys::fs_sched_create(count, queue_size, eal.socket_id(), &mut memory_bytes) };
        let port = NonNull::new(port).context("librte_sched rejected its configuration, or lacks memory")?;
        Ok(RteSchedPort { port, pipe_count: count, memory_bytes })
    }

    /// Queues each packet in its pipe or frees it, and returns how many were queued.
    ///
    /// # Safety
    /// The caller must give up the handles in `packets` without dropping them.
    #[inline(always)]
    unsafe fn enqueue_raw(&mut self, packets: &mut [Mbuf], pipes: &[u32]) -> usize {
        assert!(
            pipes.len() >= packets.len() && pipes.iter().fold(0, |all, pipe| all | pipe) < self.pipe_count
        );
        let start = packets.as_mut_ptr().cast();
        let count = packets.len() as u32;
        // SAFETY: the port is ours alone, and each packet has a pipe that exists. `Mbuf` has the layout of an
        // mbuf pointer, and the caller gives the packets up.
        unsafe { sys::fs_sched_enqueue(self.port.as_ptr(), start, pipes.as_ptr(), count) as usize }
    }

    /// Moves `packets` into the pipes at the same indices of `pipes`. Returns the number that were queued and not
    /// dropped.
    #[inline(always)]
    fn enqueue(&mut self, packets: &mut Burst<Mbuf>, pipes: &[u32; BURST_SIZE]) -> usize {
        // SAFETY: the handles are cut off without being dropped.
        unsafe {
            let queued_count = self.enqueue_raw(packets, pipes);
            packets.set_len(0);
            queued_count
        }
    }

    /// Moves any number of `packets` into the pipes at the same indices of `pipes`. Returns the number that were
    /// queued.
    #[inline(always)]
    pub(super) fn enqueue_all(&mut self, packets: &mut Vec<Mbuf>, pipes: &[u32]) -> usize {
        // SAFETY: the handles are cut off without being dropped.
        unsafe {
            let queued_count = self.enqueue_raw(packets, pipes);
            packets.set_len(0);
            queued_count
        }
    }

    /// Fills an empty burst with up to `max_count` packets.
    #[inline(always)]
    pub(super) fn dequeue(&mut self, packets: &mut Burst<Mbuf>, max_count: usize) {
        assert!(packets.is_empty() && (1..=BURST_SIZE).contains(&max_count));
        // SAFETY: the burst has the capacity. The port writes at most `max_count` mbuf pointers, and gives them up.
        unsafe {
            let count = sys::rte_sched_port_dequeue(
                self.port.as_ptr(),
                packets.as_mut_ptr().cast(),
                max_count as u32,
            );
            packets.set_len(count as usize);
        }
    }
}

/// librte_sched under the scheduler-only workload.
pub(super) struct RteSchedWorkload {
    sched_port: RteSchedPort,
    pool: MbufPool,
    class_sequence: ClassSequence,
    /// The packets that it holds beyond the standing backlog.
    excess_packets: isize,
}

impl RteSchedWorkload {
    /// Creates the port for `class_count` classes, and queues the standing backlog from `pool`.
    pub(super) fn new(eal: &Eal, class_count: u32, pool: MbufPool) -> Result<RteSchedWorkload> {
        // Short queues reduce cache misses, and these are long enough to drop almost nothing.
        let queue_size = (16 * compute_backlog_packets(class_count) / class_count).next_power_of_two() as u16;
        let sched_port = RteSchedPort::new(eal, class_count, queue_size)?;
        let mut workload = RteSchedWorkload {
            sched_port,
            pool,
            class_sequence: ClassSequence::new(class_count),
            excess_packets: 0,
        };
        for (class, packet) in allocate_initial_backlog(&pool, class_count) {
            workload.sched_port.enqueue(&mut Burst::from_iter([packet]), &[class; BURST_SIZE]);
        }
        Ok(workload)
    }
}

impl SchedulerBenchmark for RteSchedWorkload {
    fn run_bursts(&mut self, burst_count: u32) -> usize {
        let mut sent = 0;
        for _ in 0..burst_count {
            let mut packets = PacketAllocator::allocate_burst(&self.pool);
            let pipes = std::array::from_fn(|_| self.class_sequence.next_class());
            self.excess_packets += self.sched_port.enqueue(&mut packets, &pipes) as isize;
            // A dequeue may return fewer packets than requested. Neither that nor a drop may change the backlog.
            while self.excess_packets > 0 {
                self.sched_port.dequeue(&mut packets, BURST_SIZE.min(self.excess_packets as usize));
                if packets.is_empty() {
                    break;
                }
                self.excess_packets -= packets.len() as isize;
                sent += packets.len();
                MbufPool::free_burst(&mut packets);
            }
        }
        sent
    }

    fn memory_bytes(&self) -> usize {
        self.sched_port.memory_bytes as usize
    }
}
