//! Warnings about an accepted plan: settings that are probably unintended, or that the port cannot guarantee.

mod classes;
mod csv_files;
mod forwarding;
mod guarantees;
mod weights;

use fairswitch_datapath::{egress::Update, packet::PortId};
use fairswitch_sched::Key;

use crate::{
    config::{Config, ConfigError},
    plan::{Plan, PlanChange, PortPlan, checks::PortContext},
};

/// Returns the warnings for all ports of `plan`, one line each.
pub fn collect_warnings(plan: &Plan) -> Vec<String> {
    (0..plan.ports().len()).flat_map(|port| collect_port_warnings(plan, port)).collect()
}

/// Returns the warnings for `port` of `plan`, one line each. A warning about a CSV file that several ports read is
/// given only for the first of them.
pub fn collect_port_warnings(plan: &Plan, port: PortId) -> Vec<String> {
    lint_port(plan.config(), port, &plan.ports()[port]).iter().map(ToString::to_string).collect()
}

/// Returns the warnings for all ports of `plan`, each with its location in the configuration.
pub fn collect_located_warnings(plan: &Plan) -> Vec<ConfigError> {
    let ports = plan.ports().iter().enumerate();
    ports.flat_map(|(port_id, port)| lint_port(plan.config(), port_id, port)).collect()
}

/// Returns the error that [`Plan::replace_config`] would return for `config`, or else the warnings for the ports of
/// `plan` that it would change.
pub fn check_replacement(plan: &Plan, config: &Config) -> Result<Vec<String>, ConfigError> {
    let ports = plan.plan_changed_ports(config)?;
    let warnings = ports.iter().flat_map(|(port_id, port)| lint_port(config, *port_id, port));
    Ok(warnings.map(|warning| warning.to_string()).collect())
}

/// Returns the ports of `plan` whose warnings `change` may have altered, since linting a large port is slow. A weight
/// affects only the service time per round, and contracts under a discipline that does not read `min_rate`.
pub fn list_ports_to_lint(plan: &Plan, change: &PlanChange) -> Vec<PortId> {
    let affects_warnings = |(port, update): &&(PortId, Update)| {
        let tree = plan.ports()[*port].tree();
        let contracts_depend_on_weights = tree.has_contracts() && !tree.scheduler().reads_key(Key::MinRate);
        update.is_rebuild()
            || (update.is_weight()
                && (contracts_depend_on_weights || weights::has_excessive_service_time(tree)))
    };
    change.updates.iter().filter(affects_warnings).map(|&(port, _)| port).collect()
}

/// Returns the warnings for `plan`, the plan of port `port_id` of `config`.
fn lint_port(config: &Config, port_id: PortId, plan: &PortPlan) -> Vec<ConfigError> {
    let port = &PortContext::new(config, port_id, plan);
    let mut warnings = Vec::new();
    warnings.extend(forwarding::find_missing_forwarding(port));
    warnings.extend(csv_files::collect_csv_warnings(port));
    warnings.extend(classes::find_undecided_rules(port));
    warnings.extend(classes::find_excess_ceilings(port));
    warnings.extend(classes::find_ignored_keys(port));
    warnings.extend(weights::find_excessive_weight_ratio(port));
    warnings.extend(guarantees::find_outgrown_buffer(port));
    warnings.extend(guarantees::find_unmet_contracts(port));
    warnings.into_iter().map(|warning| port.attach_port_location(warning)).collect()
}
