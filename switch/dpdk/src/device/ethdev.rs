//! Opens an Ethernet device, and reads its link state and counters.

use std::{
    ffi::CString,
    sync::atomic::{AtomicBool, Ordering},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use dpdk_sys as sys;
use fairswitch_datapath::packet::BURST_SIZE;
use fairswitch_pipelines::stats::DeviceReport;
use fairswitch_units::Rate;

use super::{
    rejected_frame::RejectedFrame,
    settings::{RX_RING_SIZE, STANDARD_MTU, TX_RING_SIZE},
};
use crate::{eal::Eal, error::check_return_code, log, pool::MbufPool, umask::PrivateUmask};

/// How a device is to be set up.
#[derive(Clone, Copy, Debug)]
pub struct DeviceConfig<'a> {
    /// The port's name in warnings.
    pub name: &'a str,
    /// The pool that supplies RX buffers.
    pub pool: MbufPool,
    /// The largest payload.
    pub mtu: u16,
    /// The number of RX queues. With more than one, the device distributes packets by their IP addresses.
    pub rx_queue_count: u16,
    /// The number of TX queues: one for each transmitting lcore.
    pub tx_queue_count: u16,
    /// Whether pause frames are honoured and sent.
    pub has_flow_control: bool,
    /// Whether a shaper keeps the TX ring from filling. Otherwise the ring is kept short.
    pub is_shaped: bool,
    /// Whether every buffer that is sent comes from one pool and has no other reference.
    pub can_fast_free: bool,
}

impl<'a> DeviceConfig<'a> {
    /// One queue each way, for standard frames.
    pub fn new(name: &'a str, pool: MbufPool) -> Self {
        DeviceConfig {
            name,
            tx_queue_count: 1,
            has_flow_control: false,
            pool,
            mtu: STANDARD_MTU,
            rx_queue_count: 1,
            is_shaped: true,
            can_fast_free: false,
        }
    }
}

/// Whether a [`Device`] owns each port id.
static IS_OPEN: [AtomicBool; sys::RTE_MAX_ETHPORTS as usize] =
    [const { AtomicBool::new(false) }; sys::RTE_MAX_ETHPORTS as usize];

/// A probed device. Dropping it stops and closes it, which returns the buffers in its rings.
#[derive(Debug)]
pub struct Device {
    pub(super) port_id: u16,
    pub(super) is_memif: bool,
    /// Whether DPDK was allowed any PCI device.
    pub(super) may_have_pci: bool,
    pub(super) is_started: AtomicBool,
    pub(super) rejected_frame: RejectedFrame,
    /// The members of a bond, which are closed after the bond has stopped.
    pub(super) members: Vec<Device>,
}

impl Device {
    /// The maximum number of buffers that a driver holds for one RX queue.
    pub const MAX_RX_BUFFERS: u32 = RX_RING_SIZE as u32 + 4 * BURST_SIZE as u32;
    /// The maximum number of buffers that a driver holds for one TX queue.
    pub const MAX_TX_BUFFERS: u32 = TX_RING_SIZE as u32;

    /// Probes the device that `devargs` names, unless DPDK has done so at its start. A device can be open only once.
    pub fn open(eal: &Eal, devargs: &str) -> Result<Device> {
        let text = CString::new(devargs)?;
        // Drivers create sockets and capture files here.
        let _umask = PrivateUmask::set();
        if Device::find_port_id(&text).is_none() {
            // SAFETY: DPDK is running, and copies the string.
            let code = unsafe { sys::rte_dev_probe(text.as_ptr()) };
            check_return_code(code, format_args!("cannot open {devargs:?}"))?;
        }
        let port_id =
            Device::find_port_id(&text).with_context(|| format!("{devargs:?} is not an Ethernet device"))?;
        ensure!(!IS_OPEN[usize::from(port_id)].swap(true, Ordering::Relaxed), "{devargs:?} is open already");
        Ok(Device {
            port_id,
            is_memif: devargs.split(',').next().is_some_and(|name| name.contains("_memif")),
            may_have_pci: eal.has_pci(),
            is_started: AtomicBool::new(false),
            rejected_frame: RejectedFrame::default(),
            members: Vec::new(),
        })
    }

    /// Makes a bond of `members`. `devargs` names it and gives its mode.
    pub fn create_bond(eal: &Eal, devargs: &str, members: Vec<Device>) -> Result<Device> {
        members.iter().try_for_each(Device::prepare_for_bond)?;
        // SAFETY: returns a constant.
        let key = if unsafe { sys::fs_bonds_have_members() } { "member" } else { "slave" };
        let member_arguments: String =
            members.iter().map(|member| format!(",{key}={}", member.port_id)).collect();
        let mut bond = Device::open(eal, &format!("{devargs}{member_arguments}"))?;
        bond.members = members;
        Ok(bond)
    }

    /// Whether `devargs` names a software device, which is on no PCI bus.
    pub fn is_virtual(devargs: &str) -> bool {
        ["net_", "eth_", "virtio_user"].iter().any(|prefix| devargs.starts_with(prefix))
    }

    /// Returns the port id for `devargs`. It is looked up by name and then with DPDK's devargs iterator, since a driver
    /// may give its ports other names.
    fn find_port_id(devargs: &CString) -> Option<u16> {
        let text = devargs.to_str().ok()?;
        let name = CString::new(text.split(',').next()?).ok()?;
        let mut port_id = 0;
        // SAFETY: both strings are valid for the calls, and the iterator is cleaned up after its one use.
        unsafe {
            if !text.contains("representor=")
                && sys::rte_eth_dev_get_port_by_name(name.as_ptr(), &mut port_id) == 0
            {
                return Some(port_id);
            }
            if Device::is_virtual(text) {
                return None;
            }
            let mut iterator = sys::rte_dev_iterator::default();
            let pattern = if text.contains("representor=") { devargs } else { &name };
            if sys::rte_eth_iterator_init(&mut iterator, pattern.as_ptr()) != 0 {
                log::take_errors();
                return None;
            }
            port_id = sys::rte_eth_iterator_next(&mut iterator);
            sys::rte_eth_iterator_cleanup(&mut iterator);
        }
        (u32::from(port_id) < sys::RTE_MAX_ETHPORTS).then_some(port_id)
    }

    /// Waits up to `timeout` for the link to come up, and returns whether it is up.
    pub fn wait_for_link(&self, timeout: Duration) -> bool {
        let deadline = Instant::now() + timeout;
        while !self.fetch_status().link_up && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(1));
        }
        self.fetch_status().link_up
    }

    /// Whether the link is up, and its speed in Mbit/s.
    pub(super) fn read_link(&self) -> (bool, u32) {
        let mut link = sys::rte_eth_link::default();
        // SAFETY: the port exists, the structure is valid for the calls, and a call that fails leaves zeroes.
        unsafe {
            sys::rte_eth_link_get_nowait(self.port_id, &mut link);
            (sys::fs_link_is_up(&link), sys::fs_link_speed(&link))
        }
    }

    /// Reads the link state and the device's drop and error counters. It may be called from any thread.
    pub fn fetch_status(&self) -> DeviceReport {
        let (is_up, speed_mbps) = self.read_link();
        let mut stats = sys::rte_eth_stats::default();
        // SAFETY: as above.
        unsafe { sys::rte_eth_stats_get(self.port_id, &mut stats) };
        let speed =
            (speed_mbps != 0 && speed_mbps != u32::MAX).then_some(Rate(u64::from(speed_mbps) * 1_000_000));
        DeviceReport::new(is_up, speed, [stats.imissed, stats.ierrors, stats.oerrors])
    }

    /// For a bond, whether each member's link is up. The list is empty for any other device.
    pub fn read_member_link_states(&self) -> Vec<bool> {
        self.members.iter().map(|member| member.read_link().0).collect()
    }

    /// Returns the length of the first frame that the device rejected permanently. Later calls return `None`.
    pub fn take_rejected_length(&self) -> Option<u32> {
        self.rejected_frame.take_length()
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        // SAFETY: the queues borrow the device, so none is left. A port that was never started only
        // makes the first two calls fail.
        unsafe {
            sys::rte_eth_promiscuous_disable(self.port_id);
            sys::rte_eth_dev_stop(self.port_id);
            // Closing a bond resets its members, at which the tap of DPDK 24.11 crashes. A bond lasts until the process
            // ends, and has no buffers of ours once it has stopped, so only its members are closed.
            if self.members.is_empty() {
                sys::rte_eth_dev_close(self.port_id);
            }
        }
        IS_OPEN[usize::from(self.port_id)].store(false, Ordering::Relaxed);
    }
}
