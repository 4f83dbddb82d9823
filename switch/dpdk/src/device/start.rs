//! Configures and starts a device with its computed settings.

use std::{ffi::CStr, ptr, sync::atomic::Ordering};

use anyhow::{Result, ensure};
use dpdk_sys as sys;

use super::{
    ethdev::{Device, DeviceConfig},
    memif::BurstSequence,
    queues::{RejectionTracker, RxQueue, TxQueue},
    quirks::DriverQuirks,
    settings::{DeviceCapabilities, DeviceSettings, PortRequirements, RingLimits, STANDARD_MTU},
};
use crate::{error::check_return_code, umask::PrivateUmask};

/// Maps the `code` `-ENOTSUP` to success, for calls that not every driver implements.
fn ignore_enotsup(code: i32) -> i32 {
    if code == -libc::ENOTSUP { 0 } else { code }
}

impl Device {
    fn read_dev_info(&self) -> Result<sys::rte_eth_dev_info> {
        let mut info = sys::rte_eth_dev_info::default();
        // SAFETY: the port exists, and `info` is valid for the call.
        let code = unsafe { sys::rte_eth_dev_info_get(self.port_id, &mut info) };
        check_return_code(code, "cannot read the device's capabilities")?;
        Ok(info)
    }

    fn read_capabilities(&self) -> Result<DeviceCapabilities> {
        let info = self.read_dev_info()?;
        let limits = |ring: sys::rte_eth_desc_lim| RingLimits {
            min_size: ring.nb_min,
            max_size: ring.nb_max,
            alignment: ring.nb_align,
        };
        // SAFETY: the name is a string that lives as long as the driver.
        let driver_name = unsafe { CStr::from_ptr(info.driver_name) };
        // SAFETY: returns a constant.
        let fast_free = unsafe { sys::fs_tx_fast_free() };
        // SAFETY: returns a constant.
        let speed_10g = unsafe { sys::fs_speed_10g() };
        Ok(DeviceCapabilities {
            driver_name: driver_name.to_string_lossy().into_owned(),
            max_rx_queues: info.max_rx_queues,
            max_tx_queues: info.max_tx_queues,
            max_mtu: info.max_mtu,
            max_frame_bytes: info.max_rx_pktlen,
            rx_ring_limits: limits(info.rx_desc_lim),
            tx_ring_limits: limits(info.tx_desc_lim),
            rss_hashes: info.flow_type_rss_offloads,
            has_fast_free: info.tx_offload_capa & fast_free != 0,
            is_faster_than_10g: info.speed_capa >= 2 * speed_10g,
        })
    }

    /// Makes a bond poll this member's link state if the driver's link status interrupt is broken.
    pub(super) fn prepare_for_bond(&self) -> Result<()> {
        if DriverQuirks::from_name(&self.read_capabilities()?.driver_name).has_broken_lsc {
            // SAFETY: the pointer leads to the port's own flags, which nothing else uses while it is not configured.
            unsafe { *self.read_dev_info()?.dev_flags.cast_mut() &= !sys::fs_signals_link() };
        }
        Ok(())
    }

    /// The devices that have links: a bond's members, or else this one.
    fn get_link_devices(&self) -> &[Device] {
        if self.members.is_empty() { std::slice::from_ref(self) } else { &self.members }
    }

    /// Returns the settings that meet `requirements`. A bond gets the RSS hash types that all its members support.
    fn compute_settings(&self, requirements: PortRequirements) -> Result<DeviceSettings> {
        let mut settings = self.get_link_devices()[0].read_capabilities()?.compute_settings(requirements)?;
        for member in &self.get_link_devices()[1..] {
            let member_settings = member.read_capabilities()?.compute_settings(requirements)?;
            settings.rss_hashes &= member_settings.rss_hashes;
            settings.mtu_candidates.extend(member_settings.mtu_candidates);
        }
        settings.mtu_candidates.sort_unstable_by(|a, b| b.cmp(a));
        settings.mtu_candidates.dedup();
        Ok(settings)
    }

    /// Configures and starts the device with `config`, and returns its RX and TX queues. A second call fails.
    pub fn start(&self, config: DeviceConfig) -> Result<(Vec<RxQueue<'_>>, Vec<TxQueue<'_>>)> {
        ensure!(!self.is_started.swap(true, Ordering::Relaxed), "the device has been started");
        // The vhost driver binds its socket here, and the pcap driver reopens its files.
        let _umask = PrivateUmask::set();
        let driver_name = self.read_capabilities()?.driver_name;
        // LACP's frames come from a pool of the bond's own.
        let is_bond = driver_name == "net_bonding";
        let DeviceConfig { mtu, rx_queue_count, is_shaped, .. } = config;
        let can_fast_free = config.can_fast_free && !is_bond;
        let mut settings = self.compute_settings(PortRequirements {
            mtu,
            rx_queue_count,
            tx_queue_count: config.tx_queue_count,
            is_shaped,
            can_fast_free,
        })?;
        // A bond attaches its members when it is first configured, so the members must accept the MTU first.
        let configure = |mtu| {
            self.members
                .iter()
                .chain([self])
                .try_for_each(|device| device.configure_port(&settings, rx_queue_count, mtu))
        };
        let mut attempts = settings.mtu_candidates.iter().map(|&mtu| configure(mtu).map(|()| mtu));
        let first = attempts.next().expect("`mtu_candidates` is not empty");
        let device_mtu = first.or_else(|error| attempts.find(Result::is_ok).unwrap_or(Err(error)))?;
        self.set_up_queues(&settings, &config)?;
        // SAFETY: the port exists and has been configured.
        check_return_code(unsafe { sys::rte_eth_dev_start(self.port_id) }, "cannot start the device")?;
        settings.warnings.extend(self.enable_promiscuous(settings.quirks.is_software));
        settings.warnings.extend(
            self.get_link_devices().iter().filter_map(|link| link.set_flow_control(config.has_flow_control)),
        );
        if driver_name == "net_netvsc" && !self.may_have_pci {
            settings
                .warnings
                .push("its accelerated path is unused: add the VF's PCI address as `-- -a ADDRESS`".into());
        }
        for warning in &settings.warnings {
            tracing::warn!("port {:?}: {warning}", config.name);
        }

        let register_sequence =
            || self.get_link_devices().iter().any(|link| link.is_memif).then(BurstSequence::register);
        let make_rx_queue = |queue_id| RxQueue {
            device: self,
            queue_id,
            may_chain: device_mtu.max(mtu) > STANDARD_MTU,
            burst_sequence: register_sequence(),
        };
        let make_tx_queue = |queue_id| TxQueue {
            device: self,
            queue_id,
            needs_padding: !settings.quirks.accepts_runts,
            rejections: RejectionTracker::new(settings.quirks.tx_rejection, device_mtu),
            bond_backlog: is_bond.then(Box::default),
            burst_sequence: register_sequence(),
        };
        Ok((
            (0..rx_queue_count).map(make_rx_queue).collect(),
            (0..config.tx_queue_count).map(make_tx_queue).collect(),
        ))
    }

    /// Applies `settings`, `rx_queue_count` and `mtu`. No offload that changes a frame is enabled: VLAN tags stay in
    /// the frame, and the frame stays in one buffer.
    fn configure_port(&self, settings: &DeviceSettings, rx_queue_count: u16, mtu: u16) -> Result<()> {
        let mut conf = sys::rte_eth_conf::default();
        conf.rxmode.mtu = mtu.into();
        if settings.uses_fast_free {
            // SAFETY: returns a constant.
            conf.txmode.offloads = unsafe { sys::fs_tx_fast_free() };
        }
        if settings.rss_hashes != 0 {
            conf.rxmode.mq_mode = sys::RTE_ETH_MQ_RX_RSS;
            conf.rx_adv_conf.rss_conf.rss_hf = settings.rss_hashes;
        }
        let context = format!("cannot configure the device for an MTU of {mtu}");
        // SAFETY: the port exists and is stopped, and `conf` is valid for the call.
        let code = unsafe {
            sys::rte_eth_dev_configure(self.port_id, rx_queue_count, settings.tx_queue_count, &conf)
        };
        check_return_code(code, &context)?;
        if settings.quirks.can_exceed_max_mtu {
            return Ok(());
        }
        // `rte_eth_dev_configure` only records the MTU. mlx5, ena, gve and tap also need this call.
        // SAFETY: the port exists and is stopped.
        let code = ignore_enotsup(unsafe { sys::rte_eth_dev_set_mtu(self.port_id, mtu) });
        // mlx5 asks the kernel, which takes CAP_NET_ADMIN even if nothing changes.
        check_return_code(if code == -libc::EPERM && mtu <= STANDARD_MTU { 0 } else { code }, context)
    }

    /// Allocates the RX and TX rings with the sizes in `settings`.
    fn set_up_queues(&self, settings: &DeviceSettings, config: &DeviceConfig) -> Result<()> {
        let port_id = self.port_id;
        let mut rx_conf = self.read_dev_info()?.default_rxconf;
        // Otherwise one full queue holds up the others.
        rx_conf.rx_drop_en |= u8::from(config.rx_queue_count > 1);
        // SAFETY: the port exists, no queue of it is in use, and the pointers are valid for each call.
        unsafe {
            let socket = sys::rte_eth_dev_socket_id(port_id) as u32;
            let pool = config.pool.raw.as_ptr();
            for queue_id in 0..config.rx_queue_count {
                let code = sys::rte_eth_rx_queue_setup(
                    port_id,
                    queue_id,
                    settings.rx_ring_size,
                    socket,
                    &rx_conf,
                    pool,
                );
                check_return_code(code, "cannot set up the RX ring")?;
            }
            for queue_id in 0..settings.tx_queue_count {
                check_return_code(
                    sys::rte_eth_tx_queue_setup(
                        port_id,
                        queue_id,
                        settings.tx_ring_size,
                        socket,
                        ptr::null(),
                    ),
                    "cannot set up the TX ring",
                )?;
            }
        }
        Ok(())
    }

    /// Enables promiscuous and all-multicast modes. A failure is returned as a warning, since an untrusted virtual
    /// function or a cloud NIC is still usable. A device that `is_software` need not support the modes.
    fn enable_promiscuous(&self, is_software: bool) -> Option<String> {
        // SAFETY: the port exists. Under iavf, multicast is not part of promiscuous mode.
        let code = unsafe {
            sys::rte_eth_allmulticast_enable(self.port_id);
            crate::log::take_errors();
            sys::rte_eth_promiscuous_enable(self.port_id)
        };
        let code = if is_software { ignore_enotsup(code) } else { code };
        check_return_code(code, "the device will receive only its own address")
            .err()
            .map(|error| error.to_string())
    }

    /// Turns pause frames on if `is_enabled`, and otherwise off, since a peer's pause frames stall every class. Returns
    /// a warning on failure. The mode is always written, because igb reports only what has been negotiated so far.
    fn set_flow_control(&self, is_enabled: bool) -> Option<String> {
        let mut conf = sys::rte_eth_fc_conf::default();
        // SAFETY: the port exists, and `conf` is valid for the call.
        let get_code = unsafe { sys::rte_eth_dev_flow_ctrl_get(self.port_id, &mut conf) };
        let was_enabled = conf.mode != sys::RTE_ETH_FC_NONE;
        conf.mode = if is_enabled { sys::RTE_ETH_FC_FULL } else { sys::RTE_ETH_FC_NONE };
        let code = match get_code {
            // SAFETY: as above.
            0 => unsafe { sys::rte_eth_dev_flow_ctrl_set(self.port_id, &mut conf) },
            error => error,
        };
        let context =
            if is_enabled { "cannot turn `flow_control` on" } else { "cannot turn pause frames off" };
        let error = check_return_code(code, context).err()?;
        (is_enabled || was_enabled).then(|| error.to_string())
    }
}
