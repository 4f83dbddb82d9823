//! Validates the `[switch]` table and the constraints between ports.

use std::collections::HashSet;

use fairswitch_units::Nanos;

use super::{
    checks::{ValidationResult, check_unique_name},
    device::{ClaimedDevices, validate_device},
};
use crate::config::{
    ConfigError, PortConfig, ensure_valid,
    error_list::{self, ErrorList},
    port::find_port_id,
};

/// Sets of ports are 64-bit masks.
const MAX_PORTS: usize = 64;

/// Checks the constraints between `ports`, and the `[switch]` keys `rest` (`idle_sleep`) and `metrics_hosts`. Each
/// port's own keys are normally checked during planning; after an error here they are checked at once, so that all
/// errors are reported.
pub(in crate::config) fn validate_config(
    ports: &[PortConfig],
    idle_sleep: Option<Nanos>,
    metrics_hosts: &[String],
) -> ValidationResult {
    ensure_valid(!ports.is_empty(), "", || "there is no port: add a [[port]] table".into())?;
    ensure_valid(ports.len() <= MAX_PORTS, "", || format!("there are more than {MAX_PORTS} ports"))?;
    PortConfig::check_total_classes(ports)?;
    let mut errors = ErrorList::default();
    errors.add_result(ensure_valid(idle_sleep <= Some(Nanos(100 * Nanos::MILLISECOND.0)), "switch", || {
        "`rest` is at most 100ms".into()
    }));
    for host in metrics_hosts {
        let is_name = host.starts_with(|c| c != '.')
            && host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
        errors.add_result(ensure_valid(is_name, "switch", || {
            format!("`metrics_hosts` takes host names without a scheme, port or wildcard, not {host:?}")
        }));
    }
    let mut names = HashSet::new();
    let mut devices = ClaimedDevices::new();
    for (index, port) in ports.iter().enumerate() {
        let peer = port.forward_to.as_deref().map_or(Ok(()), |peer| {
            find_port_id(ports, peer)
                .map(drop)
                .map_err(|error| ConfigError::for_key("forward_to", error.to_string()))
        });
        for result in [check_unique_name(&mut names, &port.name), validate_device(port, &mut devices), peer] {
            errors.add_result(result.map_err(|error| error.with_list_entry("port", index, &port.name)));
        }
    }
    errors.into_result().or_else(|shared_error| {
        let port_results = ports.iter().enumerate().map(|(index, port)| {
            port.validate()
                .map_err(|error| error.with_class_origin(port).with_list_entry("port", index, &port.name))
        });
        error_list::collect_results([Err(shared_error)].into_iter().chain(port_results)).map(drop)
    })
}
