//! Buffers for the kernel's generic segmentation offload (GSO) frames, and packets whose payloads stay in those
//! buffers.
//!
//! The mbuf of such a packet holds only the headers. Its `next` is the GSO buffer, which DPDK therefore frees with the
//! last packet that refers to it. Only a kernel interface can transmit such a packet.

use std::{ops::Range, ptr::NonNull};

use anyhow::Result;
use dpdk_sys as sys;
use fairswitch_datapath::{packet::Packet, wire::PartialChecksum};

use crate::{eal::Eal, mbuf::Mbuf, pool::MbufPool};

/// The value of an mbuf's `port` that marks its `hash` field as holding [`OffloadMetadata`]. Every driver sets `port`,
/// and no device has this id.
const OFFLOAD_METADATA_MARKER: u16 = u16::MAX - 1;

/// A packet's offload state, stored in its mbuf's `hash` field.
#[derive(Clone, Copy)]
#[repr(C)]
struct OffloadMetadata {
    partial_checksum: u32,
    /// The offset of the payload in the GSO buffer, or 0 if the payload is in the packet's own mbuf.
    payload_offset: u32,
}

/// The pool of a switch's GSO buffers.
#[derive(Clone, Copy)]
pub struct GsoPool(pub MbufPool);

/// A GSO buffer that no packet refers to.
pub struct GsoBuffer(Mbuf);

/// A GSO buffer that is no longer written, so that packets can refer to it.
pub struct SharedGsoBuffer(Mbuf);

impl GsoPool {
    /// The size of a GSO buffer: the largest offloaded frame, its header and a margin.
    pub const BUFFER_BYTES: usize = 66 << 10;
    /// The number of buffers that queued packets can refer to at once. With a longer backlog, payloads are copied.
    const MAX_SHARED_BUFFERS: u32 = 64;
    const CACHE_SIZE: u32 = 8;

    /// Returns the pool size: `rx_buffer_count`, the buffers that queued packets can refer to, and the per-lcore
    /// caches.
    fn compute_buffer_count(rx_buffer_count: u32, lcore_count: usize) -> u32 {
        rx_buffer_count + Self::MAX_SHARED_BUFFERS + 2 * Self::CACHE_SIZE * lcore_count as u32
    }

    /// Returns the memory in bytes that [`GsoPool::new`] allocates for `rx_buffer_count` and `lcore_count` lcores.
    pub fn compute_memory_bytes(rx_buffer_count: u32, lcore_count: usize) -> u64 {
        u64::from(Self::compute_buffer_count(rx_buffer_count, lcore_count))
            * (Self::BUFFER_BYTES as u64 + 4096)
    }

    /// Creates a pool, of which receivers permanently hold `rx_buffer_count` buffers.
    pub fn new(eal: &Eal, rx_buffer_count: u32) -> Result<GsoPool> {
        MbufPool::with_extra_bytes(
            eal,
            Self::compute_buffer_count(rx_buffer_count, eal.list_lcores().len()),
            Self::CACHE_SIZE,
            Self::BUFFER_BYTES as u32,
        )
        .map(GsoPool)
    }

    /// Returns a writable buffer, or `None` if the pool is exhausted.
    #[inline]
    pub fn allocate_buffer(&self) -> Option<GsoBuffer> {
        // SAFETY: the pool is alive, and the new mbuf has no other owner.
        NonNull::new(unsafe { sys::rte_pktmbuf_alloc(self.0.raw.as_ptr()) }).map(|raw| GsoBuffer(Mbuf(raw)))
    }
}

/// Returns a pointer to the data of `mbuf`, which must be from a [`GsoPool`]. The data directly follows the `rte_mbuf`.
fn get_buffer_pointer(mbuf: *mut sys::rte_mbuf) -> *mut [u8; GsoPool::BUFFER_BYTES] {
    mbuf.wrapping_add(1).cast()
}

impl GsoBuffer {
    #[inline]
    pub fn bytes(&mut self) -> &mut [u8; GsoPool::BUFFER_BYTES] {
        // SAFETY: the pool's elements have these bytes, and this is the only reference.
        unsafe { &mut *get_buffer_pointer(self.0.0.as_ptr()) }
    }

    /// Makes the buffer read-only, so that packets can refer to it.
    #[inline]
    pub fn into_shared(self) -> SharedGsoBuffer {
        SharedGsoBuffer(self.0)
    }
}

impl SharedGsoBuffer {
    #[inline]
    pub fn bytes(&self) -> &[u8; GsoPool::BUFFER_BYTES] {
        // SAFETY: the pool's elements have these bytes, and nothing writes them any more.
        unsafe { &*get_buffer_pointer(self.0.0.as_ptr()) }
    }

    /// Attaches payloads in this buffer to newly allocated `packets`, each of which has the length of its headers.
    /// `write_headers(index, bytes)` writes the headers of `packets[index]`, and returns its partial checksum and the
    /// range of its payload in this buffer.
    #[inline]
    pub fn attach_payloads(
        &self,
        packets: &mut [Mbuf],
        mut write_headers: impl FnMut(usize, &mut [u8]) -> (PartialChecksum, Range<usize>),
    ) {
        // SAFETY: the mbuf is alive. Its count rises in one atomic step, by a reference for each packet.
        unsafe { sys::rte_pktmbuf_refcnt_update(self.0.0.as_ptr(), packets.len() as i16) };
        for (index, packet) in packets.iter_mut().enumerate() {
            let (checksum, payload) =
                write_headers(index, packet.bytes_mut().expect("a new packet is not shared"));
            assert!(0 < payload.start && payload.end <= GsoPool::BUFFER_BYTES);
            packet.set_offload_metadata(OffloadMetadata {
                partial_checksum: checksum.to_bits(),
                payload_offset: payload.start as u32,
            });
            packet.attach_buffer(Mbuf(self.0.0), packet.length() + payload.len() as u32);
        }
    }
}

impl Mbuf {
    /// Records on a newly written frame that the kernel must complete `checksum`. Copies inherit the record.
    #[inline]
    pub fn set_partial_checksum(&mut self, checksum: PartialChecksum) {
        self.set_offload_metadata(OffloadMetadata {
            partial_checksum: checksum.to_bits(),
            payload_offset: 0,
        });
    }

    /// Stores `metadata` in the mbuf's `hash` field, and overwrites its `port` with [`OFFLOAD_METADATA_MARKER`].
    #[inline]
    fn set_offload_metadata(&mut self, metadata: OffloadMetadata) {
        // SAFETY: `port` is a `uint16_t`, and `hash` has two `uint32_t`.
        unsafe {
            self.write_field(sys::FS_MBUF_PORT, OFFLOAD_METADATA_MARKER);
            self.write_field(sys::FS_MBUF_HASH, metadata);
        }
    }

    /// Chains the GSO `buffer` to this single-segment packet, and sets the total packet `length`.
    #[inline]
    fn attach_buffer(&mut self, buffer: Mbuf, length: u32) {
        // SAFETY: these are the fields' types. The chain takes over the reference.
        unsafe {
            self.write_field(sys::FS_MBUF_NEXT, std::mem::ManuallyDrop::new(buffer).0);
            self.write_field(sys::FS_MBUF_NB_SEGS, 2u16);
            self.write_field(sys::FS_MBUF_PKT_LEN, length);
        }
    }

    /// Returns the stored offload state, or `None` if the mbuf has none, as when a DPDK driver received it.
    #[inline]
    fn get_offload_metadata(&self) -> Option<OffloadMetadata> {
        // SAFETY: as in `set_offload_metadata`.
        unsafe {
            (self.read_field::<u16>(sys::FS_MBUF_PORT) == OFFLOAD_METADATA_MARKER)
                .then(|| self.read_field(sys::FS_MBUF_HASH))
        }
    }

    /// Returns the checksum that remains to be completed, if any.
    #[inline]
    pub fn get_partial_checksum(&self) -> Option<PartialChecksum> {
        self.get_offload_metadata().map(|metadata| PartialChecksum::from_bits(metadata.partial_checksum))
    }

    /// Returns the part of the frame that follows [`Packet::bytes`], if it is in a GSO buffer.
    #[inline]
    pub fn get_shared_payload(&self) -> Option<&[u8]> {
        let start = self.get_offload_metadata().filter(|metadata| metadata.payload_offset > 0)?.payload_offset
            as usize;
        // SAFETY: a packet with a payload offset holds a reference to the GSO buffer that is its `next`.
        let buffer = unsafe { &*get_buffer_pointer(self.read_field(sys::FS_MBUF_NEXT)) };
        Some(&buffer[start..][..self.length() as usize - self.bytes().len()])
    }

    /// Copies the packet within its pool. A payload in a GSO buffer is shared, not copied. Returns `None` if the pool
    /// is exhausted.
    pub(super) fn copy_packet(&self) -> Option<Mbuf> {
        let has_shared_payload = self.get_shared_payload().is_some();
        let length = if has_shared_payload { self.bytes().len() as u32 } else { u32::MAX };
        // SAFETY: the mbuf is alive, `pool` is its pool, and the copy is ours. The reference to the GSO buffer is
        // only borrowed, to be shared.
        unsafe {
            let mut copy = Mbuf(NonNull::new(sys::rte_pktmbuf_copy(
                self.0.as_ptr(),
                self.read_field(sys::FS_MBUF_POOL),
                0,
                length,
            ))?);
            if has_shared_payload {
                copy.attach_buffer(
                    std::mem::ManuallyDrop::new(Mbuf(self.read_field(sys::FS_MBUF_NEXT))).share(),
                    self.length(),
                );
            }
            Some(copy)
        }
    }
}
