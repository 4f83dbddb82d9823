//! Computes a device's MTU, queues, rings, offloads and RSS from its capabilities. This module does not call DPDK.

use anyhow::{Result, bail, ensure};

use super::quirks::{DriverQuirks, TxRejection};

/// The preferred number of descriptors in an RX ring.
pub(super) const RX_RING_SIZE: u16 = 1024;
/// The preferred number of descriptors in the TX ring of a shaped port.
pub(super) const TX_RING_SIZE: u16 = 512;
pub(super) const STANDARD_MTU: u16 = 1500;
/// `RTE_ETH_RSS_IP`: the hashes that cover addresses only.
pub(super) const RSS_BY_ADDRESS: u64 = dpdk_sys::FS_RSS_IP as u64;
/// The RSS hash types of TCP and UDP over IPv4 and IPv6, which also cover port numbers.
const RSS_BY_PORT: u64 = 0xc30;

/// The sizes that a ring may have.
#[derive(Clone, Copy, Debug)]
pub(super) struct RingLimits {
    pub(super) min_size: u16,
    pub(super) max_size: u16,
    pub(super) alignment: u16,
}

/// The limits and features that a device reports.
#[derive(Clone, Debug)]
pub(super) struct DeviceCapabilities {
    pub(super) driver_name: String,
    pub(super) max_rx_queues: u16,
    pub(super) max_tx_queues: u16,
    pub(super) max_mtu: u16,
    /// The maximum frame length, including the FCS.
    pub(super) max_frame_bytes: u32,
    pub(super) rx_ring_limits: RingLimits,
    pub(super) tx_ring_limits: RingLimits,
    pub(super) rss_hashes: u64,
    pub(super) has_fast_free: bool,
    /// Whether it can be faster than 10 Gbit/s.
    pub(super) is_faster_than_10g: bool,
}

/// What a port needs of its device.
#[derive(Clone, Copy, Debug)]
pub(super) struct PortRequirements {
    pub(super) mtu: u16,
    pub(super) rx_queue_count: u16,
    pub(super) tx_queue_count: u16,
    pub(super) is_shaped: bool,
    pub(super) can_fast_free: bool,
}

/// How a device is to be configured.
#[derive(Clone, Debug)]
pub(super) struct DeviceSettings {
    pub(super) quirks: DriverQuirks,
    /// The MTUs to try in order, since some devices reject an MTU that they report. The last has no margin for VLAN
    /// tags.
    pub(super) mtu_candidates: Vec<u16>,
    /// The number of TX queues to configure, which can exceed the number in use.
    pub(super) tx_queue_count: u16,
    pub(super) rx_ring_size: u16,
    pub(super) tx_ring_size: u16,
    pub(super) uses_fast_free: bool,
    /// The `RTE_ETH_RSS_*` hash types to enable, or 0 to disable RSS.
    pub(super) rss_hashes: u64,
    pub(super) warnings: Vec<String>,
}

/// The bytes that a packet buffer must hold, so that no driver chains a frame of `mtu`. It covers the headers, two
/// tags and a driver's own header. Intel's drivers use only whole kibibytes of a buffer.
pub fn compute_buffer_size(mtu: u32) -> u32 {
    (mtu + 128).next_multiple_of(1024).max(2048)
}

impl RingLimits {
    /// Returns `requested_size` rounded up to the alignment and clamped to the limits.
    fn clamp_size(self, requested_size: u16) -> u16 {
        let max_size = if self.max_size == 0 { u16::MAX } else { self.max_size };
        requested_size.next_multiple_of(self.alignment.max(1)).min(max_size).max(self.min_size)
    }
}

impl DeviceCapabilities {
    /// Returns the largest MTU that DPDK's `eth_dev_validate_mtu` accepts.
    fn compute_max_mtu(&self) -> u16 {
        let reports_overhead = self.max_mtu != u16::MAX && self.max_frame_bytes > self.max_mtu.into();
        let frame_limited_mtu =
            if reports_overhead { self.max_mtu.into() } else { self.max_frame_bytes.saturating_sub(18) };
        frame_limited_mtu.min(self.max_mtu.into()) as u16
    }

    /// Returns the device MTUs to try for a port with `mtu`, largest first. A port with a small `mtu` still receives
    /// standard frames if the device supports them. An `mtu` above the device's limit is an error or adds to
    /// `warnings`.
    fn list_mtu_candidates(
        &self,
        quirks: DriverQuirks,
        mtu: u16,
        warnings: &mut Vec<String>,
    ) -> Result<Vec<u16>> {
        let max_mtu = self.compute_max_mtu();
        let standard_mtu = mtu.max(STANDARD_MTU);
        match quirks.tx_rejection {
            _ if mtu <= max_mtu || quirks.can_exceed_max_mtu => {}
            TxRejection::AboveMtuPlus(_) => warnings.push(format!(
                "the device takes an MTU of at most {max_mtu}, so longer frames are dropped as `oversize`"
            )),
            _ => bail!("the device takes an MTU of at most {max_mtu}: set the port's `mtu` to that"),
        }
        let mut mtus: Vec<u16> =
            [standard_mtu + quirks.vlan_mtu_margin, standard_mtu, mtu].map(|mtu| mtu.min(max_mtu)).into();
        mtus.dedup();
        Ok(mtus)
    }

    /// Returns the RSS hash types for several RX queues. Adds to `warnings` if only TCP and UDP can be distributed.
    fn select_rss_hashes(&self, quirks: DriverQuirks, warnings: &mut Vec<String>) -> Result<u64> {
        // Ports are left out of the hash if they can be, so that all fragments of a datagram reach one lcore.
        let [by_address, by_port] = [RSS_BY_ADDRESS, RSS_BY_PORT].map(|hashes| hashes & self.rss_hashes);
        if by_address != 0 || quirks.has_peer_rx_steering {
            return Ok(by_address);
        }
        ensure!(
            by_port != 0,
            "the device has no RSS, so all but one of `rx_lcores` would get nothing: name one"
        );
        warnings.push("the device spreads only TCP and UDP over `rx_lcores`, and a flow's fragments can pass its other packets".into());
        Ok(by_port)
    }

    /// Returns the settings that meet `requirements`, or an error that names the unmet one.
    pub(super) fn compute_settings(&self, requirements: PortRequirements) -> Result<DeviceSettings> {
        let quirks = DriverQuirks::from_name(&self.driver_name);
        let mut warnings = Vec::new();
        let PortRequirements { rx_queue_count, tx_queue_count, .. } = requirements;
        ensure!(
            rx_queue_count <= self.max_rx_queues,
            "`rx_lcores` asks for {rx_queue_count} queues, and the device has {}",
            self.max_rx_queues
        );
        ensure!(
            tx_queue_count <= self.max_tx_queues.max(1),
            "`tx_lcores` asks for {tx_queue_count} TX queues, and the device has {}",
            self.max_tx_queues
        );
        ensure!(
            !quirks.needs_queue_pairs || tx_queue_count <= rx_queue_count,
            "the device has a receive queue for each TX queue, so `rx_lcores` must name as many CPUs as `tx_lcores`"
        );
        ensure!(
            !quirks.needs_power_of_two_queues || rx_queue_count.is_power_of_two(),
            "the device takes only a power of two of receive queues, and `rx_lcores` asks for {rx_queue_count}"
        );
        // Packets in the TX ring can no longer be scheduled. 128 is the smallest size that the default thresholds
        // of ixgbe, i40e, mlx5 and virtio all work well with, and lasts 160 us at 10 Gbit/s.
        let unshaped_ring_size = if self.is_faster_than_10g { 256 } else { 128 };
        Ok(DeviceSettings {
            quirks,
            mtu_candidates: self.list_mtu_candidates(quirks, requirements.mtu, &mut warnings)?,
            tx_queue_count: if quirks.needs_queue_pairs { rx_queue_count } else { tx_queue_count },
            rx_ring_size: self.rx_ring_limits.clamp_size(RX_RING_SIZE),
            tx_ring_size: self.tx_ring_limits.clamp_size(if requirements.is_shaped {
                TX_RING_SIZE
            } else {
                unshaped_ring_size
            }),
            uses_fast_free: requirements.can_fast_free && self.has_fast_free,
            rss_hashes: if rx_queue_count > 1 { self.select_rss_hashes(quirks, &mut warnings)? } else { 0 },
            warnings,
        })
    }
}
