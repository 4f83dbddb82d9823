//! Transmits on a kernel interface. Consecutive segments of one flow are coalesced into one GSO frame.

use arrayvec::ArrayVec;
use fairswitch_datapath::{
    packet::{BURST_SIZE, Burst, Packet},
    wire::GsoFrame,
};
use fairswitch_dpdk::{Mbuf, MbufPool};

use super::{interface::KernelInterface, socket::check_syscall};

/// The number of packets batched into one system call while full bursts of bulk traffic arrive. The peer is then woken
/// once for several GSO frames, which costs the lcore much less time.
const TX_BATCH_PACKETS: usize = 6 * BURST_SIZE;
/// A GSO frame with at least this number of segments counts as bulk traffic.
const MIN_BULK_SEGMENTS: usize = 16;
const MAX_PENDING_PACKETS: usize = TX_BATCH_PACKETS + BURST_SIZE;
const MAX_GSO_FRAMES: usize = TX_BATCH_PACKETS / MIN_BULK_SEGMENTS + 1 + BURST_SIZE;

/// The I/O vectors of one `sendmmsg` call: a prefix per GSO frame, and the headers and the payload of each packet.
type IoVectors = ArrayVec<libc::iovec, { MAX_GSO_FRAMES + 2 * MAX_PENDING_PACKETS }>;

/// Appends `bytes` to the message that starts at `iovecs[first_index]`. Adjacent memory, such as the payloads of one
/// GSO buffer, is merged into one vector.
#[inline]
fn append_iovec(iovecs: &mut IoVectors, first_index: usize, bytes: &[u8]) {
    let start = bytes.as_ptr().cast_mut().cast::<libc::c_void>();
    match iovecs[first_index..].last_mut() {
        _ if bytes.is_empty() => {}
        Some(last) if last.iov_base.wrapping_byte_add(last.iov_len) == start => last.iov_len += bytes.len(),
        _ => iovecs.push(libc::iovec { iov_base: start, iov_len: bytes.len() }),
    }
}

/// One TX queue of a kernel interface.
pub(crate) struct KernelSender<'a> {
    interface: &'a KernelInterface,
    /// The packets that were accepted but not yet passed to the kernel, like those in a NIC's TX ring.
    pending_packets: Box<ArrayVec<Mbuf, MAX_PENDING_PACKETS>>,
    /// The grouping of `pending_packets` into GSO frames. The headers of every frame are finalized, except those of the
    /// last frame while `is_batching`.
    gso_frames: Box<ArrayVec<GsoFrame, MAX_GSO_FRAMES>>,
    /// Whether `pending_packets` waits for more packets, rather than for space in the socket's send buffer.
    is_batching: bool,
    /// Whether a packet was accepted in the lcore's current iteration.
    has_new_packets: bool,
}

impl<'a> KernelSender<'a> {
    pub(crate) fn new(interface: &'a KernelInterface) -> Self {
        Self {
            interface,
            pending_packets: Box::default(),
            gso_frames: Box::default(),
            is_batching: false,
            has_new_packets: false,
        }
    }

    /// Accepts all of `packets`, or none if the socket's send buffer is full or the link is down. A packet that the
    /// kernel permanently rejects is counted as a TX error. Accepted packets are removed from `packets`, and may be
    /// held for batching.
    #[inline(never)]
    pub(crate) fn send_burst(&mut self, packets: &mut Burst<Mbuf>) {
        if !self.is_batching {
            self.flush();
        }
        // Without a carrier, the kernel would accept the packets and silently drop them.
        if !(self.is_batching || self.pending_packets.is_empty()) || !self.interface.is_up() {
            return;
        }
        // A GSO frame can have more segments than a burst. More segments can follow only after a full burst.
        let expects_more = packets.is_full();
        packets.drain(..).for_each(|packet| self.append_packet(packet));
        self.has_new_packets = true;
        let (open_count, closed_frames) = match &self.gso_frames[..] {
            [closed_frames @ .., last] if last.is_open() => (1, closed_frames),
            all => (0, all),
        };
        // Only bulk traffic is batched. Other traffic, such as voice, is transmitted immediately.
        let must_transmit = self.pending_packets.len() >= TX_BATCH_PACKETS
            || closed_frames.iter().any(|gso_frame| gso_frame.segment_count() < MIN_BULK_SEGMENTS);
        if !expects_more || (must_transmit && open_count == 0) {
            self.flush();
        } else if must_transmit {
            self.transmit_frames(open_count);
        }
    }

    /// Appends `packet` to the last GSO frame if possible, or else starts a new frame with it.
    #[inline(always)]
    fn append_packet(&mut self, packet: Mbuf) {
        let frame = packet.bytes();
        let length = packet.length() as usize;
        let partial_checksum = packet.get_partial_checksum();
        if !self.gso_frames.last_mut().is_some_and(|last| last.try_append(frame, length, partial_checksum)) {
            self.close_last_frame();
            self.gso_frames.push(GsoFrame::new(frame, length, partial_checksum));
        }
        self.pending_packets.push(packet);
        self.is_batching = true;
    }

    /// Finalizes the headers of the last GSO frame.
    fn close_last_frame(&mut self) {
        if let Some(last) = self.gso_frames.last_mut() {
            last.finalize_headers();
        }
    }

    /// Flushes the pending packets, unless the lcore's current iteration has added to them.
    #[inline]
    pub(crate) fn finish_iteration(&mut self) {
        if !std::mem::take(&mut self.has_new_packets) && !self.pending_packets.is_empty() {
            self.flush();
        }
    }

    /// Transmits all pending packets, until the socket's send buffer is full.
    pub(crate) fn flush(&mut self) {
        self.stop_batching();
        self.transmit_frames(0);
    }

    /// Ends the current batch, if any, and finalizes the headers of its last GSO frame. Transmits nothing.
    fn stop_batching(&mut self) {
        if std::mem::take(&mut self.is_batching) {
            self.close_last_frame();
        }
    }

    /// Transmits all GSO frames except the last `retained_count`, and frees their packets. Stops early if the socket
    /// would block or the link is down. A frame that fails with another error is dropped and counted as TX errors.
    fn transmit_frames(&mut self, retained_count: usize) {
        while self.gso_frames.len() > retained_count {
            let sent_count = match self
                .call_sendmmsg(&self.gso_frames[..self.gso_frames.len() - retained_count])
            {
                Ok(count) => count,
                Err(error)
                    if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EINTR | libc::ENETDOWN)) =>
                {
                    return self.stop_batching();
                }
                Err(_) => {
                    self.interface.record_tx_errors(self.gso_frames[0].segment_count() as u64);
                    1
                }
            };
            let packets =
                self.gso_frames.drain(..sent_count).map(|gso_frame| gso_frame.segment_count()).sum();
            MbufPool::free_prefix(&mut self.pending_packets, packets);
        }
    }

    /// Sends `gso_frames`, which cover a prefix of `pending_packets`. Returns the number of frames that the kernel
    /// accepted.
    fn call_sendmmsg(&self, gso_frames: &[GsoFrame]) -> std::io::Result<usize> {
        let mut iovecs = IoVectors::new();
        let mut packets = self.pending_packets.iter();
        let mut iovec_counts = ArrayVec::<usize, MAX_GSO_FRAMES>::new();
        for gso_frame in gso_frames {
            let first_index = iovecs.len();
            append_iovec(&mut iovecs, first_index, gso_frame.prefix());
            for packet in packets.by_ref().take(gso_frame.segment_count()) {
                append_iovec(
                    &mut iovecs,
                    first_index,
                    &packet.bytes()[gso_frame.get_shared_header_length()..],
                );
                append_iovec(&mut iovecs, first_index, packet.get_shared_payload().unwrap_or_default());
            }
            iovec_counts.push(iovecs.len() - first_index);
        }
        let mut messages = ArrayVec::<libc::mmsghdr, MAX_GSO_FRAMES>::new();
        let mut remaining_iovecs = &mut iovecs[..];
        for count in iovec_counts {
            let (message_iovecs, tail) = remaining_iovecs.split_at_mut(count);
            remaining_iovecs = tail;
            // SAFETY: all zeroes is a valid message.
            let mut message: libc::mmsghdr = unsafe { std::mem::zeroed() };
            message.msg_hdr.msg_iov = message_iovecs.as_mut_ptr();
            message.msg_hdr.msg_iovlen = message_iovecs.len() as _;
            messages.push(message);
        }
        // SAFETY: each message points to bytes of `gso_frames` and `pending_packets`, which the kernel only reads.
        let sent_count = unsafe {
            libc::sendmmsg(
                self.interface.tx_socket().as_raw_fd(),
                messages.as_mut_ptr(),
                messages.len() as u32,
                0,
            )
        };
        check_syscall(sent_count).map(|count| count as usize)
    }
}
