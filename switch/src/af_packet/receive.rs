//! Receives from a kernel interface, with one `recvmmsg` call per batch of frames, and segments GSO frames.
//!
//! A `PACKET_RX_RING` would need no system call, but the kernel permanently stops filling it at the first offloaded
//! frame that a `virtio_net_hdr` cannot describe, such as one with UDP fragmentation offload.

use std::{io, ops::Range};

use anyhow::{Context, Result};
use arrayvec::ArrayVec;
use fairswitch_datapath::{
    packet::{BURST_SIZE, Burst},
    wire::{SegmentationPlan, VirtioNetHeader, push_vlan_tag},
};
use fairswitch_dpdk::{GsoBuffer, GsoPool, Mbuf, MbufPool, SharedGsoBuffer};
use fairswitch_units::{Nanos, Time};

use super::{interface::KernelInterface, rx_errors::RxError};

/// The distance between scratch buffers. The extra cache line maps the starts of the frames to different cache sets.
const SCRATCH_STRIDE_BYTES: usize = GsoPool::BUFFER_BYTES + 64;

/// The maximum number of segments that share one GSO buffer. Its reference count has 16 bits, and each segment can be
/// flooded to 63 ports.
const MAX_SHARED_SEGMENTS: usize = 512;

/// The minimum interval between polls of an idle interface while the lcore receives full bursts from other ports.
const IDLE_POLL_INTERVAL: Nanos = Nanos(50_000);

/// The metadata of one received frame.
#[derive(Clone, Copy, Default)]
struct RxMessage {
    /// The length in bytes, including the `virtio_net_hdr`. It exceeds [`GsoPool::BUFFER_BYTES`] if the frame was
    /// truncated.
    length: usize,
    /// The TPID and TCI of the outer VLAN tag that the kernel removed. The tag is reinserted into each segment.
    vlan_tag: Option<[u16; 2]>,
}

/// The `PACKET_AUXDATA` control message that accompanies each frame.
#[repr(C)]
struct AuxDataMessage {
    header: libc::cmsghdr,
    data: libc::tpacket_auxdata,
}

/// The segmentation state of a frame whose segments have not all been emitted.
struct Segmenter {
    segments: SegmentationPlan,
    next_index: usize,
    /// The frame's buffer, if the segments may reference their payloads in it instead of copying them.
    shared_buffer: Option<SharedGsoBuffer>,
}

/// The receive buffers of one batch. Each holds a `virtio_net_hdr` followed by a frame.
struct RxBuffers {
    /// The buffers of the first messages, if zero-copy segmentation is possible. Other messages use `scratch`.
    gso_buffers: ArrayVec<GsoBuffer, { KernelReceiver::GSO_BATCH_SIZE }>,
    scratch: Box<[[u8; SCRATCH_STRIDE_BYTES]]>,
}

impl RxBuffers {
    /// Returns the buffer of the message at `index` in the batch.
    #[inline]
    fn get_buffer(&mut self, index: usize) -> &mut [u8] {
        match self.gso_buffers.get_mut(index) {
            Some(gso_buffer) => gso_buffer.bytes(),
            None => &mut self.scratch[index][..GsoPool::BUFFER_BYTES],
        }
    }
}

/// Copies segment `index` of `frame`, as `segments` describes it, into a new mbuf from `pool`. The checksum stays
/// partial if `is_for_kernel`. Returns `None` if the pool is empty.
#[inline]
fn copy_segment(
    segments: &SegmentationPlan,
    frame: &[u8],
    index: usize,
    pool: MbufPool,
    is_for_kernel: bool,
) -> Option<Mbuf> {
    let length = segments.get_segment_length(index);
    let buffer_capacity = usize::from(pool.frame_size());
    if length > buffer_capacity {
        // The buffer capacity exceeds every port's MTU, so the truncated packet is later dropped as `oversize`.
        return pool.allocate_frame(buffer_capacity as u16, |output| {
            output.copy_from_slice(&frame[..buffer_capacity])
        });
    }
    if !is_for_kernel {
        return pool.allocate_frame(length as u16, |output| segments.write_segment(frame, index, output));
    }
    let mut partial_checksum = None;
    let mut packet = pool.allocate_frame(length as u16, |output| {
        partial_checksum = segments.write_segment_with_partial_checksum(frame, index, output)
    })?;
    if let Some(partial_checksum) = partial_checksum {
        packet.set_partial_checksum(partial_checksum);
    }
    Some(packet)
}

/// The RX queue of a kernel interface.
pub(crate) struct KernelReceiver<'a> {
    interface: &'a KernelInterface,
    pool: MbufPool,
    /// Present if every possible egress port is a kernel interface. Checksums then stay partial.
    gso_pool: Option<GsoPool>,
    buffers: RxBuffers,
    messages: [RxMessage; BURST_SIZE],
    /// The indexes in `messages` of the frames whose segments have not all been emitted.
    pending_messages: Range<usize>,
    /// The state of the first pending message, once its segmentation has started.
    segmenter: Option<Segmenter>,
    /// Whether the last batch contained a large GSO frame, which reduces the size of the next batch.
    has_large_frames: bool,
    next_poll_time: Time,
}

impl KernelReceiver<'_> {
    /// The batch size in frames while large GSO frames arrive. It keeps the frames in the cache until they are sent.
    pub(crate) const GSO_BATCH_SIZE: usize = 4;
}

impl<'a> KernelReceiver<'a> {
    /// Binds the sockets of `interface` and returns its receiver, which allocates packets from `pool`. `gso_pool` must
    /// be `None` unless every egress port of the received packets is a kernel interface.
    pub(crate) fn start(
        interface: &'a KernelInterface,
        pool: MbufPool,
        gso_pool: Option<GsoPool>,
    ) -> Result<Self> {
        interface.bind_sockets().context("cannot bind to the interface")?;
        let gso_buffers =
            (0..KernelReceiver::GSO_BATCH_SIZE).map_while(|_| gso_pool?.allocate_buffer()).collect();
        Ok(Self {
            interface,
            pool,
            gso_pool,
            buffers: RxBuffers { gso_buffers, scratch: vec![[0; SCRATCH_STRIDE_BYTES]; BURST_SIZE].into() },
            messages: Default::default(),
            pending_messages: 0..0,
            segmenter: None,
            has_large_frames: false,
            next_poll_time: Time::ZERO,
        })
    }

    /// Appends received packets to `packets`. `saturated_at` is the time of the lcore's previous iteration if that
    /// received a full burst; an idle interface is then polled only once per [`IDLE_POLL_INTERVAL`].
    #[inline(never)]
    pub(crate) fn receive_burst(&mut self, packets: &mut Burst<Mbuf>, saturated_at: Option<Time>) {
        if self.pending_messages.is_empty() && saturated_at.is_none_or(|now| now >= self.next_poll_time) {
            self.read_batch();
            self.next_poll_time = match saturated_at {
                Some(now) if self.pending_messages.is_empty() => now + IDLE_POLL_INTERVAL,
                _ => Time::ZERO,
            };
        }
        while !packets.is_full() && !self.pending_messages.is_empty() {
            if self.segmenter.is_none() {
                self.segmenter = self.start_segmentation();
            }
            if !self.emit_segments(packets) {
                return;
            }
            self.segmenter = None;
            self.pending_messages.start += 1;
        }
    }

    /// Plans the segmentation of the first pending message. Counts an error and returns `None` if it cannot be
    /// segmented.
    fn start_segmentation(&mut self) -> Option<Segmenter> {
        let index = self.pending_messages.start;
        let length = self.messages[self.pending_messages.start].length;
        let message = self.buffers.get_buffer(index).get(..length).and_then(<[u8]>::split_first_chunk);
        let Some(segments) = message.and_then(|(virtio_header, frame)| {
            VirtioNetHeader::parse(virtio_header).plan_segmentation(frame)
        }) else {
            self.interface.rx_errors().record_error(if length > 1 << 16 {
                RxError::TooLong
            } else {
                RxError::UnknownHeaders
            });
            return None;
        };
        let shared_buffer = if let Some(gso_buffer) = self.buffers.gso_buffers.get_mut(index)
            && segments.count_segments() <= MAX_SHARED_SEGMENTS
            && segments.get_zero_copy_layout(0).is_some()
            && let Some(pool) = self.gso_pool
            && let Some(replacement) = pool.allocate_buffer()
        {
            Some(std::mem::replace(gso_buffer, replacement).into_shared())
        } else {
            None
        };
        Some(Segmenter { segments, next_index: 0, shared_buffer })
    }

    /// Appends the remaining segments of the current frame to `packets`. Returns `false` if the burst fills up or the
    /// pool is exhausted before the last segment.
    fn emit_segments(&mut self, packets: &mut Burst<Mbuf>) -> bool {
        let Some(Segmenter { segments, next_index, shared_buffer }) = &mut self.segmenter else {
            return true;
        };
        let pool = self.pool;
        let RxMessage { length, vlan_tag } = self.messages[self.pending_messages.start];
        let message = shared_buffer.as_ref().map_or_else(
            || &*self.buffers.get_buffer(self.pending_messages.start),
            |shared_buffer| shared_buffer.bytes(),
        );
        let frame = &message[VirtioNetHeader::LENGTH..length];
        let buffer_capacity = usize::from(pool.frame_size());
        while !packets.is_full() {
            let index = *next_index;
            let burst_offset = packets.len();
            let length = segments.get_segment_length(*next_index);
            if let Some(shared_buffer) = shared_buffer.as_ref()
                && length <= buffer_capacity
                && let Some((_, headers, _)) = segments.get_zero_copy_layout(index)
            {
                // Only the last segment can be too short for zero-copy.
                let end = segments.count_segments()
                    - usize::from(segments.get_zero_copy_layout(segments.count_segments() - 1).is_none());
                if !pool.allocate_frames(
                    packets,
                    (end - index).min(BURST_SIZE - burst_offset),
                    headers as u16,
                ) {
                    return false;
                }
                shared_buffer.attach_payloads(&mut packets[burst_offset..], |offset, output| {
                    segments.write_headers(frame, index + offset, output);
                    let (partial_checksum, _, payload) = segments
                        .get_zero_copy_layout(index + offset)
                        .expect("segments before `end` have a zero-copy layout");
                    (
                        partial_checksum,
                        VirtioNetHeader::LENGTH + payload.start..VirtioNetHeader::LENGTH + payload.end,
                    )
                });
            } else {
                let Some(packet) = copy_segment(segments, frame, index, pool, self.gso_pool.is_some()) else {
                    return false;
                };
                packets.push(packet);
            }
            if let Some(vlan_tag) = vlan_tag {
                // A newly allocated mbuf has enough headroom for the tag.
                packets[burst_offset..].iter_mut().for_each(|packet| _ = push_vlan_tag(packet, vlan_tag));
            }
            *next_index += packets.len() - burst_offset;
            if segments.is_last(*next_index - 1) {
                return true;
            }
        }
        false
    }

    /// Reads up to one batch of frames with `recvmmsg`, without blocking, and makes them the pending messages.
    fn read_batch(&mut self) {
        let batch_size = if self.has_large_frames { KernelReceiver::GSO_BATCH_SIZE } else { BURST_SIZE };
        let buffer = |message| {
            let bytes = self.buffers.get_buffer(message);
            // SAFETY: all zeroes is a valid control message.
            (libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: bytes.len() }, unsafe {
                std::mem::zeroed()
            })
        };
        let mut buffers: ArrayVec<(libc::iovec, AuxDataMessage), BURST_SIZE> =
            (0..batch_size).map(buffer).collect();
        let header = |(buffer, aux_data): &mut (libc::iovec, AuxDataMessage)| {
            // SAFETY: all zeroes is a valid header.
            let mut message: libc::mmsghdr = unsafe { std::mem::zeroed() };
            let header = &mut message.msg_hdr;
            header.msg_iov = buffer;
            header.msg_iovlen = 1;
            header.msg_control = (&raw mut *aux_data).cast();
            header.msg_controllen = size_of::<AuxDataMessage>() as _;
            message
        };
        let mut headers: ArrayVec<libc::mmsghdr, BURST_SIZE> = buffers.iter_mut().map(header).collect();
        let socket = self.interface.rx_socket().as_raw_fd();
        let no_timeout = std::ptr::null_mut();
        // SAFETY: the headers point to buffers of the lengths that they give.
        let count = unsafe {
            libc::recvmmsg(socket, headers.as_mut_ptr(), batch_size as u32, libc::MSG_TRUNC as _, no_timeout)
        };
        let Ok(count @ 1..) = usize::try_from(count) else {
            // The kernel has dropped a frame whose offloads it cannot describe.
            if io::Error::last_os_error().raw_os_error() == Some(libc::EINVAL) {
                self.interface.rx_errors().record_error(RxError::UnsupportedOffload);
            }
            return;
        };
        for ((message, header), (_, AuxDataMessage { data, .. })) in
            self.messages[..count].iter_mut().zip(&headers).zip(&buffers)
        {
            let has_flag = |flag: u32| data.tp_status & flag != 0;
            let tpid = if has_flag(libc::TP_STATUS_VLAN_TPID_VALID) { data.tp_vlan_tpid } else { 0x8100 };
            let vlan_tag = has_flag(libc::TP_STATUS_VLAN_VALID).then_some([tpid, data.tp_vlan_tci]);
            *message = RxMessage { length: header.msg_len as usize, vlan_tag };
        }
        self.has_large_frames = self.messages[..count]
            .iter()
            .any(|message| message.length > SCRATCH_STRIDE_BYTES / KernelReceiver::GSO_BATCH_SIZE);
        self.pending_messages = 0..count;
    }
}
