//! Prepares the NICs of a guest, and queries the switch that runs in the guest.

use serde_json::Value;

use crate::guest::{Guest, NICS, poll_until_some};

pub(crate) const LAN_PORT: usize = 0;

pub(crate) const WAN_PORT: usize = 1;

/// Binds the NICs of `guest` to vfio-pci, and asserts the output of `fairswitch devices` before and after.
pub(crate) fn bind_nics(guest: &mut Guest) {
    let before = guest.run_command("fairswitch devices");
    for (_, address) in NICS {
        assert!(before.contains(&format!("dpdk-devbind.py --bind=vfio-pci {address}")), "{before}");
        // Some kernels have virtio-pci built in.
        guest.run_command(&format!("echo {address} >/sys/bus/pci/drivers/virtio-pci/unbind || true"));
        guest.run_command(&format!("echo vfio-pci >/sys/bus/pci/devices/{address}/driver_override"));
        guest.run_command(&format!("echo {address} >/sys/bus/pci/drivers_probe"));
    }
    let after = guest.run_command("fairswitch devices");
    for (_, address) in NICS {
        assert!(
            after.lines().any(|line| line.starts_with(address) && line.contains(" vfio-pci ")),
            "{after}"
        );
    }
    assert!(after.contains("IOMMU      on") && after.contains("128 of 128 free"), "{after}");
    assert!(!after.contains("dpdk-devbind.py"), "{after}");
}

pub(crate) fn fetch_stats(guest: &mut Guest) -> Value {
    guest.run_json_command("fairswitch ctl --socket /run/ctl.sock stats --json")
}

/// Waits until the `link_up` values of `lan` and `wan` equal `up`.
pub(crate) fn wait_for_link_states(guest: &mut Guest, up: [bool; 2]) {
    poll_until_some(&format!("`link_up` to be {up:?}"), || {
        let stats = fetch_stats(guest);
        [LAN_PORT, WAN_PORT]
            .iter()
            .all(|&port| stats["ports"][port]["device"]["link_up"] == up[port])
            .then_some(())
    });
}
