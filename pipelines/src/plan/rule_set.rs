//! A port's rules, compiled into a classifier.

use std::sync::{Arc, OnceLock};

use fairswitch_datapath::{
    ingress::classify::{Classifier, ClassifierBuilder},
    packet::PortId,
};

use super::{
    class_list::PlannedClass,
    patterns,
    rule_analysis::{RuleAnalysis, analyze_rules},
};
use crate::config::{Config, ConfigError, MatchOrder, SharedClass};

/// The classifier of a port and the cached analysis of its rules. Clones share both.
#[derive(Clone)]
pub(crate) struct RuleSet {
    classifier: Arc<Classifier>,
    match_order: MatchOrder,
    analysis: Arc<OnceLock<RuleAnalysis>>,
}

impl RuleSet {
    /// Compiles the rules of `members`. `config` resolves port names. `previous` holds the rule set and members of the
    /// running port; that rule set is reused if the rules, the class ids and `match_order` are unchanged.
    pub(super) fn new(
        config: &Config,
        members: &[PlannedClass],
        match_order: MatchOrder,
        previous: Option<(&RuleSet, &[PlannedClass])>,
    ) -> Result<Self, ConfigError> {
        if let Some((rules, previous_members)) = previous
            && rules.match_order == match_order
            && has_same_rules(previous_members, members)
        {
            return Ok(rules.clone());
        }
        let classifier = Arc::new(build_classifier(members, match_order, config)?);
        Ok(Self { classifier, match_order, analysis: Arc::default() })
    }

    pub(crate) fn classifier(&self) -> &Arc<Classifier> {
        &self.classifier
    }

    pub(crate) fn match_order(&self) -> MatchOrder {
        self.match_order
    }

    /// Returns the analysis of the rules of `members`, the classes of port `port_id` in `config`. The first call computes it.
    pub(super) fn get_or_analyze(
        &self,
        config: &Config,
        port_id: PortId,
        members: &[PlannedClass],
    ) -> &RuleAnalysis {
        self.analysis.get_or_init(|| analyze_rules(config, port_id, members, self.match_order))
    }
}

/// Whether `old` and `new` have the same ids and rules, in the same order.
fn has_same_rules(old: &[PlannedClass], new: &[PlannedClass]) -> bool {
    let is_same = |(old, new): (&PlannedClass, &PlannedClass)| {
        old.class_id == new.class_id
            && (SharedClass::ptr_eq(&old.class, &new.class) || old.class.rules == new.class.rules)
    };
    old.len() == new.len() && old.iter().zip(new).all(is_same)
}

/// Expands the rules of `members` into patterns, and builds the classifier that maps them to class ids.
fn build_classifier(
    members: &[PlannedClass],
    match_order: MatchOrder,
    config: &Config,
) -> Result<Classifier, ConfigError> {
    let mut builder = ClassifierBuilder::new(match_order == MatchOrder::LongestPrefix);
    let mut default_class_id = 0;
    let mut pattern_budget = patterns::MAX_PATTERNS;
    for (index, member @ PlannedClass { class, class_id, .. }) in members.iter().enumerate() {
        let mut class_patterns = Vec::new();
        for rule in &class.rules {
            let expanded = patterns::expand_rule(rule, config, pattern_budget - class_patterns.len());
            class_patterns
                .extend(expanded.map_err(|error| error.with_list_entry("class", index, &class.name))?);
        }
        pattern_budget -= class_patterns.len();
        builder.add_class(class_patterns, *class_id);
        if member.is_default() {
            default_class_id = *class_id;
        }
    }
    Ok(builder.build(default_class_id))
}
