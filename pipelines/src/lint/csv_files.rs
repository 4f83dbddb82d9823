//! Reports the warnings that were recorded while a port's CSV files were read.

use std::collections::{BTreeMap, HashSet};

use crate::{
    config::{ConfigError, text::escape_control_chars},
    plan::checks::{PortContext, format_findings},
};

/// Returns the CSV warnings of `port` that no earlier port has, grouped by kind.
pub(super) fn collect_csv_warnings(port: &PortContext) -> Vec<ConfigError> {
    let csv_warnings = &port.port_config().csv_files.warnings;
    let earlier_ports = &port.switch_config().ports[..port.port_id()];
    if csv_warnings.is_empty() || earlier_ports.iter().any(|port| port.csv_files.warnings == *csv_warnings) {
        return Vec::new();
    }
    let mut reported: HashSet<&str> = earlier_ports
        .iter()
        .flat_map(|port| &port.csv_files.warnings)
        .map(|warning| &*warning.text)
        .collect();
    let mut texts_by_kind: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
    for warning in csv_warnings.iter().filter(|warning| reported.insert(&warning.text)) {
        texts_by_kind.entry(warning.kind).or_default().push(&warning.text);
    }
    let mut warnings = Vec::new();
    for (kind, texts) in texts_by_kind {
        warnings.extend(format_findings(kind, texts.into_iter(), |text| {
            ConfigError::new(escape_control_chars(text))
        }));
    }
    warnings
}
