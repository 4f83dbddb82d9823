//! The keys that a live change cannot set, because the devices, the lcores or the packet pool were set up for them.

use super::port::PortPlan;
use crate::config::{Config, ConfigError, ensure_valid};

fn format_restart_message(key: &str) -> String {
    format!("a change of `{key}` needs a restart")
}

/// Fails if going from the configuration `old`, which is running with the plans `ports`, to `new` needs a restart.
pub(super) fn check_restart_only_keys(
    old: &Config,
    new: &Config,
    ports: &[PortPlan],
) -> Result<(), ConfigError> {
    for (key, is_unchanged) in [
        ("control_socket", new.switch.control_socket == old.switch.control_socket),
        ("metrics", new.switch.metrics == old.switch.metrics),
        ("capture", new.switch.capture == old.switch.capture),
        ("state_directory", new.switch.state_directory == old.switch.state_directory),
    ] {
        ensure_valid(is_unchanged, "switch", || {
            ConfigError::for_key(key, format_restart_message(key)).to_string()
        })?;
    }
    let list_names = |config: &Config| config.ports.iter().map(|port| port.name.clone()).collect::<Vec<_>>();
    ensure_valid(list_names(new) == list_names(old), "", || {
        format!(
            "adding, removing, renaming or reordering ports needs a restart: {:?} are running, not {:?}",
            list_names(old),
            list_names(new)
        )
    })?;
    for (port_id, (new, old)) in new.ports.iter().zip(&old.ports).enumerate() {
        let reject = |key, message: String| {
            Err(ConfigError::for_key(key, message).with_list_entry("port", port_id, &new.name))
        };
        for (key, has_changed) in [
            ("device", new.device != old.device),
            ("interface", new.interface != old.interface),
            ("bond", new.bond != old.bond),
            ("flow_control", new.flow_control != old.flow_control),
            ("socket_owner", new.socket_owner != old.socket_owner),
            ("socket_mode", new.socket_mode != old.socket_mode),
            ("lcore", new.lcore != old.lcore),
            ("rx_lcores", new.rx_lcores != old.rx_lcores),
            ("tx_lcores", new.tx_lcores != old.tx_lcores),
            ("forward_to", new.forward_to != old.forward_to),
            ("mtu", new.mtu() != old.mtu()),
            ("due_date_tag", new.has_due_dates() != old.has_due_dates()),
        ] {
            if has_changed {
                return reject(key, format_restart_message(key));
            }
        }
        let max_packets = ports[port_id].tree().link().largest_buffer;
        if new.buffer.is_some_and(|packets| packets > max_packets) {
            let message = format!(
                "a `buffer` above the {max_packets} packets that the port started with needs a restart"
            );
            return reject("buffer", message);
        }
    }
    Ok(())
}
