//! The multicast routers of one VLAN and IP version (RFC 4541, 2.1.1).

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fairswitch_units::{Nanos, Time};

use crate::{ingress::bridge::port_mask::PortMask, packet::PortId};

const PORT_BITS: u32 = 6;
const PORT_MASK: u64 = (1 << PORT_BITS) - 1;
const ROUTER_KEY_BITS: u32 = PORT_BITS + 16;
const ROUTER_KEY_MASK: u64 = (1 << ROUTER_KEY_BITS) - 1;
/// The maximum duration of the overflow state. A router without a slot cannot revoke its hold time.
const MAX_OVERFLOW_HOLD_TIME: Nanos = Nanos(65_535 * Nanos::SECOND.0);

/// The router ports of one domain. Each router has a slot for each of its protocols, so that a zero hold time does not
/// remove another router on the same port.
#[derive(Default)]
pub(super) struct RouterTable {
    /// From the most significant bit: the expiry time in milliseconds, a 16-bit hash of the router, and its port.
    slots: [AtomicU64; 16],
    /// Until this time a router may be missing because all slots were taken.
    overflowed_until: AtomicU64,
}

fn is_unexpired(slot: u64, now: Time) -> bool {
    slot >> ROUTER_KEY_BITS > now.0 / Nanos::MILLISECOND.0
}

impl RouterTable {
    /// Makes `port` a router port for `hold_time` from `now`. `router` is a hash of the sender and its protocol. If no
    /// slot is free, the table overflows: all ports count as router ports for that time, up to
    /// `MAX_OVERFLOW_HOLD_TIME`.
    pub(super) fn learn_router(&self, router: u64, port: PortId, now: Time, hold_time: Nanos) {
        let router_key = (router << PORT_BITS | port as u64) & ROUTER_KEY_MASK;
        let new_slot = ((now + hold_time).0 / Nanos::MILLISECOND.0) << ROUTER_KEY_BITS | router_key;
        let replace_slot = |is_replaceable: &dyn Fn(u64) -> bool| {
            let mut slots = self.slots.iter();
            slots.any(|slot| {
                slot.fetch_update(Relaxed, Relaxed, |old| is_replaceable(old).then_some(new_slot)).is_ok()
            })
        };
        if !replace_slot(&|old| old & ROUTER_KEY_MASK == router_key)
            && !replace_slot(&|old| !is_unexpired(old, now))
        {
            self.overflowed_until.fetch_max((now + hold_time.min(MAX_OVERFLOW_HOLD_TIME)).0, Relaxed);
        }
    }

    /// Returns the ports that have a router at `now`, or all ports during an overflow.
    pub(super) fn get_router_ports(&self, now: Time) -> PortMask {
        if self.overflowed_until.load(Relaxed) > now.0 {
            return PortMask::MAX;
        }
        let unexpired =
            self.slots.iter().map(|slot| slot.load(Relaxed)).filter(|&slot| is_unexpired(slot, now));
        unexpired.fold(0, |ports, slot| ports | 1 << (slot & PORT_MASK))
    }

    /// Removes the routers that were learned on `port`.
    pub(super) fn flush_port(&self, port: PortId) {
        for slot in &self.slots {
            let _ = slot.fetch_update(Relaxed, Relaxed, |old| (old & PORT_MASK == port as u64).then_some(0));
        }
    }
}
