//! What the error checks and the warnings share: the port under review, and the formatting of findings.

use fairswitch_datapath::packet::PortId;

use crate::{
    config::{Config, ConfigError, PortConfig, error_list::MAX_ERRORS_PER_KIND},
    plan::{class_tree::ClassTree, port::PortPlan, rule_analysis::RuleAnalysis},
};

/// A planned port together with the configuration that it was planned from.
pub(crate) struct PortContext<'a> {
    switch_config: &'a Config,
    port_id: PortId,
    plan: &'a PortPlan,
}

impl<'a> PortContext<'a> {
    /// `plan` is the plan of port `port_id` of `switch_config`.
    pub(crate) fn new(switch_config: &'a Config, port_id: PortId, plan: &'a PortPlan) -> Self {
        Self { switch_config, port_id, plan }
    }

    pub(crate) fn switch_config(&self) -> &'a Config {
        self.switch_config
    }

    pub(crate) fn port_id(&self) -> PortId {
        self.port_id
    }

    pub(crate) fn plan(&self) -> &'a PortPlan {
        self.plan
    }

    pub(crate) fn port_config(&self) -> &'a PortConfig {
        &self.switch_config.ports[self.port_id]
    }

    pub(crate) fn tree(&self) -> &'a ClassTree {
        self.plan.tree()
    }

    /// Returns the analysis of the port's rules. The first call computes and caches it.
    pub(crate) fn analyze_rules(&self) -> &'a RuleAnalysis {
        self.plan.analyze_rules(self.switch_config, self.port_id)
    }

    /// Returns `finding`, an error or a warning, with the port added to its location.
    pub(crate) fn attach_port_location(&self, finding: ConfigError) -> ConfigError {
        finding.with_list_entry("port", self.port_id, &self.port_config().name)
    }

    /// Returns `finding` with the class at `member_index` added to its location, and also the CSV row of that class's
    /// rule `rule_index` if it has one.
    pub(crate) fn attach_class_location(
        &self,
        member_index: usize,
        rule_index: usize,
        finding: ConfigError,
    ) -> ConfigError {
        finding
            .with_list_entry("class", member_index, &self.tree().members()[member_index].class.name)
            .with_rule_origin(self.port_config(), rule_index)
    }
}

/// Applies `format_finding` to the first [`MAX_ERRORS_PER_KIND`] of `findings`. If there are more, appends a message
/// that gives their number under the heading `kind`.
pub(crate) fn format_findings<T>(
    kind: &str,
    mut findings: impl Iterator<Item = T>,
    format_finding: impl Fn(T) -> ConfigError,
) -> Vec<ConfigError> {
    let mut messages: Vec<_> = findings.by_ref().take(MAX_ERRORS_PER_KIND).map(format_finding).collect();
    let omitted_count = findings.count();
    if omitted_count > 0 {
        messages.push(ConfigError::new(format!("{kind}: {omitted_count} more")));
    }
    messages
}
