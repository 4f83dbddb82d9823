//! The queues of a device that has been started.

use std::ptr;

use dpdk_sys as sys;
use fairswitch_datapath::packet::{BURST_SIZE, Burst, Packet};
use fairswitch_units::{Nanos, Time};

use super::{ethdev::Device, memif::BurstSequence, quirks::TxRejection};
use crate::mbuf::Mbuf;

/// Intel NICs hang on a shorter frame, and the kernel rejects a frame without a complete header.
const MIN_TX_FRAME_BYTES: u32 = 17;
const MIN_ETHERNET_FRAME_BYTES: u32 = 60;
/// How long a frame that the device may reject permanently is retried. A live peer drains its ring sooner.
const TX_TIMEOUT: Nanos = Nanos(100 * Nanos::MILLISECOND.0);

/// Calls `burst`, under `sequence` if the queue belongs to a memif device.
#[inline(always)]
fn run_guarded_burst<T>(sequence: Option<&BurstSequence>, burst: impl FnOnce() -> T) -> T {
    match sequence {
        Some(sequence) => sequence.run_burst(burst),
        None => burst(),
    }
}

/// The exclusive handle to an RX queue.
#[derive(Debug)]
pub struct RxQueue<'a> {
    pub(super) device: &'a Device,
    pub(super) queue_id: u16,
    /// Whether the driver may chain a frame that would fit one buffer, as em does with jumbo frames.
    pub(super) may_chain: bool,
    pub(super) burst_sequence: Option<&'static BurstSequence>,
}

impl RxQueue<'_> {
    /// Fills the empty burst `packets` with received packets.
    #[inline(always)]
    pub fn receive_burst(&mut self, packets: &mut Burst<Mbuf>) {
        assert!(packets.is_empty());
        // SAFETY: the queue is started and exclusively owned. The driver writes at most `BURST_SIZE` mbuf pointers,
        // which have the layout of `Mbuf`, and gives up its references to them.
        run_guarded_burst(self.burst_sequence, || unsafe {
            let count = sys::rte_eth_rx_burst(
                self.device.port_id,
                self.queue_id,
                packets.as_mut_ptr().cast(),
                BURST_SIZE as u16,
            );
            packets.set_len(count.into());
        });
        if self.may_chain {
            packets.iter_mut().for_each(Mbuf::linearize);
        }
    }
}

/// The exclusive handle to a TX queue.
#[derive(Debug)]
pub struct TxQueue<'a> {
    pub(super) device: &'a Device,
    pub(super) queue_id: u16,
    /// Whether short frames are padded before the driver sees them.
    pub(super) needs_padding: bool,
    pub(super) rejections: RejectionTracker,
    /// For a bond, the packets that its members have not accepted. The driver reorders them, so they cannot be returned
    /// to the caller.
    pub(super) bond_backlog: Option<Box<Burst<Mbuf>>>,
    pub(super) burst_sequence: Option<&'static BurstSequence>,
}

/// Distinguishes a frame that the device rejects permanently from a full TX ring.
#[derive(Debug)]
pub(super) struct RejectionTracker {
    /// Longer frames are not passed to the driver.
    max_length: u32,
    /// Unsent frames up to this length are always retried.
    max_safe_length: u32,
    /// The time since which a frame above `max_safe_length` has been at the head, with nothing sent.
    blocked_since: Option<Time>,
    /// The shortest length that timed out. Unsent frames at least as long are dropped at once, until one is sent.
    min_rejected_length: u32,
}

impl RejectionTracker {
    /// Creates the tracker for a device with `mtu` whose driver behaves as `rejection` describes.
    pub(super) fn new(rejection: TxRejection, mtu: u16) -> Self {
        let (max_length, max_safe_length) = match rejection {
            TxRejection::Never => (u32::MAX, u32::MAX),
            TxRejection::AboveMtuPlus(margin) => (u32::from(mtu) + margin, u32::MAX),
            TxRejection::PeerDependentAbove(threshold) => (u32::MAX, threshold),
        };
        Self { max_length, max_safe_length, blocked_since: None, min_rejected_length: u32::MAX }
    }
}

impl TxQueue<'_> {
    /// Transmits `packets` from the front. Those that the device does not accept stay in `packets`. Frames too short
    /// for the driver are padded first. A bond may keep packets in its own backlog, to send later.
    #[inline(always)]
    pub fn send_burst(&mut self, packets: &mut Burst<Mbuf>) {
        if self.needs_padding {
            for packet in packets.iter_mut().filter(|packet| packet.length() < MIN_TX_FRAME_BYTES) {
                packet.pad_to(MIN_ETHERNET_FRAME_BYTES);
            }
        }
        if self.bond_backlog.is_some() {
            self.send_on_bond(packets);
        } else if self.rejections.max_length.min(self.rejections.min_rejected_length) != u32::MAX {
            self.send_with_length_limit(packets);
        } else if self.call_tx_burst(packets, packets.len()) > 0 {
            self.rejections.blocked_since = None;
        }
    }

    /// Passes the first `count` of `packets` to the driver, removes those that it accepts, and returns their number.
    #[inline(always)]
    fn call_tx_burst(&self, packets: &mut Burst<Mbuf>, count: usize) -> usize {
        let start = packets.as_mut_ptr();
        let length = packets.len();
        assert!(count <= length);
        // SAFETY: the queue is started and exclusively owned. The driver now owns the first `sent_count` mbufs, so
        // their handles are overwritten or cut off without being dropped.
        run_guarded_burst(self.burst_sequence, || unsafe {
            let sent_count = usize::from(sys::rte_eth_tx_burst(
                self.device.port_id,
                self.queue_id,
                start.cast(),
                count as u16,
            ));
            if sent_count < length {
                ptr::copy(start.add(sent_count), start, length - sent_count);
            }
            packets.set_len(length - sent_count);
            sent_count
        })
    }

    /// Transmits `packets` up to the first that exceeds `max_length`, and updates the rejection state.
    #[inline(never)]
    fn send_with_length_limit(&mut self, packets: &mut Burst<Mbuf>) {
        let find_first_longer =
            |length| packets.iter().position(|packet| packet.length() > length).unwrap_or(packets.len());
        let sendable_count = find_first_longer(self.rejections.max_length);
        let short_count = find_first_longer(self.rejections.min_rejected_length - 1);
        let sent_count = self.call_tx_burst(packets, sendable_count);
        if sent_count > 0 {
            self.rejections.blocked_since = None;
        }
        if sent_count > short_count {
            self.rejections.min_rejected_length = u32::MAX;
        }
    }

    /// Transmits the bond's backlog and then `packets`. The driver sends LACP frames only during a TX call, so this is
    /// called even without packets.
    #[inline(never)]
    fn send_on_bond(&mut self, packets: &mut Burst<Mbuf>) {
        let Some(mut backlog) = self.bond_backlog.take() else { return };
        if !backlog.is_empty() {
            let count = backlog.len();
            self.call_tx_burst(&mut backlog, count);
        }
        if backlog.is_empty() {
            // A frame that a member may never take must stay with the caller, so it is offered alone or not at all.
            let RejectionTracker { max_length, max_safe_length, .. } = self.rejections;
            let is_safe = |packet: &&Mbuf| packet.length() <= max_length.min(max_safe_length);
            let count = packets.iter().take_while(is_safe).count();
            backlog.extend(packets.drain(..count));
            let may_be_rejected =
                count == 0 && packets.first().is_some_and(|first| first.length() <= max_length);
            let sent_count = if may_be_rejected {
                self.call_tx_burst(packets, 1)
            } else {
                self.call_tx_burst(&mut backlog, count)
            };
            if sent_count > 0 {
                self.rejections.blocked_since = None;
            }
        }
        self.bond_backlog = Some(backlog);
    }

    /// Lets a bond send its LACP frames and its backlog. It must be called regularly, and does nothing for other
    /// devices.
    #[inline(always)]
    pub fn poll_bond(&mut self) {
        if self.bond_backlog.is_some() {
            self.send_on_bond(&mut Burst::new());
        }
    }

    /// Returns whether to drop the packet of `length` bytes that [`TxQueue::send_burst`] left at the head at time
    /// `now`. That is so if it exceeds the device's limit, or if the peer may reject its length and it has been blocked
    /// for `TX_TIMEOUT` (or a frame no longer than it was). Updates the timeout state, and records a dropped length for
    /// logging.
    #[cold]
    pub fn should_drop_unsent(&mut self, length: u32, now: Time) -> bool {
        let rejections = &mut self.rejections;
        if length <= rejections.max_length {
            if length <= rejections.max_safe_length || !self.device.read_link().0 {
                rejections.blocked_since = None;
                return false;
            }
            if length < rejections.min_rejected_length
                && now - *rejections.blocked_since.get_or_insert(now) < TX_TIMEOUT
            {
                return false;
            }
            rejections.min_rejected_length = rejections.min_rejected_length.min(length);
            rejections.blocked_since = None;
        }
        self.device.rejected_frame.record_length(length);
        true
    }
}
