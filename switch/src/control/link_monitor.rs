//! Monitors the ports' link states, and logs link changes and MAC flaps at a bounded rate.
//!
//! A MAC flap is a learned address that moves between ports repeatedly.

use std::sync::Arc;

use fairswitch_cli as cli;
use fairswitch_datapath::packet::PortId;
use fairswitch_pipelines::{hosts, stats::DeviceReport};
use fairswitch_units::{Nanos, Time};

use super::running_switch::RunningSwitch;
use crate::port::PortDevice;

const LINK_POLL_INTERVAL: Nanos = Nanos(100 * Nanos::MILLISECOND.0);
const FLAP_LOG_INTERVAL: Nanos = Nanos(2 * Nanos::SECOND.0);
/// The maximum number of MAC flap warnings per [`FLAP_LOG_INTERVAL`].
const MAX_LOGGED_FLAPS: usize = 4;

/// Polls the devices, and applies changes of link state and speed to the running switch.
pub(crate) struct LinkMonitor {
    ports: Arc<[PortDevice]>,
    /// Indexed by port: whether the link was up at the last poll, and its speed in bit/s.
    last_link_states: Vec<(bool, Option<u64>)>,
    /// Indexed by port: whether each member of its bond was up at the last poll.
    bond_member_states: Vec<Vec<bool>>,
    next_link_poll_time: Time,
    next_flap_log_time: Time,
}

impl LinkMonitor {
    /// Monitors `ports`, whose initial speeds are in `status`. Every link is assumed to be up, so the first poll logs
    /// any that is down.
    pub(crate) fn new(ports: Arc<[PortDevice]>, status: &[DeviceReport]) -> LinkMonitor {
        let last_link_states = status.iter().map(|status| (true, status.speed_bps)).collect();
        LinkMonitor {
            bond_member_states: vec![Vec::new(); ports.len()],
            ports,
            last_link_states,
            next_link_poll_time: Time::ZERO,
            next_flap_log_time: Time::ZERO + FLAP_LOG_INTERVAL,
        }
    }

    /// Reads the link state and the device counters of `port`. For a kernel interface, also rebinds its sockets if the
    /// interface was recreated.
    pub(super) fn fetch_device_status(&self, port: PortId) -> DeviceReport {
        self.ports[port].fetch_status()
    }
    /// Logs link changes of the bond members of `port`, and the first frame that its DPDK device rejects. `switch`
    /// supplies the names.
    fn poll_device(&mut self, switch: &RunningSwitch, port: PortId) {
        let PortDevice::Dpdk(device) = &self.ports[port] else { return };
        let config = &switch.plan().config().ports[port];
        if let Some(length) = device.take_rejected_length() {
            tracing::warn!(
                "port {:?}: the device or its peer does not take a frame of {length} bytes. Such frames are dropped as \
                 `oversize`: lower the port's `mtu`, or raise the peer's",
                config.name
            );
        }
        let states = device.read_member_link_states();
        let previous_states = &mut self.bond_member_states[port];
        previous_states.resize(states.len(), true);
        let names = config.bond.iter().flat_map(|bond| &bond.members);
        for ((member, &is_up), _) in
            names.zip(&states).zip(&*previous_states).filter(|((_, is_up), was_up)| is_up != was_up)
        {
            let member = member.split(',').next().unwrap_or_default();
            tracing::warn!(
                "port {:?}: member {member:?} is {}",
                config.name,
                if is_up { "up" } else { "down" }
            );
        }
        *previous_states = states;
    }

    /// Polls the links if [`LINK_POLL_INTERVAL`] has elapsed. When a link goes down, flushes its learned MAC addresses
    /// from `switch`; when it comes up or changes speed, replans its port. Also logs MAC flaps.
    pub(super) fn poll_links(&mut self, switch: &mut RunningSwitch) {
        let now = switch.now();
        if now >= self.next_flap_log_time {
            self.next_flap_log_time = now + FLAP_LOG_INTERVAL;
            cli::log_warnings(hosts::take_flap_warnings(switch.plan()).into_iter().take(MAX_LOGGED_FLAPS));
        }
        if now < self.next_link_poll_time {
            return;
        }
        self.next_link_poll_time = now + LINK_POLL_INTERVAL;
        for port in 0..self.ports.len() {
            self.poll_device(switch, port);
            let status = self.ports[port].fetch_status();
            if std::mem::replace(&mut self.last_link_states[port], (status.link_up, status.speed_bps))
                == (status.link_up, status.speed_bps)
            {
                continue;
            }
            let name = switch.plan().config().ports[port].name.clone();
            if !status.link_up {
                tracing::warn!("port {name:?}: link is down");
                hosts::flush_hosts(switch.plan(), port);
                continue;
            }
            tracing::info!(
                "port {name:?}: link is up{}",
                status.speed().map_or(String::new(), |speed| format!(" at {speed:#}"))
            );
            match status.speed().map(|speed| switch.plan_mut().set_speed(port, speed)) {
                Some(Ok(change)) => drop(switch.apply_change(change, Vec::new())),
                Some(Err(error)) => {
                    tracing::error!("the guarantees cannot be met at this link speed: {error}")
                }
                None => {}
            }
        }
    }
}
