//! The reasons for which a packet is dropped, and their counters.

macro_rules! reasons {
    ($($(#[$doc:meta])* $variant:ident = $name:literal,)*) => {
        /// Why a packet was dropped. Reasons up to `NoBuffer` are counted for a class, and the others for the port
        /// that received the packet. Every port has counters for the reasons up to `Oversize`.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum DropReason { $($(#[$doc])* $variant,)* }

        const NAMES: &[&str] = &[$($name,)*];
    };
}

reasons! {
    /// The class's queue was at its `limit`.
    QueueFull = "queue_full",
    /// The port's `buffer` was full, and this class was furthest over its share.
    BufferFull = "buffer_full",
    /// `codel` or `fq_codel` selected the packet, which could not be marked with ECN instead.
    Aqm = "aqm",
    /// The payload exceeded the `mtu` or the device's maximum.
    Oversize = "oversize",
    /// Transmission could not start within the class's `delay`.
    Late = "late",
    /// Another packet of the same video frame was dropped, or the video frame was discarded to free queue capacity.
    Frame = "frame",
    /// The packet was sent on a bad channel by a discipline that does not retransmit.
    Channel = "channel",
    /// The policer had too few tokens for the packet.
    Policed = "policed",
    /// The packet had to be modified, and no buffer was available for a private copy.
    NoBuffer = "no_buffer",
    /// The frame is shorter than an Ethernet header, has a multicast or zero source, or is IGMP or MLD with an invalid
    /// checksum.
    Malformed = "malformed",
    /// The destination is on the ingress port, or the bridge has no other port.
    Filtered = "filtered",
    /// The ingress port is not a member of the frame's VLAN.
    Vlan = "vlan",
    /// The destination is in 01:80:C2:00:00:00 to 0F, which bridges do not forward.
    LinkLocal = "link_local",
    /// The ring to the lcore that owns the egress port was full.
    RingFull = "ring_full",
}

/// A packet count for each of the first `N` variants of [`DropReason`].
#[derive(Clone, Copy, Debug)]
pub struct DropCounters<const N: usize>([u64; N]);

pub type ClassDropCounters = DropCounters<{ DropReason::NoBuffer as usize + 1 }>;
pub type PortDropCounters = DropCounters<{ NAMES.len() }>;

impl<const N: usize> Default for DropCounters<N> {
    fn default() -> Self {
        Self([0; N])
    }
}

impl<const N: usize> DropCounters<N> {
    #[inline]
    pub(crate) fn record_drops(&mut self, reason: DropReason, packets: u64) {
        self.0[reason as usize] += packets;
    }

    /// Builds counters from `counts`, in the order of [`DropReason`]. Missing counts are 0.
    pub(crate) fn from_counts(counts: impl IntoIterator<Item = u64>) -> Self {
        let mut counts = counts.into_iter();
        Self(std::array::from_fn(|_| counts.next().unwrap_or(0)))
    }

    pub fn add_counters<const M: usize>(&mut self, other: &DropCounters<M>) {
        for (count, other_count) in self.0.iter_mut().zip(other.0) {
            *count += other_count;
        }
    }

    /// Subtracts each count of `other`, saturating at 0.
    pub(crate) fn subtract_counters(&mut self, other: &DropCounters<N>) {
        for (count, other_count) in self.0.iter_mut().zip(other.0) {
            *count = count.saturating_sub(other_count);
        }
    }

    /// Returns the number of packets dropped for all reasons.
    pub fn sum_counts(&self) -> u64 {
        self.0.iter().sum()
    }

    /// Yields the name and the count of each reason that has occurred.
    pub fn iter_nonzero(&self) -> impl Iterator<Item = (&'static str, u64)> {
        NAMES.iter().copied().zip(self.0).filter(|&(_, count)| count > 0)
    }
}
