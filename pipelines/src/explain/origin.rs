//! Traces the classes and rules of a running port to the file, CSV row or live edit that defined them.

use fairswitch_datapath::packet::PortId;
use serde::{Serialize, Serializer};

use super::{
    explanation::{ConfigOrigin, Explanation},
    source::{ConfigLocation, ConfigSource},
};
use crate::config::{
    ClassConfig, Config,
    rule::Rule,
    subscribers::{LINK_CLASS_NAME, UNLISTED_CLASS_NAME},
};

/// Finds the classes and rules of a running port in the configuration as it was read.
pub(super) struct OriginResolver<'a> {
    stored_config: &'a Config,
    port: PortId,
}

impl<'a> OriginResolver<'a> {
    pub(super) fn new(stored_config: &'a Config, port: PortId) -> Self {
        Self { stored_config, port }
    }

    /// Returns the index and the definition of the class in the configuration file that has the running class's name,
    /// or `None`. The search starts at `index`, the class's index in the running port, and wraps around, since live
    /// edits only remove and append classes.
    fn find_stored_class(&self, index: usize, class: &ClassConfig) -> Option<(usize, &ClassConfig)> {
        let classes = &self.stored_config.ports[self.port].classes;
        let mut order = (index..classes.len()).chain(0..index.min(classes.len()));
        order.find(|&index| classes[index].name == class.name).map(|index| (index, &*classes[index]))
    }

    /// Returns where the class at `index` in the configuration file, or its rule at index `rule`, was written. For a
    /// CSV row it sets `source` to the formatted location. Otherwise it sets `location` to `[subscribers]` or to the
    /// class's TOML table, which `resolve_locations` converts to a line number.
    fn build_origin(&self, index: usize, class: &ClassConfig, rule: Option<usize>) -> ConfigOrigin {
        if let Some(row) = class.get_csv_row(rule.unwrap_or(0)) {
            return ConfigOrigin {
                source: Some(self.stored_config.ports[self.port].csv_files.format_location(row)),
                ..ConfigOrigin::default()
            };
        }
        let is_from_subscribers = [LINK_CLASS_NAME, UNLISTED_CLASS_NAME].contains(&&*class.name)
            && self.stored_config.subscribers.as_ref().is_some_and(|table| {
                table.find_port_ids(self.stored_config).is_ok_and(|ports| ports.contains(&self.port))
            });
        let table = class.provenance.table_index().map_or(index, |table| table as usize);
        let location = if is_from_subscribers {
            ConfigLocation::Subscribers
        } else {
            ConfigLocation::Class { port: self.port, table, rule }
        };
        ConfigOrigin { location: Some(location), ..ConfigOrigin::default() }
    }

    /// Returns where the class at `index` in the running port was written. A class that the configuration file lacks is
    /// a live edit. A class that differs from its definition there keeps that location, and has `is_live_edit` set.
    pub(super) fn resolve_class_origin(&self, index: usize, class: &ClassConfig) -> ConfigOrigin {
        let Some((stored_index, stored)) = self.find_stored_class(index, class) else {
            return ConfigOrigin::from_live_edit();
        };
        ConfigOrigin {
            is_live_edit: stored.rules != class.rules || **stored != **class,
            ..self.build_origin(stored_index, stored, None)
        }
    }

    /// Returns the origin of `rule` of `class`, which is member `index` of the running port.
    pub(super) fn resolve_rule_origin(&self, index: usize, class: &ClassConfig, rule: &Rule) -> ConfigOrigin {
        if let Some((stored_index, stored)) = self.find_stored_class(index, class)
            && let Some(rule_index) = stored.rules.iter().position(|stored_rule| stored_rule == rule)
        {
            return self.build_origin(stored_index, stored, Some(rule_index));
        }
        ConfigOrigin::from_live_edit()
    }
}

/// An [`Explanation`] of a packet's classification whose TOML locations are not yet converted to line numbers. The
/// conversion is slow for a large file and needs only `source`, so another thread can do it. Serialization calls
/// [`Self::resolve_locations`].
pub struct UnresolvedExplanation {
    explanation: Explanation,
    source: ConfigSource,
}

impl UnresolvedExplanation {
    pub(super) fn new(explanation: Explanation, source: ConfigSource) -> Self {
        Self { explanation, source }
    }

    /// Returns the explanation with the line numbers filled in.
    pub fn resolve_locations(&self) -> Explanation {
        let mut resolved = self.explanation.clone();
        let classes = resolved.parents.iter_mut().chain([&mut resolved.class]).map(|class| &mut class.origin);
        let rules = resolved
            .rule
            .iter_mut()
            .chain(&mut resolved.also_fits.rules)
            .chain(&mut resolved.could_win.rules);
        for origin in classes.chain(rules.map(|rule| &mut rule.origin)) {
            if let Some(location) = origin.location.take() {
                origin.source = Some(self.source.format_location(location));
            }
        }
        resolved
    }
}

impl Serialize for UnresolvedExplanation {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.resolve_locations().serialize(serializer)
    }
}
