//! Rejects a planned port whose configuration would misclassify or lose traffic. Lesser findings are in `lint`.

mod classes;
mod context;
mod rules;

use fairswitch_datapath::packet::PortId;

pub(crate) use self::context::{PortContext, format_findings};
use super::port::PortPlan;
use crate::config::{Config, ConfigError, error_list};

/// Rejects `plan`, the plan of port `port_id` of `config`, if a class cannot get the packets or the rate that it is
/// configured for.
pub(super) fn check_port(config: &Config, port_id: PortId, plan: &PortPlan) -> Result<(), ConfigError> {
    let port = PortContext::new(config, port_id, plan);
    let errors = rules::find_rule_errors(&port)
        .into_iter()
        .chain(classes::find_idle_classes(&port))
        .chain(classes::find_childless_parent(&port))
        .chain(classes::find_policed_reservations(&port));
    error_list::collect_results(errors.map(|error| Err::<(), _>(port.attach_port_location(error)))).map(drop)
}
