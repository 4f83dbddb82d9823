//! Validates the keys that select a port's device.

use std::collections::HashSet;

use crate::config::{Bond, ConfigError, PortConfig, ensure_valid};

/// The member limit of DPDK's bonding driver.
const MAX_BOND_MEMBERS: usize = 16;

/// The devices and interfaces in use by the ports checked so far, each tagged `device` or `interface`.
pub(super) type ClaimedDevices<'a> = HashSet<(&'static str, &'a str)>;

/// Validates the device or interface name in the `value` of `key`, and adds it to `claimed`. Rejects a duplicate.
/// Devargs are compared by the name before the first comma, or whole for a representor.
fn claim_device<'a>(
    key: &'static str,
    value: &'a str,
    claimed: &mut ClaimedDevices<'a>,
) -> Result<(), ConfigError> {
    let name = value.split(',').next().unwrap_or_default();
    let is_interface = key == "interface";
    ensure_valid(!name.trim().is_empty() && !value.contains(char::is_control), key, || {
        format!("`{key}` is empty or holds a control character")
    })?;
    ensure_valid(!is_interface || (value.len() < 16 && !value.contains([',', '=', '/', ' '])), key, || {
        format!("{value:?} is not the name of an interface")
    })?;
    let identity = (
        if is_interface { key } else { "device" },
        if value.contains("representor=") { value } else { name },
    );
    ensure_valid(claimed.insert(identity), key, || format!("another port already has {name:?}"))
}

/// Checks the device keys of `port`, and adds its devices to `claimed`.
pub(super) fn validate_device<'a>(
    port: &'a PortConfig,
    claimed: &mut ClaimedDevices<'a>,
) -> Result<(), ConfigError> {
    ensure_valid(port.device.is_none() || port.interface.is_none(), "interface", || {
        "give `device` or `interface`, not both".into()
    })?;
    ensure_valid(port.bond.is_none() || (port.device.is_none() && port.interface.is_none()), "bond", || {
        "a `bond` names its own devices: remove `device` and `interface`".into()
    })?;
    if let Some(device) = &port.device {
        claim_device("device", device, claimed)?;
    }
    if let Some(interface) = &port.interface {
        claim_device("interface", interface, claimed)?;
    }
    if let Some(Bond { members, .. }) = &port.bond {
        ensure_valid((1..=MAX_BOND_MEMBERS).contains(&members.len()), "bond", || {
            format!("a `bond` has 1 to {MAX_BOND_MEMBERS} members")
        })?;
        members.iter().try_for_each(|member| claim_device("bond", member, claimed))?;
    }
    ensure_valid(port.flow_control.is_none() || port.interface.is_none(), "flow_control", || {
        "the kernel keeps an interface's pause frames: set them with `ethtool -A`".into()
    })?;
    ensure_valid(port.socket_mode.is_none() || port.parse_socket_mode().is_some(), "socket_mode", || {
        "`socket_mode` is octal, up to \"0777\", such as \"0660\"".into()
    })
}
