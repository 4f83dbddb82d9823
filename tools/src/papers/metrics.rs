//! The metrics that the experiments compute from a simulation run.

use crate::measure::{ClassResult, RunResult};

/// Class lookups and the thesis's metrics, for a [`RunResult`].
pub(super) trait RunMetrics {
    /// Returns the class `name`, written as `NAME` or `PORT/NAME`. Panics if the run has no such class.
    fn get_class(&self, name: &str) -> &ClassResult;

    /// Iterates over the classes whose names start with `prefix`. An empty `prefix` selects all classes.
    fn iter_class_group<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = &'a ClassResult>;

    /// Returns the fairness index of the thesis's eq. 5.5 in `phase`, over two `(name, weight)` `classes` that each
    /// reserve `reserved_bps`. A run's own index selects other classes: those that lose packets on the worst port. 0 is
    /// perfectly fair.
    fn compute_fairness_index(&self, phase: usize, classes: [(&str, f64); 2], reserved_bps: f64) -> f64;

    /// Returns the percentage of packets lost in the classes whose names start with `prefix`.
    fn compute_loss_percent(&self, prefix: &str) -> f64;

    /// Returns the percentage of the packets of class `name` that were lost or took longer than `bound_ms`. The thesis
    /// counts loss this way under a discipline that drops no late packets. Late packets are rounded down to a whole percent.
    fn compute_overdue_percent(&self, name: &str, bound_ms: f64) -> f64;
}

impl RunMetrics for RunResult {
    fn get_class(&self, name: &str) -> &ClassResult {
        let is_named =
            |class: &&ClassResult| class.name == name || format!("{}/{}", class.port, class.name) == name;
        self.classes.iter().find(is_named).expect("the scenario offers traffic to this class")
    }

    fn iter_class_group<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = &'a ClassResult> {
        self.classes.iter().filter(move |class| class.name.starts_with(prefix))
    }

    fn compute_fairness_index(&self, phase: usize, classes: [(&str, f64); 2], reserved_bps: f64) -> f64 {
        let [a, b] =
            classes.map(|(name, _)| self.get_class(name).phases[phase].rate_bps as f64 - reserved_bps);
        (a / classes[0].1 - b / classes[1].1).abs() / (a + b)
    }

    fn compute_loss_percent(&self, prefix: &str) -> f64 {
        let offered: u64 = self.iter_class_group(prefix).map(|class| class.whole.offered_packets).sum();
        let delivered: u64 = self.iter_class_group(prefix).map(|class| class.whole.delivered_packets).sum();
        100.0 * (offered - delivered) as f64 / offered as f64
    }

    fn compute_overdue_percent(&self, name: &str, bound_ms: f64) -> f64 {
        let class = self.get_class(name);
        let late = class.delay_quantiles_ns.iter().take(100).filter(|&&delay| delay as f64 > bound_ms * 1e6);
        100.0 * class.whole.loss + (1.0 - class.whole.loss) * late.count() as f64
    }
}
